"""Small linear programs by the lexicographic dual simplex method, which starts from a basis and gives one.

Ties in the cost are broken by the least x[0], then the least x[1], and so on. So every program has exactly
one answer, and a basis of d rows that fixes it, however degenerate it is.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import chain

import numpy as np
from scipy.linalg.lapack import dgetrf, dgetri  # pyright: ignore[reportAttributeAccessIssue]

from ...arrays import Array, Indices
from ...errors import InfeasibleError, SolverError
from ...problems.robust_lp import TOLERANCE, excess

BOX = -1
"""The owner of the rows of the box that bounds the first programs."""
_PIVOT, _TIE, _NOISE = 1e-10, 1e-10, 1e-13
_MOST_PIVOTS_PER_ROW = 50


@dataclass(frozen=True)
class Rows:
    """Constraints matrix @ x <= bounds, each of unit length, and each with a name that is unique network-wide."""

    matrix: Array
    bounds: Array
    names: Indices
    """For each row: its owner, the owner's draw, and its position in that draw."""

    @classmethod
    def named(cls, matrix: Array, bounds: Array, owner: int, draw: int) -> "Rows":
        names = np.empty((len(bounds), 3), dtype=np.int64)
        names[:, 0], names[:, 1], names[:, 2] = owner, draw, np.arange(len(bounds))
        lengths = np.sqrt(np.einsum("ij,ij->i", matrix, matrix))
        lengths[lengths == 0] = 1.0
        return cls(matrix / lengths[:, None], bounds / lengths, names)

    @classmethod
    def join(cls, parts: list["Rows"]) -> "Rows":
        return cls(
            np.concatenate([part.matrix for part in parts]),
            np.concatenate([part.bounds for part in parts]),
            np.concatenate([part.names for part in parts]),
        )

    def __getitem__(self, chosen: Indices) -> "Rows":
        return Rows(self.matrix[chosen], self.bounds[chosen], self.names[chosen])

    def admit(self, x: Array) -> bool:
        return not (excess(self.matrix, self.bounds, x, TOLERANCE / 2) > 0).any()


@dataclass(frozen=True)
class Basis:
    rows: Rows
    """In the order of their names."""
    x: Array

    @cached_property
    def key(self) -> bytes:
        """Tells bases apart. Unlike processors may round the point of one basis differently, so that counts."""
        return self.rows.names.tobytes() + self.x.tobytes()


def box(size: int, half_width: float) -> Rows:
    return Rows.named(np.vstack([-np.eye(size), np.eye(size)]), np.full(2 * size, half_width), BOX, 0)


def first_basis(cost: Array, walls: Rows) -> Basis:
    """The cheapest corner of the box."""
    corner = walls[np.sort(np.arange(len(cost)) + len(cost) * (cost < 0))]
    return Basis(corner, corner.bounds @ corner.matrix)


def improve(cost: Array, basis: Basis, others: list[Rows]) -> Basis:
    """The basis of the program over a basis and further rows. It is the same object if they change nothing."""
    rows, size = Rows.join([basis.rows, *others]), len(cost)
    matrix, bounds = rows.matrix, rows.bounds
    sizes, limits = np.abs(matrix) * (TOLERANCE / 2), bounds + np.abs(bounds) * (TOLERANCE / 2)
    chosen, x, inverse = np.arange(size), basis.x, _invert(basis.rows.matrix)
    # The box's share of a point is kept apart, so that its rounding does not swamp the rest.
    on_box = rows.names[:, 0] == BOX
    shares_of_bounds = np.array([bounds * on_box, bounds * ~on_box])
    for _ in range(_MOST_PIVOTS_PER_ROW * len(limits)):
        violations = matrix @ x - limits - sizes @ np.abs(x)
        if violations[entering := violations.argmax()] <= 0:
            return basis if x is basis.x else Basis(rows[chosen], x)
        chosen[_leaving(cost, inverse, matrix[entering] @ inverse)] = entering
        chosen = chosen[np.lexsort(rows.names[chosen].T)]  # So that all who reach a basis round it alike.
        inverse = _invert(matrix[chosen])
        right = shares_of_bounds[:, chosen]
        parts = right @ inverse.T
        # Tolerances are relative, so rounding noise where there should be a zero would look like a violation.
        parts[np.abs(parts) <= _NOISE * np.abs(right).max(axis=1, keepdims=True)] = 0.0
        x = parts[0] + parts[1]
    raise SolverError("the simplex method is cycling: the rows are too badly scaled")


def _invert(matrix: Array) -> Array:
    # For so small a matrix, NumPy's own wrapper takes longer than the work.
    return dgetri(*dgetrf(matrix)[:2])[0]


def _leaving(cost: Array, inverse: Array, shares: Array) -> int:
    """The row whose multiplier the entering row uses up first: for the cost, or in a tie for x[0], x[1], ..."""
    share = shares.tolist()
    least_share = _PIVOT * max(map(abs, share))
    if not (tied := [row for row, value in enumerate(share) if value > least_share]):
        raise InfeasibleError("the constraints leave no feasible point")
    for objective in chain([cost @ inverse], inverse):
        price = objective.tolist()
        ratio, noise = min(-price[row] / share[row] for row in tied), _TIE * max(map(abs, price))
        if len(tied := [row for row in tied if -price[row] - ratio * share[row] <= noise]) == 1:
            break
    return tied[0]


def leans_on_box(cost: Array, basis: Basis) -> bool:
    """Whether a larger box would lower the cost."""
    multipliers = -np.linalg.solve(basis.rows.matrix.T, cost)
    return bool((multipliers[basis.rows.names[:, 0] == BOX] > _TIE * np.abs(multipliers).max()).any())
