"""Running a method on an instance: its agents round by round, or its central solver."""

import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from ..common import deadline
from ..network.scheduler import RoundScheduler, Traffic
from ..network.world import World
from ..solvers.outcome import Limits, Outcome, Record, Status
from .config.schema import Config
from .instance import Instance
from .methods.method import CentralSolver, Method, NetworkAgent, Worker
from .store.record import RunRecord

Snapshot = Callable[[Status], RunRecord]
"""Gives the best result so far, from what this rank knows."""


@dataclass
class Run:
    """This rank's part of a solve. It has either agents and their scheduler, or a solver."""

    method: Method[Any]
    instance: Instance[Any]
    agents: Mapping[int, Any] = field(default_factory=dict)
    scheduler: RoundScheduler | None = None
    solver: CentralSolver | None = None
    solver_outcome: Outcome | None = None
    started: float = field(default_factory=time.perf_counter)
    """It is infinite if another run counts this one's time."""

    @property
    def workers(self) -> Mapping[int, Worker]:
        return {0: self.solver} if self.solver else self.agents

    @property
    def seconds(self) -> float:
        return max(time.perf_counter() - self.started, 0.0)

    def traffic(self, agent: int) -> Traffic:
        if self.scheduler:
            return self.scheduler.traffic[agent]
        return Traffic(rounds=len(self.solver.trace) if self.solver else 0)

    def outcomes(self) -> dict[int, Outcome]:
        """As the method gives them, once it has ended."""
        if self.solver_outcome:
            return {0: self.solver_outcome}
        return {index: agent.outcome() for index, agent in self.agents.items()}


class Callback:
    """What a solve tells as it goes, in this order. This class ignores it all."""

    def accepted(self, config: Config, world: World) -> None:
        """On every rank that will solve, once the input has passed its checks and the method is settled."""

    def begin_stages(self, outline: RunRecord, last: Instance[Any]) -> None:
        """On every rank, before the first of several solves. `outline` stands for the result meanwhile."""

    def recall(self, stage: str, limits: Limits) -> list[RunRecord] | None:
        """The records of a stage that was finished before a resume. All ranks get the same answer."""
        return None

    def keep(self, stage: str, limits: Limits, records: list[RunRecord]) -> None:
        """On every rank, once a stage is finished."""

    def has_rounds_to_resume(self, last: Instance[Any]) -> bool:
        """Whether the solve of this instance was under way before a resume. All ranks get the same answer."""
        return False

    def say(self, text: str) -> None:
        """On rank 0, at any time."""

    def begin(self, run: Run, snapshot: Snapshot) -> None:
        """On every rank, before the first round of the last solve."""

    def show(self, record: Record) -> None:
        """On rank 0, after each round or each step of a central solver."""

    def after_round(self) -> None:
        """On every rank. A central solver has no rounds."""


def start(method: Method[Any], instance: Instance[Any]) -> Run:
    """Set the method up. Every rank must call it."""
    if method.has_agents:
        return with_scheduler(method, instance, method.agents(instance))
    solver = deadline.attempt(lambda: method.solver(instance), _Unstarted())
    return Run(method, instance, solver=solver)


def with_scheduler(method: Method[Any], instance: Instance[Any], agents: Mapping[int, NetworkAgent]) -> Run:
    topology = instance.topology
    agent_count = len(instance.sample_counts)
    scheduler = instance.world.scheduler(agents, topology.links, agent_count, topology.conditions, method.reliable)
    return Run(method, instance, agents, scheduler)


def iterate(run: Run, callback: Callback) -> None:
    """Until the method stops, or the time limit cuts it off."""
    if run.solver:
        run.solver_outcome = run.solver.run(callback.show)
        return
    assert run.scheduler
    for _ in run.scheduler:
        if 0 in run.agents and run.agents[0].trace:
            callback.show(run.agents[0].trace[-1])
        if deadline.has_passed():
            for agent in run.agents.values():
                agent.expire()
        callback.after_round()
    for agent in run.agents.values():
        if not agent.done:
            agent.halt()
    run.instance.allreduce.after_run(run.scheduler.cut_off)


def run_silently(method: Method[Any], instance: Instance[Any]) -> Run:
    run = start(method, instance)
    iterate(run, Callback())
    return run


def run_side_by_side(method: Method[Any], instances: Sequence[Instance[Any]]) -> list[Run]:
    """Several instances on one network, in the same messages. The first run has the traffic of all."""
    if len(instances) == 1:
        return [run_silently(method, instances[0])]
    teams = [method.agents(instance) for instance in instances]
    multiplexers = {index: _Multiplexer([team[index] for team in teams]) for index in teams[0]}
    joint = with_scheduler(method, instances[0], multiplexers)
    iterate(joint, Callback())
    first, *others = (replace(joint, instance=each, agents=team) for each, team in zip(instances, teams, strict=True))
    return [first, *(replace(other, scheduler=None) for other in others)]


class _Multiplexer:
    """One agent's parts in several instances. Each message holds one entry for each part, or None."""

    resumable = False

    def __init__(self, parts: Sequence[NetworkAgent]) -> None:
        self._parts = parts
        self.trace: list[Record] = []

    @property
    def done(self) -> bool:
        return all(part.done for part in self._parts)

    def step(self, inbox: Mapping[int, tuple[Any, ...]]) -> dict[int, tuple[Any, ...]]:
        outboxes = []
        for k, part in enumerate(self._parts):
            received = {sender: entries[k] for sender, entries in inbox.items() if entries[k] is not None}
            outboxes.append({} if part.done else dict(part.step(received)))
        receivers = sorted(set().union(*outboxes))
        return {receiver: tuple(outbox.get(receiver) for outbox in outboxes) for receiver in receivers}

    def expire(self) -> None:
        for part in self._parts:
            part.expire()

    def halt(self) -> None:
        for part in self._parts:
            part.halt()

    def outcome(self, cut_short: Status | None = None, /) -> Outcome:
        return self._parts[0].outcome(cut_short)


class _Unstarted:
    """Stands in for a solver whose set-up the time limit cut off."""

    def __init__(self) -> None:
        self.trace: list[Record] = []

    def run(self, observe: Callable[[Record], None]) -> Outcome:
        return Outcome(Status.TIME_LIMIT)

    def outcome(self, cut_short: Status, /) -> Outcome:
        return Outcome(cut_short)
