"""From a config to a result, on whatever ranks this process is one of.

    solve       loads the config, and checks that all ranks were given the same
    run_into    keeps a run folder up to date
    run         sets the time limit and the privacy rules, and tries another method if a default one refuses
    _solve      goes through the pipeline: once, for each label, or for each fold and radius

Each calls the next, but `solve` skips `run_into` if there is no folder. Every rank must make the same call.
"""

import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import replace
from math import inf
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from ..common import deadline
from ..common.arrays import Array
from ..common.errors import InputError
from ..common.threads import single_threaded
from ..network.world import World
from . import method_choice, pipeline, screening, site_settings
from .coefficients import with_coefficients
from .config.loading import Source
from .config.problem import ChanceSection
from .config.schema import Config
from .instance import Inputs, Instance
from .kinds import wasserstein
from .methods.method import MethodRefusal
from .model_selection import cross_validate
from .one_vs_rest import one_vs_rest
from .ranks import current_world
from .result import Result, result_of
from .runner import Callback
from .side_by_side import RadiusSweep
from .store import assembly, fingerprint, folder
from .store.record import Phase, RunRecord
from .store.recorder import Recorder

T = TypeVar("T")


def solve(
    config: Source, out: str | os.PathLike[str] | None = None, *, resume: bool = False, overwrite: bool = False
) -> Result:
    """Solve the problem in a config: a YAML file, the name of a bundled one, a dict, or a `settings.Config`.

    Under mpirun the agents are spread over the ranks, and every rank gets the result. Otherwise they all
    run in this process. Bad input raises InputError. Nothing is printed, and nothing is written unless `out`
    names a run folder, which then also gets checkpoints to `resume` from.
    """
    with calling(out, resume, overwrite) as world:
        loaded = _load(config, world, {"out": out is not None, "resume": resume, "overwrite": overwrite})
        if out is None:
            return run(loaded, world)
        return run_into(loaded, world, Path(out), resume=resume, overwrite=overwrite)


@contextmanager
def calling(out: str | os.PathLike[str] | None, resume: bool, overwrite: bool) -> Iterator[World]:
    """A call from Python, in which an error ends all ranks. With `out`, what it sends is held for a log."""
    if out is None and (resume or overwrite):
        raise InputError("resume and overwrite need a run folder: pass out.")
    world = current_world()
    if out is None:
        world.log.drop()
    else:
        world.log.hold(afresh=True)
    with world.abort_on_error():
        yield world


def hosted(agents: int) -> range:
    """Which of so many agents this process runs: all of them, or under mpirun its rank's."""
    if not isinstance(agents, int | np.integer) or agents < 0:
        raise InputError(f"hosted: expected the number of agents, but got {agents!r}.")
    return current_world().local_agents(agents)


def violation_probability(config: Source, x: ArrayLike) -> float:
    """For a chance constraint, the highest probability within the ball that the decision x breaks it."""
    world = current_world()
    world.log.drop()
    with world.abort_on_error():
        decision = np.asarray(x, dtype=float)
        loaded = _load(config, world, {"x": fingerprint.digest(decision)})

        def require_chance_constraint() -> None:
            if not isinstance(loaded.problem, ChanceSection) or loaded.has_auto_radius:
                raise InputError("a violation probability needs problem.kind chance, and a radius.")

        def attempt(config: Config, _: list[str]) -> float:
            return _on_solving_ranks(
                config, world, lambda ranks: wasserstein.violation_probability(config, ranks, decision)
            )

        world.on_all_ranks(require_chance_constraint)
        _prepare_log(loaded, world)
        with privacy(loaded, world):
            return method_choice.with_suited_method(loaded, world, attempt)


def _load(config: Source, world: World, arguments: Mapping[str, object]) -> Config:
    """Rank 0 loads a file for all. Objects may hold functions and arrays, so each rank loads those itself.

    The ranks must agree on the call's other `arguments` too.
    """
    if isinstance(config, str | os.PathLike):
        site = site_settings.from_command(world, arguments, config, (), any_folder=True)
        return site.apply_to(world.on_root(lambda: method_choice.load(config), "the config"), world)
    if world.size == 1:
        return world.on_all_ranks(lambda: method_choice.load(config))
    site_settings.require_same(world, {**arguments, "the config file": None})
    loaded = world.on_all_ranks(lambda: method_choice.load(config))
    return site_settings.from_facts(world, fingerprint.of_call(loaded)).apply_to(loaded, world)


def _timeout(config: Config) -> float:
    """A central method may keep the other ranks waiting for as long as it takes."""
    return config.network.timeout if config.network and config.method.distributed else inf


def _prepare_log(config: Config, world: World) -> None:
    """Drop the messages held so far, unless the config wants a log. That needs a folder."""

    def prepare() -> None:
        if not config.is_logged:
            world.log.drop()
        elif not world.log.is_on:
            raise InputError("network.log is written to a run folder. Pass out to netdro.solve, or remove the key.")

    world.on_all_ranks(prepare)


def privacy(config: Config, world: World, out: Path | None = None) -> AbstractContextManager[None]:
    """A block in which the config's privacy settings are enforced. Errors that are withheld go to `out`."""
    return world.privacy(config.is_masked, config.is_discreet, out)


def run_into(
    config: Config,
    world: World,
    out: Path,
    console: Callback | None = None,
    resume: bool = False,
    overwrite: bool = False,
    guess: Array | None = None,
    sweep: RadiusSweep | None = None,
    notes: Sequence[str] = (),
) -> Result:
    """`console` is told of the progress. A resumed run keeps its method, even if that replaced the default."""
    world.log.hold()
    if resume and config.algorithm.by_default:
        config = config.keeping(world.on_root(lambda: folder.method_in(out)))
    recorder = Recorder(out, config, world, console or Callback(), resume, overwrite)
    with world.timeout(_timeout(config)), recorder.claiming_folder():
        result = run(config, world, recorder, guess, out, sweep, notes)
        recorder.finish(result)
    return result


def run(
    config: Config,
    world: World,
    callback: Callback | None = None,
    guess: Array | None = None,
    out: Path | None = None,
    sweep: RadiusSweep | None = None,
    notes: Sequence[str] = (),
) -> Result:
    """`guess` is a decision that the method may start from. `out` only gets the reports of withheld errors."""

    def attempt(config: Config, about_method: list[str]) -> Result:
        record = _on_solving_ranks(
            config, world, lambda ranks: _solve(config, ranks, callback or Callback(), guess, sweep)
        )
        return result_of(replace(record, notes=[*notes, *record.notes, *about_method], config=config.lazy_yaml()))

    _prepare_log(config, world)
    with deadline.limit(config.algorithm.limits.seconds), privacy(config, world, out):
        return method_choice.with_suited_method(config, world, attempt)


def _on_solving_ranks(config: Config, world: World, work: Callable[[World], T]) -> T:
    """All ranks do the work of a distributed method, and rank 0 alone that of a central one. All get the outcome."""
    if world.size == 1 or config.method.distributed:
        return work(world)
    _require_tables_on_root(config, world)

    def alone() -> T | MethodRefusal:
        try:
            return work(world.single_process())
        except MethodRefusal as refusal:
            return refusal

    with world.timeout(inf):
        outcome = world.on_root(alone)
    if isinstance(outcome, MethodRefusal):
        raise outcome
    return outcome


def _require_tables_on_root(config: Config, world: World) -> None:
    """Rank 0 could not tell alone that its dict of tables lacks those of the other ranks."""
    if not (config.data and isinstance(config.data.tables, Mapping)):
        return
    own = sorted(agent for agent, table in config.data.tables.items() if table is not None)
    on_root = world.on_root(lambda: own, quotes_data=False)

    def check() -> None:
        if missing := sorted(set(own) - set(on_root)):
            raise InputError(
                f"data.tables: {config.algorithm.name} is a central method, which reads all the data on rank 0, but "
                f"that rank has no table for agent {missing[0]}. Give it every agent's table."
            )

    world.on_all_ranks(check, quotes_data=False)


def _solve(
    config: Config, world: World, callback: Callback, guess: Array | None, sweep: RadiusSweep | None
) -> RunRecord:
    # Ranks share the cores, and one thread also keeps sums in one order, whatever the transport.
    with single_threaded(), world.timeout(_timeout(config)):
        inputs = replace((sweep and sweep.inputs_for(config)) or pipeline.load(config, world), guess=guess)
        instance = pipeline.build(config, inputs)
        callback.accepted(config, world)
        record = _solve_instance(config, inputs, instance, callback, sweep)
        if config.wants_intervals:
            record = with_coefficients(config, inputs.data, instance.unclustered, record)
        return record


def _solve_instance(
    config: Config, inputs: Inputs[Any], instance: Instance[Any], callback: Callback, sweep: RadiusSweep | None
) -> RunRecord:
    if inputs.folds:
        return cross_validate(config, inputs, instance, callback)
    if instance.multiclass:
        record = one_vs_rest(config, inputs, instance, callback)
    elif sweep and (finished := sweep.finished_run(config, inputs, instance)):
        callback.begin_stages(assembly.outline(config.method, instance, Phase.SOLVE), instance)
        record = pipeline.certify(config, finished)
    else:
        record = pipeline.solve(config, instance, callback)
    return screening.screen(config, inputs, instance).added_to(record)
