"""From the `data` section to each agent's samples, on the rank that hosts the agent."""

import math
from dataclasses import replace
from functools import reduce
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from ... import limits
from ...errors import InputError
from ...network.world import SharedInputError, World
from ...problems.census import Moments
from ...text import counted, listed
from ..config.data import DataSection
from . import agreement
from .dataset import Block, Dataset
from .encoding import Encoding
from .survey import Survey

if TYPE_CHECKING:
    from .tables import Table


def load(data: DataSection, target: str | None, world: World, agents: int, seed: int) -> Dataset:
    """`target` is what the loss takes. With `data.site` there is an agent for each site, whatever `agents` says."""
    world.together(lambda: _require_sources(data, target, agents, world.hosted(agents)))
    survey = Survey(data, world, agents)
    encoding = agreement.encoding_of(survey, target)
    classes, notes = agreement.classes_of(survey) if target == "label" else ([], [])
    blocks = world.together(lambda: {i: _block(survey, table, encoding, classes) for i, table in survey.tables.items()})
    notes += [*_fill_gaps(survey, encoding, list(blocks.values())), *_remarks(survey, encoding, target)]
    blocks = blocks if encoding.weight is None else _with_scaled_weights(blocks, world)
    sites = _file_names(data.files) if data.files else [f"agent {agent}" for agent in range(agents)]
    if (column := survey.roles.site) is not None:
        sites, blocks = _by_site(survey, column, blocks)
        notes.append(f"The sites, in the order of their agents: {listed(sites)}.")
    elif not data.per_agent:
        blocks = world.deal(agents, lambda: _deal(blocks[0], survey, agents, seed))
    counts = world.everyone([len(block.lines) for block in blocks.values()])
    return Dataset(encoding, classes, blocks, counts, sites, survey.roles.names, survey.readings, notes)


def _require_sources(data: DataSection, target: str | None, agents: int, mine: range) -> None:
    if target != "optional" and (data.target is None) != (target is None):
        fix = "Name the column to predict." if target else "This loss has none: remove the key."
        raise InputError(f"data.target: {fix}")
    if data.agents not in (None, agents):
        key = "files" if data.files else "tables"
        raise InputError(f"data.{key} lists {data.agents} {key}, but the network has {agents} agents.")
    for stranger in (key for key in data.per_agent if key not in range(agents)):
        raise InputError(f"data.tables: there is no agent {stranger!r}. They count from 0 to {agents - 1}.")
    for agent in (agent for agent in mine if data.per_agent and data.per_agent.get(agent) is None):
        raise InputError(f"data.tables: the process that runs agent {agent} has no table for it. See netdro.hosted.")


def _block(survey: Survey, table: "Table", encoding: Encoding, classes: list[str]) -> Block:
    return Block(table.source, table.lines, encoding.samples(table, classes), survey.weights(table))


def _fill_gaps(survey: Survey, encoding: Encoding, blocks: list[Block]) -> list[str]:
    """With the network's means, in place. Says what it did."""
    names = [name for name in encoding.features if survey.profiles[name].gap and name not in encoding.categories]
    if not names:
        return []
    columns, parts = [encoding.spans[name][0] for name in names], list[tuple[list[Moments], int]]()
    for block in blocks:
        known = ~np.isnan(values := block.values[:, columns])
        moments = [Moments.of(values[rows, k, None], block.masses[rows]) for k, rows in enumerate(known.T)]
        parts.append((moments, int((~known).sum())))
    moments, gaps = zip(*survey.world.everyone(parts), strict=True)
    means = [reduce(Moments.merge, each).mean[0] for each in zip(*moments, strict=True)]
    for block in blocks:
        block.values[:, columns] = np.where(np.isnan(block.values[:, columns]), means, block.values[:, columns])
    return [f"Filled {counted(sum(gaps), 'missing cell')} with the mean of the column, in {listed(names)}."]


def _remarks(survey: Survey, encoding: Encoding, target: str | None) -> list[str]:
    remarks = []
    if survey.dropped:
        remarks.append(f"Dropped {counted(survey.dropped, 'row')} with missing values.{survey.lost_rows}")
    if baselines := [f"{name}={levels[0]}" for name, levels in encoding.categories.items()]:
        remarks.append(f"A level's weight is its difference from its category's commonest: {listed(baselines)}.")
    for name in encoding.features if target in ("number", "label") else []:
        if (suspect := survey.profiles[name].suspect) and name not in survey.roles.categorical:
            remarks.append(suspect.warning(name))
    return remarks


def _with_scaled_weights(blocks: dict[int, Block], world: World) -> dict[int, Block]:
    """By a power of two, which is exact."""
    ends = np.array(world.everyone([(own.masses.min(), own.masses.max()) for own in blocks.values()]))
    if ends.max() > limits.WEIGHT_RATIO * ends.min():
        raise SharedInputError(
            f"data.weight: the weights run from {ends.min():g} to {ends.max():g}. Set to zero those that are over "
            f"{limits.WEIGHT_RATIO:g} times lighter than the heaviest."
        )
    exponent = math.frexp(ends.min())[1]
    return {agent: replace(own, weights=np.ldexp(own.masses, 1 - exponent)) for agent, own in blocks.items()}


def _file_names(files: list[Path]) -> list[str]:
    names = [file.name for file in files]
    return names if len(set(names)) == len(names) else [str(Path(*file.parts[-2:])) for file in files]


def _by_site(survey: Survey, column: str, blocks: dict[int, Block]) -> tuple[list[str], dict[int, Block]]:
    if (found := survey.labels([column], limits.AGENTS)[column]) is None:
        raise SharedInputError(
            f"data.site: '{column}' has more sites than the {limits.AGENTS:,} agents that there may be."
        )

    def parts() -> list[Block]:
        places = survey.tables[0].column(column).places_in(list(found))
        order = np.argsort(places, kind="stable")
        return [blocks[0][rows] for rows in np.split(order, np.cumsum(np.bincount(places))[:-1])]

    return list(found), survey.world.deal(len(found), parts)


def _deal(block: Block, survey: Survey, agents: int, seed: int) -> list[Block]:
    count = len(block.lines)
    if count < agents:
        raise InputError(
            f"{block.source}: {count} samples are too few for {agents} agents, who each need one.{survey.lost_rows}"
        )
    match survey.data.split:
        case "interleaved":
            return [block[np.arange(agent, count, agents)] for agent in range(agents)]
        case "shuffled":
            order = np.random.default_rng(seed).permutation(count)
        case "sorted":
            order = np.argsort(block.values[:, -1], kind="stable")
        case "blocks":
            return [block[rows[0] : rows[-1] + 1] for rows in np.array_split(np.arange(count), agents)]
    return [block[rows] for rows in np.array_split(order, agents)]
