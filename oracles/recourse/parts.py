"""The search in one independent part of a second stage. For each sample, with right-hand side h, its level is

    max over the allowed steps d of   Q(h + H d) - price * cost(d).

Q is the largest of one plane for each vertex of its dual, and for one plane the best step has a closed form. So a sum
of maxima with few vertices is searched through all of them. Otherwise the search alternates between the vertex for a
step and the step for a vertex. That finds good cuts, and on request corners.py proves that it has missed none.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...common import deadline
from ...common.arrays import Array, Indices, Mask
from ...problems.second_stage import StageProgram
from .corners import Corners, highest_corners
from .dual_bounds import slope_ranges, vertex_bounds
from .move_sets import FAR, MoveSet
from .programs import FEASIBILITY, Equilibration, Solutions, SolverMaker, StageSolver, SumOfMaxima, solver_maker

_MAX_VERTICES = 4096
_MAX_ALTERNATIONS = 10
_CORNERS_EACH_ROUND, _CORNERS_BEFORE_MILP, _MAX_CORNERS = 4, 64, 20_000
"""So many corners are solved in place of the alternation; of a mixed-integer program; and where there can be none."""
_POOL_WITH_CORNERS, _POOL = 256, 16
_PRICE_MARGIN = 1e-10


class Found(NamedTuple):
    """For each sample its best step, with the `Solutions` there. An infeasible step beats any other."""

    steps: Array
    values: Array
    duals: Array
    feasible: Mask


class Ray(NamedTuple):
    """The steepest direction in which the support has no end, of length one, with the `Solutions` along it."""

    direction: Array
    rate: float
    duals: Array
    feasible: bool


class Part:
    """What does not depend on the decision."""

    def __init__(self, program: StageProgram, moves: MoveSet) -> None:
        self.program = program
        self.moves = moves.bounded()
        self.opens_up, self.opens_down = np.isinf(moves.up[0]), np.isinf(moves.down[0])
        self.make_solver = solver_maker(program)
        self.vertices: Array | None = None
        if program.is_sum_of_maxima and (maxima := SumOfMaxima(program)).vertex_count <= _MAX_VERTICES:
            self.vertices = maxima.vertices()
            self.moves = self.moves if moves.has_corners else moves
        self._rates: tuple[bytes, Solutions] | None = None

    @property
    def is_provable(self) -> bool:
        moves = self.moves
        return moves.has_corners or not len(moves.units) or (self.vertices is not None and moves.is_box)

    @cached_property
    def equilibration(self) -> Equilibration:
        return Equilibration(self.program)

    @cached_property
    def dual_bounds(self) -> tuple[Array, Array]:
        return vertex_bounds(self.program)

    @cached_property
    def _make_recession_solver(self) -> SolverMaker:
        return solver_maker(self.program.recession())

    def along(self, H: Array, directions: Array) -> Solutions:
        """The rate at which Q grows far along each direction. It is the steepest slope of any feasible dual."""
        rhs = directions @ H.T
        lengths = np.abs(rhs).max(axis=1, initial=0.0)
        lengths[lengths == 0] = 1.0
        rhs /= lengths[:, None]
        found = self._make_recession_solver(np.abs(rhs).max(axis=0, initial=0.0), np.abs(H).sum(axis=1) > 0).solve(rhs)
        return found._replace(values=found.values * lengths)

    def along_axes(self, H: Array) -> Solutions:
        """Up each column, and then down each. H seldom depends on the decision, so the last answer is kept."""
        if not self._rates or self._rates[0] != H.tobytes():
            axes = np.eye(H.shape[1])
            self._rates = H.tobytes(), self.along(H, np.vstack([axes, -axes]))
        return self._rates[1]

    def slope_range(self, H: Array) -> tuple[Array, Array]:
        """The least and the greatest slope in each column, over all feasible duals."""
        rates = self.along_axes(H)
        up, down = np.where(rates.feasible, rates.values, np.inf).reshape(2, -1)
        return -down, up

    def vertex_slope_range(self, H: Array) -> tuple[Array, Array]:
        """The same over the vertices alone, as far as that is known."""
        low, high = self.slope_range(H)
        if np.isfinite([low, high]).all():
            return low, high
        at_least, at_most = slope_ranges(H, self.dual_bounds)
        return np.maximum(low, at_least), np.minimum(high, at_most)

    def steepest_ray(self, H: Array) -> Ray | None:
        """It is exact where the part `is_provable`."""
        moves, is_open = self.moves, np.append(self.opens_up, self.opens_down)
        if not is_open.any():
            return None
        rates, axes = self.along_axes(H), np.vstack([np.diag(moves.units), -np.diag(moves.units)])
        for side in np.flatnonzero(is_open & ~rates.feasible)[:1]:
            return Ray(axes[side], rates.values[side] * np.abs(axes[side]).sum(), rates.duals[side], False)

        duals = rates.duals[is_open] if self.vertices is None else self.vertices[:, :-1]
        ray = None
        for _ in range(_MAX_ALTERNATIONS):
            slopes = duals @ H * moves.units
            slopes *= np.where(slopes > 0, self.opens_up, self.opens_down)
            best = np.linalg.norm(slopes, moves.ball.dual_norm, axis=1).argmax()
            direction = moves.ball.steepest_step(slopes[best]) * moves.units
            rate = float(duals[best] @ H @ direction)
            if ray and rate <= ray.rate * (1 + 1e-9):
                break
            ray = Ray(direction, rate, duals[best], True)
            if self.is_provable or not (found := self.along(H, direction[None])).feasible[0]:
                break
            duals = found.duals
        return ray

    def min_price(self, ray: Ray | None) -> float:
        """At order 1 the levels are infinite below it. At order 2 the steps would be absurdly long."""
        if not (ray and ray.feasible):
            return 0.0
        ball = self.moves.ball
        return ray.rate * (1 + _PRICE_MARGIN) if ball.order == 1 else ray.rate / (2 * FAR * ball.radius)


class PartSearch:
    """At one decision and one price. `rhs` has a row for each sample, and `sizes` the typical size of its entries."""

    def __init__(self, part: Part, rhs: Array, H: Array, sizes: Array, is_uncertain: Mask, price: float) -> None:
        self._part = part
        self._moves = part.moves
        self._rhs = rhs
        self._H = H
        self._scale = sizes, is_uncertain
        self._price = price
        self._every = np.arange(len(rhs))
        self._levels = np.full(len(rhs), -np.inf)
        count, feasible = len(rhs), np.ones(len(rhs), dtype=bool)
        self.found = Found(np.zeros((count, H.shape[1])), np.zeros(count), np.zeros(rhs.shape), feasible)
        self.upper_bounds = np.full(len(rhs), np.inf)
        """On the levels. They are finite only where they are proven."""

    @cached_property
    def _solver(self) -> StageSolver:
        return self._part.make_solver(*self._scale)

    def run(self, pool: Array | None, prove: bool) -> Array | None:
        """The `pool` has the vertices that moved samples before, each as (p, constant). Returns the next one."""
        part = self._part
        if part.vertices is not None:
            self._search_vertices(part.vertices)
            return None
        corners = Corners(self._moves, self._price, *part.slope_range(self._H)) if part.is_provable else None
        if corners and corners.count <= _CORNERS_EACH_ROUND:
            self._solve_all(corners)
            return pool
        pool, staying = self._search_locally(pool)
        if corners and self.found.feasible.all():
            self.upper_bounds = staying + corners.greatest_gains()
        if corners and prove and self.found.feasible.all():
            self._prove(corners)
        moved = self.found.steps.any(axis=1) & self.found.feasible
        return self._joined(self._vertices_of(self._every, self.found)[moved], pool)

    def _offer(self, samples: Indices, steps: Array) -> Found:
        """Solve the second stage after these steps, and keep those that beat the best so far."""
        tried = Found(steps, *self._solver.solve(self._rhs[samples] + steps @ self._H.T))
        levels = np.where(tried.feasible, tried.values - self._price * self._moves.costs(steps), np.inf)
        is_better = levels > self._levels[samples]
        is_better |= ~tried.feasible & (tried.values > self.found.values[samples])
        self._levels[samples[is_better]] = levels[is_better]
        for kept, new in zip(self.found, tried, strict=True):
            kept[samples[is_better]] = new[is_better]
        return tried

    def _best_vertices(self, vertices: Array, must_move: bool = False) -> tuple[Indices, Array]:
        """For each sample, the vertex whose plane gives the highest level, and that level."""
        slopes, best, levels = vertices[:, :-1] @ self._H, [], []
        for samples in self._moves.batches(len(vertices)):
            deadline.check()
            gains = self._moves.gains(slopes, self._price, samples)
            totals = self._rhs[samples] @ vertices[:, :-1].T + vertices[:, -1] + gains
            totals[(gains <= 0) & must_move] = -np.inf
            best.append(totals.argmax(axis=1))
            levels.append(totals.max(axis=1))
        return np.concatenate(best), np.concatenate(levels)

    def _search_vertices(self, vertices: Array) -> None:
        best, levels = self._best_vertices(vertices)
        duals = vertices[best, :-1]
        steps = self._moves.best_steps(self._every, duals @ self._H, self._price)
        values = np.einsum("ik,ik->i", duals, self._rhs + steps @ self._H.T) + vertices[best, -1]
        self.found = Found(steps, values, duals, self.found.feasible)
        if self._part.is_provable:
            self.upper_bounds = levels

    # The alternation

    def _search_locally(self, pool: Array | None) -> tuple[Array | None, Array]:
        """From staying put, and from the best vertex that moves the sample. Far ones come from the box's extremes.

        Returns the pool with those, and the samples' own values.
        """
        first, ones = self._every[:1], np.ones((1, self._H.shape[1]))
        for sign in (1, -1):
            extreme = self._offer(first, self._moves.best_steps(first, sign * ones, 0.0))
            pool = self._joined(self._vertices_of(first, extreme)[extreme.feasible], pool)
        staying = self._offer(self._every, np.zeros(self.found.steps.shape))
        self._alternate(self._every[staying.feasible], staying.duals[staying.feasible])
        if pool is not None and len(pool):
            best, levels = self._best_vertices(pool, must_move=True)
            samples = np.flatnonzero((levels > -np.inf) & self.found.feasible)
            self._alternate(samples, pool[best[samples], :-1])
        return pool, staying.values

    def _alternate(self, samples: Indices, duals: Array) -> None:
        steps = np.zeros((len(samples), self._H.shape[1]))
        for _ in range(_MAX_ALTERNATIONS):
            last, steps = steps, self._moves.best_steps(samples, duals @ self._H, self._price)
            is_new = (steps != last).any(axis=1) & (steps != self.found.steps[samples]).any(axis=1)
            if not is_new.any():
                return
            tried = self._offer(samples[is_new], steps[is_new])
            samples = samples[is_new][tried.feasible]
            steps, duals = tried.steps[tried.feasible], tried.duals[tried.feasible]
            if not len(samples):
                return

    def _vertices_of(self, samples: Indices, found: Found) -> Array:
        rhs = self._rhs[samples] + found.steps @ self._H.T
        return np.column_stack([found.duals, found.values - np.einsum("ik,ik->i", found.duals, rhs)])

    def _joined(self, new: Array, pool: Array | None) -> Array:
        """The new vertices, and then as many others as there is room for."""
        vertices = new if pool is None else np.vstack([new, pool])
        _, firsts = np.unique(vertices[:, :-1].astype(np.float32), axis=0, return_index=True)
        return vertices[np.sort(firsts)[: _POOL_WITH_CORNERS if self._moves.has_corners else _POOL]]

    # The proof

    def _solve_all(self, corners: Corners) -> None:
        for count, steps in enumerate(corners.all_steps()):
            if count >= _CORNERS_EACH_ROUND and not self.found.feasible.all():
                return
            self._offer(self._every, steps)
        self.upper_bounds = self._levels.copy()

    def _prove(self, corners: Corners) -> None:
        """Where slopes have no bound, the second stage may be infeasible. If it is not, only its vertices count."""
        if corners.count > _CORNERS_BEFORE_MILP and not np.isfinite([corners.low, corners.high]).all():
            if not self._is_always_feasible():
                return
            corners = Corners(self._moves, self._price, *self._part.vertex_slope_range(self._H))
        if corners.count > _CORNERS_BEFORE_MILP and corners.is_bounded:
            solver = self._part.equilibration.solver(*self._scale)
            steps, upper_bounds = highest_corners(solver, corners, self._moves, self._rhs, self._H)
            self._offer(self._every, steps)
            self.upper_bounds = np.maximum(np.minimum(upper_bounds, self.upper_bounds), self._levels)
        elif corners.count <= _MAX_CORNERS:
            self._solve_all(corners)

    def _is_always_feasible(self) -> bool:
        """By the same search for the elastic program, whose slopes are bounded, and with moves that are free."""
        row_units = self._part.equilibration.solver(*self._scale).row_units
        elastic = Part(self._part.program.elastic(1 / row_units), self._moves)
        search = PartSearch(elastic, self._rhs, self._H, *self._scale, price=0.0)
        search.run(None, prove=True)
        is_missed = search.found.values > FEASIBILITY
        self._offer(self._every[is_missed], search.found.steps[is_missed])
        return bool(self.found.feasible.all() and (search.upper_bounds <= 1e3 * FEASIBILITY).all())
