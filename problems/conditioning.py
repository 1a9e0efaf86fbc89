"""What the rows show and their moments do not: columns that nearly cancel, and entries far beyond all others.

A far entry, such as a missing-value code of nine nines, sets its column's variance alone. If a classifier gets its row
right, the row costs nothing and carries no weight, and steps of the size that the variance suggests are far too short.
The steps are then taken from the other rows. That changes no bound, only how soon the bounds meet.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Array, Mask
from ..tally import Reduction, any_of
from .ambiguity import DroProblem
from .census import Moments, SampleStatistics
from .clusters import Atoms
from .coordinates import Coordinates
from .dependence import Network, find_features, typical_sizes
from .features import FeatureMap
from .losses.linear_models import LinearModel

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
