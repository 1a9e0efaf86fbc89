"""Setting up a user's semi-infinite program from its config."""

from dataclasses import replace

import numpy as np

from ...agents.admm import AdmmAgent
from ...common.arrays import Array
from ...common.errors import InputError
from ...common.text import counted
from ...network.allreduce import AllReduce
from ...network.scheduler import Traffic
from ...network.world import World
from ...oracles.sip import LocalSip
from ...problems.sip import SemiInfinite
from ...solvers.outcome import Outcome
from ..config import user_code
from ..config.losses import numbered
from ..config.problem import SipSection
from ..config.schema import Config
from ..methods.footprint import Sizes
from ..methods.shares import Task
from ..store.live import Live
from ..store.record import RunRecord
from .capacity import Capacity
from .cutting import CuttingJob, layout_for
from .job import graph_of

_KEY = "problem.python"


class SipJob(CuttingJob):
    def __init__(self, config: Config, world: World) -> None:
        section = config.problem
        assert isinstance(section, SipSection)
        places = (layout := layout_for(config, world)).neighbourhoods
        self._parts = len(places) or (len(graph_of(config)) if config.network else 1)
        agents = len(places) or 1
        Capacity(config, world, Sizes(len(world.local_agents(agents)), 0, 0, section.size), agents).require()
        shares = world.on_all_ranks(
            lambda: _shares(section, world.local_agents(self._parts), self._parts, pooled=not places)
        )
        task = Task(AllReduce(world, layout), layout, shares)
        super().__init__(config, task, numbered(section.size), [0] * agents)

    def about(self) -> list[tuple[str, str]]:
        size = f"{counted(len(self.names), 'shared variable')}, in {counted(self._parts, 'share')}"
        return [("problem", f"semi-infinite program, {size}")]

    def conclude(self, own: list[tuple[Outcome, Traffic]], live: Live) -> tuple[RunRecord, list[Array | None]]:
        """The private variables must belong to one point, though a time limit can halt agents one check apart."""
        agents = [agent for agent in live.crew.workers.values() if isinstance(agent, AdmmAgent)]
        if agents and self.config.algorithm.time_limit:
            facts = [np.array([end.objective, end.u is not None and len(end.u) > len(self.names)]) for end, _ in own]
            highest, private = self.task.totals.max("the upper bound, and whether there are private variables", facts)
            own = [
                (agent.outcome_before_last_check() if private and end.objective < highest else end, traffic)
                for agent, (end, traffic) in zip(agents, own, strict=True)
            ]
        return super().conclude(own, live)

    def finish(self, record: RunRecord, points: list[Array | None]) -> RunRecord:
        private = [None if u is None else u[len(self.names) :].tolist() for u in points]
        agents = [replace(agent, private=z) for agent, z in zip(record.agents, private, strict=True)]
        return replace(record, agents=agents)


def _shares(section: SipSection, mine: range, agents: int, pooled: bool) -> dict[int, LocalSip]:
    decision = section.decision.build(numbered(section.size), "problem.decision")
    share_of = user_code.load_function(section.python, _KEY)
    with user_code.as_input_error(_KEY):
        parts = [(agent, share_of(agent, agents)) for agent in mine]
        if not all(isinstance(part, SemiInfinite) for _, part in parts):
            raise InputError(f"{_KEY}: the function must take (agent, agents), and return a netdro.SemiInfinite.")
        return {0: LocalSip(decision, parts)} if pooled else {part[0]: LocalSip(decision, [part]) for part in parts}
