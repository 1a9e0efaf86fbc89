"""Lower bounds from multipliers. They hold for any multipliers, however rough the solver that gave them."""

import numpy as np

from ...arrays import Array
from ...problems.form import HARD, Planes
from ...problems.sets import Polytope, box_minimum

_ROUNDING = 8 * np.finfo(float).eps


def convex_weights(planes: Planes, weights: Array, terms: int) -> Array:
    """None is negative, and those of each cost term sum to one."""
    weights = np.fmax(weights, 0.0) + 1e-300
    totals = np.zeros(terms + 1)
    np.add.at(totals, planes.terms, weights)
    totals[HARD] = 1.0
    return weights / totals[planes.terms]


def usable_prices(prices: Array, lower: Array, upper: Array) -> Array:
    """A positive price is on a row's lower end and a negative one on its upper end, which must be finite."""
    return np.where(np.isfinite(np.where(prices > 0, lower, upper)), prices, 0.0)


def blend(planes: Planes, weights: Array, terms: int) -> tuple[Array, float]:
    """The slope and offset of one plane below the total cost at every feasible point.

    It takes a convex combination of each term's planes, plus any multiple of the hard ones.
    """
    weights = convex_weights(planes, weights, terms)
    return weights @ planes.slopes, float(weights @ planes.offsets - _ROUNDING * weights @ np.abs(planes.offsets))


def without_private(slope: Array, offset: float, domain: Polytope, shared: int) -> tuple[Array, float]:
    """A plane in y alone that lies below a plane in (y, z), whatever z is."""
    return slope[:shared], offset + box_minimum(slope[shared:], domain.lower[shared:], domain.upper[shared:])


def floor_over(slope: Array, offset: float, domain: Polytope, row_prices: Array) -> float:
    """A lower bound on a plane over a polytope, given any prices for the polytope's rows."""
    prices = usable_prices(row_prices, domain.row_lower, domain.row_upper)
    on_rows = box_minimum(prices, domain.row_lower, domain.row_upper)
    on_box = box_minimum(slope - prices @ domain.rows, domain.lower, domain.upper)
    return offset + on_rows + on_box - _ROUNDING * (abs(offset) + abs(on_rows) + abs(on_box))
