"""An agent that does nothing but all-reduces along the spanning tree, one after another.

The first is of the samples' statistics. The others belong to a solver's tasks, each of which is a generator. A
checkpoint cannot hold one, so it holds the state that the task began from and the totals that it has been sent, and the
task is replayed.
"""

from abc import ABC, abstractmethod
from collections.abc import Generator, Mapping
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np

from ..common import work
from ..common.reduction import Reducing, Reduction, run_batched, unquantised
from ..network.allreduce import SecureAllReduce, TreeAllReduce, start_allreduce
from ..network.secure_sum import Masks
from ..network.topology import Neighbourhood
from ..solvers.outcome import Limits, Outcome, Record, Status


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
    """One agent's part. Its states are dataclasses with `status`, `check_due`, `last_check` and `bounds_met`."""

    entries: int

    def next_task(self, state: Any) -> Task: ...

    def record(self, state: Any, round: int) -> Record | None: ...

    def outcome(self, state: Any, status: Status) -> Outcome: ...


class TaskAgent(ABC):
    _closing_allreduces: int
    """How many it may need from now to the end of a last check."""

    def __init__(
        self, neighbourhood: Neighbourhood, summary: Any, state: Any, limits: Limits, masks: Masks | None
    ) -> None:
        self._neighbourhood = neighbourhood
        self._limits = limits
        self._masks = masks
        self._round = 0
        self._overdue = False
        self._allreduce = self._start_allreduce(summary, min_rounds=0)
        self._statistics: Any = None
        self._solver: Any = None
        self._state = state
        self._task: Task | None = None
        self._totals: list[Any] = []
        """Those that the task has been sent."""
        self._limit: Status | None = None
        """The limit that all agents know to be reached."""
        self._status: Status | None = None
        self.trace: list[Record] = []

    @abstractmethod
    def _new_solver(self, agents: int, tolerance: float, masked: bool) -> Solver: ...

    def _gives_up(self, state: Any) -> bool:
        """Whether the solver has no further task, though the run has no status."""
        return False

    def _after_giving_up(self) -> Mapping[int, Any]:
        """The messages of that round."""
        return {}

    def step(self, inbox: Mapping[int, Any]) -> Mapping[int, Any]:
        self._round += 1
        outbox = self._allreduce.advance(inbox)
        if self._allreduce.total is not None:
            with np.errstate(all="ignore"):  # A breakdown spreads as NaN through the sums, and so all learn of it.
                content = self._next_content(self._allreduce.total)
            if content is None:
                return {} if self._status else self._after_giving_up()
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
        elif self._limit and (was_check or self._gives_up(state)):
            self._status = self._status_at(self._limit)
        elif self._limit:
            self._state = replace(state, check_due=True, last_check=True)
        return None if self._status or self._gives_up(state) else self._begin_task()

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
    def done(self) -> bool:
        return self._status is not None

    @property
    def resumable(self) -> bool:
        """A check, and what follows one that was passed, rest on a tolerance that a resumed run may change."""
        return not (self.done or self._overdue or self._limit or self._state.check_due or self._state.bounds_met)

    def expire(self) -> None:
        self._overdue = True

    def halt(self) -> None:
        self._status = self._status or self._status_at(Status.TIME_LIMIT)

    def outcome(self, cut_short: Status | None = None) -> Outcome:
        status = cut_short or self._status
        assert status
        return replace(self._solver.outcome(self._state, status), trace=self.trace) if self._solver else Outcome(status)
