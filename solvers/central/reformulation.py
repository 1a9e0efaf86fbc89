"""The whole robust problem in one conic or mixed-integer solve: its exact dual, or a form of a chance constraint."""

import cvxpy as cp
import numpy as np

from ...common.arrays import Array
from ...oracles.custom import convex
from ...oracles.wasserstein import LocalDro
from ...problems.risk_constraint import RiskConstraint
from ..outcome import Limits
from .chance_forms import FORMS
from .direct import DirectMethod
from .dual import RiskModel, WassersteinDual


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
        if self.problem.ball.split and self.problem.ball.radius:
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
