"""A new table, read with a fitted model's schema and encoded as its training data was."""

import os
import re
from pathlib import Path
from typing import Any

import numpy as np

from ...common.arrays import Array, Mask
from ...common.errors import InputError, refuse_columns
from ...common.samples import Samples, dense_batches, last_column, missing_entries, side_by_side, writable
from ...common.text import counted, listed
from ...solvers.outcome import Status
from ..config.advice import advised, setting
from ..config.data import ReadingSection
from ..data import derived, tables
from ..data.dataset import Encoding
from ..data.notation import PERCENT, are_one_unit
from ..store.model import FittedModel

_RANGE_MARGIN = 0.1
"""A value is remarked on if it is outside the training range by this fraction of its width, or at all if the range
was the support."""


class EncodedTable:
    """A new table as `samples`, one for each row. A row that is not `complete` has NaN for what it lacks."""

    def __init__(
        self, model: FittedModel, source: Any, options: ReadingSection, with_target: bool, also: str | int | None = None
    ) -> None:
        """`also` is a further column that will be asked of the table."""
        predicts = model.section.target in ("number", "label")
        if not (with_target or predicts or (model.pieces and model.pieces.recourses)):
            subject = "a model without a recourse" if model.pieces else f"the {model.section.function.name} loss"
            raise InputError(f"{subject} makes no predictions. Use evaluate.")
        self.encoding = encoding = model.encoding
        self._training = model.training
        self._needed = encoding.table_columns if with_target else encoding.features
        source = _as_table(source, self._needed, encoding)
        self.table = _read(source, options, encoding, self._needed, also)
        self.remarks = list(self.table.reading.remarks)
        if model.pieces and isinstance(source, np.ndarray) and source.shape[1] > len(self._needed):
            self.remarks.append(f"Of the array's {source.shape[1]} columns, only {listed(self._needed)} count.")
        if model.status != Status.OPTIMAL:
            self.remarks.append(f"The run ended {model.status}, so its decision is not proven to be optimal.")

        self.table.find_all(self._needed, "the model")
        if "missing" in options.model_fields_set:
            on_missing = options.missing
        else:
            on_missing = "impute" if encoding.impute else "drop"
        if on_missing == "error":
            positions = self.table.find_all(self._needed)
            with_gaps = positions[self.table.cells.gaps[positions] > 0]
            refuse_columns(self.table.column_at(position).gap_complaint() for position in with_gaps)

        sparse = predicts and encoding.pays_to_be_sparse(len(self.table.lines), self.table.cells.is_sparse)
        self.samples: Samples = side_by_side(encoding.parts(self.table, model.classes, sparse, with_target), sparse)
        if encoding.units is not None:
            self._convert_units(encoding.units, model.classes)
        self.samples = derived.with_transforms(self.samples, encoding, self.table)
        if with_target and encoding.positive:
            self._remark_on_labels(model.classes)
        if "mean" in self._training:
            self._fill_with_means(np.array(self._training["mean"]), impute=on_missing == "impute")
        self.samples = derived.with_products(self.samples, encoding, self.table.source)
        if "lower" in self._training and (self._training["boxed"] or not model.pieces):  # No decision extrapolates.
            self._remark_on_range()
        self.complete: Mask = np.ones(len(self.table.lines), dtype=bool)
        self.complete[missing_entries(self.samples)[0]] = False

    def _convert_units(self, units: dict[str, str], classes: list[str]) -> None:
        """Each column of numbers must have the unit that it had in training."""
        encoding = self.encoding
        with_units = {*units, *self.table.not_plain(self._needed)} & set(self._needed)
        for name in filter(with_units.__contains__, encoding.columns_of_numbers(classes)):
            cells, trained = self.table.column(name), units.get(name, "")
            if not trained and cells.bare_unit == PERCENT:  # The run's own bare numbers were percentages.
                self.samples = writable(self.samples)
                self.samples[:, encoding.spans[name]] *= 100
            elif cells.unit is not None and not are_one_unit({trained or cells.bare_unit, cells.unit}):
                self._require_bare_or_fractions(cells, name, trained)

    def _require_bare_or_fractions(self, cells: tables.Cells, name: str, trained: str) -> None:
        """Bare numbers are taken to be in the run's unit, unless they could be percentages as well as fractions."""
        (column,) = self.encoding.spans[name]
        known = (self._training[key][column] if key in self._training else np.inf for key in ("mean", "lower", "upper"))
        mean, lower, upper = (abs(derived.untransformed(value, self.encoding, name)) for value in known)
        units = {trained, cells.unit or ""}
        if units == {"", PERCENT}:
            if trained and cells.is_within_one and mean > 0.01:
                return
            if not trained and cells.is_mostly_over_one_percent and max(lower, upper) <= 1:
                return
        elif not cells.unit:
            self.remarks.append(f"The bare numbers in '{cells.name}' are taken to be in {trained}, as in training.")
            return
        given, fitted = (unit or "bare numbers" for unit in (cells.unit, trained))
        complaint = (
            f"{cells.location()}: it has {given}, but the model was fitted to {fitted}. Write it in the same way."
        )
        raise InputError(advised(complaint, cells.reading.options.unit_fixes(cells.name, units)))

    def _remark_on_labels(self, classes: list[str]) -> None:
        """Every label that is not positive counts as negative, which would hide another spelling."""
        labels = list(self.table.column(str(self.encoding.target)).label_counts())
        if len(labels) > 1 and not (last_column(self.samples) > 0).any():
            self.remarks.append(f"No row has the label {classes[1]}, so {listed(sorted(labels), 5)} all count as -1.")

    def remark_on_incomplete_rows(self, consequence: str) -> None:
        lines = sorted([*self.table.lines[~self.complete].tolist(), *self.table.empty_rows])
        if not lines:
            return
        shown = listed(list(map(str, lines)))
        remark = f"Values are missing in {counted(len(lines), 'row')}, {consequence}: row {shown}."
        if "mean" in self._training and len(missing_entries(self.samples[:, :-1])[0]):
            remark = advised(remark, {"To fill in features": setting("data.missing", "impute")})
        self.remarks.append(remark)

    def _fill_with_means(self, means: Array, impute: bool) -> None:
        """A level that training did not see gets the means of its category's columns. With `impute`, so does a gap."""
        rows, columns = missing_entries(self.samples)
        to_fill = np.zeros(len(rows), dtype=bool)
        imputed = []
        for name in self.encoding.features:
            span = self.encoding.spans[name]
            has_new_level = self._rows_with_new_level(name)[rows]
            in_span = (span[0] <= columns) & (columns <= span[-1]) if span else np.zeros(len(rows), dtype=bool)
            if impute and (in_span & ~has_new_level).any():
                imputed.append(name)
            to_fill |= in_span if impute else in_span & has_new_level
        if to_fill.any():
            self.samples = writable(self.samples)
            self.samples[rows[to_fill], columns[to_fill]] = means[columns[to_fill]]
        if imputed:
            self.remarks.append(f"Missing cells were filled with the training mean, in {listed(imputed)}.")

    def _rows_with_new_level(self, name: str) -> Mask:
        """Also remarks on them."""
        known_levels = self.encoding.categories.get(name)
        if known_levels is None:
            return np.zeros(len(self.table.lines), dtype=bool)
        cells = self.table.column(name)
        is_new = cells.present & (self.encoding.positions_of(cells, known_levels) < 0)
        if is_new.any():
            labels, codes = cells.labels
            levels = listed([labels[code] for code in np.unique(codes[is_new]).tolist()], 5)
            self.remarks.append(
                f"In {counted(int(is_new.sum()), 'row')}, '{name}' has a new level: {levels}. "
                "It counts as the average of the known levels."
            )
        return is_new

    def _remark_on_range(self) -> None:
        training = self._training
        lower, upper = np.array(training["lower"]), np.array(training["upper"])
        margin = 0.0 if training["boxed"] else _RANGE_MARGIN * (upper - lower)
        target = self.encoding.target
        skips_target = target is not None and (target not in self._needed or "shares" in training)
        count = 0
        columns = np.zeros(len(lower), dtype=bool)
        for batch in dense_batches(self.samples):
            outside = (batch < lower - margin) | (batch > upper + margin)
            if skips_target:  # It was not read, or is a label.
                outside[:, -1] = False
            count += int(outside.any(axis=1).sum())
            columns |= outside.any(axis=0)
        if count:
            names = [name for name, span in self.encoding.spans.items() if columns[span].any()]
            effect = "The bound covers only that box" if training["boxed"] else "There the model extrapolates"
            rows = f"{count:,} of {counted(len(self.table.lines), 'row')}"
            self.remarks.append(f"Outside the range of the training data: {rows}, in {listed(names)}. {effect}.")


def _read(
    source: Any, options: ReadingSection, encoding: Encoding, needed: list[str], also: str | int | None
) -> tables.Table:
    """The options add to the run's missing codes and units. Only a list of codes replaces a list."""
    given: Any = options.missing_values
    stored = encoding.missing_values
    if isinstance(given, dict) and isinstance(stored, dict):
        given = {name: [*stored.get(name, []), *given.get(name, [])] for name in stored | given}
    units = encoding.bare_units | (options.units or {})
    options = options.for_file(0).changed(missing_values=given or stored, units=units)
    label = str(source) if isinstance(source, Path) else "the table"
    dialect = tables.Dialect(encoding.separator, encoding.decimals, encoding.header_rows, encoding.units is None)
    mentioned = list(filter(None, [encoding.id, encoding.weight, also]))
    table = tables.read(source, tables.Reading(label, options, needed, mentioned, trained=dialect))
    return table.with_missing(stored) if given and type(given) is not type(stored) else table


def _as_table(source: Any, needed: list[str], encoding: Encoding) -> Any:
    """A bare array has the features alone, in order; or the columns of a model that was fitted without names."""
    if isinstance(source, str | os.PathLike):
        return Path(source)
    if hasattr(source, "columns"):
        return source
    columns = encoding.table_columns
    values = source if hasattr(source, "tocsr") else np.asarray(source)
    positions = [int(match[1]) for name in columns if (match := re.fullmatch(r"column (\d+)", name))]
    if values.ndim == 1 and len(columns) == 1:
        values = values[:, None]
    if values.ndim != 2:
        raise InputError(f"expected an array of rows and columns, but it has shape {values.shape}.")
    if len(positions) == len(columns) and values.shape[1] > max(positions):
        return values
    if values.shape[1] != len(needed) or encoding.target in needed:
        raise InputError(f"the array has {values.shape[1]} columns. Pass a data frame with: {', '.join(needed)}.")
    return tables.NamedMatrix(values, needed)
