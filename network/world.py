"""The processes of a job: their ranks, the agents that each hosts, and how they share settings and fail together.

The ranks communicate here before and after a run, always through rank 0. During a run there is only the transport.
Nothing here is masked. Values that depend on a site's data go through `AllReduce`, which is built on this.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from math import inf
from pathlib import Path
from typing import Any, TypeVar

from ..common.errors import InputError, SharedInputError, WithheldError
from .links import Conditions
from .messages import MessageLog
from .privacy import Cleartext, ErrorRedactor, require_cleartext_allowed
from .scheduler import EventScheduler, Node, ReliableScheduler, RoundScheduler
from .transport import Link, LocalTransport, Transport

T = TypeVar("T")

MIN_TIMEOUT = 10.0
"""Seconds, outside the rounds. Setting up loads libraries, which takes longer than a round."""
YES_OR_NO = "a yes or a no, such as whether its time is up"
_SETTINGS_AND_RESULTS = "settings and results that all ranks need"


class World(ABC):
    """Every rank must make the same collective calls in the same order. `about` says what is sent, for the log."""

    rank: int
    size: int

    def __init__(self) -> None:
        self.log = MessageLog()
        self.prints_errors = False
        """Whether a command will print them. Under a launcher they are printed in any case, and on another host."""
        self._masked = False
        self._redactor: ErrorRedactor | None = None

    @abstractmethod
    def _gather(self, value: T) -> list[T]:
        """Every rank's value on rank 0, and an empty list elsewhere."""

    @abstractmethod
    def _scatter(self, values: Sequence[T]) -> T:
        """This rank's entry of rank 0's values."""

    @abstractmethod
    def _transport(self, links: Collection[Link], agents: int, asynchronous: bool, timeout: float) -> Transport: ...

    @property
    def needs_messages(self) -> bool:
        """False if a message would neither leave this process, nor be logged, nor be checked for its mask."""
        return self.size > 1 or self.log.is_on or self._masked

    def local_agents(self, agents: int, rank: int | None = None) -> range:
        """The consecutive agents that live on a rank, by default this one."""
        rank = self.rank if rank is None else rank
        return range(rank * agents // self.size, (rank + 1) * agents // self.size)

    def transport(
        self, links: Collection[Link], agents: int, asynchronous: bool = False, timeout: float = inf
    ) -> Transport:
        """It raises TimeoutError if a neighbour's rank gives no sign of life for `timeout` seconds."""
        transport = self._transport(links, agents, asynchronous, timeout)
        transport.masked = self._masked
        return transport

    def scheduler(
        self, nodes: Mapping[int, Node], links: Collection[Link], agents: int, conditions: Conditions, reliable: bool
    ) -> RoundScheduler:
        """What runs this rank's nodes. `reliable` nodes take their steps together, and get every message in time."""
        free_running = conditions.asynchronous and not (reliable or conditions.clock)
        transport = self.transport(links, agents, free_running, conditions.timeout)
        if reliable and conditions.imperfect:
            return ReliableScheduler(nodes, transport, conditions, self.log)
        if conditions.asynchronous and conditions.clock:
            return EventScheduler(nodes, transport, conditions, self.log)
        return RoundScheduler(nodes, transport, conditions, self.log)

    def single_process(self) -> "World":
        """A world for work that this rank does without the others. It redacts errors as this one does."""
        world = LocalWorld()
        world._redactor = self._redactor
        return world

    def abort_on_error(self) -> AbstractContextManager[None]:
        """A block in which a failure on one rank ends them all."""
        return nullcontext()

    def timeout(self, seconds: float) -> AbstractContextManager[None]:
        """A block in which a rank that is so late for a collective call raises TimeoutError in the others."""
        return nullcontext()

    @contextmanager
    def privacy(self, masked: bool, discreet: bool, folder: Path | None) -> Iterator[None]:
        """A block in which nothing unmasked leaves if `masked`, and no error quotes the data if `discreet`.

        The reports of such errors go to files in `folder`. A lone Python caller has the data, and gets them whole.
        """
        before = self._masked, self._redactor
        redacts = discreet and (self.size > 1 or self.prints_errors)
        self._masked = masked
        self._redactor = ErrorRedactor(self.rank, folder) if redacts else None
        try:
            yield
        except (SharedInputError, OSError, MemoryError):
            raise
        except Exception as error:
            if not self._redactor:
                raise
            kind = InputError if isinstance(error, InputError) else WithheldError
            raise kind(self._redactor.public_text(error)) from None
        finally:
            self._masked, self._redactor = before

    def on_all_ranks(self, action: Callable[[], T], quotes_data: bool = True) -> T:
        """Run a set-up action on every rank. If any meets bad input, all raise the first such error.

        Where errors are redacted, all raise the public text of every rank's error. Pass `quotes_data=False` for an
        action whose errors quote no data, and so need no redacting.
        """
        redactor = self._redactor if quotes_data else None
        result: Any = None
        complaint, cause = "", None
        try:
            result = action()
        except InputError as error:
            if redactor and not isinstance(error, SharedInputError):
                complaint = redactor.public_text(error)
            else:
                complaint, cause = str(error), error
        complaints = [text for text in dict.fromkeys(self.allgather(complaint, Cleartext.REFUSAL)) if text]
        if complaints:
            raise SharedInputError("\n".join(complaints) if redactor else complaints[0]) from cause
        return result

    def on_root(self, action: Callable[[], T], about: str = _SETTINGS_AND_RESULTS, quotes_data: bool = True) -> T:
        """Run a set-up action on rank 0, and give every rank its result or its input error."""
        result: Any = self.on_all_ranks(lambda: action() if self.rank == 0 else None, quotes_data)
        return self.broadcast(result, about)

    def barrier(self) -> None:
        self.allgather(None)

    def broadcast(self, value: T, about: str = _SETTINGS_AND_RESULTS) -> T:
        """Rank 0's value on every rank. Masks do not restrict it, so it must hold nothing private to rank 0's site."""
        if self.rank == 0 and self.size > 1:
            self.log.between_ranks("all ranks", about, value)
        return self._scatter([value] * self.size)

    def allgather(self, value: T, about: str = YES_OR_NO) -> list[T]:
        """Every rank's value on every rank."""
        self._require_allowed(about, [value])
        if self.rank:
            self.log.between_ranks("rank 0", about, value)
        return self.broadcast(self._gather(value), about)

    def gather_by_agent(self, values: Sequence[T], about: str) -> list[T]:
        """From a value for each of this rank's agents to those of all agents, in order, on rank 0."""
        self._require_allowed(about, values)
        for index, value in enumerate(values):
            self.log.between_ranks("rank 0", about, value, index)
        return [value for of_rank in self._gather(values) for value in of_rank]

    def scatter(self, agents: int, values: Sequence[T], about: str) -> dict[int, T]:
        """From a value for each agent on rank 0, and none elsewhere, to those of this rank's agents."""
        self._require_allowed(about, values)
        for agent, value in enumerate(values[1:], start=1):
            self.log.between_ranks(f"agent {agent}", about, value)
        ranks = range(self.size if self.rank == 0 else 0)
        return self._scatter([{agent: values[agent] for agent in self.local_agents(agents, rank)} for rank in ranks])

    def _require_allowed(self, about: str, values: Sequence[Any]) -> None:
        if self._masked:
            for value in values:
                require_cleartext_allowed(about, value)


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
