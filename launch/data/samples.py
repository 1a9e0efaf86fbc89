"""From the `data` section to each agent's samples, on the rank that hosts the agent."""

import math
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from ...common import limits, memory
from ...common.errors import InputError, SharedInputError
from ...common.reduction import QuantisedMax
from ...common.text import counted, listed
from ...network.allreduce import AllReduce
from ...network.world import World
from ..config.data import DataSection
from . import agreement, min_rows
from .dataset import Dataset, Encoding, SampleBlock
from .min_rows import require_safe_means
from .table_profile import TableProfile

if TYPE_CHECKING:
    from .tables import Table

_COPIES, _SAFE_COPIES = 1.5, 25
"""Of the samples: the fewest that any run holds, and enough for most methods."""


def load(
    data: DataSection,
    target: str | None,
    world: World,
    agents: int,
    seed: int,
    totals: Callable[[], AllReduce] | None = None,
) -> Dataset:
    """`target` is what the loss takes. With `data.site` there is an agent for each site, whatever `agents` says.

    `totals` gives those over the graph, if there is one. It is called as late as possible, since a large graph is slow
    to lay out.
    """
    world.on_all_ranks(lambda: _require_sources(data, target, agents, world.local_agents(agents)), quotes_data=False)
    survey = TableProfile(data, totals() if totals and data.per_agent else AllReduce(world), agents, target == "label")
    encoding = agreement.encoding_of(survey, target)
    classes, notes = agreement.classes_of(survey) if target == "label" else ([], [])
    world.on_all_ranks(lambda: _require_memory(survey, encoding))
    blocks = world.on_all_ranks(
        lambda: {i: _block(survey, table, encoding, classes) for i, table in survey.tables.items()}
    )
    notes += [*_fill_gaps(survey, encoding, blocks), *_remarks(survey, encoding, target)]
    blocks = blocks if encoding.weight is None else _with_scaled_weights(blocks, survey.totals)
    sites = _file_names(data.files) if data.files else [f"agent {agent}" for agent in range(agents)]
    if (column := survey.roles.site) is not None:
        sites = _sites(survey, column)
        notes.append(f"The sites, in the order of their agents: {listed(sites)}.")

    def dealt() -> list[SampleBlock]:
        return _deal(blocks[0], survey, agents, seed) if column is None else _by_site(blocks[0], survey, sites)

    blocks = blocks if data.per_agent else survey.totals.scatter(len(sites), dealt)
    counts = row_counts(blocks, totals() if totals else survey.totals)
    return Dataset(encoding, classes, blocks, *counts, sites, survey.roles.names, survey.readings, notes)


def row_counts(blocks: dict[int, SampleBlock], totals: AllReduce) -> tuple[int, list[int]]:
    """In all; and for each agent, unless masks hide that."""
    own, about = [len(block.lines) for block in blocks.values()], "the number of rows"
    if totals.masked:
        return int(totals.sum(about, own)), []
    return sum(counts := totals.world.allgather_by_agent(own, about)), counts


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


def _require_memory(survey: TableProfile, encoding: Encoding) -> None:
    """A small file can make a large array, as each level of a category becomes a column."""
    rows, columns = sum(len(table.lines) for table in survey.tables.values()), len(encoding.columns)
    need, free = _COPIES * 8 * rows * columns, min(memory.available())
    if need <= free:
        return
    fitting = free / (8 * _SAFE_COPIES)
    largest = sorted(encoding.categories, key=lambda name: -len(encoding.categories[name]))
    levels = [f"{name} has {len(encoding.categories[name]):,}" for name in largest]
    raise InputError(
        f"memory: as numbers, {rows:,} rows of {columns:,} columns need {memory.format_bytes(need)} or more, and "
        f"{memory.format_bytes(free)} is free. "
        f"Keep at most {counted(int(fitting / rows), 'column')}, with data.exclude, "
        f"or {counted(int(fitting / columns), 'row')}."
        + f" Each level of a category is a column: {listed(levels, 3)}."
        * bool(levels)
    )


def _block(survey: TableProfile, table: "Table", encoding: Encoding, classes: list[str]) -> SampleBlock:
    return SampleBlock(table.source, table.lines, encoding.samples(table, classes), survey.weights(table))


def _fill_gaps(survey: TableProfile, encoding: Encoding, blocks: dict[int, SampleBlock]) -> list[str]:
    """With the network's means, in place. Says what it did."""
    names = [
        name for name in encoding.features if survey.column_profiles[name].gaps and name not in encoding.categories
    ]
    if not names:
        return []
    if survey.data.min_rows and len(survey.totals.neighbourhoods) > 1:
        survey.world.on_all_ranks(lambda: require_safe_means(blocks, names, encoding, survey.data))
    columns, add_up = [encoding.spans[name][0] for name in names], survey.totals.network_sum("the means that fill gaps")
    parts, means = [(block.masses, block.values[:, columns]) for block in blocks.values()], np.zeros(len(names))
    mass = add_up([masses @ ~np.isnan(values) for masses, values in parts])
    for _ in range(2):  # The second sum restores the digits that a large offset took from the first.
        means += add_up([masses @ np.nan_to_num(values - means) for masses, values in parts]) / mass
    if survey.data.min_rows:  # The digits of a mean would single out the rows that it fills.
        own = [np.array([min_rows.grid_counts(column) for column in values.T]) for _, values in parts]
        steps = map(min_rows.usual_step, survey.totals.sum("the decimal places of columns with gaps", own))
        means = np.array(list(map(min_rows.round_to_step, means.tolist(), steps)))
    for block, (_, values) in zip(blocks.values(), parts, strict=True):
        block.values[:, columns] = np.where(np.isnan(values), means, values)
    gaps = sum(survey.column_profiles[name].gaps for name in names)
    fill = "the mean of the column" + ", rounded as its cells are" * bool(survey.data.min_rows)
    return [f"Filled {counted(gaps, 'missing cell')} with {fill}, in {listed(names)}."]


def _remarks(survey: TableProfile, encoding: Encoding, target: str | None) -> list[str]:
    remarks = []
    if survey.dropped:
        remarks.append(f"Dropped {counted(survey.dropped, 'row')} with missing values.{survey.lost_rows}")
    if baselines := [f"{name}={levels[0]}" for name, levels in encoding.categories.items()]:
        remarks.append(f"A level's weight is its difference from its category's commonest: {listed(baselines)}.")
    for name in encoding.features if target in ("number", "label") else []:
        if (suspect := survey.column_profiles[name].hint) and name not in survey.roles.categorical:
            remarks.append(suspect.warning(name))
    return remarks


def _with_scaled_weights(blocks: dict[int, SampleBlock], totals: AllReduce) -> dict[int, SampleBlock]:
    """By a power of two, which is exact."""
    powers = np.ldexp(1.0, np.arange(-1074, 201))
    ends = (
        QuantisedMax(np.array([-own.masses.min(), own.masses.max()]), np.array([-powers[::-1], powers]))
        for own in blocks.values()
    )
    least, most = np.abs(totals.max("the least and the greatest weight", list(ends)))
    if most > limits.WEIGHT_RATIO * least:
        raise SharedInputError(
            f"data.weight: the weights run from {least:g} to {most:g}. Set to zero those that are over "
            f"{limits.WEIGHT_RATIO:g} times lighter than the heaviest."
        )
    exponent = math.frexp(least)[1]
    return {agent: replace(own, weights=np.ldexp(own.masses, 1 - exponent)) for agent, own in blocks.items()}


def _file_names(files: list[Path]) -> list[str]:
    names = [file.name for file in files]
    return names if len(set(names)) == len(names) else [str(Path(*file.parts[-2:])) for file in files]


def _sites(survey: TableProfile, column: str) -> list[str]:
    if (sites := survey.distinct_labels([column], limits.AGENTS)[column]) is None:
        raise SharedInputError(
            f"data.site: '{column}' has more sites than the {limits.AGENTS:,} agents that there may be."
        )
    return sites


def _by_site(block: SampleBlock, survey: TableProfile, sites: list[str]) -> list[SampleBlock]:
    places = survey.columns(str(survey.roles.site))[0].positions_in(sites)
    order = np.argsort(places, kind="stable")
    return [block[rows] for rows in np.split(order, np.cumsum(np.bincount(places))[:-1])]


def _deal(block: SampleBlock, survey: TableProfile, agents: int, seed: int) -> list[SampleBlock]:
    count = len(block.lines)
    if count < agents:
        raise InputError(
            f"{block.source}: {count} samples are too few for {agents} agents, who each need one.{survey.lost_rows} "
            f"Use a network of at most {counted(count, 'agent')}: see network.agents."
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
