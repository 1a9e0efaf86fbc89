"""Calling Clarabel: its settings, what its statuses mean here, and what to try when it stalls."""

from enum import Enum, auto
from functools import lru_cache
from typing import Any, NamedTuple

import clarabel
import numpy as np
from scipy import sparse

from ..common import deadline
from ..common.arrays import Array
from ..common.errors import InfeasibleError, SolverError


class ConicStatus(Enum):
    SOLVED = auto()
    INACCURATE = auto()
    INFEASIBLE = auto()
    STALLED = auto()


# The subproblems are bounded, so a claim of dual infeasibility can only be numerical trouble.
CLARABEL_STATUSES = {
    "Solved": ConicStatus.SOLVED,
    "AlmostSolved": ConicStatus.INACCURATE,
    "PrimalInfeasible": ConicStatus.INFEASIBLE,
    "AlmostPrimalInfeasible": ConicStatus.INFEASIBLE,
    "DualInfeasible": ConicStatus.STALLED,
    "AlmostDualInfeasible": ConicStatus.STALLED,
    "MaxIterations": ConicStatus.STALLED,
    "MaxTime": ConicStatus.STALLED,
    "NumericalError": ConicStatus.STALLED,
    "InsufficientProgress": ConicStatus.STALLED,
    "CallbackTerminated": ConicStatus.STALLED,
    "Unsolved": ConicStatus.STALLED,
}
CONES = {
    "zero": clarabel.ZeroConeT,
    "nonnegative": clarabel.NonnegativeConeT,
    "second_order": clarabel.SecondOrderConeT,
    "exponential": lambda dimension: clarabel.ExponentialConeT(),
}
"""Each makes a cone of a given dimension."""
_CLARABEL_ATTEMPTS = (
    {"equilibrate_enable": False, "iterative_refinement_enable": False},
    {},
    {"max_step_fraction": 0.8, "static_regularization_constant": 1e-6, "max_iter": 500},
)


class ConicSolution(NamedTuple):
    primal: Array
    dual: Array
    retries: int
    """Attempts that did not end solved. If none did, the point is inaccurate, and good only as a next guess."""


def solve_conic(
    curvature: Array, linear: Array, matrix: sparse.csc_matrix, rhs: Array, cones: list[Any]
) -> ConicSolution:
    """Minimise sum(curvature * v^2) / 2 + linear @ v, with rhs - matrix @ v in the cones."""
    statuses = []
    inaccurate = None
    for retries, options in enumerate(_CLARABEL_ATTEMPTS):
        found = _run_clarabel(curvature, linear, matrix, rhs, cones, options)
        statuses.append(str(found.status))
        status = CLARABEL_STATUSES.get(statuses[-1])
        if status is ConicStatus.SOLVED:
            return ConicSolution(np.array(found.x), np.array(found.z), retries)
        if status is ConicStatus.INACCURATE and not inaccurate:
            inaccurate = ConicSolution(np.array(found.x), np.array(found.z), len(_CLARABEL_ATTEMPTS))
    if inaccurate:
        return inaccurate
    if all(CLARABEL_STATUSES.get(status) is ConicStatus.INFEASIBLE for status in statuses[1:]):
        raise InfeasibleError("the constraints leave no feasible point")
    raise SolverError(f"Clarabel could not solve a subproblem. Its attempts ended: {', '.join(statuses)}.")


def solve_quadratic_tightly(
    quadratic: Array, linear: Array, matrix: Any, rhs: Array, equations: int, conic: int
) -> tuple[Array, Array]:
    """One attempt that goes as far as rounding allows, for a caller that checks the primal and the dual solution.

    The first entries of rhs - matrix @ v are zero, the last few lie in one second-order cone, and none of the others
    is negative.
    """
    cones = [clarabel.ZeroConeT(equations), clarabel.NonnegativeConeT(len(rhs) - equations - conic)]
    cones += [clarabel.SecondOrderConeT(conic)] if conic else []
    options = {"tol_gap_abs": 1e-12, "tol_gap_rel": 1e-12, "tol_feas": 1e-12}
    found = _run_clarabel(np.triu(quadratic), linear, sparse.csc_matrix(matrix), rhs, cones, options)
    if "Infeasible" in str(found.status):
        return np.full(len(linear), np.nan), np.full(len(rhs), np.nan)
    return np.array(found.x), np.array(found.z)


def _run_clarabel(
    curvature: Array, linear: Array, matrix: sparse.csc_matrix, rhs: Array, cones: list[Any], options: dict[str, Any]
) -> Any:
    """The `curvature` is the diagonal of the quadratic term, or its upper triangle."""
    settings = clarabel.DefaultSettings()
    common = {"verbose": False, "direct_solve_method": "qdldl", "time_limit": deadline.solver_seconds()}
    for name, value in (common | options).items():
        setattr(settings, name, value)
    quadratic = _diagonal(tuple(curvature.tolist())) if curvature.ndim == 1 else sparse.csc_matrix(curvature)
    return clarabel.DefaultSolver(quadratic, linear, matrix, rhs, cones, settings).solve()


@lru_cache(maxsize=16)
def _diagonal(entries: tuple[float, ...]) -> sparse.csc_matrix:
    """Cached, because SciPy takes about as long to make one as a small solve takes."""
    size = len(entries)
    return sparse.csc_matrix((np.array(entries), np.arange(size), np.arange(size + 1)), shape=(size, size))
