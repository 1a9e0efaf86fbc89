"""A quadratic cost and second-order cones in the master. Clarabel finds its points, and linear cuts give its bounds.

    x'P x / 2 = sum_k (f_k @ x)^2 / 2,  and each square is a group, with its tangents for cuts.
    b - A x in a cone  implies  z @ (b - A x) >= 0  for each z in that cone.

With the cuts from Clarabel's solution, the linear program has the same optimum. So the bounds, and the choice of the
integers, are those of master.py.
"""

import numpy as np
from scipy import sparse

from ...common.arrays import Array
from ...common.matrices import eye
from ...problems.model import Sparse
from .. import backends
from .layout import Cuts, Layout
from .master import Box, Master, Relaxation, Solution

CONE = -2
"""In place of a group, for a cut of a cone."""
_DEPTH = 1e-8
"""How far a point that must be feasible stays inside the cones and the hard cuts. It covers Clarabel's tolerance."""


class Curvature:
    def __init__(self, layout: Layout) -> None:
        self._layout = layout
        program, size = layout.program, len(layout.sizes)
        used = np.flatnonzero(program.curvatures)
        P, sizes = program.P[used][:, used], layout.sizes[used]
        if P.nnz == len(used):
            factors = sparse.diags_array(np.sqrt(P.diagonal()))
        else:
            eigenvalues, axes = np.linalg.eigh(P.toarray() * np.outer(sizes, sizes))
            kept = eigenvalues > 1e-15 * eigenvalues.max()
            factors = sparse.csr_array((axes[:, kept] * np.sqrt(eigenvalues[kept] * (1 - 1e-12))).T / sizes)
        self._factors: Sparse = sparse.csr_array(factors @ eye(size)[used])
        self.master = Master(layout, squares=self._factors.shape[0])
        self._squares = len(layout.floors) + np.arange(self._factors.shape[0])

        linear = self.master.linear
        self._A: Sparse = program.A[linear:] @ eye(program.size, size)
        self._b = program.b[linear:]
        self._heads = program.cones.heads.astype(int) - linear
        self._cone_of = np.repeat(np.arange(len(self._heads)), program.cones.second_order)

    def first_cuts(self) -> Cuts:
        """No entry of a cone exceeds its head."""
        identity = eye(len(self._b))
        others = np.setdiff1d(np.arange(len(self._b)), self._heads)
        heads, entries = identity[self._heads[self._cone_of[others]]], identity[others]
        return self._of_cones(sparse.vstack([heads + entries, heads - entries], format="csr"))

    def cuts_at(self, u: Array, directions: Array | None = None) -> Cuts:
        """The tangents at u. Those of the cones are at these directions, by default at u's own."""
        values = self._factors @ u
        tangents = Cuts.of(sparse.diags_array(values) @ self._factors, -(values**2) / 2, self._squares)
        z = -(self._b - self._A @ u) if directions is None else directions.copy()
        z[self._heads] = 0.0
        lengths = np.sqrt(np.bincount(self._cone_of, z**2, len(self._heads)))
        z /= (np.where(lengths > 0, lengths, 1.0) * (1 + 1e-14))[self._cone_of]
        z[self._heads] = 1.0
        weights = sparse.csr_array((z, (self._cone_of, np.arange(len(z)))), (len(self._heads), len(z)))
        return tangents.joined(self._of_cones(weights))

    def _of_cones(self, weights: Sparse) -> Cuts:
        return Cuts.of(weights @ self._A, -(weights @ self._b), np.full(weights.shape[0], CONE))

    def minimise(self, cuts: Cuts, centre: Array, box: Box, margins: Array | None = None) -> tuple[Solution, Cuts]:
        """Within the box, and the cuts that touch there. With `margins` the point is strictly inside."""
        layout = self._layout
        is_own = (cuts.groups == CONE) | (cuts.groups >= len(layout.floors))
        linear = Relaxation(self.master, cuts.only(~is_own), centre)
        units, size = sparse.diags_array(linear.units), len(linear.units)
        padded = sparse.eye_array(len(centre), size) @ units
        factors = self._factors @ padded
        P: Sparse = sparse.triu(factors.T @ factors / linear.cost_unit, format="csc")

        lower, upper = linear.bounds(box)
        identity, is_fixed = eye(size), lower == upper
        has_lower, has_upper = np.isfinite(lower) & ~is_fixed, np.isfinite(upper) & ~is_fixed
        in_cones = self._A @ padded
        cone_units = np.zeros(len(self._heads))
        np.maximum.at(cone_units, self._cone_of, abs(in_cones).sum(axis=1) + np.abs(self._b))
        cone_units = np.where(cone_units > 0, cone_units, 1.0)[self._cone_of]
        b, cone_b = linear.tightened(margins), self._b / cone_units
        if margins is not None:
            b[linear.is_hard] -= _DEPTH
            cone_b[self._heads] -= _DEPTH

        blocks = [identity[is_fixed], linear.A, -identity[has_lower], identity[has_upper]]
        A = sparse.vstack([*blocks, sparse.diags_array(1 / cone_units) @ in_cones], format="csc")
        rhs = np.concatenate([lower[is_fixed], b, -lower[has_lower], upper[has_upper], cone_b])
        equations = int(is_fixed.sum() + linear.is_equation.sum())
        cones = [backends.CONES["zero"](equations), backends.CONES["nonnegative"](len(rhs) - len(cone_b) - equations)]
        cones += [backends.CONES["second_order"](each) for each in layout.program.cones.second_order]
        v, z, _ = backends.solve_conic(P, linear.c, sparse.csc_matrix(A), rhs, cones)

        found = linear.solution(v, z[is_fixed.sum() :][: len(b)])
        u = np.clip(found.u, *box)
        of_cones = z[len(z) - len(cone_b) :] * linear.cost_unit / cone_units
        value = layout.program.cost(u[: layout.program.size])
        return Solution(u, value, np.append(found.duals, of_cones), found.risk_duals), self.cuts_at(u, of_cones)
