"""From the `data` section to each agent's samples, on the rank that hosts the agent."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ...common import limits, memory
from ...common.errors import InputError, SharedInputError
from ...common.reduction import QuantisedMax
from ...common.samples import dense, last_column, missing_entries, side_by_side, writable
from ...common.text import counted, listed, quoted
from ...network.allreduce import AllReduce
from ...network.world import World
from ..config.advice import advised, setting
from ..config.data import DataSection
from . import derived, min_rows, site_differences
from .agreement import agree_on_classes, agree_on_encoding
from .dataset import ABSENT, Dataset, Encoding, SampleBlock
from .notation import HOURS, MINUTES, quantity_in
from .table_profile import TableProfile

_MIN_COPIES, _SAFE_COPIES = 1.5, 25
"""Of the samples in memory: the fewest that any run holds, and enough for most methods."""


def load(
    data: DataSection,
    target_kind: str | None,
    world: World,
    agents: int,
    seed: int,
    over_graph: Callable[[], AllReduce] | None = None,
    keep_sparse: bool = False,
) -> Dataset:
    """Read the tables, agree on an encoding, fill the gaps, and split a single table among the agents.

    `target_kind` is what the loss takes. With `data.site` there is an agent for each site, whatever `agents` says.
    `over_graph` gives the all-reduce over the agents' graph, if there is one. It is called as late as possible, since
    a large graph is slow to build. With `keep_sparse`, large samples that are mostly zeros are CSR arrays.
    """
    world.on_all_ranks(
        lambda: _require_sources(data, target_kind, agents, world.local_agents(agents)), quotes_data=False
    )
    allreduce = over_graph() if over_graph and data.per_agent else AllReduce(world)
    profile = TableProfile(data, allreduce, agents, has_labels=target_kind == "label")

    encoding = agree_on_encoding(profile, target_kind)
    classes, notes = agree_on_classes(profile) if target_kind == "label" else ([], [])
    notes += site_differences.about_levels(profile, encoding, classes)
    sparse = keep_sparse and encoding.pays_to_be_sparse(profile.complete_rows, profile.roles.is_sparse)
    world.on_all_ranks(lambda: _require_memory(profile, encoding, sparse))
    blocks = world.on_all_ranks(lambda: _encode(profile, encoding, classes, sparse))
    notes += _impute_means(profile, encoding, blocks)
    if encoding.products:
        world.on_all_ranks(lambda: _multiply_out(encoding, blocks))
    notes += _notes(profile, encoding, target_kind)
    if encoding.weight is not None:
        blocks = _with_scaled_weights(blocks, allreduce)

    sites = profile.site_names
    if profile.roles.site is not None:
        notes.append(f"The sites, in the order of their agents: {listed(sites)}.")
    if not data.per_agent:
        blocks = allreduce.scatter(len(sites), lambda: _split(blocks[0], profile, sites, seed))
    rows, counts = row_counts(blocks, over_graph() if over_graph else allreduce)
    return Dataset(encoding, classes, blocks, rows, counts, sites, profile.roles.names, profile.readings, notes)


def row_counts(blocks: dict[int, SampleBlock], allreduce: AllReduce) -> tuple[int, list[int]]:
    """The rows in all; and those of each agent, unless masks hide them."""
    about = "the number of rows"
    local = [len(block.lines) for block in blocks.values()]
    if allreduce.masked:
        return int(allreduce.sum(about, local)), []
    counts = allreduce.allgather(about, local)
    return sum(counts), counts


def _require_sources(data: DataSection, target_kind: str | None, agents: int, local_agents: range) -> None:
    if target_kind != "optional" and (data.target is None) != (target_kind is None):
        fix = "Name the column to predict." if target_kind else "This loss has none: remove the key."
        raise InputError(f"data.target: {fix}")
    if data.agents not in (None, agents):
        key = "files" if data.files else "tables"
        raise InputError(f"data.{key} lists {data.agents} {key}, but the network has {agents} agents.")
    sources = data.per_agent
    if not sources:
        return
    for agent in sources:
        if agent not in range(agents):
            raise InputError(f"data.tables: there is no agent {agent!r}. They count from 0 to {agents - 1}.")
    for agent in local_agents:
        if sources.get(agent) is None:
            raise InputError(
                f"data.tables: the process that runs agent {agent} has no table for it. See netdro.hosted."
            )


def _require_memory(profile: TableProfile, encoding: Encoding, sparse: bool) -> None:
    """A small file can make a large array, as each level of a category becomes a column."""
    rows = sum(len(table.lines) for table in profile.tables.values())
    columns = len(encoding.columns)
    need = _MIN_COPIES * 8 * rows * columns
    if sparse:  # An entry has a value and an index.
        need = (
            _MIN_COPIES * 12 * sum(table.cells.stored_entries(len(encoding.spans)) for table in profile.tables.values())
        )
    free = min(memory.available())
    if need <= free:
        return
    safe_cells = free / (8 * _SAFE_COPIES)
    widest_first = sorted(encoding.categories, key=lambda name: -len(encoding.categories[name]))
    levels = [f"{name} has {len(encoding.categories[name]):,}" for name in widest_first]
    about_levels = f" Each level of a category is a column: {listed(levels, 3)}." if levels else ""
    raise InputError(
        f"memory: as numbers, {rows:,} rows of {columns:,} columns need {memory.format_bytes(need)} or more, "
        f"and {memory.format_bytes(free)} is free. Keep at most {counted(int(safe_cells / rows), 'column')}, "
        f"with data.exclude, or {counted(int(safe_cells / columns), 'row')}.{about_levels}"
    )


def _encode(profile: TableProfile, encoding: Encoding, classes: list[str], sparse: bool) -> dict[int, SampleBlock]:
    blocks = {}
    for index, table in profile.tables.items():
        weights = profile.row_weights(table)
        buffer = table.buffer if profile.roles.site is None else None  # The column of sites has yet to be read.
        values = side_by_side(encoding.parts(table, classes, sparse), sparse, buffer)
        blocks[index] = SampleBlock(
            table.source, table.lines, derived.with_transforms(values, encoding, table), weights
        )
    return blocks


def _multiply_out(encoding: Encoding, blocks: dict[int, SampleBlock]) -> None:
    for index, block in blocks.items():
        blocks[index] = replace(block, values=derived.with_products(block.values, encoding, block.source))


def _impute_means(profile: TableProfile, encoding: Encoding, blocks: dict[int, SampleBlock]) -> list[str]:
    """Fill the gaps in numeric features with the network's weighted means, in place. Returns a note if it did."""
    data, allreduce = profile.data, profile.allreduce
    gaps = {name: profile.column_profiles[name].gaps for name in encoding.features if name not in encoding.categories}
    names = [name for name, count in gaps.items() if count]
    if not names:
        return []
    if data.min_rows and len(allreduce.neighbourhoods) > 1:
        profile.world.on_all_ranks(lambda: min_rows.require_safe_means(blocks, names, encoding, data))

    columns = [encoding.spans[name][0] for name in names]
    # Stored by columns whether dense or sparse, as the order of a sum decides its last bits.
    parts = [(block.masses, np.asfortranarray(dense(block.values[:, columns]))) for block in blocks.values()]
    network_sum = allreduce.network_sum("the means that fill gaps")
    total_weight = network_sum([weights @ ~np.isnan(values) for weights, values in parts])
    means = np.zeros(len(names))
    for _ in range(2):  # The second sum restores the digits that a large offset took from the first.
        means += network_sum([weights @ np.nan_to_num(values - means) for weights, values in parts]) / total_weight
    if data.min_rows:  # The digits of a mean would single out the rows that it fills.
        local = [np.array([min_rows.grid_counts(column) for column in values.T]) for _, values in parts]
        counts = allreduce.sum("the decimal places of columns with gaps", local)
        means = np.array(list(map(min_rows.round_like_cells, means.tolist(), counts)))

    for index, block in blocks.items():
        gap_rows, gap_columns = missing_entries(block.values)
        if len(gap_rows):
            blocks[index] = replace(block, values=writable(block.values))
            blocks[index].values[gap_rows, gap_columns] = means[np.searchsorted(columns, gap_columns)]
    filled = counted(sum(gaps.values()), "missing cell")
    rounded = ", rounded as its cells are" if data.min_rows else ""
    return [f"Filled {filled} with the mean of the column{rounded}, in {listed(names)}."]


def _notes(profile: TableProfile, encoding: Encoding, target_kind: str | None) -> list[str]:
    notes = []
    if profile.dropped_rows:
        notes.append(f"Dropped {counted(profile.dropped_rows, 'row')} with missing values.{profile.dropped_rows_note}")
    if index := profile.roles.unused_index:
        fix = setting("data.features", [*index, *encoding.features])
        notes.append(advised(f"The index {quoted(index)} is left out, as it only names the rows.", {"To use it": fix}))
    if baselines := [f"{name}={levels[0]}" for name, levels in encoding.categories.items()]:
        notes.append(f"A level's weight is its difference from its category's commonest: {listed(baselines)}.")
    if target_kind in ("number", "label"):
        for name in encoding.features:
            if name not in profile.roles.categorical:
                notes += _warnings(profile, name, encoding.categories.get(name, []))
    return notes


def _warnings(profile: TableProfile, name: str, levels: list[str]) -> list[str]:
    """About a feature that may not be what it is fitted as."""
    column = profile.column_profiles[name]
    if column.hint:
        return [column.hint.warning(name, profile.data)]
    named = [level for level in levels if level != ABSENT]
    quantities = list(filter(None, map(quantity_in, named)))
    units = {quantity.unit for quantity in quantities if quantity.is_sure or quantity.unit in (HOURS, MINUTES)}
    if len(quantities) == len(named) > 2 and len(units) == 1:
        complaint = f"Warning: '{name}' holds such amounts as {named[0]}, but is fitted as a category."
        return [advised(complaint, {"For numbers": profile.data.with_unit(name, units.pop())})]
    return []


def _with_scaled_weights(blocks: dict[int, SampleBlock], allreduce: AllReduce) -> dict[int, SampleBlock]:
    """Scale the weights so that the lightest lies in [1, 2). The factor is a power of two, which is exact."""
    powers = np.ldexp(1.0, np.arange(-1074, 201))
    grid = np.array([-powers[::-1], powers])
    extremes = [QuantisedMax(np.array([-block.masses.min(), block.masses.max()]), grid) for block in blocks.values()]
    lightest, heaviest = np.abs(allreduce.max("the least and the greatest weight", extremes))
    if heaviest > limits.WEIGHT_RATIO * lightest:
        raise SharedInputError(
            f"data.weight: the weights run from {lightest:g} to {heaviest:g}. Set to zero those that are over "
            f"{limits.WEIGHT_RATIO:g} times lighter than the heaviest."
        )
    _, exponent = math.frexp(lightest)
    return {agent: replace(block, weights=np.ldexp(block.masses, 1 - exponent)) for agent, block in blocks.items()}


def _split(block: SampleBlock, profile: TableProfile, sites: list[str], seed: int) -> list[SampleBlock]:
    """The rows of a single table for each agent: by `data.site`, or else as `data.split` says."""
    if profile.roles.site is not None:
        return profile.by_site(lambda _: block)
    count, agents = len(block.lines), len(sites)
    if count < agents:
        raise InputError(
            f"{block.source}: {count} samples are too few for {agents} agents, who each need one. "
            f"Use a network of at most {counted(count, 'agent')}: see network.agents.{profile.dropped_rows_note}"
        )
    match profile.data.split:
        case "interleaved":
            return [block[np.arange(agent, count, agents)] for agent in range(agents)] if agents > 1 else [block]
        case "blocks":  # Slices, which share the table's memory.
            return [block[rows[0] : rows[-1] + 1] for rows in np.array_split(np.arange(count), agents)]
        case "shuffled":
            order = np.random.default_rng(seed).permutation(count)
        case "sorted":
            order = np.argsort(last_column(block.values), kind="stable")
    return [block[rows] for rows in np.array_split(order, agents)]
