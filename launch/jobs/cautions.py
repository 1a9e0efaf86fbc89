"""What should be said of an answer that is right, and yet might mislead. Every rank must ask."""

import numpy as np

from ...common.arrays import Array
from ...common.text import listed
from ...oracles.choice import strata_of
from ...oracles.distribution import upper_tail_weights
from ...problems.ambiguity import Hull, flip_labels
from ...problems.conditioning import dependent_columns
from ...problems.losses.linear_models import LinearModel, class_scores, predicted_classes
from ...problems.losses.loss import PiecewiseLoss
from ...problems.sets import box_minimum
from ..data.dataset import Dataset
from ..store.record import RunRecord
from .pool import Pool

_DEPENDENT = 2e-14
"""The least share of a variance that survives the rounding in a scatter matrix."""
_FLAT = 1e-3
"""A model whose predictions vary by less than this share of the target's deviation, or of a score of 1, is constant."""


def about_columns(pool: Pool, x: Array, names: list[str]) -> list[str]:
    if not isinstance(pool.problem.loss, LinearModel):
        return []
    moments, notes = pool.census.pooled, []
    if constant := np.flatnonzero(~moments.varies[:-1]).tolist():
        weights = "" if x[constant].any() else " They get a weight of zero."
        notes.append(f"These columns are constant: {listed([names[k] for k in constant])}.{weights}")
    if found := dependent_columns(moments, np.arange(len(x)) < len(x) - 1, _DEPENDENT):
        effects = {own: np.abs(fit[:-1]) * moments.deviation / moments.deviation[own] for own, fit in found.items()}
        others = {own: [names[k] for k in np.flatnonzero(effect > 1e-5)] for own, effect in effects.items()}
        sums = [f"{names[own]} (on {listed(others[own], 4)})" for own in found]
        weights = "They get a weight of zero."
        if x[list(found)].any():
            weights = "That holds to about seven digits, so their weights may be large and opposite."
        notes.append(f"These columns are linearly dependent on others: {listed(sums)}. {weights}")
    return notes


def about_radius(pool: Pool, record: RunRecord) -> list[str]:
    """If x costs no more when the samples may go anywhere in the support, it is optimal for every larger radius."""
    problem, x, objective, bound = pool.problem, record.x, record.objective, record.lower_bound
    if x is None or objective is None or bound is None or record.status != "optimal":
        return []
    if not (isinstance(problem.loss, PiecewiseLoss) and problem.ball.radius):
        return []
    levels = [_highest(pool, problem.loss, x, share.atoms.points) for share in pool.shares.values()]
    weights = [share.atoms.weights for share in pool.shares.values()]
    mass, add_up = (
        pool.census.pooled.count * (problem.tail or 1.0),
        pool.totals.network_sum("the most that can be lost"),
    )
    if add_up([np.sum(~np.isfinite(own)) for own in levels]):
        return []
    weights = upper_tail_weights(levels, weights, mass, add_up) if problem.tail else weights
    if add_up(list(map(np.dot, levels, weights))) / mass > 2 * objective - bound + 1e-4 * abs(objective):
        return []
    note = "Warning: this radius lets every sample reach its worst point, so no larger one would change the answer."
    if isinstance(problem.ball.support, Hull):
        note += (
            " The bound covers only the box of the training samples, and says nothing of a shift beyond it. "
            "For that, set ambiguity.support to none and ambiguity.order to 2."
        )
    return [note]


def _highest(pool: Pool, loss: PiecewiseLoss, x: Array, points: Array) -> Array:
    """For each sample, the most that it can lose within the support's box."""
    ball, highest = pool.problem.ball, np.full(len(points), -np.inf)
    for starts in [points, flip_labels(points)] if ball.flip_cost else [points]:
        strata = zip(loss.labels or [0.0], ball.supports(pool.census), strata_of(loss, starts), strict=True)
        for label, box, rows in strata:
            for ridge in loss.pieces(x, label):
                pull = ridge.direction * ball.movable
                peaks = (
                    (starts @ (ridge.direction - pull))[rows] + ridge.offset - box_minimum(-pull, box.lower, box.upper)
                )
                highest[rows] = np.maximum(highest[rows], ridge.scalar_loss.value(peaks))
    return highest


def about_predictions(pool: Pool, dataset: Dataset, x: Array) -> list[str]:
    """For a linear model, or one for each class."""
    moments, smaller = pool.census.pooled, " A smaller radius may help." * bool(pool.problem.ball.radius)
    weights, spread = x.reshape(-1, len(moments.mean))[:, :-1], 1.0 if dataset.classes else moments.deviation[-1]
    if not (weights.size and spread):
        return []
    # Where large weights nearly cancel, the covariance has lost the digits that would tell.
    variances = ((weights @ moments.covariance[:-1, :-1]) * weights).sum(axis=1)
    variances += _DEPENDENT * (np.abs(weights) @ moments.deviation[:-1]) ** 2
    if variances.max() <= (_FLAT * spread) ** 2:
        return [f"Warning: the model is constant. It predicts the same for every row.{smaller}"]
    if not dataset.classes:
        return []
    chosen = [predicted_classes(class_scores(x, block.values)) for block in dataset.blocks.values()]
    counts = pool.totals.sum(
        "the labels predicted", [np.bincount(own, minlength=len(dataset.classes)) for own in chosen]
    )
    if np.count_nonzero(counts) > 1:
        return []
    return [
        f"Warning: the model's label is constant. It predicts {dataset.classes[counts.argmax()]} for every training "
        f"row, so its accuracy means nothing.{smaller} For a rare label, rank the rows by the score from "
        "`netdro predict`, or give its rows more weight with data.weight."
    ]
