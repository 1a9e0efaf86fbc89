"""Cutting-surface ADMM that scales itself, and stops when its bounds meet.

First the agents all-reduce summaries of their data, which fixes the support and the scaling. From then on each round
is one ADMM step (admm_local.py). Alongside run checks, one after another: each is an all-reduce of the agents' reports
along the spanning tree, inside the ordinary messages. From a check's total every agent gets the same bounds, and the
same point to restart from (admm_bundle.py), in the same round. So nobody coordinates, and all stop together.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from ..common.arrays import Array
from ..common.errors import InfeasibleError, SolverError
from ..network.allreduce import start_allreduce
from ..network.topology import Neighbourhood
from ..problems.risk_constraint import RiskConstrainedProgram
from ..problems.sip import LocalProblem, Program
from ..solvers.outcome import Limits, Outcome, Record, Status
from .admm_bundle import BundleModel, CheckPlan, ConstrainedBundleModel, Report
from .admm_local import LocalAdmm, Penalty

_MAX_TERMS = 4
_MIN_CHECK_ROUNDS = 4
_MAX_CHECKS = 1000
_BREAKDOWNS = (SolverError, np.linalg.LinAlgError)


@dataclass(frozen=True)
class Message:
    """All that an agent sends to a neighbour. docs/internals/messages.md says what each part reveals."""

    about: ClassVar = "the sender's estimate, and any part of a sum"
    estimate: Array | None
    """The sender's y, once the agents have merged the summaries of their data."""
    sums: Any
    """On an edge of the spanning tree, now and then: a merged summary at first, and reports after that."""


class AdmmAgent:
    kept: ClassVar = {
        "round": "_round",
        "sum": "_allreduce",
        "survey": "_summary",
        "as_given": "_as_given",
        "work": "_solver",
    }

    def __init__(
        self,
        neighbourhood: Neighbourhood,
        local_problem: LocalProblem[Any],
        limits: Limits,
        objective: Array | None = None,
    ) -> None:
        """With an objective, the agents minimise objective @ x while their costs sum to at most zero."""
        self._neighbourhood = neighbourhood
        self._local_problem = local_problem
        self._objective = objective
        self._as_given = objective is not None
        """Whether to work in the user's coordinates, which are those of the objective."""
        self._tolerance = limits.tolerance
        self._check_rounds = max(2 * neighbourhood.height, _MIN_CHECK_ROUNDS)
        self._max_rounds = limits.rounds or _MAX_CHECKS * self._check_rounds

        self._allreduce = start_allreduce(neighbourhood, local_problem.summary())
        self._summary: Any = None
        """Of the whole network's data."""
        self._built_solver: _AdmmSolver | None = None
        self._warm_start: tuple[Array, float] | None = None
        self._status: Status | None = None
        self._round = 0
        self._overdue = False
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
        self._round = round - 1
        self.trace = trace
        self._warm_start = None if point is None else (point, cost)

    @property
    def _solver(self) -> "_AdmmSolver | None":
        """Built on first use once the summary is known, whether that came from the network or from a checkpoint."""
        if self._summary is not None and not self._built_solver:
            program = self._local_problem.program(self._summary, _MAX_TERMS, self._as_given)
            self._built_solver = _AdmmSolver(
                program, self._neighbourhood, self._check_rounds, self._tolerance, self._objective
            )
            if self._warm_start:
                self._built_solver.bundle.bounds.offer(*self._warm_start)
        return self._built_solver

    def step(self, inbox: Mapping[int, Message]) -> dict[int, Message]:
        self._round += 1
        estimates = [message.estimate for message in inbox.values() if message.estimate is not None]
        sums = self._allreduce.advance({j: message.sums for j, message in inbox.items() if message.sums is not None})
        total = self._allreduce.total

        # Take in what has arrived.
        solver = self._solver
        if solver and total is not None:
            self._status = solver.end_check(total)
        elif solver:
            solver.local.update_multiplier(estimates)
        elif total is not None:
            self._summary = total
            solver = self._solver
        if solver and not np.isnan(solver.local.cost):
            self.trace.append(solver.record(self._round - 1, estimates))
        if self._round > self._max_rounds:
            self._status = self._status or Status.ROUND_LIMIT
        if self.done:
            return {}
        if not solver:
            return {j: Message(None, part) for j, part in sums.items()}

        # Take this round's step, and begin a check if the last has ended.
        if total is None:
            solver.update_estimate()
        else:
            report = solver.begin_check(total, estimates, self._overdue)
            self._allreduce = start_allreduce(self._neighbourhood, report, min_rounds=self._check_rounds)
            sums = self._allreduce.advance({})
        return {j: Message(solver.local.estimate, sums.get(j)) for j in self._neighbourhood.neighbours}

    def outcome(self, cut_short: Status | None = None) -> Outcome:
        status = cut_short or self._status
        assert status
        solver = self._built_solver
        if not solver:
            return Outcome(status)
        cuts = solver.local.cuts
        retries = cuts.retries + solver.bundle.retries
        return replace(solver.bundle.bounds.outcome(status), cuts=len(cuts.planes), retries=retries, trace=self.trace)

    def outcome_before_last_check(self) -> Outcome:
        """With the best point that it held then, which is that of an agent that was halted one check behind."""
        assert self._built_solver
        u, upper = self._built_solver.previous_best
        x = None if u is None else self._built_solver.program.decision(u)
        return replace(self.outcome(Status.TIME_LIMIT), x=x, u=u, objective=upper)


class _AdmmSolver:
    """An agent's ADMM steps and its part in the checks, once it has its program."""

    kept: ClassVar = {
        "penalty": "_penalty",
        "local": "local",
        "ledger": "bundle",
        "reported": "_report",
        "points": "_points",
        "waiting": "_waiting",
    }

    def __init__(
        self,
        program: Program,
        neighbourhood: Neighbourhood,
        check_rounds: int,
        tolerance: float,
        objective: Array | None,
    ) -> None:
        self.program = program
        self._agents = neighbourhood.agents
        self._penalty = Penalty(program.scaling, program.shared_size)
        self.local = LocalAdmm(program, neighbourhood, self._penalty, check_rounds)
        if objective is None:
            self.bundle = BundleModel(program, self._agents, self._penalty, tolerance)
        else:
            constrained = RiskConstrainedProgram(program, objective)
            self.bundle = ConstrainedBundleModel(constrained, self._agents, self._penalty, tolerance)
        self._report: Report | None = None
        """This agent's part of the check in progress."""
        self._points: list[Array] = []
        """The points of that check, each with this agent's private variables."""
        self._waiting = program.domain_is_empty
        """Whether this agent knows the verdict, and only waits for the check that tells all the others."""
        self.previous_best: tuple[Array | None, float] = None, np.inf
        """The best point and its cost, before the last check's total."""

    def update_estimate(self) -> None:
        if self._waiting:
            return
        try:
            self.local.update_estimate(self.bundle.precision)
        except _BREAKDOWNS as error:
            self._handle_breakdown(error)

    def begin_check(self, total: Report, estimates: Sequence[Array], overdue: bool) -> Report:
        """Act on the last check's total, take this round's step, and write the next report."""
        local, bundle = self.local, self.bundle
        if self._report is None:
            plan = CheckPlan([self.program.repair(local.estimate)])
        elif bundle.bounds.lower == np.inf:
            plan = CheckPlan()
        else:
            plan = bundle.plan(total, self._report.minorants)
            self._waiting = not plan.candidates
            if plan.restart:
                local.restart(*plan.restart)
            else:
                local.update_multiplier(estimates)
            self._penalty.adapt(total.secants, self._agents)
        self.update_estimate()

        try:
            assessments = [local.assess(y, bundle.precision) for y in [*plan.candidates, *plan.probes]]
        except _BREAKDOWNS as error:
            plan, assessments = CheckPlan(), []
            self._handle_breakdown(error)
        self._points = [each.u for each in assessments]
        size = self.program.shared_size
        candidates = np.array(plan.candidates).reshape(-1, size)
        minorants = [*local.minorants, *(each.minorant for each in assessments)]
        self._report = Report(
            estimates=local.estimate,
            minorants=np.array(minorants).reshape(-1, size + 2),
            costs=np.array([each.cost for each in assessments[: len(candidates)]]),
            lowest=candidates,
            highest=candidates,
            secants=local.secants(),
            lower_bound=bundle.bounds.lower,
            overdue=overdue,
        )
        return self._report

    def end_check(self, total: Report) -> Status | None:
        """The verdict rests on the total alone, which is the same to the last bit for every agent."""
        bounds = self.bundle.bounds
        self.previous_best = bounds.best, bounds.upper
        self.bundle.update_bounds(total, self._points)
        if verdict := bounds.verdict(total.lower_bound):
            return verdict
        if total.overdue:
            return Status.TIME_LIMIT
        return Status.FAILED if bounds.stalled(total.lower_bound) else None

    def _handle_breakdown(self, error: Exception) -> None:
        """Unless the agent's local constraints cannot be met, it just misses this step."""
        if isinstance(error, InfeasibleError) and self.bundle.bounds.prove_infeasible(self.local.cuts.planes):
            self._waiting = True
        else:
            self.local.cuts.retries += 1

    def record(self, round: int, estimates: Sequence[Array]) -> Record:
        local, bounds = self.local, self.bundle.bounds
        x = self.program.decision(local.estimate)
        disagreement = max((np.abs(self.program.decision(y) - x).max() for y in estimates), default=0.0)
        cuts = len(local.cuts.planes)
        return Record(round, x, local.cost, cuts, local.violation, disagreement, bounds.upper, bounds.lower)
