"""This rank's tables, the rows of them that are of use, and what all ranks found in their columns."""

from collections import Counter
from collections.abc import Callable, Iterable
from functools import cached_property, reduce
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from ...arrays import Array
from ...errors import InputError
from ...network.world import World
from ...text import counted, folded, in_order, listed
from ..config.data import DataSection
from .profiles import Profile
from .roles import Roles
from .suspects import suspect

if TYPE_CHECKING:
    from .tables import Table

T = TypeVar("T")


class Survey:
    """Rank 0 reads a single table; an agent's own is opened by its rank alone. Every rank must ask the same."""

    def __init__(self, data: DataSection, world: World, agents: int) -> None:
        self.data, self.world = data, world
        mine = world.hosted(agents) if data.per_agent else range(1 if world.rank == 0 else 0)
        whole = world.together(lambda: {index: _read(data, index) for index in mine})
        self.readings = [table.describe() for table in whole.values()]
        self.roles = roles = world.once(lambda: Roles.of(whole[0], data))
        world.together(lambda: [roles.require_in(table, data) for table in whole.values()])
        self._needed = {"error": [], "drop": roles.features + roles.essential, "impute": roles.essential}[data.missing]
        self.tables = {index: self._complete(table) for index, table in whole.items()}
        counts = [(len(own.lines), len(self.tables[i].lines), self._gaps(own)) for i, own in whole.items()]
        rows, kept, gaps = zip(*world.everyone(counts), strict=True)
        self._rows, self.dropped, self._gaps_by_column = sum(rows), sum(rows) - sum(kept), sum(gaps, Counter[str]())
        self.tables = world.together(lambda: {index: self._weighty(table) for index, table in self.tables.items()})

    def _complete(self, table: "Table") -> "Table":
        return table.only(np.asarray(np.all([table.column(name).present for name in self._needed], axis=0)))

    def _gaps(self, table: "Table") -> Counter[str]:
        return Counter({name: int((~table.column(name).present).sum()) for name in self._needed})

    def _weighty(self, table: "Table") -> "Table":
        """A row of weight zero is as good as absent."""
        if not len(table.lines):
            raise InputError(f"{table.source}: there are no complete rows of data.{self.lost_rows}")
        if self.roles.weight is None:
            return table
        if not (weights := table.column(self.roles.weight).weights()).any():
            raise InputError(f"{table.source}: every weight in column '{self.roles.weight}' is zero.")
        return table.only(weights != 0)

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

    def merged(self, make: Callable[["Table"], dict[str, T]], merge: Callable[[T, T], T]) -> dict[str, T]:
        """For each of some columns, over all agents' tables."""
        parts = self.world.everyone(self.world.together(lambda: list(map(make, self.tables.values()))))
        return {name: reduce(merge, (part[name] for part in parts)) for name in parts[0]}

    @cached_property
    def profiles(self) -> dict[str, Profile]:
        return self.merged(self._profiles_of, Profile.merge)

    def _profiles_of(self, table: "Table") -> dict[str, Profile]:
        profiles = {name: Profile.of(table.column(name)) for name in self.roles.essential}
        target, named = self.roles.target and table.column(self.roles.target), table.names[0] != "column 0"
        for name in self.roles.features:
            cells, alone = table.column(name), len(table.names) <= 2
            position = -1 if alone else table.find(name, "data")
            profiles[name] = Profile.of(cells, suspect(cells, target, position, named) if target else None)
        return profiles

    def labels(self, names: Iterable[str], most: int) -> dict[str, dict[str, float] | None]:
        """For each column, the weight of each of its labels, in their order; or None if it has more than so many."""

        def own(table: "Table") -> dict[str, Counter[str] | None]:
            totals = {name: table.column(name).totals(self.weights(table)) for name in names}
            return {
                name: Counter(found) if len(set(map(folded, found))) <= most else None for name, found in totals.items()
            }

        totals = self.merged(own, lambda one, other: None if one is None or other is None else one + other)
        found = {name: None if each is None else _by_label(each) for name, each in totals.items()}
        return {name: each if each is not None and len(each) <= most else None for name, each in found.items()}


def _by_label(spellings: Counter[str]) -> dict[str, float]:
    totals = {folded(label): 0.0 for label in spellings}
    for label, total in spellings.items():
        totals[folded(label)] += total
    return {label: totals[folded(label)] for label in in_order(spellings)}


def _read(data: DataSection, index: int) -> "Table":
    from .tables import read  # pandas is slow to import, and most ranks read nothing.

    source: Any = data.per_agent[index] if data.per_agent else data.file or data.table
    return read(source, data, data.names, f"data.tables[{index}]" if data.per_agent else "data.table")
