"""How users write one agent's share of a semi-infinite program: problem (7) of Cherukuri et al."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from numpy.typing import ArrayLike


@dataclass(frozen=True)
class ForAll:
    """The constraint function(y, z, t) <= 0 for all t in the box from `lower` to `upper`.

    y and z are CVXPY vectors, and the function is convex in them. t is an array with one point per row,
    and the function gives one value per row.
    """

    function: Callable[[Any, Any, Any], Any]
    lower: ArrayLike
    upper: ArrayLike
    lipschitz: float | Callable[[Any, Any], float] | None = None
    """A Lipschitz constant in t for the 2-norm, or a function that gives one from the arrays y and z."""


@dataclass(frozen=True)
class SemiInfinite:
    """One agent's cost(y, z) and constraints. y is shared. z is its own, within the `private` bounds."""

    cost: Callable[[Any, Any], Any]
    constraints: Sequence[ForAll] = ()
    private: tuple[ArrayLike, ArrayLike] = ((), ())
    """The finite lower and upper bounds of z."""


@dataclass(frozen=True)
class Sizes:
    """The survey of a semi-infinite program: how much the cost varies, and the most that it can be."""

    scale: float
    greatest: float

    def merge(self, other: "Sizes") -> "Sizes":
        return Sizes(self.scale + other.scale, self.greatest + other.greatest)
