"""The whole robust problem in one conic or mixed-integer solve."""

import cvxpy as cp
import numpy as np

from ...common.arrays import Array
from ...oracles.custom import convex
from ...oracles.wasserstein import LocalDro
from ...problems.ambiguity import RiskConstraint
from ..outcome import Limits
from .chance_forms import FORMS
from .direct import DirectMethod
from .dual import Dual, Model


class Reformulation(DirectMethod):
    most_rounds = 12

    def __init__(self, share: LocalDro, aim: RiskConstraint | None, limits: Limits) -> None:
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
        if self.problem.ball.split and self.problem.ball.radius:
            # No search serves this set, so the dual is solved again at x alone.
            risk, constraints, _ = Dual(self.problem, self.census, self.atoms, cp.Constant(x)).model
            value, margin, _ = convex.solve(cp.Problem(cp.Minimize(risk), constraints))
            return value + margin
        self.price = self._dual.price
        if found := self.concave_mean(x, accuracy):
            return found[1]
        # A solver's price can lie just below a kink, where the cost rises steeply.
        prices = np.unique(self.price * (1 + np.array([0.0, 1e-7, 1e-5])))
        return min(self.program.decision_upper_bound(x, float(price), accuracy) for price in prices)
