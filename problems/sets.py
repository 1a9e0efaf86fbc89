"""Boxes and polytopes, for decisions and for supports.

Getting into a polytope, by steps that are short in the units of a basis; or proving that it is empty.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from ..common.arrays import EPSILON, Array, Mask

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


_DUST = 1e-14


def repair_point(domain: Polytope, x: Array, basis: Array) -> Array:
    """A solver's point, moved into the rows that it misses by the solver's tolerance. It may still miss them."""
    x = domain.clip(x)
    if not len(domain.rows):
        return x
    matrix, lower, upper = domain.as_rows()
    held = np.zeros(len(matrix), dtype=bool)
    for _ in range(8):
        if domain.contains(x, 4 * EPSILON):
            break
        values = matrix @ x
        held |= (values <= lower) | (values >= upper)
        misses = (np.clip(values, lower, upper) - values) * np.where(lower < upper, 1.001, 1.0)
        rows, lengths = _unit_rows(matrix[held] @ basis)
        x = domain.clip(x + basis @ np.linalg.lstsq(rows, misses[held] / lengths)[0])
        # A row whose terms must all vanish, such as x <= z at z = 0, is met by nothing short of zero.
        if domain.contains(swept := np.where(np.abs(x) < _DUST * np.abs(basis).max(axis=1), 0.0, x), 4 * EPSILON):
            return x if domain.contains(x, 4 * EPSILON) else swept
    return x


def project(domain: Polytope, x: Array, basis: Array) -> Array:
    """The point of the polytope that the shortest step reaches, as far as rounding lets it be found."""
    matrix, bounds = domain.half_spaces()
    rows, lengths = _unit_rows(matrix @ basis)
    for _ in range(3):
        if domain.contains(x, 1e-9) or not (worst := (misses := (matrix @ x - bounds) / lengths).max()) > 0:
            break
        prices = _least_distance_prices(rows, misses / worst)
        if not (scale := 1 - prices @ misses / worst) > 1e-14:
            break
        x = x - basis @ (prices @ rows) * (worst / scale)
    return repair_point(domain, x, basis)


def limit_to_widths(domain: Polytope, basis: Array) -> Array:
    """The basis, shortened in the directions in which its steps are longer than the polytope is wide."""
    matrix, lower, upper = domain.as_rows()
    rows, widths = matrix @ basis, upper - lower
    if not (narrow := (widths > 0) & (np.linalg.norm(rows, axis=1) > widths)).any():
        return basis
    _, stretches, axes = np.linalg.svd(4 * rows[narrow] / widths[narrow, None])
    return basis @ (axes.T / np.maximum(np.pad(stretches, (0, len(axes) - len(stretches))), 1.0))


def is_empty(domain: Polytope) -> bool:
    """Whether a weighted sum of the rows was found that no point of the box meets: Farkas's certificate."""
    if not len(domain.rows):
        return False
    sizes = np.abs(domain.rows).max(axis=0)
    scaled = domain.in_units(1 / np.where(sizes > 0, sizes, 1.0))
    matrix, bounds = scaled.half_spaces()
    rows, lengths = _unit_rows(matrix)
    misses, real = (matrix @ scaled.clip(np.zeros(domain.size)) - bounds) / lengths, _real_rows(domain)
    if not misses.max(initial=0) > 0:
        return False
    prices = _least_distance_prices(rows, misses / misses.max()) / lengths * real
    prices[prices < 1e-12 * prices.max()] = 0.0
    slope, terms = prices @ matrix, prices @ np.abs(matrix)
    least = box_minimum(np.where(np.abs(slope) > 1e-13 * terms, slope, 0.0), scaled.lower, scaled.upper)
    return bool(least - prices @ bounds > 1e-12 * (abs(least) + prices @ np.abs(bounds)))


def _real_rows(domain: Polytope) -> Mask:
    """Marks the half-spaces that come from rows, and not from the box."""
    _, lower, upper = domain.as_rows()
    return np.tile(np.arange(len(lower)) < len(domain.rows), 2)[np.isfinite(np.append(upper, lower))]


def _unit_rows(matrix: Array) -> tuple[Array, Array]:
    lengths = np.where(matrix.any(axis=1), np.linalg.norm(matrix, axis=1), 1.0)
    return matrix / lengths[:, None], lengths


def _least_distance_prices(rows: Array, misses: Array) -> Array:
    """The dual of the shortest d with rows @ d + misses <= 0, as a nonnegative least-squares problem."""
    from scipy.optimize import nnls

    sizes = np.maximum(np.abs(misses), 1.0)
    try:
        return (
            nnls(np.vstack([rows.T, misses]) / sizes, np.eye(rows.shape[1] + 1)[-1], maxiter=30 * len(rows))[0] / sizes
        )
    except RuntimeError:
        return np.zeros(len(rows))
