"""From the `network` section to the graph that the agents run on."""

from ...common.errors import InputError
from ...common.text import counted
from ...network.graph import Graph
from ...network.topology import Topology
from ...network.world import World
from ..config.network import require_topology_within_limits
from ..config.schema import Config
from ..methods.method import MethodRefusal
from ..ranks import require_agent_per_rank

_ABOUT = "the graph"


def graph_of(config: Config, ranks: int = 1, sites: int | None = None) -> Graph:
    """`sites` is their number, if a column of the data gives them."""
    assert config.network is not None
    graph = config.network.graph(config.seed, sites or config.implied_agents)
    if sites is not None and sites != len(graph):
        raise InputError(f"data.site: the table has {counted(sites, 'site')}, but the network has {len(graph)} agents.")
    require_agent_per_rank(ranks, len(graph))
    return graph


def _checked_graph(config: Config, ranks: int, sites: int | None = None) -> Graph:
    graph = graph_of(config, ranks, sites)
    config.algorithm.require_agents(len(graph))
    return graph


def agent_count(config: Config, world: World) -> int:
    """Without the graph if the config gives it, so that data which does not suit a large network is refused at once."""

    def count() -> int:
        assert config.network
        if config.network.topology is None or config.network.agents is None:
            return len(_checked_graph(config, world.size))
        require_topology_within_limits(config.network, config.network.agents)
        require_agent_per_rank(world.size, config.network.agents)
        return config.network.agents

    return world.on_root(count, _ABOUT, quotes_data=False)


def topology_of(config: Config, world: World, sites: int | None = None, spanning_tree: bool = True) -> Topology:
    """Rank 0 makes it for all. It is empty for a central method."""

    def make() -> Topology:
        if not (config.method.distributed and config.network):
            return Topology()
        graph = _checked_graph(config, world.size, sites)
        conditions = config.network.conditions(graph, config.seed)
        return Topology.of(graph, conditions) if spanning_tree else Topology.directed_only(graph, conditions)

    topology = world.on_root(make, _ABOUT, quotes_data=False)
    if topology.directed and (reason := config.unsupported_reason(one_way=True)):
        raise MethodRefusal(reason)
    return topology
