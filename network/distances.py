"""The centre and the diameter of a strongly connected graph on the nodes 0 to n - 1, from few breadth-first searches.

A node's eccentricity e(v) is its distance to the farthest node. Searches from and to v bound that of every w:

    max(d(w, v), e(v) - d(v, w))  <=  e(w)  <=  d(w, v) + e(v)

So only nodes that these bounds leave in doubt need a search of their own. On a ring or a torus that would be
every node. But there a rotation maps any node to any other, so all have the same eccentricity. In a tree, the
farthest node from any other is one of the two ends of a longest path.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from ..arrays import Array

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
