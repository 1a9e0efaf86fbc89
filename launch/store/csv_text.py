"""Tables as CSV. Numbers read back to the same bits, and no text can be taken for a formula by a spreadsheet."""

import csv
import io
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np
from pydantic_core import to_json

from ...common.text import spreadsheet_safe

_ROWS_PER_CHUNK = 1000


def chunks(columns: Iterable[tuple[str, Any]], header: bool = True) -> Iterator[bytes]:
    """From pairs of a name and a column, to the file in UTF-8, some whole lines at a time."""
    names, values = zip(*columns, strict=True)
    if header:
        yield _lines([map(spreadsheet_safe, names)])
    if all(map(_is_numeric, values)):
        for first in range(0, max(map(len, values)), _ROWS_PER_CHUNK):
            yield _numeric_lines([column[first : first + _ROWS_PER_CHUNK] for column in values])
    else:
        cells = (column.tolist() if _is_numeric(column) else map(spreadsheet_safe, column) for column in values)
        yield _lines(zip(*cells, strict=True))


def _is_numeric(column: Any) -> bool:
    return isinstance(column, np.ndarray) and column.dtype.kind in "fiu"


def _lines(rows: Iterable[Iterable[Any]]) -> bytes:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(rows)
    return text.getvalue().encode()


def _numeric_lines(columns: Sequence[np.ndarray]) -> bytes:
    """From the rows in JSON, [[1,2.5],[3,NaN]], as pydantic writes floats ten times as fast as Python does."""
    rows = list(zip(*(column.tolist() for column in columns), strict=True))
    lines = to_json(rows, inf_nan_mode="constants")[2:-2].replace(b"],[", b"\n")
    return lines.replace(b"NaN", b"nan").replace(b"Infinity", b"inf") + b"\n"
