"""Correcting the multipliers of some planes until they are dual feasible, so that the weighted sum has no slope.

Plane k has the slope g_k and the weight w_k >= 0, and the weights of each cost term sum to one. Their weighted sum lies
below the cost, but a solver leaves it a residual slope r = sum_k w_k g_k, and a tilted plane has no least value.
With m_k the weighted mean slope of k's term, or zero for a constraint, one correction is

    M = sum_k w_k (g_k - m_k)(g_k - m_k)',      M z = r,      w_k <- w_k * (1 - (g_k - m_k) @ z).

It cancels r and keeps each term's total. A weight that would not stay positive becomes zero, as it must for a row that
can be separated from the others, and the correction is repeated. Nothing rests on how well M is inverted: r is added
up afresh each time, and counts as zero only where its terms cancel to their last bits.

From multipliers to a lower bound that holds for every decision.

A solver's multipliers give a plane below the cost whose slope is zero but for a residual, and over an unbounded set any
residual is fatal. There are three ways to a bound. The problem's own bounds or the data may enclose an optimum. The
planes may rise on all sides. Or the multipliers may be corrected until no residual is left.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ..common.arrays import EPSILON, Array, Mask
from ..common.reduction import Reducing, Reduction, run_locally
from ..problems.sets import box_minimum
from ..problems.sip import HARD, AffineScaling, LocalisationSet, Planes
from .subproblems.linear import LpSolution, convex_weights, usable_prices

_MOST_CORRECTIONS = 12
_CANCELLED = 4 * EPSILON
"""A sum that is below this share of the sizes of its terms is zero, as far as floating point can tell."""
_DROPPED = 1e-6
"""A weight that one correction shrinks to less than this share is set to zero."""


class Tangents(NamedTuple):
    """Planes, given at one point."""

    slopes: Array
    values: Array
    """Each is lowered by its own rounding error."""
    terms: np.ndarray
    masses: Array
    """What each plane's term counts for in the cost."""
    sizes: Array
    """Of the numbers that were added up to make each entry of the slopes."""


class Minorant(NamedTuple):
    """A plane below the cost, given at the same point."""

    value: float
    slope: Array


def correct_multipliers(
    blocks: Sequence[Callable[[], Tangents]], weights: Sequence[Array], basis: Array, floor: Callable[[Minorant], float]
) -> Reducing[float]:
    """The best lower bound that the corrections reach. Each takes one sum over the network.

    A term's planes lie in one block, which is made afresh for each pass. `basis` holds steps of about equal effect,
    and `floor` gives the least value of a plane over the region.
    """
    size, best, step = len(basis), -np.inf, np.zeros(len(basis))
    last_basis = basis
    weights, triangle = list(weights), np.tri(size, dtype=bool)
    for _ in range(_MOST_CORRECTIONS):
        value, residual, sizes, scatter = 0.0, np.zeros(size), np.zeros(size), np.zeros((size, size))
        for index, block in enumerate(blocks):
            planes = block()
            weights[index] = _stepped(planes, weights[index], last_basis, step)
            masses = planes.masses * weights[index]
            value += masses @ planes.values
            residual += masses @ planes.slopes
            sizes += masses @ planes.sizes
            deviations = _deviations(planes, weights[index]) @ basis
            scatter += (deviations.T * masses) @ deviations
        total = yield Reduction(
            (value, residual, sizes, scatter[triangle]), about="a plane below the cost, to be levelled"
        )

        value, residual, sizes, products = total.sums
        if not all(np.isfinite(each).all() for each in total.sums):
            break
        cancelled = np.abs(residual) <= _CANCELLED * sizes
        best = float(np.fmax(best, floor(Minorant(float(value), np.where(cancelled, 0.0, residual)))))
        if cancelled.all():
            break
        scatter[triangle] = scatter.T[triangle] = products
        # M has lost half the digits of its weakest directions. The next sum, in steps that whiten it, has them.
        noise = _CANCELLED * sizes[:, None] * basis
        change, resolved = _whitening(scatter + noise.T @ noise)
        step = change[:, resolved] @ (residual @ basis @ change[:, resolved])
        last_basis, basis = basis, basis @ change
    return best


def _deviations(planes: Tangents, weights: Array) -> Array:
    """g_k - m_k. The slopes are first measured from their term's heaviest, which keeps the digits of light ones."""
    terms = np.where(planes.terms == HARD, planes.terms.max(initial=0) + 1, planes.terms)
    soft, order = (planes.terms != HARD)[:, None], np.argsort(weights, kind="stable")
    heaviest = np.zeros(terms.max(initial=0) + 1, dtype=int)
    heaviest[terms[order]] = order
    slopes = planes.slopes - soft * planes.slopes[heaviest[terms]]
    means = np.zeros((len(heaviest), slopes.shape[1]))
    np.add.at(means, terms, soft * weights[:, None] * slopes)
    return slopes - means[terms]


def _stepped(planes: Tangents, weights: Array, basis: Array, step: Array) -> Array:
    factors = 1 - _deviations(planes, weights) @ basis @ step if step.any() else np.ones(len(weights))
    weights = np.where(factors > _DROPPED, weights * factors, 0.0)
    soft = planes.terms != HARD
    totals = np.bincount(planes.terms[soft], weights[soft])
    weights[soft] /= np.where(totals > 0, totals, np.nan)[
        planes.terms[soft]
    ]  # A term with no weight left has no bound.
    return weights


def _whitening(matrix: Array) -> tuple[Array, Mask]:
    """Steps in which a positive semidefinite matrix is the identity, and which of them rise above its rounding."""
    units = np.sqrt(np.where(matrix.diagonal() > 0, matrix.diagonal(), 1.0))
    values, axes = np.linalg.eigh(matrix / units / units[:, None])
    least = 1e-14 * len(values)
    return axes / units[:, None] / np.sqrt(np.maximum(values, least)), values > least


class GrowthBound(NamedTuple):
    """For planes that were summed elsewhere: the cost exceeds their sum by (|rows @ step| - height) / 2 or more."""

    rows: Array
    """In natural coordinates."""
    height: float
    sizes: Array
    """Of the terms of the sum's slope."""
    row_error: float = 0.0
    """|rows @ step| may be too high by this share of |step|, in units that give each column length one."""

    stored_as = {"row_error": "blur"}  # noqa: RUF012


class Region:
    """The enclosure of the leading variables, as ranges of the natural coordinates d: u = start + basis @ d."""

    def __init__(self, enclosure: LocalisationSet, frame: AffineScaling) -> None:
        self.domain = domain = enclosure.domain.leading(len(frame.start))
        self._frame, self._inverse = frame, frame.inverse
        ends = np.array([domain.lower, domain.upper]) - frame.start
        spans = self._inverse * np.where(self._inverse != 0, ends[:, None], 0.0)
        self._lower, self._upper = spans.min(axis=0).sum(axis=1), spans.max(axis=0).sum(axis=1)
        if enclosure.ellipsoid:
            centre, axes = enclosure.ellipsoid
            inverse = self._inverse[: len(centre), : len(centre)]
            middle, half = inverse @ (centre - frame.start[: len(centre)]), np.linalg.norm(inverse @ axes, axis=1)
            self._lower[: len(centre)] = np.maximum(self._lower[: len(centre)], middle - half)
            self._upper[: len(centre)] = np.minimum(self._upper[: len(centre)], middle + half)

    def distance(self, u: Array) -> float:
        """How many natural units u lies from the start, in the directions in which the region has no end."""
        d = self._inverse @ (u - self._frame.start)
        return float(np.abs(d[np.isinf(np.where(d > 0, self._upper, self._lower))]).max(initial=0.0))

    def minimum(self, u: Array, plane: Minorant) -> float:
        """The least value over the region of a plane that is given at u."""
        frame, domain = self._frame, self.domain
        slope, d = plane.slope @ frame.basis, self._inverse @ (u - frame.start)
        # Far from the optimum the slope is large, and the ends of the region are only as exact as d is.
        error = 8 * EPSILON * float(np.abs(slope) @ np.abs(self._inverse) @ (np.abs(u) + np.abs(frame.start)))
        over_ranges = box_minimum(slope, self._lower - d, self._upper - d) - error
        over_box = box_minimum(plane.slope, domain.lower - u, domain.upper - u) * (1 + 4 * len(u) * EPSILON)
        return plane.value + float(np.fmax(over_ranges, over_box))

    def lower_bound(self, planes: Planes, terms: int, vertex: LpSolution, summed: GrowthBound | None = None) -> float:
        """A lower bound from any multipliers, however rough, where the region or the planes enclose an optimum."""
        (matrix, lower, upper), u, frame = self.domain.as_rows(), vertex.u, self._frame
        weights, prices = (
            convex_weights(planes, vertex.weights, terms),
            usable_prices(vertex.domain_duals, lower, upper),
        )
        sides = np.where(prices > 0, lower, np.where(prices < 0, upper, 0.0))
        heights, slacks = planes.at(u), prices * (matrix @ u - sides)
        sizes = weights @ (np.abs(planes.offsets) + np.abs(planes.slopes) @ np.abs(u))
        sizes += np.abs(prices) @ (np.abs(matrix) @ np.abs(u) + np.abs(sides))
        value = float(weights @ heights - slacks.sum() - 2 * EPSILON * sizes)
        residual = weights @ planes.slopes - prices @ matrix
        bound = float(np.fmax(self.minimum(u, Minorant(value, residual)), vertex.lower_bound))
        if vertex.at_trust_boundary or bound > value - 1e-9 * abs(value):
            return bound
        gaps = _weighted_gaps(planes, weights, terms, u)
        summed = summed or GrowthBound(np.empty((0, len(u))), 0.0, np.zeros(len(u)))
        walls = np.vstack([np.vstack([gaps[:, :-1], prices[:, None] * matrix]) @ frame.basis, summed.rows])
        slopes = weights @ np.abs(planes.slopes) + np.abs(prices) @ np.abs(matrix) + summed.sizes
        doubt = np.abs(residual @ frame.basis) + 2 * EPSILON * slopes @ np.abs(frame.basis)
        heights = np.concatenate([gaps[:, -1], slacks, [summed.height]])
        loss = _loss_among_walls(walls, heights, matrix[lower == upper] @ frame.basis, doubt, summed.row_error)
        return float(np.fmax(bound, value - loss))

    def corrected_lower_bound(
        self, planes: Planes, terms: int, vertex: LpSolution, spare: float, sizes: Array | float = 0.0
    ) -> float:
        """A lower bound from the vertex's multipliers, once they are corrected. About `spare` of it may be lost.

        `sizes` are those of the terms that each cost plane's slope was added up from.
        """
        u, weights = vertex.u, convex_weights(planes, vertex.weights, terms)
        sizes = np.maximum(np.abs(planes.slopes), sizes * (planes.terms != HARD)[:, None])
        values = planes.at(u) - 2 * EPSILON * (np.abs(planes.offsets) + sizes @ np.abs(u))
        tangents = Tangents(planes.slopes, values, planes.terms, np.ones(len(planes)), sizes)
        sides, prices = self.halfspace_tangents(u, vertex.domain_duals, spare)
        slacks = np.maximum(planes.term_maxima(u, terms)[planes.terms] - values, 0.0)
        seeds = _seeds(slacks, np.linalg.norm(planes.slopes @ self._frame.basis, axis=1), spare)
        best = -np.inf
        for start in ([np.where(weights > 1e-200, weights, 0.0), prices], [weights + seeds, prices]):
            with np.errstate(all="ignore"):
                bound = run_locally(
                    correct_multipliers(
                        [lambda: tangents, lambda: sides], start, self._frame.basis, lambda p: self.minimum(u, p)
                    )
                )
            if (best := max(best, bound)) >= weights @ values - 10 * spare:
                break
        return best

    def halfspace_tangents(self, u: Array, prices: Array, spare: float) -> tuple[Tangents, Array]:
        """The half-spaces as planes at u, and their weights: the prices, and more that costs at most `spare`."""
        (matrix, ends), (_, lower, upper) = self.domain.half_spaces(), self.domain.as_rows()
        weights = np.maximum(np.append(-prices, prices), 0.0)[np.isfinite(np.append(upper, lower))]
        values = matrix @ u - ends - 2 * EPSILON * (np.abs(matrix) @ np.abs(u) + np.abs(ends))
        seeds = _seeds(np.abs(values), np.linalg.norm(matrix @ self._frame.basis, axis=1), spare)
        return Tangents(matrix, values, np.full(len(ends), HARD), np.ones(len(ends)), np.abs(matrix)), weights + seeds


def _seeds(slacks: Array, steepness: Array, spare: float) -> Array:
    """Small weights that cost at most `spare` in all. A correction can only raise a weight that is not zero."""
    return spare / max(len(slacks), 1) / (slacks + steepness + spare + 1e-300)


def _weighted_gaps(planes: Planes, weights: Array, terms: int, u: Array) -> Array:
    """Each plane less the weighted mean of its term, times its weight: the slope, and then the height at u."""
    active = weights > 1e-200
    planes, weights = planes[active], weights[active, None]
    table, own = np.column_stack([planes.slopes, planes.at(u)]), planes.terms
    means = np.zeros((terms + 1, table.shape[1]))
    np.add.at(means, own, weights * table)
    means[HARD] = 0.0
    return weights * (table - means[own])


def _loss_among_walls(walls: Array, heights: Array, fixed: Array, residual: Array, blur: float) -> float:
    """The most that the residual can take from the bound, if the planes wall in the vertex on all sides.

    The cost exceeds the blended plane by the weighted slacks, whose sum is at least |heights + walls @ d| / 2.
    So at a point no costlier than the bound, |walls @ d| <= |heights| + 2 * |residual| * |d|, which limits |d|.
    Along the `fixed` rows no step is allowed, so they count as walls of any steepness.
    """
    fixed = fixed / np.maximum(np.abs(fixed).max(axis=1, keepdims=True), 1e-300)
    walls = np.vstack([walls[walls.any(axis=1)], fixed * np.abs(walls).max()])
    units = np.linalg.norm(walls, axis=0)
    if len(walls) < len(units) or not (np.isfinite(units).all() and units.all()):
        return np.inf
    steepness = np.linalg.svd(walls / units, compute_uv=False)[-1] - 1e-14 * len(units) - blur
    tilt = np.linalg.norm(residual / units)
    return float(tilt * np.abs(heights).sum() / (steepness - 2 * tilt)) if steepness > 4 * tilt else np.inf
