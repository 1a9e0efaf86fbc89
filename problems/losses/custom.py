"""A loss that the user wrote with CVXPY."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ...common.arrays import Array
from ..sets import Polytope, project
from ..statistics import Moments
from .expressions import CustomFunction, interior_start, trial_points
from .loss import Constant, Loss


def constant_at(constant: Constant, x: Any) -> Any:
    """A number if x is an array, and perhaps a CVXPY expression if x is one."""
    value = constant(x) if callable(constant) else constant
    return float(getattr(value, "value", value) or 0.0) if isinstance(x, np.ndarray) else value


class CustomLoss(Loss):
    function: CustomFunction

    def __init__(
        self,
        function: Callable[[Any, Any], Any],
        decision: Polytope,
        columns: int,
        lipschitz: Constant = None,
        smoothness: Constant = None,
    ) -> None:
        self.function = CustomFunction(function, "the loss", decision)  # pyright: ignore[reportIncompatibleVariableOverride]
        self.lipschitz = lipschitz
        self.smoothness = smoothness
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

    def initial_guess(self, moments: Moments, displacement: Array, domain: Polytope) -> tuple[Array, Array]:
        """Modest steps along the axes. If those have very unequal or very small effects, the gradients are whitened."""
        start, steps = interior_start(domain)
        start = project(domain, start, np.diag(steps))
        points = np.clip(moments.sigma_points(), moments.lower, moments.upper)
        tangents = [self.tangents(x, points) for x in [start, *trial_points(domain)[:2]]]
        spread = float(np.std(tangents[0][0]))
        gradients = np.concatenate([slopes for _, slopes in tangents]) * steps * (domain.lower < domain.upper)

        sizes = np.where(gradients.any(axis=0), np.sqrt(np.mean(gradients**2, axis=0)), np.inf)
        used = np.isfinite(sizes)
        _, effects, axes = np.linalg.svd(gradients / sizes / len(gradients) ** 0.5)
        effects = np.pad(effects, (0, len(axes) - len(effects)))
        nonzero = effects > 1e-12
        if not used.any() or max(sizes[used].max(), spread) < 1e3 * sizes[used].min() * effects[nonzero].min():
            return start, np.diag(steps)

        unit = spread or float(sizes[used].min())
        steps = steps * np.where(used, unit / sizes, 1.0)
        return start, steps[:, None] * axes.T / np.where(nonzero, effects, 1.0)
