"""The columns of the tables: the role that the config gives each, and heuristics for what kind of values it holds.

A column's kind is judged from counts that the agents add up, so all agree on it, and no cell is sent to decide it.
"""

import re
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from enum import StrEnum
from typing import TYPE_CHECKING, NamedTuple, Self

import numpy as np

from ...common import limits
from ...common.arrays import Array, Indices
from ...common.errors import InputError
from ...common.reduction import Reduction, any_of, unquantised
from ...common.text import folded, quoted
from ..config.advice import advised, setting
from ..config.data import DataSection

if TYPE_CHECKING:
    from .tables import Cells, Table

_FEW = 20
"""So many different values, or fewer, are too few to be an id or free text."""
_MAX_UNREPEATED = 5
"""More words than this, of which none repeats, are no category."""
_FEW_AMOUNTS = 10
"""So many different amounts such as 20 mg, or fewer, are the levels of a category."""
_SERIAL_DAYS = (32_874, 51_136)
_UNIX_SECONDS = (6.3e8, 2.2e9)
"""The years 1990 to 2039, as a spreadsheet and as Unix count time."""
_ID_NAMES = {"id", "uuid", "guid"}
_SERIAL_NAMES = {"no", "nr", "number", "#", "key", "serial"}
_CODE_NAMES = {"id", "code", "zip", "zipcode", "postcode"}
_TIME_NAMES = {"timestamp", "datetime", "date", "time"}
_INDEX_NAMES = {"index", "idx", "row"}
_TELLING_NAMES = _ID_NAMES | _SERIAL_NAMES | _CODE_NAMES | _INDEX_NAMES
_HEAD_ROWS = 48


@dataclass(frozen=True)
class ColumnRoles:
    """What each column is for. The first table settles it, and the others are matched by name."""

    names: list[str]
    """All of the first table's columns, but for an index."""
    features: list[str]
    categorical: list[str]
    target: str | None
    site: str | None
    weight: str | None
    id: str | None
    is_sparse: bool
    """Whether the table was given as a sparse matrix."""
    unused_index: list[str]
    """The named index of a Parquet file, where it is no feature."""

    @classmethod
    def of(cls, table: "Table", data: DataSection) -> Self:
        def positions(key: str) -> list[int]:
            given = getattr(data, key)
            if given is None:
                return []
            return [table.find(column, f"data.{key}") for column in (given if isinstance(given, list) else [given])]

        def every(column: str | int, key: str) -> list[int]:
            return table.matching(column) or [table.find(column, f"data.{key}")]

        def names_at(columns: list[int]) -> list[str]:
            return [table.names[column] for column in columns]

        reserved = {key: positions(key) for key in ("target", "site", "weight", "id")}
        reserved["exclude"] = [position for column in data.exclude or [] for position in every(column, "exclude")]
        for key in ("missing_values", "units"):
            for column in given if isinstance(given := getattr(data, key), dict) else ():
                every(column, key)
        if data.features is None:
            taken = {column for columns in reserved.values() for column in columns}
            index = [column for column in range(table.index_columns) if column not in taken]
            unused = [column for column in index if not _is_feature(table.column_at(column))]
            features = [column for column in range(len(table.names)) if column not in taken and column not in unused]
        else:
            features, unused = positions("features"), []
        _require_one_role(table, features, reserved)
        _require_usable(table, names_at(features + reserved["target"]), data)
        single = {key: next(iter(names_at(reserved[key])), None) for key in ("target", "site", "weight", "id")}
        return cls(
            table.names[table.index_columns :],
            names_at(features),
            names_at(positions("categorical")),
            **single,
            is_sparse=table.cells.is_sparse,
            unused_index=names_at(unused),
        )

    @property
    def essential(self) -> list[str]:
        """The columns without which a row is of no use."""
        return [name for name in (self.target, self.site, self.weight) if name is not None]

    def require_in(self, table: "Table", data: DataSection) -> None:
        """Another agent's table has these columns, and unless the features are listed, no others."""
        if lacking := [name for name in self.features if not table.has(name)]:
            try:
                table.find(lacking[0], "data")
            except InputError as error:
                fix = data.leaving_out(lacking) if len(lacking) < len(self.features) else ""
                raise InputError(advised(str(error), {"To leave out what it lacks": fix})) from None
        table.find_all(self.features + self.essential)
        if table.names == self.names:
            return
        known = {position for name in self.names + self.features + self.essential for position in table.matching(name)}
        known |= set(range(table.index_columns))
        others = [name for position, name in enumerate(table.names) if position not in known]
        if others and data.features is None:
            complaint = f"{table.source}: the first file has no column {quoted(others, 3)}."
            raise InputError(advised(complaint, {"To use only its own": setting("data.features", self.features)}))


def _is_feature(index: "Cells") -> bool:
    """A named index is one unless it holds dates, words that never repeat, or whole numbers that count the rows."""
    rows = len(index.lines)
    is_unique = len(index.factorised[1]) == rows
    if index.is_word.any():
        return not (is_unique or index.count_dates())
    return not (is_unique and index.raw.dtype.kind in "iu" and np.ptp(index.values) < 1.5 * rows)


def _require_one_role(table: "Table", features: list[int], reserved: dict[str, list[int]]) -> None:
    for column in features:
        if column in reserved["exclude"]:
            raise InputError(
                f"data.exclude: the column '{table.names[column]}' is in data.features. Remove it from one."
            )
    for column in reserved["target"]:
        for key, columns in reserved.items():
            if key != "target" and column in columns:
                raise InputError(f"data.{key}: the column '{table.names[column]}' is the target.")


def _require_usable(table: "Table", names: list[str], data: DataSection) -> None:
    if not names:
        raise InputError("data.features: name at least one column.")
    if len(names) > limits.COLUMNS:
        raise InputError(
            f"{table.source}: {len(names):,} columns are more than the {limits.COLUMNS:,} that can be used."
        )
    if len(set(table.names)) == len(table.names) and len(set(names)) == len(names):
        return
    for name in names:
        if len(table.matching(name)) > 1:
            complaint = f"{table.source}: two columns are named '{name}'. Rename one."
            raise InputError(advised(complaint, {"To leave both out": data.leaving_out([name])}))
        if names.count(name) > 1:
            raise InputError(f"data.features: the column '{name}' is used twice, as a feature or as the target.")


class ColumnKind(StrEnum):
    NUMBERS = "numbers"
    CATEGORY = "categories"
    MIXED = "numbers and words"
    DATES = "dates"
    TEXT = "free text, or too many different words"
    EMPTY = "no values"


class ColumnHint(StrEnum):
    """What a feature looks like, if it would mislead a model that took it as it is."""

    ID = "an id"
    DATE = "a date"
    COUNTER = "a row number"
    """It counts the rows, but its name does not say so, and the target follows it. It may be a real trend."""
    CODE = "a code"
    UNITS = "numbers in several units"

    def warning(self, name: str, data: DataSection) -> str:
        start = f"Warning: '{name}' looks like {self}, but"
        if self is ColumnHint.CODE:
            return advised(
                f"{start} is fitted as a quantity.", {"For a weight for each value": data.as_categories([name])}
            )
        if self is ColumnHint.UNITS:
            return f"{start} is fitted as a category. Write all in one unit."
        complaint = f"{start} is used as a feature, which may not carry over to new rows."
        return advised(complaint, {"To leave it out": data.leaving_out([name])})


_HINTS = (None, *ColumnHint)
_COUNTS = 12
"""The fields of a profile that are sums."""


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
        return self.is_quantities and self.sure_quantities > 0 and self.levels > _FEW_AMOUNTS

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
        if self.too_many_words or self.levels > min(max(self.words / 2, _FEW), limits.LEVELS):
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
        if self.sure_quantities and self.levels <= _FEW_AMOUNTS < self.distinct_words:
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
    quantities = words if _word_units(cells) == 1 else 0
    is_sure = any(quantity.is_sure for quantity in cells.quantities.values())
    counts = [words, cells.count_dates(), cells.misspelt_numbers, quantities, quantities * is_sure, 1]
    counts += [distinct_words, frequencies.count(1), frequencies.count(2)]
    return counts, distinct_words > limits.LEVELS or distinct_words > max(0.9 * words, _FEW)


def _word_units(cells: "Cells") -> int:
    """The number of units in letters."""
    return len({quantity.unit for quantity in cells.quantities.values()} & set(cells.units))


def _word_frequencies(cells: "Cells") -> list[int]:
    labels, codes = cells.labels
    frequencies = Counter[str]()
    for label, count in zip(labels, np.bincount(codes[cells.is_word]).tolist(), strict=False):
        if count:
            frequencies[folded(label)] += count
    return list(frequencies.values())


def guess_hints(table: "Table", features: list[str], target: str) -> dict[str, ColumnHint]:
    """For those of the features that get one."""
    has_header = table.names[0] != "column 0"
    positions = table.find_all(features)
    hints = {}
    for index in _may_have_hints(table, positions):
        name, position = features[index], int(positions[index])
        cells = table.column_at(position) if table.cells.is_plain[position] else table.column(name)
        is_first = len(table.names) > 2 and position == 0
        if hint := _guess_hint(cells, table.column(target), is_first, has_header):
            hints[name] = hint
    return hints


def _may_have_hints(table: "Table", positions: Indices) -> list[int]:
    """Which of these columns `_guess_hint` must look at. The first rows rule out most columns of numbers.

    One with a small number is no date. Then a fraction rules out every hint, and a repeat all that neither its name nor
    its spelling gives a reason for.
    """
    head = table.cells.head(_HEAD_ROWS)[:, positions]
    is_small = table.cells.is_plain[positions] & (head < 10_000).any(axis=0)
    candidates = np.flatnonzero(~(is_small & (np.floor(head) < head).any(axis=0)))
    ordered = np.sort(head[:, candidates], axis=0)
    repeats = is_small[candidates] & (ordered[1:] == ordered[:-1]).any(axis=0)
    return [
        index
        for index, has_repeat in zip(candidates.tolist(), repeats.tolist(), strict=True)
        if not has_repeat
        or _TELLING_NAMES.intersection(_tokens(table.names[positions[index]]))
        or table.column_at(int(positions[index])).may_hold_codes
    ]


def _tokens(name: str) -> list[str]:
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name)
    return re.findall(r"[^\W_]+|#", spaced.lower()) or [""]


def _guess_hint(cells: "Cells", target: "Cells", is_first: bool, has_header: bool) -> ColumnHint | None:
    """From a feature's name and its values in one table. `is_first` says whether it stands where an index would."""
    tokens = _tokens(cells.name)
    if cells.may_hold_codes and _are_few_codes(cells):
        return ColumnHint.CODE
    if cells.is_word.any():
        return _hint_for_words(cells, tokens)
    values = cells.values[cells.present]
    rows = len(values)
    if rows < 5:
        return None
    if _are_dates(values, tokens):
        return ColumnHint.DATE
    if (values % 1).any():
        return None
    distinct = len(np.unique(values))
    if tokens[-1] in _ID_NAMES and (distinct > _FEW or distinct == rows):
        return ColumnHint.ID
    if tokens[-1] in _CODE_NAMES and 2 < distinct <= min(rows / 2, limits.LEVELS):
        return ColumnHint.CODE

    # Measurements that filled their range so densely would repeat.
    are_years = 1700 <= values.min() <= values.max() <= 2100
    dense = distinct == rows > _FEW and np.ptp(values) < 1.5 * rows and not are_years
    named_as_index = tokens[0] in _ID_NAMES or tokens[-1] in _SERIAL_NAMES or " ".join(tokens) in _INDEX_NAMES
    if dense and is_first and not has_header:
        return ColumnHint.ID
    if named_as_index and distinct == rows and np.ptp(values) < 10 * rows:
        return ColumnHint.ID
    nearly_unique = distinct > max(0.9 * rows, _FEW)
    may_be_id = dense or (nearly_unique and (named_as_index or (not has_header and values.min() >= 10_000)))
    if may_be_id and _is_uncorrelated(cells, target):
        return ColumnHint.ID
    return ColumnHint.COUNTER if dense else None


def _are_few_codes(cells: "Cells") -> bool:
    """Whether as numbers some of its labels would merge, such as 042 and 0042, and they are few enough for levels."""
    if len(cells.typed[1]) > min(cells.present.sum() / 2, limits.LEVELS):
        return False
    numerals = {label for label in cells.labels[0] if re.fullmatch(r"0+[1-9]\d*|\d{16,}", label)}
    return len(set(map(float, numerals))) < len(numerals)


def _hint_for_words(cells: "Cells", tokens: list[str]) -> ColumnHint | None:
    labels, _ = cells.labels
    rows = cells.present.sum()
    if all(quantity.is_sure for quantity in cells.quantities.values()) and 1 < _word_units(cells) < 4:
        return ColumnHint.UNITS if len(labels) > _FEW_AMOUNTS else None
    if _word_units(cells) == 1 and any(quantity.is_sure for quantity in cells.quantities.values()):
        return None
    if tokens[-1] in _ID_NAMES and len(labels) > _FEW:
        return ColumnHint.ID
    are_unique_codes = len(labels) == rows > 5 and not any(" " in label for label in labels)
    mostly_words = 2 * (cells.is_word.sum() - cells.misspelt_numbers) > rows
    return ColumnHint.ID if are_unique_codes and mostly_words else None


def _are_dates(values: Array, tokens: list[str]) -> bool:
    """A count of days or seconds looks like any amount, so it needs both its name and its range to say so."""
    if not (values % 1).any() and _are_yyyymmdd(values):
        return True
    if not (_TIME_NAMES & set(tokens) or tokens[-1] == "at") or "to" in tokens[1:-1]:
        return False
    ranges = [np.multiply(_UNIX_SECONDS, 1000**k) for k in range(4)] + [_SERIAL_DAYS] * ("date" in tokens)
    return any(first <= values.min() and values.max() <= last for first, last in ranges)


def _are_yyyymmdd(values: Array) -> bool:
    years, months, days = values // 10_000, values // 100 % 100, values % 100
    return bool(((years >= 1900) & (years <= 2100) & (months >= 1) & (months <= 12) & (days >= 1) & (days <= 31)).all())


def _is_uncorrelated(cells: "Cells", target: "Cells") -> bool:
    """Whether its correlation r with the target is within three standard errors of zero:  n r^2 <= 9."""
    rows = cells.present & target.present
    if not rows.any():
        return True
    targets = target.values
    if target.is_word.any():
        labels, codes = target.labels
        targets = np.unique(list(map(folded, labels)), return_inverse=True)[1][codes]
    pair = np.array([cells.values[rows], targets[rows]])
    x, y = pair - pair.mean(axis=1, keepdims=True)
    return bool(len(x) * (x @ y) ** 2 <= 9 * (x @ x) * (y @ y))
