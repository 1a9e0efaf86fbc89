"""What the covariance of the features determines of a linear model's weights, and the weights of least norm."""

import numpy as np

from ..common.arrays import Array, Mask

_DEPENDENT = 1e-12
"""An eigenvalue of the correlations counts as zero below this fraction of the largest."""


class ColumnSpace:
    """The directions in which the rows tell the weights apart.

    A step of one along a column of `basis` changes the predictions by one in root mean square, uncorrelated with the
    other columns. Of all the weights that give the same predictions, their span has those of least |weights * units|.
    """

    def __init__(self, covariance: Array, units: Array) -> None:
        deviation = np.sqrt(covariance.diagonal())
        used = np.flatnonzero(deviation > 0)
        scale = deviation[used, None]
        variances, axes = np.linalg.eigh(covariance[np.ix_(used, used)] / scale / scale.T)
        is_kept = variances > _DEPENDENT * variances.max(initial=0.0)
        basis = axes[:, is_kept] / np.sqrt(variances[is_kept]) / scale
        self.is_deficient = not is_kept.all()
        if self.is_deficient:
            row_space, _ = np.linalg.qr(axes[:, is_kept] * scale / units[used, None])
            basis = row_space @ (row_space.T @ (basis * units[used, None])) / units[used, None]
        self.basis = np.zeros((len(deviation), basis.shape[1]))
        self.basis[used] = basis
        self.null_space = np.zeros((len(deviation), len(used) - basis.shape[1]))
        """Orthonormal, for weights in standard deviations."""
        self.null_space[used] = axes[:, ~is_kept]
        self._covariance = covariance
        self._deviation = deviation

    def coordinates(self, weights: Array) -> Array:
        """In the basis, those of the weights that predict the same."""
        return weights @ self._covariance @ self.basis

    def least_norm(self, x: Array, mean: Array) -> Array:
        """For each row (weights, intercept), the one of least norm with the same predictions."""
        weights = self.coordinates(x[:, :-1]) @ self.basis.T
        return np.column_stack([weights, x[:, -1] + (x[:, :-1] - weights) @ mean])

    def determined(self, mean: Array) -> Mask:
        """Marks the entries of (weights, intercept) that are the same in all fits with the same predictions."""
        varies = self._deviation > 0
        offsets = np.divide(mean, self._deviation, np.zeros(len(mean)), where=varies)
        intercept = np.linalg.norm(offsets @ self.null_space) <= 1e-6 * (1 + np.linalg.norm(offsets))
        return np.append(varies & (np.linalg.norm(self.null_space, axis=1) <= 1e-6), intercept)
