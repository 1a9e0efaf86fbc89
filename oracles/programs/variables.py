"""The shared variables y = (x, t, s) of a Wasserstein problem: all that follows from the census, without a sample."""

from functools import cached_property

import numpy as np

from ...arrays import EPSILON, Array
from ...problems.conditioning import FAR, Conditioning
from ...problems.coordinates import Coordinates
from ...problems.form import Enclosure, Frame, Rounding
from ...problems.losses.linear_models import Regression
from ...problems.losses.loss import RidgeLoss
from ...problems.projection import is_empty
from .scaling import natural_frame, resolution, resolution_at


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
        moments, blur, features = census.pooled, self._ball.blur(census), self._loss.features
        if features:
            blur = np.abs(features.of_steps(np.diag(blur))).sum(axis=0)
            moments = features.census.pooled
        sizes = np.abs(moments.mean) + moments.deviation
        sizes = np.maximum(sizes, moments.magnitude) if self._tail else sizes
        self._has_far_entries = conditioning.typical is not None
        usual = sizes if conditioning.typical is None else np.minimum(sizes, FAR * conditioning.typical)
        self._usual_census = (
            census.with_typical(np.where(usual < sizes, usual / FAR, np.nan)) if (usual < sizes).any() else census
        )
        self._sizes, self._usual_sizes = sizes + blur + coordinates.ignored / EPSILON, usual + blur
        """Of the entries of the points that count; and the same without any that are far beyond the others."""
        self._hidden: dict[bytes, float] = {}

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
        """A run may end at this level. So far entries do not count: they would excuse any answer."""
        x, loss = y[: self._size], self._loss
        evaluation = self._error(x, self._usual_sizes, cost)
        if isinstance(loss, Regression) and self._census.pooled.varies[-1]:
            resolution = loss.response(self._residual_resolution(y), cost) + self._clustered * self._resolution
            return Rounding(evaluation, resolution)
        if isinstance(loss, RidgeLoss):
            return Rounding(evaluation, self._resolution)
        return Rounding(evaluation, resolution_at(self._problem, self._usual_census, x))

    def _residual_resolution(self, y: Array) -> float:
        """The last bits of a typical row. Only an exact fit is excused those of the user's largest terms."""
        origin, features = np.abs(self.coordinates.origin), self._loss.features
        if features and features.exact_fit:
            terms = np.abs(np.append(self.decision(y)[:-1], 1.0)) @ (origin + self._census.pooled.magnitude)
            return float(8 * EPSILON * terms)
        return float(2 * EPSILON * origin[-1] + (8 * features.last_bits if features else 0.0))

    def evaluation_error(self, y: Array, cost: float) -> float:
        return self._error(y[: self._size], self._sizes, cost)

    @cached_property
    def _resolution(self) -> float:
        if self._loss.labels:
            return EPSILON
        return resolution(self._problem, self._usual_census, self.frame)

    def _error(self, x: Array, sizes: Array, value: float) -> float:
        if (key := x.tobytes()) not in self._hidden:
            self._hidden = {key: self._loss.hidden_terms(x, self._census.pooled.mean)}
        return self._loss.rounding(x, sizes, value) + 4 * EPSILON * self._hidden[key]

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
