"""Small linear programs by the lexicographic dual simplex method, which starts from a basis and gives one.

Ties in the cost are broken by the least x[0], then the least x[1], and so on. So every program has exactly
one answer, and a basis of d rows that fixes it, however degenerate it is.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import chain

import numpy as np
from scipy.linalg.lapack import dgetrf, dgetri  # pyright: ignore[reportAttributeAccessIssue]

from ...common import work
from ...common.arrays import Array, Indices, Mask
from ...common.errors import InfeasibleError, SolverError
from ...problems.robust_lp import TOLERANCE, row_violations

BOX = -1
"""The owner of the rows of the box that bounds the first programs."""
_PIVOT, _TIE, _PARALLEL, _NOISE = 1e-12, 1e-12, 1e-13, 1e-14
_MOST_PIVOTS_PER_ROW = 50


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
    def on_box(self) -> Mask:
        return self.names[:, 0] == BOX

    def in_units(self, units: Array | None) -> tuple[Array, Array]:
        """The matrix and the bounds for x / units, again of unit length."""
        scaled = self if units is None else NamedRows.named(self.matrix * units, self.bounds, 0, 0)
        return scaled.matrix, scaled.bounds

    def admit(self, x: Array) -> bool:
        return not (row_violations(self.matrix, self.bounds, x, TOLERANCE / 2) > 0).any()


@dataclass(frozen=True)
class Basis:
    rows: NamedRows
    """In the order of their names."""
    x: Array

    @cached_property
    def far(self) -> bool:
        """Whether the point lies on the box."""
        return bool(self.rows.on_box.any())

    @cached_property
    def key(self) -> bytes:
        """Tells bases apart. Unlike processors may round the point of one basis differently, so that counts."""
        return self.rows.names.tobytes() + self.x.tobytes()


class BoxTooSmallError(InfeasibleError):
    """The rows leave no point within the box, but may leave one beyond it."""


def box(half_widths: Array) -> NamedRows:
    axes = np.eye(len(half_widths))
    return NamedRows.named(np.vstack([-axes, axes]), np.tile(half_widths, 2), BOX, 0)


def first_basis(cost: Array, walls: NamedRows) -> Basis:
    """The cheapest corner of the box."""
    corner = walls[np.sort(np.arange(len(cost)) + len(cost) * (cost < 0))]
    return Basis(corner, corner.bounds @ corner.matrix)


def reoptimise(cost: Array, basis: Basis, others: list[NamedRows], units: Array | None = None) -> Basis:
    """The basis of the program over a basis and further rows. It is the same object if they change nothing.

    `units` are the variables' own, if they differ so much that tolerances must be measured in them.
    """
    rows = NamedRows.join([basis.rows, *others])
    matrix, bounds = rows.in_units(units)
    work.count_subproblem(matrix.size)
    cost, x = (cost, basis.x) if units is None else (cost * units, basis.x / units)
    sizes, limits = np.abs(matrix) * (TOLERANCE / 2), bounds + np.abs(bounds) * (TOLERANCE / 2)
    chosen, inverse, on_box = np.arange(len(cost)), _invert(matrix[: len(cost)]), rows.on_box
    far, near = _parts(inverse, bounds[chosen], on_box[chosen]) if basis.far else (None, x)
    for pivots in range(_MOST_PIVOTS_PER_ROW * len(limits)):
        violations = matrix @ near - limits - sizes @ np.abs(near)
        if far is not None:
            violations += _rises(matrix, far)
        if violations[entering := violations.argmax()] <= 0:
            x = near if far is None else far + near
            return Basis(rows[chosen], x if units is None else x * units) if pivots else basis
        shares = matrix[entering] @ inverse
        if (leaving := _leaving(cost, inverse, shares)) is None:
            # The entering row and these multiples of the basis add up to 0 <= a negative number: Farkas's proof.
            boxed = on_box[entering] or (np.abs(shares[on_box[chosen]]) > _PIVOT * np.abs(shares).max()).any()
            raise (BoxTooSmallError if boxed else InfeasibleError)("the constraints leave no feasible point")
        chosen[leaving] = entering
        chosen = chosen[np.lexsort(rows.names[chosen].T)]  # So that all who reach a basis round it alike.
        inverse = _invert(matrix[chosen])
        far, near = _parts(inverse, bounds[chosen], on_box[chosen])
    raise SolverError("the simplex method is cycling: the rows are too badly scaled")


def _parts(inverse: Array, bounds: Array, on_box: Mask) -> tuple[Array | None, Array]:
    """The box's share of a basis's point, and the rest. They are kept apart, or the first would swamp the second."""
    right = np.array([bounds * on_box, bounds * ~on_box])
    parts = right @ inverse.T
    # Tolerances are relative, so rounding noise where there should be a zero would look like a violation.
    parts[np.abs(parts) <= _NOISE * np.abs(right) @ np.abs(inverse.T)] = 0.0
    return parts[0] if on_box.any() else None, parts[1]


def _rises(matrix: Array, far: Array) -> Array:
    """How much each row rises along the box's share of a point. For a row parallel to that, exactly nothing."""
    rises, noise = matrix @ far, _PARALLEL * np.abs(matrix) @ np.abs(far)
    return np.where(np.abs(rises) > noise, rises - noise, 0.0)


def _invert(matrix: Array) -> Array:
    # For so small a matrix, NumPy's own wrapper takes longer than the work.
    inverse = dgetri(*dgetrf(matrix)[:2])[0]
    sizes = np.abs(inverse)
    inverse[sizes < _NOISE / 10 * sizes.max()] = 0.0  # Each sum is then judged by its own terms.
    return inverse


def _leaving(cost: Array, inverse: Array, shares: Array) -> int | None:
    """The row whose multiplier the entering row uses up first: for the cost, or in a tie for x[0], x[1], ..."""
    share = shares.tolist()
    least_share = _PIVOT * max(map(abs, share))
    if not (tied := [row for row, value in enumerate(share) if value > least_share]):
        return None
    for objective, terms in chain([(cost @ inverse, np.abs(cost) @ np.abs(inverse))], ((row, None) for row in inverse)):
        price = objective.tolist()
        size = [max(map(abs, price))] * len(price) if terms is None else terms.tolist()
        first = min(tied, key=lambda row: -price[row] / share[row])
        ratio, doubt = -price[first] / share[first], 0.0 if terms is None else size[first] / share[first]
        tied = [row for row in tied if -price[row] - ratio * share[row] <= _TIE * (size[row] + doubt * share[row])]
        if len(tied) == 1:
            break
    return tied[0]


def multiplier_signs(cost: Array, basis: Basis, units: Array | None) -> Array:
    """Zero within rounding. They prove the point optimal if none is negative, and those of the box are zero."""
    inverse, cost = _invert(basis.rows.in_units(units)[0]), cost if units is None else cost * units
    return np.sign(multipliers := -cost @ inverse) * (np.abs(multipliers) > _TIE * np.abs(cost) @ np.abs(inverse))


def falling_ray(cost: Array, basis: Basis, units: Array | None) -> Array | None:
    """The way the point would go as the box grew, in units, if that would lower the cost."""
    if not (basis.far and (multiplier_signs(cost, basis, units)[basis.rows.on_box] > 0).any()):
        return None
    matrix, bounds = basis.rows.in_units(units)
    return _parts(_invert(matrix), bounds, basis.rows.on_box)[0]


def blocks(rows: NamedRows, ray: Array, units: Array | None) -> bool:
    return bool((_rises(rows.in_units(units)[0], ray) > 0).any())
