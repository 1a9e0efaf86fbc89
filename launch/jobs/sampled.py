"""From a config to each agent's samples, and to the Wasserstein problem over them."""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from ...common.errors import InputError
from ...network.allreduce import AllReduce
from ...network.layout import Topology
from ...network.world import World
from ...oracles.choice import strata_of
from ...problems.ambiguity import DroProblem, Hull
from ..config import user_code
from ..config.network import require_topology_within_limits
from ..config.problem import SampledSection
from ..config.schema import Config
from ..data import samples
from ..data.dataset import Dataset, SampleBlock
from ..data.min_rows import require_none_isolated
from ..ranks.starting import require_agent_per_rank
from . import disclosure, folds
from .cutting import layout_for
from .folds import Folds
from .job import suited_graph


@dataclass(frozen=True)
class Holding:
    """Who holds which samples. A central method has no places, and keeps each table whole."""

    totals: AllReduce
    layout: Topology
    dataset: Dataset
    folds: Folds | None
    seen: list[tuple[str, str]]
    """Labelled lines on what masks leave to be seen."""

    @property
    def world(self) -> World:
        return self.totals.world


def load(config: Config, world: World) -> Holding:
    section, data = config.problem, config.data
    assert isinstance(section, SampledSection) and data

    @cache
    def network(sites: int | None = None) -> tuple[Topology, AllReduce]:
        layout = layout_for(config, world, sites)
        if len(layout.neighbourhoods) > 1:
            world.on_all_ranks(lambda: disclosure.require_no_kinks(config), quotes_data=False)
        return layout, AllReduce(world, layout)

    if data.site is not None:
        dataset = samples.load(data, section.function.target, world, 1, config.seed)
        layout, totals = network(len(dataset.sites))
    else:
        distributed = config.method.distributed and config.network
        agents = agent_count(config, world) if distributed else len(data.per_agent) or 1
        dataset = samples.load(data, section.function.target, world, agents, config.seed, lambda: network()[1])
        layout, totals = network()
    shared = len(layout.neighbourhoods) > 1
    guarded = disclosure.sites_of(config, dataset, config.min_rows) if shared and config.min_rows else {}
    world.on_all_ranks(lambda: require_none_isolated(guarded, dataset.encoding, data))
    dealt = folds.deal(config, dataset, totals, guarded)
    notes = [*(dealt.notes if dealt else ()), *(disclosure.notes(config, dataset, dealt, totals) if shared else ())]
    dataset = replace(dataset, notes=dataset.notes + notes)
    return Holding(totals, layout, dataset, dealt, disclosure.still_seen(config, dataset, dealt))


def agent_count(config: Config, world: World) -> int:
    """Without the graph if the config gives it, so that data which does not suit a large network is refused at once."""

    def count() -> int:
        assert config.network
        if config.network.topology is None or config.network.agents is None:
            return len(suited_graph(config, world.size))
        require_topology_within_limits(config.network, config.network.agents)
        require_agent_per_rank(world.size, config.network.agents)
        return config.network.agents

    return world.on_root(count, "the graph", quotes_data=False)


def build(config: Config, dataset: Dataset) -> tuple[DroProblem, list[str]]:
    """The problem over these samples' columns, and the names of its variables."""
    section, columns = config.problem, dataset.columns
    assert isinstance(section, SampledSection) and config.data and config.ambiguity
    names = section.function.decision_names(columns)
    decision = section.decision.build(names, "problem.decision")
    ball = config.ambiguity.build(columns, dataset.classes, config.data.standardize, dataset.find)
    problem = DroProblem(
        section.function.build(columns, decision),
        decision,
        ball,
        section.tail,
        section.decision.integer_positions(names),
    )
    if len(dataset.classes) > 2:
        raise InputError("data.target: only a problem of kind dro takes more than two labels. Set data.positive.")
    return problem, names


def try_out(problem: DroProblem, section: SampledSection, dataset: Dataset) -> None:
    """Refuses a user's loss that is not what the methods assume, at these samples."""
    for block in (block for block in dataset.blocks.values() if len(block.lines)):
        with user_code.as_input_error(f"problem.{section.function_key}"):
            problem.loss.validate(problem.decision, block.values)


def require_in_support(problem: DroProblem, dataset: Dataset) -> None:
    for block in dataset.blocks.values():
        _require_block_in_support(problem, block, dataset.columns)


def _require_block_in_support(problem: DroProblem, block: SampleBlock, columns: list[str]) -> None:
    whole = list(problem.ball.integer)
    for row, column in np.argwhere(block.values[:, whole] % 1 != 0)[:1]:
        place = f"{block.source}, row {block.lines[row]}, column '{columns[whole[column]]}'"
        raise InputError(f"{place}: {block.values[row, whole[column]]:g} is not whole, but ambiguity.integer names it.")
    if isinstance(problem.ball.support, Hull):
        return
    for support, rows in zip(problem.ball.support, strata_of(problem.loss, block.values), strict=True):
        for row in rows[~support.contains(block.values[rows], 1e-9)][:1]:
            sample, place = block.values[row], f"{block.source}, row {block.lines[row]}"
            reason = "the sample breaks a row of A @ sample <= b"
            for column in np.flatnonzero((sample < support.lower) | (sample > support.upper))[:1]:
                place += f", column '{columns[column]}'"
                reason = f"{sample[column]:g} is not in [{support.lower[column]:g}, {support.upper[column]:g}]"
            raise InputError(f"{place}: {reason}, so it is outside the support. Widen ambiguity.support, or use hull.")
