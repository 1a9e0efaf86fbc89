"""Setting up a user's semi-infinite program from its config."""

from dataclasses import replace

from ..arrays import Array
from ..errors import InputError
from ..network.world import World
from ..oracles.semi_infinite import SipShare
from ..problems.semi_infinite import SemiInfinite
from . import user_code
from .config import Config
from .config.algorithm import CuttingSection
from .config.losses import numbered
from .config.problem import SipSection
from .cutting import CuttingJob, undirected_places
from .jobs import graph_of
from .result import Result
from .summary import counted

_KEY = "problem.python"


def prepare(config: Config, world: World) -> CuttingJob:
    section, algorithm = config.problem, config.algorithm
    assert isinstance(section, SipSection) and isinstance(algorithm, CuttingSection)
    network, names = world.once(lambda: undirected_places(config, world.size)), numbered(section.size)
    agents = len(network) or (len(graph_of(config)) if config.network else 1)

    def build() -> dict[int, SipShare]:
        decision, share_of = section.decision.build(names, "problem.decision"), user_code.function(section.python, _KEY)
        with user_code.blamed_on(_KEY):
            parts = [(agent, share_of(agent, agents)) for agent in world.hosted(agents)]
            if not all(isinstance(part, SemiInfinite) for _, part in parts):
                raise InputError(f"{_KEY}: the function must take (agent, agents), and return a netdro.SemiInfinite.")
            return (
                {part[0]: SipShare(decision, [part]) for part in parts} if network else {0: SipShare(decision, parts)}
            )

    def finish(result: Result, points: list[Array | None]) -> Result:
        private = [None if u is None else u[section.size :].tolist() for u in points]
        return replace(
            result, agents=[replace(agent, private=z) for agent, z in zip(result.agents, private, strict=True)]
        )

    about = [
        ("problem", f"semi-infinite program, {counted(section.size, 'shared variable')}, in {counted(agents, 'share')}")
    ]
    return CuttingJob(
        config, algorithm, world, network, world.together(build), [0] * (len(network) or 1), names, about, [], finish
    )
