"""Applying a result to a new table: predictions, and how the decision fares there."""

import os
import re
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from ...arrays import Array, Mask
from ...errors import InputError
from ...problems.losses.linear_models import predictions
from ..config.data import ReadingSection
from ..config.problem import ChanceSection, SampledSection
from ..data import samples, tables
from ..records.record import RunRecord
from ..schema.loading import problem_in


def predict(result: RunRecord, source: Any, options: ReadingSection) -> list[tuple[str, np.ndarray]]:
    """Columns: each usable row's number and its prediction, and for a classifier the score behind the label."""
    x, section = _decision(result), _section(result)
    if section.function.target not in ("number", "label"):
        raise InputError(f"the {section.function.name} loss makes no predictions. Use evaluate.")
    features = result.columns[:-1]
    table, rows = _read(source, options, features, result.columns)
    values = samples.pick(table, rows, features, []).values if features else np.empty((rows.sum(), 0))
    scores = predictions(x, np.pad(values, ((0, 0), (0, 1))))
    if not result.classes:
        return [("row", table.lines[rows]), (result.columns[-1], scores)]
    return [
        ("row", table.lines[rows]),
        (result.columns[-1], _labels(result.classes)[(scores > 0) * 1]),
        ("score", scores),
    ]


def _labels(classes: list[str]) -> np.ndarray:
    """As numbers, if that is what they were."""
    for kind in (int, float):
        with suppress(ValueError):
            return np.array(list(map(kind, classes)))
    return np.array(classes)


def evaluate(result: RunRecord, source: Any, options: ReadingSection) -> dict[str, float]:
    x, section = _decision(result), _section(result)
    table, rows = _read(source, options, result.columns, result.columns)
    points = samples.pick(table, rows, result.columns, result.classes).values
    loss = section.function.build(result.columns, section.decision.build(result.names, "problem.decision"))
    values, name = loss.values(x, points), section.function_key
    scores = {"samples": len(points), f"mean {name}": values.mean()}
    if section.tail:
        shares = np.clip(section.tail * len(values) - np.arange(len(values)), 0, 1)
        scores[f"CVaR at {section.tail:g}"] = np.sort(values)[::-1] @ shares / shares.sum()
    if isinstance(section, ChanceSection):
        scores["share violated"] = np.mean(values > 0)
    if section.function.target == "number":
        errors = points[:, -1] - predictions(x, points)
        scores |= {"root mean squared error": np.sqrt(np.mean(errors**2)), "mean absolute error": np.abs(errors).mean()}
    if section.function.target == "label":
        scores["accuracy"] = np.mean((predictions(x, points) > 0) == (points[:, -1] > 0))
    return {key: float(value) for key, value in scores.items()}


def _decision(result: RunRecord) -> Array:
    if result.x is None:
        raise InputError(f"the run ended {result.status} without a decision, so there is nothing to apply.")
    return result.x


def _section(result: RunRecord) -> SampledSection:
    if not isinstance(section := problem_in(result.config), SampledSection):
        raise InputError(f"a problem of kind {section.kind} has no samples, so it does not apply to a table.")
    return section


def _read(source: Any, options: ReadingSection, needed: list[str], columns: list[str]) -> tuple[tables.Table, Mask]:
    source = Path(source) if isinstance(source, str | os.PathLike) else source
    if not isinstance(source, Path) and not hasattr(source, "columns"):
        source = _named(np.asarray(source), needed, columns)
    table = tables.read(source, options, needed, "the table")
    return table, table.complete_rows([table.find(name, "the model") for name in needed], options.missing == "drop")


def _named(values: Array, needed: list[str], columns: list[str]) -> Any:
    """A bare array has the features alone, in order; or the columns of a model that was fitted without names."""
    import pandas as pd

    positions = [int(match[1]) for name in columns if (match := re.fullmatch(r"column (\d+)", name))]
    if values.ndim != 2:
        raise InputError(f"expected an array of rows and columns, but it has shape {values.shape}.")
    if len(positions) == len(columns) and values.shape[1] > max(positions):
        return values
    if values.shape[1] != len(needed) or needed == columns:
        raise InputError(f"the array has {values.shape[1]} columns. Pass a data frame with: {', '.join(needed)}.")
    return pd.DataFrame(values, columns=pd.Index(needed))
