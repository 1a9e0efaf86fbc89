"""A text table's separator and header, judged from its first records.

Where they allow two readings, an error gives the option that settles it.
"""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import chain, filterfalse, islice, zip_longest
from typing import Any

from ....common import limits
from ....common.errors import InputError
from ....common.labels import value_of
from ....common.text import folded, tidy
from ...config.advice import advised
from ..notation import SEPARATORS, is_missing, is_number, strip_sign
from .reading import Reading
from .records import Record, Row, filled_width, records_in, unwrapped

PADDING = r"(?m)[,;]+$"


@dataclass(frozen=True)
class Layout:
    separator: str
    names: Row | None
    header: list[Record]
    """The records that the header takes."""
    titles: list[Record]
    """The filled records above the table."""
    first_line: int
    """That of the data, counted from 0."""
    width: int
    """The number of cells that a record should have."""
    numeric_columns: list[int]


def detect(lines: list[str], reading: Reading) -> Layout:
    options = reading.options
    declared = re.fullmatch(r'"?sep=(.)"?', lines[0]) if lines else None  # As Excel writes it.
    skipped = max(options.skip_rows or 0, 1 if declared else 0)
    lines = [""] * skipped + lines[skipped:]
    long_lines = (line for line in lines[:50] if len(line) > limits.FILE_COLUMNS)
    widest = max((line.count(mark) for line in long_lines for mark in ",;\t|"), default=0)
    if widest > limits.FILE_COLUMNS:
        raise InputError(f"a line has over {widest:,} cells, and the limit is {limits.FILE_COLUMNS:,}.")

    given = options.separator or (declared and declared[1])
    splits = _splits(lines, [given] if given else list(SEPARATORS))
    separator = _choose_separator(splits, reading)
    records = splits[separator]
    if not any(any(record.cells) for record in records):
        raise InputError("there are no rows of data.")

    masked = _with_codes_as_gaps(records, options.missing_values)
    numeric = _numeric_columns([record.cells for record in masked])
    top, first = _find_header(masked, numeric, reading)
    rows = [record.cells for record in records]
    if top is None and separator == "," and not given and _could_be_one_column(rows, first):
        fixes = {"For two": reading.setting("separator", ","), "For one": reading.setting("decimal", "comma")}
        complaint = f"'{','.join(rows[first])}' could be two cells, or one number with a decimal comma."
        raise InputError(advised(complaint, fixes))
    width = _commonest_width([row for row in rows[first:] if any(row)])

    names = None
    if top is not None:
        names = _names(rows[top], lines[records[top].line], separator, width)
        if options.header_rows != 1 and (upper := _find_group_row(rows, top, numeric)) is not None:
            names = _names_below_groups(rows[upper], rows[upper + 1], reading.wanted)
            top, first = upper, upper + 2
        first = max(first, top + (options.header_rows or 1))
        width = _commonest_width([row for row in rows[first:] if any(row)])
        width = width if width >= filled_width(names) else len(names)
    top = first if top is None else top
    titles = [record for record in records[:top] if any(record.cells)]
    first_line = records[first].line if first < len(records) else len(lines)
    return Layout(separator, names, records[top:first], titles, first_line, width, numeric)


def is_padded(lines: list[str], reading: Reading) -> bool:
    """Whether lines end in another separator than their own, as when a spreadsheet has saved them again."""
    trailing = {mark for line in lines for mark in line[len(line.rstrip(",;")) :]}
    if not trailing:
        return False
    splits = _splits([re.sub(PADDING, "", line) for line in lines], list(reading.options.separator or SEPARATORS))
    separator = _choose_separator(splits, reading)
    width = _usual_width([record.cells for record in splits[separator]])
    is_foreign = bool(trailing - {separator})
    return separator != " " and width > 1 and is_foreign and not any(line.count('"') % 2 for line in lines)


# The separator


def _splits(lines: list[str], separators: list[str]) -> dict[str, list[Record]]:
    """The records that each separator gives. Of those that occur nowhere, one stands for all."""
    text = "".join(lines)
    absent = [mark for mark in separators if not (re.search(r"\s", text) if mark == " " else mark in text)]
    return {mark: _unwrapped(records_in(lines, mark), mark) for mark in separators if mark not in absent[1:]}


def _unwrapped(records: list[Record], separator: str) -> list[Record]:
    """If most are a whole line within quotes."""
    filled = [cells for _, cells in records if any(cells)]
    wrapped = sum(len(cells) == 1 and separator in cells[0] and not is_number(cells[0]) for cells in filled)
    if separator == " " or 2 * wrapped <= len(filled):
        return records
    return [Record(line, unwrapped(cells, separator)) for line, cells in records]


def _choose_separator(splits: dict[str, list[Record]], reading: Reading) -> str:
    """That which shows the wanted names; then that which explains most of the text as numbers; then the most even."""
    rows = {mark: [record.cells for record in records] for mark, records in splits.items()}
    is_pairs = all(len(row) < 2 or is_number(",".join(row)) for row in rows.get(",", []))
    if is_pairs and len(rows) > 1 and reading.options.decimal == ",":
        rows.pop(",", None)  # Such a line as 1,5 is one number.
    if any(_beats_spaces(rows[mark], mark) for mark in rows):
        rows.pop(" ", None)

    def merit(mark: str) -> tuple[bool, int, int]:
        width = _usual_width(rows[mark])
        shows_names = any(len(row) == width and has_names(row, reading.wanted) for row in rows[mark][:30])
        return shows_names, _numeric_characters(rows[mark]), _even_rows(rows[mark], mark)

    return max(rows, key=merit) if len(rows) > 1 else next(iter(rows))


def _beats_spaces(rows: list[Row], separator: str) -> bool:
    """Whether nearly all records have one width. A comma may also be a decimal mark, so it must split a header too."""
    width = _usual_width(rows)
    if separator == " " or width < 2:
        return False
    table = [row for row in rows if any(row)]
    table = table[list(map(len, table)).index(width) :]
    if sum(len(row) == width for row in table) < 0.9 * len(table):
        return False
    first_words = [word for cell in table[0] for word in cell.split()]
    if not any(map(is_number, table[0])) and 2 * sum(map(is_number, first_words)) < len(first_words):
        return True
    holds_a_row = any(sum(map(is_number, cell.split())) > 2 and not is_number(cell) for cell in table[0])
    return separator != "," and not holds_a_row


def has_names(row: Row, wanted: Sequence[str]) -> bool:
    return bool(wanted) and set(map(folded, wanted)) <= {folded(cell.lstrip("#")) for cell in row}


def _with_numbers(rows: list[Row]) -> list[Row]:
    return [row for row in rows if any(map(is_number, row))]


def _commonest_width(rows: list[Row]) -> int:
    """Later rows win a tie."""
    widths = Counter(map(len, reversed(rows)))
    return widths.most_common(1)[0][0] if widths else 0


def _usual_width(rows: list[Row]) -> int:
    """That of the rows with numbers, or else of all filled rows."""
    return _commonest_width(_with_numbers(rows) or [row for row in rows if any(row)])


def _numeric_characters(rows: list[Row]) -> int:
    """How much of the text a separator explains as numbers, in rows of one width. An empty cell counts too."""
    body = _with_numbers(rows)
    width = _commonest_width(body)
    cells = list(chain.from_iterable(row for row in body if len(row) == width))
    explained = [*filter(is_number, cells), *filter(is_missing, cells)]
    return sum(map(len, explained)) + len(explained)


def _even_rows(rows: list[Row], separator: str) -> int:
    """For a table of words alone: how many rows a separator splits into the usual number of cells."""
    width = _usual_width(rows)
    return sum(len(row) == width for row in rows) if width > 1 and separator != " " else 0


# The header


def _with_codes_as_gaps(records: list[Record], missing_values: Any) -> list[Record]:
    """Until the header is found, each column's own codes count for all."""
    codes = chain.from_iterable(missing_values.values()) if isinstance(missing_values, dict) else missing_values
    values = set(map(value_of, codes or []))
    if not values:
        return records
    return [Record(line, ["NA" if value_of(cell) in values else cell for cell in cells]) for line, cells in records]


def _numeric_columns(rows: list[Row]) -> list[int]:
    """Those that hold numbers in at least half of the rows that have any."""
    body = _with_numbers(rows)
    columns = islice(zip_longest(*body, fillvalue=""), _commonest_width(body))
    cells = [list(filterfalse(is_missing, column)) for column in columns]
    return [k for k, column in enumerate(cells) if column and 2 * sum(map(is_number, column)) >= len(column)]


def _find_header(records: list[Record], numeric: list[int], reading: Reading) -> tuple[int | None, int]:
    """The record that is the header, if there is one, and the record with which the data start."""
    rows = [record.cells for record in records]
    has_header = True if reading.options.header_rows else reading.options.header

    def words(row: Row) -> Row:
        return [row[k] for k in numeric if k < len(row) and not (is_number(row[k]) or is_missing(row[k]))]

    def numbers(row: Row) -> Row:
        return [row[k] for k in numeric if k < len(row) and is_number(row[k])]

    def filled_cells(index: int) -> int:
        return sum(map(bool, rows[index]))

    # The header can only be at or above the first row that is clearly data.
    filled = [index for index, row in enumerate(rows) if any(row)]
    clearly_data = (
        index for index in filled if not words(rows[index]) and 2 * len(numbers(rows[index])) > len(numeric)
    )
    first_data = next(clearly_data, filled[-1])
    candidates = [index for index in filled if index <= first_data]
    width = max(filled_cells(index) for index in filled if index >= first_data)

    def is_wide(index: int) -> bool:
        """A title fills fewer cells than a header does. The header may leave out the name of an index."""
        may_lack_one = not rows[index][0] or (index + 1 == first_data and width > 2)
        return filled_cells(index) + may_lack_one >= width

    wide = list(filter(is_wide, candidates))
    below_titles = (index for index in candidates if index in wide or (not words(rows[index]) and numbers(rows[index])))
    start = next(below_titles, first_data)
    if has_header is False:
        return None, start
    for index in candidates:
        if has_names(rows[index], reading.wanted):
            return index, index + 1

    index = wide[0] if wide else start
    row = rows[index]
    if has_header:
        return index, index + 1
    if not numeric:
        return (None, start) if _recurs(rows[start], rows[start + 1 :]) else (index, index + 1)
    body = [cell for below in rows[index + 1 :] for cell in numbers(below)] if numbers(row) else []
    is_header = _is_header(row, words(row), numbers(row), body)
    if is_header is None:
        shown = ", ".join(row[:6]) + (", ..." if len(row) > 6 else "")
        fixes = {"For names": reading.setting("header", True), "For data": reading.setting("header", False)}
        if any(not is_number(cell) for cell in row) and index + 1 in wide and words(rows[index + 1]):
            fixes = {"For a title": reading.setting("skip_rows", records[index + 1].line), **fixes}
        raise InputError(advised(f"row {records[index].line + 1} ({shown}) could be names or data.", fixes))
    return (index, index + 1) if is_header else (None, start)


def _is_header(row: Row, words: Row, numbers: Row, body: Row) -> bool | None:
    """From its words and numbers in the numeric columns, and the numbers below it. None if that is unclear."""

    def has_unit(cell: str) -> bool:
        return strip_sign(cell)[0] != cell

    if words and not numbers:
        return True
    if numbers and all(map(has_unit, numbers)) and not any(map(has_unit, body)):
        return True  # Such as 5% and 95% above bare numbers.
    are_whole = len(numbers) > 1 and all(cell.isdecimal() for cell in numbers)
    are_consecutive = are_whole and [int(cell) - int(numbers[0]) for cell in numbers] == list(range(len(numbers)))
    if are_consecutive and (words or (not row[0] and numbers[0] == "0")):
        return True  # Columns that are named by numbers, beside a name or an index.
    if words:
        return None
    if are_consecutive and (len(numbers) > 3 or not all(cell.lstrip("-").isdecimal() for cell in body)):
        return None
    return False


def _recurs(row: Row, below: list[Row]) -> bool:
    """Whether most of its words turn up again in their columns, as names do not."""
    recurring = sum(any(other[k : k + 1] == [cell] for other in below) for k, cell in enumerate(row) if cell)
    return 2 * recurring > len(row)


def _could_be_one_column(rows: list[Row], first: int) -> bool:
    """Whether rows such as 1,5 under a single name could be numbers with a decimal comma."""
    body = [row for row in rows[first:] if any(row)]
    titled = first > 0 and len(rows[first - 1]) == 1
    return titled and all(len(row) == 2 and re.fullmatch(r"-?\d+,\d+", ",".join(row)) for row in body)


def _names(row: Row, line: str, separator: str, width: int) -> Row:
    """Without the # that makes a comment of the header."""
    comment = r"^\s*#\s+"
    if separator != " ":
        return list(map(tidy, [re.sub(comment, "", row[0]), *row[1:]]))
    names = row[row[0] == "#" :]
    if len(names) > width:  # Names that hold spaces are set further apart.
        names = re.split(r"\s{2,}|\t", re.sub(comment, "", line).strip())
    return list(map(tidy, names))


def _find_group_row(rows: list[Row], header: int, numeric: list[int]) -> int | None:
    """The row whose cells each stand above several names, if the header is that row or needs it to be whole."""

    def is_pair(upper: Row, lower: Row) -> bool:
        below = [lower[k] for k in numeric if k < len(lower)]
        are_names = any(not is_missing(cell) for cell in below) and not any(map(is_number, below))
        spans = (lower[k] and upper[k : k + 1] in ([], [""], upper[k - 1 : k]) for k in range(1, len(lower)))
        return are_names and any(upper) and any(spans)

    row = rows[header]
    if header + 1 < len(rows) and is_pair(row, rows[header + 1]):
        return header
    above = rows[header - 1] if header else []
    has_gap = any(upper and not lower for upper, lower in zip(above[1:], row[1:], strict=False))
    has_repeat = len(set(filter(None, row))) < sum(map(bool, row)) and len(set(filter(None, above))) > 1
    return header - 1 if (has_gap or has_repeat) and is_pair(above, row) else None


def _names_below_groups(upper: Row, lower: Row, wanted: Sequence[str]) -> Row:
    """A name that repeats gets its group's in front. One that is wanted may stand in either row."""
    counts = Counter(map(folded, lower))
    only_above = set(map(folded, wanted)) - set(counts)
    names = []
    group = ""
    for above, below in zip_longest(upper, lower, fillvalue=""):
        group = above or group
        if not below or folded(above) in only_above:
            names.append(above)
        else:
            names.append(f"{group} {below}" if counts[folded(below)] > 1 else below)
    return list(map(tidy, names))
