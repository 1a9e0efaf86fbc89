"""`data.screen`: wild cells, and features that copy the target. Every rank must ask.

A column's wild cells are a few that a wide gap parts from all the others, by their distance from the mean. A fit
extrapolates so far to them that their held-out loss would choose the radius alone. So they are not scored.

The held-out sums with and without a row differ by that row. So where sites keep their rows from each other, its whole
fold goes unscored: the sums of a fold are known anyway.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..common.arrays import Array, Indices, Mask
from ..common.reduction import any_of
from ..common.samples import dense, row_batches
from ..common.text import counted, quoted
from ..network.allreduce import AllReduce
from ..oracles.wasserstein import LocalDro
from ..problems.statistics import Moments
from . import disclosure
from .config.advice import advised
from .config.schema import Config
from .data import derived
from .data.dataset import ABSENT, Dataset, SampleBlock, class_indices
from .instance import Inputs, Instance
from .store.record import RunRecord

_FAR = 0.5 ** np.arange(1, 9)[:, None]
_NEAR = _FAR / np.array([3, *[4] * 7])[:, None]
"""The gaps that are looked for, as fractions of the distance of the column's farthest cell."""
_RARE = 0.05
"""The largest share of the rows beyond the first gap, unless that is less than a few rows."""
_FEW = 3
"""The most cells of one agent beyond any later gap."""
_MAX_SPOILT_FOLDS = 2
"""Of one column. With wild cells in more folds, every fit has seen several, and does not extrapolate."""
_HEAD_ROWS = 100
"""They rule out most columns."""
_MAX_WARNINGS = 3
_MAX_CODES = 4
_COPY = 1e-3
"""A feature copies the target if that leaves less than this share of its variance unexplained."""
_MIN_ROWS_FOR_COPY, _MAX_ROWS_FOR_COPY = 10, 1000


class Findings(NamedTuple):
    notes: list[str]
    unscored: dict[int, Mask]
    """For each of this rank's agents, the rows whose held-out losses must not count. It is empty if all do."""
    has_wild_target: bool = False

    def added_to(self, record: RunRecord) -> RunRecord:
        return replace(record, notes=[*record.notes, *self.notes])


def screen(config: Config, inputs: Inputs[Dataset], instance: Instance[LocalDro]) -> Findings:
    if not (config.data and config.data.screen and config.fits_model):
        return Findings([], {})
    dataset, folds, allreduce = inputs.data, inputs.folds, inputs.allreduce
    moments = instance.unclustered.statistics.pooled
    notes = _about_copies(config, dataset, moments, allreduce)
    wild = _wild_cells(dataset, moments, allreduce)
    for name in list(wild)[:_MAX_WARNINGS]:
        notes.append(_warning(config, dataset, name, wild[name], allreduce))
    if others := list(wild)[_MAX_WARNINGS:]:
        notes.append(f"Warning: there are wild cells in {quoted(others, 8)} too.")
    findings = Findings(notes, {}, has_wild_target=dataset.encoding.target in wild)
    if not (wild and folds):
        return findings
    if not disclosure.keeps_rows_apart(config, dataset):
        unscored = {agent: np.any([rows[agent] for rows in wild.values()], axis=0) for agent in folds.of}
        return findings._replace(notes=[*notes, "The held-out scores leave such rows out."], unscored=unscored)

    by_fold = [
        any_of([np.isin(np.arange(folds.count), own[rows[agent]]) for rows in wild.values()])
        for agent, own in folds.of.items()
    ]
    holds = np.asarray(allreduce.max("which folds hold a column's wild cells", by_fold))
    spoilt = np.flatnonzero(holds[holds.sum(axis=1) <= _MAX_SPOILT_FOLDS].any(axis=0))
    if not 0 < len(spoilt) < folds.count:
        return findings
    note = f"The held-out scores leave out {counted(len(spoilt), 'site' if folds.by_site else 'fold')} for that."
    unscored = {agent: np.isin(own, spoilt) for agent, own in folds.of.items()}
    return findings._replace(notes=[*notes, note], unscored=unscored)


def _wild_cells(dataset: Dataset, moments: Moments, allreduce: AllReduce) -> dict[str, dict[int, Mask]]:
    """For each of the table's columns that has some, those of each of this rank's agents."""
    encoding = dataset.encoding
    reach = np.maximum(moments.upper - moments.mean, moments.mean - moments.lower)
    # Cells at that distance can be no larger a share of the rows than variance / distance^2.
    may_be_rare = moments.varies & (moments.variance <= max(_RARE, _FEW / dataset.rows) * reach**2)
    names = [name for name in encoding.columns_of_numbers(dataset.classes) if may_be_rare[encoding.spans[name][0]]]
    if not names:
        return {}
    columns = np.array([encoding.spans[name][0] for name in names])
    flags = [any_of(_gaps(block, columns, moments.mean[columns], reach[columns])) for block in dataset.blocks.values()]
    is_no_gap, others_vary = allreduce.max("whether a gap parts a column's farthest cells from the others", flags)
    cuts = np.where(others_vary & ~is_no_gap, _FAR, np.inf).min(axis=0) * reach[columns]

    def far_rows(block: SampleBlock, k: int) -> Mask:
        return np.abs(dense(block.values[:, [columns[k]]])[:, 0] - moments.mean[columns[k]]) > cuts[k]

    return {
        names[k]: {agent: far_rows(block, k) for agent, block in dataset.blocks.items()}
        for k in np.flatnonzero(np.isfinite(cuts)).tolist()
    }


def _gaps(block: SampleBlock, columns: Indices, mean: Array, reach: Array) -> Mask:
    """By gap and column: whether a cell lies in it or too many beyond it; and whether the nearer cells differ.

    A cell at the mean may have been filled in, and does not count.
    """
    shape = len(_FAR), len(columns)
    is_no_gap, beyond = np.zeros(shape, dtype=bool), np.zeros(shape)
    lowest, highest = np.full(shape, np.inf), np.full(shape, -np.inf)
    after_head = (slice(max(rows.start, _HEAD_ROWS), rows.stop) for rows in row_batches(block.values))
    for rows in [slice(_HEAD_ROWS), *after_head]:
        left = np.flatnonzero(~is_no_gap.all(axis=0))
        offsets = (dense(block.values[rows][:, columns[left]]) - mean[left])[:, None] / reach[left]
        distances = np.abs(offsets)
        beyond[1:, left] += (distances > _FAR[1:]).sum(axis=0)
        is_no_gap[:, left] |= ((distances > _NEAR) & (distances <= _FAR)).any(axis=0) | (beyond[:, left] > _FEW)
        is_near = (distances <= _NEAR) & (distances > 1e-9)
        lowest[:, left] = np.minimum(lowest[:, left], np.where(is_near, offsets, np.inf).min(axis=0, initial=np.inf))
        highest[:, left] = np.maximum(highest[:, left], np.where(is_near, offsets, -np.inf).max(0, initial=-np.inf))
    return np.array([is_no_gap, ~is_no_gap & (lowest < highest)])


def _warning(config: Config, dataset: Dataset, name: str, wild: dict[int, Mask], allreduce: AllReduce) -> str:
    """Under masks or a minimum of rows it names only the column. Otherwise also the cell."""
    assert config.data
    if config.is_discreet:
        return (
            f"Warning: '{name}' has a wild cell, far from all its others, which distorts the fit. Each site can find "
            "its own by sorting that column. Correct it, or name it in data.missing_values."
        )
    encoding = dataset.encoding

    def farthest(block: SampleBlock, rows: Mask) -> list[tuple[float, str]]:
        values = dense(block.values[rows][:, encoding.spans[name]])[:, 0]
        _, firsts = np.unique(values, return_index=True)
        ends = firsts if len(firsts) <= _MAX_CODES else firsts[[0, -1]]
        lines = block.lines[rows]
        return [
            (derived.untransformed(values.item(k), encoding, name), f"{block.source}, row {lines[k]}")
            for k in ends.tolist()
        ]

    local = [farthest(block, wild[agent]) for agent, block in dataset.blocks.items()]
    cells = [cell for cells in allreduce.allgather("a column's wild cells, and their rows", local) for cell in cells]
    value, place = max(cells, key=lambda cell: abs(cell[0]))
    complaint = f"Warning: {place}, column '{name}': {value:.12g} is far from the other cells, and distorts the fit."
    codes = list(dict.fromkeys(f"{value:.12g}" for value, _ in cells))
    fix = config.data.counting_as_missing(name, codes) if len(codes) <= _MAX_CODES else ""
    return advised(complaint, {"If it stands for a missing value": fix})


def _about_copies(config: Config, dataset: Dataset, moments: Moments, allreduce: AllReduce) -> list[str]:
    """A feature is a copy if it is one at every agent that has the rows to tell, and there is such an agent."""
    flags = []
    for block in dataset.blocks.values():
        rows = dense(block.values[:: len(block.lines) // _MAX_ROWS_FOR_COPY + 1])
        shares = _unexplained_shares(rows, dataset, moments)
        flags.append(any_of([shares <= _COPY, shares > _COPY]))
    is_copy, is_none = allreduce.max("whether a feature follows from the target", flags)
    encoding = dataset.encoding
    names = [name for name in encoding.features if (is_copy & ~is_none)[encoding.spans[name]].any()]
    if not names:
        return []
    assert config.data
    complaint = f"Warning: {quoted(names, 3)} copies the target, or nearly so. Will it be known when you predict?"
    fix = derived.leaving_out(names, encoding, config.data) if len(names) < len(encoding.features) else ""
    return [advised(complaint, {"If not": fix})]


def _unexplained_shares(rows: Array, dataset: Dataset, moments: Moments) -> Array:
    """Of each column's variance: what is left after a regression on the target, or on the labels' indicators.

    Cells that were filled in do not count. It is NaN if the others are too few, or all alike.
    """
    cells = rows - moments.mean
    is_given = np.abs(cells) > 1e-9 * moments.deviation
    for name, levels in dataset.encoding.categories.items():
        if ABSENT in levels[1:]:
            span = dataset.encoding.spans[name]
            is_given[:, span] = rows[:, [span[levels.index(ABSENT) - 1]]] == 0

    with np.errstate(all="ignore"):
        counts = is_given.sum(axis=0)
        centred = is_given * (cells - (is_given * cells).sum(axis=0) / counts)
        squares = np.square(centred).sum(axis=0)
        if dataset.classes:
            indicators = 1.0 * (class_indices(rows) == np.arange(len(dataset.classes))[:, None])
            sizes = indicators @ is_given
            explained = np.nansum((indicators @ centred) ** 2 / sizes, axis=0)
            can_tell = counts - sizes.max(axis=0) >= _FEW
        else:
            target = is_given * (cells[:, -1:] - cells[:, -1] @ is_given / counts)
            explained = (target * centred).sum(axis=0) ** 2 / np.square(target).sum(axis=0)
            can_tell = True
        can_tell &= (counts >= _MIN_ROWS_FOR_COPY) & (squares > 1e-12 * counts * moments.variance) & moments.varies
        return np.where(can_tell, 1 - explained / squares, np.nan)
