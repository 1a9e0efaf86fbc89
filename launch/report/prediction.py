"""A new table as the samples that a model takes, with what should be said about it.

A linear model's predictions for a new table: a line for every row.

How a decision fares on a new table, beside a constant model that knows only the training targets.
"""

import os
import re
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ...common.arrays import Array, Mask
from ...common.errors import InputError, refuse_columns
from ...common.text import aligned, counted, listed, tabulated
from ...oracles.distribution import upper_tail_weights
from ...problems.losses.linear_models import (
    class_scores,
    log_probabilities,
    predicted_classes,
    predictions,
    sample_losses,
)
from ...solvers.outcome import Status
from ..config.data import ReadingSection
from ..config.problem import ChanceSection
from ..data import tables
from ..store.model import FittedModel

_FAR = 0.1
"""Where no bound depends on it, a value counts as outside the training range by more than this share of its width."""


class EncodedTable:
    def __init__(self, model: FittedModel, source: Any, options: ReadingSection, with_target: bool) -> None:
        if not with_target and model.section.function.target not in ("number", "label"):
            raise InputError(f"the {model.section.function.name} loss makes no predictions. Use evaluate.")
        self.encoding, self._training = (encoding := model.encoding), model.training
        self._needed = list(encoding.spans) if with_target else encoding.features
        self._source = _as_table(source, self._needed, list(encoding.spans))
        self._options = options.changed(missing_values=options.missing_values or encoding.missing_values)
        self.table, self.remarks = self.read(), list[str]()
        if model.status != Status.OPTIMAL:
            self.remarks.append(f"The run ended {model.status}, so its decision is not proven to be optimal.")
        for name in self._needed:
            self.table.find(name, "the model")
        policy = options.missing if "missing" in options.model_fields_set else "impute" if encoding.impute else "drop"
        if policy == "error":
            refuse_columns(self.table.column(name).first_gap() for name in self._needed)
        self.samples = encoding.samples(self.table, model.classes, with_target)
        if "mean" in self._training:
            self._fill(np.array(self._training["mean"]), policy == "impute")
        if "lower" in self._training:
            self._check_range(self._training)
        self.complete: Mask = np.asarray(~np.isnan(self.samples).any(axis=1))

    def read(self, verbatim: bool = False) -> tables.Table:
        return tables.read(self._source, self._options, self._needed, "the table", verbatim)

    def _fill(self, means: Array, impute: bool) -> None:
        """The mean of a category's columns is the average of its levels."""
        filled = []
        for name in self.encoding.features:
            cells, span = self.table.column(name), self.encoding.spans[name]
            gaps = np.isnan(self.samples[:, span]).any(axis=1)
            known = self.encoding.categories.get(name)
            if (strange := cells.present & (known is not None and cells.positions_in(known) < 0)).any():
                levels = listed([cells.labels[0][code] for code in np.unique(cells.labels[1][strange]).tolist()], 5)
                self.remarks.append(
                    f"In {counted(int(strange.sum()), 'row')}, '{name}' has a new level: {levels}. "
                    "It counts as the average of the known levels."
                )
            filled += [name] * bool(impute and (gaps & ~strange).any())
            self.samples[np.flatnonzero(gaps if impute else strange)[:, None], span] = means[span]
        if filled:
            self.remarks.append(f"Missing cells were filled with the training mean, in {listed(filled)}.")

    def _check_range(self, training: dict[str, Any]) -> None:
        lower, upper = np.array(training["lower"]), np.array(training["upper"])
        margin = 0.0 if training["boxed"] else _FAR * (upper - lower)
        outside = (self.samples < lower - margin) | (self.samples > upper + margin)
        if self.encoding.target is not None and (self.encoding.target not in self._needed or "shares" in training):
            outside[:, -1] = False
        if outside.any():
            names = [name for name, span in self.encoding.spans.items() if outside[:, span].any()]
            effect = "The bound covers only that box" if training["boxed"] else "There the model extrapolates"
            rows = f"{outside.any(axis=1).sum():,} of {counted(len(outside), 'row')}"
            self.remarks.append(f"Outside the range of the training data: {rows}, in {listed(names)}. {effect}.")

    def note_incomplete(self, effect: str) -> None:
        if lines := sorted([*self.table.lines[~self.complete].tolist(), *self.table.empty_rows]):
            shown = listed(list(map(str, lines)))
            fillable = "mean" in self._training and np.isnan(self.samples[:, :-1]).any()
            fix = " To fill in features, set data.missing to impute." * bool(fillable)
            self.remarks.append(f"Values are missing in {counted(len(lines), 'row')}, {effect}: row {shown}.{fix}")


def _as_table(source: Any, needed: list[str], columns: list[str]) -> Any:
    """A bare array has the features alone, in order; or the columns of a model that was fitted without names."""
    import pandas as pd

    if isinstance(source, str | os.PathLike):
        return Path(source)
    if hasattr(source, "columns"):
        return source
    values = np.asarray(source)
    positions = [int(match[1]) for name in columns if (match := re.fullmatch(r"column (\d+)", name))]
    if values.ndim != 2:
        raise InputError(f"expected an array of rows and columns, but it has shape {values.shape}.")
    if len(positions) == len(columns) and values.shape[1] > max(positions):
        return values
    if values.shape[1] != len(needed) or needed == columns:
        raise InputError(f"the array has {values.shape[1]} columns. Pass a data frame with: {', '.join(needed)}.")
    return pd.DataFrame(values, columns=pd.Index(needed))


class Predictions(NamedTuple):
    predicted: np.ndarray
    """A row that lacks a value gets NaN, or None for a label."""
    columns: list[tuple[str, Any]]
    remarks: list[str]


def predict(model: FittedModel, source: Any, options: ReadingSection) -> Predictions:
    rows = EncodedTable(model, source, options, with_target=False)
    rows.note_incomplete("which got no prediction")
    lines = np.union1d(rows.table.lines, np.array(rows.table.empty_rows, dtype=int))
    known = np.isin(lines, rows.table.lines[rows.complete])

    def on_every_line(values: np.ndarray) -> np.ndarray:
        if known.all():
            return values
        every = np.full(len(lines), None)
        every[known] = values.tolist()
        return every

    scores = class_scores(model.x, rows.samples[rows.complete])
    if not model.classes:
        predicted = on_every_line(scores[:, 0])
        return Predictions(predicted.astype(float), [*_keys(rows, lines), (model.columns[-1], predicted)], rows.remarks)
    predicted = on_every_line(_labels(model.classes)[predicted_classes(scores)])
    figures = [("score", scores.max(axis=1))]
    if model.section.function.name == "logistic":
        chances = np.exp(log_probabilities(scores))
        each = [(f"probability of {label}", own) for label, own in zip(model.classes, chances.T, strict=True)]
        figures += [("probability", chances[:, 1])] if len(each) == 2 else [("probability", chances.max(axis=1)), *each]
    columns = [(model.columns[-1], predicted), *((name, on_every_line(own)) for name, own in figures)]
    return Predictions(predicted, [*_keys(rows, lines), *columns], rows.remarks)


def _keys(rows: EncodedTable, lines: np.ndarray) -> list[tuple[str, Any]]:
    """Each row's line, and its id if the model has one."""
    if (name := rows.encoding.id) is None or not rows.table.has(name):
        return [("row", lines)]
    ids = rows.read(verbatim=True).column(name).series.dropna().to_dict()
    return [("row", lines), (name, [ids.get(line) for line in lines.tolist()])]


def _labels(classes: list[str]) -> np.ndarray:
    """As numbers, if that is what they were."""
    for kind in (int, float):
        with suppress(ValueError):
            return np.array(list(map(kind, classes)))
    return np.array(classes)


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
