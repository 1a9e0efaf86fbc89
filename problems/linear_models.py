"""Losses of a linear model. A sample is (features, target), and x is (weights, intercept)."""

from abc import abstractmethod

import numpy as np

from ..arrays import Array
from .census import Moments
from .links import Linear, Link, Softplus, SoftRamp, Square
from .loss import Ridge, RidgeLoss
from .sets import Polytope


class LinearModel(RidgeLoss):
    def least(self, decision: Polytope, moments: Moments) -> float:
        return 0.0

    @abstractmethod
    def of_prediction(self, prediction: Array, target: Array) -> tuple[Array, Array]:
        """The loss, and its derivative in the prediction."""

    def values(self, x: Array, points: Array) -> Array:
        return self.of_prediction(predictions(x, points), points[:, -1])[0]

    def tangents(self, x: Array, points: Array) -> tuple[Array, Array]:
        values, derivatives = self.of_prediction(predictions(x, points), points[:, -1])
        gradients = points * derivatives[:, None]
        gradients[:, -1] = derivatives
        return values, gradients


class Regression(LinearModel):
    """The loss over(r) + under(-r) of the residual r = target - prediction. The whole sample can move."""

    def __init__(self, over: Link, under: Link) -> None:
        self._over, self._under = over, under
        self.steepest = max(over.steepest, under.steepest)

    def of_prediction(self, prediction: Array, target: Array) -> tuple[Array, Array]:
        residual = target - prediction
        size, above = np.abs(residual), residual >= 0
        return (
            np.where(above, self._over.value(size), self._under.value(size)),
            np.where(above, -self._over.slope(size), self._under.slope(size)),
        )

    def ridges(self, x: Array, label: float) -> list[Ridge]:
        direction = np.append(-x[:-1], 1.0)
        return [Ridge(direction, -x[-1], self._over), Ridge(-direction, x[-1], self._under)]

    def direction_gradient(self, ridge: int, label: float, step: Array) -> Array:
        return np.append(step[:-1], 0.0) * (1 if ridge else -1)

    def guess(self, moments: Moments, blur: Array, domain: Polytope) -> tuple[Array, Array]:
        fit, basis = _least_squares(moments, blur)
        x = domain.clip(fit)
        direction = np.append(-x[:-1], 1.0)
        variance = direction @ (moments.covariance + np.diag(blur**2)) @ direction
        bias = direction @ moments.mean - x[-1]
        floor = 1e-3 * moments.deviation[-1] + 1e-6 * abs(moments.mean[-1]) or 1.0
        return x, basis * max(np.sqrt(max(variance, 0.0) + bias**2), floor)


class Squared(Regression):
    def __init__(self) -> None:
        super().__init__(Square(), Square())


class Absolute(Regression):
    def __init__(self) -> None:
        super().__init__(Linear(), Linear())


class Huber(Regression):
    def __init__(self, delta: float = 1.0) -> None:
        super().__init__(SoftRamp(delta), SoftRamp(delta))


class Pinball(Regression):
    def __init__(self, quantile: float = 0.5) -> None:
        super().__init__(Linear(quantile), Linear(1 - quantile))


class Classification(LinearModel):
    """A loss of the margin label * prediction, for labels -1 and +1. Only the features move."""

    labels = (-1.0, 1.0)

    def direction_gradient(self, ridge: int, label: float, step: Array) -> Array:
        return np.append(step[:-1], 0.0) * (0 if ridge else -label)

    def guess(self, moments: Moments, blur: Array, domain: Polytope) -> tuple[Array, Array]:
        fit, basis = _least_squares(moments, blur)
        return domain.clip(2 * fit), 2 * basis


class Logistic(Classification):
    def of_prediction(self, prediction: Array, target: Array) -> tuple[Array, Array]:
        score = -target * prediction
        return Softplus().value(score), -target * Softplus().slope(score)

    def ridges(self, x: Array, label: float) -> list[Ridge]:
        return [Ridge(np.append(-label * x[:-1], 0.0), -label * x[-1], Softplus())]


class Hinge(Classification):
    def of_prediction(self, prediction: Array, target: Array) -> tuple[Array, Array]:
        shortfall = 1 - target * prediction
        return np.maximum(shortfall, 0.0), -target * (shortfall > 0)

    def ridges(self, x: Array, label: float) -> list[Ridge]:
        return [
            Ridge(np.append(-label * x[:-1], 0.0), 1 - label * x[-1], Linear()),
            Ridge(np.zeros(len(x)), 0.0, Linear()),
        ]


def predictions(x: Array, points: Array) -> Array:
    return points @ np.append(x[:-1], 0.0) + x[-1]


def _least_squares(moments: Moments, blur: Array) -> tuple[Array, Array]:
    """The fit to blurred features, and the steps that each change the predictions by one, independently."""
    mean, covariance = moments.mean[:-1], moments.covariance
    second = covariance[:-1, :-1] + np.diag(blur[:-1] ** 2)
    constant = second.diagonal() == 0
    unit = np.where(constant, np.where(mean == 0, 1.0, np.abs(mean)), np.sqrt(second.diagonal()))
    variances, axes = np.linalg.eigh(second / np.outer(unit, unit))
    # Along an exact collinearity the loss is flat, and a long step would only magnify rounding.
    variances = np.where(variances > 1e-12, variances, 1.0)
    root = (axes / np.sqrt(variances)) @ axes.T / unit[:, None]
    weights = root @ (root.T @ covariance[:-1, -1])
    basis = np.eye(len(mean) + 1)
    basis[:-1, :-1], basis[-1, :-1] = root, -mean @ root
    return np.append(weights, moments.mean[-1] - mean @ weights), basis
