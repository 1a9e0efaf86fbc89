"""Adding a worst-case distribution to a result, after the run. Only sums pass between the ranks."""

from dataclasses import replace

import numpy as np

from ...arrays import Array, Indices
from ...oracles.distribution import Moves, worst_distribution
from ...problems.clusters import Atoms
from ..data.samples import Dataset
from ..records.record import RunRecord
from .pool import Pool


def with_worst_case(
    result: RunRecord, pool: Pool, dataset: Dataset, price: float, tolerance: float, constrained: bool
) -> tuple[RunRecord, float]:
    """Also gives the price of transport at that distribution, for which `price` is a guess."""
    assert result.x is not None
    if any(share.clusters for share in pool.shares.values()):
        parts = {agent: (share.atoms, np.arange(len(share.atoms.points))) for agent, share in pool.shares.items()}
    else:
        parts = {
            agent: (Atoms(own.values, np.ones(len(own.lines))), own.lines) for agent, own in dataset.blocks.items()
        }
    atoms, size = [own for own, _ in parts.values()], abs(result.objective or 0.0)
    if constrained or not size:
        sums = [np.abs(pool.problem.loss.values(result.x, points)) @ weights for points, weights in atoms]
        size = float(pool.add_up(sums)) / pool.census.pooled.count or 1.0
    accuracy = min(tolerance, 1e-3) * size / 2
    moves, price = worst_distribution(pool.problem, pool.census, atoms, result.x, price, accuracy, pool.add_up)
    columns = dataset.columns[:-1] if dataset.classes else dataset.columns
    tables = {agent: _table(*part, own, columns) for (agent, part), own in zip(parts.items(), moves, strict=True)}
    return replace(result, worst_case=tables), price


def _table(atoms: Atoms, rows: Indices, moves: Moves, columns: list[str]) -> dict[str, Array]:
    table = {"row": rows[moves.samples], "mass": moves.masses}
    for side, points in (("from", atoms.points[moves.samples]), ("to", moves.points)):
        table |= {f"{side} {name}": points[:, index] for index, name in enumerate(columns)}
    return table
