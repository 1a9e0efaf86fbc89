"""A table that has been read, and its columns, whose cells can be taken as numbers or as labels.

It begins with how one cell is spelled: decimal marks, groups of thousands, signs of money, dates and missing values.
"""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from decimal import Decimal
from functools import cached_property, lru_cache
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from ....common import limits
from ....common.arrays import Array, Indices, Mask
from ....common.errors import InputError, suggestion
from ....common.samples import is_sparse
from ....common.text import folded, label_text, tidy
from .column_store import Block, Column, ColumnStore, as_block

MISSING = [
    *("", "?", "NA", "N/A", "n/a", "na", "NaN", "nan", "NAN", "null", "NULL", "<NA>"),
    *("#N/A", "#DIV/0!", "#VALUE!", "#REF!", "#NUM!", "#NAME?", "#NULL!"),
]
is_missing = frozenset(MISSING).__contains__


def _number_pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    whole = rf"\d+|[1-9]\d{{0,2}}(?:[{thousands}' \xa0\u202f\u2019]\d{{3}})+"
    return re.compile(rf"[-+\u2212]?(?:(?:{whole})(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eE][-+\u2212]?\d+)?", re.ASCII)


_NUMBER = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}
_PLAIN_NUMBER = re.compile(r"-?\d+(?:\.\d*)?", re.ASCII)
_MONEY = r"[$\xa3\xa5\u20a0-\u20c0]"
_UNIT = re.compile(rf"{_MONEY}|%")
_UNIT_BEFORE = re.compile(rf"([-+\u2212(]?)\s*({_MONEY})\s*(.*)")
_UNIT_AFTER = re.compile(rf"(.*?)\s*({_MONEY}|%)(\)?)")
_ACCOUNTING_NEGATIVE = re.compile(r"\(\s*([\d.,].*?)\s*\)|([\d.,]+)-")
_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_IN_DIGITS = r"\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.](?:\d\d){1,2}|\d{4}-(?:0\d|1[0-2])"
_DAY = rf"{_IN_DIGITS}|\d\d?[-./ ]+{_MONTH}[-/ ,]+\d+|{_MONTH}[- ](?:\d\d?,? )?\d{{4}}"
_TIME = r"\d\d?:\d\d[\d:.]*(?: ?[ap]m)?(?: ?(?:z|utc|[-+][\d:]+))?"
_DATE = re.compile(rf"(?:[a-z]+, )?(?:{_DAY})(?:[ t,]+{_TIME})?", re.IGNORECASE)


def strip_unit(cell: str) -> tuple[str, str]:
    """The cell without its currency or per cent sign, and that sign. An accountant's (5) or 5- becomes -5."""
    unit = ""
    if _UNIT.search(cell) and (parts := _UNIT_BEFORE.fullmatch(cell) or _UNIT_AFTER.fullmatch(cell)):
        before, unit, after = parts.groups()
        cell = before + after
        if cell == "-" and unit != "%":  # A spreadsheet shows no money as "$ -".
            cell = "0"
    if cell.endswith((")", "-")) and (negative := _ACCOUNTING_NEGATIVE.fullmatch(cell)):
        cell = f"-{negative[1] or negative[2]}"
    return cell, unit


@lru_cache(maxsize=2**14)
def is_number(cell: str) -> bool:
    """With either decimal mark."""
    if _PLAIN_NUMBER.fullmatch(cell):
        return True
    bare = strip_unit(cell)[0]
    return not bare.endswith(",") and bool(_NUMBER["."].fullmatch(bare) or _NUMBER[","].fullmatch(bare))


def parse_number(cell: object, decimal: str) -> float:
    """NaN if it is not a number with this decimal mark. A percentage becomes a fraction."""
    bare, unit = strip_unit(str(cell).strip())
    if not _NUMBER[decimal].fullmatch(bare):
        return float("nan")
    digits = re.sub(rf"[^-+\deE{decimal}]", "", bare.replace("\u2212", "-")).replace(",", ".")
    return float(Decimal(repr(float(digits))) / 100 if unit == "%" else digits)


def decimal_mark_evidence(cells: Iterable[str]) -> tuple[dict[str, str], dict[str, str]]:
    """For each mark, a cell in which it can only be the decimal mark, and one in which it could also part thousands."""
    proofs, doubts = {}, {}
    for cell in dict.fromkeys(cells):
        is_known = "." not in cell or ("." in proofs and ("." in doubts or cell[-4:-3] != "."))
        if is_known and _PLAIN_NUMBER.fullmatch(cell):
            continue  # It can tell nothing new.
        bare = strip_unit(cell)[0]
        marks = [mark for mark, pattern in _NUMBER.items() if pattern.fullmatch(bare)]
        if len(marks) == 1:
            proofs.setdefault(marks[0], cell)
        elif marks and "," in bare and re.match(r"[-(]?[$\xa3]", cell):  # Nobody means a fraction by $1,200.
            proofs.setdefault(".", cell)
        elif marks:
            doubts |= {mark: cell for mark in marks if mark in cell and mark not in doubts}
    return proofs, doubts


@dataclass(frozen=True)
class Cells:
    """One column of a table."""

    source: str
    name: str
    raw: Column
    lines: Indices
    decimal: str

    @cached_property
    def present(self) -> Mask:
        return ~pd.isna(self.raw)

    @property
    def gaps(self) -> int:
        return int((~self.present).sum())

    @cached_property
    def _factorised(self) -> tuple[Indices, list[Any]]:
        """For each row the index of its value among the distinct ones, or -1 for a gap; and those values."""
        try:
            codes, distinct = pd.factorize(self.raw)
        except TypeError:  # Lists, as JSON leaves them.
            codes, distinct = pd.factorize(pd.Series(self.raw).map(str, na_action="ignore"))
        return codes, distinct.tolist()

    @property
    def _has_numeric_dtype(self) -> bool:
        return self.raw.dtype.kind in "fiub"

    @cached_property
    def values(self) -> Array:
        """NaN where there is no number."""
        if self._has_numeric_dtype:
            numbers = self.raw if isinstance(self.raw, np.ndarray) else self.raw.to_numpy(dtype=float, na_value=np.nan)
            return np.array(numbers, dtype=float)
        codes, distinct = self._factorised
        parsed = [cell if isinstance(cell, Real | np.bool_) else parse_number(cell, self.decimal) for cell in distinct]
        return np.array([*parsed, np.nan], dtype=float)[codes]

    @cached_property
    def is_word(self) -> Mask:
        """Marks the cells that hold something, but no finite number."""
        return self.present & ~np.isfinite(self.values)

    @cached_property
    def labels(self) -> tuple[list[str], Indices]:
        """The labels, which may repeat in other spellings; and for each row the index of its label, or -1."""
        codes, distinct = self._factorised
        return list(map(label_text, distinct)), codes

    def positions_in(self, labels: list[str]) -> Indices:
        """For each row, the position of its label among these, or -1."""
        positions = {folded(label): position for position, label in enumerate(labels)}
        local_labels, codes = self.labels
        return np.array([*(positions.get(folded(label), -1) for label in local_labels), -1])[codes]

    def label_counts(self) -> dict[str, int]:
        """The number of rows with each label."""
        labels, codes = self.labels
        counts: dict[str, int] = {}
        for label, count in zip(labels, np.bincount(codes + 1, minlength=len(labels) + 1)[1:].tolist(), strict=True):
            counts[label] = counts.get(label, 0) + count
        return counts

    def matches(self, markers: list[str]) -> Mask:
        found = np.isin(self.values, [parse_number(marker, ".") for marker in markers])
        return found if self._has_numeric_dtype else found | (self.positions_in(markers) >= 0)

    def count_dates(self) -> int:
        labels, codes = self.labels
        return int(np.array([*(bool(_DATE.fullmatch(label)) for label in labels), False])[codes].sum())

    @cached_property
    def misspelt_numbers(self) -> int:
        """How many of its words are numbers in a way: infinite, or with the other decimal mark."""
        labels, codes = self.labels
        numeric = [is_number(label) or label.lstrip("-") == "inf" for label in labels]
        return int((np.array([*numeric, False])[codes] & self.is_word).sum())

    def _units(self) -> set[str]:
        """The currency and per cent signs on its numbers. Beside a percentage, a bare number counts as the unit ''."""
        if self._has_numeric_dtype:
            return set()
        codes, distinct = self._factorised
        nonzero = np.unique(codes[np.isfinite(self.values) & (self.values != 0)])
        units = {strip_unit(str(distinct[code]))[1] for code in nonzero.tolist()}
        return units if "%" in units else units - {""}

    def location(self, row: int) -> str:
        return f"{self.source}, row {self.lines[row]}, column '{self.name}'"

    def gap_complaint(self) -> str | None:
        if self.present.all():
            return None
        location = self.location(int(self.present.argmin()))
        return f"{location}: the value is missing. Fill it in, or set data.missing to drop or impute."

    def word_complaint(self) -> str | None:
        """About its first word, for a column that is to hold numbers."""
        if not self.is_word.any():
            return None
        row = int(self.is_word.argmax())
        cell = tidy(self.raw[row])[:60]
        other_mark = "," if self.decimal == "." else "."
        fix = "Correct it, or count it as missing with data.missing_values"
        if np.isfinite(parse_number(cell, other_mark)):
            fix = f"The decimal mark was taken to be '{self.decimal}': correct the cell, or set data.decimal"
        elif row == 0:
            fix += ", or set data.skip_rows if it is above the data"
        return f"{self.location(row)}: '{cell}' is not a finite number. {fix}."

    def scale_complaint(self) -> str | None:
        """About a number that is too large, or about numbers in different units."""
        too_large = (np.abs(self.values) > limits.MAGNITUDE) & ~self.is_word
        if too_large.any():
            row = int(too_large.argmax())
            beyond = f"{self.values[row]:g} is beyond {limits.MAGNITUDE:g}"
            return f"{self.location(row)}: {beyond}. Correct it, or use larger units."
        units = sorted(self._units())
        if len(units) > 1:
            shown = " and ".join(unit or "bare numbers" for unit in units)
            return f"{self.source}, column '{self.name}': it mixes {shown}. Write all its cells in one unit."
        return None

    def numbers(self) -> Array:
        """NaN only where a cell is missing."""
        if complaint := self.word_complaint() or self.scale_complaint():
            raise InputError(complaint)
        return self.values

    def weights(self) -> Array:
        negative = self.numbers() < 0
        if negative.any():
            row = int(negative.argmax())
            raise InputError(f"{self.location(row)}: a weight cannot be negative, but this is {self.values[row]:g}.")
        return self.values


@dataclass(frozen=True)
class Table:
    source: str
    names: list[str]
    cells: ColumnStore
    lines: Indices
    """Each row's line in the file."""
    decimal: str
    how: list[str]
    """How it was read, in words."""
    empty_rows: Sequence[int] = ()
    """The rows that were left out for having no value at all."""
    buffer: Array | None = None
    """All its cells, if they are one matrix of floats from a file. No one else has it, so it may be overwritten."""
    _columns: dict[int, Cells] = field(default_factory=dict, init=False, repr=False)

    @cached_property
    def _exact_positions(self) -> dict[str, int]:
        """Of the names that only one column has."""
        positions = {name: position for position, name in enumerate(self.names)}
        if len(positions) == len(self.names):
            return positions
        return {name: positions[name] for name, count in Counter(self.names).items() if count == 1}

    @cached_property
    def _positions(self) -> dict[str, list[int]]:
        positions: dict[str, list[int]] = {}
        for position, name in enumerate(self.names):
            positions.setdefault(folded(name), []).append(position)
        return positions

    def find(self, column: str | int, key: str) -> int:
        """The position of a column given by its name or position. Case counts only where two names need it."""
        if column in self._exact_positions:
            return self._exact_positions[str(column)]
        is_bare_position = isinstance(column, int) and str(column) not in self.names
        alike = [] if is_bare_position else self._positions.get(folded(column), [])
        matches = [position for position in alike if self.names[position] == tidy(column)] or alike
        if len(matches) > 1:
            raise InputError(f"{self.source}: two columns are named '{column}'. Rename one.")
        if matches:
            return matches[0]
        if isinstance(column, int) and -len(self.names) <= column < len(self.names):
            return column % len(self.names)
        if isinstance(column, int):
            raise InputError(
                f"{self.source}: {key} is column {column}, but there are {len(self.names)}, counted from 0."
            )
        hint = suggestion(column, self.names)
        if "no header" in self.how:
            hint = "The file was read as having no header: use positions, or set data.header."
        elif {"cp1252", "latin-1"} & set(self.how):
            hint += " If the names look garbled, set data.encoding."
        raise InputError(f"{self.source}: no column '{column}' for {key}. {hint}")

    def find_all(self, names: Iterable[str], key: str = "data") -> Indices:
        exact = self._exact_positions
        return np.array([exact[name] if name in exact else self.find(name, key) for name in names], dtype=int)

    def has(self, name: str) -> bool:
        return name in self._exact_positions or folded(name) in self._positions

    def gaps(self, names: Iterable[str]) -> Indices:
        """The number in each of these columns."""
        return self.cells.gaps[self.find_all(names)]

    def not_plain(self, names: Sequence[str]) -> list[str]:
        """Those of these columns that may hold anything but gaps and numbers within the limit."""
        if self.cells.is_plain.all():
            return []
        return [names[index] for index in np.flatnonzero(~self.cells.is_plain[self.find_all(names)]).tolist()]

    def column(self, name: str, key: str = "data") -> Cells:
        """It is kept, with all that it has worked out."""
        position = self.find(name, key)
        if position not in self._columns:
            self._columns[position] = self.column_at(position)
        return self._columns[position]

    def column_at(self, position: int) -> Cells:
        """It is not kept, so that a pass over all columns takes little memory."""
        return Cells(self.source, self.names[position], self.cells.column(position), self.lines, self.decimal)

    def select(self, rows: Mask) -> "Table":
        return self if rows.all() else replace(self, cells=self.cells.select(rows), lines=self.lines[rows], buffer=None)

    def with_missing(self, markers: list[str]) -> "Table":
        """The same table with these values counted as missing."""
        numbers = [parse_number(marker, ".") for marker in markers]

        def masked(block: Block) -> list[Block]:
            if block.ndim == 2 and is_sparse(block) and 0 not in numbers:
                block = block.copy()
                block.data[np.isin(block.data, numbers)] = np.nan
                return [block]
            if block.ndim == 2 and not is_sparse(block) and block.dtype == float:
                return [np.where(np.isin(block, numbers), np.nan, block)]
            store = ColumnStore([block])  # A gap may change a column's type.
            columns = (Cells(self.source, "", store.column(k), self.lines, self.decimal) for k in range(store.width))
            return [as_block(pd.Series(cells.raw).mask(cells.matches(markers))) for cells in columns]

        blocks = [part for block in self.cells.blocks for part in masked(block)]
        return replace(self, cells=ColumnStore(blocks), buffer=None)

    def hashes(self) -> np.ndarray:
        return self.cells.hashes()

    def describe(self) -> str:
        return f"{self.source}: {', '.join(self.how)}; {len(self.lines):,} rows of {len(self.names)} columns"
