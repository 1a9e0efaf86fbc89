"""Working out from its first lines how a text table is laid out. Where that is truly unclear, it asks."""

import csv
import re
from collections import Counter
from dataclasses import dataclass
from itertools import islice
from typing import NamedTuple

from ....common import limits
from ....common.errors import InputError
from ....common.text import folded, label_text, tidy
from ...config.data import ReadingSection
from .numbers import is_missing, is_number, marks_shown, undressed

SEPARATORS = {",": "commas", ";": "semicolons", "\t": "tabs", "|": "bars", " ": "spaces"}
PADDING = r"(?m)[,;]+$"
Row = list[str]


@dataclass(frozen=True)
class TextFormat:
    separator: str
    decimal: str
    names: Row | None
    header: int | None
    first: int
    """The lines of the header and of the first row of data, counted from 0."""
    width: int
    """The most cells in any line seen, empty ones included."""
    grouped: str | None
    """A cell that counts as thousands only because of the decimal mark elsewhere."""
    numeric: list[int]


class Sequel(NamedTuple):
    """A further table in the same file: its first byte, its first line from 1, and the filled rows from there on."""

    start: int
    line: int
    rows: int


def detect(lines: list[str], options: ReadingSection, wanted: list[str]) -> TextFormat:
    """`wanted` are names that the header is expected to hold."""
    skipped, hint = options.skip_rows or 0, re.fullmatch(r'"?sep=(.)"?', lines[0]) if lines else None
    lines = [""] * max(skipped, bool(hint)) + lines[max(skipped, bool(hint)) :]
    if (widest := max(max(map(line.count, ",;\t|")) for line in [*lines[:50], ""])) > limits.FILE_COLUMNS:
        raise InputError(f"a line has over {widest:,} cells, and the limit is {limits.FILE_COLUMNS:,}.")
    given = options.separator or (hint and hint[1])
    choices = [given] if given else [mark for mark in SEPARATORS if mark != options.decimal]
    splits = {mark: [_split(line, mark) for line in lines] for mark in choices}
    separator = max(splits, key=lambda mark: (_numeric_text(splits[mark]), _even_width(splits[mark], mark)))
    rows, markers = splits[separator], set(map(folded, options.missing_values or []))
    if markers:
        rows = [["NA" if folded(label_text(cell)) in markers else cell for cell in row] for row in rows]
    if not any(map(any, rows)):
        raise InputError("there are no rows of data.")

    numeric = _numeric_columns(rows)
    header, first = _find_start(rows, numeric, options.header, [folded(name) for name in wanted])
    if header is None and separator == "," and not given and _could_be_one_column(rows, first):
        raise InputError(
            f"'{lines[first]}' could be two cells, or one number with a decimal comma. Set data.separator, or "
            "data.decimal to ','."
        )
    width = max(map(len, rows[first:]), default=0)
    names = None if header is None else _names(lines[header], separator, width)
    proofs, doubts = marks_shown(row[k] for row in rows[first:] for k in numeric if k < len(row))
    decimal = options.decimal or _decimal_mark(proofs, doubts, separator)
    grouped = doubts.get(",."[decimal == ","])
    return TextFormat(separator, decimal, names, header, first, max(width, len(names or [])), grouped, numeric)


def is_padded(lines: list[str], options: ReadingSection) -> bool:
    """Whether lines end in another separator than their own, as when a spreadsheet has saved them again."""
    if not (marks := {mark for line in lines for tail in re.findall(PADDING, line) for mark in tail}):
        return False
    bare = [re.sub(PADDING, "", line) for line in lines]
    splits = {mark: [_split(line, mark) for line in bare] for mark in options.separator or SEPARATORS}
    separator = max(splits, key=lambda mark: _numeric_text(splits[mark]))
    return separator != " " and _usual_width(splits[separator]) > 1 and bool(marks - {separator})


def second_table(data: bytes, start: int, first: TextFormat) -> Sequel | None:
    """After a blank line, perhaps a title, and then names above numbers."""
    blank = rb"[ \t" + re.escape(first.separator.encode()) + rb"]*"
    for gap in islice(re.compile(rb"\n(?:" + blank + rb"\n)+").finditer(data, start), 1000):
        lines = data[gap.end() : gap.end() + 200_000].split(b"\n", 8)[:8]
        rows = [row for line in lines if any(row := _split(line.decode(errors="replace"), first.separator))]
        numbers = [any(map(is_number, row[1:] or row)) for row in rows]
        heading = rows[: numbers.index(True)] if True in numbers else []
        used = [k for k in first.numeric if first.names is None or (k < len(first.names) and first.names[k])]
        if any(sum(not is_missing(row[k]) for k in used if k < len(row)) >= min(2, len(used) or 1) for row in heading):
            filled = sum(not re.fullmatch(blank, line) for line in data[gap.end() :].split(b"\n"))
            return Sequel(gap.end(), data.count(b"\n", 0, gap.end()) + 1, filled)
    return None


def _split(line: str, separator: str) -> Row:
    line = line.replace("\t", " ").strip() if separator == " " else line
    try:
        return [cell.strip() for cell in next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])]
    except csv.Error:
        return [line]


def _usual_width(rows: list[Row]) -> int:
    widths = Counter(len(row) for row in reversed(rows) if any(map(is_number, row)))
    return (widths or Counter(len(row) for row in reversed(rows) if any(row)) or Counter([0])).most_common(1)[0][0]


def _numeric_text(rows: list[Row]) -> int:
    """How much of the text a separator explains as numbers, in rows of one width. An empty cell counts too."""
    width = _usual_width(rows)
    alike = (row for row in rows if len(row) == width and any(map(is_number, row)))
    return sum(len(cell) + 1 for row in alike for cell in row if is_number(cell) or is_missing(cell))


def _even_width(rows: list[Row], separator: str) -> int:
    """For a table of words alone: how many rows a separator splits into the usual number of cells."""
    width = _usual_width(rows)
    return sum(len(row) == width for row in rows) if width > 1 and separator != " " else 0


def _numeric_columns(rows: list[Row]) -> list[int]:
    """Those that hold numbers in at least half of the rows that have any."""
    body = [row for row in rows if any(map(is_number, row))]
    cells = [[row[k] for row in body if k < len(row) and not is_missing(row[k])] for k in range(_usual_width(rows))]
    return [k for k, column in enumerate(cells) if column and 2 * sum(map(is_number, column)) >= len(column)]


def _find_start(rows: list[Row], numeric: list[int], header: bool | None, wanted: list[str]) -> tuple[int | None, int]:
    def words(row: Row) -> Row:
        return [row[k] for k in numeric if k < len(row) and not (is_number(row[k]) or is_missing(row[k]))]

    def numbers(row: Row) -> Row:
        return [row[k] for k in numeric if k < len(row) and is_number(row[k])]

    filled = [line for line, row in enumerate(rows) if any(row)]
    clean = next((k for k in filled if not words(rows[k]) and 2 * len(numbers(rows[k])) > len(numeric)), filled[-1])
    above = [line for line in filled if line <= clean]
    used = max(sum(map(bool, rows[line])) for line in filled if line >= clean)
    # A title fills fewer cells than a header does. The header may leave out the name of an index.
    spare = {line: not rows[line][0] or (line + 1 == clean and used > 2) for line in above}
    wide = [line for line in above if sum(map(bool, rows[line])) + spare[line] >= used]
    start = next((k for k in above if k in wide or (not words(rows[k]) and numbers(rows[k]))), clean)
    if header is False:
        return None, start
    named = [line for line in above if wanted and set(wanted) <= {folded(cell.lstrip("#")) for cell in rows[line]}]
    if not (named or header or numeric) and _recurs(rows[start], rows[start + 1 :]):
        return None, start
    if named or header or not numeric:
        return (line := [*named, *wide, start][0]), line + 1
    line = [*wide, start][0]
    row, body = rows[line], [cell for row in rows[line + 1 :] for cell in numbers(row)]
    dressed = [undressed(cell)[0] != cell for cell in numbers(row)]
    if (words(row) or dressed) and all(dressed) and not (dressed and any(undressed(cell)[0] != cell for cell in body)):
        return line, line + 1
    counting = len(own := numbers(row)) > 1 and all(cell.isdecimal() for cell in own)
    counting = counting and [int(cell) - int(own[0]) for cell in own] == list(range(len(own)))
    if counting and (words(row) or (not row[0] and own[0] == "0")):
        return line, line + 1
    if words(row) or (counting and (len(own) > 3 or not all(cell.lstrip("-").isdecimal() for cell in body))):
        shown = ", ".join(row[:6]) + (", ..." if len(row) > 6 else "")
        raise InputError(f"row {line + 1} ({shown}) could be names or data. Set data.header to true or false.")
    return None, start


def _recurs(row: Row, below: list[Row]) -> bool:
    """Whether most of its words turn up again in their columns, as names do not."""
    return 2 * sum(any(other[k : k + 1] == [cell] for other in below) for k, cell in enumerate(row) if cell) > len(row)


def _could_be_one_column(rows: list[Row], first: int) -> bool:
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
