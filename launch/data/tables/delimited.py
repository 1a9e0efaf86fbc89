"""From delimited text to a table: its records are cut out, those that are no rows are left out, and the rest parsed."""

import io
import re
from collections.abc import Mapping
from dataclasses import replace
from itertools import groupby, islice
from typing import Any, NamedTuple, NoReturn

import numpy as np
import pandas as pd
import pyarrow as pa

from ....common.arrays import Array, Indices
from ....common.errors import InputError
from ....common.text import counted
from ...config.advice import advised
from ..notation import MISSING, SEPARATORS
from . import layout as layouts
from . import odd_records
from .arrow import compute, factorised, parse_numbers
from .cells import Spellings
from .column_store import ColumnStore
from .decimal_marks import Evidence, evidence_in_numbers, evidence_in_words, marks_of
from .header_rows import further_header_rows
from .layout import Layout
from .reading import Reading
from .records import Body, body_of
from .table import Table, tidied
from .totals import refuse_totals

_HEAD_LINES, _HEAD_BYTES = 150, 60_000
_MISSING = pa.array(MISSING)


class Sheet(NamedTuple):
    """What a workbook's cells lose as text. See `Spellings`."""

    respelled: Mapping[str, str]
    units: Mapping[int, set[str]]


def from_text(data: bytes, reading: Reading, origin: str, sheet: Sheet | None = None) -> Table:
    """`data` is in UTF-8. `origin` is the encoding or the sheet that it came from."""
    lines = _first_lines(data, reading)
    if layouts.is_padded(lines, reading):
        data = re.sub(layouts.PADDING.encode(), b"", data)
        lines = _first_lines(data, reading)
    layout = layouts.detect(lines, reading)
    start = sum(len(line.encode()) + 1 for line in lines[: layout.first_line])
    body = body_of(data, start, layout.first_line, layout.separator, layout.width)
    rows = odd_records.rows_of_data(body, data, layout, reading)

    text = body.columns
    if len(rows.kept) < len(body):
        is_head = len(rows.kept) and rows.kept[-1] == len(rows.kept) - 1
        text = [column[: len(rows.kept)] if is_head else column.take(rows.kept) for column in text]
    how = [*_describe(layout, origin), *rows.how]
    table = _parsed(text, body.lines[rows.kept], layout, reading, how, sheet or Sheet({}, {}))
    table = replace(table, empty_rows=sorted([*table.empty_rows, *rows.without_values]))

    has_open_header = layout.header and not reading.options.header_rows
    if extra := further_header_rows(table) if has_open_header else 0:
        header_rows = len(layout.header) + extra
        if not (reading.trained and reading.trained.header_rows == header_rows):
            _refuse_header(body, int(table.lines[0]), header_rows, layout, reading)
        options = reading.options.changed(header_rows=header_rows)
        return from_text(data, replace(reading, options=options), origin, sheet)
    refuse_totals(table, body.lines[:-1][~body.is_blank])
    return table


def _refuse_header(body: Body, line: int, header_rows: int, layout: Layout, reading: Reading) -> NoReturn:
    """The row on this line seems to belong to a header of so many rows."""
    fixes = {"If it belongs to the header": reading.setting("header_rows", header_rows)}
    row = body.row(int(body.lines.searchsorted(line)))
    if not reading.wanted or layouts.has_names(row, reading.wanted):
        fixes["If it holds the names"] = reading.setting("skip_rows", line - 1)
    if not layout.numeric_columns:
        fixes["If it is a sample"] = reading.setting("header_rows", len(layout.header))
    raise InputError(advised(f"row {line} is unlike all below it, as a row of units would be.", fixes))


def _first_lines(data: bytes, reading: Reading) -> list[str]:
    head = io.BytesIO(data)
    lines = list(islice(head, (reading.options.skip_rows or 0) + 20))
    return [line.decode().rstrip("\n") for line in lines + head.readlines(_HEAD_BYTES)[:_HEAD_LINES]]


def _parsed(text: list[Any], lines: Indices, layout: Layout, reading: Reading, how: list[str], sheet: Sheet) -> Table:
    """Columns that Arrow can parse become numbers. The others keep their words, for `Cells` to parse."""
    given = [sheet.respelled.get(name, name) for name in layout.names] if layout.names else None
    surplus = len(text) - len(given or [])
    names = [*(given or [f"column {k}" for k in range(len(text))]), *[""] * surplus][: len(text)]
    numbers = np.empty((len(text), len(lines)))
    columns = [_column(text[k], numbers[k], reading.keeps_missing_words(name)) for k, name in enumerate(names)]
    marks = marks_of(names, [column.evidence for column in columns], layout.separator, reading)

    def is_parsed(k: int) -> bool:
        return columns[k].decimal is not None and marks[k].decimal in (None, columns[k].decimal) and not marks[k].doubt

    blocks = []
    for are_numbers, group in groupby(range(len(text)), is_parsed):
        run = list(group)
        blocks += [numbers[run[0] : run[-1] + 1].T] if are_numbers else [columns[k].as_words() for k in run]
    spellings = [
        Spellings(column.cells, lines, sheet.respelled, sheet.units.get(k, set())) for k, column in enumerate(columns)
    ]
    table = tidied(reading, given, ColumnStore(blocks), lines, marks, how, spellings)
    table = replace(table, separator=layout.separator, header_rows=len(layout.header))
    return table.with_missing(reading.options.missing_values)


class _Column(NamedTuple):
    cells: Any
    evidence: Evidence
    decimal: str | None
    """The mark with which its cells are plain numbers, if there is one."""
    factors: tuple[Indices, Any] | None = None

    def as_words(self) -> Any:
        codes, distinct = self.factors or factorised(self.cells)
        return pd.Categorical.from_codes(codes, pd.Index(distinct.to_numpy(zero_copy_only=False), dtype=object))


def _column(cells: Any, numbers: Array, keeps_missing_words: bool) -> _Column:
    """If the cells are plain numbers, they are written to `numbers`."""
    if not keeps_missing_words and (plain := _plain_column(cells, numbers)):
        return plain
    cells = compute.utf8_trim_whitespace(cells)
    is_gap = compute.equal(cells, "") if keeps_missing_words else compute.is_in(cells, _MISSING)
    if compute.any(is_gap).as_py():
        cells = compute.if_else(is_gap, None, cells)
    if plain := _plain_column(cells, numbers):
        return plain
    factors = factorised(cells)
    return _Column(cells, evidence_in_words(factors[1]), None, factors)


def _plain_column(cells: Any, numbers: Array) -> _Column | None:
    decimal = next((decimal for decimal in ".," if parse_numbers(cells, decimal, numbers)), None)
    return _Column(cells, evidence_in_numbers(cells, numbers, decimal), decimal) if decimal else None


def _describe(layout: Layout, origin: str) -> list[str]:
    """How the text was read, in words."""
    how = [origin]
    if not origin.startswith("sheet"):
        how.append(SEPARATORS.get(layout.separator, layout.separator))
    if not layout.header:
        how.append("no header")
    elif len(layout.header) == 1:
        how.append(f"names in row {layout.header[0].line + 1}")
    else:
        how.append(f"a header in rows {layout.header[0].line + 1} to {layout.header[-1].line + 1}")
    if layout.titles:
        how.append(f"{counted(len(layout.titles), 'title line')} skipped")
    return how
