"""One step of the proximal Newton method: the y that minimises the quadratic model plus the penalty,

    q(y) + weight * |v(y)|,      q(y) = gradient @ (y - centre) + (y - centre)' H (y - centre) / 2,

where v(y) = (factors * y, constant), and an entry of y whose factor is zero is not penalised.

    2-norm     y solves a ridge system, whose multiplier is the root of one secular equation.
    1-norm     A lasso, by an active-set method. It gives exact zeros.
    inf-norm   The same method within a box, whose size is the root of one equation.

Two variants add a root to find. The weight may depend on y, as it does when q stands under a square root. Or the last
entry of y may be a variable t >= |v(y)|, and the weight is then that constraint's multiplier. If the minimum breaks
the decision's constraints, Clarabel takes the step.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from math import log
from typing import Any, NamedTuple, TypeVar

import numpy as np
from scipy.linalg import eigh
from scipy.linalg.lapack import dposv  # pyright: ignore[reportAttributeAccessIssue]

from ...common import deadline
from ...common.arrays import Array, Mask
from .roots import Root, increasing_root

T = TypeVar("T")

_ROOT_TOLERANCE = 1e-12
_ROOT_RANGE = 1e-18
"""A root is looked for down to this fraction of its first guess."""
_FACTORISATIONS_PER_EIGH = 12
"""About how many Cholesky factorisations take as long as one eigendecomposition."""


class Penalty(NamedTuple):
    norm: float
    factors: Array
    constant: float

    def __call__(self, y: Array) -> float:
        """|v(y)|."""
        v = self.factors * y
        if self.norm == 2:
            return float(np.sqrt(v @ v + self.constant**2))
        sizes = np.abs(v)
        return float(sizes.sum() + self.constant if self.norm == 1 else sizes.max(initial=self.constant))

    def dual(self, slopes: Array) -> float:
        """The dual norm of slopes / factors, over the entries that are penalised."""
        penalised = self.factors > 0
        sizes = np.abs(slopes[penalised]) / self.factors[penalised]
        if self.norm == 2:
            return float(np.sqrt(sizes @ sizes))
        return float(sizes.max(initial=0.0) if self.norm == 1 else sizes.sum())


class Hessian:
    """A positive definite H, which solves ridge systems. Models that have the same one share its factors."""

    def __init__(self, matrix: Array) -> None:
        self.matrix = matrix
        self._factorisations = 0
        self._pencil: tuple[Array, Array, Array] | None = None

    def solve_ridge(self, squares: Array, multiplier: float, rhs: Array) -> Array:
        """(H + multiplier * diag(squares))^-1 rhs. The squares must be the same in every call with a multiplier.

        Once enough factorisations have been spent, H and diag(squares) are diagonalised together.
        """
        if self._pencil and multiplier:
            axes, of_hessian, of_squares = self._pencil
            return axes @ (rhs @ axes / (of_hessian + multiplier * of_squares))
        matrix = self.matrix.copy()
        matrix.ravel()[:: len(rhs) + 1] += multiplier * squares
        self._factorisations += 1
        if multiplier and self._factorisations == _FACTORISATIONS_PER_EIGH and np.isfinite(matrix).all():
            self._diagonalise(squares, matrix)
        return solve_definite(matrix, rhs)

    def _diagonalise(self, squares: Array, ridge_matrix: Array) -> None:
        try:
            _, axes = eigh(np.diag(squares), ridge_matrix, check_finite=False)
        except np.linalg.LinAlgError:
            return
        of_hessian = np.einsum("ij,ij->j", axes, self.matrix @ axes)
        self._pencil = axes, np.maximum(of_hessian, 0.0), squares @ axes**2


def solve_definite(matrix: Array, rhs: Array) -> Array:
    """By Cholesky's factorisation, which overwrites the matrix. It is NaN if that fails."""
    if not len(rhs):
        return rhs
    deadline.check()
    _, solution, failed = dposv(matrix.T, rhs, lower=True, overwrite_a=True)
    return np.full(len(rhs), np.nan) if failed else solution


class LinearRows(NamedTuple):
    """matrix @ y <= limits, of which the first few are equations."""

    matrix: Array
    limits: Array
    equations: int
    sizes: Array
    """Of the terms that each entry of the matrix was added up from."""

    def typical_distance(self) -> float:
        """From zero to the limits that it does not lie on, leaving out those far beyond the nearest."""
        distances = np.abs(self.limits) / np.linalg.norm(self.matrix, axis=1)
        distances = distances[(distances > 0) & np.isfinite(distances)]
        return float(np.median(distances[distances <= 1e3 * distances.min()])) if len(distances) else 1.0


Weight = float | Callable[[Array], float]


@dataclass
class Subproblem:
    hessian: Hessian
    gradient: Array
    centre: Array
    penalty: Penalty
    roots: dict[str, Root] = field(default_factory=dict)
    """Those that were last found. The next search for each starts from there."""
    root_tolerance: float = 0.0
    """Far from the optimum, a step need not be exact."""

    def change(self, y: Array) -> float:
        """q(y)."""
        step = y - self.centre
        return float(step @ (self.gradient + self.hessian.matrix @ step / 2))

    def _slopes(self, y: Array) -> Array:
        return self.gradient + self.hessian.matrix @ (y - self.centre)

    def minimise(self, weight: Weight, start: Array | None = None) -> Array:
        """Without constraints. `start` is a point near the minimum."""
        penalty = self.penalty
        start = self.centre if start is None else start
        weight_at = weight if callable(weight) else lambda _: weight
        if not (weight and penalty.factors.any()):
            return self.centre - self.hessian.solve_ridge(penalty.factors, 0.0, self.gradient)
        if penalty.norm == 1:
            return self._lasso(weight, start)
        if not penalty.constant:
            y = self._with_zero_weights()
            if penalty.dual(self._slopes(y)) <= weight_at(y):
                return y
        return self._ridge(weight_at) if penalty.norm == 2 else self._in_box(weight_at, start)

    def minimise_with_free_norm(self) -> Array:
        """Subject to t >= |v(y)|, where t is the last entry of y. With a multiplier m, t gains the slope -m."""
        on_t = np.eye(1, len(self.centre), len(self.centre) - 1)[0]
        unit = self.penalty(self.centre) + abs(self.centre[-1]) or float(self.penalty.factors.max()) or 1.0
        y = self.centre

        def slack(multiplier: float) -> tuple[float, Array]:
            nonlocal y
            y = replace(self, gradient=self.gradient - multiplier * on_t).minimise(multiplier, y)
            return (y[-1] - self.penalty(y)) / unit, y

        first = abs(self.gradient[-1]) or 1.0
        return self._root("cone", slack, first, floor=1e-14 * first)

    def _with_zero_weights(self) -> Array:
        """The minimum of q when every penalised entry is zero."""
        free = np.flatnonzero(self.penalty.factors == 0)
        y = np.zeros(len(self.centre))
        y[free] = self.centre[free]
        y[free] -= solve_definite(self.hessian.matrix[free][:, free], self._slopes(y)[free])
        return y

    def _ridge(self, weight_at: Callable[[Array], float]) -> Array:
        """At the minimum,  q'(y) + m factors^2 y = 0  with the multiplier  m = weight / |v(y)|."""
        squares = self.penalty.factors**2

        def excess(multiplier: float) -> tuple[float, Array]:
            rhs = self.gradient + multiplier * squares * self.centre
            y = self.centre - self.hessian.solve_ridge(squares, multiplier, rhs)
            return _log(multiplier * self.penalty(y) / weight_at(y)), y

        size = self.penalty(self.centre) or float(self.penalty.factors.max())
        return self._root("ridge", excess, weight_at(self.centre) / size)

    def _lasso(self, weight: Weight, start: Array) -> Array:
        if not callable(weight):
            return self._active_set(start, weight * self.penalty.factors, np.inf)
        y = start

        def excess(value: float) -> tuple[float, Array]:
            nonlocal y
            y = self._active_set(y, value * self.penalty.factors, np.inf)
            return _log(value / weight(y)), y

        return self._root("weight", excess, weight(self.centre))

    def _in_box(self, weight_at: Callable[[Array], float], start: Array) -> Array:
        """At the minimum, the multipliers of the box  |factors * y| <= size  add up to the weight."""
        factors = self.penalty.factors
        widths = np.divide(1.0, factors, np.full(len(factors), np.inf), where=factors > 0)
        y = start

        def shortfall(size: float) -> tuple[float, Array]:
            nonlocal y
            limits = size * widths
            entries = np.abs(factors * y)
            on_face = (entries > 0) & (entries >= (1 - 1e-9) * entries.max())
            y = self._active_set(np.where(on_face, np.copysign(limits, y), np.clip(y, -limits, limits)), 0.0, limits)
            return 1 - self.penalty.dual(self._slopes(y) * (np.abs(y) >= limits)) / weight_at(y), y

        return self._root("box", shortfall, self.penalty(start) or float(factors.max()), self.penalty.constant)

    def _root(self, name: str, function: Callable[[float], tuple[float, T]], first: float, floor: float = 0.0) -> T:
        start = self.roots.get(name, Root(first))
        start = start._replace(argument=max(start.argument, floor))
        tolerance = max(self.root_tolerance, _ROOT_TOLERANCE)
        self.roots[name], found = increasing_root(function, start, floor or _ROOT_RANGE * start.argument, tolerance)
        return found

    def _active_set(self, y: Array, costs: Array | float, limits: Array | float) -> Array:
        """The minimum of  q(y) + sum(costs * |y|)  within  |y| <= limits,  from a point within them.

        Each entry keeps to a segment on which its cost is linear. One pass minimises over the entries that are not at
        an end of theirs. If that is inside the segments, the ends that hold the cost up are released.
        """

        def cost(point: Array) -> float:
            return self.change(point) + float(np.sum(costs * np.abs(point)))

        is_face_minimum = False
        for iteration in range(20 + 10 * len(y)):
            gradient = self._slopes(y)
            is_positive = np.where(y == 0, gradient < 0, y > 0)
            slopes = gradient + np.where(is_positive, costs, -costs)
            lower = np.where(is_positive & (costs > 0), 0.0, -limits)
            upper = np.where(~is_positive & (costs > 0), 0.0, limits)
            at_lower, at_upper = y <= lower, y >= upper
            released = (at_lower & (slopes < 0)) | (at_upper & (slopes > 0))
            released &= is_face_minimum or iteration == 0
            if is_face_minimum and not released.any():
                break
            step = self._face_step(slopes, released | ~(at_lower | at_upper), at_lower, at_upper)
            if not np.isfinite(step).all() or (is_face_minimum and not step[released].any()):
                return y + step

            ends = np.where(step > 0, upper, lower)
            lengths = np.divide(ends - y, step, np.full(len(y), np.inf), where=step != 0)
            shortest = lengths.min()
            is_face_minimum = bool(shortest >= 1)
            if is_face_minimum:
                y = np.clip(y + step, lower, upper)
                continue
            # The first end that is met always lowers the cost. A projected step may settle many entries at once.
            first_end = np.where(lengths == shortest, ends, np.clip(y + shortest * step, lower, upper))
            projected = (np.clip(y + length * step, lower, upper) for length in (1.0, shortest**0.25, shortest**0.5))
            y = min([first_end, *projected], key=cost)
        return y

    def _face_step(self, slopes: Array, free: Mask, at_lower: Mask, at_upper: Mask) -> Array:
        """Newton's step in the free entries, without those that it would take out of their segments at once."""
        while True:
            chosen = np.flatnonzero(free)
            step = np.zeros(len(slopes))
            step[chosen] = -solve_definite(self.hessian.matrix[chosen].take(chosen, axis=1), slopes[chosen])
            outward = (at_lower & (step < 0)) | (at_upper & (step > 0))
            if not outward.any():
                return step
            free = free & ~outward

    def minimise_within(
        self, rows: LinearRows, weight: Weight | None, unit: float, scale: float
    ) -> tuple[Array, Array]:
        """The minimum subject to the rows, and their multipliers. With no weight, the last entry of y is t."""
        if not callable(weight):
            return self._conic(rows, weight, unit, scale)

        def excess(value: float) -> tuple[float, tuple[Array, Array]]:
            y, multipliers = self._conic(rows, value, unit, scale)
            return _log(value / weight(y)), (y, multipliers)

        return self._root("weight", excess, weight(self.centre))

    def _conic(self, rows: LinearRows, weight: float | None, unit: float, scale: float) -> tuple[Array, Array]:
        """By Clarabel, with the cost in units of `scale`.

        Its variables are (y - centre) / unit, then a bound on |v| unless that is t, and for the 1-norm a bound on each
        entry of v.
        """
        from scipy import sparse

        from .. import backends

        penalty, size = self.penalty, len(self.centre)
        penalised = np.flatnonzero(penalty.factors)
        count = len(penalised)
        v_unit = max(unit * float(penalty.factors.max()), penalty.constant) or 1.0
        variables = size + (weight is not None) + count * (penalty.norm == 1)
        identity: Any = sparse.eye_array(variables, format="csr")

        # Each affine function of the variables is a pair of a matrix and a vector.
        v = sparse.diags_array(penalty.factors[penalised] * unit / v_unit) @ identity[penalised]
        v_start = (penalty.factors * self.centre)[penalised] / v_unit
        bound, bound_start = identity[[size - 1]] * (unit / v_unit), self.centre[-1:] / v_unit
        if weight is not None:
            bound, bound_start = identity[[size]], np.zeros(1)
        constant = np.array([penalty.constant / v_unit])
        slacks = rows.limits - rows.matrix @ self.centre
        row_units = np.maximum(unit * np.linalg.norm(rows.matrix, axis=1), np.abs(slacks)) + 1e-300

        in_cones = [(sparse.csr_array(-unit * rows.matrix / row_units[:, None]) @ identity[:size], slacks / row_units)]
        if penalty.norm == 2:
            in_cones += [(bound, bound_start), (v, v_start), (0 * bound, constant)]
        else:
            limits, limit_start = identity[variables - count :], 0.0
            total = sparse.csr_array(np.ones((1, count))) @ limits * (penalty.norm == 1)
            if penalty.norm != 1:
                limits, limit_start = bound[[0] * count], bound_start
            in_cones += [(limits - v, limit_start - v_start), (limits + v, limit_start + v_start)]
            in_cones += [(bound - total, bound_start - constant)]
        matrices, offsets = zip(*in_cones, strict=True)
        conic = (count + 2) * (penalty.norm == 2)

        linear = np.zeros(variables)
        linear[:size] = self.gradient * unit / scale
        if weight is not None:
            linear[size] = weight * v_unit / scale
        quadratic = np.pad(self.hessian.matrix * unit**2 / scale, (0, variables - size))
        primal, dual = backends.solve_quadratic_tightly(
            quadratic, linear, -sparse.vstack(matrices), np.concatenate(offsets), rows.equations, conic
        )
        return self.centre + unit * primal[:size], scale * dual[: len(slacks)] / row_units


def _log(ratio: float) -> float:
    return log(max(ratio, 1e-300)) if ratio == ratio else np.nan
