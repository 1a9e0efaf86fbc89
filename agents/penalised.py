"""Newton's method where robustness is a penalty: the agents add up their sums, and the root takes the steps.

An agent does nothing but all-reduces along the spanning tree. Its part answers the root's last request. The root turns
the total into the next request, which comes down in its place. So all have the same points and bounds to the last bit.

A checkpoint holds the requests so far, and at the root the totals. A resumed agent goes through them again.
If the bounds of a single model do not meet, the general method takes over from its best point.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from ..common import work
from ..common.arrays import Array
from ..common.reduction import Reduction
from ..network.allreduce import SecureAllReduce, TreeAllReduce, start_allreduce
from ..network.secure_sum import Masks
from ..network.topology import Neighbourhood
from ..solvers.outcome import Limits, Outcome, Record, Status
from ..solvers.penalised.family import Family
from ..solvers.penalised.queries import Progress, Request
from ..solvers.penalised.rows import LocalRows
from ..solvers.penalised.solver import Coordinator
from .newton import TOO_FEW_ROWS, NewtonAgent

_ABOUT = "the Hessian, the gradient and the cost"


class PenalisedAgent:
    kept: ClassVar = {"round": "_round", "sum": "_allreduce", "requests": "_requests", "totals": "_totals"}

    def __init__(
        self,
        neighbourhood: Neighbourhood,
        family: Family,
        rows: LocalRows,
        limits: Limits,
        masks: Masks | None,
        proven: bool = True,
        general: Callable[[Array | None], NewtonAgent] | None = None,
    ) -> None:
        """`general` makes this agent's part in the general method, from a decision to start at."""
        self._neighbourhood = neighbourhood
        self._family = family
        self._rows = rows
        self._limits = limits
        self._masks = masks
        self._proven = proven
        self._make_general = general
        self._general: NewtonAgent | None = None
        self._round = 0
        self._overdue = False
        self._status: Status | None = None
        self._allreduce = self._start_allreduce(())
        self._requests: list[Request] = []
        self._totals: list[tuple[tuple[Array, ...], float]] = []
        """At the root, each with the tolerance that it was judged by. Only a single model's are kept."""
        self._answered = self._judged = 0
        """How many of those this object has been through. After a resume, that is none."""
        self._next_request: Request | None = None
        self._progress = {model: Progress(model) for model in range(len(family.models))}
        self.traces: list[list[Record]] = [[] for _ in family.models]
        self.trace = self.traces[0]

    def step(self, inbox: Mapping[int, Any]) -> Mapping[int, Any]:
        if self._general:
            return self._general.step(inbox)
        self._round += 1
        with np.errstate(all="ignore"):  # A breakdown spreads as NaN to the root, which ends that model.
            self._replay()
            outbox = self._allreduce.advance(inbox)
            request: Request | None = self._allreduce.total
            if request is not None:
                self._requests.append(request)
                answers = self._answer(request)
                self._record(request)
                if not request.queries:
                    return self._finish(request)
                self._allreduce = self._start_allreduce(answers)
                outbox = self._allreduce.advance({})
        if self._round > (self._limits.rounds or np.inf):
            self._status = Status.ROUND_LIMIT
        return {} if self.done else outbox

    def _start_allreduce(self, answers: tuple[Array, ...]) -> TreeAllReduce[Any] | SecureAllReduce[Any]:
        local = Reduction(answers, (self._overdue,), _ABOUT)
        return start_allreduce(self._neighbourhood, local, self._masks, min_rounds=1, conclude=self._respond)

    def _answer(self, request: Request) -> tuple[Array, ...]:
        self._answered += 1
        self._progress |= {progress.model: progress for progress in request.progress}
        return self._rows.answer(request.queries)

    @cached_property
    def _coordinator(self) -> Coordinator:
        return Coordinator(self._family, self._proven)

    def _respond(self, total: Reduction) -> Request:
        """Only the root is asked. Under masks a resumed run begins its last sum again, which may have been judged."""
        if self._judged == len(self._requests):
            if len(self._progress) == 1 and self._proven:
                self._totals.append((total.sums, self._limits.tolerance))
            self._judge(total.sums, self._limits.tolerance, bool(total.maxima[0]))
        assert self._next_request
        return self._next_request

    def _judge(self, sums: tuple[Array, ...], tolerance: float, overdue: bool = False) -> None:
        self._next_request = self._coordinator.respond(sums, tolerance, overdue)
        self._judged += 1

    def _replay(self) -> None:
        if self._answered < len(self._requests) or self._judged < len(self._totals):
            with work.measure():  # It was counted before the checkpoint.
                for request in self._requests[self._answered :]:
                    self._answer(request)
                for sums, tolerance in self._totals[self._judged :]:
                    self._judge(sums, tolerance)

    def _record(self, request: Request) -> None:
        """An agent does not work out its own part of the cost, so it traces an equal share."""
        for model, x, _, upper, lower, *_ in request.progress:
            trace = self.traces[model]
            if x is not None and self._proven and not (trace and trace[-1][-2:] == (upper, lower)):
                share = upper / self._neighbourhood.agents
                trace.append(Record(self._round - 1, x, share, 0, np.nan, 0.0, upper, lower))

    def _finish(self, last: Request) -> Mapping[int, Any]:
        progress = self._progress[0]
        del self._allreduce, self._rows, self._totals  # They are large, and the first refers back to this agent.
        vars(self).pop("_coordinator", None)
        if last.overdue:
            self._status = Status.TIME_LIMIT
        elif progress.solved or progress.refused or not self._make_general:
            self._status = Status.FAILED  # For the models that are not solved.
        else:
            self.hand_over(progress.x).continue_from(self._round)
            return self.step({})
        return {}

    def hand_over(self, guess: Array | None = None) -> NewtonAgent:
        assert self._make_general
        self._general = self._make_general(guess)
        self._general.trace = self.trace
        return self._general

    @property
    def active(self) -> "PenalisedAgent | NewtonAgent":
        """The one whose state a checkpoint holds."""
        return self._general or self

    @property
    def done(self) -> bool:
        return self._general.done if self._general else self._status is not None

    @property
    def resumable(self) -> bool:
        """The request that ends the run rests on a tolerance that a resumed run may change."""
        if self._general:
            return self._general.resumable
        is_ending = self._next_request is not None and not self._next_request.queries
        return not (self.done or self._overdue or is_ending)

    def expire(self) -> None:
        self._overdue = True
        if self._general:
            self._general.expire()

    def halt(self) -> None:
        self._status = self._status or Status.TIME_LIMIT
        if self._general:
            self._general.halt()

    def outcome(self, cut_short: Status | None = None) -> Outcome:
        """That of the first model. If the general method has not got as far, the best point so far stands."""
        if not self._general:
            return self.outcome_of(0, cut_short)
        general = self._general.outcome(cut_short)
        earlier = self.outcome_of(0, general.status)
        is_settled = general.status in (Status.OPTIMAL, Status.INFEASIBLE, Status.UNBOUNDED) or not general.certified
        if is_settled or earlier.x is None or general.objective <= earlier.objective:
            return general
        lower = min(max(general.lower_bound, earlier.lower_bound), earlier.objective)
        return replace(general, x=earlier.x, u=earlier.u, objective=earlier.objective, lower_bound=lower)

    def outcome_of(self, model: int, cut_short: Status | None = None) -> Outcome:
        progress = self._progress[model]
        _, x, price, upper, lower, *_, solved, refused = progress
        status = cut_short or (Status.OPTIMAL if solved else self._status)
        assert status
        outcome = Outcome(status, x, upper, lower, trace=self.traces[model])
        if refused and status is Status.FAILED:
            outcome = replace(outcome, notes=(TOO_FEW_ROWS,), explained=True)
        if x is None or not self._proven:
            return outcome
        rule = progress.rule(self._limits.tolerance)
        if rule.is_met(lower) and not cut_short:  # A limit that only cuts the polishing short leaves it solved.
            outcome = replace(outcome, status=Status.OPTIMAL)
        return rule.finalise(replace(outcome, u=np.append(x, price)))
