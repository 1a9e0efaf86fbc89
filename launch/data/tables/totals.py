"""Rows of totals, subtotals or averages. They are known by their numbers, whatever their label.

Each column in which a row matches a sum or a mean of the others gives the chance p that a sample would. Columns are
many and are correlated, so the row's evidence is the product of  min(1, max(columns, 10) p).
"""

from itertools import islice
from typing import NamedTuple

import numpy as np

from ....common import limits
from ....common.arrays import Array, Indices, Mask
from ....common.errors import InputError
from ...config.advice import advised
from ..notation import is_number
from .table import Table

_END_ROWS = 5
"""So many last rows may sum a table up."""
_SUBTOTAL_ROWS = 2000
"""The first subtotal is looked for among so many rows."""
_MAX_COLUMNS = 40
"""Totals are looked for in so many of the first columns of numbers."""
_MAX_CHANCE = 1e-3
_MIN_TERMS, _MANY_TERMS = 3, 8
_SAMPLED_CELLS = 200


def refuse_totals(table: Table, filled_lines: Indices) -> None:
    """`filled_lines` are those that `data.skip_last` counts."""
    reading = table.reading
    if reading.options.skip_last == 0 or (row := first_total(table)) is None:
        return
    line = table.lines[row]
    complaint = f"row {line} looks like totals or averages of other rows."
    fixes = {}
    if row >= len(table.lines) - _END_ROWS and row:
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


def _numbers(table: Table, position: int) -> Array | None:
    """None for a column of words, or of zeros and gaps."""
    raw = table.cells.column(position)
    if not table.cells.is_plain[position]:
        ends = [*raw[:_END_ROWS], *raw[-_END_ROWS:]]
        if 2 * sum(is_number(str(cell)) for cell in ends) < len(ends):
            return None
        raw = table.column_at(position, keep=True).values
        raw = np.where(np.abs(raw) < limits.MAGNITUDE, raw, np.nan)
    return raw if np.fmax.reduce(raw) > 0 or np.fmin.reduce(raw) < 0 else None


def _totals(columns: list[Array], only_subtotals: bool = False) -> Indices:
    """The rows that are totals, among the first rows, the last, and the largest."""
    count = len(columns[0])
    largest = [int((values == np.fmax.reduce(values)).argmax()) for values in columns[:3]]
    rows = np.unique([*range(min(count, _SUBTOTAL_ROWS)), *range(max(count - _END_ROWS, 0), count), *largest])
    by_column = [_match(values, rows) for values in columns]
    match = _Match(*map(np.array, zip(*by_column, strict=True)))
    numbers = match.is_filled.sum(axis=0)

    def share_of_row(flags: np.ndarray) -> Array:
        return (flags & match.is_filled).sum(axis=0) / np.maximum(numbers, 1)

    def evidence(chances: Array) -> np.ndarray:
        return np.fmin(np.maximum(numbers, 10) * chances, 1).prod(axis=0)

    as_either = np.fmin(match.as_sum, match.as_mean)
    matching = share_of_row(~np.isnan(as_either))
    all_match = (matching == 1) & (numbers > 1)
    enough_match = all_match | ((matching >= 1 / 2) & (match.terms.max(axis=0) >= _MIN_TERMS))
    is_sum = enough_match & (evidence(match.as_sum) * len(rows) < _MAX_CHANCE)
    if only_subtotals:
        return rows[is_sum]

    # A total of more rows than the table shows is no sum of them, but it dwarfs them.
    dwarfs_others = share_of_row(match.dominance > 7) * numbers >= np.maximum(numbers / 2, 2)
    # At either end fewer rows are tried, so less evidence will do.
    is_likely = enough_match & (evidence(match.as_sum) < _MAX_CHANCE)
    is_likely |= all_match & (evidence(as_either) < _MAX_CHANCE)
    is_likely |= share_of_row((match.dominance > 3) & (match.exact_terms > 0)) >= 1 / 10
    is_at_end = (rows == 0) | (rows >= count - _END_ROWS)
    # Small whole numbers give little evidence, however exactly they add up.
    is_exact = all_match & (share_of_row(match.exact_terms > _MIN_TERMS) == 1)
    is_likely |= is_exact & ((rows == 0) | (rows == count - 1) | (share_of_row(match.has_one_sign) == 1))
    return rows[is_sum | dwarfs_others | (is_at_end & is_likely)]


class _Match(NamedTuple):
    """How some rows of one column compare with the others. A chance is NaN where the row does not match."""

    is_filled: Mask
    has_one_sign: Mask
    """Whether the others have."""
    as_sum: Array
    as_mean: Array
    """The chance that a sample would be as near a sum of the others, and as near their mean."""
    terms: Array
    exact_terms: Array
    """How many numbers it is nearly the sum of, and exactly."""
    dominance: Array
    """If it is about the sum of many others, as a total of more rows would be: how many times their largest it is."""


def _match(values: Array, rows: Indices) -> _Match:
    """Cells are rounded to a step, so a sum of k of them may be off by about  step sqrt(k)."""
    is_filled = ~np.isnan(values)
    has_gaps = not is_filled.all()
    x = np.where(is_filled, values, 0.0) if has_gaps else values
    own = values[rows]
    step, divisor = _steps(values[is_filled] if has_gaps else values)
    total, size, count, terms = (_sums_of_others(each, rows) for each in (x, np.abs(x), is_filled, x != 0))
    rounding = 1e-12 * size
    has_one_sign = np.abs(total) > 0.9 * size

    error = np.abs(total - own)
    tolerance = np.minimum(step * np.sqrt(terms), np.abs(own) / 100) + rounding
    is_sum = (error <= tolerance) & (terms >= 2) & (own != 0)
    is_exact = is_sum & (error <= rounding)
    shown_step = np.where(own % 1 == 0, max(step, 1), step)  # A mean may be rounded further than the cells.
    is_mean = (np.abs(total - count * own) <= count * shown_step / 2 + rounding) & (count >= _MIN_TERMS)

    with np.errstate(all="ignore"):
        # A sample seldom has the size of many others together, unless their signs cancel.
        spread = np.where(has_one_sign, np.abs(own) * np.sqrt(terms), size / np.sqrt(terms))
        as_sum = np.where(is_sum, np.fmax((2 * error + divisor) / spread, _repeat_shares(values, own)), np.nan)
        deviation = np.median(np.abs(x[rows] - total[0] / count[0]))
        as_mean = np.where(is_mean, divisor / (3 * deviation), np.nan)
        ratio = own / total[0]
    is_about_sum = has_one_sign[0] & (terms[0] >= _MANY_TERMS) & (ratio > 0.9) & (ratio < 1.3)
    second_largest = np.partition(np.abs(x), -2)[-2] if is_about_sum.any() else np.inf
    return _Match(
        is_filled=~np.isnan(own),
        has_one_sign=has_one_sign[0],
        as_sum=np.fmin.reduce(as_sum),
        as_mean=np.fmin.reduce(as_mean),
        terms=(terms * is_sum).max(axis=0),
        exact_terms=(terms * is_exact)[:2].max(axis=0),
        dominance=np.where(is_about_sum, np.abs(own) / second_largest, 0),
    )


def _repeat_shares(values: Array, own: Array) -> Array:
    """For each of `own`, about the share of the other cells that equal it, as at a limit that many samples reach."""
    sample = np.sort(values[:: max(len(values) // _SAMPLED_CELLS, 1)])
    equal = np.searchsorted(sample, own, side="right") - np.searchsorted(sample, own, side="left")
    return np.where(equal > _MIN_TERMS, (equal - 1) / len(sample), 0.0)


def _sums_of_others(terms: np.ndarray, rows: Indices) -> Array:
    """For each row three sums: of all the others, of those above it, and half the first, which may count subtotals.

    `rows` has all of the first `_SUBTOTAL_ROWS`, and then a few.
    """
    head = terms[:_SUBTOTAL_ROWS].astype(float)
    add = np.count_nonzero if terms.dtype == bool else np.sum
    running = np.cumsum(list(map(add, np.split(terms, rows[_SUBTOTAL_ROWS:]))))
    above = np.append(head.cumsum() - head, running[:-1])
    others = running[-1] - terms[rows].astype(float)
    return np.array([others, above, others / 2])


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
