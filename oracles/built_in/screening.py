"""Cheap bounds on what moving can achieve. They show that most samples stay where they are."""

import numpy as np

from ...arrays import Array
from ...problems.ambiguity import Ball
from ...problems.losses.links import ScalarLoss
from ...problems.sets import Polytope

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
