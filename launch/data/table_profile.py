"""The union of the agents' words, such as the levels of a category.

This rank's tables, the rows of them that are of use, and what all ranks found in their columns.
"""

from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from ...common import limits
from ...common.arrays import Array
from ...common.errors import InputError
from ...common.reduction import FRAMING, Reducing, Reduction, any_of, run_batched
from ...common.text import counted, folded, listed, sorted_labels
from ...network.allreduce import AllReduce
from ..config.data import DataSection
from .columns import ColumnHint, ColumnProfile, ColumnRoles, guess_hint
from .min_rows import common_spellings, likely_groups, require_enough

_END = 256


@dataclass(frozen=True)
class LabelUnion:
    about: ClassVar = "the names of labels and categories"
    columns: tuple[frozenset[str] | None, ...]
    """None stands for more than the `most`."""
    most: int = field(metadata=FRAMING)

    def merge(self, other: "LabelUnion") -> "LabelUnion":
        pairs = zip(self.columns, other.columns, strict=True)
        unions = (None if one is None or two is None else one | two for one, two in pairs)
        return LabelUnion(tuple(own if own is None or len(own) <= self.most else None for own in unions), self.most)

    def as_reductions(self) -> Reducing["LabelUnion"]:
        unions = yield from run_batched([self._spelt_out(own or frozenset()) for own in self.columns])
        return LabelUnion(tuple(unions), self.most)

    def _spelt_out(self, words: frozenset[str]) -> Reducing[frozenset[str] | None]:
        """Byte by byte, asking how each beginning goes on. So it does not show who holds which word."""
        own, found = [(*word.encode(errors="surrogatepass"), _END) for word in words], list[bytes]()
        stems: list[tuple[int, ...]] = [()]
        while stems:
            rows, length = {stem: row for row, stem in enumerate(stems)}, len(stems[0])
            follows = np.zeros((len(stems), _END + 1), dtype=bool)
            for word in (word for word in own if len(word) > length):
                follows[rows[word[:length]], word[length]] = True
            (follows,) = (yield Reduction(maxima=(any_of(follows),), about=f"{self.about}, a letter at a time")).maxima
            found += [bytes(stem) for stem, ends in zip(stems, follows[:, _END], strict=True) if ends]
            stems = [(*stems[row], byte) for row, byte in np.argwhere(follows[:, :_END]).tolist()]
            if len(found) + len(stems) > self.most:
                return None
        return frozenset(word.decode(errors="surrogatepass") for word in found)


if TYPE_CHECKING:
    from .tables import Cells, Table

_SPELLINGS = 4
"""Of one label, on average, before the labels count as too many."""


class TableProfile:
    """Rank 0 reads a single table; an agent's own is opened by its rank alone. Every rank must ask the same."""

    def __init__(self, data: DataSection, totals: AllReduce, agents: int, labelled: bool | None = None) -> None:
        """`labelled` says whether the target holds labels, if that is known."""
        self.data, self.totals, self.world = data, totals, totals.world
        world, self._labelled = totals.world, labelled
        mine = world.local_agents(agents) if data.per_agent else range(1 if world.rank == 0 else 0)
        whole = world.on_all_ranks(lambda: {index: _read(data, index) for index in mine})
        self.readings = [table.describe() for table in whole.values()]
        self.roles = roles = world.on_root(
            lambda: ColumnRoles.of(whole[0], data), "the columns' names", quotes_data=False
        )
        world.on_all_ranks(lambda: self._vet(roles, whole))
        needed, self.tables = self._needed(roles), {i: self._complete(own, roles) for i, own in whole.items()}
        counts = (
            [len(own.lines), len(self.tables[i].lines), *((~own.column(name).present).sum() for name in needed)]
            for i, own in whole.items()
        )
        self._rows, kept, *gaps = totals.sum("counts of rows and gaps", list(counts)).astype(int).tolist()
        self.dropped, self._gaps_by_column = self._rows - kept, +Counter(dict(zip(needed, gaps, strict=True)))
        self.tables = world.on_all_ranks(lambda: {index: self._usable(table) for index, table in self.tables.items()})

    def _vet(self, roles: ColumnRoles, tables: Mapping[int, "Table"]) -> None:
        """What this rank checks before it sends anything."""
        for table in tables.values():
            roles.require_in(table, self.data)
            if self.data.min_rows:
                kept = _weighty(self._complete(table, roles), roles)
                require_enough(kept, likely_groups(kept, roles, self.data, self._labelled), roles, self.data)

    def _needed(self, roles: ColumnRoles) -> list[str]:
        return {"error": [], "drop": roles.features + roles.essential, "impute": roles.essential}[self.data.missing]

    def _complete(self, table: "Table", roles: ColumnRoles) -> "Table":
        return table.only(np.asarray(np.all([table.column(name).present for name in self._needed(roles)], axis=0)))

    def _usable(self, table: "Table") -> "Table":
        if not len(table.lines):
            raise InputError(f"{table.source}: there are no complete rows of data.{self.lost_rows}")
        if not len((kept := _weighty(table, self.roles)).lines):
            raise InputError(f"{table.source}: every weight in column '{self.roles.weight}' is zero.")
        return kept

    @property
    def lost_rows(self) -> str:
        """What the gaps in each column cost, as sentences to follow another."""
        if not self.dropped:
            return ""
        costs = [
            f"'{name}' cost {gaps:,} of {counted(self._rows, 'row')}"
            for name, gaps in self._gaps_by_column.most_common()
        ]
        fix = " To keep them, set data.missing to impute, or leave a column out with data.exclude."
        if self._gaps_by_column.most_common(1)[0][0] not in self.roles.features:
            fix = " A cell such as NA counts as missing: if it is a name, spell it out."
        return f" Missing values in {listed(costs, 4)}.{fix * (10 * self.dropped > self._rows)}"

    def weights(self, table: "Table") -> Array | None:
        return None if self.roles.weight is None else table.column(self.roles.weight).values

    def columns(self, name: str) -> list["Cells"]:
        """Of this rank's tables. What a complaint quotes from them stays here."""
        return [table.column(name) for table in self.tables.values()]

    @cached_property
    def column_profiles(self) -> dict[str, ColumnProfile]:
        names = list(dict.fromkeys([*self.roles.essential, *self.roles.features]))
        total = self.totals.reduce([self._tally(table, names) for table in self.tables.values()])
        profiles = dict(zip(names, ColumnProfile.all_in(total), strict=True))
        if self.totals.masked or self.data.min_rows:
            return profiles
        # Counts cannot judge these. Their words are sent, by tables so small that their sums give their rows away too.
        thin = [name for name, profile in profiles.items() if profile.is_too_thin]
        for name, labels in self.distinct_labels(thin, limits.LEVELS).items():
            profiles[name] = profiles[name].with_levels(len(labels)) if labels else profiles[name]
        return profiles

    def _tally(self, table: "Table", names: list[str]) -> Reduction:
        target, named = self.roles.target and table.column(self.roles.target), table.names[0] != "column 0"

        def suspected(name: str) -> tuple["Cells", ColumnHint | None]:
            cells, position = table.column(name), -1 if len(table.names) <= 2 else table.find(name, "data")
            return cells, guess_hint(cells, target, position, named) if target and name in self.roles.features else None

        return ColumnProfile.tally(list(map(suspected, names)))

    def distinct_labels(
        self, names: list[str], most: int, wanted: Callable[[str], bool] = lambda _: True
    ) -> dict[str, list[str] | None]:
        """Each column's `wanted` labels in order, or None for over so many. If one table shows that, none is sent."""

        def labels(table: "Table", name: str) -> frozenset[str]:
            totals = {label: count for label, count in table.column(name).totals().items() if count and wanted(label)}
            return common_spellings(totals, (self.data.min_rows or 1) if self.data.per_agent else 1)

        if not names:
            return {}
        held = [{name: labels(table, name) for name in names} for table in self.tables.values()]
        excess = [any_of([len(_folded(own[name])) > most for name in names]) for own in held]
        crowded = self.totals.max("whether a column has too many labels", excess)
        found: dict[str, list[str] | None] = dict.fromkeys(names)
        if few := [name for name, flag in zip(names, crowded, strict=True) if not flag]:
            self._require_enough(few)
            parts = [LabelUnion(tuple(own[name] for name in few), _SPELLINGS * most) for own in held]
            for name, words in zip(few, self.totals.reduce(parts).columns, strict=True):
                found[name] = sorted_labels(words) if words is not None and len(_folded(words)) <= most else None
        return found

    def has_one_label(self, name: str, wanted: Callable[[str], bool]) -> bool:
        """Whether all the tables have at most one `wanted` label together. Masks stop at a letter that differs."""
        found = [frozenset(_folded(filter(wanted, cells.totals()))) for cells in self.columns(name)]
        if self.totals.max("whether a column has too many labels", [any_of(len(labels) > 1) for labels in found]):
            return False
        self._require_enough([name])
        return self.totals.reduce([LabelUnion((labels,), 1) for labels in found]).columns[0] is not None

    def _require_enough(self, names: list[str]) -> None:
        """A column that only the other agents' tables showed to be a category must pass `data.min_rows` now."""
        if self.data.per_agent and self.data.min_rows:
            tables = self.tables.values()
            self.world.on_all_ranks(lambda: [require_enough(table, names, self.roles, self.data) for table in tables])

    def weight_of(self, labels: Mapping[str, list[str]]) -> dict[str, dict[str, float]]:
        """For each of some columns, the weight of each of its labels in all the tables."""

        def own(table: "Table") -> Reduction:
            places = {name: table.column(name).positions_in(each) + 1 for name, each in labels.items()}
            sums = (np.bincount(places[name], self.weights(table), len(each) + 1)[1:] for name, each in labels.items())
            return Reduction(tuple(sums), about="the rows of each label and category")

        sums = self.totals.reduce(list(map(own, self.tables.values()))).sums if labels else ()
        return {
            name: dict(zip(labels[name], own.tolist(), strict=True)) for name, own in zip(labels, sums, strict=True)
        }


def _folded(labels: Iterable[str]) -> set[str]:
    return set(map(folded, labels))


def _weighty(table: "Table", roles: ColumnRoles) -> "Table":
    """A row of weight zero is as good as absent."""
    return table if roles.weight is None else table.only(table.column(roles.weight).weights() != 0)


def _read(data: DataSection, index: int) -> "Table":
    from .tables import read  # pandas is slow to import, and most ranks read nothing.

    source: Any = data.per_agent[index] if data.per_agent else data.file or data.table
    return read(source, data, data.names, f"data.tables[{index}]" if data.per_agent else "data.table")
