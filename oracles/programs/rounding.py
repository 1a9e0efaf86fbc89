"""The rounding errors in a Wasserstein problem's cost: the margin on a bound, and the gap at which a run may end.

A margin must cover every row. The gap must not: one row that is 1e13 times the others would excuse any answer.
"""

from functools import cached_property

import numpy as np

from ...arrays import EPSILON, Array
from ...problems.conditioning import OUTLIER_RATIO
from ...problems.coordinates import Coordinates
from ...problems.form import AffineScaling, RoundingLevel
from ...problems.losses.linear_models import Classification, Regression, predictions
from ...problems.losses.loss import PiecewiseLoss
from .scaling import resolution, resolution_at, stand_ins

_MOST_EXCUSED = 1e-12
"""For a user's loss, as a share of its scale."""


class RoundingErrors:
    def __init__(self, coordinates: Coordinates, typical: Array | None, clustered: bool) -> None:
        """`typical` are the columns' typical sizes, if some have far entries."""
        self._coordinates, self._clustered = coordinates, clustered
        self._problem, census = coordinates.problem, coordinates.statistics
        self._loss, self._has_far_entries = self._problem.loss, typical is not None
        moments, blur = census.pooled, self._problem.ball.displacement(census)
        if features := self._loss.features:
            moments = features.statistics.pooled
            blur = np.abs(features.map_steps(np.diag(blur))).sum(axis=0)
        sizes = np.abs(moments.mean) + moments.deviation
        sizes = np.maximum(sizes, moments.magnitude) if self._problem.tail else sizes
        usual = sizes if typical is None else np.minimum(sizes, OUTLIER_RATIO * typical)
        self._sizes, self._usual_sizes = sizes + blur, usual + blur
        """Of the entries of the points that count; and the same without the far ones."""
        self._ignored = coordinates.ignored_noise / EPSILON
        """Noise that is taken as zero counts as the rounding error of numbers of these sizes."""
        far = usual < sizes
        self._usual_census = (
            census.with_typical_sizes(np.where(far, usual / OUTLIER_RATIO, np.nan)) if far.any() else census
        )
        self._known_resolution: float | None = None
        self._hidden: dict[bytes, float] = {}

    def margin(self, x: Array, value: float) -> float:
        """The most that rounding can add to a mean loss of about `value`."""
        return self._error(x, self._sizes + self._ignored, value)

    def margins(self, x: Array, value: float, samples: Array, levels: Array) -> Array | float:
        """The same for each sample, or one number for all."""
        if not (isinstance(self._loss, Classification) and self._has_far_entries):
            return self.margin(x, value)
        # A far row's score has a large error. But deep on the right side it costs nothing, with that error or without.
        features = self._loss.in_features(samples)[1]
        labels = features[:, -1]
        errors = 4 * EPSILON * np.abs(features[:, :-1]) @ np.abs(x[:-1])
        worst_losses = self._loss.of_prediction(predictions(x, features) - labels * errors, labels)[0]
        errors = np.minimum(errors, worst_losses + np.abs(levels)) / (self._problem.tail or 1.0)
        return errors + self._error(x, self._usual_sizes + self._ignored, value)

    def level(self, x: Array, cost: float, frame: AffineScaling) -> RoundingLevel:
        """That of a typical row."""
        loss, evaluation = self._loss, self._error(x, self._usual_sizes, cost)
        if isinstance(loss, Regression) and self._coordinates.statistics.pooled.varies[-1]:
            # Clusters may be fitted exactly, though their rows cannot.
            return RoundingLevel(
                evaluation, self._last_bits(loss, x, cost) + (self._resolution(frame) if self._clustered else 0.0)
            )
        if isinstance(loss, PiecewiseLoss):
            return RoundingLevel(evaluation, self._resolution(frame))
        # A huge x has huge errors. They must not excuse it, where another might have none.
        most = _MOST_EXCUSED * max(frame.scale, abs(cost))
        return RoundingLevel(
            min(evaluation, most), min(resolution_at(self._problem, self._usual_census, x, frame.scale), most)
        )

    def _last_bits(self, loss: Regression, x: Array, cost: float) -> float:
        """Their effect in a typical row. An exact fit is also excused those of the user's largest terms."""
        coordinates, features = self._coordinates, loss.features
        origin = np.abs(coordinates.origin)
        if features and features.exact_fit:
            weights = np.abs(np.append(coordinates.to_original(x)[:-1], 1.0))
            terms = float(weights @ (origin + coordinates.statistics.pooled.magnitude))
            if cost <= (excused := loss.max_increase(8 * EPSILON * terms, 0.0)):
                return excused
        return loss.max_increase(2 * EPSILON * origin[-1] + (8 * features.target_rounding if features else 0.0), cost)

    def _resolution(self, frame: AffineScaling) -> float:
        if self._known_resolution is None:
            self._known_resolution = (
                EPSILON if self._loss.labels else resolution(self._problem, self._usual_census, frame)
            )
        return self._known_resolution

    @cached_property
    def _stand_ins(self) -> Array:
        return stand_ins(self._problem, self._coordinates.statistics)

    def _error(self, x: Array, sizes: Array, value: float) -> float:
        if isinstance(self._loss, PiecewiseLoss):
            return self._loss.rounding_error(x, sizes, value)
        if (key := x.tobytes()) not in self._hidden:
            self._hidden = {key: self._loss.term_size(x, self._stand_ins)}
        return self._loss.rounding_error(x, sizes, value) + 4 * EPSILON * self._hidden[key]
