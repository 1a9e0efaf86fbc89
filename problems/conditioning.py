"""Two causes of ill conditioning that the rows show and their moments do not. The agents look for both before solving.

Columns that nearly cancel. A covariance has lost half the digits of a small remainder. So a column that the earlier
ones nearly add up to is replaced by its remainder, row by row, and the moments are taken again, until no column is
nearly such a sum. A remainder counts as zero only if in every row it is within the rounding of that row's entries.

Outliers. One entry, such as a missing-value code of nine nines, can set its column's variance alone. If a classifier
gets its row right, the row has no effect on the cost, and steps of the size that the variance suggests are far too
short. The scaling is then taken from the other rows. That changes no bound, only how soon the bounds meet.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Protocol, TypeVar

import numpy as np

from ..common import deadline
from ..common.arrays import EPSILON, Array, Mask, is_positive_definite
from ..common.reduction import Reduction, any_of
from .ambiguity import DroProblem
from .clusters import Atoms
from .coordinates import Coordinates
from .features import FeatureMap
from .statistics import Moments, SampleStatistics

OUTLIER_RATIO = 1e3
"""An entry is an outlier if it is so many times the typical one of its column."""
_MISCLASSIFIED = 10
"""A row with a loss above this lies far on the wrong side."""
_NEARLY_DEPENDENT = 1e-10
"""A column is replaced if the earlier ones leave less than this fraction of its variance unexplained."""
_REFINE = 0.25
"""A remainder is regressed again if they leave less than this fraction."""
_WHOLE_NUMBER_ERROR = 0.01
"""A whole number is exact, so however large it is, no more rounding error than this is put down to it."""
_MOST_PASSES = 6
_BATCH = 4096

T = TypeVar("T")

Summarise = Callable[[Atoms], SampleStatistics]


class Reducer(Protocol):
    """What this module needs of the network's all-reduce."""

    def reduce(self, parts: Sequence[T]) -> T:
        """From a summary for each of this process's agents to that of all agents."""
        ...

    def on_root(self, compute: Callable[[], T], about: str) -> T:
        """Worked out by one process from the totals, so that all have the same to the last bit."""
        ...


@dataclass(frozen=True)
class Conditioning:
    """The same for all agents. Without it they can still solve most problems, and their bounds still hold."""

    features: FeatureMap | None = None
    typical_sizes: Array | None = None
    """If some column has outliers: about the geometric mean of each column's sizes, as the loss sees them."""
    inliers: tuple[SampleStatistics, SampleStatistics] | None = None
    """Without the rows whose outliers have no effect on the cost: the statistics of the points, and of the features."""
    strict_inliers: tuple[SampleStatistics, SampleStatistics] | None = None
    """The same without any row that has an outlier, where some seemed to have an effect. It serves a second attempt."""

    def second_attempt(self) -> "Conditioning | None":
        return self.strict_inliers and replace(self, inliers=self.strict_inliers, strict_inliers=None)

    def for_scaling(self, coordinates: Coordinates) -> tuple[DroProblem, SampleStatistics]:
        """The problem and the statistics from which to take the initial guess and the scaling."""
        problem = coordinates.problem
        statistics = coordinates.statistics
        model = problem.loss.linear_model
        if not (self.inliers and model):
            return problem, statistics
        of_points, of_features = self.inliers
        ball = problem.ball  # It keeps the support and the units that all the rows give it.
        ball = replace(ball, support=ball.supports(statistics), scales=ball.units(statistics) * ball.movable)
        loss = model.with_features(model.features and replace(model.features, statistics=of_features))
        return replace(problem, loss=loss, ball=ball), of_points


def find_conditioning(
    problem: DroProblem,
    statistics: SampleStatistics,
    parts: Sequence[Atoms],
    summarise: Summarise,
    allreduce: Reducer,
    discreet: bool,
) -> Conditioning:
    """`parts` are the samples of this process's agents. Every process must call it.

    The inliers' statistics, taken from those of all rows, reveal the other rows. If `discreet`, they are estimated.
    """
    coordinates = Coordinates(problem, statistics)
    features = None
    if problem.loss.linear_model:
        features = _find_features(coordinates, parts, summarise, allreduce)
        coordinates = Coordinates(problem, statistics, features=features)
    feature_map = coordinates.features
    points = [Atoms(coordinates.shift_points(part.points), part.weights) for part in parts]
    mapped = [Atoms(feature_map(part.points), part.weights) for part in points] if feature_map else points

    typical = _typical_sizes(mapped, allreduce)
    moments = (feature_map.statistics if feature_map else coordinates.statistics).pooled
    has_outliers = moments.typical_magnitude > OUTLIER_RATIO * typical
    if not has_outliers.any():
        return Conditioning(features)
    if not problem.loss.labels:
        return Conditioning(features, typical)
    if discreet:
        estimate = coordinates.statistics.with_typical_sizes(np.where(has_outliers, typical, np.nan))
        return Conditioning(features, typical, strict_inliers=None if feature_map else (estimate, estimate))

    outliers = [np.abs(part.points) > OUTLIER_RATIO * typical for part in mapped]

    def inlier_statistics(tables: Sequence[Atoms], columns: Mask) -> SampleStatistics:
        summaries = []
        for table, is_outlier in zip(tables, outliers, strict=True):
            is_inlier = ~(is_outlier & columns).any(axis=1)
            summaries.append(summarise(Atoms(table.points, table.weights * is_inlier)))
        return allreduce.reduce(summaries)

    def without_outliers_in(columns: Mask) -> Conditioning:
        if not columns.any():
            return Conditioning(features, typical)
        of_points = inlier_statistics(points, columns)
        of_features = inlier_statistics(mapped, columns) if feature_map else of_points
        return Conditioning(features, typical, (of_points, of_features) if of_points.pooled.count > 1 else None)

    strict = without_outliers_in(has_outliers)
    # Misclassified outliers limit their column's weight, so that column keeps the scale that they give it.
    limited = _misclassified_outliers(*strict.for_scaling(coordinates), points, outliers, allreduce)
    if not (has_outliers & limited).any():
        return strict
    return replace(without_outliers_in(has_outliers & ~limited), strict_inliers=strict.inliers)


def _misclassified_outliers(
    problem: DroProblem, inliers: SampleStatistics, parts: Sequence[Atoms], outliers: Sequence[Mask], allreduce: Reducer
) -> Mask:
    """Marks the columns with an outlier in a row that the inliers' initial guess gets badly wrong."""

    def guess() -> Array:
        return problem.loss.initial_guess(inliers.pooled, problem.ball.displacement(inliers), problem.decision)[0]

    x = allreduce.on_root(guess, "a guess")
    reductions = []
    for part, is_outlier in zip(parts, outliers, strict=True):
        wrong = (problem.loss.values(x, part.points) > _MISCLASSIFIED) & (part.weights > 0)
        columns = is_outlier[wrong].any(axis=0)
        reductions.append(Reduction(maxima=(any_of(columns),), about="which columns' far rows count"))
    return allreduce.reduce(reductions).maxima[0]


def _typical_sizes(parts: Sequence[Atoms], allreduce: Reducer) -> Array:
    """For each column, about the geometric mean of the nonzero entries' sizes. Outliers hardly move it."""

    def exponents(part: Atoms) -> Reduction:
        sums, counts = np.zeros((2, part.points.shape[1]))
        for first in range(0, len(part.points), _BATCH):
            batch = slice(first, first + _BATCH)
            is_counted = part.weights[batch] > 0
            rows = part.points[batch] if is_counted.all() else part.points[batch][is_counted]
            sums += np.frexp(rows)[1].sum(axis=0)
            counts += np.count_nonzero(rows, axis=0)
        return Reduction((sums, counts), about="the binary exponents of the columns")

    sums, counts = allreduce.reduce([exponents(part) for part in parts]).sums
    return np.exp2(sums / np.maximum(counts, 1) - 0.5) * (counts > 0)


def _find_features(
    coordinates: Coordinates, parts: Sequence[Atoms], summarise: Summarise, allreduce: Reducer
) -> FeatureMap | None:
    """For a linear model. None if the user's columns will do, as they usually will."""
    problem = coordinates.problem
    statistics = coordinates.statistics
    count = len(statistics.pooled.mean)
    displacement = problem.ball.displacement(statistics)
    is_not_label = np.arange(count) < count - bool(problem.loss.labels)
    no_columns = np.zeros(count, dtype=bool)
    features = FeatureMap(np.empty(0, dtype=int), np.empty((0, count + 1)), np.zeros(count), no_columns, statistics)
    exact = no_columns
    rounding = np.zeros(count)
    for _ in range(_MOST_PASSES):
        candidates = is_not_label & ~exact & ~features.redundant
        refine = partial(_refine, features, candidates, displacement, coordinates.free)
        refined = allreduce.on_root(refine, "the columns")
        if refined is None:
            break
        remainders = [Atoms(refined(coordinates.shift_points(part.points)), part.weights) for part in parts]
        features = replace(refined, statistics=allreduce.reduce([summarise(part) for part in remainders]))
        exact, rounding = _exact_columns(features, coordinates, parts, remainders, displacement, allreduce)
    if not (len(features.replaced) or features.redundant.any()):
        return None
    return _drop_exact_remainders(features, exact, rounding, coordinates)


def _refine(features: FeatureMap, candidates: Mask, displacement: Array, free: Mask) -> FeatureMap | None:
    """With one more regression of each candidate column that needs it. None if none does."""
    columns = np.arange(len(candidates))
    moments = features.with_noise(features.statistics.pooled, displacement)
    thresholds = np.where(np.isin(columns, features.replaced), _REFINE, _NEARLY_DEPENDENT)
    fits = dependent_columns(moments, candidates, thresholds)
    if not fits:
        return None

    # With n rows, n - 1 independent columns and a constant add up to any other.
    independent = candidates & (moments.deviation > 0) & ~np.isin(columns, list(fits))
    spanned = np.cumsum(independent) >= moments.count - 1
    may_drop = free.all() and not displacement.any()
    regressions = dict(zip(features.replaced.tolist(), features.regressions, strict=True))
    redundant = features.redundant.copy()
    for column, fit in fits.items():
        if may_drop and spanned[column] and column < columns[-1] and column not in regressions:
            redundant[column] = True
        else:
            regressions[column] = regressions.get(column, 0.0) + features.pull_back(fit)
    replaced = sorted(regressions)
    table = np.array([regressions[column] for column in replaced]).reshape(-1, len(columns) + 1)
    return replace(features, replaced=np.array(replaced, dtype=int), regressions=table, redundant=redundant)


def dependent_columns(moments: Moments, considered: Mask, thresholds: Array | float) -> dict[int, Array]:
    """For each column with 1 - R^2 on the earlier ones below its threshold, its coefficients on (columns, 1).

    This is Gram-Schmidt on the correlations. A column that is returned is left out of the later regressions.
    """
    varying = np.flatnonzero(considered & (moments.deviation > 0))
    deviation = moments.deviation[varying]
    least = np.broadcast_to(thresholds, considered.shape)[varying]
    correlation = moments.covariance[np.ix_(varying, varying)] / np.outer(deviation, deviation)
    deadline.check()
    if is_positive_definite(correlation - np.diag(least)):
        return {}

    # Each axis combines the kept columns into one of unit variance, which is uncorrelated with the others.
    axes = np.zeros_like(correlation)
    kept: list[int] = []
    fits = {}
    for position, column in enumerate(varying.tolist()):
        deadline.check()
        rank = len(kept)
        components = axes[:rank, :rank] @ correlation[position, kept]
        fit = components @ axes[:rank, :rank]
        unexplained = 1 - components @ components
        uncertainty = min(least[position], _NEARLY_DEPENDENT) * (1 + fit @ fit)  # Large coefficients magnify rounding.
        if unexplained > max(least[position], uncertainty):
            axes[rank, : rank + 1] = np.append(-fit, 1.0) / np.sqrt(unexplained)
            kept.append(position)
            continue
        coefficients = np.zeros(len(considered))
        coefficients[varying[kept]] = fit * deviation[position] / deviation[kept]
        fits[column] = np.append(coefficients, moments.mean[column] - coefficients @ moments.mean)
    return fits


def _exact_columns(
    features: FeatureMap,
    coordinates: Coordinates,
    parts: Sequence[Atoms],
    remainders: Sequence[Atoms],
    displacement: Array,
    allreduce: Reducer,
) -> tuple[Mask, Array]:
    """Marks the columns whose remainder is only rounding in every row. Also gives that rounding in a typical row."""
    replaced = features.replaced
    coefficients = np.abs(features.regressions)
    coefficients[np.arange(len(replaced)), replaced] = 1.0
    entry_errors = [Atoms(_entry_errors(part.points, coordinates), part.weights) for part in parts]
    # A regression spreads each row's rounding over the others. An outlier's must not excuse them all.
    typical = coefficients @ _typical_sizes(entry_errors, allreduce)
    moves = coefficients[:, :-1] @ displacement

    reductions = []
    for part, errors in zip(remainders, entry_errors, strict=True):
        allowed = 2 * (errors.points @ coefficients.T) + 8 * typical
        exceeds = (np.abs(part.points[:, replaced]) + moves > allowed)[part.weights > 0].any(axis=0)
        reductions.append(Reduction(maxima=(any_of(exceeds),), about="whether a column is more than a sum of others"))
    exact = np.zeros(len(displacement), dtype=bool)
    exact[replaced] = ~allreduce.reduce(reductions).maxima[0]
    rounding = np.zeros(len(displacement))
    rounding[replaced] = typical
    return exact, rounding


def _entry_errors(points: Array, coordinates: Coordinates) -> Array:
    """How far each entry of (point, 1) may be from what was meant, or its product with a coefficient from exact."""
    if_whole = np.minimum(EPSILON * np.abs(coordinates.shift_points(points)), _WHOLE_NUMBER_ERROR)
    errors = np.where(points == np.round(points), if_whole, EPSILON * np.abs(points))
    return np.column_stack([errors, np.full(len(errors), EPSILON)])


def _drop_exact_remainders(features: FeatureMap, exact: Mask, rounding: Array, coordinates: Coordinates) -> FeatureMap:
    """An exact column's remainder is taken as zero. Its weight is zero too, if the others are free to take it."""
    target = len(rounding) - 1
    zero = exact & (np.arange(len(rounding)) < target)
    redundant = features.redundant.copy()
    effects = np.abs(features.regressions[:, :target]) * coordinates.statistics.pooled.width[:target]
    for column, effect in zip(features.replaced, effects, strict=True):
        if zero[column]:
            terms = np.flatnonzero(effect > 16 * rounding[column])
            redundant[column] = coordinates.free[[column, -1, *terms]].all()

    noise = np.where(zero, np.maximum(features.statistics.pooled.magnitude, 1e-300), 0.0)
    if coordinates.original.integer:  # Whole weights cannot be mixed.
        return FeatureMap(features.replaced[:0], features.regressions[:0], 0 * noise, redundant, coordinates.statistics)
    strata = tuple(stratum.without(zero) if stratum.count else stratum for stratum in features.statistics.strata)
    return replace(
        features,
        noise=noise,
        redundant=redundant,
        statistics=replace(features.statistics, strata=strata),
        exact_fit=bool(exact[target]),
        target_rounding=float(rounding[target]),
    )
