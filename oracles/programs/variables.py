"""The shared variables y = (x, t, s) of a Wasserstein problem: all that follows from the census, without a sample."""

from functools import cached_property

import numpy as np

from ...arrays import EPSILON, Array
from ...problems.coordinates import Coordinates
from ...problems.form import Enclosure, Frame, Rounding
from ...problems.losses.linear_models import LinearModel
from ...problems.losses.loss import RidgeLoss
from ...problems.projection import is_empty
from .scaling import natural_frame, resolution, resolution_at


class DroVariables:
    """Every agent's are the same. The `Program` interface describes the public members."""

    def __init__(self, coordinates: Coordinates, clustered: bool) -> None:
        """With clusters, the census describes other points than those that the ball lies around."""
        self.coordinates, self._clustered = coordinates, clustered
        self._problem, self._census = problem, census = coordinates.problem, coordinates.census
        self._loss, self._ball, self._tail, self._size = problem.loss, problem.ball, problem.tail, problem.decision.size
        self._closed = problem.decision.tightened()
        self.least_cost, self.has_rays = self._loss.least(self._closed, census.pooled), bool(self._loss.receding())
        floors = [self.least_cost] * bool(self._tail) + [0.0] * self._ball.priced
        self.domain = problem.decision.times(np.array(floors), np.full(len(floors), np.inf))
        self.shared = self.domain.size
        moments, blur, features = census.pooled, self._ball.blur(census), self._loss.features
        if features:  # A remainder that is taken as zero counts as the error of a number of this size.
            moments, blur = features.census.pooled, np.abs(features.of_steps(np.diag(blur))).sum(axis=0) + features.noise / EPSILON
        typical = np.abs(moments.mean) + moments.deviation + blur
        self._sizes = np.maximum(typical, moments.magnitude) if self._tail else typical
        """Of the entries of the points that count."""
        self._hidden: dict[bytes, float] = {}

    @cached_property
    def empty(self) -> bool:
        return is_empty(self.coordinates.given.decision) and not self.allows(self.snap(self.frame.start))

    @cached_property
    def frame(self) -> Frame:
        return natural_frame(self._problem, self._census)

    def decision(self, y: Array) -> Array:
        return self.coordinates.outer(y[: self._size])

    def snap(self, y: Array) -> Array:
        size = self._size
        return np.append(self.coordinates.snap(y[:size], self.frame.basis[:size, :size]), self.domain.clip(y)[size:])

    def allows(self, y: Array) -> bool:
        return self.coordinates.allows(y[: self._size]) and bool((y >= self.domain.lower)[self._size :].all())

    def rounding(self, y: Array, cost: float) -> Rounding:
        x, coarse = y[: self._size], 0.0
        if self.coordinates.origin.any() and isinstance(self._loss, LinearModel):
            # The user's intercept has fewer digits to spare than the inner one.
            coarse = self._loss.response(2 * EPSILON * abs(self.decision(y)[-1]), cost)
        built_in = isinstance(self._loss, RidgeLoss)
        finest = self._resolution if built_in else resolution_at(self._problem, self._census, x)
        return Rounding(self._error(x, cost), coarse + finest)

    @cached_property
    def _resolution(self) -> float:
        return resolution(self._problem, self._census, self.frame)

    def _error(self, x: Array, value: float) -> float:
        if (key := x.tobytes()) not in self._hidden:
            self._hidden = {key: self._loss.hidden_terms(x, self._census.pooled.mean)}
        return self._loss.rounding(x, self._sizes, value) + 4 * EPSILON * self._hidden[key]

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
