"""The separation oracle for a piecewise loss, f(x, xi) = max over pieces of phi(direction @ xi + offset).

Each scalar loss phi is convex and nondecreasing. The maximum over pieces commutes with that over xi, so for each piece
and each sample xi_i, with score = direction @ xi_i + offset, the oracle solves

    max over steps d of  phi(score + gain(d)) - price * cost(d),        gain(d) = direction @ d

That is not concave, but it reduces to one dimension. phi is the upper envelope of its tangents, so the maximum is

    max over z of  phi(z) + phi'(z) * (score - z) + h(phi'(z))

where h(m) = max over d of m * gain(d) - price * cost(d) comes from a `Frontier`. There are three stages:

1. Screening. Cheap upper bounds show that most samples stay where they are.
2. One response of the frontier for each of the others, which is exact if phi is affine.
3. Branch and bound on z. h is convex, so on an interval it lies below its chord. That gives an upper bound whose
   error shrinks with the square of the interval's length.
"""

from collections.abc import Callable
from functools import reduce
from typing import NamedTuple

import numpy as np

from ...common import deadline
from ...common.arrays import EPSILON, Array, Indices
from ...problems.ambiguity import Ball
from ...problems.losses.loss import Piece, PiecewiseLoss
from ...problems.losses.scalar import ScalarLoss
from ...problems.sets import Polytope, box_minimum
from ..oracle import MAX_ENTRIES, MinPrice, SeparationOracle, WorstCase
from .frontier import Frontier

FrontierMaker = Callable[[Polytope, Ball, Array, Array, float], Frontier]
"""From a support, the ball, samples, a direction and a price, all in units of distance."""

_CHUNK = 8192
"""Samples searched together: enough to hide NumPy's overhead, few enough to stay in the cache."""
_MIN_ROWS_TO_SCREEN = 64
"""Fewer samples are searched sooner than screened a second time."""
_ENVELOPE_LINES = 5
_MAX_DEPTH = 60
_POINTS_PER_SAMPLE = 2000
_MIN_POINTS = 300_000
"""The points z that one search may try. Past that only the loosest intervals are split, and the other bounds stand."""


class PiecewiseOracle(SeparationOracle):
    """For samples that share a label and a support."""

    def __init__(
        self,
        loss: PiecewiseLoss,
        ball: Ball,
        support: Polytope,
        units: Array,
        label: float,
        samples: Array,
        make_frontier: FrontierMaker,
    ) -> None:
        self._loss = loss
        self._ball = ball
        self._support = support
        self._units = units
        self._label = label
        self._samples = samples
        self._make_frontier = make_frontier
        self._scaled_support = support.in_units(units)
        self._centre = support.clip(samples.sum(axis=0) / max(len(samples), 1))
        self._bound_magnitudes = np.nan_to_num(np.abs([support.lower, support.upper]), posinf=0.0).max(axis=0)
        self._chunk = min(_CHUNK, max(MAX_ENTRIES // (4 * support.size), 1))

    def __call__(self, x: Array, price: float, accuracy: float) -> WorstCase:
        ball = self._ball
        units = self._units
        all_scores = self._loss.piece_scores(x, self._label, self._samples)
        pieces = list(zip(self._loss.pieces(x, self._label), all_scores, strict=True))

        # The first incumbent of each sample is to stay where it is.
        values = reduce(np.maximum, (piece.scalar_loss.value(scores) for piece, scores in pieces))
        upper_bounds = values.copy()
        moved = np.zeros(len(values), dtype=bool)
        points = np.empty_like(self._samples)

        for piece, scores in pieces:
            phi = piece.scalar_loss
            direction = piece.direction * ball.movable
            candidates, max_scores, bounds = self._screen(piece, direction, scores, values, price)
            for first in range(0, len(candidates), self._chunk):
                rows = candidates[first : first + self._chunk]
                samples = self._samples[rows]
                frontier = self._make_frontier(self._scaled_support, ball, samples / units, direction * units, price)
                best = _search(
                    phi, frontier, scores[rows], max_scores[rows], bounds[rows], price, values[rows], accuracy
                )
                improved = np.flatnonzero(best.values > values[rows])
                if len(improved):
                    steps = frontier.steps(improved, best.slopes[improved]) * units
                    points[rows[improved]] = _end_points(samples[improved], steps, ball)
                    moved[rows[improved]] = True
                values[rows] = best.values
                upper_bounds[rows] = np.maximum(upper_bounds[rows], best.upper_bounds)

        rows = np.flatnonzero(moved)
        return WorstCase(rows, self._support.clip(points[rows]), upper_bounds)

    def _screen(
        self, piece: Piece, direction: Array, scores: Array, values: Array, price: float
    ) -> tuple[Indices, Array, Array]:
        """The samples that might beat their `values` on this piece, and the results of `_rate_bounds` for all."""
        ball = self._ball
        support = self._support
        phi = piece.scalar_loss
        rate = float(np.linalg.norm(direction * self._units, ball.dual_norm))
        if rate == 0 or (ball.order == 1 and phi.max_slope * rate <= price):
            return np.empty(0, dtype=int), scores, values

        box_maximum = piece.offset - box_minimum(-piece.direction, support.lower, support.upper)
        box_maximum += 4 * EPSILON * (abs(piece.offset) + np.abs(piece.direction) @ self._bound_magnitudes)
        max_scores, bounds = _rate_bounds(phi, ball, scores, rate, box_maximum, price)
        is_candidate = ~(bounds <= values)  # A NaN must not screen a sample out.

        if ball.order == 1 and support.has_finite_box and is_candidate.sum() > _MIN_ROWS_TO_SCREEN:
            envelope = GainEnvelope(ball, support, self._units, direction, self._centre)
            for first in range(0, len(scores), _CHUNK):
                rows = slice(first, first + _CHUNK)
                closer_bounds = envelope.upper_bounds(phi, self._samples[rows], scores[rows], price)
                is_candidate[rows] &= ~(closer_bounds <= values[rows])
        return np.flatnonzero(is_candidate), max_scores, bounds

    def min_price(self, x: Array) -> MinPrice | None:
        """The largest limit of phi(score + gain) / cost along a ray of the support."""
        ball = self._ball
        support = self._support
        if support.has_finite_box or not ball.has_budget:
            return None
        highest = MinPrice(0.0, np.zeros(len(x)))
        for index, piece in enumerate(self._loss.pieces(x, self._label)):
            unbounded = np.isinf(np.where(piece.direction > 0, support.upper, support.lower))
            ray = ball.steepest_step(piece.direction * self._units * (unbounded & ball.movable)) * self._units
            rate = float(piece.direction @ ray)
            max_slope = piece.scalar_loss.max_slope
            # The limit, and its derivative in the rate
            if ball.order == 1:
                growth, derivative = max_slope * rate, max_slope
            elif max_slope == np.inf:  # phi is a square.
                growth, derivative = rate**2, 2 * rate
            else:
                continue
            if growth > highest.price:
                highest = MinPrice(growth, derivative * self._loss.direction_gradient(index, self._label, ray))
        return highest


def _end_points(samples: Array, steps: Array, ball: Ball) -> Array:
    """samples + steps. If the radius limits each step, rounding must not make one longer."""
    points = samples + steps
    if ball.has_budget or ball.integer:
        return points
    return np.where(np.abs(points - samples) > np.abs(steps), np.nextafter(points, samples), points)


# Screening


def _rate_bounds(
    phi: ScalarLoss, ball: Ball, scores: Array, rate: float, box_maximum: float, price: float
) -> tuple[Array, Array]:
    """Upper bounds on each sample's optimal score z and on its maximum.

    They use only gain <= rate * distance, where the rate is the direction's dual norm, and z <= box_maximum.
    """
    if not ball.has_budget:
        max_scores = np.minimum(box_maximum, scores + rate * ball.radius)
        return max_scores, phi.value(max_scores)

    if ball.order == 2 and price:
        # The objective is at most phi(z) - (z - score)^2 / (2 * step).
        step = rate**2 / (2 * price)
        # A whole step can overshoot the point at which a continuous move would stop.
        stops = box_maximum if ball.integer else np.minimum(box_maximum, phi.maximiser_bound(scores, step))
        max_scores = np.maximum(stops, scores)
        return max_scores, np.minimum(phi.value(max_scores), phi.envelope_bound(scores, step))

    max_scores = np.maximum(box_maximum, scores)
    if ball.order == 2 or box_maximum == np.inf:
        return max_scores, phi.value(max_scores)
    # phi(score + gain) - price * gain / rate is convex in the gain, so it is highest at an end. The near end is the
    # sample itself, which is already an incumbent.
    return max_scores, phi.value(max_scores) - price / rate * (max_scores - scores)


class GainEnvelope:
    """A closer bound, at order 1 within a finite box: the gain slows down as columns run out of room.

    Any weights 0 <= w <= |direction| give a line above the gain:

        gain <= (|direction| - w) @ room + dual_norm(w) * distance

    Along each of a few such lines, phi(score + gain) - price * distance is convex, so it is highest where two lines
    meet. There the gain and the distance are affine in the sample, and one matrix product gives them all.
    """

    def __init__(self, ball: Ball, box: Polytope, units: Array, direction: Array, centre: Array) -> None:
        magnitude = np.abs(direction) * units
        signs = np.sign(direction) / units
        corner = np.where(direction > 0, box.upper, box.lower)  # A sample's room is (corner - sample) * signs.
        inner_weights = _tangent_weights(ball.norm, magnitude, (corner - centre) * signs)
        weights = np.vstack([magnitude, inner_weights, np.zeros(len(magnitude))])
        rates = np.linalg.norm(weights, ball.dual_norm, axis=1)

        # Drop lines that are nearly parallel. The first, which alone starts at no gain, and a flat last one must stay.
        distinct = np.append(True, np.minimum.accumulate(rates)[:-1] > 1.001 * rates[1:])
        weights = weights[distinct]
        rates = rates[distinct]

        # Where neighbouring lines meet, as linear functions of the room
        distances = -np.diff(weights, axis=0) / -np.diff(rates)[:, None]
        gains = magnitude - weights[:-1] + rates[:-1, None] * distances
        self._matrix = -np.vstack([gains, distances]) * signs
        self._constant = -(self._matrix @ corner)[:, None]

    def upper_bounds(self, phi: ScalarLoss, samples: Array, scores: Array, price: float) -> Array:
        gains, distances = np.split(self._matrix @ samples.T + self._constant, 2)
        return (phi.value(scores + gains) - price * distances).max(axis=0)


def _tangent_weights(norm: float, magnitude: Array, room: Array) -> Array:
    """Falling rows of weights w, whose lines touch the frontier of a sample with this much room."""
    moving = magnitude > 0

    def quantiles(values: Array) -> Array:
        return np.sort(values)[np.linspace(0, len(values) - 1, _ENVELOPE_LINES + 1)[1:].astype(int), None]

    if norm == 1:
        return np.minimum(magnitude, -quantiles(-magnitude[moving]))
    if norm == 2:
        knots = quantiles(room[moving] / np.maximum(magnitude[moving], 1e-150))
        return np.minimum(magnitude, room / np.maximum(knots, 1e-150))
    return magnitude * (room >= quantiles(room[moving]))


# The search in z


class SlopeIncumbents(NamedTuple):
    values: Array
    """The best value found for each sample, or the value to beat if none was better."""
    slopes: Array
    """The slope whose response attains it."""
    upper_bounds: Array


def _search(
    phi: ScalarLoss,
    frontier: Frontier,
    scores: Array,
    max_scores: Array,
    upper_bounds: Array,
    price: float,
    to_beat: Array,
    accuracy: float,
) -> SlopeIncumbents:
    """First try the response to phi's slope at the highest score. It often meets the upper bound from screening."""
    bounded = np.isfinite(max_scores).all()
    slopes = phi.slope(max_scores) if bounded else np.full_like(scores, phi.max_slope)
    gain, cost, h = frontier.respond(np.arange(len(scores)), slopes)
    values = np.maximum(phi.value(scores + gain) - price * cost, to_beat)
    if phi.is_affine:
        return SlopeIncumbents(values, slopes, phi.value(scores) + h)
    if not bounded:
        max_scores = scores + gain  # The gain rises with the slope, and this was the largest.
    first = SlopeIncumbents(values, slopes, upper_bounds)
    return branch_and_bound(phi, frontier, scores, max_scores, price, first, accuracy)


def branch_and_bound(
    phi: ScalarLoss,
    frontier: Frontier,
    scores: Array,
    max_scores: Array,
    price: float,
    first: SlopeIncumbents,
    accuracy: float,
) -> SlopeIncumbents:
    """Search scores <= z <= max_scores, for each sample whose first incumbent is not within `accuracy` of its bound."""
    best = SlopeIncumbents(*(part.copy() for part in first))

    # The open intervals: their samples and their ends
    rows = np.flatnonzero(~(first.upper_bounds <= first.values + accuracy))
    low, high = scores[rows], max_scores[rows]

    best.upper_bounds[rows] = -np.inf
    points_left = max(_POINTS_PER_SAMPLE * len(rows), _MIN_POINTS)
    for depth in range(_MAX_DEPTH):
        if not len(rows):
            break
        # Divide each interval, and evaluate the frontier at the points z.
        divisions = min(max(frontier.batch // len(rows), 2), 24)
        z = low[:, None] + (high - low)[:, None] * (np.arange(divisions + 1) / divisions)
        slopes = phi.slope(z)
        owners = np.repeat(rows, divisions + 1)
        start = scores[rows, None]
        gain, cost, h = (part.reshape(z.shape) for part in frontier.respond(owners, slopes.ravel()))
        points_left = max(points_left - z.size, 0)

        # Update the incumbents.
        values = (phi.value(start + gain) - price * cost).ravel()
        np.maximum.at(best.values, owners, values)
        winners = values == best.values[owners]
        best.slopes[owners[winners]] = slopes.ravel()[winners]

        # Bound and prune. An inexact frontier leaves a gap at the points themselves, which no splitting can close.
        bounds = _chord_bounds(phi, start, z, slopes, gain, h)
        frontier_gap = (h - slopes * gain + price * cost).max(axis=1, keepdims=True)
        target = best.values[rows, None] + accuracy + 2 * frontier_gap + 1e-14 * np.abs(bounds)
        # Rounding in the scores does the same, and splitting further would only multiply the intervals.
        target = target + 8 * EPSILON * slopes[:, 1:] * (np.abs(start) + np.abs(z[:, 1:]))
        split = (bounds > target) & (depth < _MAX_DEPTH - 1) & (not deadline.has_passed())
        max_splits = min(frontier.capacity, points_left // 3) // 3  # An interval takes at least three points.
        if split.sum() > max_splits:
            excess = bounds - target
            split &= excess > np.sort(excess[split])[-1 - max_splits]
        np.maximum.at(best.upper_bounds, rows, np.where(split, -np.inf, bounds).max(axis=1))

        parent, part = np.nonzero(split)
        rows = rows[parent]
        low, high = z[parent, part], z[parent, part + 1]
    return best._replace(upper_bounds=np.maximum(best.upper_bounds, best.values))


def _chord_bounds(phi: ScalarLoss, scores: Array, z: Array, slopes: Array, gain: Array, h: Array) -> Array:
    """An upper bound on each interval between neighbouring columns of z.

    There h(m) <= intercept + chord * m, so the objective is at most intercept + phi(z) + phi'(z) * (score + chord - z).
    That tangent of phi is highest at the z nearest to score + chord.
    """
    left, right = np.s_[:, :-1], np.s_[:, 1:]
    chord = (h[right] - h[left]) / np.maximum(slopes[right] - slopes[left], 1e-200)
    # Any line above both ends is valid, so the chord may be clipped where the slopes nearly coincide.
    chord = np.minimum(np.maximum(chord, gain[left]), gain[right])
    intercept = np.maximum(h[left] - chord * slopes[left], h[right] - chord * slopes[right])
    nearest = np.minimum(np.maximum(scores + chord, z[left]), z[right])
    return intercept + phi.value(nearest) + phi.slope(nearest) * (scores + chord - nearest)
