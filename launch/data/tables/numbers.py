"""How numbers are spelled in text: decimal marks, groups of thousands, signs of money, and missing values."""

import re
from collections.abc import Iterable
from decimal import Decimal

MISSING = [
    *("", "?", "NA", "N/A", "n/a", "na", "NaN", "nan", "NAN", "null", "NULL", "<NA>"),
    *("#N/A", "#DIV/0!", "#VALUE!", "#REF!", "#NUM!", "#NAME?", "#NULL!"),
]


def _number_pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    whole = rf"\d+|[1-9]\d{{0,2}}(?:[{thousands}' \xa0\u202f\u2019]\d{{3}})+"
    return re.compile(rf"[-+\u2212]?(?:(?:{whole})(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eE][-+\u2212]?\d+)?", re.ASCII)


_NUMBER = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}
_MONEY = r"[$\xa3\xa5\u20a0-\u20c0]"
_UNIT_BEFORE = re.compile(rf"([-+\u2212(]?)\s*({_MONEY})\s*(.*)")
_UNIT_AFTER = re.compile(rf"(.*?)\s*({_MONEY}|%)(\)?)")
_ACCOUNTING_NEGATIVE = re.compile(r"\(\s*([\d.,].*?)\s*\)|([\d.,]+)-")


def strip_unit(cell: str) -> tuple[str, str]:
    """The cell without its currency or per cent sign, and that sign. An accountant's (5) or 5- becomes -5."""
    unit = ""
    if parts := _UNIT_BEFORE.fullmatch(cell) or _UNIT_AFTER.fullmatch(cell):
        before, unit, after = parts.groups()
        cell = before + after
        if cell == "-" and unit != "%":  # A spreadsheet shows no money as "$ -".
            cell = "0"
    if negative := _ACCOUNTING_NEGATIVE.fullmatch(cell):
        cell = f"-{negative[1] or negative[2]}"
    return cell, unit


def is_missing(cell: str) -> bool:
    return cell in MISSING


def is_number(cell: str) -> bool:
    """With either decimal mark."""
    bare = strip_unit(cell)[0]
    return not bare.endswith(",") and any(pattern.fullmatch(bare) for pattern in _NUMBER.values())


def parse(cell: object, decimal: str) -> float:
    """NaN if it is not a number with this decimal mark. A percentage becomes a fraction."""
    bare, unit = strip_unit(str(cell).strip())
    if not _NUMBER[decimal].fullmatch(bare):
        return float("nan")
    digits = re.sub(rf"[^-+\deE{decimal}]", "", bare.replace("\u2212", "-")).replace(",", ".")
    return float(Decimal(repr(float(digits))) / 100 if unit == "%" else digits)


def decimal_mark_evidence(cells: Iterable[str]) -> tuple[dict[str, str], dict[str, str]]:
    """For each mark, a cell in which it can only be the decimal mark, and one in which it could also part thousands."""
    proofs, doubts = {}, {}
    for cell in cells:
        bare = strip_unit(cell)[0]
        marks = [mark for mark, pattern in _NUMBER.items() if pattern.fullmatch(bare)]
        if len(marks) == 1:
            proofs.setdefault(marks[0], cell)
        elif marks and "," in bare and re.match(r"[-(]?[$\xa3]", cell):  # Nobody means a fraction by $1,200.
            proofs.setdefault(".", cell)
        elif marks:
            doubts |= {mark: cell for mark in marks if mark in cell and mark not in doubts}
    return proofs, doubts
