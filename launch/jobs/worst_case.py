"""A worst-case distribution for the result, which also checks it. Only sums pass between the ranks."""

from dataclasses import replace

import numpy as np

from ...common.arrays import Array, Indices
from ...oracles.distribution import TransportPlan, empty_plan, risk_under_plans, worst_distribution
from ...problems.clusters import Atoms
from ...problems.coordinates import Coordinates
from ..data.dataset import Dataset
from ..store.record import RunRecord
from .job import discredited
from .pool import Pool


def with_worst_case(
    record: RunRecord, pool: Pool, dataset: Dataset, price: float, tolerance: float, constrained: bool
) -> tuple[RunRecord, float | None]:
    """Also gives the price of transport at that distribution, for which `price` is a guess."""
    assert record.x is not None
    coordinates = Coordinates(pool.problem, pool.census, features=pool.conditioning.features)
    parts = _parts(pool, dataset)
    problem, census, x = coordinates.problem, coordinates.statistics, coordinates.to_internal(record.x)
    atoms = [Atoms(coordinates.shift_points(own.points), own.weights) for own, _ in parts.values()]
    size, add_up = (
        abs(record.objective or 0.0),
        pool.totals.network_sum("the worst-case distribution's transport and cost"),
    )
    if constrained or not size:
        sums = [np.abs(problem.loss.values(x, points)) @ weights for points, weights in atoms]
        size = float(add_up(sums)) / census.pooled.count or 1.0
    found, moves = None, list(map(empty_plan, atoms))
    if problem.ball.radius:
        moves, found = worst_distribution(problem, census, atoms, x, price, min(tolerance, 1e-3) * size / 2, add_up)
        columns = dataset.columns[:-1] if dataset.classes and not problem.ball.flip_cost else dataset.columns
        tables = {
            agent: _table(*part, own._replace(points=own.points + coordinates.origin), columns)
            for (agent, part), own in zip(parts.items(), moves, strict=True)
        }
        record = replace(record, worst_case=tables)

    risk, bound = risk_under_plans(problem, atoms, moves, x, add_up), 0.0 if constrained else record.objective
    sizes = census.pooled.magnitude + problem.ball.displacement(census)
    if (
        record.certified
        and bound is not None
        and not risk <= bound + 1e-9 * size + 16 * problem.loss.rounding_error(x, sizes, risk)
    ):
        return discredited(record, f"a distribution in the ball gives x a risk of {risk:.9g}, above {bound:.9g}"), found
    return record, found


def _parts(pool: Pool, dataset: Dataset) -> dict[int, tuple[Atoms, Indices]]:
    """Each agent's points, and the number by which the user knows each."""
    if any(share.clusters for share in pool.shares.values()):
        return {agent: (share.atoms, np.arange(len(share.atoms.points))) for agent, share in pool.shares.items()}
    return {agent: (Atoms(own.values, own.masses), own.lines) for agent, own in dataset.blocks.items()}


def _table(atoms: Atoms, rows: Indices, moves: TransportPlan, columns: list[str]) -> dict[str, Array]:
    table = {"row": rows[moves.sources], "mass": moves.masses}
    for side, points in (("from", atoms.points[moves.sources]), ("to", moves.points)):
        table |= {f"{side} {name}": points[:, index] for index, name in enumerate(columns)}
    return table
