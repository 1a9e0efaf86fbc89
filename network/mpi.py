"""The world over MPI. This is the only module that imports mpi4py."""

import atexit
import os
import re
import signal
import sys
import threading
import time
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import cached_property, partial
from math import inf
from pathlib import Path
from typing import Any, TypeVar

import mpi4py

from ..common.errors import SharedInputError, explain
from .mpi_transport import ALIVE, Channel, FreeRunningTransport, MpiTransport, wait_for
from .transport import Link, Transport
from .world import MIN_TIMEOUT, World

mpi4py.rc.initialize = False  # So that the library can be asked what it is first.
mpi4py.rc.finalize = True
from mpi4py import MPI  # noqa: E402

T = TypeVar("T")

_ROUND_TAG, _COLLECTIVE_TAG = 1, 2
_LEAVING = "leaving"


def library_version() -> str:
    return MPI.Get_library_version()


def _release_shared_memory() -> None:
    """Remove the names of this job's segments, once all ranks have them open. The memory stays until they exit.

    MPICH leaves them behind when a job is killed. They fill /dev/shm, and a requeued Slurm job, which gets
    the same names, then hangs as MPI starts.
    """
    with suppress(OSError):
        for segment in set(re.findall(r"/dev/shm/mpich_\w+$", Path("/proc/self/maps").read_text(), re.MULTILINE)):
            Path(segment).unlink(missing_ok=True)


class MpiWorld(World):
    """The ranks that the MPI launcher started, on a communicator that nobody else's messages can reach.

    A process needs only one. As it exits it says so, which ends any rank that is still waiting for it.
    """

    def __init__(self) -> None:
        super().__init__()
        starting = not MPI.Is_initialized()
        if starting:
            MPI.Init_thread()
        self.rank = MPI.COMM_WORLD.Get_rank()
        self.size = MPI.COMM_WORLD.Get_size()
        self._timeout = inf
        self._last_heartbeat = time.monotonic()
        self._pid = os.getpid()
        atexit.register(self._abort_after_an_exception)
        if starting:
            self.barrier()
            _release_shared_memory()

    @cached_property
    def _comm(self) -> MPI.Comm:
        """Made at the first collective call, because all ranks must take part."""
        comm, request = MPI.COMM_WORLD.Idup()
        wait_for(request.Test)
        atexit.register(self._leave)
        return comm

    @cached_property
    def _channel(self) -> Channel:
        return Channel(self._comm, _COLLECTIVE_TAG, MPI.Status())

    def _gather(self, value: T) -> list[T]:
        if self.rank == 0:
            return [value, *map(self._receive, range(1, self.size))]
        self._channel.send(0, (value,))
        self._channel.flush(partial(self._heartbeat, 0, time.monotonic() + self._timeout))
        return []

    def _scatter(self, values: Sequence[T]) -> T:
        if self.rank != 0:
            return self._receive(0)
        for rank in range(1, self.size):
            self._channel.send(rank, (values[rank],))
            self._channel.flush(partial(self._heartbeat, rank, time.monotonic()))
        return values[0]

    def _receive(self, rank: int) -> Any:
        """Values come wrapped in a tuple, which tells them from a heartbeat and a goodbye."""
        message = ALIVE
        while message == ALIVE:
            message = self._channel.receive(rank, partial(self._heartbeat, rank, time.monotonic()))
        if message == _LEAVING:
            raise ConnectionError(f"rank {rank} ended without taking its part. Every rank must make the same calls.")
        return message[0]

    def _heartbeat(self, rank: int, since: float) -> None:
        """While waiting for a rank: rank 0 tells the others that it is alive, and any gives up after the timeout."""
        now = time.monotonic()
        if now > self._last_heartbeat + self._timeout / 4 and self.rank == 0:
            self._last_heartbeat = now
            for other in set(range(1, self.size)) - {rank}:
                self._channel.send(other, ALIVE)
        if now > since + self._timeout:
            raise TimeoutError(
                f"rank {rank} has been silent for {self._timeout:g} s, before or after the rounds. "
                "If it is only slow, raise network.timeout."
            )

    @contextmanager
    def timeout(self, seconds: float) -> Iterator[None]:
        before = self._timeout
        self._timeout = max(seconds, MIN_TIMEOUT)
        try:
            yield
        finally:
            self._timeout = before

    def _abort_after_an_exception(self) -> None:
        """For a rank that raises before its first collective call, and has no communicator on which to say so."""
        if "_comm" not in vars(self) and hasattr(sys, "last_value") and not MPI.Is_finalized():
            MPI.COMM_WORLD.Abort(1)

    def _leave(self) -> None:
        """At exit: say goodbye, and wait for the others to. A forked child has no part in that."""
        if MPI.Is_finalized() or os.getpid() != self._pid:
            return
        others = [0] if self.rank else range(1, self.size)
        for rank in others:
            self._channel.send(rank, _LEAVING)
        for rank in others:
            while self._channel.receive(rank) != _LEAVING:
                pass
        self._channel.flush()

    def _transport(self, links: Collection[Link], agents: int, asynchronous: bool, timeout: float) -> Transport:
        rank_of = [rank for rank in range(self.size) for _ in self.local_agents(agents, rank)]
        kind = FreeRunningTransport if asynchronous else MpiTransport
        return kind(Channel(self._comm, _ROUND_TAG, MPI.Status()), links, rank_of, self.rank, timeout)

    @contextmanager
    def abort_on_error(self) -> Iterator[None]:
        try:
            yield
        except SharedInputError:
            raise
        except BaseException as error:
            # The other ranks would wait for this one for ever.
            report, code = explain(error)
            if threading.current_thread() is threading.main_thread():
                signal.signal(signal.SIGINT, signal.SIG_IGN)
                signal.signal(signal.SIGTERM, signal.SIG_IGN)
            if isinstance(error, KeyboardInterrupt) and self.rank:
                time.sleep(1.0)  # Rank 0 has usually had the signal too, and has a result to save.
            print(report, file=sys.stderr, flush=True)
            time.sleep(0.2)  # The launcher must first forward what was printed.
            MPI.COMM_WORLD.Abort(code)
