"""Getting into a polytope, by steps that are short in the units of a basis; or proving that it is empty."""

import numpy as np

from ..arrays import EPSILON, Array, Mask
from .sets import Polytope, box_minimum

_DUST = 1e-14


def repair_point(domain: Polytope, x: Array, basis: Array) -> Array:
    """A solver's point, moved into the rows that it misses by the solver's tolerance. It may still miss them."""
    x = domain.clip(x)
    if not len(domain.rows):
        return x
    matrix, lower, upper = domain.as_rows()
    held = np.zeros(len(matrix), dtype=bool)
    for _ in range(8):
        if domain.contains(x, 4 * EPSILON):
            break
        values = matrix @ x
        held |= (values <= lower) | (values >= upper)
        misses = (np.clip(values, lower, upper) - values) * np.where(lower < upper, 1.001, 1.0)
        rows, lengths = _unit_rows(matrix[held] @ basis)
        x = domain.clip(x + basis @ np.linalg.lstsq(rows, misses[held] / lengths)[0])
        # A row whose terms must all vanish, such as x <= z at z = 0, is met by nothing short of zero.
        if domain.contains(swept := np.where(np.abs(x) < _DUST * np.abs(basis).max(axis=1), 0.0, x), 4 * EPSILON):
            return x if domain.contains(x, 4 * EPSILON) else swept
    return x


def project(domain: Polytope, x: Array, basis: Array) -> Array:
    """The point of the polytope that the shortest step reaches, as far as rounding lets it be found."""
    matrix, bounds = domain.half_spaces()
    rows, lengths = _unit_rows(matrix @ basis)
    for _ in range(3):
        if domain.contains(x, 1e-9) or not (worst := (misses := (matrix @ x - bounds) / lengths).max()) > 0:
            break
        prices = _least_distance_prices(rows, misses / worst)
        if not (scale := 1 - prices @ misses / worst) > 1e-14:
            break
        x = x - basis @ (prices @ rows) * (worst / scale)
    return repair_point(domain, x, basis)


def limit_to_widths(domain: Polytope, basis: Array) -> Array:
    """The basis, shortened in the directions in which its steps are longer than the polytope is wide."""
    matrix, lower, upper = domain.as_rows()
    rows, widths = matrix @ basis, upper - lower
    if not (narrow := (widths > 0) & (np.linalg.norm(rows, axis=1) > widths)).any():
        return basis
    _, stretches, axes = np.linalg.svd(4 * rows[narrow] / widths[narrow, None])
    return basis @ (axes.T / np.maximum(np.pad(stretches, (0, len(axes) - len(stretches))), 1.0))


def is_empty(domain: Polytope) -> bool:
    """Whether a weighted sum of the rows was found that no point of the box meets: Farkas's certificate."""
    if not len(domain.rows):
        return False
    sizes = np.abs(domain.rows).max(axis=0)
    scaled = domain.in_units(1 / np.where(sizes > 0, sizes, 1.0))
    matrix, bounds = scaled.half_spaces()
    rows, lengths = _unit_rows(matrix)
    misses, real = (matrix @ scaled.clip(np.zeros(domain.size)) - bounds) / lengths, _real_rows(domain)
    if not misses.max(initial=0) > 0:
        return False
    prices = _least_distance_prices(rows, misses / misses.max()) / lengths * real
    prices[prices < 1e-12 * prices.max()] = 0.0
    slope, terms = prices @ matrix, prices @ np.abs(matrix)
    least = box_minimum(np.where(np.abs(slope) > 1e-13 * terms, slope, 0.0), scaled.lower, scaled.upper)
    return bool(least - prices @ bounds > 1e-12 * (abs(least) + prices @ np.abs(bounds)))


def _real_rows(domain: Polytope) -> Mask:
    """Marks the half-spaces that come from rows, and not from the box."""
    _, lower, upper = domain.as_rows()
    return np.tile(np.arange(len(lower)) < len(domain.rows), 2)[np.isfinite(np.append(upper, lower))]


def _unit_rows(matrix: Array) -> tuple[Array, Array]:
    lengths = np.where(matrix.any(axis=1), np.linalg.norm(matrix, axis=1), 1.0)
    return matrix / lengths[:, None], lengths


def _least_distance_prices(rows: Array, misses: Array) -> Array:
    """The dual of the shortest d with rows @ d + misses <= 0, as a nonnegative least-squares problem."""
    from scipy.optimize import nnls

    sizes = np.maximum(np.abs(misses), 1.0)
    try:
        return (
            nnls(np.vstack([rows.T, misses]) / sizes, np.eye(rows.shape[1] + 1)[-1], maxiter=30 * len(rows))[0] / sizes
        )
    except RuntimeError:
        return np.zeros(len(rows))
