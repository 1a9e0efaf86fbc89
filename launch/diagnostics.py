"""What should be said of an answer that is right, and yet might mislead. Every rank must ask."""

from dataclasses import replace

import numpy as np

from ..common import deadline
from ..common.arrays import Array
from ..common.text import listed
from ..oracles.choice import strata_of
from ..oracles.tails import upper_tail_weights
from ..oracles.wasserstein import LocalDro
from ..problems.ambiguity import Hull, flip_labels
from ..problems.conditioning import dependent_columns
from ..problems.losses.linear_models import class_scores, predicted_classes
from ..problems.losses.loss import PiecewiseLoss
from ..problems.penalised import is_unconfined
from ..problems.sets import box_minimum
from ..problems.statistics import Moments
from . import disclosure
from .config.schema import Config
from .data.dataset import Dataset, class_indices
from .instance import Instance
from .store.record import RunRecord

_DEPENDENT = 2e-14
"""The least share of a variance that survives the rounding in a scatter matrix."""
_FLAT = 1e-3
"""A model whose predictions vary by less than this share of the target's deviation, or of a score of 1, is constant."""
_UNCHECKED = "There was no time left to check for constant and linearly dependent columns."


def about_columns(instance: Instance[LocalDro], x: Array) -> list[str]:
    """The check takes time cubic in the columns, so rank 0 makes it, and only as far as the time limit allows."""
    moments = instance.statistics.pooled

    def check() -> list[str]:
        return _degenerate_columns(moments, x, instance.names) if instance.problem.loss.predicts else []

    with deadline.renewed_grace():
        return instance.world.on_root(lambda: deadline.attempt(check, [_UNCHECKED]))


def _degenerate_columns(moments: Moments, x: Array, names: list[str]) -> list[str]:
    notes = []
    if constant := np.flatnonzero(~moments.varies[:-1]).tolist():
        weights = "" if x[constant].any() else " They get a weight of zero."
        notes.append(f"These columns are constant: {listed([names[k] for k in constant])}.{weights}")
    is_feature = np.arange(len(x)) < len(x) - 1
    if moments.has_products and (regressions := dependent_columns(moments, is_feature, _DEPENDENT)):
        combinations = []
        for column, coefficients in regressions.items():
            effects = np.abs(coefficients[:-1]) * moments.deviation / moments.deviation[column]
            others = [names[k] for k in np.flatnonzero(effects > 1e-5)]
            combinations.append(f"{names[column]} (on {listed(others, 4)})")
        weights = "They get a weight of zero."
        if x[list(regressions)].any():
            weights = "That holds to about seven digits, so their weights may be large and opposite."
        notes.append(f"These columns are linearly dependent on others: {listed(combinations)}. {weights}")
    return notes


def about_radius(instance: Instance[LocalDro], record: RunRecord) -> list[str]:
    """If x costs no more when the samples may go anywhere in the support, it is optimal for every larger radius."""
    problem, loss = instance.problem, instance.problem.loss.piecewise
    x, upper, lower = record.x, record.objective, record.lower_bound
    if x is None or upper is None or lower is None or record.status != "optimal":
        return []
    if not loss or is_unconfined(problem.ball):
        return []
    atoms = [local.atoms for local in instance.local_problems.values()]
    losses = [_largest_losses(instance, loss, x, local.points) for local in atoms]
    weights = [local.weights for local in atoms]
    mass = instance.statistics.pooled.count * (problem.tail or 1.0)
    network_sum = instance.allreduce.network_sum("the most that can be lost")
    if network_sum([np.sum(~np.isfinite(local)) for local in losses]):
        return []
    if problem.tail:
        weights = upper_tail_weights(losses, weights, mass, network_sum)
    risk_anywhere = network_sum(list(map(np.dot, losses, weights))) / mass
    if risk_anywhere > 2 * upper - lower + 1e-4 * abs(upper):
        return []
    note = "Warning: this radius lets every sample reach its worst point, so no larger one would change the answer."
    if isinstance(problem.ball.support, Hull):
        note += (
            " The bound covers only the box of the training samples, and says nothing of a shift beyond it. "
            "For that, set ambiguity.support to none and ambiguity.order to 2."
        )
    return [note]


def _largest_losses(instance: Instance[LocalDro], loss: PiecewiseLoss, x: Array, points: Array) -> Array:
    """For each sample, the most that it can lose within the support's box."""
    ball = instance.problem.ball
    largest = np.full(len(points), -np.inf)
    for starts in [points, flip_labels(points)] if ball.flip_cost else [points]:
        strata = zip(loss.labels or [0.0], ball.supports(instance.statistics), strata_of(loss, starts), strict=True)
        for label, box, rows in strata:
            for piece in loss.pieces(x, label):
                movable = piece.direction * ball.movable
                fixed_scores = (starts @ (piece.direction - movable))[rows] + piece.offset
                scores = fixed_scores - box_minimum(-movable, box.lower, box.upper)
                largest[rows] = np.maximum(largest[rows], piece.scalar_loss.value(scores))
    return largest


def with_model_diagnostics(config: Config, instance: Instance[LocalDro], record: RunRecord) -> RunRecord:
    """For a linear model, or one for each label: warnings about its predictions, and each label's share of the rows."""
    dataset = instance.multiclass or instance.dataset
    assert dataset
    if record.x is None or not record.training:
        return record
    notes = _about_predictions(instance.unclustered, dataset, record.x)
    notes += disclosure.separability_notes(config, dataset, [record])
    training = dict(record.training)
    if dataset.classes:
        local_weights = [
            np.bincount(class_indices(block.values), block.masses, len(dataset.classes))
            for block in dataset.blocks.values()
        ]
        weights = instance.allreduce.sum("the weight of each label", local_weights)
        training["shares"] = (weights / weights.sum()).tolist()
    return replace(record, notes=record.notes + notes, training=training)


def _about_predictions(instance: Instance[LocalDro], dataset: Dataset, x: Array) -> list[str]:
    moments = instance.statistics.pooled
    weights = x.reshape(-1, len(moments.mean))[:, :-1]
    spread = 1.0 if dataset.classes else moments.deviation[-1]
    if not (weights.size and spread):
        return []
    smaller = " A smaller radius may help." if instance.problem.ball.radius else ""
    largest_variances = (np.abs(weights) @ moments.deviation[:-1]) ** 2
    variances = largest_variances
    if moments.has_products:  # Where large weights nearly cancel, the covariance has lost the digits that would tell.
        variances = ((weights @ moments.covariance[:-1, :-1]) * weights).sum(axis=1) + _DEPENDENT * largest_variances
    if variances.max() <= (_FLAT * spread) ** 2:
        return [f"Warning: the model is constant. It predicts the same for every row.{smaller}"]
    if not dataset.classes:
        return []
    predicted = [predicted_classes(class_scores(x, block.values)) for block in dataset.blocks.values()]
    local_counts = [np.bincount(labels, minlength=len(dataset.classes)) for labels in predicted]
    counts = instance.allreduce.sum("the labels predicted", local_counts)
    if np.count_nonzero(counts) > 1:
        return []
    return [
        f"Warning: the model's label is constant. It predicts {dataset.classes[counts.argmax()]} for every training "
        f"row, so its accuracy means nothing.{smaller} For a rare label, rank the rows by the score from "
        "`netdro predict`, or give its rows more weight with data.weight."
    ]
