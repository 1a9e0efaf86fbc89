"""The natural units of a Wasserstein problem, from the census alone, so that all agents find the same."""

from collections.abc import Callable

import numpy as np

from ... import clock
from ...arrays import EPSILON, Array
from ...problems.ambiguity import DroProblem, flip_labels
from ...problems.census import SampleStatistics
from ...problems.form import AffineScaling
from ...problems.losses.linear_models import LinearModel
from ...problems.losses.loss import PiecewiseLoss
from ...problems.projection import limit_to_widths, project
from ..choice import oracle_for

_MOST_STEPS, _BISECTIONS = 12, 4


def natural_frame(problem: DroProblem, census: SampleStatistics) -> AffineScaling:
    """Solve roughly for the auxiliary variables at the loss's first guess, on stand-ins for the samples."""
    x, basis = _first_guess(problem, census)
    with clock.limit(np.inf, regardless=True):  # Agents must not differ for having been hurried.
        return _frame(problem, census, x, basis, _effect(problem, census, x, basis), _balancing_price)


def rough_frame(problem: DroProblem, census: SampleStatistics, guess: Array | None) -> AffineScaling:
    """For a built-in loss, and a method that minds little. It takes no search, and tries only a few of the steps."""
    x, basis = _first_guess(problem, census)
    x = x if guess is None else project(problem.decision, guess, basis)
    scale = _effect(problem, census, x, basis[:, :: -(-len(x) // 4)])
    return _frame(problem, census, x, basis, scale, _steepest_price)


def _first_guess(problem: DroProblem, census: SampleStatistics) -> tuple[Array, Array]:
    x, basis = problem.loss.initial_guess(census.pooled, problem.ball.displacement(census), problem.decision)
    return x, limit_to_widths(problem.decision, basis)


def _frame(
    problem: DroProblem, census: SampleStatistics, x: Array, basis: Array, scale: float, pricing: Callable[..., float]
) -> AffineScaling:
    points, prices = stand_ins(problem, census), []
    if problem.ball.has_budget:
        prices = [pricing(problem, census, points, x, scale)]
        scale = max(scale, problem.ball.budget * prices[0])
    thresholds = [float(np.quantile(problem.loss.values(x, points), 1 - problem.tail))] if problem.tail else []
    full = np.diag(np.concatenate([np.ones(len(x)), [scale] * len(thresholds), prices]))
    full[: len(x), : len(x)] = basis
    return AffineScaling(np.concatenate([x, thresholds, prices]), full, scale / (problem.tail or 1.0) ** 0.5)


def _effect(problem: DroProblem, census: SampleStatistics, x: Array, basis: Array) -> float:
    """The mean change in the loss over one step. A user's loss may not be defined outside its bounds and support."""
    loss, steps = problem.loss, np.vstack([basis.T, -basis.T])
    blur = problem.ball.displacement(census)
    if isinstance(loss, LinearModel) and (features := loss.features):
        points = np.concatenate(
            [features.with_noise(own, blur).sigma_points() for own in features.statistics.by_label if own.count]
        )
        loss, others = loss.with_features(None), x + steps
    elif isinstance(loss, PiecewiseLoss):
        points, others = np.concatenate([own.sigma_points(blur) for own in census.by_label if own.count]), x + steps
    else:
        points, others = stand_ins(problem, census), problem.decision.clip(x + steps)
    values, changes = loss.values(x, points), []
    for other in others:
        clock.check()
        changes.append(np.abs(loss.values(other, points) - values).mean())
    return float(np.mean(changes)) or 1.0


def resolution(problem: DroProblem, census: SampleStatistics, frame: AffineScaling) -> float:
    """The last bit of a built-in loss's own size, for a cost whose optimum may be zero."""
    loss, points, decision = problem.loss, stand_ins(problem, census), problem.decision
    x = frame.start[: decision.size]
    if isinstance(loss, LinearModel):  # A model without weights
        return EPSILON * (float(loss.values(np.eye(len(x))[-1] * census.pooled.mean[-1], points).mean()) or frame.scale)
    unit = min(float(np.abs([x, *frame.basis[: len(x), : len(x)]]).max()), 1.0)
    return EPSILON * float(np.ptp(loss.values(decision.clip(np.full(len(x), unit)), points)))


def resolution_at(problem: DroProblem, census: SampleStatistics, x: Array, scale: float) -> float:
    """The same for a user's loss, which may be huge elsewhere, and so is measured at x."""
    loss, points, decision = problem.loss, stand_ins(problem, census), problem.decision

    def change(step: Array) -> float:
        ends = [loss.values(decision.clip(x + sign * step), points) for sign in (1, -1)]
        return float(np.abs(ends - loss.values(x, points)).mean())

    size = 100 * change(np.minimum(decision.upper - decision.lower, 1.0) / 100)
    return change(256 * EPSILON * np.abs(x)) + 1e-13 * min(size, scale)


def stand_ins(problem: DroProblem, census: SampleStatistics) -> Array:
    parts, features = [], problem.loss.features
    for index, (moments, support) in enumerate(zip(census.by_label, problem.ball.supports(census), strict=True)):
        if moments.count:
            # They are drawn in along their own lines, which keeps dependent columns so.
            centre, whole = np.clip(moments.mean, moments.lower, moments.upper), list(problem.ball.integer)
            spread = features.statistics.by_label[index] if features else moments
            steps = spread.sigma_points() - spread.mean
            steps, slack = (features.unmap_steps(steps), 1e-15) if features else (steps, 1e-6)
            room = np.where(steps > 0, moments.upper - centre, centre - moments.lower) + slack * moments.width
            steps *= np.divide(room, np.abs(steps), np.ones_like(room), where=np.abs(steps) > room).min(axis=1)[:, None]
            points = support.clip(centre + steps * support.max_step_fraction(centre[None], steps)[:, None])
            if not features:  # Rounding one column would swamp the remainder of another.
                points[:, whole] = np.round(points[:, whole])
            parts.append(points)
    return np.concatenate(parts)


def _balancing_price(problem: DroProblem, census: SampleStatistics, points: Array, x: Array, scale: float) -> float:
    """About the price at which the points use up the transport budget."""
    ball, units = problem.ball, problem.ball.units(census)
    search = oracle_for(problem, census, points)
    floor = 1.001 * (search.min_price(x) or (0.0, x))[0]

    def too_cheap(price: float) -> bool:
        if price <= floor:
            return True
        worst = search(x, price, 1e-2 * scale)
        return ball.transport_cost(points[worst.moved], worst.points, units).sum() > ball.budget * len(points)

    # The transport term of the cost is budget * price, and it seldom exceeds the scale by much.
    high = max(scale / ball.budget, floor)
    for _ in range(_MOST_STEPS):
        if not too_cheap(high):
            break
        high *= 8
    low = high / 8
    for _ in range(_MOST_STEPS):
        if too_cheap(low):
            break
        low, high = low / 8, low
    else:
        return scale / ball.budget  # The budget covers any move, so the price is zero and has no size.
    for _ in range(_BISECTIONS):
        middle = float(np.sqrt(low * high))
        low, high = (middle, high) if too_cheap(middle) else (low, middle)
    return high


def _steepest_price(problem: DroProblem, census: SampleStatistics, points: Array, x: Array, scale: float) -> float:
    """What a typical move gains for its cost, if nothing is in its way. At order 1 that is a long one."""
    loss, ball, units = problem.loss, problem.ball, problem.ball.units(census)
    assert isinstance(loss, PiecewiseLoss)
    spread = (
        float(np.linalg.norm((census.pooled.deviation + ball.displacement(census)) / units, ball.norm)) or ball.radius
    )
    length, rates = 2 * spread if ball.order == 1 else min(ball.radius, spread), []
    label = (loss.labels or [0.0])[0]
    for ridge, scores in zip(loss.pieces(x, label), loss.piece_scores(x, label, points), strict=True):
        gain = length * np.linalg.norm(ridge.direction * units * ball.movable, ball.dual_norm)
        rises = ridge.scalar_loss.value(scores + gain) - ridge.scalar_loss.value(scores)
        rates.append(rises.max() / length if ball.order == 1 else np.sqrt(np.mean(rises**2)) / (2 * length**2))
    if ball.flip_cost:
        rates.append((loss.values(x, flip_labels(points)) - loss.values(x, points)).max() / ball.flip_cost)
    return max(*rates, 1e-2 * scale / max(spread, ball.radius) ** ball.order)
