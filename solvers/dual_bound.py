"""From approximate multipliers to a lower bound that holds for every decision.

Plane k has the slope g_k and the weight w_k >= 0, and the weights of each cost term sum to one. By weak duality,
at every feasible point u + s,

    cost(u + s) >= sum_k w_k plane_k(u + s) = value + r @ s,      r = sum_k w_k g_k,

where the domain's rows count as planes of hard constraints. Exact multipliers have the dual residual r = 0, and then
`value` is the bound. A solver's do not, and over an unbounded set any residual makes the bound minus infinity.
There are three remedies:

1. The problem's bounds or its data enclose an optimum, and r @ s is minimised over that region: `Region.minimum`.
2. The planes rise on all sides of u, which limits s: `_residual_loss`.
3. The weights are corrected until r is zero: `correct_multipliers`.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from ..common.arrays import EPSILON, Array, Mask, pack, unpack
from ..common.reduction import Reducing, Reduction, run_locally
from ..problems.sets import box_minimum
from ..problems.sip import HARD, AffineScaling, LocalisationSet, Planes
from .subproblems.linear import LpSolution, convex_weights, usable_duals

_MAX_CORRECTIONS = 12
_CANCELLED = 4 * EPSILON
"""A sum that is below this fraction of the sizes of its terms is zero, as far as floating point can tell."""
_DROPPED = 1e-6
"""A weight that one correction shrinks to less than this fraction is set to zero."""
_ZERO_WEIGHT = 1e-200


class Minorant(NamedTuple):
    """The plane value + slope @ s below the cost at u + s."""

    value: float
    slope: Array


class Tangents(NamedTuple):
    """Planes, given by their values and slopes at one point u."""

    slopes: Array
    values: Array
    """Each is lowered by its own rounding error."""
    terms: np.ndarray
    masses: Array
    """The coefficient of each plane's term in the cost."""
    sizes: Array
    """The magnitude of the numbers that were added up to make each entry of the slopes."""


class GrowthBound(NamedTuple):
    """For planes that were summed elsewhere: cost(u + basis @ d) >= their sum there + (|rows @ d| - height) / 2."""

    rows: Array
    height: float
    sizes: Array
    """The magnitude of the terms of the sum's slope."""
    row_error: float = 0.0
    """|rows @ d| may be too high by this fraction of |d|, in units that give each column length one."""

    stored_as = {"row_error": "blur"}  # noqa: RUF012


class Region:
    """A set that holds an optimum: a polytope, and a range for each natural coordinate d of u = start + basis @ d."""

    def __init__(self, localisation: LocalisationSet, scaling: AffineScaling) -> None:
        self.domain = localisation.domain.leading(len(scaling.start))
        self._scaling = scaling
        inverse = scaling.inverse
        ends = np.array([self.domain.lower, self.domain.upper]) - scaling.start
        spans = inverse * np.where(inverse != 0, ends[:, None], 0.0)
        self._lower = spans.min(axis=0).sum(axis=1)
        self._upper = spans.max(axis=0).sum(axis=1)
        if localisation.ellipsoid:
            centre, axes = localisation.ellipsoid
            size = len(centre)
            middle = inverse[:size, :size] @ (centre - scaling.start[:size])
            half_width = np.linalg.norm(inverse[:size, :size] @ axes, axis=1)
            self._lower[:size] = np.maximum(self._lower[:size], middle - half_width)
            self._upper[:size] = np.minimum(self._upper[:size], middle + half_width)

    def distance(self, u: Array) -> float:
        """How many natural units u lies from the start, in the directions in which the region has no end."""
        d = self._scaling.inverse @ (u - self._scaling.start)
        unbounded = np.isinf(np.where(d > 0, self._upper, self._lower))
        return float(np.abs(d[unbounded]).max(initial=0.0))

    def minimum(self, u: Array, plane: Minorant) -> float:
        """A lower bound on a plane over the region: the higher of its minima over the ranges of d and the box of u."""
        scaling, domain = self._scaling, self.domain
        slope = plane.slope @ scaling.basis
        d = scaling.inverse @ (u - scaling.start)
        # Far from the optimum the slope is large, and the ends of the region are only as exact as d is.
        error = 8 * EPSILON * float(np.abs(slope) @ np.abs(scaling.inverse) @ (np.abs(u) + np.abs(scaling.start)))
        over_ranges = box_minimum(slope, self._lower - d, self._upper - d) - error
        over_box = box_minimum(plane.slope, domain.lower - u, domain.upper - u) * (1 + 4 * len(u) * EPSILON)
        return plane.value + float(np.fmax(over_ranges, over_box))

    def lower_bound(self, planes: Planes, terms: int, solution: LpSolution, growth: GrowthBound | None = None) -> float:
        """Remedies 1 and 2, which take the multipliers as they are, however inaccurate."""
        u, basis = solution.u, self._scaling.basis
        matrix, lower, upper = self.domain.as_rows()
        weights = convex_weights(planes, solution.weights, terms)
        duals = usable_duals(solution.domain_duals, lower, upper)

        # The Lagrangian at u, less its rounding error, and its slope.
        active_ends = np.select([duals > 0, duals < 0], [lower, upper], 0.0)
        slacks = duals * (matrix @ u - active_ends)
        value_size = weights @ (np.abs(planes.offsets) + np.abs(planes.slopes) @ np.abs(u))
        value_size += np.abs(duals) @ (np.abs(matrix) @ np.abs(u) + np.abs(active_ends))
        value = float(weights @ planes.at(u) - slacks.sum() - 2 * EPSILON * value_size)
        residual = weights @ planes.slopes - duals @ matrix

        bound = float(np.fmax(self.minimum(u, Minorant(value, residual)), solution.lower_bound))
        if solution.at_trust_boundary or bound > value - 1e-9 * abs(value):
            return bound

        growth = growth or GrowthBound(np.empty((0, len(u))), 0.0, np.zeros(len(u)))
        gap_slopes, gap_values = _weighted_gaps(planes, weights, terms, u)
        rows = np.vstack([np.vstack([gap_slopes, duals[:, None] * matrix]) @ basis, growth.rows])
        heights = np.concatenate([gap_values, slacks, [growth.height]])
        slope_sizes = weights @ np.abs(planes.slopes) + np.abs(duals) @ np.abs(matrix) + growth.sizes
        max_residual = np.abs(residual @ basis) + 2 * EPSILON * slope_sizes @ np.abs(basis)
        equalities = matrix[lower == upper] @ basis
        loss = _residual_loss(rows, heights, equalities, max_residual, growth.row_error)
        return float(np.fmax(bound, value - loss))

    def corrected_lower_bound(
        self, planes: Planes, terms: int, solution: LpSolution, max_loss: float, sizes: Array | float = 0.0
    ) -> float:
        """Remedy 3, which may cost about `max_loss` of the bound.

        `sizes` are the magnitudes of the terms that each cost plane's slope was added up from.
        """
        u, basis = solution.u, self._scaling.basis
        weights = convex_weights(planes, solution.weights, terms)
        sizes = np.maximum(np.abs(planes.slopes), sizes * (planes.terms != HARD)[:, None])
        values = planes.at(u) - 2 * EPSILON * (np.abs(planes.offsets) + sizes @ np.abs(u))
        tangents = Tangents(planes.slopes, values, planes.terms, np.ones(len(planes)), sizes)
        halfspaces, duals = self.halfspace_tangents(u, solution.domain_duals, max_loss)
        blocks = [lambda: tangents, lambda: halfspaces]

        slacks = np.maximum(planes.term_maxima(u, terms)[planes.terms] - values, 0.0)
        seeds = _seed_weights(slacks, np.linalg.norm(planes.slopes @ basis, axis=1), max_loss)
        active_only = np.where(weights > _ZERO_WEIGHT, weights, 0.0)
        best = -np.inf
        for start in (active_only, weights + seeds):
            with np.errstate(all="ignore"):
                bound = run_locally(correct_multipliers(blocks, [start, duals], basis, partial(self.minimum, u)))
            best = max(best, bound)
            if best >= weights @ values - 10 * max_loss:
                break
        return best

    def halfspace_tangents(self, u: Array, duals: Array, max_loss: float) -> tuple[Tangents, Array]:
        """The polytope's half-spaces as planes at u, and their weights: the duals, plus seeds that cost `max_loss`."""
        matrix, ends = self.domain.half_spaces()
        _, lower, upper = self.domain.as_rows()
        weights = np.maximum(np.append(-duals, duals), 0.0)[np.isfinite(np.append(upper, lower))]
        values = matrix @ u - ends - 2 * EPSILON * (np.abs(matrix) @ np.abs(u) + np.abs(ends))
        seeds = _seed_weights(np.abs(values), np.linalg.norm(matrix @ self._scaling.basis, axis=1), max_loss)
        return Tangents(matrix, values, np.full(len(ends), HARD), np.ones(len(ends)), np.abs(matrix)), weights + seeds


def _weighted_gaps(planes: Planes, weights: Array, terms: int, u: Array) -> tuple[Array, Array]:
    """The slopes, and the values at u, of w_k * (plane_k - the weighted mean of its term)."""
    active = weights > _ZERO_WEIGHT
    planes, weights = planes[active], weights[active, None]
    table = np.column_stack([planes.slopes, planes.at(u)])
    means = np.zeros((terms + 1, table.shape[1]))
    np.add.at(means, planes.terms, weights * table)
    means[HARD] = 0.0
    gaps = weights * (table - means[planes.terms])
    return gaps[:, :-1], gaps[:, -1]


def _residual_loss(rows: Array, heights: Array, equalities: Array, residual: Array, row_error: float) -> float:
    """The most that the residual r can take from the bound, if the planes rise on all sides of u.

    At u + basis @ d the cost exceeds value + r @ d by the weighted slacks, whose sum is at least
    |heights + rows @ d| / 2. With sigma the least singular value of the rows, where the cost is at most `value`,

        sigma * |d| <= |rows @ d| <= |heights| + 2 * |r| * |d|,      |r @ d| <= |r| * |heights| / (sigma - 2 * |r|).

    No step is allowed along an equality, so those count as rows of any length.
    """
    equalities = equalities / np.maximum(np.abs(equalities).max(axis=1, keepdims=True), 1e-300)
    rows = np.vstack([rows[rows.any(axis=1)], equalities * np.abs(rows).max()])
    units = np.linalg.norm(rows, axis=0)
    if len(rows) < len(units) or not (np.isfinite(units).all() and units.all()):
        return np.inf
    sigma = np.linalg.svd(rows / units, compute_uv=False)[-1] - 1e-14 * len(units) - row_error
    residual_norm = np.linalg.norm(residual / units)
    if sigma > 4 * residual_norm:
        return float(residual_norm * np.abs(heights).sum() / (sigma - 2 * residual_norm))
    return np.inf


def _seed_weights(slacks: Array, slope_norms: Array, max_loss: float) -> Array:
    """Small weights that cost at most `max_loss` in all. A correction can only raise a weight that is not zero."""
    return max_loss / max(len(slacks), 1) / (slacks + slope_norms + max_loss + 1e-300)


def correct_multipliers(
    blocks: Sequence[Callable[[], Tangents]],
    weights: Sequence[Array],
    basis: Array,
    minimum: Callable[[Minorant], float],
) -> Reducing[float]:
    """The best lower bound reached while the weights are made dual feasible. Each correction takes one all-reduce.

    With m_k the weighted mean slope of k's term, or zero for a constraint, a correction is

        M = sum_k w_k (g_k - m_k)(g_k - m_k)',      M z = r,      w_k <- w_k * (1 - (g_k - m_k) @ z).

    It cancels r and keeps each term's total. A weight that would not stay positive becomes zero, as it must for a
    sample that can be separated from the others, and the correction is repeated. Nothing rests on how well M is
    inverted: r is added up afresh each time, and counts as zero only where its terms cancel to their last bits.

    A term's planes lie in one block, which is made afresh for each pass. `basis` holds steps of about equal effect,
    and `minimum` gives the least value of a plane over the region.
    """
    size = len(basis)
    weights = list(weights)
    best = -np.inf
    z, z_basis = np.zeros(size), basis
    for _ in range(_MAX_CORRECTIONS):
        value = 0.0
        residual = np.zeros(size)
        sizes = np.zeros(size)
        scatter = np.zeros((size, size))
        for index, block in enumerate(blocks):
            planes = block()
            weights[index] = _corrected_weights(planes, weights[index], z_basis, z)
            masses = planes.masses * weights[index]
            value += masses @ planes.values
            residual += masses @ planes.slopes
            sizes += masses @ planes.sizes
            deviations = _deviations(planes, weights[index]) @ basis
            scatter += (deviations.T * masses) @ deviations
        sums = (value, residual, sizes, pack(scatter))
        total = yield Reduction(sums, about="a plane below the cost, to be levelled")

        value, residual, sizes, lower_triangle = total.sums
        if not all(np.isfinite(part).all() for part in total.sums):
            break
        cancelled = np.abs(residual) <= _CANCELLED * sizes
        plane = Minorant(float(value), np.where(cancelled, 0.0, residual))
        best = float(np.fmax(best, minimum(plane)))
        if cancelled.all():
            break

        scatter = unpack(lower_triangle)
        # M has lost half the digits of its weakest directions. The next sum, in a basis that whitens M, has them.
        noise = _CANCELLED * sizes[:, None] * basis
        whitening, resolved = _whitening(scatter + noise.T @ noise)
        z = whitening[:, resolved] @ (residual @ basis @ whitening[:, resolved])
        z_basis = basis
        basis = basis @ whitening
    return best


def _deviations(planes: Tangents, weights: Array) -> Array:
    """g_k - m_k. The slopes are first measured from their term's heaviest, which keeps the digits of light ones."""
    from scipy.sparse import csr_array

    terms = np.where(planes.terms == HARD, planes.terms.max(initial=0) + 1, planes.terms)
    in_cost = planes.terms != HARD
    order = np.argsort(weights, kind="stable")
    heaviest = np.zeros(terms.max(initial=0) + 1, dtype=int)
    heaviest[terms[order]] = order
    slopes = planes.slopes[heaviest[terms]]
    slopes[~in_cost] = 0.0
    np.subtract(planes.slopes, slopes, out=slopes)
    averaging = csr_array((in_cost * weights, (terms, np.arange(len(terms)))), (len(heaviest), len(terms)))
    slopes -= (averaging @ slopes)[terms]
    return slopes


def _corrected_weights(planes: Tangents, weights: Array, basis: Array, z: Array) -> Array:
    factors = 1 - _deviations(planes, weights) @ basis @ z if z.any() else np.ones(len(weights))
    weights = np.where(factors > _DROPPED, weights * factors, 0.0)
    in_cost = planes.terms != HARD
    totals = np.bincount(planes.terms[in_cost], weights[in_cost])
    totals = np.where(totals > 0, totals, np.nan)  # A term with no weight left has no bound.
    weights[in_cost] /= totals[planes.terms[in_cost]]
    return weights


def _whitening(matrix: Array) -> tuple[Array, Mask]:
    """W with W' @ matrix @ W = I for a positive semidefinite matrix, and which of its columns rise above rounding."""
    units = np.sqrt(np.where(matrix.diagonal() > 0, matrix.diagonal(), 1.0))
    values, axes = np.linalg.eigh(matrix / units / units[:, None])
    least = 1e-14 * len(values)
    return axes / units[:, None] / np.sqrt(np.maximum(values, least)), values > least
