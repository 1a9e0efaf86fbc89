"""Cheap bounds on what moving can achieve. They show that most samples stay where they are.

Branch and bound for the maximum of link(score + gain) - price * cost along a frontier.

The link is the upper envelope of its tangents, so the maximum is the largest, over the tangent's point z,
of tangent_z(score) + profit(slope at z), where profit(slope) = max(slope * gain - price * cost) comes from
the frontier. The profit is convex in the slope, so between two points z it lies below its chord. That
gives a bound on each interval of z whose error shrinks with the square of its length.

The worst-case search for a loss made of ridges: screen the samples, then search each ridge's frontier.
"""

from collections.abc import Callable
from functools import reduce
from typing import NamedTuple

import numpy as np

from ...common import deadline
from ...common.arrays import EPSILON, Array, Indices
from ...problems.ambiguity import Ball
from ...problems.losses.loss import Piece, PiecewiseLoss
from ...problems.losses.scalar import Linear, ScalarLoss
from ...problems.sets import Polytope, box_minimum
from ..oracle import MAX_ENTRIES, WorstCase
from .frontier import Frontier

_LINES = 5


def by_steepness(
    link: ScalarLoss, ball: Ball, scores: Array, reach: float, peak: float, price: float
) -> tuple[Array, Array]:
    """The highest score worth reaching, and a bound that allows a gain of `reach` for each unit of distance."""
    if not ball.has_budget:
        tops = np.minimum(peak, scores + reach * ball.radius)
        return tops, link.value(tops)
    if ball.order == 2 and price:
        step = reach**2 / (2 * price)
        # A whole step can overshoot the point at which a continuous move would stop.
        tops = np.maximum(peak if ball.integer else np.minimum(peak, link.maximiser_bound(scores, step)), scores)
        return tops, np.minimum(link.value(tops), link.envelope_bound(scores, step))
    tops = np.maximum(peak, scores)
    if ball.order == 2 or peak == np.inf:
        return tops, link.value(tops)
    # link(score + gain) - price * gain / reach is convex in the gain, so it is highest at an end.
    return tops, link.value(tops) - price / reach * (tops - scores)


class GainEnvelope:
    """A closer bound, at order 1 within a finite box: the gain slows down as columns run out of room.

    For any weights 0 <= w <= |direction|, gain <= (|direction| - w) @ room + dual_norm(w) * distance.
    Along each of a few such lines, link(score + gain) - price * distance is convex, so it is highest where
    two lines meet. There the gain and the distance are affine in the sample: one matrix product gives all.
    """

    def __init__(self, ball: Ball, box: Polytope, units: Array, direction: Array, centre: Array) -> None:
        size, signs = np.abs(direction) * units, np.sign(direction) / units
        corner = np.where(direction > 0, box.upper, box.lower)
        weights = np.vstack([size, _weights(ball.norm, size, (corner - centre) * signs), np.zeros(len(size))])
        rates = np.linalg.norm(weights, ball.dual_norm, axis=1)
        # Only the first line starts at no gain. The last, which is flat, must stay too.
        distinct = np.append(True, np.minimum.accumulate(rates)[:-1] > 1.001 * rates[1:])
        weights, rates = weights[distinct], rates[distinct]
        distances = -np.diff(weights, axis=0) / -np.diff(rates)[:, None]
        gains = size - weights[:-1] + rates[:-1, None] * distances
        self._on_sample = -np.vstack([gains, distances]) * signs
        self._constant = -(self._on_sample @ corner)[:, None]

    def upper_bounds(self, link: ScalarLoss, samples: Array, scores: Array, price: float) -> Array:
        gains, distances = np.split(self._on_sample @ samples.T + self._constant, 2)
        return (link.value(scores + gains) - price * distances).max(axis=0)


def _weights(norm: float, size: Array, room: Array) -> Array:
    """Falling rows of weights, whose lines touch the path of a sample with this much room."""
    moving = size > 0

    def marks(values: Array) -> Array:
        return np.sort(values)[np.linspace(0, len(values) - 1, _LINES + 1)[1:].astype(int), None]

    if norm == 1:
        return np.minimum(size, -marks(-size[moving]))
    if norm == 2:
        return np.minimum(size, room / np.maximum(marks(room[moving] / np.maximum(size[moving], 1e-150)), 1e-150))
    return size * (room >= marks(room[moving]))


_MOST_LEVELS = 60
_PER_SAMPLE, _IN_ANY_CASE = 2000, 300_000
"""The points that one search may try. Past that only the loosest intervals are split, and the others' bounds stand."""


class SlopeIncumbents(NamedTuple):
    values: Array
    """The best value found for each sample, or the value to beat if none was better."""
    slopes: Array
    """The slope whose response attains it."""
    upper_bounds: Array


def branch_and_bound(
    link: ScalarLoss,
    frontier: Frontier,
    scores: Array,
    tops: Array,
    price: float,
    first: SlopeIncumbents,
    accuracy: float,
) -> SlopeIncumbents:
    """Search each sample's final score between `scores` and `tops`, unless a first answer is close enough."""
    rows = np.flatnonzero(~(first.upper_bounds <= first.values + accuracy))
    best, low, high = SlopeIncumbents(*(part.copy() for part in first)), scores[rows], tops[rows]
    best.upper_bounds[rows], allowed = -np.inf, max(_PER_SAMPLE * len(rows), _IN_ANY_CASE)
    for level in range(_MOST_LEVELS if len(rows) else 0):
        ways = min(max(frontier.batch // len(rows), 2), 24)
        z = low[:, None] + (high - low)[:, None] * (np.arange(ways + 1) / ways)
        slopes, every_row, start = link.slope(z), np.repeat(rows, ways + 1), scores[rows, None]
        gain, cost, profit = (part.reshape(z.shape) for part in frontier.respond(every_row, slopes.ravel()))

        values = (link.value(start + gain) - price * cost).ravel()
        np.maximum.at(best.values, every_row, values)
        winners = values == best.values[every_row]
        best.slopes[every_row[winners]] = slopes.ravel()[winners]

        bounds = _chord_bounds(link, start, z, slopes, gain, profit)
        # An inexact frontier leaves a gap at the points themselves, which no splitting can close.
        unclosable = (profit - slopes * gain + price * cost).max(axis=1, keepdims=True)
        target = best.values[rows, None] + accuracy + 2 * unclosable + 1e-14 * np.abs(bounds)
        # Rounding in the scores does the same, and splitting further would only multiply the intervals.
        target = target + 8 * EPSILON * slopes[:, 1:] * (np.abs(start) + np.abs(z[:, 1:]))
        split = (bounds > target) & (level < _MOST_LEVELS - 1) & (not deadline.has_passed())
        allowed = max(allowed - z.size, 0)
        if 3 * split.sum() > (most := min(frontier.capacity, allowed // 3)):
            split &= bounds - target > np.sort((bounds - target)[split])[-1 - most // 3]
        np.maximum.at(best.upper_bounds, rows, np.where(split, -np.inf, bounds).max(axis=1))
        parent, part = np.nonzero(split)
        if not len(parent):
            break
        rows, low, high = rows[parent], z[parent, part], z[parent, part + 1]
    return best._replace(upper_bounds=np.maximum(best.upper_bounds, best.values))


def _chord_bounds(link: ScalarLoss, scores: Array, z: Array, slopes: Array, gain: Array, profit: Array) -> Array:
    """An upper bound on each interval between neighbouring columns of z."""
    left, right = np.s_[:, :-1], np.s_[:, 1:]
    chord = (profit[right] - profit[left]) / np.maximum(slopes[right] - slopes[left], 1e-200)
    # Any line above both ends is valid, so the chord may be tamed where the slopes nearly coincide.
    chord = np.minimum(np.maximum(chord, gain[left]), gain[right])
    intercept = np.maximum(profit[left] - chord * slopes[left], profit[right] - chord * slopes[right])
    peak = np.minimum(np.maximum(scores + chord, z[left]), z[right])
    return intercept + link.value(peak) + link.slope(peak) * (scores + chord - peak)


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
        tops, hopes = by_steepness(link, ball, scores, reach, peak, price)
        hopeful = ~(hopes <= values)  # A NaN must not screen a sample out.
        if linear and support.has_finite_box and hopeful.sum() > _MIN_ROWS_TO_SCREEN:
            envelope = GainEnvelope(ball, support, self._units, pull, self._centre)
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
