"""A loss that the user wrote with CVXPY."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..arrays import Array
from .census import Moments
from .expressions import UserFunction, modest_frame, trial_points
from .loss import Loss
from .sets import Polytope

Constant = float | Callable[[Any], Any] | None
"""One number for all decisions, or a function of the decision."""


def constant_at(constant: Constant, x: Any) -> Any:
    value = constant(x) if callable(constant) else constant
    return float(getattr(value, "value", value) or 0.0) if isinstance(x, np.ndarray) else value


class CustomLoss(Loss):
    def __init__(
        self,
        function: Callable[[Any, Any], Any],
        decision: Polytope,
        columns: int,
        lipschitz: Constant = None,
        smoothness: Constant = None,
    ) -> None:
        """The constants are for the 2-norm, in the sample: that of the loss, and that of its gradient."""
        self.function, self.lipschitz, self.smoothness = UserFunction(function, "the loss"), lipschitz, smoothness
        self.concave = self.function.is_concave_in_points(trial_points(decision), columns)

    def try_out(self, decision: Polytope, points: Array) -> None:
        self.function.require_convex(decision, trial_points(decision), np.resize(points, (7, points.shape[1])))

    def values(self, x: Array, points: Array) -> Array:
        return self.function.values(x, points)

    def tangents(self, x: Array, points: Array) -> tuple[Array, Array]:
        return self.function.tangents(x, points)

    def guess(self, moments: Moments, blur: Array, domain: Polytope) -> tuple[Array, Array]:
        start, steps = modest_frame(domain)
        return start, np.diag(steps)
