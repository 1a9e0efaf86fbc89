"""Detecting a text table's separator, decimal mark and header from its first lines.

Where the lines allow two readings, an error names the key that settles it.
"""

import csv
import re
from collections import Counter
from dataclasses import dataclass
from itertools import chain, compress, filterfalse, islice, zip_longest
from typing import NamedTuple

import numpy as np

from ....common import limits
from ....common.errors import InputError
from ....common.text import folded, label_text, tidy
from ...config.data import ReadingSection
from .table import decimal_mark_evidence, is_missing, is_number, strip_unit

SEPARATORS = {",": "commas", ";": "semicolons", "\t": "tabs", "|": "bars", " ": "spaces"}
PADDING = r"(?m)[,;]+$"
Row = list[str]


@dataclass(frozen=True)
class TextFormat:
    separator: str
    decimal: str
    names: Row | None
    header_line: int | None
    first_line: int
    """The lines of the header and of the first row of data, counted from 0."""
    width: int
    """The most cells in any line seen, empty ones included."""
    ambiguous_thousands: str | None
    """A cell that counts as thousands only because of the decimal mark elsewhere."""
    numeric_columns: list[int]


class SecondTable(NamedTuple):
    """A further table in the same file: its first byte, its first line from 1, and the filled rows from there on."""

    start: int
    line: int
    rows: int


def detect(lines: list[str], options: ReadingSection, wanted: list[str]) -> TextFormat:
    """`wanted` are names that the header is expected to hold."""
    declared = re.fullmatch(r'"?sep=(.)"?', lines[0]) if lines else None  # As Excel writes it.
    skipped = max(options.skip_rows or 0, 1 if declared else 0)
    lines = [""] * skipped + lines[skipped:]
    long_lines = (line for line in lines[:50] if len(line) > limits.FILE_COLUMNS)
    widest = max((line.count(mark) for line in long_lines for mark in ",;\t|"), default=0)
    if widest > limits.FILE_COLUMNS:
        raise InputError(f"a line has over {widest:,} cells, and the limit is {limits.FILE_COLUMNS:,}.")

    given = options.separator or (declared and declared[1])
    candidates = [given] if given else [mark for mark in SEPARATORS if mark != options.decimal]
    splits = _splits(lines, candidates)
    scores = {mark: _numeric_characters(rows) for mark, rows in splits.items()}
    best = [mark for mark in splits if scores[mark] == max(scores.values())]
    separator = best[0] if len(best) == 1 else max(best, key=lambda mark: _even_rows(splits[mark], mark))
    rows = splits[separator]
    if markers := set(map(folded, options.missing_values or [])):
        rows = [["NA" if folded(label_text(cell)) in markers else cell for cell in row] for row in rows]
    if not any(map(any, rows)):
        raise InputError("there are no rows of data.")

    numeric = _numeric_columns(rows)
    header, first = _find_header(rows, numeric, options.header, [folded(name) for name in wanted])
    if header is None and separator == "," and not given and _could_be_one_column(rows, first):
        raise InputError(
            f"'{lines[first]}' could be two cells, or one number with a decimal comma. Set data.separator, or "
            "data.decimal to ','."
        )
    width = max(map(len, rows[first:]), default=0)
    names = None if header is None else _names(lines[header], separator, width)

    is_numeric = np.isin(np.arange(width), numeric).tolist()
    proofs, doubts = decimal_mark_evidence(chain.from_iterable(compress(row, is_numeric) for row in rows[first:]))
    decimal = options.decimal or _decimal_mark(proofs, doubts, separator)
    thousands = "." if decimal == "," else ","
    width = max(width, len(names or []))
    return TextFormat(separator, decimal, names, header, first, width, doubts.get(thousands), numeric)


def is_padded(lines: list[str], options: ReadingSection) -> bool:
    """Whether lines end in another separator than their own, as when a spreadsheet has saved them again."""
    trailing = {mark for line in lines for mark in line[len(line.rstrip(",;")) :]}
    if not trailing:
        return False
    bare = [re.sub(PADDING, "", line) for line in lines]
    splits = _splits(bare, list(options.separator or SEPARATORS))
    separator = max(splits, key=lambda mark: _numeric_characters(splits[mark]))
    return separator != " " and _usual_width(splits[separator]) > 1 and bool(trailing - {separator})


def find_second_table(data: bytes, start: int, first: TextFormat) -> SecondTable | None:
    """It shows as a blank line, perhaps a title, and then names above numbers in the first table's numeric columns."""
    blank = rb"[ \t" + re.escape(first.separator.encode()) + rb"]*"
    columns = [k for k in first.numeric_columns if first.names is None or (k < len(first.names) and first.names[k])]

    def is_header(row: Row) -> bool:
        filled = sum(not is_missing(row[k]) for k in columns if k < len(row))
        return filled >= min(2, len(columns) or 1)

    for gap in islice(re.compile(rb"\n(?:" + blank + rb"\n)+").finditer(data, start), 1000):
        lines = data[gap.end() : gap.end() + 200_000].split(b"\n", 8)[:8]
        rows = list(filter(any, (_split(line.decode(errors="replace"), first.separator) for line in lines)))
        has_numbers = [any(map(is_number, row[1:] or row)) for row in rows]
        above_numbers = rows[: has_numbers.index(True)] if any(has_numbers) else []
        if any(map(is_header, above_numbers)):
            filled = sum(not re.fullmatch(blank, line) for line in data[gap.end() :].split(b"\n"))
            return SecondTable(gap.end(), data.count(b"\n", 0, gap.end()) + 1, filled)
    return None


def _splits(lines: list[str], separators: list[str]) -> dict[str, list[Row]]:
    """The rows that each separator gives. Of those that occur nowhere, the first stands for all."""
    text = "".join(lines)
    absent = [mark for mark in separators if not (re.search(r"\s", text) if mark == " " else mark in text)]
    return {mark: [_split(line, mark) for line in lines] for mark in separators if mark not in absent[1:]}


def _split(line: str, separator: str) -> Row:
    line = line.replace("\t", " ").strip() if separator == " " else line
    if line and separator != " " and '"' not in line and len(line) <= csv.field_size_limit():
        return list(map(str.strip, line.split(separator)))
    try:
        return [cell.strip() for cell in next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])]
    except csv.Error:
        return [line]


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


def _numeric_columns(rows: list[Row]) -> list[int]:
    """Those that hold numbers in at least half of the rows that have any."""
    body = _with_numbers(rows)
    columns = islice(zip_longest(*body, fillvalue=""), _commonest_width(body))
    cells = [list(filterfalse(is_missing, column)) for column in columns]
    return [k for k, column in enumerate(cells) if column and 2 * sum(map(is_number, column)) >= len(column)]


def _find_header(
    rows: list[Row], numeric: list[int], has_header: bool | None, wanted: list[str]
) -> tuple[int | None, int]:
    """The line of the header, if there is one, and the line on which the data start."""

    def words(row: Row) -> Row:
        return [row[k] for k in numeric if k < len(row) and not (is_number(row[k]) or is_missing(row[k]))]

    def numbers(row: Row) -> Row:
        return [row[k] for k in numeric if k < len(row) and is_number(row[k])]

    def filled_cells(line: int) -> int:
        return sum(map(bool, rows[line]))

    # The header can only be at or above the first row that is clearly data.
    filled = [line for line, row in enumerate(rows) if any(row)]
    clearly_data = (line for line in filled if not words(rows[line]) and 2 * len(numbers(rows[line])) > len(numeric))
    first_data = next(clearly_data, filled[-1])
    candidates = [line for line in filled if line <= first_data]
    width = max(filled_cells(line) for line in filled if line >= first_data)

    def is_wide(line: int) -> bool:
        """A title fills fewer cells than a header does. The header may leave out the name of an index."""
        may_lack_one = not rows[line][0] or (line + 1 == first_data and width > 2)
        return filled_cells(line) + may_lack_one >= width

    wide = list(filter(is_wide, candidates))
    below_titles = (line for line in candidates if line in wide or (not words(rows[line]) and numbers(rows[line])))
    start = next(below_titles, first_data)
    if has_header is False:
        return None, start
    for line in candidates:
        if wanted and set(wanted) <= {folded(cell.lstrip("#")) for cell in rows[line]}:
            return line, line + 1

    line = wide[0] if wide else start
    row = rows[line]
    if has_header:
        return line, line + 1
    if not numeric:
        return (None, start) if _recurs(rows[start], rows[start + 1 :]) else (line, line + 1)
    body = [cell for below in rows[line + 1 :] for cell in numbers(below)] if numbers(row) else []
    is_header = _is_header(row, words(row), numbers(row), body)
    if is_header is None:
        shown = ", ".join(row[:6]) + (", ..." if len(row) > 6 else "")
        raise InputError(f"row {line + 1} ({shown}) could be names or data. Set data.header to true or false.")
    return (line, line + 1) if is_header else (None, start)


def _is_header(row: Row, words: Row, numbers: Row, body: Row) -> bool | None:
    """From its words and numbers in the numeric columns, and the numbers below it. None if that is unclear."""

    def has_unit(cell: str) -> bool:
        return strip_unit(cell)[0] != cell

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


def _names(line: str, separator: str, width: int) -> Row:
    line = re.sub(r"^\s*#\s+", "", line)
    names = _split(line, separator)
    if separator == " " and len(names) > width:  # Names that hold spaces are set further apart.
        names = re.split(r"\s{2,}|\t", line.strip())
    return [tidy(name) for name in names]


def _decimal_mark(proofs: dict[str, str], doubts: dict[str, str], separator: str) -> str:
    if proofs:  # If both marks are proven, the cells with the other are refused when they are used.
        return "." if "." in proofs and (separator == "," or "," not in proofs) else ","
    if doubt := doubts.get(",") or (separator == ";" and doubts.get(".")):
        raise InputError(f"'{doubt}' could be a fraction or a number of thousands. Set data.decimal to '.' or ','.")
    return "."
