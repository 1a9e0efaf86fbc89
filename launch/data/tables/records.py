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
from .arrow import compute, count_character, is_empty

Row = list[str]
_BLOCK_BYTES = 2**20
"""Arrow is quickest on blocks that fit in the cache, and that hold many rows."""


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
    may_hold_rows: Mask
    """The records of several lines that have enough separators within quotes for another row."""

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
            blank = blank[is_empty(column if len(blank) == len(self) else column.take(blank))]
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
    elif b" " in data and b' "' in data:  # Arrow would take a quote after padding for text.
        padded_quote = rb"([\n" + re.escape(separator.encode()) + rb']) +"'
        data, start = re.sub(padded_quote, rb'\1"', data[start:].lstrip(b" ")), 0
    text = pa.py_buffer(data)[start:] if start < len(data) else pa.py_buffer(b"\n")
    try:
        table, uneven = _tokenised(text, separator, width, max(_BLOCK_BYTES, width * _BLOCK_BYTES // 64))
    except pa.ArrowInvalid:  # A record is longer than a block.
        table, uneven = _tokenised(text, separator, width, len(text) + 1)
    rows = {index: cells_in(record, separator) for index, record in uneven.items()}
    for index, row in rows.items():
        if len(row) == 1 and separator != " " and len(inner := unwrapped(row, separator)) == width:
            rows[index] = inner
    columns = list(_with_rows(table.columns, rows))

    heights = np.ones(len(columns[0]), dtype=int)
    inner_separators = np.zeros(len(heights), dtype=int)
    if data.find(b'"', start) >= 0 and data.count(b"\n", start) + (not data.endswith(b"\n")) > len(heights):
        for column in columns:
            if count_character(column, "\n"):
                heights += compute.count_substring(column, "\n").fill_null(0).to_numpy()
                inner_separators += compute.count_substring(column, separator).fill_null(0).to_numpy()
        inner_separators[list(uneven)] = width
        heights[list(uneven)] = [record.count("\n") + 1 for record in uneven.values()]
    lines = first_line + 1 + np.append(0, heights.cumsum())
    may_hold_rows = (heights > 1) & (inner_separators >= width - 1)
    return Body(columns, lines, {index: row for index, row in rows.items() if len(row) != width}, may_hold_rows)


def _tokenised(text: Any, separator: str, width: int, block_bytes: int) -> tuple[Any, dict[int, str]]:
    """An Arrow table of the records of this width; and by their index, the text of the others."""
    uneven = {}

    def set_aside(record: Any) -> str:
        uneven[record.number - 1] = record.text
        return "skip"

    names = list(map(str, range(width)))
    table = arrow_csv.read_csv(
        pa.BufferReader(text),
        arrow_csv.ReadOptions(column_names=names, use_threads=False, block_size=min(block_bytes, 2**30)),
        arrow_csv.ParseOptions(
            delimiter=separator, newlines_in_values=True, ignore_empty_lines=False, invalid_row_handler=set_aside
        ),
        arrow_csv.ConvertOptions(
            column_types=dict.fromkeys(names, pa.string()), null_values=[""], strings_can_be_null=True, check_utf8=False
        ),
    )
    return table, uneven


def _single_spaced(data: bytes) -> bytes:
    """With one space for each run of spaces and tabs, and none at the ends of a line."""
    data = data.replace(b"\t", b" ").strip(b" ")
    text = np.frombuffer(data, dtype=np.uint8)
    is_space = text <= ord(" ")
    if not (is_space[1:] & is_space[:-1]).any():
        return data
    repeats = (text[1:] == ord(" ")) & ((text[:-1] == ord(" ")) | (text[:-1] == ord("\n")))
    text = text[np.append(True, ~repeats)] if repeats.any() else text
    trailing = (text[:-1] == ord(" ")) & (text[1:] == ord("\n"))
    return (text[np.append(~trailing, True)] if trailing.any() else text).tobytes()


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
