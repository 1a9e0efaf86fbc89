"""A user's semi-infinite program in the common form (Algorithm 1 of Cherukuri et al.)."""

from collections.abc import Callable, Sequence
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np

from ..common import work
from ..common.arrays import EPSILON, Array, Indices
from ..common.errors import InputError
from ..problems.losses.expressions import CustomFunction, interior_start, trial_points
from ..problems.sets import Polytope, is_empty, project, repair_point
from ..problems.sip import (
    FEASIBLE,
    HARD,
    AffineScaling,
    CuttingSurface,
    DeepestCut,
    ForAll,
    LocalisationSet,
    OracleResult,
    Planes,
    RoundingLevel,
    SemiInfinite,
    Sizes,
)
from .custom import black_box, concave
from .custom.inner_problem import Incumbents, InnerProblem

_NO_POINT = np.zeros((1, 0))
_MOST_CORNERS = 2**10


class _Constraint:
    def __init__(self, given: ForAll, name: str, shared: int, private: slice, domain: Polytope) -> None:
        def scaled(u: Any, t: Any) -> Any:
            made = given.function(u[:shared], _part(u, private), t)
            pieces = made if isinstance(made, list | tuple) else [made]
            return made if self._unit == 1 else [piece / self._unit for piece in pieces]

        self._unit, self.function = 1.0, CustomFunction(scaled, name, domain)
        self._goal = InnerProblem.over(_box(given.lower, given.upper, f"{name}'s box"))
        box, constant = self._goal.support, given.lipschitz
        self._lipschitz: Callable[[Array], float] | None = None
        if constant is not None:
            self._lipschitz = lambda u: (
                float(constant(u[:shared], u[private]) if callable(constant) else constant) / self._unit
            )
        self.function.require_convex(np.linspace(box.lower, box.upper, 7))
        self._unit = _unit(self.function, np.linspace(box.lower, box.upper, 7))
        self._concave = self.function.is_concave_in_points(box.size)
        self.certified = self._concave or constant is not None
        if constant is not None and not self._concave and box.size > black_box.MOST_DIMENSIONS:
            raise InputError(f"{name}: {black_box.TOO_MANY_DIMENSIONS}")

    def search(self, u: Array, accuracy: float | None) -> Incumbents:
        """To the given accuracy, or else far enough to prove the constraint or to find a good cut."""
        work.count_subproblem(len(u))

        def enough(best: Array) -> Array:
            return best + accuracy if accuracy else np.maximum(20 * best, 0.0)

        if self._concave:
            return concave.maximise(self.function, u, self._goal, enough)
        if not self._lipschitz:
            return black_box.multi_start(self.function, u, self._goal)
        return black_box.branch_and_bound(self.function, u, self._goal, self._lipschitz(u), enough)

    def cut(self, point: Array) -> CuttingSurface:
        return lambda u: _below(u, *self.function.tangents(u, point), np.array([HARD]))


class LocalSip:
    """One agent's share, or for a central method those of all agents, whose z then follow one another."""

    def __init__(self, decision: Polytope, parts: Sequence[tuple[int, SemiInfinite]]) -> None:
        self.shared, self.domain, slices = decision.size, decision, []
        for agent, part in parts:
            box = _box(*part.private, f"agent {agent}'s private bounds")
            slices.append(slice(self.domain.size, self.domain.size + box.size))
            self.domain = self.domain.product_with_box(box.lower, box.upper)
        self.costs: list[CustomFunction] = []
        self.constraints: list[_Constraint] = []
        for (agent, part), private in zip(parts, slices, strict=True):
            cost = CustomFunction(
                lambda u, _, part=part, private=private: part.cost(u[: self.shared], _part(u, private)),
                f"agent {agent}'s cost",
                self.domain,
            )
            cost.require_convex(_NO_POINT)
            self.costs.append(cost)
            for index, given in enumerate(part.constraints):
                name = f"agent {agent}'s constraint {index}"
                self.constraints.append(_Constraint(given, name, self.shared, private, self.domain))

    def summary(self) -> Sizes:
        domain, (start, steps) = self.domain, interior_start(self.domain)
        around = [self._cost(domain.clip(start + sign * step)) for step in 0.9 * np.diag(steps) for sign in (1, -1)]
        return Sizes(float(np.mean(np.abs(np.subtract(around, self._cost(start))))), self._greatest_cost())

    def _cost(self, u: Array) -> float:
        return sum(float(cost.values(u, _NO_POINT)[0]) for cost in self.costs)

    def _greatest_cost(self) -> float:
        """A convex function is greatest at a corner."""
        if not self.domain.has_finite_box or 2**self.domain.size > _MOST_CORNERS:
            return np.inf
        try:
            with np.errstate(all="ignore"):
                return max(
                    map(self._cost, np.array(list(product(*zip(self.domain.lower, self.domain.upper, strict=True)))))
                )
        except InputError:
            return np.inf

    def program(self, total: Sizes, most_terms: int | None = None, as_given: bool = False) -> "SipProgram":
        return SipProgram(self, total)


class SipProgram:
    constrained = True
    least_cost = -np.inf
    weight = 1.0
    has_rays = False

    def __init__(self, share: LocalSip, total: Sizes) -> None:
        self._costs, self._constraints = share.costs, share.constraints
        self.shared_size, self.domain, self.term_count = share.shared, share.domain, len(share.costs)
        self._scale, self.greatest_cost = total.scale or 1.0, total.greatest
        self.certified = all(constraint.certified for constraint in share.constraints)

    @cached_property
    def scaling(self) -> AffineScaling:
        start, steps = interior_start(self.domain)
        return AffineScaling(project(self.domain, start, np.diag(steps)), np.diag(steps), self._scale)

    @cached_property
    def domain_is_empty(self) -> bool:
        return not self.is_admissible(self.scaling.start[: self.shared_size]) and is_empty(self.domain)

    def initial_planes(self, u: Array) -> Planes:
        values, slopes = map(np.concatenate, zip(*(cost.tangents(u, _NO_POINT) for cost in self._costs), strict=True))
        return _below(u, values, slopes, np.arange(self.term_count))

    def separate(self, u: Array, accuracy: float) -> OracleResult:
        peaks = [constraint.search(u, None) for constraint in self._constraints]
        cuts = [
            self.initial_planes,
            *(constraint.cut(peak.points) for constraint, peak in zip(self._constraints, peaks, strict=True)),
        ]

        def surface(at: Array) -> Planes:
            return Planes.concatenate([cut(at) for cut in cuts])

        planes = surface(u)
        costs = planes[np.arange(self.term_count)]
        cost = float((costs.at(u) + 2 * _cancellation(u, costs.slopes)).sum())
        return OracleResult(
            surface, planes, cost, max((float(peak.upper_bounds[0]) for peak in peaks), default=-np.inf)
        )

    def deepest_cut(self, u: Array, levels: Array, accuracy: float) -> DeepestCut:
        if not (peaks := [constraint.search(u, accuracy) for constraint in self._constraints]):
            return DeepestCut(np.empty(0), -np.inf, 0.0)
        worst, ceiling = int(np.argmax([peak.values[0] for peak in peaks])), max(peak.upper_bounds[0] for peak in peaks)
        return DeepestCut(np.append(peaks[worst].points, worst), float(peaks[worst].values[0]), float(ceiling))

    def cut_at(self, point: Array) -> CuttingSurface:
        return self._constraints[int(point[-1])].cut(point[None, :-1])

    def alternative_points(self, y: Array, nudge: float) -> list[Array]:
        return []

    def localisation_set(self, upper_bound: float) -> LocalisationSet:
        return LocalisationSet(self.domain)

    def gradient_magnitudes(self, y: Array) -> Array:
        return np.zeros(self.shared_size)

    def rounding_level(self, y: Array, cost: float) -> RoundingLevel:
        """Constraints count as met up to FEASIBLE, and nothing finer than that can be told."""
        return RoundingLevel(4 * EPSILON * abs(cost), FEASIBLE * min(self._scale, 1.0))

    def repair(self, y: Array) -> Array:
        shared = repair_point(
            self.domain.leading(self.shared_size), y[: self.shared_size], self.scaling.leading(self.shared_size).basis
        )
        return np.append(shared, y[self.shared_size :])

    def is_admissible(self, y: Array) -> bool:
        return bool(self.domain.leading(len(y)).contains(y))

    def decision(self, y: Array) -> Array:
        return y[: self.shared_size]


def _cancellation(u: Array, slopes: Array) -> Array:
    return 2 * EPSILON * np.abs(slopes) @ np.abs(u)


def _below(u: Array, values: Array, slopes: Array, terms: Indices) -> Planes:
    """Tangent planes, less the rounding of their offsets. It is large for one that is made far away."""
    return Planes.through(u, values - _cancellation(u, slopes), slopes, terms)


def _unit(function: CustomFunction, points: Array) -> float:
    """A constraint counts as met up to FEASIBLE in this unit, which is one unless its values are tiny."""
    size = max(float(np.abs(function.values(u, points)).max()) for u in trial_points(function.domain))
    return size if 0 < size < 1e-3 else 1.0


def _part(u: Array, private: slice) -> Array:
    """CVXPY has no empty vectors."""
    return u[private] if private.stop > private.start else np.empty(0)


def _box(lower: object, upper: object, name: str) -> Polytope:
    try:
        box = Polytope.box(*np.broadcast_arrays(*(np.atleast_1d(np.asarray(end, float)) for end in (lower, upper))))
    except (TypeError, ValueError) as error:
        raise InputError(f"{name}: the lower and upper bounds must be numbers, or lists of one length.") from error
    if box.lower.ndim > 1 or not box.has_finite_box or (box.lower > box.upper).any():
        raise InputError(f"{name}: the bounds must be finite, and no lower one above its upper one.")
    return box
