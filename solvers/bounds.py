"""The best proven bounds so far, and the rule for when they settle the problem."""

from collections import deque
from typing import ClassVar

import numpy as np

from ..arrays import Array
from ..problems.form import Program
from ..problems.sets import Polytope
from .outcome import Outcome, Status

HORIZON = 1e6
"""Where the problem leaves a variable unbounded, lower bounds hold within this many natural units."""
_PATIENCE = 150
_FLOOR = 1e-9
"""The absolute gap that is always good enough, in units of the problem's natural cost."""


def bounded_region(program: Program, upper_bound: float) -> Polytope:
    """The bounded set over which lower bounds are proven."""
    enclosure, (centre, far) = program.enclosure(upper_bound), _horizon(program)
    return enclosure.with_box(
        np.where(np.isfinite(enclosure.lower), enclosure.lower, centre - far),
        np.where(np.isfinite(enclosure.upper), enclosure.upper, centre + far),
    )


def _horizon(program: Program) -> tuple[Array, Array]:
    return program.domain.clip(program.frame.start), HORIZON * np.abs(program.frame.basis).sum(axis=1)


class Bounds:
    kept: ClassVar = {"best": "best", "upper": "upper", "lower": "lower", "history": "_history"}

    def __init__(self, program: Program, tolerance: float) -> None:
        self._program, self._tolerance = program, tolerance
        self.best: Array | None = None
        """A feasible point whose cost is at most `upper`."""
        self.upper, self.lower = np.inf, program.least_cost
        self._history: deque[tuple[float, float]] = deque(maxlen=_PATIENCE)

    def offer(self, point: Array, cost: float) -> None:
        if cost < self.upper:
            self.best, self.upper = point, cost

    def raise_lower(self, bound: float) -> None:
        self.lower = max(self.lower, bound)

    @property
    def allowance(self) -> float:
        """The gap at which the problem counts as solved."""
        scale = self._program.frame.scale
        return max(self._tolerance * (scale if self.best is None else abs(self.upper)), _FLOOR * scale)

    @property
    def gap(self) -> float:
        return self.upper - self.lower

    def verdict(self, lower: float) -> Status | None:
        """What the upper bound and the given lower bound prove, if they settle the problem."""
        if self.best is None:
            return Status.INFEASIBLE if lower > self._program.greatest_cost + self.allowance else None
        if self.upper - lower > self.allowance:
            return None
        if self.upper - self._program.least_cost <= self.allowance:
            return Status.OPTIMAL
        size = self._program.shared
        y = self.best[:size]
        centre, far = (part[:size] for part in _horizon(self._program))
        enclosure = self._program.enclosure(self.upper).leading(size)
        endless = np.isinf(np.where(y > centre, enclosure.upper, enclosure.lower))
        return Status.UNBOUNDED if (endless & (np.abs(y - centre) > far / 2)).any() else Status.OPTIMAL

    def stalled(self, lower: float) -> bool:
        """Note one more iteration's bounds, and say whether they have long stood still."""
        self._history.append((self.upper, lower))
        (old_upper, old_lower), step = self._history[0], self.allowance / 100
        return len(self._history) == _PATIENCE and self.upper >= old_upper - step and lower <= old_lower + step

    def region(self) -> Polytope:
        return bounded_region(self._program, self.upper)

    def outcome(self, status: Status) -> Outcome:
        program = self._program
        region, whole = self.region(), program.enclosure(self.upper).has_finite_box or self.lower <= program.least_cost
        box = None if whole else (program.decision(region.lower), program.decision(region.upper))
        if status in (Status.INFEASIBLE, Status.UNBOUNDED):
            return Outcome(status, certified=program.certified, bound_box=box)
        return Outcome(
            status,
            x=None if self.best is None else program.decision(self.best),
            u=self.best,
            objective=self.upper,
            lower_bound=min(self.lower, self.upper),
            certified=program.certified,
            bound_box=box,
        )
