"""From a config to each agent's samples, and to the Wasserstein problem over them."""

from dataclasses import dataclass, replace

import numpy as np

from ...errors import InputError
from ...network.layout import Layout
from ...network.totals import Totals
from ...network.world import World
from ...oracles.choice import strata_of
from ...problems.ambiguity import Dro, Hull
from ..config import user_code
from ..config.problem import SampledSection
from ..data import samples
from ..data.dataset import Block, Dataset
from ..schema import Config
from . import disclosure
from .cutting import layout_for


@dataclass(frozen=True)
class Holding:
    """Who holds which samples. A central method has no places, and keeps each table whole."""

    totals: Totals
    layout: Layout
    dataset: Dataset
    seen: list[tuple[str, str]]
    """Labelled lines on what masks leave to be seen."""

    @property
    def world(self) -> World:
        return self.totals.world


def load(config: Config, world: World) -> Holding:
    section, data = config.problem, config.data
    assert isinstance(section, SampledSection) and data
    if data.site is not None:
        dataset = samples.load(data, section.function.target, world, 1, config.seed)
        totals = Totals(world, layout := layout_for(config, world, len(dataset.sites)))
    else:
        totals = Totals(world, layout := layout_for(config, world))
        agents = len(layout.places) or len(data.per_agent) or 1
        dataset = samples.load(data, section.function.target, world, agents, config.seed, totals)
    notes = disclosure.notes(config, dataset, totals) if len(layout.places) > 1 else []
    return Holding(
        totals, layout, replace(dataset, notes=dataset.notes + notes), disclosure.still_seen(config, dataset)
    )


def build(config: Config, dataset: Dataset) -> tuple[Dro, list[str]]:
    """The problem over these samples, checked against them, and the names of its variables."""
    section, columns = config.problem, dataset.columns
    assert isinstance(section, SampledSection) and config.data and config.ambiguity
    names = section.function.decision_names(columns)
    decision = section.decision.build(names, "problem.decision")
    ball = config.ambiguity.build(columns, dataset.classes, config.data.standardize, dataset.find)
    problem = Dro(
        section.function.build(columns, decision), decision, ball, section.tail, section.decision.whole(names)
    )
    if len(dataset.classes) > 2:
        raise InputError("data.target: only a problem of kind dro takes more than two labels. Set data.positive.")
    for block in (block for block in dataset.blocks.values() if len(block.lines)):
        with user_code.blamed_on(f"problem.{section.function_key}"):
            problem.loss.try_out(decision, block.values)
    return problem, names


def require_in_support(problem: Dro, dataset: Dataset) -> None:
    for block in dataset.blocks.values():
        _require_block_in_support(problem, block, dataset.columns)


def _require_block_in_support(problem: Dro, block: Block, columns: list[str]) -> None:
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
