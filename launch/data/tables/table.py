"""A table that has been read: its names, its cells, and the line of each row."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ....common.arrays import Array, Indices, Mask
from ....common.errors import InputError, suggestion
from ....common.samples import is_sparse
from ....common.text import folded, listed, tidy
from ...config.advice import advised
from ..notation import unit_named
from .cells import Cells, Spellings, codes_as_numbers, is_among
from .column_store import Block, ColumnStore, as_block
from .decimal_marks import Mark
from .reading import Reading

_UNNAMED = re.compile(r"Unnamed: \d+")


@dataclass(frozen=True)
class Table:
    reading: Reading
    names: list[str]
    cells: ColumnStore
    lines: Indices
    """Each row's line in the file."""
    marks: list[Mark]
    how: list[str]
    """How it was read, in words."""
    empty_rows: Sequence[int] = ()
    """The rows that were left out for having no value at all."""
    spellings: list[Spellings] | None = None
    separator: str | None = None
    header_rows: int = 0
    """These three are for text and workbooks."""
    index_columns: int = 0
    """So many of the first columns were a data frame's named index. Positions count without them."""
    buffer: Array | None = None
    """All its cells, if they are one matrix of floats from a file. No one else has it, so it may be overwritten."""
    _columns: dict[int, Cells] = field(default_factory=dict, init=False, repr=False)

    @property
    def source(self) -> str:
        return self.reading.source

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

    def matching(self, column: str | int) -> list[int]:
        """The positions of the columns with this name, or this position. Case counts only where two names need it."""
        if column in self._exact_positions:
            return [self._exact_positions[str(column)]]
        is_bare_position = isinstance(column, int) and str(column) not in self.names
        alike = [] if is_bare_position else self._positions.get(folded(column), [])
        if alike:
            return [position for position in alike if self.names[position] == tidy(column)] or alike
        counted = range(self.index_columns, len(self.names))
        return [counted[column]] if isinstance(column, int) and -len(counted) <= column < len(counted) else []

    def find(self, column: str | int, key: str) -> int:
        """The position of the one column that `matching` gives."""
        matches = self.matching(column)
        if len(matches) == 1:
            return matches[0]
        if matches:
            raise InputError(f"{self.source}: two columns are named '{column}'. Rename one.")
        if isinstance(column, int):
            raise InputError(
                f"{self.source}: {key} is column {column}, but there are {len(self.names)}, counted from 0."
            )
        complaint = f"{self.source}: no column '{column}' for {key}."
        if "no header" in self.how:
            raise InputError(f"{complaint} The file was read as having no header: add one, or use positions.")
        complaint += f" {suggestion(column, self.names)}"
        if {"cp1252", "latin-1"} & set(self.how) and (encoding := self._encoding_with(column)):
            complaint = advised(complaint, {"If the names are garbled": self.reading.setting("encoding", encoding)})
        raise InputError(complaint)

    def _encoding_with(self, name: str) -> str | None:
        """A code page in which the header has this name."""
        pages = [*(f"cp{page}" for page in (*range(1250, 1259), 874, 932, 936, 949, 950, 850, 866)), "mac_roman"]
        for page in pages:
            with suppress(UnicodeError):
                if self.has(name.encode(page).decode(self.how[0])):
                    return page
        return None

    def find_all(self, names: Iterable[str], key: str = "data") -> Indices:
        exact = self._exact_positions
        return np.array([exact[name] if name in exact else self.find(name, key) for name in names], dtype=int)

    def has(self, name: str) -> bool:
        return name in self._exact_positions or folded(name) in self._positions

    def gaps(self, names: Iterable[str]) -> Indices:
        """The number in each of these columns."""
        return self.cells.gaps[self.find_all(names)]

    @cached_property
    def _bare_units(self) -> dict[int, str]:
        """The columns with a unit that their cells do not spell out: that of `data.units`, or "" for a format."""
        given = self.reading.options.units or {}
        units = {position: unit_named(unit) for column, unit in given.items() for position in self.matching(column)}
        return units | {position: "" for position, typed in enumerate(self.spellings or []) if typed.units}

    def not_plain(self, names: Sequence[str]) -> list[str]:
        """Those of these columns that may hold anything but gaps and bare numbers within the limit."""
        is_plain = self.cells.is_plain.copy()
        is_plain[list(self._bare_units)] = False
        if is_plain.all():
            return []
        return [names[index] for index in np.flatnonzero(~is_plain[self.find_all(names)]).tolist()]

    def column(self, name: str, key: str = "data") -> Cells:
        return self.column_at(self.find(name, key), keep=True)

    def column_at(self, position: int, keep: bool = False) -> Cells:
        """Unless it is kept, with all that it has worked out, a pass over all columns takes little memory."""
        if position in self._columns:
            return self._columns[position]
        typed = self.spellings[position] if self.spellings else None
        raw, unit = self.cells.column(position), self._bare_units.get(position, "")
        cells = Cells(self.reading, self.names[position], raw, self.lines, self.marks[position], unit, typed)
        if keep:
            self._columns[position] = cells
        return cells

    def select(self, rows: Mask) -> "Table":
        return self if rows.all() else replace(self, cells=self.cells.select(rows), lines=self.lines[rows], buffer=None)

    def with_missing(self, given: Any) -> "Table":
        """The same table with more gaps. `given` is a list of codes, or a mapping from columns to their own."""
        if not given:
            return self
        codes: dict[int, Any]
        if isinstance(given, Mapping):
            codes = {position: own for column, own in given.items() for position in self.matching(column) if own}
        else:
            codes = dict.fromkeys(range(len(self.names)), given)
        blocks = []
        start = 0
        for block in self.cells.blocks:
            stop = start + (block.shape[1] if block.ndim == 2 else 1)
            own = {position - start: codes[position] for position in range(start, stop) if position in codes}
            blocks += self._masked(block, start, own) if own else [block]
            start = stop
        return replace(self, cells=ColumnStore(blocks), buffer=None)

    def _masked(self, block: Block, start: int, codes: Mapping[int, list[str]]) -> list[Block]:
        sharing = defaultdict[tuple[str, ...], list[int]](list)
        for k, own in codes.items():
            sharing[tuple(own)].append(k)
        groups = [(codes_as_numbers(list(own)), columns) for own, columns in sharing.items()]
        if block.ndim == 2 and is_sparse(block) and not any(0 in numbers for numbers, _ in groups):
            block = block.copy()
            for numbers, positions in groups:
                block.data[np.isin(block.indices, positions) & np.isin(block.data, numbers)] = np.nan
            return [block]
        if block.ndim == 2 and not is_sparse(block) and block.dtype.kind == "f":
            block = block.copy(order="K")
            for numbers, positions in groups:
                is_chosen = np.isin(np.arange(block.shape[1]), positions)
                block[is_among(block, numbers, block.dtype) & is_chosen] = np.nan
            return [block]
        columns = (self.column_at(start + k) for k in range(block.shape[1] if block.ndim == 2 else 1))
        # A gap may change a column's type.
        return [as_block(pd.Series(cells.raw).mask(cells.matches(codes.get(k, [])))) for k, cells in enumerate(columns)]

    def hashes(self) -> np.ndarray:
        return self.cells.hashes()

    def describe(self) -> str:
        how = list(self.how)
        if any(mark.decimal == "," and not mark.doubt for mark in self.marks):
            how.insert(min(2, len(how)), "decimal commas")
        if settled := [name for name, mark in zip(self.names, self.marks, strict=True) if mark.is_thousands]:
            how.append(f"thousands in {listed(settled, 3)} as the other columns suggest")
        return f"{self.source}: {', '.join(how)}; {len(self.lines):,} rows of {len(self.names)} columns"


def tidied(
    reading: Reading,
    names: list[str] | None,
    cells: ColumnStore,
    lines: Indices,
    marks: list[Mark],
    how: list[str],
    spellings: list[Spellings] | None = None,
) -> Table:
    """The table without rows of gaps, empty columns that have no name, and an index column."""
    is_filled = cells.gaps < len(lines) if cells.width else np.zeros(0, dtype=bool)
    if not is_filled.any():
        raise InputError("there are no rows of data.")
    empty_rows = []
    if cells.gaps.all() and (is_empty := cells.gaps_by_row(range(cells.width)) == cells.width).any():
        cells, lines, empty_rows = cells.select(~is_empty), lines[~is_empty], lines[is_empty].tolist()
    first, last = np.flatnonzero(is_filled)[[0, -1]].tolist()

    if names is None:
        kept = {index: f"column {index - first}" for index in range(first, last + 1)}
    else:
        if len(names) == last and len(lines) > 2 and _are_row_numbers(cells.column(first)):
            names = ["", *names]  # R leaves out the name of its row numbers altogether.
        if len(names) <= last:
            row = lines[pd.notna(cells.column(last)).argmax()]
            raise InputError(
                f"row {row} has {last + 1} cells, but the header has {len(names)}. "
                "Name every column, and put quotes around a cell that holds the separator."
            )
        names = ["" if _UNNAMED.fullmatch(name) else name for name in names[: cells.width]]
        kept = {index: name for index, name in enumerate(names) if name or (index <= last and is_filled[index])}
        leftmost = min(kept)
        if not kept[leftmost] and len(kept) > 1 and _may_be_index(pd.Series(cells.column(first))):
            del kept[leftmost]
            how = [*how, "index column left out"]
        for index, name in kept.items():
            if not name:
                row = lines[pd.notna(cells.column(index)).argmax()]
                raise InputError(f"column {index} has a value in row {row}, but no name. Name it, or remove it.")
    if len(kept) < cells.width:
        cells = ColumnStore(cells.runs(list(kept)))
        marks = [marks[index] for index in kept]
        spellings = spellings and [spellings[index] for index in kept]
    return Table(reading, list(kept.values()), cells, lines, marks, how, empty_rows, spellings)


def _are_row_numbers(column: Any) -> bool:
    """1, 2, 3 and so on, in any order."""
    numbers = np.sort(np.asarray(pd.to_numeric(pd.Series(column, dtype=object), errors="coerce"), dtype=float))
    return np.array_equal(numbers, np.arange(1, len(column) + 1))


def _may_be_index(column: Any) -> bool:
    return column.dtype.kind != "f" or bool((column.dropna() % 1 == 0).all())
