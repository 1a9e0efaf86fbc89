"""Correcting the multipliers of some planes until they are dual feasible, so that the weighted sum has no slope.

Plane k has the slope g_k and the weight w_k >= 0, and the weights of each cost term sum to one. Their weighted sum lies
below the cost, but a solver leaves it a residual slope r = sum_k w_k g_k, and a tilted plane has no least value.
With m_k the weighted mean slope of k's term, or zero for a constraint, one correction is

    M = sum_k w_k (g_k - m_k)(g_k - m_k)',      M z = r,      w_k <- w_k * (1 - (g_k - m_k) @ z).

It cancels r and keeps each term's total. A weight that would not stay positive becomes zero, as it must for a row that
can be separated from the others, and the correction is repeated. Nothing rests on how well M is inverted: r is added
up afresh each time, and counts as zero only where its terms cancel to their last bits.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ..arrays import EPSILON, Array, Mask
from ..problems.form import HARD
from ..tally import Reducing, Reduction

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
