"""The course of a run of Newton's method: when to step, when to prove bounds, and when to stop."""

from collections.abc import Generator
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple

import numpy as np

from ...common.arrays import Array
from ...common.reduction import Reducing, Reduction, any_of
from ...oracles.wasserstein import LocalDro
from ...problems.sip import LocalProblem
from ..bounds import Bounds
from ..outcome import Outcome, Record, Status
from . import certificate, closed_form
from .predictor_corrector import Iterate, PredictorCorrector

_PATIENCE, _MOST_STEPS = 40, 200
"""It gives up once so many steps have not halved the error, or after so many in all."""
_MOST_UNCHECKED = 8
_CONVERGED = 1e-6
"""Once the error is this share of the gap between the bounds, further steps will not shrink that."""
_LONGEST_STRIDE = 1e5
"""In natural units. A longer step shows that those were set by rows that carry no weight."""
_SETTLED, _MOST_POLISHING = 2e-7, 10
"""Once the bounds have met, a few more steps settle the digits of x: until one is so short, in natural units."""
_ROUGH = 1e-4
"""A looser tolerance than this asks for speed, and gets no such steps."""
_NARROW, _MOST_NUMBERS = 25, (2e6, 3e7)
"""With more coordinates of moves than this it does not start: with few variables for speed, and else for memory."""


def max_move_coordinates(variables: int, masked: bool) -> float:
    return _MOST_NUMBERS[masked or variables > _NARROW]


@dataclass(frozen=True)
class SolverState:
    """Where a run stands between two tasks. All agents' are the same, but for the branches."""

    iterate: Iterate | None = None
    steps: int = 0
    checked_at: int = 0
    checked_error: float = np.inf
    gained_at: int = 0
    least_error: float = np.inf
    """The step and the error: at the last check, and when the error was last halved."""
    doubted: bool = False
    """Whether a check has been made near the end. If the run goes on unmet, the error was more than it seemed."""
    met_at: int | None = None
    """The step at which the bounds met."""
    spent: bool = False
    """Whether further steps would be of no use."""
    due: bool = False
    """Whether the next task is a check."""
    closing: bool = False
    """Whether a limit makes that check the last."""
    status: Status | None = None
    given_up: bool = False
    """Whether the problem is left to another method."""
    least_gap: float = np.inf
    """Between the bounds, when that was last halved."""
    restart: Array | None = None
    """The decision from which a second attempt began, in steps that leave out the far rows."""
    stand_in: bool = False
    """Whether the iterate has one. An earlier release's checkpoint has none, and carries on without."""


class _Verdict(NamedTuple):
    crossed: bool
    met: bool
    runs_away: bool
    correctable: bool
    """Whether the bounds would meet, if the multipliers were exactly feasible."""


class InteriorPointSolver:
    """Its tasks are the start, a step and a check. Each is a generator, and only a proof changes anything."""

    kept: ClassVar = {"bounds": "bounds"}

    def __init__(
        self, share: LocalProblem[Any], survey: Any, agents: int, tolerance: float, guess: Array | None, masked: bool
    ) -> None:
        """Under masks there is no other method to leave a problem to, and what is recorded shows only totals."""
        assert isinstance(share, LocalDro)
        self._share, self._survey, self._restarted = share, survey, False
        self._agents, self._masked = agents, masked
        self._program, self._tolerance = share.rough_program(survey, guess), tolerance
        self.discreet, self._careful = share.min_rows > 0, share.min_rows > 1
        """Whether some agent has a minimum of rows, and whether this one has."""
        self._interior, self.bounds = (
            PredictorCorrector(self._program, agents, self._careful),
            Bounds(self._program, tolerance),
        )
        self.entries = self._program.atoms.points.size
        self.has_closed_form = closed_form.applies(self._program) and not share.clusters

    def advance(self, stage: SolverState) -> Generator[Any, Any, SolverState]:
        if stage.restart is not None and not self._restarted:
            self._restart(stage.restart)
        if stage.iterate is None:
            return (yield from self._start(stage))
        if self._interior.kinds.all_stay and not stage.stand_in:
            self._interior = PredictorCorrector(self._program, self._agents, self._careful, stand_in=False)
        return (yield from (self._check if stage.due else self._step)(stage, stage.iterate))

    def _restart(self, guess: Array) -> None:
        """Only the frame changes, so the bounds so far still hold."""
        share, old = replace(self._share, conditioning=self._share.conditioning.second_attempt()), self.bounds
        self._program, self._restarted = share.rough_program(self._survey, guess), True
        self._interior, self.bounds = (
            PredictorCorrector(self._program, self._agents, self._careful),
            Bounds(self._program, self._tolerance),
        )
        self.bounds.best, self.bounds.upper, self.bounds.lower = old.best, old.upper, old.lower

    def _start(self, stage: SolverState) -> Generator[Any, Any, SolverState]:
        total = yield Reduction(
            (self._interior.least_numbers,), (self._program.domain_is_empty,), "the size of the problem"
        )
        if total.maxima[0]:
            return replace(stage, status=Status.INFEASIBLE)
        if self.has_closed_form:
            yield from closed_form.ClosedForm(self._program).settle(self.bounds)
            crossed, met, *_ = yield from self._verdict(stuck=False)
            if crossed or met:
                return replace(stage, status=Status.FAILED if crossed else Status.OPTIMAL)
        if total.sums[0] > max_move_coordinates(self._program.shared_size, self._masked):
            return replace(stage, given_up=True)
        # The steps that follow a closed form's failure have a kink, where a residual is zero.
        unsafe = self._careful and (self.has_closed_form or not self._interior.may_start())
        iterate = yield from self._interior.start((any_of(unsafe),) * self.discreet)
        return replace(stage, iterate=iterate, given_up=iterate is None, stand_in=self._interior.kinds.all_stay)

    def _step(self, stage: SolverState, last: Iterate) -> Generator[Any, Any, SolverState]:
        iterate, steps = (yield from self._interior.step(last, stage.doubted and stage.met_at is None)), stage.steps + 1
        stage = replace(stage, iterate=iterate or last, steps=steps)
        if not iterate:
            return replace(stage, spent=True, due=True)
        error, size = iterate.error, abs(iterate.cost)
        if last.error == np.inf:
            stage = replace(stage, checked_error=max(error, size))
        if _CONVERGED**2 * size < error < stage.least_error / 2:
            stage = replace(stage, least_error=error, gained_at=steps)
        if stage.met_at is not None:
            spent = iterate.stride <= _SETTLED or steps - stage.met_at >= _MOST_POLISHING
            return replace(stage, spent=spent, due=spent)
        spent = steps - stage.gained_at >= _PATIENCE or steps >= _MOST_STEPS
        # Checks are few while the end is far off, and serve only a run that is cut short.
        near = self._is_near(iterate)
        fall, wait = (3, 4) if near else (1000, _MOST_UNCHECKED)
        first_near = near and stage.checked_error > self._tolerance * size / 4
        due = spent or first_near or error * fall <= stage.checked_error or steps - stage.checked_at >= wait
        return replace(stage, spent=spent, due=due)

    def _is_near(self, iterate: Iterate) -> bool:
        return iterate.error <= self._tolerance * abs(iterate.cost) / 4

    def _check(self, stage: SolverState, iterate: Iterate) -> Generator[Any, Any, SolverState]:
        interior, bounds, met = self._interior, self.bounds, stage.met_at is not None
        y, near = self._program.repair(interior.kinds.point(iterate.d)), self._is_near(iterate)
        accuracy = min(iterate.error, self._program.scaling.scale) / 10
        if stage.doubted and not met:  # The cost rises steeply where the price is too low.
            y = [y, *self._program.alternative_points(y, self._tolerance * abs(iterate.cost))][-1]
        decisive = (near or stage.spent or stage.closing) and not met
        # Far from the optimum a repair is a long step, which no agent has found to be safe.
        repaired = (yield from interior.repair(iterate)) if decisive and (near or not self.discreet) else iterate
        total = yield certificate.own_proof(interior, repaired, y, accuracy, walled=decisive)
        hoped = certificate.conclude(interior, total, bounds)
        stuck = stage.spent or _CONVERGED * bounds.gap > iterate.error
        verdict = yield from self._verdict(stuck, decisive and bounds.gap > bounds.allowed_gap >= bounds.upper - hoped)
        if verdict.correctable:
            yield from certificate.correct(interior, repaired, total, bounds, self._agents)
            verdict = yield from self._verdict(stuck)
        return self._judged(replace(stage, doubted=stage.doubted or near), iterate, verdict)

    def _verdict(self, stuck: bool, correctable: bool = False) -> Reducing[_Verdict]:
        """Agents may round the lower bound differently, so a sum has them agree."""
        bounds = self.bounds
        own = bounds.verdict(bounds.lower, stuck)
        findings = (own is status for status in (Status.FAILED, Status.OPTIMAL, Status.UNBOUNDED))
        total = yield Reduction(maxima=(bounds.lower, *findings, correctable), about="the lower bound and the verdict")
        bounds.raise_lower(total.maxima[0])
        return _Verdict(*total.maxima[1:])

    def _judged(self, stage: SolverState, iterate: Iterate, verdict: _Verdict) -> SolverState:
        stage = replace(stage, checked_at=stage.steps, checked_error=iterate.error, due=False, met_at=None)
        if verdict.crossed:
            return replace(stage, status=Status.FAILED)
        if verdict.met:
            done = stage.spent or self._tolerance > _ROUGH or iterate.stride <= _SETTLED
            return replace(stage, met_at=stage.steps, status=Status.OPTIMAL if done else None)
        if verdict.runs_away:
            return replace(stage, status=Status.UNBOUNDED)
        if (gap := self.bounds.gap) < stage.least_gap / 2:
            stage = replace(stage, least_gap=gap, gained_at=stage.steps)
        stuck, best = stage.spent or iterate.stride > _LONGEST_STRIDE, self.bounds.best
        if stuck and best is not None and self._share.conditioning.strict_inliers and not self._restarted:
            return SolverState(steps=stage.steps, gained_at=stage.steps, restart=self._program.decision(best))
        return replace(stage, given_up=stage.spent)

    def record(self, stage: SolverState, round: int) -> Record | None:
        bounds, iterate = self.bounds, stage.iterate
        if iterate and not np.isnan(iterate.cost):
            y, cost, own = self._interior.kinds.point(iterate.d), iterate.cost, iterate.own_cost
        elif not iterate and bounds.best is not None:
            y, cost, own = bounds.best, bounds.upper, self._interior.mass * bounds.upper
        else:
            return None
        x, own = self._program.decision(y), cost / self._agents if self._masked else own
        return Record(round, x, own, self._moves(stage), np.nan, 0.0, bounds.upper, bounds.lower)

    def outcome(self, stage: SolverState, status: Status) -> Outcome:
        return replace(self.bounds.outcome(status), cuts=self._moves(stage))

    def _moves(self, stage: SolverState) -> int:
        return sum(len(own.moves) for own in stage.iterate.blocks) if stage.iterate and not self._masked else 0
