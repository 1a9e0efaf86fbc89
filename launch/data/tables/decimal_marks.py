"""Each column's decimal mark, from all its cells, so that their order does not matter.

One cell such as 2,5 or 1,200.5 proves the mark. If all could be read either way, as 1,200 can, it is taken from the
first of these that tells: `data.decimal`, the file's other columns if they agree, the model that the table is for,
and the usual mark beside the file's separator. Otherwise the column is refused when its numbers are used.
"""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from ....common.arrays import Array
from ....common.text import folded
from ...config.advice import advised
from ...config.data import MARK_NAMES
from ..notation import marks_that_fit, numeral_in
from .arrow import compute, count_character, has_character_at
from .reading import Reading

_NUMERAL = r"^\D{0,8}\d[\d.,'\x{a0}\x{202f}\x{2019} eE+-]*\D{0,17}[23]?$"
_UNCLEAR = r"^\D*[1-9]\d{0,2}[.,]\d{3}(\D+[23]?)?$"
_OPTIONS = r"^(-?\d+|\d\d?,[1-9]\d?)$"
_HEAD_CELLS = 16
_TRIED_CELLS = 1000
"""Of those that look like numbers with a mark. If none of so many is one, the column holds no numbers."""


class Evidence(NamedTuple):
    """What one column's cells show."""

    proven: str | None = None
    unclear: str | None = None
    """A cell that is a number with either mark, if no other proves one."""
    may_be_thousands: bool = False
    """Whether such cells stand among whole numbers in the hundreds, as 1.800 does among 540 and 390."""
    may_be_lists: bool = False
    """Whether `unclear` is a cell such as 1,2, which could be two ticked options."""
    looks_like_lists: bool = False
    """Whether each second option is also ticked alone or first, as decimals seldom are."""
    is_among_words: bool = False
    """Then its mark says nothing of the other columns."""


class Mark(NamedTuple):
    decimal: str | None = None
    """None if no cell has a mark."""
    doubt: str | None = None
    """The complaint, if `decimal` is only a guess."""
    is_lists: bool = False
    """Whether the doubt is that the cells are no numbers at all."""
    is_thousands: bool = False
    """Whether its marks count as thousands only because of the file's other columns."""


def evidence_in_numbers(cells: Any, values: Array, decimal: str) -> Evidence:
    """For an Arrow array of plain numbers, which have these `values` with this mark."""
    if lists := decimal == "," and _as_lists(cells):
        return lists
    if _first_proof(filter(None, cells[:_HEAD_CELLS].to_pylist())):
        return Evidence(decimal)
    if not (marks := count_character(cells, decimal)):
        return Evidence()
    has_three_places = has_character_at(cells, decimal, -4, min_length=5)
    sizes = np.abs(values)
    if marks > np.count_nonzero(has_three_places & (sizes >= 1) & (sizes < 1000)):
        return Evidence(decimal)
    wholes = np.unique(sizes[~has_three_places])
    hundreds = int(((wholes >= 100) & (wholes < 1000)).sum())
    return Evidence(unclear=cells[int(has_three_places.argmax())].as_py(), may_be_thousands=hundreds > 1)


def evidence_in_words(distinct: Any) -> Evidence:
    """For an Arrow array of a column's different cells, which may have units, groups of digits or no number at all."""
    if not compute.any(compute.match_substring_regex(distinct, r"[.,]\d")).as_py():
        return Evidence()
    numerals = distinct.filter(compute.match_substring_regex(distinct, _NUMERAL))
    if lists := _as_lists(numerals):
        return lists
    marked = numerals.filter(compute.match_substring_regex(numerals, r"[.,]\d"))
    is_unclear = compute.match_substring_regex(marked, _UNCLEAR)
    clear, unclear = (marked.filter(own)[:_TRIED_CELLS].to_pylist() for own in (compute.invert(is_unclear), is_unclear))
    if proven := _first_proof([*clear, *unclear]):
        return Evidence(proven, is_among_words=2 * len(numerals) <= len(distinct))
    hundreds = compute.match_substring_regex(numerals, r"^\D*[1-9]\d\d\D*$").true_count
    return Evidence(unclear=next(filter(marks_that_fit, unclear), None), may_be_thousands=hundreds > 1)


def _first_proof(cells: Iterable[str]) -> str | None:
    """If other cells prove the other mark, they are refused as no numbers."""
    return next((marks[0] for marks in map(marks_that_fit, cells) if len(marks) == 1), None)


def _as_lists(cells: Any) -> Evidence | None:
    """If each cell with a comma is two different options."""
    for part in (cells[:_HEAD_CELLS], cells):
        if not compute.all(compute.match_substring_regex(part, _OPTIONS), min_count=0).as_py():
            return None
    ticked = sorted(tuple(map(int, cell.split(","))) for cell in compute.unique(cells).drop_null().to_pylist())
    pairs = [options for options in ticked if len(options) == 2]
    alone = {options[0] for options in ticked if len(options) == 1}
    firsts, seconds = ({pair[k] for pair in pairs} for k in range(2))
    if not pairs or any(first == second for first, second in pairs):
        return None
    are_halves = seconds == {5}
    is_rising = all(first < second for first, second in pairs)
    are_alike = seconds <= alone | firsts and (is_rising or firsts <= alone) and not are_halves
    return Evidence(unclear=",".join(map(str, pairs[0])), may_be_lists=True, looks_like_lists=are_alike)


def marks_of(names: Sequence[str], evidence: Sequence[Evidence], separator: str | None, reading: Reading) -> list[Mark]:
    """For all of a table's columns. `separator` is None for a table that was not text."""
    proven = {column.proven for column in evidence if not column.is_among_words} - {None}
    if not proven and separator != "," and any(each.may_be_lists and not each.looks_like_lists for each in evidence):
        proven = {","}
    in_file = proven.pop() if len(proven) == 1 else None
    return [_mark(name, own, in_file, separator, reading) for name, own in zip(names, evidence, strict=True)]


def _mark(name: str, evidence: Evidence, in_file: str | None, separator: str | None, reading: Reading) -> Mark:
    cell, given = evidence.unclear, reading.options.decimal
    if cell is None:
        return Mark(evidence.proven)
    if evidence.may_be_lists:
        is_out_of_place = in_file == "." or (separator == "," and in_file is None)
        if given == "," or reading.trained or not (evidence.looks_like_lists or is_out_of_place):
            return Mark(",")
        return Mark(",", f"'{cell}' could be a list of two options, or one number.", is_lists=True)
    if given:
        return Mark(given)

    written = "." if "." in numeral_in(cell) else ","
    other = "," if written == "." else "."
    trained = _trained_mark(name, separator, reading)
    if in_file and not (evidence.may_be_thousands and in_file == written != trained):
        return Mark(in_file, is_thousands=in_file == other)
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
