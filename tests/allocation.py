"""A small model with a mean and three CVaRs, and the same in plain CVXPY.

At order 1 with no support, a worst-case CVaR is the samples' CVaR plus  radius * (the steepest slope) / alpha.
"""

import cvxpy as cp
import numpy as np

import netdro

RADIUS = 0.02
BALL = {"radius": RADIUS, "support": "none"}
TARGET = np.array([1.0, 0.8, 0.1])
ALPHAS, LIMITS = [1.0, 0.2, 0.1, 0.25], [None, 0.95, 1.2, 3.0]
"""For each term. The last constraint is slack."""


def samples(seed=0, count=36):
    return np.random.default_rng(seed).normal([0.2, 0.4, 0.1], [0.5, 0.4, 0.2], (count, 3))


SAMPLES = samples()


def pieces(x):
    """For each term, its pieces' slopes in the sample and their offsets."""
    first_two = np.diag([1.0, 1.0, 0.0]) @ x
    return [
        [(-x, 0.0), (-x / 2, -0.2)],
        [(first_two, 0.0)],
        [(x, -x[2]), (-2 * x, 0.4)],
        [(np.ones(3), x[0]), (-x, 0.0)],
    ]


def values(x, rows):
    """A column for each term."""
    return np.column_stack([np.max([rows @ slope + offset for slope, offset in term], axis=0) for term in pieces(x)])


def tail_mean(values, masses, alpha):
    return min(threshold + masses @ np.maximum(values - threshold, 0) / alpha for threshold in values)


def _stated(risk, problem, maximise=False, whole=False, limited=True):
    x, budget = cp.Variable(3, nonneg=True, name="x"), cp.Parameter(name="budget", value=1.5)
    cost, *risks = (risk(term, alpha) for term, alpha in zip(pieces(x), ALPHAS, strict=True))
    cost += cp.sum_squares(x - TARGET)
    constraints = [cp.sum(x) == budget, x[2] <= 0.6]
    constraints += [term <= limit for term, limit in zip(risks, LIMITS[1:], strict=True) if limited]
    constraints += [10 * x == cp.Variable(3, integer=True, name="tenths")] if whole else []
    return problem(cp.Maximize(-cost) if maximise else cp.Minimize(cost), constraints)


def model(**options):
    sample = netdro.Uncertain(3)

    def risk(term, alpha):
        largest = cp.max(cp.hstack([sample @ slope + offset for slope, offset in term]))
        return netdro.mean(largest) if alpha == 1 else netdro.cvar(largest, alpha)

    return _stated(risk, netdro.Problem, **options)


def unlimited():
    return model(limited=False)


def reference(rows=SAMPLES, radius=RADIUS, budget=1.5, **options):
    """Solved."""

    def risk(term, alpha):
        largest = cp.max(cp.vstack([rows @ slope + offset for slope, offset in term]), axis=0)
        steepest = cp.max(cp.hstack([cp.norm(slope) for slope, _ in term]))
        return (cp.sum_largest(largest, alpha * len(rows)) / len(rows) + radius * steepest) / alpha

    problem = _stated(risk, cp.Problem, **options)
    problem.param_dict["budget"].value = budget
    problem.solve(cp.CLARABEL)
    return problem
