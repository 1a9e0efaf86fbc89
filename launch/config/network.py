"""The `network` section."""

from typing import TYPE_CHECKING, Annotated, Any, Self

from pydantic import Field, field_validator, model_validator

from ...errors import InputError, suggestion
from .fields import Count, File, Positive, Section, Whole

if TYPE_CHECKING:
    import networkx as nx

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


class NetworkSection(Section):
    topology: str | None = None
    edges: Edges | None = None
    file: File | None = None
    agents: Count | None = None
    extra_edges: Edges = Field(default_factory=list)
    directed: bool = False
    degree: Count | None = None
    rows: Count | None = None
    probability: Annotated[Positive, Field(le=1)] | None = None
    distance: Positive | None = None

    @field_validator("topology")
    @classmethod
    def _known(cls, name: Any) -> Any:
        if name is not None and name not in TOPOLOGIES:
            raise ValueError(f"unknown topology '{name}'. {suggestion(name, TOPOLOGIES)}")
        return name

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        self.exactly_one("topology", "edges", "file")
        for key in {key for keys in TOPOLOGIES.values() for key in keys} - set(TOPOLOGIES.get(self.topology or "", ())):
            if getattr(self, key) is not None:
                users = " or ".join(name for name, keys in TOPOLOGIES.items() if key in keys)
                raise ValueError(f"'{key}' applies only to topology {users}. Remove it.")
        if self.topology == "random_regular" and self.degree is None:
            raise ValueError("topology random_regular needs 'degree'.")
        return self

    def graph(self, seed: int, implied_agents: int | None = None) -> "nx.Graph":
        """The checked graph. The data may imply the number of agents, when this section does not give it."""
        from ...network import graphs

        agents = self.agents or implied_agents
        if self.file:
            graph = graphs.read(self.file, self.directed)
            if self.agents not in (None, len(graph)):
                raise InputError(f"network.agents is {self.agents}, but {self.file} has {len(graph)} nodes.")
        elif self.edges is not None:
            named = 1 + max((max(edge) for edge in self.edges), default=0)
            graph = graphs.from_edges(self.edges, agents or named, self.directed)
        elif agents:
            graph = self._topology(agents, seed)
            graph = graph.to_directed() if self.directed else graph
        else:
            raise InputError("network.agents: this key is required with a topology.")
        graphs.add_edges(graph, self.extra_edges, "network.extra_edges")
        graphs.require_usable(graph)
        return graph

    def _topology(self, agents: int, seed: int) -> "nx.Graph":
        import networkx as nx

        from ...network import graphs

        return {
            "ring": lambda: graphs.ring(agents, self.directed),
            "path": lambda: nx.path_graph(agents),
            "star": lambda: nx.star_graph(agents - 1),
            "complete": lambda: nx.complete_graph(agents),
            "grid": lambda: graphs.grid(agents, self.rows),
            "torus": lambda: graphs.grid(agents, self.rows, periodic=True),
            "tree": lambda: nx.full_rary_tree(2, agents),
            "random_regular": lambda: graphs.random_regular(agents, self.degree or 0, seed),
            "erdos_renyi": lambda: graphs.erdos_renyi(agents, self.probability, seed, self.directed),
            "geometric": lambda: graphs.geometric(agents, self.distance, seed),
        }[self.topology or ""]()
