"""Adding a worst-case distribution to a result, after the run. Only sums pass between the ranks."""

from collections.abc import Sequence
from dataclasses import replace
from functools import reduce

import numpy as np

from ..arrays import Array
from ..network.world import World
from ..oracles.distribution import Moves, worst_distribution
from ..oracles.wasserstein import DroShare
from ..problems.ambiguity import Dro
from ..problems.census import Census
from .result import Result
from .samples import Block, Dataset


def with_worst_case(
    world: World, problem: Dro, dataset: Dataset, tolerance: float, result: Result, points: list[Array | None]
) -> Result:
    if (u := points[0]) is None or result.x is None or not result.objective or problem.ball.radius == 0:
        return result

    def add_up(values: Sequence[Array]) -> Array:
        return np.sum(world.everyone(values), axis=0)

    parts = [block.values for block in dataset.blocks.values()]
    census = reduce(Census.merge, world.everyone([DroShare(problem, part).survey() for part in parts]))
    accuracy = min(tolerance, 1e-3) * abs(result.objective) / 2
    moves = worst_distribution(problem, census, parts, result.x, float(u[-1]), accuracy, add_up)
    columns = dataset.columns[:-1] if dataset.classes else dataset.columns
    tables = {
        agent: _table(block, own, columns) for (agent, block), own in zip(dataset.blocks.items(), moves, strict=True)
    }
    return replace(result, worst_case=tables)


def _table(block: Block, moves: Moves, columns: list[str]) -> dict[str, Array]:
    table = {"row": block.lines[moves.samples], "mass": moves.masses}
    for side, points in (("from", block.values[moves.samples]), ("to", moves.points)):
        table |= {f"{side} {name}": points[:, index] for index, name in enumerate(columns)}
    return table
