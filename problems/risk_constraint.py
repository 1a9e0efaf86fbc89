"""A program whose cost has become a constraint, such as the CVaR form of a chance constraint.

With g_1, ..., g_T the cost terms of an inner program in y, and an epigraph variable a_j for each:

    minimise    cost @ x
    subject to  g_j(y, xi) <= a_j   for all xi,
                a_1 + ... + a_T <= 0.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..common.arrays import EPSILON, Array
from .sets import Polytope, box_minimum
from .sip import FEASIBLE, HARD, AffineScaling, LocalisationSet, OracleResult, Planes, Program, RoundingLevel


@dataclass(frozen=True)
class RiskConstraint:
    """Turns a robust problem into a constraint: minimise cost @ x while the worst case is at most zero.

    With a tail of alpha that is the CVaR form of a chance constraint. The other forms replace the CVaR.
    """

    cost: Array
    form: str = "cvar"
    margin: float = 0.0
    """For the scenario form, how far below zero every sample must keep the constraint."""


class RiskConstrainedProgram(Program):
    """Its variables are u = (y, a). Its one cost term is linear, and all else is a hard constraint."""

    term_count = 1
    constrained = True

    def __init__(self, inner: Program, cost: Array) -> None:
        self.inner = inner
        self.shared_size = inner.shared_size
        self.certified = inner.certified
        self.has_rays = inner.has_rays
        self.domain = self._with_epigraph_variables(inner.domain)
        self.slope = np.pad(cost, (0, inner.shared_size - len(cost)))
        self.least_cost = box_minimum(self.slope, inner.domain.lower, inner.domain.upper)
        self.greatest_cost = -box_minimum(-self.slope, inner.domain.lower, inner.domain.upper)

    @cached_property
    def scaling(self) -> AffineScaling:
        inner = self.inner.scaling
        count = self.inner.term_count
        basis = np.eye(self.domain.size) * inner.scale / count
        basis[: self.shared_size, : self.shared_size] = inner.basis
        scale = float(np.linalg.norm(self.slope @ inner.basis)) or 1.0
        return AffineScaling(np.pad(inner.start, (0, count)), basis, scale)

    @cached_property
    def domain_is_empty(self) -> bool:
        return self.inner.domain_is_empty

    def separate(self, u: Array, accuracy: float) -> OracleResult:
        size = self.shared_size
        count = self.inner.term_count
        unit = self.inner.scaling.scale / (100 * count)  # Of the hard constraints.
        inner = self.inner.separate(u[:size], 0.1 * accuracy * self.inner.scaling.scale / self.scaling.scale)

        objective = np.pad(self.slope, (0, count))
        sum_of_terms = np.append(np.zeros(size), np.full(count, 1 / unit))
        fixed = Planes(np.array([objective, sum_of_terms]), np.zeros(2), np.array([0, HARD]))

        def lifted(planes: Planes) -> Planes:
            """Each plane below g_j gives the hard constraint  plane - a_j <= 0."""
            slopes = np.hstack([planes.slopes, -np.eye(count)[planes.terms]])
            return Planes.concatenate([fixed, Planes(slopes / unit, planes.offsets / unit, np.full(len(planes), HARD))])

        def surface(at: Array) -> Planes:
            return lifted(inner.surface(at[:size]))

        # A chance constraint gets no tolerance: just above zero, it could fail with certainty.
        violation = inner.cost / unit + FEASIBLE
        return OracleResult(surface, lifted(inner.planes), float(self.slope @ u[:size]), violation)

    def localisation_set(self, upper_bound: float) -> LocalisationSet:
        inner = self.inner.localisation_set(0.0)
        return replace(inner, domain=self._with_epigraph_variables(inner.domain))

    def rounding_level(self, y: Array, cost: float) -> RoundingLevel:
        evaluation = 4 * EPSILON * float(np.abs(self.slope) @ np.abs(y[: self.shared_size]))
        return RoundingLevel(evaluation, EPSILON * self.scaling.scale)

    def repair(self, y: Array) -> Array:
        return np.append(self.inner.repair(y[: self.shared_size]), y[self.shared_size :])

    def is_admissible(self, y: Array) -> bool:
        return self.inner.is_admissible(y[: self.shared_size])

    def decision(self, y: Array) -> Array:
        return self.inner.decision(y)

    def _with_epigraph_variables(self, domain: Polytope) -> Polytope:
        return domain.product_with_box(np.full(self.inner.term_count, -np.inf), np.full(self.inner.term_count, np.inf))
