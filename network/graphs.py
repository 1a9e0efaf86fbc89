"""Named graphs, and the checks that a network must pass."""

from collections.abc import Callable, Iterable
from itertools import combinations, pairwise
from math import isqrt, log, pi, sqrt
from typing import TYPE_CHECKING, Any

from ..common.errors import InputError
from ..common.text import listed
from .graph import Graph, distances_from, to_networkx

if TYPE_CHECKING:
    import networkx as nx

_MAX_DRAWS = 200


def path(agents: int, directed: bool = False) -> Graph:
    return Graph(agents, pairwise(range(agents)), directed)


def ring(agents: int, directed: bool = False) -> Graph:
    graph = path(agents, directed)
    if agents > 1:
        graph.add_edge(agents - 1, 0)
    return graph


def star(agents: int) -> Graph:
    return Graph(agents, ((0, leaf) for leaf in range(1, agents)))


def complete(agents: int) -> Graph:
    return Graph(agents, combinations(range(agents), 2))


def binary_tree(agents: int) -> Graph:
    return Graph(agents, (((child - 1) // 2, child) for child in range(1, agents)))


def grid(agents: int, rows: int | None = None, periodic: bool = False) -> Graph:
    """A grid, as near to square as the number of agents allows unless `rows` is given. They fill it row by row."""
    rows = rows or max(k for k in range(1, isqrt(agents) + 1) if agents % k == 0)
    if agents % rows:
        raise InputError(f"network.rows: {agents} agents do not fill {rows} equal rows.")
    width = agents // rows
    columns = [range(first, agents, width) for first in range(width)]
    lines = columns + [range(first, first + width) for first in range(0, agents, width)]
    edges = [edge for line in lines for edge in pairwise(line)]
    if periodic:
        edges += [(line[0], line[-1]) for line in lines if len(line) > 2]
    return Graph(agents, edges)


def random_regular(agents: int, degree: int, seed: int) -> Graph:
    import networkx as nx

    if degree >= agents or degree * agents % 2:
        raise InputError(
            f"network.degree: no graph has {agents} agents of degree {degree}. "
            "The degree must be below the number of agents, and their product even."
        )
    return _connected_draw(lambda draw: nx.random_regular_graph(degree, agents, draw), seed, "degree")


def erdos_renyi(agents: int, probability: float | None, seed: int, directed: bool = False) -> Graph:
    """Each edge is present with the given probability, by default twice the connectivity threshold."""
    import networkx as nx

    chance = probability or min(1.0, 2 * log(agents + 1) / agents)
    return _connected_draw(lambda draw: nx.gnp_random_graph(agents, chance, draw, directed), seed, "probability")


def geometric(agents: int, distance: float | None, seed: int) -> Graph:
    """Agents at random points of the unit square, joined when within `distance`."""
    import networkx as nx

    radius = distance or sqrt(3 * log(agents + 1) / (pi * agents))
    return _connected_draw(lambda draw: nx.random_geometric_graph(agents, radius, seed=draw), seed, "distance")


def _connected_draw(draw: Callable[[int], "nx.Graph"], seed: int, key: str) -> Graph:
    for attempt in range(_MAX_DRAWS):
        drawn = draw(seed * _MAX_DRAWS + attempt)
        graph = Graph(len(drawn), drawn.edges, drawn.is_directed())
        if _is_connected(graph):
            return graph
    raise InputError(f"network.{key}: {_MAX_DRAWS} random graphs were all disconnected. Raise it.")


def from_edges(edges: Iterable[tuple[int, int]], agents: int, directed: bool = False) -> Graph:
    graph = Graph(agents, directed=directed)
    add_edges(graph, edges, "network.edges")
    return graph


def add_edges(graph: Graph, edges: Iterable[tuple[int, int]], key: str) -> None:
    for edge in edges:
        if not all(0 <= end < len(graph) for end in edge):
            raise InputError(f"{key}: {list(edge)} names no agent. They count from 0 to {len(graph) - 1}.")
        graph.add_edge(*edge)


def nodes_in_order(graph: "nx.Graph") -> list[Any]:
    """By number if all the nodes' names are whole numbers, and otherwise in the order in which they were added."""
    names = list(graph)
    if all(str(name).isdecimal() for name in names):
        names.sort(key=int)
    return names


def numbered_edges(graph: "nx.Graph") -> list[tuple[int, int]]:
    number = {name: index for index, name in enumerate(nodes_in_order(graph))}
    return [(number[u], number[v]) for u, v in graph.edges()]


def _is_connected(graph: Graph) -> bool:
    """Whether every agent can reach every other."""
    directions = [graph, graph.reverse()] if graph.is_directed() else [graph]
    return all(len(distances_from(each, 0)) == len(graph) for each in directions)


def _components(graph: "nx.Graph") -> list[list[int]]:
    """The groups of agents that can all reach one another."""
    import networkx as nx

    parts = nx.strongly_connected_components(graph) if isinstance(graph, nx.DiGraph) else nx.connected_components(graph)
    return sorted(map(sorted, parts))


def require_usable(graph: Graph, name: str) -> None:
    """Refuse a graph with no agents, a self-loop, or agents that cannot reach each other."""
    if len(graph) == 0:
        raise InputError("network: the graph has no agents.")
    agent = next((agent for agent in graph if agent in graph.adj[agent]), None)
    if agent is not None:
        raise InputError(f"network: agent {agent} has a self-loop. Remove the edge [{agent}, {agent}].")
    if not _is_connected(graph):
        components = _components(to_networkx(graph))
        shown = ", ".join(map(str, components[:10])) + (", ..." if len(components) > 10 else "")
        kind = "not strongly connected" if graph.is_directed() else "disconnected"
        raise InputError(f"network: {name} is {kind}. Its parts are {shown}. Add edges that join them.")


def require_maskable(graph: Graph) -> None:
    """The graph must be biconnected, because an agent knows the masks of all its own edges."""
    import networkx as nx

    if len(graph) < 3:
        raise InputError(
            f"network.masked: masks need three agents or more, and there are {len(graph)}. With two, each could "
            "subtract its own part from a total, and read the other's. Add a site, or remove the key."
        )
    undirected = to_networkx(graph.to_undirected())
    cut_vertex = min(nx.articulation_points(undirected), default=None)
    if cut_vertex is not None:
        without_it = undirected.subgraph(set(graph) - {cut_vertex})
        cut_off = list(map(str, min(_components(without_it), key=len)))
        raise InputError(
            f"network.masked: only agent {cut_vertex} links agent{'s' * (len(cut_off) > 1)} {listed(cut_off)} "
            "to the rest, so it could take off their masks and read their part of every sum. Use the topology ring, "
            "or add network.extra_edges until no one agent's removal parts the graph."
        )
