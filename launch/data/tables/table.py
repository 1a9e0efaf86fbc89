"""A table that has been read, and finding its columns."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from ....arrays import Indices, Mask
from ....errors import InputError, suggestion
from ....text import folded, tidy
from .cells import Cells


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
