"""The worst case of a user's function that is concave in the uncertainty, by a convex solve."""

import warnings
from contextlib import suppress

import cvxpy as cp
import numpy as np

from ..arrays import Array
from ..errors import InputError, SolverError
from ..problems.expressions import UserFunction
from .goal import Goal, Peaks

_CHUNK = 64
_NORMS = {1: 1, 2: 2, np.inf: "inf"}
_GAP = 1e-9
_MARGIN = 20 * _GAP
"""Added to each value, relative to all the values of its solve. It covers the duality gap of that solve."""
_ATTEMPTS = ({}, {"equilibrate_enable": False}, {"max_step_fraction": 0.8, "max_iter": 500})


def maximise(function: UserFunction, u: Array, goal: Goal) -> Peaks:
    peaks = Peaks.at_centres(function, u, goal)
    for first in range(0, len(goal.centres), _CHUNK):
        rows = np.arange(first, min(first + _CHUNK, len(goal.centres)))
        points = cp.Variable(goal.centres[rows].shape)
        lengths = cp.norm((points - goal.centres[rows]) @ np.diag(1 / goal.units), _NORMS[goal.ball.norm], axis=1)
        transport = goal.price * lengths**goal.ball.order if goal.ball.priced else 0.0
        constraints = _within(points, goal) + [lengths <= goal.ball.radius] * goal.confined
        for piece in function.pieces(cp.Constant(u), points):
            if not piece.is_concave():
                raise InputError(f"{function.name} is concave in the uncertainty at some decisions, but not at {u}.")
            slack = _solve(cp.Problem(cp.Maximize(cp.sum(piece - transport)), constraints))
            values = np.ravel((piece - transport).value)
            peaks.cover(rows, values + slack * (1 + np.abs(values).sum()))
            found = goal.pull_inside(rows, np.asarray(points.value))
            peaks.offer(rows, found, function.values(u, found) - goal.penalty(rows, found))
    return peaks


def _within(points: cp.Variable, goal: Goal) -> list[cp.Constraint]:
    matrix, lower, upper = goal.support.as_rows()
    matrix, bounds = np.vstack([matrix, -matrix]), np.append(upper, -lower)
    matrix, bounds = matrix[np.isfinite(bounds)], bounds[np.isfinite(bounds)]
    return [points @ matrix.T <= np.tile(bounds, (points.shape[0], 1))] if len(bounds) else []


def _solve(problem: cp.Problem) -> float:
    """Solve, and give the relative margin that the answer needs. A rough answer is no bound at all."""
    for gap in (_GAP, 100 * _GAP):
        for options in _ATTEMPTS:
            with warnings.catch_warnings(action="ignore"), suppress(cp.SolverError):
                problem.solve("CLARABEL", tol_gap_abs=gap, tol_gap_rel=gap, tol_feas=gap, **options)
            if problem.status == cp.OPTIMAL:
                return _MARGIN * gap / _GAP
    if problem.status == cp.OPTIMAL_INACCURATE:
        return np.inf
    raise SolverError(f"the convex search for the worst case ended with status {problem.status}.")
