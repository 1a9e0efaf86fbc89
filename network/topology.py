"""What the agents are told about their graph before a run: neighbours, a spanning tree, and a few global figures.

The graph is strongly connected, and its nodes are 0 to n - 1. The tree is a breadth-first one from the graph's centre,
so that an all-reduce takes the fewest rounds.
"""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import ClassVar, Self

import numpy as np

from ..common.arrays import Array, Indices
from .graph import Graph, distances_from, links_of, to_networkx
from .links import Conditions
from .transport import Link

_MAX_DENSE_NODES = 1000


@dataclass(frozen=True)
class Neighbourhood:
    """One agent's neighbours, its links in the spanning tree, and three figures about the whole graph."""

    agent: int
    neighbours: tuple[int, ...]
    parent: int | None
    children: tuple[int, ...]
    agents: int
    height: int
    """The edges from the tree's root to its deepest agent. No two agents are more than twice this apart."""
    connectivity: float
    """sqrt(lambda_2 * mean degree), where lambda_2 is the Laplacian's second least eigenvalue."""

    stored_as: ClassVar = {"connectivity": "conductance"}


SINGLE_AGENT = Neighbourhood(0, (), None, (), agents=1, height=0, connectivity=1.0)


@dataclass(frozen=True)
class DirectedNeighbourhood:
    """One agent's neighbours in a directed graph, and that graph's diameter."""

    agent: int
    in_neighbours: tuple[int, ...]
    out_neighbours: tuple[int, ...]
    diameter: int

    stored_as: ClassVar = {"in_neighbours": "speakers", "out_neighbours": "listeners"}


@dataclass(frozen=True)
class Topology:
    """Every agent's neighbourhood, and the conditions on the links. An empty one stands for a central method."""

    neighbourhoods: list[Neighbourhood] = field(default_factory=list)
    """In the graph with every link going both ways. A `directed_only` topology has none."""
    directed: list[DirectedNeighbourhood] = field(default_factory=list)
    """In the graph as it is, if some link goes only one way or the topology is `directed_only`."""
    conditions: Conditions = field(default_factory=Conditions)

    stored_as: ClassVar = {"neighbourhoods": "places", "directed": "one_way"}

    @classmethod
    def of(cls, graph: Graph, conditions: Conditions) -> Self:
        directed = directed_neighbourhoods_of(graph) if has_one_way_link(graph) else []
        return cls(neighbourhoods_of(graph.to_undirected()), directed, conditions)

    @classmethod
    def directed_only(cls, graph: Graph, conditions: Conditions) -> Self:
        """Without a spanning tree, for a method that needs none."""
        return cls([], directed_neighbourhoods_of(graph), conditions)

    @property
    def size(self) -> int:
        """The number of agents."""
        return len(self.neighbourhoods or self.directed)

    def out_neighbours(self, agent: int) -> tuple[int, ...]:
        return self.directed[agent].out_neighbours if self.directed else self.neighbourhoods[agent].neighbours

    def in_neighbours(self, agent: int) -> tuple[int, ...]:
        return self.directed[agent].in_neighbours if self.directed else self.neighbourhoods[agent].neighbours

    @property
    def links(self) -> list[Link]:
        return [(agent, receiver) for agent in range(self.size) for receiver in self.out_neighbours(agent)]

    @property
    def tree_links(self) -> list[Link]:
        """The spanning tree's edges, in both directions."""
        edges = [(node.agent, child) for node in self.neighbourhoods for child in node.children]
        return [link for parent, child in edges for link in ((parent, child), (child, parent))]

    @property
    def diameter(self) -> int:
        """An upper bound on the links between any two agents."""
        return self.directed[0].diameter if self.directed else 2 * self.neighbourhoods[0].height


def has_one_way_link(graph: Graph) -> bool:
    return graph.is_directed() and any(i not in graph.adj[j] for i, j in links_of(graph))


def neighbourhoods_of(graph: Graph) -> list[Neighbourhood]:
    """The graph must be undirected."""
    root = graph_centre(graph)
    neighbours = [tuple(sorted(graph.adj[agent])) for agent in range(len(graph))]
    parents: dict[int, int | None] = {root: None}
    children: dict[int, tuple[int, ...]] = {}
    queue = [root]
    for agent in queue:
        children[agent] = tuple(other for other in neighbours[agent] if other not in parents)
        parents |= dict.fromkeys(children[agent], agent)
        queue += children[agent]
    height = max(distances_from(graph, root).values())
    connectivity = _connectivity(graph)
    return [
        Neighbourhood(agent, neighbours[agent], parents[agent], children[agent], len(graph), height, connectivity)
        for agent in range(len(graph))
    ]


def directed_neighbourhoods_of(graph: Graph) -> list[DirectedNeighbourhood]:
    backward = graph.to_directed().reverse()
    diameter = graph_diameter(graph)
    return [
        DirectedNeighbourhood(agent, tuple(sorted(backward.adj[agent])), tuple(sorted(graph.adj[agent])), diameter)
        for agent in range(len(graph))
    ]


def _connectivity(graph: Graph) -> float:
    size = len(graph)
    if size == 1:
        return 1.0
    if size > _MAX_DENSE_NODES:
        lambda_2 = _estimate_algebraic_connectivity(graph)
    else:
        adjacency = np.zeros((size, size))
        adjacency[tuple(zip(*links_of(graph), strict=True))] = 1.0
        laplacian = np.diag(adjacency.sum(axis=1)) - adjacency
        lambda_2 = np.linalg.eigvalsh(laplacian)[1]
    return float(np.sqrt(lambda_2 * _degrees(graph).sum() / size))


def _degrees(graph: Graph) -> Indices:
    return np.array([len(graph.adj[node]) for node in graph])


def _estimate_algebraic_connectivity(graph: Graph) -> float:
    """By a few steps of LOBPCG, as it only sets ADMM's penalty.

    On a long graph, a cosine of the distance from one end is close to the eigenvector, and so a good start.
    """
    import networkx as nx
    from scipy.sparse.linalg import lobpcg

    far_end = list(distances_from(graph, 0))[-1]
    distances = _distances(graph, far_end)
    wave = np.cos(np.pi * distances / distances.max())
    start = np.column_stack([wave, np.random.default_rng(0).normal(size=len(graph))])
    laplacian = nx.laplacian_matrix(to_networkx(graph)).astype(float)
    with warnings.catch_warnings(action="ignore"):  # That it has not converged.
        eigenvalues = lobpcg(laplacian, start, Y=np.ones((len(graph), 1)), largest=False, maxiter=200)[0]
    return float(min(eigenvalues))


def graph_centre(graph: Graph) -> int:
    """The first of the nodes with the least eccentricity."""

    def undecided(lower: Array, upper: Array) -> int | None:
        node = int(lower.argmin())
        return node if lower[node] < upper[node] else None

    return int(_eccentricity_bounds(graph, undecided).argmin())


def graph_diameter(graph: Graph) -> int:
    def undecided(lower: Array, upper: Array) -> int | None:
        node = int(upper.argmax())
        return node if upper[node] > lower.max() else None

    return int(_eccentricity_bounds(graph, undecided).max())


def _eccentricity_bounds(graph: Graph, undecided: Callable[[Array, Array], int | None]) -> Array:
    """Lower bounds on the eccentricities, tightened until `undecided` finds no node in the lower and upper bounds.

    A node's eccentricity e(v) is its distance to the farthest node. Searches from and to v bound that of every w:

        max(d(w, v), e(v) - d(v, w))  <=  e(w)  <=  d(w, v) + e(v)

    So only the nodes that these bounds leave in doubt need a search of their own. On a ring or a torus that would be
    every node. But there a rotation maps any node to any other, so all have the same eccentricity. In a tree, the
    farthest node from any other is one of the two ends of a longest path.
    """
    size = len(graph)
    if _is_rotation_symmetric(graph):
        return np.full(size, _distances(graph, 0).max())
    if not graph.is_directed() and _degrees(graph).sum() == 2 * (size - 1):  # A tree
        from_one_end = _distances(graph, int(_distances(graph, 0).argmax()))
        from_other_end = _distances(graph, int(from_one_end.argmax()))
        return np.maximum(from_one_end, from_other_end)

    backward = graph.reverse() if graph.is_directed() else None
    lower, upper = np.zeros(size), np.full(size, np.inf)
    searched = np.zeros(size, dtype=bool)

    def search(node: int) -> Array:
        outward = _distances(graph, node)
        inward = outward if backward is None else _distances(backward, node)
        np.maximum(lower, np.maximum(inward, outward.max() - outward), out=lower)
        np.minimum(upper, inward + outward.max(), out=upper)
        searched[node] = True
        return outward

    while (node := undecided(lower, upper)) is not None:
        # The farthest node raises the lower bounds most, and a central one lowers the upper bounds most.
        farthest = int(search(node).argmax())
        for other in {farthest, int(lower.argmin())}:
            if not searched[other]:
                search(other)
    return lower


def _distances(graph: Graph, source: int) -> Array:
    by_node = distances_from(graph, source)
    distances = np.empty(len(graph))
    distances[np.fromiter(by_node, int)] = np.fromiter(by_node.values(), int)
    return distances


def _is_rotation_symmetric(graph: Graph) -> bool:
    """Whether it is a cycle; or its nodes, in order, fill a table whose rows and columns can both be rotated."""
    size = len(graph)
    degrees = _degrees(graph)
    if np.ptp(degrees):
        return False
    if degrees[0] == 1 or (degrees[0] == 2 and not has_one_way_link(graph)):
        return True

    def is_invariant(table: Indices, axis: int) -> bool:
        rotated = np.roll(table, 1, axis=axis).ravel().tolist()
        return all(rotated[j] in graph.adj[rotated[i]] for i, j in links_of(graph))

    tables = (np.arange(size).reshape(rows, -1) for rows in range(1, size // 2 + 1) if size % rows == 0)
    return any(is_invariant(table, 0) and is_invariant(table, 1) for table in tables)
