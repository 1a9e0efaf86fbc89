"""How a decision fares on a new table, beside a constant model that knows only the training targets."""

from typing import Any, NamedTuple

import numpy as np

from ...arrays import Array
from ...errors import InputError
from ...oracles.distribution import upper_tail_weights
from ...problems.losses.classes import class_scores, log_probabilities, predicted_classes, sample_losses
from ...problems.losses.linear_models import predictions
from ...text import aligned, tabulated
from ..config.data import ReadingSection
from ..config.problem import ChanceSection
from ..records.model import FittedModel
from .new_rows import EncodedTable


class Evaluation(NamedTuple):
    scores: dict[str, float]
    confusion: dict[str, dict[str, float]]
    """From each true label to the rows that got each prediction."""
    remarks: list[str]

    def as_numbers(self) -> dict[str, float]:
        cells = {f"{true} predicted as {label}": n for true, row in self.confusion.items() for label, n in row.items()}
        return self.scores | cells

    def as_text(self) -> str:
        text = aligned((name, f"{score:.7g}") for name, score in self.scores.items())
        rows = [[f"true {true}", *(f"{count:.7g}" for count in row.values())] for true, row in self.confusion.items()]
        heading = ["confusion", *(f"predicted {label}" for label in self.confusion)]
        return f"{text}\n\n{tabulated([heading, *rows])}" if rows else text


def evaluate(model: FittedModel, source: Any, options: ReadingSection) -> Evaluation:
    rows = EncodedTable(model, source, options, with_target=True)
    weights = _weights(rows)
    rows.complete &= ~np.isnan(weights)
    rows.note_incomplete("which the scores leave out")
    if not weights[rows.complete].any():
        raise InputError(f"{rows.table.source}: there are no complete rows to score. {' '.join(rows.remarks[-1:])}")
    x, section, points, weights = model.x, model.section, rows.samples[rows.complete], weights[rows.complete]
    names = section.function.decision_names(model.columns)
    loss = section.function.build(model.columns, section.decision.build(names, "problem.decision"))
    losses, shares, confusion = sample_losses(loss, x, points), weights / weights.sum(), {}
    scores = {"samples": len(points), f"mean {section.function_key}": shares @ losses}
    if section.tail:
        (worst,) = upper_tail_weights([losses], [shares], section.tail, lambda parts: parts[0])
        scores[f"CVaR at {section.tail:g}"] = worst @ losses / worst.sum()
    if isinstance(section, ChanceSection):
        scores["share violated"] = shares @ (losses > 0)
    if section.function.target == "number":
        scores |= _of_regression(predictions(x, points), points[:, -1], shares, model.training)
    if section.function.target == "label":
        truth, models = np.maximum(points[:, -1], 0).astype(int), class_scores(x, points)
        counts = np.zeros((len(model.classes),) * 2)
        np.add.at(counts, (truth, predicted_classes(models)), weights)
        usual = np.array(model.training.get("shares", counts.sum(axis=1) / counts.sum()))
        scores |= _of_classifier(models, truth, shares, usual, section.function.name == "logistic")
        confusion = {
            true: dict(zip(model.classes, row, strict=True))
            for true, row in zip(model.classes, counts.tolist(), strict=True)
        }
    return Evaluation({name: float(score) for name, score in scores.items()}, confusion, rows.remarks)


def _weights(rows: EncodedTable) -> Array:
    """Those of the training's weight column, if the table has it."""
    if (name := rows.encoding.weight) is None or not rows.table.has(name):
        return np.ones(len(rows.samples))
    return rows.table.column(name).weights()


def _of_regression(predicted: Array, truth: Array, shares: Array, training: dict[str, Any]) -> dict[str, Any]:
    errors, own = truth - predicted, shares @ truth
    scores = {"root mean squared error": np.sqrt(shares @ errors**2), "mean absolute error": shares @ np.abs(errors)}
    if np.ptp(truth[shares > 0]):
        scores["R^2"] = 1 - shares @ errors**2 / (shares @ (truth - own) ** 2)
    misses = truth - (training["mean"][-1] if "mean" in training else own)
    return scores | {
        "baseline root mean squared error": np.sqrt(shares @ misses**2),
        "baseline mean absolute error": shares @ np.abs(misses),
    }


def _of_classifier(models: Array, truth: np.ndarray, shares: Array, usual: Array, logistic: bool) -> dict[str, Any]:
    """`usual` is each label's share in training."""
    from sklearn.metrics import roc_auc_score  # It takes a second to load.

    scores, present = {"accuracy": shares @ (predicted_classes(models) == truth)}, np.unique(truth[shares > 0]).tolist()
    logarithms = log_probabilities(models)
    if len(present) > 1:
        ranks = np.hstack([-models, models]) if len(usual) == 2 else logarithms if logistic else models
        scores["AUC"] = np.mean([roc_auc_score(truth == k, ranks[:, k], sample_weight=shares) for k in present])
    if logistic:
        scores["log loss"] = -shares @ logarithms[np.arange(len(truth)), truth]
    scores["baseline accuracy"] = shares @ (truth == usual.argmax())
    return scores | ({"baseline log loss": -shares @ np.log(np.maximum(usual[truth], 1e-300))} if logistic else {})
