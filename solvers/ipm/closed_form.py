"""The squared loss at order 2 with no support, whose worst case has a closed form and needs no steps.

With slopes = (-weights, 1), the root of the worst mean is

    f(x) = root mean square of the residuals + radius * dual norm of (slopes * units).

That depends on the samples through their statistics alone, so each agent can minimise it. But a covariance has lost
half the digits of a small residual, and so the bounds come from the samples. For any numbers t, one for each sample and
with a mean square of at most one, and any step v of length at most one,

    f(x) >= mean(t * residuals) + radius * slopes @ (v * units),

which is affine in x. The conic solver's duals say which t and v to take, and nothing rests on their accuracy.
"""

from typing import Any, NamedTuple

import numpy as np

from ...common.arrays import EPSILON, Array
from ...common.reduction import Reducing, Reduction
from ...oracles.wasserstein import DroProgram
from ..bounds import Bounds
from ..dual_bound import GrowthBound
from .certificate import raise_to_plane
from .linear_constraints import LinearConstraints

_NOISE = 1e-14
"""An eigenvalue of the correlations below this share of the largest is mostly rounding."""


def has_closed_form(program: DroProgram) -> bool:
    problem = program.coordinates.problem
    ball = problem.ball
    _, limits = ball.supports(program.coordinates.statistics)[0].half_spaces()
    return problem.loss.has_closed_form and ball.has_budget and ball.order == 2 and not (len(limits) or problem.tail)


class _Solution(NamedTuple):
    x: Array
    t_form: Array
    """A sample's t is (sample - mean, 1) @ t_form."""
    v: Array
    linear_duals: Array


class ClosedForm:
    def __init__(self, program: DroProgram) -> None:
        problem, statistics = program.coordinates.problem, program.coordinates.statistics
        size = problem.decision.size
        self._program = program
        self._ball = ball = problem.ball
        self._features = features = problem.loss.features
        self._moments = moments = (features.statistics if features else statistics).pooled
        self._scaling = program.scaling.leading(size)
        self._linear = LinearConstraints(problem.decision, self._scaling, samples=1, agents=1)

        slopes = np.diag([*[-1.0] * (size - 1), 0, 1])[np.arange(size + 1) != size - 1]
        self._form = np.vstack([slopes, moments.mean @ slopes - np.eye(size + 1)[size - 1]])
        """A residual is (sample - mean, 1) @ form @ (x, 1), with the sample's features if the loss has those."""
        self._slopes = features.pull_back(self._form.T).T if features else self._form
        """Its slope in the sample itself is slopes @ (x, 1)."""
        self._radii = np.append(ball.radius * ball.units(statistics) * ball.movable, 0.0)
        """radius * units."""

        self._deviations = np.append(moments.deviation, 1.0)
        units = np.where(self._deviations > 0, self._deviations, 1.0)
        second_moments = np.eye(size + 1)
        second_moments[:-1, :-1] = moments.covariance
        variances, axes = np.linalg.eigh(second_moments / np.outer(units, units))
        kept = variances > _NOISE * variances[-1]
        self._singular_values = np.sqrt(variances[kept])
        self._rms_factor = (axes[:, kept] * self._singular_values).T * units @ self._form
        """The length of rms_factor @ (x, 1) is the root mean square of the residuals."""
        self._whitening = axes[:, kept] / self._singular_values / units[:, None]

    def solve(self, bounds: Bounds) -> Reducing[None]:
        """Two all-reduces: one to agree on x, and one for its bounds."""
        program = self._program
        solution = self._minimise()
        total = yield Reduction(maxima=(solution.x,), about="the decision")
        (x,) = total.maxima
        if not np.isfinite(x).all():
            return
        x = program.coordinates.repair(x, self._scaling.basis)

        samples, weights = program.atoms
        centred = (self._features(samples) if self._features else samples) - self._moments.mean
        masses = weights / program.weight
        residual_form = self._form @ np.append(x, 1.0)
        residuals = centred @ residual_form[:-1] + residual_form[-1]
        t = centred @ solution.t_form[:-1] + solution.t_form[-1]
        sums = masses @ residuals**2, masses @ t**2, np.append((masses * t) @ centred, masses @ t)
        total = yield Reduction(sums, (x, -x), "the mean squared residual, and its slope")
        mean_square, t_mean_square, t_moments = total.sums
        same_x = np.array_equal(total.maxima[0], -total.maxima[1])

        penalty = float(np.linalg.norm(self._radii * (self._slopes @ np.append(x, 1.0)), self._ball.dual_norm))
        root = mean_square**0.5 + penalty
        margin = program.rounding_errors.margin(x, root**2) + 64 * EPSILON * root**2
        point = np.append(x, penalty * root / self._ball.budget)  # With the best price of transport.
        if same_x and program.is_admissible(point):
            bounds.offer(point, root**2 + margin)

        t_moments = t_moments / max(t_mean_square, 1.0) ** 0.5
        step = self._radii * solution.v / max(float(np.linalg.norm(solution.v, self._ball.norm)), 1.0)
        self._raise_lower(bounds, x, root, t_moments, step, solution.linear_duals, margin)

    def _raise_lower(
        self, bounds: Bounds, x: Array, root: float, t_moments: Array, step: Array, linear_duals: Array, margin: float
    ) -> None:
        """The cost is f^2, which is at least  2 * root * f - root^2,  where root = f(x)."""
        basis = self._scaling.basis
        plane = 2 * root * (t_moments @ self._form + step @ self._slopes)
        slope = plane[:-1]
        offset = plane[-1] - root**2 - margin
        # The cost exceeds that plane by (f - root)^2 >= 2 * root * f - 3 * root^2, and f + root >= |rows @ change|.
        # Only the directions that the statistics are sure of count, and by half.
        sure = self._singular_values > 1e-5
        rows = np.vstack([self._rms_factor[sure] / 2, self._radii[:, None] * self._slopes / len(step) ** 0.5])
        sizes = 2 * root * (self._deviations @ np.abs(self._form) + np.abs(step) @ np.abs(self._slopes))[:-1]
        growth = GrowthBound(4 * root * rows[:, :-1] @ basis, 10 * root**2, sizes)
        duals = self._linear.domain_duals(2 * root * linear_duals, slope @ basis)
        raise_to_plane(bounds, x, slope, offset, duals, growth)

    def _minimise(self) -> _Solution:
        """f as a conic program, in three groups of variables.

        They are x, in scaled coordinates that keep its equations; the root mean square; and bounds on the penalty's
        terms, of which there is one, or for the 1-norm one for each column.
        """
        import clarabel
        from scipy import sparse

        from .. import backends

        scaling, linear, norm = self._scaling, self._linear, self._ball.norm
        free = np.eye(len(scaling.start)) if linear.null_space is None else linear.null_space
        penalty_factor = self._radii[:, None] * self._slopes
        rms_start = self._rms_factor @ np.append(scaling.start, 1.0)
        penalty_start = penalty_factor @ np.append(scaling.start, 1.0)
        unit = float(np.linalg.norm(np.concatenate([rms_start, penalty_start]))) or 1.0
        rms_rows = self._rms_factor[:, :-1] @ scaling.basis @ free / unit
        penalty_rows = penalty_factor[:, :-1] @ scaling.basis @ free / unit
        count = len(penalty_rows)
        term_bounds = np.eye(count) if norm == np.inf else np.ones((count, 1))
        row_scales = np.maximum(np.abs(linear.b), 1.0)

        blocks: list[list[Any]] = [
            [linear.A @ free / row_scales[:, None], None, None],
            [None, -np.eye(1), None],
            [rms_rows, None, None],
        ]
        rhs = [linear.b / row_scales, [0.0], -rms_start / unit]
        cones = [clarabel.NonnegativeConeT(len(row_scales)), clarabel.SecondOrderConeT(len(rms_rows) + 1)]
        if norm == 2:
            blocks += [[None, None, -np.eye(1)], [penalty_rows, None, None]]
            rhs += [[0.0], -penalty_start / unit]
            cones.append(clarabel.SecondOrderConeT(count + 1))
        else:
            blocks += [[-penalty_rows, None, -term_bounds], [penalty_rows, None, -term_bounds]]
            rhs += [penalty_start / unit, -penalty_start / unit]
            cones.append(clarabel.NonnegativeConeT(2 * count))
        sparse_blocks = [[None if block is None else sparse.coo_matrix(block) for block in row] for row in blocks]
        matrix = sparse.csc_matrix(sparse.bmat(sparse_blocks))
        cost = np.append(np.zeros(free.shape[1]), np.ones(1 + term_bounds.shape[1]))

        primal, dual, _ = backends.solve_conic_tightly(cost, matrix, np.concatenate(rhs), cones)
        linear_duals, _, rms_duals, first, second = np.split(dual, np.cumsum(list(map(len, rhs)))[:-1])
        x = scaling.start + scaling.basis @ free @ primal[: free.shape[1]]
        v = second if norm == 2 else second - first
        return _Solution(x, self._whitening @ rms_duals, v, unit * linear_duals / row_scales)
