"""`reformulation` for a decision model: its conic program and the dual of its risk terms, in one conic solve.

As in direct.py, the lower bound is the solver's, less a margin, and counts only if the problem is well scaled. The
upper bound is the cost of a point that the oracle has checked. A round is repeated if the working set has grown, if the
units were far off, or if the point only just missed a constraint, which is then tightened.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import cvxpy as cp
import numpy as np
from scipy import sparse

from ...common import deadline
from ...common.arrays import EPSILON, Array
from ...common.errors import InfeasibleError, SolverError, UnboundedError
from ...problems.ambiguity import Ball
from ...problems.clusters import Atoms
from ...problems.derived_models import ray_model
from ...problems.model import Model
from ...problems.sets import box_minimum
from ...problems.sip import RoundingLevel
from ...problems.statistics import SampleStatistics
from ..outcome import Limits, Outcome, Record, Status, StoppingRule
from . import mixed_integer
from .direct import MAX_CONDITION, has_outliers, is_ill_conditioned, is_proven
from .model_program import FEASIBILITY, ConicRows, balanced_sizes, cost_expression, has_gentle_direction
from .model_terms import DualSolution, TermsDual, WorkingSet

_MAX_ROUNDS = 300
_MAX_TIGHTENINGS = 8
_MAX_RESCALINGS = 4
_ZERO = 1e-7
"""The solvers cannot tell a cost from zero if it is below this share of the size of its terms."""
_UNTRUSTED = (
    "The model is badly scaled: its coefficients or samples differ by many orders of size, or nearly cancel. So the "
    "solver's claim cannot be trusted. Give the variables finite bounds, or rescale them."
)


class _Solution(NamedTuple):
    x: Array
    terms: DualSolution
    duals: Array | None


class _Incumbent(NamedTuple):
    x: Array
    prices: Array
    duals: Array | None


class ModelMethod:
    def __init__(self, model: Model, ball: Ball, statistics: SampleStatistics, atoms: Atoms, limits: Limits) -> None:
        self._search = _Search(model, WorkingSet(model.terms, ball, statistics, atoms), limits)
        self._limits = limits

    @property
    def trace(self) -> list[Record]:
        return self._search.trace

    def run(self, observe: Callable[[Record], None] = lambda record: None) -> Outcome:
        with deadline.limit(self._limits.seconds):
            try:
                return self.outcome(self._run(observe))
            except InfeasibleError as claim:
                if self._search.best:
                    return self.outcome(Status.FAILED)
                return self._without_optimum(Status.INFEASIBLE, is_proven(claim))
            except _RayFound:
                return self._without_optimum(Status.UNBOUNDED, True)
            except UnboundedError:
                return self._without_optimum(Status.UNBOUNDED, False)
            except (SolverError, np.linalg.LinAlgError):
                return self.outcome(Status.TIME_LIMIT if deadline.has_passed() else Status.FAILED)

    def outcome(self, status: Status) -> Outcome:
        return self._search.outcome(status)

    def _run(self, observe: Callable[[Record], None]) -> Status:
        """A relaxation may be unbounded where the model is not. The search for a ray then adds what it lacks.

        A solver may also stall on an unbounded problem, or call it unbounded although it has no feasible point.
        """
        search = self._search
        while True:
            try:
                return search.run(observe)
            except InfeasibleError:
                raise
            except SolverError as claim:
                count = len(search.working_set)
                has_ray = search.has_ray()
                if not has_ray and len(search.working_set) > count:
                    continue
                is_plausible = has_ray or not (search.working_set.has_cuts or search.lower > -np.inf)
                if not (is_plausible and search.has_feasible_point()):
                    raise SolverError("the model is not shown to be unbounded") from claim
                if has_ray:
                    raise _RayFound from claim
                raise

    def _without_optimum(self, status: Status, checked: bool) -> Outcome:
        certified = checked and self._search.is_well_scaled()
        notes = () if certified else (f"That the model is {status} is the solver's claim, which could not be checked.",)
        return Outcome(status, certified=certified, trace=self.trace, notes=notes)


class _RayFound(Exception):
    """The model has a feasible point, and a ray along which its cost falls."""


class _Search:
    """The rounds for one model. The searches for a ray and for a feasible point are further models."""

    def __init__(self, model: Model, working_set: WorkingSet, limits: Limits, sizes: Array | None = None) -> None:
        self._model = model
        self._program = program = model.program
        self._limits = limits
        self.working_set = working_set
        self._rows = rows = ConicRows(program)
        self._forms = working_set.standard_forms(model.terms)
        self._epigraphs = model.terms.epigraphs

        # A risk takes the place of its epigraph variable, unless that is in an equation or a nonlinear cone.
        is_inequality = (np.arange(len(program.b)) < rows.linear) & (rows.interior > 0)
        self._in_rows = abs(program.A[:, self._epigraphs])
        self._is_replaced = self._in_rows.T @ ~is_inequality == 0
        self._risk_rows = is_inequality & (self._in_rows @ self._is_replaced > 0)

        self._sizes = self._first_sizes() if sizes is None else sizes
        self._cost_size = self._cost_unit = self._size_of_cost(self._sizes)
        self._rescalings = self._tightenings = 0
        self._term_margins, self._row_margins = np.zeros(len(model.terms)), np.zeros(len(program.b))
        self._fixed_integers: Array | None = None
        # While the working set grows, it is cheaper to let the integers be fractions.
        self._is_relaxed = bool(program.integer) and not working_set.is_complete

        self._upper = np.inf
        self.lower = box_minimum(program.q, rows.lower, rows.upper) + program.offset
        self._solver_bound = -np.inf
        self._trusted: bool | None = None
        self.best: _Incumbent | None = None
        self.trace: list[Record] = []

    def run(self, observe: Callable[[Record], None] = lambda record: None, goal: float = -np.inf) -> Status:
        """It also ends at a point that costs less than the goal."""
        while len(self.trace) < (self._limits.rounds or _MAX_ROUNDS):
            count = len(self.working_set)
            try:
                solution = self._solve()
            except InfeasibleError:
                if not self._is_tightened:
                    raise
                break
            if solution is None:
                return Status.TIME_LIMIT if deadline.has_passed() else Status.FAILED
            excess = self._check(solution)
            x, cost = solution.x[self._model.decision], self._program.cost(solution.x)
            self.trace.append(
                Record(len(self.trace) + 1, x, cost, count, excess.max(), np.nan, self._upper, self.lower)
            )
            observe(self.trace[-1])

            if self._upper < goal or self._gap_is_met(self.lower):
                return Status.OPTIMAL
            if self._gap_is_met(self._solver_bound):  # The solver has no more to give, and is not trusted.
                break
            has_grown = len(self.working_set) > count
            if deadline.has_passed():
                if not (self._has_only_integers() and self._tighten(solution, excess)):
                    return Status.TIME_LIMIT
            elif not self._prepare_round(solution, excess, has_grown):
                break
        else:
            return Status.ROUND_LIMIT
        if self._gap_is_met(self.lower, stuck=True):
            return Status.OPTIMAL
        return Status.TIME_LIMIT if deadline.has_passed() else Status.FAILED

    def outcome(self, status: Status) -> Outcome:
        outcome = Outcome(status, lower_bound=self.lower, cuts=len(self.working_set), trace=self.trace)
        if status is Status.FAILED and self._trusted is False:
            outcome = replace(outcome, notes=(_UNTRUSTED,), explained=True)
        if self.best is None:
            return outcome
        x, prices, duals = self.best
        return self._stopping_rule().finalise(
            replace(outcome, x=x[self._model.decision], u=np.append(x, prices), duals=duals)
        )

    # One round

    @property
    def _is_tightened(self) -> bool:
        return bool(self._term_margins.any() or self._row_margins.any())

    def _solve(self) -> _Solution | None:
        program, whole = self._program, list(self._program.integer)
        scales = self._sizes.copy()
        scales[whole] = 1.0
        steps = cp.Variable(program.size)
        x = cp.multiply(scales, steps)
        term_units, row_units = self._sizes[self._epigraphs], self._rows.units(self._sizes)
        dual = TermsDual(self.working_set, self._forms, x, term_units)
        rows, cones = self._rows.constraints(x, row_units, self._row_margins)
        constraints = [*rows, *cones, *dual.constraints]
        constraints.append(dual.risks + self._term_margins / term_units <= steps[self._epigraphs])
        if self._fixed_integers is not None:
            constraints.append(steps[whole] == self._fixed_integers)
        integers = [steps[whole]] if whole and not self._is_relaxed and self._fixed_integers is None else []

        cost = cost_expression(program, x, self._sizes, self._cost_unit)
        bound = mixed_integer.minimise(cost, constraints, integers, self._limits.tolerance / 2)
        if bound is None:
            return None
        if not self._is_tightened:  # A tightened problem bounds nothing.
            self._solver_bound = max(self._solver_bound, bound * self._cost_unit)
            if self.is_well_scaled():
                self.lower = max(self.lower, bound * self._cost_unit)

        duals = np.concatenate([np.empty(0), *(row.dual_value for row in rows)]) * self._cost_unit / row_units
        point = np.asarray(x.value)
        if not self._is_relaxed:
            point = self._rows.repaired(point, self._sizes, ignored=self._risk_rows)
        return _Solution(point, dual.solution(), None if whole else duals)

    def _check(self, solution: _Solution) -> Array:
        """Offer its x as a solution. Returns how far each risk exceeds its epigraph variable."""
        x, epigraphs = solution.x.copy(), self._epigraphs
        units = self._sizes[epigraphs]
        accuracies = self._limits.tolerance / 50 * units * min(1.0, self._cost_unit / self._cost_size)
        risks, prices = self.working_set.separate(self._model.terms.at(x), solution.terms, accuracies)
        excess = risks - x[epigraphs] + np.where(self._is_replaced, 0.0, 2 * FEASIBILITY * units)
        self._short_terms = (excess > 0) & ~self._is_replaced | np.isinf(risks)
        x[epigraphs] = np.where(self._is_replaced & np.isfinite(risks), risks, x[epigraphs])

        self._allowances = self._rows.allowances(x, self._sizes)
        self._missed_rows = self._rows.missed(x, np.where(self._risk_rows, 0.0, self._allowances))
        self._short_terms |= self._in_rows.T @ (self._missed_rows & self._risk_rows) > 0
        is_feasible = not (self._is_relaxed or self._short_terms.any() or self._missed_rows.any())
        if is_feasible and self._program.cost(x) < self._upper:
            self._upper, self.best = self._program.cost(x), _Incumbent(x, prices, solution.duals)
        return excess

    def _prepare_round(self, solution: _Solution, excess: Array, has_grown: bool) -> bool:
        """Whether another round can help."""
        units = self._sizes[self._epigraphs]
        is_close = (excess <= self._limits.tolerance / 10 * units).all()
        if self._rescale(solution.x):
            self._loosen()
            return True
        if self._is_relaxed:
            self._is_relaxed = has_grown and not is_close
            return True
        has_missed = self._short_terms.any() or self._missed_rows.any()
        if has_grown and not (has_missed and is_close and self.working_set.has_cuts):
            self._loosen()
            return True
        if not has_missed:  # Only the solver's accuracy is lacking.
            return self._rescalings < 2 and self._rescale(solution.x, regardless=True)
        return self._tighten(solution, excess)

    def _has_only_integers(self) -> bool:
        """Whether the search has found integers, but no feasible point. One is worth finishing after the deadline."""
        return bool(self._program.integer) and not (self._is_relaxed or self.best)

    def _tighten(self, solution: _Solution, excess: Array) -> bool:
        """Widen the margins of what was missed, and hold the integers. Returns whether that can help."""
        units = self._sizes[self._epigraphs]
        if self._tightenings == _MAX_TIGHTENINGS or np.isinf(excess).any():
            return False

        self._tightenings += 1
        self._term_margins += self._short_terms * (
            2 * np.maximum(excess, 0.0) + self._term_margins + FEASIBILITY * units
        )
        self._row_margins += (self._missed_rows & ~self._risk_rows) * 4 * (self._row_margins + self._allowances)
        if self._program.integer:
            self._fixed_integers = solution.x[list(self._program.integer)]
        return True

    def _loosen(self) -> None:
        self._term_margins[:] = self._row_margins[:] = 0.0
        self._fixed_integers = None
        self._tightenings = 0

    def _stopping_rule(self) -> StoppingRule:
        assert self.best
        zero = _ZERO * self._cost_size
        rounding = 4 * EPSILON * self._size_of_cost(np.abs(self.best.x))
        return StoppingRule(
            self._upper, self._limits.tolerance, RoundingLevel(rounding, zero * (abs(self._upper) <= zero))
        )

    def _gap_is_met(self, lower: float, stuck: bool = False) -> bool:
        return self.best is not None and self._stopping_rule().is_met(lower, stuck)

    # Units

    def _size_of_cost(self, sizes: Array) -> float:
        program = self._program
        return float(sizes @ (abs(program.P) @ sizes / 2 + np.abs(program.q)) + abs(program.offset)) or 1.0

    def _first_sizes(self) -> Array:
        """From the rows, the pieces and the cost. A bound is often far off, so it only caps a size."""
        program, terms, rows = self._program, self._model.terms, self._rows
        coupled = np.flatnonzero((np.diff(program.A.indptr) > 1) | (np.arange(len(program.b)) >= rows.linear))
        count = len(terms.term_of)
        epigraphs = sparse.csr_array(sparse.eye_array(program.size + 1))[self._epigraphs[terms.term_of]]
        blocks = [self._forms, epigraphs, sparse.csr_array(sparse.hstack([program.A, program.b[:, None]]))[coupled]]
        groups = [
            np.repeat(np.arange(count), self._forms.shape[0] // count),
            np.arange(count),
            count + rows.cone_of[coupled],
        ]
        sizes = balanced_sizes(sparse.vstack(blocks, format="csr"), np.concatenate(groups))
        reach = np.maximum(np.abs(rows.lower), np.abs(rows.upper))
        sizes = np.clip(sizes, np.abs(np.clip(0.0, rows.lower, rows.upper)), np.where(reach > 0, reach, np.inf))
        sizes[list(program.integer)] = np.maximum(sizes[list(program.integer)], 1.0)
        return sizes

    def _rescale(self, x: Array, regardless: bool = False) -> bool:
        """Take the units from a solution if they were far off, and say whether they were."""
        found = np.abs(x)
        found[self._epigraphs] = self.working_set.sizes(self._model.terms.at(x))
        sizes = np.maximum(found, 1e-2 * self._sizes)
        cost_size = self._size_of_cost(np.maximum(found, 1e-3 * self._sizes))
        cost_unit = float(np.clip(abs(self._program.cost(x)), cost_size / 100, cost_size))
        ratios = found / self._sizes
        is_off = not 0.1 < cost_unit / self._cost_unit < 10 or ratios.max() > 100 or 1e-6 < ratios.max() < 1e-2
        if not (is_off or regardless) or self._rescalings == _MAX_RESCALINGS:
            return False
        self._rescalings += 1
        self._cost_size, self._cost_unit = cost_size, cost_unit
        if regardless or not 1e-2 <= ratios.max() <= 100:
            self._sizes, self._trusted = sizes, None
        return True

    def is_well_scaled(self) -> bool:
        """The test of `direct.is_well_scaled`: no optimum can be very many steps away, down a gentle slope."""
        if self._trusted is None:
            self._trusted = self._has_no_far_optimum()
        return self._trusted

    def _has_no_far_optimum(self) -> bool:
        program, rows, terms, sizes = self._program, self._rows, self._model.terms, self._sizes
        far = ~(rows.upper - rows.lower < MAX_CONDITION * sizes)
        far[self._epigraphs] = False
        if not far.any():
            return True
        steps = sparse.csr_array(sparse.diags_array(sizes))[:, np.flatnonzero(far)]

        multiplied = np.diff((terms.coefficients[:, :-1] @ steps).indptr).reshape(-1, terms.width)[:, :-1].any(axis=0)
        features = self.working_set.features[:, multiplied]
        standardised = (features - features.mean(axis=0)) / self.working_set.spread[multiplied]
        if features.size and (
            has_outliers(features) or (not self.working_set.ball.radius and is_ill_conditioned(standardised))
        ):
            return False

        term_units = np.repeat(sizes[self._epigraphs][terms.term_of], self._forms.shape[0] // len(terms.term_of))
        coupled = (np.diff(program.A.indptr) > 1) | (np.arange(len(program.b)) >= rows.linear)
        blocks = [
            sparse.diags_array(1 / term_units) @ self._forms[:, :-1],
            sparse.diags_array(coupled / rows.units(sizes)) @ program.A,
            sparse.diags_array(sizes / self._size_of_cost(sizes)) @ program.P,
            sparse.csr_array(program.q[None] / self._size_of_cost(sizes)),
        ]
        return not has_gentle_direction(sparse.vstack(blocks, format="csr") @ steps)

    # Unbounded models

    def has_feasible_point(self) -> bool:
        program = self._program
        free = replace(program, P=0 * program.P, q=0 * program.q, offset=0.0)
        return self._reaches(replace(self._model, program=free), np.inf)

    def has_ray(self) -> bool:
        least_fall = 1e-4 * float(np.abs(self._program.q) @ self._sizes)
        return self._reaches(ray_model(self._model, 100 * self._sizes), -least_fall)

    def _reaches(self, model: Model, goal: float) -> bool:
        search = _Search(model, self.working_set, self._limits._replace(rounds=None), self._sizes)
        search.run(goal=goal)
        return search._upper < goal
