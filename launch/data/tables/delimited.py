"""From delimited text to a table: its records are cut out, those that are no rows are left out, and the rest parsed."""

import io
import re
from collections.abc import Mapping
from dataclasses import replace
from itertools import islice
from typing import Any

import numpy as np
import pyarrow as pa

from ....common.arrays import Array, Indices
from ....common.errors import InputError
from ....common.text import counted
from ...config.advice import advised
from ..notation import MISSING, SEPARATORS
from . import layout as layouts
from . import odd_records, odd_rows
from .arrow import compute
from .column_store import ColumnStore
from .decimal_marks import Mark, evidence_in, marks_of
from .layout import Layout
from .reading import Reading
from .records import body_of
from .table import Spellings, Table, tidied

_HEAD_LINES, _HEAD_BYTES = 150, 60_000
_TRIAL_CELLS = 64
_MISSING = pa.array(MISSING)


def from_text(data: bytes, reading: Reading, origin: str, respelled: Mapping[str, str] | None = None) -> Table:
    """`data` is in UTF-8. `origin` is the encoding or the sheet that it came from. For `respelled`, see `Spellings`."""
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
    table = _parsed(text, body.lines[rows.kept], layout, reading, how, respelled or {})
    table = replace(table, empty_rows=sorted([*table.empty_rows, *rows.without_values]))

    if extra := odd_rows.further_header_rows(table) if layout.header and not reading.options.header_rows else 0:
        header_rows = len(layout.header) + extra
        if reading.trained and reading.trained.header_rows == header_rows:
            options = reading.options.changed(header_rows=header_rows)
            return from_text(data, replace(reading, options=options), origin, respelled)
        fixes = {
            "If it belongs to the header": reading.setting("header_rows", header_rows),
            "If it holds the names": reading.setting("skip_rows", int(table.lines[extra - 1]) - 1) * (extra == 1),
            "If it is a sample": reading.setting("header_rows", len(layout.header)),
        }
        raise InputError(advised(f"row {table.lines[0]} is unlike all below it, as a row of units would be.", fixes))
    if reading.options.skip_last != 0 and (total := odd_rows.first_total(table)) is not None:
        _refuse_totals(int(table.lines[total]), table.lines[total:], body.lines[:-1][~body.is_blank], reading)
    return table


def _first_lines(data: bytes, reading: Reading) -> list[str]:
    head = io.BytesIO(data)
    lines = list(islice(head, (reading.options.skip_rows or 0) + 30))
    return [line.decode().rstrip("\n") for line in lines + head.readlines(_HEAD_BYTES)[:_HEAD_LINES]]


def _refuse_totals(line: int, rows_from_there: Indices, filled_lines: Indices, reading: Reading) -> None:
    complaint = f"row {line} looks like totals or averages of the other rows."
    fixes = {}
    if len(rows_from_there) <= odd_rows.END_ROWS:
        fixes["To leave it out, and all below it"] = reading.setting("skip_last", int((filled_lines >= line).sum()))
    else:
        complaint += " Remove all such rows from the file."
    if not reading.options.skip_last:
        fixes["If it is a sample"] = reading.setting("skip_last", 0)
    raise InputError(advised(complaint, fixes))


def _parsed(
    text: list[Any], lines: Indices, layout: Layout, reading: Reading, how: list[str], respelled: Mapping[str, str]
) -> Table:
    """Columns that Arrow can parse become numbers. The others keep their words, for `Cells` to parse."""
    given = [respelled.get(name, name) for name in layout.names] if layout.names else None
    surplus = len(text) - len(given or [])
    names = [*(given or [f"column {k}" for k in range(len(text))]), *[""] * surplus][: len(text)]
    numbers = [_as_numbers(column) for column in text]
    for k, name in enumerate(names):
        if numbers[k] is None or reading.keeps_missing_words(name):
            text[k] = _without_gaps(text[k], reading.keeps_missing_words(name))
            numbers[k] = _as_numbers(text[k])
    evidence = [evidence_in(cells, values is not None) for cells, values in zip(text, numbers, strict=True)]
    marks = marks_of(names, evidence, layout.separator, reading)

    columns = []
    for k, mark in enumerate(marks):
        values = numbers[k] if mark.decimal != "," and not mark.doubt else _with_decimal_commas(text[k], mark)
        columns.append(_as_words(text[k]) if values is None else values)
    spellings = Spellings(text, lines, respelled)
    table = tidied(reading, given, ColumnStore.of_columns(columns), lines, marks, how, spellings)
    table = replace(table, separator=layout.separator, header_rows=len(layout.header))
    return table.with_missing(reading.options.missing_values)


def _without_gaps(cells: Any, keeps_words: bool) -> Any:
    """Without padding, and with null for each cell that means a gap."""
    cells = compute.utf8_trim_whitespace(cells)
    is_gap = compute.equal(cells, "") if keeps_words else compute.is_in(cells, _MISSING)
    return compute.if_else(is_gap, None, cells)


def _as_numbers(cells: Any) -> Array | None:
    """None unless every cell is a plain number. A cast that fails is slow, so the first cells are tried first."""
    try:
        cells[:_TRIAL_CELLS].cast(pa.float64())
        return cells.cast(pa.float64()).to_numpy()
    except pa.ArrowInvalid:
        return None


def _with_decimal_commas(cells: Any, mark: Mark) -> Array | None:
    if mark.doubt or compute.any(compute.match_substring(cells, ".")).as_py():
        return None
    return _as_numbers(compute.replace_substring(cells, ",", "."))


def _as_words(cells: Any) -> np.ndarray:
    encoded = cells.combine_chunks().dictionary_encode()
    words = np.append(encoded.dictionary.to_numpy(zero_copy_only=False), np.nan)
    return words[encoded.indices.fill_null(-1).to_numpy()]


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
