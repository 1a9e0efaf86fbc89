"""The planes of the terms that are a largest of pieces: each sample adds its highest piece at its worst point."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ...common.arrays import Array, Indices, Mask
from ...oracles.recourse.move_sets import FAR
from ...oracles.recourse.oracle import Pools
from ...oracles.terms import TermOracle
from ...problems.model import FixedTerms, RiskTerms
from .cuts import GroupSums, LocalCuts, Query, Samples, hard_planes_of

_MAX_SPLIT_STEPS = 60
_NO_MOVE = 1e200
"""A price that is above any slope."""
_PRICE_MARGIN = 1e-12


class _Points(NamedTuple):
    """For each sample and term: its worst point at some price, with the highest piece and the transport cost there."""

    pieces: Indices
    features: Array
    values: Array
    costs: Array
    upper_bounds: Array
    """On the levels."""

    def where(self, chosen: Mask, others: "_Points") -> "_Points":
        masks = chosen, chosen[..., None], chosen, chosen, chosen
        return _Points(*map(np.where, masks, self, others))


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
        self._searched_ball = replace(ball, order=1, split=False) if ball.split else ball
        self._oracle = TermOracle(self._own, self._searched_ball, samples.statistics, self._points)
        self._sums = GroupSums(samples, terms.tails, chosen)
        self.groups = self._sums.groups

    def __call__(self, query: Query, pools: Pools) -> LocalCuts:
        x, sums, tails = query.x, self._sums, self._own.tails
        fixed, thresholds = self._own.at(x), query.thresholds[self.terms]
        hard_planes = np.zeros((sums.count + len(tails), len(x) + 3))
        prices = query.prices[self.terms]
        if self.ball.has_budget and not self._support.has_finite_box:
            prices, hard_planes[sums.count :] = self._along_rays(fixed, x, prices)

        worst = self._worst_points(fixed, prices, query)
        planes = self._planes(x, worst, sums.weights(query, worst.values, worst.costs))
        upper_bounds = sums.upper_bounds(worst.upper_bounds, thresholds, tails)
        return LocalCuts(planes, np.zeros(sums.count, dtype=bool), hard_planes, upper_bounds, prices)

    def _worst_points(self, fixed: FixedTerms, prices: Array, query: Query) -> _Points:
        own = self._own
        floors = np.where(own.tails < 1, query.thresholds[self.terms], -np.inf)
        found = self._oracle(fixed, prices, query.accuracies[self.terms], floors)
        rows, moved_pieces, points = found.moves
        levels = fixed.piece_values(self._points)
        move_prices = np.broadcast_to(prices[..., own.term_of], levels.shape)[rows, moved_pieces]
        move_costs = self._searched_ball.transport_cost(self._points[rows], points, self._units)
        move_features = own.features(points)
        reached = np.einsum("ij,ij->i", move_features, fixed.forms[moved_pieces])
        levels[rows, moved_pieces] = reached - move_prices * move_costs
        move_of = np.full(levels.shape, -1)
        move_of[rows, moved_pieces] = np.arange(len(rows))

        pieces = self._highest(fixed, levels)
        moves = np.take_along_axis(move_of, pieces, axis=1)
        features = np.repeat(own.features(self._points)[:, None], len(own), axis=1)
        features[moves >= 0] = move_features[moves[moves >= 0]]
        values = np.einsum("itj,itj->it", features, fixed.forms[pieces])
        return _Points(pieces, features, values, np.append(move_costs, 0.0)[moves], fixed.largest(found.upper_bounds))

    def _planes(self, x: Array, points: _Points, weights: Array) -> Array:
        sums = self._sums
        slopes = self._slopes(points.pieces, points.features * weights[:, :, None], sums.labels, sums.count)
        return sums.planes(x, weights, slopes, points.values, points.costs)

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
        planes = hard_planes_of(x, on_x, rates, np.ones(len(rates))) * (rates > prices * (1 + 1e-12))[:, None]
        return np.maximum(prices, self._oracle.min_prices(fixed) * (1 + 1e-10)), planes


class SplitCuts(PieceCuts):
    """The same for affine pieces in a box, where each sample's mass may split and move the radius on average.

    So each sample has a price of its own, and its excess over the threshold is

        min over s >= 0 of  radius * s + max(v_i(x, s) - t, 0).

    That is attained by a mix of two moves: one `near`, within the radius, and one `far`. The price at which they tie
    gives a better move in place of one of them, until the mix meets the bound.
    """

    def __call__(self, query: Query, pools: Pools) -> LocalCuts:
        sums, tails, radius = self._sums, self._own.tails, self.ball.radius
        fixed, floors = self._own.at(query.x), np.where(tails < 1, query.thresholds[self.terms], -np.inf)
        prices = np.zeros((len(self._points), len(tails)))
        staying, far = self._worst_points(fixed, prices + _NO_MOVE, query), self._worst_points(fixed, prices, query)
        near = far.where(far.costs <= radius, staying)
        upper_bounds = far.upper_bounds
        for _ in range(_MAX_SPLIT_STEPS):
            near_values = np.maximum(near.values, floors)
            gains = np.maximum(far.values, floors) - near_values
            mixed_values = near_values + self._far_shares(near, far) * gains
            if (upper_bounds - mixed_values <= query.accuracies[self.terms] * tails).all():
                break
            prices = np.maximum(gains, 0.0) / self._cost_gaps(near, far) * (1 + _PRICE_MARGIN)
            found = self._worst_points(fixed, prices, query)
            bounds = radius * prices * (1 + _PRICE_MARGIN) + np.maximum(found.upper_bounds, floors)
            upper_bounds = np.minimum(upper_bounds, bounds)
            found = found.where(found.values - prices * found.costs > floors, staying)
            near, far = found.where(found.costs <= radius, near), found.where(found.costs > radius, far)

        planes, shares = 0.0, self._far_shares(near, far)
        for points, share in ((near, 1 - shares), (far, shares)):
            free = points._replace(costs=0 * shares)
            planes += self._planes(query.x, free, share * sums.weights(query, free.values, free.costs))
        hard_planes = np.zeros((sums.count + len(tails), len(query.x) + 3))
        upper_bounds = sums.upper_bounds(upper_bounds, query.thresholds[self.terms], tails)
        return LocalCuts(planes, np.zeros(sums.count, dtype=bool), hard_planes, upper_bounds, query.prices[self.terms])

    def _cost_gaps(self, near: _Points, far: _Points) -> Array:
        """They are infinite where even the far move is within the radius."""
        return np.where(far.costs > self.ball.radius, far.costs - near.costs, np.inf)

    def _far_shares(self, near: _Points, far: _Points) -> Array:
        """Of each sample's mass, with which its mean move is the radius."""
        return (self.ball.radius - near.costs) / self._cost_gaps(near, far)
