"""Which columns are combinations of others. Their moments suggest it, and only the rows can confirm it.

A covariance has lost half the digits of a small remainder. So a column that the earlier ones nearly add up to is
replaced by its remainder, row by row, and the moments are taken again, until no column is nearly such a sum. A
remainder counts as zero only if in every row it is within the rounding of that row's entries.

What the rows show and their moments do not: columns that nearly cancel, and entries far beyond all others.

A far entry, such as a missing-value code of nine nines, sets its column's variance alone. If a classifier gets its row
right, the row costs nothing and carries no weight, and steps of the size that the variance suggests are far too short.
The steps are then taken from the other rows. That changes no bound, only how soon the bounds meet.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Protocol, TypeVar

import numpy as np

from ..common import deadline
from ..common.arrays import EPSILON, Array, Mask, is_positive_definite
from ..common.reduction import Reduction, any_of
from .ambiguity import DroProblem
from .clusters import Atoms
from .coordinates import Coordinates
from .features import FeatureMap
from .losses.linear_models import LinearModel
from .statistics import Moments, SampleStatistics

_NEARLY = 1e-10
"""A column is replaced if less than this share of its variance is its own."""
_REFINE = 0.25
"""A remainder is regressed again if less than this share of its variance is its own."""
_MOST_PASSES, _BATCH = 6, 4096
_WHOLE = 0.01
"""A whole number is exact, so however large it is, it excuses no more than this."""

T = TypeVar("T")


class Network(Protocol):
    def reduce(self, parts: Sequence[T]) -> T:
        """From a summary for each of this process's agents to that of all agents."""
        ...

    def once(self, compute: Callable[[], T], about: str) -> T:
        """Worked out by one process from the totals, so that all have the same to the last bit."""
        ...


def dependent_columns(moments: Moments, considered: Mask, least_shares: Array | float) -> dict[int, Array]:
    """For each column that has less than its least share of variance to itself, its coefficients on (columns, 1).

    This is Gram-Schmidt on the correlations. A column that is returned is left out of the later regressions.
    """
    varying = np.flatnonzero(considered & (moments.deviation > 0))
    deviation, least = moments.deviation[varying], np.broadcast_to(least_shares, considered.shape)[varying]
    correlation = moments.covariance[np.ix_(varying, varying)] / np.outer(deviation, deviation)
    deadline.check()
    if is_positive_definite(correlation - np.diag(least)):
        return {}
    # Each axis combines the kept columns into one of unit variance, which is uncorrelated with the others.
    axes, kept, found = np.zeros_like(correlation), list[int](), {}
    for position, column in enumerate(varying.tolist()):
        deadline.check()
        rank = len(kept)
        along = axes[:rank, :rank] @ correlation[position, kept]
        fit, share = along @ axes[:rank, :rank], 1 - along @ along
        if share > max(least[position], min(least[position], _NEARLY) * (1 + fit @ fit)):
            axes[rank, : rank + 1] = np.append(-fit, 1.0) / np.sqrt(share)
            kept.append(position)
            continue
        coefficients = np.zeros(len(considered))
        coefficients[varying[kept]] = fit * deviation[position] / deviation[kept]
        found[column] = np.append(coefficients, moments.mean[column] - coefficients @ moments.mean)
    return found


def find_features(
    coordinates: Coordinates, parts: Sequence[Atoms], survey: Callable[[Atoms], SampleStatistics], network: Network
) -> FeatureMap | None:
    """For a linear model, from each agent's samples. None if the given columns will do, as they usually will."""
    problem, census = coordinates.problem, coordinates.statistics
    count, blur = len(census.pooled.mean), problem.ball.displacement(census)
    modelled = np.arange(count) < count - bool(problem.loss.labels)
    nothing = np.zeros(count, dtype=bool)
    features = FeatureMap(np.empty(0, dtype=int), np.empty((0, count + 1)), np.zeros(count), nothing, census)
    confirmed, rounding = nothing, np.zeros(count)
    for _ in range(_MOST_PASSES):
        open_ = modelled & ~confirmed & ~features.redundant
        revised = network.once(lambda: _revised(features, open_, blur, coordinates.free), "the columns")  # noqa: B023
        if revised is None:
            break
        remainders = [Atoms(revised(coordinates.shift_points(own.points)), own.weights) for own in parts]
        features = replace(revised, statistics=network.reduce(list(map(survey, remainders))))
        confirmed, rounding = _confirmed(features, coordinates, parts, remainders, blur, network)
    if not (len(features.replaced) or features.redundant.any()):
        return None
    return _settled(features, confirmed, rounding, coordinates)


def _revised(features: FeatureMap, open_: Mask, blur: Array, free: Mask) -> FeatureMap | None:
    """With one more regression of each open column that needs it. None if none does."""
    moments, count = features.with_noise(features.statistics.pooled, blur), len(open_)
    least = np.where(np.isin(np.arange(count), features.replaced), _REFINE, _NEARLY)
    if not (found := dependent_columns(moments, open_, least)):
        return None
    rows, held = dict(zip(features.replaced.tolist(), features.regressions, strict=True)), features.redundant.copy()
    # With n rows, n - 1 independent columns and a constant add up to any other.
    independent = open_ & (moments.deviation > 0) & ~np.isin(np.arange(count), list(found))
    spanned = np.cumsum(independent) >= moments.count - 1
    for column, fit in found.items():
        if spanned[column] and column < count - 1 and free.all() and not (blur.any() or column in rows):
            held[column] = True
        else:
            rows[column] = rows.get(column, 0.0) + features.pull_back(fit)
    table = np.array([rows[column] for column in sorted(rows)]).reshape(-1, count + 1)
    return replace(features, replaced=np.array(sorted(rows), dtype=int), regressions=table, redundant=held)


def _confirmed(
    features: FeatureMap,
    coordinates: Coordinates,
    parts: Sequence[Atoms],
    remainders: Sequence[Atoms],
    blur: Array,
    network: Network,
) -> tuple[Mask, Array]:
    """The columns whose remainder is only rounding in every row; and for each replaced one, that in a typical row."""
    replaced, terms = features.replaced, np.abs(features.regressions)
    terms[np.arange(len(replaced)), replaced] = 1.0
    bits = [Atoms(_last_bits(own.points, coordinates), own.weights) for own in parts]
    errors = [own.points @ terms.T for own in bits]
    # A regression spreads each row's rounding over the others. A far row's must not excuse them all.
    typical = terms @ typical_sizes(bits, network)

    moves, tallies = terms[:, :-1] @ blur, list[Any]()
    for own, error in zip(remainders, errors, strict=True):
        exceeds = (np.abs(own.points[:, replaced]) + moves > 2 * error + 8 * typical)[own.weights > 0].any(axis=0)
        tallies.append(Reduction(maxima=(any_of(exceeds),), about="whether a column is more than a sum of others"))
    confirmed, rounding = np.zeros(len(blur), dtype=bool), np.zeros(len(blur))
    confirmed[replaced], rounding[replaced] = ~network.reduce(tallies).maxima[0], typical
    return confirmed, rounding


def typical_sizes(parts: Sequence[Atoms], network: Network) -> Array:
    """For each column, about the geometric mean of the nonzero entries' sizes. Far entries hardly move it."""

    def exponents(atoms: Atoms) -> Reduction:
        sums, counts = np.zeros((2, atoms.points.shape[1]))
        for first in range(0, len(atoms.points), _BATCH):
            rows = atoms.points[first : first + _BATCH][atoms.weights[first : first + _BATCH] > 0]
            sums += np.frexp(rows)[1].sum(axis=0)
            counts += np.count_nonzero(rows, axis=0)
        return Reduction((sums, counts), about="the binary exponents of the columns")

    sums, counts = network.reduce(list(map(exponents, parts))).sums
    return np.exp2(sums / np.maximum(counts, 1) - 0.5) * (counts > 0)


def _last_bits(given: Array, coordinates: Coordinates) -> Array:
    """How far each entry of (point, 1) may be from what was meant, or its product with a coefficient from exact."""
    inner = coordinates.shift_points(given)
    bits = np.where(given == np.round(given), np.minimum(EPSILON * np.abs(inner), _WHOLE), EPSILON * np.abs(given))
    return np.column_stack([bits, np.full(len(bits), EPSILON)])


def _settled(features: FeatureMap, confirmed: Mask, rounding: Array, coordinates: Coordinates) -> FeatureMap:
    """A confirmed column is held at zero if the others are free to take its weight. If not, its remainder is zero."""
    replaced, held, target = features.replaced, features.redundant.copy(), len(rounding) - 1
    effects = np.abs(features.regressions[:, :target]) * coordinates.statistics.pooled.width[:target]
    for column, effect in zip(replaced, effects, strict=True):
        if confirmed[column] and column < target:
            held[column] = coordinates.free[[column, -1, *np.flatnonzero(effect > 16 * rounding[column])]].all()
    zero = confirmed & (np.arange(len(rounding)) < target)
    noise = np.where(zero, np.maximum(features.statistics.pooled.magnitude, 1e-300), 0.0)
    census = replace(
        features.statistics, strata=tuple(own.without(zero) if own.count else own for own in features.statistics.strata)
    )
    if coordinates.original.integer:  # Whole weights cannot be mixed.
        return FeatureMap(replaced[:0], features.regressions[:0], 0 * noise, held, coordinates.statistics)
    return FeatureMap(
        replaced, features.regressions, noise, held, census, bool(confirmed[target]), float(rounding[target])
    )


OUTLIER_RATIO = 1e3
"""An entry is far if it is so many times the typical one of its column."""

Surveyor = Callable[[Atoms], SampleStatistics]


@dataclass(frozen=True)
class Conditioning:
    """The same for all agents. Without it they can still solve most problems, and their bounds still hold."""

    features: FeatureMap | None = None
    typical_sizes: Array | None = None
    """If some column has far entries: about the geometric mean of each column's sizes, as the loss sees them."""
    inliers: tuple[SampleStatistics, SampleStatistics] | None = None
    """If far rows carry no weight: the census of the other rows' points, and that of their features."""
    strict_inliers: tuple[SampleStatistics, SampleStatistics] | None = None
    """The same without any far row, where some seemed to carry weight. It serves a second attempt."""

    def second_attempt(self) -> "Conditioning | None":
        return self.strict_inliers and replace(self, inliers=self.strict_inliers, strict_inliers=None)

    def for_scaling(self, coordinates: Coordinates) -> tuple[DroProblem, SampleStatistics]:
        """The problem and the census from which to take a first guess and natural steps."""
        problem, census, ball = coordinates.problem, coordinates.statistics, coordinates.problem.ball
        if not (self.inliers and isinstance(problem.loss, LinearModel)):
            return problem, census
        points, features = self.inliers
        ball = replace(ball, support=ball.supports(census), scales=ball.units(census) * ball.movable)
        loss = problem.loss.with_features(problem.loss.features and replace(problem.loss.features, statistics=features))
        return replace(problem, loss=loss, ball=ball), points


def find_conditioning(
    problem: DroProblem,
    census: SampleStatistics,
    parts: Sequence[Atoms],
    summarise: Surveyor,
    network: Network,
    discreet: bool,
) -> Conditioning:
    """`parts` are the samples of this process's agents. Every process must ask.

    The census without the far rows, taken from the whole, shows those rows. To be `discreet`, it is only estimated.
    """
    coordinates, features = Coordinates(problem, census), None
    if isinstance(problem.loss, LinearModel):
        features = find_features(coordinates, parts, summarise, network)
        coordinates = Coordinates(problem, census, features=features)
    used = coordinates.features
    points = [Atoms(coordinates.shift_points(own.points), own.weights) for own in parts]
    seen = [Atoms(used(own.points), own.weights) for own in points] if used else points

    typical = typical_sizes(seen, network)
    columns = _size((used.statistics if used else coordinates.statistics).pooled) > OUTLIER_RATIO * typical
    if not columns.any():
        return Conditioning(features)
    if not problem.loss.labels:
        return Conditioning(features, typical)

    if discreet:
        estimate = coordinates.statistics.with_typical_sizes(np.where(columns, typical, np.nan))
        return Conditioning(features, typical, strict_inliers=None if used else (estimate, estimate))

    def without_rows_far_in(chosen: Mask) -> Conditioning:
        def census_of(tables: Sequence[Atoms]) -> SampleStatistics:
            kept = (own.weights * ~(marks & chosen).any(axis=1) for own, marks in zip(tables, far, strict=True))
            return network.reduce(
                [summarise(Atoms(own.points, weights)) for own, weights in zip(tables, kept, strict=True)]
            )

        of_points = census_of(points)
        weighty = of_points, census_of(seen) if used else of_points
        return Conditioning(features, typical, weighty if of_points.pooled.count > 1 else None)

    # A column whose far rows a first guess from the other rows gets wrong keeps its scale: those rows pin its weight.
    far = [np.abs(own.points) > OUTLIER_RATIO * typical for own in seen]
    found = without_rows_far_in(columns)
    rough, moments = found.for_scaling(coordinates)
    x = network.once(
        lambda: rough.loss.initial_guess(moments.pooled, rough.ball.displacement(moments), rough.decision)[0], "a guess"
    )
    wrong = [(rough.loss.values(x, own.points) > 10) & (own.weights > 0) for own in points]
    pinned = [any_of(marks[rows].any(axis=0)) for marks, rows in zip(far, wrong, strict=True)]
    pinned = network.reduce([Reduction(maxima=(own,), about="which columns' far rows count") for own in pinned]).maxima[
        0
    ]
    if not (columns & pinned).any():
        return found
    first = without_rows_far_in(columns & ~pinned) if (columns & ~pinned).any() else Conditioning(features, typical)
    return replace(first, strict_inliers=found.inliers)


def _size(moments: Moments) -> Array:
    return np.abs(moments.mean) + moments.deviation
