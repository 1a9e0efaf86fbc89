"""The time limit of the run under way. A search that finds it passed stops, with bounds that are loose but valid."""

import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from math import inf

_GRACE = 1.0
_deadline = ContextVar("deadline", default=inf)


def left() -> float:
    return max(_deadline.get() - time.monotonic(), 0.0)


def is_up() -> bool:
    return not left()


def for_a_solver() -> float:
    """Seconds for one call. Even when time is up it gets a little, in which a small problem is finished."""
    return max(left(), _GRACE)


@contextmanager
def limit(seconds: float, regardless: bool = False) -> Iterator[None]:
    """For a block. An earlier limit that is nearer still holds, unless this one is to hold `regardless`."""
    token = _deadline.set(time.monotonic() + (seconds if regardless else min(seconds, left())))
    try:
        yield
    finally:
        _deadline.reset(token)


class _Rang(BaseException):
    """No `except Exception` in the block can swallow it."""


@contextmanager
def alarm(seconds: float, complaint: str) -> Iterator[None]:
    """For code that does not look at the clock: TimeoutError breaks in, where a signal can and no other is due."""
    main = threading.current_thread() is threading.main_thread()
    if not (main and seconds < 1e8 and hasattr(signal, "setitimer")) or signal.getitimer(signal.ITIMER_REAL)[0]:
        yield
        return

    def ring(*_: object) -> None:
        raise _Rang

    before = signal.signal(signal.SIGALRM, ring)
    signal.setitimer(signal.ITIMER_REAL, seconds, 1.0)
    try:
        yield
    except _Rang:
        raise TimeoutError(complaint) from None
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGALRM, signal.SIG_DFL if before is None else before)
