"""The system that is left of step.py's once all else is eliminated, in (dy, d_eta, d_nu):

    | P + G'W G + S    B'    E' |
    | B               -C        |
    | E                      -D |

The agents sum the Schur complement S, the samples' part of the border B, and the diagonal corner C. The matrix is
quasi-definite once it is regularised, so that dependent equations and flat directions do no harm.

Dependent equations agree only to within rounding. With D = 0 that error would drive nu along the null space of E',
faster as mu falls, until the lower bound had lost its digits. So an equation whose terms have the natural size m gets

    D = its rounding error / the natural size of its nu = (epsilon m) / (the cost's natural size / m).

A term's t, price and eta meet those of no other term. So they are eliminated three by three, and the system that is
factorised is only as large as x and nu, however many terms there are.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg.lapack import dgetrf, dgetrs  # pyright: ignore[reportAttributeAccessIssue]

from ....common.arrays import EPSILON, Array, unpack
from ....common.samples import dense
from .conic import ConeLayout, ConeProduct
from .shared import SharedModel

_REGULARISATION = 1e-14
"""As a share of the diagonal."""


@dataclass(frozen=True)
class _OwnBlocks:
    """For each term, the L D L' factors of its block in (t, price, eta). Each array ends in an axis over the terms."""

    below: Array
    """The entries 10, 20 and 21 of L."""
    pivots: Array

    @classmethod
    def of(cls, tt: Array, tp: Array, pp: Array, border_t: Array, border_p: Array, corner: Array) -> "_OwnBlocks":
        l10, l20 = tp / tt, border_t / tt
        d1 = np.maximum(pp - l10 * tp, _REGULARISATION * pp)
        l21 = (border_p - l20 * tp) / d1
        return cls(np.array([l10, l20, l21]), np.array([tt, d1, -corner - l20 * border_t - l21 * l21 * d1]))

    def forward(self, rows: Array) -> Array:
        """L^-1 rows, in place."""
        l10, l20, l21 = self.below
        rows[1] -= l10 * rows[0]
        rows[2] -= l20 * rows[0] + l21 * rows[1]
        return rows

    def backward(self, rows: Array) -> Array:
        """L'^-1 rows, in place."""
        l10, l20, l21 = self.below
        rows[1] -= l21 * rows[2]
        rows[0] -= l10 * rows[1] + l20 * rows[2]
        return rows


@dataclass(frozen=True)
class ReducedSystem:
    own: _OwnBlocks
    coupling: Array
    """L^-1 times the terms' own rows in x."""
    factors: Array
    pivots: Array
    units: Array
    """The LU factors of  diag(units) matrix diag(units),  for the matrix in (x, nu)."""

    def solve(self, residual: Array) -> Array:
        """The direction that cancels it."""
        count, size = self.coupling.shape
        own = self.own.forward(-residual[size : size + count].reshape(3, -1))
        rhs = -np.concatenate(
            [residual[:size] + (own / self.own.pivots).ravel() @ self.coupling, residual[size + count :]]
        )
        outer = self.units * dgetrs(self.factors, self.pivots, self.units * rhs)[0]
        own = self.own.backward((own - (self.coupling @ outer[:size]).reshape(3, -1)) / self.own.pivots)
        return np.concatenate([outer[:size], own.ravel(), outer[size:]])


def factorise(
    layout: ConeLayout,
    s: Array,
    z: Array,
    proximal: Array,
    triangle: Array,
    strips: Array,
    border: Array,
    corner: Array,
) -> ReducedSystem:
    """It takes the totals of `SampleSums`, and a small curvature to add for each entry of y."""
    shared = layout.shared
    size, terms, used, t, price = shared.model.program.size, len(corner), shared.used, shared.thresholds, shared.prices
    of_cones = ConeProduct(layout, s, z).schur_complement()

    short = np.concatenate([strips, border]).reshape(3, terms, -1)
    own = _OwnBlocks.of(
        tt=short[0, :, -2] + proximal[t],
        tp=short[1, :, -2],
        pp=short[1, :, -1] + proximal[price] + of_cones[price, price],
        border_t=short[2, :, -2] + shared.c_of_thresholds,
        border_p=short[2, :, -1] + shared.ball.budget,
        corner=corner,
    )
    coupling = np.zeros((3, terms, size))
    coupling[:, :, used] = short[:, :, :-2]
    coupling[1] += of_cones[price[0] :, :size]
    coupling[2, np.arange(terms), shared.model.terms.epigraphs] -= shared.model.terms.tails
    own.forward(coupling.transpose(0, 2, 1))
    coupling = coupling.reshape(3 * terms, size)

    hessian = of_cones[:size, :size]
    if shared.P is not None:
        hessian += dense(shared.P)[:size, :size]
    hessian[used[:, None], used] += unpack(triangle)
    least = _REGULARISATION * np.abs(hessian.diagonal()) + proximal[:size]
    hessian -= coupling.T @ (coupling / own.pivots.reshape(-1, 1))
    E = dense(shared.E)[:, :size]
    D = EPSILON * np.square(np.abs(E) @ shared.sizes[:size]) / shared.cost_size
    return ReducedSystem(own, coupling, *_scaled_factors(hessian, least, E, D))


def _scaled_factors(hessian: Array, least: Array, E: Array, D: Array) -> tuple[Array, Array, Array]:
    """The pivots of the equations are about one too. `least` is added to the Hessian's diagonal."""
    size, diagonal = len(hessian), np.abs(hessian.diagonal()) + least
    lengths = np.append(diagonal, np.square(E) @ (1 / diagonal) + D)
    units = 1 / np.sqrt(np.where(lengths > 0, lengths, 1.0))
    matrix = np.zeros((len(units), len(units)), order="F")
    matrix[:size, :size], matrix[size:, :size], matrix[:size, size:] = hessian, E, E.T
    matrix *= units
    matrix *= units[:, None]
    np.fill_diagonal(matrix, np.append(np.full(size, 1 + _REGULARISATION), -_REGULARISATION - D * units[size:] ** 2))
    factors, pivots, _ = dgetrf(matrix, overwrite_a=True)
    return factors, pivots, units


def onto_equations(shared: SharedModel, y: Array, units: Array) -> Array:
    """By the shortest step in these units, and then back within the bounds. The later passes refine the first."""
    E, e = shared.E, shared.e
    if (np.abs(E @ y - e) <= 8 * EPSILON * (abs(E) @ np.abs(y) + np.abs(e))).all():
        return y
    rows = E * units
    gram = dense(rows @ rows.T)
    lengths = np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), 1.0))
    factors, pivots, _ = dgetrf(gram / lengths / lengths[:, None] + 100 * _REGULARISATION * np.eye(len(e)))
    for _ in range(3):
        y = y + units * (dgetrs(factors, pivots, (e - E @ y) / lengths)[0] / lengths @ rows)
    return np.clip(y, shared.lower, shared.upper)
