"""The interior-point method on decision models: its algebra, and the models that have no interior or no scale."""

import cvxpy as cp
import numpy as np
import pytest
import yaml
from decision_models import Dispatch, ball_of
from scipy.optimize import linprog
from soak.models import reference
from support import ROOT, assert_solved

import netdro
from netdro.common.arrays import pack
from netdro.common.samples import dense
from netdro.problems.ambiguity import Ball
from netdro.problems.model_sizes import implied_bounds
from netdro.problems.sets import Polytope
from netdro.problems.statistics import Moments, SampleStatistics
from netdro.solvers.ipm.models import progress
from netdro.solvers.ipm.models.conic import ConeLayout
from netdro.solvers.ipm.models.reduced import factorise
from netdro.solvers.ipm.models.shared import SharedModel

RING = {"topology": "ring", "agents": 3}
FREE = {"radius": 0.1, "norm": 1, "support": "none"}
SAMPLES = np.random.default_rng(0).uniform(1, 3, (20, 2))


def solved(objective, constraints=(), ball=FREE, data=SAMPLES, **sections):
    problem = netdro.Problem(cp.Minimize(objective), constraints)
    return problem.solve(data=data, ambiguity=ball, network=RING, **sections)


def test_eliminating_each_terms_variables_solves_the_whole_system():
    random, samples = np.random.default_rng(1), Dispatch.samples()
    statistics = SampleStatistics((Moments.of(samples, np.ones(len(samples)), True),))
    model = Dispatch(joint=False, quadratic=True).problem().compiled.model()
    shared = SharedModel(model, Ball(0.2, norm=1, support=(Polytope.space(3),)), statistics)
    size, terms, used = shared.size, len(model.terms), shared.used
    s, z = random.uniform(0.5, 2, (2, len(shared.h)))
    short, border = random.normal(size=(terms, 5, len(used) + 2)), random.normal(size=(terms, len(used) + 2))
    corner, proximal = random.uniform(1, 2, terms), np.full(size, 0.1)

    hessian, B = (
        dense(shared.P) + np.diag(proximal) + dense(shared.G).T * (z / s) @ dense(shared.G),
        dense(shared.c).copy(),
    )
    for term in range(terms):
        columns = np.append(used, [shared.thresholds[term], shared.prices[term]])
        hessian[np.ix_(columns, columns)] += short[term].T @ short[term]
        B[term, columns] += border[term]
    rows = np.vstack([B, dense(shared.E)])
    matrix = np.block([[hessian, rows.T], [rows, -np.diag(np.append(corner, 0 * shared.e))]])

    grams = short.transpose(0, 2, 1) @ short
    strips = np.concatenate([grams[:, -2], grams[:, -1]])
    system = factorise(ConeLayout(shared), s, z, proximal, pack(grams.sum(axis=0)[:-2, :-2]), strips, border, corner)
    residual = matrix @ random.normal(size=len(matrix))
    assert matrix @ system.solve(residual) == pytest.approx(-residual, abs=1e-7)


@pytest.mark.parametrize("seed", range(5))
def test_implied_bounds_hold_every_feasible_point(seed):
    random = np.random.default_rng(seed)
    x, A = cp.Variable(4, nonneg=True), random.normal(size=(3, 4)) * (random.random((3, 4)) < 0.7)
    rules = [A @ x <= A.sum(axis=1) + 1, random.uniform(1, 2, 4) @ x == 6]
    model = netdro.Problem(cp.Minimize(netdro.mean(netdro.Uncertain(4) @ x)), rules).compiled.model()
    program, zero = model.program, model.program.cones.zero
    lower, upper = implied_bounds(program)
    rows = program.A[zero:], program.b[zero:], program.A[:zero], program.b[:zero]
    for entry in model.decision:
        least, most = (linprog(sign * np.eye(program.size)[entry], *rows, (None, None)).x[entry] for sign in (1, -1))
        assert lower[entry] - 1e-9 <= least <= most <= upper[entry] + 1e-9 < np.inf


@pytest.mark.repeats(quick=2)
@pytest.mark.parametrize("support", ["none", "hull"])
def test_the_bounds_hold_however_soon_a_run_is_cut_short(support):
    samples, ball = Dispatch.samples(), FREE | {"support": support}
    pooled, problem = Dispatch().pooled(ball_of(samples, **ball)), Dispatch().problem()
    assert reference.solve(pooled) == "optimal"
    whole = problem.solve(data=samples, ambiguity=ball).rounds
    results = [
        problem.solve(data=samples, ambiguity=ball, algorithm={"max_rounds": n}) for n in range(1, whole, whole // 12)
    ]
    assert all((result.lower_bound or -np.inf) <= pooled.value * (1 + 1e-8) for result in results)
    assert all((result.objective or np.inf) >= pooled.value * (1 - 1e-8) for result in results)
    assert any(result.status == "round_limit" and result.lower_bound for result in results)


@pytest.mark.parametrize("algorithm", ["newton", "reformulation"])
@pytest.mark.parametrize("limit", [1e-14, 1, 1e14])
def test_a_limit_on_a_sum_of_squares_is_kept_at_any_scale(limit, algorithm):
    """The worst mean of -sample @ x is  -mean @ x + radius * |x|,  which is least along the mean."""
    x, ball = cp.Variable(2), FREE | {"norm": 2}
    result = solved(netdro.mean(-netdro.Uncertain(2) @ x), [cp.sum_squares(x) <= limit], ball, algorithm=algorithm)
    assert_solved(result, (0.1 - np.linalg.norm(SAMPLES.mean(axis=0))) * np.sqrt(limit), known_to=1e-8)
    assert x.value @ x.value <= limit * (1 + 1e-8)


def test_dependent_equations_and_an_equation_written_as_two_inequalities():
    x = cp.Variable(3, nonneg=True)
    rules = [cp.sum(x) == 1, 2 * cp.sum(x) == 2, x[2] <= x[0], x[0] <= x[2]]
    result = solved(netdro.mean(netdro.Uncertain(2) @ x[:2]), rules)
    assert_solved(result, (SAMPLES[:, 0].mean() + 0.1) / 2)


def test_a_risk_constraint_that_can_only_be_met_exactly():
    """No shortfall at all is allowed, so the stock must cover the whole hull."""
    stock = cp.Variable(2)
    never_short = netdro.mean(cp.sum(cp.pos(netdro.Uncertain(2) - stock))) <= 0
    assert_solved(solved(cp.sum(stock), [never_short], FREE | {"support": "hull"}), SAMPLES.max(axis=0).sum())


@pytest.mark.parametrize("is_risk", [False, True])
def test_an_optimum_of_zero(is_risk):
    x = cp.Variable(2, nonneg=True)
    risk = netdro.cvar(cp.abs(netdro.Uncertain(2) @ x), 0.2)
    result = solved(risk) if is_risk else solved(cp.sum(x), [risk <= 1])
    assert result.status == "optimal"
    assert -1e-9 <= result.lower_bound <= 0 <= result.objective <= 1e-9


def test_bounds_that_contradict_each_other():
    x = cp.Variable(2)
    assert solved(netdro.mean(netdro.Uncertain(2) @ x), [x >= 1, cp.sum(x) <= 1.5]).status == "infeasible"


def test_samples_far_from_zero_and_columns_in_unlike_units():
    """With no support the CVaR of a column, in its own unit, gains  radius / tail."""
    units, origin = np.array([1e-4, 1e4]), np.array([1e2, 1e9])
    cover = cp.Variable(2)
    rules = [netdro.cvar(netdro.Uncertain(2) - cover, 0.1) <= 0]
    result = solved((cover - origin) @ (1 / units), rules, FREE | {"radius": 1e-5}, origin + units * SAMPLES)
    assert_solved(result, np.sort(SAMPLES, axis=0)[-2:].mean(axis=0).sum() + 1e-4 * (1 / units).sum(), known_to=1e-8)


def test_a_model_that_is_not_settled_says_so(monkeypatch):
    monkeypatch.setattr(progress, "_MAX_STEPS", 1)
    result = Dispatch().problem().solve(data=Dispatch.samples(), ambiguity=FREE, network=RING)
    assert (result.status, result.fallback) == ("failed", None)
    assert "reformulation" in result.notes[0]


def test_a_chance_constraint_is_solved_as_a_model_and_admm_can_take_over(monkeypatch):
    config = yaml.safe_load((ROOT / "configs" / "chance.yaml").read_text())
    config |= {
        "data": {"file": ROOT / "configs" / "usage.csv"},
        "algorithm": {"name": "reformulation", "tolerance": 1e-6},
    }
    expected = netdro.solve(config).objective
    result = netdro.solve("chance")
    assert (result.algorithm, result.fallback) == ("newton", None)
    assert_solved(result, expected, known_to=1e-6)

    monkeypatch.setattr(progress, "_MAX_STEPS", 1)
    result = netdro.solve("chance")
    assert result.fallback == "admm"
    assert_solved(result, expected, known_to=1e-6)


@pytest.mark.parametrize("seed", range(10))
def test_a_chain_of_dependent_equations_whose_terms_differ_greatly_in_size(seed):
    """Power crosses a line of buses, with each voltage angle's response to the errors as a variable."""
    buses, random = 40, np.random.default_rng(seed)
    incidence = (np.eye(buses) - np.eye(buses, k=1))[:-1]
    lines = incidence * 10 ** random.uniform(0, 3, (buses - 1, 1))
    farms, plant = np.eye(buses)[:, [-1, buses // 2]], np.eye(buses)[:, [0]]
    response, rating = cp.Variable((buses, 2)), cp.Variable(buses - 1)
    balance = incidence.T @ lines @ response == farms - plant
    security = netdro.cvar(lines @ response @ -netdro.Uncertain(2) - rating, 0.1) <= 0
    result = solved(cp.sum(rating), [balance, security])

    carried = np.sort([SAMPLES.sum(axis=1), SAMPLES[:, 0]])[:, -2:].mean(axis=1) + 0.1 / 0.1
    assert_solved(result, carried @ [buses // 2, buses - 1 - buses // 2])
