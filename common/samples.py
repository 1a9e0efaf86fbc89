"""A matrix of samples, one in each row. It is a NumPy array, or a SciPy CSR array if most of its entries are zero.

Both take `@`, `.T`, `.shape` and a choice of rows. These functions do the rest, and load SciPy only for a sparse one.
"""

from collections.abc import Iterator, Sequence
from typing import Any, TypeAlias

import numpy as np

from .arrays import Array, Indices

Samples: TypeAlias = Any
"""An `Array`, or a `scipy.sparse.csr_array` with sorted indices."""

_BATCH_ENTRIES = 2**18
"""Two megabytes, so that a batch and its temporary copies stay in the cache."""


def is_sparse(samples: Samples) -> bool:
    return not isinstance(samples, np.ndarray)


def dense(samples: Samples) -> Array:
    return samples.toarray() if is_sparse(samples) else samples


def compressed(samples: Samples) -> Samples:
    """As a CSR array. It stores a negative zero, so that `dense_batches` gives the same bytes back."""
    from scipy import sparse

    if is_sparse(samples):
        return samples
    stored = (samples != 0) | np.signbit(samples)
    starts = np.append(0, np.cumsum(stored.sum(axis=1)))
    entries = samples[stored].astype(float, copy=False)
    index = np.int32 if starts[-1] < 2**31 else np.int64
    return sparse.csr_array((entries, stored.nonzero()[1].astype(index), starts.astype(index)), samples.shape)


def canonical(matrix: Any) -> Samples:
    """A copy of any SciPy sparse matrix, in floats, with sorted indices and neither repeats nor zeros."""
    from scipy import sparse

    samples = sparse.csr_array(matrix, copy=True)
    samples.sum_duplicates()
    samples.eliminate_zeros()
    return samples.astype(float, copy=False)


def stacked(parts: Sequence[Samples], axis: int = 0) -> Samples:
    """One below another, or with `axis` 1 side by side. It is sparse if any part is."""
    if not any(map(is_sparse, parts)):
        return np.concatenate(parts, axis)
    from scipy import sparse

    stack = sparse.hstack if axis else sparse.vstack
    return sparse.csr_array(stack(list(map(compressed, parts)), format="csr"))


def side_by_side(parts: Sequence[Samples], sparse: bool, buffer: Array | None = None) -> Samples:
    """Matrices of any numeric type as one of floats, stored by rows. A single dense one that is so is not copied.

    Then the result is read-only, unless it is the `buffer`: a matrix with as many rows that may be overwritten, and
    that the parts may be views of.
    """
    if sparse:
        return stacked(list(map(compressed, parts)), axis=1)
    first = parts[0]
    if (
        len(parts) == 1
        and not is_sparse(first)
        and first.dtype == float
        and first.flags.c_contiguous
        and first.flags.aligned
    ):
        view = first.view()
        view.flags.writeable = first is buffer
        return view
    shape = first.shape[0], sum(part.shape[1] for part in parts)
    if buffer is not None and buffer.shape[1] / 2 < shape[1] <= buffer.shape[1]:
        joined = buffer.ravel()[: shape[0] * shape[1]].reshape(shape)  # Each batch lands on rows that have been read.
        for rows in row_batches(joined):
            joined[rows] = np.hstack([dense(part[rows]) for part in parts], dtype=float)
        return joined
    joined = np.empty(shape)
    for rows in row_batches(joined):
        np.concatenate([dense(part[rows]) for part in parts], axis=1, out=joined[rows])
    return joined


def writable(samples: Samples) -> Samples:
    """A copy, if they are read-only."""
    return samples if is_sparse(samples) or samples.flags.writeable else samples.copy()


def last_column(samples: Samples) -> Array:
    return dense(samples[:, -1:])[:, 0]


def with_last_column(samples: Samples, column: Array) -> Samples:
    """A copy."""
    return stacked([samples[:, :-1], column[:, None]], axis=1)


def missing_entries(samples: Samples) -> tuple[Indices, Indices]:
    """The rows and the columns of the NaNs."""
    if not is_sparse(samples):
        rows, columns = np.isnan(samples).nonzero()
        return rows, columns
    entries = np.flatnonzero(np.isnan(samples.data))
    return np.searchsorted(samples.indptr, entries, side="right") - 1, samples.indices[entries]


def row_batches(samples: Samples, min_rows: int = 1) -> Iterator[slice]:
    """Consecutive rows, few enough to be made dense or copied at little cost. There is always at least one batch."""
    rows, columns = samples.shape
    size = max(_BATCH_ENTRIES // max(columns, 1), min_rows, 1)
    return (slice(first, first + size) for first in range(0, max(rows, 1), size))


def dense_batches(samples: Samples) -> Iterator[Array]:
    for rows in row_batches(samples):
        batch = samples[rows]
        if is_sparse(batch):  # `toarray` adds the entries to zeros, which loses the sign of a negative zero.
            entries = batch.tocoo()
            batch = np.zeros(entries.shape)
            batch[entries.row, entries.col] = entries.data
        yield batch
