"""What `problem.intervals` adds to a result: the plain fit's weights with their intervals, and the stress test of both.

Every rank must ask.
"""

from dataclasses import replace

import numpy as np

from ..common.arrays import Array, finite_or_none
from ..common.text import listed
from ..oracles.wasserstein import LocalDro
from ..problems.statistics import Moments
from . import disclosure, stress
from .config.advice import setting
from .config.schema import Config
from .data.dataset import Dataset
from .instance import Instance
from .plain_fit import Obstacle, PlainFit, PlainFitter
from .store.record import RunRecord

_NORMAL_QUANTILE = 1.959963984540054
"""At 97.5%."""
_ONE_ROW, _FEW_ROWS = 1.1, 6
"""Of a column's sum of squares, over that of its farthest cell. For a level, that is about its number of rows."""
_ROWS_PER_WEIGHT = 10
_OTHER_PROBLEM = "There are no intervals under a CVaR or with limits on the weights."
_REASONS = {
    Obstacle.TOO_FEW_ROWS: "the rows are too few to determine the plain fit",
    Obstacle.SEPARATION: "the plain fit does not exist, as the labels are separated",
    Obstacle.NO_CONVERGENCE: "no finite plain fit was found. The labels may be all but separated",
    Obstacle.MIN_ROWS: "at some site their sums would rest on a single row, which data.min_rows forbids",
    Obstacle.TIME: "algorithm.time_limit ran out",
}


def with_coefficients(config: Config, dataset: Dataset, instance: Instance[LocalDro], record: RunRecord) -> RunRecord:
    """`instance` is that of all the rows, at any radius."""
    if record.x is None:
        return record
    problem, statistics = instance.problem, instance.statistics
    robust = record.x.reshape(-1, len(dataset.columns))
    if problem.tail or problem.integer or not problem.decision.free.all():
        unknown = np.full(robust.shape, np.nan)
        return replace(record, coefficients=_table(unknown, unknown), notes=[*record.notes, _OTHER_PROBLEM])

    moments, min_rows = statistics.pooled, instance.first.min_rows
    fitter = PlainFitter(dataset, moments, problem.ball.units(statistics), instance.allreduce, min_rows)
    fits = [fitter.fit(start, label if len(robust) > 1 else None) for label, start in enumerate(robust)]
    unknown = np.full(robust.shape[1], np.nan)
    plain = np.array([unknown if fit.x is None else fit.x for fit in fits])
    errors = np.array([unknown if fit.errors is None else fit.errors for fit in fits])

    notes = _about_obstacles(fits, dataset, moments)
    if any(fit.errors is not None for fit in fits):
        rows_behind = _rows_behind(moments, dataset.rows)
        errors[:, :-1][:, rows_behind < _ONE_ROW] = np.nan
        notes += _about_intervals(errors, rows_behind, dataset, moments)
    if any(fit.obstacle in (Obstacle.SEPARATION, Obstacle.NO_CONVERGENCE) for fit in fits):
        notes += [note for note in disclosure.about_separation(config, record) if note not in record.notes]
    if any(fit.has_dominant_row for fit in fits):
        notes += disclosure.about_dominant_row(config, record)
    radius = record.cross_validation["radius"] if record.cross_validation else problem.ball.radius
    if radius:
        notes.append(_about_shrinkage(config, dataset))
    models = {"robust": record.x} | ({"plain": plain.ravel()} if np.isfinite(plain).all() else {})
    curves = stress.on_training_rows(instance, dataset, models, radius)
    return replace(record, coefficients=_table(plain, errors), stress=curves, notes=[*record.notes, *notes])


def _table(plain: Array, errors: Array) -> dict[str, list[float | None]]:
    half_widths = _NORMAL_QUANTILE * errors
    columns = {"plain": plain, "standard_error": errors, "lower": plain - half_widths, "upper": plain + half_widths}
    return {name: list(map(finite_or_none, values.ravel().tolist())) for name, values in columns.items()}


def _rows_behind(moments: Moments, rows: int) -> Array:
    """For each feature, the number of rows as far out as its farthest that would make up its variance."""
    farthest = np.maximum(moments.upper - moments.mean, moments.mean - moments.lower)
    return rows * np.divide(moments.variance, farthest**2, np.ones(len(farthest)), where=moments.varies)[:-1]


def _about_obstacles(fits: list[PlainFit], dataset: Dataset, moments: Moments) -> list[str]:
    notes = []
    for obstacle, reason in _REASONS.items():
        labels = [label for label, fit in enumerate(fits) if fit.obstacle is obstacle]
        if not labels:
            continue
        scope = f" for {listed([dataset.classes[label] for label in labels], 4)}" if len(fits) > 1 else ""
        ray = fits[labels[0]].ray
        cause = "" if ray is None else f" by {listed(_largest_parts(ray, dataset, moments), 3)}"
        notes.append(f"There are no intervals{scope}: {reason}{cause}.")
    return notes


def _largest_parts(ray: Array, dataset: Dataset, moments: Moments) -> list[str]:
    effects = np.abs(ray * moments.deviation)[:-1]
    return [dataset.columns[k] for k in np.argsort(-effects, kind="stable") if effects[k] >= effects.max() / 10]


def _about_intervals(errors: Array, rows_behind: Array, dataset: Dataset, moments: Moments) -> list[str]:
    names = np.array(dataset.columns[:-1])
    has_interval = np.isfinite(errors[:, :-1]).any(axis=0)
    notes = []
    if undetermined := names[~has_interval & moments.varies[:-1]].tolist():
        notes.append(f"No interval for {listed(undetermined, 3)}: one row decides it, or other columns add up to it.")
    if dataset.encoding.weight:
        notes.append(f"The intervals take '{dataset.encoding.weight}' for sampling weights, and not for repeats.")
    cases = dataset.rows * (1 - abs(moments.mean[-1])) / 2 if len(dataset.classes) == 2 else dataset.rows
    if cases < _ROWS_PER_WEIGHT * len(names):
        notes.append("With so few rows for each weight, the intervals are too narrow.")
    elif thin := names[has_interval & (rows_behind < _FEW_ROWS)].tolist():
        notes.append(f"The interval for {listed(thin, 3)} rests on a few rows, and may be too narrow.")
    return notes


def _about_shrinkage(config: Config, dataset: Dataset) -> str:
    assert config.ambiguity
    held = {column: scale for column, scale in (config.ambiguity.scales or {}).items() if not scale}
    shrunk = [name for name in dataset.encoding.features if name not in held]
    if not shrunk:
        return "The robust weights are not shrunk, as no feature can move."
    option = setting("ambiguity.scales", held | {shrunk[0]: 0})
    return f"The robust weights are shrunk towards zero. To leave one unshrunk: {option}"
