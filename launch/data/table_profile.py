"""Reading this rank's tables, and learning from the other ranks what the columns hold in the whole network."""

import zlib
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from functools import cached_property
from itertools import compress
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar, TypeVar

import numpy as np

from ...common import limits
from ...common.arrays import Array, Indices
from ...common.errors import InputError, SharedInputError
from ...common.labels import merged_labels, value_of
from ...common.reduction import FRAMING, QuantisedMax, Reducing, Reduction, any_of, run_batched
from ...common.text import counted, folded, listed
from ...network.allreduce import AllReduce
from ..config.advice import advised, setting
from ..config.data import DataSection, ReadingSection
from . import min_rows
from .column_hints import guess_hints
from .column_roles import ColumnRoles
from .columns import ColumnProfile, count_numbers

if TYPE_CHECKING:
    from .tables import Cells, Table

T = TypeVar("T")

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
        self._agents = agents
        self._label_weights: dict[str, dict[str, float]] = {}
        self.world = world = allreduce.world
        indices = world.local_agents(agents) if data.per_agent else range(1 if world.rank == 0 else 0)
        raw = world.on_all_ranks(lambda: {index: _read(data, index, keep) for index in indices})
        self.readings = [table.describe() for table in raw.values()]
        self.roles = world.on_root(lambda: ColumnRoles.of(raw[0], data), "the columns' names", quotes_data=False)
        world.on_all_ranks(lambda: self._check_before_sending(raw.values(), has_labels))
        _require_different_files(data, list(raw), allreduce)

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
        self._has_words = dict.fromkeys(self.roles.essential, False)
        if with_gaps := [name for name in self.roles.essential if name in self._gaps]:
            flags = [any_of([table.column(name).is_word.any() for name in with_gaps]) for table in raw.values()]
            self._has_words |= dict(zip(with_gaps, allreduce.max("whether a column has words", flags), strict=True))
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
        fixes = {}
        if worst in self.roles.features and 10 * self.dropped_rows > self._rows_read:
            fixes["To fill them"] = setting("data.missing", "impute")
            fixes |= self.leaving_out(worst)
        elif worst in (self.roles.target, self.roles.site) and self._has_words[worst]:
            fixes[f"If a cell such as NA is a label of '{worst}'"] = self.data.keeping_words(worst)
        return advised(f" Missing values in {listed(costs, 4)}.", fixes)

    def leaving_out(self, name: str) -> dict[str, str]:
        """The advice to leave a column out, if the run can do without it."""
        features = self.roles.features
        return {"To leave the column out": self.data.leaving_out([name])} if name in features and features[1:] else {}

    def row_weights(self, table: "Table") -> Array | None:
        return None if self.roles.weight is None else table.column(self.roles.weight).weights()

    def local_cells(self, name: str) -> list["Cells"]:
        """One column of each of this rank's tables."""
        return [table.column(name) for table in self.tables.values()]

    @cached_property
    def column_profiles(self) -> dict[str, ColumnProfile]:
        names = list(dict.fromkeys([*self.roles.essential, *self.roles.features]))
        parts = [self._count_columns(table, names) for table in self.tables.values()]
        profiles = dict(zip(names, ColumnProfile.from_total(self.allreduce.reduce(parts)), strict=True))
        if mixed := [name for name, profile in profiles.items() if profile.words and profile.numbers]:
            grid = np.arange(limits.LEVELS + 2)
            local = [[count_numbers(table.column(name)) for name in mixed] for table in self.tables.values()]
            about = "how many different numbers stand beside a column's words"
            most = self.allreduce.max(about, [QuantisedMax(np.minimum(counts, grid[-1]), grid) for counts in local])
            for name, count in zip(mixed, most.tolist(), strict=True):
                profiles[name] = profiles[name]._replace(distinct_numbers=count)
        if self.allreduce.masked or self.data.min_rows:
            return profiles
        # Counts cannot judge these. If tables are so small that no word repeats, their sums give the rows away too.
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
        self, names: list[str], limit: int, wanted: Callable[[str], bool] | None = None
    ) -> dict[str, list[str] | None]:
        """Each column's `wanted` labels in all the tables, sorted, or None if there are more than `limit`.

        If one table alone has too many, none of that column's labels is sent.
        """
        if not names:
            return {}
        threshold = (self.data.min_rows or 1) if self.data.per_agent else 1

        def spellings(cells: "Cells") -> frozenset[str] | None:
            if not wanted and cells.has_more_labels_than(limit):
                return None
            counts = {label: count for label, count in cells.label_counts().items() if not wanted or wanted(label)}
            return min_rows.common_spellings(counts, threshold) if len(_folded(counts)) <= limit else None

        local = [{name: spellings(table.column(name)) for name in names} for table in self.tables.values()]
        flags = [any_of([labels[name] is None for name in names]) for labels in local]
        too_many = self.allreduce.max(_TOO_MANY_LABELS, flags)
        to_send = [name for name, flag in zip(names, too_many, strict=True) if not flag]

        found: dict[str, list[str] | None] = dict.fromkeys(names)
        if to_send:
            self._require_common_labels(to_send)
            max_spellings = _SPELLINGS_PER_LABEL * limit
            parts = [[labels[name] or () for name in to_send] for labels in local]
            unions = dict(zip(to_send, self.union_of(parts, max_spellings), strict=True))
            codes = self._columns_of_codes([name for name, union in unions.items() if union and _has_twins(union)])
            for name, union in unions.items():
                if union is not None and len(levels := merged_labels(union, name in codes)) <= limit:
                    found[name] = levels
        return found

    def _columns_of_codes(self, names: list[str]) -> list[str]:
        """Those in which some table has two spellings of one number."""
        if not names:
            return []
        flags = [any_of([table.column(name).has_codes for name in names]) for table in self.tables.values()]
        return list(compress(names, self.allreduce.max("whether a column's numbers are codes", flags)))

    def union_of(self, words: Sequence[Sequence[Iterable[str]]], limit: int) -> tuple[frozenset[str] | None, ...]:
        """From some sets of words about each of this rank's tables, to the union of each over all the tables."""
        return self.allreduce.reduce([LabelUnion(tuple(map(frozenset, sets)), limit) for sets in words]).columns

    @property
    def has_sites(self) -> bool:
        """One table that is merely dealt out to the agents has none."""
        return (bool(self.data.per_agent) and self._agents > 1) or self.roles.site is not None

    @cached_property
    def site_names(self) -> list[str]:
        """A name for each agent: its value in the column `data.site`, or its file, or its number."""
        column, files = self.roles.site, self.data.files
        if column is not None:
            sites = self.distinct_labels([column], limits.AGENTS)[column]
            if sites is None:
                raise SharedInputError(
                    f"data.site: '{column}' has more sites than the {limits.AGENTS:,} agents that there may be."
                )
            return sites
        if files:
            names = [file.name for file in files]
            return names if len(set(names)) == len(names) else [str(Path(*file.parts[-2:])) for file in files]
        return self.data.table_names or [f"agent {agent}" for agent in range(self._agents)]

    def by_site(self, of_rows: Callable[["Table"], T]) -> list[T]:
        """From something with an entry for each row of a table, to that of each of this rank's sites."""
        whole: list[Any] = [of_rows(table) for table in self.tables.values()]
        return whole if self.roles.site is None else [part[rows] for part in whole for rows in self._rows_of_sites]

    @cached_property
    def _rows_of_sites(self) -> list[Indices]:
        """In the one table, by `data.site`."""
        (cells,) = self.local_cells(str(self.roles.site))
        site_of_row = cells.positions_in(merged_labels(cells.labels[0], cells.has_codes))
        return np.split(np.argsort(site_of_row, kind="stable"), np.cumsum(np.bincount(site_of_row + 1))[1:-1])

    def has_at_most_one_label(self, name: str, wanted: Callable[[str], bool]) -> bool:
        """Among the `wanted` labels of all the tables. Under masks, nothing is sent past a letter that differs."""
        local = [frozenset(map(value_of, filter(wanted, cells.label_counts()))) for cells in self.local_cells(name)]
        if self.allreduce.max(_TOO_MANY_LABELS, [any_of(len(labels) > 1) for labels in local]):
            return False
        self._require_common_labels([name])
        return self.union_of([[labels] for labels in local], 1)[0] is not None

    def _require_common_labels(self, names: list[str]) -> None:
        """Before labels are sent: only the other agents' tables may have shown their column to be a category."""

        def check() -> None:
            for table in self.tables.values():
                min_rows.require_common_labels(table, names, self.roles, self.data)

        if self.data.per_agent and self.data.min_rows:
            self.world.on_all_ranks(check)

    def label_weights(self, labels: Mapping[str, list[str]]) -> dict[str, dict[str, float]]:
        """For each of some columns, the total weight of the rows with each of its labels in all the tables.

        They are summed only the first time that they are asked for.
        """
        known = self._label_weights
        names = [name for name in labels if name not in known or set(known[name]) != set(labels[name])]

        def weigh(table: "Table", name: str) -> np.ndarray:
            bins = table.column(name).positions_in(labels[name]) + 1  # Bin 0 takes the rows with none of them.
            return np.bincount(bins, self.row_weights(table), len(labels[name]) + 1)[1:]

        if names:
            about = "the rows of each label and category"
            tables = self.tables.values()
            parts = [Reduction(tuple(weigh(table, name) for name in names), about=about) for table in tables]
            for name, weights in zip(names, self.allreduce.reduce(parts).sums, strict=True):
                known[name] = dict(zip(labels[name], weights.tolist(), strict=True))
        return {name: {label: known[name][label] for label in own} for name, own in labels.items()}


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


def _has_twins(labels: frozenset[str]) -> bool:
    """Whether two of them spell one number."""
    return len(set(map(value_of, labels))) < len(_folded(labels))


def _require_different_files(data: DataSection, agents: list[int], allreduce: AllReduce) -> None:
    """One path may be another file on each host. So agents that share one compare a hash of its inode and time."""
    paths = data.files or []
    counts = Counter(paths)
    sharing = [agent for agent, path in enumerate(paths) if counts[path] > 1]
    if not sharing:
        return

    def identity(agent: int) -> int:
        status = paths[agent].stat()
        return zlib.crc32(repr((status.st_ino, status.st_mtime_ns)).encode())

    local = [np.equal(sharing, agent) * (agent in sharing and identity(agent)) for agent in agents]
    identities = allreduce.sum("a hash of the inode and the time of a file whose path repeats", local).tolist()
    (path, _), count = Counter(zip(map(paths.__getitem__, sharing), identities, strict=True)).most_common(1)[0]
    if count > 1:
        raise SharedInputError(f"{path} is listed {count} times, so its rows would count as often. List it once.")


@contextmanager
def reading_once() -> Iterator[None]:
    """Within this block, a profile that is told to `keep` the tables of its files hands them over to the next one."""
    token = _kept_tables.set({})
    try:
        yield
    finally:
        _kept_tables.reset(token)


def read_table(data: DataSection, index: int) -> "Table":
    """That of one agent, or the one for all."""
    from .tables import Reading, read  # pandas is slow to import, and most ranks read nothing.

    source = _source(data, index)
    label = str(source) if isinstance(source, Path) else f"data.tables[{index}]" if data.per_agent else "data.table"
    mentioned = [data.id, *(data.exclude or []), *(data.categorical or [])]
    shared = data if len(data.files or ()) > 1 else None
    return read(source, Reading(label, data.for_file(index), data.names, list(filter(None, mentioned)), index, shared))


def _source(data: DataSection, index: int) -> Any:
    return data.per_agent.get(index) if data.per_agent else data.file or data.table


def _read(data: DataSection, index: int, keep: bool) -> "Table":
    source, kept = _source(data, index), _kept_tables.get()
    if kept is None or not isinstance(source, Path):
        return read_table(data, index)
    key = index, source, repr([data.names, *(getattr(data, option) for option in ReadingSection.model_fields)])
    if key in kept:
        return kept.pop(key)
    table = read_table(data, index)
    if keep:
        kept[key] = table
    return table
