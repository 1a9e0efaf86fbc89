"""What the direct methods share. Each hands a whole convex or mixed-integer model of the risk to a solver, by CVXPY:

    minimise risk(x),        or under a risk constraint        minimise cost @ x  subject to  risk(x) <= 0.

The lower bound is the solver's, less a margin, and counts only if the problem `is_well_scaled`. The upper bound is not
taken from that solve: the decision is checked by the separation oracle, by the constraint's formula, or by a solve at
that decision alone.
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
from ...problems.ambiguity import DroProblem
from ...problems.risk_constraint import RiskConstraint
from ...problems.sets import Polytope, box_minimum, limit_to_widths, repair_point
from ...problems.sip import RoundingLevel
from ..outcome import Limits, Outcome, Record, Status, StoppingRule
from . import mixed_integer
from .dual import RiskModel, typical_sizes

_HUGE_INTEGER = 1e5
"""An integer variable whose natural step is longer than this is solved for as a real one, and rounded."""
_NEGLIGIBLE = 1e-7
"""So is one for which a step of one changes the loss and the cost by less than this fraction."""
MAX_CONDITION = 1e5
"""The largest ratio of lengths or of slopes in a well-scaled problem."""
_FLAT = 2e-15
"""A slope below this fraction of the steepest is only rounding."""


class DirectMethod(ABC):
    """Solve the model and check its decision, until the bounds meet. A round is repeated for one of three reasons:
    the cost needs another unit, the risk constraint was only just broken, or new cuts are moving the bounds.
    """

    max_rounds: int
    cuts = 0
    patience = 50
    """The rounds that it goes on for without progress."""

    def __init__(self, local_problem: LocalDro, risk_constraint: RiskConstraint | None, limits: Limits) -> None:
        self.risk_constraint = risk_constraint
        self._limits = limits
        self.program = local_problem.program(local_problem.summary(), as_given=bool(risk_constraint))
        self.problem = self.program.coordinates.problem
        self.statistics = self.program.coordinates.statistics
        self.atoms = self.program.atoms
        self.masses = self.atoms.weights / self.statistics.pooled.count
        domain = self.problem.decision

        # The solver's variables are the steps d, with x = start + basis @ d.
        nonnegative = self.problem.loss.function is not None and bool((domain.lower >= 0).all())
        self._start, self._basis, self.loss_unit = self._choose_scaling(nonnegative)
        steps = cp.Variable(domain.size, nonneg=nonnegative)
        self.x: Any = self._start + self._basis @ steps
        whole = [k for k in self.problem.integer if not self._can_be_rounded(k)]
        self._integers = [cp.Variable(len(whole))] if whole else []
        self._domain_constraints = _polytope_constraints(steps, domain.shifted(self._start), self._basis)
        self._domain_constraints += [self._basis[whole] @ steps == integers for integers in self._integers]

        if risk_constraint:
            self._lower = box_minimum(risk_constraint.cost, domain.lower, domain.upper)
            self._cost_unit = float(np.abs(risk_constraint.cost @ self._basis).sum()) or 1.0
        else:
            self._lower = self.program.least_cost
            self._cost_unit = self.loss_unit
        self._cost_size = self._cost_unit
        """The size of the cost's terms at the last solution."""
        self._solver_bound = -np.inf
        """The highest lower bound that the solver has claimed."""
        self._trust_solver = is_well_scaled(self.problem, risk_constraint, self.atoms.points, self._start, self._basis)
        self._upper = np.inf
        self._best: Array | None = None
        """The incumbent x, followed by its price of transport."""
        self._margin = 0.0
        """How far below zero a constraint's risk is asked to stay."""
        self.transport_price = 0.0
        self.trace: list[Record] = []

    def _choose_scaling(self, nonnegative: bool) -> tuple[Array, Array, float]:
        """The basis is diagonal if CVXPY must see the signs of x, or if some of x is whole."""
        start, basis, loss_unit = typical_sizes(*self.program.scaling_inputs, self.atoms.points)
        basis = limit_to_widths(self.problem.decision, basis)
        whole = list(self.problem.integer)
        if not (nonnegative or whole):
            return start, basis, loss_unit
        sizes = np.abs(basis).max(axis=1) + np.abs(start) * nonnegative
        sizes[whole] = np.maximum(sizes[whole], 1.0)
        start[whole] = np.round(start[whole])
        return start * (not nonnegative), np.diag(sizes), loss_unit

    def _can_be_rounded(self, k: int) -> bool:
        """Whether one more or less of the integer x[k] hardly counts. A solver would overlook it, and bound wrongly."""
        loss, constraint = self.problem.loss, self.risk_constraint
        if self._basis[k, k] > _HUGE_INTEGER:
            return True
        if self.problem.decision.rows[:, k].any() or loss.function is not None:
            return False
        step = np.eye(len(self._start))[k]
        less = loss.values(self._start - step, self.atoms.points)
        more = loss.values(self._start + step, self.atoms.points)
        cheap = not constraint or abs(constraint.cost[k]) < np.abs(constraint.cost @ self._basis).sum() * _NEGLIGIBLE
        return bool(cheap and np.abs(more - less).max() < self.loss_unit * _NEGLIGIBLE)

    @abstractmethod
    def model(self) -> RiskModel:
        """Of the risk of `self.x`, or of a lower bound on it."""

    @abstractmethod
    def risk_bound(self, x: Array, accuracy: float) -> float:
        """An upper bound on the risk of x."""

    def worst_concave_mean(self, x: Array, accuracy: float) -> tuple[Array, float, float] | None:
        """The worst points, a bound on their mean loss, and the price, where one convex solve finds them.

        That is so for the mean of a single concave piece.
        """
        loss, ball = self.problem.loss, self.problem.ball
        if loss.function is None or not loss.concave or not ball.radius or self.problem.tail:
            return None
        support = ball.supports(self.statistics)[0]
        inner = InnerProblem(support, self.atoms.points, ball, ball.units(self.statistics), 0.0)
        return concave.maximise_mean(loss.function, x, inner, self.masses, accuracy)

    @property
    def has_semi_infinite_form(self) -> bool:
        """Whether `program` is the same problem, so that a cutting-surface method could solve it too."""
        problem = self.problem
        other_form = self.risk_constraint and self.risk_constraint.form != "cvar"
        if problem.integer or problem.ball.split or other_form:
            return False
        return not why_no_oracle(problem, self.atoms.points.shape[1])

    def run(self, observe: Callable[[Record], None] = lambda record: None) -> Outcome:
        """That the problem is unbounded is only a suspicion, which the caller must check."""
        if self.program.domain_is_empty:
            return self.outcome(Status.INFEASIBLE)
        with deadline.limit(self._limits.seconds):
            try:
                return self.outcome(self._iterate(observe))
            except InfeasibleError as error:
                return self.outcome(Status.INFEASIBLE if self._is_infeasible(error) else Status.FAILED)
            except UnboundedError:
                return self.outcome(Status.UNBOUNDED if self._lower == -np.inf else Status.FAILED)
            except (SolverError, np.linalg.LinAlgError):
                return self.outcome(Status.TIME_LIMIT if deadline.has_passed() else Status.FAILED)

    def outcome(self, status: Status) -> Outcome:
        outcome = Outcome(status, certified=self.program.certified, cuts=self.cuts, trace=self.trace)
        if status in (Status.INFEASIBLE, Status.UNBOUNDED):
            return outcome
        outcome = replace(outcome, lower_bound=self._lower)
        if self._best is None:
            return outcome
        outcome = replace(outcome, x=self.program.decision(self._best), u=self._best)
        return self._stopping_rule(self._best).finalise(outcome)

    def _iterate(self, observe: Callable[[Record], None]) -> Status:
        while len(self.trace) < (self._limits.rounds or self.max_rounds):
            try:
                x = self._solve()
            except InfeasibleError:
                if not self._margin:
                    raise
                x = None
            risk, loss_size = (np.inf, 1.0) if x is None else self._check(x)
            self._record(x, risk)
            observe(self.trace[-1])

            if self._gap_is_met(self._lower):
                return Status.OPTIMAL
            if self._gap_is_met(self._solver_bound):  # The solver has no more to give, and is not trusted.
                return Status.FAILED
            if deadline.has_passed():
                return Status.TIME_LIMIT
            if self._rescale_cost() or self._tighten(risk, loss_size) or self._is_progressing():
                continue
            if self._best is not None and self._trust_solver and len(self.problem.integer) == self.x.size:
                self._lower = max(self._lower, self._branching_bound(self._best[:-1]))
            return Status.OPTIMAL if self._gap_is_met(self._lower, stuck=True) else Status.FAILED
        return Status.ROUND_LIMIT

    def _whole_model(self) -> tuple[Any, list[Any], list[Any]]:
        """The objective, the constraints and the integer variables of the problem at the head of this module."""
        risk, constraints, integers = self.model()
        constraints = [*constraints, *self._domain_constraints]
        cost = risk
        if self.risk_constraint:
            constraints.append((risk + self._margin) / self.loss_unit <= 0)
            cost = self.risk_constraint.cost @ self.x
        return cost / self._cost_unit, constraints, [*integers, *self._integers]

    def _solve(self) -> Array | None:
        """The model's solution, or None if time ran out before there was one."""
        objective, constraints, integers = self._whole_model()
        if self._margin:  # The integers stay as they are.
            constraints += [variable == np.round(variable.value) for variable in integers]
            integers = []
        bound = mixed_integer.minimise(objective, constraints, integers, self._limits.tolerance / 2)
        if bound is None:
            return None

        x = self._repair(np.array(self.x.value))
        if self.risk_constraint:
            sizes = np.abs(x) + 1e-3 * np.abs(self._basis).max(axis=1)
            self._cost_size = float(np.abs(self.risk_constraint.cost) @ sizes) or 1.0
        else:
            self._cost_size = max(self._loss_size(x), self.loss_unit)
        if not self._margin:  # A tightened problem bounds nothing.
            self._solver_bound = max(self._solver_bound, bound * self._cost_unit)
            if self._trust_solver:
                self._lower = max(self._lower, self._solver_bound)
        return x

    def _repair(self, x: Array) -> Array:
        """A solver's point, moved onto the integers and into the rows that it misses."""
        if not self.problem.integer:
            return self.program.coordinates.repair(x, self._basis)
        domain = self.problem.decision
        whole = np.isin(np.arange(len(x)), self.problem.integer)
        lower = np.where(whole, np.ceil(domain.lower), domain.lower)
        upper = np.where(whole, np.floor(domain.upper), domain.upper)
        domain = domain.with_box(lower, upper)
        repaired = x
        # Round to the nearest, and failing that towards one side of each row in turn.
        for bias in [0.0, *np.sign(domain.rows) / 2, *-np.sign(domain.rows) / 2]:
            rounded = np.where(whole, np.round(x - bias), x)
            repaired = repair_point(domain, rounded, self._basis * ~whole)
            if domain.contains(repaired):
                break
        return self.program.coordinates.repair(repaired, 0 * self._basis) + 0.0  # That turns -0.0 into 0.0.

    def _check(self, x: Array) -> tuple[float, float]:
        """Offer x as a solution. Returns a bound on its risk, and the size of the loss's values."""
        loss_size = self._loss_size(x)
        accuracy = self._limits.tolerance / 50 * min(loss_size, abs(self._lower) + 1e-3 * loss_size)
        cost = risk = self.risk_bound(x, accuracy)
        if self.risk_constraint:
            cost = float(self.risk_constraint.cost @ x) if risk <= 0 else np.inf
        if not self.program.certified and self._upper < self._lower:  # That was an estimate, and a wrong one.
            self._best, self._upper = None, np.inf
        is_whole = not (x[list(self.problem.integer)] % 1).any()
        if cost < self._upper and self.program.coordinates.is_admissible(x) and is_whole:
            self._best, self._upper = np.append(x, self.transport_price), cost
        return risk, loss_size

    def _loss_size(self, x: Array) -> float:
        return max(float(np.abs(self.problem.loss.values(x, self.atoms.points)).mean()), 1e-3 * self.loss_unit)

    def _record(self, x: Array | None, risk: float) -> None:
        cost = float(self.risk_constraint.cost @ x) if self.risk_constraint and x is not None else risk
        x = np.full(self.x.size, np.nan) if x is None else self.program.decision(x)
        self.trace.append(Record(len(self.trace) + 1, x, cost, self.cuts, risk, np.nan, self._upper, self._lower))

    def _stopping_rule(self, u: Array) -> StoppingRule:
        if self.risk_constraint:
            rounding = RoundingLevel(4 * EPSILON * float(np.abs(self.risk_constraint.cost) @ np.abs(u[:-1])), 0.0)
        else:
            rounding = self.program.rounding_level(u, self._upper)
        return StoppingRule(self._upper, self._limits.tolerance, rounding)

    def _gap_is_met(self, lower: float, stuck: bool = False) -> bool:
        return self._best is not None and self._stopping_rule(self._best).is_met(lower, stuck)

    def _rescale_cost(self) -> bool:
        """Give the cost a new unit if its size has changed much, and say whether it had."""
        unit = min(max(abs(self._upper), self._cost_size / 100), self._cost_size)
        if 0.2 < unit / self._cost_unit < 5:
            return False
        self._cost_unit = unit
        self._margin = 0.0
        return True

    def _tighten(self, risk: float, loss_size: float) -> bool:
        """Stay further inside a risk constraint that was only just broken, and say whether it was."""
        just_broken = bool(self.risk_constraint) and 0 < risk <= self._limits.tolerance * loss_size
        self._margin = 2 * (risk + self._margin) + 1e-9 * loss_size if just_broken else 0.0
        return just_broken

    def _is_progressing(self) -> bool:
        """Whether there are cuts, and the last few have moved a bound by a fair part of the gap."""
        if not self.cuts:
            return False
        if len(self.trace) <= self.patience:
            return True
        gap = self._upper - self._lower
        if gap < np.inf:
            enough = gap / 10
        elif self._lower > -np.inf:
            enough = 1e-6 * abs(self._lower)
        else:
            enough = 0.0
        earlier = self.trace[-1 - self.patience]
        return self._upper + enough < earlier.upper_bound or self._lower - enough > earlier.lower_bound

    def _branching_bound(self, x: Array) -> float:
        """For an integer x: optimum >= min(cost of x, min over k of the optimum with |x'_k - x_k| >= 1).

        Near an optimum of zero the solver's margin is the whole gap. This bounds x itself without the solver.
        """
        domain = self.problem.decision
        if self.risk_constraint:
            cost = self.risk_constraint.cost @ x
        else:  # The mean over the samples is below any risk.
            cost = np.average(self.problem.loss.values(x, self.atoms.points), weights=self.atoms.weights)
        bounds = [float(cost) - self._stopping_rule(np.append(x, self.transport_price)).rounding.evaluation]

        objective, constraints, integers = self._whole_model()  # With no margin, as the last round tightened nothing.
        for k, sign in product(range(len(x)), (1, -1)):
            if not domain.lower[k] <= x[k] + sign <= domain.upper[k]:
                continue
            try:
                branch = [*constraints, sign * (self.x[k] - x[k]) >= 1]
                bound = mixed_integer.minimise(objective, branch, integers, self._limits.tolerance / 2)
            except InfeasibleError as error:
                bound = np.inf if is_proven(error) else None
            bounds.append(-np.inf if bound is None else bound * self._cost_unit)
        return min(bounds)

    def _is_infeasible(self, claim: InfeasibleError) -> bool:
        if not is_proven(claim) or self._best is not None:
            return False
        if self.risk_constraint:
            return self._trust_solver
        try:  # With no constraint on the risk, only the integers can be to blame.
            mixed_integer.minimise(0.0, self._domain_constraints, self._integers, 1.0)
        except SolverError as error:
            return bool(self._integers) and isinstance(error, InfeasibleError) and is_proven(error)
        return False


def is_proven(claim: InfeasibleError) -> bool:
    """A conic solver's certificate is checked. HiGHS's branch and bound is taken on trust, as for a lower bound."""
    return not isinstance(claim, convex.InfeasibleConeError) or claim.checked


def _polytope_constraints(steps: Any, domain: Polytope, basis: Array) -> list[Any]:
    """basis @ steps lies in the domain. Each row is scaled by its distance, if that is much greater than its length."""
    matrix, lower, upper = domain.as_rows()
    matrix = matrix @ basis
    equal = lower == upper
    normals, bounds = Polytope.space(domain.size).with_rows(matrix[~equal], lower[~equal], upper[~equal]).half_spaces()
    constraints = []
    for rows, rhs, relation in ((matrix[equal], upper[equal], operator.eq), (normals, bounds, operator.le)):
        if len(rhs):
            scales = np.abs(np.column_stack([rows, 1e-2 * rhs])).max(axis=1) + 1e-300
            constraints.append(relation(rows / scales[:, None] @ steps, rhs / scales))
    return constraints


def is_well_scaled(
    problem: DroProblem, risk_constraint: RiskConstraint | None, points: Array, start: Array, basis: Array
) -> bool:
    """Whether a conic solver's lower bound covers every decision, if its variables are the d of x = start + basis @ d.

    The solver stops once the dual residual is below its tolerance, and the margin on its value weighs that residual by
    the size of its own solution. That is wrong if the cost falls gently, and an optimum is very many steps away.
    Outliers, columns that nearly cancel, and a cost that is nearly parallel to a constraint all do that.
    """
    loss = problem.loss
    domain = problem.decision.with_implied_bounds()
    if domain.has_finite_box and (np.abs(np.linalg.pinv(basis)) @ (domain.upper - domain.lower)).max() < MAX_CONDITION:
        return True

    # For each piece, the gradients in x at all the points.
    if loss.piecewise:
        loss, features = loss.piecewise.in_features(points)
        homogeneous = np.column_stack([features, np.ones(len(features))])
        gradients = [homogeneous @ matrix[:-1].T for _, matrix in loss.bilinear_forms(len(start), 1.0)]
        outliers = any(map(has_outliers, gradients))
    else:
        trials = problem.decision.clip(start + np.vstack([basis.sum(axis=1), -basis.sum(axis=1)]) / len(start))
        gradients = [np.vstack([loss.tangents(x, points)[1] for x in (start, *trials)])]
        outliers = has_outliers(points)
    if outliers:
        return False

    steps = basis * (domain.lower < domain.upper)[:, None]
    steepest = np.array([np.linalg.norm(piece @ steps, axis=1).max() for piece in gradients])
    if ((steepest > 0) & (MAX_CONDITION * steepest < steepest.max())).any():
        return False
    slopes = np.vstack([piece @ steps / len(piece) ** 0.5 for piece in gradients]) / (steepest.max() or 1.0)
    rows = np.vstack([domain.rows, risk_constraint.cost]) if risk_constraint else domain.rows
    rows = rows @ steps
    rows /= np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), 1e-300)
    return not (is_ill_conditioned(slopes) or is_ill_conditioned(np.vstack([slopes, rows])))


def has_outliers(table: Array) -> bool:
    """Whether an entry is vastly further from its column's median than the lower quartile of such distances."""
    medians = np.quantile(table, 0.5, axis=0, method="lower")
    for distances, median in zip(np.abs(table - medians).T, medians, strict=True):
        distances = distances[distances > 2 * _FLAT * abs(median)]
        if len(distances) and distances.max() > MAX_CONDITION * np.quantile(distances, 0.25, method="lower"):
            return True
    return False


def is_ill_conditioned(matrix: Array) -> bool:
    """Whether a singular value is tiny, and yet too large to be a rounded zero."""
    values = np.linalg.svd(matrix, compute_uv=False)
    return bool(((values > _FLAT * values.max()) & (MAX_CONDITION * values < values.max())).any())
