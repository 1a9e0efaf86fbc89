"""Cutting planes in which each cut is a whole distribution."""

from collections.abc import Sequence
from typing import Any

import cvxpy as cp
import numpy as np

from ...common.arrays import Array
from ...oracles.distribution import risk_under_plans, worst_distribution
from ...oracles.wasserstein import LocalDro
from ...problems.ambiguity import RiskConstraint
from ..outcome import Limits
from .direct import DirectMethod
from .dual import Model, mean_of, values_at


def _only(parts: Sequence[Any]) -> Array:
    return parts[0]


class CuttingPlane(DirectMethod):
    """Algorithm 1 of Wang et al. Each cut is a whole distribution in the ball, beginning with its centre."""

    most_rounds = 300

    def __init__(self, share: LocalDro, aim: RiskConstraint | None, limits: Limits) -> None:
        super().__init__(share, aim, limits)
        self._level, self._masses = cp.Variable(), self.atoms.weights / self.census.pooled.count
        self._constraints: list[Any] = []
        self._add(self.atoms.points, self._masses)

    def model(self) -> Model:
        return Model(self.size * self._level, self._constraints)

    def assess(self, x: Array, accuracy: float) -> float:
        if self.problem.ball.radius == 0:
            return self.program.decision_upper_bound(x, 0.0, accuracy)
        if found := self.concave_mean(x, accuracy):
            points, risk, self.price = found
            self._add(points, self._masses)
            return risk
        (moves,), self.price = worst_distribution(
            self.problem, self.census, [self.atoms], x, self.price, accuracy, _only
        )
        staying = self._masses - np.bincount(moves.sources, moves.masses, len(self._masses))
        points, masses = np.vstack([self.atoms.points, moves.points]), np.append(staying, moves.masses)
        self._add(points[masses > 1e-15], masses[masses > 1e-15])
        bound = self.program.decision_upper_bound(x, self.price, accuracy)
        # A sampled search may miss what the one before it found.
        return (
            bound
            if self.program.certified
            else max(bound, risk_under_plans(self.problem, [self.atoms], [moves], x, _only))
        )

    def _add(self, points: Array, masses: Array) -> None:
        scales = masses / masses.max()  # A tiny mass far away would otherwise ruin the solver's accuracy.
        levels = values_at(self.problem, self.x, points, scales / self.size)
        self._constraints.append(mean_of(levels, masses, self.problem.tail, scales) <= self._level)
        self.cuts += 1
