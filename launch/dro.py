"""Setting up a Wasserstein problem from its config."""

from functools import partial

import numpy as np

from ..errors import InputError
from ..network.world import World
from ..oracles.choice import refusal, strata_of
from ..oracles.wasserstein import DroShare
from ..problems.ambiguity import Dro, Hull
from . import samples, user_code
from .config import Config
from .config.algorithm import CuttingSection
from .config.problem import DroSection
from .cutting import CuttingJob, undirected_places
from .summary import counted
from .worst_case import with_worst_case

_REVEALING = 2
"""The mean and extremes of this many samples give the samples away."""


def prepare(config: Config, world: World) -> CuttingJob:
    section, data, ambiguity = config.problem, config.data, config.ambiguity
    assert isinstance(section, DroSection) and isinstance(config.algorithm, CuttingSection) and data and ambiguity
    network = world.once(lambda: undirected_places(config, world.size))
    dataset = samples.load(data, section.loss.target, world, len(network) or len(data.files or [0]), config.seed)

    def build() -> tuple[Dro, list[str]]:
        columns = dataset.columns
        names = section.loss.decision_names(columns)
        decision = section.decision.build(names, "problem.decision")
        ball = ambiguity.build(columns, dataset.classes, data.standardize)
        problem = Dro(section.loss.build(columns, decision), decision, ball, section.tail)
        if reason := refusal(problem, len(columns)):
            raise InputError(reason)
        for block in dataset.blocks.values():
            _require_in_support(problem, block, columns)
            with user_code.blamed_on("problem.loss"):
                problem.loss.try_out(decision, block.values[:7])
        return problem, names

    problem, names = world.together(build)
    own, counts = {agent: block.values for agent, block in dataset.blocks.items()}, dataset.counts
    if not network:
        own, counts = {0: np.concatenate(list(own.values()))}, [sum(counts)]
    shares = {agent: DroShare(problem, values) for agent, values in own.items()}
    about, notes = _about(section, problem, dataset, names), _notes(dataset, len(network))
    finish = partial(with_worst_case, world, problem, dataset, config.algorithm.tolerance)
    return CuttingJob(config, config.algorithm, world, network, shares, counts, names, about, notes, finish)


def _require_in_support(problem: Dro, block: samples.Block, columns: list[str]) -> None:
    whole = list(problem.ball.integer)
    for row, column in np.argwhere(block.values[:, whole] % 1 != 0)[:1]:
        place = f"{block.path}, row {block.lines[row]}, column '{columns[whole[column]]}'"
        raise InputError(f"{place}: {block.values[row, whole[column]]:g} is not whole, but ambiguity.integer names it.")
    if isinstance(problem.ball.support, Hull):
        return
    for support, rows in zip(problem.ball.support, strata_of(problem.loss, block.values), strict=True):
        for row in rows[~support.contains(block.values[rows])][:1]:
            sample, place = block.values[row], f"{block.path}, row {block.lines[row]}"
            reason = "the sample breaks a row of A @ sample <= b"
            for column in np.flatnonzero((sample < support.lower) | (sample > support.upper))[:1]:
                place += f", column '{columns[column]}'"
                reason = f"{sample[column]:g} is not in [{support.lower[column]:g}, {support.upper[column]:g}]"
            raise InputError(f"{place}: {reason}, so it is outside the support. Widen ambiguity.support, or use hull.")


def _about(section: DroSection, problem: Dro, dataset: samples.Dataset, names: list[str]) -> list[tuple[str, str]]:
    ball, counts, target = problem.ball, dataset.counts, section.loss.target in ("number", "label")
    support = ball.support.value if isinstance(ball.support, Hull) else "as given"
    measure = f"CVaR at {problem.tail:g}" if problem.tail else "mean"
    held = f", {min(counts):,} to {max(counts):,} per agent" if len(counts) > 1 else ""
    return [
        ("problem", f"worst-case {measure} of the {section.loss.name} loss, {counted(len(names), 'variable')}"),
        ("ball", f"radius {ball.radius:g}, order {ball.order:g}, norm {ball.norm:g}, support {support}"),
        ("data", f"{counted(sum(counts), 'sample')}{held}"),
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
