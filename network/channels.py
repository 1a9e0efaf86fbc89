"""Ordered messages between ranks, over a communicator that is handed in."""

import os
import pickle
import time
from collections.abc import Callable
from typing import Any, TypeVar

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
