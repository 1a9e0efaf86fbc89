"""A Wasserstein problem in the semi-infinite form (Algorithm 2 of Cherukuri et al.).

The shared variables are y = (x, t, s): the decision, the CVaR threshold if there is a tail, and the transport price if
there is a budget. There are no private variables, so u = y. Each sample has a level

    v_i >= f(x, xi) - s * cost(xi - xi_i)    for all xi in the support

and adds weight_i / (the network's total weight) times

    budget * s + v_i,        or for CVaR,        t + (budget * s + max(v_i - t, 0)) / tail

to the cost. By weak duality, the sum at any t and any s >= 0 is at least the worst-case risk of x. So the oracle's
upper bounds on the v_i give an upper bound on the optimum, and its points xi give cuts. Consecutive samples may be
summed into one term, so that subproblems need not grow with them.
"""

from dataclasses import dataclass, replace
from functools import cached_property, reduce

import numpy as np

from ..common import work
from ..common.arrays import EPSILON, Array, Indices
from ..common.samples import Samples, dense, is_sparse
from ..problems.ambiguity import DroProblem, Hull
from ..problems.clusters import Atoms, Clusters
from ..problems.conditioning import Conditioning
from ..problems.coordinates import Coordinates
from ..problems.losses.loss import PiecewiseLoss
from ..problems.sets import is_empty
from ..problems.sip import (
    AffineScaling,
    ConicCuts,
    CuttingSurface,
    DeepestCut,
    LocalisationSet,
    OracleResult,
    PaperProgram,
    Planes,
    RoundingLevel,
)
from ..problems.statistics import Moments, SampleStatistics
from .builtin.saturation import Saturation
from .choice import oracle_for, strata_of
from .oracle import MAX_ENTRIES, WorstCase
from .rounding import RoundingErrors
from .scaling import natural_scaling

_NO_CONDITIONING = Conditioning()
_SUMMATION_ERROR = 64 * EPSILON
"""The relative margin on an upper bound for the error in adding it up."""
_NEGLIGIBLE = 1e-4
"""However low the accuracy asked for, a loss above this fraction of the scale counts."""


@dataclass(frozen=True)
class LocalDro:
    """The problem that all agents know, and the samples that only this one does."""

    problem: DroProblem
    samples: Samples
    clusters: Clusters | None = None
    """If given, the ball lies around these. The support and the units still come from the samples."""
    weights: Array | None = None
    """How many samples each counts as: one or more. A weight of zero only stands in for an agent that has none."""
    conditioning: Conditioning = _NO_CONDITIONING
    min_rows: int = 0
    """If any agent's is above 0, all are. Above 1, this agent's steps may not rest on single samples."""
    with_products: bool = True
    """Whether its statistics have the whole scatter matrix. Only a penalised form does without, or is sparse."""

    @property
    def unclustered(self) -> Atoms:
        return Atoms.of(self.samples, self.weights)

    @property
    def atoms(self) -> Atoms:
        """The weighted points that the ball lies around."""
        return self.clusters.atoms if self.clusters else self.unclustered

    def summary(self) -> SampleStatistics:
        return self._statistics

    @cached_property
    def _statistics(self) -> SampleStatistics:
        return self.statistics_of(self.unclustered)

    def statistics_of(self, atoms: Atoms) -> SampleStatistics:
        loss = self.problem.loss

        def of_batch(points: Samples, weights: Array) -> SampleStatistics:
            if self.problem.ball.support is not Hull.PER_LABEL:
                return SampleStatistics((Moments.of(points, weights, self.with_products),), mixed=bool(loss.labels))
            return SampleStatistics(tuple(Moments.of(points[rows], weights[rows]) for rows in strata_of(loss, points)))

        if is_sparse(atoms.points):
            return of_batch(*atoms)
        count = atoms.points.size // MAX_ENTRIES + 1
        batches = map(of_batch, np.array_split(atoms.points, count), np.array_split(atoms.weights, count))
        return reduce(SampleStatistics.merge, batches)

    def in_full(self) -> "LocalDro":
        """With dense samples and whole statistics, as every other method needs them."""
        return self if self.with_products else replace(self, samples=dense(self.samples), with_products=True)

    def program(self, total: SampleStatistics, most_terms: int | None = None, as_given: bool = False) -> "DroProgram":
        conditioning = _NO_CONDITIONING if as_given else self.conditioning
        coordinates = Coordinates(self.problem, total, as_given, conditioning.features)
        return DroProgram(coordinates, conditioning, self.atoms, most_terms, self.clusters is not None)


class DroVariables:
    """The variables y, and all that is known of them without the samples. It is the same for every agent."""

    def __init__(self, coordinates: Coordinates, conditioning: Conditioning, clustered: bool) -> None:
        """If `clustered`, the statistics describe other points than those that the ball lies around."""
        problem = coordinates.problem
        statistics = coordinates.statistics
        self.coordinates = coordinates
        self._loss = problem.loss
        self._ball = problem.ball
        self._tail = problem.tail
        self._tail_mass = problem.tail or 1.0
        self._size = problem.decision.size
        self._clustered = clustered

        self._bounded_decision = problem.decision.with_implied_bounds()
        self.least_cost = self._loss.lower_bound(self._bounded_decision, statistics.pooled)
        self.has_rays = bool(self._loss.recession())
        lower = self._auxiliaries(threshold=self.least_cost, price=0.0)
        self.domain = problem.decision.product_with_box(lower, np.full(len(lower), np.inf))
        self.shared_size = self.domain.size
        self.weight = float(statistics.pooled.count)
        self.scaling_inputs = conditioning.for_scaling(coordinates)
        """The problem and the statistics that the scaling comes from."""
        self.rounding_errors = RoundingErrors(coordinates, conditioning.typical_sizes, clustered)
        self.certified = bool(self._loss.piecewise)
        """For a custom loss, only its oracle can say."""

    def _auxiliaries(self, threshold: float, price: float) -> Array:
        """(t, s), without those that the problem lacks."""
        return np.array([threshold] * bool(self._tail) + [price] * self._ball.has_budget)

    def free_threshold(self) -> None:
        """Drop the lower bound on t. No optimum needs it, and it comes from the pooled extremes."""
        lower = np.append(self.domain.lower[: self._size], self._auxiliaries(threshold=-np.inf, price=0.0))
        self.domain = self.domain.with_box(lower, self.domain.upper)

    def _price(self, u: Array) -> float:
        return float(u[-1]) if self._ball.has_budget else 0.0

    @cached_property
    def scaling(self) -> AffineScaling:
        return natural_scaling(*self.scaling_inputs)

    @cached_property
    def domain_is_empty(self) -> bool:
        return is_empty(self.coordinates.original.decision) and not self.is_admissible(self.repair(self.scaling.start))

    def decision(self, y: Array) -> Array:
        return self.coordinates.to_original(y[: self._size])

    def is_admissible(self, y: Array) -> bool:
        return self.coordinates.is_admissible(y[: self._size]) and bool((y >= self.domain.lower)[self._size :].all())

    def repair(self, y: Array) -> Array:
        size = self._size
        x = self.coordinates.repair(y[:size], self.scaling.basis[:size, :size])
        return np.append(x, self.domain.clip(y)[size:])

    def alternative_points(self, y: Array, nudge: float) -> list[Array]:
        """A higher price. The cost rises steeply when the price is too low, and gently when it is too high."""
        if not self._ball.has_budget:
            return []
        step = nudge * self._tail_mass / self._ball.budget
        return [np.append(y[:-1], y[-1] + 0.3 * step)]

    def localisation_set(self, upper_bound: float) -> LocalisationSet:
        # At an optimum t is a quantile of the levels, and no part of the cost is below the least loss.
        max_cost = max(upper_bound if self.certified else np.inf, self.least_cost)
        max_price = (max_cost - self.least_cost) / self._ball.budget if self._ball.has_budget else 0.0
        upper = self._auxiliaries(threshold=max_cost, price=max_price)
        domain = self._bounded_decision.product_with_box(self.domain.lower[self._size :], upper)
        if not max_cost < np.inf or self._clustered:
            return LocalisationSet(domain)
        moments = self.coordinates.statistics.pooled
        ellipsoid = self._loss.sublevel_ellipsoid(moments, self.coordinates.problem.decision, max_cost)
        return LocalisationSet(domain, ellipsoid)

    def rounding_level(self, y: Array, cost: float) -> RoundingLevel:
        return self.rounding_errors.level(y[: self._size], cost, self.scaling)


class DroProgram(DroVariables, PaperProgram):
    """The variables with one agent's samples, their oracle and their terms."""

    constrained = False
    greatest_cost = np.inf

    def __init__(
        self, coordinates: Coordinates, conditioning: Conditioning, atoms: Atoms, max_terms: int | None, clustered: bool
    ) -> None:
        super().__init__(coordinates, conditioning, clustered)
        problem = coordinates.problem
        statistics = coordinates.statistics
        self._may_vanish = self.least_cost == 0 and (bool(self._loss.labels) or not self._loss.piecewise)
        """Whether the loss is never below zero, and may tend to zero without reaching it."""

        self.atoms = Atoms(coordinates.shift_points(atoms.points), atoms.weights)
        self._samples, self._weights = self.atoms
        self._is_weighted = bool((self._weights != 1).any())
        self._units = self._ball.units(statistics)
        self._oracle = oracle_for(problem, statistics, self._samples)
        self._saturation = Saturation(problem, statistics, self.atoms)
        self.certified = self._oracle.certified
        count = len(self._samples)
        self.term_count = min(count, max_terms or count)
        self._term_starts = np.arange(self.term_count) * count // self.term_count
        self._term_weights = self._sum_by_term(self._weights)

    def gradient_magnitudes(self, y: Array) -> Array:
        _, gradients = self._loss.tangents(y[: self._size], self._samples)
        return np.pad(self._weights @ np.abs(gradients) / self.weight, (0, self.shared_size - self._size))

    # Separation, and upper bounds

    def separate(self, u: Array, accuracy: float) -> OracleResult:
        if worst := self._saturated(u):
            separated = u
            below_min_price = False
        else:
            asked = self._with_price_floor(u, accuracy / 4)
            separated, worst = self.worst_case(asked, accuracy)
            below_min_price = separated is not asked
        surface = self._surface(worst, below_min_price, negligible=accuracy / 2)
        return OracleResult(surface, surface(u), self._cost_bound(separated, worst))

    def upper_bound(self, u: Array, accuracy: float) -> float:
        """The upper bound of `separate`, without the cut."""
        worst = self._saturated(u)
        if worst is None:
            u, worst = self.worst_case(u, accuracy)
        return self._cost_bound(u, worst)

    def decision_upper_bound(self, x: Array, price: float, accuracy: float) -> float:
        """An upper bound on the cost of x, with the best threshold, for a program that holds all the samples."""
        u, worst = self.worst_case(np.concatenate([x, self._auxiliaries(threshold=0.0, price=price)]), accuracy)
        if self._tail:
            levels = worst.upper_bounds
            u[self._size] = np.quantile(levels, 1 - self._tail, weights=self._weights, method="inverted_cdf")
        return self._cost_bound(u, worst)

    def worst_case(self, u: Array, accuracy: float) -> tuple[Array, WorstCase]:
        """The point at which the oracle was called, and its answer.

        The point is u itself, or a new array with a higher price if the worst case at u is infinite or nearly so.
        """
        work.count_subproblem(self._samples.size)
        x = u[: self._size]
        if minimum := self._oracle.min_price(x):
            # Stay above the minimum by a relative margin that costs no more than the accuracy.
            transport_term = self._ball.budget * minimum.price / self._tail_mass
            margin = min(max(accuracy / max(self.scaling.scale, 2 * transport_term), 1e-10), 0.1)
            price = max(minimum.price * (1 + margin), margin * self.scaling.start[-1])
            if u[-1] < price:
                u = np.append(u[:-1], price)
        return u, self._oracle(x, self._price(u), accuracy * self._tail_mass)

    def _saturated(self, u: Array) -> WorstCase | None:
        worst = self._saturation(u[: self._size], self._price(u))
        if worst:
            work.count_subproblem(self._samples.size)
        return worst

    def _with_price_floor(self, u: Array, accuracy: float) -> Array:
        """Raise the price until it adds `accuracy` to the cost. Below that, samples move far and cuts are too steep."""
        if not self._ball.has_budget:
            return u
        floor = min(accuracy * self._tail_mass / self._ball.budget, self.scaling.start[-1] / 100)
        return np.append(u[:-1], floor) if self._price(u) < floor else u

    def _cost_bound(self, u: Array, worst: WorstCase) -> float:
        """This agent's cost at the oracle's upper bounds, with a margin for rounding."""
        costs = self._sample_costs(u, worst.upper_bounds)
        magnitude = np.abs(costs).sum()
        margins = self._term_margins(u, magnitude, worst.upper_bounds)
        return float(costs.sum() + _SUMMATION_ERROR * magnitude + margins.sum()) / self.weight

    def _sample_costs(self, u: Array, levels: Array) -> Array:
        """Each sample's part of the cost, times the network's total weight."""
        transport_term = self._ball.budget * self._price(u)
        if not self._tail:
            return self._weights * (transport_term + levels)
        threshold = u[self._size]
        return self._weights * (threshold + (transport_term + np.maximum(levels - threshold, 0.0)) / self._tail)

    def _term_margins(self, u: Array, magnitude: float, levels: Array) -> Array:
        """The most that rounding can add to each term's sum of `_sample_costs`, if their sizes total `magnitude`."""
        mean = magnitude / (self._term_weights.sum() or 1.0)
        margins = self.rounding_errors.margins(u[: self._size], mean, self._samples, levels)
        return self._sum_by_term(self._weights * margins) if np.ndim(margins) else self._term_weights * margins

    def _sum_by_term(self, values: Array) -> Array:
        return np.add.reduceat(values, self._term_starts)

    # Cuts

    def _surface(self, worst: WorstCase, below_min_price: bool, negligible: float = 0.0) -> CuttingSurface:
        """The cost with every sample's xi fixed at its worst point.

        A sample whose loss is `negligible` gives the plane zero, if that is below every loss. Its own tangent would
        keep a slope, however far a weight that separates the sample had gone.
        """
        transport_costs = np.zeros(len(self._samples))
        transport_costs[worst.moved] = self._ball.transport_cost(self._samples[worst.moved], worst.points, self._units)

        def tangents(u: Array) -> Planes:
            values, gradients = self._loss.tangents(u[: self._size], self._worst_points(worst))
            levels = values - self._price(u) * transport_costs
            if not self._may_vanish:
                return self._planes(u, levels, gradients, transport_costs)
            kept = values >= min(negligible, _NEGLIGIBLE * self.scaling.scale) * self._tail_mass
            return self._planes(u, kept * levels, kept[:, None] * gradients, kept * transport_costs)

        return self._with_price_penalty(tangents) if below_min_price else tangents

    def _worst_points(self, worst: WorstCase) -> Array:
        if not len(worst.moved):
            return self._samples
        points = self._samples.copy()
        points[worst.moved] = worst.points
        return points

    def _planes(self, u: Array, levels: Array, gradients: Array, transport_costs: Array) -> Planes:
        """The terms' tangent planes at u, from each sample's level, its gradient in x, and its transport cost."""
        # The cost's derivative in each level
        level_slopes = self._weights * (levels >= u[self._size]) / self._tail if self._tail else self._weights
        if self._tail or self._is_weighted:
            gradients = gradients * level_slopes[:, None]
            transport_costs = transport_costs * level_slopes

        slopes = [self._sum_by_term(gradients)]  # In x, then t, then s
        if self._tail:
            slopes.append(self._term_weights - self._sum_by_term(level_slopes))
        if self._ball.has_budget:
            budgets = self._term_weights * self._ball.budget / self._tail_mass
            slopes.append(budgets - self._sum_by_term(transport_costs))

        values = self._sum_by_term(self._sample_costs(u, levels))
        values -= self._term_margins(u, np.abs(values).sum(), levels)
        terms = np.arange(self.term_count)
        return Planes.through(u, values / self.weight, np.column_stack(slopes) / self.weight, terms)

    def _with_price_penalty(self, surface: CuttingSurface) -> CuttingSurface:
        """Add 2 * budget * (min_price(x) - s) / tail, which is at most zero wherever the cost is finite.

        The multiplier of the constraint s >= min_price(x) is at most half that factor, so the penalty is exact.
        """
        factors = 2 * self._term_weights * self._ball.budget / self._tail_mass / self.weight

        def tangents(u: Array) -> Planes:
            planes = surface(u)
            minimum = self._oracle.min_price(u[: self._size])
            assert minimum
            slope = np.zeros(len(u))
            slope[: self._size] = minimum.subgradient
            slope[-1] = -1.0
            offset = minimum.price - u[-1] - slope @ u
            return Planes(planes.slopes + np.outer(factors, slope), planes.offsets + factors * offset, planes.terms)

        return tangents

    # The published method, which has a term for each sample and takes one point xi at a time

    def initial_planes(self, u: Array) -> Planes:
        floor = self.least_cost if np.isfinite(self.least_cost) else -1e6 * self.scaling.scale
        count = len(self._samples)
        return self._planes(u, np.full(count, floor), np.zeros((count, self._size)), np.zeros(count))

    def deepest_cut(self, u: Array, levels: Array, accuracy: float) -> DeepestCut:
        """The maximiser of (15) in the paper, followed by a flag for whether u's price is below the minimum."""
        separated, worst = self.worst_case(u, accuracy * self.weight)
        below_min_price = separated is not u
        violations = self._surface(worst, below_min_price)(u).at(u) - levels
        point = self._worst_points(worst)[np.argmax(violations)]
        upper_bound = np.max(self._sample_costs(separated, worst.upper_bounds) / self.weight - levels)
        return DeepestCut(np.append(point, below_min_price), float(violations.max()), float(upper_bound))

    def cut_at(self, point: Array) -> CuttingSurface | list[ConicCuts]:
        """The constraint at one xi, for every sample that can move there."""
        xi = point[:-1]
        below_min_price = bool(point[-1])
        rows = self._samples_reaching(xi)
        if self._loss.piecewise and not below_min_price:
            return self._conic_cuts(self._loss.piecewise, xi, rows)
        return self._surface(WorstCase(rows, np.tile(xi, (len(rows), 1)), np.empty(0)), below_min_price)

    def _samples_reaching(self, xi: Array) -> Indices:
        ball = self._ball
        reaches = ((xi == self._samples) | ball.movable).all(axis=1)
        if self._loss.labels and not ball.flip_cost:
            reaches &= self._samples[:, -1] == xi[-1]
        if not ball.has_budget:
            distances = np.linalg.norm((xi - self._samples) / self._units, ball.norm, axis=1)
            reaches &= distances <= max(ball.radius * (1 + 1e-12), distances.min())
        return np.flatnonzero(reaches)

    def _conic_cuts(self, loss: PiecewiseLoss, xi: Array, rows: Indices) -> list[ConicCuts]:
        """For each piece and sample: t + (budget * s + phi(score) - s * cost - t) / tail, in closed form."""
        count = len(rows)
        slopes: list[Array] = [np.zeros((count, self._size))]
        if self._tail:
            slopes.append(np.full(count, 1 - 1 / self._tail))
        if self._ball.has_budget:
            transport_costs = self._ball.transport_cost(self._samples[rows], xi, self._units)
            slopes.append((self._ball.budget - transport_costs) / self._tail_mass)
        linear_part = Planes(np.column_stack(slopes) * self._weights[rows, None] / self.weight, np.zeros(count), rows)
        weights = self._weights[rows] / (self._tail_mass * self.weight)

        cuts = []
        for phi, slope, offset in loss.pieces_at(xi, self._size):
            score_slope = np.pad(slope, (0, self.shared_size - self._size))
            scores = Planes(np.tile(score_slope, (count, 1)), np.full(count, offset), rows)
            cuts.append(ConicCuts(linear_part, scores, weights, phi))
        return cuts
