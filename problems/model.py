"""A decision model: a conic program in x, some of whose variables bound worst-case risks from above.

    minimise    x'P x / 2 + q'x + offset
    subject to  A x + s = b,   s in the cones
                risk_r(x) <= x[epigraphs[r]]    for each risk term r

    risk_r(x) = sup over Q in the ball of the mean, or the CVaR, under Q of  max over the pieces k of r of  g_k(x, xi)
    g_k(x, xi) = (features(xi), 1) @ M_k @ (x, 1)

Each term takes its own worst case. Its epigraph variable stands for it in the cost and the constraints, which do not
get worse as that falls. The features are the sample itself, followed by any nonlinear functions of it.

In place of its pieces a term may have a second stage, as in second_stage.py.
"""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Protocol

import numpy as np

from ..common.arrays import EPSILON, Array, Indices
from .losses.loss import Loss
from .losses.max_affine import MaxAffine
from .second_stage import FixedStage, SecondStage, Sparse

ROW_TOLERANCE = 1e-11
MAX_PIECES = 1024
"""The most pieces that a term may have from writing out sums of maxima."""


@dataclass(frozen=True)
class Cones:
    """The rows of A in order, as CVXPY lays them out for Clarabel."""

    zero: int = 0
    nonnegative: int = 0
    second_order: tuple[int, ...] = ()
    """The size of each. Its first entry bounds the 2-norm of the others."""
    semidefinite: tuple[int, ...] = ()
    """The order of each."""
    exponential: int = 0
    power: tuple[float, ...] = ()
    """The exponent of each three-dimensional power cone."""

    @property
    def are_second_order(self) -> bool:
        """Whether there is nothing beyond equations, inequalities and second-order cones."""
        return not (self.semidefinite or self.exponential or self.power)

    @property
    def heads(self) -> Indices:
        """The first row of each second-order cone."""
        return self.zero + self.nonnegative + np.cumsum([0, *self.second_order])[:-1]

    @property
    def second_order_end(self) -> int:
        return self.zero + self.nonnegative + sum(self.second_order)


@dataclass(frozen=True)
class ConicProgram:
    """Its dual variables z, one for each row of A, have  P x + q + A'z = 0  where no risk term enters."""

    P: Sparse
    """Symmetric, with both triangles."""
    q: Array
    offset: float
    A: Sparse
    b: Array
    cones: Cones
    integer: tuple[int, ...] = ()
    """The entries of x that must be whole."""

    @property
    def size(self) -> int:
        return len(self.q)

    @cached_property
    def curvatures(self) -> Array:
        return self.P.diagonal()

    @cached_property
    def bounds(self) -> tuple[Array, Array]:
        """Those that equations and inequalities in a single entry of x state."""
        A, cones = self.A, self.cones
        rows = np.flatnonzero(np.diff(A.indptr)[: cones.zero + cones.nonnegative] == 1)
        rows = rows[A.data[A.indptr[rows]] != 0]
        columns, weights = A.indices[A.indptr[rows]], A.data[A.indptr[rows]]
        limits = self.b[rows] / weights + 0.0
        lower, upper = np.full(self.size, -np.inf), np.full(self.size, np.inf)
        from_below, from_above = (weights < 0) | (rows < cones.zero), (weights > 0) | (rows < cones.zero)
        np.maximum.at(lower, columns[from_below], limits[from_below])
        np.minimum.at(upper, columns[from_above], limits[from_above])
        return lower, upper

    def cost(self, x: Array) -> float:
        return float(x @ (self.P @ x / 2 + self.q) + self.offset)


class NonlinearFeatures(Protocol):
    """Functions of the sample alone, with which every piece is concave in the sample at every feasible x."""

    def __call__(self, points: Array) -> Array:
        """For each point, a row of their values."""
        ...

    def loss(self, forms: Array) -> Loss:
        """The function  xi -> max_k forms[k] @ (features(xi), 1),  for the searches that serve a user's loss.

        Its decision is one number, which it ignores.
        """
        ...


@dataclass(frozen=True)
class RiskTerms:
    coefficients: Sparse
    """The M_k, one below another."""
    term_of: Indices
    """For each piece its term, in rising order. Every term has a piece."""
    tails: Array
    """For each term, the share of the outcomes that its CVaR averages. It is 1 for a mean."""
    epigraphs: Indices
    """No piece depends on these entries of x."""
    nonlinear: NonlinearFeatures | None = None
    stages: dict[int, SecondStage] = field(default_factory=dict)
    """By term. Such a term is its second stage's optimum, and has the one piece zero."""

    def __len__(self) -> int:
        return len(self.tails)

    @property
    def width(self) -> int:
        """The length of (features, 1)."""
        return self.coefficients.shape[0] // len(self.term_of)

    @cached_property
    def starts(self) -> Indices:
        """The first piece of each term."""
        return np.searchsorted(self.term_of, np.arange(len(self)))

    def features(self, points: Array) -> Array:
        """For each point a row (features, 1)."""
        nonlinear = [self.nonlinear(points)] if self.nonlinear else []
        return np.column_stack([points, *nonlinear, np.ones(len(points))])

    def at(self, x: Array) -> "FixedTerms":
        x_and_one = np.append(x, 1.0)
        forms = (self.coefficients @ x_and_one).reshape(-1, self.width)
        sizes = (self._magnitudes @ np.abs(x_and_one)).reshape(-1, self.width)
        return FixedTerms(self, forms, 4 * EPSILON * sizes, {term: stage.at(x) for term, stage in self.stages.items()})

    @cached_property
    def _magnitudes(self) -> Sparse:
        return abs(self.coefficients)


@dataclass(frozen=True)
class FixedTerms:
    """The risk terms at one x, as functions of the sample."""

    terms: RiskTerms
    forms: Array
    """For each piece a row:  g_k(x, xi) = forms[k] @ (features(xi), 1)."""
    errors: Array
    """How far rounding can have moved each entry of the forms, or its product with a feature of size one."""
    stages: dict[int, FixedStage] = field(default_factory=dict)
    """The methods below know only the pieces."""

    def piece_values(self, points: Array) -> Array:
        """A row for each point, and a column for each piece."""
        return self.terms.features(points) @ self.forms.T

    def largest(self, of_pieces: Array) -> Array:
        """From a last axis over the pieces to one over the terms."""
        return np.maximum.reduceat(of_pieces, self.terms.starts, axis=-1)

    def values(self, points: Array) -> Array:
        """A row for each point, and a column for each term."""
        return self.largest(self.piece_values(points))

    def loss(self, term: int) -> Loss:
        """One term for the oracles of a single loss. Its decision is one number, which it ignores."""
        forms = self.forms[self.terms.term_of == term]
        if self.terms.nonlinear:
            return self.terms.nonlinear.loss(forms)
        count, columns = len(forms), self.terms.width - 1
        return MaxAffine(np.zeros((count, 1, columns)), forms[:, :-1], np.zeros((count, 1)), forms[:, -1])


@dataclass(frozen=True)
class Model:
    program: ConicProgram
    terms: RiskTerms
    decision: Indices
    """The entries of x that the user asked for. The rest are auxiliary."""
    names: list[str] = field(default_factory=list)
    """One for each of those."""
    term_names: list[str] = field(default_factory=list)
    row_tolerance: float = ROW_TOLERANCE
    """How far a distributed method may miss a linear row without a risk term, as a share of the sizes of its terms."""
    recourses: list[SecondStage] = field(default_factory=list)
    """Each `netdro.recourse` on its own. The first variables are the user's."""
