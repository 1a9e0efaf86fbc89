"""Polytopes: projection, implied bounds and proofs of emptiness."""

import cvxpy as cp
import numpy as np
import pytest

from netdro.problems.sets import Polytope, is_empty, project, repair_point

SIMPLEX = Polytope.box(np.zeros(3), np.full(3, np.inf)).with_rows(np.ones((1, 3)), 1.0, 1.0)


@pytest.mark.parametrize("seed", range(3))
def test_a_projection_is_nearest_in_the_units_of_the_basis(seed):
    random = np.random.default_rng(seed)
    x = 3 * random.normal(size=3)
    basis = np.eye(3) + 0.3 * random.normal(size=(3, 3))
    step = cp.Variable(3)
    nearest = x + basis @ step
    cp.Problem(cp.Minimize(cp.sum_squares(step)), [nearest >= 0, cp.sum(nearest) == 1]).solve(cp.CLARABEL)
    assert project(SIMPLEX, x, basis) == pytest.approx(nearest.value, abs=1e-6)


def test_a_point_that_just_misses_is_repaired():
    x = np.array([0.3, 0.7 + 1e-8, -1e-9])
    repaired = repair_point(SIMPLEX, x, np.eye(3))
    assert SIMPLEX.contains(repaired)
    assert repaired == pytest.approx(x, abs=1e-7)


def test_a_budget_implies_upper_bounds_that_cut_nothing_off():
    upper = SIMPLEX.with_implied_bounds().upper
    assert (upper >= 1).all()
    assert upper == pytest.approx(1)


@pytest.mark.parametrize("scale", [1e-9, 1, 1e9])
def test_an_empty_set_and_a_thin_one(scale):
    def wedge(gap):
        rows = np.array([[1, scale], [-1, -scale]])
        return Polytope.space(2).with_rows(rows, -np.inf, np.array([1e7, gap - 1e7]))

    assert (is_empty(wedge(-1e-3)), is_empty(wedge(1e-3))) == (True, False)
    assert wedge(1e-3).contains(project(wedge(1e-3), np.zeros(2), np.diag([1, 1 / scale])))
