"""Labels and the levels of a category: which spellings are one, and which are different codes.

Case and padding never count. As a rule neither does the way in which a number is written, since 1, 1.0, 01 and True
are what different programs make of one value. But where one table has two spellings of a number, such as 042 and 0042,
they are codes, and all of that column's labels stay as they were typed.
"""

import re
from collections import defaultdict
from collections.abc import Iterable, Sequence

from .text import folded, tidy

TRUTH_VALUES = {"false": 0, "true": 1}
_WHOLE = re.compile(r"([-+]?)0*(\d+)(?:[.,]0*)?", re.ASCII)
_FRACTION = re.compile(r"[-+]?(?:\d+[.,]?\d*|[.,]\d+)(?:e[-+]?\d+)?", re.ASCII)
_PADDED = re.compile(r"0\d+", re.ASCII)


def label_text(label: object) -> str:
    """A cell as a label. A float, which has no spelling of its own, gets its shortest."""
    if isinstance(label, float):
        return f"{label + 0.0:.15g}"
    text = tidy(label)
    return text.capitalize() if text.lower() in TRUTH_VALUES else text


def value_of(label: str) -> str:
    """The key that all spellings of one number share. A whole number keeps all its digits."""
    text = folded(label)
    if text in TRUTH_VALUES:
        return str(TRUTH_VALUES[text])
    if whole := _WHOLE.fullmatch(text):
        return f"-{whole[2]}" if whole[1] == "-" and whole[2] != "0" else whole[2]
    return label_text(float(text.replace(",", "."))) if _FRACTION.fullmatch(text) else text


def rounded_label(label: str) -> str:
    """A number to 15 digits, which is how the results and checkpoints of release 11b0a71 and before spell it."""
    try:
        return label_text(float(label))
    except ValueError:
        return label


def sorted_labels(labels: Iterable[str]) -> list[str]:
    """One of each, whatever its case. Numbers are sorted as numbers."""
    spellings = {folded(label): label for label in sorted(labels, reverse=True)}
    found = sorted(spellings.values(), key=folded)
    try:
        return sorted(found, key=float)
    except ValueError:
        return found


def _by_value(labels: Iterable[str]) -> list[list[str]]:
    groups = defaultdict[str, list[str]](list)
    for label in sorted_labels(labels):
        groups[value_of(label)].append(label)
    return list(groups.values())


def is_code(label: str) -> bool:
    """Whether it has zeros in front, which no number has."""
    return bool(_padding(label))


def are_codes(labels: Iterable[str]) -> bool:
    """Whether the labels of one table spell a number in two ways. Among numbers, 1, 1.00 and True are one way."""
    groups = _by_value(labels)
    repeated = [group for group in groups if len(group) > 1]
    if repeated and not all(_FRACTION.fullmatch(value_of(group[0])) for group in groups):
        return True

    def differ(group: list[str]) -> bool:
        return len(set(map(_padding, group))) > 1 or not _WHOLE.fullmatch(value_of(group[0]))

    return any(map(differ, repeated))


def merged_labels(labels: Iterable[str], as_typed: bool) -> list[str]:
    """The sorted levels that these spellings make. `as_typed` says whether some table's are codes."""
    groups = _by_value(labels)
    padded = [list(filter(is_code, group)) for group in groups]
    if as_typed or any(len(set(map(_padding, spellings))) > 1 for spellings in padded):
        return sorted_labels(label for group in groups for label in group)
    shortest = [min(with_zeros or group, key=len) for with_zeros, group in zip(padded, groups, strict=True)]
    if all(_FRACTION.fullmatch(label.lower()) and not is_code(label) and "," not in label for label in shortest):
        return sorted_labels(map(value_of, shortest))
    return sorted_labels(re.sub(r"^(-?\d+)\.0$", r"\1", label) for label in shortest)


def _padding(label: str) -> int:
    """The number of digits to which it is filled with zeros, or 0 if it is not."""
    return len(match[0]) if (match := _PADDED.match(label)) else 0


def positions_among(labels: Sequence[str], levels: Sequence[str]) -> list[int]:
    """For each of one table's labels, the position of its level, or -1."""
    exact = {folded(level): position for position, level in enumerate(levels)}
    found = [exact.get(folded(label), -1) for label in labels]
    if -1 not in found:
        return found
    if are_codes(levels):
        return found
    by_value = {value_of(level): position for position, level in enumerate(levels)}
    matched = set(found) if are_codes(labels) else set()

    def same_number(label: str) -> int:
        """Unless the table tells this label from the level, or the two are padded differently."""
        position = by_value.get(value_of(label), -1)
        if position < 0 or position in matched:
            return -1
        return position if len({_padding(label), _padding(levels[position])} - {0}) < 2 else -1

    return [same_number(label) if position < 0 else position for label, position in zip(labels, found, strict=True)]
