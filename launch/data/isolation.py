"""One agent's rows, as the test for isolated rows sees them, and the refusal that `data.min_rows` makes of those."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np

from ... import clock
from ...arrays import Array, Indices, Mask
from ...errors import InputError, PrivateInputError
from ...problems.leverage import IsolatedRows, IsolationTest
from ...text import counted, listed, quoted
from ..config.data import DataSection
from . import precision
from .dataset import Dataset, SampleBlock
from .encoding import Encoding
from .minimum import leaving_out

_MOST_DETAILS = 20


class Finding(NamedTuple):
    rows: Indices
    causes: list[str]
    """The file's columns that isolate them."""
    words: str


class SiteRows:
    """`least` is the fewest rows that a sum may single out. With `by_label`, each label's rows are summed apart."""

    def __init__(self, block: SampleBlock, dataset: Dataset, least: int, by_label: bool) -> None:
        self.block, self.min_rows, self._weights = block, least, block.masses
        encoding, spans = dataset.encoding, dict(dataset.encoding.spans)
        self.table: Array = block.values
        self.labels: Indices = np.zeros(len(block.lines), dtype=int)
        if dataset.classes:
            self.labels = np.maximum(block.values[:, -1], 0).astype(int)
        if len(dataset.classes) > 2:  # Each is fitted against the rest, so it is a column of its own.
            others = np.arange(1, len(dataset.classes))
            self.table = np.column_stack([block.values[:, :-1], self.labels[:, None] == others])
            spans[str(encoding.target)] = list(range(len(dataset.columns) - 1, self.table.shape[1]))
        self.groups: Indices = self.labels * by_label
        self._dataset, self._spans = dataset, spans
        self._group_name = [str(encoding.target)] * (by_label and bool(dataset.classes))
        self.names = [name for name, span in spans.items() for _ in span]
        """For each column that some site may have, the one in the file that it comes from."""
        self.column_positions: Indices = np.arange(len(self.names))
        """Where this site's columns are among those."""
        self._add_implicit_columns()

    def _add_implicit_columns(self) -> None:
        """The sums also show the weights, and the rows in which a column has extra digits, as if each were a column."""
        added: dict[int, Array] = {}
        for name, column in zip(list(self.names), self.table.T, strict=True):
            if (extra := precision.with_extra_digits(column)).any():
                added[len(self.names)] = extra.astype(float)
            self.names.append(name)
        if weight := self._dataset.encoding.weight:
            added[len(self.names)] = self._weights
            self.names.append(weight)
        if added:
            self.table = np.column_stack([self.table, *added.values()])
            self.column_positions = np.append(self.column_positions, list(added))

    def summed_groups(self, chosen: Mask | None = None) -> list[tuple[Indices, IsolationTest]]:
        """Among the chosen rows, or all, each group that is summed apart."""
        among = np.arange(len(self.table)) if chosen is None else np.flatnonzero(chosen)
        parts = []
        for group in np.unique(self.groups[among]).tolist():
            rows = among[self.groups[among] == group]
            table = self.table if len(rows) == len(self.table) else self.table[rows]
            parts.append((rows, IsolationTest(table, self._weights[rows], self.min_rows, list(self._spans.values()))))
        return parts

    def isolated(self, chosen: Mask | None = None) -> list[IsolatedRows]:
        return [found for rows, part in self.summed_groups(chosen) for found in isolated_in(rows, part)]

    def causes(self, found: IsolatedRows) -> list[str]:
        """The file's columns that isolate these rows. There are none if the site itself has too few."""
        return (
            list(dict.fromkeys(self.names[place] for place in self.column_positions[found.columns])) or self._group_name
        )

    def describe(self, found: IsolatedRows) -> str:
        """Such as "2 rows with ward=b"."""
        causes = self.causes(found)
        if len(causes) == 1 and (shared := self._common_value(causes[0], found.rows)):
            return f"{counted(len(found.rows), 'row')} with {shared}"
        return _set_apart(found.rows, causes)

    def _common_value(self, name: str, rows: Indices) -> str | None:
        """The label, level, zero or one that these rows all have in a column of the file. No other value is told."""
        encoding, classes = self._dataset.encoding, self._dataset.classes
        if not (span := self._spans.get(name)):
            return None
        first, *others = np.unique(self.table[rows][:, span], axis=0)
        if others:
            return None
        if classes and name == encoding.target:
            return f"the label {classes[self.labels[rows[0]]]}"
        if levels := encoding.categories.get(name):
            return f"{name}={levels[int(first @ np.arange(1, len(levels)))]}"
        return f"{name}={first[0]:g}" if np.isin(self.table[:, span], (0, 1)).all() else None


def _set_apart(rows: Indices, causes: list[str]) -> str:
    count = counted(len(rows), "row")
    return f"{count} set apart by {quoted(causes, 3)}" if causes else count


@contextmanager
def refusing_on_cutoff() -> Iterator[None]:
    """For the tests of `data.min_rows`. A time limit that cuts them off ends the run."""
    try:
        with clock.interruptible():
            yield
    except clock.Cutoff:
        raise InputError("algorithm.time_limit ran out before data.min_rows was checked. Allow more time.") from None


def isolated_in(rows: Indices, part: IsolationTest) -> list[IsolatedRows]:
    """With the rows numbered as in the site's table."""
    return [found._replace(rows=rows[found.rows]) for found in part.isolated()]


def require_none_isolated(sites: Mapping[int, SiteRows], encoding: Encoding, data: DataSection) -> None:
    refused = []
    for agent, site in sites.items():
        with refusing_on_cutoff():
            isolated = site.isolated()
        findings = [Finding(found.rows, site.causes(found), site.describe(found)) for found in isolated]
        refused.append((agent, site.block, findings))
    _refuse(refused, encoding, data)


def require_safe_means(
    blocks: Mapping[int, SampleBlock], names: Sequence[str], encoding: Encoding, data: DataSection
) -> None:
    """The mean that fills a column's gaps is a sum over the rows that have no gap there."""

    def isolated(block: SampleBlock, name: str) -> list[Finding]:
        column = block.values[:, encoding.spans[name]]
        rows = np.flatnonzero(~np.isnan(column[:, 0]))
        part = IsolationTest(column[rows], block.masses[rows], data.min_rows or 1)
        return [Finding(found.rows, [name], _set_apart(found.rows, [name])) for found in isolated_in(rows, part)]

    refused = [
        (agent, block, [each for name in names for each in isolated(block, name)]) for agent, block in blocks.items()
    ]
    _refuse(refused, encoding, data)


def _refuse(agents: list[tuple[int, SampleBlock, list[Finding]]], encoding: Encoding, data: DataSection) -> None:
    """For all of this rank's agents at once. The public text names only the columns."""
    public, whole = [], []
    for agent, block, findings in (each for each in agents if each[2]):
        complaint = _complaint(len(block.lines), findings, encoding, data)
        public.append(f"{block.source}: data.min_rows is {data.min_rows}, but agent {agent} {complaint}")
        whole.append(public[-1])
        for rows, _, words in findings[:_MOST_DETAILS]:
            whole.append(f"  It has {words}: row {listed(list(map(str, block.lines[rows])))}.")
    if public:
        raise PrivateInputError("\n".join(whole), "\n".join(public))


def _complaint(count: int, findings: list[Finding], encoding: Encoding, data: DataSection) -> str:
    names = list(dict.fromkeys(name for finding in findings for name in finding.causes))
    if not names:
        return "has fewer rows than that. Leave that site out, or lower the key."
    if 2 * len(np.unique(np.concatenate([finding.rows for finding in findings]))) > count:
        return "has so few rows for its columns that most stand alone. Leave out some columns, or that site."
    features = [next((name for name in finding.causes if name != encoding.target), None) for finding in findings]
    to_leave_out = list(dict.fromkeys(map(str, features)))
    advice = "Leave that site out" if None in features else leaving_out(to_leave_out, encoding.weight, data)
    return (
        f"would send sums that single out fewer rows, by {quoted(names)}. "
        f"{advice}, correct or remove those rows, or lower the key."
    )
