"""The bounds at an iterate. Neither rests on how well Newton's equations were solved.

The upper bound is the search's. For the lower, each branch gives a tangent plane at a point of the support, worked
out afresh from the samples. Each lies below its sample's level, so their weighted sum lies below the cost. Its slope
is zero but for a residual, and the planes' differences are the walls that keep that residual from counting for much.
"""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from ...arrays import EPSILON, Array
from ...problems.form import Planes
from ...tally import Tally, Tallying, jointly
from ..bounds import Bounds
from ..local.linear import Vertex
from ..region import Walls
from .branches import BlockSystem
from .interior import Interior, Iterate
from .walls import joined, walls_in_tallies


@dataclass(frozen=True)
class Proof:
    """Over a group of agents."""

    about: ClassVar = "an upper bound, and a plane below the cost"
    cost: float
    """An upper bound. It counts only if the extremes of the agents' points are the same."""
    lowest: Array
    highest: Array
    plane: Array
    """Its slope in y, and then its offset."""
    prices: Array
    """Of the fence."""
    walls: Walls

    def merge(self, other: "Proof") -> "Proof":
        return Proof(
            self.cost + other.cost,
            np.minimum(self.lowest, other.lowest),
            np.maximum(self.highest, other.highest),
            self.plane + other.plane,
            self.prices + other.prices,
            joined(self.walls, other.walls),
        )

    def in_tallies(self) -> Tallying["Proof"]:
        own = Tally((self.cost, self.plane, self.prices), (-self.lowest, self.highest), self.about)
        total, walls = yield from jointly([own.in_tallies(), walls_in_tallies(self.walls)])
        (cost, plane, prices), (lowest, highest) = total.sums, total.peaks
        return Proof(cost, -lowest, highest, plane, prices, walls)


def own_proof(interior: Interior, iterate: Iterate, y: Array, accuracy: float, walled: bool) -> Proof:
    """`y` is an allowed point near the iterate. Walls take longer than a step, and help only near the end."""
    magnitudes = np.append(interior.program.coordinates.census.pooled.magnitude, 1.0)
    plane, walls = np.zeros(len(y) + 1), Walls(np.empty((0, len(y))), 0.0, np.zeros(len(y)))
    for system in interior.systems(iterate):
        own, sizes = _plane(system, magnitudes)
        plane, walls = plane + own, joined(walls, Walls(*(_walls(system) if walled else (walls.rows[:0], 0.0)), sizes))
    apart = interior.kinds.frame.inverse @ (y - interior.kinds.point(iterate.d))
    walls = walls._replace(height=walls.height + float(np.linalg.norm(walls.rows @ apart)))
    return Proof(interior.program.ceiling(y, accuracy), y, y, plane, interior.fence.mass * iterate.fence.prices, walls)


def conclude(interior: Interior, total: Proof, bounds: Bounds) -> None:
    program, y, tail = interior.program, total.highest, interior.tail
    if np.array_equal(total.lowest, y) and program.allows(y):
        bounds.offer(y, total.cost)
    slope, offset = (total.plane[:-1] + interior.slope) / tail, total.plane[-1] / tail
    offset -= program.rounding(y, float(slope @ y + offset)).evaluation
    if np.isfinite([*slope, offset, *total.prices]).all():
        prices = interior.fence.multipliers(total.prices / tail, slope @ program.frame.basis)
        plane = Planes(slope[None], np.array([offset]), np.zeros(1, dtype=int))
        walls = Walls(total.walls.rows / tail, total.walls.height / tail, total.walls.sizes / tail, total.walls.blur)
        bounds.prove(plane, 1, Vertex(y, 0.0, np.ones(1), prices, 0.0, -np.inf, False), walls)


def _plane(system: BlockSystem, magnitudes: Array) -> tuple[Array, Array]:
    """Its slope and then its offset; and the sizes of the terms of its slope."""
    block, layout, kinds, moves = system.block, system.layout, system.block.kinds, system.branches.moves
    # The steps keep every weight positive. Should they fail to, there is no bound.
    masses = np.where(system.masses >= 0, system.masses, np.nan)
    slopes = np.append(system.slopes[layout.staying], system.moves.slopes)
    scores = np.append(system.scores[layout.staying], moves.anchors)
    values = np.append(system.links[layout.staying], kinds.link.value(moves.anchors))
    # A kind's part is its matrix times the weighted sum of its (point, 1).
    shape, pulls, offsets = (len(kinds.matrices), block.count), masses * slopes, values - slopes * scores
    weights = np.bincount(layout.kinds * block.count + layout.owners, pulls, shape[0] * shape[1]).reshape(shape)
    sums, spent = np.column_stack([weights @ block.samples, weights.sum(axis=1)]), masses @ layout.fees
    if len(moves):
        steps = kinds.steps(block.samples[moves.owners], moves.moves[1:])
        travel = np.zeros((len(kinds.matrices), len(kinds.units)))
        np.add.at(travel, moves.kinds, pulls[layout.moving, None] * steps)
        sums[:, kinds.columns] += travel * kinds.units
        tolls = np.maximum(kinds.ball.cost(steps), kinds.tolls(moves.moves[0]))
        spent += masses[layout.moving] @ tolls * kinds.ball.priced
    plane = np.einsum("kij,kj->i", kinds.matrices, sums)
    sizes = np.abs(weights).sum(axis=1) @ (np.abs(kinds.matrices[:, :-1]) @ magnitudes)
    plane[-2] -= spent
    plane[-1] += masses @ (offsets - 64 * EPSILON * (np.abs(offsets) + np.abs(system.values)))
    sizes[-1] += spent
    return plane, sizes


def _walls(system: BlockSystem) -> tuple[Array, float]:
    """The rows and their height. A sample's level exceeds the mean of its planes by half their mean deviation."""
    block, layout, weights, own = system.block, system.layout, system.branches.weights, system.layout.bent
    along, full = layout.deviations(system.slopes, system.moves.gradients(layout.rows(layout.moving)), weights)
    height = system.masses @ np.abs(system.values - layout.by_sample(weights * system.values))
    squares = (system.masses * along) ** 2
    if block.kinds.curved:
        # A curved link lies above its tangent by at least  rise * (|change| - width),  so it is a wall too.
        link, scores, slopes = block.kinds.staying_link, system.scores[own], system.slopes[own]
        width = 0.1 * float(np.abs(block.rows).max(axis=1).mean())
        rises = np.minimum(link.slope(scores + width) - slopes, slopes - link.slope(scores - width))
        rises = system.masses[own] * np.maximum(rises - 4 * EPSILON * np.abs(slopes), 0.0)
        squares[own] += (rises * layout.factors[own]) ** 2
        height += width * rises.sum()
    sizes = np.sqrt(layout.by_row(squares))
    rows = np.vstack([block.rows[sizes > 0] * sizes[sizes > 0, None], full * system.masses[layout.varied, None]])
    # Each of the two kinds of wall bounds the cost on its own, so together each counts by half.
    return (rows / 2, float(height) / 2) if np.isfinite(rows).all() else (rows[:0], 0.0)
