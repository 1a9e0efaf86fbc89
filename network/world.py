"""The processes of a job. They meet here before and after a run; during it there is only the transport."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from math import inf
from pathlib import Path
from typing import Any, TypeVar

from ..common.errors import InputError, SharedInputError, WithheldError
from .log import MessageLog
from .privacy import Cleartext, Withholding, require_clear
from .scheduler import Conditions, EventScheduler, Node, ReliableScheduler, RoundScheduler
from .transport import Link, LocalTransport, Transport

T = TypeVar("T")

LEAST_PATIENCE = 10.0
"""Seconds. Setting up loads libraries, which takes longer than a round."""
_SETTLING = "settings and results that all ranks need"
_YES_OR_NO = "a yes or a no, such as whether its time is up"


class World(ABC):
    rank: int
    size: int

    def __init__(self) -> None:
        self.log = MessageLog()
        self.prints_errors = False
        """Whether a command will print them. Under a launcher they are printed in any case, and on another host."""
        self._masked = False
        self._withholding: Withholding | None = None

    @abstractmethod
    def _gather(self, value: T) -> list[T]: ...

    @abstractmethod
    def _scatter(self, values: Sequence[T]) -> T: ...

    def scheduler(
        self, nodes: Mapping[int, Node], links: Collection[Link], agents: int, conditions: Conditions, reliable: bool
    ) -> RoundScheduler:
        """What runs this rank's nodes. `reliable` ones take their steps together, and get every message in time."""
        free = conditions.asynchronous and not (reliable or conditions.clock)
        transport = self.transport(links, agents, free, conditions.timeout)
        kind = EventScheduler if conditions.asynchronous and conditions.clock else RoundScheduler
        rounds = (ReliableScheduler if reliable and conditions.imperfect else kind)(nodes, transport, conditions)
        rounds.log = self.log
        return rounds

    @abstractmethod
    def _transport(self, links: Collection[Link], agents: int, asynchronous: bool, timeout: float) -> Transport: ...

    def transport(
        self, links: Collection[Link], agents: int, asynchronous: bool = False, timeout: float = inf
    ) -> Transport:
        """It raises TimeoutError if a neighbour's rank gives no sign of life for `timeout` seconds."""
        transport = self._transport(links, agents, asynchronous, timeout)
        transport.masked = self._masked
        return transport

    def single_process(self) -> "World":
        """For work that this rank does without the others. It withholds errors as this one does."""
        world = LocalWorld()
        world._withholding = self._withholding
        return world

    def abort_on_error(self) -> AbstractContextManager[None]:
        """A block in which a failure on one rank ends them all."""
        return nullcontext()

    def timeout(self, seconds: float) -> AbstractContextManager[None]:
        """A block in which a rank that keeps a meeting waiting for so long raises TimeoutError in the others."""
        return nullcontext()

    @contextmanager
    def privacy(self, masked: bool, discreet: bool, folder: Path | None) -> Iterator[None]:
        """A block in which nothing unmasked leaves if `masked`, and no error quotes the data if `discreet`.

        The reports of such errors go to files in `folder`. A lone Python caller has the data, and gets them whole.
        """
        before = self._masked, self._withholding
        withholds = discreet and (self.size > 1 or self.prints_errors)
        self._masked, self._withholding = masked, Withholding(self.rank, folder) if withholds else None
        try:
            yield
        except (SharedInputError, OSError, MemoryError):
            raise
        except Exception as error:
            if not self._withholding:
                raise
            kind = InputError if isinstance(error, InputError) else WithheldError
            raise kind(self._withholding.public_text(error)) from None
        finally:
            self._masked, self._withholding = before

    def _admit(self, about: str, values: Sequence[Any]) -> None:
        for value in values if self._masked else ():
            require_clear(about, value)

    def gather(self, value: T, about: str = _YES_OR_NO) -> list[T]:
        """Every rank's value on rank 0, and an empty list elsewhere. `about` says what it is, for the log."""
        self._admit(about, [value])
        if self.rank:
            self.log.meeting("rank 0", about, value)
        return self._gather(value)

    def broadcast(self, value: T, about: str = _SETTLING) -> T:
        """Rank 0's value on every rank."""
        if self.rank == 0 and self.size > 1:
            self.log.meeting("all ranks", about, value)
        return self._scatter([value] * self.size)

    def allgather(self, value: T, about: str = _YES_OR_NO) -> list[T]:
        """Every rank's value on every rank."""
        return self.broadcast(self.gather(value, about), about)

    def gather_by_agent(self, values: Sequence[T], about: str) -> list[T]:
        """From a value for each of this rank's agents to those of all, in order, on rank 0. No mask covers them."""
        self._admit(about, values)
        for index, value in enumerate(values):
            self.log.meeting("rank 0", about, value, index)
        return [value for part in self._gather(values) for value in part]

    def allgather_by_agent(self, values: Sequence[T], about: str) -> list[T]:
        """The same on every rank."""
        return self.broadcast(self.gather_by_agent(values, about), about)

    def on_all_ranks(self, action: Callable[[], T], quotes_data: bool = True) -> T:
        """Run a set-up action on every rank. If any meets bad input, all raise the first such error.

        Where errors are withheld they raise every rank's, as far as it is public. All is, without `quotes_data`.
        """
        withholding = self._withholding if quotes_data else None
        outcome: Any = None
        complaint, cause = "", None
        try:
            outcome = action()
        except InputError as error:
            if withholding and not isinstance(error, SharedInputError):
                complaint = withholding.public_text(error)
            else:
                complaint, cause = str(error), error
        if complaints := list(dict.fromkeys(filter(None, self.allgather(complaint, Cleartext.REFUSAL)))):
            raise SharedInputError("\n".join(complaints) if withholding else complaints[0]) from cause
        return outcome

    def on_root(self, action: Callable[[], T], about: str = _SETTLING, quotes_data: bool = True) -> T:
        """Run a set-up action on rank 0, and give every rank its outcome or its input error."""
        outcome: Any = self.on_all_ranks(lambda: action() if self.rank == 0 else None, quotes_data)
        return self.broadcast(outcome, about)

    def scatter(self, agents: int, make: Callable[[], Sequence[T]]) -> dict[int, T]:
        """Make one value per agent on rank 0, and give each rank those of its own agents."""
        about = "its rows of the one table, which rank 0 has read"
        values = self.on_all_ranks(lambda: make() if self.rank == 0 else [])
        self._admit(about, values)
        for agent, value in enumerate(values[1:], start=1):
            self.log.meeting(f"agent {agent}", about, value)
        ranks = range(self.size if self.rank == 0 else 0)
        return self._scatter([{agent: values[agent] for agent in self.local_agents(agents, rank)} for rank in ranks])

    def local_agents(self, agents: int, rank: int | None = None) -> range:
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

    def _transport(self, links: Collection[Link], agents: int, asynchronous: bool, timeout: float) -> Transport:
        return LocalTransport(links)
