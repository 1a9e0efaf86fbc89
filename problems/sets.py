"""Boxes and polytopes, for decisions and for supports; projection onto them, and proof that one is empty.

Distance is measured in a basis of steps: x + basis @ d lies at distance |d| from x.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from ..common.arrays import EPSILON, Array, Mask

_ROW_TOLERANCE = 1e-13
"""How far past a linear row a point may lie, relative to the size of the row's terms at that point."""
_NEGLIGIBLE = 1e-14
"""An entry below this fraction of its step is only rounding."""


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
        lower = np.asarray(lower, dtype=float)
        upper = np.asarray(upper, dtype=float)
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

    @cached_property
    def free(self) -> Mask:
        """Marks the entries that no constraint limits."""
        return np.isinf(self.lower) & np.isinf(self.upper) & ~self.rows.any(axis=0)

    def with_rows(self, rows: Array, lower: Array | float, upper: Array | float) -> "Polytope":
        row_lower = np.append(self.row_lower, np.broadcast_to(lower, len(rows)))
        row_upper = np.append(self.row_upper, np.broadcast_to(upper, len(rows)))
        return Polytope(self.lower, self.upper, np.vstack([self.rows, rows]), row_lower, row_upper)

    def with_box(self, lower: Array, upper: Array) -> "Polytope":
        return Polytope(lower, upper, self.rows, self.row_lower, self.row_upper)

    def in_units(self, units: Array) -> "Polytope":
        """The set of x / units."""
        return Polytope(self.lower / units, self.upper / units, self.rows * units, self.row_lower, self.row_upper)

    def shifted(self, origin: Array) -> "Polytope":
        """The set of x - origin."""
        at = self.rows @ origin
        return Polytope(self.lower - origin, self.upper - origin, self.rows, self.row_lower - at, self.row_upper - at)

    def product_with_box(self, lower: Array, upper: Array) -> "Polytope":
        """The product with a box in further coordinates."""
        rows = np.pad(self.rows, ((0, 0), (0, len(lower))))
        return replace(self, lower=np.append(self.lower, lower), upper=np.append(self.upper, upper), rows=rows)

    def leading(self, size: int) -> "Polytope":
        """The first factor of such a product."""
        return Polytope(self.lower[:size], self.upper[:size], self.rows[:, :size], self.row_lower, self.row_upper)

    def as_rows(self) -> tuple[Array, Array, Array]:
        """Every constraint as lower <= matrix @ x <= upper: the rows first, then the bounds."""
        return self._as_rows

    @cached_property
    def _as_rows(self) -> tuple[Array, Array, Array]:
        matrix = np.vstack([self.rows, np.eye(self.size)])
        return matrix, np.append(self.row_lower, self.lower), np.append(self.row_upper, self.upper)

    def half_spaces(self) -> tuple[Array, Array]:
        """Every finite constraint as matrix @ x <= bounds."""
        matrix, lower, upper = self.as_rows()
        bounds = np.append(upper, -lower)
        finite = np.isfinite(bounds)
        return np.vstack([matrix, -matrix])[finite], bounds[finite]

    def clip(self, points: Array) -> Array:
        return np.minimum(np.maximum(points, self.lower), self.upper)

    def contains(self, points: Array, tolerance: float = _ROW_TOLERANCE) -> Mask:
        """Whether each point is in the box exactly, and meets the rows up to its own rounding."""
        values = points @ self.rows.T
        rounding = tolerance * (np.abs(points) @ np.abs(self.rows.T))
        in_box = (points >= self.lower) & (points <= self.upper)
        meets_rows = (values >= self.row_lower - rounding) & (values <= self.row_upper + rounding)
        return np.asarray(in_box.all(axis=-1) & meets_rows.all(axis=-1))

    def slack(self, points: Array) -> Array:
        """max(row_upper - rows @ point, 0) for each point."""
        return np.maximum(self.row_upper - points @ self.rows.T, 0.0)

    def max_step_fraction(self, points: Array, steps: Array) -> Array:
        """The fraction of each step that the rows' upper bounds allow. It does not depend on where the origin is."""
        slack = self.slack(points) + 1e-10 * np.abs(steps) @ np.abs(self.rows.T) + 1e-300
        return (slack / np.maximum(steps @ self.rows.T, slack)).min(axis=1, initial=1.0)

    def with_implied_bounds(self) -> "Polytope":
        """The same set, with each infinite bound made finite where a single row implies that, as a budget does."""
        lower = self.lower.copy()
        upper = self.upper.copy()
        for row, bound in zip([*self.rows, *-self.rows], [*self.row_upper, *-self.row_lower], strict=True):
            used = np.flatnonzero(row)
            least = row[used] * np.where(row > 0, self.lower, self.upper)[used]
            if np.isfinite([bound, *least]).all():
                # row_k x_k <= bound - (the least that the other terms can be)
                rounding = 1e-12 * (abs(bound) + np.abs(least).sum())
                implied = (bound - least.sum() + least + rounding) / row[used]
                upper[used] = np.where((row[used] > 0) & np.isinf(upper[used]), implied, upper[used])
                lower[used] = np.where((row[used] < 0) & np.isinf(lower[used]), implied, lower[used])
        return self.with_box(lower, upper)

    def recession_cone(self) -> "Polytope":
        """The directions in which the set extends without end."""
        ends = (self.lower, self.upper, self.row_lower, self.row_upper)
        lower, upper, row_lower, row_upper = (np.where(np.isinf(end), end, 0.0) for end in ends)
        return Polytope(lower, upper, self.rows, row_lower, row_upper)


def box_minimum(slope: Array, lower: Array, upper: Array) -> float:
    """The minimum of slope @ x over a box."""
    rising = slope > 0
    falling = slope < 0
    return float(slope[rising] @ lower[rising] + slope[falling] @ upper[falling])


def project(domain: Polytope, x: Array, basis: Array) -> Array:
    """The nearest point of the polytope, as far as rounding lets it be found."""
    matrix, bounds = domain.half_spaces()
    rows, lengths = _unit_rows(matrix @ basis)
    for _ in range(3):  # The later passes refine the first.
        if domain.contains(x, 1e-9):
            break
        violations = (matrix @ x - bounds) / lengths
        worst = violations.max()
        if not worst > 0:
            break
        multipliers = _least_distance_multipliers(rows, violations / worst)
        residual = 1 - multipliers @ violations / worst
        if not residual > 1e-14:  # The constraints seem to conflict.
            break
        x = x - basis @ (multipliers @ rows) * (worst / residual)
    return repair_point(domain, x, basis)


def repair_point(domain: Polytope, x: Array, basis: Array) -> Array:
    """A solver's point, moved into the rows that it misses by the solver's tolerance. It may still miss them.

    Each pass takes the shortest step that puts all the constraints found active so far on their bounds, or just inside.
    """
    x = domain.clip(x)
    if not len(domain.rows):
        return x
    matrix, lower, upper = domain.as_rows()
    active = np.zeros(len(matrix), dtype=bool)
    for _ in range(8):
        if domain.contains(x, 4 * EPSILON):
            break
        values = matrix @ x
        active |= (values <= lower) | (values >= upper)
        corrections = (np.clip(values, lower, upper) - values) * np.where(lower < upper, 1.001, 1.0)
        rows, lengths = _unit_rows(matrix[active] @ basis)
        x = domain.clip(x + basis @ np.linalg.lstsq(rows, corrections[active] / lengths)[0])
        # A row whose terms must all vanish, such as x <= z at z = 0, is met by nothing short of zero.
        zeroed = np.where(np.abs(x) < _NEGLIGIBLE * np.abs(basis).max(axis=1), 0.0, x)
        if domain.contains(zeroed, 4 * EPSILON):
            return x if domain.contains(x, 4 * EPSILON) else zeroed
    return x


def limit_to_widths(domain: Polytope, basis: Array) -> Array:
    """The basis, shortened in the directions in which its steps are longer than the polytope is wide."""
    matrix, lower, upper = domain.as_rows()
    rows = matrix @ basis
    widths = upper - lower
    narrow = (widths > 0) & (np.linalg.norm(rows, axis=1) > widths)
    if not narrow.any():
        return basis
    _, factors, axes = np.linalg.svd(4 * rows[narrow] / widths[narrow, None])
    factors = np.pad(factors, (0, len(axes) - len(factors)))
    return basis @ (axes.T / np.maximum(factors, 1.0))


def is_empty(domain: Polytope) -> bool:
    """Whether Farkas's certificate was found: y >= 0 with  min over the box of y @ rows @ x  >  y @ bounds."""
    if not len(domain.rows):
        return False
    sizes = np.abs(domain.rows).max(axis=0)
    scaled = domain.in_units(1 / np.where(sizes > 0, sizes, 1.0))
    matrix, bounds = scaled.half_spaces()
    rows, lengths = _unit_rows(matrix)
    violations = (matrix @ scaled.clip(np.zeros(domain.size)) - bounds) / lengths
    if not violations.max(initial=0) > 0:
        return False

    y = _least_distance_multipliers(rows, violations / violations.max()) / lengths * _comes_from_row(domain)
    y[y < 1e-12 * y.max()] = 0.0
    slope = y @ matrix
    slope = np.where(np.abs(slope) > 1e-13 * (y @ np.abs(matrix)), slope, 0.0)  # The rest has cancelled.
    least = box_minimum(slope, scaled.lower, scaled.upper)
    return bool(least - y @ bounds > 1e-12 * (abs(least) + y @ np.abs(bounds)))


def _comes_from_row(domain: Polytope) -> Mask:
    """Marks the half-spaces that come from rows, and not from the box."""
    _, lower, upper = domain.as_rows()
    is_row = np.arange(len(lower)) < len(domain.rows)
    return np.tile(is_row, 2)[np.isfinite(np.append(upper, lower))]


def _unit_rows(matrix: Array) -> tuple[Array, Array]:
    lengths = np.where(matrix.any(axis=1), np.linalg.norm(matrix, axis=1), 1.0)
    return matrix / lengths[:, None], lengths


def _least_distance_multipliers(rows: Array, violations: Array) -> Array:
    """The dual of  min |d|  subject to  rows @ d + violations <= 0,  by Lawson and Hanson's reduction to NNLS.

    It is the y >= 0 that minimises |rows' y|^2 + (violations @ y - 1)^2. Then d = -rows' y / (1 - violations @ y).
    """
    from scipy.optimize import nnls

    sizes = np.maximum(np.abs(violations), 1.0)
    matrix = np.vstack([rows.T, violations]) / sizes
    try:
        return nnls(matrix, np.eye(len(matrix))[-1], maxiter=30 * len(rows))[0] / sizes
    except RuntimeError:
        return np.zeros(len(rows))
