"""Graphs, the transport's refusals, and the all-reduce along the tree."""

from dataclasses import dataclass
from pathlib import Path

import networkx as nx
import numpy as np
import pytest

from netdro.common.errors import AgentError, InputError
from netdro.launch.config.network import TOPOLOGIES, NetworkSection
from netdro.network import graph_files, graphs
from netdro.network.allreduce import AllReduce, start_allreduce
from netdro.network.graph import to_networkx
from netdro.network.links import Conditions
from netdro.network.messages import Envelope, payload_bytes
from netdro.network.scheduler import RoundScheduler
from netdro.network.topology import Topology, _estimate_algebraic_connectivity, neighbourhoods_of
from netdro.network.transport import LocalTransport
from netdro.network.world import LocalWorld


def graph_of(seed=0, **keys):
    return to_networkx(NetworkSection.model_validate(keys).graph(seed))


@pytest.mark.parametrize("agents", [1, 2, 12])
@pytest.mark.parametrize("topology", sorted(set(TOPOLOGIES) - {"random_regular"}))
def test_every_topology_is_connected_and_counts_from_zero(topology, agents):
    graph = graph_of(topology=topology, agents=agents)
    assert sorted(graph) == list(range(agents))
    assert nx.is_connected(graph)


@pytest.mark.parametrize("agents", [1, 2, 6, 12, 35])
def test_the_named_graphs_and_their_trees_are_those_of_networkx(agents):
    rows = {6: 2, 12: 3, 35: 5}.get(agents, 1)
    expected = {
        "path": nx.path_graph(agents),
        "star": nx.star_graph(agents - 1),
        "complete": nx.complete_graph(agents),
        "tree": nx.full_rary_tree(2, agents),
        "grid": nx.convert_node_labels_to_integers(nx.grid_2d_graph(rows, agents // rows)),
        "torus": nx.convert_node_labels_to_integers(nx.grid_2d_graph(rows, agents // rows, periodic=True)),
    }
    for topology, graph in expected.items():
        built = NetworkSection(topology=topology, agents=agents).graph(0)
        assert nx.utils.edges_equal(built.edges, graph.edges)
        tree = nx.bfs_tree(graph, min(nx.center(graph)), sort_neighbors=sorted)
        assert {(node.agent, child) for node in neighbourhoods_of(built) for child in node.children} == set(tree.edges)


def test_random_graphs_follow_the_seed():
    first, again, other = (graph_of(seed, topology="random_regular", agents=20, degree=3) for seed in (1, 1, 2))
    assert {degree for _, degree in first.degree} == {3}
    assert set(first.edges) == set(again.edges) != set(other.edges)


@pytest.mark.parametrize("suffix", [".graphml", ".gml", ".txt"])
def test_graph_files(tmp_path, suffix):
    graph, path = nx.lollipop_graph(4, 8), tmp_path / f"graph{suffix}"
    {".graphml": nx.write_graphml, ".gml": nx.write_gml, ".txt": nx.write_edgelist}[suffix](graph, path)
    assert nx.utils.edges_equal(graph_files.read(path).edges, graph.edges)


def test_a_damaged_graph_file_is_named(tmp_path):
    (tmp_path / "bad.graphml").write_text("<graphml")
    with pytest.raises(InputError, match=r"bad\.graphml: cannot be read"):
        graph_files.read(tmp_path / "bad.graphml")


@pytest.mark.parametrize("link", [(0, 2), (1, 0), (0, 0)])
def test_the_transport_refuses_what_is_not_a_link(link):
    with pytest.raises(ValueError, match="no link"):
        LocalTransport([(0, 1), (1, 2)]).exchange([Envelope(*link, 1.0)])


@dataclass(frozen=True)
class Amount:
    value: float

    def merge(self, other):
        return Amount(self.value + other.value)


class Adder:
    def __init__(self, neighbourhood, value):
        self.sum = start_allreduce(neighbourhood, Amount(value))
        self.steps = 0

    @property
    def done(self):
        return self.sum.total is not None

    def step(self, inbox):
        self.steps += 1
        return self.sum.advance(inbox)


def transport_for(graph):
    return LocalTransport(list(graph.to_directed().edges))


@pytest.mark.parametrize("graph", [nx.empty_graph(1), nx.path_graph(2), nx.lollipop_graph(4, 7), nx.cycle_graph(9)])
def test_all_agents_get_the_same_sum_in_the_same_round(graph):
    values = np.random.default_rng(0).normal(size=len(graph))
    nodes = {
        neighbourhood.agent: Adder(neighbourhood, values[neighbourhood.agent])
        for neighbourhood in neighbourhoods_of(graph)
    }
    list(scheduler := RoundScheduler(nodes, transport_for(graph)))
    assert {node.steps for node in nodes.values()} == {2 * nx.radius(graph) + 1}
    assert len({node.sum.total for node in nodes.values()}) == 1
    assert nodes[0].sum.total.value == pytest.approx(values.sum())
    assert sum(sent.bytes_to.total() for sent in scheduler.traffic.values()) == 8 * 2 * (len(graph) - 1)


@pytest.mark.parametrize(
    "graph", [graphs.ring(1100), graphs.grid(1200), graphs.random_regular(1100, 4, 0), graphs.star(1101)]
)
def test_the_connectivity_of_a_large_graph_is_near_its_eigenvalue(graph):
    exact = np.linalg.eigvalsh(nx.laplacian_matrix(to_networkx(graph)).toarray())[1]
    assert _estimate_algebraic_connectivity(graph) == pytest.approx(exact, rel=0.05)


def test_a_directed_only_topology_has_a_size_and_links_but_no_tree():
    topology = Topology.directed_only(graphs.ring(3, directed=True), Conditions())
    assert (topology.size, topology.diameter) == (3, 2)
    assert (topology.links, topology.tree_links) == ([(0, 1), (1, 2), (2, 0)], [])
    assert AllReduce(LocalWorld(), topology).sum("", [1, 2, 3]) == 6


def test_a_failure_names_the_agent():
    graph = nx.path_graph(3)
    nodes = {
        neighbourhood.agent: Adder(neighbourhood, None if neighbourhood.agent == 1 else 1.0)
        for neighbourhood in neighbourhoods_of(graph)
    }
    with pytest.raises(AgentError, match="agent 1 failed: TypeError"):
        list(RoundScheduler(nodes, transport_for(graph)))


def test_a_message_that_cannot_be_measured_is_refused():
    assert payload_bytes((np.zeros(5), Amount(1.0), None)) == 48
    with pytest.raises(TypeError):
        payload_bytes(object())


GML = 'graph [ node [ id 0 label "0" ] node [ id 1 label "1" ] edge [ source 0 target 1 ] ]'
GRAPHML = (
    '<graphml xmlns="http://graphml.graphdrawing.org/xmlns"> <key id="w" for="edge" attr.name="w" attr.type="int" > '
    '<default> 1 </default> </key> <graph edgedefault="undirected" > <node id="a" /> <node id="b" /> '
    '<edge source="a" target="b" > <data key="w" > 2 </data> </edge> </graph> </graphml>'
)
GRAPH_FILES = {"g.gml": GML, "g.graphml": GRAPHML, "g.csv": "from , to \n 0 , 1"}


@pytest.mark.parametrize(
    ("name", "text", "complaint"),
    [
        ("g.gml", "graph 1", "not well formed as GML. The form is: graph"),
        ("g.gml", "graph [ node [ id [ a 1 ] ] ]", "not well formed as GML"),
        ("g.graphml", GRAPHML.replace("<default> 1 </default>", "<default/>"), "each <default> and <data> a value"),
        ("g.graphml", GRAPHML.replace('"int"', '"whole"'), "a known attr.type"),
        ("g.graphml", GRAPHML.replace('target="b"', ""), "no source or no target"),
        ("g.txt", "a," + "b" * 200_000, "field larger"),
    ],
    ids=range(6),
)
def test_a_malformed_graph_file_is_explained(name, text, complaint):
    Path(name).write_text(text)
    with pytest.raises(InputError, match=f"{name}: cannot be read as a graph: .*{complaint}"):
        graph_files.read(Path(name))


@pytest.mark.parametrize("name", GRAPH_FILES)
def test_any_damage_to_a_graph_file_is_read_or_refused(name):
    (path := Path(name)).write_text(text := GRAPH_FILES[name])
    assert list(graph_files.read(path).edges) == [(0, 1)]
    words, refused = text.split(" "), 0
    for position in range(len(words)):
        for damage in ("", "[", "]", "[ a 1 ]", '"', "1e999", "9" * 5000, "\0", "id 1", "directed 1", "<node/>"):
            path.write_text(" ".join([*words[:position], damage, *words[position + 1 :]]))
            try:
                graph_files.read(path)
            except InputError:
                refused += 1
    assert refused


@pytest.mark.parametrize("graph", [graphs.ring(9), graphs.binary_tree(12), graphs.grid(12), graphs.star(1)])
def test_a_sum_within_one_process_has_the_bits_of_one_by_messages(graph):
    random = np.random.default_rng(0)
    values = list(random.normal(size=(len(graph), 50)) * 10.0 ** random.integers(-8, 8, size=(len(graph), 50)))
    topology, logged = Topology.of(graph, Conditions()), LocalWorld()
    logged.log.hold()
    direct, by_messages = (AllReduce(world, topology).sum("values", values) for world in (LocalWorld(), logged))
    assert direct.tobytes() == by_messages.tobytes()
