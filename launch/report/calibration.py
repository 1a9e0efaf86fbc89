"""How well a classifier ranks, and whether its probabilities can be taken at their word.

A case has a logit z, an outcome y of 0 or 1, and a mass. The measures of calibration are logistic regressions:

    logit P(y = 1)  =  intercept + slope * z        1 and 0 if calibrated. A slope above 1 means too timid.
    logit P(y = 1)  =  shift + z                    the calibration in the large. Above 0, the risks are too low.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ...common.arrays import Array, Mask, is_positive_definite
from ...oracles.tails import NetworkSum, sum_of_one
from ...problems.losses.scalar import Softplus

_MAX_STEPS = 40
_CONVERGED = 1e-6
_FLAT = 1e-9
"""Of a Hessian's least eigenvalue, as a share of its trace. It falls below that if the outcomes are separated."""
_CONSTANT = 1e-6
"""Logits with less spread differ only by the solver's tolerance."""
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


def location_and_spread(parts: Sequence[Cases], network_sum: NetworkSum) -> tuple[float, float]:
    """The mean of the logits, and their standard deviation. Each agent has one part."""
    mass, total = network_sum([np.array([part.masses.sum(), part.masses @ part.logits]) for part in parts])
    mean = float(total / mass)
    return mean, float(network_sum([part.masses @ (part.logits - mean) ** 2 for part in parts]) / mass) ** 0.5


def calibration_line(parts: Sequence[Cases], network_sum: NetworkSum = sum_of_one) -> tuple[float, float] | None:
    """The slope and the intercept. They exist only if the logits vary, and those of the two outcomes overlap."""
    centre, spread = location_and_spread(parts, network_sum)
    if spread < _CONSTANT:
        return None
    designs = [np.column_stack([(part.logits - centre) / spread, np.ones(len(part.logits))]) for part in parts]
    weights = _logistic_regression(designs, [0.0] * len(parts), parts, network_sum)
    if weights is None:
        return None
    slope = float(weights[0] / spread)
    return slope, float(weights[1] - slope * centre)


def calibration_in_the_large(cases: Cases) -> float | None:
    centre = float(np.median(cases.logits))
    weights = _logistic_regression([np.ones((len(cases.logits), 1))], [cases.logits - centre], [cases], sum_of_one)
    return None if weights is None else float(weights[0] - centre)


def _logistic_regression(
    designs: list[Array], offsets: Sequence[Array | float], parts: Sequence[Cases], network_sum: NetworkSum
) -> Array | None:
    """Newton's method, with each step halved until the loss falls. None if it does not converge."""

    def sums(design: Array, offset: Array | float, cases: Cases, weights: Array) -> Array:
        """The Hessian's rows, then the gradient, and last a row that is filled with the loss."""
        signs = np.where(cases.outcomes, -1.0, 1.0)
        losses, slopes, curvatures = Softplus().derivatives(signs * (offset + design @ weights))
        hessian = (design.T * cases.masses * curvatures) @ design
        gradient = (cases.masses * signs * slopes) @ design
        return np.vstack([hessian, gradient, np.full(len(weights), cases.masses @ losses)])

    weights = np.zeros(designs[0].shape[1])
    step, last_loss = 0 * weights, np.inf
    for _ in range(_MAX_STEPS):
        total = network_sum([sums(*part, weights + step) for part in zip(designs, offsets, parts, strict=True)])
        hessian, gradient, loss = total[:-2], total[-2], total[-1, 0]
        if loss > (1 + 1e-12) * last_loss:
            step = step / 2
            continue
        if not is_positive_definite(hessian - _FLAT * np.trace(hessian) * np.eye(len(weights))):
            return None
        weights, last_loss = weights + step, loss
        step = -np.linalg.solve(hessian, gradient)
        if np.abs(step).max() <= _CONVERGED:
            return weights + step
    return None


def calibration_curve(cases: Cases) -> dict[str, list[Any]]:
    """For each tenth of the cases by their logits: the mean probability, the share observed, and its number of rows."""
    _, ranks = np.unique(cases.logits, return_inverse=True)
    shares = np.bincount(ranks, cases.masses) / cases.masses.sum()
    tenths = np.minimum(_GROUPS * (np.cumsum(shares) - shares / 2), _GROUPS - 1).astype(int)
    _, groups = np.unique(tenths[ranks], return_inverse=True)
    masses = np.bincount(groups, cases.masses)
    return {
        "predicted": (np.bincount(groups, cases.masses * cases.probabilities) / masses).tolist(),
        "observed": (np.bincount(groups, cases.masses * cases.outcomes) / masses).tolist(),
        "rows": (len(cases.masses) * masses / masses.sum()).tolist(),
    }
