"""The master problem, over u and a variable theta_g for the sum of each group:

    minimise    q'x + offset
    subject to  the linear rows of the model
                linear_r @ u + (the sum of the theta_g of term r) <= x[epigraphs[r]]      for each term r
                cut(u) <= theta_g,  or <= 0,                                              for each cut

It is made afresh from the cuts in each round, so a checkpoint needs nothing else.

Its lower bound is by weak duality, and holds however inaccurate the duals are: it is the minimum of the Lagrangian over
the box that the rows imply. HiGHS's word is taken only with integers: that a leaf of tree.py is infeasible, and for
the bound, less a margin, once that tree has grown too large.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ...common import highs, work
from ...common.arrays import EPSILON, Array, Mask
from ...common.errors import InfeasibleError, SolverError, UnboundedError
from ...common.matrices import Entries
from ...problems.model import Sparse
from ...problems.model_sizes import implied_bounds
from .layout import Cuts, Layout

_FLAT = 1e-11
"""A slope of the Lagrangian below this share of its own terms is rounding, and counts as zero."""
_NOISE = 1e-14
"""So does a scaled dual below this share of the largest."""
_TINY, _MAX_REFINEMENTS = 1e-8, 2

Box = tuple[Array, Array]
"""Of u."""


class Solution(NamedTuple):
    u: Array
    value: float
    duals: Array
    """Of the model's rows."""
    risk_duals: Array
    bound: float = -np.inf


class Master:
    """What all rounds share. `squares` are further groups, each of which is added to the cost."""

    def __init__(self, layout: Layout, squares: int = 0) -> None:
        self.layout = layout
        program, count = layout.program, len(layout.model.terms)
        self.size = size = len(layout.sizes)
        groups = len(layout.floors)
        self.linear = program.cones.zero + program.cones.nonnegative
        of_risks = Entries.joined(
            Entries.of(layout.linear),
            Entries(np.arange(count), layout.model.terms.epigraphs, -np.ones(count)),
            Entries(layout.term_of_group, size + np.arange(groups), np.ones(groups)),
        )
        of_risks = of_risks._replace(rows=of_risks.rows + self.linear)
        self.entries = Entries.joined(Entries.of(program.A[: self.linear]), of_risks)
        self.b = np.append(program.b[: self.linear], np.zeros(count))
        self.risk_rows = self.linear + np.arange(count)
        self.c = np.concatenate([program.q, np.zeros(2 * count + groups), np.ones(squares)])
        self.floors = np.append(layout.floors, np.zeros(squares))
        self.everywhere: Box = np.full(size, -np.inf), np.full(size, np.inf)
        lower, upper = implied_bounds(program)
        self.implied: Box = (
            np.append(lower, layout.lower[program.size :]),
            np.append(upper, layout.upper[program.size :]),
        )


class Relaxation:
    """The master with some cuts, as  min c'v  with  A v <= b,  in units that suit the neighbourhood of a point."""

    def __init__(self, master: Master, cuts: Cuts, centre: Array) -> None:
        self.master = master
        layout, first = master.layout, len(master.b)
        soft = np.flatnonzero(cuts.groups >= 0)
        entries = Entries.joined(
            master.entries,
            cuts.slopes._replace(rows=cuts.slopes.rows + first),
            Entries(first + soft, master.size + cuts.groups[soft], -np.ones(len(soft))),
        )
        self.b = np.append(master.b, -cuts.constants)
        self.is_equation = np.arange(len(self.b)) < layout.program.cones.zero
        self._has_floor = np.isin(np.arange(len(master.floors)), cuts.groups) | np.isfinite(master.floors)
        self.is_complete = bool(self._has_floor.all())
        """If not, some sum has nothing below it yet and counts as zero, so this is no relaxation of the model."""
        self.is_hard = np.append(np.zeros(first, dtype=bool), cuts.groups < 0)

        epigraphs, sizes = layout.model.terms.epigraphs, np.maximum(layout.sizes, np.abs(centre))
        self.risk_sizes = np.clip(layout.risk_sizes(cuts, centre), 1e-3 * layout.sizes[epigraphs], None)
        sizes[epigraphs] = self.risk_sizes
        near = np.maximum(np.abs(centre), 1e-3 * layout.sizes)
        near[epigraphs] = self.risk_sizes
        self.cost_unit = layout.cost_size(near) or 1.0
        of_groups = (self.risk_sizes / np.bincount(layout.term_of_group))[layout.term_of_group]
        self.units = np.concatenate([sizes, of_groups, np.full(len(master.floors) - len(of_groups), self.cost_unit)])
        self.units[layout.integer] = 1.0

        # A row's unit is its largest term, or for a cut its group's, unless the cut is far steeper than that.
        values = entries.values * self.units[entries.columns]
        self.row_units = np.zeros(len(self.b))
        np.maximum.at(self.row_units, entries.rows, np.abs(values))
        self.row_units[first + soft] = np.maximum(
            1e-3 * self.row_units[first + soft], self.units[master.size + cuts.groups[soft]]
        )
        self.row_units[self.row_units == 0] = 1.0
        scaled = values / self.row_units[entries.rows]
        self.A: Sparse = sparse.csr_array((scaled, (entries.rows, entries.columns)), (len(self.b), len(self.units)))
        self.b = self.b / self.row_units
        self.c = master.c * self.units / self.cost_unit
        self._transposed: Sparse = self.A.T
        self._magnitudes: Sparse = abs(self._transposed)
        self._has_leaf = False

    def bounds(self, box: Box) -> Box:
        """Of v. The bounds of the model's continuous variables are left to its rows, which get the duals."""
        layout, size = self.master.layout, self.master.layout.program.size
        lower, upper = np.maximum(box[0], layout.lower), np.minimum(box[1], layout.upper)
        continuous = np.setdiff1d(np.arange(size), layout.integer)
        lower[continuous] = np.where(box[0] > layout.lower, box[0], -np.inf)[continuous]
        upper[continuous] = np.where(box[1] < layout.upper, box[1], np.inf)[continuous]
        floors = np.where(self._has_floor, self.master.floors, 0.0)
        return np.append(lower, floors) / self.units, np.append(upper, np.full(len(floors), np.inf)) / self.units

    def tightened(self, margins: Array | None) -> Array:
        """b, with each risk kept so far below its epigraph variable."""
        b, rows = self.b.copy(), self.master.risk_rows
        if margins is not None:
            b[rows] -= margins / self.row_units[rows]
        return b

    def _row_bounds(self, b: Array) -> Box:
        return np.where(self.is_equation, b, -np.inf), b

    @cached_property
    def _model(self) -> Any:
        free = np.full(len(self.c), np.inf)
        return highs.load(highs.new_highs(), self.c, (-free, free), self.A, self._row_bounds(self.b))

    def minimise(self, box: Box, valid: Box, margins: Array | None = None) -> Solution:
        """Within the `box`. The bound is over all points in the box `valid`."""
        model, rows = self._model, self.master.risk_rows
        model.changeColsBounds(len(self.c), np.arange(len(self.c)), *self.bounds(box))
        model.changeRowsBounds(len(rows), rows, np.full(len(rows), -np.inf), self.tightened(margins)[rows])
        work.count_subproblem(self.A.nnz)
        if not self._is_feasible(highs.try_to_solve, box):
            raise InfeasibleError
        solution = model.getSolution()
        v, z = np.array(solution.col_value), self._duals(solution)
        bound = self._lagrangian_bound(self.c, z, v, valid) * self.cost_unit + self.master.layout.program.offset
        return self.solution(v, z)._replace(bound=bound)

    def minimise_leaf(self, lower: Array, upper: Array) -> tuple[Array, float]:
        """The minimiser with the integers within these bounds, and a lower bound that is infinite if there is none."""
        master, model, integer = self.master, self._model, self.master.layout.integer
        if not self._has_leaf:
            model.changeColsBounds(len(self.c), np.arange(len(self.c)), *self.bounds(master.everywhere))
        solve, self._has_leaf = highs.solve_again if self._has_leaf else highs.try_to_solve, True
        model.changeColsBounds(len(integer), integer, lower, upper)
        work.count_subproblem(self.A.nnz)
        valid = master.implied[0].copy(), master.implied[1].copy()
        valid[0][integer], valid[1][integer] = lower, upper
        if (lower > upper).any() or not self._is_feasible(solve, valid):
            return np.empty(0), np.inf
        solution = model.getSolution()
        v = np.array(solution.col_value)
        bound = self._lagrangian_bound(self.c, self._duals(solution), v, valid)
        return (v * self.units)[: master.size], bound * self.cost_unit + master.layout.program.offset

    def _is_feasible(self, solve: Callable[[Any], bool], box: Box) -> bool:
        """HiGHS often ends without a status on a program that is infeasible and has free variables."""
        try:
            return solve(self._model)
        except UnboundedError:
            raise
        except SolverError:
            if not self.least_violation(box)[1]:
                raise
            return False

    def solution(self, v: Array, z: Array) -> Solution:
        master, duals = self.master, z * self.cost_unit / self.row_units
        value = float(self.c @ v) * self.cost_unit + master.layout.program.offset
        return Solution((v * self.units)[: master.size], value, duals[: master.linear], duals[master.risk_rows])

    def _duals(self, solution: Any) -> Array:
        z = -np.array(solution.row_dual)[: len(self.b)]
        z = np.where(self.is_equation, z, np.maximum(z, 0.0))
        return np.where(np.abs(z) > _NOISE * np.abs(z).max(initial=0.0), z, 0.0)

    def _lagrangian_bound(self, c: Array, z: Array, v: Array, valid: Box) -> float:
        """The minimum of  c'v + z'(A v - b)  over the box.

        A slope towards a missing bound makes that minus infinity. If all such slopes are tiny, the duals are refined.
        """
        floors = self.master.floors
        lower, upper = np.append(valid[0], floors), np.append(valid[1], np.full(len(floors), np.inf))
        for _ in range(_MAX_REFINEMENTS + 1):
            slope, sizes = c + self._transposed @ z, np.abs(c) + self._magnitudes @ np.abs(z)
            point = np.where(np.abs(slope) <= _FLAT * sizes, v, np.where(slope > 0, lower, upper) / self.units)
            if np.isfinite(point).all():
                rounding = 64 * EPSILON * (sizes @ np.abs(point) + np.abs(z) @ np.abs(self.b))
                return float(slope @ point - z @ self.b - rounding)
            is_tiny = np.abs(slope) <= _TINY * sizes.max()
            if not is_tiny[np.isinf(point)].all():
                break
            z = self._refined(z, slope, sizes, is_tiny & (sizes > 0) & (np.isinf(lower) | np.isinf(upper)))
        return -np.inf

    def _refined(self, z: Array, slope: Array, sizes: Array, columns: Mask) -> Array:
        """Each dual changes by a share of itself, by least squares, so that these columns' slopes vanish."""
        rows = np.flatnonzero(z)
        terms = self.A[rows].toarray()[:, columns] * z[rows, None] / sizes[columns]
        factors = 1 + np.linalg.lstsq(terms.T, -(slope / np.where(columns, sizes, 1.0))[columns])[0]
        refined = z.copy()
        refined[rows] *= np.where(factors > 1e-6, factors, 0.0)
        return refined

    def least_violation(self, box: Box) -> tuple[Array, bool]:
        """The point of the box that misses the rows least, and whether its duals prove that every one misses them."""
        count = len(self.b)
        mirrored: Sparse = sparse.vstack([self.A, -self.A[self.is_equation]])
        A: Sparse = sparse.hstack([mirrored, -np.ones((mirrored.shape[0], 1))], format="csr")
        b = np.append(self.b, -self.b[self.is_equation])
        lower, upper = self.bounds(box)
        lower[self.master.size :] = self.master.floors
        bounds = np.append(lower, 0.0), np.append(upper, np.inf)
        model = highs.load(highs.new_highs(), np.eye(1, A.shape[1], A.shape[1] - 1)[0], bounds, A, (b - np.inf, b))
        highs.solve_lp(model)
        solution = model.getSolution()
        v, duals = np.array(solution.col_value)[:-1], np.maximum(-np.array(solution.row_dual), 0.0)
        z = duals[:count]
        z[self.is_equation] -= duals[count:]
        z[np.abs(z) <= _NOISE * np.abs(z).max(initial=0.0)] = 0.0
        layout = self.master.layout
        valid = np.maximum(box[0], layout.lower), np.minimum(box[1], layout.upper)
        bound = self._lagrangian_bound(0 * self.c, z, v, valid)
        return (v * self.units)[: self.master.size], bound > 1e-10 * float(np.abs(z) @ np.abs(self.b))

    def minimise_integers(self, gap: float) -> tuple[Array | None, float]:
        """A point within `gap` of the optimum, unless time ran out before there was one; and a lower bound."""
        layout, scale = self.master.layout, highs.MILP_COST_SIZE / self.cost_unit
        model = highs.new_highs(highs.SMALL_MILP | {"mip_rel_gap": 0.0, "mip_abs_gap": gap * scale})
        cost, row_bounds = self.c * highs.MILP_COST_SIZE, self._row_bounds(self.b)
        highs.load(model, cost, self.bounds(self.master.everywhere), self.A, row_bounds, layout.integer)
        work.count_subproblem(self.A.nnz)
        highs.solve_milp(model)
        bound = model.getInfo().mip_dual_bound / scale
        bound += layout.program.offset - highs.MILP_MARGIN * (self.cost_unit + abs(bound))
        solution = model.getSolution()
        if not solution.value_valid:
            return None, -np.inf
        u = (np.array(solution.col_value) * self.units)[: self.master.size]
        u[layout.integer] = u[layout.integer].round()
        return u, bound
