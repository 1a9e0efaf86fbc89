"""The records below a header that are no rows of its table. Clutter is left out, and anything else is refused."""

from functools import cache
from itertools import islice, takewhile
from typing import NamedTuple

import numpy as np

from ....common.arrays import Indices
from ....common.errors import InputError
from ....common.text import counted, listed, tidy
from ...config.advice import advised
from ..notation import is_missing, is_number
from .arrow import compute, is_empty
from .layout import Layout, has_names
from .reading import Reading
from .records import Body, Row, filled_width

_TOO_MANY = "A cell that holds the separator needs quotes around it."
_MAX_NOTES = 30
_MAX_GAPS = 1000
"""So many blank lines are tried as the end of a table."""


class Rows(NamedTuple):
    kept: Indices
    """The records that are rows of data."""
    without_values: list[int]
    """The lines of notes that follow the data so closely that they could be rows."""
    how: list[str]
    """What was left out, in words."""


def rows_of_data(body: Body, data: bytes, layout: Layout, reading: Reading) -> Rows:
    filled = np.flatnonzero(~body.is_blank)
    kept = filled[: max(len(filled) - (reading.options.skip_last or 0), 0)]
    _require_closed_quotes(body, kept, data, layout)
    _require_one_table(body, kept, filled, layout, reading)

    notes = _notes_at_end(body, kept, layout)
    kept = kept[: len(kept) - len(notes)]
    adjoining = [int(body.lines[note]) for k, note in enumerate(notes) if note == kept[-1] + k + 1]
    repeats = _repeated_headers(body, kept, layout)
    kept = np.setdiff1d(kept, repeats, assume_unique=True) if repeats else kept
    _require_even_widths(body, kept, filled, layout, reading)

    left_out = {"repeated header": len(repeats), "closing note": len(notes)}
    return Rows(kept, adjoining, [f"{counted(count, what)} skipped" for what, count in left_out.items() if count])


def _require_closed_quotes(body: Body, kept: Indices, data: bytes, layout: Layout) -> None:
    """A record of several lines has a stray quote if, with the quotes ignored, its lines are rows themselves."""
    lines = cache(lambda: data.decode().split("\n"))
    width, numeric = layout.width, layout.numeric_columns

    def is_row(line: str) -> bool:
        cells = line.split(None if layout.separator == " " else layout.separator)
        if len(cells) != width:
            return False
        numbers = [cells[k].strip('" ') for k in numeric if k < width]
        return all(is_number(cell) or is_missing(cell) for cell in numbers)

    spans = [(line + 1, line + 2 + "".join(cells).count("\n")) for line, cells in [*layout.titles, *layout.header]]
    tall = kept[body.may_hold_rows[kept]]
    spans += zip(body.lines[tall].tolist(), body.lines[tall + 1].tolist(), strict=True)
    for start, stop in spans:
        inside = list(filter(str.strip, lines()[start - 1 : stop - 1])) if stop > start + 1 else []
        rows = sum(map(is_row, inside[1:]))
        needed = 1 + (not is_row(inside[0])) if inside and numeric else max(len(inside) - 1, 1)
        if rows >= needed and (numeric or is_row(inside[0]) or len(inside) > 3):
            swallowed = counted(len(inside) - 1, "row")
            raise InputError(f"row {start} opens a quote that swallows the next {swallowed}. Close it, or remove it.")


def _require_one_table(body: Body, kept: Indices, filled: Indices, layout: Layout, reading: Reading) -> None:
    """A second shows as a blank line, perhaps a title, and then names above numbers in the first's numeric columns."""
    names = layout.names
    columns = [k for k in layout.numeric_columns if names is None or (k < len(names) and names[k])]

    def is_header(row: Row) -> bool:
        return sum(not is_missing(row[k]) for k in columns if k < len(row)) >= min(2, len(columns) or 1)

    def lacks_numbers(row: Row) -> bool:
        return not any(map(is_number, row[1:] or row))

    for position in islice(np.flatnonzero(np.diff(kept) > 1) + 1, _MAX_GAPS):
        following = kept[position : position + 8].tolist()
        above_numbers = list(takewhile(lacks_numbers, map(body.row, following)))
        if len(above_numbers) < len(following) and any(map(is_header, above_numbers)):
            line = int(body.lines[kept[position]])
            fixes = {"To read the first": reading.setting("skip_last", int(len(filled) - position))}
            if not reading.wanted or any(has_names(row, reading.wanted) for row in above_numbers):
                fixes["To read the second"] = reading.setting("skip_rows", line - 1)
            raise InputError(advised(f"a second table starts at row {line}.", fixes))


def _notes_at_end(body: Body, kept: Indices, layout: Layout) -> list[int]:
    """The last records without numbers, if they are too short for a row, or are one cell below a blank line."""
    gaps = np.flatnonzero(np.diff(kept[-_MAX_NOTES:]) > 1)
    set_apart = int(kept[-_MAX_NOTES:][gaps[0] + 1]) if len(gaps) else len(body)

    def is_note(index: int) -> bool:
        row = body.row(index)
        if any(is_number(cell) for cell in row) or all(map(is_missing, row)):
            return False
        if index in body.uneven and len(row) < layout.width:
            return len(row) == 1 or bool(layout.numeric_columns)
        return index >= set_apart and filled_width(row) == 1 and layout.width > 1 and " " in row[0]

    return list(takewhile(is_note, kept[1:][::-1][:_MAX_NOTES].tolist()))[::-1]


def _repeated_headers(body: Body, kept: Indices, layout: Layout) -> list[int]:
    """As files that were joined have them."""
    header = layout.header[0].cells if layout.header else []
    if filled_width(header) < 2 or len(header) != layout.width or any(map(is_number, header)):
        return []
    last = filled_width(header) - 1
    has_name = compute.equal(body.columns[last], header[last]).fill_null(False).to_numpy()
    return [
        index for index in kept[has_name[kept]].tolist() if list(map(tidy, body.row(index))) == list(map(tidy, header))
    ]


def _require_even_widths(body: Body, kept: Indices, filled: Indices, layout: Layout, reading: Reading) -> None:
    """Records may differ in the empty cells beyond the table's last column, if no cell can have moved there."""
    uneven = np.intersect1d(kept, np.array(list(body.uneven), dtype=int)).tolist() if body.uneven else []
    if not uneven:
        return
    named = filled_width(layout.names or [])
    with_values = (k + 1 for k in reversed(range(layout.width)) if not is_empty(body.columns[k])[kept].all())
    needed = max(named, next(with_values, 1))
    last_has_gaps = is_empty(body.columns[needed - 1])[kept].any()
    header_width = len(layout.header[0].cells) if layout.header else None

    def is_whole(row: Row) -> bool:
        if len(row) < needed or filled_width(row) > needed:
            return False
        return len(row) == header_width or (filled_width(row) == needed and not last_has_gaps)

    damaged = [index for index in uneven if not is_whole(body.uneven[index])]
    if not damaged:
        return
    index = damaged[0]
    is_short = all(len(body.uneven[each]) < needed for each in damaged) and layout.separator != " "
    if is_short and reading.trained and reading.trained.fills_short_rows:
        rows = listed([str(line) for line in body.lines[damaged].tolist()])
        reading.remarks.append(
            f"Short rows are taken to lack their last cells, as in this model's training: row {rows}."
        )
        return
    row, line = body.uneven[index], body.lines[index]
    if needed > named > 0 and len(row) == named:  # It is the usual records that have too many.
        line = body.lines[np.setdiff1d(kept, uneven)[0]]
        raise InputError(f"row {line} has {layout.width} cells, but the header has {named}. {_TOO_MANY}")
    if body.lines[index + 1] > line + 1:
        cause = "It opens a quote that runs on into the next rows. Close it, or remove it."
    elif len(row) > layout.width:
        cause = _TOO_MANY
    elif layout.separator == " ":
        cause = "Write NA for those that are missing."
    else:
        cause = "Nothing shows which are missing, so add their separators."
    complaint = f"row {line} has {counted(len(row), 'cell')}, but the table has {needed}. {cause}"
    below = int((filled >= index).sum())
    is_at_end = bool(np.isin(kept[kept >= index], uneven).all()) and below < len(filled) / 2
    fixes = {"To leave it out, and all below it": reading.setting("skip_last", below)} if is_at_end else {}
    raise InputError(advised(complaint, fixes))
