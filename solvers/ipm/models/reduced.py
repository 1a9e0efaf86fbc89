"""The system that is left of step.py's once all else is eliminated, in (dy, d_eta, d_nu):

    | P + G'W G + S    B'    E' |
    | B               -C        |
    | E                         |

The agents sum the Schur complement S, the samples' part of the border B, and the diagonal corner C. The matrix is
quasi-definite once it is regularised, so that dependent equations and flat directions do no harm.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg.lapack import dgetrf, dgetrs  # pyright: ignore[reportAttributeAccessIssue]

from ....common.arrays import Array, unpack
from ....common.samples import dense
from .conic import ConeLayout, ConeProduct

_REGULARISATION = 1e-14
"""On a diagonal of ones."""


@dataclass(frozen=True)
class ReducedSystem:
    """The LU factors of  diag(units) matrix diag(units)."""

    factors: Array
    pivots: Array
    units: Array

    def solve(self, residual: Array) -> Array:
        """The direction that cancels it."""
        return -self.units * dgetrs(self.factors, self.pivots, self.units * residual)[0]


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
    size, terms, used = shared.size, len(corner), shared.used
    matrix = np.zeros((size + terms + len(shared.e),) * 2, order="F")
    matrix[:size, :size] = ConeProduct(layout, s, z).schur_complement()
    if shared.P is not None:
        matrix[:size, :size] += dense(shared.P)
    matrix[used[:, None], used] += unpack(triangle)
    matrix[size : size + terms, :size] = dense(shared.c)
    matrix[size + terms :, :size] = dense(shared.E)

    # The strips and the border are rows for each term's t, price and eta, which follow one another.
    own = np.arange(shared.thresholds[0], size + terms)
    short = np.concatenate([strips, border])
    matrix[own[:, None], used] += short[:, :-2]
    matrix[used[:, None], own[: 2 * terms]] += strips[:, :-2].T
    matrix[own, np.tile(shared.thresholds, 3)] += short[:, -2]
    matrix[own, np.tile(shared.prices, 3)] += short[:, -1]
    matrix[:size, size:] = matrix[size:, :size].T

    diagonal = matrix.diagonal().copy()
    diagonal[:size] = np.abs(diagonal[:size]) + proximal
    diagonal[size : size + terms] = -corner
    lengths = np.abs(diagonal)
    lengths[size:] += np.square(matrix[size:, :size]) @ (1 / lengths[:size])
    units = 1 / np.sqrt(np.where(lengths > 0, lengths, 1.0))
    matrix *= units
    matrix *= units[:, None]
    signs = np.where(np.arange(len(units)) < size, 1.0, -1.0)
    np.fill_diagonal(matrix, diagonal * units**2 + _REGULARISATION * signs)
    factors, pivots, _ = dgetrf(matrix, overwrite_a=True)
    return ReducedSystem(factors, pivots, units)
