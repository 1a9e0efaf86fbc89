"""What a loss f(x, xi) must provide. It is convex in the decision x; xi is one sample."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from ...common.arrays import EPSILON, Array
from ..features import FeatureMap
from ..sets import Polytope
from ..statistics import Moments
from .scalar import ScalarLoss


class Loss(ABC):
    labels: tuple[float, ...] = ()
    """For a classifier, the values that the last column takes. That column can only be flipped."""
    features: FeatureMap | None = None
    """For a linear model, the columns that x weighs, if they are not those of the points."""

    @abstractmethod
    def tangents(self, x: Array, points: Array) -> tuple[Array, Array]:
        """The loss at each point, and a subgradient in x at each."""

    def values(self, x: Array, points: Array) -> Array:
        return self.tangents(x, points)[0]

    def validate(self, decision: Polytope, points: Array) -> None:  # noqa: B027
        """Raise InputError if the loss is not what the methods assume. Built-in losses need no trial."""

    def lower_bound(self, decision: Polytope, moments: Moments) -> float:
        """A value that the loss is never below, for any decision and any point within the samples' extremes."""
        return -np.inf

    @abstractmethod
    def initial_guess(self, moments: Moments, blur: Array, domain: Polytope) -> tuple[Array, Array]:
        """A first decision, and a matrix whose columns are natural steps from it.

        `blur` is how far the ambiguity may move each column, on average.
        """

    def rounding_error(self, x: Array, sizes: Array, value: float) -> float:
        """How far rounding can move a mean loss of about `value`, at points whose entries have these sizes."""
        return 4 * EPSILON * abs(value)

    def term_size(self, x: Array, points: Array) -> float:
        """The size of the terms that add up to the loss at such points, where `rounding` cannot know it."""
        return 0.0

    def sublevel_ellipsoid(self, moments: Moments, domain: Polytope, value: float) -> tuple[Array, Array] | None:
        """An ellipsoid, as its centre and its axes, that holds every decision whose mean loss is at most `value`."""
        return None

    def recession(self) -> "Loss | None":
        """The loss's rate of change far along a direction x, where it is known and can be negative."""
        return None


@dataclass(frozen=True)
class Piece:
    """The function xi -> link(direction @ xi + offset)."""

    direction: Array
    offset: float
    scalar_loss: ScalarLoss


class PiecewiseLoss(Loss):
    """A loss that, at any x, is the largest of a few ridges. Its worst case is a search in one dimension."""

    max_slope: float = 1.0
    """The steepest slope of its links."""

    @abstractmethod
    def pieces(self, x: Array, label: float) -> list[Piece]:
        """The ridges for samples with this label. Each direction is affine in x."""

    def in_features(self, points: Array) -> tuple["PiecewiseLoss", Array]:
        """The same loss as one of the features, and those of the points. Their scores lose no digits."""
        return self, points

    def piece_scores(self, x: Array, label: float, points: Array) -> list[Array]:
        loss, points = self.in_features(points)
        return [points @ ridge.direction + ridge.offset for ridge in loss.pieces(x, label)]

    @abstractmethod
    def direction_gradient(self, ridge: int, label: float, step: Array) -> Array:
        """The gradient in x of one ridge's direction @ step."""

    def bilinear_forms(self, size: int, label: float) -> list[tuple[ScalarLoss, Array]]:
        """For each ridge, the matrix for which its score is (x, 1) @ matrix @ (point, 1)."""
        far = 2.0**200  # So far along a coordinate that the constant part vanishes, and the division is exact.
        probes = [self.pieces(x, label) for x in np.vstack([far * np.eye(size), np.zeros(size)])]
        table = np.array([[np.append(ridge.direction, ridge.offset) for ridge in probe] for probe in probes])
        table[:-1] = (table[:-1] - table[-1]) / far
        return [(ridge.scalar_loss, table[:, k]) for k, ridge in enumerate(probes[-1])]

    def pieces_at(self, point: Array, size: int) -> list[tuple[ScalarLoss, Array, float]]:
        """Each ridge at one point, as a link of slope @ x + offset."""
        loss, (features,) = self.in_features(point[None])
        forms = [(link, matrix @ np.append(features, 1.0)) for link, matrix in loss.bilinear_forms(size, point[-1])]
        return [(link, form[:-1], form[-1]) for link, form in forms]
