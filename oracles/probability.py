"""The worst-case probability that a decision breaks a constraint: Theorem III.1 of Hota et al.

It is the least, over prices s >= 0, of s * budget + mean(max(1 - s * G, 0)), where G is the cost of moving
a sample to where the constraint is broken. Any price, and any lower bound on G, gives an upper bound.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..arrays import Array
from ..problems.ambiguity import DroProblem
from ..problems.census import SampleStatistics
from ..problems.clusters import Atoms
from ..problems.losses.links import Linear
from ..problems.losses.loss import Loss, PiecewiseLoss
from ..problems.sets import box_minimum
from .choice import frontier_for, strata_of
from .distribution import NetworkSum

_BISECTIONS = 48


def is_piecewise_affine(loss: Loss, x: Array) -> bool:
    return isinstance(loss, PiecewiseLoss) and all(
        isinstance(ridge.scalar_loss, Linear) for ridge in loss.pieces(x, 1.0)
    )


def worst_probability(
    problem: DroProblem, census: SampleStatistics, parts: Sequence[Atoms], x: Array, add_up: NetworkSum
) -> float:
    """A proven upper bound, close to exact, for a constraint that is piecewise affine."""
    loss, ball, count = problem.loss, problem.ball, census.pooled.count
    assert isinstance(loss, PiecewiseLoss)

    def mean(shares: Sequence[np.ndarray]) -> Array:
        return add_up([own @ part.weights for own, part in zip(shares, parts, strict=True)]) / count

    if ball.radius == 0:
        return float(mean([loss.values(x, part.points) > 0 for part in parts]))
    radii = [_distances(problem, loss, census, part.points, x) / ball.radius for part in parts]
    if not ball.has_budget:
        return float(mean([1 / np.maximum(own, 1.0) if ball.split else own < 1 for own in radii]))

    costs, low, high = [own**ball.order for own in radii], 0.0, 1.0
    least = float(mean([np.isfinite(own) for own in costs]))
    for _ in range(16):  # With the budget as the unit, no price above one is of use.
        prices = np.linspace(low, high, 9)[1:]
        bounds, step = prices + mean([np.maximum(1 - np.outer(prices, own), 0.0) for own in costs]), prices[0] - low
        low, high = prices[bounds.argmin()] - step, prices[bounds.argmin()] + step
        least = min(least, float(bounds.min()))
    return least


def _distances(problem: DroProblem, loss: PiecewiseLoss, census: SampleStatistics, samples: Array, x: Array) -> Array:
    """A lower bound on the distance from each sample to the points of the support where the loss is positive."""
    ball, units, squares = replace(problem.ball, order=2), problem.ball.units(census), np.full(len(samples), np.inf)
    for label, support, rows in zip(loss.labels or [0.0], ball.supports(census), strata_of(loss, samples), strict=True):
        for ridge in loss.pieces(x, label):
            if ridge.offset - box_minimum(-ridge.direction, support.lower, support.upper) <= 0:
                continue
            needs, direction = -(samples[rows] @ ridge.direction + ridge.offset), ridge.direction * units * ball.movable
            squares[rows[needs <= 0]] = 0.0
            own, needs = rows[needs > 0], needs[needs > 0]
            if not (len(own) and direction.any()):
                continue
            frontier = frontier_for(ball, support, units)(
                support.in_units(units), ball, samples[own] / units, direction, 1.0
            )
            # For any slope, distance^2 >= slope * need - max(slope * gain - distance^2). Bisect for the best.
            low = 2 * needs / np.linalg.norm(direction, ball.dual_norm) ** 2
            high, best = 1e9 * low, np.zeros(len(own))
            for _ in range(_BISECTIONS):
                slopes = np.sqrt(low * high)
                gains, _, profits = frontier.respond(np.arange(len(own)), slopes)
                best = np.maximum(best, slopes * needs * (1 - 1e-14) - profits)
                low, high = np.where(gains < needs, slopes, low), np.where(gains < needs, high, slopes)
            squares[own] = np.minimum(squares[own], best)
    return np.sqrt(squares)
