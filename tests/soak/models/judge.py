"""What is wrong with the result of a random model, if anything. All is judged in the well-scaled model's units."""

from dataclasses import replace

import cvxpy as cp
import numpy as np

from .form import with_one
from .reference import ACCURACY, NoReference, optimum, risks_at

_FEASIBILITY = 1e-8
_GAP = 1e-4
"""netdro's default tolerance."""


def faults(case, written, result):
    """Raises NoReference if the reference cannot tell."""
    status = case.status or case.optimum.status
    if status == "infeasible" != case.status:
        raise NoReference
    if result.status in ("optimal", "infeasible", "unbounded") and result.status != status:
        yield f"wrong status: {result.status}, and not {status}"

    lower, upper = bounds_on_minimum(case, written, result)
    if upper is not None and status == "infeasible":
        yield f"false bound: the objective of an infeasible model is {upper:.10g}"
    if upper is not None:
        yield from _faults_of_point(case, written, upper)
    if lower is not None and status == "unbounded":
        yield f"false bound: the lower bound of an unbounded model is {lower:.10g}"
    if lower is not None and status == "optimal":
        _, value, y = case.optimum
        if lower > value + ACCURACY * (1 + abs(value) + np.abs(case.model.cost) @ np.abs(with_one(y))):
            yield f"false bound: the lower bound is {lower:.10g}, but the optimum {value:.10g}"
    if result.status == "optimal":
        gap = np.inf if None in (lower, upper) else upper - lower
        at_rounding_level = any("rounding level" in note for note in result.notes)
        if not 0 <= gap <= max(_GAP * abs(upper or 0), ACCURACY * at_rounding_level):
            yield f"wrong status: optimal between {lower} and {upper}"
        if status == "optimal" and not case.model.integer:
            yield from _faults_of_duals(case, written)


def bounds_on_minimum(case, written, result):
    """The result's two bounds, or None for one that it lacks."""
    bounds = result.lower_bound, result.objective
    return [None if bound is None or np.isinf(bound) else bound / case.units.cost for bound in bounds]


def _faults_of_point(case, written, objective):
    model, y = case.model, written.x.value / case.units.variables
    point = with_one(y)
    for name, excess, size in _constraints(model, point):
        if not np.all(excess <= _FEASIBILITY * (1 + size)):
            yield f"false bound: x breaks {name} by {np.max(excess):g}"

    risks, sizes = risks_at(model.terms, case.ball, y)
    least = risks - ACCURACY * sizes
    excess = model.risk_weights @ least + model.risk_rows @ point
    if (excess > _FEASIBILITY * np.abs(model.risk_rows) @ np.abs(point)).any():
        yield f"false bound: x breaks a risk constraint by {excess.max():g}"
    reported = written.risks.value / case.units.terms
    if not (reported >= least).all():
        yield f"false bound: the terms are given as {reported}, but are {risks}"

    cost = model.cost @ point + np.sum((model.squares @ point) ** 2) + np.abs(model.absolutes @ point).sum()
    allowed = 1e-12 * (1 + np.abs(model.cost) @ np.abs(point))
    # CVXPY gives squares and absolute values variables of their own, whose rows are met as closely as any others.
    of_squares, of_absolutes = np.abs(model.squares) @ np.abs(point), np.abs(model.absolutes) @ np.abs(point)
    allowed += _FEASIBILITY * (np.sum(of_squares**2) + np.sum(of_absolutes))
    if objective < cost + model.cost_weights @ least - allowed:
        yield f"false bound: the objective is {objective:.12g}, but x costs {cost + model.cost_weights @ risks:.12g}"


def _faults_of_duals(case, written):
    """Dual values are right if the Lagrangian's least value is the optimum. Where they are unique, no others do that.

    It is minimised within 1 of the optimal y, since the least error could leave it unbounded.
    """
    model, units, (_, value, y) = case.model, case.units, case.optimum
    to_y = np.append(units.variables, 1)
    cost, weights = model.cost, model.cost_weights
    for constraint, rows, of_risks in written.linear:
        if constraint.dual_value is None or np.shape(constraint.dual_value) != constraint.shape:
            yield f"wrong duals: {constraint.dual_value} for a constraint of shape {constraint.shape}"
            return
        duals = np.ravel(constraint.dual_value) / units.cost
        if isinstance(constraint, cp.constraints.Inequality):
            if (duals * np.abs(rows * to_y).max(axis=1) < -_FEASIBILITY).any():
                yield f"wrong duals: {constraint.dual_value} for an inequality"
            duals = np.maximum(duals, 0)
        cost = cost + duals @ rows * to_y
        weights = weights + duals @ of_risks * units.terms

    others = written.other_inequalities * to_y
    lagrangian = replace(
        model,
        lower=np.maximum(model.lower, np.minimum(y, model.upper) - 1),
        upper=np.minimum(model.upper, np.maximum(y, model.lower) + 1),
        cost=cost,
        cost_weights=weights,
        equations=model.equations[:0],
        inequalities=others / np.abs(others).max(axis=1, keepdims=True),
        risk_weights=model.risk_weights[:0],
        risk_rows=model.risk_rows[:0],
    )
    least = optimum(lagrangian, case.ball, accuracy=_GAP / 10)
    if least.status != "optimal":
        raise NoReference
    if least.value < value - _GAP * (1 + abs(value)):
        yield f"wrong duals: their Lagrangian falls to {least.value:.10g}, but the optimum is {value:.10g}"


def _constraints(model, point):
    """For each kind its name, by how much it is exceeded, and the size of its parts."""
    y, magnitude = point[:-1], np.abs(point)
    yield "a bound", np.maximum(model.lower - y, y - model.upper), np.abs(y)
    yield "integrality", np.abs(y - y.round())[model.integer], 0
    yield "an equation", np.abs(model.equations @ point), np.abs(model.equations) @ magnitude
    yield "an inequality", model.inequalities @ point, np.abs(model.inequalities) @ magnitude
    yield "the sum of exponentials", np.exp(model.exponents @ point).sum() - 1, 1
    for order, rows, bound in model.norm_limits:
        size = np.linalg.norm(np.abs(rows) @ magnitude, order) + np.abs(bound) @ magnitude
        yield f"a limit on norm {order}", np.linalg.norm(rows @ point, order) - bound @ point, size
