"""`data.screen`: wild cells, and features that copy the target. Every rank must ask.

With D the distance of a column's farthest cell from its mean, the cells beyond D / 2 are wild if they are rare, no
cell lies between D / 6 and D / 2, and the other cells vary. A fit that has seen none of them extrapolates so far that
their held-out loss would choose the radius alone. So they are not scored, if one fold holds them all.

The held-out sums with and without a row differ by that row. So where sites keep their rows from each other, its whole
fold goes unscored: the sums of a fold are known anyway.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..common.arrays import Array, Indices, Mask
from ..common.reduction import any_of
from ..common.samples import dense, last_column, row_batches
from ..common.text import counted, quoted
from ..network.allreduce import AllReduce
from ..oracles.wasserstein import LocalDro
from ..problems.statistics import Moments
from . import disclosure
from .config.advice import advised
from .config.schema import Config
from .data import derived
from .data.dataset import Dataset, SampleBlock, class_indices
from .instance import Inputs, Instance
from .store.record import RunRecord

_FAR, _NEAR = 1 / 2, 1 / 6
_RARE = 0.05
"""The largest share of the rows that may be wild, unless that is less than one row."""
_MAX_WARNINGS = 3
_MAX_CODES = 3
_COPY = 1e-3
"""A feature copies the target if that leaves less than this share of its variance unexplained."""
_MIN_ROWS_FOR_COPY = 10


class Findings(NamedTuple):
    notes: list[str]
    unscored: dict[int, Mask]
    """For each of this rank's agents, the rows whose held-out losses must not count. It is empty if all do."""

    def added_to(self, record: RunRecord) -> RunRecord:
        return replace(record, notes=[*record.notes, *self.notes])


def screen(config: Config, inputs: Inputs[Dataset], instance: Instance[LocalDro]) -> Findings:
    if not (config.data and config.data.screen):
        return Findings([], {})
    dataset, folds, allreduce = inputs.data, inputs.folds, inputs.allreduce
    moments = instance.unclustered.statistics.pooled
    notes = _about_copies(config, dataset, moments, allreduce)
    wild = _wild_cells(dataset, moments, allreduce)
    for name in list(wild)[:_MAX_WARNINGS]:
        notes.append(_warning(config, dataset, name, wild[name], allreduce))
    if others := list(wild)[_MAX_WARNINGS:]:
        notes.append(f"Warning: there are wild cells in {quoted(others, 8)} too.")
    if not (wild and folds):
        return Findings(notes, {})

    by_fold = [
        any_of([np.isin(np.arange(folds.count), own[rows[agent]]) for rows in wild.values()])
        for agent, own in folds.of.items()
    ]
    holds = np.asarray(allreduce.max("which folds hold a column's wild cells", by_fold))
    is_unseen = holds.sum(axis=1) == 1
    unseen = [rows for rows, flag in zip(wild.values(), is_unseen, strict=True) if flag]
    spoilt = np.flatnonzero(holds[is_unseen].any(axis=0))
    keeps_rows = disclosure.smallest_group(config, dataset) > 1
    if not unseen or (keeps_rows and len(spoilt) == folds.count):
        return Findings(notes, {})
    if keeps_rows:
        note = f"The held-out scores leave out {counted(len(spoilt), 'site' if folds.by_site else 'fold')} for that."
        return Findings([*notes, note], {agent: np.isin(own, spoilt) for agent, own in folds.of.items()})
    unscored = {agent: np.any([rows[agent] for rows in unseen], axis=0) for agent in folds.of}
    return Findings([*notes, "The held-out scores leave such rows out."], unscored)


def _wild_cells(dataset: Dataset, moments: Moments, allreduce: AllReduce) -> dict[str, dict[int, Mask]]:
    """For each of the table's columns that has some, those of each of this rank's agents."""
    encoding = dataset.encoding
    reach = np.maximum(moments.upper - moments.mean, moments.mean - moments.lower)
    # Cells at that distance can be no larger a share of the rows than variance / distance^2.
    may_be_rare = moments.varies & (moments.variance <= max(_RARE, 1.25 / dataset.rows) * reach**2)
    names = [name for name in encoding.columns_of_numbers(dataset.classes) if may_be_rare[encoding.spans[name][0]]]
    if not names:
        return {}
    columns = np.array([encoding.spans[name][0] for name in names])
    flags = [any_of(_gaps(block, columns, moments.mean[columns], reach[columns])) for block in dataset.blocks.values()]
    has_no_gap, others_vary = allreduce.max("whether a gap parts a column's farthest cells from the others", flags)

    def far_rows(block: SampleBlock, column: int) -> Mask:
        return np.abs(dense(block.values[:, [column]])[:, 0] - moments.mean[column]) > _FAR * reach[column]

    return {
        names[k]: {agent: far_rows(block, columns[k]) for agent, block in dataset.blocks.items()}
        for k in np.flatnonzero(others_vary & ~has_no_gap)
    }


def _gaps(block: SampleBlock, columns: Indices, mean: Array, reach: Array) -> Mask:
    """For each column: whether some cell is neither near nor far, and whether the near ones differ.

    A cell at the mean may have been filled in, and does not count.
    """
    has_no_gap = np.zeros(len(columns), dtype=bool)
    lowest, highest = np.full((2, len(columns)), [[np.inf], [-np.inf]])
    for rows in row_batches(block.values):
        left = np.flatnonzero(~has_no_gap)
        offsets = (dense(block.values[rows][:, columns[left]]) - mean[left]) / reach[left]
        distances = np.abs(offsets)
        has_no_gap[left] = ((distances > _NEAR) & (distances <= _FAR)).any(axis=0)
        is_near = (distances <= _NEAR) & (distances > 1e-9)
        lowest[left] = np.minimum(lowest[left], offsets.min(axis=0, where=is_near, initial=np.inf))
        highest[left] = np.maximum(highest[left], offsets.max(axis=0, where=is_near, initial=-np.inf))
    return np.array([has_no_gap, ~has_no_gap & (lowest < highest)])


def _warning(config: Config, dataset: Dataset, name: str, wild: dict[int, Mask], allreduce: AllReduce) -> str:
    """Under masks or a minimum of rows it names only the column. Otherwise also its extreme cell, which all know."""
    assert config.data
    if config.is_discreet:
        return (
            f"Warning: '{name}' has a wild cell, far from all its others, which distorts the fit. Each site can find "
            "its own by sorting that column. Correct it, or name it in data.missing_values."
        )
    encoding = dataset.encoding

    def farthest(block: SampleBlock, rows: Mask) -> list[tuple[float, str]]:
        values = dense(block.values[rows][:, encoding.spans[name]])[:, 0]
        ends = {int(values.argmin()), int(values.argmax())} if len(values) else set()
        lines = block.lines[rows]
        return [(derived.untransformed(values[k], encoding, name), f"{block.source}, row {lines[k]}") for k in ends]

    local = [farthest(block, wild[agent]) for agent, block in dataset.blocks.items()]
    cells = [cell for cells in allreduce.allgather("a column's wild extremes, and their rows", local) for cell in cells]
    value, place = max(cells, key=lambda cell: abs(cell[0]))
    complaint = f"Warning: {place}, column '{name}': {value:.12g} is far from the other cells, and distorts the fit."
    codes = list(dict.fromkeys(f"{value:.12g}" for value, _ in cells))
    fix = config.data.counting_as_missing(name, codes) if len(codes) <= _MAX_CODES else ""
    return advised(complaint, {"If it stands for a missing value": fix})


def _about_copies(config: Config, dataset: Dataset, moments: Moments, allreduce: AllReduce) -> list[str]:
    """From the share of each feature's variance that the target explains: r^2, or for labels the correlation ratio."""
    if dataset.rows < _MIN_ROWS_FOR_COPY * max(len(dataset.classes) - 1, 1) or not moments.varies[-1]:
        return []
    if moments.has_products and len(dataset.classes) <= 2:
        explained = moments.covariance[-1] ** 2 / moments.variance[-1]
    else:
        explained = _explained_variances(dataset, moments, allreduce)
    is_copy = (explained > (1 - _COPY) * moments.variance) & moments.varies
    encoding = dataset.encoding
    names = [name for name in encoding.features if is_copy[encoding.spans[name]].any()]
    if not names:
        return []
    assert config.data
    complaint = f"Warning: {quoted(names, 3)} copies the target, or nearly so. Will it be known when you predict?"
    fix = derived.leaving_out(names, encoding, config.data) if len(names) < len(encoding.features) else ""
    return [advised(complaint, {"If not": fix})]


def _explained_variances(dataset: Dataset, moments: Moments, allreduce: AllReduce) -> Array:
    """By regressors that are orthogonal: the labels' indicators, or the centred target."""

    def sums(block: SampleBlock) -> Array:
        if dataset.classes:
            regressors = 1.0 * (class_indices(block.values) == np.arange(len(dataset.classes))[:, None])
        else:
            regressors = last_column(block.values)[None] - moments.mean[-1]
        weighted = regressors * block.masses
        products = weighted @ block.values - np.outer(weighted.sum(axis=1), moments.mean)
        return np.column_stack([products, (weighted * regressors).sum(axis=1)])

    total = allreduce.sum("the columns' sums of products with the target", list(map(sums, dataset.blocks.values())))
    return (total[:, :-1] ** 2 / total[:, -1:]).sum(axis=0) / moments.count
