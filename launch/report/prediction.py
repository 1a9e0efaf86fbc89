"""`predict`: a fitted model's predictions for a new table, with remarks on whatever may make them less reliable."""

from collections.abc import Iterator
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from ...common.arrays import Array, Indices, Mask
from ...common.errors import InputError
from ...common.labels import are_codes, is_code
from ...common.samples import dense
from ...common.text import counted, listed
from ...problems.losses.linear_models import class_scores, log_probabilities, predicted_classes
from ..config.data import ReadingSection
from ..store.model import FittedModel
from .new_table import EncodedTable


class Predictions(NamedTuple):
    predicted: np.ndarray
    """A row that lacks a value gets NaN, or None for a label."""
    columns: list[tuple[str, Any]]
    """The output table, as pairs of a name and a column."""
    remarks: list[str]


def predict(model: FittedModel, source: Any, options: ReadingSection) -> Predictions:
    """A linear model's prediction, or the second-stage decisions, for every row of the table, complete or not."""
    encoded, lines, is_complete = _every_line(model, source, options)

    def on_every_line(values: np.ndarray) -> np.ndarray:
        if is_complete.all():
            return values
        padded = np.full(len(lines), None)
        padded[is_complete] = values.tolist()
        return padded

    if model.pieces:
        decisions = np.full((len(lines), len(model.pieces.second_stage_names)), np.nan)
        decisions[is_complete] = model.pieces.second_stage_decisions(dense(encoded.samples[encoded.complete]))
        encoded.remarks += about_infeasible(lines[is_complete & np.isnan(decisions).any(axis=1)], "got no decision")
        cells = np.where(np.isnan(decisions), None, decisions).T  # pyright: ignore
        columns = [*_key_columns(encoded, lines), *zip(model.pieces.second_stage_names, cells, strict=True)]
        return Predictions(decisions, columns, encoded.remarks)

    scores = class_scores(model.x, encoded.samples[encoded.complete])
    if model.classes:
        predicted = on_every_line(_typed_labels(model.classes)[predicted_classes(scores)])
        details = [(name, on_every_line(values)) for name, values in _classifier_columns(model, scores)]
    else:
        predicted = on_every_line(scores[:, 0])
        details = []
    columns = [*_key_columns(encoded, lines), (model.columns[-1], predicted), *details]
    return Predictions(predicted if model.classes else predicted.astype(float), columns, encoded.remarks)


def predict_probabilities(model: FittedModel, source: Any, options: ReadingSection) -> tuple[Array, list[str]]:
    """A column for each class, with NaN in a row that lacks a value; and the remarks."""
    if model.pieces or not model.section.function.declared.gives_probabilities:
        raise InputError("only a model with the logistic loss gives probabilities. Use predict.")
    encoded, lines, is_complete = _every_line(model, source, options)
    probabilities = np.full((len(lines), len(model.classes)), np.nan)
    probabilities[is_complete] = np.exp(log_probabilities(class_scores(model.x, encoded.samples[encoded.complete])))
    return probabilities, encoded.remarks


def _every_line(model: FittedModel, source: Any, options: ReadingSection) -> tuple[EncodedTable, Indices, Mask]:
    """The encoded table; its lines with those of its empty rows; and which of them are complete."""
    encoded = EncodedTable(model, source, options, with_target=False)
    encoded.remark_on_incomplete_rows("which got no prediction")
    table = encoded.table
    lines = np.union1d(table.lines, np.array(table.empty_rows, dtype=int))
    return encoded, lines, np.isin(lines, table.lines[encoded.complete])


def about_infeasible(lines: np.ndarray, consequence: str) -> list[str]:
    rows = f"{counted(len(lines), 'row')}, which {consequence}: row {listed(list(map(str, lines)))}"
    return [f"The second stage is infeasible in {rows}."] if len(lines) else []


def _classifier_columns(model: FittedModel, scores: Array) -> Iterator[tuple[str, Array]]:
    """With two classes, the score and probability are the second class's. With more, the predicted class's."""
    yield "score", scores.max(axis=1)
    if not model.section.function.declared.gives_probabilities:
        return
    probabilities = np.exp(log_probabilities(scores))
    if len(model.classes) == 2:
        yield "probability", probabilities[:, 1]
        return
    yield "probability", probabilities.max(axis=1)
    for label, column in zip(model.classes, probabilities.T, strict=True):
        yield f"probability of {label}", column


def _key_columns(encoded: EncodedTable, lines: np.ndarray) -> list[tuple[str, Any]]:
    """Each row's line, and its id if the model has one."""
    name = encoded.encoding.id
    if name is None or not encoded.table.has(name):
        return [("row", lines)]
    cells = encoded.table.column(name)
    codes, typed = cells.typed
    ids = {line: typed[code] for line, code in zip(cells.lines.tolist(), codes.tolist(), strict=True) if code >= 0}
    return [("row", lines), (name, [ids.get(line) for line in lines.tolist()])]


def _typed_labels(classes: list[str]) -> np.ndarray:
    """As numbers, if that is what they were. Codes such as 042 stay words."""
    for kind in () if any(map(is_code, classes)) or are_codes(classes) else (int, float):
        with suppress(ValueError):
            return np.array(list(map(kind, classes)))
    return np.array(classes)
