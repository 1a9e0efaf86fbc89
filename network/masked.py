"""Totals of which no part can be read on its way up the tree.

A tally takes two passes. In each, every agent covers its whole numbers with its masks, which cancel only at the root.
The root reads the total, and sends it down in the clear.

The first pass finds the peaks. For each rung of a ladder an agent puts in a random number if its value is above that
rung, and zero if not. The total is zero from the highest value's rung on, and noise below, whoever reached how far.
One such peak is the range of digits that the sums need. The second pass adds them up exactly, in those digits.
"""

import secrets
from collections.abc import Callable, Generator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, Generic, NamedTuple, TypeVar

import numpy as np

from ..tally import FRAMING, QuantisedMax, Reduction, any_of
from . import digits
from .masks import Masks
from .places import Neighbourhood
from .sums import TreeAllReduce

T = TypeVar("T")

SIZING_SUFFIX, TOTAL_PREFIX = ": the digits that it needs, and any maxima", "the total of "
"""How the log tells a first pass, and a total, from the sum that they belong to."""


@dataclass(frozen=True)
class Masked:
    """A subtree's part of a pass. Its digits and its marks are uniformly random."""

    digits: np.ndarray
    marks: np.ndarray
    """A count of the agents, which shows that the masks have cancelled, and then one number for each rung."""
    clear_maxima: tuple[Any, ...]
    about: str = field(metadata=FRAMING)

    stored_as: ClassVar = {"clear_maxima": "open_peaks"}

    def merge(self, other: "Masked") -> "Masked":
        both = digits.propagate_carries(self.digits.astype(np.int64) + other.digits)
        return Masked(
            both, self.marks + other.marks, tuple(map(np.maximum, self.clear_maxima, other.clear_maxima)), self.about
        )


class Total(Reduction):
    """What the root has read from all agents' masked parts together. It comes down the tree in the clear."""


class Pass(NamedTuple):
    part: Masked
    read: Callable[[Masked], Total]
    """For the root, once all parts are merged."""


def secure_passes(summary: Any, masks: Masks, agents: int) -> Generator[Pass, Reduction, Any]:
    """Yields an agent's part of each pass, is sent what the root read, and returns the network's summary."""
    tallies, total = summary.as_reductions(), None
    while True:
        try:
            tally = tallies.send(total)
        except StopIteration as ending:
            return ending.value
        total = yield from _passes_of(tally, masks, agents)


def _passes_of(tally: Reduction, masks: Masks, agents: int) -> Generator[Pass, Reduction, Reduction]:
    if not tally.sums:
        return (yield _pass(tally, range(0), masks, agents))
    values = np.concatenate([np.ravel(own) for own in tally.sums], dtype=float)
    finite = np.isfinite(values)
    lowest, top = digits.digit_range(values[finite])
    sizing = QuantisedMax(np.array([-lowest, top]), digits.DIGIT_PLACES), any_of(not finite.all())
    first = Reduction((), (*tally.maxima, *sizing), tally.about + SIZING_SUFFIX)
    *peaks, (depth, top), broken = (yield _pass(first, range(0), masks, agents)).maxima

    # One more place holds the carries and the sign. An infinity is a mark and not a number, and NaN is both marks.
    places, signs = (
        range(min(-depth, top), top + 1),
        [any_of(~np.array([values < np.inf, values > -np.inf]))] if broken else [],
    )
    total = yield _pass(Reduction((np.where(finite, values, 0.0),), tuple(signs), tally.about), places, masks, agents)
    (values,) = total.sums
    for above, below in total.maxima:
        values = np.select([above & below, above, below], [np.nan, np.inf, -np.inf], values)
    return Reduction(_shaped(values, [np.shape(own) for own in tally.sums]), tuple(peaks), tally.about)


def _pass(tally: Reduction, places: range, masks: Masks, agents: int) -> Pass:
    """The tally's one sum, if it has any, is a finite vector."""
    hidden = [own for own in tally.maxima if isinstance(own, QuantisedMax)]
    above = [~(np.asarray(own.values)[..., None] <= own.grid[..., :-1]) for own in hidden]
    wanted = np.concatenate([np.zeros(0, dtype=bool), *map(np.ravel, above)])
    marks = np.append(np.uint64(1), np.frombuffer(secrets.token_bytes(8 * len(wanted)), np.uint64) * wanted)
    own = digits.to_digits(tally.sums[0] if tally.sums else np.empty(0), places)
    open_peaks = tuple(own for own in tally.maxima if not isinstance(own, QuantisedMax))

    def read(total: Masked) -> Total:
        if total.marks[0] != agents:
            raise RuntimeError("the masks did not cancel, so the agents are out of step")
        rungs = map(_rung, hidden, _shaped(total.marks[1:] != 0, [own.shape for own in above]))
        others = iter(total.clear_maxima)
        peaks = tuple(next(rungs if isinstance(own, QuantisedMax) else others) for own in tally.maxima)
        return Total(
            (digits.from_digits(total.digits, places),) if tally.sums else (), peaks, TOTAL_PREFIX + tally.about
        )

    return Pass(
        Masked(digits.propagate_carries(masks.cover(own, 4)), masks.cover(marks, 8), open_peaks, tally.about), read
    )


def _rung(peak: QuantisedMax, exceeded: np.ndarray) -> Any:
    steps = exceeded.sum(axis=-1)
    return peak.grid[steps] if peak.grid.ndim == 1 else peak.grid[np.arange(len(steps)), steps]


def _shaped(flat: np.ndarray, shapes: Sequence[tuple[int, ...]]) -> tuple[Any, ...]:
    ends = np.cumsum([np.prod(shape, dtype=int) for shape in shapes], dtype=int)
    return tuple(own.reshape(shape)[()] for own, shape in zip(np.split(flat, ends), shapes, strict=False))


class SecureAllReduce(Generic[T]):
    """It serves as a `TreeSum` does. A checkpoint holds no mask, so after a resume the sum begins again."""

    kept: ClassVar = {"own": "_own"}

    def __init__(self, place: Neighbourhood, own: T, masks: Masks) -> None:
        self._place, self._own, self._masks = place, own, masks
        self._passes: Generator[Pass, Any, T] | None = None
        self._sum: TreeAllReduce[Any] | None = None
        self.total: T | None = None

    def advance(self, received: Mapping[int, Any]) -> dict[int, Any]:
        outbox = self._sum.advance(received) if self._sum else {}
        if self._sum and self._sum.total is None:
            return outbox
        self._passes = self._passes or secure_passes(self._own, self._masks, self._place.agents)
        try:
            part, read = self._passes.send(self._sum and self._sum.total)
        except StopIteration as ending:
            self.total = ending.value
            return {}
        self._sum = TreeAllReduce(self._place, part, read=read)
        return self._sum.advance({})
