"""The shared variables y = (x, t, s) of a Wasserstein problem: all that follows from the census, without a sample.

A Wasserstein problem in the semi-infinite form (Algorithm 2 of Cherukuri et al.).

The shared variables are y = (x, t, s): the decision, the CVaR threshold if there is one, and the price of
transport if there is a budget. Each sample has a level v >= f(x, xi) - s * cost(xi) for all xi, and adds

    (budget * s + v) / samples,     or for CVaR,     (t + (budget * s + max(v - t, 0)) / tail) / samples

to the cost, times its weight. Consecutive samples may be summed into one term,
so that subproblems need not grow with them.
"""

from dataclasses import dataclass, field
from functools import cached_property, reduce

import numpy as np

from ..common import work
from ..common.arrays import EPSILON, Array, Indices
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
    Planes,
    RoundingLevel,
)
from ..problems.statistics import Moments, SampleStatistics
from .builtin.saturation import Saturation
from .choice import oracle_for, strata_of
from .oracle import MAX_ENTRIES, WorstCase
from .scaling import RoundingErrors, natural_frame, rough_frame


class DroVariables:
    """Every agent's are the same. The `Program` interface describes the public members."""

    def __init__(self, coordinates: Coordinates, conditioning: Conditioning, clustered: bool) -> None:
        """With clusters, the census describes other points than those that the ball lies around."""
        self.coordinates, self._clustered = coordinates, clustered
        self._problem, self._census = problem, census = coordinates.problem, coordinates.statistics
        self._loss, self._ball, self._tail, self._size = problem.loss, problem.ball, problem.tail, problem.decision.size
        self._closed = problem.decision.with_implied_bounds()
        self.least_cost, self.has_rays = (
            self._loss.lower_bound(self._closed, census.pooled),
            bool(self._loss.recession()),
        )
        floors = [self.least_cost] * bool(self._tail) + [0.0] * self._ball.has_budget
        self.domain = problem.decision.product_with_box(np.array(floors), np.full(len(floors), np.inf))
        self.shared_size = self.domain.size
        self.for_steps = conditioning.for_scaling(coordinates)
        """The problem and the census that the frame comes from."""
        self.rounding_errors = RoundingErrors(coordinates, conditioning.typical_sizes, clustered)

    @cached_property
    def domain_is_empty(self) -> bool:
        return is_empty(self.coordinates.original.decision) and not self.is_admissible(self.repair(self.scaling.start))

    @cached_property
    def scaling(self) -> AffineScaling:
        return natural_frame(*self.for_steps)

    def decision(self, y: Array) -> Array:
        return self.coordinates.to_original(y[: self._size])

    def repair(self, y: Array) -> Array:
        size = self._size
        return np.append(
            self.coordinates.repair(y[:size], self.scaling.basis[:size, :size]), self.domain.clip(y)[size:]
        )

    def is_admissible(self, y: Array) -> bool:
        return self.coordinates.is_admissible(y[: self._size]) and bool((y >= self.domain.lower)[self._size :].all())

    def rounding_level(self, y: Array, cost: float) -> RoundingLevel:
        return self.rounding_errors.level(y[: self._size], cost, self.scaling)

    def alternative_points(self, y: Array, nudge: float) -> list[Array]:
        # The cost rises steeply when the price is too low, and gently when it is too high.
        if not self._ball.has_budget:
            return []
        step = nudge * (self._tail or 1.0) / self._ball.budget
        return [np.append(y[:-1], y[-1] + 0.3 * step)]

    def localisation_set(self, upper_bound: float) -> LocalisationSet:
        # At an optimum t is a quantile of the levels, and no part of the cost is below the least loss.
        most, ellipsoid = max(upper_bound, self.least_cost), None
        uppers = [most] * bool(self._tail) + (
            [(most - self.least_cost) / self._ball.budget] if self._ball.has_budget else []
        )
        if most < np.inf and not self._clustered:
            ellipsoid = self._loss.sublevel_ellipsoid(self._census.pooled, self._problem.decision, most)
        domain = self._closed.product_with_box(self.domain.lower[self._size :], np.array(uppers))
        return LocalisationSet(domain, ellipsoid)


_ROUNDING = 64 * EPSILON
"""The relative margin on an upper bound for the error in adding it up."""
_NEGLIGIBLE = 1e-4
"""However rough a search may be, a loss above this share of the scale counts."""


@dataclass(frozen=True)
class LocalDro:
    """The problem that all agents know, and the samples that only this one does."""

    problem: DroProblem
    samples: Array
    clusters: Clusters | None = None
    """If given, the ball lies around these. The support and the units still come from the samples."""
    weights: Array | None = None
    """How many samples each counts as: one or more. A weight of zero only stands in for an agent that has none."""
    conditioning: Conditioning = field(default_factory=Conditioning)
    min_rows: int = 0
    """If any agent's is above 0, all are. Above 1, this agent's steps may not rest on single samples."""

    @property
    def unclustered(self) -> Atoms:
        return Atoms.of(self.samples, self.weights)

    @property
    def atoms(self) -> Atoms:
        return self.clusters.atoms if self.clusters else self.unclustered

    def summary(self) -> SampleStatistics:
        return self._survey

    @cached_property
    def _survey(self) -> SampleStatistics:
        return self.statistics_of(self.unclustered)

    def statistics_of(self, atoms: Atoms) -> SampleStatistics:
        def of(points: Array, weights: Array) -> SampleStatistics:
            if self.problem.ball.support is not Hull.PER_LABEL:
                return SampleStatistics((Moments.of(points, weights),), mixed=bool(self.problem.loss.labels))
            strata = strata_of(self.problem.loss, points)
            return SampleStatistics(tuple(Moments.of(points[rows], weights[rows]) for rows in strata))

        parts = (np.array_split(own, atoms.points.size // MAX_ENTRIES + 1) for own in atoms)
        return reduce(SampleStatistics.merge, map(of, *parts))

    def program(self, total: SampleStatistics, most_terms: int | None = None, as_given: bool = False) -> "DroProgram":
        conditioning = Conditioning() if as_given else self.conditioning
        coordinates = Coordinates(self.problem, total, as_given, conditioning.features)
        return DroProgram(coordinates, conditioning, self.atoms, most_terms, self.clusters is not None)

    def rough_program(self, total: SampleStatistics, guess: Array | None) -> "DroProgram":
        """With a frame that is quick to find. It starts from the guess, if there is one."""
        program = self.program(total, 1)
        coordinates = program.coordinates
        x = None if guess is None else coordinates.to_internal(guess)
        program.scaling = rough_frame(*program.for_steps, x)
        return program


class DroProgram(DroVariables):
    constrained = False
    greatest_cost = np.inf

    def __init__(
        self,
        coordinates: Coordinates,
        conditioning: Conditioning,
        atoms: Atoms,
        most_terms: int | None,
        clustered: bool,
    ) -> None:
        super().__init__(coordinates, conditioning, clustered)
        problem, census = self._problem, self._census
        self.atoms = Atoms(coordinates.shift_points(atoms.points), atoms.weights)
        self._samples, self._weights = samples, weights = self.atoms
        self._search = oracle_for(problem, census, samples)
        self._saturation = Saturation(problem, census, self.atoms)
        self._units, self._weighted = problem.ball.units(census), bool((weights != 1).any())
        self.weight, self.certified = float(census.pooled.count), self._search.certified
        self.term_count = min(len(samples), most_terms or len(samples))
        self._firsts = np.arange(self.term_count) * len(samples) // self.term_count
        self._counts = np.add.reduceat(weights, self._firsts)
        self._may_vanish = self.least_cost == 0 and (
            bool(self._loss.labels) or not isinstance(self._loss, PiecewiseLoss)
        )
        """Whether the loss is never below zero, and may tend to that without reaching it."""

    def gradient_magnitudes(self, y: Array) -> Array:
        gradients = self._loss.tangents(y[: self._size], self._samples)[1]
        return np.pad(self._weights @ np.abs(gradients) / self.weight, (0, self.shared_size - self._size))

    def localisation_set(self, upper_bound: float) -> LocalisationSet:
        return super().localisation_set(upper_bound if self.certified else np.inf)

    def separate(self, u: Array, accuracy: float) -> OracleResult:
        saturated = self._saturated(u)
        dearer = u if saturated else self._dear_enough(u, accuracy / 4)
        viable, worst = (u, saturated) if saturated else self.worst_case(dearer, accuracy)
        surface = self._surface(worst, walled=viable is not dearer, negligible=accuracy / 2)
        return OracleResult(surface, surface(u), self._bound(viable, worst))

    def _saturated(self, u: Array) -> WorstCase | None:
        if found := self._saturation(u[: self._size], self._price(u)):
            work.count_subproblem(self._samples.size)
        return found

    def _dear_enough(self, u: Array, accuracy: float) -> Array:
        """With a price that costs at least `accuracy`. Below it, samples fly far and give cuts too steep to use."""
        if not self._ball.has_budget:
            return u
        least = min(accuracy * (self._tail or 1.0) / self._ball.budget, self.scaling.start[-1] / 100)
        return np.append(u[:-1], least) if self._price(u) < least else u

    def upper_bound(self, u: Array, accuracy: float) -> float:
        """The upper bound of `examine`, without the planes."""
        saturated = self._saturated(u)
        return self._bound(*((u, saturated) if saturated else self.worst_case(u, accuracy)))

    def decision_upper_bound(self, x: Array, price: float, accuracy: float) -> float:
        """An upper bound on the cost of x, with the best threshold, for a program that holds all the samples."""
        u = np.concatenate([x, [0.0] * bool(self._tail), [price] * self._ball.has_budget])
        u, worst = self.worst_case(u, accuracy)
        if self._tail:
            u[self._size] = np.quantile(
                worst.upper_bounds, 1 - self._tail, weights=self._weights, method="inverted_cdf"
            )
        return self._bound(u, worst)

    def _bound(self, u: Array, worst: WorstCase) -> float:
        costs = self._costs(u, worst.upper_bounds)
        sizes = np.abs(costs).sum()
        return float(costs.sum() + _ROUNDING * sizes + self._errors(u, sizes, worst.upper_bounds).sum()) / self.weight

    def _errors(self, u: Array, total: float, levels: Array) -> Array:
        """The most that rounding can add to each term, times the number of samples, if their sizes have this total."""
        margins = self.rounding_errors.margins(
            u[: self._size], total / (self._counts.sum() or 1.0), self._samples, levels
        )
        return np.add.reduceat(self._weights * margins, self._firsts) if np.ndim(margins) else self._counts * margins

    def worst_case(self, u: Array, accuracy: float) -> tuple[Array, WorstCase]:
        """Search at u, or at a higher price if the worst case at u is infinite. Says which it was."""
        work.count_subproblem(self._samples.size)
        x = u[: self._size]
        if wall := self._search.min_price(x):
            rent = self._ball.budget * wall[0] / (self._tail or 1.0)
            margin = min(max(accuracy / max(self.scaling.scale, 2 * rent), 1e-10), 0.1)
            if u[-1] < (price := max(wall[0] * (1 + margin), margin * self.scaling.start[-1])):
                u = np.append(u[:-1], price)
        return u, self._search(x, self._price(u), accuracy * (self._tail or 1.0))

    def initial_planes(self, u: Array) -> Planes:
        floor = self.least_cost if np.isfinite(self.least_cost) else -1e6 * self.scaling.scale
        count = len(self._samples)
        return self._planes(u, np.full(count, floor), np.zeros((count, self._size)), np.zeros(count))

    def deepest_cut(self, u: Array, levels: Array, accuracy: float) -> DeepestCut:
        """The maximiser of (15) in the paper. Its cut binds every one of the agent's samples."""
        viable, worst = self.worst_case(u, accuracy * self.weight)
        excess = self._surface(worst, walled=viable is not u)(u).at(u) - levels
        point = self._moved(worst)[np.argmax(excess)]
        ceiling = np.max(self._costs(viable, worst.upper_bounds) / self.weight - levels)
        return DeepestCut(np.append(point, viable is not u), float(excess.max()), float(ceiling))

    def cut_at(self, point: Array) -> CuttingSurface | list[ConicCuts]:
        point, walled = point[:-1], bool(point[-1])
        # Where a sample keeps its label, a cut binds only the samples that have the point's.
        bound = (self._samples[:, -1] == point[-1]) | (not self._loss.labels) | bool(self._ball.flip_cost)
        if not self._ball.has_budget:  # With no price to pay, only those within the radius can get there.
            distances = np.linalg.norm((point - self._samples) / self._units, self._ball.norm, axis=1)
            bound &= distances <= max(self._ball.radius * (1 + 1e-12), distances.min())
        rows = np.flatnonzero(bound & ((point == self._samples) | self._ball.movable).all(axis=1))
        if isinstance(self._loss, PiecewiseLoss) and not walled:
            return self._curves(self._loss, point, rows)
        return self._surface(WorstCase(rows, np.tile(point, (len(rows), 1)), np.empty(0)), walled)

    def _curves(self, loss: PiecewiseLoss, point: Array, rows: Indices) -> list[ConicCuts]:
        tail = self._tail or 1.0
        columns: list[Array] = [np.zeros((len(rows), self._size))]
        if self._tail:
            columns.append(np.full(len(rows), 1 - 1 / tail))
        if self._ball.has_budget:
            columns.append(
                (self._ball.budget - self._ball.transport_cost(self._samples[rows], point, self._units)) / tail
            )
        planes = Planes(np.column_stack(columns) * self._weights[rows, None] / self.weight, np.zeros(len(rows)), rows)
        curves = []
        for link, slope, offset in loss.pieces_at(point, self._size):
            slopes = np.tile(np.pad(slope, (0, self.shared_size - self._size)), (len(rows), 1))
            curves.append(
                ConicCuts(
                    planes,
                    Planes(slopes, np.full(len(rows), offset), rows),
                    self._weights[rows] / (tail * self.weight),
                    link,
                )
            )
        return curves

    def _price(self, u: Array) -> float:
        return float(u[-1]) if self._ball.has_budget else 0.0

    def _moved(self, worst: WorstCase) -> Array:
        if not len(worst.moved):
            return self._samples
        points = self._samples.copy()
        points[worst.moved] = worst.points
        return points

    def _costs(self, u: Array, levels: Array) -> Array:
        """Each sample's part of the cost, times the number of samples."""
        transport = self._ball.budget * self._price(u)
        if not self._tail:
            return self._weights * (transport + levels)
        threshold = u[self._size]
        return self._weights * (threshold + (transport + np.maximum(levels - threshold, 0.0)) / self._tail)

    def _surface(self, worst: WorstCase, walled: bool, negligible: float = 0.0) -> CuttingSurface:
        """A row whose loss is `negligible` gives the plane zero, if that is below every loss.

        Its own tangent would keep a slope, however far a weight that separates the row had gone.
        """
        transport = np.zeros(len(self._samples))
        transport[worst.moved] = self._ball.transport_cost(self._samples[worst.moved], worst.points, self._units)

        def tangent(u: Array) -> Planes:
            values, gradients = self._loss.tangents(u[: self._size], self._moved(worst))
            if not self._may_vanish:
                return self._planes(u, values - self._price(u) * transport, gradients, transport)
            kept = values >= min(negligible, _NEGLIGIBLE * self.scaling.scale) * (self._tail or 1.0)
            return self._planes(
                u, kept * (values - self._price(u) * transport), kept[:, None] * gradients, kept * transport
            )

        return self._with_wall(tangent) if walled else tangent

    def _planes(self, u: Array, levels: Array, gradients: Array, transport: Array) -> Planes:
        """The terms' tangent planes, from each sample's level, its gradient in x, and its transport."""
        columns = []
        shares = self._weights * (levels >= u[self._size]) / self._tail if self._tail else self._weights
        if self._tail or self._weighted:
            gradients, transport = gradients * shares[:, None], transport * shares
        if self._tail:
            columns.append(self._counts - np.add.reduceat(shares, self._firsts))
        if self._ball.has_budget:
            allowance = self._counts * self._ball.budget / (self._tail or 1.0)
            columns.append(allowance - np.add.reduceat(transport, self._firsts))
        slopes = np.column_stack([np.add.reduceat(gradients, self._firsts), *columns])
        values = np.add.reduceat(self._costs(u, levels), self._firsts)
        values -= self._errors(u, np.abs(values).sum(), levels)
        return Planes.through(u, values / self.weight, slopes / self.weight, np.arange(self.term_count))

    def _with_wall(self, surface: CuttingSurface) -> CuttingSurface:
        """Add a penalty for a price below the least. It is zero or less wherever the cost is finite.

        The multiplier of that constraint is at most the budget, so twice the budget makes the penalty exact.
        """
        weights = 2 * self._counts * self._ball.budget / (self._tail or 1.0) / self.weight

        def tangent(u: Array) -> Planes:
            planes, wall = surface(u), self._search.min_price(u[: self._size])
            assert wall is not None
            slope = np.zeros(len(u))
            slope[: self._size], slope[-1] = wall[1], -1.0
            offset = wall[0] - u[-1] - slope @ u
            return Planes(planes.slopes + np.outer(weights, slope), planes.offsets + weights * offset, planes.terms)

        return tangent
