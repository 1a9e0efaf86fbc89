"""Graphs, the transport's refusals, and sums along the tree."""

from dataclasses import dataclass

import networkx as nx
import numpy as np
import pytest

from netdro.errors import AgentError, InputError
from netdro.launch.config.network import TOPOLOGIES, NetworkSection
from netdro.network import graphs
from netdro.network.messages import Envelope, payload_bytes
from netdro.network.places import _rough_connectivity, places
from netdro.network.rounds import Rounds
from netdro.network.sums import TreeSum
from netdro.network.transport import LocalTransport


def graph_of(seed=0, **keys):
    return NetworkSection.model_validate(keys).graph(seed)


@pytest.mark.parametrize("agents", [1, 2, 12])
@pytest.mark.parametrize("topology", sorted(set(TOPOLOGIES) - {"random_regular"}))
def test_every_topology_is_connected_and_counts_from_zero(topology, agents):
    graph = graph_of(topology=topology, agents=agents)
    assert sorted(graph) == list(range(agents))
    assert nx.is_connected(graph)


def test_random_graphs_follow_the_seed():
    first, again, other = (graph_of(seed, topology="random_regular", agents=20, degree=3) for seed in (1, 1, 2))
    assert {degree for _, degree in first.degree} == {3}
    assert set(first.edges) == set(again.edges) != set(other.edges)


@pytest.mark.parametrize("suffix", [".graphml", ".gml", ".txt"])
def test_graph_files(tmp_path, suffix):
    graph, path = nx.lollipop_graph(4, 8), tmp_path / f"graph{suffix}"
    {".graphml": nx.write_graphml, ".gml": nx.write_gml, ".txt": nx.write_edgelist}[suffix](graph, path)
    assert nx.utils.edges_equal(graphs.read(path).edges, graph.edges)


def test_a_damaged_graph_file_is_named(tmp_path):
    (tmp_path / "bad.graphml").write_text("<graphml")
    with pytest.raises(InputError, match=r"bad\.graphml: cannot be read"):
        graphs.read(tmp_path / "bad.graphml")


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
    def __init__(self, place, value):
        self.sum, self.steps = TreeSum(place, Amount(value)), 0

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
    nodes = {place.agent: Adder(place, values[place.agent]) for place in places(graph)}
    list(rounds := Rounds(nodes, transport_for(graph)))
    assert {node.steps for node in nodes.values()} == {2 * nx.radius(graph) + 1}
    assert len({node.sum.total for node in nodes.values()}) == 1
    assert nodes[0].sum.total.value == pytest.approx(values.sum())
    assert sum(sent.bytes_to.total() for sent in rounds.traffic.values()) == 8 * 2 * (len(graph) - 1)


@pytest.mark.parametrize(
    "graph", [nx.cycle_graph(1100), graphs.grid(1200), graphs.random_regular(1100, 4, 0), nx.star_graph(1100)]
)
def test_the_connectivity_of_a_large_graph_is_near_its_eigenvalue(graph):
    exact = np.linalg.eigvalsh(nx.laplacian_matrix(graph).toarray())[1]
    assert _rough_connectivity(graph) == pytest.approx(exact, rel=0.05)


def test_a_failure_names_the_agent():
    graph = nx.path_graph(3)
    nodes = {place.agent: Adder(place, None if place.agent == 1 else 1.0) for place in places(graph)}
    with pytest.raises(AgentError, match="agent 1 failed: TypeError"):
        list(Rounds(nodes, transport_for(graph)))


def test_a_message_that_cannot_be_measured_is_refused():
    assert payload_bytes((np.zeros(5), Amount(1.0), None)) == 48
    with pytest.raises(TypeError):
        payload_bytes(object())
