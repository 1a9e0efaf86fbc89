"""Putting a run's record together from its agents' outcomes and traffic."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from ...common import deadline
from ...common.arrays import finite_or_none
from ...common.text import counted
from ...network.scheduler import Traffic
from ...solvers.outcome import Outcome, Status
from ..instance import Instance
from ..methods.method import Method
from ..runner import Run
from .record import AgentResult, ModelSolution, Phase, RunRecord, trace_table

Reports = list[tuple[Outcome, Traffic]]
"""One for every agent in the network."""

_ENDINGS = {
    Status.ROUND_LIMIT: "The run ended before its bounds met. See algorithm.max_rounds and algorithm.tolerance.",
    Status.STOPPED: "The agents stopped at a point that is not proven to be within algorithm.tolerance.",
    Status.TIME_LIMIT: "The run ended before its bounds met. See algorithm.time_limit and algorithm.tolerance.",
    Status.INFEASIBLE: "No decision meets the constraints.",
}


def record_of(
    method: Method[Any], instance: Instance[Any], verdict: Outcome, reports: Reports, seconds: float, notes: list[str]
) -> RunRecord:
    """`verdict` is the outcome that stands for the whole network."""
    outcomes = [outcome for outcome, _ in reports]
    sent = [traffic for _, traffic in reports]
    record = RunRecord(
        status=str(verdict.status),
        algorithm=method.name,
        names=instance.names,
        x=verdict.x,
        objective=finite_or_none(verdict.objective),
        lower_bound=finite_or_none(verdict.lower_bound),
        certified=all(outcome.certified for outcome in outcomes),
        bound_box=None,
        rounds=max(traffic.rounds for traffic in sent),
        seconds=seconds,
        retries=sum(outcome.retries for outcome in outcomes),
        notes=notes,
        agents=[AgentResult.of(*agent) for agent in zip(outcomes, instance.sample_counts, sent, strict=True)],
        links=[(i, j, size) for i, traffic in enumerate(sent) for j, size in sorted(traffic.bytes_to.items())],
        traces=[trace_table(outcome.trace, len(instance.names)) for outcome in outcomes],
        simulated_seconds=max((traffic.seconds for traffic in sent if traffic.seconds is not None), default=None),
        roughness=_cost_of_resending(sent),
        fallback=verdict.fallback,
    )
    if instance.model and verdict.u is not None:
        whole_x, prices = np.split(verdict.u, [instance.model.program.size])
        record = replace(record, solution=ModelSolution(whole_x, prices, verdict.duals))
    if not (dataset := instance.dataset):
        return record
    return replace(record, columns=dataset.columns, classes=dataset.classes, encoding=asdict(dataset.encoding))


def _cost_of_resending(sent: list[Traffic]) -> dict[str, int] | None:
    unhindered = [traffic.unhindered for traffic in sent if traffic.unhindered is not None]
    if not unhindered:
        return None
    return {
        "extra_rounds": max(traffic.rounds for traffic in sent) - max(each["rounds"] for each in unhindered),
        "extra_messages": sum(traffic.messages for traffic in sent) - sum(each["messages"] for each in unhindered),
        "extra_bytes": sum(traffic.bytes_to.total() for traffic in sent) - sum(each["bytes"] for each in unhindered),
        "resent": sum(each["resent"] for each in unhindered),
    }


def bounded_record(method: Method[Any], instance: Instance[Any], reports: Reports, seconds: float) -> RunRecord:
    """For a method with bounds: agent 0's point and upper bound, and the best lower bound of any agent."""
    outcomes = [outcome for outcome, _ in reports]
    verdict = replace(
        outcomes[0],
        lower_bound=max(outcome.lower_bound for outcome in outcomes),
        certified=all(outcome.certified for outcome in outcomes),
    )
    last_separation_was_cut_short = not verdict.certified and deadline.has_passed()
    if verdict.status is Status.OPTIMAL and last_separation_was_cut_short:
        verdict = replace(verdict, status=Status.TIME_LIMIT)
    retries = sum(outcome.retries for outcome in outcomes)
    cause = max((outcome.cause for outcome in outcomes), key=len)  # One agent may know the sample.
    notes = [*instance.notes, *_remarks(verdict, retries, instance), *filter(None, [cause]), *method.notes]
    return record_of(method, instance, verdict, reports, seconds, notes)


def _remarks(verdict: Outcome, retries: int, instance: Instance[Any]) -> list[str]:
    remarks = list(verdict.notes)
    if verdict.status in _ENDINGS and not (verdict.status is Status.STOPPED and verdict.explained):
        remarks.append(_ENDINGS[verdict.status])
    if verdict.status is Status.FAILED and verdict.certified and not verdict.explained:
        remarks.append(_why_unproven(verdict, "the variables" if instance.model else "problem.decision"))
    if not verdict.certified and verdict.x is not None and verdict.status is not Status.FAILED:
        remarks.append("The worst case was only sampled, so the objective is an estimate and not a bound.")
    if retries:
        remarks.append(f"{counted(retries, 'subproblem solve')} stalled and had to be retried. No bound rests on one.")
    return remarks


def _why_unproven(verdict: Outcome, decision: str) -> str:
    if verdict.x is None:
        return "The bounds stopped improving before any decision was found to meet the constraints."
    text = "x is the best decision found, but it is not proven optimal"
    if verdict.objective - verdict.lower_bound < abs(verdict.objective) / 4:
        return f"The bounds stopped improving before they met, so {text}. Try a looser algorithm.tolerance."
    return (
        f"The bounds stopped improving far apart, so {text}. Look for rows with entries far beyond the others, such "
        f"as a code for a missing value (data.missing_values), or give {decision} bounds of the size that you expect."
    )


def snapshot(run: Run, status: Status) -> RunRecord:
    """The best result so far, from what this rank knows."""
    if run.instance.multiclass:  # One label's weights are not the model.
        return outline(run.method, run.instance, Phase.LABELS)
    record = bounded_record(run.method, run.instance, reports_so_far(run, status), run.seconds)
    return without_partial_links(record, run)


def reports_so_far(run: Run, status: Status) -> Reports:
    """Those of the other ranks' agents are empty."""
    reports = [(Outcome(status), Traffic())] * len(run.instance.sample_counts)
    for agent, worker in run.workers.items():
        reports[agent] = replace(worker.outcome(status), trace=[]), run.traffic(agent)
    return reports


def without_partial_links(record: RunRecord, run: Run) -> RunRecord:
    return record if len(run.workers) == len(record.agents) else replace(record, links=[])


def outline(method: Method[Any], instance: Instance[Any], phase: Phase) -> RunRecord:
    """A record without a decision or bounds, for a run that has several solves and has not finished them."""
    reports = [(Outcome(Status.INTERRUPTED), Traffic())] * len(instance.sample_counts)
    record = bounded_record(method, instance, reports, 0.0)
    dataset = instance.multiclass or instance.dataset
    assert dataset
    return replace(record, classes=dataset.classes, encoding=asdict(dataset.encoding), unfinished=str(phase))


def with_effort(result: RunRecord, others: Sequence[RunRecord]) -> RunRecord:
    """The other runs' rounds and messages crossed the same links, so they count."""
    runs = [result, *others]
    sent = Counter[tuple[int, int]]()
    for run in runs:
        for sender, receiver, size in run.links:
            sent[sender, receiver] += size
    agents = [
        replace(
            in_each_run[0],
            messages_sent=sum(agent.messages_sent for agent in in_each_run),
            bytes_sent=sum(agent.bytes_sent for agent in in_each_run),
        )
        for in_each_run in zip(*(run.agents for run in runs), strict=True)
    ]
    resending = [run.roughness for run in runs if run.roughness]
    return replace(
        result,
        rounds=sum(run.rounds for run in runs),
        seconds=sum(run.seconds for run in runs),
        agents=agents,
        links=[(*link, size) for link, size in sent.items()],
        simulated_seconds=result.simulated_seconds and sum(run.simulated_seconds or 0.0 for run in runs),
        roughness=result.roughness and {key: sum(each[key] for each in resending) for key in result.roughness},
    )
