"""From an Excel sheet to a table. The sheet is written out as text, so that both are judged in the same way."""

import csv
import io
import math
import re
import warnings
import zipfile
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from datetime import timedelta
from decimal import Decimal
from functools import lru_cache
from itertools import islice
from typing import Any

import pandas as pd

from ....common.errors import InputError, suggestion
from ....common.text import tidy
from ...config.advice import advised
from ..notation import MONEY, PERCENT, unit_named
from .delimited import Sheet, from_text
from .layout import has_names
from .reading import Reading
from .table import Table

_HEAD_ROWS = 170


def from_workbook(data: bytes, reading: Reading) -> Table:
    with zipfile.ZipFile(io.BytesIO(data)) as parts:
        sheets = (part for part in parts.namelist() if part.startswith("xl/worksheets/"))
        has_merges = any(b"mergeCell " in parts.read(sheet) for sheet in sheets)
    with warnings.catch_warnings(action="ignore"):
        book: Any = pd.ExcelFile(io.BytesIO(data), "openpyxl", engine_kwargs={"read_only": not has_merges}).book
        if not has_merges:
            for sheet in book.worksheets:
                sheet.reset_dimensions()  # Some writers state wrong ones.
        sheet = _choose_sheet(book.worksheets, reading)
        typed = Sheet({}, defaultdict(set))
        rows = [[_spelled(cell, k, typed) for k, cell in enumerate(row)] for row in sheet.iter_rows()]

    width = max(map(len, rows))
    rows = [row + [""] * (width - len(row)) for row in rows]
    if has_merges:
        _fill_merged(rows, [block.bounds for block in sheet.merged_cells.ranges])

    text = io.StringIO()
    csv.writer(text, delimiter="\t", lineterminator="\n").writerows(rows)
    as_text = replace(reading, options=reading.options.changed(separator="\t"))
    return from_text(text.getvalue().encode(), as_text, f"sheet {sheet.title}", typed)


def _choose_sheet(sheets: Sequence[Any], reading: Reading) -> Any:
    filled = {sheet.title: sheet for sheet in sheets if any(cell is not None for row in sheet.values for cell in row)}
    if reading.options.sheet is None and len(filled) > 1 and reading.wanted:
        filled = {name: sheet for name, sheet in filled.items() if _shows(sheet, reading.wanted)} or filled
    if reading.options.sheet is None and len(filled) > 1:
        fixes = {f"To read {name}": reading.setting("sheet", name) for name in list(filled)[:10]}
        raise InputError(advised(f"it has the sheets {', '.join(filled)}.", fixes))
    name = str(reading.options.sheet or next(iter(filled), ""))
    if name not in filled:
        raise InputError(f"no sheet '{name}' has data. {suggestion(name, filled)}")
    return filled[name]


def _shows(sheet: Any, names: Sequence[str]) -> bool:
    return has_names([str(cell) for row in islice(sheet.values, _HEAD_ROWS) for cell in row], names)


def _spelled(cell: Any, column: int, typed: Any) -> str:
    """A typed number is written with neither decimal mark, as 1234e-3, so that it cannot be misread."""
    value = cell.value
    if isinstance(value, timedelta):
        return str(pd.Timedelta(value))
    if type(value) not in (int, float) or not math.isfinite(value):
        return "" if value is None else tidy(value)
    if value and (unit := _unit_in_format(cell.number_format)):
        typed.units[column].add(unit)
    if value == int(value) and abs(value) < 1e18:
        return str(int(value))
    sign, digits, exponent = Decimal(repr(value)).as_tuple()
    spelling = f"{'-' * sign}{''.join(map(str, digits))}e{exponent}"
    typed.respelled[spelling] = repr(value)
    return spelling


@lru_cache(maxsize=256)
def _unit_in_format(number_format: str) -> str:
    """The unit that a number is shown with, as in 0%, [$€-407] 0.00 or 0.0" kg"."""
    positive = re.sub(r"[_*].", "", number_format.partition(";")[0])
    if PERCENT in re.sub(r'"[^"]*"|\\.', "", positive):  # A quoted % is mere text, and scales nothing.
        return PERCENT
    if re.search(r"0,+(?![#0])", positive):  # It is shown in thousands or millions.
        return ""
    unit = re.search(rf'\[\$([^-\]]+)|" ?([^\W\d][^"]{{0,7}}?) ?"|({MONEY})(?!-)', positive)
    return unit_named(unit[unit.lastindex or 0]) if unit else ""


def _fill_merged(rows: list[list[str]], blocks: list[tuple[int, int, int, int]]) -> None:
    """A merged cell holds its value in each of its places. A row with nothing else, as a title's, stays as it is."""
    filled = [sum(map(bool, row)) for row in rows]
    for left, top, right, bottom in blocks:
        for index in range(top - 1, min(bottom, len(rows))):
            if filled[index] > (index == top - 1):
                rows[index][left - 1 : right] = [rows[top - 1][left - 1]] * (right - left + 1)
