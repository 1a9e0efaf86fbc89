"""Cutting planes in which each cut is a whole distribution: Algorithm 1 of Wang et al.

The model of the risk is the largest risk under the distributions found so far, beginning with the ball's centre.
Each round adds the worst distribution in the ball at the model's solution.
"""

from operator import itemgetter
from typing import Any

import cvxpy as cp
import numpy as np

from ...common.arrays import Array
from ...oracles.distribution import risk_under_plans, worst_distribution
from ...oracles.wasserstein import LocalDro
from ...problems.risk_constraint import RiskConstraint
from ..outcome import Limits
from .direct import DirectMethod
from .dual import RiskModel, loss_expression, risk_expression

_SUM_OF_ONE = itemgetter(0)
"""The network sum where one agent holds all the samples."""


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
