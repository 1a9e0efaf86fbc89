"""A new table as the samples that a model takes, with what should be said about it."""

import os
import re
from pathlib import Path
from typing import Any

import numpy as np

from ...arrays import Array, Mask
from ...errors import InputError, refuse_columns
from ...solvers.outcome import Status
from ...text import counted, listed
from ..config.data import ReadingSection
from ..data import tables
from ..records.model import FittedModel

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
