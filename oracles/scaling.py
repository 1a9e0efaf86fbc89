"""The natural units of a Wasserstein problem: a start y = (x, t, s), a step in each variable, and the cost of a step.

They come from the pooled statistics alone, by way of a few sigma points, so that all agents find the same.
"""

from collections.abc import Callable

import numpy as np

from ..common import deadline
from ..common.arrays import Array
from ..problems.ambiguity import DroProblem, flip_labels
from ..problems.sets import limit_to_widths, project
from ..problems.sip import AffineScaling
from ..problems.statistics import SampleStatistics
from .choice import oracle_for

_PriceRule = Callable[[DroProblem, SampleStatistics, Array, Array, float], float]
"""From the problem, its statistics, sigma points, x and the cost's scale, to a typical transport price."""

_MAX_BRACKET_STEPS = 12
_BISECTIONS = 4


def natural_scaling(problem: DroProblem, statistics: SampleStatistics) -> AffineScaling:
    """Start at the loss's initial guess, and solve roughly for t and s there."""
    x, basis = _initial_guess(problem, statistics)
    with deadline.limit(np.inf, regardless=True):  # Agents must not differ because some ran out of time.
        scale = _mean_loss_change(problem, statistics, x, basis)
        return _extend_scaling(problem, statistics, x, basis, scale, _balancing_price)


def rough_scaling(problem: DroProblem, statistics: SampleStatistics, guess: Array | None) -> AffineScaling:
    """For a built-in loss, and a method that depends little on scaling. It calls no oracle.

    The scale comes from at most four of the steps.
    """
    x, basis = _initial_guess(problem, statistics)
    if guess is not None:
        x = project(problem.decision, guess, basis)
    stride = -(-len(x) // 4)
    scale = _mean_loss_change(problem, statistics, x, basis[:, ::stride])
    return _extend_scaling(problem, statistics, x, basis, scale, _marginal_price)


def sigma_points_in_support(problem: DroProblem, statistics: SampleStatistics) -> Array:
    """Each stratum's sigma points, drawn in to lie within the samples' extremes and the support."""
    features = problem.loss.features
    integer = list(problem.ball.integer)
    supports = problem.ball.supports(statistics)
    parts = []
    for index, (moments, support) in enumerate(zip(statistics.by_label, supports, strict=True)):
        if not moments.count:
            continue
        centre = np.clip(moments.mean, moments.lower, moments.upper)
        if features:
            feature_moments = features.statistics.by_label[index]
            steps = features.unmap_steps(feature_moments.sigma_points() - feature_moments.mean)
            slack = 1e-15
        else:
            steps = moments.sigma_points() - moments.mean
            slack = 1e-6
        # Shorten each step as a whole, which keeps dependent columns dependent.
        room = np.where(steps > 0, moments.upper - centre, centre - moments.lower) + slack * moments.width
        fractions = np.divide(room, np.abs(steps), np.ones_like(room), where=np.abs(steps) > room)
        steps *= fractions.min(axis=1)[:, None]
        points = support.clip(centre + steps * support.max_step_fraction(centre[None], steps)[:, None])
        if not features:  # With features, rounding one column would swamp the remainder of another.
            points[:, integer] = np.round(points[:, integer])
        parts.append(points)
    return np.concatenate(parts)


def _initial_guess(problem: DroProblem, statistics: SampleStatistics) -> tuple[Array, Array]:
    x, basis = problem.loss.initial_guess(statistics.pooled, problem.ball.displacement(statistics), problem.decision)
    return x, limit_to_widths(problem.decision, basis)


def _mean_loss_change(problem: DroProblem, statistics: SampleStatistics, x: Array, basis: Array) -> float:
    """The mean of |f(x + step, xi) - f(x, xi)| over sigma points, and over the columns of the basis with both signs."""
    loss = problem.loss
    displacement = problem.ball.displacement(statistics)
    neighbours = x + np.vstack([basis.T, -basis.T])
    if loss.linear_model and loss.features:
        features = loss.features
        strata = [moments for moments in features.statistics.by_label if moments.count]
        points = np.concatenate([features.with_noise(moments, displacement).sigma_points() for moments in strata])
        loss = loss.linear_model.with_features(None)
    elif loss.piecewise:
        strata = [moments for moments in statistics.by_label if moments.count]
        points = np.concatenate([moments.sigma_points(displacement) for moments in strata])
    else:  # A custom loss may not be defined outside the decision's bounds and the support.
        points = sigma_points_in_support(problem, statistics)
        neighbours = problem.decision.clip(neighbours)

    values = loss.values(x, points)
    changes = []
    for neighbour in neighbours:
        deadline.check()
        changes.append(np.abs(loss.values(neighbour, points) - values).mean())
    return float(np.mean(changes)) or 1.0


def _extend_scaling(
    problem: DroProblem, statistics: SampleStatistics, x: Array, basis: Array, scale: float, price_rule: _PriceRule
) -> AffineScaling:
    """From x to y. t starts at the losses' quantile, and steps by the scale. The price rule gives s and its step."""
    points = sigma_points_in_support(problem, statistics)
    prices = []
    if problem.ball.has_budget:
        prices = [price_rule(problem, statistics, points, x, scale)]
        scale = max(scale, problem.ball.budget * prices[0])
    thresholds = []
    if problem.tail:
        thresholds = [float(np.quantile(problem.loss.values(x, points), 1 - problem.tail))]
    full_basis = np.diag(np.concatenate([np.ones(len(x)), [scale] * len(thresholds), prices]))
    full_basis[: len(x), : len(x)] = basis
    return AffineScaling(np.concatenate([x, thresholds, prices]), full_basis, scale / (problem.tail or 1.0) ** 0.5)


def _balancing_price(problem: DroProblem, statistics: SampleStatistics, points: Array, x: Array, scale: float) -> float:
    """About the price at which the points' best moves use up the transport budget."""
    ball = problem.ball
    units = ball.units(statistics)
    oracle = oracle_for(problem, statistics, points)
    minimum = oracle.min_price(x)
    floor = 1.001 * minimum.price if minimum else 0.0

    def overspends(price: float) -> bool:
        if price <= floor:
            return True
        worst = oracle(x, price, 1e-2 * scale)
        return ball.transport_cost(points[worst.moved], worst.points, units).sum() > ball.budget * len(points)

    # The transport term of the cost is budget * price, and it seldom exceeds the scale by much.
    high = max(scale / ball.budget, floor)
    for _ in range(_MAX_BRACKET_STEPS):
        if not overspends(high):
            break
        high *= 8
    low = high / 8
    for _ in range(_MAX_BRACKET_STEPS):
        if overspends(low):
            break
        low, high = low / 8, low
    else:
        return scale / ball.budget  # The budget covers any move, so the price is zero and has no size.
    for _ in range(_BISECTIONS):
        middle = float(np.sqrt(low * high))
        if overspends(middle):
            low = middle
        else:
            high = middle
    return high


def _marginal_price(problem: DroProblem, statistics: SampleStatistics, points: Array, x: Array, scale: float) -> float:
    """What a typical move gains for its cost, if nothing is in its way. At order 1 a typical move is a long one."""
    loss = problem.loss.piecewise
    assert loss
    ball = problem.ball
    units = ball.units(statistics)
    deviation = statistics.pooled.deviation + ball.displacement(statistics)
    spread = float(np.linalg.norm(deviation / units, ball.norm)) or ball.radius
    length = 2 * spread if ball.order == 1 else min(ball.radius, spread)

    label = (loss.labels or [0.0])[0]
    rates = []
    for piece, scores in zip(loss.pieces(x, label), loss.piece_scores(x, label, points), strict=True):
        gain = length * np.linalg.norm(piece.direction * units * ball.movable, ball.dual_norm)
        rises = piece.scalar_loss.value(scores + gain) - piece.scalar_loss.value(scores)
        if ball.order == 1:
            rates.append(rises.max() / length)
        else:
            rates.append(np.sqrt(np.mean(rises**2)) / (2 * length**2))
    if ball.flip_cost:
        rates.append((loss.values(x, flip_labels(points)) - loss.values(x, points)).max() / ball.flip_cost)
    return max(*rates, 1e-2 * scale / max(spread, ball.radius) ** ball.order)
