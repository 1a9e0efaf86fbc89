"""A run of the interior-point method: when to step, when to certify bounds, and when to stop.

A run is a sequence of tasks, each of which leads from one `SolverState` to the next:

    start   the first iterate
    step    one predictor-corrector step
    check   a certificate, and a verdict on its bounds

The steps' own estimate of their error only says when to check. The run is optimal once certified bounds have met.
"""

from collections.abc import Generator
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple

import numpy as np

from ...common.arrays import Array
from ...common.reduction import Reducing, Reduction, any_of
from ...oracles.wasserstein import DroProgram, LocalDro
from ...problems.conditioning import Conditioning
from ...problems.penalised import is_root_form
from ...problems.sip import LocalProblem
from ..bounds import Bounds
from ..outcome import MAX_POLISHED_TOLERANCE, MAX_POLISHING_STEPS, POLISHED_STEP, Outcome, Record, Status
from .certificate import correct_duals, local_certificate, lower_bound
from .predictor_corrector import Iterate, PredictorCorrector
from .shared import Memo, SharedProblem

_MAX_STEPS = 200
_PATIENCE = 40
"""It gives up once so many steps have halved neither the error nor the gap between the bounds."""
_WIDE_PATIENCE = 4
"""With more than a few variables, it takes this many times the steps before it gives up, as ADMM is slow there."""
_CONVERGED = 1e-6
"""Once the error is this share of the gap between the bounds, further steps will not shrink that."""
_POOR_GUESS_DX, _POOR_GUESS_ERROR = 1.0, 0.02
"""A guess is poor if the first direction is longer than this, or a warm start is left with this relative error."""
_MAX_DX = 1e5
"""A longer direction shows that the scaled coordinates were set by rows that carry no weight."""
_FEW_VARIABLES, _MAX_COORDINATES = 25, (2e6, 3e7)
"""With more coordinates of moves than this it does not start: with few variables for speed, and else for memory."""


class _Interval(NamedTuple):
    """The next check is due once the error has fallen by this factor, or after so many steps."""

    error_factor: float
    steps: int


_FAR_CHECKS, _NEAR_CHECKS = _Interval(1e5, 10), _Interval(3, 4)


def max_move_coordinates(variables: int, masked: bool) -> float:
    for_speed, for_memory = _MAX_COORDINATES
    return for_memory if masked or variables > _FEW_VARIABLES else for_speed


@dataclass(frozen=True)
class SolverState:
    """Where a run stands between two tasks. All agents' are the same, but for the blocks of the iterate."""

    iterate: Iterate | None = None
    steps: int = 0
    checked_at: int = 0
    checked_error: float = np.inf
    """The step and the error at the last check."""
    progress_at: int = 0
    """The last step that halved the error, or the gap between the bounds."""
    least_error: float = np.inf
    """The error, when that was last halved."""
    checked_near_end: bool = False
    """Whether a check was made with the error inside the tolerance. If it failed, the error was more than it seemed."""
    met_at: int | None = None
    """The step at which the bounds met."""
    exhausted: bool = False
    """Whether further steps would be of no use."""
    check_due: bool = False
    """Whether the next task is a check."""
    last_check: bool = False
    """Whether a limit makes that check the last."""
    status: Status | None = None
    given_up: bool = False
    """Whether the problem is left to another method."""
    least_gap: float = np.inf
    """The gap between the bounds, when that was last halved."""
    restart: Array | None = None
    """The decision from which a second attempt began, with a scaling that leaves out the outliers."""
    has_dummy: bool = False
    """Whether the iterate has a dummy sample. An earlier release's checkpoint has none, and carries on without."""
    guess_dropped: bool = False
    """Whether the first step showed the guess to be poor, so that the run began again without it."""

    stored_as: ClassVar = {
        "progress_at": "gained_at",
        "checked_near_end": "doubted",
        "exhausted": "spent",
        "check_due": "due",
        "last_check": "closing",
        "has_dummy": "stand_in",
    }

    @property
    def bounds_met(self) -> bool:
        return self.met_at is not None


Task = Generator[Any, Any, SolverState]
"""It yields this agent's part of each all-reduce, and is sent the total."""


class _Verdict(NamedTuple):
    crossed: bool
    met: bool
    unbounded: bool
    correctable: bool
    """Whether the bounds would meet, if the duals were exactly feasible."""


class InteriorPointSolver:
    """One agent's part in a run. All that a checkpoint needs besides the `SolverState` is its bounds."""

    kept: ClassVar = {"bounds": "bounds"}

    def __init__(
        self,
        local_problem: LocalProblem[Any],
        statistics: Any,
        agents: int,
        tolerance: float,
        guess: Array | None,
        masked: bool,
        memo: Memo,
    ) -> None:
        """Under masks there is no other method to leave a problem to, and what is recorded shows only totals."""
        assert isinstance(local_problem, LocalDro)
        self._local_problem = local_problem
        self._statistics = statistics
        self._agents = agents
        self._tolerance = tolerance
        self._masked = masked
        self._conditioning = local_problem.conditioning
        self._guess = guess
        self._memo = memo
        self._restarted = False
        self.any_min_rows = local_problem.min_rows > 0
        """Whether some agent has a minimum of rows. An agent without one then has a `min_rows` of 1, and not 0."""
        self._guarded = local_problem.min_rows > 1
        """Whether this one has."""
        self._set_up()
        self.bounds = Bounds(self._program, tolerance)
        self.entries = self._program.atoms.points.size
        self.adds_kinks = is_root_form(local_problem.problem) and not local_problem.clusters
        """Whether its steps have a kink, where a residual is zero, though the problem's penalised form has none."""

    def _set_up(self, allow_dummy: bool = True) -> None:
        local, conditioning, guess = self._local_problem, self._conditioning, self._guess
        clustered = local.clusters is not None
        shared = self._memo(
            SharedProblem, local.problem, conditioning, self._statistics, clustered, guess, self._agents, allow_dummy
        )
        self._program = DroProgram(shared.coordinates, conditioning, local.atoms, 1, clustered)
        self._program.scaling = shared.scaling
        self._program.domain_is_empty = shared.domain_is_empty
        self._method = PredictorCorrector(shared, self._program, self._memo, self._guarded)

    def next_task(self, state: SolverState) -> Task:
        if state.restart is not None and not self._restarted:
            self._restarted = True
            self._rescale(self._conditioning.second_attempt(), state.restart)
        if self._shows_poor_guess(state):
            state = SolverState(steps=state.steps, guess_dropped=True)
        if state.guess_dropped and self._guess is not None:
            self._rescale(self._conditioning, None)
        if state.iterate is None:
            return (yield from self._start(state))
        if self._method.pieces.has_dummy and not state.has_dummy:
            self._set_up(allow_dummy=False)
        if state.check_due:
            return (yield from self._check(state, state.iterate))
        return (yield from self._step(state, state.iterate))

    def _is_warm(self) -> bool:
        """Whether mu starts small. At a kink a guess does not tell the duals, and they need a large mu to be found."""
        return self._guess is not None and not self._restarted and self._method.pieces.smooth

    def _shows_poor_guess(self, state: SolverState) -> bool:
        iterate = state.iterate
        if self._guess is None or not iterate or state.steps != 1 or state.guess_dropped or state.last_check:
            return False
        far_off = self._is_warm() and iterate.error > _POOR_GUESS_ERROR * abs(iterate.cost)
        return far_off or iterate.dx_norm > _POOR_GUESS_DX

    def _rescale(self, conditioning: Conditioning | None, guess: Array | None) -> None:
        """Only the scaling changes, so the bounds so far still hold."""
        assert conditioning
        self._conditioning, self._guess = conditioning, guess
        self._set_up()
        earlier = self.bounds
        self.bounds = Bounds(self._program, self._tolerance)
        self.bounds.best, self.bounds.upper = earlier.best, earlier.upper
        self.bounds.lower = earlier.lower

    def _start(self, state: SolverState) -> Task:
        program, pieces = self._program, self._method.pieces
        # Beyond order 1 every sample must hold the coordinates of its moves.
        coordinates = len(program.atoms.points) * pieces.coordinates_per_sample * (pieces.ball.order > 1)
        total = yield Reduction((coordinates,), (program.domain_is_empty,), "the size of the problem")
        (coordinates,), (infeasible,) = total.sums, total.maxima
        if infeasible:
            return replace(state, status=Status.INFEASIBLE)
        if coordinates > max_move_coordinates(program.shared_size, self._masked):
            return replace(state, given_up=True)
        unsafe = self._guarded and (self.adds_kinks or not self._method.may_start())
        objections = (any_of(unsafe),) if self.any_min_rows else ()
        iterate = yield from self._method.start(self._is_warm(), objections)
        return replace(state, iterate=iterate, given_up=iterate is None, has_dummy=pieces.has_dummy)

    def _step(self, state: SolverState, last: Iterate) -> Task:
        thorough = state.checked_near_end and not state.bounds_met
        iterate = yield from self._method.step(last, thorough)
        steps = state.steps + 1
        if iterate is None:
            return replace(state, steps=steps, exhausted=True, check_due=True)
        state = replace(state, steps=steps, iterate=iterate)

        error, size = iterate.error, abs(iterate.cost)
        if last.error == np.inf:
            state = replace(state, checked_error=max(error, size))
        if _CONVERGED**2 * size < error < state.least_error / 2:
            state = replace(state, least_error=error, progress_at=steps)
        if state.met_at is not None:
            polished = self._is_polished(iterate) or steps - state.met_at >= MAX_POLISHING_STEPS
            return replace(state, exhausted=polished, check_due=polished)
        factor = _WIDE_PATIENCE if self._program.shared_size > _FEW_VARIABLES else 1
        exhausted = steps - state.progress_at >= factor * _PATIENCE or steps >= factor * _MAX_STEPS
        return replace(state, exhausted=exhausted, check_due=exhausted or self._is_time_to_check(state, iterate, last))

    def _is_time_to_check(self, state: SolverState, iterate: Iterate, last: Iterate) -> bool:
        """Checks are few while the end is far off, and serve only a run that is cut short.

        The first near the end waits while the steps are polishing x, so that one check may serve for both. It does
        not wait until the error is so small that rounding could spoil the duals.
        """
        steps = state.steps - state.checked_at
        if not self._is_near_end(iterate):
            return iterate.error * _FAR_CHECKS.error_factor <= state.checked_error or steps >= _FAR_CHECKS.steps
        if state.checked_error > self._final_error(iterate):
            is_falling = _CONVERGED * self._final_error(iterate) < iterate.error < last.error
            is_polishing = is_falling and not self._is_polished(iterate)
            return not is_polishing or steps >= _FAR_CHECKS.steps + MAX_POLISHING_STEPS
        return iterate.error * _NEAR_CHECKS.error_factor <= state.checked_error or steps >= _NEAR_CHECKS.steps

    def _is_polished(self, iterate: Iterate) -> bool:
        return self._tolerance > MAX_POLISHED_TOLERANCE or iterate.dx_norm <= POLISHED_STEP

    def _final_error(self, iterate: Iterate) -> float:
        """The error at which the bounds should meet."""
        return self._tolerance * abs(iterate.cost) / 4

    def _is_near_end(self, iterate: Iterate) -> bool:
        return iterate.error <= self._final_error(iterate)

    def _check(self, state: SolverState, iterate: Iterate) -> Task:
        program, method, bounds = self._program, self._method, self.bounds
        point = program.repair(method.pieces.point(iterate.y))
        if state.checked_near_end and not state.bounds_met:  # The cost rises steeply where the price is too low.
            point = [point, *program.alternative_points(point, self._tolerance * abs(iterate.cost))][-1]
        near = self._is_near_end(iterate)
        decisive = (near or state.exhausted or state.last_check) and not state.bounds_met

        duals = iterate
        # Far from the optimum this is a long step, which no agent's leverage guard has found to be safe.
        if decisive and (near or not self.any_min_rows):
            duals = yield from method.restore_stationarity(iterate)
        accuracy = min(iterate.error, program.scaling.scale) / 10
        total = yield local_certificate(method, duals, point, accuracy, with_growth=decisive)
        if np.array_equal(total.min_point, total.max_point) and program.is_admissible(total.max_point):
            bounds.offer(total.max_point, total.upper_bound)
        lower, dual_value = self._memo(lower_bound, method.shared, total, bounds.upper)
        bounds.raise_lower(lower)

        stuck = state.exhausted or _CONVERGED * bounds.gap > iterate.error
        correctable = decisive and bounds.gap > bounds.allowed_gap >= bounds.upper - dual_value
        verdict = yield from self._verdict(stuck, correctable)
        if verdict.correctable:
            yield from correct_duals(method, duals, total, bounds, self._agents)
            verdict = yield from self._verdict(stuck)
        return self._after_check(replace(state, checked_near_end=state.checked_near_end or near), iterate, verdict)

    def _verdict(self, stuck: bool, correctable: bool = False) -> Reducing[_Verdict]:
        """Agents may round the lower bound differently, so an all-reduce has them agree."""
        bounds = self.bounds
        status = bounds.verdict(bounds.lower, stuck)
        local = _Verdict(status is Status.FAILED, status is Status.OPTIMAL, status is Status.UNBOUNDED, correctable)
        total = yield Reduction(maxima=(bounds.lower, *local), about="the lower bound and the verdict")
        lower, *verdict = total.maxima
        bounds.raise_lower(lower)
        return _Verdict(*verdict)

    def _after_check(self, state: SolverState, iterate: Iterate, verdict: _Verdict) -> SolverState:
        state = replace(state, checked_at=state.steps, checked_error=iterate.error, check_due=False, met_at=None)
        if verdict.crossed:
            return replace(state, status=Status.FAILED)
        if verdict.met:
            done = state.exhausted or self._is_polished(iterate)
            return replace(state, met_at=state.steps, status=Status.OPTIMAL if done else None)
        if verdict.unbounded:
            return replace(state, status=Status.UNBOUNDED)
        if self.bounds.gap < state.least_gap / 2:
            state = replace(state, least_gap=self.bounds.gap, progress_at=state.steps)
        stuck = state.exhausted or iterate.dx_norm > _MAX_DX
        best = self.bounds.best
        if stuck and best is not None and self._local_problem.conditioning.strict_inliers and not self._restarted:
            return SolverState(steps=state.steps, progress_at=state.steps, restart=self._program.decision(best))
        return replace(state, given_up=state.exhausted)

    def record(self, state: SolverState, round: int) -> Record | None:
        bounds, iterate = self.bounds, state.iterate
        if iterate and not np.isnan(iterate.cost):
            point = self._method.pieces.point(iterate.y)
            cost, local_cost = iterate.cost, iterate.local_cost
        elif not iterate and bounds.best is not None:
            point = bounds.best
            cost, local_cost = bounds.upper, self._method.mass * bounds.upper
        else:
            return None
        if self._masked:
            local_cost = cost / self._agents
        x = self._program.decision(point)
        return Record(round, x, local_cost, self._move_count(state), np.nan, 0.0, bounds.upper, bounds.lower)

    def outcome(self, state: SolverState, status: Status) -> Outcome:
        return replace(self.bounds.outcome(status), cuts=self._move_count(state))

    def incumbent(self, state: SolverState) -> tuple[Array | None, float]:
        return self.bounds.best, self.bounds.upper

    def _move_count(self, state: SolverState) -> int:
        if self._masked or not state.iterate:
            return 0
        return sum(len(block.moves) for block in state.iterate.blocks)
