"""From a file or an array to a table: text, Excel, NumPy and Parquet."""

import io
from dataclasses import replace
from itertools import groupby
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from ....common import text
from ....common.errors import InputError
from ....common.samples import canonical
from ..notation import MISSING
from .column_store import Block, ColumnStore, as_block, is_numeric
from .decimal_marks import Evidence, evidence_in_words, marks_of
from .delimited import from_text
from .reading import Reading
from .table import Table, tidied
from .totals import refuse_totals
from .workbook import from_workbook

_NUMPY_MARK = b"\x93NUMPY"


class NamedMatrix(NamedTuple):
    """An array or a sparse matrix, and perhaps a name for each column."""

    values: Any
    names: list[str] | None


def read(source: Any, reading: Reading) -> Table:
    """`source` is a path, an array, a sparse matrix or a data frame."""
    label = reading.source
    try:
        return _from_file(source, reading) if isinstance(source, Path) else _from_memory(source, reading, "in memory")
    except InputError as error:
        raise InputError(f"{label}: {error}") from error
    except OSError as error:
        raise InputError(f"{label}: cannot be read: {error.strerror or error}.") from error
    except (UnicodeError, LookupError) as error:
        raise InputError(f"{label}: cannot be decoded: {error}. Save it as UTF-8, or set data.encoding.") from error
    except MemoryError:
        raise
    except Exception as error:  # Each format's library has errors of its own for a damaged file.
        raise InputError(f"{label}: cannot be read as a table: {text.tidy(error)}") from error


def _from_file(path: Path, reading: Reading) -> Table:
    with path.open("rb", buffering=0) as file:  # A buffer would copy a whole file twice.
        stream = file if file.seekable() else io.BytesIO(file.read())
        is_array = stream.read(len(_NUMPY_MARK)) == _NUMPY_MARK
        stream.seek(0)
        if is_array:
            return _from_array_file(np.load(stream, allow_pickle=False), reading)
        data = stream.read()
    if data.startswith(b"PAR1") and data.endswith(b"PAR1"):
        return _from_parquet(pd.read_parquet(io.BytesIO(data)), reading)
    if data.startswith(b"PK\x03\x04"):
        return from_workbook(data, reading)
    if data.startswith((b"\xd0\xcf\x11\xe0", b"\x1f\x8b")):
        raise InputError("old Excel files and compressed files are not read. Save it as .xlsx or .csv.")
    encoding = reading.options.encoding or text.encoding_of(data)
    if reading.options.encoding or encoding != "utf-8" or data.endswith(b"\x1a"):
        data = text.decode(data, encoding).encode()
    elif b"\r" in data:
        data = data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return from_text(data, reading, encoding)


def _from_parquet(frame: Any, reading: Reading) -> Table:
    kept = frame.iloc[: max(len(frame) - (reading.options.skip_last or 0), 0)]
    table = _from_memory(kept, replace(reading, options=reading.options.changed(skip_last=None)), "Parquet")
    refuse_totals(table := replace(table, reading=reading), np.arange(1, len(frame) + 1))
    return table


def _from_array_file(values: np.ndarray, reading: Reading) -> Table:
    table = _from_memory(values, reading, "NumPy array")
    is_whole = values.shape == (len(table.lines), len(table.names)) and not reading.options.missing_values
    return replace(table, buffer=values) if is_whole and values.dtype == float and values.flags.c_contiguous else table


def _from_memory(values: Any, reading: Reading, origin: str) -> Table:
    options = reading.options
    if options.skip_rows or options.skip_last:
        raise InputError("data.skip_rows is only for text and Excel files, and data.skip_last also for Parquet.")
    values, names = values if isinstance(values, NamedMatrix) else (values, None)
    if not isinstance(values, pd.DataFrame | pd.Series) and np.ndim(values) not in (1, 2):
        raise InputError(f"expected rows and columns, but the array has shape {np.shape(values)}.")
    index = []
    if hasattr(values, "tocsr"):
        if not is_numeric(values.dtype):
            raise InputError(f"expected real numbers, but the sparse matrix holds {values.dtype}.")
        cells = ColumnStore([canonical(values if values.ndim == 2 else values.reshape((-1, 1)))])
    elif type(values) is np.ndarray and is_numeric(values.dtype):
        cells = ColumnStore([values if values.ndim == 2 else values[:, None]])
    else:
        values = pd.DataFrame(values, copy=False)
        if (given := values.columns.tolist()) != list(range(len(given))):
            named = (name for name in values.index.names if name is not None and name not in given)
            index = [name for name in named if origin == "Parquet" or reading.refers_to(str(name))]
            values = values.reset_index(index) if index else values
            names = values.columns.tolist()
        cells = _stored(values, reading)
    names = names and list(map(text.tidy, names))

    evidence = [each for block in cells.blocks for each in _evidence_in(block)]
    marks = marks_of(names or [""] * len(evidence), evidence, None, reading)
    table = tidied(reading, names, cells, np.arange(1, values.shape[0] + 1), marks, [origin])
    return replace(table, index_columns=len(index)).with_missing(options.missing_values)


def _evidence_in(block: Block) -> list[Evidence]:
    """Of the decimal mark in each of its columns."""
    if block.ndim == 2 or block.dtype.kind != "O":
        return [Evidence()] * (block.shape[1] if block.ndim == 2 else 1)
    try:
        distinct = pd.unique(block)
    except TypeError:  # Lists, as JSON leaves them.
        return [Evidence()]
    words = [cell.encode(errors="replace") for cell in distinct if isinstance(cell, str)]
    return [evidence_in_words(pa.array(words, pa.string()))]


def _stored(frame: Any, reading: Reading) -> ColumnStore:
    """Adjacent columns of one numeric type make one block, which shares the frame's memory if it can."""
    blocks = []
    start = 0
    for dtype, run in groupby(frame.dtypes.tolist()):
        stop = start + len(list(run))
        if is_numeric(dtype):
            blocks.append(frame.iloc[:, start:stop].to_numpy())
        else:
            blocks += [_stripped(frame.iloc[:, position], reading) for position in range(start, stop)]
        start = stop
    return ColumnStore(blocks)


def _stripped(column: Any, reading: Reading) -> Block:
    """Its words without padding, and with a gap for each that means one."""
    if column.dtype.kind not in "OU":
        return as_block(column)
    missing = {""} if reading.keeps_missing_words(column.name) else set(MISSING)
    if not isinstance(column.dtype, pd.StringDtype) and pd.api.types.infer_dtype(column) != "string":
        stripped = column.astype(object).map(lambda cell: cell.strip() if isinstance(cell, str) else cell)
        return as_block(stripped.mask(stripped.isin(missing)))
    codes, distinct = column.array.factorize()
    words = [np.nan if word in missing else word for word in map(str.strip, distinct.tolist())]
    cells = np.array([*words, np.nan], dtype=object)[codes]
    if (gaps := codes < 0).any():
        cells[gaps] = column.array[gaps]
    return cells
