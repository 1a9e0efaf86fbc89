"""More than two classes, each fitted against the rest. x holds one model after another, and classes count from 0."""

import numpy as np

from ...arrays import Array
from .linear_models import Logistic
from .loss import Loss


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
