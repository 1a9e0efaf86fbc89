"""Newton's method over the network: the agents add up gradients and Hessians, and all take the same step.

An agent does nothing but sums along the spanning tree, one after another. The first is the survey. The others belong
to the tasks of its course, each of which is a generator. A checkpoint cannot hold one, so it holds the stage that the
task began from and the totals that it has been sent, and the task is replayed.
"""

from collections.abc import Generator, Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from ..common import work
from ..common.arrays import Array
from ..common.reduction import Reducing, Reduction, run_batched, unquantised
from ..network.secure_sum import Masks
from ..network.sums import SecureAllReduce, TreeAllReduce
from ..network.topology import Neighbourhood
from ..problems.sip import LocalProblem
from ..solvers.ipm.solver import InteriorPointSolver, SolverState
from ..solvers.outcome import Limits, Outcome, Record, Status
from .admm import AdmmAgent

_LAST_SUMS = 6
"""The sums of a step and of a check."""
_UNSETTLED = "Newton's method could not settle this problem"
_TOO_MANY = "Every sample moves, and so many moves are too much for Newton's method"
_FEWER_MOVES = " Try ambiguity.order 1, at which few samples move."
_NO_SUCCESSOR = "and ADMM cannot take over under masks, as it would without network.masked."
_TOO_FEW_ROWS = (
    "Newton's method stopped before its bounds met. Under data.min_rows it takes no step whose sums would rest on "
    "single rows, as where a plane nearly parts the labels, and ADMM does not take over. Try a larger ambiguity.radius."
)
_KINKED = (
    "Warning: the closed form did not settle this problem, so steps followed. Their last sums rest on any rows whose "
    "residual is zero, and can give those rows away, even under masks. With data.min_rows a fit stops before that."
)


@dataclass(frozen=True)
class Part:
    """The only message: part of a sum, or its total."""

    content: Any
    overdue: bool
    """Whether any agent has run out of time."""

    def merge(self, other: "Part") -> "Part":
        return Part(self.content.merge(other.content), self.overdue or other.overdue)

    def as_reductions(self) -> Reducing["Part"]:
        content, late = yield from run_batched(
            [self.content.as_reductions(), Reduction(maxima=(self.overdue,)).as_reductions()]
        )
        return Part(content, bool(late.maxima[0]))

    @property
    def about(self) -> str:
        return self.content.about


class NewtonAgent:
    kept: ClassVar = {
        "round": "_round",
        "sum": "_sum",
        "survey": "_survey",
        "guess": "_guess",
        "course": "_course",
        "stage": "_stage",
        "totals": "_totals",
        "successor": "_successor",
    }

    def __init__(
        self,
        place: Neighbourhood,
        share: LocalProblem[Any],
        limits: Limits,
        guess: Array | None = None,
        masks: Masks | None = None,
    ) -> None:
        """`guess` is a decision to start from."""
        self._place, self._share, self._limits, self._guess = place, share, limits, guess
        self._masks, self._round, self._overdue = masks, 0, False
        self._sum = self._summing(share.summary(), at_least=0)
        self._survey: Any = None
        self._stage, self._totals = SolverState(), list[Any]()
        self._made: InteriorPointSolver | None = None
        self._task: Generator[Any, Any, SolverState] | None = None
        self._admm: AdmmAgent | None = None
        self._limit: Status | None = None
        """The limit that all agents know to be reached."""
        self._status: Status | None = None
        self.trace: list[Record] = []

    @property
    def done(self) -> bool:
        return self._admm.done if self._admm else self._status is not None

    @property
    def resumable(self) -> bool:
        """A check, and what follows one that was passed, rest on a tolerance that a resumed run may change."""
        if self._admm:
            return self._admm.resumable
        return not (self.done or self._overdue or self._limit or self._stage.due or self._stage.met_at is not None)

    def expire(self) -> None:
        self._overdue = True
        if self._admm:
            self._admm.expire()

    def halt(self) -> None:
        self._status = self._status or self._verdict(Status.TIME_LIMIT)
        if self._admm:
            self._admm.halt()

    @property
    def _course(self) -> InteriorPointSolver | None:
        if self._survey is not None and not self._made:
            self._made = InteriorPointSolver(
                self._share, self._survey, self._place.agents, self._limits.tolerance, self._guess, bool(self._masks)
            )
        return self._made

    @property
    def _successor(self) -> AdmmAgent | None:
        if self._stage.given_up and self._made and not (self._admm or self._status):
            self._admm = AdmmAgent(self._place, self._share, self._limits)
            self._admm.warm_start(self._round, self.trace, self._made.bounds.best, self._made.bounds.upper)
        return self._admm

    def step(self, inbox: Mapping[int, Any]) -> Mapping[int, Any]:
        if self._admm:
            return self._admm.step(inbox)
        self._round += 1
        outbox = self._sum.advance(inbox)
        if (total := self._sum.total) is not None:
            with np.errstate(all="ignore"):  # A breakdown spreads as NaN through the sums, and so all learn of it.
                part = self._next_part(total)
            if part is None:
                return self._successor.step({}) if self._successor else {}
            self._sum = self._summing(part, at_least=1)
            outbox = self._sum.advance({})
        if self._round > (self._limits.rounds or np.inf):
            self._status = self._verdict(Status.ROUND_LIMIT)
        return {} if self.done else outbox

    def _summing(self, content: Any, at_least: int) -> TreeAllReduce[Part] | SecureAllReduce[Part]:
        if self._masks:
            return SecureAllReduce(self._place, Part(content, self._overdue), self._masks)
        return TreeAllReduce(self._place, Part(unquantised(content), self._overdue), at_least)

    def _next_part(self, total: Part) -> Any:
        """Of the next sum, unless there is none."""
        self._limit = self._limit or (Status.TIME_LIMIT if total.overdue else None)
        if self._survey is None:
            self._survey = total.content
            return self._begin()
        if not self._task:
            with work.measure():  # It was counted before the checkpoint.
                self._begin()
                for earlier in self._totals:
                    self._send(earlier)
        self._totals.append(total.content)
        try:
            return self._send(total.content)
        except StopIteration as ending:
            return self._after_task(ending.value)

    def _begin(self) -> Any:
        assert self._course
        self._task = self._course.advance(self._stage)
        return self._send(None)

    def _send(self, total: Any) -> Any:
        assert self._task and self._course
        work.count_subproblem(self._course.entries)
        return self._task.send(total)

    def _after_task(self, stage: SolverState) -> Any:
        assert self._course
        if record := self._course.record(stage, self._round - 1):
            self.trace.append(record)
        checked, self._stage, self._totals = self._stage.due, stage, []
        if self._round + _LAST_SUMS * max(2 * self._place.height, 1) * (2 if self._masks else 1) > (
            self._limits.rounds or np.inf
        ):
            self._limit = self._limit or Status.ROUND_LIMIT
        if stage.status:
            self._status = stage.status
        elif self._limit and (checked or stage.given_up):
            self._status = self._verdict(self._limit)
        elif self._limit:
            self._stage = replace(stage, due=True, closing=True)
        elif stage.given_up and (self._masks or self._course.discreet):
            self._status = Status.FAILED
        return None if self._status or stage.given_up else self._begin()

    def _verdict(self, limit: Status) -> Status:
        """A limit that only cuts the polishing short leaves the problem solved."""
        return limit if self._stage.met_at is None else Status.OPTIMAL

    def outcome(self, cut_short: Status | None = None) -> Outcome:
        reason, advice = (_UNSETTLED, "") if self._stage.steps else (_TOO_MANY, _FEWER_MOVES)
        if self._admm:
            outcome = self._admm.outcome(cut_short)
            if outcome.x is not None or outcome.status is Status.INFEASIBLE or not self._made:
                return replace(outcome, notes=(*outcome.notes, f"{reason}, so ADMM took over."), fallback="admm")
            cut_short = outcome.status
        status = cut_short or self._status
        assert status
        outcome = replace(self._made.outcome(self._stage, status), trace=self.trace) if self._made else Outcome(status)
        if self._made and self._made.discreet and self._stage.given_up:
            return replace(outcome, notes=(*outcome.notes, _TOO_FEW_ROWS), explained=True)
        if self._masks and self._made and self._made.has_closed_form and self._stage.steps:
            outcome = replace(outcome, notes=(*outcome.notes, _KINKED))
        if self._masks and self._stage.given_up:
            note = f"{reason}, {_NO_SUCCESSOR}{advice}"
            return replace(outcome, notes=(*outcome.notes, note), explained=bool(advice))
        return replace(outcome, fallback="admm") if self._admm else outcome
