"""The finite subproblems, against CVXPY, and what happens when a solver stalls."""

from types import SimpleNamespace

import clarabel
import cvxpy as cp
import numpy as np
import pytest

from netdro.common.errors import InfeasibleError, SolverError
from netdro.problems.losses.scalar import Linear, OneSidedHuber, Softplus, SquaredHinge
from netdro.problems.sets import Polytope
from netdro.problems.sip import HARD, AffineScaling, ConicCuts, Planes
from netdro.solvers import backends
from netdro.solvers.subproblems.linear import LinearModel, aggregate, polytope_lower_bound
from netdro.solvers.subproblems.proximal import proximal_step

TERMS, SIZE = 3, 4
DOMAIN = Polytope.box(np.full(SIZE, -2.0), np.full(SIZE, 3.0)).with_rows(np.ones((1, SIZE)), 1.0, 1.0)


def instance(seed):
    random = np.random.default_rng(seed)
    terms = np.append(np.arange(18) % TERMS, [HARD, HARD])
    planes = Planes(random.normal(size=(20, SIZE)), np.append(random.normal(size=18), [-2.0, -2.0]), terms)
    scaling = AffineScaling(random.normal(size=SIZE), np.eye(SIZE) + 0.3 * random.normal(size=(SIZE, SIZE)), 0.7)
    u, levels = cp.Variable(SIZE), cp.Variable(TERMS)
    values = planes.slopes @ u + planes.offsets
    constraints = [values[:18] <= levels[terms[:18]], values[18:] <= 0, u >= -2, u <= 3, cp.sum(u) == 1]
    return planes, scaling, u, levels, constraints


def step_of(planes, scaling, conic_cuts=()):
    return proximal_step(planes, TERMS, DOMAIN, scaling, np.arange(SIZE) / 10, np.ones(SIZE), conic_cuts)


def minimiser(scaling, u, levels, constraints):
    penalty = scaling.scale / 2 * cp.sum_squares(np.linalg.inv(scaling.basis) @ (u - scaling.start))
    cp.Problem(cp.Minimize(cp.sum(levels) + np.arange(SIZE) / 10 @ u + penalty), constraints).solve("SCS", eps=1e-10)
    return u.value


@pytest.mark.parametrize("seed", range(4))
def test_the_proximal_step(seed):
    planes, scaling, *model = instance(seed)
    assert step_of(planes, scaling).u == pytest.approx(minimiser(scaling, *model), abs=1e-4)


@pytest.mark.parametrize(
    ("scalar_loss", "expression"),
    [
        (Linear(0.3), lambda score: 0.3 * score),
        (SquaredHinge(), lambda score: cp.square(cp.pos(score))),
        (OneSidedHuber(0.7), lambda score: cp.huber(cp.pos(score), 0.7) / 2),
        (Softplus(), cp.logistic),
    ],
)
def test_each_scalar_loss_as_a_cone(scalar_loss, expression):
    planes, scaling, u, levels, constraints = instance(0)
    random = np.random.default_rng(1)
    scores, flat = (Planes(random.normal(size=(TERMS, SIZE)), np.full(TERMS, 2.0), np.arange(TERMS)) for _ in "ab")
    constraints.append(flat.slopes @ u + 2 + 1.5 * expression(scores.slopes @ u + 2) <= levels)
    found = step_of(planes, scaling, [ConicCuts(flat, scores, np.full(TERMS, 1.5), scalar_loss)]).u
    assert found == pytest.approx(minimiser(scaling, u, levels, constraints), abs=3e-4)


@pytest.mark.parametrize("seed", range(4))
def test_a_bound_is_tight_with_good_multipliers_and_valid_with_any(seed):
    planes, scaling, _, levels, constraints = instance(seed)
    optimum = cp.Problem(cp.Minimize(cp.sum(levels)), constraints).solve("CLARABEL")
    model = LinearModel(TERMS, DOMAIN, scaling)
    model.add(planes)
    assert model.minimise(DOMAIN, scaling.start, radius=100).lower_bound == pytest.approx(optimum, abs=1e-6)
    random = np.random.default_rng(seed)
    for _ in range(200):
        slope, offset = aggregate(planes, random.normal(size=20), TERMS)
        assert polytope_lower_bound(slope, offset, DOMAIN, random.normal(size=1)) <= optimum


def test_infeasible_planes_are_reported():
    planes, scaling, *_ = instance(0)
    with pytest.raises(InfeasibleError):
        step_of(planes.tightened(100.0), scaling)


def test_every_status_of_clarabel_has_a_meaning():
    assert {name for name in dir(clarabel.SolverStatus) if name[0].isupper()} <= set(backends.CLARABEL_STATUSES)


def stall(monkeypatch, status, times):
    real, calls = clarabel.DefaultSolver, []

    def solver(*arguments):
        calls.append(arguments)
        found = real(*arguments).solve()
        stalled = SimpleNamespace(status=status, x=np.ones(len(found.x)), z=found.z)
        return SimpleNamespace(solve=lambda: stalled if len(calls) <= times else found)

    monkeypatch.setattr(clarabel, "DefaultSolver", solver)


@pytest.mark.parametrize("status", sorted(set(backends.CLARABEL_STATUSES) - {"Solved"}))
def test_a_stalled_solve_is_retried_and_counted(monkeypatch, status):
    planes, scaling, *_ = instance(0)
    expected = step_of(planes, scaling).u
    stall(monkeypatch, status, times=1)
    step = step_of(planes, scaling)
    assert (step.u, step.retries) == (pytest.approx(expected, abs=1e-5), 1)


def test_a_solve_that_always_stalls_is_an_error(monkeypatch):
    stall(monkeypatch, "InsufficientProgress", times=99)
    with pytest.raises(SolverError, match="InsufficientProgress"):
        step_of(*instance(0)[:2])
