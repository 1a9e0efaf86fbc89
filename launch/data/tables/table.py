"""A table that has been read, and picking checked numbers out of it."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from numbers import Real

import numpy as np
import pandas as pd

from .... import limits
from ....arrays import Array, Indices, Mask
from ....errors import InputError, suggestion
from ....text import folded, tidy
from ...config.ambiguity import label_text
from . import numbers


@dataclass(frozen=True)
class Table:
    source: str
    names: list[str]
    cells: pd.DataFrame
    """Columns are numbered from 0. The index is each row's line in the file."""
    decimal: str
    how: list[str]
    """How it was read, in words."""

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

    def complete_rows(self, columns: Sequence[int], drop: bool) -> Mask:
        """Which rows have a value in each of the columns. Unless told to drop the others, refuse them."""
        missing = self.cells[list(columns)].isna().to_numpy()
        if missing.any() and not drop:
            row, column = np.argwhere(missing)[0]
            place = self.place(int(self.lines[row]), columns[column])
            raise InputError(f"{place}: the value is missing. Fill it in, or set data.missing to drop.")
        return np.asarray(~missing.any(axis=1))

    def numbers(self, column: int, rows: Mask) -> Array:
        cells = self.cells[column][rows]
        if cells.dtype.kind in "fiub":
            values = np.asarray(cells, dtype=float)
        else:
            values = np.array(
                [c if isinstance(c, Real) else numbers.parse(c, self.decimal) for c in cells], dtype=float
            )
        for row in np.flatnonzero(~np.isfinite(values))[:1]:
            place, cell = self.place(int(self.lines[rows][row]), column), tidy(list(cells)[row])[:60]
            if np.isfinite(numbers.parse(cell, "," if self.decimal == "." else ".")):
                fix = f"The decimal mark was taken to be '{self.decimal}': correct the cell, or set data.decimal"
            elif 2 * np.isfinite(values).sum() < len(values):
                fix = "The column holds text or dates: leave it out by listing data.features, or turn it into numbers"
            else:
                fix = "Correct it" + (", or set data.skip_rows if it is above the data" if row == 0 else "")
            raise InputError(f"{place}: '{cell}' is not a finite number. {fix}.")
        for row in np.flatnonzero(np.abs(values) > limits.MAGNITUDE)[:1]:
            place = self.place(int(self.lines[rows][row]), column)
            raise InputError(
                f"{place}: {values[row]:g} is beyond {limits.MAGNITUDE:g}. Correct it, or use larger units."
            )
        return values

    def labels(self, column: int, rows: Mask) -> tuple[list[str], Indices]:
        """The distinct labels, and which of them each row has."""
        codes, distinct = pd.factorize(self.cells[column][rows])
        return [label_text(label) for label in distinct], codes

    @property
    def lines(self) -> Indices:
        return self.cells.index.to_numpy()

    def place(self, line: int, column: int) -> str:
        return f"{self.source}, row {line}, column '{self.names[column]}'"

    def describe(self) -> str:
        return f"{self.source}: {', '.join(self.how)}; {len(self.cells):,} rows of {len(self.names)} columns"
