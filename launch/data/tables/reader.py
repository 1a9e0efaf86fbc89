"""From a file or an array to a table: text, Excel, NumPy and Parquet."""

import io
import re
import warnings
import zipfile
from collections.abc import Sequence
from dataclasses import replace
from decimal import Decimal
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ....common import text
from ....common.arrays import Mask
from ....common.errors import InputError, suggestion
from ...config.data import ReadingSection
from . import text_format
from .numbers import MISSING, parse
from .table import Table

_TOTALS, _MEANS = ("total", "totals", "subtotal", "grand total"), ("sum", "mean", "average")
_HEAD_LINES, _HEAD_BYTES = 150, 60_000


def read(
    source: Any, options: ReadingSection, wanted: Sequence[str] = (), label: str = "", verbatim: bool = False
) -> Table:
    """`source` is a path, an array or a data frame. `wanted` are column names that help to find the header.

    With `verbatim` the cells of a text file keep their spelling, as an id must.
    """
    table = _read(source, options, wanted, str(source) if isinstance(source, Path) else label, verbatim)
    return table.without(options.missing_values) if options.missing_values else table


def _read(source: Any, options: ReadingSection, wanted: Sequence[str], label: str, verbatim: bool) -> Table:
    try:
        if not isinstance(source, Path):
            return _from_memory(label, source, options, "in memory")
        data = source.read_bytes()
        if data.startswith(b"\x93NUMPY"):
            return _from_memory(label, np.load(io.BytesIO(data), allow_pickle=False), options, "NumPy array")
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
    if not isinstance(values, pd.DataFrame | pd.Series) and np.ndim(values) not in (1, 2):
        raise InputError(f"expected rows and columns, but the array has shape {np.shape(values)}.")
    frame = pd.DataFrame(values, copy=False)
    named = list(frame.columns) != list(range(frame.shape[1]))
    names = [text.tidy(name) for name in frame.columns] if named else None
    cells = frame.set_axis(range(frame.shape[1]), axis=1).set_axis(range(1, len(frame) + 1), axis=0)
    table = _tidied(label, names, cells, ".", [how])
    return replace(table, empty_rows=np.setdiff1d(cells.index, table.lines, assume_unique=True).tolist())


def _from_workbook(label: str, data: bytes, options: ReadingSection, wanted: Sequence[str], verbatim: bool) -> Table:
    with warnings.catch_warnings(action="ignore"):
        book = pd.read_excel(io.BytesIO(data), None, header=None, dtype=object, engine="openpyxl", na_filter=False)
    sheets = {str(name): sheet for name, sheet in book.items() if not sheet.empty}
    if options.sheet is None and len(sheets) > 1:
        raise InputError(f"it has the sheets {', '.join(sheets)}. Name one with data.sheet.")
    if (name := str(options.sheet or next(iter(sheets), ""))) not in sheets:
        raise InputError(f"no sheet '{name}' has data. {suggestion(name, sheets)}")
    typed: dict[str, str] = {}

    def spelled(cell: object) -> str:
        """A typed number is written with neither decimal mark, as 1234e-3, so that it cannot be misread."""
        if not isinstance(cell, float) or not np.isfinite(cell):
            return text.tidy(cell)
        sign, digits, exponent = Decimal(repr(cell)).as_tuple()
        typed[spelling := f"{'-' * sign}{''.join(map(str, digits))}e{exponent}"] = repr(cell)
        return spelling

    lines = (
        _unmerged(sheets[name], data, name)
        .map(spelled)
        .to_csv(sep="\t", header=False, index=False, lineterminator="\n")
    )
    table = _from_text(label, lines.encode(), options.changed(separator="\t"), wanted, f"sheet {name}", verbatim)
    return replace(table, names=[typed.get(own, own) for own in table.names])


def _unmerged(sheet: pd.DataFrame, data: bytes, name: str) -> pd.DataFrame:
    """A cell that is merged over several rows holds its value in each."""
    with zipfile.ZipFile(io.BytesIO(data)) as book:
        if not any(b"mergeCell " in book.read(part) for part in book.namelist() if part.startswith("xl/worksheets/")):
            return sheet
    with warnings.catch_warnings(action="ignore"):
        merged = pd.ExcelFile(io.BytesIO(data), "openpyxl", engine_kwargs={"read_only": False}).book[name].merged_cells
    filled = np.flatnonzero((sheet != "").any(axis=1))  # Under a tall title or header, the rows stay blank.
    for left, top, right, bottom in (own.bounds for own in merged.ranges):
        if left == right <= sheet.shape[1] and top < len(sheet):
            sheet.iloc[filled[(filled >= top) & (filled < bottom)], left - 1] = sheet.iloc[top - 1, left - 1]
    return sheet


def _first_lines(data: bytes, options: ReadingSection) -> list[str]:
    head = io.BytesIO(data)
    lines = [line for _, line in zip(range((options.skip_rows or 0) + 20), head, strict=False)]
    return [line.decode().rstrip("\n") for line in lines + head.readlines(_HEAD_BYTES)[:_HEAD_LINES]]


def _from_text(
    label: str, data: bytes, options: ReadingSection, wanted: Sequence[str], origin: str, verbatim: bool
) -> Table:
    if text_format.is_padded(lines := _first_lines(data, options), options):
        lines = _first_lines(data := re.sub(text_format.PADDING.encode(), b"", data), options)
    found = text_format.detect(lines, options, list(wanted))
    start = sum(len(line.encode()) + 1 for line in lines[: found.first])
    if second := text_format.second_table(data, start, found):
        if (options.skip_last or 0) < second.rows:
            raise InputError(
                f"a second table starts at row {second.line}. To read the first, set data.skip_last to {second.rows}; "
                f"for the second, set data.skip_rows to {second.line - 1}."
            )
        data, more = data[: second.start], (options.skip_last or 0) - second.rows
        options = options.changed(skip_last=more or None)
    (head := io.BytesIO(data)).seek(start)
    plain = found.separator != found.decimal and not verbatim
    with warnings.catch_warnings(action="ignore"):
        warnings.simplefilter("error", pd.errors.ParserWarning)
        try:
            cells = pd.read_csv(
                head,
                sep=r"\s+" if found.separator == " " else found.separator,
                decimal=found.decimal if plain else ".",
                dtype=None if plain else str,
                header=None,
                names=range(found.width),
                index_col=False,
                skip_blank_lines=False,
                skipinitialspace=True,
                na_values=MISSING,
                keep_default_na=False,
                float_precision="round_trip",
                low_memory=False,
            )
        except pd.errors.ParserError as error:  # It counts lines from the first row of data.
            shifted = re.sub(r"(line|row) (\d+)", lambda at: f"row {int(at[2]) + found.first}", str(error))
            raise pd.errors.ParserError(shifted) from error
    cells.index += found.first + 1
    if found.separator == " " and (incomplete := cells.index[cells.iloc[:, -1].isna()]).size:
        every = data.split(b"\n")  # Between spaces, nothing shows which cell of a short row is the empty one.
        for line in (line for line in incomplete if 0 < len(every[line - 1].split()) < found.width):
            raise InputError(f"row {line} has fewer than {found.width} cells. Write NA for those that are missing.")
    titles = sum(bool(line.strip()) for line in lines[: found.first if found.header is None else found.header])
    how = [
        *(
            [origin]
            if origin.startswith("sheet")
            else [origin, text_format.SEPARATORS.get(found.separator, found.separator)]
        ),
        *["decimal commas"] * (found.decimal == ","),
        *[f"{found.grouped} and the like as thousands"] * bool(found.grouped),
        "no header" if found.header is None else f"names in row {found.header + 1}",
        *[f"{titles} title line{'s' * (titles > 1)} skipped"] * (titles > 0),
    ]
    if options.skip_last:
        cells = cells.dropna(how="all").iloc[: -options.skip_last].copy()
    table = _tidied(label, found.names, cells, found.decimal, how)
    if options.skip_last != 0 and (totals := _rows_of_totals(table.cells, found.decimal)).any():
        raise InputError(
            f"row {table.lines[totals][0]} looks like totals. Remove it, or leave it out with data.skip_last. "
            "If it is a sample, set that key to 0."
        )
    if len(voids := cells.index.difference(table.cells.index)):
        every = data.split(b"\n")  # A row that says NA throughout is a row, and one of bare separators is clutter.
        return replace(table, empty_rows=[line for line in voids.tolist() if re.search(rb"[\w?]", every[line - 1])])
    return table


def _rows_of_totals(cells: pd.DataFrame, decimal: str) -> Mask:
    """Those labelled so, and those that are the sum of all the others or of all above them."""
    labelled, numeric = np.zeros(len(cells), dtype=bool), []
    for _, column in cells.items():
        if column.dtype.kind == "O":
            codes, words = pd.factorize(column)
            names = [text.folded(word).rstrip(":") for word in words]
            once = np.bincount(codes[codes >= 0], minlength=len(words)) == 1
            labelled |= np.append(np.isin(names, _TOTALS) | (np.isin(names, _MEANS) & once), False)[codes]
            column = np.array([*(parse(word, decimal) for word in words), np.nan])[codes]
        if np.count_nonzero(values := np.nan_to_num(np.asarray(column, dtype=float), posinf=0, neginf=0)) > 4:
            numeric.append(values)
    of_all, of_above = (np.full(len(cells), len(numeric) > 1) for _ in range(2))
    for values in numeric:
        of_all &= np.isclose(2 * values, values.sum(), rtol=1e-6, atol=0) & (values != 0)
        of_above &= np.isclose(2 * values, values.cumsum(), rtol=1e-6, atol=0) & ((values != 0).cumsum() > 4)
    # Among small numbers of both signs, a row in the middle can be the sum of the others by chance.
    notable = np.isin(np.arange(len(cells)), [0, len(cells) - 1, *(np.abs(values).argmax() for values in numeric)])
    return labelled | (of_all & notable) | of_above


def _tidied(label: str, names: list[str] | None, cells: pd.DataFrame, decimal: str, how: list[str]) -> Table:
    """Without blank rows, empty columns that have no name, and an index column."""
    for column in cells.columns[[dtype.kind in "OU" for dtype in cells.dtypes]]:
        stripped = cells[column].astype(object).map(lambda cell: cell.strip() if isinstance(cell, str) else cell)
        cells[column] = stripped.mask(stripped.isin(MISSING))
    present = cells.notna().to_numpy()
    if not present.any():
        raise InputError("there are no rows of data.")
    if not present.any(axis=1).all():
        cells = cells.loc[present.any(axis=1)]
    filled = np.flatnonzero(present.any(axis=0)).tolist()
    if names is None:
        kept = list(range(filled[0], filled[-1] + 1))
        names = [f"column {index - filled[0]}" for index in range(filled[-1] + 1)]
    else:
        first = cells[filled[0]]
        short = len(names) == filled[-1] and len(cells) > 2
        if short and np.array_equal(np.asarray(pd.to_numeric(first, errors="coerce")), np.arange(1, len(cells) + 1)):
            names = ["", *names]  # R leaves out the name of its row numbers altogether.
        if len(names) <= filled[-1]:
            raise InputError(
                f"the header has {len(names)} names, but rows have {filled[-1] + 1} cells. "
                "See data.separator and data.skip_rows."
            )
        names = ["" if re.fullmatch(r"Unnamed: \d+", name) else name for name in names]
        kept = [index for index, name in enumerate(names) if name or index in filled]
        if not names[kept[0]] and len(kept) > 1 and _is_index(first):
            kept, how = kept[1:], [*how, "index column left out"]
        if unnamed := [index for index in kept if not names[index]]:
            raise InputError(f"column {unnamed[0]} has values but no name. Name it, or remove it.")
    chosen = cells.iloc[:, kept].set_axis(range(len(kept)), axis=1)
    return Table(label, [names[index] for index in kept], chosen, decimal, how)


def _is_index(column: Any) -> bool:
    return column.dtype.kind != "f" or bool((column.dropna() % 1 == 0).all())
