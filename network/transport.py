"""The transport interface, and its in-process implementation."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from operator import attrgetter

from .messages import Envelope
from .privacy import require_masked

Link = tuple[int, int]
"""A sender and a receiver. An undirected edge is two links."""


class Transport(ABC):
    """Carries the messages of the agents in this process along the links, and refuses any other."""

    masked = False
    """Whether it also refuses any message that is not masked."""

    def __init__(self, outgoing: Iterable[Link]) -> None:
        self.outgoing = frozenset(outgoing)

    def exchange(self, envelopes: Sequence[Envelope]) -> list[Envelope]:
        """Send one round's messages, and return those for this process's agents, ordered by sender."""
        self.require_allowed(envelopes)
        return sorted(self._carry(envelopes), key=attrgetter("sender"))

    def require_allowed(self, envelopes: Sequence[Envelope]) -> None:
        for sender, receiver, message in envelopes:
            if (sender, receiver) not in self.outgoing:
                raise ValueError(f"agent {sender} has no link to agent {receiver}")
            if self.masked:
                require_masked(message)

    @abstractmethod
    def _carry(self, envelopes: Sequence[Envelope]) -> list[Envelope]: ...

    @abstractmethod
    def close(self, cut_off: bool = False) -> None:
        """Say that this process's agents have all stopped.

        If they were `cut_off`, their messages are missing, so `exchange` raises Cutoff in the processes that listen.
        """


class LocalTransport(Transport):
    """Every agent is in this process."""

    def _carry(self, envelopes: Sequence[Envelope]) -> list[Envelope]:
        return list(envelopes)

    def close(self, cut_off: bool = False) -> None:
        pass
