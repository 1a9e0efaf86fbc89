"""Each column's decimal mark, from all its cells, so that their order does not matter.

One cell such as 2,5 or 1,200.5 proves the mark. If all could be read either way, as 1,200 can, it is taken from the
first of these that tells: `data.decimal`, the file's other columns if they agree, the model that the table is for,
and the usual mark beside the file's separator. Otherwise the column is refused when its numbers are used.
"""

import re
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import pyarrow as pa

from ....common.text import folded
from ...config.advice import advised
from ...config.data import MARK_NAMES
from ..notation import marks_that_fit, numeral_in
from .arrow import compute
from .reading import Reading

_NUMERAL = r"^\D{0,8}\d[\d.,'\x{a0}\x{202f}\x{2019} eE+-]*\D{0,17}[23]?$"
_IN_DOUBT = r"^-?[1-9]\d{0,2}[.,]\d{3}$"
_PAIR = r"^[1-9]\d?,[1-9]\d?$"
_HEAD_CELLS = 64


class Evidence(NamedTuple):
    """What one column's cells show."""

    proven: str | None = None
    unclear: str | None = None
    """A cell that is a number with either mark, if no other proves one."""
    may_be_thousands: bool = False
    """Whether such cells stand among whole numbers in the hundreds, as 1.800 does among 540 and 390."""
    may_be_lists: bool = False
    """Whether `unclear` is a cell such as 1,2, which could be two ticked options."""
    is_among_words: bool = False
    """Then its mark says nothing of the other columns."""


class Mark(NamedTuple):
    decimal: str | None = None
    """None if no cell has a mark."""
    doubt: str | None = None
    """The complaint, if `decimal` is only a guess."""
    is_lists: bool = False
    """Whether the doubt is that the cells are no numbers at all."""
    as_thousands: str | None = None
    """A cell that counts as thousands only because of the file's other columns."""


def evidence_in(cells: Any, are_plain: bool = False) -> Evidence:
    """`cells` is an Arrow array of text. `are_plain` says that all are numbers with no mark but a point."""
    if are_plain and _first_proof(filter(None, cells[:8].to_pylist())):
        return Evidence(".")
    has_mark = compute.or_(compute.match_substring(cells, "."), compute.match_substring(cells, ","))
    marked = cells.filter(has_mark)
    if not are_plain:
        marked = marked.filter(compute.match_substring_regex(marked, _NUMERAL))
    if not len(marked):
        return Evidence()
    if _may_be_lists(cells, marked):
        return Evidence(unclear=min(compute.unique(marked).to_pylist()), may_be_lists=True)
    in_doubt = compute.match_substring_regex(marked, _IN_DOUBT)
    if proven := _first_proof(_each(marked.filter(compute.invert(in_doubt)))):
        others = cells.filter(compute.invert(has_mark))
        numerals = len(marked) + len(others.filter(compute.match_substring_regex(others, _NUMERAL)))
        return Evidence(proven, is_among_words=2 * numerals <= len(cells) - cells.null_count)
    unclear = next((cell for cell in _each(marked) if len(marks_that_fit(cell)) == 2 and _written(cell)), None)
    if unclear is None:
        return Evidence()
    hundreds = cells.filter(compute.match_substring_regex(cells, r"^\D{0,5}[1-9]\d\d\D{0,17}$"))
    return Evidence(unclear=unclear, may_be_thousands=compute.count_distinct(hundreds).as_py() > 1)


def _written(cell: str) -> str | None:
    """The mark within its number."""
    return next((mark for mark in ".," if mark in numeral_in(cell)), None)


def _each(cells: Any) -> Iterator[str]:
    for start in range(0, len(cells), _HEAD_CELLS):
        yield from cells[start : start + _HEAD_CELLS].to_pylist()


def _first_proof(cells: Iterable[str]) -> str | None:
    """If other cells prove the other mark, they are refused as no numbers."""
    return next((marks[0] for marks in map(marks_that_fit, cells) if len(marks) == 1), None)


def _may_be_lists(cells: Any, marked: Any) -> bool:
    """Whether each cell with a comma is two different options: in rising order, or all ticked alone as well."""
    for part in (marked[:_HEAD_CELLS], marked):
        if not compute.all(compute.match_substring_regex(part, _PAIR)).as_py():
            return False
    pairs = [tuple(map(int, cell.split(","))) for cell in compute.unique(marked).to_pylist()]
    alone = {int(cell) for cell in compute.unique(cells).drop_null().to_pylist() if re.fullmatch(r"\d\d?", cell)}
    firsts, seconds = map(set, zip(*pairs, strict=True))
    if any(first == second for first, second in pairs) or not seconds & (alone | firsts):
        return False
    are_halves = seconds == {5} and len(pairs) > 1
    return not are_halves and (all(first < second for first, second in pairs) or firsts | seconds <= alone)


def evidence_in_words(column: Iterable[Any]) -> Evidence:
    words = dict.fromkeys(cell.encode(errors="replace") for cell in column if isinstance(cell, str))
    return evidence_in(pa.array(list(words), pa.large_string()))


def marks_of(names: Sequence[str], evidence: Sequence[Evidence], separator: str | None, reading: Reading) -> list[Mark]:
    """For all of a table's columns. `separator` is None for a table that was not text."""
    proven = {column.proven for column in evidence if not column.is_among_words} - {None}
    in_file = proven.pop() if len(proven) == 1 else None
    return [_mark(name, own, in_file, separator, reading) for name, own in zip(names, evidence, strict=True)]


def _mark(name: str, evidence: Evidence, in_file: str | None, separator: str | None, reading: Reading) -> Mark:
    cell, given = evidence.unclear, reading.options.decimal
    if cell is None:
        return Mark(evidence.proven)
    if evidence.may_be_lists:
        if given == "," or reading.trained:
            return Mark(",")
        complaint = f"'{cell}' could be one number, or a list of two."
        return Mark(",", advised(complaint, {"For a number": reading.setting("decimal", "comma")}), is_lists=True)
    if given:
        return Mark(given)

    written = _written(cell) or "."
    other = "," if written == "." else "."
    trained = _trained_mark(name, separator, reading)
    if in_file and not (evidence.may_be_thousands and in_file == written != trained):
        return Mark(in_file, as_thousands=cell if in_file == other else None)
    is_usual = separator is None or (written == "." and separator != ";" and not evidence.may_be_thousands)
    if is_usual and trained != ",":
        return Mark(".")
    if trained:
        reading.remarks.append(f"In '{name}', {cell} is read with a decimal {MARK_NAMES[trained]}, as in training.")
        return Mark(trained)
    fixes = {
        "For thousands": reading.setting("decimal", MARK_NAMES[other]),
        "For a fraction": reading.setting("decimal", MARK_NAMES[written]),
    }
    return Mark(other, advised(f"'{cell}' could be a number of thousands, or a fraction.", fixes))


def _trained_mark(name: str, separator: str | None, reading: Reading) -> str | None:
    """A file with another separator than the model's was saved elsewhere, and may have other marks too."""
    trained = reading.trained
    if not (trained and separator and separator == trained.separator):
        return None
    return {folded(column): mark for column, mark in trained.decimals.items()}.get(folded(name))
