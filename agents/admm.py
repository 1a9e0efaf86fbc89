"""The default method: cutting-surface ADMM that scales itself, and stops when its bounds meet.

First the agents add up their surveys, which fixes the support and the scale. From then on each round is
one ADMM step. Alongside run checks, one after another: each adds up the agents' reports along the spanning
tree, inside the ordinary messages. Every agent draws the same conclusions from a check's total in the
same round, so nobody coordinates and all stop together.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np

from ..common.arrays import Array
from ..common.errors import InfeasibleError, SolverError
from ..network.sums import TreeAllReduce
from ..network.topology import Neighbourhood
from ..problems.risk_constraint import RiskConstrainedProgram
from ..problems.sip import LocalProblem, Program
from ..solvers.outcome import Limits, Outcome, Record, Status
from .admm_bundle import BundleModel, ConstrainedBundleModel, Plan
from .admm_local import LocalAdmm, Penalty
from .admm_messages import Message, Report

_MOST_TERMS = 4
_SHORTEST_CHECK = 4
_MOST_CHECKS = 1000
_BREAKDOWNS = (SolverError, np.linalg.LinAlgError)


class AdmmAgent:
    kept: ClassVar = {"round": "_round", "sum": "_sum", "survey": "_survey", "as_given": "_as_given", "work": "_work"}

    def __init__(
        self, place: Neighbourhood, share: LocalProblem[Any], limits: Limits, objective: Array | None = None
    ) -> None:
        """With an objective, the agents minimise objective @ x while their costs sum to at most zero."""
        self._place, self._share, self._tolerance, self._objective = place, share, limits.tolerance, objective
        self._period = max(2 * place.height, _SHORTEST_CHECK)
        self._max_rounds = limits.rounds or _MOST_CHECKS * self._period
        self._sum: TreeAllReduce[Any] = TreeAllReduce(place, share.summary())
        self._survey: Any = None
        self._as_given = objective is not None
        """Whether to work in the user's coordinates, which are those of the objective."""
        self._made: _Work | None = None
        self._head_start: tuple[Array, float] | None = None
        self._status: Status | None = None
        self._round, self._overdue = 0, False
        self.trace: list[Record] = []

    @property
    def done(self) -> bool:
        return self._status is not None

    @property
    def resumable(self) -> bool:
        return not (self.done or self._overdue)

    def expire(self) -> None:
        self._overdue = True

    def halt(self) -> None:
        self._status = self._status or Status.TIME_LIMIT

    def warm_start(self, round: int, trace: list[Record], point: Array | None, cost: float) -> None:
        """From another method, in its last round, with its best point and a proven bound on that point's cost."""
        self._round, self.trace, self._head_start = round - 1, trace, None if point is None else (point, cost)

    @property
    def _work(self) -> "_Work | None":
        if self._survey is not None and not self._made:
            program = self._share.program(self._survey, _MOST_TERMS, self._as_given)
            self._made = _Work(program, self._place, self._period, self._tolerance, self._objective)
            if self._head_start:
                self._made.ledger.bounds.offer(*self._head_start)
        return self._made

    def step(self, inbox: Mapping[int, Message]) -> dict[int, Message]:
        self._round += 1
        sums = self._sum.advance({j: message.sums for j, message in inbox.items() if message.sums is not None})
        total, work = self._sum.total, self._work
        neighbours = [message.estimate for message in inbox.values() if message.estimate is not None]
        if work and total is not None:
            self._status = work.conclude(total)
        elif work:
            work.local.absorb(neighbours)
        elif total is not None:
            self._survey = total
            work = self._work
        if work and not np.isnan(work.local.cost):
            self.trace.append(work.record(self._round - 1, neighbours))
        if self._round > self._max_rounds:
            self._status = self._status or Status.ROUND_LIMIT
        if self.done:
            return {}
        if not work:
            return {j: Message(None, part) for j, part in sums.items()}
        if total is None:
            work.improve()
        else:
            self._sum = TreeAllReduce(self._place, work.begin_check(total, neighbours, self._overdue), self._period)
            sums = self._sum.advance({})
        return {j: Message(work.local.estimate, sums.get(j)) for j in self._place.neighbours}

    def outcome(self, cut_short: Status | None = None) -> Outcome:
        status = cut_short or self._status
        assert status
        if not (work := self._made):
            return Outcome(status)
        outcome, cuts = work.ledger.bounds.outcome(status), work.local.cuts
        return replace(outcome, cuts=len(cuts.planes), retries=cuts.retries + work.ledger.retries, trace=self.trace)

    def outcome_before_last_check(self) -> Outcome:
        """With the best point that it held then, which is that of an agent that was halted one check behind."""
        assert self._made
        u, upper = self._made.previous_best
        x = None if u is None else self._made.program.decision(u)
        return replace(self.outcome(Status.TIME_LIMIT), x=x, u=u, objective=upper)


class _Work:
    """An agent's state once the survey is complete."""

    kept: ClassVar = {
        "penalty": "_penalty",
        "local": "local",
        "ledger": "ledger",
        "reported": "_reported",
        "points": "_points",
        "waiting": "_waiting",
    }

    def __init__(
        self, program: Program, place: Neighbourhood, period: int, tolerance: float, objective: Array | None
    ) -> None:
        self.program, self._agents = program, place.agents
        self._penalty = Penalty(program.scaling, program.shared_size)
        self.local = LocalAdmm(program, place, self._penalty, period)
        if objective is None:
            self.ledger = BundleModel(program, place.agents, self._penalty, tolerance)
        else:
            self.ledger = ConstrainedBundleModel(
                RiskConstrainedProgram(program, objective), place.agents, self._penalty, tolerance
            )
        self._reported: Report | None = None
        self._points: list[Array] = []
        self._waiting = program.domain_is_empty
        """Whether this agent knows the verdict, and only waits for the check that tells all the others."""
        self.previous_best: tuple[Array | None, float] = None, np.inf
        """The best point and its cost, before the last check's total."""

    def conclude(self, total: Report) -> Status | None:
        """The verdict rests on the total alone, which is the same to the last bit for every agent."""
        bounds = self.ledger.bounds
        self.previous_best = bounds.best, bounds.upper
        lower = self.ledger.record_bounds(total, self._points)
        if verdict := bounds.verdict(lower):
            return verdict
        return Status.TIME_LIMIT if total.overdue else Status.FAILED if bounds.stalled(lower) else None

    def improve(self) -> None:
        try:
            if not self._waiting:
                self.local.improve(self.ledger.precision)
        except _BREAKDOWNS as error:
            self._stumble(error)

    def begin_check(self, total: Report, neighbours: Sequence[Array], overdue: bool) -> Report:
        """Act on the last check's total, take this round's step, and write the next report."""
        program, local, ledger = self.program, self.local, self.ledger
        if self._reported is None:
            plan = Plan([program.repair(local.estimate)], [], None)
        elif ledger.bounds.lower == np.inf:
            plan = Plan([], [], None)
        else:
            plan = ledger.plan(total, self._reported.minorants)
            self._waiting = not plan.candidates
            local.restart(*plan.restart) if plan.restart else local.absorb(neighbours)
            self._penalty.adapt(total.secants, self._agents)
        self.improve()
        try:
            assessed = [local.assess(y, ledger.precision) for y in plan.candidates + plan.probes]
        except _BREAKDOWNS as error:
            plan, assessed = Plan([], [], None), []
            self._stumble(error)
        minorants = [*local.minorants, *(each.minorant for each in assessed)]
        self._points = [each.u for each in assessed]
        points = np.array(plan.candidates).reshape(-1, program.shared_size)
        self._reported = Report(
            estimates=local.estimate,
            minorants=np.array(minorants).reshape(-1, program.shared_size + 2),
            costs=np.array([each.cost for each in assessed[: len(points)]]),
            lowest=points,
            highest=points,
            secants=local.secants(),
            lower_bound=ledger.bounds.lower,
            overdue=overdue,
        )
        return self._reported

    def _stumble(self, error: Exception) -> None:
        """Unless the agent's own constraints cannot be met, it just misses this step."""
        if isinstance(error, InfeasibleError) and self.ledger.bounds.rule_out(self.local.cuts.planes):
            self._waiting = True
        else:
            self.local.cuts.retries += 1

    def record(self, round: int, neighbours: Sequence[Array]) -> Record:
        local, bounds, x = self.local, self.ledger.bounds, self.program.decision(self.local.estimate)
        apart = max((np.abs(self.program.decision(y) - x).max() for y in neighbours), default=0.0)
        return Record(round, x, local.cost, len(local.cuts.planes), local.violation, apart, bounds.upper, bounds.lower)
