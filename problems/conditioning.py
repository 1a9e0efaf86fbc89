"""What the rows show and their moments do not: columns that nearly cancel, and entries far beyond all others.

A far entry, such as a missing-value code of nine nines, sets its column's variance alone. If a classifier gets its row
right, the row costs nothing and carries no weight, and steps of the size that the variance suggests are far too short.
The steps are then taken from the other rows. That changes no bound, only how soon the bounds meet.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Array, Mask
from ..tally import Tally, whether
from .ambiguity import Dro
from .census import Census, Moments
from .clusters import Atoms
from .coordinates import Coordinates
from .dependence import Network, find_features, typical_sizes
from .features import Features
from .losses.linear_models import LinearModel

FAR = 1e3
"""An entry is far if it is so many times the typical one of its column."""

Surveyor = Callable[[Atoms], Census]


@dataclass(frozen=True)
class Conditioning:
    """The same for all agents. Without it they can still solve most problems, and their bounds still hold."""

    features: Features | None = None
    typical: Array | None = None
    """If some column has far entries: about the geometric mean of each column's sizes, as the loss sees them."""
    weighty: tuple[Census, Census] | None = None
    """If far rows carry no weight: the census of the other rows' points, and that of their features."""
    bulk: tuple[Census, Census] | None = None
    """The same without any far row, where some seemed to carry weight. It serves a second attempt."""

    def second_attempt(self) -> "Conditioning | None":
        return self.bulk and replace(self, weighty=self.bulk, bulk=None)

    def for_steps(self, coordinates: Coordinates) -> tuple[Dro, Census]:
        """The problem and the census from which to take a first guess and natural steps."""
        problem, census, ball = coordinates.problem, coordinates.census, coordinates.problem.ball
        if not (self.weighty and isinstance(problem.loss, LinearModel)):
            return problem, census
        points, features = self.weighty
        ball = replace(ball, support=ball.supports(census), scales=ball.units(census) * ball.moving)
        loss = problem.loss.over(problem.loss.features and replace(problem.loss.features, census=features))
        return replace(problem, loss=loss, ball=ball), points


def condition(
    problem: Dro, census: Census, parts: Sequence[Atoms], survey: Surveyor, network: Network, discreet: bool
) -> Conditioning:
    """`parts` are the samples of this process's agents. Every process must ask.

    The census without the far rows, taken from the whole, shows those rows. To be `discreet`, it is only estimated.
    """
    coordinates, features = Coordinates(problem, census), None
    if isinstance(problem.loss, LinearModel):
        features = find_features(coordinates, parts, survey, network)
        coordinates = Coordinates(problem, census, features=features)
    used = coordinates.features
    points = [Atoms(coordinates.points(own.points), own.weights) for own in parts]
    seen = [Atoms(used(own.points), own.weights) for own in points] if used else points

    typical = typical_sizes(seen, network)
    columns = _size((used.census if used else coordinates.census).pooled) > FAR * typical
    if not columns.any():
        return Conditioning(features)
    if not problem.loss.labels:
        return Conditioning(features, typical)

    if discreet:
        estimate = coordinates.census.with_typical(np.where(columns, typical, np.nan))
        return Conditioning(features, typical, bulk=None if used else (estimate, estimate))

    def without_rows_far_in(chosen: Mask) -> Conditioning:
        def census_of(tables: Sequence[Atoms]) -> Census:
            kept = (own.weights * ~(marks & chosen).any(axis=1) for own, marks in zip(tables, far, strict=True))
            return network.of([survey(Atoms(own.points, weights)) for own, weights in zip(tables, kept, strict=True)])

        of_points = census_of(points)
        weighty = of_points, census_of(seen) if used else of_points
        return Conditioning(features, typical, weighty if of_points.pooled.count > 1 else None)

    # A column whose far rows a first guess from the other rows gets wrong keeps its scale: those rows pin its weight.
    far = [np.abs(own.points) > FAR * typical for own in seen]
    found = without_rows_far_in(columns)
    rough, moments = found.for_steps(coordinates)
    x = network.once(lambda: rough.loss.guess(moments.pooled, rough.ball.blur(moments), rough.decision)[0], "a guess")
    wrong = [(rough.loss.values(x, own.points) > 10) & (own.weights > 0) for own in points]
    pinned = [whether(marks[rows].any(axis=0)) for marks, rows in zip(far, wrong, strict=True)]
    pinned = network.of([Tally(peaks=(own,), about="which columns' far rows count") for own in pinned]).peaks[0]
    if not (columns & pinned).any():
        return found
    first = without_rows_far_in(columns & ~pinned) if (columns & ~pinned).any() else Conditioning(features, typical)
    return replace(first, bulk=found.weighty)


def _size(moments: Moments) -> Array:
    return np.abs(moments.mean) + moments.deviation
