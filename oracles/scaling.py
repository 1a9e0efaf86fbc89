"""The natural units of a Wasserstein problem, from the census alone, so that all agents find the same.

The rounding errors in a Wasserstein problem's cost: the margin on a bound, and the gap at which a run may end.

A margin must cover every row. The gap must not: one row that is 1e13 times the others would excuse any answer.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from ..common import deadline
from ..common.arrays import EPSILON, Array
from ..problems.ambiguity import DroProblem, flip_labels
from ..problems.conditioning import OUTLIER_RATIO
from ..problems.coordinates import Coordinates
from ..problems.losses.linear_models import Classification, LinearModel, Regression, predictions
from ..problems.losses.loss import PiecewiseLoss
from ..problems.sets import limit_to_widths, project
from ..problems.sip import AffineScaling, RoundingLevel
from ..problems.statistics import SampleStatistics
from .choice import oracle_for

_MOST_STEPS, _BISECTIONS = 12, 4


def natural_frame(problem: DroProblem, census: SampleStatistics) -> AffineScaling:
    """Solve roughly for the auxiliary variables at the loss's first guess, on stand-ins for the samples."""
    x, basis = _first_guess(problem, census)
    with deadline.limit(np.inf, regardless=True):  # Agents must not differ for having been hurried.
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
        deadline.check()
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


_MOST_EXCUSED = 1e-12
"""For a user's loss, as a share of its scale."""


class RoundingErrors:
    def __init__(self, coordinates: Coordinates, typical: Array | None, clustered: bool) -> None:
        """`typical` are the columns' typical sizes, if some have far entries."""
        self._coordinates, self._clustered = coordinates, clustered
        self._problem, census = coordinates.problem, coordinates.statistics
        self._loss, self._has_far_entries = self._problem.loss, typical is not None
        moments, blur = census.pooled, self._problem.ball.displacement(census)
        if features := self._loss.features:
            moments = features.statistics.pooled
            blur = np.abs(features.map_steps(np.diag(blur))).sum(axis=0)
        sizes = np.abs(moments.mean) + moments.deviation
        sizes = np.maximum(sizes, moments.magnitude) if self._problem.tail else sizes
        usual = sizes if typical is None else np.minimum(sizes, OUTLIER_RATIO * typical)
        self._sizes, self._usual_sizes = sizes + blur, usual + blur
        """Of the entries of the points that count; and the same without the far ones."""
        self._ignored = coordinates.ignored_noise / EPSILON
        """Noise that is taken as zero counts as the rounding error of numbers of these sizes."""
        far = usual < sizes
        self._usual_census = (
            census.with_typical_sizes(np.where(far, usual / OUTLIER_RATIO, np.nan)) if far.any() else census
        )
        self._known_resolution: float | None = None
        self._hidden: dict[bytes, float] = {}

    def margin(self, x: Array, value: float) -> float:
        """The most that rounding can add to a mean loss of about `value`."""
        return self._error(x, self._sizes + self._ignored, value)

    def margins(self, x: Array, value: float, samples: Array, levels: Array) -> Array | float:
        """The same for each sample, or one number for all."""
        if not (isinstance(self._loss, Classification) and self._has_far_entries):
            return self.margin(x, value)
        # A far row's score has a large error. But deep on the right side it costs nothing, with that error or without.
        features = self._loss.in_features(samples)[1]
        labels = features[:, -1]
        errors = 4 * EPSILON * np.abs(features[:, :-1]) @ np.abs(x[:-1])
        worst_losses = self._loss.of_prediction(predictions(x, features) - labels * errors, labels)[0]
        errors = np.minimum(errors, worst_losses + np.abs(levels)) / (self._problem.tail or 1.0)
        return errors + self._error(x, self._usual_sizes + self._ignored, value)

    def level(self, x: Array, cost: float, frame: AffineScaling) -> RoundingLevel:
        """That of a typical row."""
        loss, evaluation = self._loss, self._error(x, self._usual_sizes, cost)
        if isinstance(loss, Regression) and self._coordinates.statistics.pooled.varies[-1]:
            # Clusters may be fitted exactly, though their rows cannot.
            return RoundingLevel(
                evaluation, self._last_bits(loss, x, cost) + (self._resolution(frame) if self._clustered else 0.0)
            )
        if isinstance(loss, PiecewiseLoss):
            return RoundingLevel(evaluation, self._resolution(frame))
        # A huge x has huge errors. They must not excuse it, where another might have none.
        most = _MOST_EXCUSED * max(frame.scale, abs(cost))
        return RoundingLevel(
            min(evaluation, most), min(resolution_at(self._problem, self._usual_census, x, frame.scale), most)
        )

    def _last_bits(self, loss: Regression, x: Array, cost: float) -> float:
        """Their effect in a typical row. An exact fit is also excused those of the user's largest terms."""
        coordinates, features = self._coordinates, loss.features
        origin = np.abs(coordinates.origin)
        if features and features.exact_fit:
            weights = np.abs(np.append(coordinates.to_original(x)[:-1], 1.0))
            terms = float(weights @ (origin + coordinates.statistics.pooled.magnitude))
            if cost <= (excused := loss.max_increase(8 * EPSILON * terms, 0.0)):
                return excused
        return loss.max_increase(2 * EPSILON * origin[-1] + (8 * features.target_rounding if features else 0.0), cost)

    def _resolution(self, frame: AffineScaling) -> float:
        if self._known_resolution is None:
            self._known_resolution = (
                EPSILON if self._loss.labels else resolution(self._problem, self._usual_census, frame)
            )
        return self._known_resolution

    @cached_property
    def _stand_ins(self) -> Array:
        return stand_ins(self._problem, self._coordinates.statistics)

    def _error(self, x: Array, sizes: Array, value: float) -> float:
        if isinstance(self._loss, PiecewiseLoss):
            return self._loss.rounding_error(x, sizes, value)
        if (key := x.tobytes()) not in self._hidden:
            self._hidden = {key: self._loss.term_size(x, self._stand_ins)}
        return self._loss.rounding_error(x, sizes, value) + 4 * EPSILON * self._hidden[key]
