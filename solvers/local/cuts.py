"""An agent's planes, and the subproblem over them."""

from typing import ClassVar

import numpy as np

from ...arrays import Array
from ...errors import InfeasibleError, SolverError
from ...problems.form import HARD, AffineScaling, Planes, Program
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
