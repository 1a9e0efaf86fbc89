"""What the agents combine in an all-reduce: elementwise sums and maxima, the two operations that masks can carry.

An agent's contribution is a summary with a method `merge`. To be combined under masks, a summary must also have
`as_reductions`: a generator that yields the agent's `Reduction`s one by one, is sent the network's total of each, and
returns the network's summary. Algorithms that need several all-reduces are written as such generators too:

    def mean(values):
        total = yield Reduction(sums=(values.sum(), len(values)))
        return total.sums[0] / total.sums[1]

They do no communication themselves. network/allreduce.py does, and `run_locally` runs one without a network.
"""

from collections.abc import Generator, Sequence
from dataclasses import dataclass, field
from itertools import islice
from typing import Any, ClassVar, NamedTuple, Protocol, Self, TypeVar

import numpy as np

T = TypeVar("T")

FRAMING = {"framing": True}
"""Metadata of a field that only says what a message is, and so does not count towards its size."""


class Mergeable(Protocol):
    def merge(self, other: Self) -> Self:
        """The summary of two disjoint groups of agents."""
        ...


class QuantisedMax(NamedTuple):
    """Values from an agent's samples, whose maximum is wanted. Under masks it is rounded up to a point of the grid."""

    values: Any
    grid: np.ndarray
    """Increasing, and the same for all agents: one row, or one for each value.

    Its last point also stands for anything larger, and for NaN.
    """

    stored_as = {"grid": "ladder"}  # noqa: RUF012


def any_of(flags: Any) -> QuantisedMax:
    """A logical or over the agents, as the maximum of booleans."""
    return QuantisedMax(np.asarray(flags, dtype=bool), np.array([False, True]))


@dataclass(frozen=True)
class Reduction:
    """Arrays to be added over the agents, and arrays to be maximised over them."""

    sums: tuple[Any, ...] = ()
    maxima: tuple[Any, ...] = ()
    """An entry that is not a `QuantisedMax` is never masked, so it must follow from earlier totals alone."""
    about: str = field(default="", metadata=FRAMING)
    """What it holds, in words, for the message log."""

    stored_as: ClassVar = {"maxima": "peaks"}

    def merge(self, other: "Reduction") -> "Reduction":
        sums = tuple(map(np.add, self.sums, other.sums))
        maxima = tuple(map(np.maximum, self.maxima, other.maxima))
        return Reduction(sums, maxima, self.about)

    def as_reductions(self) -> Generator["Reduction", "Reduction", Self]:
        total: Any = yield self
        return total


Reducing = Generator[Reduction, Reduction, T]
"""A computation that yields an agent's reductions, is sent their totals, and returns a T."""


def unquantised(summary: T) -> T:
    """The summary as a plain all-reduce merges it: each `QuantisedMax` is replaced by its exact values."""
    if not (isinstance(summary, Reduction) and summary.maxima):
        return summary
    maxima = tuple(entry.values if isinstance(entry, QuantisedMax) else entry for entry in summary.maxima)
    return type(summary)(summary.sums, maxima, summary.about)


def run_locally(computation: Reducing[T]) -> T:
    """Its result if one agent holds all the data, so that each contribution is also the total."""
    total: Any = None
    while True:
        try:
            total = unquantised(computation.send(total))
        except StopIteration as finished:
            return finished.value


def run_batched(computations: Sequence[Reducing[Any]]) -> Reducing[list[Any]]:
    """Run several computations in lockstep, so that their k-th reductions share one all-reduce."""
    results: list[Any] = [None] * len(computations)
    totals: dict[int, Any] = dict.fromkeys(range(len(computations)))
    while True:
        requests: dict[int, Reduction] = {}
        for index, total in totals.items():
            try:
                requests[index] = computations[index].send(total)
            except StopIteration as finished:
                results[index] = finished.value
        if not requests:
            return results
        parts = list(requests.values())
        sums = tuple(entry for part in parts for entry in part.sums)
        maxima = tuple(entry for part in parts for entry in part.maxima)
        total = yield Reduction(sums, maxima, parts[0].about)
        totals = dict(zip(requests, _split_like(parts, total), strict=True))


def _split_like(parts: list[Reduction], total: Reduction) -> list[Reduction]:
    sums, maxima = iter(total.sums), iter(total.maxima)
    return [
        Reduction(tuple(islice(sums, len(part.sums))), tuple(islice(maxima, len(part.maxima))), part.about)
        for part in parts
    ]
