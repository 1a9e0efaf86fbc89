"""From a config to a result, in whatever world this process finds itself."""

import os
from collections.abc import Mapping
from importlib import import_module
from typing import Any

from threadpoolctl import threadpool_limits

from ..network.world import LocalWorld, World
from . import ranks
from .config import Config, load
from .config.problem import SampledSection
from .jobs import Job, Observer
from .result import Result


def solve(config: str | os.PathLike[str] | Mapping[str, Any]) -> Result:
    """Solve the problem in a config: a YAML file, the name of a bundled one, or a dict with the same keys.

    Under mpirun the agents are spread over the ranks, and every rank gets the result. Otherwise they all
    run in this process. Bad input raises InputError. Nothing is printed and nothing is written.
    """
    world = ranks.current_world()
    with world.guard():
        # Each rank has its own dict, which may hold functions. A file need exist only beside rank 0.
        return run((world.together if isinstance(config, Mapping) else world.once)(lambda: load(config)), world)


def prepare(config: Config, world: World) -> Job:
    """Each family of problems has a module, which is imported only when needed."""
    module = "dro" if isinstance(config.problem, SampledSection) else config.problem.kind
    return import_module(f".{module}", __package__).prepare(config, world)


def run(config: Config, world: World, observe: Observer = lambda record: None) -> Result:
    if world.size > 1 and not config.algorithm.distributed:
        return world.once(lambda: run(config, LocalWorld(), observe))
    job = prepare(config, world)
    # Ranks share the cores, and one thread also keeps sums in one order, whatever the transport.
    with threadpool_limits(1):
        return job.run(observe)
