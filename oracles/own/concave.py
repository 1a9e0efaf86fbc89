"""The worst case of a user's function that is concave in the uncertainty, by a convex solve."""

from typing import Any

import cvxpy as cp
import numpy as np

from ... import clock
from ...arrays import Array, Indices
from ...errors import InputError, SolverError
from ...problems.losses.expressions import UserFunction
from . import convex
from .goal import Goal, Peaks

_CHUNK = 64


def maximise(function: UserFunction, u: Array, goal: Goal) -> Peaks:
    """Where there is no time, or the solver breaks down, the bounds are infinite."""
    _require_domain(function, u, goal)
    peaks = Peaks.at_centres(function, u, goal)
    for first in range(0, len(goal.centres), _CHUNK):
        rows = np.arange(first, min(first + _CHUNK, len(goal.centres)))
        if (first and clock.is_up()) or not _climb(function, u, goal, rows, peaks):
            peaks.cover(rows, np.full(len(rows), np.inf))
    return peaks


def _climb(function: UserFunction, u: Array, goal: Goal, rows: Indices, peaks: Peaks) -> bool:
    (lower, upper), ball, centres = goal.boxes(), goal.ball, goal.centres[rows]
    steps = _ordinary(np.where(np.isinf(upper - lower), goal.units, upper - lower).max(axis=0))
    moves = cp.Variable(centres.shape)
    points, lengths = centres + moves @ np.diag(steps), convex.norms(moves @ np.diag(steps / goal.units), ball.norm)
    transport = goal.price * lengths**ball.order if ball.priced else 0.0
    constraints = _within(moves, goal, rows, steps) + [lengths / ball.radius <= 1] * goal.confined
    nearby = np.vstack([centres, *(goal.pull_inside(rows, centres + share * steps) for share in (0.1, -0.1))])
    for index, piece in enumerate(_concave_pieces(function, u, points)):
        with np.errstate(all="ignore"):
            near = np.abs(function.pieces(cp.Constant(u), nearby)[index].value)
        size = float(_ordinary(near[np.isfinite(near)].max(initial=0.0, keepdims=True))[0]) or 1.0
        try:
            margin = size * convex.solve(cp.Problem(cp.Maximize(cp.sum(piece - transport) / size), constraints)).margin
        except SolverError:
            return False
        peaks.cover(rows, np.ravel((piece - transport).value) + margin)
        found = goal.pull_inside(rows, np.asarray(points.value))
        peaks.offer(rows, found, function.values(u, found) - goal.penalty(rows, found))
    return True


def _ordinary(sizes: Array) -> Array:
    """Units for things of these sizes. The solver copes with ordinary ones as they are."""
    return np.where((sizes > 1e-2) & (sizes < 1e2), 1.0, sizes)


def maximise_mean(function: UserFunction, u: Array, goal: Goal, masses: Array) -> tuple[Array, float, float] | None:
    """For a function of one piece, all in one solve: the worst points, a bound on their mean, and their price."""
    _require_domain(function, u, goal)
    ball, moves = goal.ball, cp.Variable(goal.centres.shape)
    points = goal.centres + moves @ np.diag(goal.units * ball.radius)
    if len(pieces := _concave_pieces(function, u, points)) > 1:
        return None
    lengths = convex.norms(moves, ball.norm)
    budget = masses @ lengths**ball.order <= 1 if ball.priced else lengths <= 1
    mean = masses @ cp.vec(pieces[0], order="C")
    value, margin, _ = convex.solve(
        cp.Problem(cp.Maximize(mean), [budget, *_within(moves, goal, np.arange(len(masses)), goal.units * ball.radius)])
    )
    price = float(np.sum(budget.dual_value)) / ball.budget if ball.priced else 0.0
    return goal.pull_inside(np.arange(len(masses)), np.asarray(points.value)), value + margin, price


def _concave_pieces(function: UserFunction, u: Array, points: cp.Expression) -> list[Any]:
    pieces = function.pieces(cp.Constant(u), points)
    if not all(piece.is_concave() for piece in pieces):
        raise InputError(f"{function.name} is concave in the uncertainty at some decisions, but not at {u}.")
    return pieces


def _require_domain(function: UserFunction, u: Array, goal: Goal) -> None:
    lower, upper = goal.boxes() if goal.confined else (goal.support.lower[None], goal.support.upper[None])
    function.require_support(u, lower, upper)


def _within(moves: cp.Variable, goal: Goal, rows: Indices, steps: Array) -> list[cp.Constraint]:
    """The support, for moves from some centres in units of `steps`. A column that cannot move has a step of zero."""
    matrix, bounds = goal.support.half_spaces()
    rooms, matrix = np.maximum(bounds - goal.centres[rows] @ matrix.T, 0.0), matrix * steps
    lengths = np.abs(matrix).max(axis=1)
    walls = lengths > 0
    return [moves @ (matrix[walls].T / lengths[walls]) <= rooms[:, walls] / lengths[walls]] if walls.any() else []
