"""Floating-point numbers as whole numbers of many digits, whose sums are exact.

A digit has 32 bits, and stands for its value times 2^(32 * place). An array has a row for each place, the lowest first.
Negative numbers wrap round, as in two's complement.
"""

import numpy as np

from ..arrays import Array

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
