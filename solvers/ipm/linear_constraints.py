"""The bounds and rows on y, and their contribution to the KKT system.

In the symbols of kkt.py, let  D = z / s,  residual = b - A y - s,  and q be the right-hand side of (5) over s.
Equations (4) and (5) give

    ds = residual - A dy,    z + dz = q - D ds,

so that  S_k = m A'D A  and  r_k = m A'(q - D residual).  Every agent holds all the rows, and an equal share of m.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from ...common.arrays import Array
from ...problems.sets import Polytope
from ...problems.sip import AffineScaling
from .cones import Orthant
from .kkt import Gram


class LinearDirection(NamedTuple):
    ds: Array
    dz: Array
    inverse_alpha: Array


@dataclass(frozen=True)
class SlackDual:
    s: Array
    z: Array

    stored_as: ClassVar = {"s": "slacks", "z": "prices"}

    def advance(self, direction: LinearDirection, alpha: float) -> "SlackDual":
        return SlackDual(self.s + alpha * direction.ds, self.z + alpha * direction.dz)


class LinearConstraints:
    """A polytope as  A y <= b,  with y in the span of `null_space` if it has equations. A has rows of length one."""

    def __init__(self, domain: Polytope, scaling: AffineScaling, samples: float, agents: int) -> None:
        matrix, lower, upper = domain.as_rows()
        rows = matrix @ scaling.basis
        self._lengths = np.where(rows.any(axis=1), np.linalg.norm(rows, axis=1), 1.0)
        self._rows = rows / self._lengths[:, None]
        self._is_equation = lower == upper
        self.null_space = _null_space(self._rows[self._is_equation]) if self._is_equation.any() else None

        at_start = matrix @ scaling.start
        limits = np.append(upper - at_start, at_start - lower) / np.tile(self._lengths, 2)
        self._sides = np.flatnonzero(np.isfinite(limits) & ~np.tile(self._is_equation, 2))
        """Those of the upper sides, and then of the lower, that are inequalities."""
        self.A = np.vstack([self._rows, -self._rows])[self._sides]
        self.b = limits[self._sides]
        self.mass = max(1 / samples, 0.1 / max(len(self.b), 10)) / agents
        """This agent's share of m."""

    def start(self, y: Array, mu: float) -> SlackDual:
        """Centred, and well inside the orthant even where y is not feasible."""
        s = self.b - self.A @ y
        s = np.where(s > 0.02, s, 0.5)
        return SlackDual(s, mu / s)

    def domain_duals(self, duals: Array, gradient: Array) -> Array:
        """From the duals of A y <= b to those of the polytope's rows and bounds, which are positive at a lower side.

        Those of the equations cancel what the inequalities leave of the cost's gradient.
        """
        count = len(self._rows)
        by_side = np.zeros(2 * count)
        by_side[self._sides] = duals
        signed = by_side[count:] - by_side[:count]
        if self._is_equation.any():
            remainder = gradient - signed @ self._rows
            signed[self._is_equation] = np.linalg.lstsq(self._rows[self._is_equation].T, remainder)[0]
        return signed / self._lengths


class LinearKkt:
    """The `Contribution` of the linear constraints. Its right-hand side is q."""

    def __init__(self, constraints: LinearConstraints, variables: SlackDual, y: Array) -> None:
        self._A = constraints.A
        self._mass = constraints.mass
        self._s, self._z = variables.s, variables.z
        self._cone = Orthant(self._s, self._z)
        self._residual = constraints.b - self._A @ y - self._s
        self.cost = 0.0
        self.gap = self._mass * float(self._s @ self._z)
        self.degree = self._mass * len(self._s)

    def schur_terms(self) -> Iterator[Gram]:
        yield Gram(self._A, self._mass * self._cone.scaling)

    def rhs(self, mu: float = 0.0, affine: LinearDirection | None = None) -> Array:
        second_order = affine.ds * affine.dz if affine else 0.0
        return (mu - second_order) / self._s

    def stationarity_rhs(self) -> Array:
        return self._z + self._cone.scale(self._residual)

    def reduced_rhs(self, rhs: Array) -> Array:
        return self._mass * (rhs - self._cone.scale(self._residual)) @ self._A

    def direction(self, rhs: Array, dy: Array) -> LinearDirection:
        ds = self._residual - self._A @ dy
        dz = rhs - self._z - self._cone.scale(ds)
        return LinearDirection(ds, dz, self._cone.inverse_alpha(ds, dz))

    def second_order_gap(self, direction: LinearDirection) -> float:
        return self._mass * float(direction.ds @ direction.dz)


def _null_space(rows: Array) -> Array:
    _, singular_values, axes = np.linalg.svd(rows)
    rank = np.count_nonzero(singular_values > 1e-13)
    return axes[rank:].T
