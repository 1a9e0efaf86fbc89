"""The scalar losses phi(score) that the pieces of the built-in losses are made of. Each is convex and nondecreasing.

A class here says all that the oracles and the solvers know of its function: derivatives, growth, and conic form.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Literal, NamedTuple

import numpy as np

from ...common.arrays import Array

Cone = tuple[Literal["nonnegative", "second_order", "exponential"], int]
"""Its kind and its dimension."""


class Epigraph(NamedTuple):
    """height >= phi(score) if and only if, for some a and b, rows @ (1, score, height / unit, a, b) is in the cones.

    The proximal subproblem has room for these two auxiliary variables, and no more.
    """

    rows: Sequence[Sequence[float]]
    cones: Sequence[Cone]
    unit: float


class ScalarLoss(ABC):
    max_slope: float
    """The supremum of the slope. Where it is infinite, the oracles take phi to grow as score^2 does."""
    is_affine: ClassVar[bool] = False
    """Whether phi(score) = max_slope * score."""
    has_unattained_floor: ClassVar[bool] = False
    """Whether phi tends to zero as the score falls, without reaching it."""
    peak_curvature: ClassVar[float | None] = None
    """phi''(0), if phi'' falls smoothly to both sides of that, by at most a factor of e for each unit of score.

    The interior-point method needs it for its leverage guard, and to know when a move can have several local maxima.
    """
    max_tangent_spacing: ClassVar[float] = np.inf
    """How far from a score a certificate may take the two tangents that stand for phi there."""

    @abstractmethod
    def value(self, score: Array) -> Array: ...

    @abstractmethod
    def slope(self, score: Array) -> Array: ...

    @abstractmethod
    def curvature(self, score: Array) -> Array: ...

    def derivatives(self, score: Array) -> tuple[Array, Array, Array]:
        """The value, the slope and the curvature, where they are quicker to work out together."""
        return self.value(score), self.slope(score), self.curvature(score)

    def epigraph(self, score: float) -> Epigraph:
        """The conic form, scaled by its own size near `score`, since large cones beside small ones cost accuracy."""
        raise TypeError(f"{type(self).__name__} has no conic form")

    def expression(self, score: Any, scales: Array) -> Any:
        """scales * phi(score) in CVXPY, for positive scales."""
        raise TypeError(f"{type(self).__name__} has no form in CVXPY")

    @property
    def asymptote_offset(self) -> float | None:
        """The c for which a curved phi equals max_slope * score + c at all large scores. A limit is not enough."""
        return None

    def decay_length(self, score: Array) -> Array:
        """For a curved phi, how far each score can fall before the slope is all but gone."""
        return score

    def maximiser_bound(self, score: Array, step: float) -> Array:
        """An upper bound on every z with z <= score + step * phi'(z), and so on the maximiser below."""
        return score + step * self.max_slope

    def envelope_bound(self, score: Array, step: float) -> Array:
        """An upper bound on the upper Moreau envelope, max_z  phi(z) - (z - score)^2 / (2 step)."""
        return np.full_like(score, np.inf)


@dataclass(frozen=True)
class Linear(ScalarLoss):
    """max_slope * score."""

    max_slope: float = 1.0
    is_affine = True

    def value(self, score: Array) -> Array:
        return self.max_slope * score

    def slope(self, score: Array) -> Array:
        return np.full_like(score, self.max_slope)

    def curvature(self, score: Array) -> Array:
        return np.zeros_like(score)

    def epigraph(self, score: float) -> Epigraph:
        size = max(abs(score), 1.0)
        return Epigraph([[0, -self.max_slope / size, 1, 0, 0]], [("nonnegative", 1)], size)

    def expression(self, score: Any, scales: Array) -> Any:
        import cvxpy as cp

        return cp.multiply(self.max_slope * scales, score)


@dataclass(frozen=True)
class SquaredHinge(ScalarLoss):
    """max(score, 0)^2."""

    max_slope: float = np.inf

    def value(self, score: Array) -> Array:
        return np.square(np.maximum(score, 0.0))

    def slope(self, score: Array) -> Array:
        return 2 * np.maximum(score, 0.0)

    def curvature(self, score: Array) -> Array:
        return 2.0 * (score >= 0)

    def epigraph(self, score: float) -> Epigraph:
        """size * a >= score, and height / size^2 >= a^2."""
        size = max(abs(score), 1.0)
        rows = [[0, -1 / size, 0, 1, 0], [1, 0, 1, 0, 0], [-1, 0, 1, 0, 0], [0, 0, 0, 2, 0]]
        return Epigraph(rows, [("nonnegative", 1), ("second_order", 3)], size**2)

    def expression(self, score: Any, scales: Array) -> Any:
        import cvxpy as cp

        # Scaled within the cone, which then holds numbers near one.
        return cp.square(cp.pos(cp.multiply(np.sqrt(scales), score)))

    def maximiser_bound(self, score: Array, step: float) -> Array:
        return np.maximum(score, score / (1 - 2 * step)) if 2 * step < 1 else np.full_like(score, np.inf)

    def envelope_bound(self, score: Array, step: float) -> Array:
        return self.value(score) / (1 - 2 * step) if 2 * step < 1 else np.full_like(score, np.inf)


@dataclass(frozen=True)
class OneSidedHuber(ScalarLoss):
    """max(score, 0)^2 / 2 until its slope reaches `max_slope`, and affine beyond."""

    max_slope: float

    def value(self, score: Array) -> Array:
        slope = self.slope(score)
        return slope * (score - slope / 2)

    def slope(self, score: Array) -> Array:
        return np.clip(score, 0.0, self.max_slope)

    def curvature(self, score: Array) -> Array:
        return 1.0 * ((score >= 0) & (score < self.max_slope))

    def epigraph(self, score: float) -> Epigraph:
        """max_slope * (a + b) >= score, b >= 0, and height / max_slope^2 >= a^2 / 2 + b."""
        linear = [[0, -1 / self.max_slope, 0, 1, 1], [0, 0, 0, 0, 1]]
        quadratic = [[1, 0, 2, 0, -2], [-1, 0, 2, 0, -2], [0, 0, 0, 2, 0]]
        return Epigraph([*linear, *quadratic], [("nonnegative", 2), ("second_order", 3)], self.max_slope**2)

    def expression(self, score: Any, scales: Array) -> Any:
        import cvxpy as cp

        return cp.multiply(self.max_slope**2 / 2 * scales, cp.huber(cp.pos(score) / self.max_slope))

    @property
    def asymptote_offset(self) -> float:
        return -(self.max_slope**2) / 2


@dataclass(frozen=True)
class Softplus(ScalarLoss):
    """log(1 + exp(score))."""

    max_slope: float = 1.0
    has_unattained_floor = True
    peak_curvature = 1 / 4
    max_tangent_spacing = 0.1

    def value(self, score: Array) -> Array:
        return np.maximum(score, 0.0) + np.log1p(np.exp(-np.abs(score)))

    def slope(self, score: Array) -> Array:
        return np.exp(np.minimum(score, 0.0)) / (1 + np.exp(-np.abs(score)))

    def curvature(self, score: Array) -> Array:
        small = np.exp(-np.abs(score))
        return small / (1 + small) ** 2

    def derivatives(self, score: Array) -> tuple[Array, Array, Array]:
        small = np.exp(-np.abs(score))
        larger_share = 1 / (1 + small)
        smaller_share = small * larger_share
        slope = np.where(score > 0, larger_share, smaller_share)
        return np.maximum(score, 0.0) + np.log1p(small), slope, larger_share * smaller_share

    def epigraph(self, score: float) -> Epigraph:
        """a + b <= 1, a >= exp(-height), and b >= exp(score - height)."""
        first = [[0, 0, -1, 0, 0], [1, 0, 0, 0, 0], [0, 0, 0, 1, 0]]
        second = [[0, 1, -1, 0, 0], [1, 0, 0, 0, 0], [0, 0, 0, 0, 1]]
        cones: list[Cone] = [("nonnegative", 1), ("exponential", 3), ("exponential", 3)]
        return Epigraph([[1, 0, 0, -1, -1], *first, *second], cones, 1.0)

    def expression(self, score: Any, scales: Array) -> Any:
        import cvxpy as cp

        return cp.multiply(scales, cp.logistic(score))

    def decay_length(self, score: Array) -> Array:
        return np.maximum(score, 0.0) + 5


@dataclass(frozen=True)
class Symmetrised(ScalarLoss):
    """half(|score|): both pieces of a regression in one. Unlike the others, it falls where the score is negative."""

    half: ScalarLoss

    @property
    def max_slope(self) -> float:  # pyright: ignore[reportIncompatibleVariableOverride]
        return self.half.max_slope

    @property
    def asymptote_offset(self) -> float | None:
        return self.half.asymptote_offset

    def value(self, score: Array) -> Array:
        return self.half.value(np.abs(score))

    def slope(self, score: Array) -> Array:
        return np.copysign(self.half.slope(np.abs(score)), score)

    def curvature(self, score: Array) -> Array:
        return self.half.curvature(np.abs(score))
