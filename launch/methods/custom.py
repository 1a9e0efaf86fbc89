"""A user's own agent, from a file or a class outside the package."""

import inspect
from copy import deepcopy
from functools import cached_property, partial

from ...agents.custom import Agent
from ...common.errors import InputError
from ...common.streams import Stream, stream
from ...oracles.wasserstein import DroProgram, LocalDro
from ...problems.sip import Planes
from ..config import user_code
from ..config.algorithm import OwnSection
from ..instance import Instance
from .method import Method, NetworkAgent

_KEY = "algorithm.python"
_MAX_ROUNDS = 1000
_MAX_TERMS = 10


class CustomMethod(Method[OwnSection]):
    """Nothing that its agents claim is trusted, so `certify` finds the bounds after the run."""

    name = "own"
    section = OwnSection
    kinds = ("dro",)
    distributed = has_agents = needs_network = True
    offered = False
    sends = "whatever your agent sends; and after the run, the sums with which newton or admm bounds the optimum"

    @property
    def stored(self) -> dict[str, type]:
        from ...agents.host import Letter

        return {"Letter": Letter, "Planes": Planes}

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

    @property
    def reliable(self) -> bool:
        return self._class.reliable

    @property
    def _is_cold(self) -> bool:
        return self.settings.start == "cold"

    def is_given_statistics(self, instance: Instance[LocalDro]) -> bool:
        return not self._is_cold or instance.problem.ball.depends_on_samples

    def agents(self, instance: Instance[LocalDro]) -> dict[int, NetworkAgent]:
        statistics, local_problems = instance.statistics, instance.local_problems

        def hosts() -> dict[int, NetworkAgent]:
            programs = {
                agent: local.program(statistics, _MAX_TERMS, as_given=self._is_cold)
                for agent, local in local_problems.items()
            }
            scaling = programs[min(programs)].scaling  # It is the same for all, and slow to find.
            for program in programs.values():
                program.scaling = scaling
                if self._is_cold:
                    program.free_threshold()
            return {agent: self._host(agent, program, instance) for agent, program in programs.items()}

        return instance.world.on_all_ranks(hosts)

    def _host(self, agent: int, program: DroProgram, instance: Instance[LocalDro]) -> NetworkAgent:
        from ...agents.host import Host, ScaledCost

        cost = ScaledCost(program, instance.topology.size, self.settings.tolerance, self._is_cold)
        make_agent = partial(self._class, **deepcopy(self.settings.options))
        random = stream(instance.seed, Stream.CUSTOM_AGENT, agent)
        return Host(make_agent, agent, instance.topology, cost, random, self.settings.max_rounds or _MAX_ROUNDS)
