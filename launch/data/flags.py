"""The columns of numbers that stand for yes and no."""

from typing import TYPE_CHECKING

import numpy as np

from ...common.arrays import Array, Mask
from ...common.reduction import any_of
from ...common.samples import Samples, dense_batches
from .table_profile import TableProfile

if TYPE_CHECKING:
    from .tables import Cells

CODES = [(0, 1), (1, 2), (-1, 1)]


def find_flags(profile: TableProfile, names: list[str]) -> dict[str, tuple[int, int]]:
    """Those of these columns whose cells in all the tables are of one pair of `CODES`. Every rank must ask."""
    if not names:
        return {}
    local = []
    for table in profile.tables.values():
        others = table.not_plain(names)
        plain = [name for name in names if name not in others]
        blocks = [*table.cells.runs(table.find_all(plain)), *(_as_block(table.column(name)) for name in others)]
        by_name = dict(zip([*plain, *others], np.vstack(list(map(_has_other_cells, blocks))), strict=True))
        local.append(any_of([by_name[name] for name in names]))
    has_others = profile.allreduce.max("whether a column has two codes, such as 0 and 1", local)
    return {name: CODES[int(np.argmin(own))] for name, own in zip(names, has_others, strict=True) if not all(own)}


def _as_block(cells: "Cells") -> Array:
    """A word, or an amount with a unit, is no code."""
    return np.where(cells.is_word, np.inf, cells.values)[:, None]


def _has_other_cells(block: Samples) -> Mask:
    """By column and pair of codes."""
    found = np.zeros((block.shape[1], len(CODES)), dtype=bool)
    for batch in dense_batches(block):
        left = np.flatnonzero(~found.all(axis=1))
        cells = batch[:, left]
        for k, (no, yes) in enumerate(CODES):
            found[left, k] |= ((cells != no) & (cells != yes) & ~np.isnan(cells)).any(axis=0)
    return found
