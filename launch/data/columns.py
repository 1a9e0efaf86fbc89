"""What kind of values each column holds.

It is judged from counts that the agents add up, so all agree on it, and no cell is sent to decide it.
"""

from collections import Counter
from collections.abc import Mapping
from enum import StrEnum
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ...common import limits
from ...common.reduction import Reduction, any_of, unquantised
from ...common.text import folded
from .column_hints import FEW, FEW_AMOUNTS, ColumnHint

if TYPE_CHECKING:
    from .tables import Cells, Table

_MAX_UNREPEATED = 5
"""More words than this, of which none repeats, are no category."""
_HINTS = (None, *ColumnHint)
_COUNTS = 12
"""The fields of a profile that are sums."""


class ColumnKind(StrEnum):
    NUMBERS = "numbers"
    CATEGORY = "categories"
    MIXED = "numbers and words"
    DATES = "dates"
    TEXT = "free text, or too many different words"
    EMPTY = "no values"


class ColumnProfile(NamedTuple):
    """Counts of one column's cells in all the agents' tables. A word is a filled cell that is no finite number."""

    tables: int
    numbers: int
    gaps: int
    words: int
    dates: int
    misspelt_numbers: int
    quantities: int
    sure_quantities: int
    """These, such as 72 kg, and the two above are among the words. See `Quantity`."""
    tables_with_words: int
    distinct_words: int
    singletons: int
    doubletons: int
    """Sums over the tables: of their different words, and of those that occur there once, and twice."""
    too_many_words: bool
    """Whether some table has too many different words for a category."""
    distinct_numbers: int
    """The most in any one table. They are counted only if the column also has words."""
    has_unit: bool
    has_points: bool
    has_commas: bool
    """Whether some table shows a unit, and each decimal mark."""
    hint: ColumnHint | None
    """Each table votes for its own guess with its number of filled cells."""

    @staticmethod
    def contribution(table: "Table", names: list[str], hints: Mapping[str, ColumnHint]) -> Reduction:
        """One table's part of the all-reduce. Its counts are in the order of the fields, and then come its votes."""
        gaps = table.gaps(names)
        filled = len(table.lines) - gaps
        counts = np.zeros((len(names), _COUNTS + len(_HINTS)), dtype=int)
        counts[:, :3] = np.column_stack([np.ones_like(gaps), filled, gaps])
        too_many_words, has_unit = np.zeros((2, len(names)), dtype=bool)
        index_of = {name: index for index, name in enumerate(names)}
        for name in table.not_plain(names):
            index, cells = index_of[name], table.column(name)
            counts[index, 3:_COUNTS], too_many_words[index] = _count_words(cells)
            has_unit[index] = any(cells.units)
        counts[:, 1] -= counts[:, 3]
        choices = np.zeros(len(names), dtype=int)
        for name, hint in hints.items():
            choices[index_of[name]] = _HINTS.index(hint)
        counts[np.arange(len(names)), _COUNTS + choices] = filled
        marks = np.array([table.marks[position].decimal or "" for position in table.find_all(names).tolist()])
        flags = any_of([too_many_words, has_unit, marks == ".", marks == ","])
        return Reduction((counts,), (flags,), "each column's counts of numbers, words and gaps")

    @classmethod
    def from_total(cls, total: Reduction) -> list["ColumnProfile"]:
        counts, votes = np.split(total.sums[0].astype(int), [_COUNTS], axis=1)
        too_many_words, *flags = np.asarray(total.maxima[0], dtype=bool).tolist()
        hints = [_HINTS[winner] for winner in votes.argmax(axis=1).tolist()]
        columns = zip(*counts.T.tolist(), too_many_words, [0] * len(hints), *flags, hints, strict=True)
        return list(map(cls._make, columns))

    @property
    def levels(self) -> int:
        """An estimate of the number of different words in all tables. For one table it is exact.

        To the tables' mean number, Chao's estimator adds  f1 (f1 - 1) / (2 (f2 + 1))  for those that a table has not
        seen, where f1 and f2 are the singletons and the doubletons.
        """
        unseen = self.singletons * (self.singletons - 1) / (2 * (self.doubletons + 1))
        return min(round((self.distinct_words + unseen) / self.tables_with_words), self.distinct_words)

    def with_levels(self, count: int) -> "ColumnProfile":
        """With the true number of different words in place of the estimate."""
        return self._replace(tables_with_words=1, distinct_words=count, singletons=0)

    @property
    def is_quantities(self) -> bool:
        """Whether every word is a number with a unit, of which each table has just one."""
        return 0 < self.words == self.quantities

    @property
    def is_amounts(self) -> bool:
        """Whether they are fitted as numbers, and not as levels."""
        return self.is_quantities and self.sure_quantities > 0 and self.levels > FEW_AMOUNTS

    @property
    def kind(self) -> ColumnKind:
        if not self.words:
            return ColumnKind.NUMBERS if self.numbers else ColumnKind.EMPTY
        if self.is_amounts:
            return ColumnKind.NUMBERS
        if 2 * self.dates > self.numbers + self.words:
            return ColumnKind.DATES
        numeric = self.numbers + self.misspelt_numbers
        verbal = self.words - self.misspelt_numbers
        if self.too_many_words and 10 * verbal > numeric:
            return ColumnKind.TEXT  # So many different words are no typing errors, even beside numbers.
        if numeric >= verbal:
            return ColumnKind.MIXED
        if self.too_many_words or self.levels > min(max(self.words / 2, FEW), limits.LEVELS):
            return ColumnKind.TEXT
        if self.distinct_numbers >= self.levels or (self.numbers and self.levels == 1):
            return ColumnKind.MIXED  # A few words stand in for numbers that are missing.
        return ColumnKind.TEXT if self.distinct_words == self.words > _MAX_UNREPEATED else ColumnKind.CATEGORY

    @property
    def is_inconclusive(self) -> bool:
        """Whether the true number of its words could change its kind, and they may be sent to find that number.

        So for amounts that would be sent as levels anyway. And for what counts as text only because no word repeats, in
        tables with too few rows to expect that.
        """
        if self.sure_quantities and self.levels <= FEW_AMOUNTS < self.distinct_words:
            return self.kind is ColumnKind.CATEGORY
        unrepeated = 0 < self.distinct_words == self.words <= _MAX_UNREPEATED * self.tables
        return unrepeated and self.kind is ColumnKind.TEXT


def likely_categories(table: "Table", names: list[str]) -> list[str]:
    """Those of these columns that are categories, as far as one table can tell."""
    names = table.not_plain(names)
    profiles = ColumnProfile.from_total(unquantised(ColumnProfile.contribution(table, names, {})))
    counted = (
        profile._replace(distinct_numbers=count_numbers(table.column(name)))
        for name, profile in zip(names, profiles, strict=True)
    )
    return [name for name, profile in zip(names, counted, strict=True) if profile.kind is ColumnKind.CATEGORY]


def count_numbers(cells: "Cells") -> int:
    """The different ones."""
    return len(np.unique(cells.values[np.isfinite(cells.values)]))


def _count_words(cells: "Cells") -> tuple[list[int], bool]:
    """One table's part of a profile: the fields from `words` to `doubletons`, and `too_many_words`."""
    words = int(cells.is_word.sum())
    if not words or (cells.bare_unit and cells.quantities):
        return [0] * (_COUNTS - 3), False
    frequencies = _word_frequencies(cells)
    distinct_words = len(frequencies)
    quantities = words if len(cells.word_units) == 1 else 0
    is_sure = any(quantity.is_sure for quantity in cells.quantities.values())
    counts = [words, cells.count_dates(), cells.misspelt_numbers, quantities, quantities * is_sure, 1]
    counts += [distinct_words, frequencies.count(1), frequencies.count(2)]
    return counts, distinct_words > limits.LEVELS or distinct_words > max(0.9 * words, FEW)


def _word_frequencies(cells: "Cells") -> list[int]:
    labels, codes = cells.labels
    frequencies = Counter[str]()
    for label, count in zip(labels, np.bincount(codes[cells.is_word]).tolist(), strict=False):
        if count:
            frequencies[folded(label)] += count
    return list(frequencies.values())
