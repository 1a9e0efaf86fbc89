"""An agent's planes, and the subproblem over them.

The subproblem of the published ADMM: the exact minimum over curved cuts, none of which is ever dropped.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import ClassVar

import numpy as np

from ...common import deadline
from ...common.arrays import Array
from ...common.errors import InfeasibleError, SolverError
from ...problems.losses.scalar import ScalarLoss
from ...problems.sip import FEASIBLE, HARD, AffineScaling, ConicCuts, CuttingSurface, PaperProgram, Planes, Program
from .proximal import Step, proximal_step

_ACTIVE = 1e-4
"""A plane is idle while its multiplier is below this share of the largest of its kind."""


class CutSet:
    """Planes are added only where they raise the model, and dropped once they have long been idle."""

    kept: ClassVar = {"planes": "planes", "idle": "_idle", "newest": "_newest", "retries": "retries"}

    def __init__(self, program: Program, planes: Planes, patience: int) -> None:
        self._program, self._patience = program, patience
        self.planes, self._idle = planes, np.zeros(len(planes), dtype=int)
        self._newest = planes
        self.retries = 0

    def levels(self, u: Array) -> Array:
        return self.planes.term_maxima(u, self._program.term_count)

    def add(self, planes: Planes, u: Array, least_gain: float, margin: float = 0.0) -> int:
        """Keep the planes that lift a term at u by more than `least_gain`, or that u violates. Counts them."""
        gains = planes.at(u) - self.levels(u)[planes.terms]
        useful = gains > np.where(planes.terms == HARD, -margin / 2, least_gain)
        self.planes, self._newest = Planes.concatenate([self.planes, planes[useful]]), planes
        self._idle = np.append(self._idle, np.zeros(useful.sum(), dtype=int))
        return int(useful.sum())

    def solve(self, frame: AffineScaling, tilt: Array, curvature: Array, margin: float = 0.0) -> Step:
        """The proximal step, with the hard constraints tightened by `margin` if they leave room for it."""
        try:
            step = self._step(frame, tilt, curvature, margin)
        except InfeasibleError:
            if not margin:
                raise
            step = self._step(frame, tilt, curvature, 0.0)
        except SolverError:
            # Old planes from far away can spoil the conditioning. Any subset of the planes is still valid.
            self.planes, self._idle = self._newest, np.zeros(len(self._newest), dtype=int)
            self.retries += 1
            step = self._step(frame, tilt, curvature, margin)
        self.retries += step.retries
        return step

    def _step(self, frame: AffineScaling, tilt: Array, curvature: Array, margin: float) -> Step:
        program = self._program
        planes = self.planes.tightened(margin)
        return proximal_step(planes, program.term_count, program.domain, frame, tilt, curvature)

    def age(self, step: Step) -> None:
        """Count one more solve against the planes that the step did not rest on."""
        hard = self.planes.terms == HARD
        largest = np.where(hard, step.weights[hard].max(initial=0.0), 1.0)
        self._idle = np.where(step.weights > _ACTIVE * largest, 0, self._idle + 1)
        kept = self._idle < self._patience
        self.planes, self._idle = self.planes[kept], self._idle[kept]


_MOST_PASSES = 300
_EXACT = 1e-10
"""A cut that is violated by less than this many units of the natural cost counts as met."""


class ExactCuts:
    """Most cuts are slack, so the solver gets the likely ones, and then any that its solution violates.

    Cuts in closed form enter as cones. The others enter by their tangent planes.
    """

    kept: ClassVar = {"points": "points", "planes": "_planes", "retries": "retries"}

    def __init__(self, program: PaperProgram, start: Array) -> None:
        self._program = program
        self._curves: dict[ScalarLoss, ConicCuts] = {}
        self._surfaces: list[CuttingSurface] = [program.initial_planes]
        self._planes = program.initial_planes(start)
        self._points: list[Array] = []
        self.retries = 0

    @property
    def count(self) -> int:
        return len(self._points)

    @property
    def points(self) -> list[Array]:
        return self._points

    @points.setter
    def points(self, points: Sequence[Array]) -> None:
        for point in points[self.count :]:
            self.add(point)

    def add(self, point: Array) -> None:
        self._points.append(point)
        if callable(cut := self._program.cut_at(point)):
            self._surfaces.append(cut)
            return
        for curves in cut:
            self._curves[curves.scalar_loss] = (
                self._curves[curves.scalar_loss] + curves if curves.scalar_loss in self._curves else curves
            )

    def tangents(self, u: Array) -> Planes:
        return Planes.concatenate(
            [surface(u) for surface in self._surfaces] + [group.tangents(u) for group in self._curves.values()]
        )

    def minimise(self, frame: AffineScaling, tilt: Array, near: Array) -> Array:
        """The minimiser of cost + tilt @ y + the frame's quadratic in y."""
        program, groups = self._program, list(self._curves.values())
        tilt, curvature = (
            np.pad(part, (0, len(near) - program.shared_size)) for part in (tilt, np.ones(program.shared_size))
        )
        chosen = [group.tangents(near).highest(near, 2) for group in groups]
        planes, u = self._planes, near
        for _ in range(_MOST_PASSES):
            curves = [group[mask] for group, mask in zip(groups, chosen, strict=True)]
            try:
                step = proximal_step(planes, program.term_count, program.domain, frame, tilt, curvature, curves)
            except SolverError:
                step = self._rescued(planes, curves, frame, tilt, curvature, u)
            u, self.retries = step.u, self.retries + step.retries
            levels = Planes.concatenate([planes, *(group.tangents(u) for group in curves)]).term_maxima(
                u, program.term_count
            )
            missed = [self._missed(group.tangents(u), u, levels) for group in groups]
            fresh = Planes.concatenate([surface(u) for surface in self._surfaces])
            fresh = fresh[self._missed(fresh, u, levels)]
            if (not len(fresh) and not any(mask.any() for mask in missed)) or deadline.has_passed():
                break
            chosen, planes = list(map(np.logical_or, chosen, missed)), Planes.concatenate([planes, fresh])
        else:
            self.retries += 1
        self._planes = planes[planes.highest(u, 2 * len(u)) & ((planes.terms != HARD) | (planes.at(u) > -1e-3))]
        return u

    def _rescued(
        self, planes: Planes, curves: list[ConicCuts], frame: AffineScaling, tilt: Array, curvature: Array, u: Array
    ) -> Step:
        """The same step over the curves' tangents, with each variable and the cost in units of their own effect."""
        planes = Planes.concatenate([planes, *(group.tangents(u) for group in curves)])
        scale = max(float(np.abs(planes.at(frame.start)).max()), frame.scale)
        frame, effects = frame.rescaled(scale), np.abs(planes.slopes).max(axis=0)
        units = 1 / np.maximum(effects * frame.basis.diagonal() / scale, 1.0)
        frame = AffineScaling(frame.start, frame.basis * units, scale)
        step = proximal_step(planes, self._program.term_count, self._program.domain, frame, tilt, curvature * units**2)
        return replace(step, retries=step.retries + 1)

    def _missed(self, planes: Planes, u: Array, levels: Array) -> np.ndarray:
        allowed = np.where(planes.terms == HARD, FEASIBLE, _EXACT * self._program.scaling.scale)
        return planes.highest(u) & (planes.at(u) - levels[planes.terms] > allowed)
