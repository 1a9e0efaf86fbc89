"""Fitting a linear model: one problem, or with more than two classes, one for each against the rest."""

from collections.abc import Iterator, Mapping
from dataclasses import asdict, replace

import numpy as np

from ... import limits
from ...arrays import Array
from ...solvers.outcome import Status
from ..config.problem import DroSection
from ..records.live import Monitor
from ..records.record import RunRecord, marked
from ..schema import Config
from . import cautions
from .dro import DroJob
from .job import Job, with_effort
from .sampled import Holding


def is_model(config: Config) -> bool:
    return isinstance(config.problem, DroSection) and config.problem.loss.target in ("number", "label")


def job_for(config: Config, holding: Holding, guess: Array | None = None) -> Job:
    return (ModelJob if is_model(config) else DroJob)(config, holding, guess)


def parts_of(config: Config, holding: Holding, guess: Array | None = None) -> Iterator[DroJob]:
    """The problems to solve. Each is made only when it is wanted, as it holds a copy of the samples."""
    if (count := len(holding.dataset.classes)) <= 2 or not is_model(config):
        yield DroJob(config, holding, guess)
        return
    for label, own in enumerate([None] * count if guess is None else np.array_split(guess, count)):
        yield DroJob(config, replace(holding, dataset=holding.dataset.against_the_rest(label)), own)


class ModelJob:
    """Of several problems only the last is watched, and has checkpoints."""

    def __init__(self, config: Config, holding: Holding, guess: Array | None) -> None:
        self._dataset, self._parts = holding.dataset, parts_of(config, holding, guess)
        self._first = next(self._parts)
        self.notes = self._first.notes

    def describe(self) -> list[tuple[str, str]]:
        return self._first.describe()

    def run(self, monitor: Monitor) -> RunRecord:
        dataset, pool = self._dataset, self._first.plain
        record = self._first.run(monitor) if len(dataset.classes) <= 2 else self._each_class(monitor)
        if record.x is None or not record.training:
            return record
        record = replace(record, notes=record.notes + cautions.about_predictions(pool, dataset, record.x))
        if not dataset.classes:
            return record
        blocks, count = dataset.blocks.values(), len(dataset.classes)
        totals = pool.totals.add_up(
            "the weight of each label",
            [np.bincount(np.maximum(own.values[:, -1], 0).astype(int), own.masses, count) for own in blocks],
        )
        return replace(record, training=(record.training or {}) | {"shares": (totals / totals.sum()).tolist()})

    def _each_class(self, monitor: Monitor) -> RunRecord:
        labels, records = self._dataset.classes, [self._first.run(Monitor())]
        for label, job in zip(labels[1:], self._parts, strict=True):
            records.append(job.run(monitor if label == labels[-1] else Monitor()))
        return replace(_joined(dict(zip(labels, records, strict=True))), encoding=asdict(self._dataset.encoding))


def _joined(by_label: dict[str, RunRecord]) -> RunRecord:
    """The record of the one problem whose cost is the mean of theirs."""
    first, *others = records = list(by_label.values())
    x = None if any(own.x is None for own in records) else np.concatenate([np.asarray(own.x) for own in records])
    common = [note for note in first.notes if all(note in own.notes for own in others)]
    joined = with_effort(first, others)
    joined = replace(
        joined,
        names=[f"{label}: {name}" for label, own in by_label.items() for name in own.names],
        classes=list(by_label),
        x=x,
        objective=_mean([own.objective for own in records]),
        lower_bound=_mean([own.lower_bound for own in records]),
        certified=all(own.certified for own in records),
        bound_box=_joined_box(records),
        retries=sum(own.retries for own in records),
        fallback=next((own.fallback for own in records if own.fallback), None),
        notes=common
        + [f"For {label}: {note}" for label, own in by_label.items() for note in own.notes if note not in common],
        agents=[replace(agent, x=x) for agent in joined.agents],
        traces=[_in_turn(records, agent) for agent in range(len(first.traces))],
        worst_case={},
        clustering=None,
    )
    return marked(joined, Status(next((own.status for own in records if own.status != Status.OPTIMAL), first.status)))


def _mean(bounds: list[float | None]) -> float | None:
    return None if None in bounds else float(np.mean(np.array(bounds)))


def _joined_box(records: list[RunRecord]) -> dict[str, list[float]] | None:
    if not any(own.bound_box for own in records):
        return None
    return {
        side: [end for own in records for end in (own.bound_box[side] if own.bound_box else [far] * len(own.names))]
        for side, far in (("lower", -limits.MAGNITUDE), ("upper", limits.MAGNITUDE))
    }


def _in_turn(records: list[RunRecord], agent: int) -> Mapping[str, Array]:
    """One problem's trace after another, with the rounds counted on."""
    starts = np.cumsum([0, *(own.rounds for own in records)])
    traces = [
        {**own.traces[agent], "round": own.traces[agent]["round"] + start}
        for own, start in zip(records, starts, strict=False)
    ]
    return {column: np.concatenate([trace[column] for trace in traces]) for column in traces[0]}
