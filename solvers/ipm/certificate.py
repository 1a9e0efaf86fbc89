"""The bounds at an iterate. Neither rests on how well the KKT system was solved.

The upper bound is the separation oracle's. For the lower, each epigraph constraint gives a tangent plane l_j <= v_i at
a place in the support, worked out afresh from the samples. As a sample's z_j are positive and sum to one,

    cost >= c'y + sum_j p_i z_j l_j(y).

With the linear constraints' duals, the slope of that plane is zero but for the residual of stationarity. A
`GrowthBound` says how fast the cost rises above the plane, which keeps that residual from counting for much. Where it
does not rise on all sides, `correct_duals` cancels the residual. solvers/dual_bound.py has the argument for both.
"""

import zlib
from dataclasses import dataclass
from functools import partial
from typing import ClassVar

import numpy as np
from scipy.linalg.lapack import dgeqrt  # pyright: ignore[reportAttributeAccessIssue]

from ...common.arrays import EPSILON, Array, pack, unpack
from ...common.reduction import Reducing, Reduction, run_batched
from ...problems.sip import Planes
from ..bounds import Bounds
from ..dual_bound import GrowthBound, Region, Tangents, correct_multipliers
from ..subproblems.linear import LpSolution
from .epigraph import BlockEvaluation
from .predictor_corrector import Iterate, PredictorCorrector
from .shared import SharedProblem

_ABOUT_GRAM = "the products of the planes' differences"
_UNDERFLOW = 1e-140
_QR_BLOCK = 32
"""Columns in a block of Householder reflections. On many rows this is far quicker than NumPy's QR."""


@dataclass(frozen=True)
class Certificate:
    """What a group of agents adds to the bounds. The plane is of the cost in kkt.py, without its c'y."""

    about: ClassVar = "an upper bound, and a plane below the cost"
    upper_bound: float
    """It counts only if all agents took it at the same point: if the least and the greatest of theirs are equal."""
    min_point: Array
    max_point: Array
    plane: Array
    """Its slope in the problem's own units, and then its offset."""
    linear_duals: Array
    """m z_A."""
    growth: GrowthBound

    stored_as: ClassVar = {
        "upper_bound": "cost",
        "min_point": "lowest",
        "max_point": "highest",
        "linear_duals": "prices",
        "growth": "walls",
    }

    def merge(self, other: "Certificate") -> "Certificate":
        return Certificate(
            self.upper_bound + other.upper_bound,
            np.minimum(self.min_point, other.min_point),
            np.maximum(self.max_point, other.max_point),
            self.plane + other.plane,
            self.linear_duals + other.linear_duals,
            _merge_growth(self.growth, other.growth),
        )

    def as_reductions(self) -> Reducing["Certificate"]:
        sums = self.upper_bound, self.plane, self.linear_duals
        local = Reduction(sums, (-self.min_point, self.max_point), self.about)
        total, growth = yield from run_batched([local.as_reductions(), _merge_growth_by_sums(self.growth)])
        upper_bound, plane, linear_duals = total.sums
        minus_min_point, max_point = total.maxima
        return Certificate(upper_bound, -minus_min_point, max_point, plane, linear_duals, growth)


def local_certificate(
    method: PredictorCorrector, iterate: Iterate, point: Array, accuracy: float, with_growth: bool
) -> Certificate:
    """`point` is admissible and near the iterate. A growth bound takes longer than a step, and helps only late."""
    no_rows = np.empty((0, len(point)))
    plane = np.zeros(len(point) + 1)
    growth = GrowthBound(no_rows, 0.0, np.zeros(len(point)))
    for block in method.evaluate(iterate):
        block_plane, sizes = _weighted_plane(block)
        rows, height = _growth_rows(block) if with_growth else (no_rows, 0.0)
        plane = plane + block_plane
        growth = _merge_growth(growth, GrowthBound(rows, height, sizes))
    # The growth bound was taken at the iterate, and must hold about the point.
    shift = method.pieces.scaling.inverse @ (point - method.pieces.point(iterate.y))
    growth = growth._replace(height=growth.height + float(np.linalg.norm(growth.rows @ shift)))
    upper_bound = method.program.upper_bound(point, accuracy)
    return Certificate(upper_bound, point, point, plane, method.linear.mass * iterate.linear.z, growth)


def lower_bound(shared: SharedProblem, total: Certificate, upper_bound: float) -> tuple[float, float]:
    """The bound; and the plane's value at the point, which is about the bound that exactly feasible duals would give.

    The `upper_bound` limits where an optimum can lie.
    """
    point, growth, tail = total.max_point, total.growth, shared.tail
    slope = (total.plane[:-1] + shared.unscaled_c) / tail
    offset = total.plane[-1] / tail
    value = float(slope @ point + offset)
    offset -= shared.rounding_level(point, value).evaluation + 4 * EPSILON * growth.sizes @ np.abs(point) / tail
    if not np.isfinite([*slope, offset, *total.linear_duals]).all():
        return -np.inf, -np.inf
    plane = Planes(slope[None], np.array([offset]), np.zeros(1, dtype=int))
    duals = shared.linear.domain_duals(total.linear_duals / tail, slope @ shared.scaling.basis)
    solution = LpSolution(point, 0.0, np.ones(1), duals, 0.0, -np.inf, False)
    growth = GrowthBound(growth.rows / tail, growth.height / tail, growth.sizes / tail, growth.row_error)
    region = Region(shared.localisation_set(upper_bound), shared.scaling)
    return region.lower_bound(plane, 1, solution, growth), value


def correct_duals(
    method: PredictorCorrector, iterate: Iterate, total: Certificate, bounds: Bounds, agents: int
) -> Reducing[None]:
    """Raises the lower bound by making the duals exactly feasible, as a flat direction of the cost calls for."""
    point, tail = total.max_point, method.shared.tail
    basis = method.program.scaling.basis
    region = bounds.region()
    allowed_loss = bounds.allowed_gap / 20

    blocks = method.evaluate(iterate)
    tangents = [partial(_tangents, block, point, tail, allowed_loss) for block in blocks]
    weights = [_tangent_weights(block, allowed_loss * tail) for block in blocks]

    c = method.shared.unscaled_c[None]
    linear_cost = Tangents(c, c @ point, np.zeros(1, dtype=int), np.full(1, method.mass / tail), np.abs(c))
    gradient = (total.plane[:-1] + method.shared.unscaled_c) / tail @ basis
    duals = method.linear.domain_duals(total.linear_duals / tail, gradient)
    halfspaces, halfspace_weights = region.halfspace_tangents(point, duals, allowed_loss)
    tangents += [lambda: linear_cost, lambda: halfspaces._replace(masses=halfspaces.masses / agents)]
    weights += [np.ones(1), halfspace_weights]

    lower_bound = yield from correct_multipliers(tangents, weights, basis, partial(region.minimum, point))
    bounds.raise_lower(lower_bound)


# The planes of one block. Each `sizes` bounds the terms that a slope was added up from, and so its rounding error.


def _feasible_moves(at: BlockEvaluation) -> tuple[Array, Array]:
    """For each move, cut back into the support: the change in the features, and no less than its transport cost."""
    pieces, moves = at.block.pieces, at.variables.moves
    steps = pieces.feasible_steps(at.block.samples[moves.owners], moves.w[1:])
    costs = np.maximum(pieces.ball.step_cost(steps), pieces.transport_costs(moves.w[0]))
    return pieces.feature_changes(steps), costs


def _weighted_plane(at: BlockEvaluation) -> tuple[Array, Array]:
    """sum_j p_i z_j l_j, as its slope and then its offset; and its sizes.

    Each plane is  l_j = offset + slope * score - price * cost,  where the first two terms are a tangent of phi.
    """
    block, constraints, moves = at.block, at.constraints, at.variables.moves
    pieces, fixed, moving = block.pieces, constraints.fixed, constraints.moving
    # The steps keep every z_j positive. Should they fail to, there is no bound.
    masses = np.where(at.masses >= 0, at.masses, np.nan)
    slopes = np.append(at.slopes[fixed], at.moves.slopes)
    scores = np.append(at.scores[fixed], moves.anchors)
    offsets = np.append(at.losses[fixed], pieces.phi.value(moves.anchors)) - slopes * scores

    # A piece's part is its matrix times the weighted sum of its (features, 1).
    score_weights = masses * slopes
    piece_count = len(pieces.matrices)
    cells = constraints.pieces * block.count + constraints.owners
    weights = np.bincount(cells, score_weights, piece_count * block.count).reshape(piece_count, block.count)
    sums = np.column_stack([weights @ block.features, weights @ block.ones])
    sizes = np.column_stack([np.abs(weights) @ np.abs(block.features), np.abs(weights) @ block.ones])
    spent = masses @ constraints.label_costs
    if len(moves):
        changes, costs = _feasible_moves(at)
        weighted_changes = score_weights[moving, None] * changes
        by_piece = 1.0 * (moves.pieces == np.arange(piece_count)[:, None])
        sums[:, :-1] += by_piece @ weighted_changes
        sizes[:, :-1] += by_piece @ np.abs(weighted_changes)
        spent += masses[moving] @ costs * pieces.ball.has_budget

    plane = np.einsum("kij,kj->i", pieces.matrices, sums)
    plane[-2] -= spent
    plane[-1] += masses @ (offsets - 64 * EPSILON * (np.abs(offsets) + np.abs(at.f)))
    plane[-1] -= (1 + 64 * EPSILON) * block.baseline
    sizes = np.einsum("kij,kj->i", np.abs(pieces.matrices[:, :-1]), sizes)
    sizes[-1] += spent
    return plane, sizes


def _growth_rows(at: BlockEvaluation) -> tuple[Array, float]:
    """The rows and the height of a growth bound. v_i >= the mean of its planes + half their mean deviation."""
    block, constraints, z = at.block, at.constraints, at.variables.z
    move_gradients = at.moves.value_gradients(constraints.score_gradients(constraints.moving))
    multiples, gradients = constraints.centred_gradients(at.slopes, move_gradients, z)
    height = at.masses @ np.abs(at.f - constraints.sum_by_sample(z * at.f))
    squares = (at.masses * multiples) ** 2
    if block.pieces.curved:
        # A curved phi lies above its tangent by at least  rise * (|change| - width),  which is growth too.
        phi, with_phi = block.pieces.fixed_phi, constraints.with_phi
        scores, slopes = at.scores[with_phi], at.slopes[with_phi]
        width = 0.1 * float(np.abs(block.rows).max(axis=1).mean())
        rises = np.minimum(phi.slope(scores + width) - slopes, slopes - phi.slope(scores - width))
        rises = at.masses[with_phi] * np.maximum(rises - 4 * EPSILON * np.abs(slopes), 0.0)
        squares[with_phi] += (rises * constraints.factors[with_phi]) ** 2
        height += width * rises.sum()
    row_weights = np.sqrt(constraints.sum_by_row(squares))
    used = row_weights > 0
    rows = np.vstack([block.rows[used] * row_weights[used, None], gradients * at.masses[constraints.general, None]])
    if not np.isfinite(rows).all():
        return rows[:0], 0.0
    # Each of the two kinds of growth bounds the cost on its own, so together each counts by half.
    return rows / 2, float(height) / 2


def _tangents(at: BlockEvaluation, point: Array, tail: float, allowed_loss: float) -> Tangents:
    """The planes l_j one by one. A curved phi gives two, one to each side, and one with a floor adds that."""
    block, constraints, moves = at.block, at.constraints, at.variables.moves
    pieces, moving = block.pieces, constraints.moving
    features = np.column_stack([block.features[constraints.owners], block.ones[constraints.owners]])
    feature_sizes = np.abs(features)
    costs = constraints.label_costs.copy()
    if len(moves):
        changes, move_costs = _feasible_moves(at)
        features[moving, :-1] += changes
        feature_sizes[moving, :-1] += np.abs(changes)
        costs[moving] += move_costs * pieces.ball.has_budget
    # Each score is  form @ (point, 1).
    forms, form_sizes = np.empty((2, len(features), len(point) + 1))
    for piece in np.unique(constraints.pieces):
        members = constraints.pieces == piece
        forms[members] = features[members] @ pieces.matrices[piece].T
        form_sizes[members] = feature_sizes[members] @ np.abs(pieces.matrices[piece].T)

    scores = np.append(at.scores[constraints.fixed], moves.anchors)
    point_and_one = np.append(point, 1.0)
    # At this distance to each side, the mean of two tangents lies at most the allowed loss below phi, if phi'' <= 2.
    # A sharper phi only loosens the bound, as every tangent lies below it.
    spacing = min((allowed_loss * tail) ** 0.5, pieces.phi.max_tangent_spacing)
    groups = []
    for shift in (-spacing, spacing) if pieces.curved else (0.0,):
        slopes, offsets = np.ones_like(scores), np.zeros_like(scores)
        for members, phi in ((constraints.with_phi, pieces.fixed_phi), (moving, pieces.phi)):
            touching = scores[members] + shift
            slopes[members] = phi.slope(touching)
            offsets[members] = phi.value(touching) - slopes[members] * touching
        rows = slopes[:, None] * forms
        rows[:, -2] -= costs
        sizes = np.abs(slopes[:, None]) * form_sizes
        sizes[:, -2] += costs
        errors = 4 * EPSILON * (np.abs(offsets) + sizes @ np.abs(point_and_one))
        groups.append((rows[:, :-1], offsets + rows @ point_and_one - errors, constraints.owners, sizes[:, :-1]))
    if pieces.phi.has_unattained_floor:
        flat = np.zeros((block.count, len(point)))
        groups.append((flat, np.zeros(block.count), np.arange(block.count), flat))
    slopes, values, owners, sizes = map(np.concatenate, zip(*groups, strict=True))
    values -= (1 + 4 * EPSILON) * block.baselines[owners]
    return Tangents(slopes, values, owners, block.masses[owners] / tail, sizes)


def _tangent_weights(at: BlockEvaluation, allowed_loss: float) -> Array:
    """Those of `_tangents`. A floor gets as much as the allowed loss pays for, so that it can take over a sample."""
    pieces, owners = at.block.pieces, at.constraints.owners
    z = np.maximum(at.variables.z, 0.0)
    copies = 2 if pieces.curved else 1
    if not pieces.phi.has_unattained_floor:
        return np.tile(z, copies)
    floors = allowed_loss / (allowed_loss + np.bincount(owners, z * np.abs(at.losses)))
    return np.append(np.tile(z * (1 - floors[owners] / 2) / copies, copies), floors / 2)


# Merging growth bounds. Only |rows @ step| matters, so any number of rows can be replaced by a square factor.


def _merge_growth(one: GrowthBound, other: GrowthBound) -> GrowthBound:
    rows = np.vstack([one.rows, other.rows])
    if len(rows):
        size = min(rows.shape)
        rows = np.triu(dgeqrt(min(size, _QR_BLOCK), rows)[0][:size])
    return GrowthBound(rows, one.height + other.height, one.sizes + other.sizes)


def _merge_growth_by_sums(local: GrowthBound) -> Reducing[GrowthBound]:
    """Under masks rows add up only as their Gram matrices, which keep half their digits.

    So the first sum only finds the axes. Along those the columns are all but orthogonal, and a second loses nothing.
    """
    total = yield Reduction((pack(local.rows.T @ local.rows), local.height, local.sizes), about=_ABOUT_GRAM)
    gram, height, sizes = total.sums
    no_growth = GrowthBound(local.rows[:0], height, sizes)
    first = _scaled_eigenvectors(gram)
    if not first:
        return no_growth
    lengths, _, axes = first

    rotated = local.rows / np.where(lengths > 0, lengths, 1.0) @ axes
    digest = zlib.crc32(axes.tobytes())
    total = yield Reduction((pack(rotated.T @ rotated),), (digest, -digest), f"{_ABOUT_GRAM}, along their axes")
    same_axes = total.maxima[0] == -total.maxima[1]  # Unlike processors may have found other axes.
    second = _scaled_eigenvectors(total.sums[0]) if same_axes else None
    if not second:
        return no_growth
    rotated_lengths, eigenvalues, eigenvectors = second

    # The products, their sum and the eigenvalues each err by less than size^2 roundings, and so does each rotation.
    error = 8 * (len(sizes) + 2) ** 2 * EPSILON
    directions = eigenvectors.T * rotated_lengths @ axes.T
    excess = np.maximum(error - eigenvalues, 0.0) @ np.square(directions).sum(axis=1)
    rows = np.sqrt(np.maximum(eigenvalues - error, 0.0))[:, None] * directions * lengths
    return GrowthBound(rows, height, sizes, error + excess**0.5)


def _scaled_eigenvectors(packed_gram: Array) -> tuple[Array, Array, Array] | None:
    """The columns' lengths, and the eigenvalues and eigenvectors with those taken as one. None if it says nothing."""
    gram = unpack(packed_gram)
    lengths = np.sqrt(gram.diagonal())
    units = np.where(lengths > 0, lengths, 1.0)
    if not (np.isfinite(gram).all() and lengths.any() and units.min() > _UNDERFLOW):
        return None
    eigenvalues, eigenvectors = np.linalg.eigh(gram / np.outer(units, units))
    return lengths, eigenvalues, eigenvectors
