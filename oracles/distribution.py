"""What the ball can do to a fixed decision: its worst distribution, and its worst probability of a violation.

Both come from the dual problem in the transport price s,

    min over s >= 0 of  s * budget + mean(v_i(s))

which is convex, with the derivative budget - (the mean transport cost of the samples' best moves at s). The samples
stay with their agents. Each function takes the `parts` of the agents in this process, and shares only sums.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ..common import deadline
from ..common.arrays import Array, Indices
from ..common.samples import dense, is_sparse, last_column
from ..problems.ambiguity import DroProblem
from ..problems.clusters import Atoms
from ..problems.losses.loss import Loss
from ..problems.penalised import has_limits, penalised_form, score_coefficients
from ..problems.sets import box_minimum
from ..problems.statistics import SampleStatistics
from .builtin.frontier import Frontier
from .builtin.saturation import Saturation
from .choice import frontier_for, oracle_for, strata_of
from .oracle import WorstCase

NetworkSum = Callable[[Sequence[Any]], Array]
"""From one array for each agent in this process, to their sum over the whole network."""

_FAR = 1e6
"""On an unbounded support, no mass moves more than so many radii beyond the samples."""
_FEWEST_MOVING = 3
_MAX_PRICES = 100
_SLOPE_BISECTIONS = 48


class TransportPlan(NamedTuple):
    """masses[k] of the whole distribution moves from sample sources[k] to points[k]. The rest stays where it is."""

    sources: Indices
    points: Array
    masses: Array


def empty_plan(part: Atoms) -> TransportPlan:
    return TransportPlan(np.empty(0, dtype=int), np.empty((0, part.points.shape[1])), np.empty(0))


class _PlansAtPrice(NamedTuple):
    price: float
    plans: list[TransportPlan]
    spent: float
    """The network's mean transport cost."""
    out_of_time: bool = False


def worst_distribution(
    problem: DroProblem,
    statistics: SampleStatistics,
    parts: Sequence[Atoms],
    x: Array,
    price: float,
    accuracy: float,
    network_sum: NetworkSum,
    min_rows: int = 0,
) -> tuple[list[TransportPlan], float]:
    """Each part's plan, to within about `accuracy` of the worst risk, and the optimal price. `price` is a guess.

    The best moves overspend the budget at a low price, and underspend it at a high one. Two such prices are narrowed
    down, and their plans are mixed so as to spend the budget exactly. Where it is free to choose which samples move,
    it moves at least `min_rows` of each part, since sums over those follow.
    """
    if closed_form := _penalised_plans(problem, statistics, parts, x, network_sum, min_rows):
        return closed_form
    problem = _with_bounded_support(problem, statistics)
    if closed_form := _saturated_plans(problem, statistics, parts, x, network_sum):
        return closed_form

    ball = problem.ball
    units = ball.units(statistics)
    count = statistics.pooled.count
    oracles = [oracle_for(problem, statistics, part.points) for part in parts]
    accuracy = accuracy * (problem.tail or 1.0)

    def attained_levels(case: WorstCase, samples: Array, price: float) -> Array:
        levels = problem.loss.values(x, samples)
        transport_costs = ball.transport_cost(samples[case.moved], case.points, units)
        levels[case.moved] = problem.loss.values(x, case.points) - price * transport_costs
        return levels

    def plans_at(price: float) -> _PlansAtPrice:
        cases = [oracle(x, price, accuracy / 4) for oracle in oracles]
        weights = [part.weights for part in parts]
        if problem.tail:  # Only the mass in the tail is worth moving.
            levels = [attained_levels(case, part.points, price) for case, part in zip(cases, parts, strict=True)]
            weights = upper_tail_weights(levels, weights, problem.tail * count, network_sum)
        plans, summands = [], []
        for part, case, part_weights in zip(parts, cases, weights, strict=True):
            masses = part_weights[case.moved] / count
            plans.append(TransportPlan(case.moved, case.points, masses))
            spent = masses @ ball.transport_cost(part.points[case.moved], case.points, units)
            summands.append(np.array([spent, deadline.has_passed()]))
        spent, out_of_time = network_sum(summands)
        return _PlansAtPrice(price, plans, float(spent), bool(out_of_time))

    if not ball.has_budget:
        return [_tidied(plan) for plan in plans_at(0.0).plans], 0.0

    low, high = _bracket_price(plans_at, ball.budget, price, accuracy, [empty_plan(part) for part in parts])
    weight = (ball.budget - high.spent) / (low.spent - high.spent) if low else 0.0
    pairs = zip((low or high).plans, high.plans, strict=True)
    return [_mixture(first, second, weight) for first, second in pairs], high.price


def _bracket_price(
    plans_at: Callable[[float], _PlansAtPrice], budget: float, price: float, accuracy: float, empty: list[TransportPlan]
) -> tuple[_PlansAtPrice | None, _PlansAtPrice]:
    """Plans that overspend the budget, if any are needed, and plans that keep to it, which at worst are `empty`."""
    low = high = None
    stride = max(min(accuracy / budget, price or np.inf), 1e-4 * price)
    for _ in range(_MAX_PRICES):
        latest = plans_at(price)
        if latest.spent > budget:
            low = latest
        else:
            high = latest
        # Alone, the high price's plans fall short of the dual bound by price * (unspent budget).
        if latest.out_of_time or (high and high.price * (budget - high.spent) <= accuracy / 2):
            break
        if low and high:
            # The mixture falls short by no more than this.
            if (high.price - low.price) * (budget - high.spent) <= accuracy / 2:
                break
            price = (low.price + high.price) / 2
        else:
            price = max(price - stride, 0.0) if high else price + stride
            stride = 4 * stride
    return low, high or _PlansAtPrice(price, empty, 0.0)


def _penalised_plans(
    problem: DroProblem,
    statistics: SampleStatistics,
    parts: Sequence[Atoms],
    x: Array,
    network_sum: NetworkSum,
    min_rows: int,
) -> tuple[list[TransportPlan], float] | None:
    """Where the worst case is the mean loss, or its root, plus a norm. Every move is along the score's steepest step.

    Under the root, each sample moves in proportion to its residual. Sparse samples would become dense, and stay put.
    Otherwise the worst case is a limit: a little of each agent's few highest scores moves very far.
    """
    loss, ball, form = problem.loss, problem.ball, penalised_form(problem)
    if not form or form.has_free_norm or has_limits(ball) or not (form.under_root or ball.order == 1) or loss.features:
        return None
    count = statistics.pooled.count
    units = ball.units(statistics) * ball.movable
    coefficients = score_coefficients(loss, x)
    step = ball.steepest_step(coefficients * units) * units
    rate = float(coefficients @ step)
    intercept = x[-1] if loss.predicts else 0.0
    signs = [last_column(part.points) if loss.labels else np.ones(len(part.weights)) for part in parts]
    scores = [sign * (part.points @ coefficients - intercept) for sign, part in zip(signs, parts, strict=True)]

    if form.under_root:
        squares = [part.weights @ np.square(residuals) for part, residuals in zip(parts, scores, strict=True)]
        root = float(network_sum(squares) / count) ** 0.5

        def with_residuals(part: Atoms, residuals: Array) -> TransportPlan:
            if not rate or is_sparse(part.points):
                return empty_plan(part)
            lengths = ball.radius * (residuals / root if root else np.ones(len(residuals)))
            return TransportPlan(np.arange(len(lengths)), part.points + np.outer(lengths, step), part.weights / count)

        return list(map(with_residuals, parts, scores)), rate * (root + ball.radius * rate) / ball.radius

    side = max(form.pieces, key=lambda piece: piece.phi.max_slope * abs(piece.sign)).sign

    def far_away(part: Atoms, sign: Array, score: Array) -> TransportPlan:
        """It spends the share of the budget that goes with the agent's mass."""
        share = float(part.weights.sum()) / count
        if not (rate and share):
            return empty_plan(part)
        rows = np.flatnonzero(part.weights)
        moving = min(max(min_rows, _FEWEST_MOVING), len(rows))
        rows = np.sort(rows[np.argpartition(-side * score[rows], moving - 1)[:moving]])
        masses = np.minimum(part.weights[rows] / count, share / (moving * _FAR))
        lengths = side * sign[rows] * ball.radius * share / masses.sum()
        return TransportPlan(rows, dense(part.points[rows]) + np.outer(lengths, step), masses)

    return list(map(far_away, parts, signs, scores)), form.max_slope * rate


def _saturated_plans(
    problem: DroProblem, statistics: SampleStatistics, parts: Sequence[Atoms], x: Array, network_sum: NetworkSum
) -> tuple[list[TransportPlan], float] | None:
    """The closed form of `Saturation`, if it holds. Each agent tries to spend twice the budget of its samples."""
    budget = problem.ball.budget
    forms = [Saturation(problem, statistics, part) for part in parts]
    found = [form.moves(x, 2 * budget * part.weights.sum()) for form, part in zip(forms, parts, strict=True)]
    spent = float(network_sum([np.array(moves.spent if moves else 0.0) for moves in found]))
    if not spent >= budget * statistics.pooled.count > 0:
        return None
    plans = []
    for moves, part in zip(found, parts, strict=True):
        if moves:
            worst = moves.worst
            plans.append(_tidied(TransportPlan(worst.moved, worst.points, part.weights[worst.moved] * budget / spent)))
    return plans, float(forms[0].lipschitz_constants(x).max())


def _with_bounded_support(problem: DroProblem, statistics: SampleStatistics) -> DroProblem:
    """On an unbounded support the worst case may be only a limit, of ever less mass moved ever further."""
    ball = problem.ball
    far = _FAR * ball.radius * ball.units(statistics)
    supports = tuple(
        support.with_box(
            np.where(np.isinf(support.lower), statistics.pooled.lower - far, support.lower),
            np.where(np.isinf(support.upper), statistics.pooled.upper + far, support.upper),
        )
        for support in ball.supports(statistics)
    )
    return replace(problem, ball=replace(ball, support=supports))


def _mixture(first: TransportPlan, second: TransportPlan, weight: float) -> TransportPlan:
    """weight * first + (1 - weight) * second, sorted, with equal moves merged and those without mass left out."""
    moves = np.vstack([np.column_stack([plan.sources, plan.points]) for plan in (first, second)])
    distinct, which = np.unique(moves, axis=0, return_inverse=True)
    masses = np.bincount(which.ravel(), np.append(weight * first.masses, (1 - weight) * second.masses), len(distinct))
    used = masses > 0
    return TransportPlan(distinct[used, 0].astype(int), distinct[used, 1:] * 1.0, masses[used] * 1.0)


def _tidied(plan: TransportPlan) -> TransportPlan:
    return _mixture(plan, plan, 0.0)


def risk_under_plans(
    problem: DroProblem, parts: Sequence[Atoms], plans: Sequence[TransportPlan], x: Array, network_sum: NetworkSum
) -> float:
    """The mean loss, or its CVaR, once the moves are made. It uses only the loss's values, so it checks the oracle."""
    count = float(network_sum([part.weights.sum() for part in parts]))
    losses, masses = [], []
    for part, plan in zip(parts, plans, strict=True):
        unmoved = part.weights / count - np.bincount(plan.sources, plan.masses, len(part.weights))
        losses.append(np.append(problem.loss.values(x, part.points), problem.loss.values(x, plan.points)))
        masses.append(np.append(np.maximum(unmoved, 0.0), plan.masses))
    if problem.tail:
        masses = upper_tail_weights(losses, masses, problem.tail, network_sum)
    total = network_sum([values @ mass for values, mass in zip(losses, masses, strict=True)])
    return float(total) / (problem.tail or 1.0)


def upper_tail_weights(
    levels: Sequence[Array], weights: Sequence[Array], size: float, network_sum: NetworkSum
) -> list[Array]:
    """The part of each sample's weight that lies among the highest levels, whose weights add up to `size`."""
    low, high, fraction = tail_threshold(levels, weights, size, network_sum)
    return [
        weight * ((level > high) + ((level > low) & (level <= high)) * fraction)
        for level, weight in zip(levels, weights, strict=True)
    ]


def tail_threshold(
    levels: Sequence[Array], weights: Sequence[Array], size: float, network_sum: NetworkSum
) -> tuple[float, float, float]:
    """A tiny interval (low, high] in which that tail begins, and the fraction of the weight there that is in the tail.

    Eight nested histograms of 64 bins find it, so that the levels are not pooled. Their counts cross the network,
    and before them the sum of each agent's largest |level|, which sets the first range.
    """
    high = 1.001 * float(network_sum([np.abs(level).max(initial=0.0) for level in levels])) + 1e-300
    low = -high
    weight_above, weight_within = 0, 1
    parts = list(zip(levels, weights, strict=True))
    for _ in range(8):
        edges = np.linspace(low, high, 65)
        histogram = network_sum([np.bincount(np.searchsorted(edges, level), weight, 66) for level, weight in parts])
        above_edges = np.cumsum(histogram[::-1])[::-1][1:]
        last = np.flatnonzero(above_edges[:-1] >= min(size, above_edges[0]))[-1]
        low, high = edges[last], edges[last + 1]
        weight_above = above_edges[last + 1]
        weight_within = histogram[last + 1]
    fraction = np.clip((size - weight_above) / (weight_within or 1.0), 0, 1)
    return float(low), float(high), float(fraction)


def is_piecewise_affine(loss: Loss, x: Array) -> bool:
    return loss.piecewise is not None and loss.piecewise.is_piecewise_affine(len(x))


def worst_probability(
    problem: DroProblem, statistics: SampleStatistics, parts: Sequence[Atoms], x: Array, network_sum: NetworkSum
) -> float:
    """A proven upper bound, close to exact, on the worst probability that a piecewise affine loss is positive.

    By Theorem III.1 of Hota et al., v_i(s) = max(1 - s * G_i, 0), where G_i is the cost of moving sample i to where
    the loss is positive. Any price, and any lower bounds on the G_i, give an upper bound.
    """
    ball = problem.ball

    def mean(values: Sequence[np.ndarray]) -> Array:
        sums = [part_values @ part.weights for part_values, part in zip(values, parts, strict=True)]
        return network_sum(sums) / statistics.pooled.count

    if ball.radius == 0:
        return float(mean([problem.loss.values(x, part.points) > 0 for part in parts]))
    distances = [_distances_to_violation(problem, statistics, part.points, x) / ball.radius for part in parts]
    if not ball.has_budget:
        return float(mean([1 / np.maximum(distance, 1.0) if ball.split else distance < 1 for distance in distances]))

    # A grid search that zooms in. With the budget as the unit of cost, no price above one is of use.
    costs = [distance**ball.order for distance in distances]
    best = float(mean([np.isfinite(cost) for cost in costs]))  # The limit as the price falls to zero
    low, high = 0.0, 1.0
    for _ in range(16):
        prices = np.linspace(low, high, 9)[1:]
        bounds = prices + mean([np.maximum(1 - np.outer(prices, cost), 0.0) for cost in costs])
        best = min(best, float(bounds.min()))
        spacing = prices[0] - low
        centre = prices[bounds.argmin()]
        low, high = centre - spacing, centre + spacing
    return best


def _distances_to_violation(problem: DroProblem, statistics: SampleStatistics, samples: Array, x: Array) -> Array:
    """A lower bound on the distance from each sample to the points of the support where the loss is positive."""
    loss = problem.loss.piecewise
    assert loss
    ball = replace(problem.ball, order=2)
    units = ball.units(statistics)
    squares = np.full(len(samples), np.inf)
    strata = zip(loss.labels or [0.0], ball.supports(statistics), strata_of(loss, samples), strict=True)
    for label, support, stratum in strata:
        make_frontier = frontier_for(ball, support, units)
        for piece in loss.pieces(x, label):
            if piece.offset - box_minimum(-piece.direction, support.lower, support.upper) <= 0:
                continue
            shortfalls = -(samples[stratum] @ piece.direction + piece.offset)
            squares[stratum[shortfalls <= 0]] = 0.0
            rows = stratum[shortfalls > 0]
            direction = piece.direction * units * ball.movable
            if len(rows) and direction.any():
                frontier = make_frontier(support.in_units(units), ball, samples[rows] / units, direction, 1.0)
                rate = np.linalg.norm(direction, ball.dual_norm)
                to_piece = _squared_distances(frontier, shortfalls[shortfalls > 0], rate)
                squares[rows] = np.minimum(squares[rows], to_piece)
    return np.sqrt(squares)


def _squared_distances(frontier: Frontier, shortfalls: Array, rate: np.floating) -> Array:
    """Lower bounds on min(distance^2 : gain >= shortfall), from a frontier whose price * cost is distance^2.

    By weak duality, every slope m gives the bound m * shortfall - h(m). Bisection finds the best one.
    """
    low = 2 * shortfalls / rate**2  # The best slope, if the support is not in the way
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
