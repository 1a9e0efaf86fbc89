"""Which fold of a cross-validation each row is in.

    sums over a fold  =  sums over all rows - sums of the fit that holds the fold out

So whoever sees the fits' sums knows each fold's, and `data.min_rows` applies to each fold. A group of rows that is too
small for all folds is kept to fewer of them. If that is not enough, all sites use fewer folds.
"""

from collections.abc import Mapping
from functools import partial

import numpy as np

from ...common.arrays import Indices
from ...common.errors import SharedInputError
from ...common.reduction import any_of
from ...common.samples import dense, dense_batches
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
        site_of_row = {agent: np.full(count, agent) for agent, count in counts.items()}
        return Folds(len(dataset.sites), site_of_row, by_site=True)
    if dataset.rows == len(dataset.sites):
        raise SharedInputError("ambiguity: cross-validation holds samples out, so some agent must have two or more.")
    if sites:
        return _without_isolated_rows(sites, ambiguity.folds, config.seed, dataset, allreduce)
    return _at_random(counts, ambiguity.folds, config.seed, allreduce)


def _at_random(counts: dict[int, int], folds: int, seed: int, allreduce: AllReduce) -> Folds:
    """Round robin over the agents' shuffled rows, one agent after another. An agent's only row is in no fold."""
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
    """The most folds in which every site has rows. A site that skipped a fold would show in that fold's sums."""
    orders = {agent: _stratified_order(site, stream(seed, Stream.FOLDS, agent)) for agent, site in sites.items()}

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
    return Folds(count, dealt, (note,) if count < wanted else ())


def _stratified_order(site: SiteRows, random: np.random.Generator) -> Indices:
    """The rows by label, then by each column of two values with the most uneven first, and then at random."""
    table = site.table
    count, width = table.shape
    highest, lowest = (dense(extreme).ravel() for extreme in (table.max(axis=0), table.min(axis=0)))
    at_highest = np.zeros(width, dtype=int)
    is_two_valued = np.ones(width, dtype=bool)
    for batch in dense_batches(table):
        at_highest += (batch == highest).sum(axis=0)
        is_two_valued &= ((batch == highest) | (batch == lowest)).all(axis=0)
    columns = np.flatnonzero(is_two_valued)
    unevenness = np.abs(at_highest[columns] / count - 0.5)
    columns = columns[np.argsort(unevenness, kind="stable")]
    # Eight columns make a byte, of which the last is the highest bit.
    bits = (batch[:, columns] == highest[columns] for batch in dense_batches(table))
    keys = np.vstack([np.packbits(batch, axis=1, bitorder="little") for batch in bits])
    return np.lexsort([random.permutation(count), *keys.T, site.labels])  # The last key comes first.


def _dealt_safely(site: SiteRows, order: Indices, count: int) -> Indices:
    """Each row's fold: round robin in this order, and then rows move until no fold isolates any.

    They only ever move to lower folds. So it ends, at worst with all in the first, as the whole table passes the test.
    """
    folds = np.empty(len(order), dtype=int)
    folds[order] = np.arange(len(order)) % count
    while True:
        for fold in range(count - 1, 0, -1):
            while isolated := site.isolated(folds == fold):
                rows = order[np.isin(order, np.concatenate([found.rows for found in isolated]))]
                smallest_first = np.argsort(np.bincount(folds, minlength=fold)[:fold], kind="stable")
                folds[rows] = np.resize(smallest_first, len(rows))
        if (folds == 0).all() or not (isolated := site.isolated(folds == 0)):
            return folds
        for found in isolated:  # The first fold has none below it, so it takes in rows like those that stand apart.
            others = np.flatnonzero((folds > 0) & (site.groups == site.groups[found.rows[0]]))
            likeness = np.abs(site.table[others] @ found.combination[:-1] + found.combination[-1])
            wanted = max(site.min_rows - len(found.rows), 1)
            most_alike = others[np.argsort(-likeness, kind="stable")[:wanted]]
            folds[most_alike if len(others) else folds > 0] = 0


def _require_spread_labels(
    sites: Mapping[int, SiteRows], dealt: dict[int, Indices], count: int, dataset: Dataset, allreduce: AllReduce
) -> None:
    """A fit that holds out all the rows of a label learns nothing of it."""
    labels = len(dataset.classes)
    if not labels:
        return
    cells = [
        np.bincount(dealt[agent] * labels + site.labels, minlength=count * labels) for agent, site in sites.items()
    ]
    rows = allreduce.sum("the rows of each label in each fold", cells).reshape(count, labels)
    in_one_fold = (np.count_nonzero(rows, axis=0) == 1) & (rows.sum(axis=0) > 1)
    if in_one_fold.any():
        label = dataset.classes[in_one_fold.argmax()]
        raise SharedInputError(
            f"data.min_rows: the label {label} is too rare at every site to be dealt into two folds. {_ADVICE}"
        )
