"""The linear program over a growing set of planes, kept warm in HiGHS, and the bound that its multipliers prove.

Take any weights w_k >= 0 that sum to one within each cost term, and any duals p of the domain's rows A u. By weak
duality, at every feasible u,

    cost(u) >= sum_k w_k plane_k(u) = offset + slope @ u
            >= offset + min_{rows' ranges} p @ (A u) + min_{box} (slope - p @ A) @ u.

So the bound holds however inaccurate the solver that gave the multipliers.
"""

from dataclasses import dataclass

import numpy as np

from ...common import work
from ...common.arrays import EPSILON, Array, Mask
from ...problems.sets import Polytope, box_minimum
from ...problems.sip import HARD, AffineScaling, Planes

_ROUNDING = 8 * EPSILON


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
    """Whether a wider trust region would have given a better point."""


class LinearModel:
    """A program in d, with u = start + basis @ d, in one level per cost term, and in a depth:

        plane_k(u) <= level_j                        for each plane of the cost term j
        plane_k(u) + depth * |its slope in d| <= 0   for each hard plane
        mean(levels) + depth <= max_cost
        u in the domain, and |d - centre| <= radius in each entry (the trust region)

    The levels are in units of scale / terms, so their mean is the cost in units of the scale.
    """

    def __init__(self, terms: int, domain: Polytope, scaling: AffineScaling) -> None:
        from ...common.highs import add_rows, new_highs

        self.planes = Planes.empty(domain.size)
        self.scaling = scaling
        self.retries = 0
        self._terms = terms
        self._size = domain.size
        self._depth_column = self._size + terms
        self._plane_scales = np.empty(0)
        """What each plane's row was divided by."""

        self._highs = new_highs()
        columns = self._depth_column + 1
        self._highs.addVars(columns, np.full(columns, -np.inf), np.full(columns, np.inf))
        rows = domain.as_rows()[0] @ scaling.basis
        self._domain_scales = np.maximum(np.linalg.norm(rows, axis=1), 1e-300)
        infinite = np.full(len(rows), np.inf)
        add_rows(self._highs, rows / self._domain_scales[:, None], -infinite, infinite)
        self._mean_level = np.append(np.zeros(self._size), np.full(terms, 1 / terms))
        add_rows(self._highs, np.append(self._mean_level, 1.0)[None], -infinite[:1], infinite[:1])
        self._cost_row = len(rows)
        self._first_plane_row = len(rows) + 1

    def add(self, planes: Planes) -> None:
        in_cost = planes.terms != HARD
        slopes = planes.slopes @ self.scaling.basis
        norms = np.linalg.norm(slopes, axis=1)
        level_unit = self.scaling.scale / self._terms
        scales = np.where(in_cost, np.maximum(level_unit, 1e-3 * norms), np.where(norms > 0, norms, 1.0))

        # Each row has an entry for every d, and one more for its level or the depth.
        last_column = np.where(in_cost, self._size + planes.terms, self._depth_column)
        columns = np.column_stack([np.tile(np.arange(self._size), (len(planes), 1)), last_column])
        entries = np.column_stack([slopes, np.where(in_cost, -level_unit, norms)]) / scales[:, None]
        starts = np.arange(len(planes)) * (self._size + 1)
        lower = np.full(len(planes), -np.inf)
        upper = -planes.at(self.scaling.start) / scales
        self._highs.addRows(len(planes), lower, upper, entries.size, starts, columns.ravel(), entries.ravel())
        self.planes = Planes.concatenate([self.planes, planes])
        self._plane_scales = np.append(self._plane_scales, scales)

    def drop(self, unwanted: Mask) -> None:
        rows = self._first_plane_row + np.flatnonzero(unwanted)
        self._highs.deleteRows(len(rows), rows)
        self.planes = self.planes[~unwanted]
        self._plane_scales = self._plane_scales[~unwanted]

    def minimise(self, domain: Polytope, centre: Array, radius: float, depth: float = 0.0) -> LpSolution:
        """The cheapest point of the trust region at a given depth. The bound holds over the whole domain."""
        self._set_objective(np.append(self._mean_level, 0.0), (depth, depth), np.inf)
        return self._solve(domain, centre, radius, for_depth=False)

    def maximise_depth(self, domain: Polytope, centre: Array, radius: float, max_cost: float) -> LpSolution:
        """The point of the trust region that is furthest both inside the hard planes and below `max_cost`."""
        costs = np.append(np.zeros(self._depth_column), -1.0)
        self._set_objective(costs, (-np.inf, np.inf), max_cost / self.scaling.scale)
        return self._solve(domain, centre, radius, for_depth=True)

    def _set_objective(self, costs: Array, depth_range: tuple[float, float], max_cost: float) -> None:
        self._highs.changeColsCost(len(costs), np.arange(len(costs)), costs)
        self._highs.changeColBounds(self._depth_column, *depth_range)
        self._highs.changeRowBounds(self._cost_row, -np.inf, max_cost)

    def _solve(self, domain: Polytope, centre: Array, radius: float, for_depth: bool) -> LpSolution:
        from ...common.highs import solve_lp

        scaling, highs = self.scaling, self._highs
        matrix, lower, upper = domain.as_rows()
        at_start = matrix @ scaling.start
        lower, upper = (lower - at_start) / self._domain_scales, (upper - at_start) / self._domain_scales
        highs.changeRowsBounds(len(matrix), np.arange(len(matrix)), lower, upper)
        d = np.linalg.solve(scaling.basis, centre - scaling.start)
        highs.changeColsBounds(self._size, np.arange(self._size), d - radius, d + radius)
        # Far from the start, rounding alone exceeds the usual tolerance. No bound depends on it.
        highs.setOptionValue("primal_feasibility_tolerance", max(1e-10, 1e-13 * (np.abs(d).max() + radius)))
        work.count_subproblem(self.planes.slopes.size)
        self.retries += solve_lp(highs)

        solution = highs.getSolution()
        primal = np.array(solution.col_value)
        duals = np.array(solution.row_dual)
        cost_multiplier = max(-duals[self._cost_row], 1e-12) if for_depth else 1.0
        duals *= scaling.scale / cost_multiplier
        plane_duals = duals[self._first_plane_row :]
        weights = -plane_duals / self._plane_scales
        domain_duals = duals[: self._cost_row] / self._domain_scales
        slope, offset = aggregate(self.planes, weights, self._terms)
        return LpSolution(
            u=domain.clip(scaling.start + scaling.basis @ primal[: self._size]),
            depth=float(primal[-1]),
            weights=weights,
            domain_duals=domain_duals,
            depth_dual=float(np.abs(plane_duals[self.planes.terms == HARD]).sum()),
            lower_bound=polytope_lower_bound(slope, offset, domain, domain_duals[: len(domain.rows)]),
            at_trust_boundary=bool(np.abs(solution.col_dual[: self._size]).max() > 1e-9),
        )


def convex_weights(planes: Planes, weights: Array, terms: int) -> Array:
    """The weights made valid: none is negative, and those of each cost term sum to one."""
    weights = np.fmax(weights, 0.0) + 1e-300
    totals = np.zeros(terms + 1)
    np.add.at(totals, planes.terms, weights)
    totals[HARD] = 1.0
    return weights / totals[planes.terms]


def usable_duals(duals: Array, lower: Array, upper: Array) -> Array:
    """A positive dual is on a row's lower end, and a negative one on its upper end. On an infinite end it is zero."""
    return np.where(np.isfinite(np.where(duals > 0, lower, upper)), duals, 0.0)


def aggregate(planes: Planes, weights: Array, terms: int) -> tuple[Array, float]:
    """The slope and offset of sum_k w_k plane_k, which lies below the total cost at every feasible point."""
    weights = convex_weights(planes, weights, terms)
    return weights @ planes.slopes, float(weights @ planes.offsets - _ROUNDING * weights @ np.abs(planes.offsets))


def polytope_lower_bound(slope: Array, offset: float, domain: Polytope, row_duals: Array) -> float:
    """A lower bound on offset + slope @ u over a polytope, given any duals of its rows."""
    duals = usable_duals(row_duals, domain.row_lower, domain.row_upper)
    on_rows = box_minimum(duals, domain.row_lower, domain.row_upper)
    on_box = box_minimum(slope - duals @ domain.rows, domain.lower, domain.upper)
    return offset + on_rows + on_box - _ROUNDING * (abs(offset) + abs(on_rows) + abs(on_box))
