"""What kind of values a column holds, judged from counts that all agents add up, so that they agree."""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import StrEnum
from typing import TYPE_CHECKING, Self

import numpy as np

from ... import limits
from ...tally import Hidden, Tally, unmasked, whether
from ...text import folded
from .suspects import Suspect

if TYPE_CHECKING:
    from .tables import Cells

_FEW = 20
_UNREPEATED = 5
"""More words than this, of which none repeats, are no category."""
_SUSPECTS = (None, *Suspect)


class Kind(StrEnum):
    NUMBERS = "numbers"
    CATEGORY = "categories"
    MIXED = "numbers and words"
    DATES = "dates"
    TEXT = "free text, or too many different words"
    EMPTY = "no values"


@dataclass(frozen=True)
class Profile:
    """Of one column, in all the agents' tables."""

    tables: int
    numbers: int
    gaps: int
    words: int
    dates: int
    misspelt: int
    """Numbers of cells. The last two are among the words."""
    distinct: int
    """The sum of the tables' numbers of different words."""
    crowded: bool
    """Whether some table has too many for a category."""
    variety: int
    """The most different numbers in one table. They are counted only beside words."""
    suspect: Suspect | None
    levels: int | None = None
    """The number of different words in all. The words cross the links for it, so it is found only if `undecided`."""

    @staticmethod
    def tally(columns: Sequence[tuple["Cells", Suspect | None]]) -> Tally:
        """One table's part, for several columns."""
        counts, crowded, variety = zip(*(_counts(*own) for own in columns), strict=True)
        peaks = whether(crowded), Hidden(np.array(variety), np.arange(limits.LEVELS + 2))
        return Tally((np.array(counts),), peaks, "each column's counts of numbers, words and gaps")

    @classmethod
    def all_in(cls, total: Tally) -> list[Self]:
        counts, (crowded, variety) = total.sums[0].astype(int), total.peaks
        suspects = [_SUSPECTS[own] for own in counts[:, -len(_SUSPECTS) :].argmax(axis=1)]
        columns = zip(*counts.T[: -len(_SUSPECTS)].tolist(), crowded.tolist(), variety.tolist(), suspects, strict=True)
        return [cls(*own) for own in columns]

    @property
    def undecided(self) -> bool:
        return self._by_counts() is None

    @property
    def kind(self) -> Kind:
        if kind := self._by_counts():
            return kind
        if self.levels is None or self.levels > min(max(self.words / 2, _FEW), limits.LEVELS):
            return Kind.TEXT
        if self.variety >= self.levels or (self.numbers and self.levels == 1):
            return Kind.MIXED  # A few words stand in for numbers that are missing.
        return Kind.TEXT if self.levels == self.words > _UNREPEATED else Kind.CATEGORY

    def _by_counts(self) -> Kind | None:
        if not self.words:
            return Kind.NUMBERS if self.numbers else Kind.EMPTY
        if 2 * self.dates > self.numbers + self.words:
            return Kind.DATES
        if self.crowded and 10 * (self.words - self.misspelt) > self.numbers + self.misspelt:
            return Kind.TEXT  # So many different words are no slip, even beside numbers.
        if self.numbers + self.misspelt >= self.words - self.misspelt:
            return Kind.MIXED
        return Kind.TEXT if self.crowded or self.distinct == self.words > _UNREPEATED * self.tables else None


def words_in(cells: "Cells") -> frozenset[str]:
    labels, codes = cells.labels
    return frozenset(folded(labels[code]) for code in np.unique(codes[cells.words]).tolist())


def may_be_category(cells: "Cells") -> bool:
    """As far as one table can tell."""
    return Profile.all_in(unmasked(Profile.tally([(cells, None)])))[0].undecided


def _counts(cells: "Cells", suspect: Suspect | None) -> tuple[list[int], bool, int]:
    """The last of the counts are the rows of the tables that raised each suspicion."""
    filled, words = int(cells.present.sum()), int(cells.words.sum())
    dates, misspelt, distinct = (cells.count_dates(), cells.misspelt, len(words_in(cells))) if words else (0, 0, 0)
    counts = [1, filled - words, len(cells.present) - filled, words, dates, misspelt, distinct]
    crowded = distinct > limits.LEVELS or distinct > max(0.9 * words, _FEW)
    variety = len(np.unique(cells.values[np.isfinite(cells.values)])) if words else 0
    return [*counts, *(filled * (own is suspect) for own in _SUSPECTS)], crowded, variety
