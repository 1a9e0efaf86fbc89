"""What the agents can learn of each other's rows, in words. docs/privacy.md has the reasons."""

import numpy as np

from ...arrays import Array
from ...network.totals import Totals
from ...tally import whether
from ...text import counted, listed
from ..data.dataset import Block, Dataset
from ..schema import Config

_REVEALING = 2
"""The sums and the sums of products of this many samples give the samples away."""
_ROUNDED = (
    "Under masks the hull is rounded outward to a coarse grid. So the bounds are for a somewhat larger box than that "
    "of the samples. For the same optimum as without masks, set ambiguity.support to a box, or to none."
)


def notes(config: Config, dataset: Dataset, totals: Totals) -> list[str]:
    """Every rank must ask."""
    assert config.ambiguity
    sizes = [_sizes(dataset, block) for block in dataset.blocks.values()]
    if not totals.masked:
        return _in_the_clear(_groups(dataset), sizes, totals)
    hull = config.ambiguity.support in ("hull", "label_hull") and config.ambiguity.radius != 0
    return [*_in_the_totals(_groups(dataset), sizes, totals, _folds(config)), *[_ROUNDED] * hull]


def _in_the_clear(groups: list[str], sizes: list[Array], totals: Totals) -> list[str]:
    def first(own: Array) -> str:
        few = np.flatnonzero((own > 0) & (own <= _REVEALING))
        return next((f"{counted(int(own[k]), 'row')}{groups[k]}" for k in few), "")

    found = totals.world.everyone(list(map(first, sizes)), "any group of rows that the agent's sums give away")
    if not (agents := [f"agent {agent} has {own}" for agent, own in enumerate(found) if own]):
        return []
    return [
        f"Warning: where an agent has {_REVEALING} rows or fewer, in all or of one label or category, its sums can "
        f"give its samples away to a neighbour: {listed(agents, 3)}. With a file for each agent, network.masked hides "
        "their sums. With data.min_rows such an agent refuses to take part."
    ]


def _in_the_totals(groups: list[str], sizes: list[Array], totals: Totals, folds: int) -> list[str]:
    """An agent can subtract its own part from a total, and one fold's total from another's."""
    total = totals.add_up("the rows of each label and category", sizes)
    few = [whether((total > own) & (total - own <= _REVEALING * folds)) for own in sizes]
    exposed = np.flatnonzero(totals.peak("whether the totals give a group of rows away", few)).tolist()
    if not exposed:
        return []
    what = "rows at all" if exposed[0] == 0 else listed([f"rows{groups[k]}" for k in exposed], 3)
    return [
        f"Warning: beside one agent's own there are so few {what} that the totals{' of the folds' * (folds > 1)} can "
        "give them away to that agent. Masks cannot prevent that. With data.min_rows an agent with so few refuses."
    ]


def _groups(dataset: Dataset) -> list[str]:
    """The sets of rows that a sum of products singles out, each as words to follow "rows"."""
    encoding, groups = dataset.encoding, ["", *(f" with the label {label}" for label in dataset.classes)]
    for name in encoding.features:
        groups += [f" with {name}={level}" for level in encoding.categories.get(name, "01")]
    return groups


def _sizes(dataset: Dataset, block: Block) -> Array:
    """Of those groups. A column of zeros and ones is as good as a category, and other numbers single out no rows."""
    rows, labels, encoding = len(block.lines), len(dataset.classes), dataset.encoding
    sizes = [rows, *(np.bincount(np.maximum(block.values[:, -1], 0).astype(int), minlength=labels) if labels else ())]
    zeros, ones = (np.count_nonzero(block.values == value, axis=0) for value in (0, 1))
    for span in (encoding.spans[name] for name in encoding.features):
        sizes += [rows - ones[span].sum(), *ones[span]] if (zeros[span] + ones[span] == rows).all() else [rows, rows]
    return np.array(sizes)


def _folds(config: Config) -> int:
    ambiguity = config.ambiguity
    return ambiguity.folds if ambiguity and (ambiguity.radius == "auto" or ambiguity.validation) else 1


def still_seen(config: Config, dataset: Dataset) -> list[tuple[str, str]]:
    """Labelled lines on what masks do not hide."""
    if not (config.network and config.network.masked):
        return []
    names = [*[f"the labels {listed(dataset.classes)}"] * bool(dataset.classes)]
    names += [f"the levels of {listed(list(dataset.encoding.categories))}"] * bool(dataset.encoding.categories)
    facts = {
        "the config, the graph, and the names of the files and of all their columns": True,
        f"{' and '.join(names)}, but not who holds which": names,
        "the network's totals: counts, means, covariances, and each step's cost, gradient and Hessian": True,
        "each column's range, rounded outward to a grid of half a standard deviation to one": True,
        "the least and the greatest weight, rounded outward to powers of two": dataset.encoding.weight,
        f"the totals of each fold, and each agent's number of rows modulo {_folds(config)}": _folds(config) > 1,
        "each agent's simulated time, which shows how many rows it has": config.network.clock,
        "the model, its bounds, and when each message is sent": True,
        "within one process everything, so give each site a rank of its own": True,
    }
    lines = [text for text, holds in facts.items() if holds]
    return list(zip(["still seen", *[""] * len(lines)], lines, strict=False))
