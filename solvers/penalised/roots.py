"""The root of an increasing function of one positive number, from a good guess and in few evaluations.

Each evaluation may cost a factorisation. SciPy's methods need a bracket, which takes several, or may leave it.
"""

from collections.abc import Callable
from math import asinh, copysign, exp, inf, log
from typing import NamedTuple, TypeVar

T = TypeVar("T")

_SHORTEST_STEP, _LONGEST_STEP = 4e-16, 7.0
_MAX_EVALUATIONS = 80
_MAX_EXPONENT = 700.0


class Root(NamedTuple):
    argument: float
    slope: float = 1.0
    """Of the function there, in the logarithm of its argument."""


def increasing_root(
    function: Callable[[float], tuple[float, T]], guess: Root, floor: float, tolerance: float
) -> tuple[Root, T]:
    """Where the first thing that the function returns is within the tolerance of zero; and the second thing there.

    If it is positive even at the `floor`, that is the root. The steps are secant steps for asinh(function) in the
    logarithm of the argument, where a power is nearly a line. Where two of them have not cut the function to a tenth,
    it bisects, or without a bracket goes further.
    """
    argument, slope = guess if 0 < guess.argument < inf else Root(1.0)
    value, found = function(argument)
    value = asinh(value)
    at, lowest = log(argument), log(floor) if floor > 0 else -_MAX_EXPONENT
    below, above = -inf, inf
    length = 0.0
    sizes = [inf, inf]
    for _ in range(_MAX_EVALUATIONS):
        if not abs(value) > tolerance or (value > 0 and at <= lowest):
            break
        below, above = (at, above) if value < 0 else (below, at)
        step = -copysign(min(abs(value) / slope if slope > 0 else inf, _LONGEST_STEP), value)
        is_slow = abs(value) > sizes[-2] / 10
        if above - below == inf and is_slow:
            step = copysign(min(max(abs(step), 2 * length), _LONGEST_STEP), step)
        elif above - below < inf and (is_slow or not below < at + step < above):
            step = (below + above) / 2 - at
        step = copysign(max(abs(step), _SHORTEST_STEP * max(abs(at), 1.0)), step)
        step = min(max(at + step, lowest), _MAX_EXPONENT) - at
        if not below < at + step < above:
            break
        length = abs(step)
        sizes.append(abs(value))

        at += step
        argument = max(exp(at), floor)
        last_value = value
        value, found = function(argument)
        value = asinh(value)
        slope = (value - last_value) / step
    return Root(argument, slope if slope > 1e-3 else 1.0), found
