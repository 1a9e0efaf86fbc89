"""How numbers are spelled in text: decimal marks, groups of thousands, and missing values."""

import re
from collections.abc import Iterable

MISSING = ["", "?", "NA", "N/A", "n/a", "na", "NaN", "nan", "NAN", "null", "NULL", "#N/A", "<NA>"]


def _pattern(decimal: str, groups: str) -> re.Pattern[str]:
    whole = rf"\d+|[1-9]\d{{0,2}}(?:[{groups}' \xa0\u202f\u2019]\d{{3}})+"
    return re.compile(rf"[-+\u2212]?(?:(?:{whole})(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eE][-+\u2212]?\d+)?", re.ASCII)


_NUMBER = {".": _pattern(".", ","), ",": _pattern(",", ".")}


def is_missing(cell: str) -> bool:
    return cell in MISSING


def is_number(cell: str) -> bool:
    """With either decimal mark."""
    return not cell.endswith(",") and any(pattern.fullmatch(cell) for pattern in _NUMBER.values())


def parse(cell: object, decimal: str) -> float:
    """NaN if it is not a number with this decimal mark."""
    if not _NUMBER[decimal].fullmatch(text := str(cell).strip()):
        return float("nan")
    return float(re.sub(rf"[^-+\deE{decimal}]", "", text.replace("\u2212", "-")).replace(",", "."))


def marks_shown(cells: Iterable[str]) -> tuple[dict[str, str], dict[str, str]]:
    """For each mark, a cell that proves it to be the decimal mark, and one in which it could also be a group's."""
    proofs, doubts = {}, {}
    for cell in cells:
        marks = [mark for mark, pattern in _NUMBER.items() if pattern.fullmatch(cell)]
        if len(marks) == 1:
            proofs.setdefault(marks[0], cell)
        elif marks:
            doubts |= {mark: cell for mark in marks if mark in cell and mark not in doubts}
    return proofs, doubts
