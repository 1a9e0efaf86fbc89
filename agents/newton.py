"""The interior-point method over the network: the agents add up their reduced KKT systems, and all take the same step.

An agent does nothing but all-reduces along the spanning tree, one after another. The first is of the samples'
statistics. The others belong to the solver's tasks, each of which is a generator. A checkpoint cannot hold one, so it
holds the state that the task began from and the totals that it has been sent, and the task is replayed.

If the solver gives up, ADMM takes over from its best point, unless masks or a minimum of rows forbid that.
"""

from collections.abc import Generator, Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, ClassVar, Protocol

import numpy as np

from ..common import work
from ..common.arrays import Array
from ..common.reduction import Reducing, Reduction, run_batched, unquantised
from ..network.allreduce import SecureAllReduce, TreeAllReduce, start_allreduce
from ..network.secure_sum import Masks
from ..network.topology import Neighbourhood
from ..problems.sip import LocalProblem
from ..solvers.ipm.shared import Memo
from ..solvers.ipm.solver import InteriorPointSolver, SolverState
from ..solvers.outcome import Limits, Outcome, Record, Status

if TYPE_CHECKING:
    from .admm import AdmmAgent

_UNSETTLED = "Newton's method could not settle this problem"
_TOO_MANY = "Every sample moves, and so many moves are too much for Newton's method"
_FEWER_MOVES = " Try ambiguity.order 1, at which few samples move."
_NO_FALLBACK = "and ADMM cannot take over under masks, as it would without network.masked."
TOO_FEW_ROWS = (
    "Newton's method stopped before its bounds met. Under data.min_rows it takes no step whose sums would rest on "
    "single rows, as where a plane nearly parts the labels, and ADMM does not take over. Try a larger ambiguity.radius."
)
_KINKED = (
    "Warning: the closed form did not settle this problem, so steps followed. Their last sums rest on any rows whose "
    "residual is zero, and can give those rows away, even under masks. With data.min_rows a fit stops before that."
)


@dataclass(frozen=True)
class Part:
    """The only message: part of an all-reduce, or its total."""

    content: Any
    overdue: bool
    """Whether any agent has run out of time."""

    def merge(self, other: "Part") -> "Part":
        return Part(self.content.merge(other.content), self.overdue or other.overdue)

    def as_reductions(self) -> Reducing["Part"]:
        overdue = Reduction(maxima=(self.overdue,))
        content, overdue = yield from run_batched([self.content.as_reductions(), overdue.as_reductions()])
        return Part(content, bool(overdue.maxima[0]))

    @property
    def about(self) -> str:
        return self.content.about


Task = Generator[Any, Any, Any]


class Solver(Protocol):
    """One agent's part in a run. Its states have the fields of a `SolverState` that the agent reads."""

    entries: int
    any_min_rows: bool
    adds_kinks: bool

    def next_task(self, state: Any) -> Task: ...

    def record(self, state: Any, round: int) -> Record | None: ...

    def outcome(self, state: Any, status: Status) -> Outcome: ...

    def incumbent(self, state: Any) -> tuple[Array | None, float]:
        """A point for ADMM to start from, if there is one, and a proven bound on its cost."""
        ...


class NewtonAgent:
    _closing_allreduces = 6
    """Those of a step and of a check."""

    # They are restored in this order, so the two lazy properties find what they are built from.
    kept: ClassVar = {
        "round": "_round",
        "sum": "_allreduce",
        "survey": "_statistics",
        "guess": "_guess",
        "course": "_lazy_solver",
        "stage": "_state",
        "totals": "_totals",
        "successor": "_lazy_fallback",
    }

    def __init__(
        self,
        neighbourhood: Neighbourhood,
        local_problem: LocalProblem[Any],
        limits: Limits,
        guess: Array | None = None,
        masks: Masks | None = None,
        memo: Memo | None = None,
    ) -> None:
        """`guess` is a decision to start from. Agents that share a `memo` do the work on the totals only once."""
        self._neighbourhood = neighbourhood
        self._local_problem = local_problem
        self._limits = limits
        self._guess = guess
        self._masks = masks
        self._memo = memo or Memo()
        self._round = 0
        self._overdue = False
        self._allreduce = self._start_allreduce(local_problem.summary(), min_rounds=0)
        self._statistics: Any = None
        self._solver: Solver | None = None
        self._state = self._first_state()
        self._task: Task | None = None
        self._totals: list[Any] = []
        """Those that the task has been sent."""
        self._fallback: AdmmAgent | None = None
        self._linear_cost: Array | None = None
        """For ADMM, if the local problem's cost is a constraint."""
        self._limit: Status | None = None
        """The limit that all agents know to be reached."""
        self._status: Status | None = None
        self.trace: list[Record] = []

    def _first_state(self) -> Any:
        return SolverState()

    def _new_solver(self, agents: int, tolerance: float, masked: bool) -> Solver:
        local, statistics = self._local_problem, self._statistics
        return InteriorPointSolver(local, statistics, agents, tolerance, self._guess, masked, self._memo)

    @property
    def _has_fallback(self) -> bool:
        assert self._solver
        return not (self._masks or self._solver.any_min_rows)

    def continue_from(self, round: int) -> None:
        """It takes its first step in this round, in which another method has ended."""
        self._round = round - 1

    def step(self, inbox: Mapping[int, Any]) -> Mapping[int, Any]:
        if self._fallback:
            return self._fallback.step(inbox)
        self._round += 1
        outbox = self._allreduce.advance(inbox)
        if self._allreduce.total is not None:
            with np.errstate(all="ignore"):  # A breakdown spreads as NaN through the sums, and so all learn of it.
                content = self._next_content(self._allreduce.total)
            if content is None:
                return self._lazy_fallback.step({}) if self._lazy_fallback else {}
            self._allreduce = self._start_allreduce(content, min_rounds=1)
            outbox = self._allreduce.advance({})
        if self._round > (self._limits.rounds or np.inf):
            self._status = self._status_at(Status.ROUND_LIMIT)
        return {} if self.done else outbox

    def _start_allreduce(self, content: Any, min_rounds: int) -> TreeAllReduce[Part] | SecureAllReduce[Part]:
        local = Part(content if self._masks else unquantised(content), self._overdue)
        return start_allreduce(self._neighbourhood, local, self._masks, min_rounds)

    def _next_content(self, total: Part) -> Any:
        """This agent's part of the next all-reduce, or None if there is none."""
        if total.overdue:
            self._limit = self._limit or Status.TIME_LIMIT
        if self._statistics is None:
            self._statistics = total.content
            return self._begin_task()
        if not self._task:
            self._replay_task()
        self._totals.append(total.content)
        try:
            return self._send(total.content)
        except StopIteration as ending:
            return self._after_task(ending.value)

    def _begin_task(self) -> Any:
        assert self._lazy_solver
        self._task = self._lazy_solver.next_task(self._state)
        return self._send(None)

    def _replay_task(self) -> None:
        with work.measure():  # It was counted before the checkpoint.
            self._begin_task()
            for total in self._totals:
                self._send(total)

    def _send(self, total: Any) -> Any:
        assert self._task and self._solver
        work.count_subproblem(self._solver.entries)
        return self._task.send(total)

    def _after_task(self, state: Any) -> Any:
        assert self._solver
        if record := self._solver.record(state, self._round - 1):
            self.trace.append(record)
        was_check = self._state.check_due
        self._state = state
        self._totals = []

        rounds_per_allreduce = max(2 * self._neighbourhood.height, 1) * (2 if self._masks else 1)
        if self._round + self._closing_allreduces * rounds_per_allreduce > (self._limits.rounds or np.inf):
            self._limit = self._limit or Status.ROUND_LIMIT
        if state.status:
            self._status = state.status
        elif self._limit and (was_check or state.given_up):
            self._status = self._status_at(self._limit)
        elif self._limit:
            self._state = replace(state, check_due=True, last_check=True)
        elif state.given_up and not self._has_fallback:
            self._status = Status.FAILED
        return None if self._status or state.given_up else self._begin_task()

    def _status_at(self, limit: Status) -> Status:
        """A limit that only cuts the polishing short leaves the problem solved."""
        return Status.OPTIMAL if self._state.bounds_met else limit

    @property
    def _lazy_solver(self) -> Solver | None:
        """It is built once the statistics are known."""
        if self._statistics is not None and not self._solver:
            self._solver = self._new_solver(self._neighbourhood.agents, self._limits.tolerance, bool(self._masks))
        return self._solver

    @property
    def _lazy_fallback(self) -> "AdmmAgent | None":
        """It is built once the solver has given up, unless that has ended the run."""
        if self._state.given_up and self._solver and not (self._fallback or self._status):
            from .admm import AdmmAgent

            self._fallback = AdmmAgent(self._neighbourhood, self._local_problem, self._limits, self._linear_cost)
            self._fallback.warm_start(self._round, self.trace, *self._solver.incumbent(self._state))
        return self._fallback

    @property
    def done(self) -> bool:
        return self._fallback.done if self._fallback else self._status is not None

    @property
    def resumable(self) -> bool:
        """A check, and what follows one that was passed, rest on a tolerance that a resumed run may change."""
        if self._fallback:
            return self._fallback.resumable
        return not (self.done or self._overdue or self._limit or self._state.check_due or self._state.bounds_met)

    def expire(self) -> None:
        self._overdue = True
        if self._fallback:
            self._fallback.expire()

    def halt(self) -> None:
        self._status = self._status or self._status_at(Status.TIME_LIMIT)
        if self._fallback:
            self._fallback.halt()

    def outcome(self, cut_short: Status | None = None) -> Outcome:
        solver, state = self._solver, self._state
        reason = _UNSETTLED if state.steps else _TOO_MANY
        if self._fallback:
            outcome = self._fallback.outcome(cut_short)
            if outcome.x is not None or outcome.status is Status.INFEASIBLE or not solver:
                return replace(outcome, notes=(*outcome.notes, f"{reason}, so ADMM took over."), fallback="admm")
            cut_short = outcome.status
        status = cut_short or self._status
        assert status
        outcome = replace(solver.outcome(state, status), trace=self.trace) if solver else Outcome(status)
        if (
            self._masks
            and solver
            and solver.adds_kinks
            and state.steps
            and not (solver.any_min_rows and state.given_up)
        ):
            outcome = replace(outcome, notes=(*outcome.notes, _KINKED))
        if state.given_up and (ending := self._note_on_giving_up()):
            return replace(outcome, notes=(*outcome.notes, ending[0]), explained=ending[1])
        return replace(outcome, fallback="admm") if self._fallback else outcome

    def _note_on_giving_up(self) -> tuple[str, bool] | None:
        """Why nothing took over, and whether that says all that failed."""
        if self._solver and self._solver.any_min_rows:
            return TOO_FEW_ROWS, True
        if not self._masks:
            return None
        if self._state.steps:
            return f"{_UNSETTLED}, {_NO_FALLBACK}", False
        return f"{_TOO_MANY}, {_NO_FALLBACK}{_FEWER_MOVES}", True
