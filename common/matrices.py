"""Matrices that are dense if they are small or full, and otherwise sparse. Both kinds take `@`, `.T` and `abs`."""

from typing import Any, NamedTuple, Self

import numpy as np
from scipy import sparse

from .arrays import Array, Indices, Mask
from .samples import dense, is_sparse

Matrix = Any

_SMALL = 50_000
"""Up to so many entries, SciPy's overhead outweighs the zeros."""
_FULL = 0.1
"""Beyond this share of entries that are not zero, dense products are quicker."""


class Entries(NamedTuple):
    """Of a matrix. Those in one place add up."""

    rows: Indices
    columns: Indices
    values: Array

    @classmethod
    def of(cls, matrix: Any) -> Self:
        """From a CSR array."""
        rows = np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))
        return cls(rows, matrix.indices.astype(int), matrix.data)

    @classmethod
    def joined(cls, *parts: "Entries") -> Self:
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    def where(self, chosen: Mask) -> "Entries":
        return Entries(self.rows[chosen], self.columns[chosen], self.values[chosen])

    def matrix(self, height: int, width: int) -> Matrix:
        if height * width <= _SMALL or len(self.values) > _FULL * height * width:
            flat = np.bincount(self.rows * width + self.columns, self.values, height * width)
            return flat.astype(float, copy=False).reshape(height, width)
        return sparse.csr_array((self.values, (self.rows, self.columns)), (height, width))


class WeightedGram:
    """Gives  A' diag(weights) A.  The full columns of a sparse A go through BLAS."""

    def __init__(self, matrix: Matrix) -> None:
        self._full, self._rest = matrix, None
        if is_sparse(matrix):
            is_full = np.bincount(matrix.indices, minlength=matrix.shape[1]) > _FULL * matrix.shape[0]
            self._columns = np.flatnonzero(is_full)
            self._full = matrix[:, self._columns].toarray()
            self._rest = sparse.csr_array(matrix * ~is_full)
            self._rest.eliminate_zeros()

    def __call__(self, weights: Array) -> Array:
        weighted = self._full * weights[:, None]
        if self._rest is None:
            return weighted.T @ self._full
        gram = dense(self._rest.T @ (self._rest * weights[:, None]))
        mixed = self._rest.T @ weighted
        gram[:, self._columns] += mixed
        gram[self._columns] += mixed.T
        gram[np.ix_(self._columns, self._columns)] += weighted.T @ self._full
        return gram


class Segments:
    """Sums over the entries that share a label."""

    def __init__(self, labels: Indices, count: int) -> None:
        self.labels = labels
        self.count = count
        self._matrix: Matrix = None

    def sum(self, values: Array) -> Array:
        return np.bincount(self.labels, values, self.count).astype(float, copy=False)

    def sum_of_rows(self, weights: Array, rows: Array) -> Array:
        if self.count == 1:
            return (weights @ rows)[None]
        if self._matrix is None:
            size = len(self.labels)
            self._matrix = sparse.csc_array((weights, self.labels, np.arange(size + 1)), (self.count, size))
        self._matrix.data = np.ascontiguousarray(weights)
        return self._matrix @ rows


def eye(height: int, width: int | None = None) -> Matrix:
    """A sparse identity, whose rows and columns can be indexed."""
    return sparse.eye_array(height, width, format="csr")


def in_blocks(rows: Array, blocks: Indices, count: int) -> Matrix:
    """A matrix of so many blocks of columns. Row j has rows[j] in block blocks[j], and zeros elsewhere."""
    height, width = rows.shape
    if count <= 4 or height * count * width <= _SMALL:
        matrix = np.zeros((height, count, width))
        matrix[np.arange(height), blocks] = rows
        return matrix.reshape(height, count * width)
    columns = (blocks[:, None] * width + np.arange(width)).ravel()
    return sparse.csr_array((rows.ravel(), columns, np.arange(height + 1) * width), (height, count * width))
