"""Convex programs with integer variables, by outer approximation: HiGHS picks the integers, Clarabel the rest.

A conic constraint b - A @ v in K implies the linear one z @ (b - A @ v) >= 0 for any z in the dual cone. So each conic
solve's multipliers give one valid cut per cone. With those cuts the mixed-integer linear program has the conic one's
value at the integers just tried, so it never picks them again unless they are the best.

The first integers are the relaxation's, rounded. Before HiGHS is asked for others, two cases get a short cut. Where
rounding many integers has failed, a dive finds a point for the time limit to fall back on. And where a large program
has few integers, branch and bound on the conic program itself takes a few solves, while HiGHS can take minutes.
"""

import heapq
import itertools
from collections.abc import Sequence
from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse

from ...common import deadline
from ...common.arrays import Array, Indices, Mask
from ...common.errors import SolverError
from ...common.highs import new_highs, solve_milp
from ...oracles.custom import convex

_MARGIN = 1e-6
"""It covers the tolerances of HiGHS, for a cost of size one."""
_WHOLE = 1e-6
"""An entry that is this near to an integer counts as whole."""
_FEW_INTEGERS, _MANY_ROWS = 10, 2000
_MAX_BRANCHES = 50
_PENALTY = 100.0
"""For leaving a branch by one, with a cost of size one."""
_RUNAWAY = 1e3
"""An entry of a cone has run off when it exceeds its bound, plus one, by this factor."""


def minimise(cost: Any, constraints: list[Any], whole: Sequence[Any], tolerance: float) -> float | None:
    """A lower bound, with the variables set to the best point found. None if time ran out before there was one.

    `whole` lists the integer variables. If there are none, this is a single conic solve.
    """
    value = cp.Variable()
    relaxed = cp.Problem(cp.Minimize(value), [cost <= value, *constraints])
    if not whole:
        solution = convex.solve(relaxed)
        return solution.value - solution.margin

    integers = cp.hstack(whole)
    search = _Search(relaxed, integers, tolerance)
    search.try_integers(_rounded(search.fractions))

    is_few = integers.size <= _FEW_INTEGERS
    if not (is_few or search.best):
        search.try_integers(search.dive())
    elif is_few and search.rows > _MANY_ROWS and not search.is_solved:
        choice, search.lower = _branch_and_bound(relaxed, integers, search.fractions, search.lower)
        search.try_integers(choice)

    while not search.is_solved:
        choice = search.ask_master()
        if not search.try_integers(choice):
            break
    for variable, best_value in search.best:
        variable.save_value(best_value)
    return search.lower if search.best else None


class _Search:
    """The bounds, the best point and the master's cuts, from the relaxation and the integers tried so far."""

    def __init__(self, relaxed: cp.Problem, integers: Any, tolerance: float) -> None:
        """One problem serves as the relaxation, with is_fixed = 0, and as the subproblem with some integers fixed."""
        self._integers = integers
        self._tolerance = tolerance
        self._is_fixed = cp.Parameter(integers.size, value=np.zeros(integers.size))
        self._fixed_values = cp.Parameter(integers.size, value=np.zeros(integers.size))
        fixing = cp.multiply(self._is_fixed, integers) == self._fixed_values
        epigraph, *constraints = relaxed.constraints
        self._problem = cp.Problem(relaxed.objective, [epigraph, fixing, *constraints])

        relaxed_data = convex.conic_form(self._problem)[0]
        relaxation = convex.solve(self._problem)
        self.fractions = np.asarray(integers.value)
        self.rows = len(relaxation.dual)

        self._is_fixed.value = np.ones(integers.size)
        _, integer_columns = (convex.conic_form(self._problem)[0]["A"] - relaxed_data["A"]).tocsr().nonzero()
        self._master = _OuterApproximation(relaxed_data, integer_columns, tolerance / 2)
        self._master.add_cuts(relaxation.dual)

        self.lower = relaxation.value - relaxation.margin
        self._upper = np.inf
        self.best: list[tuple[Any, Any]] = []
        """Each variable, and its value at the best point."""
        self._tried: set[bytes] = set()

    @property
    def is_solved(self) -> bool:
        return bool(self.best) and self._upper - self.lower <= self._tolerance * abs(self._upper)

    def try_integers(self, choice: Array | None) -> bool:
        """Solve with the integers fixed, and add the cuts. False if there is nothing new or useful to try."""
        if choice is None or choice.tobytes() in self._tried or self.is_solved:
            return False
        self._tried.add(choice.tobytes())
        try:
            with deadline.limit(np.inf, regardless=not self.best):  # The first point is worth finishing.
                solution = self._solve_with(np.ones(len(choice), dtype=bool), choice)
            self._master.add_cuts(solution.dual)
            if solution.value < self._upper and solution.margin < np.inf:
                self._upper = solution.value
                self.best = [(variable, variable.value) for variable in self._problem.variables()]
        except convex.InfeasibleConeError as error:
            self._master.add_cuts(error.certificate)
        except SolverError:  # Those integers are passed over, and the bound must do without their cut.
            pass
        return True

    def ask_master(self) -> Array | None:
        """The integers that are best under the cuts so far. Their value there is a lower bound."""
        try:
            choice, bound = self._master.solve()
        except SolverError:
            if not self.best:
                raise
            return None
        self.lower = max(self.lower, bound - _MARGIN * (1 + abs(bound)))
        return choice

    def dive(self) -> Array | None:
        """Integers to try where rounding gave none that are feasible, as when a limit of five is spread over thirty.

        The entry with the greatest fractional part is rounded up and the relaxation solved again, until all are whole.
        """
        values = self.fractions
        is_fixed = np.zeros(len(values), dtype=bool)
        while (is_fractional := ~is_fixed & (np.abs(values - np.round(values)) > _WHOLE)).any():
            if deadline.has_passed():
                return None
            is_fixed[np.argmax(is_fractional * (values % 1))] = True
            rounded_up = np.ceil(values - _WHOLE)
            try:
                self._solve_with(is_fixed, rounded_up)
            except SolverError:
                return None
            values = np.where(is_fixed, rounded_up, self._integers.value)
        return _rounded(values)

    def _solve_with(self, is_fixed: Mask, values: Array) -> convex.ConicSolution:
        self._is_fixed.value = 1.0 * is_fixed
        self._fixed_values.value = is_fixed * values
        return convex.solve(self._problem)


def _branch_and_bound(relaxed: cp.Problem, integers: Any, values: Array, bound: float) -> tuple[Array | None, float]:
    """The best integers and a lower bound, from the relaxation's. The leaf with the least bound is split in two.

    A branch's limits are penalised and not imposed. That is a relaxation too, and needs no proof of infeasibility.
    It gives up, with no integers and the bound so far, if a solve fails or the branches are too many.
    """
    order = itertools.count()
    leaves: list[tuple[float, int, list[Any], Array]] = [(bound, next(order), [], values)]
    while True:
        bound, number, excesses, values = heapq.heappop(leaves)
        distances = np.abs(values - np.round(values))
        if distances.max() <= _WHOLE:
            return _rounded(values), bound
        if number > _MAX_BRANCHES or deadline.has_passed():
            return None, bound
        entry = int(distances.argmax())
        for excess in (integers[entry] - np.floor(values[entry]), np.ceil(values[entry]) - integers[entry]):
            penalty = _PENALTY * cp.sum(cp.pos(cp.hstack([*excesses, excess])))
            try:
                solution = convex.solve(cp.Problem(relaxed.objective + cp.Minimize(penalty), relaxed.constraints))
            except SolverError:
                return None, bound
            of_child = max(bound, solution.value - solution.margin)
            heapq.heappush(leaves, (of_child, next(order), [*excesses, excess], np.array(integers.value)))


def _rounded(values: Array) -> Array:
    """With no -0.0, so that equal choices have equal bytes."""
    return np.round(values) + 0.0


class _OuterApproximation:
    """The mixed-integer linear program over the linear rows of CVXPY's conic data, and the cuts of its other cones."""

    def __init__(self, data: Any, integers: Indices, gap: float) -> None:
        cones = data["dims"]
        self._integers = integers
        self._highs = new_highs({"mip_rel_gap": gap, "mip_abs_gap": 0.0, "mip_feasibility_tolerance": 1e-8})
        size = len(data["c"])
        self._highs.addVars(size, np.full(size, -np.inf), np.full(size, np.inf))
        self._highs.changeColsCost(size, np.arange(size), data["c"])
        self._highs.changeColsIntegrality(len(integers), integers, np.ones(len(integers), dtype=np.uint8))

        matrix, rhs = data["A"].tocsr(), data["b"]
        linear = cones.zero + cones.nonneg
        is_equality = np.arange(linear) < cones.zero
        self._add_rows(matrix[:linear], np.where(is_equality, rhs[:linear], -np.inf), rhs[:linear])

        self._cone_matrix, self._cone_rhs = matrix[linear:], rhs[linear:]
        sizes = [*cones.soc, *(order * (order + 1) // 2 for order in cones.psd), *[3] * (cones.exp + len(cones.p3d))]
        sizes += [len(exponents) + 1 for exponents in getattr(cones, "pnd", ())]
        self._cone_starts = np.cumsum([0, *sizes])
        self._heads = np.repeat(self._cone_starts[: len(cones.soc)], sizes[: len(cones.soc)])
        """For each row of a second-order cone, the row that bounds its size."""
        self._bounded = np.zeros(len(self._heads), dtype=bool)

    def add_cuts(self, dual: Array) -> None:
        """One for each cone whose multipliers are not negligible."""
        count = len(self._cone_rhs)
        if not count:
            return
        dual = dual[-count:]
        sizes = np.maximum.reduceat(np.abs(dual), self._cone_starts[:-1])
        normalised = dual / np.repeat(sizes + 1e-300, np.diff(self._cone_starts))
        weights = sparse.csr_matrix((normalised, np.arange(count), self._cone_starts))
        self._add_combinations(weights[sizes > 1e-9 * sizes.max()])

    def solve(self) -> tuple[Array | None, float]:
        """The best integers, if it found any in time, and a lower bound."""
        finished = solve_milp(self._highs)
        solution = self._highs.getSolution()
        bound = self._highs.getInfo().mip_dual_bound
        point = np.array(solution.col_value)
        if finished and self._bound_runaway_entries(point):
            choice, new_bound = self.solve()
            return choice, max(bound, new_bound)
        choice = _rounded(point[self._integers]) if solution.value_valid else None
        return choice, bound

    def _bound_runaway_entries(self, point: Array) -> bool:
        """Add |entry| <= head for the entries of second-order cones that have run far off, and say whether any had.

        A variable that costs nothing can grow until a cut's rounding error, times it, lowers the bound.
        """
        entries = np.abs(self._cone_rhs - self._cone_matrix @ point)[: len(self._heads)]
        runaway = np.flatnonzero(~self._bounded & (entries > _RUNAWAY * (1 + entries[self._heads])))
        if not len(runaway):
            return False
        self._bounded[runaway] = True  # Each only once, so that rounding cannot keep `solve` going.
        identity = sparse.csr_matrix(sparse.identity(len(self._cone_rhs)))
        for sign in (1, -1):
            self._add_combinations(identity[self._heads[runaway]] + sign * identity[runaway])
        return True

    def _add_combinations(self, weights: Any) -> None:
        """The cuts weights @ (b - A @ v) >= 0."""
        self._add_rows(weights @ self._cone_matrix, np.full(weights.shape[0], -np.inf), weights @ self._cone_rhs)

    def _add_rows(self, rows: Any, lower: Array, upper: Array) -> None:
        self._highs.addRows(len(upper), lower, upper, rows.nnz, rows.indptr[:-1], rows.indices, rows.data)
