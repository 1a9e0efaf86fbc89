"""The processes of a job. They meet here before and after a run; during it there is only the transport."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from math import inf
from typing import Any, TypeVar

import numpy as np

from ..arrays import Array
from ..errors import InputError
from .events import Events
from .resending import ResendingRounds
from .rounds import Conditions, Node, Rounds
from .transport import Link, LocalTransport, Transport

T = TypeVar("T")


class SharedInputError(InputError):
    """Bad input that every rank knows about, so that all can leave in good order."""


class World(ABC):
    rank: int
    size: int

    @abstractmethod
    def gather(self, value: T) -> list[T]:
        """Every rank's value on rank 0, and an empty list elsewhere."""

    @abstractmethod
    def scatter(self, values: Sequence[T]) -> T:
        """On each rank, its own entry of rank 0's values."""

    def rounds(
        self, nodes: Mapping[int, Node], links: Collection[Link], agents: int, conditions: Conditions, reliable: bool
    ) -> Rounds:
        """What runs this rank's nodes. `reliable` ones take their steps together, and get every message in time."""
        free = conditions.asynchronous and not (reliable or conditions.clock)
        transport = self.transport(links, agents, free, conditions.timeout)
        if reliable and conditions.rough:
            return ResendingRounds(nodes, transport, conditions)
        return (Events if conditions.asynchronous and conditions.clock else Rounds)(nodes, transport, conditions)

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

    def broadcast(self, value: T) -> T:
        """Rank 0's value on every rank."""
        return self.scatter([value] * self.size)

    def share(self, value: T) -> list[T]:
        """Every rank's value on every rank."""
        return self.broadcast(self.gather(value))

    def everyone(self, values: Sequence[T]) -> list[T]:
        """From a value for each of this rank's agents to those of all agents, in order, on every rank."""
        return [value for part in self.share(values) for value in part]

    def collect(self, values: Sequence[T]) -> list[T]:
        """The same on rank 0 alone, and an empty list elsewhere."""
        return [value for part in self.gather(values) for value in part]

    def add_up(self, values: Sequence[Any]) -> Array:
        """From an array for each of this rank's agents to the sum over all, on every rank."""
        return np.sum(self.everyone(values), axis=0)

    def together(self, action: Callable[[], T]) -> T:
        """Run a set-up action on every rank. If any meets bad input, all raise the first such error."""
        try:
            outcome = action()
        except InputError as error:
            raise SharedInputError(next(filter(None, self.share(str(error))))) from error
        if complaint := next(filter(None, self.share("")), None):
            raise SharedInputError(complaint)
        return outcome

    def once(self, action: Callable[[], T]) -> T:
        """Run a set-up action on rank 0, and give every rank its outcome or its input error."""
        return self.broadcast(self.together(lambda: [action()] if self.rank == 0 else []))[0]

    def deal(self, agents: int, make: Callable[[], Sequence[T]]) -> dict[int, T]:
        """Make one value per agent on rank 0, and give each rank those of its own agents."""
        values = self.together(lambda: make() if self.rank == 0 else [])
        ranks = range(self.size if self.rank == 0 else 0)
        return self.scatter([{agent: values[agent] for agent in self.hosted(agents, rank)} for rank in ranks])

    def hosted(self, agents: int, rank: int | None = None) -> range:
        """The consecutive agents that live on a rank, by default this one."""
        rank = self.rank if rank is None else rank
        return range(rank * agents // self.size, (rank + 1) * agents // self.size)


class LocalWorld(World):
    """One process, with no MPI."""

    rank = 0
    size = 1

    def gather(self, value: T) -> list[T]:
        return [value]

    def scatter(self, values: Sequence[T]) -> T:
        return values[0]

    def transport(
        self, links: Collection[Link], agents: int, asynchronous: bool = False, timeout: float = inf
    ) -> Transport:
        return LocalTransport(links)
