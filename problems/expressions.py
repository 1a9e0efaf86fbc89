"""Values and subgradients of a user's function, written with CVXPY for many points at once."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np

from ..arrays import Array
from ..errors import InputError
from .sets import Polytope

_CHUNK = 512
_TRIALS = 6


@dataclass(frozen=True)
class UserFunction:
    """function(u, points) gives one value per row of points, or a list of such pieces, whose largest counts."""

    function: Callable[[Any, Any], Any]
    name: str

    def pieces(self, u: Any, points: Any) -> list[Any]:
        made = self.function(u, points)
        pieces = [cp.Constant(0.0) + piece for piece in (made if isinstance(made, list | tuple) else [made])]
        for piece in pieces:
            if piece.shape != (points.shape[0],) and not (piece.size == 1 == points.shape[0]):
                raise InputError(
                    f"{self.name} must give one value for each row of its points, shape ({points.shape[0]},), "
                    f"but gave shape {piece.shape}."
                )
        return pieces

    def values(self, u: Array, points: Array) -> Array:
        if not len(points):
            return np.empty(0)
        return self._finite(np.max([np.ravel(piece.value) for piece in self.pieces(cp.Constant(u), points)], axis=0), u)

    def tangents(self, u: Array, points: Array) -> tuple[Array, Array]:
        variable = cp.Variable(len(u), value=u)
        values, gradients = np.full(len(points), -np.inf), np.zeros((len(points), len(u)))
        for first in range(0, len(points), _CHUNK):
            rows = np.arange(first, min(first + _CHUNK, len(points)))
            for piece in self.pieces(variable, points[rows]):
                own = self._finite(np.ravel(piece.value), u)
                higher = own > values[rows]
                values[rows[higher]], gradients[rows[higher]] = own[higher], self._jacobian(piece, variable)[higher]
        return values, self._finite(gradients, u)

    def _jacobian(self, piece: Any, variable: cp.Variable) -> Array:
        try:
            gradient = piece.grad.get(variable, np.zeros((variable.size, piece.size)))
        except NotImplementedError as error:
            raise InputError(f"{self.name} uses a CVXPY atom that has no gradient. Write it with others.") from error
        gradient = gradient.toarray() if hasattr(gradient, "toarray") else gradient
        return (
            np.full((piece.size, variable.size), np.nan)
            if gradient is None
            else np.reshape(gradient, (-1, piece.size)).T
        )

    def _finite(self, values: Array, u: Array) -> Array:
        if not np.isfinite(values).all():
            raise InputError(f"{self.name} or its gradient is not finite at {u}. Bound the variables away from there.")
        return values

    def require_convex(self, domain: Polytope, trials: Array, points: Array) -> None:
        """Lower bounds rest on tangent planes, so both CVXPY's rules and a numerical check must agree."""
        variable = cp.Variable(domain.size, nonneg=bool((domain.lower >= 0).all()))
        if not all(piece.is_convex() for piece in self.pieces(variable, points)):
            raise InputError(f"{self.name} is not convex in the decision by CVXPY's rules.")
        tangents = [self.tangents(u, points) for u in trials]
        for (values, gradients), u in zip(tangents, trials, strict=True):
            for (others, _), other in zip(tangents, trials, strict=True):
                if (values + gradients @ (other - u) > others + 1e-8 * (1 + np.abs(values) + np.abs(others))).any():
                    raise InputError(f"{self.name}: CVXPY's gradient of it is not a subgradient. Use other atoms.")

    def is_concave_in_points(self, trials: Array, columns: int) -> bool:
        try:
            return all(
                piece.is_concave() for u in trials for piece in self.pieces(cp.Constant(u), cp.Variable((3, columns)))
            )
        except Exception:  # It does something to the points that CVXPY cannot follow, such as np.sin.
            return False


def modest_frame(domain: Polytope) -> tuple[Array, Array]:
    """A start well inside the bounds, and a step in each variable, for a function that may grow very fast."""
    origin = domain.clip(np.zeros(domain.size))
    steps = np.minimum((domain.upper - domain.lower) / 4, np.maximum(np.abs(origin), 1.0))
    return np.clip(origin, domain.lower + steps, domain.upper - steps), np.where(steps > 0, steps, 1.0)


def trial_points(domain: Polytope) -> Array:
    start, steps = modest_frame(domain)
    return domain.clip(start + steps * np.random.default_rng(0).uniform(-0.9, 0.9, (_TRIALS, domain.size)))
