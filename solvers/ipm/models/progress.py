"""Where a run stands, and what the steps' own gap says: how far to aim, when to check, and when to stop stepping.

That gap proves nothing. The run is optimal only once certified bounds have met.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ....common.arrays import Array
from ...outcome import MAX_POLISHED_TOLERANCE, MAX_POLISHING_STEPS, Status
from .attempts import is_auxiliary
from .shared import SharedModel
from .step import ModelIterate
from .upper_bound import UpperBound

_MAX_STEPS = 200
_PATIENCE = 30
"""An attempt ends once so many steps have not halved the gap."""
_FAR_CHECKS, _NEAR_CHECKS = 15, 4
"""The most steps between two checks. While the end is far off, they serve only a run that is cut short."""
_MIN_SIGMA, _CENTRING_SIGMA = 1e-4, 0.2

_SMALL_COST = 1e-6
"""As a share of its natural size. A gap is taken relative to the cost, or to this if that is smaller."""
_FAR, _POLISHED, _SPENT = 1e-3, 1e-8, 1e-15
"""The relative gaps at which the end comes in sight, x and the dual values have their digits, and steps are useless."""
_DIVERGED_GAP, _DIVERGED_Y = 1e6, 1e12
"""As multiples of the least gap so far, and of the natural sizes."""


class InnerPoint(NamedTuple):
    """A late iterate that still lies well inside the constraints."""

    y: Array
    relative_gap: float


@dataclass(frozen=True)
class ModelState:
    """Where a run stands between two tasks. All agents' are the same, but for the iterate's epigraph constraints."""

    best: UpperBound | None = None
    lower: float = -np.inf
    duals: Array | None = None
    """Those that prove the lower bound, or the latest if it needs none."""
    attempt: int = 0

    # The rest is of the present attempt.
    steps: int = 0
    iterate: ModelIterate | None = None
    inner: InnerPoint | None = None
    checked_at: int = 0
    checked_gap: float = np.inf
    """The step and the gap at the last check."""
    progress_at: int = 0
    least_gap: float = np.inf
    """The last step that halved the gap, and that gap."""
    near_at: int | None = None
    """The step at which the gap first came well within the tolerance."""
    met_at: int | None = None
    """The step at which the bounds met."""
    exhausted: bool = False
    """Whether further steps would be of no use."""
    check_due: bool = False
    last_check: bool = False
    """Whether a limit makes the check that is due the last."""
    status: Status | None = None
    given_up: bool = False

    @property
    def bounds_met(self) -> bool:
        return self.met_at is not None

    @property
    def upper(self) -> float:
        return self.best.value if self.best else np.inf

    def offered(self, bound: UpperBound | None) -> "ModelState":
        return replace(self, best=bound) if bound and bound.value < self.upper else self


class Progress(NamedTuple):
    shared: SharedModel
    tolerance: float

    def min_sigma(self, iterate: ModelIterate) -> float:
        """Bold steps stop just short of their full length, so the residuals would never fall below the slacks."""
        wants_full_step = not iterate.is_feasible and self._relative_gap(iterate) < max(_FAR, self.tolerance)
        return _CENTRING_SIGMA if wants_full_step else _MIN_SIGMA

    def is_polished(self, iterate: ModelIterate) -> bool:
        return self.tolerance > MAX_POLISHED_TOLERANCE or self._relative_gap(iterate) <= _POLISHED

    def after_step(self, state: ModelState, last: ModelIterate, iterate: ModelIterate | None) -> ModelState:
        """An iterate of None is a breakdown."""
        steps = state.steps + 1
        if iterate is None:
            return replace(state, steps=steps, iterate=last, exhausted=True, check_due=True)
        state, gap = replace(state, steps=steps, iterate=iterate), self._relative_gap(iterate)
        if iterate.gap < state.least_gap / 2:
            state = replace(state, least_gap=iterate.gap, progress_at=steps)
        if state.near_at is None and gap <= self.tolerance / 4:
            state = replace(state, near_at=steps)
        if iterate.is_feasible and (state.inner is None or gap > self.tolerance / 100):
            state = replace(state, inner=InnerPoint(iterate.y, gap))

        has_run_off = (np.abs(iterate.y) > _DIVERGED_Y * self.shared.sizes).any()
        has_diverged = has_run_off or iterate.gap > _DIVERGED_GAP * state.least_gap
        has_stalled = gap < _SPENT or steps - state.progress_at >= _PATIENCE or steps >= _MAX_STEPS
        is_done = state.met_at is not None and (gap <= _POLISHED or steps - state.met_at >= MAX_POLISHING_STEPS)
        exhausted = bool(has_diverged or has_stalled or is_done)
        return replace(state, exhausted=exhausted, check_due=exhausted or self._is_time_to_check(state, last, iterate))

    def _is_time_to_check(self, state: ModelState, last: ModelIterate, iterate: ModelIterate) -> bool:
        """The first check near the end waits while the steps are quickly polishing x, so that one may serve."""
        steps = state.steps - state.checked_at
        if is_auxiliary(state.attempt):
            return iterate.gap < min(_FAR * self.shared.cost_size, state.checked_gap / 10) or steps >= _FAR_CHECKS
        if state.near_at is None:
            return steps >= _FAR_CHECKS and self._relative_gap(iterate) > _FAR
        if state.checked_at < state.near_at:
            return self.is_polished(iterate) or iterate.gap > last.gap / 3
        return not state.bounds_met and (iterate.gap < state.checked_gap / 3 or steps >= _NEAR_CHECKS)

    def _relative_gap(self, iterate: ModelIterate) -> float:
        return iterate.gap / max(abs(iterate.cost), _SMALL_COST * self.shared.cost_size)
