"""The variables that the root works in. Each weighs a column with a root mean square of at most one:

    y_j = scale_j x_j,      y_intercept = x_intercept + mean @ weights,      y_t = t / t_unit.

The agents' sums are in (x, t), and are converted here. The columns are centred unless there is no intercept.
"""

from functools import cached_property

import numpy as np

from ...common.arrays import EPSILON, Array, Indices, Mask
from ...problems.ambiguity import DroProblem
from ...problems.sets import Polytope
from ...problems.statistics import Moments, SampleStatistics
from .subproblem import Hessian, LinearRows, Penalty

SUM_ERROR = 64 * EPSILON
"""The error allowed for in a sum over the rows, as a fraction of the sizes of its terms."""
_ROWS_PER_SUM_ERROR = 1000
_DAMPING = 1e-13
"""It keeps a Hessian positive definite, as a fraction of its diagonal for each of its rows."""


class Standardised:
    """For the models that are fitted to the same rows."""

    def __init__(self, problem: DroProblem, moments: Moments, rows: int) -> None:
        loss, ball, decision = problem.loss, problem.ball, problem.decision
        self.moments = moments
        self.size = size = decision.size
        is_weight = np.arange(size) < size - bool(loss.predicts)
        is_zero = (decision.lower == 0) & (decision.upper == 0)
        self.has_intercept = bool(loss.predicts and not is_zero[-1])
        if self.has_intercept and decision.free[-1]:  # It takes the place of a constant column.
            is_zero |= is_weight & ~moments.varies & decision.free
        self.columns: Indices = np.flatnonzero(~is_zero)
        """The entries of x that may be other than zero."""

        self._mean = moments.mean * is_weight * self.has_intercept
        spread = moments.deviation if self.has_intercept else np.hypot(moments.mean, moments.deviation)
        spread = np.where(moments.varies & (spread > 0), spread, moments.magnitude)
        scales = np.where(is_weight & (spread > 0), spread, 1.0)

        units = ball.units(SampleStatistics((moments,))) * ball.movable
        factors = units * is_weight * ~is_zero / scales
        constant = float(units[-1]) if loss.predicts == "number" else 0.0
        self.t_unit = float(np.median(factors[factors > 0])) if factors.any() else constant or 1.0
        self._scales = np.append(scales, 1 / self.t_unit)
        self.penalty = Penalty(ball.dual_norm, np.append(factors, 0.0) / self.t_unit, constant / self.t_unit)
        """|v| in the units of y_t."""
        self.error_growth = 1 + rows / _ROWS_PER_SUM_ERROR
        """A matrix product adds its terms one after another. If they are alike, their errors do not cancel."""
        self.sizes = self.error_growth * np.append(1 + 2 * np.abs(self._mean) / scales, 1.0)
        """For each entry of a gradient: that, times the root mean square of the numbers that it is added up from."""

        self.rows = self._linear_rows(decision, is_zero)
        self._constant_hessians: dict[float, Hessian] = {}
        """Those in all columns with the same curvature at every row, by that curvature."""

    def point(self, y: Array) -> Array:
        """(x, t)."""
        point = y / self._scales
        point[-2] -= self._mean @ point[:-1]
        return point

    def of_point(self, point: Array) -> Array:
        y = point * self._scales
        y[-2] += self._mean @ point[:-1]
        return y

    def of_widths(self, widths: Array) -> Array:
        """From sizes of the entries of x to those of y's, where the columns are not centred."""
        return np.append(widths * self._scales[:-1], 0.0)

    def gradient(self, gradient: Array) -> Array:
        """Along the last axis, from (x, t) to y."""
        converted = gradient.copy()
        converted[..., :-1] -= gradient[..., -2:-1] * self._mean
        return converted / self._scales

    def gram(self, gram: Array, entries: Indices) -> tuple[Array, Array]:
        """A matrix of second derivatives in these entries; and the squared sizes of its diagonal's terms."""
        scales = self._scales[entries]
        gram = gram / scales / scales[:, None]
        sizes = np.sqrt(np.abs(gram.diagonal()))
        if self.has_intercept:
            mean = np.append(self._mean, 0.0)[entries] / scales
            position = np.searchsorted(entries, self.size - 1)
            sizes += np.abs(mean) * sizes[position]
            gram -= mean[:, None] * gram[position]
            gram -= gram[:, position, None] * mean
        return gram, sizes**2

    def hessian(self, gram: Array, entries: Indices, curvature: float | None) -> Hessian:
        """From its sum. If every row has the same `curvature`, other models can use it too."""
        hessian = _damped(*self.gram(gram, entries))
        if curvature is None or len(entries) < len(self.columns):
            return hessian
        return self._constant_hessians.setdefault(curvature, hessian)

    def constant_hessian(self, curvature: float, columns: Indices) -> Hessian | None:
        """If it is known: from an earlier sum, or from the moments."""
        if len(columns) < len(self.columns):
            return None
        if curvature not in self._constant_hessians and self.moments.has_products and self.has_intercept:
            scales = self._scales[columns]
            gram = self.moments.covariance[columns].take(columns, axis=1) / scales * (curvature / scales[:, None])
            gram[-1] = gram[:, -1] = 0.0
            gram[-1, -1] = curvature
            self._constant_hessians[curvature] = _damped(gram, np.full(len(columns), curvature))
        return self._constant_hessians.get(curvature)

    @cached_property
    def basis(self) -> Array:
        """Its columns are the steps in x that change one entry of y by one."""
        basis = np.diag(1 / self._scales[:-1])
        basis[-1] -= self._mean / self._scales[:-1]
        return basis

    def _linear_rows(self, decision: Polytope, is_zero: Mask) -> LinearRows | None:
        """The decision's constraints, but for the entries that are left out as zero."""
        if (decision.free | is_zero).all() and not len(decision.rows):
            return None
        matrix, lower, upper = decision.as_rows()
        kept = np.append(np.ones(len(decision.rows), dtype=bool), ~is_zero)
        equal = kept & (lower == upper)
        below, above = (kept & ~equal & np.isfinite(end) for end in (upper, lower))
        matrix = np.pad(np.vstack([matrix[equal], matrix[below], -matrix[above]]), ((0, 0), (0, 1)))
        limits = np.concatenate([upper[equal], upper[below], -lower[above]])
        sizes = (np.abs(matrix) + np.abs(matrix[:, -2:-1] * np.append(self._mean, 0.0))) / self._scales
        return LinearRows(self.gradient(matrix), limits, int(equal.sum()), sizes)


def _damped(matrix: Array, sizes: Array) -> Hessian:
    sizes = np.maximum(sizes, 1e-20 * sizes.max(initial=0.0) + 1e-300)
    matrix.ravel()[:: len(matrix) + 1] += _DAMPING * len(matrix) * sizes
    return Hessian(matrix)
