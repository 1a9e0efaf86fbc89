"""A model's conic program for a solver: its units, its constraints in CVXPY, and the check of a solution."""

from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse
from scipy.sparse.linalg import lsqr

from ...common.arrays import Array, Indices, Mask
from ...problems.model import ConicProgram, Sparse
from .direct import MAX_CONDITION, is_ill_conditioned

FEASIBILITY = 1e-9
"""How far a solution may miss a constraint, as a share of the size of its terms."""
_SNAPS = (1e-7, 1e-9, 0.0)
"""An entry that is this share of its size from a bound, or from zero, is put there, if the constraints then hold."""


class ConicRows:
    """The constraints  b - A x in the cones.  An equation or an inequality counts as a cone of its own."""

    def __init__(self, program: ConicProgram) -> None:
        self.program = program
        self.lower, self.upper = program.bounds
        cones = program.cones
        self.linear = cones.zero + cones.nonnegative
        triangles = [order * (order + 1) // 2 for order in cones.semidefinite]
        lengths = [*cones.second_order, *triangles, *[3] * (cones.exponential + len(cones.power))]
        self.cone_of = np.repeat(np.arange(self.linear + len(lengths)), [1] * self.linear + lengths)
        rows = iter(np.split(np.arange(self.linear, len(program.b)), np.cumsum(lengths, dtype=int)))
        self._second_order = [next(rows) for _ in cones.second_order]
        self._semidefinite = [(next(rows), order) for order in cones.semidefinite]
        self._exponential = np.array([next(rows) for _ in range(cones.exponential)], dtype=int).reshape(-1, 3).T
        self._power = np.array([next(rows) for _ in cones.power], dtype=int).reshape(-1, 3).T

        self.interior = np.zeros(len(self.cone_of))
        """A direction into each cone."""
        self.interior[cones.zero : self.linear] = 1.0
        self.interior[[each[0] for each in self._second_order]] = 1.0
        for each, order in self._semidefinite:
            self.interior[each] = np.eye(order).ravel() @ _unpacking(order)
        self.interior[self._exponential] = [[-1.0], [1.0], [1.0]]
        self.interior[self._power] = [[1.0], [1.0], [0.0]]

    def largest_in_cone(self, values: Array) -> Array:
        """For each row, the largest of its cone's values, none of which is negative."""
        largest = np.zeros(len(values))
        np.maximum.at(largest, self.cone_of, values)
        return largest[self.cone_of]

    def units(self, sizes: Array) -> Array:
        """Of the rows, if the entries of x have these sizes. A row is scaled by its b only if that is much greater."""
        units = self.largest_in_cone(np.maximum(abs(self.program.A) @ sizes, 1e-2 * np.abs(self.program.b)))
        return np.where(units > 0, units, 1.0)

    def constraints(self, x: Any, units: Array, margins: Array) -> tuple[list[Any], list[Any]]:
        """Those whose dual values, end to end, are the duals of the scaled rows; and the others."""
        program, zero = self.program, self.program.cones.zero
        A, b = sparse.diags_array(1 / units) @ program.A, (program.b - margins * self.interior) / units
        rows = [A[:zero] @ x == b[:zero]] if zero else []
        if self.linear > zero:
            rows.append(A[zero : self.linear] @ x <= b[zero : self.linear])
        if self.linear == len(b):
            return rows, []
        slack = cp.Variable(len(b) - self.linear)
        rows.append(A[self.linear :] @ x + slack == b[self.linear :])

        def at(places: Indices) -> Any:
            return slack[places - self.linear]

        cones: list[Any] = []
        for length in sorted(set(program.cones.second_order)):
            group = np.array([each for each in self._second_order if len(each) == length])
            others = cp.reshape(at(group[:, 1:].ravel()), (len(group), length - 1), order="C")
            cones.append(cp.SOC(at(group[:, 0]), others, axis=1))
        cones += [cp.reshape(_unpacking(n) @ at(each), (n, n), order="C") >> 0 for each, n in self._semidefinite]
        if program.cones.exponential:
            cones.append(cp.ExpCone(*map(at, self._exponential)))
        if program.cones.power:
            cones.append(cp.PowCone3D(*map(at, self._power), np.array(program.cones.power)))  # pyright: ignore[reportCallIssue]
        return rows, cones

    def allowances(self, x: Array, sizes: Array) -> Array:
        """How far each row may be missed."""
        terms = abs(self.program.A) @ np.maximum(np.abs(x), 1e-4 * sizes) + np.abs(self.program.b)
        return FEASIBILITY * self.largest_in_cone(terms)

    def missed(self, x: Array, allowances: Array) -> Mask:
        """Marks the rows of the cones that x misses by more than this."""
        cones = self.program.cones
        slack = self.program.b - self.program.A @ x + allowances * self.interior
        met = slack >= 0
        met[: cones.zero] = np.abs(slack[: cones.zero]) <= allowances[: cones.zero]
        for rows in self._second_order:
            met[rows] = np.linalg.norm(slack[rows[1:]]) <= slack[rows[0]]
        for rows, order in self._semidefinite:
            met[rows] = np.linalg.eigvalsh((_unpacking(order) @ slack[rows]).reshape(order, order))[0] >= 0
        with np.errstate(all="ignore"):
            u, v, w = slack[self._exponential]
            met[self._exponential] = np.where(v > 0, u <= v * np.log(w / v), (v == 0) & (u <= 0) & (w >= 0))
            u, v, w = slack[self._power]
            met[self._power] = u ** np.array(cones.power) * v ** (1 - np.array(cones.power)) >= np.abs(w)
        return ~met

    def repaired(self, x: Array, sizes: Array, ignored: Mask) -> Array:
        """A solver's point, moved onto the integers, the bounds that it nearly meets, and the equations.

        A term may be exactly at its limit with no room to spare, as when all its variables are zero.
        """
        program, zero = self.program, self.program.cones.zero
        whole = np.isin(np.arange(program.size), program.integer)
        lower, upper = self._bounds_given(np.round(x), whole)
        x = np.where(whole, np.round(x), np.clip(x, lower, upper))
        units = self.units(sizes)[:zero]
        repaired = x
        for snap in _SNAPS:
            repaired, fixed = x, whole
            for target in (np.clip(0.0, lower, upper), lower, upper):
                near = ~whole & (np.abs(x - target) <= snap * sizes)
                repaired, fixed = np.where(near, target, repaired), fixed | near
            if zero:
                steps = np.where(fixed, 0.0, np.minimum(sizes, np.minimum(x - lower, upper - x)))
                equations = sparse.diags_array(1 / units) @ program.A[:zero] @ sparse.diags_array(steps)
                residual = (program.b - program.A @ repaired)[:zero] / units
                repaired = np.clip(repaired + steps * lsqr(equations, residual, damp=1e-4)[0], lower, upper)
            if not (self.missed(repaired, self.allowances(repaired, sizes)) & ~ignored).any():
                break
        return repaired + 0.0  # That turns -0.0 into 0.0.

    def _bounds_given(self, x: Array, fixed: Mask) -> tuple[Array, Array]:
        """Of the other entries. A row such as  weight <= switch  is a bound once the switch is fixed."""
        program = self.program
        others = sparse.csr_array(program.A @ sparse.diags_array(1.0 * ~fixed))
        others.eliminate_zeros()
        return replace(program, A=others, b=program.b - program.A @ (x * fixed)).bounds


def _unpacking(order: int) -> Sparse:
    """From Clarabel's triangle, whose entries off the diagonal are times sqrt(2), to the whole matrix."""
    rows, columns = np.indices((order, order)).reshape(2, -1)
    high, low = np.maximum(rows, columns), np.minimum(rows, columns)
    weights = np.where(rows == columns, 1.0, np.sqrt(0.5))
    return sparse.csr_array((weights, (np.arange(order**2), high * (high + 1) // 2 + low)))


def cost_expression(program: ConicProgram, x: Any, sizes: Array, unit: float) -> Any:
    """cost(x) / unit."""
    linear = (program.q / unit) @ x + program.offset / unit
    used = np.flatnonzero(program.P.diagonal())
    if not len(used):
        return linear
    P = program.P[used][:, used] / (2 * unit)
    if P.nnz == len(used):
        return linear + cp.sum_squares(cp.multiply(np.sqrt(P.diagonal()), x[used]))
    eigenvalues, axes = np.linalg.eigh(P.toarray() * np.outer(sizes[used], sizes[used]))
    kept = eigenvalues > 1e-15 * eigenvalues.max()
    return linear + cp.sum_squares((axes[:, kept] * np.sqrt(eigenvalues[kept])).T / sizes[used] @ x[used])


def balanced_sizes(rows: Sparse, groups: Indices) -> Array:
    """Sizes of x that make the terms of  rows @ (x, 1)  about equal within each group of rows.

    They minimise the sum of squares of  log |entry| + log size of its column - log size of its group.
    """
    entries = rows.tocoo()
    group, column, magnitudes = groups[entries.row], entries.col, np.abs(entries.data)
    largest = np.zeros((2, max(groups.max(initial=0) + 1, rows.shape[1])))
    np.maximum.at(largest[0], group, magnitudes)
    np.maximum.at(largest[1], column, magnitudes)
    kept = magnitudes > 1e-12 * np.minimum(largest[0, group], largest[1, column])  # The others are only rounding.
    group, column, logs = group[kept], column[kept], np.log(magnitudes[kept])
    in_group = np.maximum(np.bincount(group), 1)
    in_column = np.maximum(np.bincount(column, minlength=rows.shape[1]), 1)
    of_columns = np.zeros(rows.shape[1])
    for _ in range(30):
        of_groups = np.bincount(group, logs + of_columns[column]) / in_group
        of_columns = np.bincount(column, of_groups[group] - logs, rows.shape[1]) / in_column
    return np.exp(of_columns[:-1] - of_columns[-1])


def has_gentle_direction(rows: Sparse) -> bool:
    """Whether some step changes every row very little, and yet by more than rounding. No entry is much above one."""
    count = rows.shape[1]
    triangle: Any = np.empty((0, count))
    rows = rows[np.diff(rows.indptr) > 0]
    for first in range(0, rows.shape[0], 4 * count + 1000):
        triangle = np.linalg.qr(np.vstack([triangle, rows[first : first + 4 * count + 1000].toarray()]), mode="r")
    return bool(triangle.size) and (is_ill_conditioned(triangle) or MAX_CONDITION * np.abs(triangle).max() < 1)
