"""The `network` section: the graph, the faults and timing of its links, and whether messages are masked or logged."""

from typing import Annotated, Any, Self

from pydantic import Field, field_validator, model_validator

from ...common import limits
from ...common.errors import InputError, suggestion
from ...common.streams import Stream
from ...network import graphs
from ...network.graph import Graph
from ...network.links import (
    Conditions,
    LinkFaults,
    LinkModel,
    MessageDelay,
    MessageLoss,
    PeriodicSchedule,
    RandomSchedule,
    TimingModel,
)
from .fields import Count, File, NonNegative, Positive, Section, Whole

Edges = list[tuple[Whole, Whole]]

# Each topology, with the keys that only it takes.
TOPOLOGIES = {
    "ring": (),
    "path": (),
    "star": (),
    "complete": (),
    "grid": ("rows",),
    "torus": ("rows",),
    "tree": (),
    "random_regular": ("degree",),
    "erdos_renyi": ("probability",),
    "geometric": ("distance",),
}


class ScheduleSection(Section):
    """Which edges are up in which round."""

    phases: Annotated[list[Edges], Field(min_length=1)] | None = None
    period: Annotated[Count, Field(le=1_000_000)] | None = None
    probability: Annotated[Positive, Field(le=1)] | None = None

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        self.exactly_one("phases", "period", "probability")
        return self

    def build(self, graph: Graph) -> LinkModel:
        if self.probability:
            return RandomSchedule(self.probability)
        period = self.period or 1
        edges = sorted(graph.edges)
        phases = self.phases or [edges[phase::period] for phase in range(period)]
        if not graph.is_directed():
            phases = [[*phase, *((j, i) for i, j in phase)] for phase in phases]
        return PeriodicSchedule([set(phase) for phase in phases])


class ClockSection(Section):
    """The simulated clock, in seconds, and the bandwidth in bytes per second. Work costs about as on one core."""

    latency: NonNegative = 1e-3
    bandwidth: Positive = 1.25e8
    step: Positive = 5e-5
    subproblem: NonNegative = 1.5e-3
    entry: NonNegative = 3e-8
    draw: NonNegative = 1e-6


class NetworkSection(Section):
    topology: str | None = None
    edges: Edges | None = None
    file: File | None = None
    agents: Annotated[Count, Field(le=limits.AGENTS)] | None = None
    extra_edges: Edges = Field(default_factory=list)
    directed: bool = False
    degree: Count | None = None
    rows: Count | None = None
    probability: Annotated[Positive, Field(le=1)] | None = None
    distance: Positive | None = None
    schedule: ScheduleSection | None = None
    loss: Annotated[NonNegative, Field(lt=1)] = 0
    delay: Annotated[Whole, Field(ge=0)] = 0
    asynchronous: bool = False
    slowdown: dict[Whole, Count] = Field(default_factory=dict)
    clock: ClockSection | None = None
    timeout: Positive = 900
    masked: bool = False
    log: bool = False

    @field_validator("topology")
    @classmethod
    def _known(cls, name: Any) -> Any:
        if name is not None and name not in TOPOLOGIES:
            raise ValueError(f"unknown topology '{name}'. {suggestion(name, TOPOLOGIES)}")
        return name

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if not (self.schedule and self.schedule.phases):
            self.exactly_one("topology", "edges", "file")
        elif self.topology or self.edges or self.file or self.extra_edges:
            raise ValueError("schedule.phases lists all the edges. Remove the topology, file or other edges.")
        for key in {key for keys in TOPOLOGIES.values() for key in keys}:
            topologies = [name for name, keys in TOPOLOGIES.items() if key in keys]
            if getattr(self, key) is not None and self.topology not in topologies:
                raise ValueError(f"'{key}' applies only to topology {' or '.join(topologies)}. Remove it.")
        if self.topology == "random_regular" and self.degree is None:
            raise ValueError("topology random_regular needs 'degree'.")
        return self

    def graph(self, seed: int, implied_agents: int | None = None) -> Graph:
        """The checked graph. The data may imply the number of agents, when this section does not give it."""
        agents = self.agents or implied_agents
        phases = self.schedule.phases if self.schedule else None
        edges = [edge for phase in phases for edge in phase] if phases else self.edges
        if self.file:
            from ...network import graph_files

            graph = graph_files.read(self.file, self.directed)
            _require_within_limits(len(graph), len(graph.edges))
            if self.agents not in (None, len(graph)):
                raise InputError(f"network.agents is {self.agents}, but {self.file} has {len(graph)} nodes.")
        elif edges is not None:
            agents = agents or 1 + max((max(edge) for edge in edges), default=0)
            _require_within_limits(agents, len(edges))
            graph = graphs.from_edges(edges, agents, self.directed)
        elif agents:
            require_topology_within_limits(self, agents)
            graph = self._named_graph(agents, seed)
            if self.directed:
                graph = graph.to_directed()
        else:
            raise InputError("network.agents: this key is required with a topology.")
        graphs.add_edges(graph, self.extra_edges, "network.extra_edges")
        graphs.require_usable(graph, "the union of the phases" if phases else "the graph")
        if self.masked:
            graphs.require_maskable(graph)
        for agent in self.slowdown.keys() - graph:
            raise InputError(f"network.slowdown: there is no agent {agent}. They count from 0 to {len(graph) - 1}.")
        return graph

    def conditions(self, graph: Graph, seed: int) -> Conditions:
        models = [self.schedule.build(graph)] if self.schedule else []
        if self.loss:
            models.append(MessageLoss(self.loss))
        if self.delay:
            models.append(MessageDelay(self.delay))
        faults = LinkFaults(models, [seed, Stream.LINKS])
        clock = TimingModel(**dict(self.clock)) if self.clock else None
        return Conditions(faults, self.slowdown, self.asynchronous, clock, self.timeout, self.masked)

    def _named_graph(self, agents: int, seed: int) -> Graph:
        builders = {
            "ring": lambda: graphs.ring(agents, self.directed),
            "path": lambda: graphs.path(agents),
            "star": lambda: graphs.star(agents),
            "complete": lambda: graphs.complete(agents),
            "grid": lambda: graphs.grid(agents, self.rows),
            "torus": lambda: graphs.grid(agents, self.rows, periodic=True),
            "tree": lambda: graphs.binary_tree(agents),
            "random_regular": lambda: graphs.random_regular(agents, self.degree or 0, seed),
            "erdos_renyi": lambda: graphs.erdos_renyi(agents, self.probability, seed, self.directed),
            "geometric": lambda: graphs.geometric(agents, self.distance, seed),
        }
        return builders[self.topology or ""]()


def require_topology_within_limits(section: NetworkSection, agents: int) -> None:
    """From an estimate of its edges, before the graph is built."""
    density = section.probability or min(section.distance or 0.0, 1.0) ** 2
    if section.topology == "complete":
        density = 1.0
    degree = section.degree or density * agents
    _require_within_limits(agents, agents * degree / 2)


def _require_within_limits(agents: int, edges: float) -> None:
    if agents > limits.AGENTS or edges > limits.EDGES:
        raise InputError(
            f"network: {agents:,} agents and about {edges:,.0f} edges are more than the limits, "
            f"{limits.AGENTS:,} and {limits.EDGES:,}."
        )
