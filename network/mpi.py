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

mpi4py.rc.initialize, mpi4py.rc.finalize = False, True  # So that the library can be asked what it is first.
from mpi4py import MPI  # noqa: E402

T = TypeVar("T")

_ROUND, _MEETING = 1, 2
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
        if starting := not MPI.Is_initialized():
            MPI.Init_thread()
        self.rank, self.size = MPI.COMM_WORLD.Get_rank(), MPI.COMM_WORLD.Get_size()
        self._patience, self._last_sign, self._process = inf, time.monotonic(), os.getpid()
        atexit.register(self._abort_after_an_exception)
        if starting:
            self.allgather(None)
            _release_shared_memory()

    @cached_property
    def _comm(self) -> MPI.Comm:
        """Made at the first meeting, because all ranks must take part."""
        comm, request = MPI.COMM_WORLD.Idup()
        wait_for(request.Test)
        atexit.register(self._leave)
        return comm

    @cached_property
    def _meeting(self) -> Channel:
        return Channel(self._comm, _MEETING, MPI.Status())

    def _gather(self, value: T) -> list[T]:
        if self.rank == 0:
            return [value, *map(self._receive, range(1, self.size))]
        self._meeting.send(0, (value,))
        self._meeting.flush(partial(self._keep_watch, 0, time.monotonic() + self._patience))
        return []

    def _scatter(self, values: Sequence[T]) -> T:
        if self.rank != 0:
            return self._receive(0)
        for rank in range(1, self.size):
            self._meeting.send(rank, (values[rank],))
            self._meeting.flush(partial(self._keep_watch, rank, time.monotonic()))
        return values[0]

    def _receive(self, rank: int) -> Any:
        while (message := self._meeting.receive(rank, partial(self._keep_watch, rank, time.monotonic()))) == ALIVE:
            pass
        if message == _LEAVING:
            raise ConnectionError(f"rank {rank} ended without taking its part. Every rank must make the same calls.")
        return message[0]

    def _keep_watch(self, rank: int, since: float) -> None:
        if (now := time.monotonic()) > self._last_sign + self._patience / 4 and self.rank == 0:
            self._last_sign = now
            for other in set(range(1, self.size)) - {rank}:
                self._meeting.send(other, ALIVE)
        if now > since + self._patience:
            raise TimeoutError(
                f"rank {rank} has been silent for {self._patience:g} s, before or after the rounds. "
                "If it is only slow, raise network.timeout."
            )

    @contextmanager
    def timeout(self, seconds: float) -> Iterator[None]:
        before, self._patience = self._patience, max(seconds, MIN_TIMEOUT)
        try:
            yield
        finally:
            self._patience = before

    def _abort_after_an_exception(self) -> None:
        """For a rank that raises before its first meeting, when there is no communicator on which to say so."""
        if "_comm" not in vars(self) and hasattr(sys, "last_value") and not MPI.Is_finalized():
            MPI.COMM_WORLD.Abort(1)

    def _leave(self) -> None:
        if MPI.Is_finalized() or os.getpid() != self._process:
            return
        others = [0] if self.rank else range(1, self.size)
        for rank in others:
            self._meeting.send(rank, _LEAVING)
        for rank in others:
            while self._meeting.receive(rank) != _LEAVING:
                pass
        self._meeting.flush()

    def _transport(self, links: Collection[Link], agents: int, asynchronous: bool, timeout: float) -> Transport:
        rank_of = [rank for rank in range(self.size) for _ in self.local_agents(agents, rank)]
        return (FreeRunningTransport if asynchronous else MpiTransport)(
            Channel(self._comm, _ROUND, MPI.Status()), links, rank_of, self.rank, timeout
        )

    @contextmanager
    def abort_on_error(self) -> Iterator[None]:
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
            MPI.COMM_WORLD.Abort(code)
