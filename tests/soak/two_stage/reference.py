"""The extensive form: a copy of each second stage for every point that a sample may move to.

With norm 1 at order 1, or norm inf at order inf, the corners are all the points that count, and it is exact. For other
balls, some points in the ball give a lower bound, and the corners of a larger ball an upper one.
"""

from dataclasses import replace
from itertools import product

import cvxpy as cp
import numpy as np


class NoReference(Exception):
    pass


def bracket(case, x=None):
    """Bounds on the optimum, or on the cost of x."""
    lower = _optimum(case, x)
    if case.is_exact or x is not None:
        return lower, lower if case.is_exact else np.inf
    if case.order == np.inf:
        return lower, _optimum(replace(case, norm=np.inf))
    return lower, _optimum(
        replace(case, order=1, norm=1, radius=case.radius * case.samples.shape[1] ** (1 - 1 / case.norm))
    )


def _points(case, sample):
    lower, upper = case.support
    if not case.radius:
        return sample[None]
    if case.order == np.inf:
        lower, upper = np.maximum(lower, sample - case.radius), np.minimum(upper, sample + case.radius)
    choices = [{value for value in values if np.isfinite(value)} for values in zip(lower, sample, upper, strict=True)]
    points = np.array(list(product(*choices)))
    if case.is_exact:
        return points
    steps = np.array(list(product([-1, 0, 1], repeat=len(sample)))) * np.random.default_rng(0).uniform(
        0.5, 1, len(sample)
    )
    steps /= np.maximum(np.linalg.norm(steps, case.norm, axis=1, keepdims=True), 1e-9)
    near = np.clip(sample + case.radius * steps, lower, upper)
    return near if case.order == np.inf else np.vstack([points, near])


def _copies(stage, features, x_and_one, recession=False):
    """The cost and the constraints of a copy of the stage for each row of features."""
    y = cp.Variable((len(features), len(stage.c)))
    slack = y @ stage.W.T - cp.vstack([(features @ M) @ x_and_one for M in stage.M]).T
    constraints = [
        slack[:, k] == 0 if is_equation else slack[:, k] >= 0 for k, is_equation in enumerate(stage.is_equation)
    ]
    constraints += [y[:, j] >= bound * (not recession) for j, bound in enumerate(stage.lower) if np.isfinite(bound)]
    constraints += [y[:, j] <= bound * (not recession) for j, bound in enumerate(stage.upper) if np.isfinite(bound)]
    return y @ stage.c, constraints


def _risk(case, term, x_and_one):
    points = [_points(case, sample) for sample in case.samples]
    owners, points = np.repeat(np.arange(len(points)), list(map(len, points))), np.vstack(points)
    has_budget = case.radius and case.order < np.inf
    transport = np.linalg.norm(points - case.samples[owners], case.norm, axis=1) ** case.order if has_budget else 0.0
    features = np.column_stack([points, np.ones(len(points))])
    costs, constraints = _copies(term.stage, features, x_and_one)
    levels, price = cp.Variable(len(case.samples)), cp.Variable(nonneg=True)
    constraints.append(costs + (features @ term.rest) @ x_and_one - price * transport <= levels[owners])

    axes = np.eye(features.shape[1])[:-1]
    rays = np.vstack([axes[np.isinf(case.support[1])], -axes[np.isinf(case.support[0])]])
    if has_budget and len(rays):
        rates, along_rays = _copies(term.stage, rays, x_and_one, recession=True)
        constraints += along_rays + [rates + (rays @ term.rest) @ x_and_one <= price] * (case.order == 1)
    spent = case.radius**case.order * price if has_budget else 0.0
    if term.tail == 1:
        return spent + cp.mean(levels), constraints
    threshold = cp.Variable()
    return threshold + (spent + cp.mean(cp.pos(levels - threshold))) / term.tail, constraints


def _optimum(case, given=None):
    """Infinite if it is infeasible or unbounded. A given x may miss the limits by a solver's tolerance."""
    size, is_curved = len(case.cost), given is None and (case.curvature.any() or np.isfinite(case.max_norm))
    x = cp.Variable(size) if given is None else cp.Constant(given)
    cost = case.cost @ x + (case.curvature @ cp.square(x) if case.curvature.any() else 0.0)
    constraints = case.first_stage(x) if given is None else []
    for term in case.terms:
        risk, own = _risk(case, term, cp.hstack([x, 1.0]))
        constraints += own if term.limit is None else [*own, risk <= term.limit + 1e-7 * (given is not None)]
        cost += risk if term.limit is None else 0.0
    cost = cp.Constant(cost.value) if not cost.variables() else cost
    if not (case.integer and given is None):
        return _solved(cost, constraints, is_curved)
    if not is_curved:
        return _solved(cost, [*constraints, x[: case.integer] == cp.Variable(case.integer, integer=True)], False)
    choices = product(*(range(int(bound) + 1) for bound in case.upper[: case.integer]))
    return min(_solved(cost, [*constraints, x[: case.integer] == np.array(each)], True) for each in choices)


def _solved(cost, constraints, is_curved):
    options = {"solver": "CLARABEL"} if is_curved else {"solver": "HIGHS", "mip_rel_gap": 1e-9, "time_limit": 20}
    try:
        problem = cp.Problem(cp.Minimize(cost), constraints)
        problem.solve(**options)
        if problem.status in ("infeasible", "unbounded", "infeasible_or_unbounded"):
            feasibility = cp.Problem(cp.Minimize(0), constraints)
            feasibility.solve(**options)
            return {"optimal": -np.inf, "infeasible": np.inf}[feasibility.status]
    except (cp.SolverError, KeyError, ValueError) as error:
        raise NoReference from error
    if problem.status != "optimal":
        raise NoReference
    return problem.value
