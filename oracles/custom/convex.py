"""Solving a CVXPY problem with Clarabel, closely enough that its value, with a margin, is a bound.

In conic form the problem and its optimality conditions are

    minimise c @ x  subject to  A @ x + s = b,  s in a cone;        A.T @ z + c = 0,   c @ x + b @ z = 0

The margin comes from the residuals of those equations at the solver's (x, s, z), and not from its status.
"""

import warnings
from itertools import product
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from ...common import deadline
from ...common.arrays import Array
from ...common.errors import InfeasibleError, InputError, SolverError, UnboundedError

_TOLERANCES = (1e-9, 1e-7)
_OPTIONS = ({}, {"equilibrate_enable": False}, {"max_step_fraction": 0.8, "max_iter": 500})
_ACCEPTED_MARGIN = 1e-6


class ConicSolution(NamedTuple):
    value: float
    margin: float
    """How far the optimum may lie from the value. It is infinite if the solver stalled or ran out of time."""
    dual: Array
    """z: one multiplier for each row of A."""


class InfeasibleConeError(InfeasibleError):
    """Holds the solver's Farkas certificate z, and whether that passed an independent check."""

    def __init__(self, certificate: Array, checked: bool) -> None:
        super().__init__("the constraints leave no feasible point")
        self.certificate = certificate
        self.checked = checked


def row_norms(rows: Any, norm: float) -> Any:
    return cp.norm(rows, {1: 1, 2: 2, np.inf: "inf"}[norm], axis=1)


def conic_form(problem: cp.Problem) -> tuple[Any, Any, Any]:
    """The data A, b and c; and the chain and inverse data with which CVXPY reads a solution back."""
    if not problem.is_dcp():
        raise InputError("your function is not convex in the decision at all the samples, by CVXPY's rules.")
    with warnings.catch_warnings(action="ignore"):
        return problem.get_problem_data("CLARABEL", solver_opts={"use_quad_obj": False})


def solve(problem: cp.Problem) -> ConicSolution:
    """Set the variables' values, trying other settings until the margin is small.

    A claim that the problem is infeasible or unbounded is believed when two attempts make it.
    """
    data, chain, inverse = conic_form(problem)
    best = None
    best_margin = np.inf
    statuses = []
    for tolerance, options in product(_TOLERANCES, _OPTIONS):
        settings = {"tol_gap_abs": tolerance, "tol_gap_rel": tolerance, "tol_feas": tolerance}
        # Clarabel's other factorisation, which it would choose for larger problems, is up to four times as slow.
        settings |= {"direct_solve_method": "qdldl", "time_limit": deadline.solver_seconds(), **options}
        solution = chain.solve_via_data(problem, data, solver_opts=settings)
        status = str(solution.status)
        if status == "PrimalInfeasible" and status in statuses:
            certificate = np.array(solution.z)
            raise InfeasibleConeError(certificate, _proves_infeasible(data, certificate))
        if status == "DualInfeasible" and status in statuses:
            raise UnboundedError("a convex problem is unbounded")
        statuses.append(status)

        margin = _margin(data, solution) if status in ("Solved", "AlmostSolved") else np.inf
        if margin < best_margin or (best is None and status == "MaxTime"):
            best = solution
            best_margin = margin
        if best_margin <= _ACCEPTED_MARGIN * (1 + abs(solution.obj_val)) or status == "MaxTime":
            break

    if best is None:
        raise SolverError(f"Clarabel could not solve a convex problem. Its attempts ended: {', '.join(statuses)}.")
    with warnings.catch_warnings(action="ignore"):
        problem.unpack_results(best, chain, inverse)
    value = float(problem.objective.value)  # pyright: ignore[reportArgumentType]
    return ConicSolution(value, best_margin, np.array(best.z))


def _margin(data: Any, solution: Any) -> float:
    """Ten times the sum of the duality gap and the residuals, each weighed by the variable that it multiplies.

    It also allows for 1e-9 of the value. Clarabel's test is relative to the largest entries, so it can pass an answer
    that is far off.
    """
    x, s, z = np.array(solution.x), np.array(solution.s), np.array(solution.z)
    matrix, b, c = data["A"], data["b"], data["c"]
    # A variable with tiny coefficients may belong far from where the solver has left it.
    columns = np.maximum(abs(matrix).max(axis=0).toarray().ravel(), np.abs(c))
    sizes = np.maximum(np.abs(x), 1 / np.where((columns > 0) & (columns < 1e-3), columns, np.inf))
    dual_error = np.abs(matrix.T @ z + c) @ sizes
    primal_error = np.abs(matrix @ x + s - b) @ np.abs(z)
    gap = abs(c @ x + b @ z)
    return 10 * float(dual_error + primal_error + gap) + 1e-9 * abs(solution.obj_val)


def _proves_infeasible(data: Any, z: Array) -> bool:
    """Farkas's conditions: A.T @ z = 0, in every column relative to the terms that cancel there, and b @ z < 0."""
    matrix = data["A"]
    significant = np.where(np.abs(z) > 1e-7 * np.abs(z).max(), z, 0.0)
    cancels = np.abs(matrix.T @ significant) <= 1e-5 * (abs(matrix).T @ np.abs(significant))
    return bool(cancels.all() and 1e6 * np.abs(matrix.T @ z).sum() < -(data["b"] @ z))
