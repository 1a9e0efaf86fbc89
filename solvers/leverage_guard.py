"""Keeps an agent's gradients and Hessians of the logistic loss from resting on single samples.

The Hessian is the sum of c_i u_i u_i', with u_i a sample's row and c_i the loss's curvature at its score. As a plane
comes to part the labels, only the few rows nearest to it keep any curvature, and the Hessian gives those away. So no
step may go where

    c_i u_i' (sum over j != i of c_j u_j u_j')^-1 u_i  >  h / (1 - h),

which is where a row's leverage in the Hessian passes h. Each c_i has one peak, at a score of zero. So its least and
greatest values along a step are known, and one test covers any shorter step that the network may settle on.

Most steps need no test. As log c falls by at most 1 for each unit of |score|, the Hessian is at least exp(-t) times
the one last tested, while no |score| has grown by more than t. And no c_i is above the peak.

The gradient is the sum of a_i u_i, with a_i the row's mass times the loss's slope. One row on the wrong side, among
others that are far on the right one, has little curvature and all the slope. So no step may go where
a_i^2 > h * sum_j a_j^2  either. Each a_i rises with its score.
"""

import numpy as np

from ..common.arrays import Array, Mask, is_positive_definite
from ..problems.basis import OrthonormalBasis
from ..problems.leverage import ROW_LEVERAGE
from ..problems.losses.scalar import ScalarLoss


class LeverageGuard:
    def __init__(self, features: Array, masses: Array, phi: ScalarLoss) -> None:
        """Rows of no mass have no part in the Hessian, and are ignored."""
        assert phi.peak_curvature
        self._phi = phi
        self._peak = phi.peak_curvature
        self._real: Mask = masses > 0
        features, masses = features[self._real], masses[self._real]
        self._masses = masses / masses.max()
        rows = np.column_stack([features - features[0], np.ones(len(features))])
        self._rows = OrthonormalBasis(rows * np.sqrt(masses)[:, None]).q
        self._safe = self._safe_sizes(np.zeros(len(rows)), np.einsum("ij,ij->i", self._rows, self._rows) / self._peak)
        """No row's leverage passes h while every |score| is within these."""

    def allows(self, scores: Array, changes: Array | float = 0.0) -> bool:
        """Whether both are safe everywhere between the rows' `scores` and `scores + changes`."""
        first, last = scores[self._real], (scores + changes)[self._real]
        if not self._allows_slopes(np.minimum(first, last), np.maximum(first, last)):
            return False
        farthest = np.maximum(np.abs(first), np.abs(last))
        if (farthest <= self._safe).all():
            return True
        nearest = np.minimum(np.abs(first), np.abs(last)) * (first * last > 0)
        least, greatest = self._phi.curvature(farthest), self._phi.curvature(nearest)
        g = self._squared_lengths(least)
        if g is None:
            return False
        self._safe = self._safe_sizes(farthest, g)
        # By Sherman and Morrison, leaving row i out of the sum turns  g = u_i' H^-1 u_i  into  g / (1 - c_i g).
        return bool(((1 - ROW_LEVERAGE) * greatest * g <= ROW_LEVERAGE * (1 - least * g)).all())

    def _allows_slopes(self, lowest: Array, highest: Array) -> bool:
        least, greatest = (np.square(self._masses * self._phi.slope(scores)) for scores in (lowest, highest))
        return bool(((1 - ROW_LEVERAGE) * greatest <= ROW_LEVERAGE * (least.sum() - least)).all())

    def allows_weights(self, weights: Array) -> bool:
        """Whether the same sum is safe with these weights in place of the curvatures."""
        weights = weights[self._real]
        g = self._squared_lengths(weights)
        return g is not None and bool((weights * g <= ROW_LEVERAGE).all())

    def _squared_lengths(self, curvatures: Array) -> Array | None:
        """Each g_i = u_i' H^-1 u_i. None if H has lost a direction."""
        hessian = (self._rows.T * curvatures) @ self._rows
        if not is_positive_definite(hessian):
            return None
        whitened = self._rows @ np.linalg.inv(np.linalg.cholesky(hessian)).T
        return np.einsum("ij,ij->i", whitened, whitened)

    def _safe_sizes(self, sizes: Array, g: Array) -> Array:
        """From g_i = u_i' H^-1 u_i at scores of these sizes. Each may grow by the t with  exp(t) peak max g = h."""
        growth = np.log(ROW_LEVERAGE / (self._peak * g.max()))
        return sizes + growth if growth >= 0 else np.full(len(sizes), -np.inf)
