"""Calling Clarabel: what each of its statuses means here, and what to try when it stalls."""

from enum import Enum, auto
from functools import lru_cache
from typing import Any, NamedTuple

import clarabel
import numpy as np
from scipy import sparse

from ..common import deadline
from ..common.arrays import Array
from ..common.errors import InfeasibleError, SolverError


class Ending(Enum):
    SOLVED = auto()
    ROUGH = auto()
    INFEASIBLE = auto()
    STALLED = auto()


# The subproblem is bounded, so a claim that it is not can only be numerical trouble.
ENDINGS = {
    "Solved": Ending.SOLVED,
    "AlmostSolved": Ending.ROUGH,
    "PrimalInfeasible": Ending.INFEASIBLE,
    "AlmostPrimalInfeasible": Ending.INFEASIBLE,
    "DualInfeasible": Ending.STALLED,
    "AlmostDualInfeasible": Ending.STALLED,
    "MaxIterations": Ending.STALLED,
    "MaxTime": Ending.STALLED,
    "NumericalError": Ending.STALLED,
    "InsufficientProgress": Ending.STALLED,
    "CallbackTerminated": Ending.STALLED,
    "Unsolved": Ending.STALLED,
}

_ATTEMPTS = (
    {"equilibrate_enable": False, "iterative_refinement_enable": False},
    {},
    {"max_step_fraction": 0.8, "static_regularization_constant": 1e-6, "max_iter": 500},
)


class ConicSolution(NamedTuple):
    primal: Array
    dual: Array
    retries: int
    """Attempts that did not end solved. If none did, this is a rough point, good only as a next guess."""


def solve(curvature: Array, linear: Array, matrix: sparse.csc_matrix, right: Array, cones: list[Any]) -> ConicSolution:
    """Minimise sum(curvature * v^2) / 2 + linear @ v, with right - matrix @ v in the cones."""
    quadratic, statuses, rough = _diagonal(tuple(curvature.tolist())), [], None
    for retries, options in enumerate(_ATTEMPTS):
        found = clarabel.DefaultSolver(quadratic, linear, matrix, right, cones, _settings(options)).solve()
        statuses.append(str(found.status))
        ending = ENDINGS.get(statuses[-1], Ending.STALLED)
        if ending is Ending.SOLVED:
            return ConicSolution(np.array(found.x), np.array(found.z), retries)
        if ending is Ending.ROUGH and not rough:
            rough = ConicSolution(np.array(found.x), np.array(found.z), len(_ATTEMPTS))
    if rough:
        return rough
    if all(ENDINGS.get(status) is Ending.INFEASIBLE for status in statuses[1:]):
        raise InfeasibleError("the constraints leave no feasible point")
    raise SolverError(f"Clarabel could not solve a subproblem. Its attempts ended: {', '.join(statuses)}.")


def solve_conic_tightly(linear: Array, matrix: sparse.csc_matrix, right: Array, cones: list[Any]) -> ConicSolution:
    """One attempt that goes as far as rounding allows, for a caller that checks whatever it gets."""
    settings = _settings({"tol_gap_abs": 1e-12, "tol_gap_rel": 1e-12})
    found = clarabel.DefaultSolver(_diagonal((0.0,) * len(linear)), linear, matrix, right, cones, settings).solve()
    return ConicSolution(np.array(found.x), np.array(found.z), 0)


@lru_cache(maxsize=16)
def _diagonal(entries: tuple[float, ...]) -> sparse.csc_matrix:
    """Making one takes SciPy about as long as a small solve."""
    size = len(entries)
    return sparse.csc_matrix((np.array(entries), np.arange(size), np.arange(size + 1)), shape=(size, size))


def _settings(options: dict[str, Any]) -> Any:
    settings = clarabel.DefaultSettings()
    for name, value in {
        "verbose": False,
        "direct_solve_method": "qdldl",
        "time_limit": deadline.solver_seconds(),
        **options,
    }.items():
        setattr(settings, name, value)
    return settings
