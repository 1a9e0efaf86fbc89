"""An agent's cost as a plain convex function, in the natural units of its program's frame."""

from typing import ClassVar

import numpy as np

from ... import clock
from ...arrays import Array
from ...errors import SolverError
from ...problems.form import AffineScaling, OracleResult, Program
from ...problems.projection import project
from .cuts import CutSet

FAR = 1e12
"""Beyond this a point has run away."""
_PATIENCE, _MOST_CUTTINGS = 30, 200
_STEP_ERROR = 1e-3
"""A proximal step's cuts are enough once they miss less than this share of what its move since the last is worth."""


class ScaledCost:
    """A point d stands for y = start + basis @ d, and the cost is in units of one agent's share of the scale."""

    kept: ClassVar = {"cuts": "cuts", "last": "_last", "value": "value"}

    def __init__(self, program: Program, agents: int, tolerance: float) -> None:
        self.program, self._frame = program, program.scaling
        self._unit, self._accuracy = program.scaling.scale / agents, 1e-3 * tolerance * program.scaling.scale
        self._last = np.zeros(program.shared_size)
        self.cuts = CutSet(
            program, program.separate(self.nearest_allowed(self._last), self._accuracy).planes, _PATIENCE
        )
        self.value = np.nan
        """The agent's part of the objective, where it was last worked out."""

    def variables(self, point: Array) -> Array:
        if not (np.abs(point) < FAR).all():
            raise SolverError("its point has run away, or is not a number")
        return self._frame.start + self._frame.basis @ point

    def nearest_allowed(self, point: Array) -> Array:
        return project(self.program.domain, self.variables(point), self._frame.basis)

    def point(self, y: Array) -> Array:
        return self._frame.inverse @ (y - self._frame.start)

    def tangent(self, point: Array) -> tuple[float, Array]:
        slopes = self._examine(self.nearest_allowed(point), self._accuracy).planes.slopes
        return self.value / self._unit, slopes.sum(axis=0) @ self._frame.basis / self._unit

    def proximal(self, centre: Array, weight: float) -> Array:
        """By cutting planes, which are kept for the next call. It is ever more exact as the calls settle."""
        scale, size = weight * self._unit, len(centre)
        frame = AffineScaling(self.variables(centre), self._frame.basis, scale).rescaled(min(scale, self._unit))
        point = self._last
        for _ in range(_MOST_CUTTINGS):
            step = self.cuts.solve(frame, np.zeros(size), np.ones(size))
            self.cuts.age(step)
            moved = min(float(np.square((point := self.point(step.u)) - self._last).sum()), 1.0)
            allowed = max(_STEP_ERROR * scale * moved, self._accuracy * self._unit / self._frame.scale)
            planes = self._examine(step.u, allowed * self._frame.scale / self._unit).planes
            missed = self.value - self.cuts.levels(step.u).sum()
            if (
                not self.cuts.add(planes, step.u, allowed / (10 * len(planes)))
                or missed <= allowed
                or clock.has_passed()
            ):
                break
        self._last = point
        return point

    def _examine(self, y: Array, accuracy: float) -> OracleResult:
        findings = self.program.separate(y, accuracy)
        self.value = float(findings.planes.at(y).sum())
        return findings
