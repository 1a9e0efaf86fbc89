"""The ledger for a problem in which the agents' costs must sum to at most zero, as in a chance constraint.

At first the agents minimise that sum, until it is below zero or proven to stay above. From then on the
sums of their planes are constraints on the objective. The multiplier of those constraints is a rate of
exchange, the same for all, and each restart tilts the agents' costs by the objective at that rate. So the
local steps and the messages are those of any other problem.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import ClassVar

import numpy as np

from ..arrays import Array
from ..problems.budget import RiskConstrainedProgram
from ..problems.form import HARD, Planes
from .ledger import BundleModel, Plan
from .messages import Report
from .penalty import Penalty

_MOST_ANCHORS = 24
_SAFETY = 1e-7
"""How far short of the boundary a point between two others stays, as a share of the way. It covers rounding."""


class ConstrainedBundleModel(BundleModel):
    kept: ClassVar = {**BundleModel.kept, "first": "_first", "anchors": "_anchors"}
    _term = HARD

    def __init__(self, program: RiskConstrainedProgram, agents: int, penalty: Penalty, tolerance: float) -> None:
        super().__init__(program, agents, penalty, tolerance)
        self._inner, self._slope = program.inner, program.slope
        self._first = BundleModel(program.inner, agents, penalty, tolerance)
        self._rate = program.scaling.scale / penalty.scale
        self._anchors = np.empty((0, self._size + 1))
        """Points known to be feasible, each followed by a bound on its sum. The deepest comes first."""
        self._enter(np.append(program.slope, [0.0, 0.0])[None], np.zeros((1, self._size)), 0)

    def record_bounds(self, total: Report, own_points: Sequence[Array]) -> float:
        if self.bounds.best is None:
            self._first.record_bounds(replace(total, lower_bound=-np.inf), own_points)
        return super().record_bounds(total, own_points)

    def plan(self, total: Report, own_minorants: Array) -> Plan:
        if self.bounds.best is not None:
            return super().plan(total, own_minorants)
        self._enter(total.minorants, own_minorants, HARD)
        self._forget_idle_planes()
        plan, self.precision = self._first.plan(total, own_minorants), self._first.precision
        if self._first.bounds.lower > 0:
            self.bounds.raise_lower(np.inf)
        return plan

    def _offer(self, u: Array, cost: float, lower: float) -> None:
        """The sum is convex, so it is at most zero for a known part of the way from an anchor to any point."""
        if cost <= 0:
            anchors = np.vstack([np.append(u, cost), self._anchors])
            self._anchors = anchors[[np.argmin(anchors[:, -1]), *range(min(len(anchors), _MOST_ANCHORS))]]
            points = [u]
        else:
            starts, sums = self._anchors[:, :-1], self._anchors[:, -1:]
            points = self._domain.clip(starts + (u - starts) * ((1 - _SAFETY) * sums / (sums - cost)))
        for point in filter(self._inner.is_admissible, points):
            self.bounds.offer_found(point, sum((self._slope * point).tolist()), lower)

    def _alternatives(self, y: Array) -> list[Array]:
        return self._inner.alternative_points(y, self.precision.progress)

    def _below_objective(self) -> Planes:
        sums = self._planes[self._planes.terms == HARD]
        return Planes(self._slope + self._rate * sums.slopes, self._rate * sums.offsets, sums.terms)
