"""Fitting a linear model: one problem, or with more than two classes, one for each against the rest."""

from collections.abc import Iterator, Mapping
from dataclasses import asdict, replace

import numpy as np

from ...common import deadline
from ...common.arrays import Array
from ...network.scheduler import Traffic
from ...solvers.outcome import Outcome, Status
from ..config.problem import DroSection
from ..config.schema import Config
from ..data.dataset import Dataset
from ..store import fingerprint
from ..store.live import Live, Monitor
from ..store.record import Phase, RunRecord, with_status
from . import cautions, disclosure
from .dro import DroJob
from .job import Job, with_effort
from .sampled import Holding


def is_model(config: Config) -> bool:
    return isinstance(config.problem, DroSection) and config.problem.loss.target in ("number", "label")


def job_for(config: Config, holding: Holding, guess: Array | None = None) -> Job:
    return (ModelJob if is_model(config) else DroJob)(config, holding, guess)


class LabelJob(DroJob):
    """One label against the rest, among more than two."""

    def __init__(self, config: Config, holding: Holding, label: int, guess: Array | None) -> None:
        self._whole = holding.dataset
        own_guess = None if guess is None else np.array_split(guess, len(self._whole.classes))[label]
        super().__init__(config, replace(holding, dataset=self._whole.one_vs_rest(label)), own_guess)

    def snapshot(self, live: Live, status: Status) -> RunRecord:
        """One label's weights are not the model, so the snapshot has none."""
        return _outline(self, self._whole, Phase.LABELS)

    def facts(self, agent: int) -> dict[str, str]:
        blocks = [self._whole.blocks[agent]] if self.task.places else self._whole.blocks.values()
        labels = fingerprint.digest(self._whole.classes, *(block.values[:, -1] for block in blocks))
        return super().facts(agent) | {fingerprint.LABELS: labels}


def parts_of(config: Config, holding: Holding, guess: Array | None = None) -> Iterator[DroJob]:
    """The problems to solve. Each is made only when it is wanted, as it holds a copy of the samples."""
    for label in range(len(holding.dataset.classes) - 1) if _has_several_parts(config, holding) else ():
        yield LabelJob(config, holding, label, guess)
    yield last_part(config, holding, guess)


def last_part(config: Config, holding: Holding, guess: Array | None = None) -> DroJob:
    """The one problem whose rounds have checkpoints."""
    if _has_several_parts(config, holding):
        return LabelJob(config, holding, len(holding.dataset.classes) - 1, guess)
    return DroJob(config, holding, guess)


def _has_several_parts(config: Config, holding: Holding) -> bool:
    return is_model(config) and len(holding.dataset.classes) > 2


def begin_stages(monitor: Monitor, last: DroJob, dataset: Dataset, phase: Phase) -> None:
    """The facts leave the radius to the config, as cross-validation may not have chosen one yet."""
    facts = {agent: last.facts(agent) for agent in last.task.shares}
    for own in facts.values():
        del own[fingerprint.RADIUS]
    monitor.begin_stages(_outline(last, dataset, phase), facts)


def _outline(part: DroJob, dataset: Dataset, phase: Phase) -> RunRecord:
    """A record without a decision or bounds."""
    record = part.record([(Outcome(Status.INTERRUPTED), Traffic())] * len(part.counts), 0.0)
    return replace(record, classes=dataset.classes, encoding=asdict(dataset.encoding), unfinished=str(phase))


class ModelJob:
    """With several labels, each but the last is a stage, which is stored once it is finished."""

    def __init__(self, config: Config, holding: Holding, guess: Array | None) -> None:
        self._config, self._holding, self._guess = config, holding, guess
        self._last = last_part(config, holding, guess)
        self.notes = self._last.notes

    def describe(self) -> list[tuple[str, str]]:
        return self._last.describe()

    def run(self, monitor: Monitor) -> RunRecord:
        dataset, pool = self._holding.dataset, self._last.plain
        record = self._last.run(monitor) if len(dataset.classes) <= 2 else self._each_class(monitor)
        if record.x is None or not record.training:
            return record
        notes = cautions.about_predictions(pool, dataset, record.x) + disclosure.separation(
            self._config, dataset, [record]
        )
        record = replace(record, notes=record.notes + notes)
        if not dataset.classes:
            return record
        blocks, count = dataset.blocks.values(), len(dataset.classes)
        totals = pool.totals.sum(
            "the weight of each label",
            [np.bincount(np.maximum(own.values[:, -1], 0).astype(int), own.masses, count) for own in blocks],
        )
        return replace(record, training=(record.training or {}) | {"shares": (totals / totals.sum()).tolist()})

    def _each_class(self, monitor: Monitor) -> RunRecord:
        dataset = self._holding.dataset
        begin_stages(monitor, self._last, dataset, Phase.LABELS)
        records = [self._solve_label(label, monitor) for label in range(len(dataset.classes) - 1)]
        records.append(self._last.run(monitor))
        return replace(_joined(dict(zip(dataset.classes, records, strict=True))), encoding=asdict(dataset.encoding))

    def _solve_label(self, label: int, monitor: Monitor) -> RunRecord:
        stage, limits = f"label-{label}-radius-{self._last.plain.problem.ball.radius}", self._config.algorithm.limits
        if stored := monitor.recall(stage, limits):
            return stored[0]
        record = LabelJob(self._config, self._holding, label, self._guess).run(Monitor())
        if record.status != Status.TIME_LIMIT and not deadline.has_passed():
            monitor.keep(stage, limits, [replace(record, worst_case={})])
        return record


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
        retries=sum(own.retries for own in records),
        fallback=next((own.fallback for own in records if own.fallback), None),
        notes=common
        + [f"For {label}: {note}" for label, own in by_label.items() for note in own.notes if note not in common],
        agents=[replace(agent, x=x) for agent in joined.agents],
        traces=[_in_turn(records, agent) for agent in range(len(first.traces))],
        worst_case={},
        clustering=None,
    )
    return with_status(
        joined, Status(next((own.status for own in records if own.status != Status.OPTIMAL), first.status))
    )


def _mean(bounds: list[float | None]) -> float | None:
    return None if None in bounds else float(np.mean(np.array(bounds)))


def _in_turn(records: list[RunRecord], agent: int) -> Mapping[str, Array]:
    """One problem's trace after another, with the rounds counted on."""
    starts = np.cumsum([0, *(own.rounds for own in records)])
    traces = [
        {**own.traces[agent], "round": own.traces[agent]["round"] + start}
        for own, start in zip(records, starts, strict=False)
    ]
    return {column: np.concatenate([trace[column] for trace in traces]) for column in traces[0]}
