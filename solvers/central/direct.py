"""Whether a conic solver's lower bound covers every decision.

The solver stops once the slope that is left is below its tolerance, and the margin on its value weighs that slope by
the size of its own solution. That is wrong if the cost falls gently, and an optimum is very many steps away. Far rows,
columns that nearly cancel, and a cost that is nearly parallel to a constraint all do that.

What the central methods share that hand a whole convex or mixed-integer program to a solver, through CVXPY.

The lower bound is the solver's, less a margin. The upper bound is not taken from the solver: the decision
is checked by the worst-case search, or by the constraint's own formula.
"""

import operator
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace
from itertools import product
from typing import Any

import cvxpy as cp
import numpy as np

from ...common import deadline
from ...common.arrays import EPSILON, Array
from ...common.errors import InfeasibleError, SolverError, UnboundedError
from ...oracles.choice import why_no_oracle
from ...oracles.custom import concave, convex
from ...oracles.custom.inner_problem import InnerProblem
from ...oracles.wasserstein import LocalDro
from ...problems.ambiguity import DroProblem, RiskConstraint
from ...problems.losses.custom import CustomLoss
from ...problems.losses.loss import PiecewiseLoss
from ...problems.sets import Polytope, box_minimum, limit_to_widths, repair_point
from ...problems.sip import RoundingLevel
from ..outcome import Limits, Outcome, Record, Status, StoppingRule
from . import mixed_integer
from .dual import Model, typical_sizes

_MOST_STEPS = 1e5
_FLAT = 2e-15
"""A slope below this share of the steepest is only rounding."""


def is_well_scaled(problem: DroProblem, aim: RiskConstraint | None, points: Array, start: Array, basis: Array) -> bool:
    """The solver's variables are the steps d, with x = start + basis @ d."""
    loss, box = problem.loss, problem.decision.with_implied_bounds()
    if box.has_finite_box and (np.abs(np.linalg.pinv(basis)) @ (box.upper - box.lower)).max() < _MOST_STEPS:
        return True
    if isinstance(loss, PiecewiseLoss):
        plain, features = loss.in_features(points)
        homogeneous = np.column_stack([features, np.ones(len(features))])
        pieces = [homogeneous @ matrix[:-1].T for _, matrix in plain.bilinear_forms(len(start), 1.0)]
        tables = pieces
    else:
        trials = problem.decision.clip(start + np.vstack([basis.sum(axis=1), -basis.sum(axis=1)]) / len(start))
        pieces, tables = [np.vstack([loss.tangents(x, points)[1] for x in (start, *trials)])], [points]
    if any(map(_has_far_entries, tables)):
        return False

    steps = basis * (box.lower < box.upper)[:, None]
    steepness = np.array([np.linalg.norm(piece @ steps, axis=1).max() for piece in pieces])
    if ((steepness > 0) & (_MOST_STEPS * steepness < steepness.max())).any():
        return False
    others = np.vstack([box.rows, *([aim.cost] if aim else [])]) @ steps
    others /= np.maximum(np.linalg.norm(others, axis=1, keepdims=True), 1e-300)
    slopes = np.vstack([piece @ steps / len(piece) ** 0.5 for piece in pieces]) / (steepness.max() or 1.0)
    return not (_has_gentle_direction(slopes) or _has_gentle_direction(np.vstack([slopes, others])))


def _has_far_entries(table: Array) -> bool:
    medians = np.quantile(table, 0.5, axis=0, method="lower")
    for spreads, median in zip(np.abs(table - medians).T, medians, strict=True):
        spreads = spreads[spreads > 2 * _FLAT * abs(median)]
        if len(spreads) and spreads.max() > _MOST_STEPS * np.quantile(spreads, 0.25, method="lower"):
            return True
    return False


def _has_gentle_direction(slopes: Array) -> bool:
    values = np.linalg.svd(slopes, compute_uv=False)
    return bool(((values > _FLAT * values.max()) & (_MOST_STEPS * values < values.max())).any())


_COUNTLESS, _NEGLIGIBLE = 1e5, 1e-7


class DirectMethod(ABC):
    """Solve the model and check its decision. One that just breaks a constraint is solved for again, tightened."""

    most_rounds: int
    cuts = 0
    patience = 50
    """The rounds that it goes on for without progress."""

    def __init__(self, share: LocalDro, aim: RiskConstraint | None, limits: Limits) -> None:
        self.program = program = share.program(share.summary(), as_given=bool(aim))
        self.problem, self.census, self.atoms = (
            program.coordinates.problem,
            program.coordinates.statistics,
            program.atoms,
        )
        self.aim, self._limits, decision = aim, limits, self.problem.decision
        signed = isinstance(self.problem.loss, CustomLoss) and bool((decision.lower >= 0).all())
        self._start, self._basis, self.size = self._frame(signed)
        self._steps = cp.Variable(decision.size, nonneg=signed)
        self.x: Any = self._start + self._basis @ self._steps
        whole = [k for k in self.problem.integer if not self._can_be_rounded(k)]
        self._whole = [cp.Variable(len(whole))] if whole else []
        self._domain = _within(self._steps, decision.shifted(self._start), self._basis)
        self._domain += [self._basis[whole] @ self._steps == integers for integers in self._whole]
        self.price, self.trace = 0.0, []
        self._best, self._upper = None, np.inf
        self._lower = box_minimum(aim.cost, decision.lower, decision.upper) if aim else program.least_cost
        self._unit = self._scale = (float(np.abs(aim.cost @ self._basis).sum()) or 1.0) if aim else self.size
        """The unit of the cost in the model, and the size of the cost's terms at the last solution."""
        self._trusted = is_well_scaled(self.problem, aim, self.atoms.points, self._start, self._basis)
        """Whether the solver's lower bound counts as one."""
        self._claimed = -np.inf
        """The highest lower bound that the solver has given."""
        self._depth = 0.0
        """How far below zero a constraint's risk is asked to stay."""

    def _frame(self, signed: bool) -> tuple[Array, Array, float]:
        """Variables are only scaled where CVXPY must see their signs, and not mixed where some are whole."""
        start, basis, size = typical_sizes(*self.program.for_steps, self.atoms.points)
        basis, whole = limit_to_widths(self.problem.decision, basis), list(self.problem.integer)
        if not (signed or whole):
            return start, basis, size
        sizes = np.abs(basis).max(axis=1) + np.abs(start) * signed
        start[whole], sizes[whole] = np.round(start[whole]), np.maximum(sizes[whole], 1.0)
        return start * (not signed), np.diag(sizes), size

    def _can_be_rounded(self, k: int) -> bool:
        """Whether one more or less of a whole variable hardly counts. A solver would overlook it, and bound wrongly."""
        problem, step = self.problem, np.eye(len(self._start))[k]
        if self._basis[k, k] > _COUNTLESS or problem.decision.rows[:, k].any() or isinstance(problem.loss, CustomLoss):
            return bool(self._basis[k, k] > _COUNTLESS)
        less, more = (problem.loss.values(self._start + sign * step, self.atoms.points) for sign in (-1, 1))
        cheap = not self.aim or abs(self.aim.cost[k]) < np.abs(self.aim.cost @ self._basis).sum() * _NEGLIGIBLE
        return bool(cheap and np.abs(more - less).max() < self.size * _NEGLIGIBLE)

    @abstractmethod
    def model(self) -> Model: ...

    @abstractmethod
    def assess(self, x: Array, accuracy: float) -> float:
        """An upper bound on the risk of x."""

    def run(self, observe: Callable[[Record], None] = lambda record: None) -> Outcome:
        """That the problem is unbounded is only a suspicion, which the caller must check."""
        if self.program.domain_is_empty:
            return self.outcome(Status.INFEASIBLE)
        with deadline.limit(self._limits.seconds):
            try:
                return self.outcome(self._iterate(observe))
            except InfeasibleError as error:  # With no constraint on the risk, only whole numbers can be to blame.
                proven = (
                    _is_proven(error) and self._best is None and (self._trusted if self.aim else self._no_whole_point())
                )
                return self.outcome(Status.INFEASIBLE if proven else Status.FAILED)
            except UnboundedError:
                return self.outcome(Status.UNBOUNDED if self._lower == -np.inf else Status.FAILED)
            except (SolverError, np.linalg.LinAlgError):
                return self.outcome(Status.TIME_LIMIT if deadline.has_passed() else Status.FAILED)

    def _iterate(self, observe: Callable[[Record], None]) -> Status:
        while len(self.trace) < (self._limits.rounds or self.most_rounds):
            try:
                x = self._solve()
            except InfeasibleError:
                if not self._depth:
                    raise
                x = None
            risk, size = (np.inf, 1.0) if x is None else self._check(x)
            observe(self._note(x, risk))
            if self._best is not None and self._gap(self._best).is_met(self._lower):
                return Status.OPTIMAL
            if self._best is not None and self._gap(self._best).is_met(self._claimed):
                return Status.FAILED
            if deadline.has_passed():
                return Status.TIME_LIMIT
            if not (self._rescale() or self._tighten(risk, size) or self._is_gaining()):
                stuck = self._best is not None and self._gap(self._best).is_met(self._set_apart(self._best[:-1]), True)
                return Status.OPTIMAL if stuck else Status.FAILED
        return Status.ROUND_LIMIT

    def _set_apart(self, x: Array) -> float:
        """Near an optimum of zero the solver's margin is the whole gap. A whole x can be bounded without the solver."""
        if self._trusted and len(self.problem.integer) == len(x):
            (risk, constraints, whole), (points, weights) = self.model(), self.atoms
            constraints = [*constraints, *self._domain, *([risk / self.size <= 0] if self.aim else [])]
            cost = (self.aim.cost @ self.x if self.aim else risk) / self._unit
            own = self.aim.cost @ x if self.aim else np.average(self.problem.loss.values(x, points), weights=weights)
            floors = [float(own) - self._gap(np.append(x, self.price)).rounding.evaluation]
            for k, sign in product(range(len(x)), (1, -1)):
                if not self.problem.decision.lower[k] <= x[k] + sign <= self.problem.decision.upper[k]:
                    continue
                try:
                    apart = [*constraints, sign * (self.x[k] - x[k]) >= 1]
                    bound = mixed_integer.minimise(cost, apart, [*whole, *self._whole], self._limits.tolerance / 2)
                except InfeasibleError as error:
                    bound = np.inf if _is_proven(error) else None
                floors.append(-np.inf if bound is None else bound * self._unit)
            self._lower = max(self._lower, min(floors))
        return self._lower

    def _is_gaining(self) -> bool:
        """Whether there are cuts, and the last few have moved a bound by a fair part of the gap."""
        if not self.cuts or len(self.trace) <= self.patience:
            return bool(self.cuts)
        then, gap = self.trace[-1 - self.patience], self._upper - self._lower
        step = gap / 10 if gap < np.inf else 1e-6 * abs(self._lower) if self._lower > -np.inf else 0.0
        return self._upper + step < then.upper_bound or self._lower - step > then.lower_bound

    def _note(self, x: Array | None, risk: float) -> Record:
        cost = float(self.aim.cost @ x) if self.aim and x is not None else risk
        shown = np.full(self.x.size, np.nan) if x is None else self.program.decision(x)
        self.trace.append(Record(len(self.trace) + 1, shown, cost, self.cuts, risk, np.nan, self._upper, self._lower))
        return self.trace[-1]

    def _gap(self, u: Array) -> StoppingRule:
        rounding = self.program.rounding_level(u, self._upper)
        if self.aim:
            rounding = RoundingLevel(4 * EPSILON * float(np.abs(self.aim.cost) @ np.abs(u[:-1])), 0.0)
        return StoppingRule(self._upper, self._limits.tolerance, rounding)

    @property
    def program_serves(self) -> bool:
        """Whether the semi-infinite program is the same problem, so that another method could take over."""
        problem = self.problem
        special = problem.integer or problem.ball.split or (self.aim and self.aim.form != "cvar")
        return not (special or why_no_oracle(problem, self.atoms.points.shape[1]))

    def _rescale(self) -> bool:
        """Give the cost a new unit if its size has changed much, and say whether it had."""
        unit = min(max(abs(self._upper), self._scale / 100), self._scale)
        if changed := not 0.2 < unit / self._unit < 5:
            self._unit, self._depth = unit, 0.0
        return changed

    def _tighten(self, risk: float, size: float) -> bool:
        """Stay further inside a constraint that was only just broken, and say whether it was."""
        nearly = bool(self.aim) and 0 < risk <= self._limits.tolerance * size
        self._depth = 2 * (risk + self._depth) + 1e-9 * size if nearly else 0.0
        return nearly

    def outcome(self, status: Status) -> Outcome:
        outcome = Outcome(status, certified=self.program.certified, cuts=self.cuts, trace=self.trace)
        if status in (Status.INFEASIBLE, Status.UNBOUNDED):
            return outcome
        if self._best is None:
            return replace(outcome, lower_bound=self._lower)
        x = self.program.decision(self._best)
        return self._gap(self._best).finalise(replace(outcome, x=x, u=self._best, lower_bound=self._lower))

    def _no_whole_point(self) -> bool:
        try:
            mixed_integer.minimise(0.0, self._domain, self._whole, 1.0)
        except SolverError as error:
            return bool(self._whole) and isinstance(error, InfeasibleError) and _is_proven(error)
        return False

    def _solve(self) -> Array | None:
        (risk, constraints, whole), depth = self.model(), self._depth
        constraints = [*constraints, *self._domain, *([(risk + depth) / self.size <= 0] if self.aim else [])]
        whole = [*whole, *self._whole]
        if depth:  # The integers stay as they are.
            constraints, whole = [*constraints, *(integers == np.round(integers.value) for integers in whole)], []
        cost = (self.aim.cost @ self.x if self.aim else risk) / self._unit
        if (bound := mixed_integer.minimise(cost, constraints, whole, self._limits.tolerance / 2)) is None:
            return None
        x = self._snapped(np.array(self.x.value))
        if self.aim:
            self._scale = float(np.abs(self.aim.cost) @ (np.abs(x) + 1e-3 * np.abs(self._basis).max(axis=1))) or 1.0
        else:
            self._scale = max(self._size_at(x), self.size)
        if not depth:
            self._claimed = max(self._claimed, bound * self._unit)
            self._lower = max(self._lower, self._claimed) if self._trusted else self._lower
        return x

    def _snapped(self, x: Array) -> Array:
        """A solver's point, moved onto the integers and into the rows that it misses."""
        if not self.problem.integer:
            return self.program.coordinates.repair(x, self._basis)
        domain, whole = self.problem.decision, np.isin(np.arange(len(x)), self.problem.integer)
        inward = (np.where(whole, to(end), end) for to, end in ((np.ceil, domain.lower), (np.floor, domain.upper)))
        domain, near = domain.with_box(*inward), x
        for pull in [0.0, *np.sign(domain.rows) / 2, *-np.sign(domain.rows) / 2]:
            if domain.contains(
                near := repair_point(domain, np.where(whole, np.round(x - pull), x), self._basis * ~whole)
            ):
                break
        return self.program.coordinates.repair(near, 0 * self._basis) + 0.0

    def _check(self, x: Array) -> tuple[float, float]:
        """Offer x as a solution. Gives its risk, and the size of the loss's values."""
        size = self._size_at(x)
        risk = self.assess(x, self._limits.tolerance / 50 * min(size, abs(self._lower) + 1e-3 * size))
        cost = risk if not self.aim else float(self.aim.cost @ x) if risk <= 0 else np.inf
        if not self.program.certified and self._upper < self._lower:  # That was an estimate, and a wrong one.
            self._best, self._upper = None, np.inf
        if (
            cost < self._upper
            and self.program.coordinates.is_admissible(x)
            and not (x[list(self.problem.integer)] % 1).any()
        ):
            self._best, self._upper = np.append(x, self.price), cost
        return risk, size

    def _size_at(self, x: Array) -> float:
        return max(float(np.abs(self.problem.loss.values(x, self.atoms.points)).mean()), 1e-3 * self.size)

    def concave_mean(self, x: Array, accuracy: float) -> tuple[Array, float, float] | None:
        """For the mean of one concave piece, the worst case is a single convex solve."""
        (points, weights), loss, ball, census = self.atoms, self.problem.loss, self.problem.ball, self.census
        if not (isinstance(loss, CustomLoss) and loss.concave and ball.radius) or self.problem.tail:
            return None
        goal = InnerProblem(ball.supports(census)[0], points, ball, ball.units(census), 0.0)
        return concave.maximise_mean(loss.function, x, goal, weights / census.pooled.count, accuracy)


def _is_proven(error: InfeasibleError) -> bool:
    """HiGHS's branch and bound is taken on trust, as it is for a lower bound."""
    return not isinstance(error, convex.InfeasibleConeError) or error.checked


def _within(steps: Any, domain: Polytope, basis: Array) -> list[Any]:
    """Each row is scaled by its distance, if that is greater than its length."""
    matrix, lower, upper = domain.as_rows()
    matrix, equal = matrix @ basis, lower == upper
    walls, bounds = Polytope.space(domain.size).with_rows(matrix[~equal], lower[~equal], upper[~equal]).half_spaces()
    constraints = []
    for rows, ends, holds in ((matrix[equal], upper[equal], operator.eq), (walls, bounds, operator.le)):
        sizes = np.abs(np.column_stack([rows, 1e-2 * ends])).max(axis=1) + 1e-300
        constraints += [holds(rows / sizes[:, None] @ steps, ends / sizes)] if len(ends) else []
    return constraints
