"""An agent's work, counted and not timed, so that a simulated clock gives the same times on any machine."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass

from . import deadline


@dataclass
class Work:
    subproblems: int = 0
    """Each is a call of a separation oracle, a pass over the samples, or a small program."""
    entries: int = 0
    """Of the samples and matrices that they read."""
    draws: int = 0
    """Of an uncertain program's rows, as if each were drawn whole."""


_current = ContextVar[Work | None]("work", default=None)


def count_subproblem(entries: int) -> None:
    """Counts one, and is a cancellation point for the time limit."""
    deadline.check()
    if work := _current.get():
        work.subproblems += 1
        work.entries += entries


def count_draws(count: int) -> None:
    if work := _current.get():
        work.draws += int(count)


@contextmanager
def measure() -> Iterator[Work]:
    """The work of a block. It does not count in any block around it."""
    work = Work()
    token = _current.set(work)
    try:
        yield work
    finally:
        _current.reset(token)
