"""Two-stage problems and sums of maxima, against extensive forms, closed forms and known optima."""

import json
import runpy
from dataclasses import replace
from pathlib import Path
from unittest.mock import patch

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from scipy.optimize import linprog
from soak.two_stage.case import case_of
from soak.two_stage.trial import faults, trial
from support import ROOT, assert_solved, mpirun, netdro_here, stored, write_table

import netdro
from netdro import InputError
from netdro.configs import depots

PLANNING = runpy.run_path(str(ROOT / "benchmarks" / "planning.py"))
RING = {"topology": "ring", "agents": 3}
OPTIMA = {
    "Facilities(3, 3, 12, 2)": 343.47854,
    "Facilities(5, 10, 30, 0)": 565.178702,
    "Facilities(5, 10, 30, 5)": 649.389762,
    "Facilities(10, 30, 200, 0)": 1138.865905,
    "Facilities(10, 30, 48, 15)": 1431.149626,
    "Farmer()": -109152.588,
    "Lots(4)": 749.458991,
    "Lots(6)": 1158.648921,
    "Lots(8)": 1557.282632,
}
"""From extensive forms in HiGHS, or where those are too large, from a separate decomposition."""


@pytest.mark.parametrize("name", [pytest.param(name, marks=[pytest.mark.slow] * ("(10" in name)) for name in OPTIMA])
def test_known_optima(name):
    result = eval(name, PLANNING).solve()
    assert_solved(result, OPTIMA[name])
    assert (result.algorithm, result.certified) == ("benders", True)


ON_EACH_RANK = """
import json, runpy, sys
from mpi4py import MPI
planning = runpy.run_path(sys.argv[1])
results = [eval(name, planning).solve() for name in sys.argv[2:]]
with open(f"rank-{MPI.COMM_WORLD.rank}.json", "w") as file:
    json.dump([[each.objective, each.lower_bound, each.rounds, *each.x] for each in results], file)
"""


@pytest.mark.repeats(quick=1)
@pytest.mark.parametrize("ranks", [2, 3])
def test_any_number_of_ranks_gives_the_result_of_one_process(ranks):
    names = "Facilities(5, 10, 30, 5)", "Farmer()", "Lots(8)"
    done = mpirun(ranks, "-c", ON_EACH_RANK, ROOT / "benchmarks" / "planning.py", *names)
    assert done.returncode == 0, done.stderr
    results = [eval(name, PLANNING).solve() for name in names]
    for rank in range(ranks):
        found = json.loads(Path(f"rank-{rank}.json").read_text())
        assert found == [[each.objective, each.lower_bound, each.rounds, *each.x] for each in results]


# Random problems


@pytest.mark.repeats(quick=15)
@pytest.mark.parametrize("seed", range(150))
def test_random_problems_agree_with_enumeration(seed):
    outcome = trial(seed)
    assert outcome.verdict in ("optimal", "infeasible", "unbounded", "cut short", "bounds apart"), outcome.detail


def test_the_judge_sees_false_bounds():
    case = next(case for case in map(case_of, range(99)) if case.is_exact and case.solve()[0].status == "optimal")
    result, x = case.solve()
    shift = 1e-3 * (abs(result.objective) + case.units[2])
    assert not list(faults(case, result, x))
    assert "lower bound" in next(faults(case, replace(result, lower_bound=result.objective + shift), x))
    assert "but x costs" in next(faults(case, replace(result, objective=result.objective - shift), x))


# Sums of maxima


def newsvendor(products):
    random = np.random.default_rng(products)
    cost = random.uniform(1, 2, products)
    return cost, cost * random.uniform(1.5, 4, products), random.uniform(10, 90, (21, products))


@pytest.mark.parametrize("products", [6, 13, 100])
@pytest.mark.parametrize("as_model", [False, True])
def test_a_large_newsvendor_orders_a_quantile_of_each_lowered_demand(products, as_model):
    cost, price, demand = newsvendor(products)
    lowered = np.maximum(demand - 12, 0)
    orders = [np.quantile(column, 1 - ratio, method="inverted_cdf") for column, ratio in zip(lowered.T, cost / price)]  # noqa: B905
    optimum = cost @ orders - np.minimum(orders, lowered).mean(axis=0) @ price

    ball = {"radius": 12, "order": "inf", "norm": "inf", "support": {"lower": 0}}
    if as_model:
        x = cp.Variable(products, nonneg=True)
        loss = cost @ x - price @ cp.minimum(x, netdro.Uncertain(products))
        result = netdro.Problem(cp.Minimize(netdro.mean(loss))).solve(data=demand, ambiguity=ball, network=RING)
    else:
        problem = {"loss": {"name": "newsvendor", "cost": cost, "price": price}, "decision": {"lower": 0}}
        result = netdro.solve({"problem": problem, "ambiguity": ball, "data": {"table": demand}, "network": RING})
    assert_solved(result, optimum)


@pytest.mark.parametrize("ball", [{}, {"order": "inf"}, {"norm": "inf"}], ids=str)
def test_bounds_that_stay_apart_enclose_the_optimum_and_say_so(ball):
    cost, price, demand = newsvendor(3)
    ball = {"radius": 6, "support": {"lower": 0, "upper": 100}} | ball
    x, sold, sample = cp.Variable(3, nonneg=True), cp.Variable(3), netdro.Uncertain(3)
    pieces = netdro.Problem(cp.Minimize(cost @ x + netdro.mean(-price @ cp.minimum(x, sample))))
    optimum = pieces.solve(data=demand, ambiguity=ball, algorithm={"tolerance": 1e-7}).objective

    sales = netdro.recourse(cp.Maximize(price @ sold), [sold <= x, sold <= sample, sold.sum() <= 999], [sold])
    result = netdro.Problem(cp.Minimize(cost @ x + netdro.mean(-sales))).solve(data=demand, ambiguity=ball)
    assert (result.status, result.certified) == ("stopped", True)
    assert result.lower_bound - 1e-4 <= optimum <= result.objective
    assert f"stay {result.objective - result.lower_bound:.3g} apart" in result.notes[-1]


def test_a_sum_is_written_out_if_only_a_method_that_needs_pieces_takes_the_model():
    x, samples = cp.Variable(7), np.random.default_rng(0).uniform(1, 5, (5, 7))
    problem = netdro.Problem(cp.Minimize(netdro.mean(cp.norm1(x - netdro.Uncertain(7))) - cp.log(x).sum()))
    result = problem.solve(data=samples, ambiguity={"radius": 0.1, "norm": 1, "support": "none"})
    plain = cp.Problem(cp.Minimize(cp.abs(x[None] - samples).sum() / 5 - cp.log(x).sum())).solve()
    assert_solved(result, plain + 0.1, known_to=1e-6)


# Awkward numbers


def one_depot(penalty=60, most=None, units=(1, 1)):
    """Two products, each in its own units. Their optima are apart, unless the limit on all shipments binds."""
    stock, shipped, short = (cp.Variable(2, nonneg=True) for _ in range(3))
    rows = [shipped + short >= netdro.Uncertain(2), shipped <= stock, *([shipped.sum() <= most] if most else [])]
    prices = 1 / np.array(units)
    later = netdro.recourse(cp.Minimize((shipped + penalty * short) @ prices), rows, [shipped, short])
    return netdro.Problem(cp.Minimize(2 * stock @ prices + netdro.mean(later)))


@pytest.mark.parametrize(
    ("keys", "is_solved"),
    [
        *(({"most": most}, most < 1e15) for most in (1e12, 1e18, 1e30)),
        *(({"penalty": penalty}, penalty < 1e10) for penalty in (1e7, 1e9, 1e12, 1e15)),
        *(({"units": (1, ratio), "most": 1e3 * ratio}, True) for ratio in (1e6, 1e9, 1e12)),
    ],
    ids=str,
)
def test_a_huge_number_hides_no_small_one(keys, is_solved):
    result = one_depot(**keys).solve(data=DEMAND * keys.get("units", 1), ambiguity=0)
    optimum = (2 * DEMAND.max() + DEMAND.mean()).sum()
    if is_solved or result.status == "optimal":
        assert_solved(result, optimum)
    assert (result.lower_bound or 0) <= optimum * (1 + 1e-9) and result.objective >= optimum * (1 - 1e-9)


def test_a_row_gets_the_same_answer_beside_huge_ones():
    result = supply(30)[0].solve(data=DEMAND, ambiguity=0)
    table = pd.DataFrame({"north": [5, 50, -1e13, -1e13], "south": [6, 6, -1e13, -1e13]})
    with pytest.warns(UserWarning):
        np.testing.assert_allclose(result.predict(table)[:2], [[5, 6], [np.nan, np.nan]])


@pytest.mark.parametrize("limit", [0.3, 0.7])
def test_an_integer_reaches_a_bound_that_division_rounds_down(limit):
    trucks = cp.Variable(integer=True)
    cost = trucks + netdro.mean(9 * cp.pos(netdro.Uncertain(2).sum() + 9 - trucks))
    problem = netdro.Problem(cp.Minimize(cost), [0.1 * trucks <= limit, trucks >= 0.5])
    result = problem.solve(data=DEMAND, ambiguity=0, network=RING)
    assert_solved(result, 10 * limit + 9 * (DEMAND.sum(axis=1).mean() + 9 - 10 * limit))


@pytest.mark.repeats(quick=2)
@pytest.mark.parametrize("seed", range(6))
def test_whole_values_are_tried_at_a_point_that_was_tried_with_fractions(seed):
    history, capacity = depots.orders(seed, 4), 1e4
    with patch.object(depots, "CAPACITY", capacity):
        result = depots.depots().solve(data=history, ambiguity=0)
    assert result.status == "optimal"
    opened, stock = np.split(result.x, 2)
    later = np.mean([cheapest_shipping(stock, row) for row in history])
    assert result.objective == pytest.approx(depots.RENT @ opened + depots.STOCK_COST * stock.sum() + later)


# Infeasible second stages


def supply(most):
    """Capacity must cover the demand."""
    capacity, made = cp.Variable(name="capacity"), cp.Variable(2, name="made")
    later = netdro.recourse(cp.Minimize(made.sum()), [made >= netdro.Uncertain(2), made.sum() <= capacity], [made])
    return netdro.Problem(cp.Minimize(3 * capacity + netdro.mean(later)), [capacity <= most]), made


DEMAND = pd.DataFrame({"north": [1, 2, 3, 9, 2, 1.0], "south": [2, 2, 1, 4, 3, 1.0]})


def test_decisions_that_fail_somewhere_in_the_ball_are_cut_off():
    ball = {"radius": 0.5, "norm": 1, "support": {"lower": 0, "upper": 10}}
    result = supply(30)[0].solve(data=DEMAND, ambiguity=ball, network=RING)
    assert_solved(result, 3 * 20 + DEMAND.sum(axis=1).mean() + 0.5)


@pytest.mark.parametrize(
    ("ball", "cause"),
    [
        ({"radius": 0}, "orders.csv, row 5: north = 9, south = 4"),
        (
            {"radius": 1, "order": "inf", "norm": "inf", "support": "none"},
            "moves orders.csv, row 5: north = 10, south = 5",
        ),
        ({"radius": 1, "norm": 1, "support": {"upper": [np.inf, 5]}}, "once 'north' rises far enough"),
    ],
)
def test_if_every_decision_fails_the_sample_is_named(ball, cause):
    DEMAND.to_csv("orders.csv", index=False)
    result = supply(12)[0].solve(data="orders.csv", ambiguity=ball, network=RING)
    assert result.status == "infeasible"
    assert cause in " ".join(result.notes).replace(f"{Path.cwd()}/", "")


def test_under_masks_no_sample_is_named():
    tables = [DEMAND[first : first + 2] for first in (0, 2, 4)]
    result = supply(12)[0].solve(data=tables, ambiguity=0, network=RING | {"masked": True})
    assert result.status == "infeasible"
    assert "second stage is part of the cause" in result.notes[-1] and "north = " not in str(result.notes)


# New samples


def test_a_new_sample_gets_its_second_stage_or_the_word_that_it_has_none():
    problem, made = supply(30)
    with pytest.raises(InputError, match="Call solve first"):
        problem.solve_recourse([1, 2])
    result = problem.solve(data=DEMAND, ambiguity=0)
    problem.solve_recourse([5, 6])
    assert made.value == pytest.approx([5, 6])
    with pytest.raises(InputError, match="infeasible for this sample"):
        problem.solve_recourse([50, 6])
    assert made.value is None
    with pytest.raises(InputError, match="one sample, as 2 numbers"):
        problem.solve_recourse(DEMAND)

    fresh = pd.DataFrame({"south": [6, 6, np.nan, 1], "north": [5, 50, 1, 1]})
    with pytest.warns(UserWarning) as remarks:
        decisions, scores = result.predict(fresh), result.evaluate(fresh)
    np.testing.assert_allclose(decisions, [[5, 6], [np.nan, np.nan], [np.nan, np.nan], [1, 1]])
    assert (scores["objective"], scores["share infeasible"]) == (np.inf, pytest.approx(1 / 3))
    assert sum("infeasible in 1 row" in str(remark.message) for remark in remarks) == 2


def cheapest_shipping(stock, demand):
    rows = np.block([[-np.tile(np.eye(6), 4), -np.eye(6)], [np.eye(4).repeat(6, axis=1), np.zeros((4, 6))]])
    return linprog(np.append(depots.FREIGHT, [depots.SHORTAGE_COST] * 6), rows, np.append(-demand, stock)).fun


def test_a_matrix_of_second_stage_variables_has_its_shape():
    problem, demand = depots.depots(), depots.orders(5, 1)[0]
    result = problem.solve(data=depots.orders(1, 8), ambiguity=0)
    problem.solve_recourse(demand)
    shipped, short = (variable.value for variable in problem.compiled.recourses[0].originals)
    cost = np.sum(depots.FREIGHT * shipped) + depots.SHORTAGE_COST * short.sum()
    assert cost == pytest.approx(cheapest_shipping(result.x[4:], demand))
    assert shipped.sum(axis=0) + short == pytest.approx(demand)


def test_the_bundled_example_is_applied_from_its_folder_without_its_code():
    assert netdro_here("init", "depots", "mine").returncode == 0
    assert netdro_here("run", "mine/depots.yaml", "--transport=local", "--out=plan").returncode == 0
    opened, stock = np.split(np.array(stored("plan")["x"]), 2)
    now = depots.RENT @ opened + depots.STOCK_COST * stock.sum()
    history = pd.read_csv("mine/orders.csv")
    assert np.array_equal(history, depots.orders(0, 30))
    raised = np.minimum(history.to_numpy() + 4, 100)
    assert stored("plan")["objective"] == pytest.approx(
        now + np.mean([cheapest_shipping(stock, row) for row in raised])
    )

    assert netdro_here("plot", "plan").returncode == 0
    Path("mine/depots.py").unlink()
    fresh = write_table("fresh.csv", depots.orders(7, 20), list(history))
    costs = [cheapest_shipping(stock, row) for row in depots.orders(7, 20)]
    assert netdro.Result.load("plan").evaluate(fresh)["objective"] == pytest.approx(now + np.mean(costs))
    assert netdro_here("predict", "plan", fresh, "--out=shipments.csv").returncode == 0
    shipments = pd.read_csv("shipments.csv", index_col="row")
    assert (shipments.columns[7], shipments.columns[-1]) == ("shipped[1,1]", "short[5]")
    assert shipments.to_numpy() @ np.append(depots.FREIGHT, [depots.SHORTAGE_COST] * 6) == pytest.approx(costs)


@pytest.mark.slow
def test_the_radius_is_chosen_by_cross_validation_and_its_fits_are_stored():
    flags = "run", "depots", "--transport=local", "--out=run", "--set=ambiguity={radius: auto, radii: [0, 2, 40]}"
    assert netdro_here(*flags).returncode == 0
    first = stored("run")
    assert netdro_here(*flags, "--resume").returncode == 0
    assert stored("run")["cross_validation"] == first["cross_validation"]
    assert first["cross_validation"]["radius"] < 40
