"""From the `data` section to each agent's samples, on the rank that hosts the agent."""

from contextlib import suppress
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from ... import limits
from ...arrays import Array, Indices, Mask
from ...errors import InputError
from ...network.world import World
from ...text import folded
from ..config.data import DataSection

if TYPE_CHECKING:
    from .tables import Table


@dataclass(frozen=True)
class Block:
    """Samples from one table, with the line of each."""

    source: str
    lines: Indices
    values: Array

    def __getitem__(self, rows: Indices | Mask | slice) -> "Block":
        return replace(self, lines=self.lines[rows], values=self.values[rows])


@dataclass(frozen=True)
class Dataset:
    columns: list[str]
    """The features, then the target if there is one."""
    blocks: dict[int, Block]
    """The samples of this rank's agents."""
    counts: list[int]
    """The number of samples of every agent."""
    dropped: int
    classes: list[str]
    """For a classifier, the labels that became -1 and +1."""
    readings: list[str]
    """How each of this rank's tables was read."""


def load(data: DataSection, target: str | None, world: World, agents: int, seed: int) -> Dataset:
    """Read the samples. Rank 0 deals out a single table; an agent's own file is opened by its rank alone."""
    mine = world.hosted(agents) if data.per_agent else range(1 if world.rank == 0 else 0)
    world.together(lambda: _require_sources(data, target, agents, mine))
    tables = world.together(lambda: {index: _read(data, index) for index in mine})
    columns = world.once(lambda: _choose_columns(tables[0], data))
    rows = world.together(lambda: {index: _usable_rows(table, columns, data) for index, table in tables.items()})
    classes = _classes(world, [(tables[i], rows[i]) for i in mine], columns[-1]) if target == "label" else []
    blocks = world.together(lambda: {index: pick(tables[index], rows[index], columns, classes) for index in mine})
    dropped = sum(world.share(sum(len(tables[index].lines) - len(blocks[index].lines) for index in mine)))
    if not data.per_agent:
        blocks = world.deal(agents, lambda: _deal(blocks[0], data, agents, seed))
    counts = world.everyone([len(block.lines) for block in blocks.values()])
    return Dataset(columns, blocks, counts, dropped, classes, [table.describe() for table in tables.values()])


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


def _read(data: DataSection, index: int) -> "Table":
    from .tables import read  # pandas is slow to import, and most ranks read nothing.

    source: Any = data.per_agent[index] if data.per_agent else data.file or data.table
    return read(source, data, data.names, f"data.tables[{index}]" if data.per_agent else "data.table")


def _choose_columns(table: "Table", data: DataSection) -> list[str]:
    target = [] if data.target is None else [table.find(data.target, "data.target")]
    if data.features is None:
        features = [column for column in range(len(table.names)) if column not in target]
    else:
        features = [table.find(column, "data.features") for column in data.features]
    names = [table.names[column] for column in features + target]
    if not names:
        raise InputError("data.features: name at least one column.")
    if len(names) > limits.COLUMNS:
        raise InputError(
            f"{table.source}: {len(names):,} columns are more than the {limits.COLUMNS:,} that can be used."
        )
    for name in names:
        table.find(name, "data")
        if names.count(name) > 1:
            raise InputError(f"data.features: the column '{name}' is used twice, as a feature or as the target.")
    return names


def _usable_rows(table: "Table", columns: list[str], data: DataSection) -> Mask:
    positions = [table.find(name, "data") for name in columns]
    if data.features is None and len(table.names) > len(columns):
        extra = next(name for index, name in enumerate(table.names) if index not in positions)
        raise InputError(f"{table.source}: the first file has no column '{extra}'. List data.features to leave it out.")
    rows = table.complete_rows(positions, drop=data.missing == "drop")
    if not rows.any():
        raise InputError(f"{table.source}: there are no complete rows of data.")
    return rows


def _classes(world: World, tables: list[tuple["Table", Mask]], name: str) -> list[str]:
    own = {label for table, rows in tables for label in table.labels(table.find(name, "data"), rows)[0][:20]}
    spellings = sorted(set().union(*world.share(own)), reverse=True)
    found = sorted({folded(label): label for label in spellings}.values(), key=folded)
    with suppress(ValueError):
        found = sorted(found, key=float)

    def checked() -> list[str]:
        if len(found) != 2:
            listed = ", ".join(found[:5]) + (", ..." if len(found) > 5 else "")
            hint = " A label such as NA counts as missing." * (len(found) < 2)
            raise InputError(f"data.target: a classifier needs exactly two labels, but '{name}' has: {listed}.{hint}")
        return found

    return world.together(checked)


def pick(table: "Table", rows: Mask, columns: list[str], classes: list[str]) -> Block:
    """The named columns as numbers. With classes, the last one holds labels, which become -1 and +1."""
    positions = [table.find(name, "data") for name in columns]
    values = np.empty((np.count_nonzero(rows), len(positions)))
    for index, column in enumerate(positions[:-1] if classes else positions):
        values[:, index] = table.numbers(column, rows)
    if classes:
        (labels, codes), signs = table.labels(positions[-1], rows), {folded(classes[0]): -1.0, folded(classes[1]): 1.0}
        for code, label in enumerate(labels):
            if folded(label) not in signs:
                place = table.place(int(table.lines[rows][np.argmax(codes == code)]), positions[-1])
                raise InputError(f"{place}: the label '{label}' is neither {classes[0]} nor {classes[1]}.")
        values[:, -1] = np.array([signs[folded(label)] for label in labels])[codes]
    return Block(table.source, table.lines[rows], values)


def _deal(block: Block, data: DataSection, agents: int, seed: int) -> list[Block]:
    count = len(block.lines)
    if count < agents:
        raise InputError(f"{block.source}: {count} samples are too few for {agents} agents, who each need one.")
    match data.split:
        case "interleaved":
            return [block[np.arange(agent, count, agents)] for agent in range(agents)]
        case "shuffled":
            order = np.random.default_rng(seed).permutation(count)
        case "sorted":
            order = np.argsort(block.values[:, -1], kind="stable")
        case "blocks":
            return [block[rows[0] : rows[-1] + 1] for rows in np.array_split(np.arange(count), agents)]
    return [block[rows] for rows in np.array_split(order, agents)]
