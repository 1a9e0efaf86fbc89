"""A user's own agent, from a file or a class outside the package."""

import inspect
from copy import deepcopy
from functools import cache, cached_property, partial
from typing import Any, ClassVar, cast

from pydantic import Field

from ...agents.custom.host import Host, Letter
from ...agents.custom.interface import Agent
from ...agents.custom.view import ScaledCost
from ...common.errors import InputError
from ...common.streams import Stream, stream
from ...oracles.wasserstein import DroProgram, LocalDro
from ...problems.sip import Planes
from ..config import user_code
from ..config.algorithm import CuttingSection
from ..config.fields import Count, PythonObject
from .crews import Judged, Team
from .judging import judge
from .shares import NetworkMethod, Task

_KEY = "algorithm.python"
_ROUNDS, _MOST_TERMS = 1000, 10


class OwnSection(CuttingSection):
    name: str = "own"
    python: PythonObject
    options: dict[str, Any] = Field(default_factory=dict)
    checkpoint_every: Count | None = None


class Own(NetworkMethod[OwnSection]):
    name = "own"
    section = OwnSection
    kinds = ("dro",)
    offered = False
    sends = "whatever your agent sends; and after the run, the sums with which newton or admm bounds the optimum"
    stored: ClassVar = {"Letter": Letter, "Planes": Planes}

    @cached_property
    def _class(self) -> type[Agent]:
        found = user_code.load_function(self.settings.python, _KEY)
        if not (isinstance(found, type) and issubclass(found, Agent) and found.step is not Agent.step):
            raise InputError(f"{_KEY}: expected a subclass of netdro.Agent that defines step(self, inbox).")
        if not (found.state is None or isinstance(found.state, tuple | list)):
            raise InputError(f'{_KEY}: {found.__name__}.state must be a tuple of names, such as ("round",).')
        try:
            inspect.signature(found).bind(None, **self.settings.options)
        except TypeError as error:
            raise InputError(f"algorithm.options: {found.__name__}(view, **options) fails: {error}.") from None
        return found

    def load_code(self) -> None:
        _ = self._class

    @property
    def title(self) -> str:
        return f"your own {self._class.__name__}, judged to a gap of {self.settings.tolerance:g}"

    def agents(self, task: Task) -> dict[int, Host]:
        total, settings = task.survey(), self.settings

        @cache
        def programs() -> dict[int, DroProgram]:
            """All have the same frame, which is slow to find."""
            made = {i: cast(LocalDro, share).program(total, _MOST_TERMS) for i, share in task.shares.items()}
            for program in made.values():
                program.scaling = made[min(made)].scaling
            return made

        def host(agent: int) -> Host:
            cost = ScaledCost(programs()[agent], len(task.places), settings.tolerance)
            make, random = (
                partial(self._class, **deepcopy(settings.options)),
                stream(task.seed, Stream.CUSTOM_AGENT, agent),
            )
            return Host(make, agent, task.layout, cost, random, settings.max_rounds or _ROUNDS)

        return task.world.on_all_ranks(lambda: {agent: host(agent) for agent in task.shares})

    def crew(self, task: Task) -> Team[Host]:
        hosts = self.agents(task)
        team = self.team(task, hosts, self._class.reliable)
        return Judged(team, lambda: judge(task, hosts, self.settings.tolerance))
