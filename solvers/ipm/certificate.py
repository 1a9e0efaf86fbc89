"""The bounds at an iterate. Neither rests on how well Newton's equations were solved.

The upper bound is the search's. For the lower, each branch gives a tangent plane at a point of the support, worked
out afresh from the samples. Each lies below its sample's level, so their weighted sum lies below the cost. Its slope
is zero but for a residual, and the planes' differences are the walls that keep that residual from counting for much.

Joining the agents' walls into as many rows as there are columns, which are as steep in every direction.
"""

import zlib
from dataclasses import dataclass
from functools import partial
from typing import ClassVar

import numpy as np

from ...common.arrays import EPSILON, Array
from ...common.reduction import Reducing, Reduction, run_batched
from ...problems.losses.scalar import ScalarLoss, Softplus
from ...problems.sip import Planes
from ..bounds import Bounds
from ..dual_bound import GrowthBound, Tangents, correct_multipliers
from ..subproblems.linear import LpSolution
from .epigraph import BlockSystem
from .predictor_corrector import Iterate, PredictorCorrector


@dataclass(frozen=True)
class Certificate:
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
    walls: GrowthBound

    def merge(self, other: "Certificate") -> "Certificate":
        return Certificate(
            self.cost + other.cost,
            np.minimum(self.lowest, other.lowest),
            np.maximum(self.highest, other.highest),
            self.plane + other.plane,
            self.prices + other.prices,
            joined(self.walls, other.walls),
        )

    def as_reductions(self) -> Reducing["Certificate"]:
        own = Reduction((self.cost, self.plane, self.prices), (-self.lowest, self.highest), self.about)
        total, walls = yield from run_batched([own.as_reductions(), walls_in_tallies(self.walls)])
        (cost, plane, prices), (lowest, highest) = total.sums, total.maxima
        return Certificate(cost, -lowest, highest, plane, prices, walls)


def own_proof(interior: PredictorCorrector, iterate: Iterate, y: Array, accuracy: float, walled: bool) -> Certificate:
    """`y` is an allowed point near the iterate. Walls take longer than a step, and help only near the end."""
    plane, walls = np.zeros(len(y) + 1), GrowthBound(np.empty((0, len(y))), 0.0, np.zeros(len(y)))
    for system in interior.systems(iterate):
        own, sizes = _plane(system)
        plane, walls = (
            plane + own,
            joined(walls, GrowthBound(*(_walls(system) if walled else (walls.rows[:0], 0.0)), sizes)),
        )
    apart = interior.kinds.frame.inverse @ (y - interior.kinds.point(iterate.d))
    walls = walls._replace(height=walls.height + float(np.linalg.norm(walls.rows @ apart)))
    return Certificate(
        interior.program.upper_bound(y, accuracy), y, y, plane, interior.fence.mass * iterate.fence.prices, walls
    )


def conclude(interior: PredictorCorrector, total: Certificate, bounds: Bounds) -> float:
    """Gives the plane's value at y, which is about the bound that exactly feasible multipliers would give."""
    program, y, tail = interior.program, total.highest, interior.tail
    if np.array_equal(total.lowest, y) and program.is_admissible(y):
        bounds.offer(y, total.cost)
    slope, offset = (total.plane[:-1] + interior.slope) / tail, total.plane[-1] / tail
    value = float(slope @ y + offset)
    offset -= program.rounding_level(y, value).evaluation + 4 * EPSILON * total.walls.sizes @ np.abs(y) / tail
    if not np.isfinite([*slope, offset, *total.prices]).all():
        return -np.inf
    prices = interior.fence.multipliers(total.prices / tail, slope @ program.scaling.basis)
    plane = Planes(slope[None], np.array([offset]), np.zeros(1, dtype=int))
    walls = GrowthBound(
        total.walls.rows / tail, total.walls.height / tail, total.walls.sizes / tail, total.walls.row_error
    )
    bounds.raise_lower(
        bounds.region().lower_bound(plane, 1, LpSolution(y, 0.0, np.ones(1), prices, 0.0, -np.inf, False), walls)
    )
    return value


def correct(
    interior: PredictorCorrector, iterate: Iterate, total: Certificate, bounds: Bounds, agents: int
) -> Reducing[None]:
    """Where the planes do not rise on all sides, as along a flat direction, the weights are made exactly feasible."""
    y, tail, region, spare = total.highest, interior.tail, bounds.region(), bounds.allowed_gap / 20
    basis, systems = interior.program.scaling.basis, interior.systems(iterate)
    prices = interior.fence.multipliers(total.prices / tail, (total.plane[:-1] + interior.slope) / tail @ basis)
    sides, side_weights = region.halfspace_tangents(y, prices, spare)
    slopes = interior.slope[None]
    common = Tangents(slopes, slopes @ y, np.zeros(1, dtype=int), np.full(1, interior.mass / tail), np.abs(slopes))
    blocks = [partial(_tangents, system, y, tail, spare) for system in systems]
    blocks += [lambda: common, lambda: sides._replace(masses=sides.masses / agents)]
    weights = [*(_weights(system, spare * tail) for system in systems), np.ones(1), side_weights]
    bounds.raise_lower((yield from correct_multipliers(blocks, weights, basis, partial(region.minimum, y))))


def _tangents(system: BlockSystem, y: Array, tail: float, spare: float) -> Tangents:
    """For each branch a plane. A curved link gives two, one to each side. A logistic sample adds its floor."""
    block, layout, kinds, moves = system.block, system.layout, system.block.kinds, system.branches.moves
    points, tolls = np.column_stack([block.features[layout.owners], block.ones[layout.owners]]), layout.fees.copy()
    sizes = np.abs(points)
    if len(moves):
        steps = kinds.steps(block.samples[moves.owners], moves.moves[1:])
        points[layout.moving, :-1] += (changes := kinds.changes(steps))
        sizes[layout.moving, :-1] += np.abs(changes)
        tolls[layout.moving] += (
            np.maximum(kinds.ball.step_cost(steps), kinds.tolls(moves.moves[0])) * kinds.ball.has_budget
        )
    forms, form_sizes = np.empty((2, len(points), len(y) + 1))
    for kind in np.unique(layout.kinds):
        own, matrix = layout.kinds == kind, kinds.matrices[kind]
        forms[own], form_sizes[own] = points[own] @ matrix.T, sizes[own] @ np.abs(matrix.T)

    # Each plane is  offset + slope * score - price * toll.
    scores, parts = np.append(system.scores[layout.staying], moves.anchors), []
    width = _width(kinds.link, spare * tail)
    for shift in (-width, width) if kinds.curved else (0.0,):
        slopes, offsets = np.ones_like(scores), np.zeros_like(scores)
        for own, link in ((layout.bent, kinds.staying_link), (layout.moving, kinds.link)):
            at = scores[own] + shift
            slopes[own] = link.slope(at)
            offsets[own] = link.value(at) - slopes[own] * at
        rows, row_sizes = slopes[:, None] * forms, np.abs(slopes[:, None]) * form_sizes
        rows[:, -2] -= tolls
        row_sizes[:, -2] += tolls
        errors = 4 * EPSILON * (np.abs(offsets) + row_sizes @ np.abs(np.append(y, 1.0)))
        parts.append((rows[:, :-1], offsets + rows @ np.append(y, 1.0) - errors, layout.owners, row_sizes[:, :-1]))
    if isinstance(kinds.link, Softplus):
        floors = np.zeros((block.count, len(y)))
        parts.append((floors, np.zeros(block.count), np.arange(block.count), floors))
    slopes, values, owners, sizes = map(np.concatenate, zip(*parts, strict=True))
    values -= (1 + 4 * EPSILON) * block.baselines[owners]
    return Tangents(slopes, values, owners, block.masses[owners] / tail, sizes)


def _width(link: ScalarLoss, spare: float) -> float:
    """How far apart two tangents may touch, for their mean to lie at most `spare` below the link."""
    return min(spare**0.5, 0.1) if isinstance(link, Softplus) else spare**0.5


def _weights(system: BlockSystem, spare: float) -> Array:
    """Of `_tangents`. The logistic floor gets as much as costs `spare`, so that a row can give up all its weight."""
    kinds, layout, weights = system.block.kinds, system.layout, np.maximum(system.branches.weights, 0.0)
    if not isinstance(kinds.link, Softplus):
        return np.tile(weights, 1 + kinds.curved)
    floors = spare / (spare + np.bincount(layout.owners, weights * np.abs(system.links)))
    return np.append(
        np.tile(weights * (1 - floors[layout.owners] / 2) / (1 + kinds.curved), 1 + kinds.curved), floors / 2
    )


def _plane(system: BlockSystem) -> tuple[Array, Array]:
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
    sums, spent = np.column_stack([weights @ block.features, weights @ block.ones]), masses @ layout.fees
    sizes = np.column_stack([np.abs(weights) @ np.abs(block.features), np.abs(weights) @ block.ones])
    if len(moves):
        steps = kinds.steps(block.samples[moves.owners], moves.moves[1:])
        travel = pulls[layout.moving, None] * kinds.changes(steps)
        by_kind = 1.0 * (moves.kinds == np.arange(len(kinds.matrices))[:, None])
        sums[:, :-1] += by_kind @ travel
        sizes[:, :-1] += by_kind @ np.abs(travel)
        tolls = np.maximum(kinds.ball.step_cost(steps), kinds.tolls(moves.moves[0]))
        spent += masses[layout.moving] @ tolls * kinds.ball.has_budget
    plane = np.einsum("kij,kj->i", kinds.matrices, sums)
    sizes = np.einsum("kij,kj->i", np.abs(kinds.matrices[:, :-1]), sizes)
    plane[-2] -= spent
    plane[-1] += masses @ (offsets - 64 * EPSILON * (np.abs(offsets) + np.abs(system.values)))
    plane[-1] -= (1 + 64 * EPSILON) * block.baseline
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


_ABOUT = "the products of the planes' differences"
_UNDERFLOW = 1e-140


def joined(one: GrowthBound, other: GrowthBound) -> GrowthBound:
    rows = np.vstack([one.rows, other.rows])
    rows = np.asarray(np.linalg.qr(rows, mode="r")) if len(rows) else rows
    return GrowthBound(rows, one.height + other.height, one.sizes + other.sizes)


def walls_in_tallies(own: GrowthBound) -> Reducing[GrowthBound]:
    """Rows add up only as their products, which keep half their digits.

    So the first sum only finds the axes. Along those the columns are all but orthogonal, and a second loses nothing.
    """
    size = len(own.sizes)
    products, height, sizes = (yield Reduction((_products(own.rows), own.height, own.sizes), about=_ABOUT)).sums
    nothing = GrowthBound(own.rows[:0], height, sizes)
    if not (first := _spectrum(products, size)):
        return nothing
    lengths, _, axes = first
    turned, digest = own.rows / np.where(lengths > 0, lengths, 1.0) @ axes, zlib.crc32(axes.tobytes())
    total = yield Reduction((_products(turned),), (digest, -digest), f"{_ABOUT}, along their axes")
    # Unlike processors may have found other axes.
    if total.maxima[0] != -total.maxima[1] or not (second := _spectrum(total.sums[0], size)):
        return nothing
    spans, values, mixes = second
    # The products, their sum and the eigenvalues each err by less than size^2 roundings, and so does each turn.
    error, rows = 8 * (size + 2) ** 2 * EPSILON, mixes.T * spans @ axes.T
    excess = np.maximum(error - values, 0.0) @ np.square(rows).sum(axis=1)
    return GrowthBound(
        np.sqrt(np.maximum(values - error, 0.0))[:, None] * rows * lengths, height, sizes, error + excess**0.5
    )


def _products(rows: Array) -> Array:
    return (rows.T @ rows)[np.tri(rows.shape[1], dtype=bool)]


def _spectrum(products: Array, size: int) -> tuple[Array, Array, Array] | None:
    """The columns' lengths, and the eigenvalues and axes with those taken as one. None if the products say nothing."""
    square = np.zeros((size, size))
    square[np.tri(size, dtype=bool)] = products
    units = np.where((lengths := np.sqrt(square.diagonal())) > 0, lengths, 1.0)
    if not (np.isfinite(square).all() and lengths.any() and units.min() > _UNDERFLOW):
        return None
    values, axes = np.linalg.eigh(square / np.outer(units, units))
    return lengths, values, axes
