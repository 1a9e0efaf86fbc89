"""Floating-point numbers as whole numbers of many digits, whose sums are exact.

A digit has 32 bits, and stands for its value times 2^(32 * place). An array has a row for each place, the lowest first.
Negative numbers wrap round, as in two's complement.

Noise that two neighbours share, which one adds and the other subtracts.

Each agent makes a key pair for the run, and sends the public half to its neighbours. From that the two ends of an edge
derive one seed (X25519, then HKDF), so no seed ever crosses a link. A seed keys AES-256 in counter mode. Its stream is
only ever read onward, so no mask is used twice. Nothing here is stored, and a resumed run makes new keys.

Totals of which no part can be read on its way up the tree.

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
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey, X25519PublicKey
from cryptography.hazmat.primitives.ciphers import Cipher, CipherContext, algorithms, modes
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.kdf.hkdf import HKDF

from ..common.arrays import Array
from ..common.reduction import FRAMING, QuantisedMax, Reduction, any_of
from .sums import TreeAllReduce
from .topology import Neighbourhood

DIGIT_BITS = 32
DIGIT_PLACES = np.arange(-36, 37)
"""Those that a float can reach, and their negatives."""


def digit_range(values: Array) -> tuple[int, int]:
    """The lowest place that some finite values may need, and the first that is above them all."""
    exponents = np.frexp(values[values != 0])[1]
    if not len(exponents):
        return DIGIT_PLACES[-1], DIGIT_PLACES[0]
    return (int(exponents.min()) - 53) // DIGIT_BITS, -(-int(exponents.max()) // DIGIT_BITS)


def to_digits(values: Array, places: range) -> np.ndarray:
    """Signed digits. The places must cover the values' extent."""
    digits = np.empty((len(places), len(values)), dtype=np.int64)
    for row, place in reversed(list(enumerate(places))):
        digits[row] = digit = np.trunc(np.ldexp(values, -DIGIT_BITS * place))
        values = values - np.ldexp(digit, DIGIT_BITS * place)
    return digits


def propagate_carries(digits: np.ndarray) -> np.ndarray:
    """From digits of any size and sign to proper ones. What is carried out of the top is dropped."""
    proper, carry = np.empty(digits.shape, dtype=np.uint32), 0
    for row, digit in enumerate(digits):
        proper[row] = whole = digit + carry
        carry = whole >> DIGIT_BITS
    return proper


def from_digits(digits: np.ndarray, places: range) -> Array:
    """The floats, each within its last bit of the exact value."""
    signs = np.where(digits[-1] >> (DIGIT_BITS - 1), -1, 1)
    with np.errstate(over="ignore"):
        rows = zip(propagate_carries(signs * digits), places, strict=True)
        return signs * sum(np.ldexp(digit.astype(float), DIGIT_BITS * place) for digit, place in rows)


@dataclass(frozen=True)
class Greeting:
    about: ClassVar = "a public key, from which only the two neighbours can derive their seed"
    key: bytes


class Masks:
    """One agent's. All agents must draw the same shapes in the same order."""

    def __init__(self, agent: int) -> None:
        self._agent, self._key = agent, X25519PrivateKey.generate()
        self._streams: dict[int, CipherContext] = {}
        self.greeting = Greeting(self._key.public_key().public_bytes_raw())

    def agree(self, greetings: Mapping[int, Greeting]) -> None:
        for neighbour, greeting in greetings.items():
            secret = self._key.exchange(X25519PublicKey.from_public_bytes(greeting.key))
            seed = HKDF(SHA256(), 32, None, b"".join(sorted([greeting.key, self.greeting.key]))).derive(secret)
            self._streams[neighbour] = Cipher(algorithms.AES(seed), modes.CTR(bytes(16))).encryptor()

    def cover(self, numbers: np.ndarray, width: int) -> np.ndarray:
        """Some 64-bit whole numbers, each with a mask of so many bytes from every edge."""
        assert self._streams
        zeros = bytes(width * numbers.size)
        for neighbour, stream in self._streams.items():
            mask = np.frombuffer(stream.update(zeros), f"<u{width}").reshape(numbers.shape)
            numbers = numbers + mask if self._agent < neighbour else numbers - mask
        return numbers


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
        both = propagate_carries(self.digits.astype(np.int64) + other.digits)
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
    lowest, top = digit_range(values[finite])
    sizing = QuantisedMax(np.array([-lowest, top]), DIGIT_PLACES), any_of(not finite.all())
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
    own = to_digits(tally.sums[0] if tally.sums else np.empty(0), places)
    open_peaks = tuple(own for own in tally.maxima if not isinstance(own, QuantisedMax))

    def read(total: Masked) -> Total:
        if total.marks[0] != agents:
            raise RuntimeError("the masks did not cancel, so the agents are out of step")
        rungs = map(_rung, hidden, _shaped(total.marks[1:] != 0, [own.shape for own in above]))
        others = iter(total.clear_maxima)
        peaks = tuple(next(rungs if isinstance(own, QuantisedMax) else others) for own in tally.maxima)
        return Total((from_digits(total.digits, places),) if tally.sums else (), peaks, TOTAL_PREFIX + tally.about)

    return Pass(Masked(propagate_carries(masks.cover(own, 4)), masks.cover(marks, 8), open_peaks, tally.about), read)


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
