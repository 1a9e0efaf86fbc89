"""A classifier with more than two labels: one solve for each label against the rest."""

from collections.abc import Mapping
from dataclasses import asdict, replace

import numpy as np

from ..common import deadline
from ..common.arrays import Array
from ..oracles.wasserstein import LocalDro
from ..solvers.outcome import Status
from . import diagnostics, pipeline
from .config.schema import Config
from .data.dataset import Dataset
from .instance import Inputs, Instance
from .runner import Callback
from .store import assembly
from .store.record import Phase, RunRecord, with_status


def one_vs_rest(config: Config, inputs: Inputs[Dataset], last: Instance[LocalDro], callback: Callback) -> RunRecord:
    """`last` is the last label's instance. Its rounds have checkpoints, and each other label is stored as a stage."""
    dataset, limits = inputs.data, config.algorithm.limits
    callback.begin_stages(assembly.outline(config.method, last, Phase.LABELS), last)
    records = []
    for label in range(len(dataset.classes) - 1):
        stage = f"label-{label}-radius-{last.unclustered.problem.ball.radius}"
        if stored := callback.recall(stage, limits):
            records += stored
            continue
        record = pipeline.solve(config, pipeline.build(config, replace(inputs, label=label)), Callback())
        if record.status != Status.TIME_LIMIT and not deadline.has_passed():
            callback.keep(stage, limits, [replace(record, worst_case={})])
        records.append(record)
    records.append(pipeline.solve(config, last, callback))
    joined = _joined(dict(zip(dataset.classes, records, strict=True)))
    return diagnostics.with_model_diagnostics(config, last, replace(joined, encoding=asdict(dataset.encoding)))


def _joined(by_label: dict[str, RunRecord]) -> RunRecord:
    """The record of the one problem whose cost is the mean of theirs."""
    records = list(by_label.values())
    first, *others = records
    points = [record.x for record in records if record.x is not None]
    x = np.concatenate(points) if len(points) == len(records) else None
    common_notes = [note for note in first.notes if all(note in other.notes for other in others)]
    label_notes = [
        f"For {label}: {note}"
        for label, record in by_label.items()
        for note in record.notes
        if note not in common_notes
    ]
    joined = assembly.with_effort(first, others)
    joined = replace(
        joined,
        names=[f"{label}: {name}" for label, record in by_label.items() for name in record.names],
        classes=list(by_label),
        x=x,
        objective=_mean([record.objective for record in records]),
        lower_bound=_mean([record.lower_bound for record in records]),
        certified=all(record.certified for record in records),
        retries=sum(record.retries for record in records),
        fallback=next((record.fallback for record in records if record.fallback), None),
        notes=common_notes + label_notes,
        agents=[replace(agent, x=x) for agent in joined.agents],
        traces=[_concatenated_trace(records, agent) for agent in range(len(first.traces))],
        worst_case={},
        clustering=None,
    )
    status = next((record.status for record in records if record.status != Status.OPTIMAL), Status.OPTIMAL)
    return with_status(joined, Status(status))


def _mean(bounds: list[float | None]) -> float | None:
    return None if None in bounds else float(np.mean(np.array(bounds)))


def _concatenated_trace(records: list[RunRecord], agent: int) -> Mapping[str, Array]:
    """One label's trace after another, with the rounds counted on."""
    starts = np.cumsum([0, *(record.rounds for record in records)])
    traces = [
        {**record.traces[agent], "round": record.traces[agent]["round"] + start}
        for record, start in zip(records, starts, strict=False)
    ]
    return {column: np.concatenate([trace[column] for trace in traces]) for column in traces[0]}
