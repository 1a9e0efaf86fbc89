"""Sums and maxima over a group of agents, which are all that masks can carry.

Whatever the agents combine is a summary with a `merge`. To be combined under masks it also has `in_tallies`: a
generator that yields one agent's tallies, is sent the network's total of each, and returns the network's summary.
"""

from collections.abc import Generator, Sequence
from dataclasses import dataclass, field, replace
from itertools import islice
from typing import Any, NamedTuple, Self, TypeVar

import numpy as np

T = TypeVar("T")

FRAMING = {"framing": True}
"""Marks a field that only says what a message is, and so does not count towards its size."""


class Hidden(NamedTuple):
    """A peak that comes from an agent's samples. Under masks it is only known to the next rung of a ladder."""

    values: Any
    ladder: np.ndarray
    """The same for all agents, and rising: one row, or one for each value. Its top stands for all above, and NaN."""


def whether(facts: Any) -> Hidden:
    """Its peak says which of these hold for any agent."""
    return Hidden(np.asarray(facts, dtype=bool), np.array([False, True]))


@dataclass(frozen=True)
class Tally:
    sums: tuple[Any, ...] = ()
    peaks: tuple[Any, ...] = ()
    """One that is not `Hidden` crosses in the clear, so it must follow from earlier totals alone."""
    about: str = field(default="", metadata=FRAMING)
    """In words, for the log."""

    def merge(self, other: "Tally") -> "Tally":
        sums, peaks = map(np.add, self.sums, other.sums), map(np.maximum, self.peaks, other.peaks)
        return Tally(tuple(sums), tuple(peaks), self.about)

    def in_tallies(self) -> Generator["Tally", "Tally", Self]:
        total: Any = yield self
        return total


Tallying = Generator[Tally, Tally, T]


def unmasked(summary: T) -> T:
    """Ready to be merged. Without masks a peak needs no ladder."""
    if not isinstance(summary, Tally):
        return summary
    return replace(summary, peaks=tuple(own.values if isinstance(own, Hidden) else own for own in summary.peaks))


def alone(tallying: Tallying[T]) -> T:
    """Its result where one agent holds everything, so that each part is the total."""
    total: Any = None
    while True:
        try:
            total = unmasked(tallying.send(total))
        except StopIteration as ending:
            return ending.value


def jointly(parts: Sequence[Tallying[Any]]) -> Tallying[list[Any]]:
    """Several in the same tallies."""
    results: list[Any] = [None] * len(parts)
    totals: dict[int, Any] = dict.fromkeys(range(len(parts)))
    while True:
        asked: dict[int, Tally] = {}
        for index, total in totals.items():
            try:
                asked[index] = parts[index].send(total)
            except StopIteration as ending:
                results[index] = ending.value
        if not (each := asked.values()):
            return results
        sums, peaks = tuple(v for own in each for v in own.sums), tuple(v for own in each for v in own.peaks)
        total = yield Tally(sums, peaks, next(iter(each)).about)
        sums, peaks = iter(total.sums), iter(total.peaks)
        totals = {
            index: Tally(tuple(islice(sums, len(own.sums))), tuple(islice(peaks, len(own.peaks))), own.about)
            for index, own in asked.items()
        }
