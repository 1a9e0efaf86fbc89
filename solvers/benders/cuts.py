"""What one agent adds to a round: for each group a plane below its sum, and for each term an upper bound.

A plane is a row (slope in x, slope in t, slope in s, constant), for the threshold and the price of its own term.
Where a term is a sum of independent parts, each part has its own groups. That gives the master far more in each round.

A hard plane is at most zero at every feasible point, and so is any sum of them. There are two kinds: for the samples of
a group whose second stage is infeasible, and for a price below the slope along a ray of the support.
"""

from typing import NamedTuple, Protocol

import numpy as np

from ...common.arrays import EPSILON, Array, Indices, Mask
from ...common.matrices import Segments
from ...oracles.recourse.oracle import ROUNDING, Pools
from ...oracles.wasserstein import LocalDro
from ...problems.ambiguity import Ball
from ...problems.clusters import Atoms
from ...problems.statistics import SampleStatistics

_GROUPS, _ALL_GROUPS = 16, 256
"""For one part, and for all the parts of a term or all the terms with pieces. More make the master slower."""
_GROUP_SIZE = 3
"""An agent puts at least so many of its samples in a group, if it has them."""


class Query(NamedTuple):
    x: Array
    thresholds: Array
    prices: Array
    accuracies: Array
    prove: bool


class Infeasibility(NamedTuple):
    """The worst that an agent has found."""

    violation: float
    sample: int | None
    """None for a ray of the support."""
    point: Array


class LocalCuts(NamedTuple):
    planes: Array
    """One for each group."""
    is_missing: Mask
    """Marks the groups that have no plane, as a sample of theirs is infeasible."""
    hard_planes: Array
    """One for each group, and then one for each part. They are zero where there is nothing to cut off."""
    upper_bounds: Array
    """For each term, on this agent's share of the sum."""
    prices: Array
    """At which those bounds hold."""
    pools: Pools = ()
    infeasibility: Infeasibility | None = None


class CutSource(Protocol):
    """It serves some of the terms."""

    terms: Indices
    term_of_part: Indices
    groups: int
    """Of each part. Group g of part p has the number  p * groups + g."""
    ball: Ball
    is_whole: bool
    """Whether its sums are whole risks, with the threshold and the budget in them."""
    is_provable: bool
    certified: bool

    def __call__(self, query: Query, pools: Pools) -> LocalCuts: ...


class Samples(NamedTuple):
    """One agent's, and what all agents know of the others."""

    atoms: Atoms
    ball: Ball
    statistics: SampleStatistics
    agent: int
    masked: bool

    def group_count(self, parts: int) -> int:
        """For each part. Under masks it is one, as the total of a group that few agents add to would show theirs."""
        return 1 if self.masked else int(np.clip(_ALL_GROUPS // parts, 1, _GROUPS))

    @property
    def masses(self) -> Array:
        return self.atoms.weights / self.statistics.pooled.count

    def own_groups(self, groups: int) -> Indices:
        """Those that this agent adds to. Agents with few samples take different ones."""
        count = int(np.clip(len(self.atoms.weights) // _GROUP_SIZE, 1, groups))
        return (self.agent * count + np.arange(count)) % groups

    def group_of(self, groups: int) -> Indices:
        """Samples of like size share a group, as their planes are often alike too."""
        pooled, own = self.statistics.pooled, self.own_groups(groups)
        order = np.argsort(self.atoms.points @ (1 / np.where(pooled.varies, pooled.deviation, np.inf)), kind="stable")
        return own[np.argsort(order) * len(own) // len(order)]


class GroupSums:
    """From each sample's value and transport cost in each part, to the planes of the groups."""

    def __init__(self, samples: Samples, tails: Array, term_of_part: Indices) -> None:
        self.groups = samples.group_count(len(term_of_part))
        self.count = self.groups * len(term_of_part)
        self.group_of = samples.group_of(self.groups)
        self.labels = np.arange(len(term_of_part)) * self.groups + self.group_of[:, None]
        """For each sample and part, the number of its group."""
        self._masses = samples.masses
        self._terms = term_of_part
        self._tails = tails[term_of_part]

    def total(self, of_samples: Array) -> Array:
        return Segments(self.labels.ravel(), self.count).sum(of_samples.ravel())

    def weights(self, query: Query, values: Array, costs: Array) -> Array:
        """m_i / tail, or zero for a level below the threshold."""
        levels = values - query.prices[self._terms] * costs
        counts = (self._tails == 1) | (levels > query.thresholds[self._terms])
        return self._masses[:, None] * counts / self._tails

    def planes(self, x: Array, weights: Array, slopes: Array, values: Array, costs: Array) -> Array:
        """sum_i weights_i * (values_i + slopes_i @ (x' - x) - s * costs_i - t).  `slopes` are the groups' sums."""
        on_threshold = -self.total(weights * (self._tails < 1))
        margins = ROUNDING * (self.total(weights * np.abs(values)) + np.abs(slopes) @ np.abs(x))
        constants = self.total(weights * values) - slopes @ x - margins
        return np.column_stack([slopes, on_threshold, -self.total(weights * costs), constants])

    def upper_bounds(self, levels: Array, thresholds: Array, tails: Array) -> Array:
        """`levels` has a column for each of some terms."""
        excess = np.where(tails < 1, np.maximum(levels - thresholds, 0.0), levels)[self._masses > 0]
        return self._masses[self._masses > 0] @ (excess + 16 * EPSILON * np.abs(excess)) / tails


def hard_planes_of(x: Array, slopes: Array, values: Array, costs: Array) -> Array:
    return np.column_stack([slopes, np.zeros(len(values)), -costs, values - slopes @ x])


class LossCuts:
    """For the one term of a problem with a loss. Its x is the loss's decision, and then the epigraph variable."""

    is_whole = is_provable = True

    def __init__(self, local: LocalDro, samples: Samples) -> None:
        self.terms = self.term_of_part = np.zeros(1, dtype=int)
        self.groups = samples.group_count(1)
        self.ball = samples.ball
        self._own_groups = samples.own_groups(self.groups)
        self.program = local.program(samples.statistics, len(self._own_groups), as_given=True)
        self.certified = self.program.certified
        size = local.problem.decision.size
        self.columns = np.flatnonzero([*[True] * size, False, bool(local.problem.tail), self.ball.has_budget])
        """Of the program's variables, among (x, t, s)."""

    def __call__(self, query: Query, pools: Pools) -> LocalCuts:
        u = np.concatenate([query.x, query.thresholds, query.prices])
        found = self.program.separate(u[self.columns], query.accuracies.item())
        planes = np.zeros((self.groups, len(u) + 1))
        planes[np.ix_(self._own_groups, self.columns)] = found.planes.slopes
        planes[self._own_groups, -1] = found.planes.offsets
        hard_planes, upper_bounds = np.zeros((self.groups + 1, len(u) + 1)), np.array([found.upper_bound])
        return LocalCuts(planes, np.zeros(self.groups, dtype=bool), hard_planes, upper_bounds, query.prices)
