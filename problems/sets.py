"""Boxes and polytopes, for decisions and for supports."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from ..arrays import Array, Mask

ROW_TOLERANCE = 1e-9
"""How far past a linear row a point may lie, relative to the size of the row's terms."""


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

    def times(self, lower: Array, upper: Array) -> "Polytope":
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
        return np.clip(points, self.lower, self.upper)

    def contains(self, points: Array) -> Mask:
        """Whether each point is in the box exactly, and meets the rows up to rounding."""
        values = points @ self.rows.T
        slack = ROW_TOLERANCE * (np.abs(points) @ np.abs(self.rows.T) + np.abs(self.rows).max(1, initial=0))
        meets_rows = (values >= self.row_lower - slack) & (values <= self.row_upper + slack)
        return ((points >= self.lower) & (points <= self.upper)).all(axis=-1) & meets_rows.all(axis=-1)


def lowest(slope: Array, lower: Array, upper: Array) -> float:
    """The minimum of slope @ x over a box."""
    rising, falling = slope > 0, slope < 0
    return float(slope[rising] @ lower[rising] + slope[falling] @ upper[falling])
