"""Convex programs with integer variables, by outer approximation: HiGHS picks the integers, Clarabel the rest.

Each conic solve's multipliers give one valid linear cut per cone. With those cuts the linear program has
the conic one's value at the integers just tried, so it never picks them again unless they are the best.
"""

from collections.abc import Sequence
from typing import Any

import cvxpy as cp
import highspy
import numpy as np
from scipy import sparse

from ...common import deadline
from ...common.arrays import Array, Indices
from ...common.errors import InfeasibleError, SolverError
from ...oracles.custom import convex
from ..subproblems.linear import run_beside_others

_MARGIN = 1e-6
"""It covers the tolerances of HiGHS, for a cost of size one."""
_FAR = 1e3
"""An entry of a cone has run off when it exceeds its bound, plus one, by this factor."""
_Status = highspy.HighsModelStatus


def minimise(cost: Any, constraints: list[Any], whole: Sequence[Any], tolerance: float) -> float | None:
    """A lower bound, with the variables set to the best point found. None if time ran out before there was one."""
    value = cp.Variable()
    if not whole:
        solved = convex.solve(cp.Problem(cp.Minimize(value), [cost <= value, *constraints]))
        return solved.value - solved.margin
    integers = cp.hstack(whole)
    pinned, targets = cp.Parameter(value=0.0), cp.Parameter(integers.size, value=np.zeros(integers.size))
    problem = cp.Problem(cp.Minimize(value), [cost <= value, pinned * integers == targets, *constraints])
    relaxed, relaxation = convex.conic_form(problem)[0], convex.solve(problem)
    pinned.value, choice = 1.0, np.round(np.asarray(integers.value)) + 0.0
    master = _Master(relaxed, (convex.conic_form(problem)[0]["A"] - relaxed["A"]).tocsr().nonzero()[1], tolerance / 2)
    master.cut(relaxation.dual)

    lower, upper, best, tried = relaxation.value - relaxation.margin, np.inf, None, set()
    while choice is not None and choice.tobytes() not in tried:  # The rounded relaxation comes first.
        tried.add(choice.tobytes())
        targets.value = choice
        try:
            with deadline.limit(np.inf, regardless=best is None):  # The first point is worth finishing.
                solved = convex.solve(problem)
            master.cut(solved.dual)
            if solved.value < upper and solved.margin < np.inf:
                upper, best = solved.value, [(variable, variable.value) for variable in problem.variables()]
        except convex.InfeasibleConeError as error:
            master.cut(error.certificate)
        except SolverError:  # Those integers are passed over, and the bound must do without their cut.
            pass
        if best and upper - lower <= tolerance * abs(upper):
            break
        try:
            choice, bound = master.solve()
        except SolverError:
            if not best:
                raise
            break
        lower = max(lower, bound - _MARGIN * (1 + abs(bound)))
        if best and upper - lower <= tolerance * abs(upper):
            break
    for variable, found in best or []:
        variable.save_value(found)
    return lower if best else None


class _Master:
    def __init__(self, data: Any, integers: Indices, gap: float) -> None:
        cones, size = data["dims"], len(data["c"])
        if cones.psd or getattr(cones, "pnd", None):
            raise SolverError("integer variables cannot be combined with a semidefinite or generalised power cone.")
        self._highs: Any = highspy.Highs()
        self._integers, linear = integers, cones.zero + cones.nonneg
        options = {"output_flag": False, "mip_rel_gap": gap, "mip_abs_gap": 0.0}
        for name, option in {**options, "mip_feasibility_tolerance": 1e-8, "small_matrix_value": 1e-12}.items():
            self._highs.setOptionValue(name, option)
        self._highs.addVars(size, np.full(size, -np.inf), np.full(size, np.inf))
        self._highs.changeColsCost(size, np.arange(size), data["c"])
        self._highs.changeColsIntegrality(len(integers), integers, np.ones(len(integers), dtype=np.uint8))
        matrix, right = data["A"].tocsr(), data["b"]
        self._add(matrix[:linear], np.where(np.arange(linear) < cones.zero, right[:linear], -np.inf), right[:linear])
        sizes = [*cones.soc, *[3] * (cones.exp + len(cones.p3d))]
        self._matrix, self._right, self._ends = matrix[linear:], right[linear:], np.cumsum([0, *sizes])
        self._heads = np.repeat(self._ends[: len(cones.soc)], sizes[: len(cones.soc)])
        """For each row of a second-order cone, the row that bounds its size."""
        self._fenced = np.zeros(len(self._heads), dtype=bool)

    def cut(self, dual: Array) -> None:
        if not (count := len(self._right)):
            return
        dual = dual[-count:]
        sizes = np.maximum.reduceat(np.abs(dual), self._ends[:-1])
        weights = sparse.csr_matrix(
            (dual / np.repeat(sizes + 1e-300, np.diff(self._ends)), np.arange(count), self._ends)
        )
        self._add_cuts(weights[sizes > 1e-9 * sizes.max()])

    def solve(self) -> tuple[Array | None, float]:
        """The best integers, if it found any in time, and a lower bound."""
        highs = self._highs
        highs.setOptionValue("time_limit", deadline.seconds_left())
        run_beside_others(highs)
        if (status := highs.getModelStatus()) == _Status.kInfeasible:
            raise InfeasibleError("no whole numbers meet the constraints")
        if status not in (_Status.kOptimal, _Status.kTimeLimit):
            raise SolverError(f"HiGHS could not solve a mixed-integer program: {highs.modelStatusToString(status)}.")
        solution, bound = highs.getSolution(), highs.getInfo().mip_dual_bound
        point = np.array(solution.col_value)
        if status == _Status.kOptimal and self._fence(point):
            choice, better = self.solve()
            return choice, max(bound, better)
        return np.round(point[self._integers]) + 0.0 if solution.value_valid else None, bound

    def _fence(self, point: Array) -> bool:
        """Bound the cones' entries that have run far off, and say whether any had.

        A variable that costs nothing can grow until a cut's rounding error, times it, lowers the bound.
        """
        entries = (self._right - self._matrix @ point)[: len(self._heads)]
        far = np.flatnonzero(~self._fenced & (np.abs(entries) > _FAR * (1 + np.abs(entries[self._heads]))))
        if not len(far):
            return False
        self._fenced[far] = True  # Each only once, so that rounding cannot keep `solve` going.
        rows = sparse.csr_matrix(sparse.identity(len(self._right)))
        for sign in (1, -1):
            self._add_cuts(rows[self._heads[far]] + sign * rows[far])
        return True

    def _add_cuts(self, weights: Any) -> None:
        self._add(weights @ self._matrix, np.full(weights.shape[0], -np.inf), weights @ self._right)

    def _add(self, rows: Any, lower: Array, upper: Array) -> None:
        self._highs.addRows(len(upper), lower, upper, rows.nnz, rows.indptr[:-1], rows.indices, rows.data)
