"""Cutting delimited text into records and cells, with its quotes understood.

The standard library's reader takes the first records, from which the layout is judged. Arrow's takes all that follow
the header. Both let a quoted cell hold separators and line breaks.
"""

import csv
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from pyarrow import csv as arrow_csv

from ....common.arrays import Indices, Mask
from .arrow import compute

Row = list[str]
_BLOCK_BYTES = 2**26
"""Arrow reads so many at a time. No record may be longer."""


class Record(NamedTuple):
    line: int
    """The line on which it starts, counted from 0."""
    cells: Row


def records_in(lines: Sequence[str], separator: str) -> list[Record]:
    if separator == " ":
        lines = [line.replace("\t", " ").strip() for line in lines]
    elif not any('"' in line for line in lines):
        return [Record(k, list(map(str.strip, line.split(separator))) if line else []) for k, line in enumerate(lines)]
    reader = csv.reader((f"{line}\n" for line in lines), delimiter=separator, skipinitialspace=True)
    records = []
    while (start := reader.line_num) < len(lines):
        try:
            records.append(Record(start, [cell.strip() for cell in next(reader)]))
        except csv.Error:  # A cell beyond the reader's limit.
            records.append(Record(start, ["\n".join(lines[start : reader.line_num])]))
    return records


def cells_in(text: str, separator: str) -> Row:
    """Of one record."""
    return records_in(text.split("\n"), separator)[0].cells


def filled_width(row: Row) -> int:
    """Its width without the empty cells at its end."""
    return next((k for k in range(len(row), 0, -1) if row[k - 1]), 0)


def unwrapped(row: Row, separator: str) -> Row:
    """A spreadsheet that took a line for one cell saves it within quotes. These are the line's own cells."""
    return cells_in(row[0], separator) if filled_width(row) == 1 and separator in row[0] else row


@dataclass(frozen=True)
class Body:
    """The records below the header, by columns."""

    columns: list[Any]
    """Arrow arrays of text, with null for an empty cell."""
    lines: Indices
    """For each record its first line, counted from 1; and at the end, the line after the last."""
    uneven: dict[int, Row]
    """The records of another width. In `columns` they are cut short or filled up."""

    def __len__(self) -> int:
        return len(self.lines) - 1

    def row(self, index: int) -> Row:
        if index in self.uneven:
            return self.uneven[index]
        return [(column[index].as_py() or "").strip() for column in self.columns]

    @cached_property
    def is_blank(self) -> Mask:
        blank = np.arange(len(self))
        for column in self.columns:
            cells = compute.utf8_trim_whitespace(column if len(blank) == len(self) else column.take(blank))
            blank = blank[compute.equal(cells, "").fill_null(True).to_numpy(zero_copy_only=False)]
            if not len(blank):
                break
        is_blank = np.zeros(len(self), dtype=bool)
        is_blank[blank] = True
        is_blank[[index for index, row in self.uneven.items() if any(row)]] = False
        return is_blank


def body_of(data: bytes, start: int, first_line: int, separator: str, width: int) -> Body:
    """The records from the byte `start` on, which is on `first_line`, counted from 0."""
    if separator == " ":
        data, start = _single_spaced(data[start:]), 0
    elif b'"' in data and (padded_quote := f'{separator} "'.encode()) in data.replace(b'  "', b' "'):
        data, start = re.sub(re.escape(padded_quote[:-2]) + rb' +"', padded_quote[:-2] + b'"', data[start:]), 0
    uneven: dict[int, str] = {}

    def set_aside(record: Any) -> str:
        uneven[record.number - 1] = record.text
        return "skip"

    names = list(map(str, range(width)))
    table = arrow_csv.read_csv(
        pa.BufferReader(pa.py_buffer(data)[start:] if start < len(data) else b"\n"),
        arrow_csv.ReadOptions(column_names=names, use_threads=False, block_size=_BLOCK_BYTES),
        arrow_csv.ParseOptions(
            delimiter=separator, newlines_in_values=True, ignore_empty_lines=False, invalid_row_handler=set_aside
        ),
        arrow_csv.ConvertOptions(
            column_types=dict.fromkeys(names, pa.string()), null_values=[""], strings_can_be_null=True, check_utf8=False
        ),
    )
    rows = {index: cells_in(text, separator) for index, text in uneven.items()}
    for index, row in rows.items():
        if len(row) == 1 and separator != " " and len(inner := unwrapped(row, separator)) == width:
            rows[index] = inner
    columns = list(_with_rows(table.columns, rows))

    heights = np.ones(len(columns[0]), dtype=int)
    if b'"' in data and data.count(b"\n", start) + (not data.endswith(b"\n")) > len(heights):
        for column in columns:
            heights += compute.count_substring(column, "\n").fill_null(0).to_numpy()
        heights[list(uneven)] = [text.count("\n") + 1 for text in uneven.values()]
    lines = first_line + 1 + np.append(0, heights.cumsum())
    return Body(columns, lines, {index: row for index, row in rows.items() if len(row) != width})


def _single_spaced(data: bytes) -> bytes:
    data = data.replace(b"\t", b" ")
    while b"  " in data:
        data = data.replace(b"  ", b" ")
    return data.replace(b"\n ", b"\n").replace(b" \n", b"\n").strip(b" ")


def _with_rows(columns: list[Any], rows: dict[int, Row]) -> Iterator[Any]:
    """The columns with these rows put in at their indices."""
    if not rows:
        yield from columns
        return
    is_added = np.zeros(len(columns[0]) + len(rows), dtype=bool)
    is_added[list(rows)] = True
    order = np.argsort(np.argsort(is_added, kind="stable"))
    is_at_end = bool(is_added[-len(rows) :].all())
    for k, column in enumerate(columns):
        added = pa.array([row[k] or None if k < len(row) else None for row in rows.values()], pa.string())
        joined = pa.chunked_array([*column.chunks, added])
        yield joined if is_at_end else joined.take(order)
