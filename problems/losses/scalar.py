"""Convex, nondecreasing functions of one score, from which the built-in losses are made."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from ...common.arrays import Array


class ScalarLoss(ABC):
    max_slope: float
    """The least upper bound of the slope."""

    @abstractmethod
    def value(self, score: Array) -> Array: ...

    @abstractmethod
    def slope(self, score: Array) -> Array: ...

    @abstractmethod
    def curvature(self, score: Array) -> Array: ...

    def decay_length(self, score: Array) -> Array:
        """How far a score at which a curved link rises can fall, before the slope is all but gone."""
        return score

    def maximiser_bound(self, score: Array, step: float) -> Array:
        """A bound above every z with z <= score + step * slope(z)."""
        return score + step * self.max_slope

    def envelope_bound(self, score: Array, step: float) -> Array:
        """A bound above value(z) - (z - score)^2 / (2 step), for every z."""
        return np.full_like(score, np.inf)


@dataclass(frozen=True)
class Linear(ScalarLoss):
    max_slope: float = 1.0

    def value(self, score: Array) -> Array:
        return self.max_slope * score

    def slope(self, score: Array) -> Array:
        return np.full_like(score, self.max_slope)

    def curvature(self, score: Array) -> Array:
        return np.zeros_like(score)


@dataclass(frozen=True)
class SquaredHinge(ScalarLoss):
    """The square of the positive part."""

    max_slope: float = np.inf

    def value(self, score: Array) -> Array:
        return np.square(np.maximum(score, 0.0))

    def slope(self, score: Array) -> Array:
        return 2 * np.maximum(score, 0.0)

    def curvature(self, score: Array) -> Array:
        return 2.0 * (score >= 0)

    def maximiser_bound(self, score: Array, step: float) -> Array:
        return np.maximum(score, score / (1 - 2 * step)) if 2 * step < 1 else np.full_like(score, np.inf)

    def envelope_bound(self, score: Array, step: float) -> Array:
        return self.value(score) / (1 - 2 * step) if 2 * step < 1 else np.full_like(score, np.inf)


@dataclass(frozen=True)
class OneSidedHuber(ScalarLoss):
    """Half the square of the positive part until its slope reaches `steepest`, and linear beyond."""

    max_slope: float

    def value(self, score: Array) -> Array:
        slope = self.slope(score)
        return slope * (score - slope / 2)

    def slope(self, score: Array) -> Array:
        return np.clip(score, 0.0, self.max_slope)

    def curvature(self, score: Array) -> Array:
        return 1.0 * ((score >= 0) & (score < self.max_slope))


@dataclass(frozen=True)
class Softplus(ScalarLoss):
    """log(1 + exp(score))."""

    max_slope: float = 1.0

    def value(self, score: Array) -> Array:
        return np.logaddexp(0.0, score)

    def slope(self, score: Array) -> Array:
        return np.exp(-np.logaddexp(0.0, -score))

    def curvature(self, score: Array) -> Array:
        small = np.exp(-np.abs(score))
        return small / (1 + small) ** 2

    def decay_length(self, score: Array) -> Array:
        return np.maximum(score, 0.0) + 5


class Symmetrised(ScalarLoss):
    """A link of the score's size. It is convex, but unlike the others it falls where the score is negative."""

    def __init__(self, half: ScalarLoss) -> None:
        self._half, self.max_slope = half, half.max_slope

    def value(self, score: Array) -> Array:
        return self._half.value(np.abs(score))

    def slope(self, score: Array) -> Array:
        return np.copysign(self._half.slope(np.abs(score)), score)

    def curvature(self, score: Array) -> Array:
        return self._half.curvature(np.abs(score))
