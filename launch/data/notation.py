"""How one cell is written: numbers with their marks and units, durations, dates and missing values."""

import re
from collections.abc import Iterable
from decimal import Decimal
from functools import cache, lru_cache
from typing import NamedTuple

SEPARATORS = {",": "commas", ";": "semicolons", "\t": "tabs", "|": "bars", " ": "spaces"}
MISSING = [
    *("", "?", "NA", "N/A", "n/a", "na", "NaN", "nan", "NAN", "null", "NULL", "<NA>"),
    *("#N/A", "#DIV/0!", "#VALUE!", "#REF!", "#NUM!", "#NAME?", "#NULL!"),
]
is_missing = frozenset(MISSING).__contains__

PERCENT = "%"
FRACTION = "fraction"
"""As a unit: bare numbers of which 1 is 100%."""
HOURS, MINUTES = "h:m:s", "m:s"
"""The units of durations with three parts and with two. Each is counted in its last part."""


def _number_pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    mark = rf"[{thousands}' \xa0\u202f\u2019]"
    in_threes = rf"[1-9]\d{{0,2}}(?:{mark}\d{{3}})+"
    in_lakhs = rf"[1-9]\d?(?:[{thousands}]\d\d)+[{thousands}]\d{{3}}" if thousands == "," else in_threes
    whole = rf"\d+|{in_threes}|{in_lakhs}"
    return re.compile(rf"[-+\u2212]?(?:(?:{whole})(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eE][-+\u2212]?\d+)?", re.ASCII)


_NUMBER = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}
_AS_PLAIN = {
    decimal: str.maketrans(f"{decimal}\u2212", ".-", f"{thousands}' \xa0\u202f\u2019")
    for decimal, thousands in (".,", ",.")
}
_PLAIN_NUMBER = re.compile(r"-?\d+(?:\.\d*)?", re.ASCII)
MONEY = r"(?:[A-Z]{1,3} ?)?[$\xa3\xa5\u0e3f\u20a0-\u20c0\uffe5]"
_SIGN = re.compile(rf"{MONEY}|%")
_SIGN_BEFORE = re.compile(rf"([-+\u2212(]?)\s*({MONEY}|%)\s*(.*)")
_SIGN_AFTER = re.compile(rf"(.*?)\s*({MONEY}|%)(\)?)")
_ACCOUNTING_NEGATIVE = re.compile(r"\(\s*([\d.,].*?)\s*\)|([\d.,]+)-")
_NO_CENTS = re.compile(r"(.*\d)[.,]-{1,2}")

_LETTERS_BEFORE = re.compile(r"([-+\u2212(]?)([^\W\d_]{1,4}[./]?)\s*([-\u2212]?\d.*)")
_LETTERS_AFTER = re.compile(r"(.*?\d\.?)(\s*)((?:\xb0 ?)?[^\W\d_][^\d]{0,15}[23]?|\xb0)")
_LOCAL_MONEY = {"Rs", "Rp", "kr", "Kr", "SFr", "z\u0142", "K\u010d", "Ksh", "KSh", "Tk", "S/"}
_MONEY_OR_NAME = {"R", "RM", "Fr", "Ft"}
"""What stands before an amount, beside the signs and the ISO codes."""
_SHOWS_MONEY = re.compile(r"\d[.,' \xa0]\d{3}|\d[.,]\d\d\b")
_DURATION = re.compile(r"(-?)(?:(\d+) days?,? )?(\d+):([0-5]\d)(?::([0-5]\d))?([.,]\d+)?", re.ASCII)

_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_IN_DIGITS = r"\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.](?:\d\d){1,2}|\d{4}-(?:0\d|1[0-2])"
_DAY = rf"{_IN_DIGITS}|\d\d?[-./ ]+{_MONTH}[-/ ,]+\d+|{_MONTH}[- ](?:\d\d?,? )?\d{{4}}"
_TIME = r"\d\d?:\d\d[\d:.]*(?: ?[ap]m)?(?: ?(?:z|utc|[-+][\d:]+))?"
_DATE = re.compile(rf"(?:[a-z]+, )?(?:{_DAY})(?:[ t,]+{_TIME})?", re.IGNORECASE)


def is_date(cell: str) -> bool:
    return bool(_DATE.fullmatch(cell))


# Numbers, perhaps with a currency or per cent sign


def strip_sign(cell: str) -> tuple[str, str]:
    """The cell without its currency or per cent sign, and that sign. An accountant's (5) or 5- becomes -5."""
    sign = ""
    if _SIGN.search(cell) and (parts := _SIGN_BEFORE.fullmatch(cell) or _SIGN_AFTER.fullmatch(cell)):
        before, sign, after = parts.groups()
        cell = before + after
        if cell == "-" and sign != PERCENT:  # A spreadsheet shows no money as "$ -".
            cell = "0"
    if cell.endswith((")", "-")):
        if whole := _NO_CENTS.fullmatch(cell):
            cell = whole[1]
        elif negative := _ACCOUNTING_NEGATIVE.fullmatch(cell):
            cell = f"-{negative[1] or negative[2]}"
    return cell, sign


@lru_cache(maxsize=2**14)
def is_number(cell: str) -> bool:
    """With either decimal mark."""
    if _PLAIN_NUMBER.fullmatch(cell):
        return True
    bare = strip_sign(cell)[0]
    return not bare.endswith(",") and bool(_NUMBER["."].fullmatch(bare) or _NUMBER[","].fullmatch(bare))


def parse_signed(cell: object, decimal: str) -> tuple[float, str]:
    """The number, or NaN if it is none with this decimal mark; and its sign. A percentage becomes a fraction."""
    bare, sign = strip_sign(str(cell).strip())
    if not _NUMBER[decimal].fullmatch(bare):
        return float("nan"), ""
    number = float(bare.translate(_AS_PLAIN[decimal]))
    return percentage(number) if sign == PERCENT else number, sign


def parse_number(cell: object, decimal: str) -> float:
    return parse_signed(cell, decimal)[0]


def percentage(number: float) -> float:
    """A hundredth of it, to the nearest float, which dividing does not always give."""
    return float(Decimal(repr(number)) / 100)


# Units


class Quantity(NamedTuple):
    """A cell such as 72 kg, CHF 12.50 or 1:30:00."""

    number: str
    unit: str
    is_sure: bool
    """Whether it could hardly be a name, as RM 12 and 09:30 could."""


def quantity_in(cell: str) -> Quantity | None:
    """None unless the cell is a number with a unit in letters, or a duration."""
    if duration := _DURATION.fullmatch(cell):
        return _duration(*duration.groups())
    if (after := _LETTERS_AFTER.fullmatch(cell)) and is_number(after[1]):
        number, space, letters = after.groups()
        is_name = not space and re.match(r"[A-Z]$|(st|nd|rd|th)\b", letters)  # Such as 12A, or 5th Ave.
        return None if is_name else Quantity(number, unit_named(letters), True)
    if (before := _LETTERS_BEFORE.fullmatch(cell)) and is_number(number := before[1] + before[3]):
        letters, is_apart = before[2].rstrip("."), before.end(2) < before.start(3) or before[2].endswith(".")
        shows_money = bool(_SHOWS_MONEY.search(number))
        if letters in _LOCAL_MONEY or (len(letters) == 3 and letters in _currency_symbols()):
            return Quantity(number, unit_named(letters), is_apart or shows_money)
        if letters in _MONEY_OR_NAME and (is_apart or len(letters) > 1):
            return Quantity(number, unit_named(letters), shows_money)
    return None


def _duration(sign: str, days: str | None, first: str, second: str, third: str | None, rest: str | None) -> Quantity:
    total = (24 * int(days or 0) + int(first)) * 60 + int(second)
    is_time_slot = total < 24 * 60 and total % 15 == 0 and not (days or rest or int(third or 0))
    if third:
        total = 60 * total + int(third)
    decimals = rest[1:] if rest else ""
    return Quantity(f"{sign}{total}{decimals}e-{len(decimals)}", HOURS if third else MINUTES, not is_time_slot)


def unit_named(name: str) -> str:
    """One spelling for each unit: a currency's symbol for its code, and otherwise the singular in lower case."""
    if name in (HOURS, MINUTES) or len(name) == 1 == len(_SIGN.findall(name)):
        return name
    if _SIGN.fullmatch(name):
        code = name[:-1].strip()
        return "$" if code == "US" else _currency_symbols().get(code, name.replace(" ", ""))
    if len(name) == 3 and name.isupper() and (symbol := _currency_symbols().get(name, name)) != name:
        return symbol
    word = name.rstrip(". ").casefold()
    return word.removesuffix("s") if len(word) > 2 else word


def is_currency(unit: str) -> bool:
    return bool(re.fullmatch(MONEY, unit)) or unit.upper() in _currency_symbols()


def are_one_unit(units: Iterable[str]) -> bool:
    """Bare numbers, whose unit is "", go with a currency: accountants mark only some of their cells."""
    named = set(units)
    if PERCENT in named:
        named.discard(FRACTION)
    if any(unit == FRACTION or is_currency(unit) for unit in named if unit):
        named.discard("")
    return len(named) <= 1


@cache
def _currency_symbols() -> dict[str, str]:
    """From each ISO code to its sign, or to itself if it has none."""
    from babel.numbers import get_currency_symbol, list_currencies

    symbols = {code: get_currency_symbol(code, "en") for code in list_currencies()}
    return {code: symbol if _SIGN.fullmatch(symbol) else code for code, symbol in symbols.items()}


def numeral_in(cell: str) -> str:
    """The cell without any unit."""
    quantity = None if is_number(cell) else quantity_in(cell)
    return strip_sign(quantity.number if quantity else cell)[0]


def marks_that_fit(cell: str) -> list[str]:
    """The decimal marks with which the cell is a number."""
    numeral = numeral_in(cell)
    marks = [mark for mark, pattern in _NUMBER.items() if pattern.fullmatch(numeral)]
    is_dollars = "," in numeral and re.match(r"[-(]?[$\xa3]", cell)  # Nobody means a fraction by $1,200.
    return ["."] if len(marks) == 2 and is_dollars else marks
