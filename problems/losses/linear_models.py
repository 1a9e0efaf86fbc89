"""Losses of a linear model. A sample is (features, target), and x is (weights, intercept).

More than two classes, each fitted against the rest. x holds one model after another, and classes count from 0.
"""

from abc import abstractmethod
from copy import copy

import numpy as np

from ...common.arrays import EPSILON, Array
from ..features import FeatureMap
from ..sets import Polytope, project
from ..statistics import Moments
from .loss import Loss, Piece, PiecewiseLoss
from .scalar import Linear, OneSidedHuber, ScalarLoss, Softplus, SquaredHinge


class LinearModel(PiecewiseLoss):
    """A subclass defines the model over the columns that x weighs. This class sees to `features`."""

    def with_features(self, features: FeatureMap | None) -> "LinearModel":
        model = copy(self)
        model.features = features
        return model

    def in_features(self, points: Array) -> tuple[PiecewiseLoss, Array]:
        return (self.with_features(None), self.features(points)) if self.features else (self, points)

    def pieces(self, x: Array, label: float) -> list[Piece]:
        ridges = self._ridges(x, label)
        if not self.features:
            return ridges
        forms = self.features.pull_back(np.array([np.append(ridge.direction, ridge.offset) for ridge in ridges]))
        return [Piece(form[:-1], form[-1], ridge.scalar_loss) for form, ridge in zip(forms, ridges, strict=True)]

    def direction_gradient(self, ridge: int, label: float, step: Array) -> Array:
        change = self.features.map_steps(step) if self.features else step
        return self._sign(ridge, label) * np.append(change[:-1], 0.0)

    def initial_guess(self, moments: Moments, blur: Array, domain: Polytope) -> tuple[Array, Array]:
        if self.features:
            return self._guess(self.features.with_noise(self.features.statistics.pooled, blur), 0 * blur, domain)
        return self._guess(moments, blur, domain)

    @abstractmethod
    def _ridges(self, x: Array, label: float) -> list[Piece]: ...

    @abstractmethod
    def _sign(self, ridge: int, label: float) -> float:
        """With which the prediction enters a ridge's score."""

    @abstractmethod
    def _guess(self, moments: Moments, blur: Array, domain: Polytope) -> tuple[Array, Array]: ...

    def lower_bound(self, decision: Polytope, moments: Moments) -> float:
        return 0.0

    @abstractmethod
    def of_prediction(self, prediction: Array, target: Array) -> tuple[Array, Array]:
        """The loss, and its derivative in the prediction."""

    def rounding_error(self, x: Array, sizes: Array, value: float) -> float:
        error = 4 * EPSILON * (np.abs(x[:-1]) @ sizes[:-1] + abs(x[-1]) + sizes[-1])
        return float(self.max_increase(error, value) + super().rounding_error(x, sizes, value))

    def max_increase(self, change: float, value: float) -> float:
        """The most that a mean loss of `value` can rise when the predictions change by so much."""
        return self.max_slope * change

    def values(self, x: Array, points: Array) -> Array:
        points = self.features(points) if self.features else points
        return self.of_prediction(predictions(x, points), points[:, -1])[0]

    def tangents(self, x: Array, points: Array) -> tuple[Array, Array]:
        points = self.features(points) if self.features else points
        values, derivatives = self.of_prediction(predictions(x, points), points[:, -1])
        gradients = points * derivatives[:, None]
        gradients[:, -1] = derivatives
        return values, gradients


class Regression(LinearModel):
    """The loss over(r) + under(-r) of the residual r = target - prediction. The whole sample can move."""

    def __init__(self, over: ScalarLoss, under: ScalarLoss) -> None:
        self._over, self._under = over, under
        self.max_slope = max(over.max_slope, under.max_slope)

    def of_prediction(self, prediction: Array, target: Array) -> tuple[Array, Array]:
        residual = target - prediction
        size, above = np.abs(residual), residual >= 0
        return (
            np.where(above, self._over.value(size), self._under.value(size)),
            np.where(above, -self._over.slope(size), self._under.slope(size)),
        )

    def _ridges(self, x: Array, label: float) -> list[Piece]:
        direction = np.append(-x[:-1], 1.0)
        return [Piece(direction, -x[-1], self._over), Piece(-direction, x[-1], self._under)]

    def _sign(self, ridge: int, label: float) -> float:
        return 1 if ridge else -1

    def _guess(self, moments: Moments, blur: Array, domain: Polytope) -> tuple[Array, Array]:
        fit, basis = _least_squares(moments, blur, domain)
        x = project(domain, fit, basis)
        direction = np.append(-x[:-1], 1.0)
        variance = direction @ (moments.covariance + np.diag(blur**2)) @ direction
        bias = direction @ moments.mean - x[-1]
        resolved = 1e-7 * float(np.abs(direction) @ moments.deviation) + 1e-13 * abs(moments.mean[-1])
        return x, basis * (max(np.sqrt(max(variance, 0.0) + bias**2), resolved) or 1.0)

    def sublevel_ellipsoid(self, moments: Moments, domain: Polytope, value: float) -> tuple[Array, Array] | None:
        """The mean squared residual is at most a bound that the loss gives, and it rises away from least squares."""
        moments = self.features.statistics.pooled if self.features else moments
        fit, basis = _least_squares(moments, np.zeros(len(moments.mean)), domain)
        loose = np.append((domain.lower != 0)[:-1] | (domain.upper != 0)[:-1], True)
        whitened = basis[:-1, loose][:, :-1].T @ moments.covariance[:-1, :-1] @ basis[:-1, loose][:, :-1]
        if not np.abs(whitened - np.eye(len(whitened))).sum(axis=1).max(initial=0) < 0.5:
            return None  # Some columns are dependent.
        # The second term allows for the rounding of the fit, and the factor for that of the moments.
        radius = self._root_mean_square(value, moments.count) + 1e-2 * moments.deviation[-1] + 1e-9 * abs(fit[-1])
        return fit, 3 * radius * basis[:, loose]

    def _root_mean_square(self, value: float, count: float) -> float:
        """The most that it can be for the residuals: when the lightest sample has all the loss."""
        return count**0.5 * value / min(self._over.max_slope, self._under.max_slope)


class Squared(Regression):
    def __init__(self) -> None:
        super().__init__(SquaredHinge(), SquaredHinge())

    def max_increase(self, change: float, value: float) -> float:
        return change * (2 * abs(value) ** 0.5 + change)

    def _root_mean_square(self, value: float, count: float) -> float:
        return value**0.5


class Absolute(Regression):
    def __init__(self) -> None:
        super().__init__(Linear(), Linear())


class Huber(Regression):
    def __init__(self, delta: float = 1.0) -> None:
        super().__init__(OneSidedHuber(delta), OneSidedHuber(delta))

    def max_increase(self, change: float, value: float) -> float:
        return change * min(self.max_slope, (2 * abs(value)) ** 0.5 + change)

    def _root_mean_square(self, value: float, count: float) -> float:
        return super()._root_mean_square(value, count) + (2 * value) ** 0.5


class Pinball(Regression):
    def __init__(self, quantile: float = 0.5) -> None:
        super().__init__(Linear(quantile), Linear(1 - quantile))


class Classification(LinearModel):
    """A loss of the margin label * prediction, for labels -1 and +1. The label is no part of a ridge."""

    labels = (-1.0, 1.0)

    def _sign(self, ridge: int, label: float) -> float:
        return 0 if ridge else -label

    def _guess(self, moments: Moments, blur: Array, domain: Polytope) -> tuple[Array, Array]:
        fit, basis = _least_squares(moments, blur, domain)
        return project(domain, 2 * fit, basis), 2 * basis


class Logistic(Classification):
    def of_prediction(self, prediction: Array, target: Array) -> tuple[Array, Array]:
        score = -target * prediction
        return Softplus().value(score), -target * Softplus().slope(score)

    def _ridges(self, x: Array, label: float) -> list[Piece]:
        return [Piece(np.append(-label * x[:-1], 0.0), -label * x[-1], Softplus())]


class Hinge(Classification):
    def of_prediction(self, prediction: Array, target: Array) -> tuple[Array, Array]:
        shortfall = 1 - target * prediction
        return np.maximum(shortfall, 0.0), -target * (shortfall > 0)

    def _ridges(self, x: Array, label: float) -> list[Piece]:
        return [
            Piece(np.append(-label * x[:-1], 0.0), 1 - label * x[-1], Linear()),
            Piece(np.zeros(len(x)), 0.0, Linear()),
        ]


def predictions(x: Array, points: Array) -> Array:
    return points @ np.append(x[:-1], 0.0) + x[-1]


def _least_squares(moments: Moments, blur: Array, domain: Polytope) -> tuple[Array, Array]:
    """The fit to blurred features, and the steps that each change the predictions by one, independently."""
    mean, covariance = moments.mean[:-1], moments.covariance
    second = covariance[:-1, :-1] + np.diag(blur[:-1] ** 2)
    constant = second.diagonal() == 0
    unit = np.where(constant, np.where(mean == 0, 1.0, np.abs(mean)), np.sqrt(second.diagonal()))
    used = np.flatnonzero(~constant & ((domain.lower != 0) | (domain.upper != 0))[:-1])
    block, root, weights = np.ix_(used, used), np.diag(1 / unit), np.zeros(len(mean))
    variances, axes = np.linalg.eigh((second / np.outer(unit, unit))[block])
    # Along an exact collinearity without blur the loss is flat, and a long step would only magnify rounding.
    blurred = (blur[used] / unit[used]) ** 2 @ axes**2 > 1e-20
    variances = np.where(variances > 1e-14, variances, np.where(blurred, 1e-14, 1.0))
    root[block] = (axes / np.sqrt(variances)) @ axes.T / unit[used, None]
    weights[used] = root[block] @ (root[block].T @ covariance[used, -1])
    basis = np.eye(len(mean) + 1)
    basis[:-1, :-1], basis[-1, :-1] = root, -mean @ root
    return np.append(weights, moments.mean[-1] - mean @ weights), basis


def class_scores(x: Array, points: Array) -> Array:
    """A column for each model."""
    models = x.reshape(-1, points.shape[1])
    return points[:, :-1] @ models[:, :-1].T + models[:, -1]


def predicted_classes(scores: Array) -> np.ndarray:
    """A single model decides between two."""
    return scores.argmax(axis=1) if scores.shape[1] > 1 else 1 * (scores[:, 0] > 0)


def log_probabilities(scores: Array) -> Array:
    """Of each class under the logistic loss.

    Among K classes of like size, a score against the rest is K / (K - 1) times that of a multinomial model, up to a
    constant. So they are scaled back and normalised. For two classes that is exact.
    """
    scores = scores if scores.shape[1] > 1 else scores * [-1, 1]
    own = scores * (1 - 1 / scores.shape[1])
    return own - np.logaddexp.reduce(own, axis=1, keepdims=True)


def sample_losses(loss: Loss, x: Array, points: Array) -> Array:
    """At each point, for any loss. With several models it is the mean of theirs, which is what the bounds are for."""
    if not loss.labels or len(x) == points.shape[1]:
        return loss.values(x, points)
    models = x.reshape(-1, points.shape[1])
    sides = (np.column_stack([points[:, :-1], np.where(points[:, -1] == k, 1.0, -1.0)]) for k in range(len(models)))
    return np.mean(list(map(loss.values, models, sides)), axis=0)


def validation_losses(loss: Loss, x: Array, points: Array) -> Array:
    """The same, except that several logistic models are judged by the probabilities that they give together."""
    if not isinstance(loss, Logistic) or len(x) == points.shape[1]:
        return sample_losses(loss, x, points)
    return -log_probabilities(class_scores(x, points))[np.arange(len(points)), points[:, -1].astype(int)]
