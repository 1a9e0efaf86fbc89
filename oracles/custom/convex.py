"""Solving a CVXPY problem with Clarabel, closely enough that its value, with a margin, is a bound."""

import warnings
from itertools import product
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from ...common import deadline
from ...common.arrays import Array
from ...common.errors import InfeasibleError, InputError, SolverError, UnboundedError

_GAPS = (1e-9, 1e-7)
_ATTEMPTS = ({}, {"equilibrate_enable": False}, {"max_step_fraction": 0.8, "max_iter": 500})
_CLOSE = 1e-6


class ConicSolution(NamedTuple):
    value: float
    margin: float
    """How far the optimum may lie from the value. It is infinite if the solver stalled or ran out of time."""
    dual: Array
    """One multiplier for each row of the conic data."""


class InfeasibleConeError(InfeasibleError):
    def __init__(self, certificate: Array, checked: bool) -> None:
        super().__init__("the constraints leave no feasible point")
        self.certificate, self.checked = certificate, checked


def row_norms(rows: Any, norm: float) -> Any:
    return cp.norm(rows, {1: 1, 2: 2, np.inf: "inf"}[norm], axis=1)


def conic_form(problem: cp.Problem) -> tuple[Any, Any, Any]:
    """Minimise c @ v with b - A @ v in some cones; and what CVXPY needs to read a solution back."""
    if not problem.is_dcp():
        raise InputError("your function is not convex in the decision at all the samples, by CVXPY's rules.")
    with warnings.catch_warnings(action="ignore"):
        return problem.get_problem_data("CLARABEL", solver_opts={"use_quad_obj": False})


def solve(problem: cp.Problem) -> ConicSolution:
    """Gives the variables their values, trying other settings until the margin is small."""
    (data, chain, inverse), best, margin, statuses = conic_form(problem), None, np.inf, []
    for gap, options in product(_GAPS, _ATTEMPTS):
        tolerances = {"tol_gap_abs": gap, "tol_gap_rel": gap, "tol_feas": gap, "time_limit": deadline.solver_seconds()}
        found = chain.solve_via_data(problem, data, solver_opts={**tolerances, **options})
        statuses.append(status := str(found.status))
        if status == "PrimalInfeasible" and statuses.count(status) > 1:
            raise InfeasibleConeError(np.array(found.z), _proves_infeasible(data, np.array(found.z)))
        if status == "DualInfeasible" and statuses.count(status) > 1:
            raise UnboundedError("a convex problem is unbounded")
        own = _margin(data, found) if status in ("Solved", "AlmostSolved") else np.inf
        if own < margin or (best is None and status == "MaxTime"):
            best, margin = found, own
        if margin <= _CLOSE * (1 + abs(found.obj_val)) or status == "MaxTime":
            break
    if best is None:
        raise SolverError(f"Clarabel could not solve a convex problem. Its attempts ended: {', '.join(statuses)}.")
    with warnings.catch_warnings(action="ignore"):
        problem.unpack_results(best, chain, inverse)
    return ConicSolution(float(problem.objective.value), margin, np.array(best.z))  # pyright: ignore[reportArgumentType]


def _margin(data: Any, found: Any) -> float:
    """Clarabel's own test is relative to the largest entries, so it can pass an answer that is far off.

    This weighs each residual by the variable that it multiplies, adds the duality gap, and allows ten times that.
    """
    primal, dual, slack = np.array(found.x), np.array(found.z), np.array(found.s)
    matrix, right, cost = data["A"], data["b"], data["c"]
    # A variable with tiny coefficients may belong far from where the solver has left it.
    columns = np.maximum(abs(matrix).max(axis=0).toarray().ravel(), np.abs(cost))
    sizes = np.maximum(np.abs(primal), 1 / np.where((columns > 0) & (columns < 1e-3), columns, np.inf))
    residuals = np.abs(matrix.T @ dual + cost) @ sizes + np.abs(matrix @ primal + slack - right) @ np.abs(dual)
    return 10 * float(residuals + abs(cost @ primal + right @ dual)) + 1e-9 * abs(found.obj_val)


def _proves_infeasible(data: Any, dual: Array) -> bool:
    """Whether the rows that the multipliers rest on cancel in every variable, and leave a negative bound."""
    matrix, kept = data["A"], np.where(np.abs(dual) > 1e-7 * np.abs(dual).max(), dual, 0.0)
    cancels = np.abs(matrix.T @ kept) <= 1e-5 * (abs(matrix).T @ np.abs(kept))
    return bool(cancels.all() and 1e6 * np.abs(matrix.T @ dual).sum() < -(data["b"] @ dual))
