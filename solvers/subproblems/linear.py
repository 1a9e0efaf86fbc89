"""Lower bounds from multipliers. They hold for any multipliers, however rough the solver that gave them.

The linear program over a growing set of planes, kept warm in HiGHS, with a proven bound from each solve.
"""

from dataclasses import dataclass
from typing import Any

import highspy
import numpy as np

from ...common import deadline, work
from ...common.arrays import Array, Mask
from ...common.errors import InfeasibleError, SolverError
from ...problems.sets import Polytope, box_minimum
from ...problems.sip import HARD, AffineScaling, Planes

_ROUNDING = 8 * np.finfo(float).eps


def convex_weights(planes: Planes, weights: Array, terms: int) -> Array:
    """None is negative, and those of each cost term sum to one."""
    weights = np.fmax(weights, 0.0) + 1e-300
    totals = np.zeros(terms + 1)
    np.add.at(totals, planes.terms, weights)
    totals[HARD] = 1.0
    return weights / totals[planes.terms]


def usable_prices(prices: Array, lower: Array, upper: Array) -> Array:
    """A positive price is on a row's lower end and a negative one on its upper end, which must be finite."""
    return np.where(np.isfinite(np.where(prices > 0, lower, upper)), prices, 0.0)


def blend(planes: Planes, weights: Array, terms: int) -> tuple[Array, float]:
    """The slope and offset of one plane below the total cost at every feasible point.

    It takes a convex combination of each term's planes, plus any multiple of the hard ones.
    """
    weights = convex_weights(planes, weights, terms)
    return weights @ planes.slopes, float(weights @ planes.offsets - _ROUNDING * weights @ np.abs(planes.offsets))


def without_private(slope: Array, offset: float, domain: Polytope, shared: int) -> tuple[Array, float]:
    """A plane in y alone that lies below a plane in (y, z), whatever z is."""
    return slope[:shared], offset + box_minimum(slope[shared:], domain.lower[shared:], domain.upper[shared:])


def floor_over(slope: Array, offset: float, domain: Polytope, row_prices: Array) -> float:
    """A lower bound on a plane over a polytope, given any prices for the polytope's rows."""
    prices = usable_prices(row_prices, domain.row_lower, domain.row_upper)
    on_rows = box_minimum(prices, domain.row_lower, domain.row_upper)
    on_box = box_minimum(slope - prices @ domain.rows, domain.lower, domain.upper)
    return offset + on_rows + on_box - _ROUNDING * (abs(offset) + abs(on_rows) + abs(on_box))


_Status = highspy.HighsModelStatus
_LOOSE = {"dual_feasibility_tolerance": 1e-7}
_ATTEMPTS = ({}, {"simplex_strategy": 4}, _LOOSE, {"solver": "ipm", **_LOOSE})


@dataclass(frozen=True)
class LpSolution:
    u: Array
    depth: float
    weights: Array
    """The multiplier of each plane."""
    domain_duals: Array
    """The multiplier of each of the domain's rows, and then of each of its bounds."""
    depth_dual: float
    """What a unit of depth costs."""
    lower_bound: float
    """A proven lower bound on the cost over the domain. It is of use only if the domain's box is finite."""
    at_trust_boundary: bool
    """Whether a longer reach would have given a better point."""


def new_highs() -> Any:
    highs = highspy.Highs()
    options = {"output_flag": False, "presolve": "off", "small_matrix_value": 1e-12}
    options |= {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}
    for name, value in options.items():
        highs.setOptionValue(name, value)
    return highs


def run_beside_others(highs: Any) -> None:
    """HiGHS has one pool of threads, and refuses to run if asked for another size than its first user chose."""
    for threads in (1, 0):
        highs.setOptionValue("threads", threads)
        if highs.run() != highspy.HighsStatus.kError or highs.getModelStatus() != _Status.kNotset:
            return


def add_rows(highs: Any, matrix: Array, lower: Array, upper: Array) -> None:
    rows, columns = np.nonzero(matrix)
    starts = np.searchsorted(rows, np.arange(len(matrix)))
    highs.addRows(len(matrix), lower, upper, len(rows), starts, columns, matrix[rows, columns])


def run(highs: Any) -> int:
    """Solve to optimality, starting afresh in other ways if need be. Returns the number of retries."""
    statuses = []
    # Without limits, HiGHS can cycle for ever on a badly scaled program.
    highs.setOptionValue("simplex_iteration_limit", 1000 + 30 * (highs.getNumRow() + highs.getNumCol()))
    highs.setOptionValue("ipm_iteration_limit", 200)
    highs.setOptionValue("time_limit", highs.getRunTime() + deadline.solver_seconds())
    for retries, options in enumerate(_ATTEMPTS):
        saved = {name: highs.getOptionValue(name)[1] for name in options}
        for name, value in options.items():
            highs.setOptionValue(name, value)
        run_beside_others(highs)
        statuses.append(highs.getModelStatus())
        for name, value in saved.items():
            highs.setOptionValue(name, value)
        if statuses[-1] == _Status.kOptimal:
            return retries
        highs.clearSolver()
    if statuses.count(_Status.kInfeasible) > 1:
        raise InfeasibleError("the constraints leave no feasible point")
    ends = ", ".join(highs.modelStatusToString(status) for status in statuses)
    raise SolverError(f"HiGHS could not solve a subproblem. Its attempts ended: {ends}.")


class LinearModel:
    """Minimise the sum of the terms' highest planes, subject to the hard ones.

    The columns are d, with u = start + basis @ d; one level per term; and a depth, by which u stays inside
    every hard plane. Costs are in units of the frame's scale, and the depth in natural units.
    """

    def __init__(self, terms: int, domain: Polytope, frame: AffineScaling) -> None:
        self.planes = Planes.empty(domain.size)
        self.retries = 0
        self._terms, self.frame, self._size = terms, frame, domain.size
        self._depth = self._size + terms
        self._sizes = np.empty(0)
        self._highs = highs = new_highs()
        highs.addVars(self._depth + 1, np.full(self._depth + 1, -np.inf), np.full(self._depth + 1, np.inf))
        rows = domain.as_rows()[0] @ frame.basis
        self._norms = np.maximum(np.linalg.norm(rows, axis=1), 1e-300)
        unbounded = np.full(len(rows), np.inf)
        add_rows(highs, rows / self._norms[:, None], -unbounded, unbounded)
        self._mean_level = np.append(np.zeros(self._size), np.full(terms, 1 / terms))
        add_rows(highs, np.append(self._mean_level, 1.0)[None], -unbounded[:1], unbounded[:1])
        self._first_plane = len(rows) + 1

    def add(self, planes: Planes) -> None:
        frame, soft = self.frame, planes.terms != HARD
        slopes = planes.slopes @ frame.basis
        norms, level = np.linalg.norm(slopes, axis=1), frame.scale / self._terms
        sizes = np.where(soft, np.maximum(level, 1e-3 * norms), np.where(norms > 0, norms, 1.0))
        last = np.where(soft, self._size + planes.terms, self._depth)
        columns = np.column_stack([np.tile(np.arange(self._size), (len(planes), 1)), last])
        entries = np.column_stack([slopes, np.where(soft, -level, norms)]) / sizes[:, None]
        lower, upper = np.full(len(planes), -np.inf), -planes.at(frame.start) / sizes
        starts = np.arange(len(planes)) * (self._size + 1)
        self._highs.addRows(len(planes), lower, upper, entries.size, starts, columns.ravel(), entries.ravel())
        self.planes, self._sizes = Planes.concatenate([self.planes, planes]), np.append(self._sizes, sizes)

    def drop(self, unwanted: Mask) -> None:
        rows = self._first_plane + np.flatnonzero(unwanted)
        self._highs.deleteRows(len(rows), rows)
        self.planes, self._sizes = self.planes[~unwanted], self._sizes[~unwanted]

    def minimise(self, domain: Polytope, near: Array, reach: float, depth: float = 0.0) -> LpSolution:
        """The cheapest point within `reach` natural units of `near`. The bound holds over the whole domain."""
        self._aim(np.append(self._mean_level, 0.0), (depth, depth), np.inf)
        return self._solve(domain, near, reach, centring=False)

    def maximise_depth(self, domain: Polytope, near: Array, reach: float, ceiling: float) -> LpSolution:
        """The point that is furthest both inside the hard planes and below a ceiling on the cost."""
        self._aim(np.append(np.zeros(self._depth), -1.0), (-np.inf, np.inf), ceiling / self.frame.scale)
        return self._solve(domain, near, reach, centring=True)

    def _aim(self, costs: Array, depths: tuple[float, float], ceiling: float) -> None:
        self._highs.changeColsCost(len(costs), np.arange(len(costs)), costs)
        self._highs.changeColBounds(self._depth, *depths)
        self._highs.changeRowBounds(self._first_plane - 1, -np.inf, ceiling)

    def _solve(self, domain: Polytope, near: Array, reach: float, centring: bool) -> LpSolution:
        frame, highs, norms = self.frame, self._highs, self._norms
        matrix, lower, upper = domain.as_rows()
        at_start, count = matrix @ frame.start, len(matrix)
        highs.changeRowsBounds(count, np.arange(count), (lower - at_start) / norms, (upper - at_start) / norms)
        centre = np.linalg.solve(frame.basis, near - frame.start)
        highs.changeColsBounds(self._size, np.arange(self._size), centre - reach, centre + reach)
        # Far from the start, rounding alone exceeds the usual tolerance. No bound depends on it.
        highs.setOptionValue("primal_feasibility_tolerance", max(1e-10, 1e-13 * (np.abs(centre).max() + reach)))
        work.count_subproblem(self.planes.slopes.size)
        self.retries += run(highs)

        solution = highs.getSolution()
        columns, duals = np.array(solution.col_value), np.array(solution.row_dual)
        duals *= frame.scale / (max(-duals[count], 1e-12) if centring else 1.0)
        weights = -duals[self._first_plane :] / self._sizes
        prices = duals[:count] / norms
        return LpSolution(
            u=domain.clip(frame.start + frame.basis @ columns[: self._size]),
            depth=float(columns[-1]),
            weights=weights,
            domain_duals=prices,
            depth_dual=float(np.abs(duals[self._first_plane :][self.planes.terms == HARD]).sum()),
            lower_bound=floor_over(*blend(self.planes, weights, self._terms), domain, prices[: len(domain.rows)]),
            at_trust_boundary=bool(np.abs(solution.col_dual[: self._size]).max() > 1e-9),
        )
