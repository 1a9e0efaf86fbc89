"""Rows that look like samples but are none: further rows of the header, and totals. No label is read to find them."""

from itertools import islice, takewhile
from typing import NamedTuple

import numpy as np

from ....common.arrays import Array, Indices, Mask
from ....common.errors import InputError
from ...config.advice import advised
from ..notation import is_number
from .cells import Cells
from .table import Table

END_ROWS = 5
"""So many rows at either end of a table may be its header's, or sum it up."""
_SUBTOTAL_ROWS = 2000
"""The first subtotal is looked for among so many rows."""
_MAX_CHANCE = 1e-3
"""Of a sample passing for a total, or for a row of the header."""
_MIN_TERMS, _MANY_TERMS = 3, 8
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
    terms: Array
    exact_terms: Array
    """How many numbers it is nearly the sum of, and exactly."""
    dominance: Array
    """If it is about the sum of many others, as a total of more rows would be: how many times their largest it is."""


def refuse_totals(table: Table, filled_lines: Indices) -> None:
    """`filled_lines` are those that `data.skip_last` counts."""
    reading = table.reading
    if reading.options.skip_last == 0 or (row := first_total(table)) is None:
        return
    line = table.lines[row]
    complaint = f"row {line} looks like totals or averages of other rows."
    fixes = {}
    if row >= len(table.lines) - END_ROWS and row:
        fixes["To leave it out, and all below it"] = reading.setting("skip_last", int((filled_lines >= line).sum()))
    else:
        complaint += " Remove all such rows from the file."
    if not reading.options.skip_last:
        fixes["If it is a sample"] = reading.setting("skip_last", 0)
    raise InputError(advised(complaint, fixes))


def first_total(table: Table) -> int | None:
    """A row whose numbers are sums or means of the others', in a way that chance cannot explain."""
    count = len(table.lines)
    numeric = (_numbers(table, position) for position in range(len(table.names)))
    columns = list(islice((values for values in numeric if values is not None), _MAX_COLUMNS))
    if not columns or count <= _MIN_TERMS:
        return None
    if len(found := _totals(columns)):
        return int(found[0])
    # Read from the end, subtotals that stand above their rows come after them.
    found = _totals([values[: -_SUBTOTAL_ROWS - 1 : -1] for values in columns], only_subtotals=True)
    return count - 1 - int(found[0]) if len(found) else None


def _totals(columns: list[Array], only_subtotals: bool = False) -> Indices:
    """Each column in which a row matches gives the chance p that a sample would.

    Columns are many and are correlated, so the evidence is the product of  min(1, max(columns, 10) p).  It counts if
    half of the row's numbers match, or for means and for sums of two, all. Some rows need no such evidence: those that
    dwarf the others, and at either end of the table, exact sums in every column.
    """
    count = len(columns[0])
    largest = [int(np.nan_to_num(values).argmax()) for values in columns[:3]]
    rows = np.unique([*range(min(count, _SUBTOTAL_ROWS)), *range(max(count - END_ROWS, 0), count), *largest])
    is_at_end = ((rows == 0) | (rows >= count - END_ROWS)) & (not only_subtotals)
    match = _Match(*map(np.array, zip(*(_match(values, rows) for values in columns), strict=True)))

    def in_columns(flags: np.ndarray) -> np.ndarray:
        return (flags & match.is_filled).sum(axis=0)

    def evidence(chances: Array) -> np.ndarray:
        return np.fmin(np.maximum(numbers, 10) * chances, 1).prod(axis=0)

    numbers = in_columns(match.is_filled)
    either = np.fmin(match.as_sum, match.as_mean)
    matches = in_columns(~np.isnan(either))
    are_all = (matches == numbers) & (numbers > 1)
    are_enough = are_all | ((2 * matches >= numbers) & (match.terms.max(axis=0) >= _MIN_TERMS))
    is_total = are_enough & (evidence(match.as_sum) * np.where(is_at_end, 1, len(rows)) < _MAX_CHANCE)
    is_total |= is_at_end & are_all & (evidence(either) < _MAX_CHANCE)
    is_total |= is_at_end & are_all & (in_columns(match.exact_terms > _MIN_TERMS) == numbers)
    is_total |= is_at_end & (10 * in_columns((match.dominance > 3) & (match.exact_terms > 0)) >= np.maximum(numbers, 1))
    is_total |= (not only_subtotals) & (2 * in_columns(match.dominance > 7) >= np.maximum(numbers, 4))
    return rows[is_total]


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
    is_near = (error <= tolerance) & (terms >= 2) & (own != 0)
    is_exact = is_near & (error <= rounding)
    has_one_sign = np.abs(total) > 0.9 * size
    with np.errstate(all="ignore"):
        # A sample seldom has the size of many others together, unless their signs cancel.
        spread = np.where(has_one_sign, np.abs(own) * np.sqrt(terms), size / np.sqrt(terms))
        as_sum = np.where(is_near, (2 * error + divisor) / spread, np.nan)

        shown_step = np.where(own % 1 == 0, max(step, 1), step)  # A mean may be rounded further than the cells.
        is_mean = (np.abs(total - count * own) <= count * shown_step / 2 + rounding) & (count >= _MIN_TERMS)
        deviation = np.median(np.abs(x[rows] - total[0] / count[0]))
        as_mean = np.where(is_mean, divisor / (3 * deviation), np.nan)

        is_about_sum = has_one_sign[0] & (terms[0] >= _MANY_TERMS) & (np.abs(own / total[0] - 1.1) < 0.2)
    second_largest = np.partition(np.abs(x), -2)[-2] if is_about_sum.any() else np.inf
    dominance = np.where(is_about_sum, np.abs(own) / second_largest, 0)
    as_sum, as_mean = np.fmin.reduce(as_sum), np.fmin.reduce(as_mean)
    counts = (terms * is_near).max(axis=0), (terms * is_exact)[:2].max(axis=0)
    return _Match(~np.isnan(own), as_sum, as_mean, *counts, dominance)


def _steps(values: Array) -> tuple[float, float]:
    """The last decimal place that most cells use, and the greatest common divisor of those cells."""
    sample = np.unique(values[:: max(len(values) // _SAMPLED_CELLS, 1)]) if len(values) else np.ones(1)
    for places in range(9):
        multiples = sample * 10.0**places
        on_grid = np.abs(multiples - np.rint(multiples)) <= 1e-14 * np.abs(multiples)
        on_grid &= np.abs(multiples) < 1e13
        if on_grid.sum() >= len(sample) - min(2, len(sample) // 4):
            divisor = np.gcd.reduce(np.rint(multiples[on_grid]).astype(np.int64))
            return 10.0**-places, max(int(divisor), 1) * 10.0**-places
    step = 1e-9 * float(np.abs(sample).mean())
    return step, step
