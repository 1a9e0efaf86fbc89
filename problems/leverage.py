"""Rows that a table's sums of products give away.

Let Z be the table with a column of ones, each row times the root of its weight. Whoever has Z'Z can form

    Z'Z v = sum over i of u_i z_i,   with u = Z v,

for any combination v of the columns. If u is zero outside a few rows, that is a sum over those rows alone: they are
*isolated*. With Q an orthonormal basis of Z's columns, the largest fraction of |u|^2 that a set S of rows can have is

    leverage(S) = largest eigenvalue of Q_S Q_S',

which for one row is its usual leverage |q_i|^2. So a set is isolated if its leverage is near 1.

Every single row and every single column is tested. To find the best set is NP-hard, so sets that only a combination
isolates are searched for, by hard thresholding pursuit from the rows of highest leverage.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..common import deadline
from ..common.arrays import EPSILON, Array, Indices, Mask

ROW_LEVERAGE = 0.99
"""From here on, a row shows to about a tenth of the other rows' standard deviation."""
_SET_LEVERAGE = 1 - 1e-4
"""Nearer to 1, as the best of very many sets has a high leverage by chance."""
_WELL_CONDITIONED = 1e-8
"""The least ratio of a Gram matrix's eigenvalues at which it can stand in for an SVD."""
_MOST_STARTS = 256
_MOST_PASSES = 12
_NAMED = 0.1
"""A column belongs to a combination if its standardised coefficient is this fraction of the largest."""


class IsolatedRows(NamedTuple):
    rows: Indices
    columns: Indices
    """The columns that isolate them, by falling effect. There are none if the table itself has too few rows."""
    combination: Array
    """v, whose last entry is for the column of ones."""


class OrthonormalBasis:
    """An orthonormal basis `q` of the columns of a matrix that is not zero, with  q = matrix @ coefficients."""

    def __init__(self, matrix: Array) -> None:
        deadline.check()
        self.norms = np.sqrt(np.einsum("ij,ij->j", matrix, matrix))
        used = np.flatnonzero(self.norms)
        q, singular_values, axes = _column_svd(matrix, used, self.norms[used])
        self.coefficients = np.zeros((len(self.norms), len(singular_values)))
        self.coefficients[used] = axes / singular_values / self.norms[used, None]
        self.q: Array = matrix @ self.coefficients if q is None else q
        self.independent: Mask = np.zeros(len(self.norms), dtype=bool)
        """The columns that have no part in any combination that is zero in every row."""
        self.independent[used] = np.square(axes).sum(axis=1) > 1 - 1e-9


def _column_svd(matrix: Array, used: Indices, norms: Array) -> tuple[Array | None, Array, Array]:
    """U, the nonzero singular values and V of the used columns over their norms. The quick way gives no U."""
    if len(matrix) >= len(used):
        gram = (matrix.T @ matrix)[np.ix_(used, used)]
        squares, axes = np.linalg.eigh(gram / np.outer(norms, norms))
        if squares[0] > _WELL_CONDITIONED * squares[-1]:
            return None, np.sqrt(squares), axes
    # The Gram matrix is singular, or has lost too many digits.
    left, values, right = np.linalg.svd(matrix[:, used] / norms, full_matrices=False)
    kept = values > 16 * EPSILON * len(used) * values[0]
    return left[:, kept], values[kept], right[kept].T


class IsolationTest:
    """For rows whose sums of products are sent. Those may not single out fewer than `min_rows` of them."""

    def __init__(self, table: Array, weights: Array, min_rows: int, categories: Sequence[Sequence[int]] = ()) -> None:
        """`categories` are sets of columns of zeros and ones, whose baseline level has no column."""
        self._table = table
        self._weights = weights
        self._min_rows = min_rows
        self._categories = categories

    def isolated(self) -> list[IsolatedRows]:
        """Sets of fewer than `min_rows` rows. They may overlap."""
        count, width = self._table.shape
        if not count or self._min_rows <= 1:
            return []
        if count < self._min_rows:
            return [IsolatedRows(np.arange(count), np.arange(0), np.eye(width + 1)[-1])]
        found = list(self._by_columns())
        known = np.zeros(count, dtype=bool)
        for isolated in found:
            known[isolated.rows] = True
        for rows, direction in self._by_leverage():
            if not known[rows].all():
                known[rows] = True
                found.append(self._describe(rows, direction))
        return found

    @property
    def independent(self) -> Mask:
        """The columns that vary here, and are no combination of the others."""
        if len(self._table) < self._min_rows:
            return np.zeros(self._table.shape[1], dtype=bool)
        return self._basis.independent[:-1]

    @cached_property
    def _centre(self) -> Array:
        """If fewer than `min_rows` entries of a column differ from some value, this has that value."""
        return _median(self._table[: 2 * self._min_rows + 1])

    @cached_property
    def _basis(self) -> OrthonormalBasis:
        matrix = np.ones((len(self._table), self._table.shape[1] + 1))
        np.subtract(self._table, self._centre, out=matrix[:, :-1])
        matrix *= np.sqrt(self._weights / self._weights.max())[:, None]
        return OrthonormalBasis(matrix)

    def _by_columns(self) -> Iterator[IsolatedRows]:
        """The rows in which a column, or the sum of a category's, differs from the value of all the others."""
        table = self._table
        most = min(self._min_rows - 1, len(table) // 2)
        differing = np.count_nonzero(table != self._centre, axis=0)
        singles = [[column] for column in np.flatnonzero((differing > 0) & (differing <= most)).tolist()]
        for columns in [*singles, *(list(span) for span in self._categories if len(span) > 1)]:
            values = table[:, columns].sum(axis=1)
            usual = _median(values[: 2 * self._min_rows + 1])
            rows = np.flatnonzero(values != usual)
            if 0 < len(rows) <= most:
                combination = np.zeros(table.shape[1] + 1)
                combination[columns] = 1.0
                combination[-1] = -usual
                yield IsolatedRows(rows, np.array(columns), combination)

    def _by_leverage(self) -> Iterator[tuple[Indices, Array]]:
        """Each set, with the a for which u = Q a."""
        q = self._basis.q
        count, rank = q.shape
        leverage = np.einsum("ij,ij->i", q, q)
        single = np.flatnonzero(leverage >= ROW_LEVERAGE)
        for row in single:
            yield np.array([row]), q[row]
        # Any rank - 1 rows lie in a plane, which isolates the rest. So a set counts only if many more lie in its plane.
        size = min(self._min_rows - 1, (count - rank) // 2)
        if size < 2:
            return
        # The leverage of a set is at most the sum of its rows'.
        starts = np.flatnonzero((leverage >= _SET_LEVERAGE / size) & (leverage < ROW_LEVERAGE))
        starts = starts[np.argsort(-leverage[starts], kind="stable")[:_MOST_STARTS]]
        yield from _thresholding_pursuit(q, q[starts], size)

    def _describe(self, rows: Indices, direction: Array) -> IsolatedRows:
        combination = self._basis.coefficients @ direction
        effects = np.abs(combination * self._basis.norms)[:-1]
        count = np.count_nonzero(effects > _NAMED * effects.max(initial=0.0))
        columns = np.argsort(-effects, kind="stable")[:count]
        combination[-1] -= combination[:-1] @ self._centre
        return IsolatedRows(rows, columns, combination)


def _thresholding_pursuit(q: Array, directions: Array, size: int) -> Iterator[tuple[Indices, Array]]:
    """From each a, in turn:  S = the `size` largest entries of |Q a|,  and  a = the top eigenvector of Q_S' Q_S."""
    seen = set[bytes]()
    for _ in range(_MOST_PASSES):
        deadline.check()
        largest = np.sort(np.argpartition(-np.abs(directions @ q.T), size, axis=1)[:, :size], axis=1)
        unseen = {rows.tobytes(): rows for rows in largest if rows.tobytes() not in seen}
        if not unseen:
            return
        seen.update(unseen)
        sets = np.array(list(unseen.values()))
        leverages, directions = _top_singular(q[sets])
        is_isolated = leverages >= _SET_LEVERAGE
        for rows, direction in zip(sets[is_isolated], directions[is_isolated], strict=True):
            # Rows that add next to nothing to the leverage are left out.
            yield rows[np.square(q[rows] @ direction) > (1 - _SET_LEVERAGE) / size], direction
        directions = directions[~is_isolated]


def _top_singular(blocks: Array) -> tuple[Array, Array]:
    """Each matrix's largest squared singular value, and its right singular vector."""
    transposed = blocks.transpose(0, 2, 1)
    if blocks.shape[1] >= blocks.shape[2]:
        squares, vectors = np.linalg.eigh(transposed @ blocks)
        return squares[:, -1], vectors[:, :, -1]
    squares, vectors = np.linalg.eigh(blocks @ transposed)
    return squares[:, -1], (transposed @ vectors[:, :, -1:])[:, :, 0] / np.sqrt(squares[:, -1:])


def _median(values: Array) -> Array:
    """One of the entries. If fewer than half differ from some value, it is that value."""
    return np.sort(values, axis=0)[len(values) // 2]
