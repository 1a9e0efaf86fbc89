"""The squared loss at order 2 with no support, whose worst case has a closed form and needs no steps.

With slopes = (-weights, 1), the root of the worst mean is

    root mean square of the residuals + radius * dual norm of (slopes * units).

That depends on the samples through the census alone, so each agent can minimise it. But a covariance has lost half
the digits of a small residual, and so the bounds come from the samples. For any numbers t, one for each sample and with
a mean square of at most one, and any step v of length at most one, that root is at least

    mean(t * residuals) + radius * slopes @ (v * units),

which is affine in x. The conic solver's multipliers say which t and v to take, and nothing rests on their accuracy.
"""

from typing import Any, NamedTuple

import clarabel
import numpy as np
from scipy import sparse

from ...common.arrays import EPSILON, Array
from ...common.reduction import Reducing, Reduction
from ...oracles.wasserstein import DroProgram
from ...problems.losses.linear_models import Squared
from ...problems.sip import Planes
from .. import backends
from ..bounds import Bounds
from ..dual_bound import GrowthBound
from ..subproblems.linear import LpSolution
from .linear_constraints import Fence

_NOISE = 1e-14
"""An eigenvalue of the correlations below this share of the largest is mostly rounding."""


def applies(program: DroProgram) -> bool:
    problem, census = program.coordinates.problem, program.coordinates.statistics
    ball, walls = problem.ball, problem.ball.supports(census)[0].half_spaces()[1]
    return (
        isinstance(problem.loss, Squared) and ball.has_budget and ball.order == 2 and not (len(walls) or problem.tail)
    )


class _Solution(NamedTuple):
    x: Array
    recipe: Array
    """A sample's t is (sample - mean, 1) @ recipe."""
    step: Array
    prices: Array
    """Of the fence."""


class ClosedForm:
    def __init__(self, program: DroProgram) -> None:
        problem, census = program.coordinates.problem, program.coordinates.statistics
        self._program, self._ball, self._features, size = (
            program,
            problem.ball,
            problem.loss.features,
            problem.decision.size,
        )
        self._moments = (self._features.statistics if self._features else census).pooled
        self._frame = program.scaling.leading(size)
        self._fence = Fence(problem.decision, self._frame, 1, 1)
        slopes = np.diag([*[-1.0] * (size - 1), 0, 1])[np.arange(size + 1) != size - 1]
        self._form = np.vstack([slopes, self._moments.mean @ slopes - np.eye(size + 1)[size - 1]])
        """A residual is (sample - mean, 1) @ form @ (x, 1)."""
        self._reach = np.append(self._ball.radius * self._ball.units(census) * self._ball.movable, 0.0)
        self._slopes = self._features.pull_back(self._form.T).T if self._features else self._form
        """Its slope in the sample, where the form applies to the features, is slopes @ (x, 1)."""
        self._spread = np.append(self._moments.deviation, 1.0)
        units, second = np.where(self._spread > 0, self._spread, 1.0), np.eye(size + 1)
        second[:-1, :-1] = self._moments.covariance
        variances, axes = np.linalg.eigh(second / np.outer(units, units))
        self._sizes = np.sqrt(variances[kept := variances > _NOISE * variances[-1]])
        self._root = (axes[:, kept] * self._sizes).T * units @ self._form
        """The length of root @ (x, 1) is the root mean square."""
        self._recipes = axes[:, kept] / self._sizes / units[:, None]

    def settle(self, bounds: Bounds) -> Reducing[None]:
        """Two sums: one to agree on x, and one for its bounds."""
        program, (points, weights) = self._program, self._program.atoms
        own = self._solve()
        (x,) = (yield Reduction(maxima=(own.x,), about="the decision")).maxima
        if not np.isfinite(x).all():
            return
        x = program.coordinates.repair(x, self._frame.basis)
        points = self._features(points) if self._features else points
        centred, masses = points - self._moments.mean, weights / program.weight
        residuals, t = (centred @ each[:-1] + each[-1] for each in (self._form @ np.append(x, 1.0), own.recipe))
        products = np.append((masses * t) @ centred, masses @ t)
        total = yield Reduction(
            (masses @ residuals**2, masses @ t**2, products), (x, -x), "the mean squared residual, and its slope"
        )

        square, t_square, products = total.sums
        slope = float(np.linalg.norm(self._reach * (self._slopes @ np.append(x, 1.0)), self._ball.dual_norm))
        root = square**0.5 + slope
        y = np.append(x, slope * root / self._ball.budget)
        margin = program.rounding_errors.margin(x, root**2) + 64 * EPSILON * root**2
        if np.array_equal(total.maxima[0], -total.maxima[1]) and program.is_admissible(y):
            bounds.offer(y, root**2 + margin)
        step = self._reach * own.step / max(float(np.linalg.norm(own.step, self._ball.norm)), 1.0)
        self._prove(bounds, x, root, products / max(t_square, 1.0) ** 0.5, step, own.prices, margin)

    def _prove(
        self, bounds: Bounds, x: Array, root: float, products: Array, step: Array, prices: Array, margin: float
    ) -> None:
        """The cost is the square of a root f, so it is at least  2 * root * f - root^2."""
        frame, plane = self._frame, 2 * root * (products @ self._form + step @ self._slopes)
        slope, offset = plane[:-1], plane[-1] - root**2 - margin
        # The cost exceeds that plane by (f - root)^2 >= 2 * root * f - 3 * root^2, and f + root >= |rows @ change|.
        # Only the directions that the census is sure of count, and by half.
        rows = np.vstack([self._root[self._sizes > 1e-5] / 2, self._reach[:, None] * self._slopes / len(step) ** 0.5])
        sizes = 2 * root * (self._spread @ np.abs(self._form) + np.abs(step) @ np.abs(self._slopes))[:-1]
        walls = GrowthBound(4 * root * rows[:, :-1] @ frame.basis, 10 * root**2, sizes)
        vertex = LpSolution(
            x, 0.0, np.ones(1), self._fence.multipliers(2 * root * prices, slope @ frame.basis), 0.0, -np.inf, False
        )
        plane = Planes(slope[None], np.array([offset]), np.zeros(1, dtype=int))
        bounds.raise_lower(bounds.region(len(x)).lower_bound(plane, 1, vertex, walls))

    def _solve(self) -> _Solution:
        """The variables are the free natural coordinates, the root mean square, and heights above the slopes."""
        frame, fence, norm = self._frame, self._fence, self._ball.norm
        free = np.eye(len(frame.start)) if fence.free is None else fence.free
        parts = self._root, self._reach[:, None] * self._slopes
        starts = [part @ np.append(frame.start, 1.0) for part in parts]
        unit = float(np.linalg.norm(np.concatenate(starts))) or 1.0
        (errors, slopes), count = (part[:, :-1] @ frame.basis @ free / unit for part in parts), len(self._reach)
        heights, lengths = np.eye(count) if norm == np.inf else np.ones((count, 1)), np.maximum(np.abs(fence.ends), 1.0)
        blocks: list[list[Any]] = [
            [fence.walls @ free / lengths[:, None], None, None],
            [None, -np.eye(1), None],
            [errors, None, None],
        ]
        right = [fence.ends / lengths, [0.0], -starts[0] / unit]
        cones = [clarabel.NonnegativeConeT(len(lengths)), clarabel.SecondOrderConeT(len(errors) + 1)]
        if norm == 2:
            blocks += [[None, None, -np.eye(1)], [slopes, None, None]]
            right, cones = [*right, [0.0], -starts[1] / unit], [*cones, clarabel.SecondOrderConeT(count + 1)]
        else:
            blocks += [[-slopes, None, -heights], [slopes, None, -heights]]
            right, cones = [*right, starts[1] / unit, -starts[1] / unit], [*cones, clarabel.NonnegativeConeT(2 * count)]
        matrix = sparse.csc_matrix(
            sparse.bmat([[own if own is None else sparse.coo_matrix(own) for own in row] for row in blocks])
        )
        cost = np.append(np.zeros(free.shape[1]), np.ones(1 + heights.shape[1]))
        primal, dual, _ = backends.solve_conic_tightly(cost, matrix, np.concatenate(right), cones)
        prices, _, along, *others = np.split(dual, np.cumsum(list(map(len, right)))[:-1])
        step = others[1] if norm == 2 else others[1] - others[0]
        x = frame.start + frame.basis @ free @ primal[: free.shape[1]]
        return _Solution(x, self._recipes @ along, step, unit * prices / lengths)
