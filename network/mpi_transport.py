"""Ordered messages between ranks, over a communicator that is handed in.

The transports between ranks: in step, and at each rank's own pace.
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
"""What a rank that is only waiting says now and then, so that a timeout names the one that is really silent."""
_YIELDS, _FIRST_SLEEP, _LONGEST_SLEEP = 5, 50e-6, 1e-3
_PIECE = 2**30
"""MPI counts a message's bytes in 31 bits. A piece of this size means that another follows."""


def wait_for(poll: Callable[[], T | None], meanwhile: Callable[[], None] = lambda: None) -> T:
    """Poll without spinning. MPI's blocking calls spin, which starves ranks that share a core."""
    attempts, pause = 0, _FIRST_SLEEP
    while not (outcome := poll()):
        attempts += 1
        if attempts <= _YIELDS:
            os.sched_yield() if hasattr(os, "sched_yield") else time.sleep(0)
        else:
            meanwhile()
            time.sleep(pause)
            pause = min(2 * pause, _LONGEST_SLEEP)
    return outcome


class Channel:
    """Messages of any size. Sending never blocks, so two sends cannot deadlock."""

    def __init__(self, comm: Any, tag: int, status: Any) -> None:
        self._comm, self._tag, self._status = comm, tag, status
        self._unfinished: list[Any] = []

    def send(self, rank: int, value: Any) -> None:
        data = memoryview(pickle.dumps(value, protocol=5))
        self._all_sent()
        for first in range(0, len(data) + 1, _PIECE):
            self._unfinished.append(self._comm.Isend(data[first : first + _PIECE], rank, self._tag))

    def receive(self, rank: int, meanwhile: Callable[[], None] = lambda: None) -> Any:
        pieces: list[bytearray] = []
        while not pieces or len(pieces[-1]) == _PIECE:
            message = wait_for(lambda: self._comm.Improbe(rank, self._tag, self._status), meanwhile)
            pieces.append(bytearray(self._status.Get_count()))
            wait_for(message.Irecv(pieces[-1]).Test, meanwhile)
        return pickle.loads(pieces[0] if len(pieces) == 1 else b"".join(pieces))

    def ready(self, rank: int) -> bool:
        return self._comm.Iprobe(rank, self._tag)

    def flush(self, meanwhile: Callable[[], None] = lambda: None) -> None:
        wait_for(self._all_sent, meanwhile)

    def _all_sent(self) -> bool:
        self._unfinished = [request for request in self._unfinished if not request.Test()]
        return not self._unfinished


_IDLE_ROUND = 5e-3
_CUT_OFF = "cut off"


class MpiTransport(Transport):
    """Each round, one batch goes to each rank that hosts a neighbour, and one comes back.

    A rank's last message is None if its agents have finished, and _CUT_OFF if the time limit has ended them.
    """

    def __init__(
        self, channel: Channel, links: Collection[Link], rank_of: Sequence[int], rank: int, timeout: float
    ) -> None:
        super().__init__(link for link in links if rank_of[link[0]] == rank)
        self._channel, self._rank_of, self._rank, self._timeout = channel, rank_of, rank, timeout
        self._crossing = [link for link in links if rank_of[link[1]] == rank != rank_of[link[0]]]
        self._listeners = sorted({rank_of[receiver] for _, receiver in self.outgoing} - {rank})
        self._speakers = sorted({rank_of[sender] for sender, _ in self._crossing})
        self._last_sign = time.monotonic()
        self._speaker_cut_off = False

    def _carry(self, envelopes: Sequence[Envelope]) -> list[Envelope]:
        batches: dict[int, list[Envelope]] = {rank: [] for rank in (self._rank, *self._listeners)}
        for envelope in envelopes:
            batches[self._rank_of[envelope.receiver]].append(envelope)
        arrived = batches.pop(self._rank) + self._trade(batches, busy=bool(envelopes))
        if self._speaker_cut_off:
            raise Cutoff
        return arrived

    def _trade(self, batches: dict[int, list[Envelope]], busy: bool) -> list[Envelope]:
        for rank, batch in batches.items():
            self._channel.send(rank, batch)
        return self._collect()

    def _collect(self) -> list[Envelope]:
        return [envelope for rank in list(self._speakers) for envelope in self._unpack(rank, self._receive(rank))]

    def _unpack(self, rank: int, batch: Any) -> list[Envelope]:
        """The envelopes in a message from a rank. After its last message, that rank is no longer a speaker."""
        if batch in (None, _CUT_OFF):
            self._speakers.remove(rank)
            self._speaker_cut_off |= batch == _CUT_OFF
        return batch if isinstance(batch, list) else []

    def _receive(self, rank: int) -> Any:
        while True:
            since = time.monotonic()
            if (batch := self._channel.receive(rank, partial(self._keep_watch, rank, since))) != ALIVE:
                return batch

    def _keep_watch(self, rank: int, since: float) -> None:
        if (now := time.monotonic()) > self._last_sign + self._timeout / 4:
            self._last_sign = now
            for listener in self._listeners:
                self._channel.send(listener, ALIVE)
        if now > since + self._timeout:
            sender, receiver = next(link for link in self._crossing if self._rank_of[link[0]] == rank)
            raise TimeoutError(
                f"agent {sender}, on rank {rank}, has been silent for {self._timeout:g} s, and agent {receiver} is "
                "waiting for it. If it is only slow, raise network.timeout."
            )

    def close(self, cut_off: bool = False) -> None:
        for rank in self._listeners:
            self._channel.send(rank, _CUT_OFF if cut_off else None)
        self._listeners = []
        while self._speakers:
            self._collect()
        self._channel.flush()


class FreeRunningTransport(MpiTransport):
    """No rank waits for another: a round takes whatever has arrived. An idle rank pauses briefly for news."""

    @cached_property
    def _heard(self) -> dict[int, float]:
        return dict.fromkeys(self._speakers, time.monotonic())

    def _trade(self, batches: dict[int, list[Envelope]], busy: bool) -> list[Envelope]:
        for rank, batch in batches.items():
            if batch:
                self._channel.send(rank, batch)
        deadline = time.monotonic() + (0 if busy else _IDLE_ROUND)
        wait_for(lambda: time.monotonic() >= deadline or any(map(self._channel.ready, self._speakers)))
        arrived = []
        for rank in list(self._speakers):
            while rank in self._speakers and self._channel.ready(rank):
                batch, self._heard[rank] = self._channel.receive(rank), time.monotonic()
                arrived += self._unpack(rank, batch)
            self._keep_watch(rank, self._heard[rank])
        return arrived
