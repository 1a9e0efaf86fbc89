"""A run of the interior-point method on a model, and the verdicts on its bounds.

As in the package above, a run is a sequence of tasks, each of which leads from one `ModelState` to the next. A task is
a step, or a check of the bounds. progress.py says which comes next, and attempts.py what is tried if the steps fail.
"""

from dataclasses import replace
from typing import ClassVar, NamedTuple

import numpy as np

from ....common.arrays import EPSILON, Array
from ....common.reduction import Reducing
from ....problems.ambiguity import Ball
from ....problems.clusters import Atoms
from ....problems.model import ROW_TOLERANCE, Model
from ....problems.sip import RoundingLevel
from ....problems.statistics import SampleStatistics
from ...outcome import Outcome, Record, Status, StoppingRule
from ..shared import Memo
from .attempts import Attempt, AttemptParts, is_auxiliary, next_attempt, without_relaxation
from .conic import ConeLayout
from .lower_bound import LEAST_FALL, bound_without_duals
from .progress import InnerPoint, ModelState, Progress
from .shared import SharedModel
from .step import ModelIterate
from .upper_bound import UpperBound

_ZERO_COST = 1e-7
"""In natural units. So small a cost may be all rounding, so its own size says nothing of its rounding level."""

Task = Reducing[ModelState]


class LocalModel(NamedTuple):
    """What all agents know, and the samples that only this one does."""

    model: Model
    ball: Ball
    atoms: Atoms


def _layout(model: Model, ball: Ball, statistics: SampleStatistics) -> ConeLayout:
    return ConeLayout(SharedModel(model, ball, statistics))


class ModelSolver:
    """One agent's part in a run. All that a checkpoint needs is the `ModelState`."""

    kept: ClassVar = {}
    any_min_rows: bool = False
    adds_kinks: bool = False

    def __init__(
        self, local: LocalModel, statistics: SampleStatistics, agents: int, tolerance: float, masked: bool, memo: Memo
    ) -> None:
        self._layout = memo(_layout, local.model, local.ball, statistics)
        self._shared = self._layout.shared
        self._atoms = local.atoms
        self._agents = agents
        self._tolerance = tolerance
        self._masked = masked
        self._memo = memo
        self._parts: dict[int, AttemptParts] = {}
        self.entries = local.atoms.points.size

    def _parts_for(self, attempt: int) -> AttemptParts:
        if attempt not in self._parts:
            self._parts[attempt] = AttemptParts(attempt, self._layout, self._atoms, self._agents, self._memo)
        return self._parts[attempt]

    def next_task(self, state: ModelState) -> Task:
        parts = self._parts_for(state.attempt)
        iterate = state.iterate or (yield from parts.steps.start())
        if self._shared.has_empty_box:
            return replace(state, status=Status.INFEASIBLE)
        if not state.check_due:
            progress = Progress(parts.shared, self._tolerance)
            stepped = yield from parts.steps.step(iterate, progress.min_sigma(iterate))
            return progress.after_step(state, iterate, stepped)
        state = replace(state, checked_at=state.steps, checked_gap=iterate.gap, check_due=False)
        if state.attempt == Attempt.FEASIBILITY:
            return (yield from self._check_feasibility(state, parts, iterate))
        if state.attempt == Attempt.RAY:
            return (yield from self._check_ray(state, parts, iterate))
        return (yield from self._check(state, parts, iterate))

    def _check(self, state: ModelState, parts: AttemptParts, iterate: ModelIterate) -> Task:
        is_decisive = state.near_at is not None or state.exhausted or state.last_check
        found = yield from parts.upper.at(iterate, iterate.y)
        if not found:
            state = replace(state, iterate=replace(iterate, is_feasible=False))
        if not found and is_decisive and state.inner:
            found = yield from self._towards(state.inner, parts, iterate)
        state = state.offered(found)

        max_loss = min(iterate.gap, self._tolerance * abs(iterate.cost)) + 1e-12 * abs(iterate.cost)
        bound = yield from parts.lower.at(iterate, max_loss if is_decisive else np.inf)
        if bound.value > state.lower:
            state = replace(state, lower=bound.value, duals=bound.duals)
        elif state.lower <= self._memo(bound_without_duals, self._shared):
            state = replace(state, duals=bound.duals)

        if state.best:
            rule, lower = self._stopping_rule(state.best), self._lower(state)
            if rule.is_crossed(lower):
                return replace(state, status=Status.FAILED)
            if is_decisive and rule.is_met(lower, stuck=state.exhausted or iterate.gap < rule.rounding_gap / 100):
                is_done = state.exhausted or Progress(parts.shared, self._tolerance).is_polished(iterate)
                return replace(state, met_at=state.steps, status=Status.OPTIMAL if is_done else None)
        return self._at_next_attempt(state) if state.exhausted else state

    def _towards(self, inner: InnerPoint, parts: AttemptParts, iterate: ModelIterate) -> Reducing[UpperBound | None]:
        """By convexity, a point that only just misses a constraint meets it a little way towards an inner one."""
        affordable = min(self._tolerance / 4 / inner.relative_gap, 1.0)
        for share in (affordable / 100, affordable):
            if found := (yield from parts.upper.at(iterate, iterate.y + share * (inner.y - iterate.y))):
                return found
        return None

    def _check_feasibility(self, state: ModelState, parts: AttemptParts, iterate: ModelIterate) -> Task:
        y = without_relaxation(self._shared, iterate.y)
        state = state.offered((yield from self._parts_for(Attempt.QUICK).upper.at(iterate, y)))
        if not state.best:
            bound = yield from parts.lower.at(iterate, max(iterate.cost / 2, iterate.gap))
            if bound.value > ROW_TOLERANCE:
                return replace(state, status=Status.INFEASIBLE)
        return self._at_next_attempt(state) if state.best or state.exhausted else state

    def _check_ray(self, state: ModelState, parts: AttemptParts, iterate: ModelIterate) -> Task:
        ray = yield from parts.upper.at(iterate, iterate.y)
        if ray and ray.value < -LEAST_FALL * parts.shared.cost_size:
            return replace(state, status=Status.UNBOUNDED)
        return self._at_next_attempt(state) if state.exhausted else state

    def _at_next_attempt(self, state: ModelState) -> ModelState:
        attempt = next_attempt(state.attempt, bool(state.best), self._lower(state) > -np.inf)
        if attempt is None:
            return replace(state, given_up=True)
        return ModelState(state.best, state.lower, state.duals, attempt)

    def _lower(self, state: ModelState) -> float:
        return max(state.lower, self._memo(bound_without_duals, self._shared))

    def _stopping_rule(self, best: UpperBound) -> StoppingRule:
        """The rows hold only to their tolerance, so the cost is resolved no better."""
        natural = self._shared.cost_size
        size = natural if abs(best.value) <= _ZERO_COST * natural else min(best.magnitude, natural)
        rounding = RoundingLevel(evaluation=64 * EPSILON * best.magnitude, resolution=ROW_TOLERANCE * size)
        return StoppingRule(best.value, self._tolerance, rounding)

    def record(self, state: ModelState, round: int) -> Record | None:
        iterate, model = state.iterate, self._shared.model
        if not iterate or np.isnan(iterate.cost) or is_auxiliary(state.attempt):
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
