"""One column of a table: its cells as numbers, or as labels.

A table that has been read, and finding its columns.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from ....common import limits
from ....common.arrays import Array, Indices, Mask
from ....common.errors import InputError, suggestion
from ....common.text import folded, label_text, tidy
from . import numbers

_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_IN_DIGITS = r"\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.](?:\d\d){1,2}|\d{4}-(?:0\d|1[0-2])"
_DAY = rf"{_IN_DIGITS}|\d\d?[-./ ]+{_MONTH}[-/ ,]+\d+|{_MONTH}[- ](?:\d\d?,? )?\d{{4}}"
_TIME = r"\d\d?:\d\d[\d:.]*(?: ?[ap]m)?(?: ?(?:z|utc|[-+][\d:]+))?"
_DATE = re.compile(rf"(?:[a-z]+, )?(?:{_DAY})(?:[ t,]+{_TIME})?", re.IGNORECASE)


@dataclass(frozen=True)
class Cells:
    source: str
    name: str
    series: Any
    """Its index is each row's line in the file."""
    decimal: str

    @cached_property
    def present(self) -> Mask:
        return self.series.notna().to_numpy()

    @cached_property
    def _distinct(self) -> tuple[Indices, list[Any]]:
        """Which cell each row has, or -1 for none; and those cells."""
        try:
            codes, distinct = pd.factorize(self.series)
        except TypeError:  # Lists, as JSON leaves them.
            codes, distinct = pd.factorize(self.series.map(str, na_action="ignore"))
        return codes, list(distinct)

    @property
    def _is_typed(self) -> bool:
        return self.series.dtype.kind in "fiub"

    @cached_property
    def values(self) -> Array:
        """NaN where there is no number."""
        if self._is_typed:
            return np.ascontiguousarray(self.series.to_numpy(dtype=float, na_value=np.nan))
        codes, distinct = self._distinct
        parsed = [cell if isinstance(cell, Real | np.bool_) else numbers.parse(cell, self.decimal) for cell in distinct]
        return np.array([*parsed, np.nan], dtype=float)[codes]

    @cached_property
    def words(self) -> Mask:
        """Marks the cells that hold something, but no finite number."""
        return self.present & ~np.isfinite(self.values)

    @cached_property
    def labels(self) -> tuple[list[str], Indices]:
        """The labels, and which of them each row has, or -1. They may repeat, in other spellings."""
        return list(map(label_text, self._distinct[1])), self._distinct[0]

    def positions_in(self, labels: list[str]) -> Indices:
        """For each row, the position of its label among these, or -1."""
        known, (own, codes) = {folded(label): k for k, label in enumerate(labels)}, self.labels
        return np.array([*(known.get(folded(label), -1) for label in own), -1])[codes]

    def totals(self, weights: Array | None = None) -> dict[str, float]:
        """The number of rows with each label, or their weight."""
        (labels, codes), totals = self.labels, dict[str, float]()
        for label, total in zip(labels, np.bincount(codes + 1, weights, len(labels) + 1)[1:].tolist(), strict=True):
            totals[label] = totals.get(label, 0) + total
        return totals

    def matches(self, markers: list[str]) -> Mask:
        found = np.isin(self.values, [numbers.parse(marker, ".") for marker in markers])
        return found if self._is_typed else found | (self.positions_in(markers) >= 0)

    def count_dates(self) -> int:
        labels, codes = self.labels
        return int(np.array([*(bool(_DATE.fullmatch(label)) for label in labels), False])[codes].sum())

    @cached_property
    def misspelt(self) -> int:
        """How many of its words are numbers in a way: infinite, or with the other decimal mark."""
        labels, codes = self.labels
        numeric = [numbers.is_number(label) or label.lstrip("-") == "inf" for label in labels]
        return int((np.array([*numeric, False])[codes] & self.words).sum())

    def units(self) -> set[str]:
        """The signs on its numbers. Beside a percentage, a bare number has the sign ''."""
        if self._is_typed:
            return set()
        codes, distinct = self._distinct
        counted = np.unique(codes[np.isfinite(self.values) & (self.values != 0)])
        units = {numbers.undressed(str(distinct[code]))[1] for code in counted.tolist()}
        return units if "%" in units else units - {""}

    def place(self, row: int) -> str:
        return f"{self.source}, row {self.series.index[row]}, column '{self.name}'"

    def first_gap(self) -> str | None:
        if self.present.all():
            return None
        place = self.place(int(self.present.argmin()))
        return f"{place}: the value is missing. Fill it in, or set data.missing to drop or impute."

    def first_word(self) -> str | None:
        """The complaint, if the column is to hold numbers."""
        if not self.words.any():
            return None
        cell = tidy(self.series.iloc[row := int(self.words.argmax())])[:60]
        fix = "Correct it, or count it as missing with data.missing_values"
        if np.isfinite(numbers.parse(cell, "," if self.decimal == "." else ".")):
            fix = f"The decimal mark was taken to be '{self.decimal}': correct the cell, or set data.decimal"
        elif row == 0:
            fix += ", or set data.skip_rows if it is above the data"
        return f"{self.place(row)}: '{cell}' is not a finite number. {fix}."

    def first_excess(self) -> str | None:
        for row in np.flatnonzero((np.abs(self.values) > limits.MAGNITUDE) & ~self.words)[:1].tolist():
            beyond = f"{self.values[row]:g} is beyond {limits.MAGNITUDE:g}"
            return f"{self.place(row)}: {beyond}. Correct it, or use larger units."
        if len(units := sorted(self.units())) > 1:
            shown = " and ".join(unit or "bare numbers" for unit in units)
            return f"{self.source}, column '{self.name}': it mixes {shown}. Write all its cells in one unit."
        return None

    def numbers(self) -> Array:
        """NaN only where a cell is missing."""
        if complaint := self.first_word() or self.first_excess():
            raise InputError(complaint)
        return self.values

    def weights(self) -> Array:
        for row in np.flatnonzero(self.numbers() < 0)[:1].tolist():
            raise InputError(f"{self.place(row)}: a weight cannot be negative, but this is {self.values[row]:g}.")
        return self.values


@dataclass(frozen=True)
class Table:
    source: str
    names: list[str]
    cells: pd.DataFrame
    """Columns are numbered from 0. The index is each row's line in the file."""
    decimal: str
    how: list[str]
    """How it was read, in words."""
    empty_rows: Sequence[int] = ()
    """The rows that were left out for having no value at all."""

    @cached_property
    def _positions(self) -> dict[str, list[int]]:
        positions: dict[str, list[int]] = {}
        for position, name in enumerate(self.names):
            positions.setdefault(folded(name), []).append(position)
        return positions

    def find(self, column: str | int, key: str) -> int:
        """The position of a column given by its name or position. Case counts only where two names need it."""
        alike = self._positions.get(folded(column), [])
        if len(matches := [k for k in alike if self.names[k] == tidy(column)] or alike) > 1:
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

    def has(self, name: str) -> bool:
        return folded(name) in self._positions

    def column(self, name: str, key: str = "data") -> Cells:
        position = self.find(name, key)
        return Cells(self.source, self.names[position], self.cells[position], self.decimal)

    def only(self, rows: Mask) -> "Table":
        return self if rows.all() else replace(self, cells=self.cells.loc[rows])

    def without(self, markers: list[str]) -> "Table":
        """With these values counted as missing."""
        columns = (Cells(self.source, name, self.cells[k], self.decimal) for k, name in enumerate(self.names))
        return replace(self, cells=self.cells.mask(np.column_stack([own.matches(markers) for own in columns])))

    @property
    def lines(self) -> Indices:
        return self.cells.index.to_numpy()

    def hashes(self) -> np.ndarray:
        """One for each row's cells."""
        texts = self.cells.astype({k: str for k, kind in self.cells.dtypes.items() if kind.kind == "O"})
        return pd.util.hash_pandas_object(texts, index=False).to_numpy()  # pyright: ignore[reportCallIssue, reportAttributeAccessIssue]

    def describe(self) -> str:
        return f"{self.source}: {', '.join(self.how)}; {len(self.cells):,} rows of {len(self.names)} columns"
