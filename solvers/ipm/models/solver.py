"""A run of the interior-point method on a model: when to step, when to certify bounds, and what to try if that fails.

As in the package above, a run is a sequence of tasks, each of which leads from one state to the next: a step, or a
check of the bounds. It makes up to four attempts, each from a fresh start, and the bounds carry over:

    quick         the model
    feasibility   if no feasible point is known: the least relaxation that has one. A bound above zero is a proof.
    ray           if no lower bound is known: the direction in which the cost falls fastest, if any does
    cautious      the model again, from further inside and with shorter steps
"""

from collections.abc import Generator
from dataclasses import dataclass, replace
from enum import IntEnum
from typing import Any, ClassVar, NamedTuple

import numpy as np

from ....common.arrays import EPSILON, Array
from ....common.reduction import Reducing
from ....problems.ambiguity import Ball
from ....problems.clusters import Atoms
from ....problems.derived_models import feasibility_model, ray_model
from ....problems.model import Model
from ....problems.sip import RoundingLevel
from ....problems.statistics import SampleStatistics
from ...outcome import MAX_POLISHED_TOLERANCE, MAX_POLISHING_STEPS, Outcome, Record, Status, StoppingRule
from ..shared import Memo
from .conic import ConeLayout
from .lower_bound import LowerBounds, bound_without_duals
from .shared import SharedModel
from .step import Caution, ModelIterate, ModelSteps
from .upper_bound import ROW_TOLERANCE, UpperBound, UpperBounds
from .working_set import WorkingSet

_MAX_STEPS = 200
_PATIENCE = 30
"""An attempt ends after the first of these, or once so many steps have not halved the gap."""
_CHECK_EVERY = 15
"""Steps, while the end is far off. Such a check serves only a run that is cut short."""
_FAR, _POLISHED = 1e-3, 1e-8
"""The relative gaps above which the end is far off, and at which x and the dual values have their digits."""
_MIN_SIGMA, _CENTRING_SIGMA = 1e-4, 0.2
_SMALL_COST = 1e-6
"""As a share of its natural size. No cost is taken to be smaller, in judging whether the end is near."""
_SPENT, _DIVERGED = 1e-15, 1e12
"""Of the gap and of y, in natural units."""
_LEAST_FALL = 1e-6
"""In natural units, of the cost along a ray."""


class Attempt(IntEnum):
    QUICK = 0
    FEASIBILITY = 1
    RAY = 2
    CAUTIOUS = 3


class LocalModel(NamedTuple):
    """What all agents know, and the samples that only this one does."""

    model: Model
    ball: Ball
    atoms: Atoms


class InnerPoint(NamedTuple):
    y: Array
    relative_gap: float


@dataclass(frozen=True)
class ModelState:
    """Where a run stands between two tasks. All agents' are the same, but for the iterate's epigraph constraints."""

    best: UpperBound | None = None
    lower: float = -np.inf
    duals: Array | None = None
    """Those that prove the lower bound."""
    attempt: int = 0
    steps: int = 0
    """The rest is of the present attempt."""
    iterate: ModelIterate | None = None
    checked_at: int = 0
    checked_gap: float = np.inf
    progress_at: int = 0
    least_gap: float = np.inf
    """The last step that halved the gap, and that gap."""
    near_at: int | None = None
    """The step at which the gap first came within the tolerance."""
    met_at: int | None = None
    """The step at which the bounds met."""
    inner: InnerPoint | None = None
    """A late iterate that still lies well inside the constraints."""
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


Task = Generator[Any, Any, ModelState]


class _Parts(NamedTuple):
    """What works on one model."""

    layout: ConeLayout
    steps: ModelSteps
    lower: LowerBounds
    upper: UpperBounds


def _layout(model: Model, ball: Ball, statistics: SampleStatistics, sizes: Array | None = None) -> ConeLayout:
    return ConeLayout(SharedModel(model, ball, statistics, sizes))


def _auxiliary_layout(layout: ConeLayout, attempt: int) -> ConeLayout:
    shared = layout.shared
    model, sizes = shared.model, shared.decision(shared.sizes)
    if attempt == Attempt.RAY:
        return _layout(ray_model(model, sizes), shared.ball, shared.statistics, sizes)
    # A simple bound may be what keeps a piece concave, so it is not relaxed, unless it is a risk's.
    is_kept = np.diff(model.program.A.indptr) == 1
    is_kept &= abs(model.program.A[:, model.terms.epigraphs]).sum(axis=1) == 0
    is_kept[len(shared.e) + model.program.cones.nonnegative :] = False
    relaxations = np.append(0 * shared.e, layout.identity * layout.units)[shared.model_rows] * ~is_kept
    start = shared.decision(np.clip(0.0, shared.lower, shared.upper))
    return _layout(
        feasibility_model(model, start, relaxations), shared.ball, shared.statistics, np.append(sizes, [1, 1])
    )


class ModelSolver:
    """One agent's part in a run. All that a checkpoint needs is the `ModelState`."""

    kept: ClassVar = {}
    any_min_rows: bool = False
    adds_kinks: bool = False

    def __init__(
        self,
        local: LocalModel,
        statistics: SampleStatistics,
        agents: int,
        tolerance: float,
        masked: bool,
        memo: Memo,
    ) -> None:
        self._layout = memo(_layout, local.model, local.ball, statistics)
        self._shared = self._layout.shared
        self._atoms = local.atoms
        self._agents = agents
        self._tolerance = tolerance
        self._masked = masked
        self._memo = memo
        self._parts: dict[int, _Parts] = {}
        self.entries = local.atoms.points.size

    def _parts_for(self, attempt: int) -> _Parts:
        if attempt not in self._parts:
            layout = self._memo(_auxiliary_layout, self._layout, attempt) if _is_auxiliary(attempt) else self._layout
            working_set = WorkingSet(layout.shared, self._atoms)
            caution = Caution(100.0, 0.9) if attempt == Attempt.CAUTIOUS else Caution(1.0, 0.99)
            steps = ModelSteps(layout, working_set, self._agents, caution, self._memo)
            lower = LowerBounds(layout, working_set, self._agents, self._memo)
            self._parts[attempt] = _Parts(
                layout, steps, lower, UpperBounds(layout, working_set, attempt == Attempt.RAY)
            )
        return self._parts[attempt]

    def next_task(self, state: ModelState) -> Task:
        parts = self._parts_for(state.attempt)
        iterate = state.iterate or (yield from parts.steps.start())
        if not state.check_due:
            return (yield from self._step(state, parts, iterate))
        state = replace(state, checked_at=state.steps, checked_gap=iterate.gap, check_due=False)
        if state.attempt == Attempt.FEASIBILITY:
            return (yield from self._check_feasibility(state, parts, iterate))
        if state.attempt == Attempt.RAY:
            return (yield from self._check_ray(state, parts, iterate))
        return (yield from self._check(state, parts, iterate))

    def _step(self, state: ModelState, parts: _Parts, last: ModelIterate) -> Task:
        shared = parts.layout.shared
        # Long steps stop just short of their full length, so the residuals would never fall below the slacks.
        wants_full_step = not last.is_feasible and _relative_gap(shared, last) < max(_FAR, self._tolerance)
        iterate = yield from parts.steps.step(last, _CENTRING_SIGMA if wants_full_step else _MIN_SIGMA)
        steps = state.steps + 1
        if self._shared.has_empty_box:
            return replace(state, status=Status.INFEASIBLE)
        if iterate is None:
            return replace(state, steps=steps, iterate=last, exhausted=True, check_due=True)

        state, gap = replace(state, steps=steps, iterate=iterate), _relative_gap(shared, iterate)
        if iterate.gap < state.least_gap / 2:
            state = replace(state, least_gap=iterate.gap, progress_at=steps)
        if state.near_at is None and gap <= self._tolerance / 4:
            state = replace(state, near_at=steps)
        if iterate.is_feasible and (state.inner is None or gap > self._tolerance / 100):
            state = replace(state, inner=InnerPoint(iterate.y, gap))

        has_diverged = (np.abs(iterate.y) > _DIVERGED * shared.sizes).any() or iterate.gap > 1e6 * state.least_gap
        is_stalled = steps - state.progress_at >= _PATIENCE or steps >= _MAX_STEPS
        is_polished = state.met_at is not None and (gap <= _POLISHED or steps - state.met_at >= MAX_POLISHING_STEPS)
        exhausted = bool(gap < _SPENT or has_diverged or is_stalled or is_polished)
        return replace(state, exhausted=exhausted, check_due=exhausted or self._is_time_to_check(state, shared, last))

    def _is_polished(self, iterate: ModelIterate) -> bool:
        return self._tolerance > MAX_POLISHED_TOLERANCE or _relative_gap(self._shared, iterate) <= _POLISHED

    def _is_time_to_check(self, state: ModelState, shared: SharedModel, last: ModelIterate) -> bool:
        """The first check near the end waits while the steps are quickly polishing x, so that one may serve."""
        iterate, steps = state.iterate, state.steps - state.checked_at
        assert iterate
        if _is_auxiliary(state.attempt):
            return iterate.gap < min(_FAR * shared.cost_size, state.checked_gap / 10) or steps >= _CHECK_EVERY
        if state.near_at is None:
            return steps >= _CHECK_EVERY and _relative_gap(shared, iterate) > _FAR
        if state.checked_at < state.near_at:
            return self._is_polished(iterate) or iterate.gap > last.gap / 3
        return not state.bounds_met and (iterate.gap < state.checked_gap / 3 or steps >= 4)

    def _check(self, state: ModelState, parts: _Parts, iterate: ModelIterate) -> Task:
        is_decisive = state.near_at is not None or state.exhausted or state.last_check
        found = yield from parts.upper.at(iterate, iterate.y)
        if not found:
            state = replace(state, iterate=replace(iterate, is_feasible=False))
        if not found and is_decisive and state.inner:
            found = yield from self._towards(state.inner, parts, iterate)
        state = _with_upper(state, found)

        max_loss = min(iterate.gap, self._tolerance * abs(iterate.cost)) + 1e-12 * abs(iterate.cost)
        bound = yield from parts.lower.at(iterate, max_loss if is_decisive else np.inf)
        if bound.value > state.lower:
            state = replace(state, lower=bound.value, duals=bound.duals)

        if state.best:
            rule, lower = self._stopping_rule(state.best), self._lower(state)
            if rule.is_crossed(lower):
                return replace(state, status=Status.FAILED)
            if is_decisive and rule.is_met(lower, stuck=state.exhausted or iterate.gap < rule.rounding_gap / 100):
                is_done = state.exhausted or self._is_polished(iterate)
                return replace(state, met_at=state.steps, status=Status.OPTIMAL if is_done else None)
        return self._next_attempt(state) if state.exhausted else state

    def _towards(self, inner: InnerPoint, parts: _Parts, iterate: ModelIterate) -> Reducing[UpperBound | None]:
        """By convexity, a point that only just misses a constraint meets it a little way towards an inner one."""
        affordable = min(self._tolerance / 4 / inner.relative_gap, 1.0)
        for share in (affordable / 100, affordable):
            if found := (yield from parts.upper.at(iterate, iterate.y + share * (inner.y - iterate.y))):
                return found
        return None

    def _check_feasibility(self, state: ModelState, parts: _Parts, iterate: ModelIterate) -> Task:
        y = np.delete(iterate.y, self._shared.model.program.size + np.arange(2))
        state = _with_upper(state, (yield from self._parts_for(Attempt.QUICK).upper.at(iterate, y)))
        if not state.best:
            bound = yield from parts.lower.at(iterate, max(iterate.cost / 2, iterate.gap))
            if bound.value > ROW_TOLERANCE:
                return replace(state, status=Status.INFEASIBLE)
        return self._next_attempt(state) if state.best or state.exhausted else state

    def _check_ray(self, state: ModelState, parts: _Parts, iterate: ModelIterate) -> Task:
        shared = self._shared
        least_fall = _LEAST_FALL * float(np.abs(shared.q * shared.sizes).sum())
        ray = yield from parts.upper.at(iterate, iterate.y)
        if ray and ray.value < -least_fall:
            return replace(state, status=Status.UNBOUNDED)
        return self._next_attempt(state) if state.exhausted else state

    def _next_attempt(self, state: ModelState) -> ModelState:
        is_useful = {
            Attempt.FEASIBILITY: not state.best,
            Attempt.RAY: state.best and self._lower(state) == -np.inf,
            Attempt.CAUTIOUS: True,
        }
        attempt = next((int(each) for each, wanted in is_useful.items() if wanted and each > state.attempt), None)
        if attempt is None:
            return replace(state, given_up=True)
        return ModelState(state.best, state.lower, state.duals, attempt)

    def _lower(self, state: ModelState) -> float:
        return max(state.lower, self._memo(bound_without_duals, self._shared))

    def _stopping_rule(self, best: UpperBound) -> StoppingRule:
        """A cost that should be zero has no size of its own, so it takes that of a small one."""
        size = max(
            min(best.magnitude, self._shared.cost_size),
            1e-3 * self._shared.cost_size * (best.magnitude < 1e-9 * self._shared.cost_size),
        )
        return StoppingRule(
            best.value, self._tolerance, RoundingLevel(64 * EPSILON * best.magnitude, ROW_TOLERANCE * size)
        )

    def record(self, state: ModelState, round: int) -> Record | None:
        iterate, model = state.iterate, self._shared.model
        if not iterate or np.isnan(iterate.cost) or _is_auxiliary(state.attempt):
            return None
        x, cost = iterate.y[model.decision], iterate.cost / self._agents
        return Record(round, x, cost, self._constraint_count(state), np.nan, 0.0, state.upper, self._lower(state))

    def outcome(self, state: ModelState, status: Status) -> Outcome:
        outcome = Outcome(status, cuts=self._constraint_count(state))
        if status in (Status.INFEASIBLE, Status.UNBOUNDED):
            return outcome
        outcome = replace(outcome, lower_bound=self._lower(state))
        if not state.best:
            return outcome
        point = state.best.point
        outcome = replace(outcome, x=point[self._shared.model.decision], u=point, duals=state.duals)
        return self._stopping_rule(state.best).finalise(outcome)

    def incumbent(self, state: ModelState) -> tuple[Array | None, float]:
        """None, as ADMM has other variables."""
        return None, np.inf

    def _constraint_count(self, state: ModelState) -> int:
        return len(state.iterate.epigraph.s) if state.iterate and not self._masked else 0


def _relative_gap(shared: SharedModel, iterate: ModelIterate) -> float:
    return iterate.gap / max(abs(iterate.cost), _SMALL_COST * shared.cost_size)


def _is_auxiliary(attempt: int) -> bool:
    return attempt in (Attempt.FEASIBILITY, Attempt.RAY)


def _with_upper(state: ModelState, bound: UpperBound | None) -> ModelState:
    return replace(state, best=bound) if bound and bound.value < state.upper else state
