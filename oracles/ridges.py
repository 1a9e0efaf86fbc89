"""The worst-case search for a loss made of ridges: screen the samples, then search each ridge's frontier."""

from collections.abc import Callable

import numpy as np

from ..arrays import Array
from ..problems.ambiguity import Ball
from ..problems.links import Linear, Link
from ..problems.loss import RidgeLoss
from ..problems.sets import Polytope, lowest
from .frontier import Frontier
from .search import WorstCase
from .slopes import Best, maximise

FrontierMaker = Callable[[Polytope, Ball, Array, Array, float], Frontier]
"""From a support, the ball, samples, a direction and a price, all in units of distance."""

_CHUNK = 8192
"""Samples searched together: enough to hide NumPy's overhead, few enough to stay in the cache."""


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
        self._frontier = frontier

    def __call__(self, x: Array, price: float, accuracy: float) -> WorstCase:
        ridges = self._loss.ridges(x, self._label)
        scores = [self._samples @ ridge.direction + ridge.offset for ridge in ridges]
        values = np.max([ridge.link.value(score) for ridge, score in zip(ridges, scores, strict=True)], axis=0)
        ceilings, moved = values.copy(), np.zeros(len(values), dtype=bool)
        points = np.empty_like(self._samples)
        for ridge, score in zip(ridges, scores, strict=True):
            direction = ridge.direction * self._units
            if not direction.any():
                continue
            peak = ridge.offset - lowest(-ridge.direction, self._support.lower, self._support.upper)
            tops, hopes = self._screen(ridge.link, score, direction, peak, price)
            hopeful = np.flatnonzero(hopes > values)
            for first in range(0, len(hopeful), _CHUNK):
                rows = hopeful[first : first + _CHUNK]
                samples = self._samples[rows]
                frontier = self._frontier(self._scaled_support, self._ball, samples / self._units, direction, price)
                best = _search(ridge.link, frontier, score[rows], tops[rows], price, values[rows], accuracy)
                better = np.flatnonzero(best.values > values[rows])
                points[rows[better]] = samples[better] + frontier.steps(better, best.slopes[better]) * self._units
                moved[rows[better]] = True
                values[rows], ceilings[rows] = best.values, np.maximum(ceilings[rows], best.ceilings)
        return WorstCase(np.flatnonzero(moved), self._support.clip(points[moved]), ceilings)

    def _screen(self, link: Link, scores: Array, direction: Array, peak: float, price: float) -> tuple[Array, Array]:
        """The highest score worth reaching, and a cheap bound on what any move can achieve."""
        reach = float(np.linalg.norm(direction, self._ball.dual_norm))  # the most gain per unit of distance
        if not self._ball.priced:
            tops = np.minimum(peak, scores + reach * self._ball.radius)
            return tops, link.value(tops)
        if self._ball.order == 2:
            tops = np.minimum(peak, link.proximal_ascent(scores, reach**2 / (2 * price))) if price else peak
        elif link.steepest * reach <= price:
            return scores, np.full_like(scores, -np.inf)
        else:
            tops = peak
        tops = np.maximum(tops, scores)
        if self._ball.order == 2 or peak == np.inf:
            return tops, link.value(tops)
        # link(score + gain) - price * gain / reach is convex in the gain, so it is highest at an end.
        return tops, link.value(tops) - price * (tops - scores) / reach

    def least_price(self, x: Array) -> tuple[float, Array] | None:
        if self._support.has_finite_box or not self._ball.priced:
            return None
        ridges, price, gradient = self._loss.ridges(x, self._label), 0.0, np.zeros(len(x))
        for index, ridge in enumerate(ridges):
            endless = np.isinf(np.where(ridge.direction > 0, self._support.upper, self._support.lower))
            step = self._ball.steepest_step(ridge.direction * self._units * endless) * self._units
            reach = float(ridge.direction @ step)
            # How fast the ridge grows far away, against the cost of getting there, and its derivative.
            if self._ball.order == 1:
                growth, derivative = ridge.link.steepest * reach, ridge.link.steepest
            else:
                growth, derivative = (reach**2, 2 * reach) if ridge.link.steepest == np.inf else (0.0, 0.0)
            if growth > price:
                price, gradient = growth, derivative * self._loss.direction_gradient(index, self._label, step)
        return price, gradient


def _search(
    link: Link, frontier: Frontier, scores: Array, tops: Array, price: float, to_beat: Array, accuracy: float
) -> Best:
    if not isinstance(link, Linear) and np.isfinite(tops).all():
        return maximise(link, frontier, scores, tops, price, to_beat, accuracy)
    slopes = np.full_like(scores, link.steepest)
    gain, cost, profit = frontier.respond(np.arange(len(scores)), slopes)
    if not isinstance(link, Linear):
        return maximise(link, frontier, scores, scores + gain, price, to_beat, accuracy)
    values = link.value(scores + gain) - price * cost
    return Best(np.maximum(values, to_beat), slopes, link.value(scores) + profit)
