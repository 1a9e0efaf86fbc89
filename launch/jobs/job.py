"""What every kind of run shares: the interface of a job, its graph, and putting its record together."""

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Protocol

import numpy as np

from ...common.errors import InputError
from ...common.text import counted
from ...network.scheduler import Traffic
from ...solvers.outcome import Outcome, Status
from ..config.schema import Config
from ..ranks.starting import require_agent_per_rank
from ..store.live import Monitor
from ..store.record import AgentResult, RunRecord, trace_table, with_status

if TYPE_CHECKING:
    import networkx as nx


class Job(Protocol):
    """A checked problem whose data is loaded on the right ranks."""

    @property
    def notes(self) -> list[str]:
        """What the user should know about the input."""
        ...

    def describe(self) -> list[tuple[str, str]]:
        """Labelled lines about the problem, the graph, and what will cross the links."""
        ...

    def run(self, monitor: Monitor) -> RunRecord:
        """Every rank gets the result."""
        ...


def graph_of(config: Config, ranks: int = 1, sites: int | None = None) -> "nx.Graph":
    """`sites` is their number, if a column of the data gives them."""
    assert config.network is not None
    graph = config.network.graph(config.seed, sites or config.implied_agents)
    if sites not in (None, len(graph)):
        raise InputError(
            f"data.site: the table has {counted(sites or 0, 'site')}, but the network has {len(graph)} agents."
        )
    require_agent_per_rank(ranks, len(graph))
    return graph


def suited_graph(config: Config, ranks: int, sites: int | None = None) -> "nx.Graph":
    """The graph of a distributed method, checked against its settings."""
    graph = graph_of(config, ranks, sites)
    config.algorithm.require_agents(len(graph))
    return graph


def assemble(
    config: Config,
    names: list[str],
    verdict: Outcome,
    agents: Sequence[tuple[Outcome, int | None, Traffic]],
    seconds: float,
    notes: Sequence[str],
) -> RunRecord:
    """The result, from the network's verdict and each agent's outcome, sample count and traffic."""
    sent = [traffic for _, _, traffic in agents]
    return RunRecord(
        status=str(verdict.status),
        algorithm=config.algorithm.name,
        names=names,
        x=verdict.x,
        objective=float(verdict.objective) if np.isfinite(verdict.objective) else None,
        lower_bound=float(verdict.lower_bound) if np.isfinite(verdict.lower_bound) else None,
        certified=all(outcome.certified for outcome, _, _ in agents),
        bound_box=None,
        rounds=max(traffic.rounds for traffic in sent),
        seconds=seconds,
        retries=sum(outcome.retries for outcome, _, _ in agents),
        notes=list(notes),
        agents=[AgentResult.of(*agent) for agent in agents],
        links=[(i, j, size) for i, traffic in enumerate(sent) for j, size in sorted(traffic.bytes_to.items())],
        traces=[trace_table(outcome.trace, len(names)) for outcome, _, _ in agents],
        simulated_seconds=max((traffic.seconds for traffic in sent if traffic.seconds is not None), default=None),
        roughness=_roughness(sent),
        fallback=verdict.fallback,
    )


def _roughness(sent: list[Traffic]) -> dict[str, int] | None:
    if not (plain := [traffic.unhindered for traffic in sent if traffic.unhindered is not None]):
        return None
    return {
        "extra_rounds": max(traffic.rounds for traffic in sent) - max(own["rounds"] for own in plain),
        "extra_messages": sum(traffic.messages for traffic in sent) - sum(own["messages"] for own in plain),
        "extra_bytes": sum(traffic.bytes_to.total() for traffic in sent) - sum(own["bytes"] for own in plain),
        "resent": sum(own["resent"] for own in plain),
    }


def with_effort(result: RunRecord, others: Sequence[RunRecord]) -> RunRecord:
    """The other runs' rounds and messages crossed the same links, so they count."""
    runs, sent = [result, *others], dict[tuple[int, int], int]()
    for sender, receiver, size in (link for run in runs for link in run.links):
        sent[sender, receiver] = sent.get((sender, receiver), 0) + size
    agents = [
        replace(own[0], messages_sent=sum(a.messages_sent for a in own), bytes_sent=sum(a.bytes_sent for a in own))
        for own in zip(*(run.agents for run in runs), strict=True)
    ]
    rough = [run.roughness for run in runs if run.roughness]
    return replace(
        result,
        rounds=sum(run.rounds for run in runs),
        seconds=sum(run.seconds for run in runs),
        agents=agents,
        links=[(*link, size) for link, size in sent.items()],
        simulated_seconds=result.simulated_seconds and sum(run.simulated_seconds or 0.0 for run in runs),
        roughness=result.roughness and {key: sum(own[key] for own in rough) for key in result.roughness},
    )


def discredited(record: RunRecord, finding: str) -> RunRecord:
    """After a second check has contradicted it."""
    note = f"The result failed its second check, so neither bound can be trusted: {finding}."
    return replace(with_status(record, Status.FAILED, note), certified=False, lower_bound=None)
