"""What `problem.intervals` adds to a result: the plain fit's weights with their intervals, and the stress test of both.

Every rank must ask.
"""

from dataclasses import replace

import numpy as np

from ..common import deadline
from ..common.arrays import Array, finite_or_none
from ..common.text import listed, quoted
from ..oracles.wasserstein import LocalDro
from ..problems.statistics import Moments
from ..solvers.outcome import Status
from . import disclosure, stress
from .config.advice import advised, setting
from .config.schema import Config
from .data.dataset import Dataset
from .data.derived import leaving_out
from .instance import Instance
from .plain_fit import Obstacle, PlainFit, PlainFitter
from .store.record import RunRecord

_NORMAL_QUANTILE = 1.959963984540054
"""At 97.5%."""
_ROWS_PER_WEIGHT = 10
_OTHER_PROBLEM = "There are no intervals under a CVaR or with limits on the weights."
_MODEL_BASED = (
    "The standard errors are the classical ones, which take the model to be true. The sums for the sandwich would "
    "single out fewer rows than data.min_rows allows."
)
_REASONS = {
    Obstacle.TOO_FEW_ROWS: "the rows are too few to determine the plain fit",
    Obstacle.SEPARATION: "the plain fit does not exist, as the labels are separated",
    Obstacle.NO_CONVERGENCE: "no finite plain fit was found. Look for separated labels, or a wild cell",
    Obstacle.MIN_ROWS: "at some site the plain fit's steps would rest on a single row, which data.min_rows forbids",
    Obstacle.TIME: "algorithm.time_limit ran out",
}


def with_coefficients(config: Config, dataset: Dataset, instance: Instance[LocalDro], record: RunRecord) -> RunRecord:
    """`instance` is that of all the rows, at any radius."""
    if record.x is None:
        return record
    problem, statistics = instance.problem, instance.statistics
    robust = record.x.reshape(-1, len(dataset.columns))
    is_other_problem = problem.tail or problem.integer or not problem.decision.free.all()
    if is_other_problem or instance.allreduce.any(deadline.has_passed()):
        unknown = np.full(robust.shape, np.nan)
        note = _OTHER_PROBLEM if is_other_problem else f"There are no intervals: {_REASONS[Obstacle.TIME]}."
        return replace(record, coefficients=_table(unknown, unknown), notes=[*record.notes, note])

    moments, min_rows = statistics.pooled, instance.first.min_rows
    check = disclosure.MeatCheck(config, dataset, instance.allreduce)
    fitter = PlainFitter(dataset, moments, problem.ball.units(statistics), instance.allreduce, min_rows, check.allows)
    fits = [fitter.fit(start, label if len(robust) > 1 else None) for label, start in enumerate(robust)]
    unknown = np.full(robust.shape[1], np.nan)
    plain = np.array([unknown if fit.x is None else fit.x for fit in fits])
    errors = np.array([unknown if fit.errors is None else fit.errors for fit in fits])

    notes = _about_obstacles(fits, config, dataset, instance)
    if with_errors := [fit for fit in fits if fit.errors is not None]:
        notes += _about_intervals(with_errors, dataset, moments)
    if any(fit.obstacle in (Obstacle.SEPARATION, Obstacle.NO_CONVERGENCE) for fit in fits):
        notes += [note for note in disclosure.about_separation(config, record) if note not in record.notes]
    notes += check.notes
    radius = record.cross_validation["radius"] if record.cross_validation else problem.ball.radius
    if radius and record.status == Status.OPTIMAL:
        notes.append(_about_shrinkage(config, dataset))
    models = {"robust": record.x} | ({"plain": plain.ravel()} if np.isfinite(plain).all() else {})
    curves = stress.on_training_rows(instance, dataset, models, radius)
    return replace(record, coefficients=_table(plain, errors), stress=curves, notes=[*record.notes, *notes])


def _table(plain: Array, errors: Array) -> dict[str, list[float | None]]:
    half_widths = _NORMAL_QUANTILE * errors
    columns = {"plain": plain, "standard_error": errors, "lower": plain - half_widths, "upper": plain + half_widths}
    return {name: list(map(finite_or_none, values.ravel().tolist())) for name, values in columns.items()}


def _about_obstacles(fits: list[PlainFit], config: Config, dataset: Dataset, instance: Instance[LocalDro]) -> list[str]:
    """An outlier's margin can grow so much faster than all others that it passes for separation."""
    has_outliers = instance.first.conditioning.typical_sizes is not None
    notes = []
    for obstacle, reason in _REASONS.items():
        labels = [label for label, fit in enumerate(fits) if fit.obstacle is obstacle]
        if not labels:
            continue
        start = "There are no intervals"
        if len(fits) > 1:
            start += f" for {listed([dataset.classes[label] for label in labels], 4)}"
        ray = fits[labels[0]].ray
        if ray is None or has_outliers:
            notes.append(f"{start}: {reason if ray is None else _REASONS[Obstacle.NO_CONVERGENCE]}.")
            continue
        columns = _largest_parts(ray * instance.statistics.pooled.deviation)
        encoding = dataset.encoding
        names = [name for name, span in encoding.spans.items() if set(span) & set(columns)]
        assert config.data
        fix = leaving_out(names, encoding, config.data) if set(encoding.features) - set(names) else ""
        complaint = f"{start}: {reason} by {listed([dataset.columns[k] for k in columns], 6)}."
        if config.ambiguity and config.ambiguity.validation:
            complaint += " Its held-out loss is that of fits that were cut short."
        notes.append(advised(complaint, {f"To leave out {quoted(names, 3)}": fix}))
    return notes


def _largest_parts(effects: Array) -> list[int]:
    """The features that a ray is made of, the largest first. If all have some part in it, only the leading ones."""
    shares = np.abs(effects[:-1]) / np.abs(effects[:-1]).max()
    least = 1e-3 if shares.min() < 1e-4 else 1 / 3
    return [k for k in np.argsort(-shares, kind="stable").tolist() if shares[k] >= least]


def _about_intervals(fits: list[PlainFit], dataset: Dataset, moments: Moments) -> list[str]:
    """For the fits that have standard errors."""
    names = np.array([*dataset.columns[:-1], "intercept"])
    has_no_interval = np.any([np.isnan(fit.errors) for fit in fits if fit.errors is not None], axis=0)
    rests_on_few = np.any([fit.rests_on_few for fit in fits if fit.rests_on_few is not None], axis=0)
    notes = []
    if undetermined := names[has_no_interval & np.append(moments.varies[:-1], True)].tolist():
        notes.append(f"No interval for {listed(undetermined, 3)}: one row decides it, or other columns add up to it.")
    if not all(fit.is_sandwich for fit in fits):
        notes.append(_MODEL_BASED)
    if dataset.encoding.weight:
        notes.append(f"The intervals take '{dataset.encoding.weight}' for sampling weights, and not for repeats.")
    cases = dataset.rows * (1 - abs(moments.mean[-1])) / 2 if len(dataset.classes) == 2 else dataset.rows
    if cases < _ROWS_PER_WEIGHT * (len(names) - 1):
        rows = "rows of the rarer label" if len(dataset.classes) == 2 else "rows"
        notes.append(f"With under {_ROWS_PER_WEIGHT} {rows} for each weight, the intervals may be too narrow.")
    elif thin := names[rests_on_few].tolist():
        notes.append(f"The interval for {listed(thin, 3)} rests on a few rows, and may be too narrow.")
    return notes


def _about_shrinkage(config: Config, dataset: Dataset) -> str:
    assert config.ambiguity
    given = config.ambiguity.scales or {}
    shrunk = [name for name in dataset.encoding.features if given.get(name) != 0]
    if not shrunk:
        return "The robust weights are not shrunk, as no feature can move."
    option = setting("ambiguity.scales", given | {shrunk[0]: 0})
    return f"The robust weights are shrunk towards zero. To leave one unshrunk: {option}"
