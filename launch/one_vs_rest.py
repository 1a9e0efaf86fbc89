"""A classifier with more than two labels: one solve for each label against the rest."""

from collections.abc import Mapping
from dataclasses import asdict, replace

import numpy as np

from ..common import deadline
from ..common.arrays import Array
from ..oracles.wasserstein import LocalDro
from ..solvers.outcome import Status
from ..solvers.penalised.queries import Model
from . import diagnostics, pipeline, side_by_side
from .config.schema import Config
from .data.dataset import Dataset
from .instance import Inputs, Instance
from .runner import Callback
from .store import assembly
from .store.record import Phase, RunRecord, with_status


def one_vs_rest(config: Config, inputs: Inputs[Dataset], last: Instance[LocalDro], callback: Callback) -> RunRecord:
    """`last` is the last label's instance.

    Penalised models are solved side by side, as one stage. Any other label is solved on its own, as a stage of its
    own, and the last one's rounds have checkpoints.
    """
    dataset, limits = inputs.data, config.algorithm.limits
    radius = last.unclustered.problem.ball.radius
    callback.begin_stages(assembly.outline(config.method, last, Phase.LABELS), last)
    stages = [f"label-{label}-radius-{radius}" for label in range(len(dataset.classes))]

    together = callback.recall(f"labels-radius-{radius}", limits)
    if not (together or callback.recall(stages[0], limits) or callback.has_rounds_to_resume(last)):
        together = _side_by_side(config, inputs, last)
        if together and not last.allreduce.any(deadline.has_passed()):
            callback.keep(f"labels-radius-{radius}", limits, together)

    records, unproven = [], []
    for label, stage in enumerate(stages):
        if together and together[label].status != Status.FAILED:
            records.append(together[label])
            continue
        unproven += [together[label]] if together else []
        if label == len(stages) - 1:
            records.append(pipeline.solve(config, last, callback))
        elif stored := callback.recall(stage, limits):
            records += stored
        else:
            record = pipeline.solve(config, pipeline.build(config, replace(inputs, label=label)), Callback())
            if record.status != Status.TIME_LIMIT and not deadline.has_passed():
                callback.keep(stage, limits, [replace(record, worst_case={})])
            records.append(record)
    joined = assembly.with_effort(_joined(dict(zip(dataset.classes, records, strict=True))), unproven)
    return diagnostics.with_model_diagnostics(config, last, replace(joined, encoding=asdict(dataset.encoding)))


def _side_by_side(config: Config, inputs: Inputs[Dataset], last: Instance[LocalDro]) -> list[RunRecord]:
    """A record for each label, or for none. The search for outliers depends on the label."""
    radius = last.problem.ball.radius
    if last.first.conditioning.typical_sizes is not None or not side_by_side.suits(config, last, radius):
        return []
    count = len(inputs.data.classes)
    guesses = [None] * count if inputs.guess is None else np.array_split(inputs.guess, count)
    models = [Model(radius, label, guess=guess) for label, guess in enumerate(guesses)]
    records = []
    for label, run in enumerate(side_by_side.solve(config, inputs, last, models)):
        instance = last if label == count - 1 else pipeline.build(config, replace(inputs, label=label))
        records.append(replace(pipeline.certify(config, replace(run, instance=instance)), worst_case={}))
    return records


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
    ends = [max(record.rounds, record.traces[agent]["round"].max(initial=0)) for record in records]
    starts = np.cumsum([0, *ends])
    traces = [
        {**record.traces[agent], "round": record.traces[agent]["round"] + start}
        for record, start in zip(records, starts, strict=False)
    ]
    return {column: np.concatenate([trace[column] for trace in traces]) for column in traces[0]}
