"""The coordinates in which a Wasserstein problem is solved. They follow from totals, so all agents share them.

A linear model's columns are measured from a point within their range, if their offset dwarfs their spread. The
subtraction loses no digit of the result, and only the intercept changes its meaning. Columns that nearly cancel are
replaced as `features.py` describes, and those that add nothing get no weight. Scales and correlations are left to the
frame.
"""

from dataclasses import replace

import numpy as np

from ..common.arrays import EPSILON, Array, Mask
from .ambiguity import DroProblem, Hull
from .features import FeatureMap, exact_dot
from .losses.linear_models import LinearModel
from .sets import Polytope, repair_point
from .statistics import Moments, SampleStatistics

_NUDGES = np.arange(-512, 513)
"""The changes of a weight, in its last bits, that are tried to bring the user's intercept onto a float."""


class Coordinates:
    """`problem` and `census` are the inner ones. With `as_given` they are the user's."""

    def __init__(
        self, given: DroProblem, census: SampleStatistics, as_given: bool = False, features: FeatureMap | None = None
    ) -> None:
        self.original, self.problem, self.statistics = given, given, census
        self.origin, self._varies = np.zeros(len(census.pooled.mean)), census.pooled.varies
        self.idle = self.free = np.zeros(given.decision.size, dtype=bool)
        """The weights of constant columns; and the entries that no constraint limits."""
        self.features: FeatureMap | None = None
        if isinstance(given.loss, LinearModel) and not as_given:
            self._adapt(given.loss, census, features)
        self._shifted = bool(self.origin.any())
        self.ignored_noise = census.pooled.width * (~self._varies & self._shifted)
        """For each column, the size of the rounding noise that is taken as zero."""
        self.ignored_noise += self.features.noise if self.features else 0.0

    def _adapt(self, loss: LinearModel, census: SampleStatistics, features: FeatureMap | None) -> None:
        given, pooled, decision = self.original, census.pooled, self.original.decision
        unwalled = ~np.any([support.rows.any(axis=0) for support in given.ball.supports(census)], axis=0)
        unlinked = ~decision.rows.any(axis=0)
        unbounded = np.isinf(decision.lower) & np.isinf(decision.upper)
        self.free = unbounded & unlinked & ~_marks(decision.size, given.integer)
        constant = ~pooled.varies & unwalled & (np.arange(decision.size) < decision.size - 1)
        self.idle = constant & unlinked & (decision.lower <= 0) & (decision.upper >= 0)
        if decision.size - 1 not in given.integer:
            # Two numbers within a factor of two of each other have an exact difference.
            self.origin = np.where(pooled.width < pooled.magnitude / 2, pooled.lower, dominant_extremes(pooled))
            if loss.labels:  # They keep their values even where all are the same, as in a small fold.
                self.origin[-1], self._varies = 0.0, np.append(self._varies[:-1], True)
        held = self.idle & self.free[-1] | (features.redundant if features else False)
        if features and (len(features.replaced) > features.redundant[features.replaced].sum()):
            self.features, loss = features, loss.with_features(features)
        decision = self._inner_set(decision)
        decision = decision.with_box(np.where(held, 0.0, decision.lower), np.where(held, 0.0, decision.upper))
        ball = given.ball
        if not isinstance(ball.support, Hull):
            ball = replace(ball, support=tuple(support.shifted(self.origin) for support in ball.support))
        self.problem = replace(given, loss=loss, decision=decision, ball=ball)
        self.statistics = census.shifted(self.origin)

    def _inner_set(self, decision: Polytope) -> Polytope:
        """The user's x is matrix @ (the inner one) + offset. Bounds on the entries that this changes become rows."""
        if not (self.origin.any() or self.features):
            return decision
        size = decision.size
        thetas = np.array([self._theta(x) for x in np.eye(size + 1, size)])
        thetas[:-1, -2] = 0.0
        thetas = self.features.pull_back(thetas) if self.features else thetas
        thetas[:, -1] -= thetas[:, :-1] @ self.origin
        images = np.delete(thetas, -2, axis=1)
        matrix, offset = images[:-1].T, images[-1]
        changed = (matrix != np.eye(size)).any(axis=1) | (offset != 0)
        bounded = changed & (np.isfinite(decision.lower) | np.isfinite(decision.upper))
        decision = decision.with_rows(np.eye(size)[bounded], decision.lower[bounded], decision.upper[bounded])
        return Polytope(
            np.where(changed, -np.inf, decision.lower),
            np.where(changed, np.inf, decision.upper),
            decision.rows @ matrix,
            decision.row_lower - decision.rows @ offset,
            decision.row_upper - decision.rows @ offset,
        )

    def shift_points(self, samples: Array) -> Array:
        return (samples - self.origin) * self._varies if self._shifted else samples

    def _theta(self, x: Array) -> Array:
        """The coefficients of (point, 1) in the prediction, less the target in a regression."""
        return np.concatenate([x[:-1], [0.0 if self.original.loss.labels else -1.0], x[-1:]])

    def _is_given(self, x: Array) -> bool:
        return not ((self._shifted or self.features) and np.abs(x).max() < 1e200)

    def to_internal(self, x: Array) -> Array:
        """Each entry is rounded just once, however much its terms cancel."""
        if self._is_given(x):
            return x
        theta, low = self._theta(x), np.zeros(len(x) + 1)
        theta[-1], low[-1] = exact_dot(theta[:-1], self.origin, x[-1])
        return np.delete(self.features.inner(theta, low) if self.features else theta, -2)

    def to_original(self, x: Array) -> Array:
        return self.original.decision.clip(x if self._is_given(x) else self._unrounded(x)[0]) + 0.0

    def _unrounded(self, x: Array) -> tuple[Array, float]:
        """The user's decision, and what rounding took from its intercept."""
        theta, low = self.features.outer(self._theta(x)) if self.features else (self._theta(x), np.zeros(1))
        theta[-1], left = exact_dot(theta[:-1], -self.origin, theta[-1], low[-1])
        return np.delete(theta, -2), left

    def repair(self, x: Array, basis: Array) -> Array:
        """A decision nearby that meets the rows, and that can be handed to the user without further rounding."""
        x = repair_point(self.problem.decision, x, basis)
        if x[self.idle].any() and self.problem.decision.contains(plain := np.where(self.idle, 0.0, x)):
            x = plain
        if self._is_given(x):
            return x
        outer = self._nudged(*self._unrounded(x), basis)
        if self.features:  # The rows were met only to the rounding of their inner terms.
            outer = repair_point(self.original.decision, outer, np.diag(np.abs(outer) * basis.any(axis=1)))
        x = self.to_internal(self.original.decision.clip(outer) + 0.0)
        return (
            self.to_internal(self.to_original(x)) if self.features else x
        )  # An inner entry may have fewer digits than the user's.

    def _nudged(self, x: Array, left: float, basis: Array) -> Array:
        """A huge intercept has few digits to spare. The last bits of a weight, times its origin, make up for them."""
        pulls = np.abs(x[:-1] * self.origin[:-1]) * ~_marks(len(x), self.original.integer)[:-1]
        if abs(left) <= 1e-9 * np.abs(basis[-1, -1]) or not pulls.any():
            return x
        column = int(pulls.argmax())
        changes = _NUDGES * np.spacing(abs(x[column]))
        wanted = left - changes * self.origin[column]
        intercepts = x[-1] + wanted
        errors = np.abs(intercepts - x[-1] - wanted) + np.abs(changes) * self.statistics.pooled.width[column]
        nudged, best = x.copy(), errors.argmin()
        nudged[column], nudged[-1] = x[column] + changes[best], intercepts[best]
        return nudged if self.original.decision.contains(nudged) else x

    def is_admissible(self, x: Array) -> bool:
        """Whether x stands for a decision that meets the user's constraints."""
        if self._is_given(x):
            return bool(self.original.decision.contains(x))
        outer = self.to_original(x)
        moments = (self.features.statistics if self.features else self.statistics).pooled
        sizes = np.append((np.abs(moments.mean) + moments.deviation)[:-1], 1.0)
        same = np.abs(self.to_internal(outer) - x) @ sizes <= 2 * EPSILON * np.abs(x) @ sizes
        return bool(same and self.original.decision.contains(outer))


def dominant_extremes(moments: Moments) -> Array:
    """For a column like timestamps with a missing-value code of 0, the extreme where most entries lie. Otherwise 0.

    mean((upper - a) * (a - lower)) / width  is about how far the entries a lie from the nearer extreme.
    """
    above, below = moments.upper - moments.mean, moments.mean - moments.lower
    spread = (above * below - moments.covariance.diagonal()) / np.where(moments.varies, moments.width, np.inf)
    ends = np.where(above < below, moments.upper, moments.lower)
    crowded = (spread > 64 * EPSILON * moments.width) & (1e4 * spread < np.minimum(np.abs(ends), moments.deviation))
    return np.where(crowded, ends, 0.0)


def _marks(size: int, positions: list[int] | tuple[int, ...]) -> Mask:
    return np.isin(np.arange(size), np.array(positions, dtype=int) % size)
