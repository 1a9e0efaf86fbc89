"""The moves of a goal's centres as the variables of a convex problem. No bound rests on how well it is solved.

The worst case of a user's function that is concave in the uncertainty.

A concave function lies below each of its tangent planes, and so below any weighted mean of them. For a plane,
the best move has a closed form, which is the proof. Convex solves only suggest where to take the tangents
and how to weigh them, for a solver can miss a long move along a tiny slope and still claim success.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse

from ...common import deadline
from ...common.arrays import EPSILON, Array, Indices
from ...common.errors import SolverError
from ...problems.losses.expressions import CustomFunction
from ..builtin.frontier import box_path
from . import convex
from .inner_problem import Incumbents, InnerProblem


class MoveVariables:
    def __init__(self, goal: InnerProblem, reach: float) -> None:
        """`reach` is about the longest distance that matters, and so the unit of the variables."""
        support, ball, (lower, upper) = goal.support, goal.ball, goal.boxes()
        self._goal, self.steps = goal, np.minimum((upper - lower).max(axis=0), reach * goal.units)
        self.shares = cp.Variable(goal.centres.shape)
        self.points = goal.centres + self.shares @ np.diag(self.steps)
        self.lengths = convex.row_norms(self.shares @ np.diag(self.steps / goal.units / reach), ball.norm)
        self.toll: Any = goal.price * reach**ball.order * self.lengths**ball.order if ball.has_budget else 0.0
        matrix, bounds = support.half_spaces()
        rooms, matrix = np.maximum(bounds - goal.centres @ matrix.T, 0.0), matrix * self.steps
        self._sizes = np.maximum(np.abs(matrix).max(axis=1), 1e-2 * rooms.max(axis=0)) + 1e-300
        walls = [self.shares @ (matrix.T / self._sizes) <= rooms / self._sizes] if len(matrix) else []
        self.constraints: list[Any] = walls + [self.lengths <= ball.radius / reach] * goal.confined

    def maximise(self, value: Any, *constraints: Any) -> Array | None:
        """The points, if the solver finds any."""
        try:
            convex.solve(cp.Problem(cp.Maximize(value), [*self.constraints, *constraints]))
        except SolverError:
            return None
        return self._goal.pull_inside(np.arange(len(self._goal.centres)), np.asarray(self.points.value))

    def row_prices(self) -> Array:
        """For each centre, the multipliers of the support's rows."""
        count = len(self._goal.support.rows)
        if not count:
            return np.empty((len(self._goal.centres), 0))
        return np.maximum(self.constraints[0].dual_value[:, :count], 0.0) / self._sizes[:count]


_CHUNK, _MOST_ROUNDS = 64, 12
_FAR = 1e4
"""On an endless support no point is tried beyond so many radii."""


def maximise(function: CustomFunction, u: Array, goal: InnerProblem, enough: Callable[[Array], Array]) -> Incumbents:
    """Until each ceiling is at most enough(the best value found), as far as time and rounding allow."""
    _require_domain(function, u, goal)
    return _peaks(function, u, goal, enough)


def _peaks(function: CustomFunction, u: Array, goal: InnerProblem, enough: Callable[[Array], Array]) -> Incumbents:
    peaks = Incumbents.at_centres(function, u, goal)
    for piece in range(len(function.concave_pieces(u, cp.Variable(goal.centres[:1].shape)))):
        for rows in np.array_split(np.arange(len(goal.centres)), -(-len(goal.centres) // _CHUNK)):
            if rows[0] and deadline.has_passed():
                peaks.cover(rows, np.full(len(rows), np.inf))
            else:
                peaks.cover(rows, _Roof(function, u, piece, goal, rows, peaks).lowered(enough))
    return peaks


class _Roof:
    """The tangent planes of one piece, for some centres: each has a height at its centre, and a slope."""

    def __init__(
        self, function: CustomFunction, u: Array, piece: int, goal: InnerProblem, rows: Indices, peaks: Incumbents
    ) -> None:
        self._function, self._u, self._piece, self._rows, self._peaks = function, u, piece, rows, peaks
        self._goal = goal = replace(goal, centres=goal.centres[rows])
        far = _FAR * goal.ball.radius * goal.units
        self._lower, self._upper = (
            np.where(np.isinf(end), goal.centres + np.sign(end) * far, end) for end in goal.boxes()
        )
        self._heights, self._slopes = np.empty((0, len(rows))), np.empty((0, *goal.centres.shape))
        self._ceilings = np.full(len(rows), np.inf)
        self._top, self._reached = goal.centres.copy(), np.full(len(rows), -np.inf)

    def lowered(self, enough: Callable[[Array], Array]) -> Array:
        goal, targets = self._goal, self._touch(self._goal.centres[None])
        reach = float(np.linalg.norm((targets - goal.centres) / goal.units, goal.ball.norm, axis=1).max())
        size = float(np.abs(self._slopes[0] * (targets - goal.centres)).sum(axis=1).max())
        for round in range(_MOST_ROUNDS):
            values = self._peaks.values[self._rows]
            wanted = np.maximum(enough(self._peaks.values)[self._rows], values + 1e-13 * np.abs(values))
            if (self._ceilings <= wanted).all() or not size or deadline.has_passed():
                break
            moves = MoveVariables(goal, reach)
            if not round:
                piece = self._function.concave_pieces(self._u, moves.points)[self._piece]
                if (found := moves.maximise(cp.sum(piece - moves.toll) / size)) is not None:
                    self._touch(found[None])
                continue
            # Planes from all sides of the best point have the slope that proves it among their means.
            around = np.vstack([np.diag(moves.steps), -np.diag(moves.steps)])[:, None] * 10.0 ** -(2 + (round + 2) % 5)
            self._touch(np.concatenate([self._top + around, [targets, (targets + self._top) / 2]]))
            targets = self._blend(moves, size)
        return self._ceilings

    def _touch(self, points: Array) -> Array:
        """Add planes at some layers of points. Gives the best response to the last layer's."""
        goal, margin = self._goal, 1e-12 * (self._upper - self._lower)
        # On its edge, a function such as a root has no tangent.
        inner = np.clip(points, self._lower + margin, self._upper - margin)
        ends = (np.broadcast_to(end, points.shape).reshape(-1, points.shape[2]) for end in (self._lower, self._upper))
        values, slopes = self._function.point_tangents(self._u, self._piece, inner.reshape(-1, points.shape[2]), *ends)
        values, slopes = values.reshape(points.shape[:2]), slopes.reshape(points.shape)
        rises = slopes * (goal.centres - inner)
        heights = values + rises.sum(axis=2) + 4 * EPSILON * np.abs(rises).sum(axis=2)
        self._heights, self._slopes = np.vstack([self._heights, heights]), np.vstack([self._slopes, slopes])
        targets = self._prove(heights[-1], slopes[-1])
        self._offer(np.concatenate([points, [targets]]))
        return targets

    def _offer(self, points: Array) -> None:
        goal, every = self._goal, np.tile(np.arange(len(self._rows)), len(points))
        flat = goal.pull_inside(every, points.reshape(len(every), -1))
        values = np.ravel(self._function.pieces(cp.Constant(self._u), flat)[self._piece].value)
        values = np.where(np.isfinite(values), values - goal.penalty(every, flat), -np.inf)
        self._peaks.offer(self._rows[every], flat, values)
        Incumbents(self._top, self._reached, self._reached).offer(every, flat, values)

    def _prove(self, heights: Array, slopes: Array) -> Array:
        """Lower the ceilings by one plane for each centre, and give the best response to it within the box."""
        goal, every, units = self._goal, np.arange(len(self._rows)), self._goal.units
        pulls = slopes * units * goal.ball.movable
        path = box_path(goal.support.in_units(units), goal.ball, goal.centres / units, pulls, goal.price)
        gain, _, profit = path.respond(every, np.ones(len(every)))
        self._ceilings = np.fmin(self._ceilings, heights + profit + 8 * EPSILON * gain)
        return np.clip(goal.centres + path.steps(every, np.ones(len(every))) * units, self._lower, self._upper)

    def _blend(self, moves: MoveVariables, size: float) -> Array:
        """Find the highest point under all the planes, whose multipliers are the best weights."""
        goal, (count, width) = self._goal, self._goal.centres.shape
        slopes, heights = self._slopes * moves.steps / size, (self._heights - self._reached) / size
        scales = np.maximum(np.abs(slopes).max(axis=2), np.maximum(np.abs(heights), 1.0))
        owners = np.tile(np.arange(count), len(slopes))
        places = np.repeat(np.arange(len(owners)), width), (owners[:, None] * width + np.arange(width)).ravel()
        matrix = sparse.csr_matrix(((slopes / scales[..., None]).ravel(), places), (len(owners), count * width))
        levels = cp.Variable(count)
        under = cp.multiply(levels[owners] - heights.ravel(), 1 / scales.ravel()) <= matrix @ cp.vec(moves.shares, "C")
        # A slope that rounding leaves just above the price would gain without end, so the solver gets a lower one.
        found = moves.maximise(cp.sum(levels - (1 - 1e-8) * moves.toll / size), under, cp.abs(moves.shares) <= 100)
        if found is None:
            return self._top
        weights = np.maximum(np.array(under.dual_value).reshape(scales.shape), 1e-300) / scales
        weights, prices = weights / weights.sum(axis=0), size * moves.row_prices()
        self._prove(
            (weights * self._heights).sum(axis=0) + (prices * goal.support.slack(goal.centres)).sum(axis=1),
            (weights[..., None] * self._slopes).sum(axis=0) - prices @ goal.support.rows,
        )
        self._offer(found[None])
        return found


def maximise_mean(
    function: CustomFunction, u: Array, goal: InnerProblem, masses: Array, accuracy: float
) -> tuple[Array, float, float] | None:
    """For a function of one piece: the worst points by one solve, a bound on their mean, and their price."""
    _require_domain(function, u, goal)
    ball, moves = goal.ball, MoveVariables(goal, goal.ball.radius)
    if len(pieces := function.concave_pieces(u, moves.points)) > 1:
        return None
    budget = [masses @ moves.lengths**ball.order <= 1] if ball.has_budget else []
    if (points := moves.maximise(masses @ cp.vec(pieces[0], order="C"), *budget)) is None:
        return None
    price = (max(float(np.sum(budget[0].dual_value)), 0.0) + accuracy / 2) / ball.budget if budget else 0.0
    peaks = _peaks(function, u, replace(goal, price=price), lambda best: best + accuracy / 2)
    return points, price * ball.budget + float(masses @ peaks.upper_bounds), price


def _require_domain(function: CustomFunction, u: Array, goal: InnerProblem) -> None:
    lower, upper = goal.boxes() if goal.confined else (goal.support.lower[None], goal.support.upper[None])
    function.require_support(u, lower, upper)
