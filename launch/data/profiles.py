"""What kind of values a column holds, judged from counts that all agents add up, so that they agree."""

from collections import Counter
from dataclasses import dataclass, field
from enum import StrEnum
from typing import TYPE_CHECKING, Self

import numpy as np

from ... import limits
from ...text import folded
from .suspects import Suspect

if TYPE_CHECKING:
    from .tables import Cells

_FEW = 20


class Kind(StrEnum):
    NUMBERS = "numbers"
    CATEGORY = "categories"
    MIXED = "numbers and words"
    DATES = "dates"
    TEXT = "free text, or too many different words"
    EMPTY = "no values"


@dataclass(frozen=True)
class Profile:
    source: str
    numbers: int
    words: int
    dates: int = 0
    misspelt: int = 0
    """Numbers of cells. The last two are among the words."""
    levels: frozenset[str] | None = frozenset()
    """The words, unless they are too many for a category."""
    variety: int = 0
    """The most different numbers in one table. They are counted only beside words."""
    gap: str | None = None
    word: str | None = None
    excess: str | None = None
    """The first complaint of each kind."""
    suspicions: Counter[Suspect | None] = field(default_factory=Counter)
    """The rows of the tables that raised each."""

    @classmethod
    def of(cls, cells: "Cells", suspect: Suspect | None = None) -> Self:
        filled, words = int(cells.present.sum()), int(cells.words.sum())
        own = {"gap": cells.first_gap(), "excess": cells.first_excess(), "suspicions": Counter({suspect: filled})}
        if not words:
            return cls(cells.source, filled, 0, **own)
        (labels, codes), variety = cells.labels, len(np.unique(cells.values[np.isfinite(cells.values)]))
        levels = frozenset(folded(labels[code]) for code in np.unique(codes[cells.words]).tolist())
        shown = None if len(levels) > limits.LEVELS or len(levels) > max(0.9 * words, _FEW) else levels
        counts = filled - words, words, cells.count_dates(), cells.misspelt
        return cls(cells.source, *counts, shown, variety, word=cells.first_word(), **own)

    def merge(self, other: "Profile") -> "Profile":
        return Profile(
            self.source,
            self.numbers + other.numbers,
            self.words + other.words,
            self.dates + other.dates,
            self.misspelt + other.misspelt,
            None if self.levels is None or other.levels is None else self.levels | other.levels,
            max(self.variety, other.variety),
            self.gap or other.gap,
            self.word or other.word,
            self.excess or other.excess,
            self.suspicions + other.suspicions,
        )

    @property
    def kind(self) -> Kind:
        if not self.words:
            return Kind.NUMBERS if self.numbers else Kind.EMPTY
        if 2 * self.dates > self.numbers + self.words:
            return Kind.DATES
        if self.levels is None and 10 * (self.words - self.misspelt) > self.numbers + self.misspelt:
            return Kind.TEXT  # So many different words are no slip, even beside numbers.
        if self.numbers + self.misspelt >= self.words - self.misspelt:
            return Kind.MIXED
        if self.levels is None or len(self.levels) > min(max(self.words / 2, _FEW), limits.LEVELS):
            return Kind.TEXT
        if self.variety >= len(self.levels) or (self.numbers and len(self.levels) == 1):
            return Kind.MIXED  # A few words stand in for numbers that are missing.
        return Kind.TEXT if len(self.levels) == self.words > 5 else Kind.CATEGORY

    @property
    def suspect(self) -> Suspect | None:
        return max(self.suspicions, key=self.suspicions.__getitem__, default=None)
