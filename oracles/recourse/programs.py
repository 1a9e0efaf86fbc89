"""Solving one second stage for many right-hand sides h. A solution's duals p give a plane below Q:

    Q(h') >= Q(h) + p @ (h' - h).

Where h is infeasible, the value is how far the rows must be missed, and the same plane is at most zero at every
feasible h'. HiGHS sees the program scaled so that its entries, right-hand sides and costs are near one.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import numpy as np
from scipy import sparse

from ...common import deadline, highs, work
from ...common.arrays import Array, Mask
from ...common.errors import SolverError
from ...common.matrices import Entries
from ...problems.second_stage import FixedStage, StageProgram

FEASIBILITY = 1e-9
"""How far a second stage may miss its rows in all, each as a share of its terms or of its unit."""
_OPTIONS = {"presolve": "off", "primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-9}
_SCALING_PASSES = 8
_COST_RANGE = 1e8
"""A cost that is further below the largest does not set the scale."""
_SPREAD = 100
"""How far below its unit a right-hand side may be."""
_VISIBLE = 1e-7


class Solutions(NamedTuple):
    """An entry or a row for each right-hand side."""

    values: Array
    duals: Array
    feasible: Mask


class StageSolver(Protocol):
    def solve(self, rhs: Array) -> Solutions: ...


SolverMaker = Callable[[Array, Mask], StageSolver]
"""From the typical size of each row's right-hand side, and which of them depend on the sample."""


def solver_maker(program: StageProgram) -> SolverMaker:
    if program.is_sum_of_maxima:
        maxima = SumOfMaxima(program)
        return lambda sizes, is_uncertain: maxima
    return Equilibration(program).solver


class SumOfMaxima:
    """Q = sum over the variables j of  max(c_j * (its bound), the largest of  c_j / W_kj * h_k  over its rows k)."""

    def __init__(self, program: StageProgram) -> None:
        W, c = program.W, program.c
        self._weights = c[W.indices] / W.data
        self._floors = c * np.where(c > 0, program.lower, program.upper)
        self._rows = [np.flatnonzero(W.indices == variable) for variable in range(len(c))]

    def solve(self, rhs: Array) -> Solutions:
        options = rhs * self._weights
        values, duals = np.zeros(len(rhs)), np.zeros(rhs.shape)
        every = np.arange(len(rhs))
        for rows, floor in zip(self._rows, self._floors, strict=True):
            if not len(rows):
                values += floor
                continue
            best = rows[options[:, rows].argmax(axis=1)]
            values += np.maximum(options[every, best], floor)
            duals[every, best] = self._weights[best] * (options[every, best] > floor)
        return Solutions(values, duals, np.ones(len(rhs), dtype=bool))

    @property
    def vertex_count(self) -> float:
        counts = [len(rows) + np.isfinite(floor) for rows, floor in zip(self._rows, self._floors, strict=True)]
        return float(np.exp2(min(np.log2(counts).sum(), 64)).round())

    def vertices(self) -> Array:
        """A row (p, constant) for each choice of options, so that Q(h) is the largest  p @ h + constant."""
        width = len(self._weights) + 1
        vertices = np.zeros((1, width))
        for rows, floor in zip(self._rows, self._floors, strict=True):
            options = np.zeros((len(rows) + np.isfinite(floor), width))
            options[np.arange(len(rows)), rows] = self._weights[rows]
            options[len(rows) :, -1] = floor
            vertices = (vertices[:, None] + options).reshape(-1, width)
        return vertices


class Equilibration:
    """Powers of two for the rows and the variables, by which the entries of W have a geometric mean of about one."""

    def __init__(self, program: StageProgram) -> None:
        self.program = program
        (height, width), (rows, columns, values) = program.W.shape, Entries.of(program.W)
        logs = np.log2(np.abs(values))
        in_row, in_column = (
            np.maximum(np.bincount(*each), 1) for each in ((rows, None, height), (columns, None, width))
        )
        of_rows, of_columns = np.zeros(height), np.zeros(width)
        for _ in range(_SCALING_PASSES):
            of_rows = np.bincount(rows, logs + of_columns[columns], height) / in_row
            of_columns = np.bincount(columns, of_rows[rows] - logs, width) / in_column
        self._row_units, self._units = np.exp2(of_rows.round()), np.exp2(of_columns.round())
        scaled = values * self._units[columns] / self._row_units[rows]
        self._W = sparse.csr_array((scaled, program.W.indices, program.W.indptr), program.W.shape)
        self._row_labels, self._labels = program.components()
        self._row_prices = np.zeros(height)
        np.maximum.at(self._row_prices, rows, np.abs(program.c[columns] / values))

    def solver(self, sizes: Array, is_uncertain: Mask) -> "SimplexSolver":
        """Each independent program has one more factor, which makes its uncertain right-hand sides about one.

        HiGHS's tolerance is absolute, and would let it ignore a small row. So none that matters may be far below one:
        none that is uncertain, and none whose size times its price is a visible part of the cost.
        """
        program, labels = self.program, self._row_labels
        stakes, sizes = sizes * self._row_prices, sizes / self._row_units
        matters = (sizes > 0) & (is_uncertain | (stakes > _VISIBLE * stakes[is_uncertain].max(initial=0.0)))
        largest, smallest = np.zeros(len(sizes) + len(program.c)), np.full(len(sizes) + len(program.c), np.inf)
        np.maximum.at(largest, labels, sizes * is_uncertain)
        np.minimum.at(smallest, labels[matters], sizes[matters])
        factors = np.minimum(np.where(largest > 0, largest, smallest), _SPREAD * smallest)
        factors[np.isinf(factors)] = 1.0
        factors = np.exp2(np.log2(factors).round())
        row_units, units = self._row_units * factors[self._row_labels], self._units * factors[self._labels]

        costs = np.abs(program.c * units)
        cost_unit = max(costs[costs > 0].min(), costs.max() / _COST_RANGE) if costs.any() else 1.0
        lower, upper = program.lower / units, program.upper / units
        scaled = StageProgram(program.c * units / cost_unit, self._W, program.is_equation, lower, upper)
        return SimplexSolver(scaled, row_units, units, cost_unit)


class SimplexSolver:
    """Each solve begins at the last one's basis."""

    def __init__(self, scaled: StageProgram, row_units: Array, units: Array, cost_unit: float) -> None:
        self.scaled = scaled
        self.row_units = row_units
        self.cost_unit = cost_unit
        self._units = units

    @cached_property
    def _model(self) -> "_Model":
        return _Model(self.scaled)

    @cached_property
    def _elastic_model(self) -> "_Model":
        return _Model(self.scaled.elastic(np.ones(len(self.row_units))))

    def solve(self, rhs: Array) -> Solutions:
        values, duals, feasible = np.empty(len(rhs)), np.empty(rhs.shape), np.empty(len(rhs), dtype=bool)
        solved: dict[bytes, tuple[float, list[float], bool]] = {}
        for index, h in enumerate(rhs / self.row_units):
            key = h.tobytes()
            if key not in solved:
                model = self._solved_model(h)
                solved[key] = model.value, model.solution.row_dual, model is self._model
            values[index], duals[index], feasible[index] = solved[key]
        work.count_subproblem(len(solved) * self.scaled.W.nnz)
        duals = np.where(self.scaled.is_equation, duals, np.maximum(duals, 0.0)) / self.row_units
        units = np.where(feasible, self.cost_unit, 1.0)
        return Solutions(values * units, duals * units[:, None], feasible)

    def minimisers(self, rhs: Array) -> Array:
        """A row y for each right-hand side, which is NaN if that is infeasible."""
        found = np.full((len(rhs), len(self._units)), np.nan)
        for index, h in enumerate(rhs / self.row_units):
            if self._solved_model(h) is self._model:
                found[index] = self._model.solution.col_value[: len(self._units)]
        return np.clip(found, self.scaled.lower, self.scaled.upper) * self._units + 0.0

    def _solved_model(self, h: Array) -> "_Model":
        """The program's own, or if that is infeasible, the elastic one."""
        deadline.check()
        if self._model.try_to_solve(h):
            return self._model
        elastic = self._elastic_model
        elastic.solve(h)
        y = np.array(elastic.solution.col_value[: len(self._units)])
        reached, terms = self.scaled.W @ y, abs(self.scaled.W) @ np.abs(y)
        reached = np.where(self.scaled.is_equation, reached, np.minimum(h, reached))
        if (np.abs(h - reached) / np.maximum(terms + np.abs(h), 1.0)).sum() > FEASIBILITY:
            return elastic
        self._model.solve(reached)
        return self._model


class _Model:
    """A program in HiGHS. It has one more variable, which is zero, as HiGHS does not solve a program without any."""

    def __init__(self, program: StageProgram) -> None:
        self._rows = np.arange(program.W.shape[0], dtype=np.int32)
        self._room = np.where(program.is_equation, 0.0, np.inf)
        bounds = np.append(program.lower, 0.0), np.append(program.upper, 0.0)
        row_bounds = np.zeros(len(self._rows)), self._room
        self._highs = highs.load(highs.new_highs(_OPTIONS), np.append(program.c, 0.0), bounds, program.W, row_bounds)
        self._is_started = False

    @property
    def value(self) -> float:
        return self._highs.getObjectiveValue()

    @property
    def solution(self) -> Any:
        return self._highs.getSolution()

    def try_to_solve(self, h: Array) -> bool:
        self._highs.changeRowsBounds(len(h), self._rows, h, h + self._room)
        solve, self._is_started = highs.solve_again if self._is_started else highs.try_to_solve, True
        return solve(self._highs)

    def solve(self, h: Array) -> None:
        """For a program that is known to be feasible."""
        if not self.try_to_solve(h):
            raise SolverError("HiGHS called a feasible second stage infeasible.")


def values_at(stage: FixedStage, points: Array) -> Array:
    """Q at each point. It is infinite where the second stage is infeasible."""
    rhs, sizes, is_uncertain = _right_hand_sides(stage, points)
    solutions = solver_maker(stage.program)(sizes, is_uncertain).solve(rhs)
    return np.where(solutions.feasible, solutions.values, np.inf)


def minimisers_at(stage: FixedStage, points: Array) -> Array:
    rhs, sizes, is_uncertain = _right_hand_sides(stage, points)
    return Equilibration(stage.program).solver(sizes, is_uncertain).minimisers(rhs)


def _right_hand_sides(stage: FixedStage, points: Array) -> tuple[Array, Array, Mask]:
    features = np.column_stack([points, np.ones(len(points))])
    typical = np.abs(features).max(axis=0, initial=0.0)
    return features @ stage.forms.T, row_sizes(stage, features, typical), np.abs(stage.forms[:, :-1]).sum(axis=1) > 0


def row_sizes(stage: FixedStage, features: Array, typical: Array) -> Array:
    """The size of each right-hand side's terms at the `typical` features, but not far above that at any of these."""
    at_each = np.abs(features) @ np.abs(stage.forms).T
    return np.minimum(np.abs(stage.forms) @ typical, _SPREAD * at_each.min(axis=0, where=at_each > 0, initial=np.inf))
