"""The internal coordinates in which a Wasserstein problem is solved. They follow from totals, so all agents share them.

A linear model's columns are measured from an origin within their range, if their offset dwarfs their spread:

    internal point = point - origin,      internal intercept = intercept + theta @ origin,

where theta holds the weights, and -1 for a regression's target. The subtraction loses no digit of the result. Columns
that nearly cancel are replaced as `features.py` describes, and those that add nothing get no weight. Scales and
correlations are left to the `AffineScaling`. Any other loss keeps the user's coordinates.
"""

from dataclasses import replace

import numpy as np

from ..common.arrays import EPSILON, Array, Mask
from ..common.samples import Samples, is_sparse
from .ambiguity import DroProblem, Hull
from .features import FeatureMap, exact_dot
from .losses.loss import LinearModel
from .sets import Polytope, repair_point
from .statistics import Moments, SampleStatistics

_LAST_BITS = np.arange(-512, 513)
"""The changes of a weight, in its last bits, that are tried to bring the user's intercept onto a float."""


class Coordinates:
    """`original` is the user's problem. `problem` and `statistics` are internal, unless `as_given` is set."""

    def __init__(
        self,
        original: DroProblem,
        statistics: SampleStatistics,
        as_given: bool = False,
        features: FeatureMap | None = None,
    ) -> None:
        self.original = self.problem = original
        self.statistics = statistics
        self.origin = np.zeros(len(statistics.pooled.mean))
        self.features: FeatureMap | None = None
        self.free = np.zeros(original.decision.size, dtype=bool)
        """Marks the entries of a linear model that no constraint limits."""
        self._idle = np.zeros(original.decision.size, dtype=bool)
        """Marks the weights of constant columns, where they may be zero."""
        self._varies = statistics.pooled.varies
        if (model := original.loss.linear_model) and not as_given:
            self._mark_entries()
            self._choose_origin()
            self._transform(model, features)
        self._shifted = bool(self.origin.any())
        self.ignored_noise = statistics.pooled.width * (~self._varies & self._shifted)
        """For each column, the size of the rounding noise that is taken as zero."""
        self.ignored_noise += self.features.noise if self.features else 0.0

    def _mark_entries(self) -> None:
        decision = self.original.decision
        supports = self.original.ball.supports(self.statistics)
        in_support_rows = np.any([support.rows.any(axis=0) for support in supports], axis=0)
        in_decision_rows = decision.rows.any(axis=0)
        self.free = decision.free & ~self._is_integer
        is_weight = np.arange(decision.size) < decision.size - 1
        constant = ~self._varies & ~in_support_rows & is_weight
        self._idle = constant & ~in_decision_rows & (decision.lower <= 0) & (decision.upper >= 0)

    def _choose_origin(self) -> None:
        if self.original.decision.size - 1 in self.original.integer:  # A shift would not keep the intercept whole.
            return
        pooled = self.statistics.pooled
        # Two numbers within a factor of two of each other have an exact difference.
        self.origin = np.where(pooled.width < pooled.magnitude / 2, pooled.lower, dominant_extremes(pooled))
        if self.original.loss.labels:  # They keep their values even where all are the same, as in a small fold.
            self.origin[-1] = 0.0
            self._varies = np.append(self._varies[:-1], True)

    def _transform(self, loss: LinearModel, features: FeatureMap | None) -> None:
        # The map is only needed if some column that it replaces has a weight.
        if features and len(features.replaced) > features.redundant[features.replaced].sum():
            self.features = features
            loss = loss.with_features(features)
        zero = (self._idle & self.free[-1]) | (features.redundant if features else False)
        decision = self._internal_set(self.original.decision)
        decision = decision.with_box(np.where(zero, 0.0, decision.lower), np.where(zero, 0.0, decision.upper))
        ball = self.original.ball
        if not isinstance(ball.support, Hull):
            ball = replace(ball, support=tuple(support.shifted(self.origin) for support in ball.support))
        self.problem = replace(self.original, loss=loss, decision=decision, ball=ball)
        self.statistics = self.statistics.shifted(self.origin)

    def _internal_set(self, decision: Polytope) -> Polytope:
        """The user's x is matrix @ (the internal one) + offset. Bounds on the entries that this changes become rows."""
        if not (self.features or (self.origin.any() and not decision.free[-1])):
            return decision
        size = decision.size
        # The images of the unit vectors under the linear part of the map, and then the image of zero.
        thetas = np.array([self._theta(x) for x in np.eye(size + 1, size)])
        thetas[:-1, -2] = 0.0
        thetas = self.features.pull_back(thetas) if self.features else thetas
        thetas[:, -1] -= thetas[:, :-1] @ self.origin
        images = np.delete(thetas, -2, axis=1)
        matrix = images[:-1].T
        offset = images[-1]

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

    def shift_points(self, samples: Samples) -> Samples:
        """A column with an origin has few zeros, so sparse samples stay sparse."""
        if not self._shifted:
            return samples
        if not is_sparse(samples):
            return (samples - self.origin) * self._varies
        as_sparse = type(samples)
        origins = as_sparse(np.ones((samples.shape[0], 1))) @ as_sparse(self.origin[None])
        return as_sparse((samples - origins) * self._varies)

    def to_internal(self, x: Array) -> Array:
        """Each entry is rounded just once, however much its terms cancel."""
        if not self._needs_mapping(x):
            return x
        theta = self._theta(x)
        low = np.zeros(len(theta))
        theta[-1], low[-1] = exact_dot(theta[:-1], self.origin, x[-1])
        return np.delete(self.features.to_internal(theta, low) if self.features else theta, -2)

    def to_original(self, x: Array) -> Array:
        original = self._to_original_with_error(x)[0] if self._needs_mapping(x) else x
        return self.original.decision.clip(original) + 0.0

    def is_admissible(self, x: Array) -> bool:
        """Whether x stands for a decision that meets the user's constraints, and maps back to x."""
        if not self._needs_mapping(x):
            return bool(self.original.decision.contains(x))
        original = self.to_original(x)
        moments = (self.features.statistics if self.features else self.statistics).pooled
        sizes = np.append(moments.typical_magnitude[:-1], 1.0)
        maps_back = np.abs(self.to_internal(original) - x) @ sizes <= 2 * EPSILON * np.abs(x) @ sizes
        return bool(maps_back and self.original.decision.contains(original))

    def repair(self, x: Array, basis: Array) -> Array:
        """A decision nearby that meets the rows, and that can be handed to the user without further rounding."""
        x = repair_point(self.problem.decision, x, basis)
        if x[self._idle].any():
            without_idle = np.where(self._idle, 0.0, x)
            x = without_idle if self.problem.decision.contains(without_idle) else x
        if not self._needs_mapping(x):
            return x
        original, error = self._to_original_with_error(x)
        original = self._offset_intercept_error(original, error, basis)
        if self.features:  # The rows were met only to the rounding of their internal terms.
            original = repair_point(self.original.decision, original, np.diag(np.abs(original) * basis.any(axis=1)))
        x = self.to_internal(self.original.decision.clip(original) + 0.0)
        if self.features:  # An internal entry may have fewer digits than the user's.
            x = self.to_internal(self.to_original(x))
        return x

    def _to_original_with_error(self, x: Array) -> tuple[Array, float]:
        """The user's decision, and what rounding took from its intercept."""
        theta = self._theta(x)
        low = np.zeros(1)
        if self.features:
            theta, low = self.features.to_original(theta)
        theta[-1], error = exact_dot(theta[:-1], -self.origin, theta[-1], low[-1])
        return np.delete(theta, -2), error

    def _offset_intercept_error(self, x: Array, error: float, basis: Array) -> Array:
        """A huge intercept has few digits to spare. The last bits of a weight, times its origin, make up for them."""
        effects = np.abs(x[:-1] * self.origin[:-1]) * ~self._is_integer[:-1]
        if abs(error) <= 1e-9 * np.abs(basis[-1, -1]) or not effects.any():
            return x
        column = int(effects.argmax())
        changes = _LAST_BITS * np.spacing(abs(x[column]))
        wanted = error - changes * self.origin[column]
        intercepts = x[-1] + wanted
        errors = np.abs(intercepts - x[-1] - wanted) + np.abs(changes) * self.statistics.pooled.width[column]
        best = errors.argmin()
        adjusted = x.copy()
        adjusted[column] = x[column] + changes[best]
        adjusted[-1] = intercepts[best]
        return adjusted if self.original.decision.contains(adjusted) else x

    def _theta(self, x: Array) -> Array:
        """The coefficients of (point, 1) in the prediction, less the target in a regression."""
        return np.concatenate([x[:-1], [0.0 if self.original.loss.labels else -1.0], x[-1:]])

    def _needs_mapping(self, x: Array) -> bool:
        """An x that is NaN, or so large that the exact products would overflow, is left as it is."""
        return bool((self._shifted or self.features) and np.abs(x).max() < 1e200)

    @property
    def _is_integer(self) -> Mask:
        size = self.original.decision.size
        is_integer = np.zeros(size, dtype=bool)
        is_integer[list(self.original.integer)] = True
        return is_integer


def dominant_extremes(moments: Moments) -> Array:
    """For a column like timestamps with a missing-value code of 0, the extreme where most entries lie. Otherwise 0.

    mean((upper - a) * (a - lower)) / width  is about how far the entries a lie from the nearer extreme.
    """
    above = moments.upper - moments.mean
    below = moments.mean - moments.lower
    spread = (above * below - moments.variance) / np.where(moments.varies, moments.width, np.inf)
    nearer = np.where(above < below, moments.upper, moments.lower)
    dominant = (spread > 64 * EPSILON * moments.width) & (1e4 * spread < np.minimum(np.abs(nearer), moments.deviation))
    return np.where(dominant, nearer, 0.0)
