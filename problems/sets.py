"""Boxes and polytopes, for decisions and for supports."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from ..arrays import Array, Mask

_ROW_TOLERANCE = 1e-13
"""How far past a linear row a point may lie, relative to the size of the row's terms at that point."""


@dataclass(frozen=True)
class Polytope:
    """The points with lower <= x <= upper and row_lower <= rows @ x <= row_upper. Bounds may be infinite."""

    lower: Array
    upper: Array
    rows: Array
    row_lower: Array
    row_upper: Array

    @classmethod
    def box(cls, lower: Array, upper: Array) -> Self:
        lower, upper = np.asarray(lower, dtype=float), np.asarray(upper, dtype=float)
        return cls(lower, upper, np.empty((0, len(lower))), np.empty(0), np.empty(0))

    @classmethod
    def space(cls, size: int) -> Self:
        return cls.box(np.full(size, -np.inf), np.full(size, np.inf))

    @property
    def size(self) -> int:
        return len(self.lower)

    @property
    def has_finite_box(self) -> bool:
        return bool(np.isfinite(self.lower).all() and np.isfinite(self.upper).all())

    def with_rows(self, rows: Array, lower: Array | float, upper: Array | float) -> "Polytope":
        return Polytope(
            self.lower,
            self.upper,
            np.vstack([self.rows, rows]),
            np.append(self.row_lower, np.broadcast_to(lower, len(rows))),
            np.append(self.row_upper, np.broadcast_to(upper, len(rows))),
        )

    def with_box(self, lower: Array, upper: Array) -> "Polytope":
        return Polytope(lower, upper, self.rows, self.row_lower, self.row_upper)

    def in_units(self, units: Array) -> "Polytope":
        """The set of x / units."""
        return Polytope(self.lower / units, self.upper / units, self.rows * units, self.row_lower, self.row_upper)

    def shifted(self, origin: Array) -> "Polytope":
        """The set of x - origin."""
        ends = self.rows @ origin
        return Polytope(
            self.lower - origin, self.upper - origin, self.rows, self.row_lower - ends, self.row_upper - ends
        )

    def product_with_box(self, lower: Array, upper: Array) -> "Polytope":
        """The product with a box in further coordinates."""
        return Polytope(
            np.append(self.lower, lower),
            np.append(self.upper, upper),
            np.pad(self.rows, ((0, 0), (0, len(lower)))),
            self.row_lower,
            self.row_upper,
        )

    def leading(self, size: int) -> "Polytope":
        """The first factor of such a product."""
        return Polytope(self.lower[:size], self.upper[:size], self.rows[:, :size], self.row_lower, self.row_upper)

    def as_rows(self) -> tuple[Array, Array, Array]:
        """Every constraint as lower <= matrix @ x <= upper: the rows first, then the bounds."""
        return self._as_rows

    @cached_property
    def _as_rows(self) -> tuple[Array, Array, Array]:
        return (
            np.vstack([self.rows, np.eye(self.size)]),
            np.append(self.row_lower, self.lower),
            np.append(self.row_upper, self.upper),
        )

    def half_spaces(self) -> tuple[Array, Array]:
        """Every finite constraint as matrix @ x <= bounds."""
        matrix, lower, upper = self.as_rows()
        matrix, bounds = np.vstack([matrix, -matrix]), np.append(upper, -lower)
        return matrix[np.isfinite(bounds)], bounds[np.isfinite(bounds)]

    def clip(self, points: Array) -> Array:
        return np.minimum(np.maximum(points, self.lower), self.upper)

    def contains(self, points: Array, tolerance: float = _ROW_TOLERANCE) -> Mask:
        """Whether each point is in the box exactly, and meets the rows up to its own rounding."""
        values, slack = points @ self.rows.T, tolerance * (np.abs(points) @ np.abs(self.rows.T))
        meets_rows = (values >= self.row_lower - slack) & (values <= self.row_upper + slack)
        return np.asarray(((points >= self.lower) & (points <= self.upper)).all(axis=-1) & meets_rows.all(axis=-1))

    def slack(self, points: Array) -> Array:
        """How far each point is inside the upper end of each row, taking it not to be outside."""
        return np.maximum(self.row_upper - points @ self.rows.T, 0.0)

    def max_step_fraction(self, points: Array, steps: Array) -> Array:
        """The share of each step that the upper ends of the rows allow. It does not depend on where the origin is."""
        slack = self.slack(points) + 1e-10 * np.abs(steps) @ np.abs(self.rows.T) + 1e-300
        return (slack / np.maximum(steps @ self.rows.T, slack)).min(axis=1, initial=1.0)

    def with_implied_bounds(self) -> "Polytope":
        """The same set, with the open sides of its box closed where one row does that, as a budget does."""
        lower, upper = self.lower.copy(), self.upper.copy()
        for row, end in zip([*self.rows, *-self.rows], [*self.row_upper, *-self.row_lower], strict=True):
            used = np.flatnonzero(row)
            least = row[used] * np.where(row > 0, self.lower, self.upper)[used]
            if np.isfinite([end, *least]).all():
                ends = (end - least.sum() + least + 1e-12 * (abs(end) + np.abs(least).sum())) / row[used]
                upper[used] = np.where((row[used] > 0) & np.isinf(upper[used]), ends, upper[used])
                lower[used] = np.where((row[used] < 0) & np.isinf(lower[used]), ends, lower[used])
        return self.with_box(lower, upper)

    def recession_cone(self) -> "Polytope":
        """The directions in which the set extends without end."""
        ends = (self.lower, self.upper, self.row_lower, self.row_upper)
        lower, upper, row_lower, row_upper = (np.where(np.isinf(end), end, 0.0) for end in ends)
        return Polytope(lower, upper, self.rows, row_lower, row_upper)


def box_minimum(slope: Array, lower: Array, upper: Array) -> float:
    """The minimum of slope @ x over a box."""
    rising, falling = slope > 0, slope < 0
    return float(slope[rising] @ lower[rising] + slope[falling] @ upper[falling])
