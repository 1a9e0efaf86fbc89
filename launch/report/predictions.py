"""A linear model's predictions for a new table: a line for every row."""

from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from ...problems.losses.classes import class_scores, log_probabilities, predicted_classes
from ..config.data import ReadingSection
from ..records.model import FittedModel
from .new_rows import EncodedTable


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
