"""A network as its agents will meet it: who hears whom, and under what conditions."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Self

from .places import DirectedPlace, Place, directed_places, places
from .rounds import Conditions
from .transport import Link

if TYPE_CHECKING:
    import networkx as nx


@dataclass(frozen=True)
class Layout:
    """An empty one stands for a central method."""

    places: list[Place] = field(default_factory=list)
    """In the graph with every link going both ways."""
    one_way: list[DirectedPlace] = field(default_factory=list)
    """In the graph as it is, if some link does not."""
    conditions: Conditions = field(default_factory=Conditions)

    @classmethod
    def of(cls, graph: "nx.Graph", conditions: Conditions) -> Self:
        return cls(places(graph.to_undirected()), directed_places(graph) if is_one_way(graph) else [], conditions)

    def listeners(self, agent: int) -> tuple[int, ...]:
        return self.one_way[agent].listeners if self.one_way else self.places[agent].neighbours

    def speakers(self, agent: int) -> tuple[int, ...]:
        return self.one_way[agent].speakers if self.one_way else self.places[agent].neighbours

    @property
    def links(self) -> list[Link]:
        return [(agent, listener) for agent in range(len(self.places)) for listener in self.listeners(agent)]

    @property
    def diameter(self) -> int:
        """No news need cross more links than this."""
        return self.one_way[0].diameter if self.one_way else 2 * self.places[0].height


def is_one_way(graph: "nx.Graph") -> bool:
    return graph.is_directed() and any(not graph.has_edge(j, i) for i, j in graph.edges)
