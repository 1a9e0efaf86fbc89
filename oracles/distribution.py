"""What the ball can do to a fixed decision: its worst distribution.

It comes from the dual problem in the transport price s,

    min over s >= 0 of  s * budget + mean(v_i(s))

which is convex, with the derivative budget - (the mean transport cost of the samples' best moves at s). The samples
stay with their agents. Each function takes the `parts` of the agents in this process, and shares only sums.

The search takes several functions of the sample at once, such as the risk terms of a model, and shares each sum among
them. An array then has a row for each sample and a column for each term. A single loss is the case of one term.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..common import deadline
from ..common.arrays import EPSILON, Array, Indices, Mask
from ..common.samples import dense, is_sparse, last_column
from ..problems.ambiguity import DroProblem
from ..problems.clusters import Atoms
from ..problems.penalised import has_limits, penalised_form, score_coefficients
from ..problems.statistics import SampleStatistics
from .builtin.saturation import Saturation
from .choice import oracle_for
from .oracle import SeparationOracle
from .tails import NetworkSum, risks_of, tail_masses

FAR = 1e6
"""On an unbounded support, no mass moves more than so many radii beyond the samples."""
_FEWEST_MOVING = 3
_MAX_PRICES = 100


class TransportPlan(NamedTuple):
    """masses[k] of the whole distribution moves from sample sources[k] to points[k]. The rest stays where it is.

    Of several terms each has a distribution of its own, and a source is  sample * (the number of terms) + term.
    """

    sources: Indices
    points: Array
    masses: Array

    def only(self, kept: Mask) -> "TransportPlan":
        return TransportPlan(self.sources[kept], self.points[kept], self.masses[kept])

    def joined(self, other: "TransportPlan") -> "TransportPlan":
        columns: Any = map(np.concatenate, zip(self, other, strict=True))
        return TransportPlan(*columns)


def empty_plan(part: Atoms) -> TransportPlan:
    return TransportPlan(np.empty(0, dtype=int), np.empty((0, part.points.shape[1])), np.empty(0))


class BestMoves(NamedTuple):
    """Those of one agent's samples, at a price for each term. `sources` are as in a plan."""

    sources: Indices
    points: Array
    costs: Array
    levels: Array
    """For each sample and term, the value where it goes, less price * cost."""
    upper_bounds: Array
    """On the v_i."""


class PricedPlans(NamedTuple):
    """What the best moves come to. A list has an entry for each agent, and an array one for each term."""

    prices: Array
    spent: Array
    """The network's mean transport cost."""
    gained: Array
    """The risk once the moves are made, times the tail."""
    plans: list[TransportPlan]
    levels: list[Array]
    tail_masses: list[Array]
    """For each sample and term, the part of its mass that is in the tail."""

    def updated(self, terms: Mask, new: "PricedPlans") -> "PricedPlans":
        """With the new entries for these terms."""
        if terms.all() or not terms.any():
            return new if terms.all() else self

        def plan(old: TransportPlan, new: TransportPlan) -> TransportPlan:
            return old.only(~terms[old.sources % len(terms)]).joined(new.only(terms[new.sources % len(terms)]))

        choose = partial(np.where, terms)
        return PricedPlans(
            choose(new.prices, self.prices),
            choose(new.spent, self.spent),
            choose(new.gained, self.gained),
            list(map(plan, self.plans, new.plans)),
            list(map(choose, new.levels, self.levels)),
            list(map(choose, new.tail_masses, self.tail_masses)),
        )


class PriceSearch:
    """Finds each term's transport price, and with it a worst distribution and a proven bound on the worst risk.

    The best moves overspend the budget at a low price, and underspend it at a high one. Two such prices are narrowed
    down, each time to where their tangents of the dual function meet. Their plans are then mixed so as to spend the
    budget exactly, which gains the height at that point.
    """

    def __init__(
        self,
        best_moves: Callable[[Array], list[BestMoves]],
        masses: Sequence[Array],
        tails: Array,
        budget: float,
        network_sum: NetworkSum,
    ) -> None:
        """`masses` are those of each agent's samples, which over the network add up to one. A mean has a tail of 1."""
        self._best_moves = best_moves
        self._masses = masses
        self._tails = tails
        self._budget = budget
        self._network_sum = network_sum
        self._is_out_of_time = False
        self.upper_bounds = np.full(len(tails), np.inf)
        """On each term's worst risk: the least dual value so far."""

    def run(self, prices: Array, min_prices: Array, accuracies: Array) -> tuple[list[TransportPlan], PricedPlans]:
        """Each agent's plan, and the best moves at the high prices. `prices` are guesses."""
        budget = self._budget
        low = high = latest = self._at(prices)
        if not budget:
            return latest.plans, latest
        accuracies = accuracies * self._tails
        strides = np.maximum(np.minimum(accuracies / budget, np.where(prices > 0, prices, np.inf)), 1e-4 * prices)
        has_low = has_high = np.zeros(len(prices), dtype=bool)
        for _ in range(_MAX_PRICES):
            overspent = latest.spent > budget
            low, has_low = low.updated(overspent, latest), has_low | overspent
            high, has_high = high.updated(~overspent, latest), has_high | ~overspent
            is_bracketed = has_low & has_high
            crossings = (low.gained - high.gained) / np.where(is_bracketed, low.spent - high.spent, np.inf)
            # The plans fall short of the dual value at the high price by this much.
            shortfalls = (high.prices - np.where(is_bracketed, crossings, min_prices)) * (budget - high.spent)
            margins = (high.prices - low.prices) / 16
            is_done = has_high & ((shortfalls <= accuracies / 2) | (is_bracketed & (margins <= EPSILON * high.prices)))
            if is_done.all() or self._is_out_of_time:
                break
            within = np.clip(crossings, low.prices + margins, high.prices - margins)
            beyond = np.where(has_high, np.maximum(high.prices - strides, min_prices), low.prices + strides)
            strides = 4 * strides
            latest = self._at(np.where(is_done, high.prices, np.where(is_bracketed, within, beyond)))

        # Without a high price, the overspending plan is mixed with staying put.
        spent = high.spent * has_high
        weights = (budget - spent) / np.where(has_low, low.spent - spent, np.inf)
        pairs = zip(low.plans, high.plans, strict=True)
        return [_mixture(first, weights, second, (1 - weights) * has_high) for first, second in pairs], high

    def bounds_at(self, prices: Array) -> Array:
        """The upper bounds, after one more search at these prices."""
        self._at(prices)
        return self.upper_bounds

    def _at(self, prices: Array) -> PricedPlans:
        """Only the mass in the tail is worth moving. The dual value takes the threshold at which that begins."""
        found = self._best_moves(prices)
        count = len(prices)
        levels = [moves.levels for moves in found]
        in_tails, thresholds = tail_masses(levels, self._masses, self._tails, self._network_sum)
        floors = np.where(self._tails < 1, 0.0, -np.inf)
        plans, summands = [], []
        for moves, masses, in_tail in zip(found, self._masses, in_tails, strict=True):
            plan = TransportPlan(moves.sources, moves.points, in_tail.ravel()[moves.sources])
            spent = np.bincount(plan.sources % count, plan.masses * moves.costs, count)
            gained = np.einsum("it,it->t", in_tail, moves.levels) + prices * spent
            excess = np.maximum(moves.upper_bounds - thresholds, floors)
            excess = masses @ (excess + 64 * EPSILON * np.abs(excess))
            plans.append(plan.only(plan.masses > 0))
            summands.append(np.array([spent, gained, excess, np.full(count, deadline.has_passed())]))
        spent, gained, excess, late = self._network_sum(summands)
        self._is_out_of_time = bool(late.any())
        bounds = thresholds + (self._budget * prices + excess) / self._tails
        self.upper_bounds = np.fmin(self.upper_bounds, bounds)
        return PricedPlans(prices, spent, gained, plans, levels, in_tails)


def worst_distribution(
    problem: DroProblem,
    statistics: SampleStatistics,
    parts: Sequence[Atoms],
    x: Array,
    price: float,
    accuracy: float,
    network_sum: NetworkSum,
    min_rows: int = 0,
) -> tuple[list[TransportPlan], float]:
    """Each part's plan, to within about `accuracy` of the worst risk, and the optimal price. `price` is a guess.

    Where it is free to choose which samples move, it moves at least `min_rows` of each part, since sums over those
    follow.
    """
    if closed_form := _penalised_plans(problem, statistics, parts, x, network_sum, min_rows):
        return closed_form
    problem = _with_bounded_support(problem, statistics)
    if closed_form := _saturated_plans(problem, statistics, parts, x, network_sum):
        return closed_form

    ball = problem.ball
    units = ball.units(statistics)
    oracles = [oracle_for(problem, statistics, part.points) for part in parts]
    tail = problem.tail or 1.0

    def best_moves(oracle: SeparationOracle, samples: Array, price: float) -> BestMoves:
        case = oracle(x, price, accuracy * tail / 4)
        costs = ball.transport_cost(samples[case.moved], case.points, units)
        levels = problem.loss.values(x, samples)
        levels[case.moved] = problem.loss.values(x, case.points) - price * costs
        return BestMoves(case.moved, case.points, costs, levels[:, None], case.upper_bounds[:, None])

    def of_all_parts(prices: Array) -> list[BestMoves]:
        return [best_moves(oracle, part.points, prices.item()) for oracle, part in zip(oracles, parts, strict=True)]

    masses = [part.weights / statistics.pooled.count for part in parts]
    search = PriceSearch(of_all_parts, masses, np.array([tail]), ball.budget, network_sum)
    plans, high = search.run(np.array([price if ball.has_budget else 0.0]), np.zeros(1), np.array([accuracy]))
    return list(map(_tidied, plans)), high.prices.item()


def _penalised_plans(
    problem: DroProblem,
    statistics: SampleStatistics,
    parts: Sequence[Atoms],
    x: Array,
    network_sum: NetworkSum,
    min_rows: int,
) -> tuple[list[TransportPlan], float] | None:
    """Where the worst case is the mean loss, or its root, plus a norm. Every move is along the score's steepest step.

    Under the root, each sample moves in proportion to its residual. Sparse samples would become dense, and stay put.
    Otherwise the worst case is a limit: a little of each agent's few highest scores moves very far.
    """
    loss, ball, form = problem.loss, problem.ball, penalised_form(problem)
    if not form or form.has_free_norm or has_limits(ball) or not (form.under_root or ball.order == 1) or loss.features:
        return None
    count = statistics.pooled.count
    units = ball.units(statistics) * ball.movable
    coefficients = score_coefficients(loss, x)
    step = ball.steepest_step(coefficients * units) * units
    rate = float(coefficients @ step)
    intercept = x[-1] if loss.predicts else 0.0
    signs = [last_column(part.points) if loss.labels else np.ones(len(part.weights)) for part in parts]
    scores = [sign * (part.points @ coefficients - intercept) for sign, part in zip(signs, parts, strict=True)]

    if form.under_root:
        squares = [part.weights @ np.square(residuals) for part, residuals in zip(parts, scores, strict=True)]
        root = float(network_sum(squares) / count) ** 0.5

        def with_residuals(part: Atoms, residuals: Array) -> TransportPlan:
            if not rate or is_sparse(part.points):
                return empty_plan(part)
            lengths = ball.radius * (residuals / root if root else np.ones(len(residuals)))
            return TransportPlan(np.arange(len(lengths)), part.points + np.outer(lengths, step), part.weights / count)

        return list(map(with_residuals, parts, scores)), rate * (root + ball.radius * rate) / ball.radius

    side = max(form.pieces, key=lambda piece: piece.phi.max_slope * abs(piece.sign)).sign

    def far_away(part: Atoms, sign: Array, score: Array) -> TransportPlan:
        """It spends the share of the budget that goes with the agent's mass."""
        share = float(part.weights.sum()) / count
        if not (rate and share):
            return empty_plan(part)
        rows = np.flatnonzero(part.weights)
        moving = min(max(min_rows, _FEWEST_MOVING), len(rows))
        rows = np.sort(rows[np.argpartition(-side * score[rows], moving - 1)[:moving]])
        masses = np.minimum(part.weights[rows] / count, share / (moving * FAR))
        lengths = side * sign[rows] * ball.radius * share / masses.sum()
        return TransportPlan(rows, dense(part.points[rows]) + np.outer(lengths, step), masses)

    return list(map(far_away, parts, signs, scores)), form.max_slope * rate


def _saturated_plans(
    problem: DroProblem, statistics: SampleStatistics, parts: Sequence[Atoms], x: Array, network_sum: NetworkSum
) -> tuple[list[TransportPlan], float] | None:
    """The closed form of `Saturation`, if it holds. Each agent tries to spend twice the budget of its samples."""
    budget = problem.ball.budget
    forms = [Saturation(problem, statistics, part) for part in parts]
    found = [form.moves(x, 2 * budget * part.weights.sum()) for form, part in zip(forms, parts, strict=True)]
    spent = float(network_sum([np.array(moves.spent if moves else 0.0) for moves in found]))
    if not spent >= budget * statistics.pooled.count > 0:
        return None
    plans = []
    for moves, part in zip(found, parts, strict=True):
        if moves:
            worst = moves.worst
            plans.append(_tidied(TransportPlan(worst.moved, worst.points, part.weights[worst.moved] * budget / spent)))
    return plans, float(forms[0].lipschitz_constants(x).max())


def _with_bounded_support(problem: DroProblem, statistics: SampleStatistics) -> DroProblem:
    """On an unbounded support the worst case may be only a limit, of ever less mass moved ever further."""
    ball = problem.ball
    far = FAR * ball.radius * ball.units(statistics)
    supports = tuple(
        support.with_box(
            np.where(np.isinf(support.lower), statistics.pooled.lower - far, support.lower),
            np.where(np.isinf(support.upper), statistics.pooled.upper + far, support.upper),
        )
        for support in ball.supports(statistics)
    )
    return replace(problem, ball=replace(ball, support=supports))


def _mixture(first: TransportPlan, weights: Array, second: TransportPlan, second_weights: Array) -> TransportPlan:
    """Each plan has a weight for each term."""
    first = first._replace(masses=first.masses * weights[first.sources % len(weights)])
    second = second._replace(masses=second.masses * second_weights[second.sources % len(weights)])
    first, second = first.only(first.masses > 0), second.only(second.masses > 0)
    return _tidied(first.joined(second)) if len(first.masses) else second


def _tidied(plan: TransportPlan) -> TransportPlan:
    """Sorted, with equal moves merged and those without mass left out."""
    distinct, which = np.unique(np.column_stack([plan.sources, plan.points]), axis=0, return_inverse=True)
    masses = np.bincount(which.ravel(), plan.masses, len(distinct))
    return TransportPlan(distinct[:, 0].astype(int), distinct[:, 1:] * 1.0, masses * 1.0).only(masses > 0)


def risk_under_plans(
    problem: DroProblem, parts: Sequence[Atoms], plans: Sequence[TransportPlan], x: Array, network_sum: NetworkSum
) -> float:
    """The mean loss, or its CVaR, once the moves are made. It uses only the loss's values, so it checks the oracle."""
    count = float(network_sum([part.weights.sum() for part in parts]))
    distributions = [
        after_moves(problem.loss.values(x, points)[:, None], weights / count, plan, problem.loss.values(x, plan.points))
        for (points, weights), plan in zip(parts, plans, strict=True)
    ]
    return risks_of(distributions, np.array([problem.tail or 1.0]), network_sum).item()


def after_moves(values: Array, masses: Array, plan: TransportPlan, moved_values: Array) -> tuple[Array, Array]:
    """Each term's values and their masses: a row for each sample, and then rows for the moves, padded with no mass."""
    count = values.shape[1]
    unmoved = masses[:, None] - np.bincount(plan.sources, plan.masses, values.size).reshape(values.shape)
    terms = plan.sources % count
    rows = ranks_within(terms)
    moved = np.zeros((2, rows.max(initial=-1) + 1, count))
    moved[:, rows, terms] = moved_values, plan.masses
    return np.vstack([values, moved[0]]), np.vstack([np.maximum(unmoved, 0.0), moved[1]])


def ranks_within(groups: Indices) -> Indices:
    """For each entry, how many before it are in its group."""
    order = np.argsort(groups, kind="stable")
    ranks = np.empty(len(groups), dtype=int)
    ranks[order] = np.arange(len(groups)) - np.searchsorted(groups[order], groups[order])
    return ranks
