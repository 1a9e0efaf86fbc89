"""Newton's method: against other methods and closed forms, when it is cut short, and when it is chosen."""

from itertools import product
from pathlib import Path

import numpy as np
import pytest
from scipy.optimize import root
from sklearn.datasets import load_breast_cancer
from sklearn.linear_model import LogisticRegression
from support import ANSWERS, CASES, REGRESSION, assert_solved, netdro, netdro_here, solve_case, stored

from netdro import InputError, settings, solve
from netdro.common.reduction import Reduction
from netdro.estimators import RobustClassifier, RobustRegressor
from netdro.launch import api, commands
from netdro.launch.config.loading import load
from netdro.launch.ranks import current_world
from netdro.oracles import choice, wasserstein
from netdro.solvers.ipm import epigraph, solver
from netdro.solvers.ipm.pieces import PieceTable
from netdro.solvers.ipm.predictor_corrector import PredictorCorrector
from netdro.solvers.ipm.shared import Memo

LABELS = np.loadtxt(CASES / "labels.csv", delimiter=",", skiprows=1)[:40, 2:]
RING = {"topology": "ring", "agents": 3}


def config(loss, table=None, algorithm="newton", risk=None, decision=None, **ambiguity):
    table = table if table is not None else LABELS if loss in ("logistic", "hinge") else REGRESSION[:30, 2:]
    return {
        "problem": {"loss": loss, "risk": risk, "decision": decision},
        "ambiguity": {"radius": 0.1, **ambiguity},
        "data": {"table": table, "target": -1},
        "network": RING,
        "algorithm": algorithm,
    }


def assert_by_newton_alone(result):
    assert (result.algorithm, result.status, result.certified) == ("newton", "optimal", True)
    assert not any("took over" in note for note in result.notes)


@pytest.mark.repeats(quick=12)
@pytest.mark.parametrize(("norm", "order"), list(product([1, 2, np.inf], repeat=2)))
@pytest.mark.parametrize("loss", ["squared", "absolute", "huber", "pinball", "logistic", "hinge"])
@pytest.mark.usefixtures("interior_point")
def test_every_loss_norm_and_order_against_another_method(loss, norm, order):
    variety = int(min(norm, 3) + min(order, 3) + len(loss))
    supports = ["hull", "label_hull" if loss in ("logistic", "hinge") else {"lower": -30, "upper": 30}, "none"]
    support = supports[variety % (2 if (loss, order) == ("squared", 1) else 3)]
    given = {"norm": norm, "order": order, "support": support, "risk": {"cvar": 0.3} if variety % 2 else None}
    other = "reformulation" if loss in ("absolute", "pinball", "hinge") else "exchange"
    result = solve(config(loss, **given))
    assert_by_newton_alone(result)
    assert_solved(
        result, solve(config(loss, algorithm={"name": other, "tolerance": 1e-6}, **given)).objective, 1e-4, 2e-6
    )
    assert result.bound_box is None


def test_bounds_rows_and_an_equation_on_the_decision():
    decision = {"lower": [0, -0.1, -9], "upper": [0.2, 9, 9], "A": [[1, 2, 0]], "b": [0.1], "sum": 0.5}
    result = solve(config("absolute", decision=decision))
    assert_by_newton_alone(result)
    assert_solved(result, solve(config("absolute", algorithm="reformulation", decision=decision)).objective, 1e-4, 1e-6)


def test_x_is_right_to_the_digits_that_are_printed():
    """At order 2 with no support, the root of the worst mean square is its root plus radius * norm(weights, 1)."""
    design, target = np.column_stack([REGRESSION[:, :4], np.ones(60)]), REGRESSION[:, 4]

    def gradient(x):
        residuals, weights = design @ x - target, np.append(x[:-1], 0)
        return design.T @ residuals / np.linalg.norm(residuals) / 60**0.5 + 0.1 * weights / np.hypot(
            np.linalg.norm(weights), 1
        )

    exact = root(gradient, np.linalg.lstsq(design, target)[0], tol=1e-13).x
    assert solve(config("squared", REGRESSION, order=2, support="none")).x == pytest.approx(exact, rel=1e-6, abs=1e-7)
    plain = LogisticRegression(C=1e30, solver="newton-cholesky", tol=1e-12).fit(LABELS[:, :-1], LABELS[:, -1])
    assert solve(config("logistic", radius=0)).x == pytest.approx([*plain.coef_[0], *plain.intercept_], rel=1e-6)


@pytest.mark.usefixtures("interior_point")
def test_agents_that_share_their_work_on_the_totals_get_the_same_bits(monkeypatch):
    made, make = [], PieceTable.__init__
    monkeypatch.setattr(PieceTable, "__init__", lambda *given: made.append(make(*given)))
    together = solve(config("logistic"))
    assert len(made) == 1
    monkeypatch.setattr(Memo, "__call__", lambda _, function, *arguments: function(*arguments))
    apart = solve(config("logistic"))
    assert len(made) == 1 + RING["agents"]
    assert together.x.tolist() == apart.x.tolist()
    assert (together.objective, together.lower_bound) == (apart.objective, apart.lower_bound)


@pytest.mark.usefixtures("interior_point")
def test_a_good_guess_saves_steps_and_a_poor_one_costs_only_one():
    given = config("logistic", np.loadtxt(CASES / "labels.csv", delimiter=",", skiprows=1), radius=0.01)
    penalised = solve(given | {"ambiguity": {"radius": 0.01, "support": "none"}}).x
    cold, good, poor = (api.run(load(given), current_world(), guess=x) for x in (None, penalised, -1e4 * penalised))
    assert_by_newton_alone(good)
    assert good.rounds < cold.rounds and good.x == pytest.approx(cold.x, rel=1e-5, abs=1e-6)
    assert poor.x.tolist() == cold.x.tolist()
    assert len(poor.traces[0]["round"]) <= len(cold.traces[0]["round"]) + 1


def test_thirty_raw_columns():
    model = RobustClassifier().fit(*load_breast_cancer(return_X_y=True))
    assert_by_newton_alone(model.result_)
    assert_solved(model.result_, 0.10709, known_to=1e-4)


def test_many_samples_in_blocks_and_in_parts(monkeypatch):
    whole = solve(config("logistic"))
    monkeypatch.setattr(epigraph, "_BLOCK_ENTRIES", 1)
    for module in (choice, wasserstein):
        monkeypatch.setattr(module, "MAX_ENTRIES", 64)
    result = solve(config("logistic") | {"network": None})
    assert_by_newton_alone(result)
    assert_solved(result, whole.objective)


@pytest.mark.repeats(quick=7)
@pytest.mark.parametrize("rounds", [3, 20, 45, 70, 100])
@pytest.mark.parametrize("name", ["absolute", "logistic", "regression-cvar"])
@pytest.mark.usefixtures("interior_point")
def test_the_bounds_hold_whenever_it_is_stopped(name, rounds):
    result, optimum = solve_case(name, f"algorithm={{name: newton, max_rounds: {rounds}}}"), ANSWERS[name]["optimum"]
    assert (result.status, result.rounds <= rounds) == ("round_limit", True)
    assert (result.lower_bound or 0) <= optimum * (1 + 1e-7) and optimum * (1 - 1e-7) <= (result.objective or np.inf)
    assert rounds < 45 or result.x is not None


def test_a_time_limit_leaves_bounds():
    result = solve_case("absolute", "algorithm={name: newton, time_limit: 1e-6}")
    assert result.status == "time_limit"
    assert result.lower_bound <= ANSWERS["absolute"]["optimum"] <= result.objective


@pytest.mark.usefixtures("interior_point")
def test_a_wrong_multiplier_weakens_the_lower_bound_but_cannot_falsify_it(monkeypatch):
    def spoiled(self, iterate):
        yield Reduction()
        random = np.random.default_rng(0)
        for variables in iterate.blocks:
            variables.moves.w[1:] *= random.uniform(0.5, 3, variables.moves.w[1:].shape)
        return iterate

    monkeypatch.setattr(PredictorCorrector, "restore_stationarity", spoiled)
    result = solve_case("hinge", "algorithm={name: newton, max_rounds: 150}")
    assert result.status == "round_limit"
    assert result.lower_bound <= ANSWERS["hinge"]["optimum"] <= round(result.objective, 8)  # The digits of the answer.


@pytest.mark.repeats(quick=1)
@pytest.mark.parametrize(
    ("name", "value", "reason"), [("_MAX_STEPS", 3, "settle"), ("_MAX_COORDINATES", (1, 1), "moves")]
)
def test_admm_takes_over_and_can_be_resumed(name, value, reason, monkeypatch):
    monkeypatch.setattr(solver, name, value)
    source = load(CASES / "regression-order-2.yaml", ["algorithm={name: newton, checkpoint_every: 5}"])
    result = solve(source, "run")
    assert_solved(result, ANSWERS["regression-order-2"]["optimum"])
    assert any(reason in note and "ADMM took over" in note for note in result.notes)
    assert (np.diff(result.traces[0]["round"]) > 0).all()
    again = solve(source, "run", resume=True)
    assert (again.x.tolist(), again.rounds, again.notes) == (result.x.tolist(), result.rounds, result.notes)


def test_a_wide_problem_gets_the_steps_that_it_needs():
    random = np.random.default_rng(2)
    features = random.lognormal(size=(50, 60)) * random.uniform(0.01, 0.3, 60)
    labels = np.sign(features[:, 0] / features[:, 0].std() - 1 + random.normal(size=50))
    result = solve(
        {
            "problem": {"loss": "logistic", "decision": {"lower": -100, "upper": 100}},
            "data": {"table": np.column_stack([features, labels]), "target": -1},
            "ambiguity": {"radius": 0.3, "norm": 1, "support": "label_hull"},
        }
    )
    assert (result.status, result.fallback) == ("optimal", None)


def test_a_gap_that_opens_again_while_x_is_polished_is_not_called_optimal():
    problem = {"loss": "portfolio", "decision": {"lower": 0, "upper": [1, np.inf]}}
    returns = {"table": np.array([[0, 1e-11 - 1], [2, 1e-11 + 1]])}
    assert solve({"problem": problem, "ambiguity": {"radius": 0}, "data": returns}).status == "unbounded"


def test_a_huge_price_times_a_huge_budget_does_not_round_into_a_lower_bound():
    table = np.random.default_rng(0).normal(size=(3, 3)) * [1e30, 1, 1e30]
    result = solve(config("absolute", table, {"name": "newton", "max_rounds": 200}, radius=1e30) | {"network": None})
    # With no weights and the best intercept, the worst case is half the target's range.
    assert result.certified and result.lower_bound <= np.ptp(table[:, -1]) / 2 * (1 + 1e-9)


@pytest.mark.usefixtures("interior_point")
def test_bounds_that_cross_end_the_run_and_are_not_handed_on(monkeypatch):
    upper_bound = wasserstein.DroProgram.upper_bound
    monkeypatch.setattr(wasserstein.DroProgram, "upper_bound", lambda *given: 0.9 * upper_bound(*given))
    result = solve(config("absolute"))
    assert (result.status, result.certified, result.lower_bound) == ("failed", False, None)
    assert not any("took over" in note for note in result.notes)


def test_infeasible_and_unbounded():
    assert solve(config("absolute", decision={"lower": 1, "sum": 0})).status == "infeasible"
    endless = config("portfolio", REGRESSION[:, :2] + 5) | {"data": {"table": REGRESSION[:, :2] + 5}}
    assert ((result := solve(endless)).status, result.certified) == ("unbounded", True)


@pytest.mark.parametrize(
    ("changes", "method"),
    [
        ({}, "newton"),
        ({"algorithm": {"tolerance": 1e-3, "time_limit": 9}}, "newton"),
        ({"algorithm": {"max_rounds": 50}}, "admm"),
        ({"algorithm": {"checkpoint_every": 5}}, "admm"),
        ({"algorithm": {"variant": "default"}}, "admm"),
        ({"ambiguity": {"radius": 1, "integer": [0]}}, "admm"),
        ({"ambiguity": {"radius": 1, "support": {"lower": -9, "upper": 9, "A": [[1, 1, 1]], "b": [20]}}}, "admm"),
        ({"problem": {"loss": {"name": "newsvendor", "cost": [1, 1], "price": 2}}}, "newton"),
        ({"problem": {"loss": {"name": "newsvendor", "cost": 1, "price": 2}}}, "admm"),
    ],
)
def test_which_method_a_config_gets_that_names_none(changes, method):
    assert load(config("squared", algorithm=None) | changes).algorithm.name == method


def test_the_estimators_keep_their_method_with_a_limit_on_rounds():
    features, target = REGRESSION[:, :2], REGRESSION[:, -1]
    arguments = [{}, {"agents": 2}, {"max_rounds": 500}, {"agents": 2, "max_rounds": 500}]
    methods = [RobustRegressor(**each).fit(features, target).result_.algorithm for each in arguments]
    assert methods == ["newton", "newton", "exchange", "admm"]


@pytest.mark.repeats(quick=1)
@pytest.mark.parametrize("typed", [False, True])
def test_a_resumed_run_keeps_its_method(typed):
    unnamed = config("squared", algorithm=None)
    assert solve(unnamed | {"algorithm": {"max_rounds": 12}}, "run").status == "round_limit"
    with pytest.raises(InputError, match=r"algorithm\.name changed"):
        solve(config("squared"), "run", resume=True)
    result = solve(settings.Config(**unnamed) if typed else unnamed, "run", resume=True)
    assert (result.algorithm, result.x.tolist()) == ("admm", solve(config("squared", algorithm="admm")).x.tolist())


@pytest.mark.parametrize(
    "changes",
    [
        {"ambiguity": {"radius": 1, "integer": [0]}},
        {"ambiguity": {"radius": 1, "support": {"lower": -9, "upper": 9, "A": [[1, 1, 1]], "b": [20]}}},
        {"problem": {"loss": {"python": lambda x, p: p @ x}, "decision": {"lower": 0, "upper": 1}}},
    ],
)
def test_what_it_does_not_serve_is_refused_with_a_method_that_does(changes):
    given = config("squared", np.round(REGRESSION[:9, :3])) | changes
    with pytest.raises(InputError, match=r"newton does not solve .* Use admm or exchange"):
        solve(given)
    assert solve(given | {"algorithm": "exchange"}).status == "optimal"


def test_without_a_network_it_is_one_agent():
    result = solve(config("hinge") | {"network": None})
    assert (len(result.agents), result.links) == (1, [])
    assert_solved(result, solve(config("hinge")).objective)
    pooled = solve_case("newsvendor-one-cluster", "algorithm=newton")
    assert_solved(pooled, ANSWERS["newsvendor-one-cluster"]["optimum"])


@pytest.mark.slow
def test_folds_share_their_sums_and_score_as_another_methods_do():
    result, other = (
        solve(config("squared", algorithm=name, radius="auto", radii=[0, 0.1])) for name in ("newton", "admm")
    )
    assert result.cross_validation["scores"] == pytest.approx(other.cross_validation["scores"], rel=0.03)
    assert result.rounds < 4 * solve(config("squared")).rounds


@pytest.mark.slow
def test_any_number_of_ranks_gives_the_same_result_and_it_can_be_drawn():
    flags = ["run", CASES / "logistic.yaml", "--set", "algorithm=newton", "--out"]
    assert (
        netdro_here(*flags, "one", "--transport", "local").returncode == netdro(*flags, "two", ranks=2).returncode == 0
    )
    assert {**stored("one"), "seconds": 0} == {**stored("two"), "seconds": 0}
    assert Path("one/traces/agent-1.csv").read_text() == Path("two/traces/agent-1.csv").read_text()
    assert {path.stem for path in commands.plot_folder(Path("two"), False)} == {
        "agreement",
        "convergence",
        "network",
        "worst-case",
        "weights",
    }
    assert stored("two")["algorithm"] == "newton"
