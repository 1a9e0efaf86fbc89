"""A table's cells, stored so that many columns of numbers can be worked on at once."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from ....common import limits
from ....common.arrays import Array, Indices, Mask
from ....common.samples import dense, is_sparse, missing_entries, row_batches

Column: TypeAlias = Any
"""A NumPy vector, or a pandas array for the types that NumPy lacks."""
Block: TypeAlias = Any
"""A dense or CSR matrix of adjacent columns that have one numeric type, or else a single `Column`."""


def is_numeric(dtype: Any) -> bool:
    return isinstance(dtype, np.dtype) and dtype.kind in "fiub"


def as_block(series: Any) -> Block:
    if is_numeric(series.dtype):
        return series.to_numpy()[:, None]
    return series.to_numpy() if series.dtype == object else series.array


@dataclass(frozen=True)
class ColumnStore:
    """The blocks may share the user's memory, so nothing here writes to them."""

    blocks: list[Block]

    @cached_property
    def _starts(self) -> Indices:
        """Each block's first position, and then the number of columns."""
        return np.cumsum([0, *(block.shape[1] if block.ndim == 2 else 1 for block in self.blocks)])

    @property
    def width(self) -> int:
        return int(self._starts[-1])

    @property
    def is_sparse(self) -> bool:
        return any(block.ndim == 2 and is_sparse(block) for block in self.blocks)

    def stored_entries(self, columns: int) -> int:
        """At most, in so many of its columns."""
        in_all = sum(block.size for block in self.blocks)  # Of a sparse matrix, it counts those that are stored.
        return min(in_all, self.blocks[0].shape[0] * columns)

    def column(self, position: int) -> Column:
        index = int(self._starts.searchsorted(position, side="right")) - 1
        block, offset = self.blocks[index], position - self._starts[index]
        return block if block.ndim == 1 else dense(block[:, offset : offset + 1])[:, 0]

    def runs(self, positions: Sequence[int] | Indices) -> list[Block]:
        """These columns, in as few blocks as need no copy."""
        if not len(positions):
            return []
        columns = np.asarray(positions)
        indices = self._starts.searchsorted(columns, side="right") - 1
        breaks = (np.flatnonzero((columns[1:] != columns[:-1] + 1) | (indices[1:] != indices[:-1])) + 1).tolist()
        found = []
        for first, stop in zip([0, *breaks], [*breaks, len(columns)], strict=True):
            block = self.blocks[indices[first]]
            if block.ndim == 2 and stop - first < block.shape[1]:
                offset = columns[first] - self._starts[indices[first]]
                block = block[:, offset : offset + stop - first]
            found.append(block)
        return found

    def select(self, rows: Mask) -> "ColumnStore":
        return ColumnStore([block[rows] for block in self.blocks])

    def head(self, rows: int) -> Array:
        """The first rows as numbers, with NaN in the columns of other types."""
        heads = (block[:rows] for block in self.blocks)
        return np.hstack(
            [dense(head) if head.ndim == 2 else np.full((len(head), 1), np.nan) for head in heads], dtype=float
        )

    @cached_property
    def _summary(self) -> tuple[Indices, Mask]:
        gaps, is_plain = zip(*map(_summarise, self.blocks), strict=True)
        return np.concatenate(gaps), np.concatenate(is_plain)

    @property
    def gaps(self) -> Indices:
        """The number in each column."""
        return self._summary[0]

    @property
    def is_plain(self) -> Mask:
        """The columns of a numeric type in which every cell is a gap, or a number within the limit."""
        return self._summary[1]

    def gaps_by_row(self, positions: Iterable[int]) -> Indices:
        """The number in each row, among these columns."""
        counts = np.zeros(self.blocks[0].shape[0], dtype=int)
        for block in self.runs([position for position in positions if self.gaps[position]]):
            if block.ndim == 1:
                counts += pd.isna(block)
            elif is_sparse(block):
                counts += np.bincount(missing_entries(block)[0], minlength=len(counts))
            else:
                counts += np.isnan(block).sum(axis=1)
        return counts

    def hashes(self) -> np.ndarray:
        """They tell one table from another."""
        if self.is_sparse:
            parts = [(block.indptr, block.indices, block.data.view(np.int64)) for block in self.blocks]
            return np.concatenate([array for part in parts for array in part])
        frame = pd.DataFrame({position: self.column(position) for position in range(self.width)}, copy=False)
        texts = frame.astype({k: str for k, kind in frame.dtypes.items() if kind.kind == "O"})
        return pd.util.hash_pandas_object(texts, index=False).to_numpy()  # pyright: ignore[reportCallIssue, reportAttributeAccessIssue]


def _summarise(block: Block) -> tuple[Indices, Mask]:
    """For each of its columns: the number of gaps, and whether it is plain."""
    if block.ndim == 1:
        return np.array([np.count_nonzero(pd.isna(block))]), np.zeros(1, dtype=bool)
    width = block.shape[1]
    gaps = np.zeros(width, dtype=int)
    is_plain = np.ones(width, dtype=bool)
    if block.dtype.kind != "f":
        return gaps, is_plain
    if is_sparse(block):
        is_plain[block.indices[np.abs(block.data) > limits.MAGNITUDE]] = False
        return np.bincount(missing_entries(block)[1], minlength=width), is_plain
    for rows in row_batches(block):
        batch = block[rows].astype(float, copy=False)
        entries = batch.ravel(order="K")
        with np.errstate(over="ignore", invalid="ignore"):
            if entries @ entries < limits.MAGNITUDE**2 / 2:  # It fails for a NaN too.
                continue
        gaps += np.isnan(batch).sum(axis=0)
        is_plain &= ~(np.abs(batch) > limits.MAGNITUDE).any(axis=0)
    return gaps, is_plain
