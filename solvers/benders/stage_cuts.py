"""The planes of a term that has a second stage. Their slopes come from its duals at each sample's worst point."""

import numpy as np
from scipy import sparse

from ...common.arrays import Array, Indices, Mask
from ...common.matrices import Entries
from ...oracles.recourse.oracle import Pools, StageOracle, StagePoints
from ...problems.model import RiskTerms
from .cuts import GroupSums, Infeasibility, LocalCuts, Query, Samples, hard_planes_of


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
        self._sums = GroupSums(samples, terms.tails, self.term_of_part)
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
        x, sums, term = query.x, self._sums, self.terms.item()
        found = self.oracle(self._stage.at(x), float(query.prices[term]), pools, query.prove)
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
            hard_planes[: sums.count] = hard_planes_of(x, slopes, violations, np.zeros(sums.count))
        is_cut = ray.values > query.prices[term] * ray.costs * (1 + 1e-12)
        if is_cut.any():
            slopes = self._slopes(ray, is_cut[:, self.oracle.part_of_row], np.zeros(1, dtype=int), 1)
            rates, lengths = ((each * is_cut)[0] @ self._merge for each in (ray.values, ray.costs))
            hard_planes[sums.count :] = hard_planes_of(x, slopes, rates, lengths)

        upper_bounds = sums.upper_bounds(found.upper_bounds[:, None], query.thresholds[self.terms], self._tail)
        prices, infeasibility = np.array([found.price]), _worst_infeasibility(worst, fails, ray)
        return LocalCuts(planes, violations > 0, hard_planes, upper_bounds, prices, found.pools, infeasibility)

    def _slopes(self, points: StagePoints, weights: Array | Mask, group_of: Indices, groups: int) -> Array:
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
