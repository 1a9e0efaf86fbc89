"""A user's semi-infinite program. Their function gives each agent's part, so there is no data to read."""

from dataclasses import replace

from ...common.arrays import Array
from ...common.errors import InputError
from ...common.text import counted
from ...network.allreduce import AllReduce
from ...network.world import World
from ...problems.sip import SemiInfinite
from ..capacity import Capacity, Sizes
from ..config import user_code
from ..config.losses import numbered
from ..config.problem import SipSection
from ..config.schema import Config
from ..instance import Inputs, Instance
from ..store.record import RunRecord
from .graph import graph_of, topology_of

_KEY = "problem.python"


def load(config: Config, world: World) -> Inputs[int]:
    """Its `data` is the number of parts that the user's function is asked for."""
    assert isinstance(config.problem, SipSection)
    topology = topology_of(config, world)
    parts = topology.size or (len(graph_of(config)) if config.network else 1)
    allreduce = AllReduce(world, topology)
    agents = topology.size or 1
    sizes = Sizes(agents=len(world.local_agents(agents)), rows=0, columns=0, variables=config.problem.size)
    Capacity(config, allreduce, sizes, agents).require()
    return Inputs(allreduce, topology, parts)


def build(config: Config, inputs: Inputs[int]) -> Instance:
    from ...oracles.sip import LocalSip  # It loads CVXPY, which takes a second.

    section = config.problem
    assert isinstance(section, SipSection)
    world = inputs.allreduce.world
    names = numbered(section.size)

    def local_problems() -> dict[int, LocalSip]:
        decision = section.decision.build(names, "problem.decision")
        part_of = user_code.load_function(section.python, _KEY)
        with user_code.as_input_error(_KEY):
            parts = [(agent, part_of(agent, inputs.data)) for agent in world.local_agents(inputs.data)]
            if not all(isinstance(part, SemiInfinite) for _, part in parts):
                raise InputError(f"{_KEY}: the function must take (agent, agents), and return a netdro.SemiInfinite.")
            if not inputs.topology.size:
                return {0: LocalSip(decision, parts)}
            return {agent: LocalSip(decision, [(agent, part)]) for agent, part in parts}

    sample_counts = [0] * (inputs.topology.size or 1)
    return Instance(inputs.allreduce, inputs.topology, world.on_all_ranks(local_problems), names, sample_counts)


def describe(config: Config, inputs: Inputs[int], instance: Instance) -> list[tuple[str, str]]:
    size = f"{counted(len(instance.names), 'shared variable')}, in {counted(inputs.data, 'share')}"
    return [("problem", f"semi-infinite program, {size}"), *config.method.describe(instance)]


def with_private_variables(record: RunRecord, points: list[Array | None]) -> RunRecord:
    """Each agent's point is the shared x, and then its private variables."""
    agents = [
        replace(agent, private=None if point is None else point[len(record.names) :].tolist())
        for agent, point in zip(record.agents, points, strict=True)
    ]
    return replace(record, agents=agents)
