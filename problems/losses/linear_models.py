"""The losses for regression and classification. A sample is (features, target), and x is (weights, intercept).

A classifier's labels are -1 and +1. With more than two classes, each is fitted against the rest: x then holds one
model after another, and the last column counts the classes from 0.
"""

import numpy as np

from ...common.arrays import Array, Indices
from ...common.samples import Samples, is_sparse, last_column
from ..sets import Polytope, project
from ..statistics import Moments
from .loss import LinearModel, Loss, Piece
from .scalar import Linear, OneSidedHuber, ScalarLoss, Softplus, SquaredHinge


class Regression(LinearModel):
    """max(over(r), under(-r)) of the residual r = target - prediction, both zero at r = 0. The target can move too."""

    predicts = "number"

    def __init__(self, over: ScalarLoss, under: ScalarLoss) -> None:
        if over != under and not (over.is_affine and under.is_affine):
            raise ValueError("the interior-point method needs a curved regression loss to be symmetric")
        self._over = over
        self._under = under
        self.max_slope = max(over.max_slope, under.max_slope)

    def of_prediction(self, prediction: Array, target: Array) -> tuple[Array, Array]:
        residual = target - prediction
        size = np.abs(residual)
        above = residual >= 0
        values = np.where(above, self._over.value(size), self._under.value(size))
        derivatives = np.where(above, -self._over.slope(size), self._under.slope(size))
        return values, derivatives

    def _feature_pieces(self, x: Array, label: float) -> list[Piece]:
        direction = np.append(-x[:-1], 1.0)
        return [Piece(direction, -x[-1], self._over), Piece(-direction, x[-1], self._under)]

    def _prediction_sign(self, piece: int, label: float) -> float:
        return 1 if piece else -1

    def _feature_guess(self, moments: Moments, displacement: Array, domain: Polytope) -> tuple[Array, Array]:
        """Least squares. A step changes the predictions by the root mean square of its residuals."""
        fit, basis = _least_squares(moments, displacement, domain)
        x = project(domain, fit, basis)
        direction = np.append(-x[:-1], 1.0)
        variance = direction @ (moments.covariance + np.diag(displacement**2)) @ direction
        bias = direction @ moments.mean - x[-1]
        residual = np.sqrt(max(variance, 0.0) + bias**2)
        resolution = 1e-7 * float(np.abs(direction) @ moments.deviation) + 1e-13 * abs(moments.mean[-1])
        return x, basis * (max(residual, resolution) or 1.0)

    def sublevel_ellipsoid(self, moments: Moments, domain: Polytope, value: float) -> tuple[Array, Array] | None:
        """At x = fit + basis @ d the mean squared residual is at least |d|^2, and the mean loss bounds it above."""
        moments = self.features.statistics.pooled if self.features else moments
        if (residual := self.max_rms_residual(value, moments.count)) is None:
            return None
        fit, basis = _least_squares(moments, np.zeros(len(moments.mean)), domain)
        free = np.append(_may_be_nonzero(domain), True)
        whitening = basis[:-1, free][:, :-1]
        whitened = whitening.T @ moments.covariance[:-1, :-1] @ whitening
        if not np.abs(whitened - np.eye(len(whitened))).sum(axis=1).max(initial=0) < 0.5:
            return None  # Some columns are dependent.
        # The added terms allow for the rounding of the fit, and the factor for that of the moments.
        radius = residual + 1e-2 * moments.deviation[-1] + 1e-9 * abs(fit[-1])
        return fit, 3 * radius * basis[:, free]

    def max_rms_residual(self, value: float, count: float) -> float | None:
        if not self._over.is_affine:
            return None
        # It is reached when the lightest sample has all the loss.
        return count**0.5 * value / min(self._over.max_slope, self._under.max_slope)


class Squared(Regression):
    """r^2."""

    is_square = True
    smooth_order = 2

    def __init__(self) -> None:
        super().__init__(SquaredHinge(), SquaredHinge())

    def max_increase(self, change: float, value: float) -> float:
        return change * (2 * abs(value) ** 0.5 + change)

    def max_rms_residual(self, value: float, count: float) -> float:
        return value**0.5


class Absolute(Regression):
    """|r|."""

    def __init__(self) -> None:
        super().__init__(Linear(), Linear())


class Huber(Regression):
    """r^2 / 2 up to |r| = delta, and delta * (|r| - delta / 2) beyond."""

    def __init__(self, delta: float = 1.0) -> None:
        super().__init__(OneSidedHuber(delta), OneSidedHuber(delta))

    def max_increase(self, change: float, value: float) -> float:
        return change * min(self.max_slope, (2 * abs(value)) ** 0.5 + change)

    def max_rms_residual(self, value: float, count: float) -> float:
        """The bound for the affine part, plus that for the quadratic part."""
        return count**0.5 * value / self.max_slope + (2 * value) ** 0.5


class Pinball(Regression):
    """max(quantile * r, (quantile - 1) * r)."""

    def __init__(self, quantile: float = 0.5) -> None:
        super().__init__(Linear(quantile), Linear(1 - quantile))


class Classification(LinearModel):
    """A loss of the margin m = label * prediction.

    The first piece's score is a constant less m, and any other piece is constant. The label is no part of a direction.
    """

    predicts = "label"
    labels = (-1.0, 1.0)

    def _prediction_sign(self, piece: int, label: float) -> float:
        return 0 if piece else -label

    def _feature_guess(self, moments: Moments, displacement: Array, domain: Polytope) -> tuple[Array, Array]:
        """Twice the least-squares fit to the labels, which is the logistic loss's first Newton step from zero."""
        fit, basis = _least_squares(moments, displacement, domain)
        return project(domain, 2 * fit, basis), 2 * basis


class Logistic(Classification):
    """log(1 + exp(-m))."""

    gives_probabilities = True
    smooth_order = 1

    def of_prediction(self, prediction: Array, target: Array) -> tuple[Array, Array]:
        score = -target * prediction
        return Softplus().value(score), -target * Softplus().slope(score)

    def _feature_pieces(self, x: Array, label: float) -> list[Piece]:
        return [Piece(np.append(-label * x[:-1], 0.0), -label * x[-1], Softplus())]


class Hinge(Classification):
    """max(1 - m, 0)."""

    def of_prediction(self, prediction: Array, target: Array) -> tuple[Array, Array]:
        shortfall = 1 - target * prediction
        return np.maximum(shortfall, 0.0), -target * (shortfall > 0)

    def _feature_pieces(self, x: Array, label: float) -> list[Piece]:
        shortfall = Piece(np.append(-label * x[:-1], 0.0), 1 - label * x[-1], Linear())
        return [shortfall, Piece(np.zeros(len(x)), 0.0, Linear())]


def _may_be_nonzero(domain: Polytope) -> np.ndarray:
    """Marks the weights that are not fixed at zero."""
    return ((domain.lower != 0) | (domain.upper != 0))[:-1]


def _least_squares(moments: Moments, noise: Array, domain: Polytope) -> tuple[Array, Array]:
    """The fit to features with independent noise of this size, and a basis of steps from it.

    With C = covariance + diag(noise^2) and W W' = C^-1, the weights are W W' cov(features, target). The steps are
    W's columns, centred by the intercept. So each changes the predictions by one, uncorrelated with the others.
    """
    mean = moments.mean[:-1]
    covariance = moments.covariance
    noisy = covariance[:-1, :-1] + np.diag(noise[:-1] ** 2)
    constant = noisy.diagonal() == 0
    size_of_constant = np.where(mean == 0, 1.0, np.abs(mean))
    unit = np.where(constant, size_of_constant, np.sqrt(noisy.diagonal()))
    used = np.flatnonzero(~constant & _may_be_nonzero(domain))
    block = np.ix_(used, used)

    variances, axes = np.linalg.eigh((noisy / np.outer(unit, unit))[block])
    # Along an exact collinearity without noise the loss is flat, and a long step would only magnify rounding.
    has_noise = (noise[used] / unit[used]) ** 2 @ axes**2 > 1e-20
    variances = np.where(variances > 1e-14, variances, np.where(has_noise, 1e-14, 1.0))
    whitening = np.diag(1 / unit)
    whitening[block] = (axes / np.sqrt(variances)) @ axes.T / unit[used, None]

    weights = np.zeros(len(mean))
    weights[used] = whitening[block] @ (whitening[block].T @ covariance[used, -1])
    basis = np.eye(len(mean) + 1)
    basis[:-1, :-1] = whitening
    basis[-1, :-1] = -mean @ whitening
    return np.append(weights, moments.mean[-1] - mean @ weights), basis


def against_the_rest(classes: Array, label: int) -> Array:
    """+1 where the class is this one, and -1 elsewhere."""
    return np.where(classes == label, 1.0, -1.0)


def class_scores(x: Array, points: Array) -> Array:
    """The predictions, with a column for each model."""
    models = x.reshape(-1, points.shape[1])
    return points[:, :-1] @ models[:, :-1].T + models[:, -1]


def predicted_classes(scores: Array) -> np.ndarray:
    """The class with the highest score. A single model decides between two by its sign."""
    return scores.argmax(axis=1) if scores.shape[1] > 1 else 1 * (scores[:, 0] > 0)


def log_probabilities(scores: Array) -> Array:
    """Of each class, for a loss that `gives_probabilities`.

    Among K classes of like size, a score against the rest is K / (K - 1) times that of a multinomial model, up to a
    constant. So they are scaled back and normalised. For two classes that is exact.
    """
    scores = scores if scores.shape[1] > 1 else scores * [-1, 1]
    logits = scores * (1 - 1 / scores.shape[1])
    return logits - np.logaddexp.reduce(logits, axis=1, keepdims=True)


def sample_losses(loss: Loss, x: Array, points: Samples) -> Array:
    """At each point, for any loss. With several models it is the mean of theirs, which is what the bounds are for."""
    if is_sparse(points):  # Only a linear model's ever are.
        x, points = _on_scores(class_scores(x, points), points)
    if not loss.labels or len(x) == points.shape[1]:
        return loss.values(x, points)
    losses = []
    for k, model in enumerate(x.reshape(-1, points.shape[1])):
        labels = against_the_rest(points[:, -1], k)
        losses.append(loss.values(model, np.column_stack([points[:, :-1], labels])))
    return np.mean(losses, axis=0)


def _on_scores(scores: Array, points: Samples) -> tuple[Array, Array]:
    """Models that each return one column, and points with the scores for their features. They have the same losses."""
    return np.eye(scores.shape[1], scores.shape[1] + 1).ravel(), np.column_stack([scores, last_column(points)])


def held_out_losses(loss: Loss, fits: Array, fit_of_row: Indices, points: Samples) -> Array:
    """Each row's `validation_losses` under its own fit. A linear model's come from one pass over the points."""
    is_used = np.bincount(fit_of_row % len(fits), minlength=len(fits)) > 0
    used, positions = np.flatnonzero(is_used), (np.cumsum(is_used) - 1)[fit_of_row]
    if loss.predicts:
        scores = class_scores(fits[used], points).reshape(len(positions), len(used), -1)
        own_scores = scores[np.arange(len(positions)), positions]
        return validation_losses(loss, *_on_scores(own_scores, points))
    losses = np.empty(len(positions))
    for position, fit in enumerate(fits[used]):
        losses[positions == position] = validation_losses(loss, fit, points[positions == position])
    return losses


def validation_losses(loss: Loss, x: Array, points: Array) -> Array:
    """The same, except that several models which give probabilities are scored by their joint log loss."""
    if not loss.gives_probabilities or len(x) == points.shape[1]:
        return sample_losses(loss, x, points)
    classes = points[:, -1].astype(int)
    return -log_probabilities(class_scores(x, points))[np.arange(len(points)), classes]
