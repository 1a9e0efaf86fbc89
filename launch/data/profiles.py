"""What kind of values a column holds, judged from counts that all agents add up, so that they agree."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from enum import StrEnum
from typing import TYPE_CHECKING, Self

import numpy as np

from ... import limits
from ...tally import QuantisedMax, Reduction, any_of, unquantised
from ...text import folded
from .suspects import ColumnHint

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
