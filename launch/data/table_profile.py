"""Reading this rank's tables, and learning from the other ranks what the columns hold in the whole network."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from ...common import limits
from ...common.arrays import Array
from ...common.errors import InputError
from ...common.reduction import FRAMING, Reducing, Reduction, any_of, run_batched
from ...common.text import counted, folded, listed, sorted_labels
from ...network.allreduce import AllReduce
from ..config.data import DataSection, ReadingSection
from . import min_rows
from .columns import ColumnProfile, ColumnRoles, guess_hints

if TYPE_CHECKING:
    from .tables import Cells, Table

_SPELLINGS_PER_LABEL = 4
"""On average, before the labels count as too many."""
_END_OF_LABEL = 256
"""It follows a label's last byte."""
_TOO_MANY_LABELS = "whether a column has too many labels"
_kept_tables = ContextVar[dict[tuple[int, Path, str], "Table"] | None]("kept_tables", default=None)


class TableProfile:
    """This rank's tables without their unusable rows, and what all ranks found in their columns.

    Rank 0 reads a single table. An agent's own table is opened by its rank alone. Whatever describes the whole network
    takes an all-reduce, so every rank must make the same calls.
    """

    def __init__(
        self, data: DataSection, allreduce: AllReduce, agents: int, has_labels: bool | None = None, keep: bool = False
    ) -> None:
        """`has_labels` says whether the target holds labels, if that is known. For `keep`, see `reading_once`."""
        self.data = data
        self.allreduce = allreduce
        self.world = world = allreduce.world
        indices = world.local_agents(agents) if data.per_agent else range(1 if world.rank == 0 else 0)
        raw = world.on_all_ranks(lambda: {index: _read(data, index, keep) for index in indices})
        self.readings = [table.describe() for table in raw.values()]
        self.roles = world.on_root(lambda: ColumnRoles.of(raw[0], data), "the columns' names", quotes_data=False)
        world.on_all_ranks(lambda: self._check_before_sending(raw.values(), has_labels))

        complete = {index: self._complete_rows(table) for index, table in raw.items()}
        counts = [
            [len(table.lines), len(complete[index].lines), *table.gaps(self._required).tolist()]
            for index, table in raw.items()
        ]
        self._rows_read, self.complete_rows, *gaps = (
            allreduce.sum("counts of rows and gaps", counts).astype(int).tolist()
        )
        self.dropped_rows = self._rows_read - self.complete_rows
        self._gaps = Counter({name: count for name, count in zip(self._required, gaps, strict=True) if count})
        self.tables = world.on_all_ranks(lambda: {index: self._usable_rows(table) for index, table in complete.items()})

    def _check_before_sending(self, tables: Iterable["Table"], has_labels: bool | None) -> None:
        for table in tables:
            self.roles.require_in(table, self.data)
            if self.data.min_rows:
                usable = self._without_zero_weights(self._complete_rows(table))
                min_rows.require_large_groups(usable, self.roles, self.data, has_labels)

    @property
    def _required(self) -> list[str]:
        """The columns in which a gap drops its row."""
        roles = self.roles
        return {"error": [], "drop": roles.features + roles.essential, "impute": roles.essential}[self.data.missing]

    def _complete_rows(self, table: "Table") -> "Table":
        return table.select(table.cells.gaps_by_row(table.find_all(self._required)) == 0)

    def _without_zero_weights(self, table: "Table") -> "Table":
        weight = self.roles.weight
        return table if weight is None else table.select(table.column(weight).weights() != 0)

    def _usable_rows(self, complete: "Table") -> "Table":
        if not len(complete.lines):
            raise InputError(f"{complete.source}: there are no complete rows of data.{self.dropped_rows_note}")
        usable = self._without_zero_weights(complete)
        if not len(usable.lines):
            raise InputError(f"{complete.source}: every weight in column '{self.roles.weight}' is zero.")
        return usable

    @property
    def dropped_rows_note(self) -> str:
        """The rows that each column's gaps cost, as sentences to follow another."""
        if not self.dropped_rows:
            return ""
        ranked = self._gaps.most_common()
        costs = [f"'{name}' cost {gaps:,} of {counted(self._rows_read, 'row')}" for name, gaps in ranked]
        worst, _ = ranked[0]
        if 10 * self.dropped_rows <= self._rows_read:
            advice = ""
        elif worst in self.roles.features:
            advice = " To keep them, set data.missing to impute, or leave a column out with data.exclude."
        else:
            advice = " A cell such as NA counts as missing: if it is a name, spell it out."
        return f" Missing values in {listed(costs, 4)}.{advice}"

    def row_weights(self, table: "Table") -> Array | None:
        return None if self.roles.weight is None else table.column(self.roles.weight).values

    def local_cells(self, name: str) -> list["Cells"]:
        """One column of each of this rank's tables."""
        return [table.column(name) for table in self.tables.values()]

    @cached_property
    def column_profiles(self) -> dict[str, ColumnProfile]:
        names = list(dict.fromkeys([*self.roles.essential, *self.roles.features]))
        parts = [self._count_columns(table, names) for table in self.tables.values()]
        profiles = dict(zip(names, ColumnProfile.from_total(self.allreduce.reduce(parts)), strict=True))
        if self.allreduce.masked or self.data.min_rows:
            return profiles
        # Counts cannot judge these. Their words are sent, by tables so small that their sums give their rows away too.
        inconclusive = [name for name, profile in profiles.items() if profile.is_inconclusive]
        for name, labels in self.distinct_labels(inconclusive, limits.LEVELS).items():
            if labels:
                profiles[name] = profiles[name].with_levels(len(labels))
        return profiles

    def _count_columns(self, table: "Table", names: list[str]) -> Reduction:
        target = self.roles.target
        hints = guess_hints(table, self.roles.features, target) if target else {}
        return ColumnProfile.contribution(table, names, hints)

    def distinct_labels(
        self, names: list[str], limit: int, wanted: Callable[[str], bool] = lambda _: True
    ) -> dict[str, list[str] | None]:
        """Each column's `wanted` labels in all the tables, sorted, or None if there are more than `limit`.

        If one table alone has too many, none of that column's labels is sent.
        """
        if not names:
            return {}
        threshold = (self.data.min_rows or 1) if self.data.per_agent else 1

        def spellings(cells: "Cells") -> frozenset[str]:
            counts = {label: count for label, count in cells.label_counts().items() if count and wanted(label)}
            return min_rows.common_spellings(counts, threshold)

        local = [{name: spellings(table.column(name)) for name in names} for table in self.tables.values()]
        flags = [any_of([len(_folded(labels[name])) > limit for name in names]) for labels in local]
        too_many = self.allreduce.max(_TOO_MANY_LABELS, flags)
        to_send = [name for name, flag in zip(names, too_many, strict=True) if not flag]

        found: dict[str, list[str] | None] = dict.fromkeys(names)
        if to_send:
            self._require_common_labels(to_send)
            max_spellings = _SPELLINGS_PER_LABEL * limit
            parts = [LabelUnion(tuple(labels[name] for name in to_send), max_spellings) for labels in local]
            for name, union in zip(to_send, self.allreduce.reduce(parts).columns, strict=True):
                if union is not None and len(_folded(union)) <= limit:
                    found[name] = sorted_labels(union)
        return found

    def has_at_most_one_label(self, name: str, wanted: Callable[[str], bool]) -> bool:
        """Among the `wanted` labels of all the tables. Under masks, nothing is sent past a letter that differs."""
        local = [frozenset(_folded(filter(wanted, cells.label_counts()))) for cells in self.local_cells(name)]
        if self.allreduce.max(_TOO_MANY_LABELS, [any_of(len(labels) > 1) for labels in local]):
            return False
        self._require_common_labels([name])
        return self.allreduce.reduce([LabelUnion((labels,), 1) for labels in local]).columns[0] is not None

    def _require_common_labels(self, names: list[str]) -> None:
        """Before labels are sent: only the other agents' tables may have shown their column to be a category."""

        def check() -> None:
            for table in self.tables.values():
                min_rows.require_common_labels(table, names, self.roles, self.data)

        if self.data.per_agent and self.data.min_rows:
            self.world.on_all_ranks(check)

    def label_weights(self, labels: Mapping[str, list[str]]) -> dict[str, dict[str, float]]:
        """For each of some columns, the total weight of the rows with each of its labels in all the tables."""
        if not labels:
            return {}

        def weigh(table: "Table", name: str) -> np.ndarray:
            bins = table.column(name).positions_in(labels[name]) + 1  # Bin 0 takes the rows with none of them.
            return np.bincount(bins, self.row_weights(table), len(labels[name]) + 1)[1:]

        about = "the rows of each label and category"
        parts = [Reduction(tuple(weigh(table, name) for name in labels), about=about) for table in self.tables.values()]
        totals = zip(labels, self.allreduce.reduce(parts).sums, strict=True)
        return {name: dict(zip(labels[name], weights.tolist(), strict=True)) for name, weights in totals}


@dataclass(frozen=True)
class LabelUnion:
    """A summary for the all-reduce: the union of the agents' labels in each of some columns."""

    columns: tuple[frozenset[str] | None, ...]
    """None stands for more labels than the limit."""
    limit: int = field(metadata=FRAMING)

    about: ClassVar = "the names of labels and categories"
    stored_as: ClassVar = {"limit": "most"}

    def merge(self, other: "LabelUnion") -> "LabelUnion":
        def union(left: frozenset[str] | None, right: frozenset[str] | None) -> frozenset[str] | None:
            if left is None or right is None or len(left | right) > self.limit:
                return None
            return left | right

        return LabelUnion(tuple(map(union, self.columns, other.columns)), self.limit)

    def as_reductions(self) -> Reducing["LabelUnion"]:
        unions = yield from run_batched([self._secure_union(labels or frozenset()) for labels in self.columns])
        return LabelUnion(tuple(unions), self.limit)

    def _secure_union(self, labels: frozenset[str]) -> Reducing[frozenset[str] | None]:
        """Grow the trie of all labels level by level, with a logical or for each byte that may follow each prefix.

        So it does not show which agent holds which label.
        """
        local = [(*label.encode(errors="surrogatepass"), _END_OF_LABEL) for label in labels]
        finished: list[bytes] = []
        prefixes: list[tuple[int, ...]] = [()]
        while prefixes:
            length = len(prefixes[0])
            row_of = {prefix: row for row, prefix in enumerate(prefixes)}
            follows = np.zeros((len(prefixes), _END_OF_LABEL + 1), dtype=bool)
            for label in local:
                if len(label) > length:
                    follows[row_of[label[:length]], label[length]] = True
            total = yield Reduction(maxima=(any_of(follows),), about=f"{self.about}, a letter at a time")
            (follows,) = total.maxima
            finished += [bytes(prefixes[row]) for row in np.flatnonzero(follows[:, _END_OF_LABEL])]
            prefixes = [(*prefixes[row], byte) for row, byte in np.argwhere(follows[:, :_END_OF_LABEL]).tolist()]
            if len(finished) + len(prefixes) > self.limit:
                return None
        return frozenset(label.decode(errors="surrogatepass") for label in finished)


def _folded(labels: Iterable[str]) -> set[str]:
    return set(map(folded, labels))


@contextmanager
def reading_once() -> Iterator[None]:
    """Within this block, a profile that is told to `keep` the tables of its files hands them over to the next one."""
    token = _kept_tables.set({})
    try:
        yield
    finally:
        _kept_tables.reset(token)


def _read(data: DataSection, index: int, keep: bool) -> "Table":
    from .tables import read  # pandas is slow to import, and most ranks read nothing.

    source: Any = data.per_agent[index] if data.per_agent else data.file or data.table
    label = f"data.tables[{index}]" if data.per_agent else "data.table"
    kept = _kept_tables.get()
    if kept is None or not isinstance(source, Path):
        return read(source, data, data.names, label)
    key = index, source, repr([data.names, *(getattr(data, option) for option in ReadingSection.model_fields)])
    if key in kept:
        return kept.pop(key)
    table = read(source, data, data.names, label)
    if keep:
        kept[key] = table
    return table
