"""The frontier within a polytope: a conic solve finds the move, and the box path proves it.

For any prices >= 0 on the polytope's rows, the best move within the box alone, in a direction tilted by
those prices, bounds the best move within the polytope. So the bound does not rest on the solver.
"""

from typing import Any

import clarabel
import numpy as np
from scipy import sparse

from ...common import deadline
from ...common.arrays import Array
from ...problems.ambiguity import truncate_steps
from ...problems.sets import Polytope
from .frontier import CostlyFrontier, box_path


def with_implied_bounds(support: Polytope) -> Polytope:
    """The same set, with rows on one coordinate turned into bounds, and open sides closed where rows allow."""
    from scipy.optimize import linprog

    lower, upper = support.lower.copy(), support.upper.copy()
    entries = np.count_nonzero(support.rows, axis=1)
    for row, bound in zip(support.rows[entries == 1], support.row_upper[entries == 1], strict=True):
        column = np.flatnonzero(row)[0]
        side, pick = (upper, min) if row[column] > 0 else (lower, max)
        side[column] = pick(side[column], bound / row[column])
    rows, bounds = support.rows[entries != 1], support.row_upper[entries != 1]
    for sign, side in ((1, lower), (-1, upper)):
        for column in np.flatnonzero(np.isinf(side) & (len(rows) > 0)):
            found = linprog(sign * np.eye(len(side))[column], rows, bounds, bounds=np.column_stack([lower, upper]))
            if found.status == 0:
                side[column] = found.x[column] - sign * 1e-6 * (1 + np.abs(found.x).max())
    return Polytope.box(lower, upper).with_rows(rows, -np.inf, bounds)


class PolytopeFrontier(CostlyFrontier):
    def solve(self, samples: Array, slopes: Array) -> tuple[Array, Array]:
        path, every = box_path(self.support, self.ball, samples, self.direction, self.price), np.arange(len(samples))
        steps, ceilings = path.steps(every, slopes), path.respond(every, slopes).ceiling
        outside = self.support.max_step_fraction(samples, steps) < 1
        if deadline.has_passed():
            return truncate_steps(steps, samples, self.support, self.ball, 1.0), ceilings
        if outside.any():
            steps[outside], proven = self._solve_with_rows(samples[outside], slopes[outside, None] * self.direction)
            ceilings[outside] = np.minimum(ceilings[outside], proven)
        return steps, ceilings

    def _solve_with_rows(self, samples: Array, pulls: Array) -> tuple[Array, Array]:
        support, count = self.support, len(samples)
        slack = support.slack(samples)
        steps, prices = self._conic(samples, pulls, slack)
        tilted = box_path(support, self.ball, samples, (pulls - prices @ support.rows) * self.ball.movable, self.price)
        ceilings = (prices * slack).sum(axis=1) + tilted.respond(np.arange(count), np.ones(count)).ceiling

        return truncate_steps(
            np.clip(steps, support.lower - samples, support.upper - samples), samples, support, self.ball, 1.0
        ), ceilings

    def _longest(self, pulls: Array) -> float:
        """No best move is longer."""
        if not self.ball.has_budget:
            return self.ball.radius
        gain = float((np.abs(pulls) @ (self.support.upper - self.support.lower)).max())
        steepest = float(np.linalg.norm(pulls, self.ball.dual_norm, axis=1).max())
        if not self.price:
            return np.inf
        return min(
            (gain / self.price) ** (1 / self.ball.order), steepest / self.price if self.ball.order == 2 else np.inf
        )

    def _conic(self, samples: Array, pulls: Array, slack: Array) -> tuple[Array, Array]:
        """One program with a block per sample. Its variables are the step, its length, and any helpers."""
        support, ball, (count, size) = self.support, self.ball, samples.shape
        longest = min(self._longest(pulls), float(np.linalg.norm(support.upper - support.lower, ball.norm)))
        play = 1.0 - ((support.lower < support.upper) & ball.movable)  # The solver needs an interior.
        # Each column has its own unit, and the length that of the widest.
        units = np.where(play, longest, np.minimum(support.upper - support.lower, longest))
        rows, reach = support.rows * units * (1 - play), float(units.max())
        sizes = np.where(rows.any(axis=1), np.abs(rows).max(axis=1), 1.0)
        lengths, cone = _length_rows(ball.norm, size)
        lengths[:, :size] *= units / reach
        width, identity = lengths.shape[1], np.eye(size)
        limits = np.pad(np.vstack([rows / sizes[:, None], identity, -identity]), ((0, 0), (0, width - size)))
        block = np.vstack([limits, np.eye(width)[size], lengths])
        rooms = [np.minimum(room / units, 2.0) + play for room in (support.upper - samples, samples - support.lower)]
        right = np.hstack(
            [slack / sizes, *rooms, np.full((count, 1), longest / reach), np.zeros((count, len(lengths)))]
        )

        pulls = pulls * units * (1 - play)
        scale = np.where(pulls.any(axis=1), np.abs(pulls).max(axis=1), 1.0)[:, None]
        linear, quadratic = np.zeros((2, count, width))
        linear[:, :size] = -pulls / scale
        if ball.has_budget:
            toll = ball.order * self.price * reach**ball.order
            (quadratic if ball.order == 2 else linear)[:, size] = toll / scale[:, 0]
        settings = clarabel.DefaultSettings()
        settings.verbose, settings.direct_solve_method, settings.tol_feas = False, "qdldl", 1e-11
        settings.tol_gap_abs = settings.tol_gap_rel = 1e-11
        found = clarabel.DefaultSolver(
            sparse.diags(quadratic.ravel(), format="csc"),
            linear.ravel(),
            sparse.kron(sparse.identity(count), sparse.csc_matrix(block), format="csc"),
            right.ravel(),
            [clarabel.NonnegativeConeT(len(limits) + 1), cone] * count,
            settings,
        ).solve()
        primal, dual = (np.nan_to_num(part).reshape(count, -1) for part in (found.x, found.z))
        return primal[:, :size] * units, np.maximum(dual[:, : len(support.rows)], 0.0) * scale / sizes


def _length_rows(norm: float, size: int) -> tuple[Array, Any]:
    """Rows whose negatives lie in the cone when length >= norm(step)."""
    identity, ones = np.eye(size), np.ones((size, 1))
    if norm == 2:
        return -np.roll(np.eye(size + 1), 1, axis=0), clarabel.SecondOrderConeT(size + 1)
    if norm == 1:
        total = [np.zeros((1, size)), -np.ones((1, 1)), ones.T]
        rows = np.block([[identity, 0 * ones, -identity], [-identity, 0 * ones, -identity], total])
    else:
        rows = np.block([[identity, -ones], [-identity, -ones]])
    return rows, clarabel.NonnegativeConeT(len(rows))
