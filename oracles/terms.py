"""The separation oracle for all the risk terms of a model at once.

At a fixed x, and with a transport price for each term, it bounds for each sample i and piece k

    f_ik = max over xi in the support of  g_k(x, xi) - price * cost(xi - xi_i).

A term's level at a sample is the largest f_ik of its pieces. For any threshold t and any price of at least
`min_prices`, by weak duality,

    risk <= t + (budget * price + mean(max(level - t, 0))) / tail,    or for a mean,  budget * price + mean(level).

Affine pieces within a box are searched together. Other pieces and supports go term by term to `oracle_for`.
"""

from typing import NamedTuple

import numpy as np

from ..common import work
from ..common.arrays import EPSILON, Array, Indices
from ..problems.ambiguity import Ball, DroProblem
from ..problems.model import FixedTerms, RiskTerms
from ..problems.sets import Polytope
from ..problems.statistics import SampleStatistics
from .builtin.frontier import box_path
from .choice import oracle_for
from .oracle import MAX_ENTRIES

_FAR = 1e100
_MIN_PRICE = 1e-30
"""As a share of a piece's steepest slope. A lower price counts as this one, which changes no f_ik visibly."""


class WorstMoves(NamedTuple):
    """The pairs of a sample and a piece for which a point worse than the sample was found, and those points."""

    samples: Indices
    pieces: Indices
    points: Array


class WorstPieces(NamedTuple):
    upper_bounds: Array
    """A row for each sample, and a column for each piece. A term's largest is no less than its level.

    Each also bounds its own f_ik, unless the terms are searched one by one.
    """
    moves: WorstMoves


def is_box_search(terms: RiskTerms, ball: Ball, support: Polytope) -> bool:
    """Whether every f_ik has a closed form."""
    return not ball.radius or not (terms.nonlinear or ball.integer or len(support.rows))


class TermOracle:
    """For one agent's samples."""

    def __init__(self, terms: RiskTerms, ball: Ball, statistics: SampleStatistics, samples: Array) -> None:
        self._ball = ball
        self._statistics = statistics
        self._samples = samples
        self._features = terms.features(samples)
        self._support = ball.supports(statistics)[0]
        self._units = ball.units(statistics)
        self._in_box = is_box_search(terms, ball, self._support)

    def min_prices(self, fixed: FixedTerms) -> Array:
        """For each term, the price below which a level is infinite: its steepest slope along the support's rays."""
        ball, support = self._ball, self._support
        if not ball.has_budget or ball.order != 1 or support.has_finite_box:
            return np.zeros(len(fixed.terms))
        slopes, errors = fixed.forms[:, :-1], fixed.errors[:, :-1]
        up = np.where(np.isinf(support.upper), slopes + errors, 0.0)
        down = np.where(np.isinf(support.lower), errors - slopes, 0.0)
        along_rays = np.maximum(np.maximum(up, down), 0.0) * self._units * ball.movable
        return fixed.largest(np.linalg.norm(along_rays, ball.dual_norm, axis=1)) * (1 + 64 * EPSILON)

    def __call__(self, fixed: FixedTerms, prices: Array, accuracies: Array, floors: Array) -> WorstPieces:
        """Each array has an entry for each term. An f_ik that is known to lie below its floor is not searched.

        Within a box, `prices` may have a row for each sample.
        """
        work.count_subproblem(self._samples.size)
        values = self._features @ fixed.forms.T
        if not self._ball.radius:
            found = WorstPieces(values, self._no_moves())
        elif self._in_box:
            found = self._search_box(fixed, values, prices[..., fixed.terms.term_of], floors[fixed.terms.term_of])
        else:
            found = self._search_each_term(fixed, values, prices, accuracies)
        rounding = np.abs(self._features) @ fixed.errors.T
        rounding += fixed.errors[:, : len(self._units)] @ (self._ball.radius * self._units)
        return found._replace(upper_bounds=found.upper_bounds + rounding)

    def _no_moves(self) -> WorstMoves:
        return WorstMoves(np.empty(0, dtype=int), np.empty(0, dtype=int), self._samples[:0])

    def _search_box(self, fixed: FixedTerms, values: Array, prices: Array, floors: Array) -> WorstPieces:
        """`prices` and `floors` are by piece. Dividing each slope by its price makes all prices one."""
        ball, units = self._ball, self._units
        slopes = fixed.forms[:, :-1] * units * ball.movable
        rates = np.linalg.norm(slopes, ball.dual_norm, axis=1)
        gains = self._free_gains(rates, prices)
        upper_bounds = values + gains
        if not gains.any():
            return WorstPieces(upper_bounds, self._no_moves())

        prices = np.maximum(prices, _MIN_PRICE * rates) if ball.has_budget else np.ones(len(rates))
        prices = np.broadcast_to(prices, values.shape)
        box = self._support.in_units(units)
        samples, pieces = np.nonzero((gains > 0) & ~(upper_bounds < floors))
        steps = np.empty((len(samples), len(units)))
        batch = max(MAX_ENTRIES // (8 * len(units)), 1)
        for first in range(0, len(samples), batch):
            span = np.s_[first : first + batch]
            i, k = samples[span], pieces[span]
            steps[span], surplus = self._best_steps(box, self._samples[i] / units, slopes[k] / prices[i, k, None])
            upper_bounds[i, k] = values[i, k] + prices[i, k] * surplus
        moved = steps.any(axis=1)
        points = self._support.clip(self._samples[samples[moved]] + steps[moved] * units)
        return WorstPieces(upper_bounds, WorstMoves(samples[moved], pieces[moved], points))

    def _best_steps(self, box: Polytope, points: Array, slopes: Array) -> tuple[Array, Array]:
        """For each point, the maximiser of  slopes @ step - cost(step),  and an upper bound on the maximum."""
        if self._ball.order == self._ball.norm == 1:  # Each column moves as far as it can, or not at all.
            steps = np.where(slopes > 1, box.upper - points, np.where(slopes < -1, box.lower - points, 0.0))
            steps = np.clip(steps, -_FAR, _FAR)
            gains = np.einsum("ij,ij->i", slopes, steps)
            return steps, gains * (1 + 16 * EPSILON) - np.abs(steps).sum(axis=1)
        path = box_path(box, self._ball, points, slopes, 1.0)
        rows, ones = np.arange(len(points)), np.ones(len(points))
        response = path.respond(rows, ones)
        return path.steps(rows, ones), response.upper_bound + 16 * EPSILON * response.gain

    def _free_gains(self, rates: Array, prices: Array) -> Array:
        """What a move could gain if the support were not in the way. `rates` are the dual norms of the slopes."""
        ball = self._ball
        rates = rates * (1 + 16 * EPSILON)
        if not ball.has_budget:
            return ball.radius * rates
        if ball.order == 1:
            return np.where(rates > prices, np.inf, 0.0)
        return np.divide(rates**2, 4 * prices, out=np.where(rates > 0, np.inf, 0.0), where=prices > 0)

    def _search_each_term(self, fixed: FixedTerms, values: Array, prices: Array, accuracies: Array) -> WorstPieces:
        """A term's bound at a sample goes to the piece that is highest at the worst point."""
        terms, ignored = fixed.terms, np.zeros(1)
        upper_bounds = values.copy()
        moves = []
        for term, (price, accuracy) in enumerate(zip(prices.tolist(), accuracies.tolist(), strict=True)):
            problem = DroProblem(fixed.loss(term), Polytope.box(ignored, ignored), self._ball)
            worst = oracle_for(problem, self._statistics, self._samples)(ignored, price, accuracy)
            pieces = np.flatnonzero(terms.term_of == term)
            reached = values[:, pieces]
            reached[worst.moved] = terms.features(worst.points) @ fixed.forms[pieces].T
            highest = pieces[reached.argmax(axis=1)]
            upper_bounds[np.arange(len(highest)), highest] = worst.upper_bounds
            moves.append((worst.moved, highest[worst.moved], worst.points))
        return WorstPieces(upper_bounds, WorstMoves(*map(np.concatenate, zip(*moves, strict=True))))
