"""Whether a conic solver's lower bound covers every decision.

The solver stops once the slope that is left is below its tolerance, and the margin on its value weighs that slope by
the size of its own solution. That is wrong if the cost falls gently, and an optimum is very many steps away. Far rows,
columns that nearly cancel, and a cost that is nearly parallel to a constraint all do that.
"""

import numpy as np

from ...arrays import Array
from ...problems.ambiguity import DroProblem, RiskConstraint
from ...problems.losses.loss import PiecewiseLoss

_MOST_STEPS = 1e5
_FLAT = 2e-15
"""A slope below this share of the steepest is only rounding."""


def is_well_scaled(problem: DroProblem, aim: RiskConstraint | None, points: Array, start: Array, basis: Array) -> bool:
    """The solver's variables are the steps d, with x = start + basis @ d."""
    loss, box = problem.loss, problem.decision.with_implied_bounds()
    if box.has_finite_box and (np.abs(np.linalg.pinv(basis)) @ (box.upper - box.lower)).max() < _MOST_STEPS:
        return True
    if isinstance(loss, PiecewiseLoss):
        plain, features = loss.in_features(points)
        homogeneous = np.column_stack([features, np.ones(len(features))])
        pieces = [homogeneous @ matrix[:-1].T for _, matrix in plain.bilinear_forms(len(start), 1.0)]
        tables = pieces
    else:
        trials = problem.decision.clip(start + np.vstack([basis.sum(axis=1), -basis.sum(axis=1)]) / len(start))
        pieces, tables = [np.vstack([loss.tangents(x, points)[1] for x in (start, *trials)])], [points]
    if any(map(_has_far_entries, tables)):
        return False

    steps = basis * (box.lower < box.upper)[:, None]
    steepness = np.array([np.linalg.norm(piece @ steps, axis=1).max() for piece in pieces])
    if ((steepness > 0) & (_MOST_STEPS * steepness < steepness.max())).any():
        return False
    others = np.vstack([box.rows, *([aim.cost] if aim else [])]) @ steps
    others /= np.maximum(np.linalg.norm(others, axis=1, keepdims=True), 1e-300)
    slopes = np.vstack([piece @ steps / len(piece) ** 0.5 for piece in pieces]) / (steepness.max() or 1.0)
    return not (_has_gentle_direction(slopes) or _has_gentle_direction(np.vstack([slopes, others])))


def _has_far_entries(table: Array) -> bool:
    medians = np.quantile(table, 0.5, axis=0, method="lower")
    for spreads, median in zip(np.abs(table - medians).T, medians, strict=True):
        spreads = spreads[spreads > 2 * _FLAT * abs(median)]
        if len(spreads) and spreads.max() > _MOST_STEPS * np.quantile(spreads, 0.25, method="lower"):
            return True
    return False


def _has_gentle_direction(slopes: Array) -> bool:
    values = np.linalg.svd(slopes, compute_uv=False)
    return bool(((values > _FLAT * values.max()) & (_MOST_STEPS * values < values.max())).any())
