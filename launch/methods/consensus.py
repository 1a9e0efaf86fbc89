"""Randomized constraints consensus, for uncertain linear programs."""

from math import inf
from typing import Any

from ...common.streams import Stream, stream
from ...common.text import counted
from ...oracles.verification import sample_count
from ..config.algorithm import ConsensusSection
from ..instance import Instance, LocalLp
from .method import Method, NetworkAgent


class ConstraintsConsensus(Method[ConsensusSection]):
    name = "constraints_consensus"
    section = ConsensusSection
    kinds = ("robust_lp",)
    distributed = has_agents = needs_network = True
    splits_cost = False

    @property
    def stored(self) -> dict[str, type]:
        from ...agents.consensus import Update
        from ...solvers.subproblems import bases

        return {"Basis": bases.Basis, "Rows": bases.NamedRows, "Update": Update}

    @property
    def reliable(self) -> bool:
        return False

    def agents(self, instance: Instance[LocalLp]) -> dict[int, NetworkAgent]:
        return {agent: self._agent(agent, instance) for agent in instance.local_problems}

    def _agent(self, agent: int, instance: Instance[LocalLp]) -> NetworkAgent:
        from ...agents.consensus import ConsensusAgent, ConsensusParameters

        local, topology = instance.local_problems[agent], instance.topology
        epsilon, delta = self.settings.levels_of(agent, topology.size)
        limit = "max_changes" if topology.conditions.asynchronous else "max_rounds"
        parameters = ConsensusParameters(
            local.cost,
            local.box,
            local.common_rows,
            epsilon,
            delta,
            local.units,
            topology.conditions.faults.lossy,
            **{limit: self.settings.max_rounds or inf},
        )
        random = stream(instance.seed, Stream.VERIFICATION, agent)
        return ConsensusAgent(topology.directed[agent], parameters, local.constraints, random)

    def describe(self, instance: Instance[LocalLp]) -> list[tuple[str, str]]:
        topology = instance.topology
        shape = [
            counted(topology.size, "agent"),
            counted(len(topology.links), "one-way link"),
            f"diameter {topology.diameter}",
            *topology.conditions.describe(),
        ]
        levels = (self.settings.levels_of(agent, topology.size) for agent in range(topology.size))
        fewest = min(sample_count(1, epsilon, delta) for epsilon, delta in levels)
        draws = f"{fewest:,} draws or more per verification" if instance.first.is_uncertain else "with no uncertainty"
        rows = counted(len(instance.names), "row")
        return [
            ("network", ", ".join(shape)),
            ("method", f"{self.name}, {draws}"),
            ("on the links", f"bases of {rows}, which may be an agent's own, and counters"),
        ]

    def from_format_1(self, fields: dict[str, Any]) -> dict[str, Any]:
        return fields | {"growth": 1.0}
