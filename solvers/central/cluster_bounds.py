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
from ...problems.losses.custom import constant_at
from ...problems.statistics import SampleStatistics
from .dual import WassersteinDual


def overstatement(problem: DroProblem, x: Array, distortion: float) -> float | None:
    """(L / 2) D(K) / tail, for an L-smooth loss and the mean squared distance D(K) to the centroids.

    None if L is unknown. The built-in losses are convex in the sample, so for them it is zero.
    """
    loss = problem.loss
    if loss.piecewise:
        return 0.0
    if loss.smoothness is None:
        return None
    return constant_at(loss.smoothness, x) / 2 * distortion / (problem.tail or 1)


def understatement(
    local_problem: LocalDro, statistics: SampleStatistics, x: Array, transport_price: float | None
) -> float:
    """One agent's part of the paper's delta, times the number of samples. NaN where the theorems do not apply.

    It is the weighted sum over the samples of  max_k slope_k @ (sample - its centroid) / tail,  with the dual's slopes.
    The price of transport is the network's. Only an agent that holds all the samples can find it for itself.
    """
    problem, clusters, samples = local_problem.problem, local_problem.clusters, local_problem.samples
    assert clusters
    function = problem.loss.function
    one_piece = function is not None and len(function.pieces(cp.Constant(x), samples[:2])) == 1
    if one_piece and problem.loss.concave and not problem.tail:
        return 0.0
    if deadline.has_passed():
        return np.nan
    if problem.ball.radius == 0:  # The dual has slopes only where there is a ball.
        problem = replace(problem, ball=replace(problem.ball, radius=1e-12, order=np.inf, split=False))
        transport_price = 0.0
    try:
        dual = WassersteinDual(problem, statistics, clusters.atoms, cp.Constant(x))
        cost, constraints, _ = dual.model
        if transport_price is not None:
            cost = cp.sum(dual.levels)
            constraints = [*constraints, dual.price_constraint(transport_price * (1 + 1e-5))]
        convex.solve(cp.Problem(cp.Minimize(cost), constraints))
    except (InputError, SolverError):
        return np.nan

    offsets = clusters.offsets(samples)
    rises = np.full(len(samples), 0.0 if problem.tail else -np.inf)
    for rows, slopes in dual.slopes:
        by_cluster = np.full(clusters.atoms.points.shape, np.nan)
        by_cluster[rows] = slopes.value
        rises = np.fmax(rises, (by_cluster[clusters.members] * offsets).sum(axis=1))
    return max(float(rises @ local_problem.unclustered.weights), 0.0) / (problem.tail or 1.0)
