"""Losses and semi-infinite programs that users write."""

import inspect
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest
from cvxpy.transforms import indicator
from cvxpy.transforms.partial_optimize import partial_optimize
from support import REGRESSION, assert_solved, config_for, netdro, stored

from netdro import ForAll, InputError, SemiInfinite, solve

METHODS = ["admm", "exchange", pytest.param("central_cutting_surface", marks=pytest.mark.slow)]


def mehrotra_papp(agent, agents):
    # In the square root of t, the constraint has a Lipschitz constant.
    def wave(y, z, root):
        return 5 * np.sin(np.pi * root[:, 0]) / (1 + root[:, 0] ** 4) * cp.square(y[0]) - y[1]

    constraint = ForAll(wave, agent / agents, (agent + 1) / agents, lambda y, z: 22 * y[0] ** 2)
    return SemiInfinite(lambda y, z: cp.sum_squares(y - [2, 0.2]) / agents, [constraint])


def above(curve, cost):
    def local_problem(agent, agents):
        constraint = ForAll(
            lambda y, z, t: curve(t[:, 0]) - t ** [0, 1, 2] @ y,
            agent / agents,
            (agent + 1) / agents,
            lambda y, z: 3.5 + abs(y[1]) + 2 * abs(y[2]),
        )
        return SemiInfinite(lambda y, z: cost(y) / agents, [constraint])

    return local_problem


PROGRAMS = {
    "Mehrotra and Papp": (mehrotra_papp, 2, {"lower": [-1, 0], "upper": [1, 0.2]}, 3.221175),
    "TFI3": (above(lambda t: 1 / (1 + t**2), lambda y: cp.sum(cp.exp(y))), 3, None, 4.3011838),
    "TFI2": (above(np.tan, lambda y: y @ [1, 1 / 2, 1 / 3]), 3, None, 0.6490421),
}


def solve_sip(local_problem, size, decision=None, algorithm="admm", agents=3):
    problem = {"kind": "sip", "python": local_problem, "size": size, "decision": decision}
    return solve({"problem": problem, "network": {"topology": "path", "agents": agents}, "algorithm": algorithm})


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("name", PROGRAMS)
@pytest.mark.slow
def test_published_semi_infinite_programs(name, method):
    local_problem, size, decision, optimum = PROGRAMS[name]
    result = solve_sip(local_problem, size, decision, method, agents=3 if method == "admm" else 1)
    assert_solved(result, optimum)
    assert result.certified
    assert (
        local_problem(0, 1)
        .constraints[0]
        .function(cp.Constant(result.x), None, np.linspace([0], [1], 100_001))
        .value.max()
        <= 1e-9
    )


def circles(agent, agents):
    """Agent i pays for a radius z that reaches from y to every point of its segment, from (i, 0) to (i, 2)."""

    def reach(y, z, t):
        return cp.norm(cp.vstack([np.ones(len(t)) * (y[0] - agent), y[1] - t[:, 0]]), axis=0) - z[0]

    return SemiInfinite(lambda y, z: z[0], [ForAll(reach, 0, 2, lipschitz=1)], private=([0], [20]))


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.slow
def test_private_variables(method):
    result = solve_sip(circles, 2, algorithm=method)
    assert_solved(result, 1 + 2 * np.sqrt(2))
    assert np.concatenate([agent.private for agent in result.agents]) == pytest.approx([2**0.5, 1, 2**0.5], abs=0.02)


@pytest.mark.slow
def test_the_published_admm_on_a_generic_program():
    local_problem, size, decision, optimum = PROGRAMS["Mehrotra and Papp"]
    result = solve_sip(
        local_problem, size, decision, {"variant": "paper", "rho": 2, "epsilon": 1e-3, "max_rounds": 60}, agents=2
    )
    assert [trace["x0"][-1] for trace in result.traces] == pytest.approx([0.20523677] * 2, abs=1e-3)
    assert optimum - 0.01 <= result.lower_bound <= optimum


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("gap", [0.5, 5])
def test_constraints_that_cannot_be_met_alone_or_together(method, gap):
    def local_problem(agent, agents):
        return SemiInfinite(lambda y, z: y[0], [ForAll(lambda y, z, t: gap * t[:, 0] + (-1) ** agent * y[0], 0, 1)])

    assert solve_sip(local_problem, 1, {"lower": -2, "upper": 2}, method, agents=2).status == "infeasible"


def test_without_a_lipschitz_constant_the_result_is_not_certified():
    def local_problem(agent, agents):
        return SemiInfinite(
            lambda y, z: y[0], [ForAll(lambda y, z, t: np.sqrt(t[:, 0]) * np.cos(t[:, 0]) - y[0], 0, 1)]
        )

    result = solve_sip(local_problem, 1, algorithm="exchange", agents=1)
    t = np.linspace(0, 1, 100_001)
    assert_solved(result, np.max(np.sqrt(t) * np.cos(t)))
    assert not result.certified
    assert "only sampled" in result.notes[0]


@pytest.mark.repeats(quick=1)
@pytest.mark.parametrize("method", ["admm", "exchange"])
def test_a_cvxpy_loss_matches_the_built_in_one(method):
    def absolute(x, samples):
        residual = samples[:, 1] - samples[:, 0] * x[0] - x[1]
        return [residual, -residual]

    samples = REGRESSION[:12, 3:]
    built_in = solve(config_for(samples, "absolute", algorithm={"name": "exchange", "tolerance": 1e-8}, radius=0.3))
    result = solve(config_for(samples, {"python": absolute}, 2, method, radius=0.3))
    assert_solved(result, built_in.objective)
    assert result.certified


def test_a_black_box_loss_against_a_fine_grid():
    def loss(x, samples):
        return cp.square(x[0] - np.sin(2 * samples[:, 0]))

    samples, grid = np.array([[-0.9], [0.1], [0.3], [1.0]]), np.linspace([-1], [1], 2001)
    x, price, levels = cp.Variable(1), cp.Variable(nonneg=True), cp.Variable(4)
    constraints = [loss(x, grid) - price * (grid[:, 0] - sample) ** 2 <= levels[i] for i, sample in enumerate(samples)]
    optimum = cp.Problem(cp.Minimize(0.04 * price + cp.sum(levels) / 4), constraints).solve("CLARABEL")
    custom = {"python": loss, "lipschitz": lambda x: 4 * (1 + abs(x[0]))}
    config = config_for(samples, custom, 1, "exchange", radius=0.2, order=2, support={"lower": -1, "upper": 1})
    assert_solved(solve(config), optimum, known_to=1e-5)


@pytest.mark.parametrize(
    ("body", "keys", "expected"),
    [
        ("-cp.square(samples @ x)", {}, "not convex in the decision"),
        ("cp.sum(samples @ x)", {}, "one value for each row"),
        ("samples @ y", {}, r"loss\.py, line 3: NameError"),
        ("samples @ x +", {}, "SyntaxError"),
        ("samples @ x", {"support": "none"}, "Use a bounded support"),
    ],
)
def test_a_faulty_loss_is_bad_input(body, keys, expected):
    Path("loss.py").write_text(f"import cvxpy as cp\ndef loss(x, samples):\n    return {body}\n")
    with pytest.raises(InputError, match=expected):
        solve(config_for(REGRESSION, {"python": "loss.py:loss"}, radius=0.1, **keys))


@pytest.mark.parametrize("name", ["own-loss", "semi-infinite"])
@pytest.mark.slow
def test_the_worked_examples_under_mpirun(name):
    assert netdro("run", name, "--set", "network.agents=2", "--out", "run", ranks=2).returncode == 0
    assert (stored("run")["status"], stored("run")["certified"]) == ("optimal", True)


def solve_custom(function, samples, size, decision, method="exchange", **ambiguity):
    return solve(
        {
            "problem": {"loss": {"python": function, "size": size}, "decision": decision},
            "ambiguity": ambiguity,
            "data": {"table": samples},
            "network": {"topology": "path", "agents": 2},
            "algorithm": method,
        }
    )


DEMANDS = np.random.default_rng(0).uniform(10, 20, (12, 2))


@pytest.mark.repeats(quick=1)
@pytest.mark.parametrize("method", ["admm", "exchange"])
def test_a_decision_that_is_broadcast(method):
    def loss(x, s):
        return 3 * cp.sum(cp.maximum(x, s), axis=1) - 2 * cp.sum(x) - cp.sum(s, axis=1)

    # It separates, and each part is least at one of the samples.
    optimum = sum(min(np.mean(3 * np.maximum(x, demand) - 2 * x - demand) for x in demand) for demand in DEMANDS.T)
    assert optimum == pytest.approx(6.6710, abs=1e-4)
    assert_solved(solve_custom(loss, DEMANDS, 2, {"lower": 0, "upper": 40}, method, radius=0), optimum)


@pytest.mark.repeats(quick=1)
@pytest.mark.parametrize("method", ["exchange", "cutting_plane", "reformulation"])
def test_a_sixth_power_holds_on_both_sides_of_zero(method):
    def loss(x, s):
        return cp.sum_squares(x - 2) - x[0] * (s[:, 0] - 1) ** 6 - x[0] * s[:, 0]

    samples, ball = np.random.default_rng(0).uniform(1, 1.6, (12, 1)), {"radius": 0.7, "order": "inf"}
    result = solve_custom(loss, samples, 1, {"lower": 0, "upper": 5}, method, support={"lower": 0, "upper": 2}, **ball)
    assert_solved(result, -1.39462, known_to=1e-5)


def test_an_odd_power_beyond_its_domain_is_named():
    ball = {"radius": 0.7, "order": "inf", "support": {"lower": 0, "upper": 30}}
    with pytest.raises(InputError, match=r"power \(of 3\).*the support allows"):
        solve_custom(lambda x, s: cp.square(x[0]) - (s[:, 0] - 11) ** 3, DEMANDS, 1, None, **ball)
    with pytest.raises(InputError, match=r"power \(of 3\).*problem.decision allows"):
        solve_custom(lambda x, s: (x[0] + 9) ** 3 + s[:, 0], DEMANDS, 1, {"lower": -10}, "reformulation", radius=0)
    advised = solve_custom(lambda x, s: cp.square(x[0] - 1) - cp.pos(s[:, 0] - 11) ** 3, DEMANDS, 1, None, **ball)
    assert_solved(advised, -np.mean(np.maximum(DEMANDS[:, 0] - 11.7, 0) ** 3), known_to=1e-6)


@pytest.mark.slow
def test_a_cube_at_zero_and_squares_along_an_axis():
    def cubed(x, s):
        return cp.pos(s @ x - 1) ** 3 - cp.sum(x)

    x = cp.Variable(2)
    optimum = cp.Problem(cp.Minimize(cp.sum(cubed(x, DEMANDS)) / 12), [x >= 0, x <= 1]).solve("CLARABEL")
    assert_solved(solve_custom(cubed, DEMANDS, 2, {"lower": 0, "upper": 1}, radius=0), optimum, known_to=1e-5)
    if "axis" in inspect.signature(cp.sum_squares).parameters:
        result = solve_custom(lambda x, s: cp.sum_squares(s - x, axis=1), DEMANDS, 2, None, radius=0)
        assert_solved(result, DEMANDS.var(axis=0).sum())


def test_a_gradient_that_goes_wrong_during_the_run_is_named(monkeypatch):
    right = cp.exp._grad
    monkeypatch.setattr(cp.exp, "_grad", lambda self, at: [right(self, at)[0] * (1 + (np.max(at[0]) > 2))])
    with pytest.raises(InputError, match="atom exp has a gradient that does not fit"):
        solve_custom(lambda x, s: cp.exp(x[0]) - x[0] * s[:, 0], DEMANDS, 1, None, "admm", radius=0)


def test_a_loss_with_a_floor_is_not_unbounded_however_far_its_optimum():
    result = solve_custom(lambda x, s: cp.abs(s[:, 0] - x[0]), DEMANDS + 1e9, 1, None, radius=0)
    assert_solved(result, np.abs(DEMANDS[:, 0] - np.median(DEMANDS[:, 0])).mean(), known_to=1e-6)


def test_that_a_users_loss_is_unbounded_is_not_certified():
    result = solve_custom(lambda x, s: s[:, 0] - x[0], DEMANDS, 1, None, radius=0)
    assert (result.status, result.certified) == ("unbounded", False)


@pytest.mark.parametrize("method", ["exchange", "reformulation"])
def test_every_sample_and_every_allowed_decision_is_checked(method):
    late = np.array([[1.0]] * 7 + [[-15.0]] * 3)
    with pytest.raises(InputError, match="not convex"):
        solve_custom(
            lambda x, s: s[:, 0] * cp.abs(x[0] - 5) + x[0], late, 1, {"lower": 0, "upper": 100}, method, radius=0
        )
    decision = {"lower": -10, "upper": 10, "A": [[1]], "b": [9]}
    with pytest.raises(InputError, match=r"power \(of 3\)"):
        solve_custom(lambda x, s: (x[0] + 3) ** 3 - s[:, 0] * x[0], DEMANDS, 1, decision, method, radius=0)


@pytest.mark.parametrize("method", ["exchange", pytest.param("admm", marks=pytest.mark.slow)])
def test_a_loss_that_is_huge_elsewhere_has_no_huge_floor(method):
    """It exceeds 1e50 within the bounds. The rounding errors of such values must not excuse a gap at the optimum."""
    returns = np.random.default_rng(0).normal(6, 45, (20, 3))
    x = cp.Variable(3)
    optimum = cp.Problem(cp.Minimize(cp.sum(cp.exp(-returns @ x)) / 20), [x >= 0, x <= 1]).solve("CLARABEL")
    result = solve_custom(lambda x, s: cp.exp(-s @ x), returns, 3, {"lower": 0, "upper": 1}, method, radius=0)
    assert_solved(result, optimum, known_to=1e-6)
    assert result.objective == pytest.approx(np.exp(-returns @ result.x).mean(), rel=1e-9)


@pytest.mark.slow
def test_the_bounds_allow_for_terms_that_cancel():
    """The terms add up to 4e14 in size, so each evaluation may be out by about 0.1, and the bounds cannot meet."""
    result = solve_custom(lambda x, s: x[0] ** 2 - 2 * x[0] * s[:, 0] + s[:, 0] ** 2, DEMANDS + 1e7, 1, None, radius=0)
    optimum = DEMANDS[:, 0].var()
    cost = np.mean((result.x - 1e7 - DEMANDS[:, 0]) ** 2)
    assert optimum - 1 <= result.lower_bound <= optimum <= cost <= result.objective <= optimum + 1


def test_a_tiny_constraint_still_counts():
    def local_problem(agent, agents):
        return SemiInfinite(lambda y, z: y[0], [ForAll(lambda y, z, t: 1e-12 * (t[:, 0] - y[0]), 0, 0.5)])

    assert_solved(solve_sip(local_problem, 1, {"lower": -9, "upper": 9}, "exchange", agents=1), 0.5)


def _least_above(x):
    level = cp.Variable()
    return cp.Problem(cp.Minimize(level), [level >= x[0], level >= 1 - x[0]])


@pytest.mark.parametrize(
    ("loss", "complaint"),
    [
        (lambda x, s: s @ x + cp.Variable(), r"a variable of its own.*cp.maximum\(a, b\)"),
        (lambda x, s: s @ x + partial_optimize(_least_above(x), dont_opt_vars=[x]), "a variable of its own"),
        (lambda x, s: s @ x + _least_above(x).solve(), "solves a problem of its own"),
        (lambda x, s: s @ x * cp.Parameter(), "cp.Parameter without a value"),
        (lambda x, s: s @ x + indicator([x >= 0]), "problem.decision"),
        (lambda x, s: s @ x <= 1, "type Inequality. Return a CVXPY expression"),
        (lambda x, s: None, "gave None"),
        (lambda x, s: [], "gave an empty list"),
    ],
)
def test_a_loss_that_is_no_formula_is_told_what_to_write(loss, complaint):
    with pytest.raises(InputError, match=complaint):
        solve_custom(loss, DEMANDS, 2, {"lower": 0, "upper": 1}, radius=0)


def test_both_ways_to_write_an_inner_minimum_work():
    atoms = solve_custom(
        lambda x, s: s[:, 0] * cp.maximum(x[0], 1 - x[0]), DEMANDS, 1, {"lower": 0, "upper": 1}, radius=0
    )
    assert_solved(atoms, DEMANDS[:, 0].mean() / 2)
    entry = solve_custom(lambda x, s: cp.square(s[:, 0] - x[0]), DEMANDS, 1, {"lower": 0, "upper": 30}, radius=0)
    assert_solved(entry, DEMANDS[:, 0].var())


@pytest.mark.repeats(quick=1)
@pytest.mark.skipif("approx" not in inspect.signature(cp.power).parameters, reason="CVXPY has no exact variants")
@pytest.mark.parametrize("method", ["exchange", "reformulation"])
@pytest.mark.parametrize(
    "term",
    [
        lambda x, s, **variant: cp.sum(cp.power(x, 6, **variant)),
        lambda x, s, **variant: cp.sum(cp.power(x, 4.0, **variant)),
        lambda x, s, **variant: cp.sum(cp.power(cp.pos(-x), 3, **variant)),
        lambda x, s, **variant: cp.sum_squares(x) - cp.power(s[:, 0] - 1.5, 2, **variant),
        lambda x, s, **variant: cp.sum_squares(x) - cp.power(s[:, 0] - 1.5, 6, **variant),
        lambda x, s, **variant: 3 * cp.pnorm(x + 1, 3, **variant),
        lambda x, s, **variant: cp.inv_prod(x + 3, **variant) - 5 * cp.geo_mean(x + 3, **variant),
    ],
)
def test_the_exact_variant_of_an_atom_has_the_same_optimum(term, method):
    def solved(method, **variant):
        def loss(x, s):
            return term(x, s, **variant) + s @ x

        return solve_custom(loss, DEMANDS[:6] / 10, 2, {"lower": -2, "upper": 3}, method, radius=0.1)

    assert_solved(solved(method, approx=False), solved("reformulation").objective, known_to=1e-4)
