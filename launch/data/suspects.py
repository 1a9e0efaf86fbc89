"""Columns that say which row it is, or when, and so would mislead a model that took them for features."""

import re
from enum import StrEnum
from typing import TYPE_CHECKING

import numpy as np

from ...arrays import Array

if TYPE_CHECKING:
    from .tables import Cells

_FEW = 20


class Suspect(StrEnum):
    ID = "an id"
    DATE = "a date"
    COUNTER = "a row number"
    """It counts the rows, but its name does not say so, and the target follows it. It may be a real trend."""


def suspect(cells: "Cells", target: "Cells", position: int, named: bool) -> Suspect | None:
    """`named` says whether the table has a header."""
    words = re.findall(r"[^\W_]+|#", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", cells.name).lower()) or [""]
    if cells.words.any():
        labels, rows = cells.labels[0], cells.present.sum()
        coded = len(labels) == rows > 5 and not any(" " in label for label in labels)
        coded = coded and 2 * (cells.words.sum() - cells.count_misspelt()) > rows
        return Suspect.ID if coded or _is_named_id(words, len(labels), rows) else None
    values = cells.values[cells.present]
    if len(values) < 5:
        return None
    if values.min() > 1e8 and ({"timestamp", "datetime", "date", "time"} & set(words) or words[-1] == "at"):
        return Suspect.DATE
    if (values[:_FEW] % 1).any() or (values % 1).any():
        return None
    if _are_days(values) or ("date" in words and values.min() > 10_000):
        return Suspect.DATE
    distinct = len(np.unique(values))
    if _is_named_id(words, distinct, len(values)):
        return Suspect.ID
    # Measurements that filled their range so densely would repeat.
    dense = distinct == len(values) > _FEW and np.ptp(values) < 1.5 * distinct
    if dense and not (values.min() >= 1700 and values.max() <= 2100):
        return Suspect.ID if (position == 0 and not named) or _is_unrelated(cells, target) else Suspect.COUNTER
    long = not named and distinct > max(0.9 * len(values), _FEW) and values.min() >= 10_000
    return Suspect.ID if long and _is_unrelated(cells, target) else None


def _is_named_id(words: list[str], distinct: int, rows: int) -> bool:
    if {words[0], words[-1]} & {"id", "uuid", "guid"}:
        return distinct > _FEW or distinct == rows > 4
    counts = words[-1] in ("no", "nr", "number", "#", "key", "serial") or words in (["index"], ["idx"], ["row"])
    return counts and distinct > max(0.95 * rows, 5)


def _are_days(values: Array) -> bool:
    """As in 20240131."""
    years, months, days = values // 10_000, values // 100 % 100, values % 100
    return bool(((years >= 1900) & (years <= 2100) & (months >= 1) & (months <= 12) & (days >= 1) & (days <= 31)).all())


def _is_unrelated(cells: "Cells", target: "Cells") -> bool:
    """Whether its correlation with the target is within three standard errors of none."""
    if not (rows := cells.present & target.present).any():
        return True
    pair = np.array([cells.values[rows], (target.labels[1] if target.words.any() else target.values)[rows]])
    one, other = pair - pair.mean(axis=1, keepdims=True)
    return bool(len(one) * (one @ other) ** 2 <= 9 * (one @ one) * (other @ other))
