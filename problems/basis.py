"""An orthonormal basis  Q = Z C  of the columns of a matrix Z, which need never be held whole.

C comes from the Gram matrix Z'Z if that has kept enough digits, and else from a singular value decomposition. Both are
of Z's columns over their norms, so the rank does not depend on their units.
"""

from collections.abc import Iterator
from contextlib import suppress
from functools import cached_property
from typing import Any, Protocol

import numpy as np

from ..common import deadline
from ..common.arrays import EPSILON, Array, Indices, Mask
from ..common.samples import Samples, dense, row_batches

WELL_CONDITIONED = 1e-8
"""The least ratio of a Gram matrix's eigenvalues at which it can stand in for an SVD."""
_WIDE_WELL_CONDITIONED = 1e-4
"""The same for ZZ', from which the right singular vectors follow less exactly."""
_SMALLEST_SPLIT = 32


class Rows(Protocol):
    """Samples, or what makes any of their rows on request."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    def __getitem__(self, rows: Any, /) -> Samples: ...


def is_small(matrix: Rows) -> bool:
    """Whether a dense copy is no larger than a batch, or than two Gram matrices."""
    return next(row_batches(matrix, 2 * matrix.shape[1])).stop >= matrix.shape[0]


def gram_of(matrix: Rows, first: int = 0, step: int = 1) -> Array:
    """Z'Z, over every `step`-th row from the `first`."""
    count, width = matrix.shape
    size = count if hasattr(matrix, "tocsr") else step * next(row_batches(matrix, width)).stop
    gram = 0.0
    for start in range(first, count, size):
        deadline.check()
        batch = matrix[start : start + size : step]
        gram += dense(batch.T @ batch)
    return np.asarray(gram)


class OrthonormalBasis:
    """Of a matrix that is not zero."""

    def __init__(self, matrix: Rows, gram: Array | None = None) -> None:
        deadline.check()
        self._matrix = matrix
        whole = dense(matrix[:]) if is_small(matrix) else None
        count, width = matrix.shape
        if gram is None and count >= width:
            gram = gram_of(matrix if whole is None else whole)
        self.norms = np.linalg.norm(dense(matrix[:]), axis=0) if gram is None else np.sqrt(gram.diagonal())
        used = np.flatnonzero(self.norms)
        norms = self.norms[used]

        self.independent: Mask = self.norms > 0
        """The columns that have no part in any combination that is zero in every row."""
        correlations = None if count < len(used) else normalised(gram_of(matrix) if gram is None else gram)
        factor = None if correlations is None else _inverse_cholesky(correlations)
        self.has_full_rank = factor is not None
        """Whether the columns that are not zero are independent by a wide margin."""
        left = None
        if factor is None:
            if whole is None:
                assert correlations is not None
                values, axes = _svd_by_batches(matrix, used, norms, correlations)
            else:
                left, values, axes = _svd(whole[:, used] / norms)
            self.independent[used] = np.square(axes).sum(axis=1) > 1 - 1e-9
            factor = axes / values
        self.coefficients = np.zeros((width, factor.shape[1]))
        self.coefficients[used] = factor / norms[:, None]
        self._held = whole @ self.coefficients if left is None and whole is not None else left

    @property
    def q(self) -> Array:
        return self.rows(slice(None))

    def rows(self, rows: Indices | slice) -> Array:
        """Of Q."""
        return self._matrix[rows] @ self.coefficients if self._held is None else self._held[rows]

    def times(self, directions: Array | None = None) -> Iterator[Array]:
        """Q, or its product with these columns, in batches of rows."""
        if self._held is not None:
            yield self._held if directions is None else self._held @ directions
            return
        combinations = self.coefficients if directions is None else self.coefficients @ directions
        for rows in row_batches(self._matrix):
            deadline.check()
            yield self._matrix[rows] @ combinations

    @cached_property
    def leverages(self) -> Array:
        """|q_i|^2 for each row."""
        return np.concatenate([np.einsum("ij,ij->i", batch, batch) for batch in self.times()])


def normalised(gram: Array, norms_from: Array | None = None) -> Array:
    """For the columns that are not zero, over their norms. Those may come from another Gram matrix."""
    norms = np.sqrt((gram if norms_from is None else norms_from).diagonal())
    if not norms.all():
        used = np.flatnonzero(norms)
        gram, norms = gram[np.ix_(used, used)], norms[used]
    return gram / norms / norms[:, None]


def _inverse_cholesky(gram: Array) -> Array | None:
    """C with C'GC = I, if G is well conditioned. Its eigenvalues lie between 1 / |C|_F^2 and |G|_F."""
    with suppress(np.linalg.LinAlgError), np.errstate(over="ignore", invalid="ignore"):
        inverse = _invert_lower(np.linalg.cholesky(gram))
        if WELL_CONDITIONED * np.linalg.norm(gram) * np.vdot(inverse, inverse) < 1:
            return inverse.T
    return None


def _invert_lower(lower: Array) -> Array:
    """In place. NumPy has no routine for a triangle, and SciPy's is slow to load.

    The inverse of  [A, 0; B, D]  is  [A^-1, 0; -D^-1 B A^-1, D^-1].
    """
    half = len(lower) // 2
    if len(lower) < _SMALLEST_SPLIT:
        lower[:] = np.linalg.inv(lower)
    else:
        first, second = _invert_lower(lower[:half, :half]), _invert_lower(lower[half:, half:])
        lower[half:, :half] = -second @ lower[half:, :half] @ first
    return lower


def _rank_cutoff(values: Array, columns: int) -> float:
    """Singular values up to this count as zero."""
    return 16 * EPSILON * columns * values.max()


def _svd(matrix: Array) -> tuple[Array, Array, Array]:
    """U, the nonzero singular values and V."""
    if len(matrix) < matrix.shape[1]:
        squares, left = np.linalg.eigh(matrix @ matrix.T)
        if squares[0] > _WIDE_WELL_CONDITIONED * squares[-1]:
            values = np.sqrt(squares)
            return left, values, matrix.T @ (left / values)
    left, values, right = np.linalg.svd(matrix, full_matrices=False)
    kept = values > _rank_cutoff(values, matrix.shape[1])
    return left[:, kept], values[kept], right[kept].T


def _svd_by_batches(matrix: Rows, used: Indices, norms: Array, gram: Array) -> tuple[Array, Array]:
    """The nonzero singular values and V of the used columns over their norms, which have this Gram matrix."""
    squares, axes = np.linalg.eigh(gram)
    kept = squares > WELL_CONDITIONED * squares[-1]
    values = np.sqrt(squares[kept])
    # As a rule the other axes are exact relations among the columns, which one pass over the rows confirms.
    relations = np.zeros((matrix.shape[1], len(used) - len(values)))
    relations[used] = axes[:, ~kept] / norms[:, None]
    residual = sum(np.square(matrix[rows] @ relations).sum() for rows in row_batches(matrix))
    if residual <= _rank_cutoff(values, len(used)) ** 2:
        return values, axes[:, kept]

    triangle = np.zeros((0, len(used)))  # R, of the QR decomposition of the rows so far.
    for rows in row_batches(matrix, len(used)):
        deadline.check()
        batch = dense(matrix[rows])[:, used] / norms
        triangle = np.asarray(np.linalg.qr(np.vstack([triangle, batch]), mode="r"))
    return _svd(triangle)[1:]
