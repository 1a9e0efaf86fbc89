"""Which fold of a cross-validation each row is in.

The sums of all rows, less those of a fit that holds a fold out, are that fold's own. So `data.min_rows` applies to each
fold. A group of rows that is too small to go round is kept to fewer folds, and if that is not enough, all sites use
fewer folds.
"""

from collections.abc import Mapping
from functools import partial

import numpy as np

from ...common.arrays import Indices
from ...common.errors import SharedInputError
from ...common.reduction import any_of
from ...common.streams import Stream, stream
from ...network.allreduce import AllReduce
from ...network.privacy import Cleartext
from ..config.schema import Config
from .dataset import Dataset, Folds
from .min_rows import SiteRows, refusing_on_cutoff

_ADVICE = (
    "Set ambiguity.radius to a number and ambiguity.validation to null, which needs no folds. "
    "Or lower data.min_rows, or leave out rare categories and labels."
)


def assign_folds(config: Config, dataset: Dataset, allreduce: AllReduce, sites: Mapping[int, SiteRows]) -> Folds | None:
    """None if there is no cross-validation. `sites` are given where `data.min_rows` applies. Every rank must ask."""
    ambiguity = config.ambiguity
    if not (ambiguity and (ambiguity.radius == "auto" or ambiguity.validation)):
        return None
    counts = {agent: len(block.lines) for agent, block in dataset.blocks.items()}
    if ambiguity.validation == "sites":
        if len(dataset.sites) < 2:
            raise SharedInputError(
                "ambiguity.validation: there is only one site to hold out. Use folds, or name a data.site."
            )
        return Folds(
            len(dataset.sites), {agent: np.full(count, agent) for agent, count in counts.items()}, by_site=True
        )
    if dataset.rows == len(dataset.sites):
        raise SharedInputError("ambiguity: cross-validation holds samples out, so some agent must have two or more.")
    if sites:
        return _without_isolated_rows(sites, ambiguity.folds, config.seed, dataset, allreduce)
    return _at_random(counts, ambiguity.folds, config.seed, allreduce)


def _at_random(counts: dict[int, int], folds: int, seed: int, allreduce: AllReduce) -> Folds:
    """An agent goes on where the last left off, and its only row is in no fold."""
    offsets = allreduce.allgather(Cleartext.FOLD_OFFSET, [count % folds for count in counts.values()])
    firsts = np.cumsum([0, *offsets])
    dealt = {
        agent: (stream(seed, Stream.FOLDS, agent).permutation(count) + firsts[agent]) % folds
        for agent, count in counts.items()
    }
    return Folds(folds, {agent: local if len(local) > 1 else np.full(1, -1) for agent, local in dealt.items()})


def _without_isolated_rows(
    sites: Mapping[int, SiteRows], wanted: int, seed: int, dataset: Dataset, allreduce: AllReduce
) -> Folds:
    """With the most folds in which every site has rows. A site that skipped one would show in the difference."""
    orders = {agent: _stratified(site, stream(seed, Stream.FOLDS, agent)) for agent, site in sites.items()}

    def dealt_into(count: int) -> dict[int, Indices]:
        with refusing_on_cutoff():
            return {agent: _dealt_safely(site, orders[agent], count) for agent, site in sites.items()}

    for count in range(wanted, 1, -1):
        dealt = allreduce.world.on_all_ranks(partial(dealt_into, count), quotes_data=False)
        short = [any_of(len(np.unique(local)) < min(count, len(local))) for local in dealt.values()]
        if not allreduce.max("whether a site cannot fill so many folds", short):
            break
    else:
        raise SharedInputError(
            "data.min_rows: some site's rows cannot be dealt into even two folds without the sums of one singling out "
            f"too few of them. {_ADVICE}"
        )
    _require_spread_labels(sites, dealt, count, dataset, allreduce)
    note = f"Cross-validation uses {count} folds and not {wanted}, as more would break data.min_rows at some site."
    return Folds(count, dealt, (note,) * (count < wanted))


def _stratified(site: SiteRows, random: np.random.Generator) -> Indices:
    """The rows by label, then by each column of two values with the most uneven first, and then at random."""
    table = site.table
    highest = table == table.max(axis=0)
    two_valued = highest[:, (highest | (table == table.min(axis=0))).all(axis=0)]
    unevenness = np.abs(two_valued.mean(axis=0) - 0.5)
    return np.lexsort(
        [random.permutation(len(table)), *two_valued.T[np.argsort(unevenness, kind="stable")], site.labels]
    )


def _dealt_safely(site: SiteRows, order: Indices, count: int) -> Indices:
    """Rows only ever move to lower folds, so it ends: at worst with all in the first, as the whole table passes."""
    folds = np.empty(len(order), dtype=int)
    folds[order] = np.arange(len(order)) % count
    while True:
        for fold in range(count - 1, 0, -1):
            while isolated := site.isolated(folds == fold):
                _spread(folds, order[np.isin(order, np.concatenate([found.rows for found in isolated]))], fold)
        if (folds == 0).all() or not (isolated := site.isolated(folds == 0)):
            return folds
        for found in isolated:  # The first fold has none below it, so it takes in rows like those that stand apart.
            others = np.flatnonzero((folds > 0) & (site.groups == site.groups[found.rows[0]]))
            likeness = np.abs(site.table[others] @ found.combination[:-1] + found.combination[-1])
            wanted = max(site.min_rows - len(found.rows), 1)
            folds[others[np.argsort(-likeness, kind="stable")[:wanted]] if len(others) else folds > 0] = 0


def _spread(folds: Indices, rows: Indices, below: int) -> None:
    """Deals the rows out among the folds below, starting with the smallest."""
    targets = np.argsort(np.bincount(folds, minlength=below)[:below], kind="stable")
    folds[rows] = np.resize(targets, len(rows))


def _require_spread_labels(
    sites: Mapping[int, SiteRows], dealt: dict[int, Indices], count: int, dataset: Dataset, allreduce: AllReduce
) -> None:
    """A fit that holds out all the rows of a label learns nothing of it."""
    if not (labels := len(dataset.classes)):
        return
    cells = [
        np.bincount(dealt[agent] * labels + site.labels, minlength=count * labels) for agent, site in sites.items()
    ]
    rows = allreduce.sum("the rows of each label in each fold", cells).reshape(count, labels)
    for label in np.flatnonzero((np.count_nonzero(rows, axis=0) == 1) & (rows.sum(axis=0) > 1)).tolist():
        raise SharedInputError(
            f"data.min_rows: the label {dataset.classes[label]} is too rare at every site to be dealt into two folds. "
            f"{_ADVICE}"
        )
