"""The centre and the diameter of a strongly connected graph on the nodes 0 to n - 1, from few breadth-first searches.

A node's eccentricity e(v) is its distance to the farthest node. Searches from and to v bound that of every w:

    max(d(w, v), e(v) - d(v, w))  <=  e(w)  <=  d(w, v) + e(v)

So only nodes that these bounds leave in doubt need a search of their own. On a ring or a torus that would be
every node. But there a rotation maps any node to any other, so all have the same eccentricity. In a tree, the
farthest node from any other is one of the two ends of a longest path.

What an agent is told about the graph before the run.
"""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from ..common.arrays import Array

if TYPE_CHECKING:
    import networkx as nx


def graph_centre(graph: "nx.Graph") -> int:
    """The first of the nodes with the least eccentricity."""
    return int(_eccentricity_bounds(graph, _candidate_for_centre).argmin())


def graph_diameter(graph: "nx.Graph") -> int:
    return int(_eccentricity_bounds(graph, _candidate_for_diameter).max())


def _candidate_for_centre(lower: Array, upper: Array) -> int | None:
    node = int(lower.argmin())
    return node if lower[node] < upper[node] else None


def _candidate_for_diameter(lower: Array, upper: Array) -> int | None:
    node = int(upper.argmax())
    return node if upper[node] > lower.max() else None


def _eccentricity_bounds(graph: "nx.Graph", candidate: Callable[[Array, Array], int | None]) -> Array:
    """A lower bound for each node, once the lower and upper bounds leave no candidate for a search."""
    import networkx as nx

    size = len(graph)
    forward = nx.to_scipy_sparse_array(graph, range(size), dtype=float, weight=None)  # pyright: ignore[reportArgumentType]
    # The graph searches of SciPy 1.13 take only 32-bit indices.
    forward.indices, forward.indptr = forward.indices.astype(np.int32), forward.indptr.astype(np.int32)
    if _is_rotation_symmetric(forward):
        return np.full(size, _distances(forward, 0).max())
    if not graph.is_directed() and forward.nnz == 2 * (size - 1):
        from_one_end = _distances(forward, int(_distances(forward, 0).argmax()))
        return np.maximum(from_one_end, _distances(forward, int(from_one_end.argmax())))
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

    while (node := candidate(lower, upper)) is not None:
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
    size, degrees = adjacency.shape[0], np.diff(adjacency.indptr)
    if np.ptp(degrees):
        return False
    if degrees[0] == 1 or (degrees[0] == 2 and not (adjacency != adjacency.T).nnz):
        return True

    def survives(rotated: np.ndarray) -> bool:
        order = rotated.ravel()
        return not (adjacency[order][:, order] != adjacency).nnz

    tables = (np.arange(size).reshape(rows, -1) for rows in range(1, size // 2 + 1) if size % rows == 0)
    return any(survives(np.roll(table, 1, axis=0)) and survives(np.roll(table, 1, axis=1)) for table in tables)


if TYPE_CHECKING:
    import networkx as nx

_DENSE_LIMIT = 1000


@dataclass(frozen=True)
class Neighbourhood:
    """One agent's neighbours, its links in a spanning tree, and three figures about the whole graph."""

    agent: int
    neighbours: tuple[int, ...]
    parent: int | None
    children: tuple[int, ...]
    agents: int
    height: int
    """Edges from the tree's root to its deepest agent. No two agents are more than twice this apart."""
    connectivity: float
    """The geometric mean of the graph's mean degree and its algebraic connectivity."""


SINGLE_AGENT = Neighbourhood(0, (), None, (), agents=1, height=0, connectivity=1.0)


@dataclass(frozen=True)
class DirectedNeighbourhood:
    """Whom an agent ever hears, who ever hears it, and the most links that news must cross."""

    agent: int
    in_neighbours: tuple[int, ...]
    out_neighbours: tuple[int, ...]
    diameter: int


def directed_neighbourhoods_of(graph: "nx.Graph") -> list[DirectedNeighbourhood]:
    links, diameter = graph.to_directed(), graph_diameter(graph)
    return [
        DirectedNeighbourhood(agent, tuple(sorted(links.pred[agent])), tuple(sorted(links.succ[agent])), diameter)
        for agent in range(len(graph))
    ]


def neighbourhoods_of(graph: "nx.Graph") -> list[Neighbourhood]:
    """Every agent's place in a connected, undirected graph. The tree grows from the graph's centre."""
    import networkx as nx

    root = graph_centre(graph)
    tree = nx.bfs_tree(graph, root, sort_neighbors=sorted)
    height = int(max(nx.shortest_path_length(tree, root).values()))
    conductance = _conductance(graph)
    return [
        Neighbourhood(
            agent=agent,
            neighbours=tuple(sorted(graph[agent])),
            parent=next(tree.predecessors(agent), None),
            children=tuple(sorted(tree.successors(agent))),
            agents=len(graph),
            height=height,
            connectivity=conductance,
        )
        for agent in range(len(graph))
    ]


def _conductance(graph: "nx.Graph") -> float:
    import networkx as nx

    if len(graph) == 1:
        return 1.0
    if len(graph) > _DENSE_LIMIT:
        connectivity = _rough_connectivity(graph)
    else:
        adjacency = nx.to_numpy_array(graph)
        connectivity = np.linalg.eigvalsh(np.diag(adjacency.sum(axis=1)) - adjacency)[1]
    return float(np.sqrt(connectivity * 2 * graph.number_of_edges() / len(graph)))


def _rough_connectivity(graph: "nx.Graph") -> float:
    """It only sets a penalty, so a few steps will do. Distances from a far agent are a good start on a long graph."""
    import networkx as nx
    from scipy.sparse.linalg import lobpcg

    agents, far = range(len(graph)), list(nx.single_source_shortest_path_length(graph, 0))[-1]
    distances = nx.single_source_shortest_path_length(graph, far)
    wave = np.cos(np.pi * np.array([distances[agent] for agent in agents]) / max(distances.values()))
    start = np.column_stack([wave, np.random.default_rng(0).normal(size=len(graph))])
    laplacian = nx.laplacian_matrix(graph, agents).astype(float)
    with warnings.catch_warnings(action="ignore"):  # That it has not converged.
        return float(min(lobpcg(laplacian, start, Y=np.ones((len(graph), 1)), largest=False, maxiter=200)[0]))
