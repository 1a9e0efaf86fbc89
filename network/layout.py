"""A network as its agents will meet it: who hears whom, and under what conditions."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Self

from .scheduler import Conditions
from .topology import DirectedNeighbourhood, Neighbourhood, directed_neighbourhoods_of, neighbourhoods_of
from .transport import Link

if TYPE_CHECKING:
    import networkx as nx


@dataclass(frozen=True)
class Topology:
    """An empty one stands for a central method."""

    neighbourhoods: list[Neighbourhood] = field(default_factory=list)
    """In the graph with every link going both ways."""
    directed: list[DirectedNeighbourhood] = field(default_factory=list)
    """In the graph as it is, if some link does not."""
    conditions: Conditions = field(default_factory=Conditions)

    @classmethod
    def of(cls, graph: "nx.Graph", conditions: Conditions) -> Self:
        return cls(
            neighbourhoods_of(graph.to_undirected()),
            directed_neighbourhoods_of(graph) if has_one_way_link(graph) else [],
            conditions,
        )

    def out_neighbours(self, agent: int) -> tuple[int, ...]:
        return self.directed[agent].out_neighbours if self.directed else self.neighbourhoods[agent].neighbours

    def in_neighbours(self, agent: int) -> tuple[int, ...]:
        return self.directed[agent].in_neighbours if self.directed else self.neighbourhoods[agent].neighbours

    @property
    def links(self) -> list[Link]:
        return [
            (agent, listener) for agent in range(len(self.neighbourhoods)) for listener in self.out_neighbours(agent)
        ]

    @property
    def diameter(self) -> int:
        """No news need cross more links than this."""
        return self.directed[0].diameter if self.directed else 2 * self.neighbourhoods[0].height


def has_one_way_link(graph: "nx.Graph") -> bool:
    return graph.is_directed() and any(not graph.has_edge(j, i) for i, j in graph.edges)
