"""What every kind of run shares: the interface of a job, and collecting its result from the ranks."""

from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np

from ..arrays import Array
from ..network.rounds import Node, Traffic, run_rounds
from ..network.transport import Transport
from ..network.world import World
from ..solvers.outcome import Outcome, Record
from .config import Config
from .ranks import require_fit
from .result import AgentResult, Result

if TYPE_CHECKING:
    import networkx as nx

Observer = Callable[[Record], None]


class Job(Protocol):
    """A checked problem whose data is loaded on the right ranks."""

    @property
    def notes(self) -> list[str]:
        """What the user should know about the input."""
        ...

    def describe(self) -> list[tuple[str, str]]:
        """Labelled lines about the problem, the graph, and what will cross the links."""
        ...

    def run(self, observe: Observer) -> Result:
        """Solve, showing the observer on rank 0 each round. Every rank gets the result."""
        ...


class Agent(Node, Protocol):
    trace: list[Record]


def graph_of(config: Config, ranks: int = 1) -> "nx.Graph":
    assert config.network is not None
    graph = config.network.graph(config.seed, config.implied_agents)
    require_fit(ranks, len(graph))
    return graph


def run_agents(
    agents: Mapping[int, Agent], transport: Transport, observe: Observer, slowdown: Mapping[int, int] | None = None
) -> dict[int, Traffic]:
    def after_round() -> None:
        if 0 in agents and agents[0].trace:
            observe(agents[0].trace[-1])

    return run_rounds(agents, transport, after_round, slowdown or {})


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
        traces=[_columns(outcome.trace, len(names)) for outcome, _, _ in agents],
    )


def _columns(trace: Sequence[Record], size: int) -> dict[str, Array]:
    scalars = {name: np.array([getattr(record, name) for record in trace]) for name in Record._fields if name != "x"}
    decisions = np.array([record.x for record in trace]).reshape(len(trace), size)
    return scalars | {f"x{index}": column for index, column in enumerate(decisions.T)}
