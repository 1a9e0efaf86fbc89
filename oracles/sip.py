"""A user's semi-infinite program in the common form (Algorithm 1 of Cherukuri et al.).

    minimise cost(y, z)   subject to   g_j(y, z, t) <= 0   for all t in a box, and each constraint j

To separate u = (y, z) is to maximise each g_j over its box. The maximiser t gives the cut g_j(u, t) <= 0, and an upper
bound of at most FEASIBLE on every maximum proves u feasible, and so makes its cost an upper bound on the optimum.
"""

from collections.abc import Sequence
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
    CostSummary,
    CuttingSurface,
    DeepestCut,
    ForAll,
    LocalisationSet,
    OracleResult,
    PaperProgram,
    Planes,
    RoundingLevel,
    SemiInfinite,
)
from .custom import concave, oracle
from .custom.inner_problem import Incumbents, InnerProblem

_NO_POINT = np.zeros((1, 0))
"""A cost is a custom function of no uncertainty."""
_MAX_CORNERS = 2**10


class LocalSip:
    """One agent's cost and constraints; or for a central method those of all agents, whose z follow one another."""

    def __init__(self, decision: Polytope, parts: Sequence[tuple[int, SemiInfinite]]) -> None:
        self.shared_size = decision.size
        self.domain = decision
        private_slices = []
        for agent, part in parts:
            box = _checked_box(*part.private, f"agent {agent}'s private bounds")
            private_slices.append(slice(self.domain.size, self.domain.size + box.size))
            self.domain = self.domain.product_with_box(box.lower, box.upper)

        self.costs: list[CustomFunction] = []
        self.constraints: list[_Constraint] = []
        for (agent, part), private in zip(parts, private_slices, strict=True):
            self.costs.append(self._cost_function(part, f"agent {agent}'s cost", private))
            for index, given in enumerate(part.constraints):
                name = f"agent {agent}'s constraint {index}"
                self.constraints.append(_Constraint(given, name, self.shared_size, private, self.domain))

    def _cost_function(self, part: SemiInfinite, name: str, private: slice) -> CustomFunction:
        cost = CustomFunction(lambda u, _: part.cost(*_split(u, self.shared_size, private)), name, self.domain)
        cost.require_convex(_NO_POINT)
        return cost

    def summary(self) -> CostSummary:
        start, steps = interior_start(self.domain)
        neighbours = [self.domain.clip(start + sign * step) for step in 0.9 * np.diag(steps) for sign in (1, -1)]
        changes = np.subtract([self._cost(u) for u in neighbours], self._cost(start))
        return CostSummary(float(np.mean(np.abs(changes))), self._greatest_cost())

    def _cost(self, u: Array) -> float:
        return sum(float(cost.values(u, _NO_POINT)[0]) for cost in self.costs)

    def _greatest_cost(self) -> float:
        """A convex function on a box is greatest at a corner."""
        domain = self.domain
        if not domain.has_finite_box or 2**domain.size > _MAX_CORNERS:
            return np.inf
        corners = np.array(list(product(*zip(domain.lower, domain.upper, strict=True))))
        try:
            with np.errstate(all="ignore"):
                return max(map(self._cost, corners))
        except InputError:
            return np.inf

    def program(self, total: CostSummary, most_terms: int | None = None, as_given: bool = False) -> "SipProgram":
        return SipProgram(self, total)


class SipProgram(PaperProgram):
    """It has a term for each cost."""

    constrained = True
    least_cost = -np.inf
    weight = 1.0
    has_rays = False

    def __init__(self, local_problem: LocalSip, total: CostSummary) -> None:
        self._costs = local_problem.costs
        self._constraints = local_problem.constraints
        self._scale = total.scale or 1.0
        self.shared_size = local_problem.shared_size
        self.domain = local_problem.domain
        self.term_count = len(self._costs)
        self.greatest_cost = total.greatest
        self.certified = all(constraint.certified for constraint in self._constraints)

    # The variables

    @cached_property
    def scaling(self) -> AffineScaling:
        start, steps = interior_start(self.domain)
        return AffineScaling(project(self.domain, start, np.diag(steps)), np.diag(steps), self._scale)

    @cached_property
    def domain_is_empty(self) -> bool:
        return not self.is_admissible(self.scaling.start[: self.shared_size]) and is_empty(self.domain)

    def decision(self, y: Array) -> Array:
        return y[: self.shared_size]

    def is_admissible(self, y: Array) -> bool:
        return bool(self.domain.leading(len(y)).contains(y))

    def repair(self, y: Array) -> Array:
        size = self.shared_size
        shared = repair_point(self.domain.leading(size), y[:size], self.scaling.leading(size).basis)
        return np.append(shared, y[size:])

    def localisation_set(self, upper_bound: float) -> LocalisationSet:
        return LocalisationSet(self.domain)

    def rounding_level(self, y: Array, cost: float) -> RoundingLevel:
        """Constraints count as met up to FEASIBLE, and nothing finer than that can be told."""
        return RoundingLevel(4 * EPSILON * abs(cost), FEASIBLE * min(self._scale, 1.0))

    # Separation

    def separate(self, u: Array, accuracy: float) -> OracleResult:
        maxima = [constraint.maximise(u, None) for constraint in self._constraints]
        cuts: list[CuttingSurface] = [self.initial_planes]
        cuts += [constraint.cut(found.points) for constraint, found in zip(self._constraints, maxima, strict=True)]

        def surface(at: Array) -> Planes:
            return Planes.concatenate([cut(at) for cut in cuts])

        planes = surface(u)
        # The planes were lowered by their rounding error, so twice that error makes their value an upper bound.
        cost_planes = planes[np.arange(self.term_count)]
        cost = float((cost_planes.at(u) + 2 * _offset_error(u, cost_planes.slopes)).sum())
        violation = max((float(found.upper_bounds[0]) for found in maxima), default=-np.inf)
        return OracleResult(surface, planes, cost, violation)

    def initial_planes(self, u: Array) -> Planes:
        values, slopes = zip(*(cost.tangents(u, _NO_POINT) for cost in self._costs), strict=True)
        return _safe_planes(u, np.concatenate(values), np.concatenate(slopes), np.arange(self.term_count))

    def deepest_cut(self, u: Array, levels: Array, accuracy: float) -> DeepestCut:
        """The maximiser t of the most violated constraint, followed by that constraint's number."""
        maxima = [constraint.maximise(u, accuracy) for constraint in self._constraints]
        if not maxima:
            return DeepestCut(np.empty(0), -np.inf, 0.0)
        worst = int(np.argmax([found.values[0] for found in maxima]))
        upper_bound = max(found.upper_bounds[0] for found in maxima)
        return DeepestCut(np.append(maxima[worst].points, worst), float(maxima[worst].values[0]), float(upper_bound))

    def cut_at(self, point: Array) -> CuttingSurface:
        return self._constraints[int(point[-1])].cut(point[None, :-1])


class _Constraint:
    """One `ForAll`, as a function of u and t, with its oracle."""

    def __init__(self, given: ForAll, name: str, shared_size: int, private: slice, domain: Polytope) -> None:
        self._given = given
        self._shared_size = shared_size
        self._private = private
        self._unit = 1.0
        """The constraint counts as met up to FEASIBLE in this unit, which is one unless its values are tiny."""
        self._function = CustomFunction(self._scaled, name, domain)
        box = _checked_box(given.lower, given.upper, f"{name}'s box")
        self._inner = InnerProblem.over(box)

        diagonal = np.linspace(box.lower, box.upper, 7)
        self._function.require_convex(diagonal)
        size = max(float(np.abs(self._function.values(u, diagonal)).max()) for u in trial_points(domain))
        if 0 < size < 1e-3:
            self._unit = size

        self._is_concave = self._function.is_concave_in_points(box.size)
        self.certified = self._is_concave or given.lipschitz is not None
        if given.lipschitz is not None and not self._is_concave and box.size > oracle.MAX_DIMENSIONS:
            raise InputError(f"{name}: {oracle.TOO_MANY_DIMENSIONS}")

    def _scaled(self, u: Any, t: Any) -> Any:
        value = self._given.function(*_split(u, self._shared_size, self._private), t)
        if self._unit == 1:
            return value
        pieces = value if isinstance(value, list | tuple) else [value]
        return [piece / self._unit for piece in pieces]

    def maximise(self, u: Array, accuracy: float | None) -> Incumbents:
        """To the given accuracy; or without one, until u is proven feasible or 1/20 of its violation is found."""
        work.count_subproblem(len(u))

        def target(best: Array) -> Array:
            return best + accuracy if accuracy else np.maximum(20 * best, 0.0)

        if self._is_concave:
            return concave.maximise(self._function, u, self._inner, target)
        lipschitz = self._given.lipschitz
        if lipschitz is None:
            return oracle.multi_start(self._function, u, self._inner)
        if callable(lipschitz):
            lipschitz = lipschitz(u[: self._shared_size], u[self._private])
        return oracle.branch_and_bound(self._function, u, self._inner, float(lipschitz) / self._unit, target)

    def cut(self, t: Array) -> CuttingSurface:
        return lambda u: _safe_planes(u, *self._function.tangents(u, t), np.array([HARD]))


def _split(u: Any, shared_size: int, private: slice) -> tuple[Any, Any]:
    """(y, z). CVXPY has no empty vectors, so an empty z is an array."""
    return u[:shared_size], u[private] if private.stop > private.start else np.empty(0)


def _offset_error(u: Array, slopes: Array) -> Array:
    """The rounding error of value - slope @ u. It is large for a plane that is made far from the origin."""
    return 2 * EPSILON * np.abs(slopes) @ np.abs(u)


def _safe_planes(u: Array, values: Array, slopes: Array, terms: Indices) -> Planes:
    """Tangent planes, lowered by the rounding error of their offsets."""
    return Planes.through(u, values - _offset_error(u, slopes), slopes, terms)


def _checked_box(lower: object, upper: object, name: str) -> Polytope:
    try:
        ends = [np.atleast_1d(np.asarray(end, float)) for end in (lower, upper)]
        box = Polytope.box(*np.broadcast_arrays(*ends))
    except (TypeError, ValueError) as error:
        raise InputError(f"{name}: the lower and upper bounds must be numbers, or lists of one length.") from error
    if box.lower.ndim > 1 or not box.has_finite_box or (box.lower > box.upper).any():
        raise InputError(f"{name}: the bounds must be finite, and no lower one above its upper one.")
    return box
