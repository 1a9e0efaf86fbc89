"""What a loss f(x, xi) must provide. It is convex in the decision x; xi is one sample."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from ...arrays import EPSILON, Array
from ..census import Moments
from ..features import Features
from ..sets import Polytope
from .links import Link


class Loss(ABC):
    labels: tuple[float, ...] = ()
    """For a classifier, the values that the last column takes. That column can only be flipped."""
    features: Features | None = None
    """For a linear model, the columns that x weighs, if they are not those of the points."""

    @abstractmethod
    def tangents(self, x: Array, points: Array) -> tuple[Array, Array]:
        """The loss at each point, and a subgradient in x at each."""

    def values(self, x: Array, points: Array) -> Array:
        return self.tangents(x, points)[0]

    def try_out(self, decision: Polytope, points: Array) -> None:  # noqa: B027
        """Raise InputError if the loss is not what the methods assume. Built-in losses need no trial."""

    def least(self, decision: Polytope, moments: Moments) -> float:
        """A value that the loss is never below, for any decision and any point within the samples' extremes."""
        return -np.inf

    @abstractmethod
    def guess(self, moments: Moments, blur: Array, domain: Polytope) -> tuple[Array, Array]:
        """A first decision, and a matrix whose columns are natural steps from it.

        `blur` is how far the ambiguity may move each column, on average.
        """

    def rounding(self, x: Array, sizes: Array, value: float) -> float:
        """How far rounding can move a mean loss of about `value`, at points whose entries have these sizes."""
        return 4 * EPSILON * abs(value)

    def hidden_terms(self, x: Array, points: Array) -> float:
        """The size of the terms that add up to the loss at such points, where `rounding` cannot know it."""
        return 0.0

    def enclosure(self, moments: Moments, domain: Polytope, value: float) -> tuple[Array, Array] | None:
        """An ellipsoid, as its centre and its axes, that holds every decision whose mean loss is at most `value`."""
        return None

    def receding(self) -> "Loss | None":
        """The loss's rate of change far along a direction x, where it is known and can be negative."""
        return None


@dataclass(frozen=True)
class Ridge:
    """The function xi -> link(direction @ xi + offset)."""

    direction: Array
    offset: float
    link: Link


class RidgeLoss(Loss):
    """A loss that, at any x, is the largest of a few ridges. Its worst case is a search in one dimension."""

    steepest: float = 1.0
    """The steepest slope of its links."""

    @abstractmethod
    def ridges(self, x: Array, label: float) -> list[Ridge]:
        """The ridges for samples with this label. Each direction is affine in x."""

    def over_features(self, points: Array) -> tuple["RidgeLoss", Array]:
        """The same loss as one of the features, and those of the points. Their scores lose no digits."""
        return self, points

    def ridge_scores(self, x: Array, label: float, points: Array) -> list[Array]:
        loss, points = self.over_features(points)
        return [points @ ridge.direction + ridge.offset for ridge in loss.ridges(x, label)]

    @abstractmethod
    def direction_gradient(self, ridge: int, label: float, step: Array) -> Array:
        """The gradient in x of one ridge's direction @ step."""

    def coefficients(self, size: int, label: float) -> list[tuple[Link, Array]]:
        """For each ridge, the matrix for which its score is (x, 1) @ matrix @ (point, 1)."""
        far = 2.0**200  # So far along a coordinate that the constant part vanishes, and the division is exact.
        probes = [self.ridges(x, label) for x in np.vstack([far * np.eye(size), np.zeros(size)])]
        table = np.array([[np.append(ridge.direction, ridge.offset) for ridge in probe] for probe in probes])
        table[:-1] = (table[:-1] - table[-1]) / far
        return [(ridge.link, table[:, k]) for k, ridge in enumerate(probes[-1])]

    def scores(self, point: Array, size: int) -> list[tuple[Link, Array, float]]:
        """Each ridge at one point, as a link of slope @ x + offset."""
        loss, (features,) = self.over_features(point[None])
        forms = [(link, matrix @ np.append(features, 1.0)) for link, matrix in loss.coefficients(size, point[-1])]
        return [(link, form[:-1], form[-1]) for link, form in forms]
