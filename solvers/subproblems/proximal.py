"""An agent's cutting-plane model of its cost, and the proximal step on that model.

The step is one conic program for Clarabel. With u = start + basis @ d:

    minimise    sum_j level_j + linear @ u + scale / 2 * sum(curvature * d^2)
    subject to  plane(u) <= level_j                                     for each plane of the cost term j
                plane(u) + weight * scalar_loss(score(u)) <= level_j    for each of its conic cuts
                u in the domain

The level of the hard constraints is zero. The solver works in d, with costs in units of the scale and each level
measured from its value at the start.

`CutSet` keeps a tangent plane of each cut for as long as it is of use. `ExactCuts`, for the published ADMM, keeps
every cut with its curvature.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
from scipy import sparse

from ...common import deadline, work
from ...common.arrays import Array, Indices, Mask
from ...common.errors import InfeasibleError, SolverError
from ...problems.losses.scalar import ScalarLoss
from ...problems.sets import Polytope
from ...problems.sip import FEASIBLE, HARD, AffineScaling, ConicCuts, CuttingSurface, PaperProgram, Planes, Program
from .. import backends

_EPIGRAPH_VARIABLES = 3
"""Each conic cut adds its height and the two auxiliary variables of its `Epigraph`."""
_ACTIVE = 1e-4
"""A plane is idle while its multiplier is below this fraction of the largest of its kind."""
_MAX_PASSES = 300
_EXACT = 1e-10
"""A cut that is violated by less than this fraction of the cost's scale counts as met."""


@dataclass(frozen=True)
class ProximalStep:
    u: Array
    weights: Array
    """The multiplier of each plane."""
    retries: int


def proximal_step(
    planes: Planes,
    terms: int,
    domain: Polytope,
    scaling: AffineScaling,
    linear: Array,
    curvature: Array,
    conic_cuts: Sequence[ConicCuts] = (),
) -> ProximalStep:
    start, basis = scaling.start, scaling.basis
    plane_count = len(planes)
    start_levels = planes.term_maxima(start, terms)
    if conic_cuts:
        planes = Planes.concatenate([planes, *(group.planes for group in conic_cuts)])
    hard = planes.terms == HARD
    slopes = planes.slopes @ basis / scaling.scale
    slacks = (start_levels[planes.terms] - planes.at(start)) / scaling.scale
    norms = np.linalg.norm(slopes, axis=1)
    row_scales = np.where(hard, np.where(norms > 0, norms, 1.0), np.maximum(np.maximum(norms * terms, slacks), 1.0))

    equalities, equality_rhs, inequalities, inequality_rhs = _domain_rows(domain, start, basis)
    first_plane = len(equalities) + len(inequalities)
    dense = np.vstack([equalities, inequalities, slopes / row_scales[:, None]])
    cost_rows = first_plane + np.flatnonzero(~hard)
    matrix = _with_level_columns(dense, cost_rows, planes.terms[~hard], -1 / row_scales[~hard], terms)
    rhs = np.concatenate([equality_rhs, inequality_rhs, slacks / row_scales])
    cones = [backends.CONES["zero"](len(equalities)), backends.CONES["nonnegative"](len(rhs) - len(equalities))]
    if conic_cuts:
        matrix, rhs, cones = _with_epigraphs(matrix, rhs, cones, conic_cuts, scaling, row_scales[plane_count:])

    on_epigraphs = np.zeros(_EPIGRAPH_VARIABLES * (len(planes) - plane_count))
    costs = np.concatenate([linear @ basis / scaling.scale, np.ones(terms), on_epigraphs])
    curvatures = np.concatenate([curvature, np.zeros(terms), on_epigraphs])
    work.count_subproblem(matrix.nnz)
    solution = backends.solve_conic(curvatures, costs, matrix, rhs, cones)
    u = domain.clip(start + basis @ solution.primal[: domain.size])
    weights = solution.dual[first_plane : first_plane + plane_count] / row_scales[:plane_count]
    return ProximalStep(u, weights, solution.retries)


def _domain_rows(domain: Polytope, start: Array, basis: Array) -> tuple[Array, Array, Array, Array]:
    """The domain as E @ d = e and G @ d <= g, with entries of modest size. Returns E, e, G and g."""
    matrix, lower, upper = domain.as_rows()
    rows = matrix @ basis
    at_start = matrix @ start
    norms = np.maximum(np.linalg.norm(rows, axis=1), 1e-300)
    equal = lower == upper
    equalities = rows[equal] / norms[equal, None]
    equality_rhs = (upper - at_start)[equal] / norms[equal]

    has_upper = np.isfinite(upper) & ~equal
    has_lower = np.isfinite(lower) & ~equal
    slacks = np.concatenate([(upper - at_start)[has_upper], (at_start - lower)[has_lower]])
    scales = np.maximum(np.concatenate([norms[has_upper], norms[has_lower]]), slacks)
    inequalities = np.vstack([rows[has_upper], -rows[has_lower]]) / scales[:, None]
    return equalities, equality_rhs, inequalities, slacks / scales


def _with_level_columns(dense: Array, rows: Indices, terms: Indices, entries: Array, count: int) -> sparse.csc_matrix:
    """[dense, L], where L has `count` columns and L[rows[k], terms[k]] = entries[k]."""
    height, width = dense.shape
    order = np.argsort(terms, kind="stable")
    data = np.append(dense.ravel(order="F"), entries[order])
    indices = np.append(np.tile(np.arange(height), width), rows[order]).astype(np.int32)
    level_ends = dense.size + np.cumsum(np.bincount(terms, minlength=count))
    starts = np.append(np.arange(width + 1) * height, level_ends).astype(np.int32)
    return sparse.csc_matrix((data, indices, starts), shape=(height, width + count))


def _with_epigraphs(
    matrix: sparse.csc_matrix,
    rhs: Array,
    cones: list[Any],
    conic_cuts: Sequence[ConicCuts],
    scaling: AffineScaling,
    row_scales: Array,
) -> tuple[sparse.csc_matrix, Array, list[Any]]:
    """Add the cuts' heights to a program whose last rows are the cuts' planes, divided by `row_scales`."""
    scores = Planes.concatenate([group.scores for group in conic_cuts])
    start_scores = scores.at(scaling.start)
    losses = [group.scalar_loss for group in conic_cuts for _ in range(len(group.planes))]
    epigraphs = [loss.epigraph(score) for loss, score in zip(losses, start_scores, strict=True)]
    rows = np.array([row for epigraph in epigraphs for row in epigraph.rows], dtype=float)
    cuts = np.arange(len(epigraphs))
    cut_of_row = np.repeat(cuts, [len(epigraph.rows) for epigraph in epigraphs])

    dense = matrix.toarray()
    old_rows, old_columns = dense.shape
    extended = np.zeros((old_rows + len(rows), old_columns + _EPIGRAPH_VARIABLES * len(cuts)))
    extended[:old_rows, :old_columns] = dense
    height_columns = old_columns + _EPIGRAPH_VARIABLES * cuts

    # Each cut's plane is raised by weight * height, and the variable is height / unit.
    weights = np.concatenate([group.weights for group in conic_cuts])
    coefficients = weights * [epigraph.unit for epigraph in epigraphs] / scaling.scale
    extended[old_rows - len(cuts) + cuts, height_columns] = coefficients / row_scales

    # The cones' rows, in which the score is affine in d.
    extended[old_rows:, : len(scaling.start)] = -rows[:, 1:2] * (scores.slopes @ scaling.basis)[cut_of_row]
    new_columns = height_columns[cut_of_row, None] + np.arange(_EPIGRAPH_VARIABLES)
    np.put_along_axis(extended[old_rows:], new_columns, -rows[:, 2:], axis=1)
    rhs = np.append(rhs, rows[:, 0] + rows[:, 1] * start_scores[cut_of_row])
    new_cones = [backends.CONES[kind](size) for epigraph in epigraphs for kind, size in epigraph.cones]
    return sparse.csc_matrix(extended), rhs, cones + new_cones


class CutSet:
    """Planes are added only where they raise the model, and dropped once they have been idle for `patience` solves."""

    kept: ClassVar = {"planes": "planes", "idle": "_idle", "newest": "_newest", "retries": "retries"}

    def __init__(self, program: Program, planes: Planes, patience: int) -> None:
        self._program = program
        self._patience = patience
        self.planes = self._newest = planes
        self._idle = np.zeros(len(planes), dtype=int)
        self.retries = 0

    def cost(self, u: Array) -> float:
        """The model's value: the sum over the terms of their highest planes."""
        return float(self.planes.term_maxima(u, self._program.term_count).sum())

    def add(self, planes: Planes, u: Array, min_gain: float, margin: float = 0.0) -> int:
        """Keep the planes that raise a term at u by more than `min_gain`, or that u violates. Returns their number."""
        gains = planes.at(u) - self.planes.term_maxima(u, self._program.term_count)[planes.terms]
        useful = gains > np.where(planes.terms == HARD, -margin / 2, min_gain)
        self.planes = Planes.concatenate([self.planes, planes[useful]])
        self._idle = np.append(self._idle, np.zeros(useful.sum(), dtype=int))
        self._newest = planes
        return int(useful.sum())

    def solve(self, scaling: AffineScaling, linear: Array, curvature: Array, margin: float = 0.0) -> ProximalStep:
        """The proximal step, with the hard constraints tightened by `margin` if they leave room for it."""
        program = self._program

        def attempt(margin: float) -> ProximalStep:
            planes = self.planes.tightened(margin)
            return proximal_step(planes, program.term_count, program.domain, scaling, linear, curvature)

        try:
            step = attempt(margin)
        except InfeasibleError:
            if not margin:
                raise
            step = attempt(0.0)
        except SolverError:
            # Old planes from far away can spoil the conditioning. Any subset of the planes is still valid.
            self.planes = self._newest
            self._idle = np.zeros(len(self._newest), dtype=int)
            self.retries += 1
            step = attempt(margin)
        self.retries += step.retries
        return step

    def drop_idle(self, step: ProximalStep) -> None:
        """Count one more solve against the planes that were inactive in this step, and drop the long idle."""
        hard = self.planes.terms == HARD
        largest = np.where(hard, step.weights[hard].max(initial=0.0), 1.0)
        idle = np.where(step.weights > _ACTIVE * largest, 0, self._idle + 1)
        keep = idle < self._patience
        self.planes, self._idle = self.planes[keep], idle[keep]


class ExactCuts:
    """The exact minimum over curved cuts, none of which is ever dropped.

    Most cuts are slack, so the solver gets the likely ones, and then any that its solution violates. Cuts in closed
    form enter as cones. The others enter by their tangent planes.
    """

    kept: ClassVar = {"points": "points", "planes": "_planes", "retries": "retries"}

    def __init__(self, program: PaperProgram, start: Array) -> None:
        self._program = program
        self._conic: dict[ScalarLoss, ConicCuts] = {}
        self._surfaces: list[CuttingSurface] = [program.initial_planes]
        self._planes = program.initial_planes(start)
        self._points: list[Array] = []
        self.retries = 0

    @property
    def count(self) -> int:
        return len(self._points)

    @property
    def points(self) -> list[Array]:
        """The xi of each cut. A checkpoint holds these, and setting them rebuilds the cuts."""
        return self._points

    @points.setter
    def points(self, points: Sequence[Array]) -> None:
        for point in points[self.count :]:
            self.add(point)

    def add(self, point: Array) -> None:
        self._points.append(point)
        cut = self._program.cut_at(point)
        if callable(cut):
            self._surfaces.append(cut)
            return
        for group in cut:
            loss = group.scalar_loss
            self._conic[loss] = self._conic[loss] + group if loss in self._conic else group

    def tangents(self, u: Array) -> Planes:
        of_surfaces = [surface(u) for surface in self._surfaces]
        return Planes.concatenate(of_surfaces + [group.tangents(u) for group in self._conic.values()])

    def minimise(self, scaling: AffineScaling, multiplier: Array, guess: Array) -> Array:
        """The minimiser of cost(y, z) + multiplier @ y + the scaling's quadratic in y."""
        program = self._program
        padding = (0, len(guess) - program.shared_size)
        linear = np.pad(multiplier, padding)
        curvature = np.pad(np.ones(program.shared_size), padding)
        groups = list(self._conic.values())
        chosen = [group.tangents(guess).highest(guess, 2) for group in groups]
        planes = self._planes
        u = guess
        for _ in range(_MAX_PASSES):
            conic = [group[mask] for group, mask in zip(groups, chosen, strict=True)]
            try:
                step = proximal_step(planes, program.term_count, program.domain, scaling, linear, curvature, conic)
            except SolverError:
                step = self._equilibrated_step(_with_tangents(planes, conic, u), scaling, linear, curvature)
            u = step.u
            self.retries += step.retries

            levels = _with_tangents(planes, conic, u).term_maxima(u, program.term_count)
            violated = [self._violated(group.tangents(u), u, levels) for group in groups]
            new_planes = Planes.concatenate([surface(u) for surface in self._surfaces])
            new_planes = new_planes[self._violated(new_planes, u, levels)]
            all_met = not len(new_planes) and not any(mask.any() for mask in violated)
            if all_met or deadline.has_passed():
                break
            chosen = list(map(np.logical_or, chosen, violated))
            planes = Planes.concatenate([planes, new_planes])
        else:
            self.retries += 1
        nearly_active = (planes.terms != HARD) | (planes.at(u) > -1e-3)
        self._planes = planes[planes.highest(u, 2 * len(u)) & nearly_active]
        return u

    def _equilibrated_step(
        self, planes: Planes, scaling: AffineScaling, linear: Array, curvature: Array
    ) -> ProximalStep:
        """A second try, over planes alone, with each variable and the cost in units of their own effect."""
        program = self._program
        scale = max(float(np.abs(planes.at(scaling.start)).max()), scaling.scale)
        basis = scaling.rescaled(scale).basis
        effects = np.abs(planes.slopes).max(axis=0)
        units = 1 / np.maximum(effects * basis.diagonal() / scale, 1.0)
        scaling = AffineScaling(scaling.start, basis * units, scale)
        step = proximal_step(planes, program.term_count, program.domain, scaling, linear, curvature * units**2)
        return replace(step, retries=step.retries + 1)

    def _violated(self, planes: Planes, u: Array, levels: Array) -> Mask:
        """The most violated plane of each cost term, and every violated hard one."""
        allowed = np.where(planes.terms == HARD, FEASIBLE, _EXACT * self._program.scaling.scale)
        return planes.highest(u) & (planes.at(u) - levels[planes.terms] > allowed)


def _with_tangents(planes: Planes, conic: Sequence[ConicCuts], u: Array) -> Planes:
    return Planes.concatenate([planes, *(group.tangents(u) for group in conic)])
