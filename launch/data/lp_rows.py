"""From a `robust_lp` section to the cost and to each agent's rows, on the rank that hosts the agent."""

from pathlib import Path
from typing import NamedTuple
from zipfile import BadZipFile

import numpy as np

from ...common import memory
from ...common.arrays import Array
from ...common.errors import InputError
from ...common.streams import Stream, stream
from ...network.allreduce import AllReduce
from ...network.world import World
from ...problems.robust_lp import random_rows
from ..config.fields import matrix
from ..config.problem import RobustLpSection

_MIN_COPIES, _SAFE_COPIES = 3, 16
"""Of the rows in memory: the fewest that a run holds, and enough for it."""


class LocalRows(NamedTuple):
    """One agent's nominal constraints, rows @ x <= bounds, and the cost if their source has one."""

    source: str
    cost: Array | None
    rows: Array
    bounds: Array


def load(section: RobustLpSection, world: World, agents: int, seed: int) -> tuple[Array, dict[int, LocalRows]]:
    if section.implied_agents not in (None, agents):
        key = "files" if section.files else "constraints"
        raise InputError(f"problem.{key} has {section.implied_agents} entries, but the network has {agents} agents.")
    if file := section.file:
        parts = AllReduce(world).scatter(agents, lambda: _split(file, agents))
    else:
        local_agents = world.local_agents(agents)
        world.on_all_ranks(lambda: _require_memory(section, len(local_agents)))
        parts = world.on_all_ranks(lambda: {agent: _local_rows(section, agent, seed) for agent in local_agents})
    cost = np.array(section.cost) if section.cost else world.on_root(lambda: _cost_of(parts[0]))
    world.on_all_ranks(lambda: [_require_shapes(part, cost, overridden=bool(section.cost)) for part in parts.values()])
    return cost, parts


def _require_memory(section: RobustLpSection, agents: int) -> None:
    """For rows that are generated, whose size no file limits."""
    if not section.random:
        return
    per_row = 8 * agents * (section.random.variables + 1)
    need = _MIN_COPIES * per_row * section.random.rows
    free = min(memory.available())
    if need > free:
        raise InputError(
            f"memory: problem.random needs {memory.format_bytes(need)} or more, "
            f"and {memory.format_bytes(free)} is free. "
            f"Set problem.random.rows to {max(int(free / (_SAFE_COPIES * per_row)), 1)} or less, or use fewer agents."
        )


def _local_rows(section: RobustLpSection, agent: int, seed: int) -> LocalRows:
    if section.files:
        return _read(section.files[agent])
    if section.random:
        variables = section.random.variables
        cost = stream(seed, Stream.COST).standard_normal(variables)
        rows, bounds = random_rows(stream(seed, Stream.ROWS, agent), section.random.rows, variables)
        return LocalRows("problem.random", cost, rows, bounds)
    assert section.constraints and section.cost
    given = section.constraints[agent]
    key = f"problem.constraints[{agent}]"
    rows = matrix(given.A, len(section.cost), f"{key}.A", "as many as the cost")
    return LocalRows(key, None, rows, np.array(given.b))


def _split(path: Path, agents: int) -> list[LocalRows]:
    whole = _read(path)
    if whole.rows.ndim != 3 or whole.bounds.shape != whole.rows.shape[:2]:
        raise InputError(
            f"{path}: A has shape {whole.rows.shape} and b {whole.bounds.shape}, "
            "but they must be (agents, rows, variables) and (agents, rows)."
        )
    if len(whole.rows) != agents:
        raise InputError(f"{path} holds rows for {len(whole.rows)} agents, but the network has {agents}.")
    return [whole._replace(rows=rows, bounds=bounds) for rows, bounds in zip(whole.rows, whole.bounds, strict=True)]


def _read(path: Path) -> LocalRows:
    try:
        with np.load(path, allow_pickle=False) as stored:
            arrays = {name: stored[name] for name in ("c", "A", "b") if name in stored}
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror or error}.") from error
    except (ValueError, TypeError, EOFError, BadZipFile) as error:
        raise InputError(f"{path}: not an .npz file of plain numeric arrays. Write it with numpy.savez.") from error
    for name in ("A", "b"):
        if name not in arrays:
            raise InputError(f"{path}: there is no array named '{name}'.")
    for name, values in arrays.items():
        if values.dtype.kind not in "fiub":
            raise InputError(f"{path}: {name} holds {values.dtype} values, and not real numbers.")
        not_finite = np.argwhere(~np.isfinite(values))
        if len(not_finite):
            raise InputError(f"{path}: {name}{not_finite[0].tolist()} is not a finite number.")
    cost = arrays["c"].astype(float) if "c" in arrays else None
    return LocalRows(str(path), cost, arrays["A"].astype(float), arrays["b"].astype(float))


def _cost_of(part: LocalRows) -> Array:
    if part.cost is None or part.cost.ndim != 1 or not part.cost.size:
        raise InputError(f"{part.source}: the cost must be a vector named 'c'. Add it, or give problem.cost.")
    return part.cost


def _require_shapes(part: LocalRows, cost: Array, overridden: bool) -> None:
    if part.rows.shape[1:] != cost.shape or part.bounds.shape != part.rows.shape[:1]:
        raise InputError(
            f"{part.source}: an agent's A has shape {part.rows.shape} and its b {part.bounds.shape}, but with "
            f"{len(cost)} costs they must be (rows, {len(cost)}) and (rows,)."
        )
    if not overridden and part.cost is not None and not np.array_equal(part.cost, cost):
        raise InputError(f"{part.source}: its cost c differs from the first file's, but all agents share one.")
