"""Randomized constraints consensus, for uncertain linear programs."""

from collections.abc import Mapping
from dataclasses import dataclass
from math import inf
from typing import Any, ClassVar

from ...agents.consensus import ConsensusAgent, Rules, Update
from ...arrays import Array
from ...network.places import DirectedPlace
from ...network.rounds import Conditions
from ...network.world import World
from ...oracles.verification import sample_count
from ...problems.robust_lp import UncertainRows
from ...solvers.local import bases
from ...text import counted
from ..config.algorithm import AlgorithmSection
from ..config.fields import Count, Level
from ..config.streams import Stream, stream
from .crews import Team
from .method import Method


class ConsensusSection(AlgorithmSection):
    name: str = "constraints_consensus"
    epsilon: Level = 0.1
    delta: Level = 1e-8
    validation_samples: Count = 10_000
    checkpoint_every: Count | None = None


@dataclass(frozen=True)
class DirectedLayout:
    """The network that the agents run on."""

    places: list[DirectedPlace]
    conditions: Conditions


@dataclass(frozen=True)
class LinearProgram:
    cost: Array
    box: Array
    """The half-widths of the box that bounds the first programs."""
    units: Array | None
    common: bases.Rows
    constraints: Mapping[int, UncertainRows]
    """Those of this rank's agents."""

    @property
    def uncertain(self) -> bool:
        return next(iter(self.constraints.values())).noise is not None


class ConstraintsConsensus(Method[ConsensusSection]):
    name = "constraints_consensus"
    section = ConsensusSection
    kinds = ("robust_lp",)
    distributed = True
    splits_cost = False
    stored: ClassVar = {"Basis": bases.Basis, "Rows": bases.Rows, "Update": Update}

    def describe(self, layout: DirectedLayout, program: LinearProgram) -> list[tuple[str, str]]:
        places, rules = layout.places, self._rules(layout, program)
        links = sum(len(place.listeners) for place in places)
        shape = [counted(len(places), "agent"), counted(links, "one-way link"), f"diameter {places[0].diameter}"]
        draws = f"{sample_count(1, rules.epsilon, rules.delta):,} draws or more per verification"
        return [
            ("network", ", ".join(shape + layout.conditions.in_words())),
            ("method", f"{self.name}, {draws if program.uncertain else 'with no uncertainty'}"),
            ("on the links", f"bases of {counted(len(rules.cost), 'row')}, which may be an agent's own, and counters"),
        ]

    def crew(self, world: World, layout: DirectedLayout, program: LinearProgram, seed: int) -> Team[ConsensusAgent]:
        places, rules = layout.places, self._rules(layout, program)
        agents = {
            agent: ConsensusAgent(places[agent], rules, own, stream(seed, Stream.VERIFICATION, agent))
            for agent, own in program.constraints.items()
        }
        links = [(place.agent, listener) for place in places for listener in place.listeners]
        rounds = world.rounds(agents, links, len(places), layout.conditions, reliable=False)
        return Team(agents, rounds, places[0].diameter)

    def from_format_1(self, fields: dict[str, Any]) -> dict[str, Any]:
        return fields | {"growth": 1.0}

    def _rules(self, layout: DirectedLayout, program: LinearProgram) -> Rules:
        settings, network, agents = self.settings, layout.conditions, len(layout.places)
        limit = {"max_changes" if network.asynchronous else "max_rounds": settings.max_rounds or inf}
        levels = settings.epsilon / agents, settings.delta / agents
        return Rules(program.cost, program.box, program.common, *levels, program.units, network.faults.lossy, **limit)
