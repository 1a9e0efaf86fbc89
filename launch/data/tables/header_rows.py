"""Further rows of a header, such as one of units, which would otherwise be fitted as samples."""

from itertools import takewhile

import numpy as np

from ..notation import is_number
from .cells import Cells
from .table import Table

_MAX_ROWS = 5
_MAX_CHANCE = 0.01
"""Of a sample passing for such a row."""


def further_header_rows(table: Table) -> int:
    """How many of the first rows are unlike the rest, in every column that has a pattern."""
    is_plain = table.cells.is_plain
    has_number = (~np.isnan(table.cells.head(_MAX_ROWS)[:, is_plain])).sum(axis=1) > 0
    if has_number[0]:
        return 0
    columns = [table.column_at(position) for position in np.flatnonzero(~is_plain).tolist()]
    rows = range(min(_MAX_ROWS, len(table.lines) - 1))
    return len(list(takewhile(lambda row: not has_number[row] and _is_unlike_the_rest(columns, row), rows)))


def _is_unlike_the_rest(columns: list[Cells], row: int) -> bool:
    """Each of its cells is a word that no other row has: above numbers, or where that is rare.

    By Good and Turing, a sample has such a word with the chance  (words that occur once) / cells.
    """
    columns = [cells for cells in columns if cells.present[row]]
    if any(is_number(str(cells.raw[row])) for cells in columns):
        return False
    chance = 1.0
    for cells in columns:
        labels, codes = cells.labels
        counts = np.bincount(codes[cells.present], minlength=len(labels))
        if not cells.is_word[row] or counts[codes[row]] > 1:
            return False
        is_above_numbers = cells.is_word.sum() <= min(_MAX_ROWS, cells.present.sum() / 2)
        chance *= 0.0 if is_above_numbers else (counts == 1).sum() / counts.sum()
    return len(columns) > 1 and chance < _MAX_CHANCE
