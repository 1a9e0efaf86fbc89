"""The time limit of the run under way. A search that finds it passed stops, with bounds that are loose but valid."""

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
