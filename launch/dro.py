"""Setting up a Wasserstein problem from its config."""

import numpy as np

from ..errors import InputError
from ..network.places import Place, places
from ..network.world import World
from ..oracles.choice import strata_of
from ..oracles.wasserstein import DroShare
from ..problems.ambiguity import Dro, Hull
from . import samples
from .config import Config
from .config.algorithm import CuttingSection
from .config.problem import DroSection
from .cutting import CuttingJob
from .jobs import graph_of
from .summary import counted

_REVEALING = 2
"""The mean and extremes of this many samples give the samples away."""


def undirected_places(config: Config, ranks: int) -> list[Place]:
    if not config.algorithm.distributed:
        return []
    graph = graph_of(config, ranks)
    if graph.is_directed() and any(not graph.has_edge(j, i) for i, j in graph.edges):
        raise InputError(
            "network: admm needs every link to carry messages both ways, because the two ends of an edge "
            "update one multiplier. Use an undirected graph."
        )
    for key in config.network.irregularities if config.network else []:
        raise InputError(
            f"network.{key}: admm converges only if both ends of every edge exchange estimates in every round, "
            "which keeps the multipliers summing to zero. Remove the key."
        )
    return places(graph.to_undirected())


def prepare(config: Config, world: World) -> CuttingJob:
    section, data, ambiguity = config.problem, config.data, config.ambiguity
    assert isinstance(section, DroSection) and isinstance(config.algorithm, CuttingSection) and data and ambiguity
    network = world.once(lambda: undirected_places(config, world.size))
    dataset = samples.load(data, section.loss.target, world, len(network) or len(data.files or [0]), config.seed)

    def build() -> tuple[Dro, list[str]]:
        loss = section.loss.build(dataset.columns)
        names = section.loss.decision_names(dataset.columns, loss.size(len(dataset.columns)))
        ball = ambiguity.build(dataset.columns, data.standardize)
        problem = Dro(loss, section.decision.build(names, "problem.decision"), ball)
        for block in dataset.blocks.values():
            _require_in_support(problem, block, dataset.columns)
        return problem, names

    problem, names = world.together(build)
    own, counts = {agent: block.values for agent, block in dataset.blocks.items()}, dataset.counts
    if not network:
        own, counts = {0: np.concatenate(list(own.values()))}, [sum(counts)]
    shares = {agent: DroShare(problem, values) for agent, values in own.items()}
    about, notes = _about(section, problem, dataset, names), _notes(dataset, len(network))
    return CuttingJob(config, config.algorithm, world, network, shares, counts, names, about, notes)


def _require_in_support(problem: Dro, block: samples.Block, columns: list[str]) -> None:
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
    ball, counts, target = problem.ball, dataset.counts, section.loss.target
    support = ball.support.value if isinstance(ball.support, Hull) else "as given"
    held = f", {min(counts):,} to {max(counts):,} per agent" if len(counts) > 1 else ""
    return [
        ("problem", f"worst-case mean of the {section.loss.name} loss, {counted(len(names), 'variable')}"),
        ("ball", f"radius {ball.radius:g}, order {ball.order:g}, norm {ball.norm:g}, support {support}"),
        ("data", f"{counted(sum(counts), 'sample')}{held}"),
        ("columns", ", ".join(dataset.columns[:-1] if target else dataset.columns)),
        *([("target", dataset.columns[-1])] if target else []),
    ]


def _notes(dataset: samples.Dataset, agents: int) -> list[str]:
    notes = []
    if dataset.dropped:
        notes.append(f"Dropped {counted(dataset.dropped, 'row')} with missing values.")
    if agents > 1 and (few := [agent for agent, count in enumerate(dataset.counts) if count <= _REVEALING]):
        notes.append(
            f"With {_REVEALING} samples or fewer, an agent's sums and extremes give its samples away to a "
            f"neighbour. That applies to {counted(len(few), 'agent')}, the first being agent {few[0]}."
        )
    return notes
