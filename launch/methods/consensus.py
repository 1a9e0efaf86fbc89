"""Randomized constraints consensus, for uncertain linear programs."""

from collections.abc import Mapping
from dataclasses import dataclass
from math import fsum, inf
from typing import Any, ClassVar, Self

import numpy as np
from pydantic import model_validator

from ...agents.consensus import ConsensusAgent, ConsensusParameters, Update
from ...common.arrays import Array
from ...common.streams import Stream, stream
from ...common.text import counted
from ...network.scheduler import Conditions
from ...network.topology import DirectedNeighbourhood
from ...network.world import World
from ...oracles.verification import sample_count
from ...problems.robust_lp import UncertainRows
from ...solvers.subproblems import bases
from ..config.algorithm import AlgorithmSection, Levels
from ..config.fields import Count
from .crews import Team
from .method import Method


class ConsensusSection(AlgorithmSection):
    name: str = "constraints_consensus"
    epsilon: Levels = 0.1
    delta: Levels = 1e-8
    validation_samples: Count = 10_000
    checkpoint_every: Count | None = None

    @model_validator(mode="after")
    def _is_a_guarantee(self) -> Self:
        for key, total in _guarantee(self).items():
            if total >= 1:
                raise ValueError(f"the agents' '{key}' add up to {total:g}, which guarantees nothing. Stay below 1.")
        return self


def _guarantee(settings: ConsensusSection) -> dict[str, float]:
    """Theorem 1: the network's levels are the sums of the agents'."""
    return {key: fsum(np.ravel(getattr(settings, key))) for key in ("epsilon", "delta")}


@dataclass(frozen=True)
class DirectedLayout:
    """The network that the agents run on."""

    places: list[DirectedNeighbourhood]
    conditions: Conditions


@dataclass(frozen=True)
class LinearProgram:
    cost: Array
    box: Array
    """The half-widths of the box that bounds the first programs."""
    units: Array | None
    common: bases.NamedRows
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
    stored: ClassVar = {"Basis": bases.Basis, "Rows": bases.NamedRows, "Update": Update}

    @property
    def guarantee(self) -> dict[str, float]:
        return _guarantee(self.settings)

    def describe(self, layout: DirectedLayout, program: LinearProgram) -> list[tuple[str, str]]:
        places = layout.places
        fewest = min(sample_count(1, *self._levels(place.agent, len(places))) for place in places)
        rows = counted(len(program.cost), "row")
        links = sum(len(place.out_neighbours) for place in places)
        shape = [counted(len(places), "agent"), counted(links, "one-way link"), f"diameter {places[0].diameter}"]
        draws = f"{fewest:,} draws or more per verification"
        return [
            ("network", ", ".join(shape + layout.conditions.describe())),
            ("method", f"{self.name}, {draws if program.uncertain else 'with no uncertainty'}"),
            ("on the links", f"bases of {rows}, which may be an agent's own, and counters"),
        ]

    def crew(self, world: World, layout: DirectedLayout, program: LinearProgram, seed: int) -> Team[ConsensusAgent]:
        places = layout.places
        agents = {
            i: ConsensusAgent(places[i], self._rules(i, layout, program), own, stream(seed, Stream.VERIFICATION, i))
            for i, own in program.constraints.items()
        }
        links = [(place.agent, listener) for place in places for listener in place.out_neighbours]
        rounds = world.scheduler(agents, links, len(places), layout.conditions, reliable=False)
        return Team(agents, rounds, places[0].diameter)

    def from_format_1(self, fields: dict[str, Any]) -> dict[str, Any]:
        return fields | {"growth": 1.0}

    def _levels(self, agent: int, agents: int) -> tuple[float, float]:
        """An agent's own epsilon and delta, or an equal share of the network's."""
        given = self.settings.epsilon, self.settings.delta
        epsilon, delta = (own[agent] if isinstance(own, list) else own / agents for own in given)
        return epsilon, delta

    def _rules(self, agent: int, layout: DirectedLayout, program: LinearProgram) -> ConsensusParameters:
        settings, network, levels = self.settings, layout.conditions, self._levels(agent, len(layout.places))
        limit = {"max_changes" if network.asynchronous else "max_rounds": settings.max_rounds or inf}
        return ConsensusParameters(
            program.cost, program.box, program.common, *levels, program.units, network.faults.lossy, **limit
        )
