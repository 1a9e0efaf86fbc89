"""The worst probability within the ball that a piecewise affine function of the sample is positive.

The samples stay with their agents. Each function takes those of the agents in this process, and shares only sums.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..common import deadline
from ..common.arrays import Array, Indices
from ..problems.ambiguity import Ball, DroProblem
from ..problems.clusters import Atoms
from ..problems.losses.loss import Loss
from ..problems.sets import Polytope
from ..problems.statistics import SampleStatistics
from .builtin.frontier import Frontier, box_path
from .choice import frontier_for, strata_of
from .oracle import MAX_ENTRIES
from .tails import NetworkSum, tail_threshold

_SLOPE_BISECTIONS = 48
_MAX_COST = 1e12
"""In budgets. A sample that is further from a violation counts as this far."""


def is_piecewise_affine(loss: Loss, x: Array) -> bool:
    return loss.piecewise is not None and loss.piecewise.is_piecewise_affine(len(x))


def worst_probability(
    problem: DroProblem, statistics: SampleStatistics, parts: Sequence[Atoms], x: Array, network_sum: NetworkSum
) -> float:
    """A proven upper bound, close to exact, on the worst probability that a piecewise affine loss is positive."""
    loss, ball = problem.loss.piecewise, problem.ball
    assert loss
    masses = [part.weights / statistics.pooled.count for part in parts]
    if ball.radius == 0:
        broken = [weights @ (loss.values(x, points) > 0) for points, weights in parts]
        return float(network_sum(broken) / statistics.pooled.count)

    def distances(samples: Array) -> Array:
        found = np.empty((len(samples), 1))
        strata = zip(loss.labels or [0.0], ball.supports(statistics), strata_of(loss, samples), strict=True)
        for label, support, rows in strata:
            forms = np.array([np.append(piece.direction, piece.offset) for piece in loss.pieces(x, label)])
            term_of = np.zeros(len(forms), dtype=int)
            found[rows] = distances_to_violation(ball, support, ball.units(statistics), samples[rows], forms, term_of)
        return found

    return worst_probabilities(ball, [distances(part.points) for part in parts], masses, network_sum).item()


def worst_probabilities(
    ball: Ball, distances: Sequence[Array], masses: Sequence[Array], network_sum: NetworkSum
) -> Array:
    """The same for each term, from lower bounds on the samples' distances to its violation. The radius is positive.

    By Theorem III.1 of Hota et al., v_i(s) = max(1 - s * G_i, 0), where G_i is the cost of moving sample i to where
    the term is positive. Any price, and any lower bounds on the G_i, give an upper bound. The best price is 1 / G_i
    at the sample where the budget runs out, if the cheapest samples move first.
    """

    def mean(values: Sequence[np.ndarray]) -> Array:
        return network_sum([mass @ each for mass, each in zip(masses, values, strict=True)])

    distances = [distance / ball.radius for distance in distances]
    if not ball.has_budget:
        return mean([1 / np.maximum(distance, 1.0) if ball.split else distance < 1 for distance in distances])

    # With the budget as the unit of cost, no price above one is of use.
    costs = [np.minimum(distance, _MAX_COST ** (1 / ball.order)) ** ball.order for distance in distances]
    break_even_prices = [1 / np.maximum(cost, 1.0) for cost in costs]
    # What exceeds the budget alone ends it all the same.
    outlays = [np.minimum(mass[:, None] * cost, 2.0) for mass, cost in zip(masses, costs, strict=True)]
    prices = tail_threshold(break_even_prices, outlays, 1.0, network_sum).high
    bounds = prices + mean([np.maximum(1 - prices * cost, 0.0) for cost in costs])
    can_break = mean([np.isfinite(distance) for distance in distances])  # The limit as the price falls to zero
    return np.minimum(bounds, np.minimum(can_break, 1.0))


def distances_to_violation(
    ball: Ball, support: Polytope, units: Array, samples: Array, forms: Array, term_of: Indices
) -> Array:
    """For each sample and term, a lower bound on the distance to the points of the support where the term is positive.

    Piece k is  forms[k] @ (sample, 1).  Its distance is shortfall / rate, unless the support is in the way of the
    steepest step. Those pairs of a sample and a piece are searched, as far as they may be the nearest of their term.
    """
    ball = replace(ball, order=2)
    directions, offsets = forms[:, :-1], forms[:, -1]
    starts = np.flatnonzero(np.diff(term_of, prepend=-1))
    slopes = directions * units * ball.movable
    rates = np.linalg.norm(slopes, ball.dual_norm, axis=1)
    corners = np.where(directions > 0, support.upper, np.where(directions < 0, support.lower, 0.0))
    can_break = (directions * corners).sum(axis=1) + offsets > 0
    shortfalls = -(samples @ directions.T + offsets)
    distances = np.where(can_break & (shortfalls <= 0), 0.0, np.inf)
    np.divide(shortfalls * (1 - 1e-14), rates, out=distances, where=can_break & (shortfalls > 0) & (rates > 0))
    if not (ball.integer or len(support.rows) or np.isfinite([support.lower, support.upper]).any()):
        return np.minimum.reduceat(distances, starts, axis=1)

    scaled_support, make_frontier = support.in_units(units), frontier_for(ball, support, units)
    steps = np.array([ball.steepest_step(slope) for slope in slopes]) * units
    is_settled = (distances == 0) | (distances == np.inf)

    def settle(rows: Indices, pieces: Indices) -> None:
        """The pieces may differ only within a box."""
        ends = samples[rows] + distances[rows, pieces, None] * steps[pieces]
        is_blocked = ~support.contains(ends) | bool(ball.integer)
        rows, pieces = rows[is_blocked], pieces[is_blocked]
        if len(rows):
            direction = slopes[pieces] if make_frontier is box_path else slopes[pieces[0]]
            frontier = make_frontier(scaled_support, ball, samples[rows] / units, direction, 1.0)
            squares = _squared_distances(frontier, shortfalls[rows, pieces], rates[pieces])
            distances[rows, pieces] = np.maximum(np.sqrt(squares), distances[rows, pieces])

    while True:  # Distances only rise, so the nearest piece may change.
        nearest = np.minimum.reduceat(distances, starts, axis=1)
        pieces, rows = np.nonzero(((distances == nearest[:, term_of]) & ~is_settled).T)
        if not len(rows) or deadline.has_passed():
            return nearest
        if make_frontier is box_path:
            cuts = np.arange(0, len(rows), MAX_ENTRIES // (8 * len(units)) + 1)[1:]
        else:
            cuts = np.flatnonzero(np.diff(pieces)) + 1
        for batch in zip(np.split(rows, cuts), np.split(pieces, cuts), strict=True):
            settle(*batch)
        is_settled[rows, pieces] = True


def _squared_distances(frontier: Frontier, shortfalls: Array, rates: Array) -> Array:
    """Lower bounds on min(distance^2 : gain >= shortfall), from a frontier whose price * cost is distance^2.

    By weak duality, every slope m gives the bound m * shortfall - h(m). Bisection finds the best one.
    """
    low = 2 * shortfalls / rates**2  # The best slope, if the support is not in the way
    high = 1e9 * low
    best = np.zeros(len(shortfalls))
    for _ in range(_SLOPE_BISECTIONS):
        slopes = np.sqrt(low * high)
        response = frontier.respond(np.arange(len(shortfalls)), slopes)
        best = np.maximum(best, slopes * shortfalls * (1 - 1e-14) - response.upper_bound)
        too_low = response.gain < shortfalls
        low = np.where(too_low, slopes, low)
        high = np.where(too_low, high, slopes)
    return best
