"""Guesses at features that would mislead a model: ids, dates, row numbers and codes. Each table makes its own."""

import re
from enum import StrEnum
from typing import TYPE_CHECKING

import numpy as np

from ...common import limits
from ...common.arrays import Array, Indices
from ...common.text import folded
from ..config.advice import advised
from ..config.data import DataSection

if TYPE_CHECKING:
    from .tables import Cells, Table

FEW = 20
"""So many different values, or fewer, are too few to be an id or free text."""
FEW_AMOUNTS = 10
"""So many different amounts such as 20 mg, or fewer, are the levels of a category."""
_SERIAL_DAYS = (32_874, 51_136)
_UNIX_SECONDS = (6.3e8, 2.2e9)
"""The years 1990 to 2039, as a spreadsheet and as Unix count time."""
_ID_NAMES = {"id", "uuid", "guid"}
_SERIAL_NAMES = {"no", "nr", "number", "#", "key", "serial"}
_CODE_NAMES = {"id", "code", "zip", "zipcode", "postcode"}
_TIME_NAMES = {"timestamp", "datetime", "date", "time"}
_INDEX_NAMES = {"index", "idx", "row"}
_TELLING_NAMES = _ID_NAMES | _SERIAL_NAMES | _CODE_NAMES | _INDEX_NAMES
_HEAD_ROWS = 48


class ColumnHint(StrEnum):
    """What a feature looks like, if it would mislead a model that took it as it is."""

    ID = "an id"
    DATE = "a date"
    COUNTER = "a row number"
    """It counts the rows, but its name does not say so, and the target follows it. It may be a real trend."""
    CODE = "a code"
    UNITS = "numbers in several units"

    def warning(self, name: str, data: DataSection) -> str:
        start = f"Warning: '{name}' looks like {self}, but"
        if self is ColumnHint.CODE:
            return advised(
                f"{start} is fitted as a quantity.", {"For a weight for each value": data.as_categories([name])}
            )
        if self is ColumnHint.UNITS:
            return f"{start} is fitted as a category. Write all in one unit."
        complaint = f"{start} is used as a feature, which may not carry over to new rows."
        return advised(complaint, {"To leave it out": data.leaving_out([name])})


def guess_hints(table: "Table", features: list[str], target: str) -> dict[str, ColumnHint]:
    """For those of the features that get one."""
    has_header = table.names[0] != "column 0"
    positions = table.find_all(features)
    hints = {}
    for index in _may_have_hints(table, positions):
        name, position = features[index], int(positions[index])
        cells = table.column_at(position) if table.cells.is_plain[position] else table.column(name)
        is_first = len(table.names) > 2 and position == 0
        if hint := _guess_hint(cells, table.column(target), is_first, has_header):
            hints[name] = hint
    return hints


def _may_have_hints(table: "Table", positions: Indices) -> list[int]:
    """Which of these columns `_guess_hint` must look at. The first rows rule out most columns of numbers.

    One with a small number is no date. Then a fraction rules out every hint, and a repeat all that neither its name nor
    its spelling gives a reason for.
    """
    head = table.cells.head(_HEAD_ROWS)[:, positions]
    is_small = table.cells.is_plain[positions] & (head < 10_000).any(axis=0)
    candidates = np.flatnonzero(~(is_small & (np.floor(head) < head).any(axis=0)))
    ordered = np.sort(head[:, candidates], axis=0)
    repeats = is_small[candidates] & (ordered[1:] == ordered[:-1]).any(axis=0)
    return [
        index
        for index, has_repeat in zip(candidates.tolist(), repeats.tolist(), strict=True)
        if not has_repeat
        or _TELLING_NAMES.intersection(_tokens(table.names[positions[index]]))
        or table.column_at(int(positions[index])).may_hold_codes
    ]


def _tokens(name: str) -> list[str]:
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name)
    return re.findall(r"[^\W_]+|#", spaced.lower()) or [""]


def _guess_hint(cells: "Cells", target: "Cells", is_first: bool, has_header: bool) -> ColumnHint | None:
    """From a feature's name and its values in one table. `is_first` says whether it stands where an index would."""
    tokens = _tokens(cells.name)
    if cells.may_hold_codes and _are_few_codes(cells):
        return ColumnHint.CODE
    if cells.is_word.any():
        return _hint_for_words(cells, tokens)
    values = cells.values[cells.present]
    rows = len(values)
    if rows < 5:
        return None
    if _are_dates(values, tokens):
        return ColumnHint.DATE
    if (values % 1).any():
        return None
    distinct = len(np.unique(values))
    if tokens[-1] in _ID_NAMES and (distinct > FEW or distinct == rows):
        return ColumnHint.ID
    if tokens[-1] in _CODE_NAMES and 2 < distinct <= min(rows / 2, limits.LEVELS):
        return ColumnHint.CODE

    # Measurements that filled their range so densely would repeat.
    are_years = 1700 <= values.min() <= values.max() <= 2100
    dense = distinct == rows > FEW and np.ptp(values) < 1.5 * rows and not are_years
    named_as_index = tokens[0] in _ID_NAMES or tokens[-1] in _SERIAL_NAMES or " ".join(tokens) in _INDEX_NAMES
    if dense and is_first and not has_header:
        return ColumnHint.ID
    if named_as_index and distinct == rows and np.ptp(values) < 10 * rows:
        return ColumnHint.ID
    nearly_unique = distinct > max(0.9 * rows, FEW)
    may_be_id = dense or (nearly_unique and (named_as_index or (not has_header and values.min() >= 10_000)))
    if may_be_id and _is_uncorrelated(cells, target):
        return ColumnHint.ID
    return ColumnHint.COUNTER if dense else None


def _are_few_codes(cells: "Cells") -> bool:
    """Whether as numbers some of its labels would merge, such as 042 and 0042, and they are few enough for levels."""
    if len(cells.typed[1]) > min(cells.present.sum() / 2, limits.LEVELS):
        return False
    numerals = {label for label in cells.labels[0] if re.fullmatch(r"0+[1-9]\d*|\d{16,}", label)}
    return len(set(map(float, numerals))) < len(numerals)


def _hint_for_words(cells: "Cells", tokens: list[str]) -> ColumnHint | None:
    labels, _ = cells.labels
    rows = cells.present.sum()
    if all(quantity.is_sure for quantity in cells.quantities.values()) and 1 < len(cells.word_units) < 4:
        return ColumnHint.UNITS if len(labels) > FEW_AMOUNTS else None
    if len(cells.word_units) == 1 and any(quantity.is_sure for quantity in cells.quantities.values()):
        return None
    if tokens[-1] in _ID_NAMES and len(labels) > FEW:
        return ColumnHint.ID
    are_unique_codes = len(labels) == rows > 5 and not any(" " in label for label in labels)
    mostly_words = 2 * (cells.is_word.sum() - cells.misspelt_numbers) > rows
    return ColumnHint.ID if are_unique_codes and mostly_words else None


def _are_dates(values: Array, tokens: list[str]) -> bool:
    """A count of days or seconds looks like any amount, so it needs both its name and its range to say so."""
    if not (values % 1).any() and _are_yyyymmdd(values):
        return True
    if not (_TIME_NAMES & set(tokens) or tokens[-1] == "at") or "to" in tokens[1:-1]:
        return False
    ranges = [np.multiply(_UNIX_SECONDS, 1000**k) for k in range(4)] + [_SERIAL_DAYS] * ("date" in tokens)
    return any(first <= values.min() and values.max() <= last for first, last in ranges)


def _are_yyyymmdd(values: Array) -> bool:
    years, months, days = values // 10_000, values // 100 % 100, values % 100
    return bool(((years >= 1900) & (years <= 2100) & (months >= 1) & (months <= 12) & (days >= 1) & (days <= 31)).all())


def _is_uncorrelated(cells: "Cells", target: "Cells") -> bool:
    """Whether its correlation r with the target is within three standard errors of zero:  n r^2 <= 9."""
    rows = cells.present & target.present
    if not rows.any():
        return True
    targets = target.values
    if target.is_word.any():
        labels, codes = target.labels
        targets = np.unique(list(map(folded, labels)), return_inverse=True)[1][codes]
    pair = np.array([cells.values[rows], targets[rows]])
    x, y = pair - pair.mean(axis=1, keepdims=True)
    return bool(len(x) * (x @ y) ** 2 <= 9 * (x @ x) * (y @ y))
