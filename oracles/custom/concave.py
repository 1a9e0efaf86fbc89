"""The inner problem for a custom function that is a maximum of pieces, each concave in the uncertainty.

A concave piece g lies below each of its tangent planes, and so below any convex combination of them:

    g(c + d) <= height + slope @ d

With multipliers y >= 0 for the support's rows A @ d <= slack, the maximum for the centre c is therefore at most

    height + y @ slack + max over d in the box of  (slope - A.T @ y) @ d - price * cost(d)

which the box path evaluates exactly. Convex solves only suggest the points of tangency, the combination and y, as in
a cutting-plane method. No bound rests on them: a solver can miss a long step along a tiny slope and claim success.
"""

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
from .inner_problem import Incumbents, InnerProblem, Target

_CHUNK = 64
_MAX_ITERATIONS = 12
_FAR = 1e4
"""On an unbounded support no point is tried beyond so many radii."""


def maximise(function: CustomFunction, u: Array, inner: InnerProblem, target: Target) -> Incumbents:
    """Search until each upper bound meets the target, as far as time and rounding allow."""
    _require_domain(function, u, inner)
    return _maximise_pieces(function, u, inner, target)


def maximise_mean(
    function: CustomFunction, u: Array, inner: InnerProblem, masses: Array, accuracy: float
) -> tuple[Array, float, float] | None:
    """The worst points for the mean, by one solve; an upper bound on that mean; and the transport price.

    With one concave piece no sample needs to split its mass, so this is a convex problem in the points. The price is
    its budget's multiplier, and the bound is the dual value at that price. None for several pieces or a failed solve.
    """
    _require_domain(function, u, inner)
    ball = inner.ball
    variables = _StepVariables(inner, ball.radius)
    pieces = function.concave_pieces(u, variables.points)
    if len(pieces) > 1:
        return None
    budget = [masses @ variables.lengths**ball.order <= 1] if ball.has_budget else []
    points = variables.maximise(masses @ cp.vec(pieces[0], order="C"), *budget)
    if points is None:
        return None
    price = 0.0
    if budget:
        multiplier = max(float(np.sum(budget[0].dual_value)), 0.0)
        price = (multiplier + accuracy / 2) / ball.budget
    found = _maximise_pieces(function, u, replace(inner, price=price), lambda best: best + accuracy / 2)
    return points, price * ball.budget + float(masses @ found.upper_bounds), price


def _require_domain(function: CustomFunction, u: Array, inner: InnerProblem) -> None:
    if inner.ball.has_budget:
        function.require_support(u, inner.support.lower[None], inner.support.upper[None])
    else:
        function.require_support(u, *inner.boxes())


def _maximise_pieces(function: CustomFunction, u: Array, inner: InnerProblem, target: Target) -> Incumbents:
    best = Incumbents.at_centres(function, u, inner)
    count = len(inner.centres)
    piece_count = len(function.concave_pieces(u, cp.Variable(inner.centres[:1].shape)))
    for piece in range(piece_count):
        for rows in np.array_split(np.arange(count), -(-count // _CHUNK)):
            if rows[0] and deadline.has_passed():
                best.include_bounds(rows, np.full(len(rows), np.inf))
            else:
                best.include_bounds(rows, _TangentModel(function, u, piece, inner, rows, best).refine(target))
    return best


class _StepVariables:
    """The step from each centre as the variables of a convex problem, scaled to be of order one."""

    def __init__(self, inner: InnerProblem, reach: float) -> None:
        """`reach` is about the longest distance that matters, and so the unit of the lengths."""
        ball = inner.ball
        lower, upper = inner.boxes()
        self._inner = inner
        self.units = np.minimum((upper - lower).max(axis=0), reach * inner.units)
        self.steps = cp.Variable(inner.centres.shape)
        self.points = inner.centres + self.steps @ np.diag(self.units)
        self.lengths = convex.row_norms(self.steps @ np.diag(self.units / inner.units / reach), ball.norm)
        self.transport_term: Any = 0.0
        if ball.has_budget:
            self.transport_term = inner.price * reach**ball.order * self.lengths**ball.order

        matrix, rhs = inner.support.half_spaces()
        slack = np.maximum(rhs - inner.centres @ matrix.T, 0.0)
        matrix = matrix * self.units
        self._row_scales = np.maximum(np.abs(matrix).max(axis=1), 1e-2 * slack.max(axis=0)) + 1e-300
        self._constraints: list[Any] = []
        if len(matrix):
            self._constraints.append(self.steps @ (matrix.T / self._row_scales) <= slack / self._row_scales)
        if not ball.has_budget:
            self._constraints.append(self.lengths <= ball.radius / reach)

    def maximise(self, objective: Any, *constraints: Any) -> Array | None:
        """Feasible points near the maximiser, if the solver finds one."""
        try:
            convex.solve(cp.Problem(cp.Maximize(objective), [*self._constraints, *constraints]))
        except SolverError:
            return None
        return self._inner.make_feasible(np.arange(len(self._inner.centres)), np.asarray(self.points.value))

    def row_multipliers(self) -> Array:
        """For each centre, the multipliers y of the support's rows in the last solve."""
        count = len(self._inner.support.rows)
        if not count:
            return np.empty((len(self._inner.centres), 0))
        return np.maximum(self._constraints[0].dual_value[:, :count], 0.0) / self._row_scales[:count]


class _TangentModel:
    """The tangent planes of one piece for some centres. Arrays of points and planes are indexed [plane, centre]."""

    def __init__(
        self, function: CustomFunction, u: Array, piece: int, inner: InnerProblem, rows: Indices, best: Incumbents
    ) -> None:
        """It takes the centres inner.centres[rows], and reports the points that it tries to `best`."""
        inner = replace(inner, centres=inner.centres[rows])
        self._function = function
        self._u = u
        self._piece = piece
        self._inner = inner
        self._rows = rows
        self._best = best

        far = _FAR * inner.ball.radius * inner.units
        self._lower, self._upper = (
            np.where(np.isinf(end), inner.centres + np.sign(end) * far, end) for end in inner.boxes()
        )
        self._heights = np.empty((0, len(rows)))
        self._slopes = np.empty((0, *inner.centres.shape))
        self._upper_bounds = np.full(len(rows), np.inf)
        self._piece_best = Incumbents(inner.centres.copy(), np.full(len(rows), -np.inf), np.full(len(rows), -np.inf))

    def refine(self, target: Target) -> Array:
        """Add planes until the upper bounds meet the target. Returns those bounds."""
        inner = self._inner
        trial = self._add_tangents(inner.centres[None])
        # The best responses to the tangents at the centres set the units of distance and of the objective.
        reach = float(np.linalg.norm((trial - inner.centres) / inner.units, inner.ball.norm, axis=1).max())
        scale = float(np.abs(self._slopes[0] * (trial - inner.centres)).sum(axis=1).max())

        for iteration in range(_MAX_ITERATIONS):
            values = self._best.values[self._rows]
            wanted = np.maximum(target(self._best.values)[self._rows], values + 1e-13 * np.abs(values))
            if (self._upper_bounds <= wanted).all() or not scale or deadline.has_passed():
                break
            variables = _StepVariables(inner, reach)
            if iteration == 0:
                self._solve_piece(variables, scale)
                continue
            # Planes from all sides of the best point have the slope that proves it among their combinations.
            incumbent = self._piece_best.points
            axes = np.vstack([np.diag(variables.units), -np.diag(variables.units)])
            around = axes[:, None] * 10.0 ** -(2 + (iteration + 2) % 5)
            self._add_tangents(np.concatenate([incumbent + around, [trial, (trial + incumbent) / 2]]))
            trial = self._solve_model(variables, scale)
        return self._upper_bounds

    def _solve_piece(self, variables: _StepVariables, scale: float) -> None:
        """Give the solver the piece itself, and add the tangents at its answer."""
        piece = self._function.concave_pieces(self._u, variables.points)[self._piece]
        points = variables.maximise(cp.sum(piece - variables.transport_term) / scale)
        if points is not None:
            self._add_tangents(points[None])

    def _solve_model(self, variables: _StepVariables, scale: float) -> Array:
        """Maximise the least of the planes. Their multipliers are the best combination. Returns the maximisers."""
        inner = self._inner
        count, size = inner.centres.shape

        # levels[centre] <= height + slope @ step, with each row scaled
        slopes = self._slopes * variables.units / scale
        heights = (self._heights - self._piece_best.values) / scale
        row_scales = np.maximum(np.abs(slopes).max(axis=2), np.maximum(np.abs(heights), 1.0))
        owners = np.tile(np.arange(count), len(slopes))
        entry_rows = np.repeat(np.arange(len(owners)), size)
        entry_columns = (owners[:, None] * size + np.arange(size)).ravel()
        entries = (slopes / row_scales[..., None]).ravel()
        matrix = sparse.csr_matrix((entries, (entry_rows, entry_columns)), (len(owners), count * size))
        levels = cp.Variable(count)
        scaled_excess = cp.multiply(levels[owners] - heights.ravel(), 1 / row_scales.ravel())
        below_planes = scaled_excess <= matrix @ cp.vec(variables.steps, "C")

        # A slope that rounding leaves just above the price would gain without end, so the solver gets a lower price.
        objective = cp.sum(levels - (1 - 1e-8) * variables.transport_term / scale)
        points = variables.maximise(objective, below_planes, cp.abs(variables.steps) <= 100)
        if points is None:
            return self._piece_best.points

        weights = np.maximum(np.array(below_planes.dual_value).reshape(row_scales.shape), 1e-300) / row_scales
        weights = weights / weights.sum(axis=0)
        multipliers = scale * variables.row_multipliers()
        self._tighten_bounds(
            (weights * self._heights).sum(axis=0) + (multipliers * inner.support.slack(inner.centres)).sum(axis=1),
            (weights[..., None] * self._slopes).sum(axis=0) - multipliers @ inner.support.rows,
        )
        self._evaluate(points[None])
        return points

    def _add_tangents(self, points: Array) -> Array:
        """Returns the best responses to the planes at points[-1]."""
        size = points.shape[2]
        # On the edge of its domain, a function such as a root has no tangent.
        margin = 1e-12 * (self._upper - self._lower)
        interior = np.clip(points, self._lower + margin, self._upper - margin)
        lower, upper = (np.broadcast_to(end, points.shape).reshape(-1, size) for end in (self._lower, self._upper))
        values, slopes = self._function.point_tangents(self._u, self._piece, interior.reshape(-1, size), lower, upper)
        values = values.reshape(points.shape[:2])
        slopes = slopes.reshape(points.shape)

        rises = slopes * (self._inner.centres - interior)
        heights = values + rises.sum(axis=2) + 4 * EPSILON * np.abs(rises).sum(axis=2)
        self._heights = np.vstack([self._heights, heights])
        self._slopes = np.vstack([self._slopes, slopes])

        responses = self._tighten_bounds(heights[-1], slopes[-1])
        self._evaluate(np.concatenate([points, [responses]]))
        return responses

    def _tighten_bounds(self, heights: Array, slopes: Array) -> Array:
        """Apply the bound from one plane for each centre. Returns the best responses to them within the box."""
        inner = self._inner
        units = inner.units
        rows = np.arange(len(self._rows))
        ones = np.ones(len(rows))
        directions = slopes * units * inner.ball.movable
        path = box_path(inner.support.in_units(units), inner.ball, inner.centres / units, directions, inner.price)
        response = path.respond(rows, ones)
        self._upper_bounds = np.fmin(self._upper_bounds, heights + response.upper_bound + 8 * EPSILON * response.gain)
        return np.clip(inner.centres + path.steps(rows, ones) * units, self._lower, self._upper)

    def _evaluate(self, points: Array) -> None:
        """Try the points as incumbents, both of this piece and of the whole function."""
        inner = self._inner
        owners = np.tile(np.arange(len(self._rows)), len(points))
        feasible = inner.make_feasible(owners, points.reshape(len(owners), -1))
        values = np.ravel(self._function.pieces(cp.Constant(self._u), feasible)[self._piece].value)
        values = np.where(np.isfinite(values), values - inner.penalty(owners, feasible), -np.inf)
        self._best.update(self._rows[owners], feasible, values)
        self._piece_best.update(owners, feasible, values)
