"""The rounding errors in a Wasserstein problem's cost. They serve two ends.

A margin is added to every upper bound and taken from every cut, so it must cover every row. The rounding level is the
gap at which a run may end, and covers only a typical row: one that is 1e13 times the others would excuse any answer.
"""

from functools import cached_property

import numpy as np

from ..common.arrays import EPSILON, Array
from ..problems.conditioning import OUTLIER_RATIO
from ..problems.coordinates import Coordinates
from ..problems.losses.loss import LinearModel, predictions
from ..problems.sip import AffineScaling, RoundingLevel
from .scaling import sigma_points_in_support

_MAX_CUSTOM_LEVEL = 1e-12
"""The highest rounding level of a custom loss, as a fraction of its scale."""


class RoundingErrors:
    def __init__(self, coordinates: Coordinates, typical_sizes: Array | None, clustered: bool) -> None:
        """`typical_sizes` are those of the columns, and are given if some have outliers."""
        problem = coordinates.problem
        statistics = coordinates.statistics
        self._coordinates = coordinates
        self._problem = problem
        self._loss = problem.loss
        self._clustered = clustered
        self._has_outliers = typical_sizes is not None

        # The sizes of the entries that the loss is evaluated at, with and without the outliers
        moments = statistics.pooled
        displacement = problem.ball.displacement(statistics)
        if features := self._loss.features:
            moments = features.statistics.pooled
            displacement = np.abs(features.map_steps(np.diag(displacement))).sum(axis=0)
        sizes = moments.typical_magnitude
        if problem.tail:
            sizes = np.maximum(sizes, moments.magnitude)
        inlier_sizes = sizes if typical_sizes is None else np.minimum(sizes, OUTLIER_RATIO * typical_sizes)
        self._sizes = sizes + displacement
        self._inlier_sizes = inlier_sizes + displacement
        self._noise_sizes = coordinates.ignored_noise / EPSILON
        """Noise that is taken as zero counts as the rounding error of numbers of these sizes."""

        self._inlier_statistics = statistics
        inflated = inlier_sizes < sizes
        if inflated.any():
            typical = np.where(inflated, inlier_sizes / OUTLIER_RATIO, np.nan)
            self._inlier_statistics = statistics.with_typical_sizes(typical)

        self._cached_resolution: float | None = None
        self._cached_term_size: dict[bytes, float] = {}

    def margin(self, x: Array, value: float) -> float:
        """The most that rounding can add to a mean loss of about `value`."""
        return self._evaluation_error(x, self._sizes + self._noise_sizes, value)

    def margins(self, x: Array, value: float, samples: Array, levels: Array) -> Array | float:
        """The margin of each sample, or one number for all."""
        model = self._loss.linear_model
        if not (model and model.labels and self._has_outliers):
            return self.margin(x, value)
        # An outlier's score has a large error. But far on the correct side it costs nothing, with the error or without.
        _, features = model.in_features(samples)
        labels = features[:, -1]
        score_errors = 4 * EPSILON * np.abs(features[:, :-1]) @ np.abs(x[:-1])
        worst_losses = model.of_prediction(predictions(x, features) - labels * score_errors, labels)[0]
        errors = np.minimum(score_errors, worst_losses + np.abs(levels)) / (self._problem.tail or 1.0)
        return errors + self._evaluation_error(x, self._inlier_sizes + self._noise_sizes, value)

    def level(self, x: Array, cost: float, scaling: AffineScaling | None) -> RoundingLevel:
        """The rounding level of a typical row. A classifier needs no scaling, nor a regression whose target varies."""
        evaluation = self._evaluation_error(x, self._inlier_sizes, cost)
        model = self._loss.linear_model
        if model and model.predicts == "number" and self._coordinates.statistics.pooled.varies[-1]:
            resolution = self._regression_resolution(model, x, cost)
            if self._clustered:  # Clusters may be fitted exactly, though their rows cannot.
                resolution += self._builtin_resolution(scaling)
            return RoundingLevel(evaluation, resolution)
        if self._loss.piecewise:
            return RoundingLevel(evaluation, self._builtin_resolution(scaling))
        assert scaling
        # A huge x has huge errors. They must not excuse it, where another x might have none.
        limit = _MAX_CUSTOM_LEVEL * max(scaling.scale, abs(cost))
        return RoundingLevel(min(evaluation, limit), min(self._custom_resolution(x, scaling.scale), limit))

    def _evaluation_error(self, x: Array, sizes: Array, value: float) -> float:
        error = self._loss.rounding_error(x, sizes, value)
        if self._loss.piecewise:
            return error
        # A custom loss may be a small difference of large terms.
        key = x.tobytes()
        if key not in self._cached_term_size:
            self._cached_term_size = {key: self._loss.term_size(x, self._sigma_points)}
        return error + 4 * EPSILON * self._cached_term_size[key]

    @cached_property
    def _sigma_points(self) -> Array:
        return sigma_points_in_support(self._problem, self._coordinates.statistics)

    def _regression_resolution(self, model: LinearModel, x: Array, cost: float) -> float:
        """The effect of the target's last bits. An exact fit is also allowed those of the user's largest terms."""
        coordinates = self._coordinates
        features = model.features
        origin = np.abs(coordinates.origin)
        if features and features.exact_fit:
            weights = np.abs(np.append(coordinates.to_original(x)[:-1], 1.0))
            term_size = float(weights @ (origin + coordinates.statistics.pooled.magnitude))
            exact_fit_cost = model.max_increase(8 * EPSILON * term_size, 0.0)
            if cost <= exact_fit_cost:
                return exact_fit_cost
        target_error = 2 * EPSILON * origin[-1] + (8 * features.target_rounding if features else 0.0)
        return model.max_increase(target_error, cost)

    def _builtin_resolution(self, scaling: AffineScaling | None) -> float:
        """The last bit of the size of a built-in loss, for a cost whose optimum may be zero."""
        if self._cached_resolution is None:
            self._cached_resolution = EPSILON if self._loss.labels else EPSILON * self._loss_size(scaling)
        return self._cached_resolution

    def _loss_size(self, scaling: AffineScaling | None) -> float:
        assert scaling
        statistics = self._inlier_statistics
        decision = self._problem.decision
        size = decision.size
        points = sigma_points_in_support(self._problem, statistics)
        if self._loss.linear_model:
            intercept_only = np.eye(size)[-1] * statistics.pooled.mean[-1]
            return float(self._loss.values(intercept_only, points).mean()) or scaling.scale
        unit = min(float(np.abs([scaling.start[:size], *scaling.basis[:size, :size]]).max()), 1.0)
        return float(np.ptp(self._loss.values(decision.clip(np.full(size, unit)), points)))

    def _custom_resolution(self, x: Array, scale: float) -> float:
        """The effect of the last bits of x. A custom loss may be huge elsewhere, so it is measured near x."""
        decision = self._problem.decision
        points = sigma_points_in_support(self._problem, self._inlier_statistics)

        def mean_change(step: Array) -> float:
            ends = [self._loss.values(decision.clip(x + sign * step), points) for sign in (1, -1)]
            return float(np.abs(ends - self._loss.values(x, points)).mean())

        size = 100 * mean_change(np.minimum(decision.upper - decision.lower, 1.0) / 100)
        return mean_change(256 * EPSILON * np.abs(x)) + 1e-13 * min(size, scale)
