"""The pooled conic dual: Mohajerin Esfahani and Kuhn (2018), Theorem 4.2, and its forms for orders 2 and infinity.

For a support  C xi <= d,  piece k with slope a_k and offset b_k has at sample i, with multipliers gamma >= 0,

    level_ik = a_k @ xi_i + b_k + gamma @ (d - C xi_i) + gain,        rate = dual norm of (a_k - C' gamma)

    order 1:    gain = 0, and rate <= price
    order 2:    gain = radius * rate^2 / (4 price)
    order inf:  gain = radius * rate, and price = 0
    inf_split:  gain = 0, and rate <= price_i, whose mean is the price

The worst CVaR is the least  t + (radius * price + mean(max(level_i1, ..., level_iK, t) - t)) / tail.
"""

import warnings
from contextlib import suppress
from typing import NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sparse

from .form import DUAL_NORM, with_one

ACCURACY = 1e-7
"""Of a reference value, relative to the size of its parts."""
_HIGHS = {"primal_feasibility_tolerance": 1e-9, "dual_feasibility_tolerance": 1e-9}
_HIGHS |= {"mip_rel_gap": 0.0, "mip_abs_gap": 0.0, "mip_feasibility_tolerance": 1e-9}


class NoReference(Exception):
    """No solver reached the accuracy that a verdict needs."""


class Optimum(NamedTuple):
    status: str
    value: float
    y: np.ndarray | None


def worst_case(slopes, offsets, tail, ball):
    """An expression and constraints, under which its least value is the risk. A row of `slopes` for each piece."""
    count, pieces = len(ball.samples), offsets.shape[0]
    # Row i * pieces + k belongs to sample i and piece k.
    of_piece = sparse.kron(np.ones((count, 1)), sparse.eye(pieces), format="csr")
    of_sample = sparse.kron(sparse.eye(count), np.ones((pieces, 1)), format="csr")
    levels = cp.vec(ball.samples @ slopes.T, order="C") + of_piece @ offsets
    transport, constraints = 0, []

    moves = ball.lower < ball.upper
    if ball.radius and moves.any():
        normals, room = _halfspaces(ball, moves)
        pulls, spread = slopes[:, np.flatnonzero(moves)], of_piece
        if len(normals):
            gamma = cp.Variable((count * pieces, len(normals)), nonneg=True)
            levels += cp.sum(cp.multiply(gamma, of_sample @ room), axis=1)
            pulls, spread = of_piece @ pulls - gamma @ normals, sparse.eye(count * pieces)
        rates, price, gains = cp.Variable(pulls.shape[0]), cp.Variable(nonneg=True), cp.Variable(pulls.shape[0])
        constraints.append(cp.norm(pulls, DUAL_NORM[ball.norm], axis=1) <= rates)
        if ball.split:
            prices = cp.Variable(count)
            constraints.append(spread @ rates <= of_sample @ prices)
            price = ball.masses @ prices
        elif ball.order == 1:
            constraints.append(rates <= price)
        elif ball.order == 2:
            constraints.append(cp.SOC(gains + price, cp.vstack([rates, gains - price])))
            levels += ball.radius * (spread @ gains)
        else:
            levels += ball.radius * (spread @ rates)
        transport = ball.radius * price if ball.order < np.inf else 0

    threshold = cp.Variable() if tail < 1 else 0
    excess = cp.Variable(count, nonneg=bool(tail < 1))
    constraints.append(levels - threshold <= of_sample @ excess)
    return threshold + (transport + ball.masses @ excess) / tail, constraints


def _halfspaces(ball, moves):
    """C in the columns that can move, and  d - C xi_i  for each sample."""
    identity = np.eye(len(moves))
    rows = np.vstack([np.c_[identity, -ball.upper][moves], np.c_[-identity, ball.lower][moves], ball.walls])
    rows = rows[np.isfinite(rows[:, -1])]
    return rows[:, :-1][:, moves], -with_one(ball.samples) @ rows.T


def _risks(terms, ball, y_and_one):
    values, constraints = [], []
    for pieces, tail in terms:
        forms = cp.reshape(pieces.reshape(-1, pieces.shape[-1]) @ y_and_one, pieces.shape[:2], order="C")
        value, own = worst_case(forms[:, :-1], forms[:, -1], tail, ball)
        values.append(value)
        constraints += own
    return cp.hstack(values), constraints


def risks_at(terms, ball, y):
    """Each term's value, and the size of its pieces. One solve for them all would be less accurate."""
    return np.transpose([_risk_at(term, ball, y) for term in terms])


def _risk_at(term, ball, y):
    forms = term.pieces @ with_one(y)
    size = 1 + np.abs(forms).max()
    value, constraints = _risks([term._replace(pieces=forms[..., None] / size)], ball, np.ones(1))
    problem = cp.Problem(cp.Minimize(cp.sum(value)), constraints)
    if solve(problem) != "optimal":
        raise NoReference
    return problem.value * size, (1 + abs(problem.value)) * size


def optimum(model, ball, accuracy=ACCURACY):
    y = cp.Variable(model.size)
    point, fixed = cp.hstack([y, 1]), model.lower == model.upper
    risks, constraints = _risks(model.terms, ball, point)
    identity = np.eye(model.size)
    bounds = np.vstack([np.c_[identity, -model.upper][~fixed], np.c_[-identity, model.lower][~fixed]])
    inequalities = np.vstack([model.inequalities, bounds[np.isfinite(bounds[:, -1])]])
    equations = np.vstack([model.equations, np.c_[identity, -model.lower][fixed]])

    cost = model.cost @ point + model.cost_weights @ risks
    if len(model.squares):
        cost += cp.sum_squares(model.squares @ point)
    if len(model.absolutes):
        cost += cp.norm1(model.absolutes @ point)
    if len(equations):
        constraints.append(equations @ point == 0)
    if len(inequalities):
        constraints.append(inequalities @ point <= 0)
    if len(model.exponents):
        constraints.append(cp.sum(cp.exp(model.exponents @ point)) <= 1)
    if len(model.risk_rows):
        constraints.append(model.risk_weights @ risks + model.risk_rows @ point <= 0)
    if model.integer:
        constraints.append(y[model.integer] == cp.Variable(len(model.integer), integer=True))
    constraints += [cp.norm(rows @ point, order) <= bound @ point for order, rows, bound in model.norm_limits]

    problem = cp.Problem(cp.Minimize(cost), constraints)
    return Optimum(solve(problem, accuracy), problem.value, y.value)


def _clarabel(aim, enough):
    names = "tol_gap_abs", "tol_gap_rel", "tol_feas"
    return dict.fromkeys(names, aim) | {f"reduced_{name}": enough for name in names}


def solve(problem, accuracy=ACCURACY):
    """The status, by HiGHS or Clarabel. Even what Clarabel calls inaccurate is within a tenth of the accuracy."""
    attempts = [("HIGHS", _HIGHS), ("HIGHS", _HIGHS | {"presolve": "off"})] if problem.is_lp() else []
    for aim in accuracy / 1000, accuracy / 10:
        for changed in {}, {"equilibrate_enable": False}, {"max_step_fraction": 0.8}:
            attempts.append(("CLARABEL", _clarabel(aim, accuracy / 10) | changed))
    for solver, options in attempts:
        with suppress(cp.SolverError), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            problem.solve(solver, warm_start=False, **options)
            if problem.status in ("optimal", "optimal_inaccurate", "infeasible", "unbounded"):
                return problem.status.removesuffix("_inaccurate")
    raise NoReference
