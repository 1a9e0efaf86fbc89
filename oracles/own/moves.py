"""The moves of a goal's centres as the variables of a convex problem. No bound rests on how well it is solved."""

from typing import Any

import cvxpy as cp
import numpy as np

from ...arrays import Array
from ...errors import SolverError
from . import convex
from .goal import InnerProblem


class MoveVariables:
    def __init__(self, goal: InnerProblem, reach: float) -> None:
        """`reach` is about the longest distance that matters, and so the unit of the variables."""
        support, ball, (lower, upper) = goal.support, goal.ball, goal.boxes()
        self._goal, self.steps = goal, np.minimum((upper - lower).max(axis=0), reach * goal.units)
        self.shares = cp.Variable(goal.centres.shape)
        self.points = goal.centres + self.shares @ np.diag(self.steps)
        self.lengths = convex.row_norms(self.shares @ np.diag(self.steps / goal.units / reach), ball.norm)
        self.toll: Any = goal.price * reach**ball.order * self.lengths**ball.order if ball.has_budget else 0.0
        matrix, bounds = support.half_spaces()
        rooms, matrix = np.maximum(bounds - goal.centres @ matrix.T, 0.0), matrix * self.steps
        self._sizes = np.maximum(np.abs(matrix).max(axis=1), 1e-2 * rooms.max(axis=0)) + 1e-300
        walls = [self.shares @ (matrix.T / self._sizes) <= rooms / self._sizes] if len(matrix) else []
        self.constraints: list[Any] = walls + [self.lengths <= ball.radius / reach] * goal.confined

    def maximise(self, value: Any, *constraints: Any) -> Array | None:
        """The points, if the solver finds any."""
        try:
            convex.solve(cp.Problem(cp.Maximize(value), [*self.constraints, *constraints]))
        except SolverError:
            return None
        return self._goal.pull_inside(np.arange(len(self._goal.centres)), np.asarray(self.points.value))

    def row_prices(self) -> Array:
        """For each centre, the multipliers of the support's rows."""
        count = len(self._goal.support.rows)
        if not count:
            return np.empty((len(self._goal.centres), 0))
        return np.maximum(self.constraints[0].dual_value[:, :count], 0.0) / self._sizes[:count]
