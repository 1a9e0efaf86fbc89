"""What each column of the tables is for. The first table settles it, and the others are matched by name.

Columns that would mislead a model which took them as they are: ids, dates, and codes that look like quantities.

What kind of values a column holds, judged from counts that all agents add up, so that they agree.
"""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from enum import StrEnum
from typing import TYPE_CHECKING, Self

import numpy as np

from ...common import limits
from ...common.arrays import Array
from ...common.errors import InputError
from ...common.reduction import QuantisedMax, Reduction, any_of, unquantised
from ...common.text import folded
from ..config.data import DataSection

if TYPE_CHECKING:
    from .tables import Table

_SINGLE = ("target", "site", "weight", "id")


@dataclass(frozen=True)
class ColumnRoles:
    names: list[str]
    """All of the first table's columns."""
    features: list[str]
    categorical: list[str]
    target: str | None
    site: str | None
    weight: str | None
    id: str | None

    @classmethod
    def of(cls, table: "Table", data: DataSection) -> Self:
        def found(key: str) -> list[int]:
            given = [] if (value := getattr(data, key)) is None else value if isinstance(value, list) else [value]
            return [table.find(column, f"data.{key}") for column in given]

        taken = {key: found(key) for key in (*_SINGLE, "exclude")}
        special = {column for own in taken.values() for column in own}
        features = (
            [k for k in range(len(table.names)) if k not in special] if data.features is None else found("features")
        )
        for column in (k for k in features if k in taken["exclude"]):
            raise InputError(
                f"data.exclude: the column '{table.names[column]}' is in data.features. Remove it from one."
            )
        for column in (k for k in taken["target"] if any(k in taken[key] for key in taken if key != "target")):
            other = next(key for key in taken if key != "target" and column in taken[key])
            raise InputError(f"data.{other}: the column '{table.names[column]}' is the target.")
        used = [table.names[column] for column in features + taken["target"]]
        _require_usable(table, used)
        single = (table.names[taken[key][0]] if taken[key] else None for key in _SINGLE)
        return cls(table.names, used[: len(features)], [table.names[k] for k in found("categorical")], *single)

    @property
    def essential(self) -> list[str]:
        """The columns without which a row is of no use."""
        return [name for name in (self.target, self.site, self.weight) if name is not None]

    def require_in(self, table: "Table", data: DataSection) -> None:
        """Another agent's table has these columns, and unless the features are listed, no others."""
        for name in self.features + self.essential:
            table.find(name, "data")
        known = {table.find(name, "data") for name in self.names if table.has(name) and self.names.count(name) == 1}
        if data.features is None and table.names != self.names:
            for extra in (name for position, name in enumerate(table.names) if position not in known):
                raise InputError(
                    f"{table.source}: the first file has no column '{extra}'. List data.features to leave it out."
                )


def _require_usable(table: "Table", names: list[str]) -> None:
    if not names:
        raise InputError("data.features: name at least one column.")
    if len(names) > limits.COLUMNS:
        raise InputError(
            f"{table.source}: {len(names):,} columns are more than the {limits.COLUMNS:,} that can be used."
        )
    for name in names:
        table.find(name, "data")
        if names.count(name) > 1:
            raise InputError(f"data.features: the column '{name}' is used twice, as a feature or as the target.")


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


if TYPE_CHECKING:
    from .tables import Cells

_FEW = 20
_UNREPEATED = 5
"""More words than this, of which none repeats, are no category."""
_SUSPECTS = (None, *ColumnHint)


class ColumnKind(StrEnum):
    NUMBERS = "numbers"
    CATEGORY = "categories"
    MIXED = "numbers and words"
    DATES = "dates"
    TEXT = "free text, or too many different words"
    EMPTY = "no values"


@dataclass(frozen=True)
class ColumnProfile:
    """Of one column, in all the agents' tables."""

    tables: int
    numbers: int
    gaps: int
    words: int
    dates: int
    misspelt: int
    """Numbers of cells. The last two are among the words."""
    worded: int
    """The tables that have any words."""
    distinct: int
    singles: int
    doubles: int
    """Sums over the tables: of their different words, and of those that occur there once, and twice."""
    crowded: bool
    """Whether some table has too many for a category."""
    variety: int
    """The most different numbers in one table. They are counted only beside words."""
    hint: ColumnHint | None

    @staticmethod
    def tally(columns: Sequence[tuple["Cells", ColumnHint | None]]) -> Reduction:
        """One table's part, for several columns."""
        counts, crowded, variety = zip(*(_counts(*own) for own in columns), strict=True)
        peaks = any_of(crowded), QuantisedMax(np.array(variety), np.arange(limits.LEVELS + 2))
        return Reduction((np.array(counts),), peaks, "each column's counts of numbers, words and gaps")

    @classmethod
    def all_in(cls, total: Reduction) -> list[Self]:
        counts, (crowded, variety) = total.sums[0].astype(int), total.maxima
        suspects = [_SUSPECTS[own] for own in counts[:, -len(_SUSPECTS) :].argmax(axis=1)]
        columns = zip(*counts.T[: -len(_SUSPECTS)].tolist(), crowded.tolist(), variety.tolist(), suspects, strict=True)
        return [cls(*own) for own in columns]

    @property
    def levels(self) -> int:
        """About the number of different words in all, and for one table exactly. No word is sent to find it.

        To a table's mean number, Chao's estimator adds  f1 (f1 - 1) / (2 (f2 + 1))  that it has not seen.
        """
        unseen = self.singles * (self.singles - 1) / (2 * (self.doubles + 1))
        return min(round((self.distinct + unseen) / self.worded), self.distinct)

    @property
    def is_too_thin(self) -> bool:
        """Whether it counts as text only because no word repeats, in tables with too few rows to expect that."""
        unrepeated = self.distinct == self.words <= _UNREPEATED * self.tables
        return unrepeated and self.kind is ColumnKind.TEXT

    def with_levels(self, count: int) -> "ColumnProfile":
        """With the number of different words in all, in place of the estimate."""
        return replace(self, worded=1, distinct=count, singles=0)

    @property
    def kind(self) -> ColumnKind:
        if not self.words:
            return ColumnKind.NUMBERS if self.numbers else ColumnKind.EMPTY
        if 2 * self.dates > self.numbers + self.words:
            return ColumnKind.DATES
        if self.crowded and 10 * (self.words - self.misspelt) > self.numbers + self.misspelt:
            return ColumnKind.TEXT  # So many different words are no slip, even beside numbers.
        if self.numbers + self.misspelt >= self.words - self.misspelt:
            return ColumnKind.MIXED
        if self.crowded or self.levels > min(max(self.words / 2, _FEW), limits.LEVELS):
            return ColumnKind.TEXT
        if self.variety >= self.levels or (self.numbers and self.levels == 1):
            return ColumnKind.MIXED  # A few words stand in for numbers that are missing.
        return ColumnKind.TEXT if self.distinct == self.words > _UNREPEATED else ColumnKind.CATEGORY


def _frequencies(cells: "Cells") -> list[int]:
    """Of each of its words."""
    labels, codes = cells.labels
    frequencies = Counter[str]()
    for code, count in zip(*np.unique(codes[cells.words], return_counts=True), strict=True):
        frequencies[folded(labels[code])] += int(count)
    return list(frequencies.values())


def may_be_category(cells: "Cells") -> bool:
    """As far as one table can tell."""
    return ColumnProfile.all_in(unquantised(ColumnProfile.tally([(cells, None)])))[0].kind is ColumnKind.CATEGORY


def _counts(cells: "Cells", suspect: ColumnHint | None) -> tuple[list[int], bool, int]:
    """The last of the counts are the rows of the tables that raised each suspicion."""
    filled, words = int(cells.present.sum()), int(cells.words.sum())
    dates, misspelt, frequencies = (cells.count_dates(), cells.misspelt, _frequencies(cells)) if words else (0, 0, [])
    distinct = len(frequencies)
    counts = [1, filled - words, len(cells.present) - filled, words, dates, misspelt]
    counts += [int(words > 0), distinct, frequencies.count(1), frequencies.count(2)]
    crowded = distinct > limits.LEVELS or distinct > max(0.9 * words, _FEW)
    variety = len(np.unique(cells.values[np.isfinite(cells.values)])) if words else 0
    return [*counts, *(filled * (own is suspect) for own in _SUSPECTS)], crowded, variety
