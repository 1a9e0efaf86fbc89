"""Small linear programs, min cost @ x subject to A @ x <= b, by the lexicographic dual simplex method.

Ties in the cost are broken by the least x[0], then the least x[1], and so on. So every program has exactly one
solution, and a basis B of d rows with x = inverse(A_B) @ b_B, however degenerate it is. The method starts from a
basis and gives one. The first is a corner of a large artificial box.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np
from scipy.linalg.lapack import dgetrf, dgetri  # pyright: ignore[reportAttributeAccessIssue]

from ...common import work
from ...common.arrays import Array, Indices, Mask
from ...common.errors import InfeasibleError, SolverError
from ...problems.robust_lp import TOLERANCE, row_violations

BOX = -1
"""The owner of the rows of the artificial box."""
# Relative tolerances: for a pivot, a tie in the ratio test, a row parallel to a ray, and a zero.
_PIVOT, _TIE, _PARALLEL, _NOISE = 1e-12, 1e-12, 1e-13, 1e-14
_MAX_PIVOTS_PER_ROW = 50


@dataclass(frozen=True)
class NamedRows:
    """Constraints matrix @ x <= bounds, each of unit length, and each with a name that is unique network-wide."""

    matrix: Array
    bounds: Array
    names: Indices
    """For each row: its owner, the owner's draw, and its position in that draw."""

    @classmethod
    def named(cls, matrix: Array, bounds: Array, owner: int, draw: int) -> "NamedRows":
        names = np.empty((len(bounds), 3), dtype=np.int64)
        names[:, 0], names[:, 1], names[:, 2] = owner, draw, np.arange(len(bounds))
        lengths = np.sqrt(np.einsum("ij,ij->i", matrix, matrix))
        lengths[lengths == 0] = 1.0
        return cls(matrix / lengths[:, None], bounds / lengths, names)

    @classmethod
    def join(cls, parts: list["NamedRows"]) -> "NamedRows":
        return cls(
            np.concatenate([part.matrix for part in parts]),
            np.concatenate([part.bounds for part in parts]),
            np.concatenate([part.names for part in parts]),
        )

    def __getitem__(self, chosen: Indices | Mask) -> "NamedRows":
        return NamedRows(self.matrix[chosen], self.bounds[chosen], self.names[chosen])

    @property
    def of_box(self) -> Mask:
        return self.names[:, 0] == BOX

    def in_units(self, units: Array | None) -> tuple[Array, Array]:
        """The matrix and the bounds for x / units, again of unit length."""
        scaled = self if units is None else NamedRows.named(self.matrix * units, self.bounds, 0, 0)
        return scaled.matrix, scaled.bounds

    def hold_at(self, x: Array) -> bool:
        return not (row_violations(self.matrix, self.bounds, x, TOLERANCE / 2) > 0).any()


@dataclass(frozen=True)
class Basis:
    stored_as: ClassVar = {"on_box": "far"}  # Message logs show cached properties too.
    rows: NamedRows
    """In the order of their names."""
    x: Array

    @cached_property
    def on_box(self) -> bool:
        return bool(self.rows.of_box.any())

    @cached_property
    def key(self) -> bytes:
        """Tells bases apart. Different processors may round the point of one basis differently, so that counts."""
        return self.rows.names.tobytes() + self.x.tobytes()

    def rows_without_box(self) -> NamedRows:
        return self.rows[~self.rows.of_box] if self.on_box else self.rows


class BoxTooSmallError(InfeasibleError):
    """The rows leave no point within the box, but may leave one beyond it."""


def box(half_widths: Array) -> NamedRows:
    axes = np.eye(len(half_widths))
    return NamedRows.named(np.vstack([-axes, axes]), np.tile(half_widths, 2), BOX, 0)


def first_basis(cost: Array, box_rows: NamedRows) -> Basis:
    """The cheapest corner of the box."""
    corner = box_rows[np.sort(np.arange(len(cost)) + len(cost) * (cost < 0))]
    return Basis(corner, corner.bounds @ corner.matrix)


def reoptimise(cost: Array, basis: Basis, others: list[NamedRows], units: Array | None = None) -> Basis:
    """The optimal basis of the program over a basis and further rows. It is the same object if they change nothing.

    `units` are the variables' typical sizes, if they differ so much that tolerances must be measured in them.
    """
    rows = NamedRows.join([basis.rows, *others])
    of_box = rows.of_box
    matrix, bounds = rows.in_units(units)
    work.count_subproblem(matrix.size)
    x = basis.x
    if units is not None:
        cost, x = cost * units, x / units
    tolerances = np.abs(matrix) * (TOLERANCE / 2)
    relaxed_bounds = bounds + np.abs(bounds) * (TOLERANCE / 2)

    basic = np.arange(len(cost))
    inverse = _invert(matrix[: len(cost)])
    box_part, finite_part = _split_point(inverse, bounds[basic], of_box[basic]) if basis.on_box else (None, x)
    for pivots in range(_MAX_PIVOTS_PER_ROW * len(bounds)):
        violations = matrix @ finite_part - relaxed_bounds - tolerances @ np.abs(finite_part)
        if box_part is not None:
            violations += _rises_along(matrix, box_part)
        entering = violations.argmax()
        if violations[entering] <= 0:
            if not pivots:
                return basis
            x = finite_part if box_part is None else box_part + finite_part
            return Basis(rows[basic], x if units is None else x * units)

        coefficients = matrix[entering] @ inverse  # The entering row, as a combination of the basic ones.
        leaving = _ratio_test(cost, inverse, coefficients)
        if leaving is None:
            # The entering row and these multiples of the basis add up to 0 <= a negative number: Farkas's proof.
            in_proof = np.abs(coefficients) > _PIVOT * np.abs(coefficients).max()
            error = BoxTooSmallError if of_box[entering] or in_proof[of_box[basic]].any() else InfeasibleError
            raise error("the constraints leave no feasible point")
        basic[leaving] = entering
        basic = basic[np.lexsort(rows.names[basic].T)]  # So that all who reach a basis round it alike.
        inverse = _invert(matrix[basic])
        box_part, finite_part = _split_point(inverse, bounds[basic], of_box[basic])
    raise SolverError("the simplex method is cycling: the rows are too badly scaled")


def _invert(matrix: Array) -> Array:
    # For so small a matrix, NumPy's wrapper takes longer than the work.
    inverse = dgetri(*dgetrf(matrix)[:2])[0]
    sizes = np.abs(inverse)
    inverse[sizes < _NOISE / 10 * sizes.max()] = 0.0  # Each sum is then judged by its own terms.
    return inverse


def _split_point(inverse: Array, bounds: Array, of_box: Mask) -> tuple[Array | None, Array]:
    """inverse @ bounds in two parts: the box's, if any, and the rest. Added up, the first would swamp the second."""
    rhs = np.array([bounds * of_box, bounds * ~of_box])
    parts = rhs @ inverse.T
    # Tolerances are relative, so rounding noise where there should be a zero would look like a violation.
    parts[np.abs(parts) <= _NOISE * np.abs(rhs) @ np.abs(inverse.T)] = 0.0
    box_part = parts[0] if of_box.any() else None
    return box_part, parts[1]


def _rises_along(matrix: Array, ray: Array) -> Array:
    """matrix @ ray, less its rounding error. For a row parallel to the ray it is exactly zero."""
    rises = matrix @ ray
    noise = _PARALLEL * np.abs(matrix) @ np.abs(ray)
    return np.where(np.abs(rises) > noise, rises - noise, 0.0)


def _ratio_test(cost: Array, inverse: Array, coefficients: Array) -> int | None:
    """The leaving row: the least multiplier / coefficient among the positive coefficients, if there are any.

    The multipliers are those of the cost, or in a tie those of x[0], x[1], and so on.
    """
    pivots = coefficients.tolist()  # For so few numbers, lists are quicker.
    min_pivot = _PIVOT * max(map(abs, pivots))
    tied = [row for row, pivot in enumerate(pivots) if pivot > min_pivot]
    if not tied:
        return None
    for multipliers, sizes in _lexicographic_multipliers(cost, inverse):
        first = min(tied, key=lambda row: multipliers[row] / pivots[row])
        ratio = multipliers[first] / pivots[first]
        if sizes is None:
            sizes = [max(map(abs, multipliers))] * len(pivots)
            ratio_size = 0.0
        else:
            ratio_size = sizes[first] / pivots[first]
        tied = [
            row
            for row in tied
            if multipliers[row] - ratio * pivots[row] <= _TIE * (sizes[row] + ratio_size * pivots[row])
        ]
        if len(tied) == 1:
            break
    return tied[0]


def _lexicographic_multipliers(cost: Array, inverse: Array) -> Iterator[tuple[list[float], list[float] | None]]:
    """The basic rows' multipliers for the cost, with the sizes of their terms. Then those for each entry of x."""
    yield (-(cost @ inverse)).tolist(), (np.abs(cost) @ np.abs(inverse)).tolist()
    for row in inverse:
        yield (-row).tolist(), None


def multiplier_signs(cost: Array, basis: Basis, units: Array | None) -> Array:
    """Zero within rounding. They prove the point optimal if none is negative, and those of the box are zero."""
    matrix, _ = basis.rows.in_units(units)
    inverse = _invert(matrix)
    if units is not None:
        cost = cost * units
    multipliers = -cost @ inverse
    return np.sign(multipliers) * (np.abs(multipliers) > _TIE * np.abs(cost) @ np.abs(inverse))


def descent_ray(cost: Array, basis: Basis, units: Array | None) -> Array | None:
    """The direction in which x / units would go as the box grew, if that would lower the cost."""
    if not (basis.on_box and (multiplier_signs(cost, basis, units)[basis.rows.of_box] > 0).any()):
        return None
    matrix, bounds = basis.rows.in_units(units)
    return _split_point(_invert(matrix), bounds, basis.rows.of_box)[0]


def blocks_ray(rows: NamedRows, ray: Array, units: Array | None) -> bool:
    """Whether the ray breaks one of the rows, if it is followed far enough."""
    matrix, _ = rows.in_units(units)
    return bool((_rises_along(matrix, ray) > 0).any())
