"""Those who do a method's work in this process: a team of agents, or one central solver."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Generic, Protocol, TypeVar

from ...common import deadline
from ...network.allreduce import AllReduce
from ...network.scheduler import Node, RoundScheduler, Traffic
from ...solvers.outcome import Outcome, Record, Status


class Worker(Protocol):
    @property
    def trace(self) -> list[Record]: ...

    def outcome(self, cut_short: Status, /) -> Outcome:
        """What it holds so far."""
        ...


class Solver(Worker, Protocol):
    def run(self, observe: Callable[[Record], None]) -> Outcome: ...


class Unstarted:
    """Stands in for a solver whose set-up the time limit cut off."""

    def __init__(self) -> None:
        self.trace: list[Record] = []

    def run(self, observe: Callable[[Record], None]) -> Outcome:
        return Outcome(Status.TIME_LIMIT)

    def outcome(self, cut_short: Status, /) -> Outcome:
        return Outcome(cut_short)


class Agent(Node, Worker, Protocol):
    @property
    def resumable(self) -> bool:
        """False once its state holds a decision to stop, which a resumed run should not inherit."""
        ...

    def expire(self) -> None:
        """Time is up. The agent sees to it that all stop."""
        ...

    def halt(self) -> None:
        """The grace period is over too. It takes no more steps, and its last one may have been abandoned."""
        ...

    def outcome(self, cut_short: Status | None = None, /) -> Outcome: ...


class Bundle:
    """One agent's parts in several problems, side by side. A message holds one of each."""

    resumable = False

    def __init__(self, parts: Sequence[Agent]) -> None:
        self._parts, self.trace = parts, list[Record]()

    @property
    def done(self) -> bool:
        return all(part.done for part in self._parts)

    def step(self, inbox: Mapping[int, tuple[Any, ...]]) -> dict[int, tuple[Any, ...]]:
        outboxes = [
            {} if part.done else dict(part.step({j: own[k] for j, own in inbox.items() if own[k] is not None}))
            for k, part in enumerate(self._parts)
        ]
        return {j: tuple(own.get(j) for own in outboxes) for j in sorted(set().union(*outboxes))}

    def expire(self) -> None:
        for part in self._parts:
            part.expire()

    def halt(self) -> None:
        for part in self._parts:
            part.halt()

    def outcome(self, cut_short: Status | None = None, /) -> Outcome:
        return self._parts[0].outcome(cut_short)


class Watcher:
    """What is told of the work as it goes. This one ignores it all."""

    def show(self, record: Record) -> None:
        """On rank 0, each round."""

    def after_round(self) -> None:
        """On every rank."""


A = TypeVar("A", bound=Agent, covariant=True)


class Crew(ABC):
    workers: Mapping[int, Worker]

    @abstractmethod
    def work(self, watcher: Watcher) -> None: ...

    @abstractmethod
    def outcomes(self) -> dict[int, Outcome]:
        """Once the work is done. Every rank must ask."""

    @abstractmethod
    def traffic(self, agent: int) -> Traffic: ...


class Solo(Crew):
    def __init__(self, solver: Solver) -> None:
        self.workers, self._solver = {0: solver}, solver
        self._outcomes: dict[int, Outcome] = {}

    def work(self, watcher: Watcher) -> None:
        self._outcomes[0] = self._solver.run(watcher.show)

    def outcomes(self) -> dict[int, Outcome]:
        return self._outcomes

    def traffic(self, agent: int) -> Traffic:
        return Traffic(rounds=len(self._solver.trace))


class Team(Crew, Generic[A]):
    def __init__(
        self, agents: Mapping[int, A], rounds: RoundScheduler, diameter: int, totals: AllReduce | None = None
    ) -> None:
        """`totals` hold the agents' masks, if they have any."""
        self.workers, self.agents, self.rounds, self.diameter = agents, agents, rounds, diameter
        self._totals = totals

    def work(self, watcher: Watcher) -> None:
        for _ in self.rounds:
            if 0 in self.agents and (trace := self.agents[0].trace):
                watcher.show(trace[-1])
            for agent in self.agents.values() if deadline.has_passed() else ():
                agent.expire()
            watcher.after_round()
        for agent in self.agents.values():
            if not agent.done:
                agent.halt()
        if self._totals:
            self._totals.after_run(self.rounds.cut_off)

    def outcomes(self) -> dict[int, Outcome]:
        return {index: agent.outcome() for index, agent in self.agents.items()}

    def traffic(self, agent: int) -> Traffic:
        return self.rounds.traffic[agent]


class Judged(Team[A]):
    """A team whose bounds are worked out after its last round."""

    def __init__(self, team: Team[A], judge: Callable[[], dict[int, Outcome]]) -> None:
        super().__init__(team.agents, team.rounds, team.diameter)
        self._judge = judge

    def outcomes(self) -> dict[int, Outcome]:
        return self._judge()
