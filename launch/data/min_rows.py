"""The precision of a column's cells, as a step such as 0.1 or 5.

If all of a column's cells but one lie on such a grid, the last digits of its sum of products with another column are
that cell's times the other's. So a cell with far more digits than its column, such as a mean, gives its row away.

`data.min_rows` for the survey: no label, level or weight that few rows have is sent. isolation.py tests the sums.

One agent's rows, as the test for isolated rows sees them, and the refusal that `data.min_rows` makes of those.
"""

from collections import Counter
from collections.abc import Container, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ...common import deadline
from ...common.arrays import EPSILON, Array, Indices, Mask
from ...common.errors import InputError, PrivateInputError
from ...common.text import counted, folded, listed, quoted
from ...problems.leverage import IsolatedRows, IsolationTest
from ..config.data import DataSection
from .columns import ColumnRoles, may_be_category
from .dataset import ABSENT, Dataset, Encoding, SampleBlock

_STEPS = np.outer(10.0 ** np.arange(8, -9, -1), [1, 0.5]).ravel()
"""Each is a multiple of the next."""
_SAMPLED = 64
_USUAL = 3 / 4
_FAR_FINER = 1e-4


def grid_counts(column: Array) -> Array:
    """Of its first cells that are neither zero nor missing: how many lie on each grid, and last how many there are."""
    cells = column[np.flatnonzero(np.abs(column) > 0)[:_SAMPLED]]
    return np.append(_on_grid(cells, _STEPS[:, None]).sum(axis=1), len(cells))


def usual_step(counts: Array) -> float | None:
    """From a census, or a sum of them: the coarsest grid that holds most cells."""
    holding = _STEPS[counts[:-1] > _USUAL * counts[-1]]
    return float(holding[0]) if len(holding) else None


def round_to_step(value: float, step: float | None) -> float:
    return value if step is None else round(round(value / step) * step, 9)


def with_extra_digits(column: Array) -> Mask:
    """The cells that have over four more decimal places than is usual in the column."""
    step = usual_step(grid_counts(column))
    return np.zeros(len(column), dtype=bool) if step is None else ~_on_grid(column, _FAR_FINER * step)


def _on_grid(cells: Array, step: Array | float) -> Mask:
    multiples = cells / step
    return np.abs(multiples - np.round(multiples)) <= 64 * EPSILON * np.abs(multiples)


if TYPE_CHECKING:
    from .tables import Cells, Table


def require_enough(table: "Table", names: Iterable[str], roles: ColumnRoles, data: DataSection) -> None:
    """`names` are the columns of labels and categories."""
    if not (least := data.min_rows):
        return
    start = f"{table.source}: data.min_rows is {least}, but it has"
    if len(table.lines) < least:
        advice = "Leave that site out, or lower the key."
        raise PrivateInputError(
            f"{start} only {counted(len(table.lines), 'row')} of use. {advice}", f"{start} fewer rows. {advice}"
        )
    groups = {name: _groups(table.column(name), data.positive if name == roles.target else None) for name in names}
    groups |= _weight_groups(table, roles, data, groups)
    rare = {name: (label, count) for name in groups for label, count in groups[name].items() if 0 < count < least}
    if rare:
        fix = "Leave that site out" if roles.target in rare else leaving_out(list(rare), roles.weight, data)
        gaps = any(label == ABSENT for label, _ in rare.values())
        advice = f"{fix}, remove such rows{' (data.missing=drop removes those with gaps)' * gaps}, or lower the key."
        counts = ", and ".join(f"{counted(n, 'row')} in which '{name}' is {label}" for name, (label, n) in rare.items())
        public = f"{start} fewer rows with some value of {quoted(list(rare))}. {advice}"
        raise PrivateInputError(f"{start} only {counts}. {advice}", public)


def leaving_out(names: list[str], weight: str | None, data: DataSection) -> str:
    """How to do without these columns."""
    if data.features:
        features = [name for name in names if name != weight]
        steps = [f"remove {quoted(features)} from data.features"] * bool(features)
    else:
        steps = [f"add {quoted(names)} to data.exclude"]
    advice = " and ".join([*steps, *["unset data.weight"] * (weight in names)])
    return advice[0].upper() + advice[1:]


def _weight_groups(
    table: "Table", roles: ColumnRoles, data: DataSection, categories: Container[str]
) -> dict[str, Counter[str]]:
    """Rows are both counted and weighed. So the totals show the weight of the unusual rows, and of those with a gap."""
    if roles.weight is None:
        return {}
    _, counts = np.unique(table.column(roles.weight).values, return_counts=True)
    groups = {roles.weight: Counter({"not the usual one": int(counts.sum() - counts.max())})}
    for name in roles.features if data.missing == "impute" else ():
        if name not in categories:
            groups[name] = Counter({ABSENT: int((~table.column(name).present).sum())})
    return groups


def _groups(cells: "Cells", positive: list[str] | None) -> Counter[str]:
    if positive:
        count = int(np.sum(cells.positions_in(positive) >= 0))
        return Counter({"positive": count, "not positive": len(cells.present) - count})
    groups = Counter({ABSENT: int((~cells.present).sum())})
    for label, count in cells.totals().items():
        groups[f"'{folded(label)}'"] += int(count)
    return groups


def common_spellings(totals: dict[str, float], least: int) -> frozenset[str]:
    """Of the labels with these numbers of rows. A label none of whose spellings has `least` rows is in lower case."""
    common = {label for label, count in totals.items() if count >= least}
    return frozenset(common | (set(map(folded, totals)) - set(map(folded, common))))


def likely_groups(table: "Table", roles: ColumnRoles, data: DataSection, labelled: bool | None) -> list[str]:
    """The columns of labels and categories, as far as an agent can tell before it has heard from the others."""
    names = [name for name in roles.features if name in roles.categorical or may_be_category(table.column(name))]
    if roles.target is None:
        return names
    if labelled is None:
        cells = table.column(roles.target)
        declared = data.positive or roles.target in roles.categorical
        labelled = bool(declared or may_be_category(cells) or len(cells.totals()) <= 2)
    return [roles.target] * labelled + names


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
            if (extra := with_extra_digits(column)).any():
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
        with deadline.interruptible():
            yield
    except deadline.Cutoff:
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
