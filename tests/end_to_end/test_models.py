"""Decision models by the default method, against the pooled dual in CVXPY and against closed forms."""

import json
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest
from decision_models import Dispatch, Portfolio, ball_of
from soak.models import reference
from support import ROOT, assert_solved, mpirun

import netdro

RING = {"topology": "ring", "agents": 3}
WIND, RETURNS = Dispatch.samples(), Portfolio.samples()
FORMS = {"joint": {}, "individual": {"joint": False}, "quadratic": {"quadratic": True}}
BALLS = [
    pytest.param({"order": order, "norm": norm, "support": support}, id=f"order {order}, norm {norm}, {support}")
    for order in (1, 2, np.inf)
    for norm in (1, 2, np.inf)
    for support in ("none", "hull")
]
PLAIN = {"radius": 0.2, "norm": 1, "support": "none"}


def assert_same_optimum(problem, result, pooled):
    assert reference.solve(pooled) == "optimal"
    sign = -1 if isinstance(pooled.objective, cp.Maximize) else 1
    assert_solved(result, sign * pooled.value, known_to=1e-6)
    assert (problem.status, problem.value) == ("optimal", sign * result.objective)


def assert_same_duals(ours, theirs):
    """Each to a thousandth of its constraint's largest. Those of a slack constraint are zero, up to rounding."""
    for one, other in zip(ours, theirs, strict=True):
        expected = np.ravel(other.dual_value)
        assert np.shape(one.dual_value) == one.shape
        assert np.ravel(one.dual_value) == pytest.approx(expected, abs=max(1e-3 * np.abs(expected).max(), 1e-9))


@pytest.mark.parametrize("form", FORMS)
def test_a_dispatch_and_its_prices_of_power(form):
    ours, theirs = Dispatch(**FORMS[form]), Dispatch(**FORMS[form])
    problem = ours.problem()
    result = problem.solve(data=WIND, ambiguity=PLAIN, network=RING)
    assert_same_optimum(problem, result, theirs.pooled(ball_of(WIND, **PLAIN)))
    assert ours.power.value == pytest.approx(theirs.power.value, abs=0.1)
    assert np.ptp(theirs.balance.dual_value) > 5  # The lines are congested, so the buses' prices differ.
    assert_same_duals([ours.balance, ours.security], [theirs.balance, theirs.security])
    assert result.algorithm == "newton"


@pytest.mark.repeats(quick=3)
@pytest.mark.parametrize("ball", BALLS)
@pytest.mark.parametrize("form", ["joint", "individual"])
def test_a_dispatch_in_every_ball(form, ball):
    samples, ball = WIND[:12], {"radius": 0.2, **ball}
    problem = Dispatch(**FORMS[form]).problem()
    result = problem.solve(data=samples, ambiguity=ball, network=RING)
    assert_same_optimum(problem, result, Dispatch(**FORMS[form]).pooled(ball_of(samples, **ball)))


@pytest.mark.repeats(quick=3)
@pytest.mark.parametrize("ball", BALLS)
def test_a_portfolio_in_every_ball(ball):
    problem, ball = Portfolio().problem(), {"radius": 0.001, **ball}
    result = problem.solve(data=RETURNS, ambiguity=ball, network=RING)
    assert_same_optimum(problem, result, Portfolio().pooled(ball_of(RETURNS, **ball)))


@pytest.mark.repeats(quick=2)
@pytest.mark.parametrize(("norm", "dual_norm"), [(1, np.inf), (2, 2), (np.inf, 1)])
@pytest.mark.parametrize("order", [1, 2, np.inf])
def test_a_portfolio_and_its_dual_values_against_the_closed_form(order, norm, dual_norm):
    ours, theirs = Portfolio(), Portfolio()
    problem = ours.problem()
    result = problem.solve(data=RETURNS, ambiguity={"radius": 0.001, "order": order, "norm": norm, "support": "none"})
    assert_same_optimum(problem, result, theirs.closed_form(RETURNS, 0.001, order, dual_norm))
    assert ours.weights.value == pytest.approx(theirs.weights.value, abs=2e-3)
    assert_same_duals([*ours.constraints, ours.security], [*theirs.constraints, theirs.security])


def test_weighted_samples_at_sites_of_unequal_sizes():
    weights = np.random.default_rng(1).uniform(0.1, 3, len(WIND))
    problem, tables = Dispatch().problem(), np.split(np.column_stack([WIND, weights]), [1, 9])
    result = problem.solve(data={"tables": tables, "weight": -1}, ambiguity=PLAIN, network={"topology": "path"})
    assert_same_optimum(problem, result, Dispatch().pooled(ball_of(WIND, **PLAIN, weights=weights)))


def test_without_a_grid_the_price_of_power_is_the_marginal_plants():
    """The cheap plant runs in full. The other makes the rest, and holds the worst CVaR of the shortfall in reserve."""
    shortfall, power, reserve = netdro.Uncertain(1), cp.Variable(2, nonneg=True), cp.Variable()
    balance, capacity = cp.sum(power) >= 150, power <= [100, 200]
    security = netdro.cvar(shortfall[0] - reserve, 0.1) <= 0
    problem = netdro.Problem(cp.Minimize(np.array([10, 25]) @ power + 4 * reserve), [balance, capacity, security])
    result = problem.solve(data=WIND[:, :1], ambiguity=PLAIN, network=RING)

    needed = np.sort(WIND[:, 0])[-3:].mean() + PLAIN["radius"] / 0.1
    assert_solved(result, 10 * 100 + 25 * 50 + 4 * needed)
    assert [*power.value, reserve.value] == pytest.approx([100, 50, needed], rel=1e-3)
    duals = [balance.dual_value, *capacity.dual_value, security.dual_value]
    assert duals == pytest.approx([25, 25 - 10, 0, 4], abs=1e-2)


def test_a_newsvendor_orders_the_samples_quantile():
    """With no support the ball adds  radius * the steeper slope,  whatever is ordered."""
    sales = np.random.default_rng(2).gamma(9, 5, (25, 1))
    demand, order = netdro.Uncertain(1), cp.Variable()
    problem = netdro.Problem(cp.Minimize(netdro.mean(cp.pos(order - demand[0]) + 3 * cp.pos(demand[0] - order))))
    result = problem.solve(data=sales, ambiguity={"radius": 2, "support": "none"}, network=RING)

    best = np.quantile(sales, 3 / 4, method="inverted_cdf")
    assert_solved(result, np.maximum(best - sales, 3 * (sales - best)).mean() + 2 * 3)
    assert order.value == pytest.approx(best, rel=1e-3)


def test_a_piece_that_is_concave_in_the_sample():
    """At order 2 the least mean square is m = (root mean square - radius)^2, and x^2 / 2 - m x is least at m."""
    speeds = np.random.default_rng(3).uniform(1, 3, (9, 1))
    speed, x = netdro.Uncertain(1), cp.Variable(nonneg=True)
    problem = netdro.Problem(cp.Minimize(cp.square(x) / 2 + netdro.mean(-x * cp.square(speed[0]))))
    ball = {"radius": 0.3, "order": 2, "support": {"lower": 0, "upper": 4}}
    result = problem.solve(data=speeds, ambiguity=ball, network=RING)
    assert_solved(result, -((np.sqrt(np.mean(speeds**2)) - 0.3) ** 4) / 2)


def test_a_portfolio_is_solved_again_each_month():
    ours, theirs = Portfolio(), Portfolio()
    problem = ours.problem()
    for month, (count, cap) in enumerate([(40, 0.017), (40, 0.04), (55, 0.03)]):
        samples, ball = Portfolio.samples(count, seed=month), {"radius": 0.001 * (1 + month), "norm": 1}
        ours.cap.value = theirs.cap.value = cap
        result = problem.solve(data=samples, ambiguity=ball)
        assert_same_optimum(problem, result, theirs.pooled(ball_of(samples, **ball)))
        ours.held.value = theirs.held.value = ours.weights.value


def test_a_parameter_within_a_term_is_changed():
    demand, order, penalty = netdro.Uncertain(1), cp.Variable(), cp.Parameter(nonneg=True)
    problem = netdro.Problem(cp.Minimize(netdro.mean(cp.maximum(order - demand[0], penalty * (demand[0] - order)))))
    sales = np.arange(1.0, 12)[:, None]
    for penalty.value, best in (1, 6), (4, 9), (0.25, 3):
        result = problem.solve(data=sales, ambiguity={"radius": 0.5, "support": "none"})
        costs = np.maximum(best - sales, penalty.value * (sales - best))
        assert_solved(result, costs.mean() + 0.5 * max(1, penalty.value))


@pytest.mark.parametrize(("demand", "radius"), [(2, 0.2), (1, 20)], ids=["by its demand", "by its ball"])
def test_an_infeasible_dispatch_has_no_values_and_can_be_solved_again(demand, radius):
    ours, theirs = Dispatch(), Dispatch()
    problem, usual, ball = ours.problem(), ours.demand.value, PLAIN | {"radius": radius}
    first = problem.solve(data=WIND, ambiguity=PLAIN, network=RING)

    ours.demand.value = theirs.demand.value = demand * usual
    assert reference.solve(theirs.pooled(ball_of(WIND, **ball))) == "infeasible"
    result = problem.solve(data=WIND, ambiguity=ball, network=RING)
    assert (result.status, problem.status, problem.value) == ("infeasible", "infeasible", np.inf)
    assert (ours.power.value, ours.balance.dual_value) == (None, None)

    ours.demand.value = usual
    assert_solved(problem.solve(data=WIND, ambiguity=PLAIN, network=RING), first.objective, known_to=1e-4)


def test_leverage_is_unbounded_until_the_radius_exceeds_the_mean_return():
    """The worst mean return of positions w is  mean @ w - radius * |w|."""
    positions = cp.Variable(6)
    problem = netdro.Problem(cp.Maximize(1 - netdro.mean(-netdro.Uncertain(6) @ positions)))
    critical = np.linalg.norm(RETURNS.mean(axis=0))

    result = problem.solve(data=RETURNS, ambiguity={"radius": 0.9 * critical, "support": "none"}, network=RING)
    assert (result.status, problem.value, positions.value) == ("unbounded", np.inf, None)
    result = problem.solve(data=RETURNS, ambiguity={"radius": 1.1 * critical, "support": "none"}, network=RING)
    assert_solved(result, -1)


ON_EACH_RANK = """
import json, sys
sys.path.insert(0, sys.argv[1])
import numpy as np
import netdro
from decision_models import Dispatch

dispatch, (site,) = Dispatch(), netdro.hosted(3)
problem = dispatch.problem()
problem.solve(
    data={"tables": {site: np.split(Dispatch.samples(), 3)[site]}},
    ambiguity=json.loads(sys.argv[2]),
    network={"topology": "ring", "agents": 3},
)
with open(f"site-{site}.json", "w") as file:
    json.dump([problem.value, *dispatch.power.value, *dispatch.balance.dual_value], file)
"""


def test_under_mpirun_every_rank_gets_the_values_of_one_process():
    done = mpirun(3, "-c", ON_EACH_RANK, ROOT / "tests", json.dumps(PLAIN))
    assert done.returncode == 0, done.stderr
    dispatch = Dispatch()
    problem = dispatch.problem()
    result = problem.solve(data={"tables": np.split(WIND, 3)}, ambiguity=PLAIN, network=RING)
    assert result.status == "optimal"
    for site in range(3):
        values = json.loads(Path(f"site-{site}.json").read_text())
        assert values == [problem.value, *dispatch.power.value, *dispatch.balance.dual_value]
