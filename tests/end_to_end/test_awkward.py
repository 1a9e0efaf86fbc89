"""Columns as people have them: inputs that once went wrong, invariances, and a slice of the random problems."""

from dataclasses import replace

import numpy as np
import pytest
import yaml
from soak import judge
from soak.trial import case_of, trial
from support import REGRESSION, ROOT, assert_solved

from netdro import InputError, solve
from netdro.launch import commands
from netdro.launch.config.loading import load

AWKWARD = ROOT / "tests" / "data" / "awkward"
ANSWERS = yaml.safe_load((AWKWARD / "answers.yml").read_text())
LONG = {"chance-stalls", "chance-unbounded"}


@pytest.mark.repeats(quick=3)
@pytest.mark.parametrize("name", [pytest.param(name, marks=[pytest.mark.slow] * (name in LONG)) for name in ANSWERS])
def test_inputs_that_once_went_wrong(name):
    assert_answers(name, solve(AWKWARD / f"{name}.yaml"))


def is_for_newton(path):
    return load(path).problem.kind == "dro" and not load(path).ambiguity.integer


def assert_answers(name, result):
    ((kind, expected),) = ANSWERS[name].items()
    assert (result.status, result.certified) == (expected if kind == "status" else "optimal", True)
    if kind in ("optimum", "objective"):
        assert_solved(result, expected, known_to=1e-5)
    elif kind == "at_most":
        assert result.objective <= expected * (1 + 1e-5)
    elif kind == "zero":
        assert result.x[result.names.index(expected)] == 0


@pytest.mark.parametrize("name", [name for name in ANSWERS if is_for_newton(AWKWARD / f"{name}.yaml")])
def test_the_same_inputs_under_newtons_method(name):
    assert_answers(name, solve(load(AWKWARD / f"{name}.yaml", ["algorithm=newton"])))


def test_nearly_dependent_columns_are_named_and_both_are_fitted():
    result = solve(AWKWARD / "two-thermometers.yaml")
    table = np.loadtxt(AWKWARD / "two-thermometers.csv", delimiter=",", skiprows=1)
    design = np.column_stack([table[:, 0], 1e6 * (table[:, 1] - 1.8 * table[:, 0] - 32), np.ones(len(table))])
    assert any("fahrenheit (on celsius)" in note for note in result.notes)
    assert_solved(result, np.linalg.lstsq(design, table[:, 2])[1][0] / len(table))


def test_the_padded_and_the_stacked_table():
    assert solve(AWKWARD / "padded.yaml").x == pytest.approx([2, 0, -0.25], abs=1e-9)
    stacked = str(AWKWARD / "stacked.yaml")
    with pytest.raises(InputError, match=r"second table starts at row 17.\n.*skip_last=14\n.*skip_rows=16"):
        commands.check(stacked, [])
    for advice, names in (("data.skip_last=14", "row 2"), ("data.skip_rows=16", "row 18")):
        assert all(part in commands.check(stacked, [advice]) for part in (f"names in {names}", "12 rows of 2 columns"))


# In eighths, so that every change below is exact.
TABLE = np.round(REGRESSION[:24, 2:] * 8) / 8
LABELLED = np.column_stack([TABLE[:, :2], np.arange(24) % 3 + TABLE[:, 2] > 1])
CHANGES = {
    "a timestamp": lambda table: table + np.array([1.7e12, 0, 0]),
    "tiny and huge": lambda table: table * [2.0**-35, 2.0**35, 1],
    "a constant": lambda table: np.column_stack([np.full(24, 0.1), table]),
    "nearly a constant": lambda table: np.column_stack([np.resize([0.3, 0.1 + 0.2], 24), table]),
    "every row four times": lambda table: np.repeat(table, 4, axis=0),
}
MODELS = {
    "squared": ("admm", TABLE, {"radius": 0.3}),
    "huber": ("central_cutting_surface", TABLE, {"radius": 0.1, "order": 2, "support": "none"}),
    "absolute": ("reformulation", TABLE, {"radius": 0.2, "norm": 1}),
    "pinball": ("cutting_plane", TABLE, {"radius": 0}),
    "logistic": ("exchange", LABELLED, {"radius": 0.05, "order": np.inf}),
    "hinge": ("admm", LABELLED, {"radius": 0.05, "support": "none"}),
}


def fitted(loss, table, method=None, decision=None, **ambiguity):
    usual_method, _, ball = MODELS[loss]
    return solve(
        {
            "problem": {"loss": loss, "decision": decision},
            "ambiguity": ball | ambiguity,
            "data": {"table": table, "target": -1, "standardize": True},
            "network": {"topology": "path", "agents": 2},
            "algorithm": method or usual_method,
        }
    )


@pytest.mark.repeats(quick=5)
@pytest.mark.parametrize("change", CHANGES)
@pytest.mark.parametrize("loss", MODELS)
def test_what_should_change_nothing_changes_nothing(loss, change):
    table = MODELS[loss][1]
    plain, changed = fitted(loss, table, {"name": "exchange", "tolerance": 1e-7}), fitted(loss, CHANGES[change](table))
    assert_solved(changed, plain.objective, known_to=2e-7)
    assert "constant" not in change or changed.x[0] == 0


@pytest.mark.parametrize("method", ["admm", "exchange", "cutting_plane"])
def test_a_target_near_a_billion(method):
    plain = fitted("squared", TABLE, {"name": "exchange", "tolerance": 1e-7})
    shifted = fitted("squared", TABLE + np.array([0, 0, 1e9]), method)
    assert_solved(shifted, plain.objective, known_to=2e-7)
    assert shifted.x[-1] - 1e9 == pytest.approx(plain.x[-1], abs=0.1)


def test_a_constant_column_gets_no_weight_within_bounds_too():
    assert fitted("squared", CHANGES["a constant"](TABLE), "exchange", {"lower": -100, "upper": 100}).x[0] == 0


@pytest.mark.parametrize("loss", ["squared", "absolute", "logistic"])
@pytest.mark.parametrize("radius", [0, 0.1])
def test_an_unbounded_decision_needs_no_box_where_the_optimum_is_enclosed(loss, radius):
    result = fitted(loss, MODELS[loss][1], "exchange", radius=radius)
    assert (result.status, result.bound_box) == ("optimal", None)


@pytest.mark.parametrize("loss", ["squared", "absolute"])
def test_the_summary_says_when_rounding_ended_the_run(loss):
    result = fitted(loss, np.column_stack([TABLE[:, :2], TABLE[:, :2] @ [0.1, 0.7]]), "exchange", radius=0)
    assert (result.status, result.lower_bound, 0 < result.objective < 1e-12) == ("optimal", 0, True)
    assert "rounding level" in repr(result)


@pytest.mark.parametrize("order", [1, np.inf])
def test_the_published_method_without_a_transport_price(order):
    radius, method = 0 if order == 1 else 0.1, {"variant": "paper", "max_rounds": 30}
    optimum = fitted("absolute", TABLE, radius=radius, order=order).objective
    assert fitted("absolute", TABLE, method, radius=radius, order=order).lower_bound <= optimum


@pytest.mark.parametrize("method", ["admm", "exchange"])
def test_an_unbounded_problem_that_is_cut_short_has_no_lower_bound(method):
    case = case_of(10512)
    result = solve({**case.config, "algorithm": {"name": method, "max_rounds": 3}})
    assert (case.status, result.status, result.lower_bound) == ("unbounded", "round_limit", None)


def test_a_run_that_is_cut_short_bounds_all_of_a_very_wide_box():
    case = case_of(32739)
    result = solve(case.config)
    assert result.lower_bound <= case.risk(np.array([0.0, -1, -1, 1, 1, 1, 1, -1]))[0]


@pytest.mark.repeats(quick=1)
@pytest.mark.parametrize("seed", [*range(10), *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(10, 60))])
def test_random_problems(seed):
    outcome = trial(seed)
    assert outcome.verdict in ("optimal", "infeasible", "unbounded", "cut short"), outcome.detail


@pytest.mark.repeats(quick=2)
@pytest.mark.parametrize("seed", [*range(14), *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(15, 60))])
def test_random_problems_for_newtons_method(seed):
    outcome = trial(seed, newton=True)
    assert outcome.verdict in ("optimal", "infeasible", "unbounded", "cut short"), outcome.detail


def test_a_long_move_along_a_tiny_slope_of_a_users_loss():
    case = case_of(20095)
    builtin = solve(case.config | {"problem": case.config["problem"] | {"loss": "absolute"}})
    assert_solved(result := solve(case.config), builtin.objective, known_to=1e-4)
    assert list(judge.faults(case, result)) == []


def test_the_judge_notices_each_kind_of_fault():
    case = case_of(49)
    result = solve(case.config)
    worse = replace(result, x=result.x * 1.2, objective=9.0, lower_bound=9.0)
    for forged, expected in (
        (replace(result, objective=result.lower_bound * 0.9999), "the objective is"),
        (replace(result, lower_bound=0.99 * result.objective), "with a gap"),
        (replace(worse, objective=(cost := case.risk(worse.x)[0]), lower_bound=cost), "the lower bound is"),
        (replace(result, status="unbounded"), "wrong status"),
    ):
        assert expected in next(judge.faults(case, forged))
    assert list(judge.faults(case, result)) == []


def test_a_fold_with_one_label_and_a_target_that_never_changes():
    rare = np.column_stack([TABLE[:6, :2], np.arange(6) == 0])
    assert fitted("hinge", rare, "exchange", radius="auto", radii=[0.1], folds=2).status == "optimal"
    flat = fitted("squared", np.column_stack([TABLE[:, :2], np.full(24, 5.0)]), "exchange")
    assert (flat.status, flat.x) == ("optimal", pytest.approx([0, 0, 5], abs=1e-6))


@pytest.mark.parametrize("method", ["reformulation", "cutting_plane"])
def test_a_tail_of_millions_with_a_whole_decision(method):
    demands = np.abs(TABLE[:, :1]) * 3
    problem = {"loss": {"name": "newsvendor", "cost": 1e7, "price": 3e7}, "risk": {"cvar": 0.5}}
    config = {"problem": problem | {"decision": {"lower": 0, "integer": True}}, "ambiguity": {"radius": 0}}
    optimum = min(np.sort(1e7 * x - 3e7 * np.minimum(x, demands[:, 0]))[12:].mean() for x in range(9))
    assert_solved(solve(config | {"data": {"table": demands}, "algorithm": method}), optimum)


def test_a_feasible_point_far_away_is_not_denied():
    pieces = [{"a": [1], "c": [0, -1]}, {"c": [-1, 1e4]}, {"c": [-1e4, 0]}]
    problem = {"kind": "chance", "alpha": 0.1, "approximation": "scenario", "cost": [1, 0]}
    problem["constraint"] = {"name": "max_affine", "pieces": pieces}
    result = solve({"problem": problem, "ambiguity": {"radius": 0}, "data": {"table": np.array([[1.0], [2.0]])}})
    assert result.status in ("optimal", "failed")
    assert result.lower_bound <= 2e4


@pytest.mark.repeats(quick=1)
@pytest.mark.parametrize("method", ["reformulation", "cutting_plane"])
def test_a_whole_optimum_of_zero_is_met_to_rounding_and_not_to_the_solvers_tolerance(method):
    problem = {"loss": {"name": "newsvendor", "cost": 1500, "price": 4000}, "decision": {"lower": 0, "integer": True}}
    demands = {"table": np.array([[0.1, 0.3], [0.2, 0.3], [0.0, 0.1]])}
    result = solve({"problem": problem, "ambiguity": {"radius": 0}, "data": demands, "algorithm": method})
    assert (result.status, result.x.tolist()) == ("optimal", [0, 0])
    assert -1e-10 < result.lower_bound <= 0 <= result.objective < 1e-10


@pytest.mark.slow
def test_a_users_loss_of_a_billionth_is_not_taken_for_rounding():
    case = case_of(40689)
    builtin = solve(case.config | {"problem": case.config["problem"] | {"loss": "absolute"}, "algorithm": "newton"})
    assert_solved(solve(case.config | {"algorithm": "exchange"}), builtin.objective)


@pytest.mark.slow
def test_a_users_loss_that_is_cut_short_has_no_lower_bound_that_a_far_decision_beats():
    """The optimum has a weight of four million, far outside the first artificial bounds."""
    config = case_of(41323).config
    builtin = solve(config | {"problem": config["problem"] | {"loss": "absolute"}, "algorithm": "newton"})
    optimum = builtin.objective
    first, later, finished = (
        solve(config | {"algorithm": {"name": "exchange", "max_rounds": rounds}}) for rounds in (3, 10, 30)
    )
    for early in (first, later):  # Neither is near the optimum, so a bound that held only around it would be false.
        assert early.status == "round_limit"
        assert early.objective > 100 * optimum
    assert first.lower_bound is None
    assert 0.9 * optimum < later.lower_bound <= optimum
    assert_solved(finished, optimum, known_to=1e-5)
