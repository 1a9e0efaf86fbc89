"""Decoding files, normalising names, and formatting messages and tables."""

import codecs
import re
import unicodedata
from collections.abc import Iterable, Sequence

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)

_NUMBER = re.compile(r"[-+]?[\d.]+([eE][-+]?\d+)?")


def encoding_of(data: bytes) -> str:
    """From the byte-order mark, or else a guess. Code pages cannot be told apart, so the Western one stands for all."""
    for mark, name in _BYTE_ORDER_MARKS:
        if data.startswith(mark):
            return name
    head = data[:2000]
    if 4 * head.count(0) > len(head):
        return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        if not data.isascii():
            data.decode("utf-8")
    except UnicodeDecodeError:
        return "latin-1" if re.search(rb"[\x81\x8d\x8f\x90\x9d]", data) else "cp1252"
    return "utf-8"


def decode(data: bytes, encoding: str | None = None) -> str:
    """With plain line ends, and without a byte-order mark or an end-of-file mark. May raise UnicodeError."""
    text = data.decode(encoding or encoding_of(data))
    return text.replace("\r\n", "\n").replace("\r", "\n").lstrip("\ufeff").rstrip("\x1a")


def tidy(name: object) -> str:
    """A name without padding, and without characters that a terminal would obey."""
    text = unicodedata.normalize("NFC", str(name))
    return " ".join(re.sub(r"[\x00-\x1f\x7f-\x9f\u200b\ufeff]", " ", text).split())


def folded(name: object) -> str:
    """The key by which names are matched, whatever their case."""
    return tidy(name).casefold()


def spreadsheet_safe(cell: object) -> object:
    """A cell that a spreadsheet will not take for a formula."""
    if isinstance(cell, str) and cell.startswith(("=", "+", "-", "@")) and not _NUMBER.fullmatch(cell):
        return f"'{cell}"
    return cell


def aligned(rows: Iterable[tuple[str, str]], indent: str = "") -> str:
    """Lines of a label and a text, with the texts starting in one column."""
    rows = list(rows)
    width = max((len(label) for label, _ in rows), default=0)
    return "\n".join(f"{indent}{label:<{width}}  {text}" for label, text in rows)


def tabulated(rows: Sequence[Sequence[str]]) -> str:
    """The first column is set to the left, and the others to the right."""
    first, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
    return "\n".join("  ".join([row[0].ljust(first), *map(str.rjust, row[1:], widths)]) for row in rows)


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def listed(names: Sequence[str], most: int = 8) -> str:
    return ", ".join(names[:most]) + (f" and {len(names) - most} more" if len(names) > most else "")


def quoted(names: Sequence[str], most: int = 50) -> str:
    return listed([f"'{name}'" for name in names], most)
