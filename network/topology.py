"""What the agents are told about their graph before a run: neighbours, a spanning tree, and a few global figures.

The graph is strongly connected, and its nodes are 0 to n - 1. The tree is a breadth-first one from the graph's centre,
so that an all-reduce takes the fewest rounds.
"""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np

from ..common.arrays import Array
from .links import Conditions
from .transport import Link

if TYPE_CHECKING:
    import networkx as nx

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
    def of(cls, graph: "nx.Graph", conditions: Conditions) -> Self:
        directed = directed_neighbourhoods_of(graph) if has_one_way_link(graph) else []
        return cls(neighbourhoods_of(graph.to_undirected()), directed, conditions)

    @classmethod
    def directed_only(cls, graph: "nx.Graph", conditions: Conditions) -> Self:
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


def has_one_way_link(graph: "nx.Graph") -> bool:
    return graph.is_directed() and any(not graph.has_edge(j, i) for i, j in graph.edges)


def neighbourhoods_of(graph: "nx.Graph") -> list[Neighbourhood]:
    """The graph must be undirected."""
    import networkx as nx

    root = graph_centre(graph)
    tree = nx.bfs_tree(graph, root, sort_neighbors=sorted)
    height = int(max(nx.shortest_path_length(tree, root).values()))
    connectivity = _connectivity(graph)
    return [
        Neighbourhood(
            agent=agent,
            neighbours=tuple(sorted(graph[agent])),
            parent=next(tree.predecessors(agent), None),
            children=tuple(sorted(tree.successors(agent))),
            agents=len(graph),
            height=height,
            connectivity=connectivity,
        )
        for agent in range(len(graph))
    ]


def directed_neighbourhoods_of(graph: "nx.Graph") -> list[DirectedNeighbourhood]:
    digraph = graph.to_directed()
    diameter = graph_diameter(graph)
    return [
        DirectedNeighbourhood(agent, tuple(sorted(digraph.pred[agent])), tuple(sorted(digraph.succ[agent])), diameter)
        for agent in range(len(graph))
    ]


def _connectivity(graph: "nx.Graph") -> float:
    import networkx as nx

    if len(graph) == 1:
        return 1.0
    if len(graph) > _MAX_DENSE_NODES:
        lambda_2 = _estimate_algebraic_connectivity(graph)
    else:
        adjacency = nx.to_numpy_array(graph)
        laplacian = np.diag(adjacency.sum(axis=1)) - adjacency
        lambda_2 = np.linalg.eigvalsh(laplacian)[1]
    return float(np.sqrt(lambda_2 * 2 * graph.number_of_edges() / len(graph)))


def _estimate_algebraic_connectivity(graph: "nx.Graph") -> float:
    """By a few steps of LOBPCG, as it only sets ADMM's penalty.

    On a long graph, a cosine of the distance from one end is close to the eigenvector, and so a good start.
    """
    import networkx as nx
    from scipy.sparse.linalg import lobpcg

    agents = range(len(graph))
    far_end = list(nx.single_source_shortest_path_length(graph, 0))[-1]
    distances = nx.single_source_shortest_path_length(graph, far_end)
    wave = np.cos(np.pi * np.array([distances[agent] for agent in agents]) / max(distances.values()))
    start = np.column_stack([wave, np.random.default_rng(0).normal(size=len(graph))])
    laplacian = nx.laplacian_matrix(graph, agents).astype(float)
    with warnings.catch_warnings(action="ignore"):  # That it has not converged.
        eigenvalues = lobpcg(laplacian, start, Y=np.ones((len(graph), 1)), largest=False, maxiter=200)[0]
    return float(min(eigenvalues))


def graph_centre(graph: "nx.Graph") -> int:
    """The first of the nodes with the least eccentricity."""

    def undecided(lower: Array, upper: Array) -> int | None:
        node = int(lower.argmin())
        return node if lower[node] < upper[node] else None

    return int(_eccentricity_bounds(graph, undecided).argmin())


def graph_diameter(graph: "nx.Graph") -> int:
    def undecided(lower: Array, upper: Array) -> int | None:
        node = int(upper.argmax())
        return node if upper[node] > lower.max() else None

    return int(_eccentricity_bounds(graph, undecided).max())


def _eccentricity_bounds(graph: "nx.Graph", undecided: Callable[[Array, Array], int | None]) -> Array:
    """Lower bounds on the eccentricities, tightened until `undecided` finds no node in the lower and upper bounds.

    A node's eccentricity e(v) is its distance to the farthest node. Searches from and to v bound that of every w:

        max(d(w, v), e(v) - d(v, w))  <=  e(w)  <=  d(w, v) + e(v)

    So only the nodes that these bounds leave in doubt need a search of their own. On a ring or a torus that would be
    every node. But there a rotation maps any node to any other, so all have the same eccentricity. In a tree, the
    farthest node from any other is one of the two ends of a longest path.
    """
    import networkx as nx

    size = len(graph)
    forward = nx.to_scipy_sparse_array(graph, range(size), dtype=float, weight=None)  # pyright: ignore[reportArgumentType]
    # The graph searches of SciPy 1.13 take only 32-bit indices.
    forward.indices = forward.indices.astype(np.int32)
    forward.indptr = forward.indptr.astype(np.int32)
    if _is_rotation_symmetric(forward):
        return np.full(size, _distances(forward, 0).max())
    if not graph.is_directed() and forward.nnz == 2 * (size - 1):  # A tree
        from_one_end = _distances(forward, int(_distances(forward, 0).argmax()))
        from_other_end = _distances(forward, int(from_one_end.argmax()))
        return np.maximum(from_one_end, from_other_end)

    backward = forward.T.tocsr() if graph.is_directed() else None
    lower, upper = np.zeros(size), np.full(size, np.inf)
    searched = np.zeros(size, dtype=bool)

    def search(node: int) -> Array:
        outward = _distances(forward, node)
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


def _distances(adjacency: Any, source: int) -> Array:
    from scipy.sparse.csgraph import dijkstra

    return dijkstra(adjacency, indices=source)


def _is_rotation_symmetric(adjacency: Any) -> bool:
    """Whether it is a cycle; or its nodes, in order, fill a table whose rows and columns can both be rotated."""
    size = adjacency.shape[0]
    degrees = np.diff(adjacency.indptr)
    if np.ptp(degrees):
        return False
    if degrees[0] == 1 or (degrees[0] == 2 and not (adjacency != adjacency.T).nnz):
        return True

    def is_invariant(table: np.ndarray, axis: int) -> bool:
        order = np.roll(table, 1, axis=axis).ravel()
        return not (adjacency[order][:, order] != adjacency).nnz

    tables = (np.arange(size).reshape(rows, -1) for rows in range(1, size // 2 + 1) if size % rows == 0)
    return any(is_invariant(table, 0) and is_invariant(table, 1) for table in tables)
