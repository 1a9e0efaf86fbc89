"""The worst-case search for a loss made of ridges: screen the samples, then search each ridge's frontier."""

from collections.abc import Callable
from functools import reduce

import numpy as np

from ...arrays import EPSILON, Array, Indices
from ...problems.ambiguity import Ball
from ...problems.losses.links import Linear, Link
from ...problems.losses.loss import Ridge, RidgeLoss
from ...problems.sets import Polytope, lowest
from ..search import MOST_NUMBERS, WorstCase
from . import screening
from .frontier import Frontier
from .slopes import Best, maximise

FrontierMaker = Callable[[Polytope, Ball, Array, Array, float], Frontier]
"""From a support, the ball, samples, a direction and a price, all in units of distance."""

_CHUNK = 8192
"""Samples searched together: enough to hide NumPy's overhead, few enough to stay in the cache."""
_FEW = 64
"""So few samples are searched sooner than screened a second time."""


class RidgeSearch:
    certified = True

    def __init__(
        self,
        loss: RidgeLoss,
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
        self._chunk = min(_CHUNK, max(MOST_NUMBERS // (4 * support.size), 1))

    def __call__(self, x: Array, price: float, accuracy: float) -> WorstCase:
        ridges = self._loss.ridges(x, self._label)
        scores = self._loss.ridge_scores(x, self._label, self._samples)
        values = reduce(np.maximum, (ridge.link.value(score) for ridge, score in zip(ridges, scores, strict=True)))
        ceilings, moved = values.copy(), np.zeros(len(values), dtype=bool)
        points = np.empty_like(self._samples)
        for ridge, score in zip(ridges, scores, strict=True):
            pull = ridge.direction * self._ball.moving
            hopeful, tops, hopes = self._screen(ridge, pull, score, values, price)
            for first in range(0, len(hopeful), self._chunk):
                rows = hopeful[first : first + self._chunk]
                samples, direction = self._samples[rows], pull * self._units
                frontier = self._frontier(self._scaled_support, self._ball, samples / self._units, direction, price)
                best = _search(
                    ridge.link, frontier, score[rows], tops[rows], hopes[rows], price, values[rows], accuracy
                )
                better = np.flatnonzero(best.values > values[rows])
                if len(better):
                    points[rows[better]] = _ends(
                        samples[better], frontier.steps(better, best.slopes[better]) * self._units, self._ball
                    )
                moved[rows[better]] = True
                values[rows], ceilings[rows] = best.values, np.maximum(ceilings[rows], best.ceilings)
        rows = np.flatnonzero(moved)
        return WorstCase(rows, self._support.clip(points[rows]), ceilings)

    def _screen(
        self, ridge: Ridge, pull: Array, scores: Array, values: Array, price: float
    ) -> tuple[Indices, Array, Array]:
        """The samples that might gain on this ridge; and for each sample, the most worth reaching and hoping for."""
        ball, link, support, samples = self._ball, ridge.link, self._support, self._samples
        reach, linear = float(np.linalg.norm(pull * self._units, ball.dual_norm)), ball.order == 1
        if reach == 0 or (linear and link.steepest * reach <= price):
            return np.empty(0, dtype=int), scores, values
        peak = ridge.offset - lowest(-ridge.direction, support.lower, support.upper)
        peak += 4 * EPSILON * (abs(ridge.offset) + np.abs(ridge.direction) @ self._magnitudes)
        tops, hopes = screening.by_steepness(link, ball, scores, reach, peak, price)
        hopeful = ~(hopes <= values)  # A NaN must not screen a sample out.
        if linear and support.has_finite_box and hopeful.sum() > _FEW:
            envelope = screening.Envelope(ball, support, self._units, pull, self._centre)
            for rows in (slice(first, first + _CHUNK) for first in range(0, len(samples), _CHUNK)):
                hopeful[rows] &= ~(envelope.hopes(link, samples[rows], scores[rows], price) <= values[rows])
        return np.flatnonzero(hopeful), tops, hopes

    def least_price(self, x: Array) -> tuple[float, Array] | None:
        if self._support.has_finite_box or not self._ball.priced:
            return None
        ridges, price, gradient = self._loss.ridges(x, self._label), 0.0, np.zeros(len(x))
        for index, ridge in enumerate(ridges):
            endless = np.isinf(np.where(ridge.direction > 0, self._support.upper, self._support.lower))
            step = self._ball.steepest_step(ridge.direction * self._units * (endless & self._ball.moving)) * self._units
            reach = float(ridge.direction @ step)
            # How fast the ridge grows far away, against the cost of getting there, and its derivative.
            if self._ball.order == 1:
                growth, derivative = ridge.link.steepest * reach, ridge.link.steepest
            else:
                growth, derivative = (reach**2, 2 * reach) if ridge.link.steepest == np.inf else (0.0, 0.0)
            if growth > price:
                price, gradient = growth, derivative * self._loss.direction_gradient(index, self._label, step)
        return price, gradient


def _ends(samples: Array, steps: Array, ball: Ball) -> Array:
    """Where the steps end. If the radius limits each of them, rounding must not make one longer."""
    points = samples + steps
    if ball.priced or ball.integer:
        return points
    return np.where(np.abs(points - samples) > np.abs(steps), np.nextafter(points, samples), points)


def _search(
    link: Link,
    frontier: Frontier,
    scores: Array,
    tops: Array,
    hopes: Array,
    price: float,
    to_beat: Array,
    accuracy: float,
) -> Best:
    """First the move that would be best if the link were as steep throughout as at the top. It often settles it."""
    known = np.isfinite(tops).all()
    slopes = link.slope(tops) if known else np.full_like(scores, link.steepest)
    gain, cost, profit = frontier.respond(np.arange(len(scores)), slopes)
    best = Best(np.maximum(link.value(scores + gain) - price * cost, to_beat), slopes, hopes)
    if isinstance(link, Linear):
        return best._replace(ceilings=link.value(scores) + profit)
    return maximise(link, frontier, scores, tops if known else scores + gain, price, best, accuracy)
