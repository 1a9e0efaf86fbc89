"""The frontier within a polytope: a conic solve finds the step, and Lagrangian duality proves the bound.

With c = slope * direction, and the polytope's rows as A @ d <= slack, any multipliers y >= 0 give

    h(slope) <= y @ slack + max over d in the box of  (c - A.T @ y) @ d - price * cost(d)

The box path evaluates the right side exactly. The solver only suggests y, so the bound does not rest on its accuracy.
"""

from typing import Any

import numpy as np

from ...common import deadline
from ...common.arrays import Array
from ...problems.ambiguity import truncate_steps
from ...problems.sets import Polytope
from .frontier import CachedFrontier, box_path


class PolytopeFrontier(CachedFrontier):
    """The support must have a finite box, which `with_bounding_box` finds."""

    def solve(self, samples: Array, slopes: Array) -> tuple[Array, Array]:
        # With y = 0 first. That is optimal for every sample whose best step in the box crosses no row.
        path = box_path(self.support, self.ball, samples, self.direction, self.price)
        rows = np.arange(len(samples))
        steps = path.steps(rows, slopes)
        upper_bounds = path.respond(rows, slopes).upper_bound
        if deadline.has_passed():
            return truncate_steps(steps, samples, self.support, self.ball, 1.0), upper_bounds

        outside = self.support.max_step_fraction(samples, steps) < 1
        if outside.any():
            gradients = slopes[outside, None] * self.direction
            steps[outside], dual_bounds = self._solve_with_rows(samples[outside], gradients)
            upper_bounds[outside] = np.minimum(upper_bounds[outside], dual_bounds)
        return steps, upper_bounds

    def _solve_with_rows(self, samples: Array, gradients: Array) -> tuple[Array, Array]:
        """Feasible steps and the dual bound, where `gradients` holds each sample's c."""
        support = self.support
        count = len(samples)
        slack = support.slack(samples)
        steps, multipliers = self._solve_conic(samples, gradients, slack)

        reduced_gradients = (gradients - multipliers @ support.rows) * self.ball.movable
        path = box_path(support, self.ball, samples, reduced_gradients, self.price)
        dual_bounds = (multipliers * slack).sum(axis=1) + path.respond(np.arange(count), np.ones(count)).upper_bound

        steps = np.clip(steps, support.lower - samples, support.upper - samples)
        return truncate_steps(steps, samples, support, self.ball, 1.0), dual_bounds

    def _solve_conic(self, samples: Array, gradients: Array, slack: Array) -> tuple[Array, Array]:
        """The steps d and the multipliers y, from one conic program with this block for each sample:

        minimise    price * length^order - c @ d
        subject to  A @ d <= slack,   d in the box,   length <= max_length,   norm(d) <= length
        """
        import clarabel
        from scipy import sparse

        support = self.support
        ball = self.ball
        count, size = samples.shape
        diameter = float(np.linalg.norm(support.upper - support.lower, ball.norm))
        max_length = min(self._max_length(gradients), diameter)

        # The solver needs an interior, so a column that cannot move gets room, and no effect on the rows or the cost.
        fixed = 1.0 - ((support.lower < support.upper) & ball.movable)
        # Each column has its own unit, and the length has that of the widest.
        units = np.where(fixed, max_length, np.minimum(support.upper - support.lower, max_length))
        length_unit = float(units.max())

        rows = support.rows * units * (1 - fixed)
        row_scales = _largest_entries(rows)
        norm_rows, norm_cone = _norm_epigraph(ball.norm, size)
        norm_rows[:, :size] *= units / length_unit
        width = norm_rows.shape[1]
        step_rows = np.vstack([rows / row_scales[:, None], np.eye(size), -np.eye(size)])
        block = np.vstack([np.pad(step_rows, ((0, 0), (0, width - size))), np.eye(width)[size], norm_rows])
        rhs = np.hstack(
            [
                slack / row_scales,
                np.minimum((support.upper - samples) / units, 2.0) + fixed,
                np.minimum((samples - support.lower) / units, 2.0) + fixed,
                np.full((count, 1), max_length / length_unit),
                np.zeros((count, len(norm_rows))),
            ]
        )

        gradients = gradients * units * (1 - fixed)
        objective_scales = _largest_entries(gradients)[:, None]
        linear, quadratic = np.zeros((2, count, width))
        linear[:, :size] = -gradients / objective_scales
        if ball.has_budget:
            on_length = quadratic if ball.order == 2 else linear
            on_length[:, size] = ball.order * self.price * length_unit**ball.order / objective_scales[:, 0]

        solution = clarabel.DefaultSolver(
            sparse.diags(quadratic.ravel(), format="csc"),
            linear.ravel(),
            sparse.kron(sparse.identity(count), sparse.csc_matrix(block), format="csc"),
            rhs.ravel(),
            [clarabel.NonnegativeConeT(len(step_rows) + 1), norm_cone] * count,
            _settings(),
        ).solve()
        primal = np.nan_to_num(solution.x).reshape(count, -1)
        dual = np.nan_to_num(solution.z).reshape(count, -1)
        multipliers = np.maximum(dual[:, : len(support.rows)], 0.0) * objective_scales / row_scales
        return primal[:, :size] * units, multipliers

    def _max_length(self, gradients: Array) -> float:
        """No best step is longer, because it would cost more than it can gain."""
        ball = self.ball
        if not ball.has_budget:
            return ball.radius
        if not self.price:
            return np.inf
        max_gain = float((np.abs(gradients) @ (self.support.upper - self.support.lower)).max())
        max_length = (max_gain / self.price) ** (1 / ball.order)
        if ball.order != 2:
            return max_length
        max_rate = float(np.linalg.norm(gradients, ball.dual_norm, axis=1).max())
        return min(max_length, max_rate / self.price)


def _largest_entries(matrix: Array) -> Array:
    """The largest magnitude in each row, or one for a row of zeros."""
    return np.where(matrix.any(axis=1), np.abs(matrix).max(axis=1), 1.0)


def _norm_epigraph(norm: float, size: int) -> tuple[Array, Any]:
    """norm(d) <= length, as -rows @ (d, length, auxiliary variables) in a cone."""
    import clarabel

    if norm == 2:
        return -np.roll(np.eye(size + 1), 1, axis=0), clarabel.SecondOrderConeT(size + 1)
    identity = np.eye(size)
    ones = np.ones((size, 1))
    if norm == 1:
        total = [np.zeros((1, size)), -np.ones((1, 1)), ones.T]
        rows = np.block([[identity, 0 * ones, -identity], [-identity, 0 * ones, -identity], total])
    else:
        rows = np.block([[identity, -ones], [-identity, -ones]])
    return rows, clarabel.NonnegativeConeT(len(rows))


def _settings() -> Any:
    import clarabel

    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.direct_solve_method = "qdldl"
    settings.tol_feas = settings.tol_gap_abs = settings.tol_gap_rel = 1e-11
    return settings


def with_bounding_box(support: Polytope) -> Polytope:
    """The same set, with rows on one coordinate turned into bounds, and open sides closed by a linear program."""
    from scipy.optimize import linprog

    lower, upper = support.lower.copy(), support.upper.copy()
    is_bound = np.count_nonzero(support.rows, axis=1) == 1
    for row, rhs in zip(support.rows[is_bound], support.row_upper[is_bound], strict=True):
        column = np.flatnonzero(row)[0]
        if row[column] > 0:
            upper[column] = min(upper[column], rhs / row[column])
        else:
            lower[column] = max(lower[column], rhs / row[column])

    rows = support.rows[~is_bound]
    row_upper = support.row_upper[~is_bound]
    for sign, side in ((1, lower), (-1, upper)):
        for column in np.flatnonzero(np.isinf(side) & (len(rows) > 0)):
            objective = sign * np.eye(len(side))[column]
            solution = linprog(objective, rows, row_upper, bounds=np.column_stack([lower, upper]))
            if solution.status == 0:
                side[column] = solution.x[column] - sign * 1e-6 * (1 + np.abs(solution.x).max())
    return Polytope.box(lower, upper).with_rows(rows, -np.inf, row_upper)
