"""`data.min_rows`: a site sends nothing that rests on fewer rows than that. It refuses to take part instead.

There are two kinds of test. Before any label is sent, every label, level and weight must be shared by enough rows.
Before any sum of samples is sent, no linear combination of the columns may isolate too few rows: see `SiteRows`.

A cell's digits can isolate its row too. If all of a column's cells but one are multiples of a step such as 0.1, the
last digits of its sum of products with another column are that cell's times the other's. So a cell with far more
digits than its column, such as an imputed mean, gives its row away.
"""

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ...common import deadline
from ...common.arrays import EPSILON, Array, Indices, Mask
from ...common.errors import InputError, PrivateInputError
from ...common.samples import Samples, compressed, dense, is_sparse, row_batches, side_by_side
from ...common.text import counted, folded, listed, quoted
from ...problems.leverage import IsolatedRows, IsolationTest
from ..config.advice import advised, setting
from ..config.data import DataSection
from .column_roles import ColumnRoles
from .columns import likely_categories
from .dataset import ABSENT, Dataset, Encoding, SampleBlock, class_indices
from .derived import leaving_out

if TYPE_CHECKING:
    from .tables import Cells, Table

_MAX_DETAILS = 20
_STEPS = np.outer(10.0 ** np.arange(8, -9, -1), [1, 0.5]).ravel()
"""The grids that a column's cells may lie on. Each step is a multiple of the next."""
_SAMPLED_CELLS = 64
_HEAD_ROWS = 20
_USUAL_FRACTION = 3 / 4
_FAR_FINER = 1e-4
_GRID_TOLERANCE = 64 * EPSILON

_Groups = dict[str, Counter[str]]
"""For each of some columns, the number of rows with each value, which is given in words."""


def require_large_groups(table: "Table", roles: ColumnRoles, data: DataSection, has_labels: bool | None) -> None:
    """The first test of a table: it has enough rows, and enough with each label, level and weight."""
    if len(table.lines) < (data.min_rows or 0):
        start = f"{table.source}: data.min_rows is {data.min_rows}, but it has"
        advice = "Leave that site out, or lower the key."
        raise PrivateInputError(
            f"{start} only {counted(len(table.lines), 'row')} of use. {advice}", f"{start} fewer rows. {advice}"
        )
    groups = _label_groups(table, _likely_categories(table, roles, data, has_labels), roles, data)
    if roles.weight is not None:
        # Rows are both counted and weighed. So the totals show the weight of the unusual rows, and of those with a gap.
        _, counts = np.unique(table.column(roles.weight).weights(), return_counts=True)
        groups[roles.weight] = Counter({"not the usual one": int(counts.sum() - counts.max())})
        if data.missing == "impute":
            for name, gaps in zip(roles.features, table.gaps(roles.features).tolist(), strict=True):
                groups.setdefault(name, Counter({ABSENT: gaps}))
    _refuse_small_groups(table, groups, roles, data)


def require_common_labels(table: "Table", names: Iterable[str], roles: ColumnRoles, data: DataSection) -> None:
    """Each label in these columns has enough rows."""
    _refuse_small_groups(table, _label_groups(table, names, roles, data), roles, data)


def common_spellings(counts: dict[str, int], min_rows: int) -> frozenset[str]:
    """The spellings that enough rows have. A label with no such spelling is given in lower case."""
    common = {label for label, count in counts.items() if count >= min_rows}
    others = set(map(folded, counts)) - set(map(folded, common))
    return frozenset(common | others)


def _likely_categories(table: "Table", roles: ColumnRoles, data: DataSection, has_labels: bool | None) -> list[str]:
    """The columns of labels and categories, as far as an agent can tell before it has heard from the others."""
    categories = {*roles.categorical, *likely_categories(table, roles.features)}
    names = [name for name in roles.features if name in categories]
    if roles.target is None:
        return names
    if has_labels is None:
        cells = table.column(roles.target)
        declared = data.positive or roles.target in roles.categorical
        has_labels = bool(declared or likely_categories(table, [roles.target]) or len(cells.label_counts()) <= 2)
    return [roles.target, *names] if has_labels else names


def _label_groups(table: "Table", names: Iterable[str], roles: ColumnRoles, data: DataSection) -> _Groups:
    return {name: _rows_by_label(table.column(name), data.positive if name == roles.target else None) for name in names}


def _rows_by_label(cells: "Cells", positive: list[str] | None) -> Counter[str]:
    if positive:
        count = int(np.sum(cells.positions_in(positive) >= 0))
        return Counter({"positive": count, "not positive": len(cells.present) - count})
    counts = Counter({ABSENT: cells.gaps})
    for label, count in cells.label_counts().items():
        counts[f"'{folded(label)}'"] += count
    return counts


def _refuse_small_groups(table: "Table", groups: _Groups, roles: ColumnRoles, data: DataSection) -> None:
    min_rows = data.min_rows or 0
    rare = {name: (value, count) for name in groups for value, count in groups[name].items() if 0 < count < min_rows}
    if not rare:
        return
    used = Encoding(roles.features, weight=roles.weight, transforms=roles.transforms, interactions=roles.interactions)
    fixes = {} if roles.target in rare else _how_to_leave_out(list(rare), used, data)
    if all(value == ABSENT for value, _ in rare.values()):
        fixes["To leave out the rows with gaps"] = setting("data.missing", "drop")
    advice = advised("Leave that site out, remove such rows, or lower the key.", fixes)
    details = [f"{counted(count, 'row')} in which '{name}' is {value}" for name, (value, count) in rare.items()]
    start = f"{table.source}: data.min_rows is {min_rows}, but it has"
    public = f"{start} fewer rows with some value of {quoted(list(rare))}. {advice}"
    raise PrivateInputError(f"{start} only {', and '.join(details)}. {advice}", public)


def _how_to_leave_out(names: list[str], encoding: Encoding, data: DataSection) -> dict[str, str]:
    features = [name for name in names if name != encoding.weight or not data.features]
    options = [leaving_out(features, encoding, data), setting("data.weight", None) if encoding.weight in names else ""]
    return {f"To leave out {quoted(names)}": " ".join(filter(None, options))}


class SiteRows:
    """One agent's rows as its sums show them, for the test for isolated rows."""

    def __init__(self, block: SampleBlock, dataset: Dataset, min_rows: int, by_label: bool) -> None:
        """`min_rows` is the fewest that a sum may single out. With `by_label`, each label's rows are summed apart."""
        self.block = block
        self.min_rows = min_rows
        self._dataset = dataset
        self._weights = block.masses
        self._spans = dict(dataset.encoding.spans)
        target, products = str(dataset.encoding.target), dataset.encoding.products

        self.table: Samples = block.values
        self.labels = class_indices(block.values) if dataset.classes else np.zeros(len(block.lines), dtype=int)
        if len(dataset.classes) > 2:  # Each is fitted against the rest, so it is a column of its own.
            indicators = self.labels[:, None] == np.arange(1, len(dataset.classes))
            self.table = side_by_side([self.table[:, :-1], indicators], is_sparse(self.table))
            self._spans[target] = list(range(len(dataset.columns) - 1, self.table.shape[1]))
        self._categories = [span for name, span in self._spans.items() if len(span) > 1 and name not in products]
        self.groups: Indices = self.labels * by_label
        """For each row, the group that it is summed with."""
        self._grouped_by = [target] if by_label and dataset.classes else []

        self.names = [name for name, span in self._spans.items() for _ in span]
        """For each column that some site may have, the column of the file that it comes from."""
        self.column_positions: Indices = np.arange(len(self.names))
        """Where this site's columns are among those."""
        self._add_implicit_columns()

    def _add_implicit_columns(self) -> None:
        """The sums also show the weights, and the rows in which a column has extra digits, as if each were a column."""
        encoding, width = self._dataset.encoding, len(self.names)
        holds_numbers = np.ones(width, dtype=bool)
        for name in [*encoding.categories, *([str(encoding.target)] if self._dataset.classes else [])]:
            holds_numbers[self._spans.get(name, [])] = False
        added = {width + column: rows for column, rows in _extra_digits(self.table, np.flatnonzero(holds_numbers))}
        self.names *= 2
        if encoding.weight:
            added[len(self.names)] = self._weights[:, None]
            self.names.append(encoding.weight)
        if added:
            self.table = side_by_side([self.table, *added.values()], is_sparse(self.table))
            self.column_positions = np.append(self.column_positions, list(added))

    def summed_groups(self, chosen: Mask | None = None) -> Iterator[tuple[Indices, IsolationTest]]:
        """Among the chosen rows, or all: the rows of each group that is summed apart, and its test."""
        among = np.arange(len(self.groups)) if chosen is None else np.flatnonzero(chosen)
        groups = self.groups[among]
        for group in np.flatnonzero(np.bincount(groups)):
            rows = among[groups == group]
            table = self.table if len(rows) == len(self.groups) else self.table[rows]
            yield rows, IsolationTest(table, self._weights[rows], self.min_rows, self._categories)

    def isolated(self, chosen: Mask | None = None) -> list[IsolatedRows]:
        return [found for rows, test in self.summed_groups(chosen) for found in isolated_in(rows, test)]

    def causes(self, found: IsolatedRows) -> list[str]:
        """The file's columns that isolate these rows. There are none if the site itself has too few."""
        names = (self.names[position] for position in self.column_positions[found.columns].tolist())
        return list(dict.fromkeys(names)) or self._grouped_by

    def describe(self, found: IsolatedRows) -> str:
        """Such as "2 rows with ward=b"."""
        causes = self.causes(found)
        if len(causes) == 1 and (value := self._common_value(causes[0], found.rows)):
            return f"{counted(len(found.rows), 'row')} with {value}"
        return _describe_by_causes(found.rows, causes)

    def _common_value(self, name: str, rows: Indices) -> str | None:
        """The label, level, zero or one that these rows all have in a column of the file. No other value is told."""
        encoding, classes = self._dataset.encoding, self._dataset.classes
        span = self._spans.get(name)
        if not span:
            return None
        value, *others = np.unique(dense(self.table[rows][:, span]), axis=0)
        if others:
            return None
        if classes and name == encoding.target:
            return f"the label {classes[self.labels[rows[0]]]}"
        if levels := encoding.categories.get(name):
            return f"{name}={levels[int(value @ np.arange(1, len(levels)))]}"
        if name in encoding.products:
            return None
        return f"{name}={value[0]:g}" if np.isin(dense(self.table[:, span]), (0, 1)).all() else None


def isolated_in(rows: Indices, test: IsolationTest) -> Iterator[IsolatedRows]:
    """What the test of these rows finds, with the rows numbered as in the site's table."""
    return (found._replace(rows=rows[found.rows]) for found in test.isolated())


@contextmanager
def refusing_on_cutoff() -> Iterator[None]:
    """These tests may never be skipped. So a time limit that cuts them off ends the run."""
    try:
        with deadline.interruptible():
            yield
    except deadline.Cutoff:
        raise InputError("algorithm.time_limit ran out before data.min_rows was checked. Allow more time.") from None


class _Finding(NamedTuple):
    rows: Indices
    causes: list[str]
    """The file's columns that isolate them."""
    description: str


def require_none_isolated(sites: Mapping[int, SiteRows], encoding: Encoding, data: DataSection) -> None:
    findings = {}
    for agent, site in sites.items():
        with refusing_on_cutoff():
            isolated = site.isolated()
        findings[agent] = [_Finding(found.rows, site.causes(found), site.describe(found)) for found in isolated]
    _refuse_isolated(findings, {agent: site.block for agent, site in sites.items()}, encoding, data)


def require_safe_means(
    blocks: Mapping[int, SampleBlock], names: Sequence[str], encoding: Encoding, data: DataSection
) -> None:
    """The mean that fills a column's gaps is a sum over the rows that have no gap there."""
    findings: dict[int, list[_Finding]] = {agent: [] for agent in blocks}
    for agent, block in blocks.items():
        for name in names:
            column = dense(block.values[:, encoding.spans[name]])
            rows = np.flatnonzero(~np.isnan(column[:, 0]))
            for found in isolated_in(rows, IsolationTest(column[rows], block.masses[rows], data.min_rows or 1)):
                findings[agent].append(_Finding(found.rows, [name], _describe_by_causes(found.rows, [name])))
    _refuse_isolated(findings, blocks, encoding, data)


def _describe_by_causes(rows: Indices, causes: list[str]) -> str:
    count = counted(len(rows), "row")
    return f"{count} set apart by {quoted(causes, 3)}" if causes else count


def _refuse_isolated(
    findings: Mapping[int, list[_Finding]], blocks: Mapping[int, SampleBlock], encoding: Encoding, data: DataSection
) -> None:
    """For all of this rank's agents at once. The public text names only the columns."""
    public, private = [], []
    for agent, block in blocks.items():
        if not findings[agent]:
            continue
        complaint = _complaint(len(block.lines), findings[agent], encoding, data)
        heading = f"{block.source}: data.min_rows is {data.min_rows}, but agent {agent} {complaint}"
        public.append(heading)
        private.append(heading)
        for rows, _, description in findings[agent][:_MAX_DETAILS]:
            private.append(f"  It has {description}: row {listed(list(map(str, block.lines[rows])))}.")
    if public:
        raise PrivateInputError("\n".join(private), "\n".join(public))


def _complaint(row_count: int, findings: list[_Finding], encoding: Encoding, data: DataSection) -> str:
    names = list(dict.fromkeys(name for finding in findings for name in finding.causes))
    if not names:
        return "has fewer rows than that. Leave that site out, or lower the key."
    isolated_rows = np.unique(np.concatenate([finding.rows for finding in findings]))
    if 2 * len(isolated_rows) > row_count:
        return "has so few rows for its columns that most stand alone. Leave out some columns, or that site."
    # Leaving out one of its causes mends a finding, but the target cannot be left out.
    removable = [[name for name in finding.causes if name != encoding.target] for finding in findings]
    fixes = {}
    if all(removable):
        fixes = _how_to_leave_out(list(dict.fromkeys(causes[0] for causes in removable)), encoding, data)
    complaint = f"would send sums that single out fewer rows, by {quoted(names)}."
    return advised(f"{complaint} Leave that site out, correct or remove those rows, or lower the key.", fixes)


def grid_counts(column: Array) -> Array:
    """Of its first cells that are neither zero nor missing: how many lie on each grid, and last how many there are."""
    head = column[: 4 * _SAMPLED_CELLS]
    cells = head[np.abs(head) > 0]
    cells = (cells if len(cells) >= _SAMPLED_CELLS else column[np.abs(column) > 0])[:_SAMPLED_CELLS]
    return np.append(_on_grid(cells, _STEPS[:, None]).sum(axis=1), len(cells))


def round_like_cells(value: float, counts: Array) -> float:
    """Round to the usual step of a column with these `grid_counts`, which may be summed over the agents."""
    step = _usual_step(counts)
    return value if step is None else round(round(value / step) * step, 9)


def _usual_step(counts: Array) -> float | None:
    """The coarsest grid that holds most cells."""
    steps = _STEPS[counts[:-1] > _USUAL_FRACTION * counts[-1]]
    return float(steps[0]) if len(steps) else None


def _extra_digits(table: Samples, columns: Indices) -> Iterator[tuple[int, Samples]]:
    """Each of these columns with cells that have over four more decimal places than is usual, and their indicator."""
    # A cell on any grid is on the finest. So the first rows show most of the columns that have no usual step.
    off_every_grid = ~_on_grid(dense(table[:_HEAD_ROWS])[:, columns], _STEPS[-1], tolerance=2 * _GRID_TOLERANCE)
    columns = columns[off_every_grid.sum(axis=0) < (1 - _USUAL_FRACTION) * min(table.shape[0], _SAMPLED_CELLS)]
    if not len(columns):
        return
    by_column = table.tocsc() if is_sparse(table) else table

    def cells_of(column: int) -> Array:
        """Those that are stored."""
        return by_column[:, [column]].data if is_sparse(table) else table[:, column]

    usual = {column: _usual_step(grid_counts(cells_of(column))) for column in columns.tolist()}
    steps = {column: _FAR_FINER * step for column, step in usual.items() if step is not None}
    if is_sparse(table):
        are_even = [_on_grid(cells_of(column), step).all() for column, step in steps.items()]
    else:
        chosen, their_steps = list(steps), np.array(list(steps.values()))
        are_even = np.all([_on_grid(table[rows, chosen], their_steps).all(axis=0) for rows in row_batches(table)], 0)
    for (column, step), is_even in zip(steps.items(), are_even, strict=True):
        if not is_even:
            indicator = ~_on_grid(dense(by_column[:, [column]]), step)
            yield column, compressed(indicator) if is_sparse(table) else indicator


def _on_grid(cells: Array, step: Array | float, tolerance: float = _GRID_TOLERANCE) -> Mask:
    multiples = cells / step
    return np.abs(multiples - np.rint(multiples)) <= tolerance * np.abs(multiples)
