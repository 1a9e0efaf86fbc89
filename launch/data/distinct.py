"""The different rows of a table in lexicographic order, as `np.unique` gives them, but by sorting strings of bytes."""

from itertools import pairwise

import numpy as np

from ...common.arrays import Array, Indices
from ...common.samples import Samples, is_sparse, side_by_side


def distinct_rows(features: Samples, target: Array) -> tuple[Indices, Indices]:
    """Where each different row first occurs, and for every row its place among those. No entry may be NaN."""
    if is_sparse(features):
        keys = _sparse_keys(side_by_side([features, target[:, None]], sparse=True))
    elif len(np.unique(features[:, 0])) == len(target):
        keys = features[:, 0]
    else:
        ordered = _as_ordered_bytes(side_by_side([features, target[:, None]], sparse=False))
        keys = ordered.view(f"V{ordered[0].nbytes}")[:, 0]
    order = np.argsort(keys, kind="stable")
    ordered_keys = keys[order]
    is_first = np.append(True, ordered_keys[1:] != ordered_keys[:-1])
    places = np.empty(len(order), dtype=int)
    places[order] = np.cumsum(is_first) - 1
    return order[is_first], places


def _as_ordered_bytes(values: Array) -> np.ndarray:
    """In place: eight bytes for each number, which compare as the numbers do."""
    values += 0.0  # A negative zero becomes zero.
    bits = values.view(np.int64)
    bits ^= (bits >> 63) | np.iinfo(np.int64).min
    return bits.byteswap(inplace=True) if np.little_endian else bits


def _sparse_keys(table: Samples) -> np.ndarray:
    """Each entry as  (sign * (width - column), value),  and a zero to end the row. These compare as dense rows do."""
    table.eliminate_zeros()
    ranks = np.sign(table.data) * (table.shape[1] - table.indices)
    entries = _as_ordered_bytes(np.column_stack([ranks, table.data]))
    end = _as_ordered_bytes(np.zeros(1)).tobytes()
    return np.array([entries[start:stop].tobytes() + end for start, stop in pairwise(table.indptr)], dtype=object)
