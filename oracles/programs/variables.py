"""The shared variables y = (x, t, s) of a Wasserstein problem: all that follows from the census, without a sample."""

from functools import cached_property

import numpy as np

from ...arrays import Array
from ...problems.conditioning import Conditioning
from ...problems.coordinates import Coordinates
from ...problems.form import AffineScaling, LocalisationSet, RoundingLevel
from ...problems.projection import is_empty
from .rounding import RoundingErrors
from .scaling import natural_frame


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
