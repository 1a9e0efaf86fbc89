"""A matrix of samples, one in each row. It is a NumPy array, or a SciPy CSR array if most of its entries are zero.

Both take `@`, `.T`, `.shape` and a choice of rows. These functions do the rest, and load SciPy only for a sparse one.
"""

from collections.abc import Iterator
from typing import Any, TypeAlias

import numpy as np

from .arrays import Array

Samples: TypeAlias = Any
"""An `Array`, or a `scipy.sparse.csr_array` with sorted indices."""

_BATCH_ENTRIES = 2**18
"""Two megabytes, so that a batch and its temporary copies stay in the cache."""


def is_sparse(samples: Samples) -> bool:
    return not isinstance(samples, np.ndarray)


def dense(samples: Samples) -> Array:
    return samples.toarray() if is_sparse(samples) else samples


def last_column(samples: Samples) -> Array:
    if not is_sparse(samples):
        return samples[:, -1]
    return samples @ np.eye(1, samples.shape[1], samples.shape[1] - 1)[0]


def with_last_column(samples: Samples, column: Array) -> Samples:
    """A copy."""
    if not is_sparse(samples):
        return np.column_stack([samples[:, :-1], column])
    from scipy import sparse

    return sparse.csr_array(sparse.hstack([samples[:, :-1], sparse.csr_array(column[:, None])], format="csr"))


def row_batches(samples: Samples, min_rows: int = 1) -> Iterator[slice]:
    """Consecutive rows, few enough to be made dense or copied at little cost. There is always at least one batch."""
    rows, columns = samples.shape
    size = max(_BATCH_ENTRIES // max(columns, 1), min_rows, 1)
    return (slice(first, first + size) for first in range(0, max(rows, 1), size))
