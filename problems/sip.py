"""The semi-infinite program that every problem reduces to: problem (7) of Cherukuri et al., as one agent holds it.

An agent's variables are u = (y, z): y is shared with all agents and z is private. Its part of the problem is

    minimise    v_1 + ... + v_T
    subject to  g_j(u, xi) <= v_j   for all xi   (the cost terms)
                g(u, xi)   <= 0     for all xi   (the hard constraints)

with every g convex in u. The epigraph variables v_j are the paper's remaining private variables, such as that of each
sample in a Wasserstein problem. The network minimises the sum of the agents' costs over a common y.

A method sees the g only through `Program.separate`, a separation oracle that gives cutting planes below them and an
upper bound. A user states such a program directly with `SemiInfinite` and `ForAll`.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, Protocol, Self, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from ..common.arrays import Array, Indices, Mask
from ..common.errors import SolverError
from ..common.reduction import Mergeable
from .losses.scalar import ScalarLoss
from .sets import Polytope

HARD = -1
"""The term of a plane that stands for a hard constraint."""
FEASIBLE = 1e-9
"""A hard constraint counts as met up to this value."""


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
    """One agent's cost(y, z) and constraints. y is shared. z is private, within the `private` bounds."""

    cost: Callable[[Any, Any], Any]
    constraints: Sequence[ForAll] = ()
    private: tuple[ArrayLike, ArrayLike] = ((), ())
    """The finite lower and upper bounds of z."""


@dataclass(frozen=True)
class Planes:
    """Cutting planes: affine functions offset + slope @ u, each lying below one cost term or hard constraint."""

    slopes: Array
    offsets: Array
    terms: Indices
    """For each plane, the j of its cost term, or HARD."""

    @classmethod
    def through(cls, u: Array, values: Array, slopes: Array, terms: Indices) -> Self:
        """The planes with these values at u."""
        offsets = values - slopes @ u
        if not np.isfinite(offsets).all():
            raise SolverError("a cost or its slope is not a finite number")
        return cls(slopes, offsets, terms)

    @classmethod
    def empty(cls, size: int) -> Self:
        return cls(np.empty((0, size)), np.empty(0), np.empty(0, dtype=int))

    @classmethod
    def concatenate(cls, parts: Sequence["Planes"]) -> Self:
        return cls(
            np.concatenate([part.slopes for part in parts]),
            np.concatenate([part.offsets for part in parts]),
            np.concatenate([part.terms for part in parts]),
        )

    def __len__(self) -> int:
        return len(self.offsets)

    def __getitem__(self, chosen: Mask | Indices) -> "Planes":
        return Planes(self.slopes[chosen], self.offsets[chosen], self.terms[chosen])

    def tightened(self, margin: float) -> "Planes":
        """With the hard constraints g <= -margin."""
        return Planes(self.slopes, self.offsets + margin * (self.terms == HARD), self.terms)

    def at(self, u: Array) -> Array:
        return self.offsets + self.slopes @ u

    def term_maxima(self, u: Array, terms: int) -> Array:
        """The least v that these planes allow at u, and then a zero: at index HARD, the hard constraints' bound."""
        maxima = np.full(terms + 1, -np.inf)
        np.maximum.at(maxima, self.terms, self.at(u))
        maxima[HARD] = 0.0
        return maxima

    def highest(self, u: Array, count: int = 1) -> Mask:
        """Marks the `count` highest planes of each cost term at u, and all the hard planes."""
        order = np.lexsort((-self.at(u), self.terms))
        sorted_terms = self.terms[order]
        rank_in_term = np.arange(len(order)) - np.searchsorted(sorted_terms, sorted_terms)
        marked = self.terms == HARD
        marked[order[rank_in_term < count]] = True
        return marked


CuttingSurface = Callable[[Array], Planes]
"""A cut: the constraints with xi held fixed. It is convex in u, and gives its tangent planes at any u."""


@dataclass(frozen=True)
class ConicCuts:
    """Cuts in closed form, which a conic solver takes exactly: each is  plane(u) + weight * scalar_loss(score(u))."""

    planes: Planes
    scores: Planes
    weights: Array
    scalar_loss: ScalarLoss

    def __getitem__(self, chosen: Mask) -> "ConicCuts":
        return ConicCuts(self.planes[chosen], self.scores[chosen], self.weights[chosen], self.scalar_loss)

    def __add__(self, other: "ConicCuts") -> "ConicCuts":
        planes = Planes.concatenate([self.planes, other.planes])
        scores = Planes.concatenate([self.scores, other.scores])
        return ConicCuts(planes, scores, np.append(self.weights, other.weights), self.scalar_loss)

    def tangents(self, u: Array) -> Planes:
        scores = self.scores.at(u)
        values = self.planes.at(u) + self.weights * self.scalar_loss.value(scores)
        slopes = self.planes.slopes + (self.weights * self.scalar_loss.slope(scores))[:, None] * self.scores.slopes
        return Planes.through(u, values, slopes, self.planes.terms)


@dataclass(frozen=True)
class OracleResult:
    """What the separation oracle finds at one u."""

    surface: CuttingSurface
    """The cut at the worst points found."""
    planes: Planes
    """Its tangent planes at u."""
    cost: float
    """A proven upper bound on the agent's cost."""
    violation: float = -np.inf
    """A proven upper bound on the hard constraints."""

    @property
    def upper_bound(self) -> float:
        """The cost, if u is proven feasible."""
        return self.cost if self.violation <= FEASIBLE else np.inf


@dataclass(frozen=True)
class DeepestCut:
    """The single point xi that the published method takes as its next cut."""

    point: Array
    """It ends with a number that says which kind of cut it gives."""
    violation: float
    upper_bound: float
    """A proven upper bound on the violation at any point."""


@dataclass(frozen=True)
class AffineScaling:
    """The change of variables u = start + basis @ d. Near d = 0, a unit step changes the cost by about `scale`."""

    start: Array
    basis: Array
    scale: float

    def leading(self, size: int) -> "AffineScaling":
        """That of the first variables alone."""
        if size == len(self.start):
            return self
        return AffineScaling(self.start[:size], self.basis[:size, :size], self.scale)

    @cached_property
    def inverse(self) -> Array:
        return np.linalg.inv(self.basis)

    def rescaled(self, scale: float) -> "AffineScaling":
        """The same quadratic scale * |d|^2 in other units, so that a solver sees numbers near one."""
        return AffineScaling(self.start, self.basis * np.sqrt(scale / self.scale), scale)


@dataclass(frozen=True)
class LocalisationSet:
    """A set that is known to hold an optimum."""

    domain: Polytope
    """A part of the program's domain."""
    ellipsoid: tuple[Array, Array] | None = None
    """The centre and the axes of an ellipsoid that holds its leading variables."""


class RoundingLevel(NamedTuple):
    """The rounding level of the network's cost near one point."""

    evaluation: float
    """The error in working it out."""
    resolution: float
    """The change in it that the data and the decision are too coarse to show."""


class Program(Protocol):
    """One agent's part of the problem, with its separation oracle."""

    shared_size: int
    """The length of y."""
    term_count: int
    """T, the number of cost terms."""
    domain: Polytope
    """Where u lives. Rows involve y alone, and the bounds on z are finite."""
    least_cost: float
    greatest_cost: float
    """The cost of the whole network at any feasible point lies between these two."""
    constrained: bool
    """Whether there are hard constraints or private variables."""
    certified: bool
    """False if the upper bounds rest on a heuristic search."""
    has_rays: bool
    """Whether unboundedness could be proven, by a ray along which the cost falls."""

    @cached_property
    def scaling(self) -> AffineScaling:
        """The same in y for every agent, and scaled for the cost of the whole network."""
        ...

    @cached_property
    def domain_is_empty(self) -> bool:
        """Whether the domain is proven to have no point."""
        ...

    def separate(self, u: Array, accuracy: float) -> OracleResult:
        """Maximise each g(u, xi) over xi, to within `accuracy` of the network's cost."""
        ...

    def alternative_points(self, y: Array, nudge: float) -> list[Array]:
        """Points with the decision of y and other auxiliary values, whose upper bound may be lower.

        `nudge` is about how much the change in those values may add to the cost.
        """
        return []

    def localisation_set(self, upper_bound: float) -> LocalisationSet:
        """Where an optimum lies, given an upper bound on its cost."""
        ...

    def gradient_magnitudes(self, y: Array) -> Array:
        """For each entry of the cost's gradient in y, at most the size of its terms, which sets its rounding error."""
        return np.zeros(self.shared_size)

    def rounding_level(self, y: Array, cost: float) -> RoundingLevel: ...

    def repair(self, y: Array) -> Array:
        """An admissible point nearby, if one can be found."""
        ...

    def is_admissible(self, y: Array) -> bool:
        """Whether its decision meets the user's bounds and rows."""
        ...

    def decision(self, y: Array) -> Array:
        """The decision in the user's units, without auxiliary variables."""
        ...


class PaperProgram(Program, Protocol):
    """A program that the published method can run, one point xi at a time."""

    weight: float
    """The factor from this cost to the one in the paper."""

    def initial_planes(self, u: Array) -> Planes:
        """Tangent planes of what holds before any cut: the objective, and a floor under each v_j."""
        ...

    def deepest_cut(self, u: Array, levels: Array, accuracy: float) -> DeepestCut:
        """The most violated constraint at u, where the epigraph variables v have the values `levels`."""
        ...

    def cut_at(self, point: Array) -> CuttingSurface | Sequence[ConicCuts]:
        """The cut at the point of a `DeepestCut`; in conic form, if it has one."""
        ...


S = TypeVar("S", bound=Mergeable)


class LocalProblem(Protocol[S]):
    """What an agent starts with. It becomes a program once the agents' summaries have been merged."""

    def summary(self) -> S:
        """What the agents add up before solving, so that all scale the problem alike."""
        ...

    def program(self, total: S, most_terms: int | None = None, as_given: bool = False) -> PaperProgram:
        """With its terms summed into at most so many groups. `as_given` keeps the user's coordinates."""
        ...


@dataclass(frozen=True)
class CostSummary:
    """The summary of a user's semi-infinite program: how much the cost varies, and the most that it can be."""

    about: ClassVar = "Sizes"
    scale: float
    greatest: float

    def merge(self, other: "CostSummary") -> "CostSummary":
        return CostSummary(self.scale + other.scale, self.greatest + other.greatest)
