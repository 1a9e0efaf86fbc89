"""Convex, nondecreasing functions of one score, from which the built-in losses are made."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from ...arrays import Array


class Link(ABC):
    steepest: float
    """The least upper bound of the slope."""

    @abstractmethod
    def value(self, score: Array) -> Array: ...

    @abstractmethod
    def slope(self, score: Array) -> Array: ...

    @abstractmethod
    def curvature(self, score: Array) -> Array: ...

    def descent(self, score: Array) -> Array:
        """How far a score at which a curved link rises can fall, before the slope is all but gone."""
        return score

    def proximal_ascent(self, score: Array, step: float) -> Array:
        """A bound above every z with z <= score + step * slope(z)."""
        return score + step * self.steepest

    def proximal_peak(self, score: Array, step: float) -> Array:
        """A bound above value(z) - (z - score)^2 / (2 step), for every z."""
        return np.full_like(score, np.inf)


@dataclass(frozen=True)
class Linear(Link):
    steepest: float = 1.0

    def value(self, score: Array) -> Array:
        return self.steepest * score

    def slope(self, score: Array) -> Array:
        return np.full_like(score, self.steepest)

    def curvature(self, score: Array) -> Array:
        return np.zeros_like(score)


@dataclass(frozen=True)
class Square(Link):
    """The square of the positive part."""

    steepest: float = np.inf

    def value(self, score: Array) -> Array:
        return np.square(np.maximum(score, 0.0))

    def slope(self, score: Array) -> Array:
        return 2 * np.maximum(score, 0.0)

    def curvature(self, score: Array) -> Array:
        return 2.0 * (score >= 0)

    def proximal_ascent(self, score: Array, step: float) -> Array:
        return np.maximum(score, score / (1 - 2 * step)) if 2 * step < 1 else np.full_like(score, np.inf)

    def proximal_peak(self, score: Array, step: float) -> Array:
        return self.value(score) / (1 - 2 * step) if 2 * step < 1 else np.full_like(score, np.inf)


@dataclass(frozen=True)
class SoftRamp(Link):
    """Half the square of the positive part until its slope reaches `steepest`, and linear beyond."""

    steepest: float

    def value(self, score: Array) -> Array:
        slope = self.slope(score)
        return slope * (score - slope / 2)

    def slope(self, score: Array) -> Array:
        return np.clip(score, 0.0, self.steepest)

    def curvature(self, score: Array) -> Array:
        return 1.0 * ((score >= 0) & (score < self.steepest))


@dataclass(frozen=True)
class Softplus(Link):
    """log(1 + exp(score))."""

    steepest: float = 1.0

    def value(self, score: Array) -> Array:
        return np.logaddexp(0.0, score)

    def slope(self, score: Array) -> Array:
        return np.exp(-np.logaddexp(0.0, -score))

    def curvature(self, score: Array) -> Array:
        small = np.exp(-np.abs(score))
        return small / (1 + small) ** 2

    def descent(self, score: Array) -> Array:
        return np.maximum(score, 0.0) + 5


class Mirrored(Link):
    """A link of the score's size. It is convex, but unlike the others it falls where the score is negative."""

    def __init__(self, half: Link) -> None:
        self._half, self.steepest = half, half.steepest

    def value(self, score: Array) -> Array:
        return self._half.value(np.abs(score))

    def slope(self, score: Array) -> Array:
        return np.copysign(self._half.slope(np.abs(score)), score)

    def curvature(self, score: Array) -> Array:
        return self._half.curvature(np.abs(score))
