"""The worst case of a user's function that is concave in the uncertainty, by a convex solve."""

from typing import Any

import cvxpy as cp
import numpy as np

from ...arrays import Array
from ...errors import InputError
from ...problems.expressions import UserFunction
from . import convex
from .goal import Goal, Peaks

_CHUNK = 64


def maximise(function: UserFunction, u: Array, goal: Goal) -> Peaks:
    peaks = Peaks.at_centres(function, u, goal)
    for first in range(0, len(goal.centres), _CHUNK):
        rows = np.arange(first, min(first + _CHUNK, len(goal.centres)))
        points = cp.Variable(goal.centres[rows].shape)
        lengths = convex.norms((points - goal.centres[rows]) @ np.diag(1 / goal.units), goal.ball.norm)
        transport = goal.price * lengths**goal.ball.order if goal.ball.priced else 0.0
        constraints = _within(points, goal) + [lengths <= goal.ball.radius] * goal.confined
        for piece in _concave_pieces(function, u, points):
            margin = convex.solve(cp.Problem(cp.Maximize(cp.sum(piece - transport)), constraints)).margin
            values = np.ravel((piece - transport).value)
            peaks.cover(rows, values + margin)
            found = goal.pull_inside(rows, np.asarray(points.value))
            peaks.offer(rows, found, function.values(u, found) - goal.penalty(rows, found))
    return peaks


def maximise_mean(function: UserFunction, u: Array, goal: Goal, masses: Array) -> tuple[Array, float, float] | None:
    """For a function of one piece, all in one solve: the worst points, a bound on their mean, and their price."""
    ball, moves = goal.ball, cp.Variable(goal.centres.shape)
    points = goal.centres + moves @ np.diag(goal.units * ball.radius)
    if len(pieces := _concave_pieces(function, u, points)) > 1:
        return None
    lengths = convex.norms(moves, ball.norm)
    budget = masses @ lengths**ball.order <= 1 if ball.priced else lengths <= 1
    mean = masses @ cp.vec(pieces[0], order="C")
    value, margin, _ = convex.solve(cp.Problem(cp.Maximize(mean), [budget, *_within(points, goal)]))
    price = float(np.sum(budget.dual_value)) / ball.budget if ball.priced else 0.0
    return goal.pull_inside(np.arange(len(masses)), np.asarray(points.value)), value + margin, price


def _concave_pieces(function: UserFunction, u: Array, points: cp.Expression) -> list[Any]:
    pieces = function.pieces(cp.Constant(u), points)
    if not all(piece.is_concave() for piece in pieces):
        raise InputError(f"{function.name} is concave in the uncertainty at some decisions, but not at {u}.")
    return pieces


def _within(points: cp.Expression, goal: Goal) -> list[cp.Constraint]:
    matrix, bounds = goal.support.half_spaces()
    return [points @ matrix.T <= np.tile(bounds, (points.shape[0], 1))] if len(bounds) else []
