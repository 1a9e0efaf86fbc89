"""Setting up a Wasserstein problem from its config."""

from dataclasses import replace
from functools import partial

import numpy as np

from ..arrays import Array
from ..errors import InputError
from ..network.places import Place
from ..network.world import LocalWorld, World
from ..oracles.choice import refusal, strata_of
from ..oracles.probability import is_piecewise_affine, worst_probability
from ..oracles.wasserstein import DroShare
from ..problems.ambiguity import Aim, Dro, Hull
from . import clustering, radius, samples, user_code
from .config import Config
from .config.algorithm import CuttingSection, DirectSection
from .config.problem import ChanceSection, SampledSection
from .cutting import CuttingJob, undirected_places
from .identity import digest
from .jobs import Job
from .pool import Pool
from .result import Result
from .summary import counted
from .worst_case import with_worst_case

_REVEALING = 2
"""The mean and extremes of this many samples give the samples away."""


def prepare(config: Config, world: World) -> Job:
    network, dataset = _load(config, world)
    if config.ambiguity and config.ambiguity.radius != "auto":
        return _job(world, network, config, dataset)
    world.together(lambda: radius.require_enough(dataset))
    example = _job(world, network, radius.at_radius(config, 1.0), dataset)
    problem = next(share.problem for share in example.shares.values() if isinstance(share, DroShare))
    return radius.RadiusJob(config, world, dataset, partial(_job, world, network), example, problem)


def violation_probability(config: Config, world: World, x: Array) -> float:
    if world.size > 1 and not config.algorithm.distributed:
        return world.once(lambda: violation_probability(config, LocalWorld(), x))
    dataset = _load(config, world)[1]

    def checked() -> Dro:
        problem, names = _build(config, dataset)
        _require_in_support(problem, dataset)
        if x.shape != (len(names),) or not np.isfinite(x).all():
            raise InputError(f"x: expected {len(names)} finite numbers.")
        if not is_piecewise_affine(problem.loss, x):
            raise InputError("problem.constraint: the probability can be computed only if it is piecewise affine.")
        return problem

    problem = world.together(checked)
    return _probability(Pool(world, {i: DroShare(problem, own.values) for i, own in dataset.blocks.items()}), x)


def _load(config: Config, world: World) -> tuple[list[Place], samples.Dataset]:
    """A central method has no network, and keeps each table whole."""
    section, data = config.problem, config.data
    assert isinstance(section, SampledSection) and data
    network = world.once(lambda: undirected_places(config, world.size))
    agents = len(network) or len(data.per_agent) or 1
    return network, samples.load(data, section.function.target, world, agents, config.seed)


def _build(config: Config, dataset: samples.Dataset) -> tuple[Dro, list[str]]:
    """The problem over these samples, checked against them, and the names of its variables."""
    section, columns = config.problem, dataset.columns
    assert isinstance(section, SampledSection) and config.data and config.ambiguity
    names = section.function.decision_names(columns)
    decision = section.decision.build(names, "problem.decision")
    ball = config.ambiguity.build(columns, dataset.classes, config.data.standardize)
    problem = Dro(
        section.function.build(columns, decision), decision, ball, section.tail, section.decision.whole(names)
    )
    for block in dataset.blocks.values():
        with user_code.blamed_on(f"problem.{section.function_key}"):
            problem.loss.try_out(decision, block.values[:7])
    return problem, names


def _job(world: World, network: list[Place], config: Config, dataset: samples.Dataset) -> CuttingJob:
    section, algorithm, ambiguity = config.problem, config.algorithm, config.ambiguity
    assert isinstance(section, SampledSection) and isinstance(algorithm, CuttingSection) and ambiguity
    problem, names = world.together(lambda: _build(config, dataset))
    aim = world.together(lambda: section.aim(names))
    own, counts = {agent: block.values for agent, block in dataset.blocks.items()}, dataset.counts
    if not network:
        own, counts = {0: np.concatenate(list(own.values()))}, [sum(counts)]
    plain = pool = Pool(world, {agent: DroShare(problem, values) for agent, values in own.items()})
    notes = _notes(dataset, len(network))
    if ambiguity.clusters:
        pool = clustering.clustered(plain, ambiguity, counts, config.seed)
        notes.append(clustering.NOTE)
    world.together(lambda: _require_suited(pool, aim, len(dataset.columns), algorithm))

    world.together(lambda: _require_in_support(problem, dataset))

    def finish(result: Result, points: list[Array | None]) -> Result:
        x, u, price = result.x, points[0], None
        searchable = not problem.ball.split and (not aim or aim.form == "cvar")
        if x is not None and u is not None and searchable and problem.ball.radius + ambiguity.inflate:
            guess = float(u[min(len(x) + bool(problem.tail), len(u) - 1)])
            result, price = with_worst_case(result, pool, dataset, guess, algorithm.tolerance, constrained=bool(aim))
        if x is not None and isinstance(section, ChanceSection) and is_piecewise_affine(problem.loss, x):
            result = replace(result, worst_case_probability=_probability(plain, x))
        return replace(result, clustering=clustering.report(pool, x, price)) if ambiguity.clusters else result

    def facts(agent: int) -> dict[str, str]:
        data = digest(own[agent], dataset.columns, dataset.classes)
        return {
            f"the data of agent {agent}" if network else "the data": data,
            "ambiguity.radius": repr(problem.ball.radius),
        }

    about, labels = (
        _about(section, pool.problem, dataset, names),
        {"columns": dataset.columns, "classes": dataset.classes},
    )
    return CuttingJob(
        config, algorithm, world, network, pool.shares, counts, names, about, notes, finish, aim, facts, labels
    )


def _probability(pool: Pool, x: Array) -> float:
    return worst_probability(pool.problem, pool.census, [own.samples for own in pool.shares.values()], x, pool.add_up)


def _require_suited(pool: Pool, aim: Aim | None, columns: int, algorithm: CuttingSection) -> None:
    if aim and aim.form != "cvar":
        from ..solvers import chance_forms

        reason = chance_forms.refusal(aim.form, pool.problem, pool.census)
    else:
        reason = refusal(pool.problem, columns, isinstance(algorithm, DirectSection))
        if not reason and algorithm.name == "reformulation" and pool.problem.ball.radius:
            from ..solvers import conjugates

            conjugates.require_dual(pool.problem.loss, pool.problem.decision, pool.shares[0].samples[:1])
    if reason:
        raise InputError(reason)


def _require_in_support(problem: Dro, dataset: samples.Dataset) -> None:
    for block in dataset.blocks.values():
        _require_block_in_support(problem, block, dataset.columns)


def _require_block_in_support(problem: Dro, block: samples.Block, columns: list[str]) -> None:
    whole = list(problem.ball.integer)
    for row, column in np.argwhere(block.values[:, whole] % 1 != 0)[:1]:
        place = f"{block.source}, row {block.lines[row]}, column '{columns[whole[column]]}'"
        raise InputError(f"{place}: {block.values[row, whole[column]]:g} is not whole, but ambiguity.integer names it.")
    if isinstance(problem.ball.support, Hull):
        return
    for support, rows in zip(problem.ball.support, strata_of(problem.loss, block.values), strict=True):
        for row in rows[~support.contains(block.values[rows])][:1]:
            sample, place = block.values[row], f"{block.source}, row {block.lines[row]}"
            reason = "the sample breaks a row of A @ sample <= b"
            for column in np.flatnonzero((sample < support.lower) | (sample > support.upper))[:1]:
                place += f", column '{columns[column]}'"
                reason = f"{sample[column]:g} is not in [{support.lower[column]:g}, {support.upper[column]:g}]"
            raise InputError(f"{place}: {reason}, so it is outside the support. Widen ambiguity.support, or use hull.")


def _about(section: SampledSection, problem: Dro, dataset: samples.Dataset, names: list[str]) -> list[tuple[str, str]]:
    ball, counts, target = problem.ball, dataset.counts, section.function.target in ("number", "label")
    support = ball.support.value if isinstance(ball.support, Hull) else "as given"
    measure = f"CVaR at {problem.tail:g}" if problem.tail else "mean"
    subject = f"worst-case {measure} of the {section.function.name} {section.function_key}"
    if isinstance(section, ChanceSection):
        subject = f"{section.function.name} chance constraint at {section.alpha:g}, {section.approximation} form"
    held = f", {min(counts):,} to {max(counts):,} per agent" if len(counts) > 1 else ""
    return [
        ("problem", f"{subject}, {counted(len(names), 'variable')}"),
        ("ball", f"radius {ball.radius:g}, order {ball.order:g}, norm {ball.norm:g}, support {support}"),
        ("data", f"{counted(sum(counts), 'sample')}{held}"),
        *(("read", reading) for reading in dataset.readings),
        ("columns", ", ".join(dataset.columns[:-1] if target else dataset.columns)),
        *([("target", dataset.columns[-1])] if target else []),
    ]


def _notes(dataset: samples.Dataset, agents: int) -> list[str]:
    notes = []
    if dataset.classes:
        notes.append(f"The label {dataset.classes[1]} counts as +1, and {dataset.classes[0]} as -1.")
    if dataset.dropped:
        notes.append(f"Dropped {counted(dataset.dropped, 'row')} with missing values.")
    if agents > 1 and (few := [agent for agent, count in enumerate(dataset.counts) if count <= _REVEALING]):
        notes.append(
            f"With {_REVEALING} samples or fewer, an agent's sums and extremes give its samples away to a "
            f"neighbour. That applies to {counted(len(few), 'agent')}, the first being agent {few[0]}."
        )
    return notes
