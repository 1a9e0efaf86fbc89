"""`TermRisks` for a model in which some terms have a second stage.

A proof of such a term's worst case is dear, and the method has given one. So its worst distribution comes from the
search without proofs. Only if that falls short of the known bound, as in a slack constraint, is a lower one proven.
"""

from collections.abc import Sequence

import numpy as np

from ...common.arrays import Array, Indices
from ...problems.ambiguity import Ball
from ...problems.clusters import Atoms
from ...problems.model import FixedTerms
from ...problems.statistics import SampleStatistics
from ..distribution import BestMoves, PriceSearch, TransportPlan
from ..tails import NetworkSum
from ..term_risks import TermRisks
from .oracle import Pools, StageOracle, StageSearch
from .programs import values_at

_FAR = 1e5
"""In radii: how far mass moves along a ray of the support."""


class TwoStageRisks(TermRisks):
    def __init__(
        self,
        fixed: FixedTerms,
        ball: Ball,
        statistics: SampleStatistics,
        parts: Sequence[Atoms],
        network_sum: NetworkSum,
    ) -> None:
        super().__init__(fixed, ball, statistics, parts, network_sum)
        self._scales = np.zeros(len(self._tails))
        """Of the second stages' rounding."""
        for term, stage in fixed.stages.items():
            for values, samples, masses in zip(self.values, self._samples, self.masses, strict=True):
                values[masses > 0, term] = values_at(stage, samples[masses > 0])

    def _values_at(self, points: Array, terms: Indices) -> Array:
        values = super()._values_at(points, terms)
        for term, stage in self._fixed.stages.items():
            values[terms == term] = values_at(stage, points[terms == term])
        return values

    def worst_probabilities(self, limits: Array) -> Array:
        """A second stage has none, unless the radius is zero."""
        has_stage = np.isin(np.arange(len(limits)), list(self._fixed.stages))
        return super().worst_probabilities(np.where(has_stage & (self._ball.radius > 0), np.inf, limits))

    def rounding_errors(self) -> Array:
        return super().rounding_errors() + self._scales

    def worst_case(
        self, prices: Array, accuracies: Array, known: Array | None = None
    ) -> tuple[Array, list[TransportPlan]]:
        bounds, plans = super().worst_case(prices, accuracies)
        for term in self._fixed.stages:
            limit = np.inf if known is None else known[term]
            bounds[term], of_term = self._of_stage(term, prices[term], accuracies[term], limit)
            renumbered = (plan._replace(sources=plan.sources * len(bounds) + term) for plan in of_term)
            plans = [plan.joined(more) for plan, more in zip(plans, renumbered, strict=True)]
        return bounds, plans

    def _of_stage(self, term: int, price: float, accuracy: float, known: float) -> tuple[float, list[TransportPlan]]:
        ball, tail, fixed = self._ball, self._tails[term], self._fixed.stages[term]
        stage = self._fixed.terms.stages[term]
        oracles = [StageOracle(stage, ball, self._statistics, samples) for samples in self._samples]
        pools: list[Pools] = [()] * len(oracles)
        found: list[StageSearch] = []

        def best_moves(prices: Array, prove: bool = False) -> list[BestMoves]:
            found[:] = [oracle(fixed, prices.item(), pool, prove) for oracle, pool in zip(oracles, pools, strict=True)]
            pools[:] = [each.pools for each in found]
            return [_best_moves(each, samples) for each, samples in zip(found, self._samples, strict=True)]

        min_price = oracles[0].min_price(fixed)
        slope = float((oracles[0].steepest_slopes(fixed) * self._units).max())
        guess = price if 0 < price < np.inf else slope if 0 < slope < np.inf else 1.0
        prices, tails = np.array([max(guess, min_price) * ball.has_budget]), np.array([tail])
        accuracies = np.array([max(accuracy, 1e-9 * abs(known) if np.isfinite(known) else 0.0, 1e-300)])
        search = PriceSearch(best_moves, self.masses, tails, ball.budget, self._network_sum)
        plans, high = search.run(prices, np.array([min_price]), accuracies)

        self._scales[term] = 1e-10 * self._mean([each.worst.magnitudes(fixed) for each in found]).item() / tail
        estimate = (high.gained + high.prices * (ball.budget - high.spent)).item() / tail
        bound = min(known, search.upper_bounds.item())
        if bound > estimate + 4 * accuracies.item() and oracles[0].is_provable:
            proof = PriceSearch(
                lambda at: best_moves(at, prove=True), self.masses, tails, ball.budget, self._network_sum
            )
            bound = min(bound, proof.bounds_at(high.prices).item())
        if min_price and ball.order == 1:
            plans = self._along_ray(plans, high.tail_masses, oracles[0].steepest_direction(fixed))
        return bound, plans

    def _along_ray(self, plans: list[TransportPlan], in_tail: list[Array], direction: Array) -> list[TransportPlan]:
        """What the least price leaves of the budget moves a little of the tail very far along the steepest ray."""
        ball = self._ball
        parts = zip(self._samples, plans, in_tail, strict=True)
        summands = [
            [plan.masses @ ball.transport_cost(own[plan.sources], plan.points, self._units), mass.sum()]
            for own, plan, mass in parts
        ]
        spent, tail = self._network_sum([np.array(each) for each in summands])
        rest = ball.budget - spent
        if rest <= 1e-9 * ball.budget:
            return plans
        share, step = rest / (_FAR * ball.radius), _FAR * ball.radius / tail * direction
        completed = []
        for samples, plan, masses in zip(self._samples, plans, in_tail, strict=True):
            sources = np.flatnonzero(masses)
            on_ray = TransportPlan(sources, samples[sources] + step, share * masses.ravel()[sources])
            completed.append(plan._replace(masses=plan.masses * (1 - share)).joined(on_ray))
        return completed


def _best_moves(found: StageSearch, samples: Array) -> BestMoves:
    worst = found.worst
    points, costs = worst.features[:, :-1], worst.costs.sum(axis=1)
    moved = np.flatnonzero((points != samples).any(axis=1))
    levels = worst.values.sum(axis=1) - found.price * costs
    upper_bounds = np.minimum(found.upper_bounds, 1e300)  # So that no mass times it is NaN
    return BestMoves(moved, points[moved], costs[moved], levels[:, None], upper_bounds[:, None])
