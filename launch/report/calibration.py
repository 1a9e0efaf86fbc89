"""How well a classifier ranks, and whether its probabilities can be taken at their word.

A case has a logit z, an outcome y of 0 or 1, and a mass. The measures of calibration are logistic regressions:

    logit P(y = 1)  =  intercept + slope * z        1 and 0 if calibrated. A slope above 1 means too timid.
    logit P(y = 1)  =  shift + z                    the calibration in the large. Above 0, the risks are too low.
"""

from typing import Any, NamedTuple

import numpy as np

from ...common.arrays import Array, Mask, is_positive_definite
from ...problems.losses.scalar import Softplus

_MAX_STEPS = 200
_CONVERGED = 1e-9
_GROUPS = 10


class Cases(NamedTuple):
    logits: Array
    """For the AUC alone, any scores will do."""
    outcomes: Mask
    masses: Array
    """They are positive."""

    @property
    def probabilities(self) -> Array:
        return Softplus().slope(self.logits)

    @property
    def has_both_outcomes(self) -> bool:
        return bool(self.outcomes.any() and not self.outcomes.all())

    def mean(self, values: Array | Mask) -> float:
        return float(np.average(values, weights=self.masses))


def auc(cases: Cases) -> float:
    """The chance that a positive case has a higher score than a negative one, with half for a tie."""
    _, ranks = np.unique(cases.logits, return_inverse=True)
    positive = np.bincount(ranks, cases.masses * cases.outcomes)
    negative = np.bincount(ranks, cases.masses * ~cases.outcomes)
    return float(positive @ (np.cumsum(negative) - negative / 2) / (positive.sum() * negative.sum()))


def calibration_line(cases: Cases) -> tuple[float, float] | None:
    """The slope and the intercept. They exist only if the two outcomes' logits overlap."""
    if not cases.has_both_outcomes:
        return None
    positive, negative = cases.logits[cases.outcomes], cases.logits[~cases.outcomes]
    if positive.min() >= negative.max() or negative.min() >= positive.max():
        return None
    centre, spread = cases.logits.mean(), cases.logits.std()
    design = np.column_stack([(cases.logits - centre) / spread, np.ones(len(cases.logits))])
    if (weights := _logistic_regression(design, np.zeros(len(design)), cases)) is None:
        return None
    slope = float(weights[0] / spread)
    return slope, float(weights[1] - slope * centre)


def calibration_in_the_large(cases: Cases) -> float | None:
    if not cases.has_both_outcomes:
        return None
    centre = float(np.median(cases.logits))
    weights = _logistic_regression(np.ones((len(cases.logits), 1)), cases.logits - centre, cases)
    return None if weights is None else float(weights[0] - centre)


def _logistic_regression(design: Array, offsets: Array, cases: Cases) -> Array | None:
    """Newton's method, with each step halved until the loss falls. None if it does not converge."""
    signs = np.where(cases.outcomes, -1.0, 1.0)

    def derivatives(weights: Array) -> tuple[Array, Array, Array]:
        return Softplus().derivatives(signs * (offsets + design @ weights))

    weights = np.zeros(design.shape[1])
    for _ in range(_MAX_STEPS):
        losses, slopes, curvatures = derivatives(weights)
        hessian = (design.T * cases.masses * curvatures) @ design
        if not is_positive_definite(hessian):
            return None
        step = -np.linalg.solve(hessian, (cases.masses * signs * slopes) @ design)
        if np.abs(step).max() <= _CONVERGED * (1 + np.abs(weights).max()):
            return weights + step
        while cases.masses @ derivatives(weights + step)[0] > (1 + 1e-12) * (cases.masses @ losses):
            step /= 2
        weights = weights + step
    return None


def calibration_curve(cases: Cases, rows: float) -> dict[str, list[Any]]:
    """For each tenth of the cases by their logits: the mean probability, the share observed, and its part of `rows`."""
    _, ranks = np.unique(cases.logits, return_inverse=True)
    shares = np.bincount(ranks, cases.masses) / cases.masses.sum()
    tenths = np.minimum(_GROUPS * (np.cumsum(shares) - shares / 2), _GROUPS - 1).astype(int)
    _, groups = np.unique(tenths[ranks], return_inverse=True)
    masses = np.bincount(groups, cases.masses)
    return {
        "predicted": (np.bincount(groups, cases.masses * cases.probabilities) / masses).tolist(),
        "observed": (np.bincount(groups, cases.masses * cases.outcomes) / masses).tolist(),
        "rows": (rows * masses / masses.sum()).tolist(),
    }
