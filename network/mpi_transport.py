"""Point-to-point messages between ranks, and the two transports that are built on them.

The communicator is handed in, so this module does not import mpi4py.
"""

import os
import pickle
import time
from collections.abc import Callable, Collection, Sequence
from functools import cached_property, partial
from typing import Any, TypeVar

from ..common.deadline import Cutoff
from .messages import Envelope
from .transport import Link, Transport

T = TypeVar("T")

ALIVE = "alive"
"""The heartbeat of a rank that is only waiting, so that a timeout names the one that is really silent."""
_YIELDS = 5
_FIRST_SLEEP, _LONGEST_SLEEP = 50e-6, 1e-3
_PIECE = 2**30
"""MPI counts a message's bytes in 31 bits. A piece of this size means that another follows."""
_IDLE_PAUSE = 5e-3
_CUT_OFF = "cut off"

_yield_processor = getattr(os, "sched_yield", partial(time.sleep, 0))


def wait_for(poll: Callable[[], T | None], while_waiting: Callable[[], None] = lambda: None) -> T:
    """Poll without spinning. MPI's blocking calls spin, which starves ranks that share a core."""
    attempts = 0
    pause = _FIRST_SLEEP
    while not (outcome := poll()):
        attempts += 1
        if attempts <= _YIELDS:
            _yield_processor()
        else:
            while_waiting()
            time.sleep(pause)
            pause = min(2 * pause, _LONGEST_SLEEP)
    return outcome


class Channel:
    """Ordered messages of any size, under one tag. Sending never blocks, so two sends cannot deadlock."""

    def __init__(self, comm: Any, tag: int, status: Any) -> None:
        self._comm = comm
        self._tag = tag
        self._status = status
        self._pending: list[Any] = []

    def send(self, rank: int, value: Any) -> None:
        data = memoryview(pickle.dumps(value, protocol=5))
        self._all_sent()  # This frees the buffers of finished sends.
        for first in range(0, len(data) + 1, _PIECE):
            self._pending.append(self._comm.Isend(data[first : first + _PIECE], rank, self._tag))

    def receive(self, rank: int, while_waiting: Callable[[], None] = lambda: None) -> Any:
        pieces: list[bytearray] = []
        while not pieces or len(pieces[-1]) == _PIECE:
            message = wait_for(lambda: self._comm.Improbe(rank, self._tag, self._status), while_waiting)
            pieces.append(bytearray(self._status.Get_count()))
            wait_for(message.Irecv(pieces[-1]).Test, while_waiting)
        return pickle.loads(pieces[0] if len(pieces) == 1 else b"".join(pieces))

    def ready(self, rank: int) -> bool:
        return self._comm.Iprobe(rank, self._tag)

    def flush(self, while_waiting: Callable[[], None] = lambda: None) -> None:
        wait_for(self._all_sent, while_waiting)

    def _all_sent(self) -> bool:
        self._pending = [request for request in self._pending if not request.Test()]
        return not self._pending


class MpiTransport(Transport):
    """Each round, one batch goes to each rank that hosts a neighbour, and one comes back.

    A rank's last message is None if its agents have finished, and _CUT_OFF if the time limit has ended them.
    """

    def __init__(
        self, channel: Channel, links: Collection[Link], rank_of: Sequence[int], rank: int, timeout: float
    ) -> None:
        super().__init__(link for link in links if rank_of[link[0]] == rank)
        self._channel = channel
        self._rank_of = rank_of
        self._rank = rank
        self._timeout = timeout
        self._incoming = [(i, j) for i, j in links if rank_of[j] == rank and rank_of[i] != rank]
        self._receivers = sorted({rank_of[receiver] for _, receiver in self.outgoing} - {rank})
        self._senders = sorted({rank_of[sender] for sender, _ in self._incoming})
        """The other ranks that this one sends to, and those that still send to it."""
        self._last_heartbeat = time.monotonic()
        self._sender_cut_off = False

    def _carry(self, envelopes: Sequence[Envelope]) -> list[Envelope]:
        batches: dict[int, list[Envelope]] = {rank: [] for rank in (self._rank, *self._receivers)}
        for envelope in envelopes:
            batches[self._rank_of[envelope.receiver]].append(envelope)
        arrived = batches.pop(self._rank) + self._exchange_batches(batches, busy=bool(envelopes))
        if self._sender_cut_off:
            raise Cutoff
        return arrived

    def _exchange_batches(self, batches: dict[int, list[Envelope]], busy: bool) -> list[Envelope]:
        for rank, batch in batches.items():
            self._channel.send(rank, batch)
        return self._receive_batches()

    def _receive_batches(self) -> list[Envelope]:
        return [envelope for rank in list(self._senders) for envelope in self._unpack(rank, self._receive(rank))]

    def _unpack(self, rank: int, batch: Any) -> list[Envelope]:
        """The envelopes in a message from a rank. After its last message, that rank is no longer a sender."""
        if batch in (None, _CUT_OFF):
            self._senders.remove(rank)
            self._sender_cut_off |= batch == _CUT_OFF
        return batch if isinstance(batch, list) else []

    def _receive(self, rank: int) -> Any:
        batch = ALIVE
        while batch == ALIVE:
            batch = self._channel.receive(rank, partial(self._heartbeat, rank, time.monotonic()))
        return batch

    def _heartbeat(self, rank: int, since: float) -> None:
        """While waiting for a rank: tell the others that this one is alive, and give up after the timeout."""
        now = time.monotonic()
        if now > self._last_heartbeat + self._timeout / 4:
            self._last_heartbeat = now
            for other in self._receivers:
                self._channel.send(other, ALIVE)
        if now > since + self._timeout:
            sender, receiver = next(link for link in self._incoming if self._rank_of[link[0]] == rank)
            raise TimeoutError(
                f"agent {sender}, on rank {rank}, has been silent for {self._timeout:g} s, and agent {receiver} is "
                "waiting for it. If it is only slow, raise network.timeout."
            )

    def close(self, cut_off: bool = False) -> None:
        for rank in self._receivers:
            self._channel.send(rank, _CUT_OFF if cut_off else None)
        self._receivers = []
        while self._senders:
            self._receive_batches()
        self._channel.flush()


class FreeRunningTransport(MpiTransport):
    """No rank waits for another: a round takes whatever has arrived. An idle rank pauses briefly for messages."""

    @cached_property
    def _last_heard(self) -> dict[int, float]:
        return dict.fromkeys(self._senders, time.monotonic())

    def _exchange_batches(self, batches: dict[int, list[Envelope]], busy: bool) -> list[Envelope]:
        for rank, batch in batches.items():
            if batch:
                self._channel.send(rank, batch)
        deadline = time.monotonic() + (0 if busy else _IDLE_PAUSE)
        wait_for(lambda: time.monotonic() >= deadline or any(map(self._channel.ready, self._senders)))
        arrived = []
        for rank in list(self._senders):
            while rank in self._senders and self._channel.ready(rank):
                batch = self._channel.receive(rank)
                self._last_heard[rank] = time.monotonic()
                arrived += self._unpack(rank, batch)
            self._heartbeat(rank, self._last_heard[rank])
        return arrived
