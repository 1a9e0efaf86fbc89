"""The separation oracle of a Wasserstein problem.

Given a decision x and a transport price s, it solves the inner problem of each sample xi_i:

    v_i = max over xi in the support of  f(x, xi) - s * cost(xi - xi_i)

At order infinity there is no price, and xi stays within the radius of xi_i. The problem is seldom concave, so an
oracle answers from both sides: a feasible xi, which gives a cut and so a lower bound on the optimum, and an upper
bound on v_i, which gives an upper bound on the cost of x.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import NamedTuple

from ..common.arrays import Array, Indices

MAX_ENTRIES = 4_000_000
"""About the most entries in any one array of an oracle. With more to do, it works in batches or settles for less."""


@dataclass(frozen=True)
class WorstCase:
    moved: Indices
    """The samples for which a point worse than the sample itself was found."""
    points: Array
    """Those points, all in the support."""
    upper_bounds: Array
    """For every sample, an upper bound on v_i."""


class MinPrice(NamedTuple):
    """The transport price below which some v_i is infinite. It is convex in x."""

    price: float
    subgradient: Array


class SeparationOracle(ABC):
    """The oracle for a fixed set of samples."""

    certified: bool = True
    """Whether the upper bounds are proven."""

    @abstractmethod
    def __call__(self, x: Array, price: float, accuracy: float) -> WorstCase:
        """Search until each upper bound is within `accuracy` of the value at the point found."""

    def min_price(self, x: Array) -> MinPrice | None:
        """None if every price gives a finite maximum, as on a bounded support."""
        return None
