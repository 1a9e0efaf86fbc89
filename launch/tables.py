"""Reading a table from a file, and picking checked numbers out of it."""

import csv
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from ..arrays import Array, Indices, Mask
from ..errors import InputError, suggestion
from .config.ambiguity import label_text

_MISSING = ["", "?", "NA", "N/A", "n/a", "na", "NaN", "nan", "null", "NULL", "#N/A"]


@dataclass(frozen=True)
class Table:
    path: Path
    names: list[str]
    cells: pd.DataFrame
    """Columns are numbered from 0. The index is each row's line in the file."""

    def find(self, column: str | int, key: str) -> int:
        """The position of a column given by its name or position."""
        if self.names.count(str(column)) > 1:
            raise InputError(f"{self.path}: two columns are named '{column}'. Rename one.")
        if str(column) in self.names:
            return self.names.index(str(column))
        if isinstance(column, int) and -len(self.names) <= column < len(self.names):
            return column % len(self.names)
        if isinstance(column, int):
            raise InputError(f"{self.path}: {key} is column {column}, but there are {len(self.names)}, counted from 0.")
        raise InputError(f"{self.path}: no column '{column}' for {key}. {suggestion(column, self.names)}")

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
        as_text = cells.astype(str) if cells.dtype == bool else cells
        values = np.asarray(pd.to_numeric(as_text, errors="coerce"), dtype=float)
        for row in np.flatnonzero(~np.isfinite(values))[:1]:
            place = self.place(int(self.lines[rows][row]), column)
            fix = "Correct it" if np.isfinite(values).any() else "Leave the column out with data.features"
            raise InputError(f"{place}: '{np.asarray(cells)[row]}' is not a finite number. {fix}.")
        return values

    def labels(self, column: int, rows: Mask) -> tuple[list[str], Indices]:
        """The distinct labels, and which of them each row has."""
        codes, distinct = pd.factorize(self.cells[column][rows])
        return [label_text(label) for label in distinct], codes

    @property
    def lines(self) -> Indices:
        return self.cells.index.to_numpy()

    def place(self, line: int, column: int) -> str:
        return f"{self.path}, row {line}, column '{self.names[column]}'"


def read(path: Path) -> Table:
    try:
        with path.open(encoding="utf-8-sig", newline="") as file:
            first = file.readline()
        separator = max(",;\t", key=first.count)
        names = [name.strip() for name in next(csv.reader([first], delimiter=separator), [])]
        cells = pd.read_csv(
            path,
            sep=separator,
            header=None,
            skiprows=1,
            skip_blank_lines=False,
            skipinitialspace=True,
            na_values=_MISSING,
            keep_default_na=False,
            low_memory=False,
        )
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}.") from error
    except pd.errors.EmptyDataError as error:
        raise InputError(f"{path}: there are no rows of data.") from error
    except (pd.errors.ParserError, UnicodeError) as error:
        raise InputError(f"{path}: cannot be read as a table: {str(error).strip()}") from error
    if cells.shape[1] != len(names):
        raise InputError(f"{path}: the header has {len(names)} names, but row 2 has {cells.shape[1]} cells.")
    cells.index += 2
    return Table(path, names, cells.dropna(how="all"))
