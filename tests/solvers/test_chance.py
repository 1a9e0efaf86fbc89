"""Chance and expectation constraints, against known optima, brute force, and each other."""

from itertools import combinations

import cvxpy as cp
import numpy as np
import pytest
from scipy.optimize import linprog
from support import ANSWERS, CASES, assert_solved, config_for, netdro, solve_case, stored

from netdro import InputError, solve
from netdro.experiments import chance_sets
from netdro.launch import commands
from netdro.network.messages import payload_bytes
from netdro.network.transport import LocalTransport
from netdro.oracles.probability import worst_probability
from netdro.oracles.wasserstein import LocalDro
from netdro.problems.ambiguity import Ball, DroProblem
from netdro.problems.losses.max_affine import MaxAffine
from netdro.problems.sets import Polytope

METHODS = ["admm", "exchange", "central_cutting_surface", "reformulation", "cutting_plane"]
OPTIMUM = ANSWERS["chance"]["optimum"]
USAGE = np.loadtxt(CASES / "usage.csv", delimiter=",", skiprows=1)
ONE_PIECE = {"name": "max_affine", "pieces": [{"A": [[1, 0], [0, 1]], "b": -1}]}


def chance(samples, algorithm="reformulation", agents=3, constraint=ONE_PIECE, ambiguity=None, **problem):
    config = config_for(samples, "max_affine", agents, algorithm, **{"radius": 0.02, **(ambiguity or {})})
    defaults = {"kind": "chance", "cost": [-1, -1.5], "alpha": 0.2, "decision": {"lower": 0, "upper": 3}}
    return {**config, "problem": {**defaults, "constraint": constraint, **problem}}


def two_columns(seed, count=15):
    return np.random.default_rng(seed).uniform(0.2, 2, (count, 2))


@pytest.mark.repeats(quick=1)
@pytest.mark.parametrize("method", METHODS)
def test_the_known_optimum_with_a_decision_that_meets_the_constraint(method):
    result = solve_case("chance", f"algorithm={method}")
    assert_solved(result, OPTIMUM)
    assert result.rounds <= 500
    assert result.objective == pytest.approx(result.x @ [-3, -4, -2.5], abs=1e-12)
    assert result.worst_case_probability <= 0.1
    # The worst-case CVaR of that very decision, by another method.
    fixed = f"problem={{loss: {{name: max_affine, pieces: {PIECES}}}, risk: {{cvar: 0.1}}, decision: {at(result.x)}}}"
    assert solve_case("chance", fixed, "algorithm=reformulation").objective <= 1e-6


PIECES = [{"A": [[1, 0, 0], [0, 2, 0], [0, 0, 1]], "b": -10}, {"A": [[0, 2, 0], [0, 0, 0.5], [1.5, 0, 0]], "b": -12}]


def at(x):
    return {"lower": x.tolist(), "upper": x.tolist()}


@pytest.mark.slow
def test_under_mpirun():
    assert netdro("run", CASES / "chance.yaml", "--out", "run", ranks=4).returncode == 0
    assert stored("run")["x"] == solve_case("chance").x.tolist()


@pytest.mark.parametrize("method", METHODS)
def test_an_infeasible_constraint(method):
    result = solve_case("chance", f"algorithm={method}", "problem.decision.lower=1.6")
    assert {result.status, *(agent.status for agent in result.agents)} == {"infeasible"}


@pytest.mark.repeats(quick=2)
@pytest.mark.parametrize("seed", range(10))
def test_distributed_and_direct_methods_agree(seed):
    random = np.random.default_rng(seed)
    ball = {"norm": [1, 2, "inf"][seed % 3], "order": [1, 2, "inf", 1][seed % 4], "support": ["hull", "none"][seed % 2]}
    keys = [
        {},
        {"kind": "expectation", "alpha": None},
        {"decision": {"lower": 0, "upper": 0.1}},
        {"decision": {"lower": 0}},
    ]
    config = chance(
        two_columns(seed, 24), ambiguity=ball, cost=-(10.0 ** random.uniform(-2, 2, 2)), **keys[seed * 4 // 10]
    )
    direct = solve(config)
    assert direct.status == "optimal"
    for method in ("admm", "exchange"):
        assert_solved(solve({**config, "algorithm": method}), direct.objective, known_to=1e-6)


def test_messages_do_not_grow_with_the_agents_or_the_samples(monkeypatch):
    sizes, carry, largest = [], LocalTransport._carry, []
    monkeypatch.setattr(
        LocalTransport,
        "_carry",
        lambda self, sent: sizes.extend(payload_bytes(e.message) for e in sent) or carry(self, sent),
    )
    for agents, count in ((3, 30), (15, 1500)):
        config = chance(two_columns(0, count), "admm", agents)
        assert solve({**config, "network": {"topology": "star", "agents": agents}}).status == "optimal"
        largest.append(max(sizes))
        sizes.clear()
    assert largest[1] <= 1.1 * largest[0]


@pytest.mark.parametrize("method", ["admm", "central_cutting_surface", "reformulation"])
@pytest.mark.slow
def test_a_constraint_that_is_concave_in_the_uncertainty(method):
    """The largest of x * (2 u - u^2) is x, at u = 1, and a ball this wide holds that distribution."""
    constraint = {"python": lambda x, u: (1 - cp.square(u - 1)) @ x - 1, "size": 2}
    result = solve(chance(two_columns(0, 6), method, 2, constraint, {"radius": 2, "support": {"lower": 0, "upper": 2}}))
    assert_solved(result, -1.5)


@pytest.mark.parametrize("seed", range(3))
def test_scenario_and_sample_forms_against_brute_force(seed):
    samples = two_columns(seed, 10)

    def best(rows, margin=0.0):
        return linprog([-1, -1.5], samples[list(rows)], np.full(len(rows), 1 - margin), bounds=(0, 3)).fun

    assert_solved(solve(chance(samples, approximation="scenario", margin=0.1)), best(range(10), 0.1))
    assert_solved(solve(chance(samples, approximation="sample")), min(map(best, combinations(range(10), 8))))


def exact_probability(samples, x, radius, dual):
    """Move the samples nearest to the boundary onto it, until the budget is spent."""
    distances = np.sort(np.maximum(1 - samples @ x, 0)) / np.linalg.norm(x, dual)
    return np.interp(
        radius * len(samples), np.append(0, np.cumsum(distances + 1e-300)), np.arange(len(samples) + 1)
    ) / len(samples)


@pytest.mark.parametrize(("norm", "dual"), [(1, np.inf), (2, 2), ("inf", 1)])
def test_the_exact_form_is_the_best_decision_that_meets_the_chance_constraint(norm, dual):
    samples, ball = two_columns(4), {"norm": norm, "support": "none", "radius": 0.01}
    result = solve(chance(samples, ambiguity=ball, approximation="exact", alpha=0.3))
    assert result.status == "optimal"
    assert result.worst_case_probability == pytest.approx(exact_probability(samples, result.x, 0.01, dual), abs=1e-8)
    assert result.worst_case_probability == pytest.approx(0.3, abs=1e-4)
    cheaper = [np.array([share, (1 - share) / 1.5]) * -1.001 * result.objective for share in np.linspace(0, 1, 400)]
    assert min(exact_probability(samples, x, 0.01, dual) for x in cheaper) > 0.3
    assert result.objective < solve(chance(samples, ambiguity=ball, alpha=0.3)).lower_bound


@pytest.mark.parametrize("order", [1, 2, np.inf])
@pytest.mark.parametrize("norm", [1, 2, np.inf])
def test_the_worst_case_probability_over_a_polytope(norm, order):
    samples, x = two_columns(1, 6) / 2, np.array([0.8, 0.7])
    support = Polytope.box([0, 0], [1.05, 1.1]).with_rows(np.array([[1.0, 2.0]]), -np.inf, 3.0)
    loss = MaxAffine(
        np.array([np.eye(2), [[2, 0], [0, -1]]]), np.zeros((2, 2)), np.zeros((2, 2)), np.array([-1.3, -1.4])
    )
    problem = DroProblem(loss, Polytope.space(2), Ball(0.25, order, norm, (support,)))
    point, distances = cp.Variable(2), []
    for sample in samples:
        inside = [point >= 0, point <= [1.05, 1.1], point @ [1, 2] <= 3]
        breaks = [x @ point >= 1.3, x * [2, -1] @ point >= 1.4]
        distances.append(
            min(cp.Problem(cp.Minimize(cp.norm(point - sample, norm)), [*inside, b]).solve("CLARABEL") for b in breaks)
        )
    if order == np.inf:
        expected = np.mean(np.less(distances, 0.25))
    else:
        expected = -linprog(-np.ones(6), [np.power(distances, order)], [0.25**order * 6], bounds=(0, 1)).fun / 6
    found = worst_probability(problem, LocalDro(problem, samples).summary(), [LocalDro(problem, samples).atoms], x, sum)
    assert found == pytest.approx(expected, abs=1e-6)


def test_the_lipschitz_form_is_the_cvar_form_with_no_support():
    samples = two_columns(2)
    optimum = solve(chance(samples, ambiguity={"support": "none"})).objective
    custom = {"python": lambda x, u: u @ x - 1, "size": 2, "lipschitz": cp.norm}
    for constraint in (ONE_PIECE, custom):
        assert_solved(solve(chance(samples, constraint=constraint, approximation="lipschitz")), optimum, known_to=1e-6)


@pytest.mark.parametrize(
    ("overrides", "expected"),
    [
        (["problem.alpha=1"], "problem.alpha: expected less than 1"),
        (["problem.alpha=0"], "problem.alpha: expected greater than 0"),
        (["problem.cost=[1, 2]"], "problem.cost: expected 3 numbers"),
        (["problem.approximation=exact"], "admm does not solve 'approximation: exact'. Use reformulation"),
        (["problem.approximation=exact", "algorithm="], "needs a constraint with a single affine piece"),
        (["problem.approximation=sample", "algorithm=", "problem.decision="], "finite problem.decision bounds"),
        (["problem.decision.integer=true"], "admm does not solve integer decisions"),
        (["algorithm.variant=paper"], "Remove 'variant'"),
    ],
)
def test_refusals(overrides, expected):
    with pytest.raises(InputError) as caught:
        commands.check(str(CASES / "chance.yaml"), overrides)
    assert expected in str(caught.value)


@pytest.mark.parametrize("seed", range(3))
def test_the_inclusions_of_proposition_v9(seed):
    samples = chance_sets.draw_samples(np.random.default_rng(seed), 30)
    risks = chance_sets.risks(samples, 0.02)
    for ray in ([1, 0], [0.8, 0.6], [0.28, 0.96]):
        reach = {name: chance_sets.extent_along(risk, np.array(ray)) for name, risk in risks.items()}
        for chain in (
            ["scenario with margin", "scenario", "sample with margin", "sample"],
            ["scenario with margin", "constant lipschitz", "sample with margin"],
            ["constant lipschitz", "lipschitz", "cvar"],
            ["lipschitz", "exact", "sample"],
        ):
            assert (np.diff([reach[name] for name in chain]) >= 0).all(), chain
        # With L = sqrt(2) and t* = 1, the margins are 0.141 of the constraint, and 5 of the 30 samples.
        highest = np.sort(samples @ ray)[::-1]
        assert reach["scenario with margin"] == pytest.approx((1 - 0.1 * np.sqrt(2)) / highest[0], abs=1e-4)
        assert reach["sample with margin"] == pytest.approx(1 / highest[5], abs=1e-4)


@pytest.mark.parametrize("seed", range(5))
def test_a_scenario_solution_withstands_the_radius_of_proposition_v10(seed):
    samples = chance_sets.draw_samples(np.random.default_rng(seed), 30)
    x = linprog([-1, -1], samples, np.ones(30), bounds=(0, chance_sets.UPPER_BOUND)).x
    radius, values = chance_sets.covered_radius(samples, x), samples @ x - 1
    assert radius > 0
    # The paper's own definition of the set. Its infimum over t is attained at one of the slacks.
    least = min(np.maximum(values + t, 0).mean() - t * chance_sets.ALPHA for t in -values)
    assert radius * chance_sets.LIPSCHITZ + least <= 1e-12
    assert chance_sets.risks(samples, radius)["exact"](x) <= 1e-12
