"""A second stage: a linear program that is solved once the decision x and the sample xi are known.

    Q(x, xi) = min  c'y   subject to   W y >= h(x, xi),  or = h(x, xi) in the equations,   lower <= y <= upper

    h_k(x, xi) = (xi, 1) @ M_k @ (x, 1)

It is convex in x, and in xi. It is infinite where no y is feasible, and is never minus infinity.
A sum of maxima is the simplest case: each maximum is a y that is at least each of its options.
"""

from dataclasses import asdict, dataclass, fields, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from ..common.arrays import Array, Indices, Mask, finite_or_none

Sparse = Any
"""A `scipy.sparse.csr_array`."""


@dataclass(frozen=True)
class StageProgram:
    """All but the right-hand side."""

    c: Array
    W: Sparse
    is_equation: Mask
    lower: Array
    upper: Array

    def only(self, rows: Indices, variables: Indices) -> "StageProgram":
        W = self.W[rows][:, variables]
        return StageProgram(self.c[variables], W, self.is_equation[rows], self.lower[variables], self.upper[variables])

    def recession(self) -> "StageProgram":
        """With every finite bound at zero. At a right-hand side d its value is the rate at which Q grows along d."""
        lower, upper = (np.where(np.isinf(bound), bound, 0.0) for bound in (self.lower, self.upper))
        return replace(self, lower=lower, upper=upper)

    def elastic(self, penalties: Array) -> "StageProgram":
        """Its only cost is for missing the rows, at so much a unit. So it is zero where this program is feasible."""
        from scipy import sparse

        identity: Sparse = sparse.csr_array(sparse.eye_array(len(penalties)))
        W = sparse.hstack([self.W, identity, -identity[:, self.is_equation]], format="csr")
        c = np.concatenate([np.zeros(len(self.c)), penalties, penalties[self.is_equation]])
        slacks = len(c) - len(self.c)
        lower, upper = np.append(self.lower, np.zeros(slacks)), np.append(self.upper, np.full(slacks, np.inf))
        return StageProgram(c, W, self.is_equation, lower, upper)

    @cached_property
    def is_sum_of_maxima(self) -> bool:
        """Whether each row and each bound limits a single y, from the side towards which its cost pushes it."""
        W, c = self.W, self.c
        if self.is_equation.any() or (np.diff(W.indptr) != 1).any():
            return False
        far_bounds = np.where(c > 0, self.upper, self.lower)
        return bool((W.data * c[W.indices] > 0).all() and c.all() and np.isinf(far_bounds).all())

    def components(self, links: Sparse | None = None) -> tuple[Indices, Indices]:
        """Labels for the rows and for the variables, by which the program falls apart into independent ones.

        Rows that have an entry in the same column of `links` stay together too.
        """
        from scipy import sparse
        from scipy.sparse.csgraph import connected_components

        edges = self.W if links is None else sparse.hstack([self.W, links], format="csr")
        _, labels = connected_components(sparse.block_array([[None, edges], [edges.T, None]]), directed=False)
        rows = self.W.shape[0]
        return labels[:rows], labels[rows : rows + len(self.c)]


@dataclass(frozen=True)
class SecondStage:
    program: StageProgram
    coefficients: Sparse
    """The M_k, one below another."""
    columns: int
    """The length of a sample."""

    def at(self, x: Array) -> "FixedStage":
        program, W = self.program, self.program.W
        rows = np.repeat(np.arange(W.shape[0]), np.diff(W.indptr))
        forms = (self.coefficients @ np.append(x, 1.0)).reshape(-1, self.columns + 1)
        return FixedStage(program.c, rows, W.indices, W.data, program.is_equation, program.lower, program.upper, forms)

    def sample_pattern(self) -> Mask:
        """Marks for each row the columns of the sample on which it depends at some x."""
        return np.diff(self.coefficients.indptr).reshape(-1, self.columns + 1)[:, :-1] > 0


@dataclass(frozen=True)
class FixedStage:
    """A second stage at one x. It holds only arrays, so a result and a checkpoint can store it."""

    c: Array
    rows: Indices
    columns: Indices
    values: Array
    """These three are the entries of W."""
    is_equation: Mask
    lower: Array
    upper: Array
    forms: Array
    """For each row of the program:  h_k(x, xi) = forms[k] @ (xi, 1)."""

    @cached_property
    def program(self) -> StageProgram:
        from scipy import sparse

        W = sparse.csr_array((self.values, (self.rows, self.columns)), (len(self.forms), len(self.c)))
        return StageProgram(self.c, W, self.is_equation, self.lower, self.upper)

    def as_stored(self) -> dict[str, Any]:
        """JSON has no infinity, so a missing bound is None."""
        bounds = {"lower": list(map(finite_or_none, self.lower)), "upper": list(map(finite_or_none, self.upper))}
        return asdict(self) | bounds

    @classmethod
    def from_stored(cls, stored: dict[str, Any]) -> Self:
        types = {"rows": int, "columns": int, "is_equation": bool}
        arrays = {each.name: np.array(stored[each.name], dtype=types.get(each.name, float)) for each in fields(cls)}
        arrays["lower"][np.isnan(arrays["lower"])] = -np.inf
        arrays["upper"][np.isnan(arrays["upper"])] = np.inf
        return cls(**arrays)
