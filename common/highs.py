"""Calling HiGHS: its settings, what its statuses mean here, and what to try when it stalls."""

from typing import Any

import highspy
import numpy as np

from . import deadline
from .arrays import Array
from .errors import InfeasibleError, SolverError, UnboundedError

_HighsStatus = highspy.HighsModelStatus
_LP_OPTIONS = {"presolve": "off", "primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}
_PRIMAL_SIMPLEX = {"simplex_strategy": 4}
_LOOSE = {"dual_feasibility_tolerance": 1e-7}
_LP_ATTEMPTS = ({}, _PRIMAL_SIMPLEX, _LOOSE, {"solver": "ipm", **_LOOSE})
SMALL_MILP = {
    "mip_feasibility_tolerance": 1e-9,
    "mip_abs_gap": 0.0,
    "mip_allow_restart": False,
    "mip_pscost_minreliable": 0,
    "mip_heuristic_effort": 0.0,
    **dict.fromkeys((f"mip_heuristic_run_{name}" for name in ("feasibility_jump", "rins", "rens")), False),
    "mip_heuristic_run_root_reduced_cost": False,
}
"""Where the tree is small, heuristics and strong branching take longer than the search."""
MILP_COST_SIZE, MILP_MARGIN = 128.0, 1e-8
"""With a cost of that size, this share of it covers the tolerances in a bound."""

Bounds = tuple[Array, Array]


def new_highs(options: dict[str, Any] = _LP_OPTIONS) -> Any:
    """An empty, silent model. The default options suit a linear program that is solved again and again."""
    highs = highspy.Highs()
    _set_options(highs, {"output_flag": False, "small_matrix_value": 1e-12, **options})
    return highs


def add_rows(highs: Any, matrix: Array, lower: Array, upper: Array) -> None:
    """The constraints lower <= matrix @ v <= upper, from a dense matrix."""
    rows, columns = np.nonzero(matrix)
    starts = np.searchsorted(rows, np.arange(len(matrix)))
    highs.addRows(len(matrix), lower, upper, len(rows), starts, columns, matrix[rows, columns])


def load(highs: Any, cost: Array, bounds: Bounds, matrix: Any, row_bounds: Bounds, integer: Any = ()) -> Any:
    """Give it the program  min cost @ v,  with v and matrix @ v within their bounds, from a CSR matrix."""
    highs.addVars(len(cost), *bounds)
    highs.changeColsCost(len(cost), np.arange(len(cost)), cost)
    highs.addRows(matrix.shape[0], *row_bounds, matrix.nnz, matrix.indptr[:-1], matrix.indices, matrix.data)
    if len(integer):
        highs.changeColsIntegrality(len(integer), np.asarray(integer), np.ones(len(integer), dtype=np.uint8))
    return highs


def solve_lp(highs: Any) -> int:
    """Solve to optimality, starting afresh with other settings if need be. Returns the number of retries."""
    # Without limits, HiGHS can cycle for ever on a badly scaled program.
    highs.setOptionValue("simplex_iteration_limit", 1000 + 30 * (highs.getNumRow() + highs.getNumCol()))
    highs.setOptionValue("ipm_iteration_limit", 200)
    highs.setOptionValue("time_limit", highs.getRunTime() + deadline.solver_seconds())
    statuses = []
    for retries, options in enumerate(_LP_ATTEMPTS):
        saved = {name: highs.getOptionValue(name)[1] for name in options}
        _set_options(highs, options)
        statuses.append(_run_highs(highs))
        _set_options(highs, saved)
        if statuses[-1] == _HighsStatus.kOptimal:
            return retries
        highs.clearSolver()
    if statuses.count(_HighsStatus.kInfeasible) > 1:
        raise InfeasibleError("the constraints leave no feasible point")
    if statuses.count(_HighsStatus.kUnbounded) > 1:
        raise UnboundedError("the cost of a subproblem falls without end")
    ends = ", ".join(highs.modelStatusToString(status) for status in statuses)
    raise SolverError(f"HiGHS could not solve a subproblem. Its attempts ended: {ends}.")


def solve_again(highs: Any) -> bool:
    """Whether a linear program that has been solved before is feasible, after a change of its bounds.

    It keeps the basis and the options, as setting those takes as long as a small solve does.
    """
    highs.run()
    if (status := highs.getModelStatus()) in (_HighsStatus.kOptimal, _HighsStatus.kInfeasible):
        return status == _HighsStatus.kOptimal
    return try_to_solve(highs)


def try_to_solve(highs: Any) -> bool:
    """As `solve_lp`. Returns whether the program is feasible."""
    try:
        solve_lp(highs)
    except InfeasibleError:
        return False
    return True


def solve_milp(highs: Any) -> bool:
    """Branch and bound. Returns whether it finished before the deadline."""
    highs.setOptionValue("time_limit", deadline.seconds_left())
    status = _run_highs(highs)
    if status == _HighsStatus.kInfeasible:
        raise InfeasibleError("no whole numbers meet the constraints")
    if status not in (_HighsStatus.kOptimal, _HighsStatus.kTimeLimit):
        raise SolverError(f"HiGHS could not solve a mixed-integer program: {highs.modelStatusToString(status)}.")
    return status == _HighsStatus.kOptimal


def _run_highs(highs: Any) -> Any:
    """On one thread, or else on HiGHS's default. It refuses any other size than the first user of its pool chose."""
    for threads in (1, 0):
        highs.setOptionValue("threads", threads)
        if highs.run() != highspy.HighsStatus.kError or highs.getModelStatus() != _HighsStatus.kNotset:
            break
    return highs.getModelStatus()


def _set_options(highs: Any, options: dict[str, Any]) -> None:
    for name, value in options.items():
        highs.setOptionValue(name, value)
