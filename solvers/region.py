"""Where a lower bound holds.

A linear program's multipliers give a plane below the cost whose slope is zero but for a residual. Over an
unbounded set any residual is fatal, so an optimum must be enclosed. The problem's own bounds may do that, or
the data, or the planes themselves. Where none does, the bound holds only out to a horizon.
"""

from typing import NamedTuple

import numpy as np

from ..arrays import EPSILON, Array
from ..problems.form import HARD, Enclosure, Frame, Planes
from ..problems.sets import lowest
from .local.duality import convex_weights, usable_prices
from .local.linear import Vertex


class Floors(NamedTuple):
    within_horizon: float
    everywhere: float


class Walls(NamedTuple):
    """For planes that were summed elsewhere: the cost exceeds their sum by (|rows @ step| - height) / 2 or more."""

    rows: Array
    """In natural coordinates."""
    height: float
    sizes: Array
    """Of the terms of the sum's slope."""
    blur: float = 0.0
    """|rows @ step| may be too high by this share of |step|, in units that give each column length one."""


class Region:
    """The enclosure of the leading variables, as ranges of the natural coordinates d: u = start + basis @ d."""

    def __init__(self, enclosure: Enclosure, frame: Frame, decisions: int, horizon: float) -> None:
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
        # A result can state a horizon for the decision, so the other variables get one only if they must.
        stated = np.arange(domain.size) < decisions
        self._near = tuple(
            np.where(stated | np.isinf(end), np.clip(end, -horizon, horizon), end) for end in (self._lower, self._upper)
        )
        self._horizon = horizon

    def leans_on_horizon(self, u: Array) -> bool:
        d = self._inverse @ (u - self._frame.start)
        cut_off = np.where(d > 0, self._near[1] < self._upper, self._near[0] > self._lower)
        return bool((cut_off & (np.abs(d) > self._horizon / 2)).any())

    @property
    def half_widths(self) -> Array:
        """Of a box that is within the horizon, around any point that does not lean on it."""
        counts = np.count_nonzero(self._inverse, axis=1)[:, None]
        return self._horizon / 2 / (counts * np.abs(self._inverse)).max(axis=0)

    def floors(self, planes: Planes, terms: int, vertex: Vertex, summed: Walls | None = None) -> Floors:
        """They hold for any multipliers, however rough."""
        (matrix, lower, upper), u, frame = self.domain.as_rows(), vertex.u, self._frame
        weights, prices = convex_weights(planes, vertex.weights, terms), usable_prices(vertex.prices, lower, upper)
        sides = np.where(prices > 0, lower, np.where(prices < 0, upper, 0.0))
        heights, slacks = planes.at(u), prices * (matrix @ u - sides)
        sizes = weights @ (np.abs(planes.offsets) + np.abs(planes.slopes) @ np.abs(u))
        sizes += np.abs(prices) @ (np.abs(matrix) @ np.abs(u) + np.abs(sides))
        value = float(weights @ heights - slacks.sum() - 2 * EPSILON * sizes)
        residual = (weights @ planes.slopes - prices @ matrix) @ frame.basis
        d = self._inverse @ (u - frame.start)
        # Far from the optimum the residual is large, and the ends of the region are only as exact as d is.
        value -= 8 * EPSILON * float(np.abs(residual) @ np.abs(self._inverse) @ (np.abs(u) + np.abs(frame.start)))
        everywhere = np.fmax(value + lowest(residual, self._lower - d, self._upper - d), vertex.bound)
        if not (vertex.confined or everywhere > value - 1e-9 * abs(value)):
            gaps = _weighted_gaps(planes, weights, terms, u)
            summed = summed or Walls(np.empty((0, len(u))), 0.0, np.zeros(len(u)))
            walls = np.vstack([np.vstack([gaps[:, :-1], prices[:, None] * matrix]) @ frame.basis, summed.rows])
            slopes = weights @ np.abs(planes.slopes) + np.abs(prices) @ np.abs(matrix) + summed.sizes
            doubt = np.abs(residual) + 2 * EPSILON * slopes @ np.abs(frame.basis)
            heights = np.concatenate([gaps[:, -1], slacks, [summed.height]])
            loss = _loss_among_walls(walls, heights, matrix[lower == upper] @ frame.basis, doubt, summed.blur)
            everywhere = np.fmax(everywhere, value - loss)
        within = value + lowest(residual, self._near[0] - d, self._near[1] - d)
        return Floors(float(np.fmax(within, everywhere)), float(everywhere))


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
