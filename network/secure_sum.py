"""Secure aggregation: an all-reduce in which only the total can be read, and no agent's contribution to it.

The two ends of each edge {i, j}, i < j, share a uniformly random mask m_ij. Agent i contributes

    x_i + sum_{j > i} m_ij - sum_{j < i} m_ji        modulo a power of two,

so the masks cancel in the sum over all agents, and in no smaller sum. The root of the spanning tree reads the total,
and sends it down in the clear. Masks need whole numbers, so the two operations of a `Reduction` are encoded:

- A sum of floats becomes an exact sum of fixed-point numbers with many digits.
- A maximum becomes one mark for each point of a grid: a random number if the agent's value is above that point, and
  zero if not. The summed marks are zero from the maximum on, and noise below it, whichever agents reached how far.

A reduction takes two passes over the tree. The first finds the maxima, among them the range of digits that the sums
need. The second adds the sums in those digits. This module makes and reads the passes, and allreduce.py carries them.
"""

import secrets
from collections.abc import Callable, Generator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import numpy as np

from ..common.arrays import Array
from ..common.reduction import FRAMING, QuantisedMax, Reduction, any_of

if TYPE_CHECKING:
    from cryptography.hazmat.primitives.ciphers import CipherContext

SIZING_SUFFIX = ": the digits that it needs, and any maxima"
CONCLUSION_SUFFIX = ": only what the root concludes from it"
TOTAL_PREFIX = "the total of "
"""How the message log tells a first pass, a conclusion and a total from the sum that they belong to."""

_DIGIT_BITS = 32
_DIGIT_PLACES = np.arange(-36, 37)
"""The places that a float can reach, and their negatives. A digit d in place p stands for d * 2^(32 p)."""


@dataclass(frozen=True)
class Greeting:
    about: ClassVar = "a public key, from which only the two neighbours can derive their seed"
    key: bytes


class Masks:
    """One agent's pairwise masks. All agents must draw the same shapes in the same order.

    Each agent makes a key pair for the run, and sends the public key to its neighbours. The two ends of an edge derive
    one seed from their keys (X25519, then HKDF), so no seed crosses a link. A seed keys AES-256 in counter mode, whose
    stream is only read onward, so no mask is used twice. Nothing here is stored, and a resumed run makes new keys.
    """

    def __init__(self, agent: int) -> None:
        from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey

        self._agent = agent
        self._private_key = X25519PrivateKey.generate()
        self._streams: dict[int, CipherContext] = {}
        self.greeting = Greeting(self._private_key.public_key().public_bytes_raw())

    def agree(self, greetings: Mapping[int, Greeting]) -> None:
        """The key agreement with each neighbour."""
        from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PublicKey
        from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes
        from cryptography.hazmat.primitives.hashes import SHA256
        from cryptography.hazmat.primitives.kdf.hkdf import HKDF

        for neighbour, greeting in greetings.items():
            secret = self._private_key.exchange(X25519PublicKey.from_public_bytes(greeting.key))
            both_keys = b"".join(sorted([greeting.key, self.greeting.key]))
            seed = HKDF(SHA256(), 32, None, both_keys).derive(secret)
            self._streams[neighbour] = Cipher(algorithms.AES(seed), modes.CTR(bytes(16))).encryptor()

    def cover(self, numbers: np.ndarray, width: int) -> np.ndarray:
        """Add to each of these 64-bit whole numbers, or subtract, a mask of `width` bytes for every edge."""
        assert self._streams
        zeros = bytes(width * numbers.size)
        for neighbour, stream in self._streams.items():
            mask = np.frombuffer(stream.update(zeros), f"<u{width}").reshape(numbers.shape)
            numbers = numbers + mask if self._agent < neighbour else numbers - mask
        return numbers


@dataclass(frozen=True)
class Masked:
    """A subtree's contribution to a pass. Its digits and its marks are uniformly random."""

    digits: np.ndarray
    marks: np.ndarray
    """A count of the agents, which shows that the masks have cancelled, and then one mark for each grid point."""
    clear_maxima: tuple[Any, ...]
    about: str = field(metadata=FRAMING)

    stored_as: ClassVar = {"clear_maxima": "open_peaks"}

    def merge(self, other: "Masked") -> "Masked":
        digits = propagate_carries(self.digits.astype(np.int64) + other.digits)
        clear_maxima = tuple(map(np.maximum, self.clear_maxima, other.clear_maxima))
        return Masked(digits, self.marks + other.marks, clear_maxima, self.about)


class Total(Reduction):
    """What the root has read from all agents' masked contributions together. It comes down the tree in the clear."""


class Pass(NamedTuple):
    """An agent's side of one pass over the tree."""

    part: Masked
    decode: Callable[[Masked], Total]
    """For the root, once all parts are merged."""


def secure_passes(
    summary: Any, masks: Masks, agents: int, conclude: Callable[[Reduction], Any] | None = None
) -> Generator[Pass, Reduction, Any]:
    """Yields the agent's side of each pass, is sent what the root decoded, and returns the network's summary.

    With `conclude` the summary is one `Reduction`, and this returns what the root concluded from its total.
    """
    if conclude:
        (part, decode), assemble = yield from _last_pass(summary, masks, agents)

        def decode_and_conclude(total: Masked) -> Total:
            conclusion = conclude(assemble(decode(total)))
            return Total((conclusion,), about=TOTAL_PREFIX + summary.about + CONCLUSION_SUFFIX)

        return (yield Pass(part, decode_and_conclude)).sums[0]
    reductions = summary.as_reductions()
    total = None
    while True:
        try:
            reduction = reductions.send(total)
        except StopIteration as finished:
            return finished.value
        last, assemble = yield from _last_pass(reduction, masks, agents)
        total = assemble((yield last))


def _last_pass(
    reduction: Reduction, masks: Masks, agents: int
) -> Generator[Pass, Reduction, tuple[Pass, Callable[[Reduction], Reduction]]]:
    """Yields any pass before the last. Returns that one, and the function from its total to the reduction's."""
    if not reduction.sums:
        return _encode(reduction, range(0), masks, agents), lambda total: total
    values = np.concatenate([np.ravel(entry) for entry in reduction.sums], dtype=float)
    finite = np.isfinite(values)

    # First pass: the maxima, the range of places, and whether any value is not finite.
    lowest, top = _digit_range(values[finite])
    sizing = QuantisedMax(np.array([-lowest, top]), _DIGIT_PLACES), any_of(not finite.all())
    first = Reduction(maxima=(*reduction.maxima, *sizing), about=reduction.about + SIZING_SUFFIX)
    first_total = yield _encode(first, range(0), masks, agents)
    *maxima, (minus_lowest, top), any_not_finite = first_total.maxima

    # Second pass: the sums, with one more place for the carries and the sign.
    # An infinity travels as a mark and not as a number, and NaN as the marks of both infinities.
    places = range(min(-minus_lowest, top), top + 1)
    infinities = (any_of(~np.array([values < np.inf, values > -np.inf])),) if any_not_finite else ()
    second = Reduction((np.where(finite, values, 0.0),), infinities, reduction.about)

    def assemble(second_total: Reduction) -> Reduction:
        (sums,) = second_total.sums
        if any_not_finite:
            positive, negative = second_total.maxima[0]
            sums = np.select([positive & negative, positive, negative], [np.nan, np.inf, -np.inf], sums)
        shapes = [np.shape(entry) for entry in reduction.sums]
        return Reduction(_unflatten(sums, shapes), tuple(maxima), reduction.about)

    return _encode(second, places, masks, agents), assemble


def _encode(reduction: Reduction, places: range, masks: Masks, agents: int) -> Pass:
    """One pass for a reduction with at most one sum, which is a finite vector that fits these places."""
    quantised = [entry for entry in reduction.maxima if isinstance(entry, QuantisedMax)]
    clear_maxima = tuple(entry for entry in reduction.maxima if not isinstance(entry, QuantisedMax))
    above = [~(np.asarray(entry.values)[..., None] <= entry.grid[..., :-1]) for entry in quantised]
    is_marked = np.concatenate([np.zeros(0, dtype=bool), *map(np.ravel, above)])
    noise = np.frombuffer(secrets.token_bytes(8 * len(is_marked)), np.uint64)
    marks = np.append(np.uint64(1), noise * is_marked)
    digits = _to_digits(reduction.sums[0] if reduction.sums else np.empty(0), places)

    def decode(total: Masked) -> Total:
        if total.marks[0] != agents:
            raise RuntimeError("the masks did not cancel, so the agents are out of step")
        exceeded = _unflatten(total.marks[1:] != 0, [flags.shape for flags in above])
        rounded = map(_grid_point, quantised, exceeded)
        exact = iter(total.clear_maxima)
        maxima = tuple(next(rounded if isinstance(entry, QuantisedMax) else exact) for entry in reduction.maxima)
        sums = (from_digits(total.digits, places),) if reduction.sums else ()
        return Total(sums, maxima, TOTAL_PREFIX + reduction.about)

    masked_digits = propagate_carries(masks.cover(digits, 4))
    masked_marks = masks.cover(marks, 8)
    return Pass(Masked(masked_digits, masked_marks, clear_maxima, reduction.about), decode)


def _grid_point(maximum: QuantisedMax, exceeded: np.ndarray) -> Any:
    """The first point of the grid that no agent exceeds."""
    index = exceeded.sum(axis=-1)
    return maximum.grid[index] if maximum.grid.ndim == 1 else maximum.grid[np.arange(len(index)), index]


def _unflatten(flat: np.ndarray, shapes: Sequence[tuple[int, ...]]) -> tuple[Any, ...]:
    ends = np.cumsum([np.prod(shape, dtype=int) for shape in shapes], dtype=int)
    return tuple(piece.reshape(shape)[()] for piece, shape in zip(np.split(flat, ends), shapes, strict=False))


def _digit_range(values: Array) -> tuple[int, int]:
    """The lowest place that these finite values may need, and the first place that is above them all."""
    exponents = np.frexp(values[values != 0])[1]
    if not len(exponents):
        return _DIGIT_PLACES[-1], _DIGIT_PLACES[0]
    lowest_bit = int(exponents.min()) - 53
    highest_bit = int(exponents.max())
    return lowest_bit // _DIGIT_BITS, -(-highest_bit // _DIGIT_BITS)


def _to_digits(values: Array, places: range) -> np.ndarray:
    """Signed digits, in a row for each place, the lowest first. The places must cover the values' range."""
    digits = np.empty((len(places), len(values)), dtype=np.int64)
    for row, place in reversed(list(enumerate(places))):
        digit = np.trunc(np.ldexp(values, -_DIGIT_BITS * place))
        digits[row] = digit
        values = values - np.ldexp(digit, _DIGIT_BITS * place)
    return digits


def propagate_carries(digits: np.ndarray) -> np.ndarray:
    """From digits of any size and sign to 32-bit digits in two's complement. The carry out of the top is dropped."""
    normalised = np.empty(digits.shape, dtype=np.uint32)
    carry = 0
    for row, digit in enumerate(digits):
        with_carry = digit + carry
        normalised[row] = with_carry
        carry = with_carry >> _DIGIT_BITS
    return normalised


def from_digits(digits: np.ndarray, places: range) -> Array:
    """The floats, each within its last bit of the exact value."""
    signs = np.where(digits[-1] >> (_DIGIT_BITS - 1), -1, 1)
    magnitudes = propagate_carries(signs * digits)
    with np.errstate(over="ignore"):
        rows = zip(magnitudes, places, strict=True)
        return signs * sum(np.ldexp(digit.astype(float), _DIGIT_BITS * place) for digit, place in rows)
