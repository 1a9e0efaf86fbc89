"""What the ball can do to each risk term of a model at a fixed x: its worst risk, distribution and probability.

All terms share each sum, and only sums leave an agent. Each function takes the `parts` of the agents in this process.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..common.arrays import Array, Indices
from ..problems.ambiguity import Ball
from ..problems.clusters import Atoms
from ..problems.model import FixedTerms
from ..problems.penalised import has_limits
from ..problems.statistics import SampleStatistics
from .distribution import FAR, BestMoves, PricedPlans, PriceSearch, TransportPlan, after_moves, ranks_within
from .probability import distances_to_violation, worst_probabilities
from .tails import NetworkSum, risks_of
from .terms import TermOracle

_PRICE_MARGIN = 1e-10
"""Above the least price, as a share of it. At that price itself a best move may have no end."""


class TermRisks:
    def __init__(
        self,
        fixed: FixedTerms,
        ball: Ball,
        statistics: SampleStatistics,
        parts: Sequence[Atoms],
        network_sum: NetworkSum,
    ) -> None:
        self._fixed = fixed
        self._tails = fixed.terms.tails
        self._ball = ball
        self._statistics = statistics
        self._units = ball.units(statistics)
        self._support = ball.supports(statistics)[0]
        self._network_sum = network_sum
        self._samples = [part.points for part in parts]
        self.masses = [part.weights / statistics.pooled.count for part in parts]
        self.values = [fixed.values(samples) for samples in self._samples]
        """For each agent, a row for each sample and a column for each term."""
        self._slopes = fixed.forms[:, : len(self._units)] * self._units * ball.movable
        """Each piece's, per unit of distance, without its nonlinear features."""
        self._rates = fixed.largest(np.linalg.norm(self._slopes, ball.dual_norm, axis=1))

    def _mean(self, values: Sequence[np.ndarray]) -> Array:
        return self._network_sum([masses @ each for masses, each in zip(self.masses, values, strict=True)])

    def sizes(self) -> Array:
        """The typical magnitude of each term."""
        moments, ball = self._statistics.pooled, self._ball
        slopes = np.abs(self._fixed.forms[:, : len(moments.mean)])
        shifts = self._fixed.largest(slopes @ ball.displacement(self._statistics))
        return self._mean(list(map(np.abs, self.values))) + shifts

    def rounding_errors(self) -> Array:
        """How far rounding can move each term's risk under a distribution in the ball."""
        fixed, columns = self._fixed, len(self._units)
        magnitudes = np.ones(fixed.terms.width)
        magnitudes[:columns] = self._statistics.pooled.magnitude
        shifts = fixed.errors[:, :columns] @ self._ball.displacement(self._statistics)
        return fixed.largest(fixed.errors @ magnitudes) + fixed.largest(shifts) / self._tails

    def worst_case(
        self, prices: Array, accuracies: Array, known: Array | None = None
    ) -> tuple[Array, list[TransportPlan]]:
        """Proven upper bounds on the worst risks, and plans that come within about `accuracies` of them.

        `prices` are guesses, and `known` are bounds that a search need not prove again.

        Where a sample's mass may split, the set lies between the balls of order infinity and 1.
        The bounds are then those of the larger, and the plans those of the smaller.
        """
        if not self._ball.splits_mass:
            return self._search(self._ball, prices, accuracies)
        bounds, _ = self._search(replace(self._ball, order=1, split=False), prices, accuracies)
        return bounds, self._search(replace(self._ball, split=False), prices, accuracies)[1]

    def _search(self, ball: Ball, prices: Array, accuracies: Array) -> tuple[Array, list[TransportPlan]]:
        fixed, tails = self._fixed, self._tails
        oracles = [TermOracle(fixed.terms, ball, self._statistics, samples) for samples in self._samples]

        def best_moves(prices: Array) -> list[BestMoves]:
            parts = zip(oracles, self._samples, self.values, strict=True)
            return [self._best_moves(ball, *part, prices, accuracies * tails / 4) for part in parts]

        has_rays = ball.has_budget and not self._support.has_finite_box
        ends_on_ray = has_rays and ball.order == 1 and not fixed.terms.nonlinear
        min_prices = np.zeros(len(tails))
        if ends_on_ray:
            min_prices = oracles[0].min_prices(fixed) * (1 + _PRICE_MARGIN)
        elif has_rays:  # This price adds next to nothing to a bound, and keeps the moves finite.
            min_prices = accuracies * tails / (100 * ball.budget)

        search = PriceSearch(best_moves, self.masses, tails, ball.budget, self._network_sum)
        plans, high = search.run(np.maximum(self._first_prices(ball, prices), min_prices), min_prices, accuracies)
        if ends_on_ray:
            plans = self._with_rest_of_budget(ball, plans, high, accuracies)
        return search.upper_bounds, plans

    def _first_prices(self, ball: Ball, guesses: Array) -> Array:
        """With no support in the way, the price is that of the steepest piece, or at order 2 at most that."""
        if not ball.has_budget:
            return np.zeros(len(guesses))
        guesses = np.nan_to_num(guesses, posinf=0.0)
        if self._fixed.terms.nonlinear:
            return guesses
        highest = self._rates if ball.order == 1 else self._rates * np.sqrt(self._tails) / (2 * ball.radius)
        return np.where((guesses > 0) & (guesses < highest) & has_limits(ball), guesses, highest)

    def _best_moves(
        self, ball: Ball, oracle: TermOracle, samples: Array, values: Array, prices: Array, accuracies: Array
    ) -> BestMoves:
        """Of the moves for a term's pieces, each sample takes the best, if that beats staying."""
        fixed = self._fixed
        found = oracle(fixed, prices, accuracies, np.full(len(prices), -np.inf))
        upper_bounds = fixed.largest(found.upper_bounds)
        rows, pieces, points = found.moves
        if not len(rows):
            return BestMoves(rows, points, np.empty(0), values, upper_bounds)
        terms = fixed.terms.term_of[pieces]
        sources = rows * len(prices) + terms
        costs = ball.transport_cost(samples[rows], points, self._units)
        reached = np.einsum("ij,ij->i", fixed.terms.features(points), fixed.forms[pieces]) - prices[terms] * costs
        levels = values.flatten()
        np.maximum.at(levels, sources, reached)
        winners = np.flatnonzero((reached == levels[sources]) & (reached > values[rows, terms]))
        best = winners[np.unique(sources[winners], return_index=True)[1]]
        return BestMoves(sources[best], points[best], costs[best], levels.reshape(values.shape), upper_bounds)

    def _with_rest_of_budget(
        self, ball: Ball, plans: list[TransportPlan], high: PricedPlans, accuracies: Array
    ) -> list[TransportPlan]:
        """At order 1, what the least price leaves of the budget goes along the steepest ray of the support.

        Mass that follows that ray's piece loses the gap from its level down to the piece. Samples in the tail that have
        no gap move whole. Without any the worst case is only a limit, in which a little of each moves very far.
        """
        fixed, support, count = self._fixed, self._support, len(self._tails)
        along_rays = self._slopes * np.isinf(np.where(self._slopes > 0, support.upper, support.lower))
        rates = np.linalg.norm(along_rays, ball.dual_norm, axis=1)
        steepest = np.lexsort([-rates, fixed.terms.term_of])[fixed.terms.starts]
        steps = np.array([ball.steepest_step(slope) for slope in along_rays[steepest]]) * self._units
        forms = fixed.forms[steepest]

        near, far, summands = [], [], []
        for samples, levels, in_tail, plan in zip(self._samples, high.levels, high.tail_masses, plans, strict=True):
            rows, terms = np.divmod(plan.sources, count)
            costs = ball.transport_cost(samples[rows], plan.points, self._units)
            gaps = np.maximum(levels - (samples @ forms[:, :-1].T + forms[:, -1]), 0.0)
            gaps[rows, terms] += high.prices[terms] * costs
            near.append(gaps <= accuracies / 2)
            far.append(np.clip(accuracies / 2 / (gaps + accuracies / 2 + 1e-300), 1 / FAR, 1.0))
            spent = np.bincount(terms, plan.masses * costs, count)
            summands.append(np.array([(in_tail * near[-1]).sum(axis=0), (in_tail * far[-1]).sum(axis=0), spent]))
        near_mass, far_mass, spent = self._network_sum(summands)
        rest = ball.budget - spent
        is_near = near_mass > self._tails / FAR
        goes_on = (rest > 1e-9 * ball.budget) & (rates[steepest] > 0)
        steps *= (rest / np.where(is_near, near_mass, far_mass))[:, None]

        completed = []
        for samples, plan, in_tail, *choices in zip(self._samples, plans, high.tail_masses, near, far, strict=True):
            shares = (np.where(is_near, *choices) * goes_on).ravel()
            masses = shares * in_tail.ravel()
            sources = np.flatnonzero(masses)
            on_ray = TransportPlan(sources, samples[sources // count] + steps[sources % count], masses[sources])
            others = plan._replace(masses=plan.masses * (1 - shares[plan.sources]))
            completed.append(others.only(others.masses > 0).joined(on_ray))
        return completed

    def under(self, plans: Sequence[TransportPlan]) -> Array:
        """Each term's risk once the moves are made. It uses only the pieces' values, so it checks the oracle."""
        distributions = [
            after_moves(values, masses, plan, self._values_at(plan.points, plan.sources % len(self._tails)))
            for values, masses, plan in zip(self.values, self.masses, plans, strict=True)
        ]
        return risks_of(distributions, self._tails, self._network_sum)

    def _values_at(self, points: Array, terms: Indices) -> Array:
        """The value of terms[k] at points[k]. The terms that have equally many pieces share one product."""
        risk_terms = self._fixed.terms
        features, ranks = risk_terms.features(points), ranks_within(terms)
        piece_counts = np.bincount(risk_terms.term_of)
        values = np.empty(len(terms))
        for count in np.unique(piece_counts[terms]):
            chosen = np.flatnonzero(piece_counts[terms] == count)
            group, positions = np.unique(terms[chosen], return_inverse=True)
            by_term = np.zeros((len(group), ranks[chosen].max() + 1, risk_terms.width))
            by_term[positions, ranks[chosen]] = features[chosen]
            forms = self._fixed.forms[risk_terms.starts[group, None] + np.arange(count)]
            values[chosen] = (by_term @ forms.transpose(0, 2, 1)).max(axis=2)[positions, ranks[chosen]]
        return values

    def worst_probabilities(self, limits: Array) -> Array:
        """Proven upper bounds on the chance that each term exceeds its limit. NaN without a limit, or a bound."""
        ball, risk_terms = self._ball, self._fixed.terms
        limited = np.isfinite(limits)
        found = np.full(len(limits), np.nan)
        if not limited.any() or (risk_terms.nonlinear and ball.radius):
            return found
        if not ball.radius:
            return np.where(limited, self._mean([values > limits for values in self.values]), np.nan)
        pieces = limited[risk_terms.term_of]
        forms, term_of = self._fixed.forms[pieces], risk_terms.term_of[pieces]
        forms[:, -1] -= limits[term_of]
        term_of = (np.cumsum(limited) - 1)[term_of]
        distances = [
            distances_to_violation(ball, self._support, self._units, samples, forms, term_of)
            for samples in self._samples
        ]
        found[limited] = worst_probabilities(ball, distances, self.masses, self._network_sum)
        return found
