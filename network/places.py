"""What an agent is told about the graph before the run."""

import warnings
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from . import distances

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
    links, diameter = graph.to_directed(), distances.graph_diameter(graph)
    return [
        DirectedNeighbourhood(agent, tuple(sorted(links.pred[agent])), tuple(sorted(links.succ[agent])), diameter)
        for agent in range(len(graph))
    ]


def neighbourhoods_of(graph: "nx.Graph") -> list[Neighbourhood]:
    """Every agent's place in a connected, undirected graph. The tree grows from the graph's centre."""
    import networkx as nx

    root = distances.graph_centre(graph)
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
