"""A loss that the user wrote with CVXPY."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ...common.arrays import Array
from ..sets import Polytope, project
from ..statistics import Moments
from .expressions import CustomFunction, interior_start, trial_points
from .loss import Loss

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
        self.function = CustomFunction(function, "the loss", decision)
        self.lipschitz, self.smoothness = lipschitz, smoothness
        self.concave = self.function.is_concave_in_points(columns)
        self._nonnegative = self.function.is_nonnegative(columns)

    def validate(self, decision: Polytope, points: Array) -> None:
        self.function.require_convex(points)

    def values(self, x: Array, points: Array) -> Array:
        return self.function.values(x, points)

    def tangents(self, x: Array, points: Array) -> tuple[Array, Array]:
        return self.function.tangents(x, points)

    def term_size(self, x: Array, points: Array) -> float:
        return self.function.term_size(x, points)

    def lower_bound(self, decision: Polytope, moments: Moments) -> float:
        return 0.0 if self._nonnegative else -np.inf

    def initial_guess(self, moments: Moments, blur: Array, domain: Polytope) -> tuple[Array, Array]:
        """Modest steps, unless the gradients show that those would have very unequal or very small effects."""
        start, steps = interior_start(domain)
        start = project(domain, start, np.diag(steps))
        points = np.clip(moments.sigma_points(), moments.lower, moments.upper)
        values, gradients = zip(*(self.tangents(x, points) for x in [start, *trial_points(domain)[:2]]), strict=True)
        gradients, spread = np.concatenate(gradients) * steps * (domain.lower < domain.upper), float(np.std(values[0]))
        sizes = np.where(gradients.any(axis=0), np.sqrt(np.mean(gradients**2, axis=0)), np.inf)
        _, effects, axes = np.linalg.svd(gradients / sizes / len(gradients) ** 0.5)
        effects = np.pad(effects, (0, len(axes) - len(effects)))
        seen, used = effects > 1e-12, np.isfinite(sizes)
        if not used.any() or max(sizes[used].max(), spread) < 1e3 * sizes[used].min() * effects[seen].min():
            return start, np.diag(steps)
        unit = spread or float(sizes[used].min())
        return start, (steps * np.where(used, unit / sizes, 1.0))[:, None] * axes.T / np.where(seen, effects, 1.0)
