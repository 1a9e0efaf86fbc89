"""The shared variables y = (x, t, s) of a Wasserstein problem: all that follows from the census, without a sample."""

from functools import cached_property

import numpy as np

from ...arrays import Array
from ...problems.conditioning import Conditioning
from ...problems.coordinates import Coordinates
from ...problems.form import Enclosure, Frame, Rounding
from ...problems.projection import is_empty
from .rounding import RoundingErrors
from .scaling import natural_frame


class DroVariables:
    """Every agent's are the same. The `Program` interface describes the public members."""

    def __init__(self, coordinates: Coordinates, conditioning: Conditioning, clustered: bool) -> None:
        """With clusters, the census describes other points than those that the ball lies around."""
        self.coordinates, self._clustered = coordinates, clustered
        self._problem, self._census = problem, census = coordinates.problem, coordinates.census
        self._loss, self._ball, self._tail, self._size = problem.loss, problem.ball, problem.tail, problem.decision.size
        self._closed = problem.decision.tightened()
        self.least_cost, self.has_rays = self._loss.least(self._closed, census.pooled), bool(self._loss.receding())
        floors = [self.least_cost] * bool(self._tail) + [0.0] * self._ball.priced
        self.domain = problem.decision.times(np.array(floors), np.full(len(floors), np.inf))
        self.shared = self.domain.size
        self.for_steps = conditioning.for_steps(coordinates)
        """The problem and the census that the frame comes from."""
        self.errors = RoundingErrors(coordinates, conditioning.typical, clustered)

    @cached_property
    def empty(self) -> bool:
        return is_empty(self.coordinates.given.decision) and not self.allows(self.snap(self.frame.start))

    @cached_property
    def frame(self) -> Frame:
        return natural_frame(*self.for_steps)

    def decision(self, y: Array) -> Array:
        return self.coordinates.outer(y[: self._size])

    def snap(self, y: Array) -> Array:
        size = self._size
        return np.append(self.coordinates.snap(y[:size], self.frame.basis[:size, :size]), self.domain.clip(y)[size:])

    def allows(self, y: Array) -> bool:
        return self.coordinates.allows(y[: self._size]) and bool((y >= self.domain.lower)[self._size :].all())

    def rounding(self, y: Array, cost: float) -> Rounding:
        return self.errors.level(y[: self._size], cost, self.frame)

    def alternatives(self, y: Array, nudge: float) -> list[Array]:
        # The cost rises steeply when the price is too low, and gently when it is too high.
        if not self._ball.priced:
            return []
        step = nudge * (self._tail or 1.0) / self._ball.budget
        return [np.append(y[:-1], y[-1] + 0.3 * step)]

    def enclosure(self, upper_bound: float) -> Enclosure:
        # At an optimum t is a quantile of the levels, and no part of the cost is below the least loss.
        most, ellipsoid = max(upper_bound, self.least_cost), None
        uppers = [most] * bool(self._tail) + (
            [(most - self.least_cost) / self._ball.budget] if self._ball.priced else []
        )
        if most < np.inf and not self._clustered:
            ellipsoid = self._loss.enclosure(self._census.pooled, self._problem.decision, most)
        domain = self._closed.times(self.domain.lower[self._size :], np.array(uppers))
        return Enclosure(domain, ellipsoid)
