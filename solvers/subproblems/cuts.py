"""An agent's cutting-plane model of its cost, and the proximal step on that model.

`CutSet` keeps a tangent plane of each cut for as long as it is of use. `ExactCuts`, for the published ADMM, keeps
every cut with its curvature.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import ClassVar

import numpy as np

from ...common import deadline
from ...common.arrays import Array, Mask
from ...common.errors import InfeasibleError, SolverError
from ...problems.losses.scalar import ScalarLoss
from ...problems.sip import FEASIBLE, HARD, AffineScaling, ConicCuts, CuttingSurface, PaperProgram, Planes, Program
from .proximal import ProximalStep, proximal_step

_ACTIVE = 1e-4
"""A plane is idle while its multiplier is below this fraction of the largest of its kind."""
_MAX_PASSES = 300
_EXACT = 1e-10
"""A cut that is violated by less than this fraction of the cost's scale counts as met."""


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
