"""A worst-case distribution for a given decision: which samples move where, and with what mass.

At any price of transport each sample has a best move. A low price overspends the budget and a high one
underspends it. The two are narrowed down, and then mixed so as to spend the budget exactly.

The worst-case probability that a decision breaks a constraint: Theorem III.1 of Hota et al.

It is the least, over prices s >= 0, of s * budget + mean(max(1 - s * G, 0)), where G is the cost of moving
a sample to where the constraint is broken. Any price, and any lower bound on G, gives an upper bound.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ..common import deadline
from ..common.arrays import Array, Indices
from ..problems.ambiguity import DroProblem
from ..problems.clusters import Atoms
from ..problems.losses.loss import Loss, PiecewiseLoss
from ..problems.losses.scalar import Linear
from ..problems.sets import box_minimum
from ..problems.statistics import SampleStatistics
from .builtin.saturation import Saturation
from .choice import frontier_for, oracle_for, strata_of
from .oracle import WorstCase

NetworkSum = Callable[[Sequence[Any]], Array]
"""From one array for each agent in this process, to their sum over the whole network."""

_FAR = 1e6
_MOST_SEARCHES = 100


class TransportPlan(NamedTuple):
    sources: Indices
    points: Array
    masses: Array
    """As shares of the whole distribution. The rest of each sample's mass stays where it is."""


@dataclass(frozen=True)
class _Reply:
    price: float
    moves: list[TransportPlan]
    spent: float
    overdue: bool = False


def worst_distribution(
    problem: DroProblem,
    census: SampleStatistics,
    parts: Sequence[Atoms],
    x: Array,
    price: float,
    accuracy: float,
    add_up: NetworkSum,
) -> tuple[list[TransportPlan], float]:
    """The moves of each part's samples, to within about `accuracy`, and their price. `price` is a guess."""
    problem, ball = _within_reach(problem, census), problem.ball
    if steepest := _at_the_steepest_rate(problem, census, parts, x, add_up):
        return steepest
    searches, units = [oracle_for(problem, census, part.points) for part in parts], ball.units(census)
    accuracy, count, weights = accuracy * (problem.tail or 1.0), census.pooled.count, [part.weights for part in parts]

    def attained(case: WorstCase, points: Array, price: float) -> Array:
        levels, tolls = problem.loss.values(x, points), ball.transport_cost(points[case.moved], case.points, units)
        levels[case.moved] = problem.loss.values(x, case.points) - price * tolls
        return levels

    def reply(price: float) -> _Reply:
        cases = [search(x, price, accuracy / 4) for search in searches]
        levels = [attained(case, part.points, price) for case, part in zip(cases, parts, strict=True) if problem.tail]
        shares = upper_tail_weights(levels, weights, problem.tail * count, add_up) if problem.tail else weights
        moves = [
            TransportPlan(case.moved, case.points, own[case.moved] / count)
            for case, own in zip(cases, shares, strict=True)
        ]
        spent = [
            own.masses @ ball.transport_cost(part.points[own.sources], own.points, units)
            for own, part in zip(moves, parts, strict=True)
        ]
        total, overdue = add_up([np.array([own, deadline.has_passed()]) for own in spent])
        return _Reply(price, moves, float(total), bool(overdue))

    if not ball.has_budget:
        return [_mixture(own, own, 0.0) for own in reply(0.0).moves], 0.0
    cheap, dear, stride = None, None, max(min(accuracy / ball.budget, price or np.inf), 1e-4 * price)
    for _ in range(_MOST_SEARCHES):
        latest = reply(price)
        cheap, dear = (latest, dear) if latest.spent > ball.budget else (cheap, latest)
        if latest.overdue or (dear and dear.price * (ball.budget - dear.spent) <= accuracy / 2):
            break
        if cheap and dear:
            # The mixture falls short of the dual bound by no more than this.
            if (dear.price - cheap.price) * (ball.budget - dear.spent) <= accuracy / 2:
                break
            price = (cheap.price + dear.price) / 2
        else:
            price, stride = max(price - stride, 0.0) if dear else price + stride, 4 * stride
    dear = dear or _Reply(price, list(map(empty_plan, parts)), 0.0)
    weight = (ball.budget - dear.spent) / (cheap.spent - dear.spent) if cheap else 0.0
    pairs = zip((cheap or dear).moves, dear.moves, strict=True)
    return [_mixture(one, other, weight) for one, other in pairs], dear.price


def risk_under_plans(
    problem: DroProblem, parts: Sequence[Atoms], moves: Sequence[TransportPlan], x: Array, add_up: NetworkSum
) -> float:
    """The mean loss, or that of its tail, once the moves are made. It uses nothing but the loss's own values."""
    count, values, masses = float(add_up([part.weights.sum() for part in parts])), [], []
    for part, own in zip(parts, moves, strict=True):
        rest = part.weights / count - np.bincount(own.sources, own.masses, len(part.weights))
        values.append(np.append(problem.loss.values(x, part.points), problem.loss.values(x, own.points)))
        masses.append(np.append(np.maximum(rest, 0.0), own.masses))
    masses = upper_tail_weights(values, masses, problem.tail, add_up) if problem.tail else masses
    return float(add_up([own @ mass for own, mass in zip(values, masses, strict=True)])) / (problem.tail or 1.0)


def _at_the_steepest_rate(
    problem: DroProblem, census: SampleStatistics, parts: Sequence[Atoms], x: Array, add_up: NetworkSum
) -> tuple[list[TransportPlan], float] | None:
    """The closed form, if there is one, with each agent trying to spend twice its share of the budget."""
    budget, forms = problem.ball.budget, [Saturation(problem, census, part) for part in parts]
    found = [form.moves(x, 2 * budget * part.weights.sum()) for form, part in zip(forms, parts, strict=True)]
    spent = float(add_up([np.array(own[1] if own else 0.0) for own in found]))
    if not spent >= budget * census.pooled.count > 0:
        return None
    cases = [(own[0], part.weights) for own, part in zip(found, parts, strict=True) if own]
    moves = [TransportPlan(case.moved, case.points, weights[case.moved] * budget / spent) for case, weights in cases]
    return [_mixture(own, own, 0.0) for own in moves], float(forms[0].rates(x).max())


def _within_reach(problem: DroProblem, census: SampleStatistics) -> DroProblem:
    """On an endless support the worst case may be only a limit, of ever less mass moved ever further."""
    ball, pooled = problem.ball, census.pooled
    far = _FAR * ball.radius * ball.units(census)
    supports = tuple(
        support.with_box(
            np.where(np.isinf(support.lower), pooled.lower - far, support.lower),
            np.where(np.isinf(support.upper), pooled.upper + far, support.upper),
        )
        for support in ball.supports(census)
    )
    return replace(problem, ball=replace(ball, support=supports))


def upper_tail_weights(
    levels: Sequence[Array], weights: Sequence[Array], size: float, add_up: NetworkSum
) -> list[Array]:
    """Each sample's weight among the `size` highest."""
    low, high, share = tail_threshold(levels, weights, size, add_up)
    parts = zip(levels, weights, strict=True)
    return [weight * ((own > high) + ((own > low) & (own <= high)) * share) for own, weight in parts]


def tail_threshold(
    levels: Sequence[Array], weights: Sequence[Array], size: float, add_up: NetworkSum
) -> tuple[float, ...]:
    """The ends of a sliver in which the tail begins, and the tail's share of it. It counts, and pools no levels."""
    high = 1.001 * float(add_up([np.abs(own).max(initial=0.0) for own in levels])) + 1e-300
    parts = list(zip(levels, weights, strict=True))
    low, surely, tied = -high, 0, 1
    for _ in range(8):
        marks = np.linspace(low, high, 65)
        between = add_up([np.bincount(np.searchsorted(marks, own), weight, 66) for own, weight in parts])
        above = np.cumsum(between[::-1])[::-1][1:]
        last = np.flatnonzero(above[:-1] >= min(size, above[0]))[-1]
        low, high, surely, tied = marks[last], marks[last + 1], above[last + 1], between[last + 1]
    return float(low), float(high), float(np.clip((size - surely) / (tied or 1.0), 0, 1))


def empty_plan(part: Atoms) -> TransportPlan:
    return TransportPlan(np.empty(0, dtype=int), part.points[:0], np.empty(0))


def _mixture(one: TransportPlan, other: TransportPlan, weight: float) -> TransportPlan:
    table = np.vstack([np.column_stack([own.sources, own.points]) for own in (one, other)])
    distinct, which = np.unique(table, axis=0, return_inverse=True)
    masses = np.bincount(which.ravel(), np.append(weight * one.masses, (1 - weight) * other.masses), len(distinct))
    return TransportPlan(distinct[masses > 0, 0].astype(int), distinct[masses > 0, 1:] * 1.0, masses[masses > 0] * 1.0)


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
