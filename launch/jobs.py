"""What every kind of run shares: the interface of a job, watching it, and collecting its result from the ranks."""

import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np

from ..arrays import Array
from ..network.rounds import Node, Rounds, Traffic
from ..network.world import World
from ..solvers.outcome import Outcome, Record, Status
from .config import Config
from .ranks import require_fit
from .result import AgentResult, Result

if TYPE_CHECKING:
    import networkx as nx


class Agent(Node, Protocol):
    trace: list[Record]

    @property
    def resumable(self) -> bool:
        """False once its state holds a decision to stop, which a resumed run should not inherit."""
        ...

    def expire(self) -> None:
        """Time is up. The agent sees to it that all stop."""
        ...


@dataclass
class Live:
    """This process's part of a run that is under way."""

    world: World
    size: int
    """The length of x."""
    traces: Mapping[int, list[Record]]
    snapshot: Callable[[Status], Result]
    """The best result so far, from what this process knows."""
    facts: Callable[[], dict[int, dict[str, str]]]
    """For each agent, what it read from files."""
    agents: Mapping[int, Agent] = field(default_factory=dict)
    rounds: Rounds | None = None
    diameter: int = 0
    started: float = field(default_factory=time.perf_counter)

    @property
    def seconds(self) -> float:
        return time.perf_counter() - self.started


class Monitor:
    """What a run tells as it goes. This one ignores it all."""

    def say(self, text: str) -> None:
        """On rank 0."""

    def show(self, record: Record) -> None:
        """On rank 0, each round."""

    def begin(self, live: Live) -> None:
        """On every rank, before the first round."""

    def after_round(self) -> None:
        """On every rank."""


class Job(Protocol):
    """A checked problem whose data is loaded on the right ranks."""

    @property
    def notes(self) -> list[str]:
        """What the user should know about the input."""
        ...

    def describe(self) -> list[tuple[str, str]]:
        """Labelled lines about the problem, the graph, and what will cross the links."""
        ...

    def run(self, monitor: Monitor) -> Result:
        """Every rank gets the result."""
        ...


def graph_of(config: Config, ranks: int = 1) -> "nx.Graph":
    assert config.network is not None
    graph = config.network.graph(config.seed, config.implied_agents)
    require_fit(ranks, len(graph))
    return graph


def run_agents(live: Live, monitor: Monitor, seconds: float) -> None:
    assert live.rounds
    monitor.begin(live)
    deadline = time.monotonic() + seconds
    for _ in live.rounds:
        if trace := live.traces.get(0):
            monitor.show(trace[-1])
        monitor.after_round()
        for agent in live.agents.values() if time.monotonic() >= deadline else ():
            agent.expire()


def collect(world: World, values: Mapping[int, Any]) -> list[Any]:
    """Every agent's value, in order, on rank 0."""
    return [value for part in world.gather(list(values.values())) for value in part]


def assemble(
    config: Config,
    names: list[str],
    verdict: Outcome,
    agents: Sequence[tuple[Outcome, int, Traffic]],
    seconds: float,
    notes: Sequence[str],
) -> Result:
    """The result, from the network's verdict and each agent's outcome, sample count and traffic."""
    box = verdict.bound_box
    return Result(
        status=str(verdict.status),
        algorithm=config.algorithm.name,
        names=names,
        x=verdict.x,
        objective=float(verdict.objective) if np.isfinite(verdict.objective) else None,
        lower_bound=float(verdict.lower_bound) if np.isfinite(verdict.lower_bound) else None,
        certified=all(outcome.certified for outcome, _, _ in agents),
        bound_box=box and {"lower": box[0].tolist(), "upper": box[1].tolist()},
        rounds=max(traffic.rounds for _, _, traffic in agents),
        seconds=seconds,
        retries=sum(outcome.retries for outcome, _, _ in agents),
        notes=list(notes),
        agents=[AgentResult.of(*agent) for agent in agents],
        links=[
            (i, j, size) for i, (_, _, traffic) in enumerate(agents) for j, size in sorted(traffic.bytes_to.items())
        ],
        traces=[trace_table(outcome.trace, len(names)) for outcome, _, _ in agents],
    )


def trace_table(trace: Sequence[Record], size: int) -> dict[str, Array]:
    scalars = {name: np.array([getattr(record, name) for record in trace]) for name in Record._fields if name != "x"}
    decisions = np.array([record.x for record in trace]).reshape(len(trace), size)
    return scalars | {f"x{index}": column for index, column in enumerate(decisions.T)}
