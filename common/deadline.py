"""The time limit of the run under way. It has two stages.

At the deadline, oracles stop with bounds that are loose but valid, and the agents begin their protocol for stopping.
At the cutoff, a grace period later, `check` raises `Cutoff` in any `interruptible` block, which abandons its work.
"""

import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from functools import cached_property
from math import inf
from typing import TypeVar

T = TypeVar("T")

_SOLVER_SECONDS = 1.0
_GRACE_SECONDS = 2.0
_GRACE_FRACTION = 0.1
"""The grace period is so many seconds, or this fraction of the limit if that is more."""


class Cutoff(BaseException):
    """The grace period is over. No `except Exception` can swallow it."""


@dataclass
class _Limit:
    deadline: float
    grace: float
    outer: "_Limit | None" = None

    @cached_property
    def cutoff(self) -> float:
        """Fixed by the first interruptible block, so that a set-up which overran the deadline leaves some time."""
        now = time.monotonic()
        cutoff = max(self.deadline, now) + self.grace
        return min(cutoff, self.outer.cutoff) if self.outer and now < self.outer.deadline else cutoff


_NO_LIMIT = _Limit(inf, inf)
_limit = ContextVar("limit", default=_NO_LIMIT)
_cutoff = ContextVar("cutoff", default=inf)


def seconds_left() -> float:
    return max(_limit.get().deadline - time.monotonic(), 0.0)


def has_passed() -> bool:
    return not seconds_left()


def check() -> None:
    """A cancellation point. Call it only where an exception leaves all recorded bounds true."""
    if time.monotonic() > _cutoff.get():
        raise Cutoff


def solver_seconds() -> float:
    """Seconds for one call. Even when time is up it gets a little, in which a small problem is finished."""
    check()
    return max(seconds_left(), _SOLVER_SECONDS)


@contextmanager
def limit(seconds: float, regardless: bool = False) -> Iterator[None]:
    """Set the deadline within a block. A nearer one from an outer block still holds, unless `regardless` is set."""
    seconds = seconds if regardless else min(seconds, seconds_left())
    grace = max(_GRACE_SECONDS, _GRACE_FRACTION * seconds)
    outer = None if regardless else _limit.get()
    token = _limit.set(_Limit(time.monotonic() + seconds, grace, outer))
    try:
        yield
    finally:
        _limit.reset(token)


@contextmanager
def interruptible() -> Iterator[None]:
    """A block that `check` may end. Ranks are cut off at different points, so it must hold no collective call."""
    token = _cutoff.set(_limit.get().cutoff)
    try:
        yield
    finally:
        _cutoff.reset(token)


def attempt(action: Callable[[], T], fallback: T) -> T:
    """The action's result, or the fallback if it is cut off."""
    try:
        with interruptible():
            return action()
    except Cutoff:
        return fallback


@contextmanager
def renewed_grace() -> Iterator[None]:
    """A block with the same deadline and a grace period of its own, for the work that follows the rounds."""
    with limit(inf):
        yield


class _Alarm(BaseException):
    """No `except Exception` in the block can swallow it."""


@contextmanager
def alarm(seconds: float, complaint: str) -> Iterator[None]:
    """Raise TimeoutError in a block that never calls `check`. It needs SIGALRM, and without that sets no limit."""
    has_signals = threading.current_thread() is threading.main_thread() and hasattr(signal, "setitimer")
    if not (has_signals and seconds < 1e8) or signal.getitimer(signal.ITIMER_REAL)[0]:  # Another timer may be running.
        yield
        return

    def interrupt(*_: object) -> None:
        raise _Alarm

    before = signal.signal(signal.SIGALRM, interrupt)
    signal.setitimer(signal.ITIMER_REAL, seconds, 1.0)
    try:
        yield
    except _Alarm:
        raise TimeoutError(complaint) from None
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGALRM, signal.SIG_DFL if before is None else before)
