"""Rows that look like samples but are none: further rows of the header, and totals. No label is read to find them."""

from itertools import islice, takewhile
from typing import NamedTuple

import numpy as np

from ....common.arrays import Array, Indices, Mask
from ..notation import is_number
from .cells import Cells
from .table import Table

END_ROWS = 5
"""So many rows at either end of a table may be its header's, or sum it up."""
_SUBTOTAL_ROWS = 2000
"""The first subtotal is looked for among so many rows."""
_MAX_CHANCE = 1e-3
"""Of a sample passing for a total, or for a row of the header."""
_MIN_TERMS, _SOME_TERMS, _MANY_TERMS = 3, 4, 15
"""A sum has at least the first. An exact one is a total with the second in all columns, or the third in some."""
_SAMPLED_CELLS = 200
_MAX_COLUMNS = 40
"""Totals are looked for in so many of the first columns of numbers."""


def further_header_rows(table: Table) -> int:
    """How many of the first rows are unlike the rest, in every column that has a pattern."""
    is_plain = table.cells.is_plain
    has_number = (~np.isnan(table.cells.head(END_ROWS)[:, is_plain])).sum(axis=1) > 0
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


class _Match(NamedTuple):
    """How some rows of one column compare with the others. A chance is NaN where the row does not match."""

    is_filled: Mask
    as_sum: Array
    as_mean: Array
    """The chance that a sample would be as near a sum of the others, and as near their mean."""
    exact_terms: Indices
    """How many numbers it is exactly the sum of, or 0."""
    has_one_sign: Mask


def first_total(table: Table) -> int | None:
    """The first row whose numbers are sums or means of the others', in a way that chance cannot explain.

    Each column in which a row matches gives the chance p that a sample would. Columns are many and are correlated, so
    the evidence is the product of  min(1, max(columns, 10) p).  It counts if half of the row's numbers match, or
    for means all. At either end of the table, exact sums of enough numbers need no more evidence.
    """
    count = len(table.lines)
    numeric = (_numbers(table, position) for position in range(len(table.names)))
    columns = list(islice((values for values in numeric if values is not None), _MAX_COLUMNS))
    if not columns or count <= _MIN_TERMS:
        return None
    largest = [int(np.nanargmax(values)) for values in columns[:5]]
    rows = np.unique([*range(min(count, _SUBTOTAL_ROWS)), *range(max(count - END_ROWS, 0), count), *largest])
    is_at_end = (rows == 0) | (rows >= count - END_ROWS)
    is_filled, as_sum, as_mean, exact_terms, has_one_sign = map(
        np.array, zip(*(_match(values, rows) for values in columns), strict=True)
    )

    numbers = is_filled.sum(axis=0)
    either = np.fmin(as_sum, as_mean)
    matches = (is_filled & ~np.isnan(either)).sum(axis=0)
    factor = np.maximum(numbers, 10)
    by_sums = np.fmin(factor * as_sum, 1).prod(axis=0) * np.where(is_at_end, 1, len(rows))
    by_all = np.where(is_at_end & (numbers > 1), np.fmin(factor * either, 1).prod(axis=0), 1)
    is_total = (2 * matches >= numbers) & (by_sums < _MAX_CHANCE)
    is_total |= (matches == numbers) & (by_all < _MAX_CHANCE)
    is_total |= is_at_end & (numbers > 1) & ((exact_terms >= _SOME_TERMS).sum(axis=0) == numbers)
    is_total |= is_at_end & (
        (exact_terms * has_one_sign >= _MANY_TERMS).sum(axis=0) > np.where(numbers > 10, numbers / 10, 0)
    )
    return int(rows[is_total][0]) if is_total.any() else None


def _numbers(table: Table, position: int) -> Array | None:
    """None for a column of words, or of zeros and gaps."""
    raw = table.cells.column(position)
    if not table.cells.is_plain[position]:
        ends = [*raw[:END_ROWS], *raw[-END_ROWS:]]
        if 2 * sum(is_number(str(cell)) for cell in ends) < len(ends):
            return None
        raw = table.column_at(position, keep=True).values
        raw = np.where(np.abs(raw) < 1e60, raw, np.nan)
    return raw if np.fmax.reduce(raw) > 0 or np.fmin.reduce(raw) < 0 else None


def _match(values: Array, rows: Indices) -> _Match:
    """Three sums are tried: of all the others, of those above, and half the first, as that may include subtotals.

    Cells are rounded to a step, so a sum of k of them may be off by about  step sqrt(k).
    """
    is_filled = ~np.isnan(values)
    x = values if is_filled.all() else np.where(is_filled, values, 0.0)
    own = values[rows]
    step, divisor = _steps(values if x is values else values[is_filled])

    def three_sums(terms: np.ndarray) -> Array:
        running = np.cumsum([0, *(part.sum() for part in np.split(terms, rows[_SUBTOTAL_ROWS:]))])
        above = np.append(np.cumsum(terms[:_SUBTOTAL_ROWS]) - terms[:_SUBTOTAL_ROWS].astype(float), running[1:-1])
        others = running[-1] - terms[rows].astype(float)
        return np.array([others, above, others / 2])

    total, size, count, terms = map(three_sums, (x, np.abs(x), is_filled, x != 0))
    rounding = 1e-12 * size
    error = np.abs(total - own)
    tolerance = np.minimum(step * np.sqrt(terms), np.abs(own) / 100) + rounding
    is_near = (error <= tolerance) & (terms >= _MIN_TERMS) & (own != 0)
    has_one_sign = np.abs(total) > 0.9 * size
    is_exact = (is_near & (error <= rounding))[:2]
    with np.errstate(all="ignore"):
        # A sample seldom has the size of many others together, unless their signs cancel.
        spread = np.where(has_one_sign, np.abs(own) * np.sqrt(terms), size / np.sqrt(terms))
        as_sum = np.where(is_near, (2 * error + divisor) / spread, np.nan)

        is_near = (np.abs(total - count * own) <= count * step / 2 + rounding) & (count >= _MIN_TERMS)
        deviation = np.median(np.abs(x[rows] - total[0] / count[0]))
        as_mean = np.where(is_near, divisor / (3 * deviation), np.nan)
    return _Match(
        ~np.isnan(own),
        np.fmin.reduce(as_sum),
        np.fmin.reduce(as_mean),
        (terms[:2] * is_exact).max(axis=0),
        has_one_sign[0],
    )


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
