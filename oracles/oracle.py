"""What a worst-case search answers: for each sample, the maximum over xi of f(x, xi) - price * cost(xi)."""

from dataclasses import dataclass
from typing import Protocol

from ..common.arrays import Array, Indices

MAX_ENTRIES = 4_000_000
"""About the most entries in any one array of a search. With more to do, it works in parts or settles for less."""


@dataclass(frozen=True)
class WorstCase:
    moved: Indices
    """The samples for which a point worse than the sample itself was found."""
    points: Array
    """Those points, all in the support."""
    upper_bounds: Array
    """For every sample, an upper bound on the maximum."""


class SeparationOracle(Protocol):
    """The search for a fixed set of samples that share a support."""

    certified: bool
    """Whether the ceilings are proven."""

    def __call__(self, x: Array, price: float, accuracy: float) -> WorstCase:
        """Search until each ceiling is within `accuracy` of the value at the point found."""
        ...

    def min_price(self, x: Array) -> tuple[float, Array] | None:
        """On an unbounded support, the price below which the maximum is infinite, and its subgradient."""
        ...
