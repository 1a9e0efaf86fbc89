"""What is wrong with the result of a random model, if anything. All is judged in the well-scaled model's units."""

import numpy as np

from .form import with_one
from .reference import ACCURACY, NoReference, risks_at

_FEASIBILITY = 1e-8


def faults(case, written, result):
    """Raises NoReference if the reference cannot tell."""
    status = case.status or case.optimum.status
    if status == "infeasible" != case.status:
        raise NoReference
    if result.status in ("optimal", "infeasible", "unbounded") and result.status != status:
        yield f"wrong status: {result.status}, and not {status}"

    lower, upper = bounds_on_minimum(case, written, result)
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
        if not 0 <= gap <= max(1e-4 * abs(upper or 0), ACCURACY * at_rounding_level):
            yield f"wrong status: optimal between {lower} and {upper}"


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
