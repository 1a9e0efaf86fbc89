"""Branch and bound over the master's integers, in one tree for the whole run.

New cuts only raise the master's cost, so the leaves' bounds stay true from round to round. A leaf is solved again only
when it has the lowest. That is far less work than a new search in each round, as long as the tree stays small.
If the lowest leaves are slow to give whole integers, the search dives: it follows one child down from such a leaf.
"""

from typing import NamedTuple, Self

import numpy as np

from ...common import deadline
from ...common.arrays import Array
from .master import Relaxation

MAX_LEAVES = 3000
"""Beyond this, HiGHS's own cuts and heuristics are worth a new search in each round."""
_WHOLE = 1e-9
_BRANCHINGS_BEFORE_DIVE = 50


class Tree(NamedTuple):
    """Its leaves together hold every choice of the integers. Each has their bounds, and a bound on the cost."""

    lower: Array
    upper: Array
    bounds: Array
    gains: Array
    """For rounding each integer down and up: the sum of the rises in cost per unit so far, and their number."""
    branches: Array
    """For each leaf that is yet to be solved: the integer, the way and the distance by which it was rounded."""

    @classmethod
    def root(cls, lower: Array, upper: Array, bound: float) -> Self:
        no_gains = np.zeros((2, 2, len(lower)))
        return cls(lower[None], upper[None], np.array([bound]), no_gains, np.zeros((1, 3)))


def next_integers(tree: Tree, relaxation: Relaxation, cutoff: float) -> tuple[Tree, Array | None]:
    """Branch until a leaf has a minimiser with whole integers, and return that.

    It is None if all leaves reach the cutoff, if there are too many, or if time is up.
    """
    integer, gains = relaxation.master.layout.integer, tree.gains.copy()
    count = len(tree.bounds)
    room = (0, MAX_LEAVES - count)
    lower, upper, branches = (np.pad(each, (room, (0, 0))) for each in (tree.lower, tree.upper, tree.branches))
    bounds = np.pad(tree.bounds, room)
    points: dict[int, Array] = {}  # Of the leaves whose bound is that of the present cuts
    found = child = None
    while bounds[leaf := int(bounds[:count].argmin())] < cutoff and count < MAX_LEAVES and not deadline.has_passed():
        if child is not None and bounds[child] < cutoff:
            leaf = child
        if leaf not in points:
            points[leaf], bound = relaxation.minimise_leaf(lower[leaf], upper[leaf])
            entry, way, distance = branches[leaf]
            if distance and np.isfinite(rise := bound - bounds[leaf]):
                gains[:, int(way), int(entry)] += max(rise, 0.0) / distance, 1
            bounds[leaf], branches[leaf] = max(bounds[leaf], bound), 0.0
            continue
        u = points.pop(leaf)
        values = np.clip(u[integer], lower[leaf], upper[leaf])
        distances = np.array([values - np.floor(values), np.ceil(values) - values])
        if (distances.min(axis=0) <= _WHOLE).all():
            found = u
            found[integer] = values.round()
            break
        entry = _most_promising(distances, gains)
        if count > len(tree.bounds) + _BRANCHINGS_BEFORE_DIVE:
            child = count  # Rounding up, as to open a site, decides more than rounding down does.
        lower[count], upper[count], bounds[count] = lower[leaf], upper[leaf], bounds[leaf]
        upper[leaf, entry], lower[count, entry] = np.floor(values[entry]), np.ceil(values[entry])
        branches[[leaf, count]] = [[entry, way, distances[way, entry]] for way in (0, 1)]
        count += 1
    return Tree(lower[:count], upper[:count], bounds[:count], gains, branches[:count]), found


def _most_promising(distances: Array, gains: Array) -> int:
    """By pseudocosts: the product of the rises that are expected from rounding down and up."""
    totals, counts = gains
    usual = totals.sum() / counts.sum() if totals.any() else 1.0
    rises = distances * np.maximum((totals + usual * (counts == 0)) / np.maximum(counts, 1), 1e-6 * usual)
    return int(np.where(distances.min(axis=0) > _WHOLE, rises.prod(axis=0), -1.0).argmax())
