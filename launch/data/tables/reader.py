"""From a file or an array to a table: text, Excel, NumPy and Parquet."""

import io
import re
import warnings
import zipfile
from collections.abc import Sequence
from dataclasses import replace
from decimal import Decimal
from itertools import groupby, islice
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ....common import text
from ....common.arrays import Array, Indices, Mask
from ....common.errors import InputError, suggestion
from ....common.samples import canonical
from ...config.data import ReadingSection
from . import text_format
from .column_store import Block, Column, ColumnStore, as_block, is_numeric
from .table import MISSING, Table, is_missing, parse_number
from .text_format import TextFormat

_TOTALS = ("total", "totals", "subtotal", "grand total")
_TOTALS_IF_UNIQUE = ("sum", "mean", "average")
_NUMPY_MARK = b"\x93NUMPY"
_UNNAMED = re.compile(r"Unnamed: \d+")
_HEAD_LINES, _HEAD_BYTES = 150, 60_000


class NamedMatrix(NamedTuple):
    """An array or a sparse matrix, and perhaps a name for each column."""

    values: Any
    names: list[str] | None


def read(
    source: Any, options: ReadingSection, wanted: Sequence[str] = (), label: str = "", verbatim: bool = False
) -> Table:
    """`source` is a path, an array, a sparse matrix or a data frame.

    `wanted` are column names that help to find the header. With `verbatim` the cells of a text file keep their
    spelling, as an id must.
    """
    label = str(source) if isinstance(source, Path) else label
    table = _read(source, options, wanted, label, verbatim)
    return table.with_missing(options.missing_values) if options.missing_values else table


def _read(source: Any, options: ReadingSection, wanted: Sequence[str], label: str, verbatim: bool) -> Table:
    try:
        if not isinstance(source, Path):
            return _from_memory(label, source, options, "in memory")
        with source.open("rb") as file:
            stream = file if file.seekable() else io.BytesIO(file.read())
            is_array = stream.read(len(_NUMPY_MARK)) == _NUMPY_MARK
            stream.seek(0)
            if is_array:
                return _from_array_file(label, np.load(stream, allow_pickle=False), options)
            data = stream.read()
        if data.startswith(b"PAR1") and data.endswith(b"PAR1"):
            return _from_memory(label, pd.read_parquet(io.BytesIO(data)), options, "Parquet")
        if data.startswith(b"PK\x03\x04"):
            return _from_workbook(label, data, options, wanted, verbatim)
        if data.startswith((b"\xd0\xcf\x11\xe0", b"\x1f\x8b")):
            raise InputError("old Excel files and compressed files are not read. Save it as .xlsx or .csv.")
        encoding = options.encoding or text.encoding_of(data)
        if encoding != "utf-8" or b"\r" in data or data.endswith(b"\x1a"):
            data = text.decode(data, encoding).encode()
        return _from_text(label, data, options, wanted, encoding, verbatim)
    except InputError as error:
        raise InputError(f"{label}: {error}") from error
    except OSError as error:
        raise InputError(f"{label}: cannot be read: {error.strerror or error}.") from error
    except (UnicodeError, LookupError) as error:
        raise InputError(f"{label}: cannot be decoded: {error}. Set data.encoding.") from error
    except MemoryError:
        raise
    except Exception as error:  # Each format's library has errors of its own for a damaged file.
        reason = text.tidy(error).removeprefix("Error tokenizing data. C error: ")
        raise InputError(f"{label}: cannot be read as a table: {reason}") from error


def _from_memory(label: str, values: Any, options: ReadingSection, how: str) -> Table:
    if options.skip_rows or options.skip_last:
        raise InputError("data.skip_rows and data.skip_last apply only to text and Excel files.")
    values, names = values if isinstance(values, NamedMatrix) else (values, None)
    if not isinstance(values, pd.DataFrame | pd.Series) and np.ndim(values) not in (1, 2):
        raise InputError(f"expected rows and columns, but the array has shape {np.shape(values)}.")
    if hasattr(values, "tocsr"):
        if not is_numeric(values.dtype):
            raise InputError(f"expected real numbers, but the sparse matrix holds {values.dtype}.")
        cells = ColumnStore([canonical(values if values.ndim == 2 else values.reshape((-1, 1)))])
    elif type(values) is np.ndarray and is_numeric(values.dtype):
        cells = ColumnStore([values if values.ndim == 2 else values[:, None]])
    else:
        values = pd.DataFrame(values, copy=False)
        cells = _stored(values)
        if (given := values.columns.tolist()) != list(range(len(given))):
            names = given
    names = names and list(map(text.tidy, names))
    lines = np.arange(1, values.shape[0] + 1)
    table = _tidied(label, names, cells, lines, ".", [how])
    return replace(table, empty_rows=_left_out(lines, table))


def _from_array_file(label: str, values: np.ndarray, options: ReadingSection) -> Table:
    table = _from_memory(label, values, options, "NumPy array")
    is_whole = values.shape == (len(table.lines), len(table.names))
    return replace(table, buffer=values) if is_whole and values.dtype == float and values.flags.c_contiguous else table


def _restacked(frame: Any) -> ColumnStore:
    """As `_stored`, and quicker for a frame that holds each column apart, as one that was parsed does."""
    blocks = []
    for dtype, run in groupby((_stripped(column) for _, column in frame.items()), lambda block: block.dtype):
        columns = list(run)
        blocks += [np.vstack([column.T for column in columns]).T] if is_numeric(dtype) else columns
    return ColumnStore(blocks)


def _stored(frame: Any) -> ColumnStore:
    """Adjacent columns of one numeric type make one block, which shares the frame's memory if it can."""
    blocks = []
    start = 0
    for dtype, run in groupby(frame.dtypes.tolist()):
        stop = start + len(list(run))
        if is_numeric(dtype):
            blocks.append(frame.iloc[:, start:stop].to_numpy())
        else:
            blocks += [_stripped(frame.iloc[:, position]) for position in range(start, stop)]
        start = stop
    return ColumnStore(blocks)


def _stripped(column: Any) -> Block:
    """Its words without padding, and with a gap for each that means one."""
    if column.dtype.kind not in "OU":
        return as_block(column)
    if not isinstance(column.dtype, pd.StringDtype) and pd.api.types.infer_dtype(column) != "string":
        stripped = column.astype(object).map(lambda cell: cell.strip() if isinstance(cell, str) else cell)
        return as_block(stripped.mask(stripped.isin(MISSING)))
    codes, distinct = column.array.factorize()
    words = [np.nan if is_missing(word) else word for word in map(str.strip, distinct.tolist())]
    cells = np.array([*words, np.nan], dtype=object)[codes]
    if (gaps := codes < 0).any():
        cells[gaps] = column.array[gaps]
    return cells


def _left_out(lines: Indices, table: Table) -> list[int]:
    return [] if len(lines) == len(table.lines) else np.setdiff1d(lines, table.lines, assume_unique=True).tolist()


def _from_workbook(label: str, data: bytes, options: ReadingSection, wanted: Sequence[str], verbatim: bool) -> Table:
    with warnings.catch_warnings(action="ignore"):
        book = pd.read_excel(io.BytesIO(data), None, header=None, dtype=object, engine="openpyxl", na_filter=False)
    sheets = {str(name): sheet for name, sheet in book.items() if not sheet.empty}
    if options.sheet is None and len(sheets) > 1:
        raise InputError(f"it has the sheets {', '.join(sheets)}. Name one with data.sheet.")
    name = str(options.sheet or next(iter(sheets), ""))
    if name not in sheets:
        raise InputError(f"no sheet '{name}' has data. {suggestion(name, sheets)}")
    typed: dict[str, str] = {}

    def spelled(cell: object) -> str:
        """A typed number is written with neither decimal mark, as 1234e-3, so that it cannot be misread."""
        if not isinstance(cell, float) or not np.isfinite(cell):
            return text.tidy(cell)
        sign, digits, exponent = Decimal(repr(cell)).as_tuple()
        spelling = f"{'-' * sign}{''.join(map(str, digits))}e{exponent}"
        typed[spelling] = repr(cell)
        return spelling

    # The sheet is read as text, so that titles, headers and totals are found in the same way.
    cells = _unmerged(sheets[name], data, name).map(spelled)
    lines = cells.to_csv(sep="\t", header=False, index=False, lineterminator="\n")
    table = _from_text(label, lines.encode(), options.changed(separator="\t"), wanted, f"sheet {name}", verbatim)
    return replace(table, names=[typed.get(column, column) for column in table.names])


def _unmerged(sheet: pd.DataFrame, data: bytes, name: str) -> pd.DataFrame:
    """A cell that is merged over several rows holds its value in each."""
    with zipfile.ZipFile(io.BytesIO(data)) as book:
        if not any(b"mergeCell " in book.read(part) for part in book.namelist() if part.startswith("xl/worksheets/")):
            return sheet
    with warnings.catch_warnings(action="ignore"):
        merged = pd.ExcelFile(io.BytesIO(data), "openpyxl", engine_kwargs={"read_only": False}).book[name].merged_cells
    filled = np.flatnonzero((sheet != "").any(axis=1))  # Under a tall title or header, the rows stay blank.
    for left, top, right, bottom in (block.bounds for block in merged.ranges):
        if left == right <= sheet.shape[1] and top < len(sheet):
            sheet.iloc[filled[(filled >= top) & (filled < bottom)], left - 1] = sheet.iloc[top - 1, left - 1]
    return sheet


def _first_lines(data: bytes, options: ReadingSection) -> list[str]:
    head = io.BytesIO(data)
    lines = list(islice(head, (options.skip_rows or 0) + 20))
    return [line.decode().rstrip("\n") for line in lines + head.readlines(_HEAD_BYTES)[:_HEAD_LINES]]


def _from_text(
    label: str, data: bytes, options: ReadingSection, wanted: Sequence[str], origin: str, verbatim: bool
) -> Table:
    """`data` is in UTF-8. `origin` is the encoding or the sheet that it came from."""
    lines = _first_lines(data, options)
    if text_format.is_padded(lines, options):
        data = re.sub(text_format.PADDING.encode(), b"", data)
        lines = _first_lines(data, options)
    form = text_format.detect(lines, options, list(wanted))
    start = sum(len(line.encode()) + 1 for line in lines[: form.first_line])

    skip_last = options.skip_last
    if second := text_format.find_second_table(data, start, form):
        if (skip_last or 0) < second.rows:
            raise InputError(
                f"a second table starts at row {second.line}. To read the first, set data.skip_last to {second.rows}; "
                f"for the second, set data.skip_rows to {second.line - 1}."
            )
        data = data[: second.start]
        skip_last = ((skip_last or 0) - second.rows) or None

    cells = _parse(data, start, form, verbatim)
    if skip_last:
        cells = cells.dropna(how="all").iloc[:-skip_last].copy()
    rows = cells.index.to_numpy()
    table = _tidied(label, form.names, _restacked(cells), rows, form.decimal, _describe(form, origin, lines))
    if skip_last != 0:
        totals = _rows_of_totals(table)
        if totals.any():
            raise InputError(
                f"row {table.lines[totals][0]} looks like totals. Remove it, or leave it out with data.skip_last. "
                "If it is a sample, set that key to 0."
            )
    left_out = _left_out(rows, table)
    if not left_out:
        return table
    # A row that says NA throughout is a row, and one of bare separators is clutter.
    all_lines = data.split(b"\n")
    return replace(table, empty_rows=[line for line in left_out if re.search(rb"[\w?]", all_lines[line - 1])])


def _parse(data: bytes, start: int, form: TextFormat, verbatim: bool) -> pd.DataFrame:
    """The cells from the byte `start` on, indexed by their lines in the file."""
    stream = io.BytesIO(data)
    stream.seek(start)
    parse_numbers = form.separator != form.decimal and not verbatim
    with warnings.catch_warnings(action="ignore"):
        warnings.simplefilter("error", pd.errors.ParserWarning)
        try:
            cells = pd.read_csv(
                stream,
                sep=r"\s+" if form.separator == " " else form.separator,
                decimal=form.decimal if parse_numbers else ".",
                dtype=None if parse_numbers else str,
                header=None,
                names=range(form.width),
                index_col=False,
                skip_blank_lines=False,
                skipinitialspace=True,
                na_values=MISSING,
                keep_default_na=False,
                float_precision="round_trip",
                low_memory=False,
            )
        except pd.errors.ParserError as error:  # It counts lines from the first row of data.
            shifted = re.sub(r"(line|row) (\d+)", lambda at: f"row {int(at[2]) + form.first_line}", str(error))
            raise pd.errors.ParserError(shifted) from error
    cells.index += form.first_line + 1
    if form.separator == " ":  # Between spaces, nothing shows which cell of a short row is the empty one.
        incomplete = cells.index[cells.iloc[:, -1].isna()]
        all_lines = data.split(b"\n") if incomplete.size else []
        for line in incomplete:
            if 0 < len(all_lines[line - 1].split()) < form.width:
                raise InputError(f"row {line} has fewer than {form.width} cells. Write NA for those that are missing.")
    return cells


def _describe(form: TextFormat, origin: str, lines: list[str]) -> list[str]:
    """How the text was read, in words."""
    how = [origin]
    if not origin.startswith("sheet"):
        how.append(text_format.SEPARATORS.get(form.separator, form.separator))
    if form.decimal == ",":
        how.append("decimal commas")
    if form.ambiguous_thousands:
        how.append(f"{form.ambiguous_thousands} and the like as thousands")
    how.append("no header" if form.header_line is None else f"names in row {form.header_line + 1}")
    above = lines[: form.first_line if form.header_line is None else form.header_line]
    if titles := sum(bool(line.strip()) for line in above):
        how.append(f"{titles} title line{'s' * (titles > 1)} skipped")
    return how


def _rows_of_totals(table: Table) -> Mask:
    """The rows that are labelled so, and those that are the sum of all the others or of all above them."""
    count = len(table.lines)
    labelled = np.zeros(count, dtype=bool)
    for block in table.cells.blocks:
        if block.dtype.kind == "O":
            codes, words = pd.factorize(block)
            is_unique = np.bincount(codes[codes >= 0], minlength=len(words)) == 1
            names = (text.folded(word).rstrip(":") for word in words)
            means_total = [
                name in _TOTALS or (unique and name in _TOTALS_IF_UNIQUE)
                for name, unique in zip(names, is_unique, strict=True)
            ]
            labelled |= np.array([*means_total, False])[codes]

    sums_others = np.ones(count, dtype=bool)
    sums_above = np.ones(count, dtype=bool)
    largest = []
    for position in range(len(table.names)):
        values = _summands(table.cells.column(position), table.decimal)
        if np.count_nonzero(values) <= 4:
            continue
        sums_others &= np.isclose(2 * values, values.sum(), rtol=1e-6, atol=0) & (values != 0)
        sums_above &= np.isclose(2 * values, values.cumsum(), rtol=1e-6, atol=0) & ((values != 0).cumsum() > 4)
        if not (sums_others.any() or sums_above.any()):
            return labelled
        largest.append(np.abs(values).argmax())
    if len(largest) < 2:
        return labelled
    # Among small numbers of both signs, a row in the middle can be the sum of the others by chance.
    stands_out = np.isin(np.arange(count), [0, count - 1, *largest])
    return labelled | (sums_others & stands_out) | sums_above


def _summands(column: Column, decimal: str) -> Array:
    """Its numbers, with zero for all else."""
    if column.dtype.kind == "O":
        codes, words = pd.factorize(column)
        column = np.array([*(parse_number(word, decimal) for word in words), np.nan])[codes]
    values = np.asarray(column, dtype=float)
    return np.where(np.isfinite(values), values, 0.0)


def _tidied(
    label: str, names: list[str] | None, cells: ColumnStore, lines: Indices, decimal: str, how: list[str]
) -> Table:
    """The table without blank rows, empty columns that have no name, and an index column."""
    is_filled = cells.gaps < len(lines) if cells.width else np.zeros(0, dtype=bool)
    if not is_filled.any():
        raise InputError("there are no rows of data.")
    if cells.gaps.all() and (is_blank := cells.gaps_by_row(range(cells.width)) == cells.width).any():
        cells, lines = cells.select(~is_blank), lines[~is_blank]
    first, last = np.flatnonzero(is_filled)[[0, -1]].tolist()

    if names is None:
        kept = {index: f"column {index - first}" for index in range(first, last + 1)}
    else:
        if len(names) == last and len(lines) > 2 and _counts_from_one(cells.column(first)):
            names = ["", *names]  # R leaves out the name of its row numbers altogether.
        if len(names) <= last:
            raise InputError(
                f"the header has {len(names)} names, but rows have {last + 1} cells. "
                "See data.separator and data.skip_rows."
            )
        names = ["" if _UNNAMED.fullmatch(name) else name for name in names]
        kept = {index: name for index, name in enumerate(names) if name or (index <= last and is_filled[index])}
        leftmost = min(kept)
        if not kept[leftmost] and len(kept) > 1 and _may_be_index(pd.Series(cells.column(first))):
            del kept[leftmost]
            how = [*how, "index column left out"]
        for index, name in kept.items():
            if not name:
                raise InputError(f"column {index} has values but no name. Name it, or remove it.")
    if len(kept) < cells.width:
        cells = ColumnStore(cells.runs(list(kept)))
    return Table(label, list(kept.values()), cells, lines, decimal, how)


def _counts_from_one(column: Any) -> bool:
    return np.array_equal(np.asarray(pd.to_numeric(pd.Series(column), errors="coerce")), np.arange(1, len(column) + 1))


def _may_be_index(column: Any) -> bool:
    return column.dtype.kind != "f" or bool((column.dropna() % 1 == 0).all())
