"""What one agent adds to a round: for each group a plane below its sum, and for each term an upper bound.

A plane is a row (slope in x, slope in t, slope in s, constant), for the threshold and the price of its own term.
Where a term is a sum of independent parts, each part has its own groups. That gives the master far more in each round.

A hard plane is at most zero at every feasible point, and so is any sum of them. There are two kinds: for the samples of
a group whose second stage is infeasible, and for a price below the slope along a ray of the support.
"""

from typing import NamedTuple, Protocol

import numpy as np
from scipy import sparse

from ...common.arrays import EPSILON, Array, Indices, Mask
from ...common.matrices import Entries
from ...oracles.recourse.move_sets import FAR
from ...oracles.recourse.oracle import ROUNDING, Pools, StageOracle, StagePoints
from ...oracles.terms import TermOracle
from ...oracles.wasserstein import LocalDro
from ...problems.ambiguity import Ball
from ...problems.clusters import Atoms
from ...problems.model import FixedTerms, RiskTerms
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


def _group_count(parts: int) -> int:
    return int(np.clip(_ALL_GROUPS // parts, 1, _GROUPS))


class _Sums:
    """From each sample's value and transport cost in each part, to the planes of the groups."""

    def __init__(self, samples: Samples, tails: Array, term_of_part: Indices) -> None:
        self.groups = _group_count(len(term_of_part))
        self.count = self.groups * len(term_of_part)
        self.group_of = samples.group_of(self.groups)
        self.labels = np.arange(len(term_of_part)) * self.groups + self.group_of[:, None]
        """For each sample and part, the number of its group."""
        self._masses = samples.masses
        self._terms = term_of_part
        self._tails = tails[term_of_part]

    def total(self, of_samples: Array) -> Array:
        return np.bincount(self.labels.ravel(), of_samples.ravel(), self.count)

    def weights(self, query: Query, values: Array, costs: Array) -> Array:
        """m_i / tail, or zero for a level below the threshold."""
        levels = values - query.prices[self._terms] * costs
        counts = (self._tails == 1) | (levels > query.thresholds[self._terms])
        return self._masses[:, None] * counts / self._tails

    def planes(self, x: Array, weights: Array, slopes: Array, values: Array, costs: Array) -> Array:
        """sum_i weights_i * (values_i + slopes_i @ (x' - x) - s * costs_i - t),  where `slopes` are the groups' sums."""
        on_threshold = -self.total(weights * (self._tails < 1))
        margins = ROUNDING * (self.total(weights * np.abs(values)) + np.abs(slopes) @ np.abs(x))
        constants = self.total(weights * values) - slopes @ x - margins
        return np.column_stack([slopes, on_threshold, -self.total(weights * costs), constants])

    def upper_bounds(self, levels: Array, thresholds: Array, tails: Array) -> Array:
        """`levels` has a column for each of some terms."""
        excess = np.where(tails < 1, np.maximum(levels - thresholds, 0.0), levels)[self._masses > 0]
        return self._masses[self._masses > 0] @ (excess + 16 * EPSILON * np.abs(excess)) / tails


def _hard_planes(x: Array, slopes: Array, values: Array, costs: Array) -> Array:
    return np.column_stack([slopes, np.zeros(len(values)), -costs, values - slopes @ x])


class StageCuts:
    """For one term that has a second stage."""

    is_whole, certified = False, True

    def __init__(self, terms: RiskTerms, term: int, samples: Samples, outer_slopes: Array | None) -> None:
        self._stage = stage = terms.stages[term]
        self.oracle = StageOracle(stage, samples.ball, samples.statistics, samples.atoms.points, outer_slopes)
        self.ball, self.is_provable = self.oracle.ball, self.oracle.is_provable
        self.terms = np.array([term])
        self._tail = terms.tails[self.terms]
        self._has_mass = samples.masses > 0

        # The tail of a sum is no sum of tails, so a CVaR has one part.
        merged = np.arange(len(self.oracle)) * (terms.tails[term] == 1)
        self._merge = np.eye(merged.max() + 1)[merged]
        self._part_of_row = merged[self.oracle.part_of_row]
        self.term_of_part = np.full(merged.max() + 1, term)
        self._sums = _Sums(samples, terms.tails, self.term_of_part)
        self.groups = self._sums.groups

        # The entries of the M_k that multiply x, by their pair of a row k and a feature
        entries = Entries.of(stage.coefficients)
        self._size = size = stage.coefficients.shape[1] - 1
        entries = entries.where(entries.columns < size)
        pairs, pair_of = np.unique(entries.rows, return_inverse=True)
        self._rows, self._features = np.divmod(pairs, stage.columns + 1)
        places = self._part_of_row[self._rows][pair_of] * size + entries.columns
        self._spread = sparse.csr_array(
            (entries.values, (pair_of, places)), (len(pairs), len(self.term_of_part) * size)
        )

    def __call__(self, query: Query, pools: Pools) -> LocalCuts:
        x, sums, (term,) = query.x, self._sums, self.terms
        found = self.oracle(self._stage.at(x), query.prices[term], pools, query.prove)
        worst, ray = found.worst, found.ray
        values, costs = worst.values @ self._merge, worst.costs @ self._merge
        weights = sums.weights(query, values, costs)
        slopes = self._slopes(worst, weights[:, self._part_of_row], sums.group_of, self.groups)
        planes = sums.planes(x, weights, slopes, values, costs)

        fails = ~worst.feasible & self._has_mass[:, None]
        violations = sums.total((worst.values * fails) @ self._merge)
        hard_planes = np.zeros((sums.count + len(self.term_of_part), planes.shape[1]))
        if fails.any():
            slopes = self._slopes(worst, fails[:, self.oracle.part_of_row], sums.group_of, self.groups)
            hard_planes[: sums.count] = _hard_planes(x, slopes, violations, np.zeros(sums.count))
        is_cut = ray.values > query.prices[term] * ray.costs * (1 + 1e-12)
        if is_cut.any():
            slopes = self._slopes(ray, is_cut[:, self.oracle.part_of_row], np.zeros(1, dtype=int), 1)
            rates, lengths = ((each * is_cut)[0] @ self._merge for each in (ray.values, ray.costs))
            hard_planes[sums.count :] = _hard_planes(x, slopes, rates, lengths)

        upper_bounds = sums.upper_bounds(found.upper_bounds[:, None], query.thresholds[self.terms], self._tail)
        prices, infeasibility = np.array([found.price]), _worst_infeasibility(worst, fails, ray)
        return LocalCuts(planes, violations > 0, hard_planes, upper_bounds, prices, found.pools, infeasibility)

    def _slopes(self, points: StagePoints, weights: Array, group_of: Indices, groups: int) -> Array:
        """For each part and group:  the sum over its points i and rows k of  weights_ik * p_ik * features_i @ M_k."""
        terms = (weights * points.duals)[:, self._rows] * points.features[:, self._features]
        by_group = np.eye(groups)[group_of].T @ terms @ self._spread
        return by_group.reshape(groups, -1, self._size).swapaxes(0, 1).reshape(-1, self._size)


def _worst_infeasibility(worst: StagePoints, fails: Mask, ray: StagePoints) -> Infeasibility | None:
    if not ray.feasible.all():
        return Infeasibility(np.inf, None, ray.features[0, :-1])
    if not fails.any():
        return None
    violations = (worst.values * fails).sum(axis=1)
    sample = int(violations.argmax())
    return Infeasibility(float(violations[sample]), sample, worst.features[sample, :-1])


class PieceCuts:
    """For all the terms that are a largest of pieces."""

    is_whole, is_provable, certified = False, True, True

    def __init__(self, terms: RiskTerms, chosen: Indices, samples: Samples) -> None:
        pieces = np.flatnonzero(np.isin(terms.term_of, chosen))
        rows = (pieces[:, None] * terms.width + np.arange(terms.width)).ravel()
        term_of = np.searchsorted(chosen, terms.term_of[pieces])
        self._own = RiskTerms(
            terms.coefficients[rows], term_of, terms.tails[chosen], terms.epigraphs[chosen], terms.nonlinear
        )
        self.terms = self.term_of_part = chosen
        self.ball = ball = samples.ball
        self._points = samples.atoms.points
        self._units = ball.units(samples.statistics)
        self._support = ball.supports(samples.statistics)[0]
        self._oracle = TermOracle(self._own, ball, samples.statistics, self._points)
        self._sums = _Sums(samples, terms.tails, chosen)
        self.groups = self._sums.groups

    def __call__(self, query: Query, pools: Pools) -> LocalCuts:
        x, sums, tails = query.x, self._sums, self._own.tails
        fixed, thresholds = self._own.at(x), query.thresholds[self.terms]
        hard_planes = np.zeros((sums.count + len(tails), len(x) + 3))
        prices = query.prices[self.terms]
        if self.ball.has_budget and not self._support.has_finite_box:
            prices, hard_planes[sums.count :] = self._along_rays(fixed, x, prices)

        found = self._oracle(fixed, prices, query.accuracies[self.terms], np.where(tails < 1, thresholds, -np.inf))
        rows, moved_pieces, points = found.moves
        levels = fixed.piece_values(self._points)
        move_costs = self.ball.transport_cost(self._points[rows], points, self._units)
        move_features = self._own.features(points)
        reached = np.einsum("ij,ij->i", move_features, fixed.forms[moved_pieces])
        levels[rows, moved_pieces] = reached - prices[self._own.term_of[moved_pieces]] * move_costs
        move_of = np.full(levels.shape, -1)
        move_of[rows, moved_pieces] = np.arange(len(rows))

        pieces = self._highest(fixed, levels)
        moves = np.take_along_axis(move_of, pieces, axis=1)
        features = np.repeat(self._own.features(self._points)[:, None], len(tails), axis=1)
        features[moves >= 0] = move_features[moves[moves >= 0]]
        costs = np.append(move_costs, 0.0)[moves]
        values = np.einsum("itj,itj->it", features, fixed.forms[pieces])

        weights = sums.weights(query, values, costs)
        slopes = self._slopes(pieces, features * weights[:, :, None], sums.labels, sums.count)
        planes = sums.planes(x, weights, slopes, values, costs)
        upper_bounds = sums.upper_bounds(fixed.largest(found.upper_bounds), thresholds, tails)
        return LocalCuts(planes, np.zeros(sums.count, dtype=bool), hard_planes, upper_bounds, prices)

    def _highest(self, fixed: FixedTerms, of_pieces: Array) -> Indices:
        """From a last axis over the pieces, to the highest piece of each term."""
        is_highest = of_pieces == fixed.largest(of_pieces)[..., self._own.term_of]
        return np.maximum.reduceat(is_highest * np.arange(of_pieces.shape[-1]), self._own.starts, axis=-1)

    def _slopes(self, pieces: Indices, features: Array, labels: Indices, count: int) -> Array:
        """For each label, the sum of  features @ M_piece."""
        M, width = self._own.coefficients, self._own.width
        places = np.repeat(labels.ravel(), width), (pieces[..., None] * width + np.arange(width)).ravel()
        return (sparse.csr_array((features.ravel(), places), (count, M.shape[0])) @ M).toarray()[:, :-1]

    def _along_rays(self, fixed: FixedTerms, x: Array, prices: Array) -> tuple[Array, Array]:
        """The prices that keep the worst cases within reach, and at order 1 a hard plane for each that was lower."""
        ball, support = self.ball, self._support
        slopes = fixed.forms[:, :-1] * self._units * ball.movable
        slopes *= np.isinf(np.where(slopes > 0, support.upper, support.lower))
        all_rates = np.linalg.norm(slopes, ball.dual_norm, axis=1)
        pieces = self._highest(fixed, all_rates)
        rates = all_rates[pieces]
        if ball.order != 1:
            return np.maximum(prices, rates / (2 * FAR * ball.radius)), np.zeros((len(prices), len(x) + 3))
        directions = np.array([np.append(ball.steepest_step(slopes[piece]) * self._units, 0.0) for piece in pieces])
        on_x = self._slopes(pieces, directions, np.arange(len(pieces)), len(pieces))
        planes = _hard_planes(x, on_x, rates, np.ones(len(rates))) * (rates > prices * (1 + 1e-12))[:, None]
        return np.maximum(prices, self._oracle.min_prices(fixed) * (1 + 1e-10)), planes


class LossCuts:
    """For the one term of a problem with a loss. Its x is the loss's decision, and then the epigraph variable."""

    is_whole = is_provable = True

    def __init__(self, local: LocalDro, samples: Samples) -> None:
        self.terms = self.term_of_part = np.zeros(1, dtype=int)
        self.groups = _GROUPS
        self.ball = samples.ball
        self._own_groups = samples.own_groups(_GROUPS)
        self.program = local.program(samples.statistics, len(self._own_groups), as_given=True)
        self.certified = self.program.certified
        size = local.problem.decision.size
        self.columns = np.flatnonzero([*[True] * size, False, local.problem.tail, self.ball.has_budget])
        """Of the program's variables, among (x, t, s)."""

    def __call__(self, query: Query, pools: Pools) -> LocalCuts:
        u = np.concatenate([query.x, query.thresholds, query.prices])
        found = self.program.separate(u[self.columns], query.accuracies.item())
        planes = np.zeros((_GROUPS, len(u) + 1))
        planes[np.ix_(self._own_groups, self.columns)] = found.planes.slopes
        planes[self._own_groups, -1] = found.planes.offsets
        hard_planes, upper_bounds = np.zeros((_GROUPS + 1, len(u) + 1)), np.array([found.upper_bound])
        return LocalCuts(planes, np.zeros(_GROUPS, dtype=bool), hard_planes, upper_bounds, query.prices)
