"""What a loss f(x, xi) must provide. It is convex in the decision x; xi is one sample."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from ..arrays import Array
from .census import Moments
from .links import Link
from .sets import Polytope


class Loss(ABC):
    labels: tuple[float, ...] = ()
    """For a classifier, the values that the last column takes. That column never moves."""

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

    def guess(self, moments: Moments, blur: Array, domain: Polytope) -> tuple[Array, Array]:
        """A first decision, and a matrix whose columns are natural steps from it.

        `blur` is how far the ambiguity may move each column, on average.
        """
        width = domain.upper - domain.lower
        start = domain.clip(np.zeros(domain.size))
        return start, np.diag(np.where(np.isfinite(width) & (width > 0), width / 4, 1 + np.abs(start)))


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

    @abstractmethod
    def direction_gradient(self, ridge: int, label: float, step: Array) -> Array:
        """The gradient in x of one ridge's direction @ step."""

    def scores(self, point: Array, size: int) -> list[tuple[Link, Array, float]]:
        """Each ridge at one point, as a link of slope @ x + offset."""
        probes = [self.ridges(x, point[-1]) for x in np.vstack([np.zeros(size), np.eye(size)])]
        values = np.array([[ridge.direction @ point + ridge.offset for ridge in ridges] for ridges in probes])
        return [(ridge.link, values[1:, k] - values[0, k], values[0, k]) for k, ridge in enumerate(probes[0])]
