"""The world and the transport over MPI. This is the only module that imports mpi4py."""

import os
import pickle
import re
import signal
import sys
import threading
import time
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import cached_property, partial
from math import inf
from pathlib import Path
from typing import Any, TypeVar

import mpi4py

from ..errors import explain
from .messages import Envelope
from .transport import Link, Transport
from .world import SharedInputError, World

mpi4py.rc.initialize, mpi4py.rc.finalize = False, True  # So that the library can be asked what it is first.
from mpi4py import MPI  # noqa: E402

T = TypeVar("T")

_ROUND, _MEETING = 1, 2
_YIELDS, _FIRST_SLEEP, _LONGEST_SLEEP = 5, 50e-6, 1e-3
_IDLE_ROUND = 5e-3
_ALIVE = "alive"


def library_version() -> str:
    return MPI.Get_library_version()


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
    """Ordered messages of any size between ranks. Sending never blocks, so two sends cannot deadlock."""

    def __init__(self, comm: MPI.Comm, tag: int) -> None:
        self._comm, self._tag = comm, tag
        self._unfinished: list[MPI.Request] = []

    def send(self, rank: int, value: Any) -> None:
        self._unfinished = [request for request in self._unfinished if not request.Test()]
        self._unfinished.append(self._comm.Isend(pickle.dumps(value, protocol=5), rank, self._tag))

    def receive(self, rank: int, meanwhile: Callable[[], None] = lambda: None) -> Any:
        status = MPI.Status()
        message = wait_for(lambda: self._comm.Improbe(rank, self._tag, status), meanwhile)
        buffer = bytearray(status.Get_count())
        wait_for(message.Irecv(buffer).Test, meanwhile)
        return pickle.loads(buffer)

    def ready(self, rank: int) -> bool:
        return self._comm.Iprobe(rank, self._tag)

    def flush(self) -> None:
        wait_for(lambda: MPI.Request.Testall(self._unfinished))
        self._unfinished = []


class MpiTransport(Transport):
    """Each round, one batch goes to each rank that hosts a neighbour, and one comes back. None says goodbye.

    A rank that is only waiting says so now and then. So a timeout names the rank that is really silent.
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

    def _carry(self, envelopes: Sequence[Envelope]) -> list[Envelope]:
        batches: dict[int, list[Envelope]] = {rank: [] for rank in (self._rank, *self._listeners)}
        for envelope in envelopes:
            batches[self._rank_of[envelope.receiver]].append(envelope)
        return batches.pop(self._rank) + self._trade(batches, busy=bool(envelopes))

    def _trade(self, batches: dict[int, list[Envelope]], busy: bool) -> list[Envelope]:
        for rank, batch in batches.items():
            self._channel.send(rank, batch)
        return self._collect()

    def _collect(self) -> list[Envelope]:
        batches = {rank: self._receive(rank) for rank in self._speakers}
        self._speakers = [rank for rank, batch in batches.items() if batch is not None]
        return [envelope for rank in self._speakers for envelope in batches[rank]]

    def _receive(self, rank: int) -> Any:
        while True:
            since = time.monotonic()
            if (batch := self._channel.receive(rank, partial(self._keep_watch, rank, since))) != _ALIVE:
                return batch

    def _keep_watch(self, rank: int, since: float) -> None:
        if (now := time.monotonic()) > self._last_sign + self._timeout / 4:
            self._last_sign = now
            for listener in self._listeners:
                self._channel.send(listener, _ALIVE)
        if now > since + self._timeout:
            sender, receiver = next(link for link in self._crossing if self._rank_of[link[0]] == rank)
            raise TimeoutError(
                f"agent {sender}, on rank {rank}, has been silent for {self._timeout:g} s, and agent {receiver} is "
                "waiting for it. If it is only slow, raise network.timeout."
            )

    def close(self) -> None:
        for rank in self._listeners:
            self._channel.send(rank, None)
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
                if batch is None:
                    self._speakers.remove(rank)
                arrived += batch if isinstance(batch, list) else []
            self._keep_watch(rank, self._heard[rank])
        return arrived


def _release_shared_memory() -> None:
    """Remove the names of this job's segments, once all ranks have them open. The memory stays until they exit.

    MPICH leaves them behind when a job is killed. They fill /dev/shm, and a requeued Slurm job, which gets
    the same names, then hangs as MPI starts.
    """
    with suppress(OSError):
        for segment in set(re.findall(r"/dev/shm/mpich_\w+$", Path("/proc/self/maps").read_text(), re.MULTILINE)):
            Path(segment).unlink(missing_ok=True)


class MpiWorld(World):
    """The ranks that the MPI launcher started."""

    def __init__(self) -> None:
        if starting := not MPI.Is_initialized():
            MPI.Init_thread()
        self._comm = MPI.COMM_WORLD
        self._meeting = Channel(self._comm, _MEETING)
        self.rank, self.size = self._comm.Get_rank(), self._comm.Get_size()
        if starting:
            self.share(None)
            _release_shared_memory()

    def gather(self, value: T) -> list[T]:
        if self.rank == 0:
            return [value, *(self._meeting.receive(rank) for rank in range(1, self.size))]
        self._meeting.send(0, value)
        self._meeting.flush()
        return []

    def scatter(self, values: Sequence[T]) -> T:
        if self.rank != 0:
            return self._meeting.receive(0)
        for rank in range(1, self.size):
            self._meeting.send(rank, values[rank])
        self._meeting.flush()
        return values[0]

    def transport(
        self, links: Collection[Link], agents: int, asynchronous: bool = False, timeout: float = inf
    ) -> Transport:
        rank_of = [rank for rank in range(self.size) for _ in self.hosted(agents, rank)]
        return (FreeRunningTransport if asynchronous else MpiTransport)(
            Channel(self._comm, _ROUND), links, rank_of, self.rank, timeout
        )

    @contextmanager
    def guard(self) -> Iterator[None]:
        try:
            yield
        except SharedInputError:
            raise
        except BaseException as error:
            # The other ranks would wait for this one for ever.
            report, code = explain(error)
            for number in (
                (signal.SIGINT, signal.SIGTERM) if threading.current_thread() is threading.main_thread() else ()
            ):
                signal.signal(number, signal.SIG_IGN)
            if isinstance(error, KeyboardInterrupt) and self.rank:
                time.sleep(1.0)  # Rank 0 has usually had the signal too, and has a result to save.
            print(report, file=sys.stderr, flush=True)
            time.sleep(0.2)  # The launcher must first forward what was printed.
            self._comm.Abort(code)
