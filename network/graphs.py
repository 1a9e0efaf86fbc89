"""Named graphs, graph files, and the checks that a network must pass."""

import csv
from collections.abc import Callable, Iterable
from contextlib import suppress
from math import isqrt, log, pi, sqrt
from pathlib import Path
from typing import Any

import networkx as nx

from ..common.errors import InputError
from ..common.text import decode, folded, listed

_MAX_DRAWS = 200
_FORMATS = {".graphml": "GraphML", ".xml": "GraphML", ".gml": "GML"}
_FORMAT_ADVICE = {
    "GraphML": " Each <key> needs a known attr.type, and each <default> and <data> a value of that type.",
    "GML": " The form is: graph [ node [ id 0 ] node [ id 1 ] edge [ source 0 target 1 ] ].",
}
_HEADERS = {("source", "target"), ("from", "to"), ("src", "dst"), ("node1", "node2"), ("sender", "receiver")}


def grid(agents: int, rows: int | None = None, periodic: bool = False) -> nx.Graph:
    """A grid, as near to square as the number of agents allows unless `rows` is given."""
    rows = rows or max(k for k in range(1, isqrt(agents) + 1) if agents % k == 0)
    if agents % rows:
        raise InputError(f"network.rows: {agents} agents do not fill {rows} equal rows.")
    return nx.convert_node_labels_to_integers(nx.grid_2d_graph(rows, agents // rows, periodic=periodic))


def ring(agents: int, directed: bool = False) -> nx.Graph:
    graph = nx.path_graph(agents, nx.DiGraph if directed else nx.Graph)
    if agents > 1:
        graph.add_edge(agents - 1, 0)
    return graph


def random_regular(agents: int, degree: int, seed: int) -> nx.Graph:
    if degree >= agents or degree * agents % 2:
        raise InputError(
            f"network.degree: no graph has {agents} agents of degree {degree}. "
            "The degree must be below the number of agents, and their product even."
        )
    return _connected_draw(lambda draw: nx.random_regular_graph(degree, agents, draw), seed, "degree")


def erdos_renyi(agents: int, probability: float | None, seed: int, directed: bool = False) -> nx.Graph:
    """Each edge is present with the given probability, by default twice the connectivity threshold."""
    chance = probability or min(1.0, 2 * log(agents + 1) / agents)
    return _connected_draw(lambda draw: nx.gnp_random_graph(agents, chance, draw, directed), seed, "probability")


def geometric(agents: int, distance: float | None, seed: int) -> nx.Graph:
    """Agents at random points of the unit square, joined when within `distance`."""
    radius = distance or sqrt(3 * log(agents + 1) / (pi * agents))
    return _connected_draw(lambda draw: nx.random_geometric_graph(agents, radius, seed=draw), seed, "distance")


def _connected_draw(draw: Callable[[int], nx.Graph], seed: int, key: str) -> nx.Graph:
    for attempt in range(_MAX_DRAWS):
        graph = draw(seed * _MAX_DRAWS + attempt)
        if len(_components(graph)) == 1:
            return graph
    raise InputError(f"network.{key}: {_MAX_DRAWS} random graphs were all disconnected. Raise it.")


def from_edges(edges: Iterable[tuple[int, int]], agents: int, directed: bool = False) -> nx.Graph:
    graph = nx.empty_graph(agents, nx.DiGraph if directed else nx.Graph)
    add_edges(graph, edges, "network.edges")
    return graph


def add_edges(graph: nx.Graph, edges: Iterable[tuple[int, int]], key: str) -> None:
    for edge in edges:
        if not all(end in graph for end in edge):
            raise InputError(f"{key}: {list(edge)} names no agent. They count from 0 to {len(graph) - 1}.")
        graph.add_edge(*edge)


def read(path: Path, directed: bool = False) -> nx.Graph:
    """Read GraphML, GML or an edge list."""
    kind = _FORMATS.get(path.suffix.lower(), "an edge list")
    try:
        if kind == "GraphML":
            graph = nx.read_graphml(path, node_type=_graphml_id)  # pyright: ignore[reportArgumentType]
        elif kind == "GML":
            graph = _by_numbered_labels(nx.parse_gml(decode(path.read_bytes()), label="id"))
        else:
            graph = _parse_edge_list(decode(path.read_bytes()), directed)
        graph = graph.to_directed() if directed else graph
        edges = numbered_edges(graph)
    except (OSError, ValueError, SyntaxError, csv.Error, nx.NetworkXError) as error:
        raise InputError(f"{path}: cannot be read as a graph: {error}") from error
    except Exception as error:  # NetworkX's parsers assume the format's structure, and fail in any way without it.
        raise InputError(
            f"{path}: cannot be read as a graph: it is not well formed as {kind}.{_FORMAT_ADVICE.get(kind, '')} "
            "Correct the file, or list the edges in a .txt file, with the two agents of an edge on each line."
        ) from error
    return from_edges(edges, len(graph), graph.is_directed())


def _graphml_id(name: str | None) -> str:
    """NetworkX would take a missing one for an agent named None."""
    if name is None:
        raise ValueError("a <node> has no id, or an <edge> has no source or no target")
    return name


def _by_numbered_labels(graph: nx.Graph) -> nx.Graph:
    """In GML an id is only a position in the file. If the labels are numbers, those are the agents'."""
    labels = {node: _canonical_name(str(label)) for node, label in graph.nodes(data="label")}  # pyright: ignore[reportArgumentType]
    numbered = all(map(str.isdecimal, labels.values())) and len(set(labels.values())) == len(graph)
    return nx.relabel_nodes(graph, labels) if numbered else graph


def nodes_in_order(graph: nx.Graph) -> list[Any]:
    """By number if all the nodes' names are whole numbers, and otherwise in the order in which they were added."""
    names = list(graph)
    if all(str(name).isdecimal() for name in names):
        names.sort(key=int)
    return names


def numbered_edges(graph: nx.Graph) -> list[tuple[int, int]]:
    number = {name: index for index, name in enumerate(nodes_in_order(graph))}
    return [(number[u], number[v]) for u, v in graph.edges()]


def _parse_edge_list(text: str, directed: bool) -> nx.Graph:
    """An edge is the first two cells of a line. Lines of words above lines of numbers are titles or a header."""
    rows = _first_two_cells(text)
    numbered = sum(len(ends) == 2 and all(map(str.isdecimal, ends)) for _, ends in rows)
    if numbered and 2 * numbered >= len(rows):
        first = next(k for k, (_, ends) in enumerate(rows) if len(ends) == 2 and any(map(str.isdecimal, ends)))
        rows = rows[first:]
        for line, ends in rows:
            if len(ends) == 2 and not all(map(str.isdecimal, ends)):
                raise ValueError(f"line {line} joins {ends[0]!r} and {ends[1]!r}, but the other agents are numbers")
    elif rows and tuple(rows[0][1]) in _HEADERS:
        rows = rows[1:]
    graph = nx.DiGraph() if directed else nx.Graph()
    for line, ends in rows:
        if len(ends) < 2 or not all(ends):
            raise ValueError(f"line {line} names one agent, but an edge has two ends")
        graph.add_edge(*ends)
    return graph


def _first_two_cells(text: str) -> list[tuple[int, list[str]]]:
    """Of each line that is not blank or a comment, with its number. The last line shows the separator."""
    lines = [(number, line.partition("#")[0].strip()) for number, line in enumerate(text.splitlines(), start=1)]
    lines = [(number, line) for number, line in lines if line.strip(",;\t ") and not line.startswith("sep=")]
    last_line = lines[-1][1] if lines else ""
    separator = next((mark for mark in "\t;,|" if mark in last_line), " ")
    rows = []
    for number, line in lines:
        cells = next(csv.reader([line.replace("\t", separator)], delimiter=separator, skipinitialspace=True))
        rows.append((number, [_canonical_name(cell) for cell in cells[:2]]))
    return rows


def _canonical_name(cell: str) -> str:
    """One spelling for each name, so that 01, 1.0 and 1 are the same agent."""
    with suppress(ValueError):
        if not cell.strip().isdecimal():
            number = float(cell.replace(",", "."))
            if number.is_integer():
                return str(int(number))
        return str(int(cell))
    return folded(cell)


def _components(graph: nx.Graph) -> list[list[int]]:
    """The groups of agents that can all reach one another."""
    parts = nx.strongly_connected_components(graph) if isinstance(graph, nx.DiGraph) else nx.connected_components(graph)
    return sorted(map(sorted, parts))


def require_usable(graph: nx.Graph, name: str) -> None:
    """Refuse a graph with no agents, a self-loop, or agents that cannot reach each other."""
    if len(graph) == 0:
        raise InputError("network: the graph has no agents.")
    agent = next(nx.nodes_with_selfloops(graph), None)
    if agent is not None:
        raise InputError(f"network: agent {agent} has a self-loop. Remove the edge [{agent}, {agent}].")
    components = _components(graph)
    if len(components) > 1:
        shown = ", ".join(map(str, components[:10])) + (", ..." if len(components) > 10 else "")
        kind = "not strongly connected" if graph.is_directed() else "disconnected"
        raise InputError(f"network: {name} is {kind}. Its parts are {shown}. Add edges that join them.")


def require_maskable(graph: nx.Graph) -> None:
    """The graph must be biconnected, because an agent knows the masks of all its own edges."""
    if len(graph) < 3:
        raise InputError(
            f"network.masked: masks need three agents or more, and there are {len(graph)}. With two, each could "
            "subtract its own part from a total, and read the other's. Add a site, or remove the key."
        )
    cut_vertex = min(nx.articulation_points(graph), default=None)
    if cut_vertex is not None:
        without_it = graph.subgraph(set(graph) - {cut_vertex})
        cut_off = list(map(str, min(_components(without_it), key=len)))
        raise InputError(
            f"network.masked: only agent {cut_vertex} links agent{'s' * (len(cut_off) > 1)} {listed(cut_off)} "
            "to the rest, so it could take off their masks and read their part of every sum. Use the topology ring, "
            "or add network.extra_edges until no one agent's removal parts the graph."
        )
