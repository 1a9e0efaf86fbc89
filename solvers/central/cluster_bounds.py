"""How far clustering can move the worst case at a decision: Theorems 4.1 and 4.2 of Wang et al.

worst case of the samples - understatement  <=  worst case of the centroids
worst case of the centroids  <=  worst case of the samples with no support + overstatement
"""

from dataclasses import replace

import cvxpy as cp
import numpy as np

from ...common import deadline
from ...common.arrays import Array
from ...common.errors import InputError, SolverError
from ...oracles.custom import convex
from ...oracles.wasserstein import LocalDro
from ...problems.ambiguity import DroProblem
from ...problems.losses.custom import CustomLoss, constant_at
from ...problems.statistics import SampleStatistics
from .dual import Dual


def overstatement(problem: DroProblem, x: Array, distortion: float) -> float | None:
    """(L / 2) D(K). The built-in losses are convex in the sample, so for them it is zero."""
    loss = problem.loss
    if not isinstance(loss, CustomLoss):
        return 0.0
    return None if loss.smoothness is None else constant_at(loss.smoothness, x) / 2 * distortion / (problem.tail or 1)


def understatement(share: LocalDro, census: SampleStatistics, x: Array, price: float | None) -> float:
    """This share's part of the paper's delta, times the number of samples. NaN where the theorems do not apply.

    The price of transport is the network's. Only a share that holds all the samples can find it for itself.
    """
    problem, clusters, loss = share.problem, share.clusters, share.problem.loss
    assert clusters
    one_piece = isinstance(loss, CustomLoss) and len(loss.function.pieces(cp.Constant(x), share.samples[:2])) == 1
    if one_piece and getattr(loss, "concave", False) and not problem.tail:
        return 0.0
    if deadline.has_passed():
        return np.nan
    if problem.ball.radius == 0:  # The dual has slopes only where there is a ball.
        problem, price = replace(problem, ball=replace(problem.ball, radius=1e-12, order=np.inf, split=False)), 0.0
    try:
        dual = Dual(problem, census, clusters.atoms, cp.Constant(x))
        cost, constraints, _ = dual.model
        if price is not None:
            cost, constraints = (
                cp.sum(dual.levels),
                [*constraints, dual.at_price(price * (1 + 1e-5))],
            )
        convex.solve(cp.Problem(cp.Minimize(cost), constraints))
    except (InputError, SolverError):
        return np.nan
    offsets, rises = clusters.offsets(share.samples), np.full(len(share.samples), 0.0 if problem.tail else -np.inf)
    for rows, slopes in dual.slopes:
        table = np.full(clusters.atoms.points.shape, np.nan)
        table[rows] = slopes.value
        rises = np.fmax(rises, (table[clusters.members] * offsets).sum(axis=1))
    return max(float(rises @ share.unclustered.weights), 0.0) / (problem.tail or 1.0)
