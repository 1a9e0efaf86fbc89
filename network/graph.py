"""The graph of a network, and the breadth-first search on it."""

from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import networkx as nx


class Graph:
    """Nodes 0 to n - 1, and their edges.

    It has the few members of NetworkX's graphs that a run needs, as that library takes longer to load than a small
    run takes to solve.
    """

    def __init__(self, size: int, edges: Iterable[tuple[int, int]] = (), directed: bool = False) -> None:
        self._directed = directed
        self.adj: list[dict[int, None]] = [{} for _ in range(size)]
        """For each node, those that it has a link to, in the order in which they were added."""
        for i, j in edges:
            self.add_edge(i, j)

    def __len__(self) -> int:
        return len(self.adj)

    def __iter__(self) -> Iterator[int]:
        return iter(range(len(self)))

    def add_edge(self, i: int, j: int) -> None:
        self.adj[i][j] = None
        if not self._directed:
            self.adj[j][i] = None

    @property
    def edges(self) -> list[tuple[int, int]]:
        """An undirected edge is listed once, from its lower end."""
        return [(i, j) for i, j in links_of(self) if self._directed or i <= j]

    def is_directed(self) -> bool:
        return self._directed

    def to_directed(self) -> "Graph":
        return Graph(len(self), links_of(self), directed=True)

    def to_undirected(self) -> "Graph":
        return Graph(len(self), links_of(self))

    def reverse(self) -> "Graph":
        return Graph(len(self), ((j, i) for i, j in links_of(self)), self._directed)


def links_of(graph: Graph) -> Iterator[tuple[int, int]]:
    """An undirected edge is two links."""
    return ((i, j) for i in graph for j in graph.adj[i])


def distances_from(graph: Graph, source: int) -> dict[int, int]:
    """For each node that the source reaches, the fewest links to it. The nearest come first."""
    adjacent = graph.adj
    distances = {source: 0}
    queue = [source]
    for node in queue:
        distance = distances[node] + 1
        for neighbour in adjacent[node]:
            if neighbour not in distances:
                distances[neighbour] = distance
                queue.append(neighbour)
    return distances


def to_networkx(graph: Graph) -> "nx.Graph":
    import networkx as nx

    copy = nx.empty_graph(len(graph), nx.DiGraph if graph.is_directed() else nx.Graph)
    copy.add_edges_from(graph.edges)
    return copy
