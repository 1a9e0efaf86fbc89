"""The worst-case search for a loss made of ridges: screen the samples, then search each ridge's frontier."""

from collections.abc import Callable
from functools import reduce

import numpy as np

from ...arrays import EPSILON, Array, Indices
from ...problems.ambiguity import Ball
from ...problems.losses.links import Linear, ScalarLoss
from ...problems.losses.loss import Piece, PiecewiseLoss
from ...problems.sets import Polytope, box_minimum
from ..search import MAX_ENTRIES, WorstCase
from . import screening
from .frontier import Frontier
from .slopes import SlopeIncumbents, branch_and_bound

FrontierMaker = Callable[[Polytope, Ball, Array, Array, float], Frontier]
"""From a support, the ball, samples, a direction and a price, all in units of distance."""

_CHUNK = 8192
"""Samples searched together: enough to hide NumPy's overhead, few enough to stay in the cache."""
_MIN_ROWS_TO_SCREEN = 64
"""So few samples are searched sooner than screened a second time."""


class PiecewiseOracle:
    certified = True

    def __init__(
        self,
        loss: PiecewiseLoss,
        ball: Ball,
        support: Polytope,
        units: Array,
        label: float,
        samples: Array,
        frontier: FrontierMaker,
    ) -> None:
        self._loss, self._ball, self._label, self._samples = loss, ball, label, samples
        self._units, self._support, self._scaled_support = units, support, support.in_units(units)
        self._frontier, self._centre = frontier, support.clip(samples.sum(axis=0) / max(len(samples), 1))
        self._magnitudes = np.nan_to_num(np.abs([support.lower, support.upper]), posinf=0.0).max(axis=0)
        self._chunk = min(_CHUNK, max(MAX_ENTRIES // (4 * support.size), 1))

    def __call__(self, x: Array, price: float, accuracy: float) -> WorstCase:
        ridges = self._loss.pieces(x, self._label)
        scores = self._loss.piece_scores(x, self._label, self._samples)
        values = reduce(
            np.maximum, (ridge.scalar_loss.value(score) for ridge, score in zip(ridges, scores, strict=True))
        )
        ceilings, moved = values.copy(), np.zeros(len(values), dtype=bool)
        points = np.empty_like(self._samples)
        for ridge, score in zip(ridges, scores, strict=True):
            pull = ridge.direction * self._ball.movable
            hopeful, tops, hopes = self._screen(ridge, pull, score, values, price)
            for first in range(0, len(hopeful), self._chunk):
                rows = hopeful[first : first + self._chunk]
                samples, direction = self._samples[rows], pull * self._units
                frontier = self._frontier(self._scaled_support, self._ball, samples / self._units, direction, price)
                best = _search(
                    ridge.scalar_loss, frontier, score[rows], tops[rows], hopes[rows], price, values[rows], accuracy
                )
                better = np.flatnonzero(best.values > values[rows])
                if len(better):
                    points[rows[better]] = _ends(
                        samples[better], frontier.steps(better, best.slopes[better]) * self._units, self._ball
                    )
                moved[rows[better]] = True
                values[rows], ceilings[rows] = best.values, np.maximum(ceilings[rows], best.upper_bounds)
        rows = np.flatnonzero(moved)
        return WorstCase(rows, self._support.clip(points[rows]), ceilings)

    def _screen(
        self, ridge: Piece, pull: Array, scores: Array, values: Array, price: float
    ) -> tuple[Indices, Array, Array]:
        """The samples that might gain on this ridge; and for each sample, the most worth reaching and hoping for."""
        ball, link, support, samples = self._ball, ridge.scalar_loss, self._support, self._samples
        reach, linear = float(np.linalg.norm(pull * self._units, ball.dual_norm)), ball.order == 1
        if reach == 0 or (linear and link.max_slope * reach <= price):
            return np.empty(0, dtype=int), scores, values
        peak = ridge.offset - box_minimum(-ridge.direction, support.lower, support.upper)
        peak += 4 * EPSILON * (abs(ridge.offset) + np.abs(ridge.direction) @ self._magnitudes)
        tops, hopes = screening.by_steepness(link, ball, scores, reach, peak, price)
        hopeful = ~(hopes <= values)  # A NaN must not screen a sample out.
        if linear and support.has_finite_box and hopeful.sum() > _MIN_ROWS_TO_SCREEN:
            envelope = screening.GainEnvelope(ball, support, self._units, pull, self._centre)
            for rows in (slice(first, first + _CHUNK) for first in range(0, len(samples), _CHUNK)):
                hopeful[rows] &= ~(envelope.upper_bounds(link, samples[rows], scores[rows], price) <= values[rows])
        return np.flatnonzero(hopeful), tops, hopes

    def min_price(self, x: Array) -> tuple[float, Array] | None:
        if self._support.has_finite_box or not self._ball.has_budget:
            return None
        ridges, price, gradient = self._loss.pieces(x, self._label), 0.0, np.zeros(len(x))
        for index, ridge in enumerate(ridges):
            endless = np.isinf(np.where(ridge.direction > 0, self._support.upper, self._support.lower))
            step = (
                self._ball.steepest_step(ridge.direction * self._units * (endless & self._ball.movable)) * self._units
            )
            reach = float(ridge.direction @ step)
            # How fast the ridge grows far away, against the cost of getting there, and its derivative.
            if self._ball.order == 1:
                growth, derivative = ridge.scalar_loss.max_slope * reach, ridge.scalar_loss.max_slope
            else:
                growth, derivative = (reach**2, 2 * reach) if ridge.scalar_loss.max_slope == np.inf else (0.0, 0.0)
            if growth > price:
                price, gradient = growth, derivative * self._loss.direction_gradient(index, self._label, step)
        return price, gradient


def _ends(samples: Array, steps: Array, ball: Ball) -> Array:
    """Where the steps end. If the radius limits each of them, rounding must not make one longer."""
    points = samples + steps
    if ball.has_budget or ball.integer:
        return points
    return np.where(np.abs(points - samples) > np.abs(steps), np.nextafter(points, samples), points)


def _search(
    link: ScalarLoss,
    frontier: Frontier,
    scores: Array,
    tops: Array,
    hopes: Array,
    price: float,
    to_beat: Array,
    accuracy: float,
) -> SlopeIncumbents:
    """First the move that would be best if the link were as steep throughout as at the top. It often settles it."""
    known = np.isfinite(tops).all()
    slopes = link.slope(tops) if known else np.full_like(scores, link.max_slope)
    gain, cost, profit = frontier.respond(np.arange(len(scores)), slopes)
    best = SlopeIncumbents(np.maximum(link.value(scores + gain) - price * cost, to_beat), slopes, hopes)
    if isinstance(link, Linear):
        return best._replace(upper_bounds=link.value(scores) + profit)
    return branch_and_bound(link, frontier, scores, tops if known else scores + gain, price, best, accuracy)
