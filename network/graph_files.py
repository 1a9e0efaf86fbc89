"""Reading a graph from a file."""

import csv
from contextlib import suppress
from pathlib import Path

import networkx as nx

from ..common.errors import InputError
from ..common.text import decode, folded
from .graph import Graph
from .graphs import numbered_edges

_FORMATS = {".graphml": "GraphML", ".xml": "GraphML", ".gml": "GML"}
_FORMAT_ADVICE = {
    "GraphML": " Each <key> needs a known attr.type, and each <default> and <data> a value of that type.",
    "GML": " The form is: graph [ node [ id 0 ] node [ id 1 ] edge [ source 0 target 1 ] ].",
}
_HEADERS = {("source", "target"), ("from", "to"), ("src", "dst"), ("node1", "node2"), ("sender", "receiver")}


def read(path: Path, directed: bool = False) -> Graph:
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
    return Graph(len(graph), edges, graph.is_directed())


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
