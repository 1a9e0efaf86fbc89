"""A lower bound holds for every decision: far rows, columns that nearly cancel, flat directions and estimates."""

from dataclasses import replace
from fractions import Fraction

import cvxpy as cp
import numpy as np
import pytest
import yaml
from scipy.optimize import linprog, minimize
from soak import judge
from soak.trial import newton_case_of, trial
from support import ROOT, assert_solved

from netdro import solve
from netdro.common.reduction import run_locally
from netdro.launch.config.loading import load
from netdro.oracles.custom import oracle
from netdro.problems.sip import HARD
from netdro.solvers.dual_bound import Tangents, correct_multipliers

EXTREME = ROOT / "tests" / "data" / "extreme"
ANSWERS = yaml.safe_load((EXTREME / "answers.yml").read_text())
METHODS = ["newton", "admm", "exchange", "central_cutting_surface", "cutting_plane"]
RANDOM = np.random.default_rng(0)
FEATURES, NOISE = RANDOM.normal(size=(40, 2)), RANDOM.normal(size=40)
DURATIONS, MOMENTS = RANDOM.integers(0, 10, 40) * 1.0, RANDOM.random(40)
LABELS = np.sign(FEATURES @ [2, -1] + NOISE)


def fitted(table, loss, method="newton", decision=None, masked=False, **ball):
    return solve(
        {
            "problem": {"loss": loss, "decision": decision},
            "ambiguity": {"radius": 0, "support": "none"} | ball,
            "data": {"tables": np.array_split(table, 3), "target": -1},
            "network": {"topology": "ring", "masked": masked},
            "algorithm": method,
        }
    )


def exact_residuals(table, x):
    """In rational arithmetic, so that no digit is lost however much cancels."""
    theta = [*map(Fraction, x[:-1]), -1]
    return np.array([float(sum(map(lambda a, b: Fraction(a) * b, row, theta)) + Fraction(x[-1])) for row in table])


def least_squares(features, target):
    design = np.column_stack([features, np.ones(len(target))])
    return np.mean((design @ np.linalg.lstsq(design, target)[0] - target) ** 2)


def least_absolute(features, target, intercept=True):
    design = np.column_stack([features, np.ones(len(target))]) if intercept else features
    eye = np.eye(len(target))
    cost = np.append(np.zeros(design.shape[1]), np.ones(len(target)) / len(target))
    return linprog(
        cost, np.block([[design, -eye], [-design, -eye]]), np.append(target, -target), bounds=(None, None)
    ).fun


def least_logistic(features, labels, radius=0.0):
    """With no support at order 1, the mean loss plus radius * |weights|."""

    def cost(x):
        return np.logaddexp(0, -labels * (features @ x[:-1] + x[-1])).mean() + radius * np.linalg.norm(x[:-1])

    return minimize(cost, np.ones(features.shape[1] + 1), method="BFGS", options={"gtol": 1e-9}).fun


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("name", ANSWERS)
def test_inputs_that_once_had_false_bounds(name, method):
    result = solve(load(EXTREME / f"{name}.yaml", [f"algorithm={method}", "network={topology: ring, agents: 3}"]))
    (known,) = ANSWERS[name].values()
    assert (result.status, result.certified, result.bound_box) == ("optimal", True, None)
    assert result.lower_bound <= result.objective <= known


@pytest.mark.parametrize("masked", [False, True])
@pytest.mark.parametrize("size", [1e4, 1e7, 1e10, 1e13])
def test_a_start_and_an_end_are_as_good_as_a_start_and_a_duration(size, masked):
    starts, target = np.round(size * (1.7 + MOMENTS / 10)), DURATIONS + NOISE / 10
    table = np.column_stack([starts, starts + DURATIONS, target])
    result = fitted(table, "squared", masked=masked)
    assert_solved(result, least_squares(np.column_stack([(starts - starts[0]) / size, DURATIONS]), target))
    assert np.mean(exact_residuals(table, result.x) ** 2) <= result.objective


@pytest.mark.parametrize("method", ["newton", "exchange", "reformulation"])
@pytest.mark.parametrize("decision", [None, {"lower": [-10, -10, -10, -np.inf], "upper": [10, 10, 10, np.inf]}])
def test_a_start_an_end_and_their_exact_difference(method, decision):
    starts, target = np.round(1.7e12 + 1e10 * MOMENTS), DURATIONS + NOISE / 10
    table = np.column_stack([starts, starts + DURATIONS, DURATIONS, target])
    result = fitted(table, "absolute", method, decision)
    assert_solved(result, least_absolute(np.column_stack([(starts - starts[0]) / 1e10, DURATIONS]), target))
    assert np.abs(exact_residuals(table, result.x)).mean() <= result.objective
    assert decision or result.x[2] == 0


@pytest.mark.parametrize("offset", [2e15, 8e15])
def test_a_huge_column_that_differs_by_one_is_not_constant(offset):
    flags = DURATIONS % 2
    table = np.column_stack([offset + flags, 1.3 * flags + NOISE / 10])
    result = fitted(table, "squared")
    assert_solved(result, least_squares(flags, table[:, -1]))
    assert np.mean(exact_residuals(table, result.x) ** 2) <= result.objective


def test_a_weight_is_held_at_zero_only_if_every_row_allows_it():
    celsius = np.round(15 + 5 * FEATURES[:, 0], 1)
    table = np.column_stack([celsius, 1.8 * celsius + 32, celsius + NOISE])
    assert fitted(table, "squared").x[1] == 0
    table[7, 1] += 1e-9
    remainders = exact_residuals(table[:, :2], [Fraction(9, 5), 32])
    assert_solved(fitted(table, "squared"), least_squares(np.column_stack([celsius, 1e9 * remainders]), table[:, 2]))


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("size", [1e9, 1e13])
def test_one_far_row_does_not_excuse_a_poor_squared_fit(size, method):
    table = np.column_stack([FEATURES, FEATURES @ [1, 2] + NOISE / 10])
    # The far row pins the weights to a line, along which the others are fitted.
    (a, b, y), rest = table[0].copy(), table[1:]
    optimum = least_squares(rest[:, 0] - rest[:, 1] * a / b, rest[:, 2] - rest[:, 1] * y / b) * 39 / 40
    table[0] *= size
    assert_solved(fitted(table, "squared", method), optimum, known_to=1e-6)


@pytest.mark.repeats(quick=1)
@pytest.mark.parametrize("masked", [False, True])
@pytest.mark.parametrize(("offset", "code"), [(0, 999_999_999), (0, 1e13), (1.7e9, 0)])
def test_a_missing_value_code_on_the_right_side_costs_nothing(offset, code, masked):
    table = np.column_stack([np.round(FEATURES * 16) + np.array([offset, 0]), LABELS])
    coded = np.flatnonzero(np.sign(code - offset) == LABELS)[:2]
    rest = np.delete(table, coded, axis=0)
    optimum = least_logistic((rest[:, :2] - [offset, 0]) / 16, rest[:, 2]) * 38 / 40
    table[coded, 0] = code
    assert_solved(fitted(table, "logistic", masked=masked), optimum, known_to=1e-6)


def test_a_code_on_both_sides_pins_its_columns_weight():
    table = np.column_stack([FEATURES, LABELS])
    coded = [np.argmax(LABELS), np.argmin(LABELS)]
    optimum = least_logistic(np.column_stack([FEATURES[:, 1], np.isin(np.arange(40), coded)]), LABELS)
    table[coded, 0] = 999_999_999
    assert_solved(fitted(table, "logistic"), optimum, known_to=1e-6)


@pytest.mark.repeats(quick=2)
@pytest.mark.parametrize("method", ["newton", "exchange", "admm"])
@pytest.mark.parametrize("loss", ["logistic", "hinge"])
def test_a_category_with_one_label_has_no_best_weight_and_yet_a_proven_bound(loss, method):
    rare = np.isin(np.arange(40), np.flatnonzero(LABELS > 0)[:3])
    others = fitted(np.column_stack([FEATURES, LABELS])[~rare], loss).objective * 37 / 40
    assert_solved(fitted(np.column_stack([FEATURES, rare, LABELS]), loss, method), others, known_to=1e-4)


@pytest.mark.repeats(quick=1)
@pytest.mark.parametrize(("radius", "order"), [(1e-6, 1), (1e-6, 2), (1e-3, 2), (1e-2, 2)])
@pytest.mark.parametrize("support", ["none", "hull"])
def test_newtons_method_settles_separable_labels(radius, order, support):
    table = np.column_stack([FEATURES, np.sign(FEATURES @ [2, -1])])
    result = fitted(table, "logistic", radius=radius, order=order, support=support)
    assert (result.status, result.fallback) == ("optimal", None)
    if radius == 1e-2:
        other = fitted(table, "logistic", "exchange", radius=radius, order=order, support=support)
        assert_solved(result, other.objective, known_to=1e-4)
    elif (order, support) == (1, "none"):
        assert_solved(result, least_logistic(FEATURES, table[:, -1], radius), known_to=1e-4)


def custom_absolute(x, samples):
    residual = samples[:, -1] - samples[:, :-1] @ x[:-1] - x[-1]
    return [residual, -residual]


@pytest.mark.slow
@pytest.mark.parametrize("method", ["exchange", "reformulation", "cutting_plane"])
def test_a_custom_loss_on_timestamps_gets_no_false_bound(method):
    starts, target = np.round(1.7e12 + 1e11 * MOMENTS), DURATIONS + NOISE / 10
    table = np.column_stack([starts, starts + DURATIONS, target])
    result = fitted(table, {"python": custom_absolute}, {"name": method, "max_rounds": 40})
    optimum = least_absolute(np.column_stack([(starts - starts[0]) / 1e11, DURATIONS]), target)
    cost = np.abs(exact_residuals(table, result.x)).mean()
    # The rounding of such large terms keeps the bounds some per cent apart.
    assert result.status == "round_limit"
    assert 0.9 * optimum <= result.lower_bound <= optimum
    assert cost <= result.objective <= 1.1 * optimum


def test_whole_weights_beside_a_far_row_are_not_proven_until_the_advice_is_followed():
    table = np.column_stack([FEATURES, LABELS])
    table[np.argmax(LABELS), 0] = 1e12
    result = fitted(table, "hinge", "reformulation", {"integer": [1]})
    assert (result.status, result.lower_bound, result.x is None) == ("failed", 0, False)
    assert any("not proven optimal" in note and "data.missing_values" in note for note in result.notes)
    config = {"problem": {"loss": "hinge", "decision": {"integer": [1]}}, "ambiguity": {"radius": 0}}
    data = {"table": table, "target": -1, "missing_values": [1e12], "missing": "drop"}
    assert solve(config | {"data": data}).status == "optimal"


def corrected_bound(slopes, values, terms, weights):
    slopes = np.array(slopes, dtype=float)
    planes = Tangents(slopes, np.array(values, dtype=float), np.array(terms), np.ones(len(terms)), np.abs(slopes))

    def minimum(plane):
        return -np.inf if plane.slope.any() else plane.value

    return run_locally(correct_multipliers([lambda: planes], [np.array(weights)], np.eye(slopes.shape[1]), minimum))


def test_multipliers_are_corrected_along_a_flat_valley_and_against_a_constraint():
    # max(1 + s, 3 - s) with s = x + y is least at 2. With s >= 2, which is 2 - s <= 0, it is least at 3.
    assert corrected_bound([[1, 1], [-1, -1]], [1, 3], [0, 0], [0.4, 0.6]) == pytest.approx(2, rel=1e-14)
    assert corrected_bound([[1, 1], [-1, -1]], [1, 2], [0, HARD], [1.0, 0.7]) == pytest.approx(3, rel=1e-14)


@pytest.mark.parametrize("tilt", [1e-3, 1e-13])
def test_no_correction_hides_a_gentle_slope(tilt):
    assert corrected_bound([[1, 1 + tilt], [-1, -1]], [1, 3], [0, 0], [0.5, 0.5]) == -np.inf


def poisson(x, samples):
    score = samples[:, :-1] @ x[:-1] + x[-1]
    return cp.exp(score) - cp.multiply(samples[:, -1], score)


def shortfalls(x, samples):
    return sum(cp.maximum(2 * (samples[:, k] - x[k]), x[k] - samples[:, k]) for k in range(4))


@pytest.mark.repeats(quick=1)
@pytest.mark.parametrize("method", ["exchange", pytest.param("admm", marks=pytest.mark.slow), "cutting_plane"])
def test_a_sampled_search_that_misses_points_contradicts_no_bound(monkeypatch, method):
    search, calls = oracle.multi_start, []

    def forgetful(function, x, goal):
        """Every third search finds nothing."""
        calls.append(found := search(function, x, goal))
        if len(calls) % 3 == 0:
            found.points[:] = goal.centres
            found.values[:] = found.upper_bounds[:] = function.values(x, goal.centres)
        return found

    monkeypatch.setattr(oracle, "multi_start", forgetful)
    table = np.column_stack([FEATURES[:9, 0], DURATIONS[:9] % 4])
    result = fitted(table, {"python": poisson}, method, {"lower": -5, "upper": 5}, radius=0.2, support="hull")
    assert (result.status, result.certified) == ("optimal", False)
    assert result.lower_bound <= result.objective
    assert any("an estimate and not a bound" in note for note in result.notes)


@pytest.mark.slow
def test_a_sum_of_maxima_that_is_only_sampled_is_bounded_below_its_exact_optimum():
    demands = 3 + np.column_stack([FEATURES, NOISE, MOMENTS])[:12]
    config = {"ambiguity": {"radius": 0.5}, "data": {"table": demands}, "algorithm": "exchange"}
    box = {"lower": -9, "upper": 9}
    signs = np.array(np.meshgrid(*[[2, -1]] * 4)).reshape(4, -1).T
    pieces = [{"a": slope.tolist(), "c": (-slope).tolist()} for slope in signs]
    exact = solve(config | {"problem": {"loss": {"name": "max_affine", "pieces": pieces}, "decision": box}})
    result = solve(config | {"problem": {"loss": {"python": shortfalls, "size": 4}, "decision": box}})
    assert (result.status, result.certified) == ("optimal", False)
    assert exact.objective * 0.99 <= result.lower_bound <= exact.objective


@pytest.mark.repeats(quick=1)
@pytest.mark.parametrize("newton", [False, True])
@pytest.mark.parametrize(
    "seed",
    [*range(100_001, 100_010, 2), *(pytest.param(100_001 + 2 * k, marks=pytest.mark.slow) for k in range(5, 20))],
)
def test_random_problems_with_extreme_columns(seed, newton):
    outcome = trial(seed, seconds=5, newton=newton)
    assert not outcome.wrong, outcome.detail


@pytest.mark.slow
def test_the_judge_refutes_a_bound_that_only_a_far_decision_beats():
    case = next(case for case in map(newton_case_of, range(100_001, 100_999, 2)) if is_plain_fit_on_timestamps(case))
    table, result = case.risk.samples, solve(case.config)
    x = np.append(np.zeros(table.shape[1] - 1), table[:, -1].mean())
    forged = replace(result, x=x, objective=(cost := case.risk(x)[0]), lower_bound=cost, notes=[])
    assert list(judge.faults(case, result)) == []
    assert "the lower bound is" in next(judge.faults(case, forged))


def is_plain_fit_on_timestamps(case):
    large = (np.abs(case.risk.samples).min(axis=0) > 1e9).sum() == 2
    return large and case.risk.link == "square" and not (case.risk.radius or case.decision)


def absolute_as_pieces(columns):
    """|sample[:-1] @ x - sample[-1]|."""
    coupling, target = np.eye(columns, columns + 1), np.eye(columns + 1)[-1]
    return {"name": "max_affine", "pieces": [{"A": coupling, "a": -target}, {"A": -coupling, "a": target}]}


@pytest.mark.parametrize("method", ["reformulation", "cutting_plane"])
@pytest.mark.parametrize("decision", [None, {"lower": -10, "upper": 10}, {"integer": True}])
def test_a_conic_solvers_bound_is_not_used_where_slopes_nearly_cancel(method, decision):
    starts = np.round(1.7e9 * (1 + MOMENTS / 5))
    table = np.column_stack([starts, starts + 10 * DURATIONS, 20 * DURATIONS + NOISE])
    problem = {"loss": absolute_as_pieces(2), "decision": decision}
    algorithm = {"name": method, "max_rounds": 20}
    result = solve({"problem": problem, "ambiguity": {"radius": 0}, "data": {"table": table}, "algorithm": algorithm})
    assert np.abs(exact_residuals(table, [*result.x, 0])).mean() <= result.objective
    optimum = least_absolute(np.column_stack([starts / 1e9, DURATIONS]), table[:, 2], intercept=False)
    if decision is None:  # Nothing encloses the long valley, so neither method finds its way along it.
        assert result.status == "failed"
        assert result.lower_bound <= optimum
    elif "integer" in decision:  # There is no fallback, and so no bound.
        assert (result.status, result.lower_bound, result.x.tolist()) == ("failed", None, [-2, 2])
    else:
        assert_solved(result, optimum)
        assert result.fallback == "exchange"


def test_a_cost_that_is_nearly_parallel_to_a_constraint_is_unbounded():
    constraint = {"name": "max_affine", "pieces": [{"c": [-1, 1], "a": [1]}]}
    problem = {"kind": "chance", "alpha": 0.1, "cost": [1, -1 - 1e-8], "constraint": constraint}
    config = {"ambiguity": {"radius": 0}, "data": {"table": 10 + NOISE[:, None]}, "algorithm": "reformulation"}
    assert solve(config | {"problem": problem | {"decision": {"lower": 0}}}).status == "unbounded"


@pytest.mark.parametrize("second", [lambda z: z, lambda z: 1.8 * z + 32], ids=["a copy", "other units"])
def test_a_custom_loss_is_proven_along_a_flat_direction(second):
    first, target = FEATURES[:20, 0], FEATURES[:20, 0] + NOISE[:20]
    table = np.column_stack([first, second(first), target])
    result = fitted(table, {"python": custom_absolute}, "exchange")
    assert_solved(result, least_absolute(first, target))
    assert np.abs(exact_residuals(table, result.x)).mean() <= result.objective


def test_one_large_column_does_not_end_a_custom_loss_at_the_rounding_level():
    def custom_squared(x, samples):
        return cp.square(samples[:, :-1] @ x[:-1] + x[-1] - samples[:, -1])

    target = FEATURES.sum(axis=1) + NOISE / 10
    table = np.column_stack([1e7 * (3 + FEATURES[:, 0]), FEATURES[:, 1], target])
    assert_solved(fitted(table, {"python": custom_squared}, "reformulation"), least_squares(FEATURES, target))


def test_a_far_optimum_of_a_custom_loss_is_not_unbounded():
    problem = {"loss": {"python": lambda x, samples: cp.abs(x[0] - samples[:, 0]), "size": 1}}
    config = {"problem": problem, "ambiguity": {"radius": 0}, "algorithm": {"name": "exchange", "max_rounds": 60}}
    result = solve(config | {"data": {"table": 1.7e12 + DURATIONS[:, None]}})
    optimum = np.abs(DURATIONS - np.median(DURATIONS)).mean()
    assert result.status == "round_limit"
    assert 0.99 * optimum <= result.lower_bound <= optimum <= result.objective <= 1.01 * optimum


@pytest.mark.parametrize(
    ("cost", "rows", "bounds", "optimum"),
    [
        ([-1, 1], [[-1, 0], [1, -1], [1, 0], [-1, 1]], [-1.7e12, -60, 1.7e12 + 1000, 30], None),
        ([-1, 0], [[1, -1], [-1 + 2.0**-33, 1]], [0, 1], -(2.0**33)),
        ([1, -1 - 2.0**-33], [[-1, 1], [0, 1], [0, -1], [0, -1]], [0, 2.0**43, 0, 1], -1024),
    ],
    ids=["milliseconds", "nearly parallel rows", "a nearly parallel cost"],
)
def test_a_linear_program_tells_apart_what_agrees_to_ten_digits(cost, rows, bounds, optimum):
    parts = [{"A": rows[agent::2], "b": bounds[agent::2]} for agent in range(2)]
    problem = {"kind": "robust_lp", "cost": cost, "constraints": parts}
    result = solve({"problem": problem, "network": {"topology": "path", "agents": 2}})
    assert result.status == ("infeasible" if optimum is None else "optimal")
    assert result.objective == (optimum and pytest.approx(optimum, rel=1e-4))
