"""Rows that look like samples but are none: further rows of the header, and totals. No label is read to find them."""

from itertools import takewhile

import numpy as np

from ....common.arrays import Array, Indices
from ..notation import is_number
from .cells import Cells
from .table import Table

END_ROWS = 5
"""So many rows at either end of a table may be its header's, or sum it up."""
_SUBTOTAL_ROWS = 2000
"""The first subtotal is looked for among so many rows."""
_MAX_CHANCE = 1e-3
"""Of a sample passing for a total, or for a row of the header."""
_MIN_SUMMANDS = 3
_SAMPLED_CELLS = 200


def further_header_rows(table: Table) -> int:
    """How many of the first rows are unlike the rest, in every column that has a pattern."""
    is_plain = table.cells.is_plain
    has_number = ~np.isnan(table.cells.head(END_ROWS)[:, is_plain]).all(axis=1)
    if has_number[0]:
        return 0
    columns = [table.column_at(position) for position in np.flatnonzero(~is_plain).tolist()]
    rows = range(min(END_ROWS, len(table.lines) - 1))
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
        is_above_numbers = cells.is_word.sum() <= min(END_ROWS, cells.present.sum() / 2)
        chance *= 0.0 if is_above_numbers else (counts == 1).sum() / counts.sum()
    return len(columns) > 1 and chance < 10 * _MAX_CHANCE


def first_total(table: Table) -> int | None:
    """The first row whose numbers are sums or means of the others', in a way that chance cannot explain.

    Each column in which a row matches gives the chance p that a sample would. With m columns to try, the evidence is
    the product of  min(1, m p).  Means count only if every number of the row matches.
    """
    count = len(table.lines)
    columns = [values for position in range(len(table.names)) if (values := _numbers(table, position)) is not None]
    if not columns or count <= _MIN_SUMMANDS:
        return None
    largest = [np.nanargmax(np.abs(values)) for values in columns[:20]]
    rows = np.unique([*range(min(count, _SUBTOTAL_ROWS)), *range(max(count - END_ROWS, 0), count), *largest])
    is_at_end = (rows == 0) | (rows >= count - END_ROWS)

    of_sums, of_means = np.array([_chances(values, rows) for values in columns]).transpose(1, 0, 2)
    is_filled = np.array([~np.isnan(values[rows]) for values in columns])
    tries = is_filled.sum(axis=0)
    either = np.fmin(of_sums, of_means)
    all_match = (~np.isnan(either) | ~is_filled).all(axis=0) & (tries > 1)
    by_sums = np.fmin(tries * of_sums, 1).prod(axis=0)
    by_all = np.where(all_match & is_at_end, np.fmin(either, 1).prod(axis=0), 1)
    chance = np.minimum(by_sums * np.where(is_at_end, 1, len(rows)), by_all)
    are_all_sums = (~np.isnan(of_sums)).all(axis=0) & is_at_end & (tries > 1)
    found = rows[chance < _MAX_CHANCE * np.where(are_all_sums, 10, 1)]
    return int(found[0]) if len(found) else None


def _numbers(table: Table, position: int) -> Array | None:
    """None for a column of words, or one without a value."""
    raw = table.cells.column(position)
    if not table.cells.is_plain[position]:
        ends = [*raw[:END_ROWS], *raw[-END_ROWS:]]
        if 2 * sum(is_number(str(cell)) for cell in ends) < len(ends):
            return None
        raw = table.column_at(position, keep=True).values
        raw = np.where(np.abs(raw) < 1e60, raw, np.nan)
    return None if np.isnan(raw).all() else raw


def _chances(values: Array, rows: Indices) -> tuple[Array, Array]:
    """For each of these rows, the chance that a sample would be as near a sum of the others, and as near a mean.

    It is NaN where the row is not near. The sums are of all the others, of half of them (they include subtotals), and
    of those above. Cells are rounded to a step, so a sum of k may be off by about  step sqrt(k).
    """
    is_filled = ~np.isnan(values)
    x = np.where(is_filled, values, 0.0)
    own = values[rows]
    step, common_step = _steps(values[is_filled])
    sums, sizes, counts, summands = (np.cumsum(each) for each in (x, np.abs(x), is_filled, x != 0))

    def others(running: np.ndarray, own_part: np.ndarray) -> np.ndarray:
        return np.array([running[-1] - own_part, running[rows] - own_part])

    total, size = others(sums, x[rows]), others(sizes, np.abs(x[rows]))
    count, terms = others(counts, is_filled[rows]), others(summands, x[rows] != 0)
    rounding = 1e-12 * size

    error = np.abs(np.array([*total, total[0] / 2]) - own)
    total, size, terms, rounding = (np.array([*each, each[0]]) for each in (total, size, terms, rounding))
    is_near = (error <= step * np.sqrt(terms) + rounding) & (terms >= _MIN_SUMMANDS) & (own != 0)
    # A sample seldom has the size of many others together, unless their signs cancel.
    is_large = np.abs(total) > size / 2
    with np.errstate(all="ignore"):
        scale = np.where(is_large, np.abs(own) * terms, size / terms)
        of_sums = np.where(is_near, (2 * error + common_step) / scale, np.nan)

        error = np.abs(total[:2] / count - own)
        spread = np.abs(values[is_filled] - sums[-1] / counts[-1]).mean()
        is_near = (error <= step / 2 + rounding[:2] / count) & (count >= _MIN_SUMMANDS)
        of_means = np.where(is_near, common_step / (3 * spread), np.nan)
    return np.fmin.reduce(of_sums), np.fmin.reduce(of_means)


def _steps(values: Array) -> tuple[float, float]:
    """The last decimal place that most cells use, and the greatest common divisor of those cells."""
    sample = np.unique(values[:: max(len(values) // _SAMPLED_CELLS, 1)])
    for places in range(9):
        multiples = sample * 10.0**places
        on_grid = np.abs(multiples - np.rint(multiples)) <= 1e-14 * np.abs(multiples)
        on_grid &= np.abs(multiples) < 1e13
        if on_grid.sum() >= len(sample) - min(2, len(sample) // 4):
            divisor = np.gcd.reduce(np.rint(multiples[on_grid]).astype(np.int64))
            return 10.0**-places, max(int(divisor), 1) * 10.0**-places
    step = 1e-9 * float(np.abs(sample).mean())
    return step, step
