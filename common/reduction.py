"""Sums and maxima over a group of agents, which are all that masks can carry.

Whatever the agents combine is a summary with a `merge`. To be combined under masks it also has `in_tallies`: a
generator that yields one agent's tallies, is sent the network's total of each, and returns the network's summary.
"""

from collections.abc import Generator, Sequence
from dataclasses import dataclass, field, replace
from itertools import islice
from typing import Any, ClassVar, NamedTuple, Self, TypeVar

import numpy as np

T = TypeVar("T")

FRAMING = {"framing": True}
"""Marks a field that only says what a message is, and so does not count towards its size."""


class QuantisedMax(NamedTuple):
    """A peak that comes from an agent's samples. Under masks it is only known to the next rung of a ladder."""

    values: Any
    grid: np.ndarray
    """The same for all agents, and rising: one row, or one for each value. Its top stands for all above, and NaN."""

    stored_as = {"grid": "ladder"}  # noqa: RUF012


def any_of(facts: Any) -> QuantisedMax:
    """Its peak says which of these hold for any agent."""
    return QuantisedMax(np.asarray(facts, dtype=bool), np.array([False, True]))


@dataclass(frozen=True)
class Reduction:
    sums: tuple[Any, ...] = ()
    maxima: tuple[Any, ...] = ()
    """One that is not `Hidden` crosses in the clear, so it must follow from earlier totals alone."""
    about: str = field(default="", metadata=FRAMING)
    """In words, for the log."""

    stored_as: ClassVar = {"maxima": "peaks"}

    def merge(self, other: "Reduction") -> "Reduction":
        sums, peaks = map(np.add, self.sums, other.sums), map(np.maximum, self.maxima, other.maxima)
        return Reduction(tuple(sums), tuple(peaks), self.about)

    def as_reductions(self) -> Generator["Reduction", "Reduction", Self]:
        total: Any = yield self
        return total


Reducing = Generator[Reduction, Reduction, T]


def unquantised(summary: T) -> T:
    """Ready to be merged. Without masks a peak needs no ladder."""
    if not isinstance(summary, Reduction):
        return summary
    return replace(
        summary, maxima=tuple(own.values if isinstance(own, QuantisedMax) else own for own in summary.maxima)
    )


def run_locally(tallying: Reducing[T]) -> T:
    """Its result where one agent holds everything, so that each part is the total."""
    total: Any = None
    while True:
        try:
            total = unquantised(tallying.send(total))
        except StopIteration as ending:
            return ending.value


def run_batched(parts: Sequence[Reducing[Any]]) -> Reducing[list[Any]]:
    """Several in the same tallies."""
    results: list[Any] = [None] * len(parts)
    totals: dict[int, Any] = dict.fromkeys(range(len(parts)))
    while True:
        asked: dict[int, Reduction] = {}
        for index, total in totals.items():
            try:
                asked[index] = parts[index].send(total)
            except StopIteration as ending:
                results[index] = ending.value
        if not (each := asked.values()):
            return results
        sums, peaks = tuple(v for own in each for v in own.sums), tuple(v for own in each for v in own.maxima)
        total = yield Reduction(sums, peaks, next(iter(each)).about)
        sums, peaks = iter(total.sums), iter(total.maxima)
        totals = {
            index: Reduction(tuple(islice(sums, len(own.sums))), tuple(islice(peaks, len(own.maxima))), own.about)
            for index, own in asked.items()
        }
