"""From a config to a result, in whatever world this process finds itself."""

import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from threadpoolctl import threadpool_limits

from ..errors import InputError
from ..network.world import LocalWorld, World
from .config.problem import ChanceSection
from .jobs import dro, prepare
from .ranks.current import current_world
from .records.live import Monitor
from .records.recorder import Recorder
from .result import Result, result_of
from .schema import Config, load

Source = str | os.PathLike[str] | Mapping[str, Any] | Config


def solve(
    config: Source, out: str | os.PathLike[str] | None = None, *, resume: bool = False, overwrite: bool = False
) -> Result:
    """Solve the problem in a config: a YAML file, the name of a bundled one, a dict, or a `settings.Config`.

    Under mpirun the agents are spread over the ranks, and every rank gets the result. Otherwise they all
    run in this process. Bad input raises InputError. Nothing is printed, and nothing is written unless `out`
    names a run folder, which then also gets checkpoints to `resume` from.
    """
    if out is None and (resume or overwrite):
        raise InputError("resume and overwrite need a run folder: pass out.")
    world = current_world()
    with world.guard():
        loaded = _load(config, world)
        return (
            run(loaded, world)
            if out is None
            else run_into(loaded, world, Path(out), resume=resume, overwrite=overwrite)
        )


def hosted(agents: int) -> range:
    """Which of so many agents this process runs: all of them, or under mpirun its rank's."""
    return current_world().hosted(agents)


def violation_probability(config: Source, x: ArrayLike) -> float:
    """For a chance constraint, the highest probability within the ball that the decision x breaks it."""
    world = current_world()
    with world.guard():
        loaded = _load(config, world)

        def require(holds: bool, message: str) -> None:
            if not holds:
                raise InputError(message)

        fixed = loaded.ambiguity is not None and loaded.ambiguity.radius != "auto"
        wanted = isinstance(loaded.problem, ChanceSection) and fixed
        world.together(lambda: require(wanted, "a violation probability needs problem.kind chance, and a radius."))
        return dro.violation_probability(loaded, world, np.asarray(x, dtype=float))


def _load(config: Source, world: World) -> Config:
    """Each rank has its own objects, which may hold functions and arrays. A file need exist only beside rank 0."""
    return (world.once if isinstance(config, str | os.PathLike) else world.together)(lambda: load(config))


def run(config: Config, world: World, monitor: Monitor | None = None) -> Result:
    if world.size > 1 and not config.method.distributed:
        return world.once(lambda: run(config, LocalWorld(), monitor))
    job = prepare(config, world)
    # Ranks share the cores, and one thread also keeps sums in one order, whatever the transport.
    with threadpool_limits(1):
        return result_of(replace(job.run(monitor or Monitor()), config=config.to_yaml()))


def run_into(
    config: Config,
    world: World,
    out: Path,
    console: Monitor | None = None,
    resume: bool = False,
    overwrite: bool = False,
) -> Result:
    """Solve, keeping a run folder up to date on the way."""
    recorder = Recorder(out, config, world, console or Monitor(), resume)
    with recorder.guarding(overwrite):
        result = run(config, world, recorder)
        recorder.finish(result)
    return result
