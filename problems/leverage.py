"""Rows that a table's sums of products give away.

Let Z be the table with a column of ones, each row times the root of its weight. Whoever has Z'Z can form

    Z'Z v = sum over i of u_i z_i,   with u = Z v,

for any combination v of the columns. If u is zero outside a few rows, that is a sum over those rows alone: they are
*isolated*. With Q an orthonormal basis of Z's columns, the largest fraction of |u|^2 that a set S of rows can have is

    leverage(S) = largest eigenvalue of Q_S Q_S',

which for one row is its usual leverage |q_i|^2. So a set is isolated if its leverage is near 1.

Every single row and every single column is tested. To find the best set is NP-hard, so sets that only a combination
isolates are searched for, by hard thresholding pursuit from the rows of highest leverage.

Most tall tables need no search. Deal the rows into parts Z_k. If  c Z'Z - Z_k'Z_k  is positive definite for each k,
then  z_i z_i' < c Z'Z  for each row, so that every row's leverage is below c, and that of s rows below s c.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..common import deadline
from ..common.arrays import Array, Indices, Mask, is_positive_definite
from ..common.samples import Samples, compressed, dense, is_sparse, row_batches, stacked
from .basis import WELL_CONDITIONED, OrthonormalBasis, Rows, gram_of, is_small, normalised

ROW_LEVERAGE = 0.99
"""From here on, a row shows to about a tenth of the other rows' standard deviation."""
_SET_LEVERAGE = 1 - 1e-4
"""Nearer to 1, as the best of very many sets has a high leverage by chance."""
_PARTS_PER_ROW = 3
_TALL = 8
"""For each row of a set: the number of parts, and the fewest rows for each column at which their test may pass."""
_HEAD_ROWS = 32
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


class _CentredRows:
    """The rows of Z for a dense table, from which a centre is taken."""

    def __init__(self, table: Array, centre: Array, roots: Array | None) -> None:
        self._table = table
        self._centre = centre
        self._roots = roots
        self.shape = len(table), table.shape[1] + 1

    def __getitem__(self, rows: Indices | slice) -> Array:
        table = self._table[rows]
        matrix = np.empty((len(table), self.shape[1]))
        np.subtract(table, self._centre, out=matrix[:, :-1])
        matrix[:, -1] = 1.0
        if self._roots is not None:
            matrix *= self._roots[rows, None]
        return matrix


class IsolationTest:
    """For rows whose sums of products are sent. Those may not single out fewer than `min_rows` of them."""

    def __init__(self, table: Samples, weights: Array, min_rows: int, categories: Sequence[Sequence[int]] = ()) -> None:
        """`categories` are sets of columns of zeros and ones, whose baseline level has no column."""
        self._table = table
        self._weights = weights
        self._min_rows = min_rows
        self._categories = categories

    def isolated(self) -> Iterator[IsolatedRows]:
        """Sets of fewer than `min_rows` rows. They may overlap. Each is looked for only when it is asked for."""
        count, width = self._table.shape
        if not count or self._min_rows <= 1:
            return
        if count < self._min_rows:
            yield IsolatedRows(np.arange(count), np.arange(0), np.eye(1, width + 1, width)[0])
            return
        known = np.zeros(count, dtype=bool)
        for found in self._by_columns():
            known[found.rows] = True
            yield found
        if self._passes_by_parts:
            return
        for rows, direction in self._by_leverage():
            if not known[rows].all():
                known[rows] = True
                yield self._describe(rows, direction)

    def is_clear(self) -> bool:
        """Whether it is proven that no set is isolated. Further rows only lower these rows' leverages."""
        count, width = self._table.shape
        if count < self._min_rows * 2 or count <= width or next(self._by_columns(), None):
            return False
        return self._passes_by_parts or (self._basis.has_full_rank and self._basis.leverages.max() < self._low_leverage)

    @property
    def independent(self) -> Mask:
        """The columns that vary here, and are no combination of the others."""
        if self._table.shape[0] < self._min_rows:
            return np.zeros(self._table.shape[1], dtype=bool)
        if self._passes_by_parts:
            return np.sum(self._part_grams, axis=0).diagonal()[:-1] > 0
        return self._basis.independent[:-1]

    @property
    def _low_leverage(self) -> float:
        """If all rows are below it, no set is isolated, by a margin far beyond rounding."""
        return 0.99 * ROW_LEVERAGE / max(self._min_rows - 1, 1)

    @cached_property
    def _centre(self) -> Array:
        """If fewer than `min_rows` entries of a column differ from some value, this has that value."""
        return _median(dense(self._table[: 2 * self._min_rows + 1]))

    @cached_property
    def _matrix(self) -> Rows:
        """Z, less the centre. That of a sparse table is sparse, as most of its centre is zero."""
        table, weights = self._table, self._weights
        roots = None if weights.min() == weights.max() else np.sqrt(weights / weights.max())
        if not is_sparse(table):
            rows = _CentredRows(table, self._centre, roots)
            return rows[:] if is_small(rows) else rows
        ones = compressed(np.ones((table.shape[0], 1)))
        matrix = stacked([table - ones @ compressed(self._centre[None]), ones], axis=1)
        if roots is not None:
            matrix.data *= np.repeat(roots, np.diff(matrix.indptr))
        return matrix

    @cached_property
    def _part_grams(self) -> list[Array]:
        """There are none unless the table is dense and tall."""
        count, width = self._table.shape
        size = max(self._min_rows - 1, 1)
        if is_sparse(self._table) or count < _TALL * size * (width + 1):
            return []
        parts = _PARTS_PER_ROW * size
        return [gram_of(self._matrix, part, parts) for part in range(parts)]

    @cached_property
    def _passes_by_parts(self) -> bool:
        """Whether the parts' Gram matrices prove that all leverages are low, and that the columns are independent."""
        if not self._part_grams:
            return False
        gram = np.sum(self._part_grams, axis=0)
        bound = self._low_leverage * normalised(gram)
        bound -= WELL_CONDITIONED * len(bound) * np.eye(len(bound))  # It covers the rounding.
        return all(is_positive_definite(bound - normalised(part, gram)) for part in self._part_grams)

    @cached_property
    def _basis(self) -> OrthonormalBasis:
        return OrthonormalBasis(self._matrix, np.sum(self._part_grams, axis=0) if self._part_grams else None)

    def _nearly_constant(self, most: int) -> list[int]:
        """The columns that differ from the centre in some rows, but in no more than `most`."""
        table, centre = self._table, self._centre
        if is_sparse(table):
            matrix: Samples = self._matrix
            columns = np.arange(len(centre))
            differing = np.bincount(matrix.indices)[:-1]
        else:
            columns = np.flatnonzero((table[:_HEAD_ROWS] != centre).sum(axis=0) <= most)
            if not len(columns):
                return []
            differing = sum((table[rows, columns] != centre[columns]).sum(axis=0) for rows in row_batches(table))
        return columns[(differing > 0) & (differing <= most)].tolist()

    def _by_columns(self) -> Iterator[IsolatedRows]:
        """The rows in which a column, or the sum of a category's, differs from the value of all the others."""
        count, width = self._table.shape
        most = min(self._min_rows - 1, count // 2)
        singles = [[column] for column in self._nearly_constant(most)]
        for columns in [*singles, *(list(span) for span in self._categories if len(span) > 1)]:
            values = self._table[:, columns].sum(axis=1)
            usual = _median(values[: 2 * self._min_rows + 1])
            rows = np.flatnonzero(values != usual)
            if 0 < len(rows) <= most:
                combination = np.zeros(width + 1)
                combination[columns] = 1.0
                combination[-1] = -usual
                yield IsolatedRows(rows, np.array(columns), combination)

    def _by_leverage(self) -> Iterator[tuple[Indices, Array]]:
        """Each set, with the a for which u = Q a."""
        basis = self._basis
        leverage = basis.leverages
        single = np.flatnonzero(leverage >= ROW_LEVERAGE)
        for row, direction in zip(single, basis.rows(single), strict=True):
            yield np.array([row]), direction
        # Any rank - 1 rows lie in a plane, which isolates the rest. So a set counts only if many more lie in its plane.
        size = min(self._min_rows - 1, (len(leverage) - basis.coefficients.shape[1]) // 2)
        if size < 2:
            return
        # The leverage of a set is at most the sum of its rows'.
        starts = np.flatnonzero((leverage >= _SET_LEVERAGE / size) & (leverage < ROW_LEVERAGE))
        starts = starts[np.argsort(-leverage[starts], kind="stable")[:_MOST_STARTS]]
        yield from _thresholding_pursuit(basis, basis.rows(starts), size)

    def _describe(self, rows: Indices, direction: Array) -> IsolatedRows:
        combination = self._basis.coefficients @ direction
        effects = np.abs(combination * self._basis.norms)[:-1]
        count = np.count_nonzero(effects > _NAMED * effects.max(initial=0.0))
        columns = np.argsort(-effects, kind="stable")[:count]
        combination[-1] -= combination[:-1] @ self._centre
        return IsolatedRows(rows, columns, combination)


def _thresholding_pursuit(basis: OrthonormalBasis, directions: Array, size: int) -> Iterator[tuple[Indices, Array]]:
    """From each a, in turn:  S = the `size` largest entries of |Q a|,  and  a = the top eigenvector of Q_S' Q_S."""
    seen = set[bytes]()
    for _ in range(_MOST_PASSES):
        deadline.check()
        largest = _largest_entries(basis, directions, size) if len(directions) else []
        unseen = {rows.tobytes(): rows for rows in largest if rows.tobytes() not in seen}
        if not unseen:
            return
        seen.update(unseen)
        sets = np.array(list(unseen.values()))
        blocks = basis.rows(sets.ravel()).reshape(len(sets), size, -1)
        leverages, directions = _top_singular(blocks)
        is_isolated = leverages >= _SET_LEVERAGE
        for rows, block, direction in zip(sets[is_isolated], blocks[is_isolated], directions[is_isolated], strict=True):
            # Rows that add next to nothing to the leverage are left out.
            yield rows[np.square(block @ direction) > (1 - _SET_LEVERAGE) / size], direction
        directions = directions[~is_isolated]


def _largest_entries(basis: OrthonormalBasis, directions: Array, size: int) -> Indices:
    """For each a, in rising order, the rows of the `size` largest entries of |Q a|."""
    candidates, keys = [], []
    first = 0
    for batch in basis.times(directions.T):
        key = -np.abs(batch.T, order="C")
        best = np.argpartition(key, min(size, len(batch) - 1), axis=1)[:, :size]
        candidates.append(first + best)
        keys.append(np.take_along_axis(key, best, axis=1))
        first += len(batch)
    best = np.argsort(np.hstack(keys), axis=1, kind="stable")[:, :size]
    return np.sort(np.take_along_axis(np.hstack(candidates), best, axis=1), axis=1)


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
