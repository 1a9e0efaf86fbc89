"""The problem that the interior-point method solves, its KKT system, and the reduction of that to the shared variables.

The problem
-----------
All agents share y = (x, t, price): the decision, a CVaR's threshold if there is one, and the price of transport if
there is a budget. Sample i has the mass p_i and an epigraph variable v_i, which stay with its agent. With tail = 1 for
an expectation and c = (0, tail - 1, budget), the worst-case risk times `tail` is

    minimise    c'y + sum_i p_i v_i
    subject to  f_j(y) - v_i + s_j = 0,   s_j >= 0     for each epigraph constraint j of sample i     (dual p_i z_j)
                A y + s_A = b,            s_A >= 0                                                    (dual m z_A)
                E y = e

Each f_j is convex. It is a piece of the loss, either at the sample (a fixed constraint) or at the best point that the
sample can move to, less the price of getting there (a move). A CVaR adds the fixed constraint f_j = t. The constant m
only scales z_A.

In this package y, and with it c, is in the scaled coordinates of `AffineScaling`, where y = 0 meets E y = e. The same
variables in the problem's own units are called `point`.

The KKT system
--------------
With g_j and H_j the gradient and the Hessian of f_j, the central path at the barrier parameter mu is

    stationarity in y      c + sum_j p_i z_j g_j + m A'z_A + E'nu = 0
    stationarity in v_i    sum of z_j over the constraints of sample i = 1
    primal feasibility     the constraints above
    complementarity        z s = mu,   entry by entry

The sum of all the z s, weighted by p_i or m, is the `gap`. The sum of the weights is the `degree`: mu = gap / degree.
Newton's equations for a direction (dy, dv, ds, dz), where ' is a transpose, are

    (1)  sum_j p_i (z_j H_j dy + (z_j + dz_j) g_j) + m A'(z_A + dz_A) + E'nu = -c
    (2)  sum of dz_j over the constraints of sample i = 0
    (3)  f_j + g_j'dy - (v_i + dv_i) + s_j + ds_j = 0
    (4)  A (y + dy) + s_A + ds_A = b,    E dy = 0
    (5)  z ds + s dz + z s = sigma mu - dz_affine ds_affine

The predictor's right-hand side in (5) is zero, and gives the affine direction. The corrector's has the centring
parameter sigma, and the affine direction's second-order term, which is damped if the affine step is short.
As v_i occurs only in v_i + dv_i, it is never stored. A move has variables of its own, by which moves.py extends these
equations.

The reduced system
------------------
Only dy couples the samples. So each block of samples eliminates its own variables (epigraph.py), and so do the linear
constraints (linear_constraints.py). Each is a `Contribution` k, with a Schur complement S_k and a reduced right-hand
side r_k, and what is left of (1) is

    (sum_k S_k) dy + E'nu = -(c + sum_k r_k),    E dy = 0.

The sums run over all agents, and are all that they exchange of this system. Each agent then solves for dy, and
each contribution finds the rest of its direction by back-substitution.

The reduced system knows nothing else of a contribution, and a block knows of y only x, t and the price. So a further
risk term is further contributions, with their own t and price in y. A constraint on such a term sums over all samples:
its dual variable is shared as y is, and borders the reduced system with a row that is again a sum over the blocks.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from typing import Any, NamedTuple, Protocol

import numpy as np
from scipy.linalg.blas import dsyrk  # pyright: ignore[reportAttributeAccessIssue]
from scipy.linalg.lapack import dpotrf, dpotrs  # pyright: ignore[reportAttributeAccessIssue]

from ...common.arrays import Array, pack, unpack

_REGULARISATIONS = (1e-15, 1e-13, 1e-10, 1e-6)
"""Tried in turn on a diagonal of ones. Along a flat direction, rounding may leave no curvature, or less."""


class Gram(NamedTuple):
    """The matrix  sign * rows' diag(weights) rows,  with no negative weight."""

    rows: Array
    weights: Array
    sign: float = 1.0


class Contribution(Protocol):
    """Some rows of the KKT system at one iterate, whose variables meet all others only in y.

    It never changes, so its methods may be called in any order. A right-hand side is an array or a named tuple of
    them, and is affine in that of (5). A direction has `inverse_alpha`: 1 / alpha_max, for one constraint or for each.
    """

    cost: float
    gap: float
    degree: float

    def schur_terms(self) -> Iterator[Gram]:
        """Their sum is S_k."""
        ...

    def rhs(self, mu: float = 0.0, affine: Any = None) -> Any:
        """For  mu - dz_affine ds_affine  in (5)."""
        ...

    def stationarity_rhs(self) -> Any:
        """For the change of the duals that cancels the residual of stationarity in y, as if there were no other."""
        ...

    def reduced_rhs(self, rhs: Any) -> Array:
        """r_k."""
        ...

    def direction(self, rhs: Any, dy: Array) -> Any:
        """Of its own variables, by back-substitution."""
        ...

    def second_order_gap(self, direction: Any) -> float:
        """The sum of its dz ds, with the weights that they have in the gap."""
        ...


@dataclass(frozen=True)
class KktSystem:
    """One agent's contributions, added up. Right-hand sides and directions are lists, with an entry for each."""

    parts: Sequence[Contribution]
    size: int
    """Of y."""

    def cost_gap_degree(self) -> Array:
        return np.sum([(part.cost, part.gap, part.degree) for part in self.parts], axis=0)

    def schur_complement(self) -> Array:
        """Packed. BLAS adds each term in place, to one triangle."""
        terms = (term for part in self.parts for term in part.schur_terms() if term.weights.any())
        upper = np.zeros((self.size, self.size), order="F")
        for rows, weights, sign in terms:
            scaled = rows * np.sqrt(weights)[:, None]
            upper = dsyrk(sign, scaled.T, beta=1.0, c=upper, overwrite_c=True)
        return pack(upper.T)

    def rhs(self, mu: float = 0.0, affine: Sequence[Any] | None = None) -> list[Any]:
        directions = affine or [None] * len(self.parts)
        return [part.rhs(mu, direction) for part, direction in zip(self.parts, directions, strict=True)]

    def stationarity_rhs(self) -> list[Any]:
        return [part.stationarity_rhs() for part in self.parts]

    def reduced_rhs(self, rhs: Sequence[Any]) -> Array:
        return reduce(np.add, (part.reduced_rhs(each) for part, each in zip(self.parts, rhs, strict=True)))

    def directions(self, rhs: Sequence[Any], dy: Array) -> list[Any]:
        return [part.direction(each, dy) for part, each in zip(self.parts, rhs, strict=True)]

    def second_order_gap(self, directions: Sequence[Any]) -> float:
        return sum(part.second_order_gap(each) for part, each in zip(self.parts, directions, strict=True))


def corrector_rhs(sigma: float, weight: float, base: Any, centring: Any, second_order: Any) -> Any:
    """For  sigma mu - weight * dz_affine ds_affine  in (5), from those for zero, for mu and for -dz_affine ds_affine.

    Combining the reduced and the full sides alike, entry by entry, keeps their rounding errors in step.
    """
    if isinstance(base, tuple):
        return type(base)(*map(partial(corrector_rhs, sigma, weight), base, centring, second_order))
    return base + sigma * (centring - base) + weight * (second_order - base)


@dataclass(frozen=True)
class Factorisation:
    """The reduced system, ready to be solved:  L L' = diag(units) N'S N diag(units) + regularisation.

    The columns of N span the null space of E.
    """

    cholesky: Array | None
    """L, or None if there is none."""
    units: Array
    null_space: Array | None
    """N, or None if there are no equations."""

    def solve(self, residual: Array) -> Array:
        """The dy with  S dy + E'nu = -residual  and  E dy = 0.  It is NaN if there is none."""
        if self.cholesky is None:
            return np.nan * residual
        projected = residual if self.null_space is None else residual @ self.null_space
        if not len(projected):
            return np.zeros_like(residual)
        dy = -self.units * dpotrs(self.cholesky, self.units * projected, lower=True)[0]
        return dy if self.null_space is None else self.null_space @ dy


def factorise(triangle: Array, null_space: Array | None) -> Factorisation:
    """Unpacks S, projects it, scales its diagonal to one, and regularises it until it has a Cholesky factor."""
    matrix = unpack(triangle)
    if null_space is not None:
        matrix = null_space.T @ matrix @ null_space
    diagonal = np.abs(matrix.diagonal())
    units = 1 / np.sqrt(diagonal + 1e-24 * diagonal.max(initial=0.0))
    matrix *= np.outer(units, units)
    diagonal = matrix.diagonal().copy()
    for regularisation in _REGULARISATIONS:
        np.fill_diagonal(matrix, diagonal + regularisation)
        cholesky, failed = dpotrf(matrix.T, lower=True)
        if not failed and np.isfinite(cholesky.diagonal()).all():
            return Factorisation(cholesky, units, null_space)
    return Factorisation(None, units, null_space)
