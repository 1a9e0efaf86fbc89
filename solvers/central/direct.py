"""The central methods that hand a whole convex or mixed-integer program to a solver, through CVXPY.

The lower bound is the solver's, less a margin. The upper bound is not taken from the solver: the decision
is checked by the worst-case search, or by the constraint's own formula.
"""

import time
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np

from ...arrays import Array
from ...errors import InfeasibleError, SolverError, UnboundedError
from ...oracles.distribution import worst_distribution
from ...oracles.own import concave, convex
from ...oracles.own.goal import Goal
from ...oracles.programs.wasserstein import DroShare
from ...problems.ambiguity import Aim
from ...problems.custom import CustomLoss
from ...problems.sets import Polytope, lowest
from ..outcome import Limits, Outcome, Record, Status
from . import mixed
from .chance_forms import FORMS
from .reformulation import Dual, Model, mean_of, typical_sizes, values_at

_FLOOR = 1e-7
"""The absolute gap that is always good enough, in units of the cost's terms."""


class DirectMethod(ABC):
    """Solve the model and check its decision. One that just breaks a constraint is solved for again, tightened."""

    most_rounds: int
    cuts = 0

    def __init__(self, share: DroShare, aim: Aim | None, limits: Limits) -> None:
        self.problem, self.census, self.atoms = share.problem, share.survey(), share.atoms
        self.program, self.aim, self._limits = share.program(self.census), aim, limits
        decision, whole = self.problem.decision, list(self.problem.integer)
        sizes, self.size = typical_sizes(self.problem, self.census, self.atoms.points)
        sizes[whole], self._sizes = 1.0, sizes
        self.x: Any = cp.multiply(sizes, scaled := cp.Variable(decision.size, nonneg=bool((decision.lower >= 0).all())))
        self._whole = [cp.Variable(len(whole))] if whole else []
        self._domain = [
            *_within(scaled, decision.in_units(sizes)),
            *(self.x[whole] == integers for integers in self._whole),
        ]
        self.price, self.trace = 0.0, []
        self._least = lowest(aim.cost, decision.lower, decision.upper) if aim else self.program.least_cost
        self._best, self._upper, self._lower = None, np.inf, self._least
        self._unit = self._scale = (float(np.abs(aim.cost) @ sizes) or 1.0) if aim else self.size
        """The unit of the cost in the model, and the size of the cost's terms at the last solution."""
        self._depth = 0.0
        """How far below zero a constraint's risk is asked to stay."""

    @abstractmethod
    def model(self) -> Model: ...

    @abstractmethod
    def assess(self, x: Array, accuracy: float) -> float:
        """An upper bound on the risk of x."""

    def run(self, observe: Callable[[Record], None] = lambda record: None) -> Outcome:
        limits, deadline = self._limits, time.monotonic() + self._limits.seconds
        while len(self.trace) < (limits.rounds or self.most_rounds):
            try:
                x = self._solve(max(deadline - time.monotonic(), 1e-3))
            except InfeasibleError:
                if not self._depth:
                    return self._infeasible()
                x = None
            except UnboundedError:
                if self.cuts:
                    raise SolverError("the program over the first cuts is unbounded. Bound problem.decision.") from None
                return self.outcome(Status.UNBOUNDED)
            risk, size = (np.inf, 1.0) if x is None else self._check(x)
            observe(self._note(x, risk))
            if self._settled():
                return self.outcome(Status.OPTIMAL)
            if time.monotonic() >= deadline:
                return self.outcome(Status.TIME_LIMIT)
            if not (self._rescale() or self._tighten(risk, size) or self.cuts):
                return self.outcome(Status.FAILED)
        return self.outcome(Status.ROUND_LIMIT)

    def _note(self, x: Array | None, risk: float) -> Record:
        cost = float(self.aim.cost @ x) if self.aim and x is not None else risk
        shown = np.full(self.x.size, np.nan) if x is None else x
        self.trace.append(Record(len(self.trace) + 1, shown, cost, self.cuts, risk, np.nan, self._upper, self._lower))
        return self.trace[-1]

    def _settled(self) -> bool:
        if self._lower > self._upper + 1e-12 * self._scale:
            self._lower = self._least  # The check has refuted the solver.
        allowance = max(self._limits.tolerance * abs(self._upper), _FLOOR * self._scale)
        return self._upper - self._lower <= allowance < np.inf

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
        x = None if self._best is None else self._best[:-1]
        return replace(outcome, x=x, u=self._best, objective=self._upper, lower_bound=min(self._lower, self._upper))

    def _infeasible(self) -> Outcome:
        """With no constraint on the risk, only the decision's own set can be to blame."""
        try:
            if not self.aim:
                mixed.minimise(0.0, self._domain, self._whole, 1.0, np.inf)
                raise SolverError("the model is too badly scaled for Clarabel. Use exchange, or rescale the data.")
        except InfeasibleError:
            pass
        return self.outcome(Status.INFEASIBLE)

    def _solve(self, seconds: float) -> Array | None:
        (risk, constraints, whole), depth = self.model(), self._depth
        constraints, whole = (
            [*constraints, *self._domain, *([(risk + depth) / self.size <= 0] if self.aim else [])],
            [*whole, *self._whole],
        )
        if depth:  # The integers stay as they are.
            constraints, whole = [*constraints, *(integers == np.round(integers.value) for integers in whole)], []
        cost = self.aim.cost @ self.x if self.aim else risk
        if (
            bound := mixed.minimise(cost / self._unit, constraints, whole, self._limits.tolerance / 2, seconds)
        ) is None:
            return None
        x = _repaired(np.array(self.x.value), self.problem.decision, list(self.problem.integer))
        if self.aim:
            self._scale = float(np.abs(self.aim.cost) @ np.maximum(np.abs(x), 1e-3 * self._sizes)) or 1.0
        else:
            self._scale = max(self._size_at(x), self.size)
        self._lower = self._lower if depth else max(self._lower, bound * self._unit)
        return x

    def _check(self, x: Array) -> tuple[float, float]:
        """Offer x as a solution. Gives its risk, and the size of the loss's values."""
        size = self._size_at(x)
        risk = self.assess(x, self._limits.tolerance / 50 * min(size, abs(self._lower) + 1e-3 * size))
        cost = risk if not self.aim else float(self.aim.cost @ x) if risk <= 0 else np.inf
        if cost < self._upper and self.problem.decision.contains(x):
            self._best, self._upper = np.append(x, self.price), cost
        return risk, size

    def _size_at(self, x: Array) -> float:
        return max(float(np.abs(self.problem.loss.values(x, self.atoms.points)).mean()), 1e-3 * self.size)


def _within(x: Any, domain: Polytope) -> list[Any]:
    matrix, lower, upper = domain.as_rows()
    lengths = np.where(matrix.any(axis=1), np.abs(matrix).max(axis=1), 1.0)
    matrix, lower, upper, equal = matrix / lengths[:, None], lower / lengths, upper / lengths, lower == upper
    walls, bounds = Polytope.space(domain.size).with_rows(matrix[~equal], lower[~equal], upper[~equal]).half_spaces()
    return ([matrix[equal] @ x == upper[equal]] if equal.any() else []) + ([walls @ x <= bounds] if len(bounds) else [])


def _repaired(x: Array, domain: Polytope, whole: list[int]) -> Array:
    """A solver's point, moved onto the integers and into the rows that it misses by rounding."""
    x[whole] = np.round(x[whole])
    for _ in range(5):
        x = domain.clip(x) + 0.0
        if domain.contains(x):
            break
        values, free = domain.rows @ x, (x > domain.lower + 1e-7) & (x < domain.upper - 1e-7)
        free[whole] = False
        tight = (values < domain.row_lower + 1e-7) | (values > domain.row_upper - 1e-7)
        misses = np.clip(values, domain.row_lower, domain.row_upper) - values
        x[free] += np.linalg.lstsq(domain.rows[np.ix_(tight, free)], misses[tight])[0]
    return domain.clip(x)


class Reformulation(DirectMethod):
    most_rounds = 12

    def __init__(self, share: DroShare, aim: Aim | None, limits: Limits) -> None:
        super().__init__(share, aim, limits)
        if aim and aim.form in FORMS:
            self._form = FORMS[aim.form](self.problem, self.census, self.atoms, aim.margin)
            self._model, self.program.certified = self._form.model(self.x), True
        else:
            self._form, self._dual = None, Dual(self.problem, self.census, self.atoms, self.x)
            self._model = self._dual.model

    def model(self) -> Model:
        return self._model

    def assess(self, x: Array, accuracy: float) -> float:
        if self._form:
            return self._form.risk(x)
        if (
            self.problem.ball.split and self.problem.ball.radius
        ):  # No search serves this set, so the dual is solved again at x alone.
            risk, constraints, _ = Dual(self.problem, self.census, self.atoms, cp.Constant(x)).model
            value, margin, _ = convex.solve(cp.Problem(cp.Minimize(risk), constraints))
            return value + margin
        self.price = self._dual.price
        if found := _concave_mean(self, x):
            return found[1]
        # A solver's price can lie just below a kink, where the cost rises steeply.
        prices = np.unique(self.price * (1 + np.array([0.0, 1e-7, 1e-5])))
        return min(self.program.bound_at(x, float(price), accuracy) for price in prices)


class CuttingPlane(DirectMethod):
    """Algorithm 1 of Wang et al. Each cut is a whole distribution in the ball, beginning with its centre."""

    most_rounds = 300

    def __init__(self, share: DroShare, aim: Aim | None, limits: Limits) -> None:
        super().__init__(share, aim, limits)
        self._level, self._masses = cp.Variable(), self.atoms.weights / self.census.pooled.count
        self._constraints: list[Any] = []
        self._add(self.atoms.points, self._masses)

    def model(self) -> Model:
        return Model(self.size * self._level, self._constraints)

    def assess(self, x: Array, accuracy: float) -> float:
        if self.problem.ball.radius == 0:
            return self.program.bound_at(x, 0.0, accuracy)
        if found := _concave_mean(self, x):
            points, risk, self.price = found
            self._add(points, self._masses)
            return risk
        (moves,), self.price = worst_distribution(
            self.problem, self.census, [self.atoms], x, self.price, accuracy, lambda parts: parts[0]
        )
        staying = self._masses - np.bincount(moves.samples, moves.masses, len(self._masses))
        points, masses = np.vstack([self.atoms.points, moves.points]), np.append(staying, moves.masses)
        self._add(points[masses > 1e-15], masses[masses > 1e-15])
        return self.program.bound_at(x, self.price, accuracy)

    def _add(self, points: Array, masses: Array) -> None:
        scales = masses / (masses.max() * self.size)  # A tiny mass far away would otherwise ruin the solver's accuracy.
        levels = values_at(self.problem, self.x, points, scales)
        self._constraints.append(mean_of(levels, masses, self.problem.tail, scales) / self.size <= self._level)
        self.cuts += 1


def _concave_mean(method: DirectMethod, x: Array) -> tuple[Array, float, float] | None:
    """For the mean of one concave piece, the worst case is a single convex solve."""
    (points, weights), loss, ball, census = method.atoms, method.problem.loss, method.problem.ball, method.census
    if not (isinstance(loss, CustomLoss) and loss.concave and ball.radius) or method.problem.tail:
        return None
    goal = Goal(ball.supports(census)[0], points, ball, ball.units(census), 0.0)
    return concave.maximise_mean(loss.function, x, goal, weights / census.pooled.count)
