"""Columns that would mislead a model which took them as they are: ids, dates, and codes that look like quantities."""

import re
from enum import StrEnum
from typing import TYPE_CHECKING

import numpy as np

from ... import limits
from ...arrays import Array

if TYPE_CHECKING:
    from .tables import Cells

_FEW_VALUES = 20
_IDS, _COUNTS = {"id", "uuid", "guid"}, {"no", "nr", "number", "#", "key", "serial"}
_CODES = {"id", "code", "zip", "zipcode", "postcode"}


class ColumnHint(StrEnum):
    ID = "an id"
    DATE = "a date"
    COUNTER = "a row number"
    """It counts the rows, but its name does not say so, and the target follows it. It may be a real trend."""
    CODE = "a code"
    MEASURE = "numbers with a unit"

    def warning(self, name: str) -> str:
        advice = {
            ColumnHint.CODE: "is fitted as a quantity. For a weight for each value, name it in data.categorical",
            ColumnHint.MEASURE: "is fitted as a category. Take the unit out of its cells",
        }.get(self, "is used as a feature, which may not carry over to new rows. To leave it out, use data.exclude")
        return f"Warning: '{name}' looks like {self}, but {advice}."


def guess_hint(cells: "Cells", target: "Cells", position: int, named: bool) -> ColumnHint | None:
    """`named` says whether the table has a header."""
    name = re.findall(r"[^\W_]+|#", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", cells.name).lower()) or [""]
    if cells.words.any():
        return _among_words(cells, name)
    if len(values := cells.values[cells.present]) < 5:
        return None
    if values.min() > 1e8 and ({"timestamp", "datetime", "date", "time"} & set(name) or name[-1] == "at"):
        return ColumnHint.DATE
    if (values[:_FEW_VALUES] % 1).any() or (values % 1).any():
        return None
    if _are_days(values) or ("date" in name and values.min() > 10_000):
        return ColumnHint.DATE
    distinct, rows = len(np.unique(values)), len(values)
    if name[-1] in _IDS and (distinct > _FEW_VALUES or distinct == rows):
        return ColumnHint.ID
    if name[-1] in _CODES and 2 < distinct <= min(rows / 2, limits.LEVELS):
        return ColumnHint.CODE
    # Measurements that filled their range so densely would repeat.
    dense = (
        distinct == rows > _FEW_VALUES
        and np.ptp(values) < 1.5 * rows
        and not 1700 <= values.min() <= values.max() <= 2100
    )
    hinted = name[0] in _IDS or name[-1] in _COUNTS or name in (["index"], ["idx"], ["row"])
    if (dense and position == 0 and not named) or (hinted and (dense or (np.diff(values) > 0).all())):
        return ColumnHint.ID
    varied = distinct > max(0.9 * rows, _FEW_VALUES) and (hinted or (not named and values.min() >= 10_000))
    if (dense or varied) and _is_unrelated(cells, target):
        return ColumnHint.ID
    return ColumnHint.COUNTER if dense else None


def _among_words(cells: "Cells", name: list[str]) -> ColumnHint | None:
    labels, rows = cells.labels[0], cells.present.sum()
    units = {match and match[1] for match in (re.fullmatch(r"-?[\d.,]+ ?(\D+)", label) for label in labels)}
    if len(labels) > _FEW_VALUES / 2 and len(units) == 1 and None not in units:
        return ColumnHint.MEASURE
    if name[-1] in _IDS and len(labels) > _FEW_VALUES:
        return ColumnHint.ID
    coded = len(labels) == rows > 5 and not any(" " in label for label in labels)
    return ColumnHint.ID if coded and 2 * (cells.words.sum() - cells.misspelt) > rows else None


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
