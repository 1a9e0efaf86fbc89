"""The processes of a job. They meet here before and after a run; during it there is only the transport."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from math import inf
from typing import Any, TypeVar

from ..errors import InputError, SharedInputError, WithheldInputError
from .events import Events
from .log import Log
from .resending import ResendingRounds
from .rounds import Conditions, Node, Rounds
from .transport import Link, LocalTransport, Transport

T = TypeVar("T")

LEAST_PATIENCE = 10.0
"""Seconds. Setting up loads libraries, which takes longer than a round."""
_SETTLING = "settings and results that all ranks need"


class World(ABC):
    rank: int
    size: int

    def __init__(self) -> None:
        self.log, self._discreet = Log(), False

    @abstractmethod
    def _gather(self, value: T) -> list[T]: ...

    @abstractmethod
    def _scatter(self, values: Sequence[T]) -> T: ...

    def rounds(
        self, nodes: Mapping[int, Node], links: Collection[Link], agents: int, conditions: Conditions, reliable: bool
    ) -> Rounds:
        """What runs this rank's nodes. `reliable` ones take their steps together, and get every message in time."""
        free = conditions.asynchronous and not (reliable or conditions.clock)
        transport = self.transport(links, agents, free, conditions.timeout)
        kind = Events if conditions.asynchronous and conditions.clock else Rounds
        rounds = (ResendingRounds if reliable and conditions.rough else kind)(nodes, transport, conditions)
        rounds.log = self.log
        return rounds

    @abstractmethod
    def transport(
        self, links: Collection[Link], agents: int, asynchronous: bool = False, timeout: float = inf
    ) -> Transport:
        """It raises TimeoutError if a neighbour's rank gives no sign of life for `timeout` seconds."""

    def guard(self) -> AbstractContextManager[None]:
        """A block in which a failure on one rank ends them all."""
        return nullcontext()

    def patience(self, seconds: float) -> AbstractContextManager[None]:
        """A block in which a rank that keeps a meeting waiting for so long raises TimeoutError in the others."""
        return nullcontext()

    @contextmanager
    def discretion(self, wanted: bool) -> Iterator[None]:
        """A block in which the other ranks learn that an input was refused, but not why: an error may quote a cell."""
        before, self._discreet = self._discreet, wanted
        try:
            yield
        finally:
            self._discreet = before

    def gather(self, value: T, about: str = _SETTLING) -> list[T]:
        """Every rank's value on rank 0, and an empty list elsewhere. `about` says what it is, for the log."""
        if self.rank:
            self.log.meeting("rank 0", about, value)
        return self._gather(value)

    def broadcast(self, value: T, about: str = _SETTLING) -> T:
        """Rank 0's value on every rank."""
        if self.rank == 0 and self.size > 1:
            self.log.meeting("all ranks", about, value)
        return self._scatter([value] * self.size)

    def share(self, value: T, about: str = _SETTLING) -> list[T]:
        """Every rank's value on every rank."""
        return self.broadcast(self.gather(value, about), about)

    def collect(self, values: Sequence[T], about: str) -> list[T]:
        """From a value for each of this rank's agents to those of all, in order, on rank 0. No mask covers them."""
        for index, value in enumerate(values):
            self.log.meeting("rank 0", about, value, index)
        return [value for part in self._gather(values) for value in part]

    def everyone(self, values: Sequence[T], about: str) -> list[T]:
        """The same on every rank."""
        return self.broadcast(self.collect(values, about), about)

    def together(self, action: Callable[[], T]) -> T:
        """Run a set-up action on every rank. If any meets bad input, all raise the first such error."""
        about = "whether the input was refused"
        try:
            outcome = action()
        except InputError as error:
            withheld = f"rank {self.rank} refused its input. The reason is reported there, as it may quote the data."
            first = next(filter(None, self.share(withheld if self._discreet else str(error), about)))
            if self._discreet and first == withheld:
                raise WithheldInputError(str(error)) from error
            raise SharedInputError(str(error) if self._discreet else first) from error
        if complaint := next(filter(None, self.share("", about)), None):
            raise SharedInputError(complaint)
        return outcome

    def once(self, action: Callable[[], T], about: str = _SETTLING) -> T:
        """Run a set-up action on rank 0, and give every rank its outcome or its input error."""
        outcome: Any = self.together(lambda: action() if self.rank == 0 else None)
        return self.broadcast(outcome, about)

    def deal(self, agents: int, make: Callable[[], Sequence[T]]) -> dict[int, T]:
        """Make one value per agent on rank 0, and give each rank those of its own agents."""
        values = self.together(lambda: make() if self.rank == 0 else [])
        for agent, value in enumerate(values[1:], start=1):
            self.log.meeting(f"agent {agent}", "its rows of the one table, which rank 0 has read", value)
        ranks = range(self.size if self.rank == 0 else 0)
        return self._scatter([{agent: values[agent] for agent in self.hosted(agents, rank)} for rank in ranks])

    def hosted(self, agents: int, rank: int | None = None) -> range:
        """The consecutive agents that live on a rank, by default this one."""
        rank = self.rank if rank is None else rank
        return range(rank * agents // self.size, (rank + 1) * agents // self.size)


class LocalWorld(World):
    """One process, with no MPI."""

    rank = 0
    size = 1

    def _gather(self, value: T) -> list[T]:
        return [value]

    def _scatter(self, values: Sequence[T]) -> T:
        return values[0]

    def transport(
        self, links: Collection[Link], agents: int, asynchronous: bool = False, timeout: float = inf
    ) -> Transport:
        return LocalTransport(links)
