"""A model's risk terms for a conic solver: the dual of dual.py, for all terms at once, over a working set.

The set holds pairs of a sample and a piece, and a pair of affine pieces has its exact dual constraints. With nonlinear
features or whole steps there are none to write. The set then holds the oracle's worst points, as the cuts

    g_k(x, point) - price * cost(point - sample) <= level.

Either way the program is a relaxation. The oracle bounds the true risks at its solution, and says what to add.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from scipy import sparse

from ...common.arrays import EPSILON, Array, Indices, Mask
from ...oracles.custom import convex
from ...oracles.terms import TermOracle, WorstMoves, WorstPieces, is_box_search
from ...problems.ambiguity import Ball
from ...problems.clusters import Atoms
from ...problems.model import FixedTerms, RiskTerms, Sparse
from ...problems.statistics import SampleStatistics
from .dual import level_constraints

_MAX_AT_ONCE = 30_000
"""If all the pairs come to no more coefficients than this, the working set starts with them."""
_PRICE_DROP = 8.0
"""For cuts, the price falls by at most this factor in a round. At too low a price the worst points are very far."""


class Pairs(NamedTuple):
    samples: Indices
    pieces: Indices
    features: Array
    """Those that the piece uses, standardised, and then a one. They are of the sample, or of a cut's point."""
    costs: Array
    """Of the move to that point, as a share of the budget."""


class DualSolution(NamedTuple):
    """A row for each sample, and a column for each term."""

    levels: Array
    prices: Array
    """One row, unless the ball is split."""


class WorkingSet:
    def __init__(self, terms: RiskTerms, ball: Ball, statistics: SampleStatistics, atoms: Atoms) -> None:
        self.terms = terms
        self.ball = ball
        self.samples = atoms.points
        self.masses = atoms.weights / statistics.pooled.count
        self.support = ball.supports(statistics)[0]
        self.units = ball.units(statistics)
        self.is_split = ball.splits_mass
        self.has_cuts = bool(ball.radius and (terms.nonlinear or ball.integer))
        self.is_limited = bool(ball.radius and not self.support.free.all())
        self._in_box = is_box_search(terms, ball, self.support)

        # Each sample of a split ball is the centre of a ball of order 1, with a price of its own.
        self._searched = replace(ball, order=1, split=False) if self.is_split else ball
        self.budget = self._searched.budget
        self._batches = np.split(self.samples, len(self.samples) if self.is_split else 1)
        self._oracles = [TermOracle(terms, self._searched, statistics, batch) for batch in self._batches]
        self._last_prices: Array | None = None

        self.features = terms.features(self.samples)[:, :-1]
        self._centre = self.masses @ self.features
        self.spread = np.sqrt(self.masses @ (self.features - self._centre) ** 2)
        self.spread[: len(self.units)] += ball.displacement(statistics)
        self.spread = np.where(self.spread > 4 * EPSILON * np.abs(self._centre), self.spread, np.abs(self._centre))
        self.spread[self.spread == 0] = 1.0
        self.columns = self._used_columns()
        """For each piece, equally many of the features, among which are all that it uses."""

        self._held = np.zeros((len(self.samples), len(terms.term_of)), dtype=bool)
        self.pairs = self._pairs_at_samples(self._held)
        width = self.columns.shape[1] * (4 if self.is_limited else 1)
        self._add_pairs(~self._held if self._held.size * width <= _MAX_AT_ONCE else self._first_pairs())

    def __len__(self) -> int:
        return len(self.pairs.samples)

    @property
    def is_complete(self) -> bool:
        """Whether the program over it is exact."""
        return not self.has_cuts and bool(self._held.all())

    def _used_columns(self) -> Indices:
        used = (np.diff(self.terms.coefficients.indptr) > 0).reshape(-1, self.terms.width)[:, :-1]
        used |= bool(len(self.support.rows))
        return np.sort(np.argsort(~used, axis=1, kind="stable")[:, : max(used.sum(axis=1).max(), 1)], axis=1)

    def standard_forms(self, terms: RiskTerms) -> Sparse:
        """From (x, 1) to each piece's coefficients of the features of `Pairs`, one piece after another."""
        count, width = self.columns.shape
        sources = terms.width * np.arange(count)[:, None] + np.column_stack(
            [self.columns, np.full(count, terms.width - 1)]
        )
        rows = np.arange(sources.size).reshape(sources.shape)
        shape = (sources.size, terms.coefficients.shape[0])
        scaled = _matrix(np.column_stack([self.spread[self.columns], np.ones(count)]), rows, sources, shape)
        centred = _matrix(self._centre[self.columns], rows[:, [width]], sources[:, :width], shape)
        return (scaled + centred) @ terms.coefficients

    def sizes(self, fixed: FixedTerms) -> Array:
        """The typical magnitude of each term."""
        values = fixed.piece_values(self.samples)
        is_highest = values == fixed.largest(values)[:, self.terms.term_of]
        sizes = np.abs(values) + np.abs(fixed.forms[:, :-1]) @ self.spread
        return self.masses @ fixed.largest(sizes * is_highest)

    def separate(self, fixed: FixedTerms, solution: DualSolution, accuracies: Array) -> tuple[Array, Array]:
        """Proven upper bounds on the risks, and their prices. What the solution violates joins the set."""
        prices = solution.prices
        if self.has_cuts and self.budget:
            last = self.sizes(fixed) / self.budget if self._last_prices is None else self._last_prices
            prices = self._last_prices = np.maximum(
                prices, np.maximum(last / _PRICE_DROP, accuracies / self.budget / 10)
            )
        elif not (self.has_cuts or self.is_complete):
            found = self._search(fixed, prices * (1 + 1e-7), accuracies)
            self._add_pairs(self._violated(fixed, found.upper_bounds, solution.levels + accuracies / 1000))

        risks, best_prices = np.full(len(self.terms), np.inf), np.zeros(len(self.terms))
        for trial in self._trial_prices(fixed, prices):
            found = self._search(fixed, trial, accuracies)
            bounds = self._risks(fixed.largest(found.upper_bounds), trial)
            best_prices = np.where(bounds < risks, trial.max(axis=0), best_prices)
            risks = np.minimum(risks, bounds)
            if self.has_cuts:
                self._add_cuts(fixed, found.moves, solution, accuracies / 10)
        return risks, best_prices

    def _trial_prices(self, fixed: FixedTerms, prices: Array) -> list[Array]:
        """A solver's price can lie just below a kink, where the bound rises steeply."""
        if self.has_cuts or not self.budget:
            return [prices]
        ball = self._searched
        rates = fixed.largest(np.linalg.norm(fixed.forms[:, :-1] * self.units * ball.movable, ball.dual_norm, axis=1))
        # The best price where the support is not in the way, and else above the best
        highest = (
            rates * (1 + 64 * EPSILON) if ball.order == 1 else rates * np.sqrt(self.terms.tails) / (2 * ball.radius)
        )
        least = self._oracles[0].min_prices(fixed)
        factors = (1.0, 1 + 1e-7, 1 + 1e-5) if self._in_box and not self.is_split else (1 + 1e-8,)
        trials = [np.maximum(np.minimum(prices * factor, highest), least) for factor in factors]
        return [*trials, np.maximum(highest, least) + 0 * prices] if self._in_box else trials

    def _search(self, fixed: FixedTerms, prices: Array, accuracies: Array) -> WorstPieces:
        floors = np.full(len(self.terms), -np.inf)
        found = [oracle(fixed, row, accuracies, floors) for oracle, row in zip(self._oracles, prices, strict=True)]
        moves = [each.moves._replace(samples=each.moves.samples + first) for first, each in enumerate(found)]
        upper_bounds = np.vstack([each.upper_bounds for each in found])
        return WorstPieces(upper_bounds, WorstMoves(*map(np.concatenate, zip(*moves, strict=True))))

    def _risks(self, levels: Array, prices: Array) -> Array:
        """t + (budget * price + mean(max(level - t, 0))) / tail,  at the best t, and rounded up."""
        tails = self.terms.tails
        is_finite = np.isfinite(levels).all(axis=0)
        levels = np.where(is_finite, levels, 0.0)
        thresholds = np.where(self._mass_above(levels) < tails, levels, np.inf).min(axis=0)
        outlay = self.masses @ (np.maximum(levels - thresholds, 0.0) + self.budget * prices) / tails
        return np.where(is_finite, thresholds + outlay + 16 * EPSILON * (np.abs(thresholds) + outlay), np.inf)

    def _mass_above(self, levels: Array) -> Array:
        """For each sample and term, the mass of the samples that come before it in falling order of their levels."""
        order = np.argsort(-levels, axis=0, kind="stable")
        above = np.empty(levels.shape)
        np.put_along_axis(above, order, np.cumsum(self.masses[order], axis=0) - self.masses[order], axis=0)
        return above

    def _first_pairs(self) -> Mask:
        """Enough to bound each term from below: a piece for each sample, or for a CVaR for twice its tail."""
        fixed = self.terms.at(np.zeros(self.terms.coefficients.shape[1] - 1))
        return self._violated(fixed, fixed.piece_values(self.samples), np.full((1, len(self.terms)), -np.inf))

    def _violated(self, fixed: FixedTerms, upper_bounds: Array, levels: Array) -> Mask:
        """Of the new pairs above their levels: each piece's worst, and the worst of each sample near a term's tail."""
        term_of = self.terms.term_of
        values = fixed.piece_values(self.samples)
        # Where a piece is too steep for the price, all its bounds are infinite.
        heights = np.where(np.isinf(upper_bounds), values, upper_bounds)
        is_new = (upper_bounds > levels[:, term_of]) & ~self._held
        heights = np.where(is_new, heights, -np.inf)

        highest = fixed.largest(heights)
        near_tail = (self._mass_above(highest) < 2 * self.terms.tails) | self.is_split
        numbers = np.where(heights == highest[:, term_of], np.arange(len(term_of)), -1)
        chosen = (numbers == fixed.largest(numbers)[:, term_of]) & near_tail[:, term_of]
        if np.isfinite(levels).all():
            chosen[heights.argmax(axis=0), np.arange(len(term_of))] = True
        return chosen & is_new

    def _standardised(self, features: Array, pieces: Indices) -> Array:
        columns = self.columns[pieces]
        return np.column_stack([(features - self._centre[columns]) / self.spread[columns], np.ones(len(pieces))])

    def _pairs_at_samples(self, chosen: Mask) -> Pairs:
        samples, pieces = np.nonzero(chosen)
        features = self.features[samples[:, None], self.columns[pieces]]
        return Pairs(samples, pieces, self._standardised(features, pieces), np.zeros(len(samples)))

    def _add_pairs(self, chosen: Mask) -> None:
        self._held |= chosen
        self._add(self._pairs_at_samples(chosen))

    def _add(self, pairs: Pairs) -> None:
        self.pairs = Pairs._make(map(np.concatenate, zip(self.pairs, pairs, strict=True)))

    def _add_cuts(self, fixed: FixedTerms, moves: WorstMoves, solution: DualSolution, slack: Array) -> None:
        self._add_pairs(self._violated(fixed, fixed.piece_values(self.samples), solution.levels + slack))
        samples, pieces, points = moves
        terms, features = self.terms.term_of[pieces], self.terms.features(points)
        costs = self._searched.transport_cost(self.samples[samples], points, self.units)
        prices = np.broadcast_to(solution.prices, solution.levels.shape)[samples, terms]
        reached = np.einsum("ij,ij->i", features, fixed.forms[pieces]) - prices * costs
        new = reached > solution.levels[samples, terms] + slack[terms]
        used = np.take_along_axis(features[new], self.columns[pieces[new]], axis=1)
        self._add(
            Pairs(samples[new], pieces[new], self._standardised(used, pieces[new]), costs[new] / (self.budget or 1.0))
        )


class TermsDual:
    """The program over the working set as it is now. Each term's variables are in that term's unit."""

    def __init__(self, working_set: WorkingSet, forms: Sparse, x: Any, units: Array) -> None:
        """`forms` are the set's `standard_forms`."""
        self._set = working_set
        self._units = units
        pairs, tails, term_of = working_set.pairs, working_set.terms.tails, working_set.terms.term_of
        count, width = pairs.features.shape

        # The pieces' coefficients are variables, so that a pair's row has no entry for each of x.
        self._pieces, self._piece_of = np.unique(pairs.pieces, return_inverse=True)
        rows = (width * self._pieces[:, None] + np.arange(width)).ravel()
        forms = sparse.diags_array(np.repeat(1 / units[term_of[self._pieces]], width)) @ forms[rows]
        self._forms = cp.Variable(len(rows))
        self.constraints = [self._forms == forms @ cp.hstack([x, np.ones(1)])]
        places = width * self._piece_of[:, None] + np.arange(width)
        values = _matrix(pairs.features, np.arange(count)[:, None], places, (count, len(rows))) @ self._forms

        # level = threshold + excess, with an excess for each sample and term that have a pair. A mean's threshold is 0.
        terms = term_of[pairs.pieces]
        cells, cell_of = np.unique(pairs.samples * len(tails) + terms, return_inverse=True)
        self._cells = samples, cell_terms = np.divmod(cells, len(tails))
        is_cvar = tails < 1
        self._excess = cp.Variable(len(cells))
        self._thresholds = cp.Variable(len(tails))
        if is_cvar.any():
            self.constraints.append(self._excess[is_cvar[cell_terms]] >= 0)
        if not is_cvar.all():
            self.constraints.append(self._thresholds[~is_cvar] == 0)
        levels = self._thresholds[terms] + self._excess[cell_of]
        mean = _matrix(
            working_set.masses[samples] / tails[cell_terms], cell_terms, np.arange(len(cells)), (len(tails), len(cells))
        )
        self.risks = self._thresholds + mean @ self._excess

        self._transport_cost = cp.Variable(len(cells) if working_set.is_split else len(tails), nonneg=True)
        transport_cost = self._transport_cost[cell_of if working_set.is_split else terms]
        if working_set.budget:
            self.risks += mean @ self._transport_cost if working_set.is_split else self._transport_cost / tails

        if working_set.has_cuts or not working_set.ball.radius:
            if working_set.budget:
                values -= cp.multiply(pairs.costs, transport_cost)
            scales = np.maximum(np.abs(pairs.features).max(axis=1), pairs.costs)  # Some points are very far.
            self.constraints.append(cp.multiply(values - levels, 1 / scales) <= 0)
        elif working_set.is_limited or working_set.is_split:
            base, slopes = self._within_support(values, places[:, :-1])
            self.constraints += level_constraints(
                working_set.ball, base, self._gains(slopes, pairs.pieces), levels, transport_cost
            )
        else:  # A move gains as much from any sample.
            slopes = cp.reshape(self._forms, (len(self._pieces), width), order="C")[:, :-1]
            rises, transport_cost = cp.Variable(len(self._pieces)), self._transport_cost[term_of[self._pieces]]
            self.constraints += level_constraints(
                working_set.ball, 0.0, self._gains(slopes, self._pieces), rises, transport_cost
            )
            self.constraints.append(values + rises[self._piece_of] <= levels)

    def _gains(self, slopes: Any, pieces: Indices) -> Any:
        """radius * the dual norm of each row of slopes, which are per spread of their columns."""
        ball, support = self._set.ball, self._set.support
        steps = ball.radius * self._set.units * ball.movable * (support.lower < support.upper) / self._set.spread
        return convex.row_norms(cp.multiply(slopes, steps[self._set.columns[pieces]]), ball.dual_norm)

    def _within_support(self, values: Any, places: Indices) -> tuple[Any, Any]:
        """For each pair,  value + gamma @ (g - G @ sample)  and  slope - gamma @ G."""
        pairs, support, spread = self._set.pairs, self._set.support, self._set.spread
        columns = self._set.columns[pairs.pieces]
        points = self._set.samples[pairs.samples[:, None], columns]
        slopes = self._forms[places.ravel()]
        can_move = ((support.lower < support.upper) & self._set.ball.movable)[columns]
        for sign, end in ((1.0, support.upper), (-1.0, support.lower)):
            slacks = np.maximum(sign * (end[columns] - points), 0.0) / spread[columns]
            entries = np.flatnonzero(np.isfinite(slacks) & can_move)
            if len(entries):
                gamma, own = cp.Variable(len(entries), nonneg=True), np.arange(len(entries))
                values += (
                    _matrix(slacks.flat[entries], entries // places.shape[1], own, (len(places), len(own))) @ gamma
                )
                slopes -= _matrix(sign, entries, own, (places.size, len(own))) @ gamma
        slopes = cp.reshape(slopes, places.shape, order="C")

        normals, bounds = support.with_box(np.full(support.size, -np.inf), np.full(support.size, np.inf)).half_spaces()
        if len(normals):
            widths = np.abs(normals) @ spread + 1e-300
            gamma = cp.Variable((len(places), len(normals)), nonneg=True)
            values += cp.sum(cp.multiply(gamma, np.maximum(bounds - points @ normals.T, 0.0) / widths), axis=1)
            slopes -= gamma @ (normals * spread / widths[:, None])
        return values, slopes

    def solution(self) -> DualSolution:
        """After a solve."""
        levels = np.tile(np.asarray(self._thresholds.value), (len(self._set.samples), 1))
        levels[self._cells] += self._excess.value
        prices = np.zeros(levels.shape if self._set.is_split else (1, len(self._units)))
        if self._set.budget:
            prices[self._cells if self._set.is_split else 0] = np.maximum(np.asarray(self._transport_cost.value), 0.0)
        return DualSolution(levels * self._units, prices * self._units / (self._set.budget or 1.0))


def _matrix(values: Any, rows: Indices, columns: Indices, shape: tuple[int, int]) -> Sparse:
    """The three arrays are broadcast together."""
    values, rows, columns = (each.ravel() for each in np.broadcast_arrays(values, rows, columns))
    return sparse.csr_array((values, (rows, columns)), shape)
