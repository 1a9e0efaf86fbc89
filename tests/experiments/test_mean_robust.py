"""Clusters in place of samples, the direct methods, and integer decisions."""

from dataclasses import replace
from itertools import combinations, product

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from support import ANSWERS, CASES, REGRESSION, assert_solved, config_for, solve_case

from netdro import InputError, Problem, solve
from netdro.common import deadline
from netdro.experiments.mean_robust import cluster, measure, over_network, reliable_value
from netdro.experiments.mean_robust_problems import case_named, sized_case
from netdro.launch import commands
from netdro.oracles.wasserstein import LocalDro
from netdro.problems import clusters
from netdro.problems.sets import Polytope, repair_point
from netdro.solvers.central import mixed_integer
from netdro.solvers.central.direct_methods import CuttingPlane, Reformulation
from netdro.solvers.outcome import Limits

DIRECT = ["reformulation", "cutting_plane"]
NEWSVENDOR = {"name": "newsvendor", "cost": [4, 5], "price": [5, 6.5]}
DEMAND = np.vstack([np.loadtxt(CASES / f"demand-{k}.csv", delimiter=",", skiprows=1) for k in range(4)])[:36]
BOX = {"lower": 0, "upper": 40}


def bowl(x, u):
    """Concave in u, with a gradient whose Lipschitz constant is 2 max(x)."""
    return cp.sum_squares(x) / 2 - cp.square(u) @ x


def custom_config(samples, function, method, decision=None, risk=None, smoothness=None, **ambiguity):
    config = config_for(samples, "max_affine", 3, method, decision or {"lower": 0, "upper": 4}, risk, **ambiguity)
    config["problem"]["loss"] = {"python": function, "smoothness": smoothness}
    return config


@pytest.mark.repeats(quick=4)
@pytest.mark.parametrize("method", DIRECT)
@pytest.mark.parametrize("name", ["newsvendor-one-cluster", "newsvendor", "portfolio", "hinge"])
def test_known_optima(name, method):
    assert_solved(solve_case(name, f"algorithm={method}"), ANSWERS[name]["optimum"])


@pytest.mark.repeats(quick=1)
@pytest.mark.parametrize(("method", "count"), [("reformulation", 36), ("exchange", 36), ("admm", 12)])
def test_as_many_clusters_as_samples_is_plain_dro(method, count):
    plain = solve(config_for(DEMAND, NEWSVENDOR, 3, "reformulation", BOX, radius=0.5))
    result = solve(config_for(DEMAND, NEWSVENDOR, 3, method, BOX, radius=0.5, clusters=count))
    assert_solved(result, plain.objective, known_to=1e-6)
    assert (result.clustering["clusters"], result.clustering["distortion"]) == (36, 0)
    assert any("clustered problem" in note for note in result.notes)


@pytest.mark.repeats(quick=2)
@pytest.mark.parametrize("risk", [None, {"cvar": 0.3}])
@pytest.mark.parametrize("method", ["admm", "exchange", "cutting_plane"])
def test_a_centroid_counts_as_often_as_its_cluster_has_samples(method, risk):
    repeated = np.repeat(DEMAND[:9], [1, 2, 9] * 3, axis=0)
    plain = solve(config_for(repeated, NEWSVENDOR, 3, "reformulation", BOX, risk, radius=0.5))
    result = solve(
        config_for(repeated, NEWSVENDOR, 3, method, BOX, risk, radius=0.5, clusters=3 if method == "admm" else 9)
    )
    assert_solved(result, plain.objective, known_to=1e-6)
    spent = sum(
        t["mass"] @ np.hypot(t["to u1"] - t["from u1"], t["to v"] - t["from v"]) for t in result.worst_case.values()
    )
    assert spent <= 0.5 * (1 + 1e-9)


@pytest.mark.parametrize("order", [1, 2, "inf"])
def test_clusters_make_no_difference_to_an_affine_function_without_support(order):
    returns = np.random.default_rng(0).normal(0.1, 0.2, (30, 4))
    x = cp.Variable(4, nonneg=True)
    optimum = cp.Problem(cp.Minimize(0.05 * cp.norm(x) - returns.mean(axis=0) @ x), [cp.sum(x) == 1]).solve("CLARABEL")
    for count in (1, 4, 30):
        ball = {"radius": 0.05, "order": order, "support": "none", "clusters": count}
        result = solve(config_for(returns, "portfolio", 1, "reformulation", {"lower": 0, "sum": 1}, **ball))
        assert_solved(result, optimum, known_to=1e-6)


FUNCTIONS = {
    "quadratic": bowl,
    "two pieces": lambda x, u: [bowl(x, u), cp.sqrt(u) @ x / 3 - cp.sum(x) - 0.2],
    "logarithm": lambda x, u: cp.log(u) @ x + cp.sum_squares(x - 2),
    "power": lambda x, u: cp.power(u, 0.3, approx=False) @ x + cp.sum_squares(x - 2),
}


@pytest.mark.parametrize(
    ("name", "order"), [*product(["quadratic"], [1, 2, "inf"]), *product(list(FUNCTIONS)[1:], [2])]
)
@pytest.mark.slow
def test_reformulation_and_cutting_planes_agree(name, order):
    samples, ball = np.random.default_rng(0).uniform(0.5, 1.5, (12, 2)), {"support": {"lower": 0.1, "upper": 2}}
    first, second = (
        solve(custom_config(samples, FUNCTIONS[name], method, radius=0.2, order=order, clusters=3, **ball))
        for method in DIRECT
    )
    assert first.status == "optimal"
    assert_solved(second, first.objective, known_to=1e-5)


def test_the_papers_set_at_order_infinity_against_its_primal():
    x, samples = np.array([14.0, 12.0]), DEMAND[:5]
    fixed = {"lower": x, "upper": x}
    split, true = (
        solve(config_for(samples, NEWSVENDOR, 1, "reformulation", fixed, radius=2, order=order, support=BOX))
        for order in ("inf_split", "inf")
    )
    values = []
    for sample in samples:  # Each piece takes a share of the sample's mass, and carries it by move / share.
        shares, moves, unsold = (
            cp.Variable(4, nonneg=True),
            cp.Variable((4, 2)),
            np.array(list(product([0, 1], repeat=2))),
        )
        ends = cp.outer(shares, sample) + moves
        loss = x @ [4, 5] - shares @ ((1 - unsold) * x @ [5, 6.5]) - cp.sum(cp.multiply(unsold * [5, 6.5], ends))
        limits = [
            cp.sum(shares) == 1,
            cp.sum(cp.norm(moves, axis=1)) <= 2,
            ends >= 0,
            ends <= cp.outer(shares, [40, 40]),
        ]
        values.append(cp.Problem(cp.Maximize(loss), limits).solve("CLARABEL"))
    assert_solved(split, np.mean(values), known_to=1e-6)
    assert true.objective < split.lower_bound


@pytest.mark.parametrize("method", ["reformulation", "admm"])
@pytest.mark.parametrize(("kind", "count"), [*product(["concave", "affine pieces", "tail"], [1, 3])])
@pytest.mark.slow
def test_the_bounds_of_theorems_4_1_and_4_2(kind, count, method):
    samples, box = (DEMAND[:12] / 20, {"lower": 0, "upper": 2}) if kind == "concave" else (DEMAND, BOX)

    def solved(method, decision=None, **ambiguity):
        if kind == "concave":
            return solve(
                custom_config(
                    samples, bowl, method, decision, None, lambda x: 2 * x.max(), radius=0.1, order=2, **ambiguity
                )
            )
        risk = {"cvar": 0.4} if kind == "tail" else None
        return solve(config_for(samples, NEWSVENDOR, 3, method, decision or BOX, risk, radius=0.5, **ambiguity))

    result = solved(method, clusters=count, support=box)
    fixed, report, slack = {"lower": result.x, "upper": result.x}, result.clustering, 2e-4 * abs(result.objective)
    within, free = (solved("reformulation", fixed, support=support).objective for support in (box, "none"))
    assert within - report["understatement"] - slack <= result.objective <= free + report["overstatement"] + slack
    assert (report["understatement"] == 0) == (kind == "concave") == (report["overstatement"] > 0)


@pytest.mark.parametrize("order", [1, 2, "inf"])
def test_an_inflated_ball_holds_the_original_one(order):
    ball = {"radius": 0.3, "order": order, "support": BOX}
    plain = solve(config_for(DEMAND, NEWSVENDOR, 1, "reformulation", BOX, **ball))
    result = solve(config_for(DEMAND, NEWSVENDOR, 1, "reformulation", BOX, clusters=1, inflate=True, **ball))
    lengths = np.linalg.norm(DEMAND - DEMAND.mean(axis=0), axis=1)
    extra = {1: lengths.mean(), 2: np.sqrt(np.mean(lengths**2)), "inf": lengths.max()}[order]
    assert (result.clustering["radius"], result.clustering["distortion"]) == pytest.approx(
        (0.3 + extra, np.mean(lengths**2))
    )
    assert result.lower_bound >= plain.objective


@pytest.mark.parametrize("modes", [2, 4, 7])
def test_the_elbow_finds_the_modes(modes):
    random = np.random.default_rng(modes)
    samples = np.repeat(random.uniform(0, 40, (modes, 3)), 15, axis=0) + random.normal(0, 0.5, (15 * modes, 3))
    result = solve(config_for(samples, "portfolio", 1, "exchange", {"lower": 0, "sum": 1}, radius=0.1, clusters="auto"))
    assert result.clustering["clusters"] == modes


def test_clusters_do_not_mix_labels():
    samples = np.column_stack([REGRESSION[:, :2], REGRESSION[:, 2] > 1])
    found = clusters.k_means(
        clusters.Atoms.of(samples), 5, np.ones(3), [np.flatnonzero(samples[:, 2] == k) for k in (0, 1)], 0
    )
    assert np.array_equal(found.atoms.points[found.members, 2], samples[:, 2])
    assert len(found.atoms.points) == 5


@pytest.mark.repeats(quick=1)
@pytest.mark.parametrize("method", DIRECT)
@pytest.mark.parametrize("norm", [1, 2])
def test_integer_decisions_against_enumeration(norm, method):
    def solved(method, decision):
        return solve(config_for(DEMAND[:12] / 8, NEWSVENDOR, 1, method, decision, radius=0.1, norm=norm))

    result = solved(method, {"lower": 0, "upper": 3, "integer": True})
    best = min(solved("exchange", {"lower": x, "upper": x}).objective for x in product(range(4), repeat=2))
    assert_solved(result, best, known_to=1e-4)
    assert not (result.x % 1).any()
    assert solved(method, {"lower": 0.2, "upper": 0.8, "integer": [0]}).status == "infeasible"


@pytest.mark.parametrize("seed", range(4))
def test_branch_and_bound_on_the_conic_program_against_enumeration(seed, monkeypatch):
    monkeypatch.setattr(mixed_integer, "_MANY_ROWS", 0)
    monkeypatch.delattr(mixed_integer._OuterApproximation, "solve")
    random = np.random.default_rng(seed)
    matrix, target, x = random.normal(size=(5, 3)), 2 * random.normal(size=5), cp.Variable(3)
    rules = [x >= -2, x <= 2, cp.sum(x) <= 1.5]
    bound = mixed_integer.minimise(cp.norm(matrix @ x - target), rules, [x], 1e-5)
    points = [point for point in product(range(-2, 3), repeat=3) if sum(point) <= 1]
    costs = np.linalg.norm(points @ matrix.T - target, axis=1)
    assert x.value == pytest.approx(points[costs.argmin()], abs=1e-6)
    assert costs.min() * (1 - 1e-5) <= bound <= costs.min()


@pytest.mark.slow
def test_an_integer_bound_closes_where_a_variable_costs_nothing():
    """Some samples lie on the support's bounds, whose multipliers are then free. Every site has to open."""
    case = case_named("facility-location")
    (problem, ball), samples = case.subject(1.0), case.draw(np.random.default_rng(0))
    whole = problem.solve(data=samples, ambiguity=ball)
    (opened,) = (variable for variable in problem.variables() if variable.attributes["boolean"])
    all_open = Problem(problem.objective, [*problem.constraints, opened == 1]).solve(data=samples, ambiguity=ball)
    assert_solved(whole, all_open.objective, known_to=1e-6)


@pytest.mark.slow
def test_the_facilities_over_a_network_are_those_of_the_pooled_samples():
    (pooled,) = measure("facility-location", None, True, 0, 0.4, 17, "none", True)
    (spread,) = over_network("facility-location", True, 0, 0.4)
    assert (pooled["status"], spread["status"]) == ("optimal", "optimal")
    assert spread["in_sample"] == pytest.approx(pooled["in_sample"], rel=2e-4)


@pytest.mark.parametrize("radius", [0.001, 0.03])
def test_the_tight_portfolio_is_the_best_over_all_holdings_of_the_papers_program(radius):
    samples = sized_case("sparse-portfolio", None, True).draw(np.random.default_rng(0))
    returns, x, t = cp.Parameter((100, 5)), cp.Variable(5, nonneg=True), cp.Variable()
    cost = t + (cp.sum(cp.pos(-returns @ x - t)) / 100 + radius * cp.norm(x)) / 0.2
    program = cp.Problem(cp.Minimize(cost), [cp.sum(x) == 1])
    values = []
    for held in combinations(range(8), 5):
        returns.value = samples[:, held]
        values.append(program.solve("CLARABEL"))
    (row,) = measure("sparse-portfolio", None, True, 0, radius, 100, "none", True)
    assert row["lower_bound"] - 1e-8 <= min(values) == pytest.approx(row["in_sample"], rel=1e-4)


@pytest.mark.parametrize("radius", [0.0003, 0.01])
@pytest.mark.slow
def test_an_integer_solve_whose_time_runs_out_in_the_search_has_a_good_point(radius, monkeypatch):
    """Rounding the relaxation holds no asset at all, and the cones of those that are not held have no interior."""

    def run_out(self):
        monkeypatch.setattr(deadline, "has_passed", lambda: True)
        return None, -np.inf

    def dive_and_run_out(*arguments, dive=mixed_integer._Search.dive):
        monkeypatch.setattr(mixed_integer._OuterApproximation, "solve", run_out)
        return dive(*arguments)

    monkeypatch.setattr(mixed_integer._Search, "dive", dive_and_run_out)
    case = case_named("sparse-portfolio")
    problem, ball = case.subject(radius)
    result = problem.solve(data=case.draw(np.random.default_rng(0)), ambiguity=ball)
    assert result.status == "time_limit"
    assert result.lower_bound < result.objective < 1.2 * result.lower_bound


def test_the_reliable_value_lies_between_the_radii_that_bracket_it():
    spread = np.linspace(-0.9, 0.1, 101)  # Its quantile at 90% is 0.
    runs = pd.DataFrame({"radius": [1, 2, 3], "in_sample": [10, 20, 30], "excess": [spread + k for k in (5, 1, -3)]})
    assert (reliable_value(runs), reliable_value(runs[2:])) == pytest.approx((22.5, 30))
    assert np.isnan(reliable_value(runs[:2]))


def test_a_weight_that_is_switched_off_is_repaired_to_exactly_zero():
    """The rows are weight <= switch, with the switches fixed, and weights that add up to one."""
    random, switches = np.random.default_rng(0), np.repeat([1.0, 0.0], [3, 9])
    domain = Polytope.box(np.append(np.zeros(12), switches), np.append(np.ones(12), switches))
    domain = domain.with_rows(np.hstack([np.eye(12), -np.eye(12)]), -np.inf, 0.0)
    domain = domain.with_rows(np.repeat([[1.0, 0.0]], 12, axis=1), 1.0, 1.0)
    for _ in range(20):
        rough = np.append(switches / 3 + 1e-9 * random.random(12), switches)
        x = repair_point(domain, rough, np.diag(np.repeat([1.0, 0.0], 12) * random.uniform(0.1, 1, 24) + 1e-30))
        assert not x[3:12].any()
        assert x[:3].sum() == pytest.approx(1, abs=1e-14)


PUBLISHED = {3.16e-6: (3.0222, 2.8336, 2.7377), 0.233: (3.1376, 2.9948, 2.9442), 0.815: (3.3439, 3.2547, 3.2332)}


@pytest.mark.parametrize("radius", PUBLISHED)
@pytest.mark.slow
def test_the_log_sum_exp_values_of_the_authors(radius):
    """Theirs are means of 30 draws. One draw has a standard deviation of about 0.001."""
    values = [measure("log-sum-exp", None, False, 0, radius, k, "none", True)[0]["in_sample"] for k in (1, 2, 3)]
    assert values == pytest.approx(PUBLISHED[radius], abs=0.003)


@pytest.mark.slow
def test_the_methods_agree_on_capital_budgeting_with_fractions_allowed():
    case = case_named("capital-budgeting")
    samples = case.draw(np.random.default_rng(0))
    local = LocalDro(replace(case.subject.at(0.01), integer=()), samples, cluster(samples, 2))
    first, second = (method(local, None, Limits()).run() for method in (Reformulation, CuttingPlane))
    assert (first.status, second.status) == ("optimal", "optimal")
    assert first.objective == pytest.approx(second.objective, rel=1e-4)


@pytest.mark.parametrize(
    ("name", "overrides", "expected"),
    [
        ("newsvendor-one-cluster", ["ambiguity.clusters=101"], "clusters is 101, but there are only 100 samples"),
        ("newsvendor", ["ambiguity.clusters=90"], "clusters is 90, but agent"),
        ("newsvendor", ["ambiguity.clusters=0"], "ambiguity.clusters: expected greater than or equal to 1"),
        ("newsvendor", ["ambiguity.inflate=true"], "needs 'clusters'"),
        ("newsvendor", ["ambiguity.order=inf_split"], "Use benders or reformulation"),
        ("newsvendor", ["problem.decision.integer=true"], "admm does not solve integer decisions"),
        ("logistic", ["ambiguity.clusters=1"], "cannot mix labels"),
        ("regression", ["algorithm=reformulation"], "Use cutting_plane or exchange"),
    ],
)
def test_refusals(name, overrides, expected):
    with pytest.raises(InputError) as caught:
        commands.check(str(CASES / f"{name}.yaml"), overrides)
    assert expected in str(caught.value)
