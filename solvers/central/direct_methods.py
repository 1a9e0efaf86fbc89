"""The two direct methods, which differ in their model of the risk, and their fallback. direct.py has their loop.

`Reformulation` solves the whole robust problem at once: its exact dual, or a form of a chance constraint.

`CuttingPlane` is Algorithm 1 of Wang et al., in which each cut is a whole distribution. Its model is the largest risk
under the distributions found so far, beginning with the ball's centre. Each round adds the worst distribution in the
ball at the model's solution.

If the solver of either breaks down, or makes an unproven claim, the exchange method takes over.
"""

from collections.abc import Callable
from dataclasses import replace
from operator import itemgetter
from typing import Any

import cvxpy as cp
import numpy as np

from ...common.arrays import Array
from ...oracles.custom import convex
from ...oracles.distribution import risk_under_plans, worst_distribution
from ...oracles.wasserstein import LocalDro
from ...problems.risk_constraint import RiskConstraint
from ..outcome import Limits, Outcome, Record, Status
from .chance_forms import FORMS
from .cutting import Exchange, central_program
from .direct import DirectMethod
from .dual import RiskModel, WassersteinDual, loss_expression, risk_expression

_SUM_OF_ONE = itemgetter(0)
"""The network sum where one agent holds all the samples."""
_PATIENCE = 5
"""A direct method that has a fallback gives up after so many rounds without progress."""
_NOTE = "The conic solver could not settle this problem, so the exchange method took over."


class Reformulation(DirectMethod):
    max_rounds = 12

    def __init__(self, local_problem: LocalDro, risk_constraint: RiskConstraint | None, limits: Limits) -> None:
        super().__init__(local_problem, risk_constraint, limits)
        self._form = None
        if risk_constraint and risk_constraint.form in FORMS:
            self._form = FORMS[risk_constraint.form](self.problem, self.statistics, self.atoms, risk_constraint.margin)
            self._model = self._form.model(self.x)
            self.program.certified = True  # A formula checks the decision, so the oracle's own limits do not count.
        else:
            self._dual = WassersteinDual(self.problem, self.statistics, self.atoms, self.x)
            self._model = self._dual.model

    def model(self) -> RiskModel:
        return self._model

    def risk_bound(self, x: Array, accuracy: float) -> float:
        if self._form:
            return self._form.risk(x)
        if self.problem.ball.splits_mass:
            # No oracle serves this set, so the dual is solved again at x alone.
            model = WassersteinDual(self.problem, self.statistics, self.atoms, cp.Constant(x)).model
            solution = convex.solve(cp.Problem(cp.Minimize(model.risk), model.constraints))
            return solution.value + solution.margin
        self.transport_price = self._dual.transport_price
        if worst := self.worst_concave_mean(x, accuracy):
            _, risk, _ = worst
            return risk
        # A solver's price can lie just below a kink, where the cost rises steeply.
        prices = np.unique(self.transport_price * (1 + np.array([0.0, 1e-7, 1e-5])))
        return min(self.program.decision_upper_bound(x, float(price), accuracy) for price in prices)


class CuttingPlane(DirectMethod):
    max_rounds = 300

    def __init__(self, local_problem: LocalDro, risk_constraint: RiskConstraint | None, limits: Limits) -> None:
        super().__init__(local_problem, risk_constraint, limits)
        self._level = cp.Variable()
        self._constraints: list[Any] = []
        self._add_cut(self.atoms.points, self.masses)

    def model(self) -> RiskModel:
        return RiskModel(self.loss_unit * self._level, self._constraints)

    def risk_bound(self, x: Array, accuracy: float) -> float:
        """The worst distribution that it finds on the way becomes a cut."""
        if self.problem.ball.radius == 0:
            return self.program.decision_upper_bound(x, 0.0, accuracy)
        if worst := self.worst_concave_mean(x, accuracy):
            points, risk, self.transport_price = worst
            self._add_cut(points, self.masses)
            return risk

        (plan,), self.transport_price = worst_distribution(
            self.problem, self.statistics, [self.atoms], x, self.transport_price, accuracy, _SUM_OF_ONE
        )
        unmoved = self.masses - np.bincount(plan.sources, plan.masses, len(self.masses))
        points = np.vstack([self.atoms.points, plan.points])
        masses = np.append(unmoved, plan.masses)
        self._add_cut(points[masses > 1e-15], masses[masses > 1e-15])
        bound = self.program.decision_upper_bound(x, self.transport_price, accuracy)
        if self.program.certified:
            return bound
        # A sampling oracle may miss what the call before it found.
        return max(bound, risk_under_plans(self.problem, [self.atoms], [plan], x, _SUM_OF_ONE))

    def _add_cut(self, points: Array, masses: Array) -> None:
        scales = masses / masses.max()  # A tiny mass far away would otherwise ruin the solver's accuracy.
        losses = loss_expression(self.problem, self.x, points, scales / self.loss_unit)
        self._constraints.append(risk_expression(losses, masses, self.problem.tail, scales) <= self._level)
        self.cuts += 1


class ExchangeFallback:
    """Runs a direct method, and then if need be the exchange method. Their rounds are counted as one run."""

    def __init__(self, direct: DirectMethod, local_problem: LocalDro, limits: Limits) -> None:
        self._direct = direct
        self._local_problem = local_problem
        self._limits = limits
        self._exchange: Exchange | None = None

    @property
    def trace(self) -> list[Record]:
        later = self._exchange.trace if self._exchange else []
        return [*self._direct.trace, *map(self._renumbered, later)]

    def _renumbered(self, record: Record) -> Record:
        return record._replace(round=len(self._direct.trace) + record.round)

    def run(self, observe: Callable[[Record], None] = lambda record: None) -> Outcome:
        direct = self._direct
        if direct.program.domain_is_empty or not direct.has_semi_infinite_form:
            return direct.run(observe)
        direct.patience = _PATIENCE
        outcome = direct.run(observe)
        rounds_left = self._limits.rounds and self._limits.rounds - len(direct.trace)
        if outcome.status in (Status.OPTIMAL, Status.TIME_LIMIT) or rounds_left == 0:
            return outcome

        program = central_program(self._local_problem, direct.risk_constraint)
        self._exchange = Exchange(program, self._limits._replace(rounds=rounds_left))
        if outcome.u is not None and not direct.risk_constraint:
            # The direct method has x and the price. The program has any CVaR threshold between the two.
            x = outcome.u[:-1]
            price = outcome.u[-1:] if direct.problem.ball.has_budget else []
            threshold = program.scaling.start[len(x) : program.shared_size - len(price)]
            self._exchange.warm_start(np.concatenate([x, threshold, price]), outcome.objective)
        outcome = self._exchange.run(lambda record: observe(self._renumbered(record)))
        return self.outcome(outcome.status)

    def outcome(self, status: Status) -> Outcome:
        if not self._exchange:
            return self._direct.outcome(status)
        outcome = self._exchange.outcome(status)
        no_optimum = status in (Status.INFEASIBLE, Status.UNBOUNDED)
        notes = outcome.notes if no_optimum else (*outcome.notes, _NOTE)
        return replace(outcome, trace=self.trace, notes=notes, fallback="exchange")
