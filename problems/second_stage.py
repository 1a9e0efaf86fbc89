"""A second stage: a linear program that is solved once the decision x and the sample xi are known.

    Q(x, xi) = min  c'y   subject to   W y >= h(x, xi),  or = h(x, xi) in the equations,   lower <= y <= upper

    h_k(x, xi) = (xi, 1) @ M_k @ (x, 1)

It is convex in x, and in xi. It is infinite where no y is feasible, and is never minus infinity.
A sum of maxima is the simplest case: each maximum is a y that is at least each of its options.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from ..common.arrays import Array, Indices, Mask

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
        return FixedStage(self.program, (self.coefficients @ np.append(x, 1.0)).reshape(-1, self.columns + 1))

    def sample_pattern(self) -> Mask:
        """Marks for each row the columns of the sample on which it depends at some x."""
        return np.diff(self.coefficients.indptr).reshape(-1, self.columns + 1)[:, :-1] > 0


@dataclass(frozen=True)
class FixedStage:
    """A second stage at one x. It holds only numbers, so a result can store it."""

    program: StageProgram
    forms: Array
    """For each row of the program:  h_k(x, xi) = forms[k] @ (xi, 1)."""

    def as_stored(self) -> dict[str, Any]:
        program, W = self.program, self.program.W
        lower, upper = (np.where(np.isinf(bound), None, bound) for bound in (program.lower, program.upper))  # pyright: ignore
        matrix = {"starts": W.indptr, "columns": W.indices, "values": W.data}
        rows = {"W": matrix, "is_equation": program.is_equation, "forms": self.forms}
        return {"c": program.c, "lower": lower, "upper": upper} | rows

    @classmethod
    def from_stored(cls, stored: dict[str, Any]) -> Self:
        from scipy import sparse

        c, lower, upper, forms = (np.array(stored[key], dtype=float) for key in ("c", "lower", "upper", "forms"))
        values, columns, starts = (stored["W"][key] for key in ("values", "columns", "starts"))
        W = sparse.csr_array((values, columns, starts), (len(forms), len(c)), dtype=float)
        lower[np.isnan(lower)], upper[np.isnan(upper)] = -np.inf, np.inf
        return cls(StageProgram(c, W, np.array(stored["is_equation"], dtype=bool), lower, upper), forms)
