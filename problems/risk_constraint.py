"""A program whose cost has become a constraint, such as the CVaR form of a chance constraint."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from ..common.arrays import EPSILON, Array
from .sets import Polytope, box_minimum
from .sip import FEASIBLE, HARD, AffineScaling, LocalisationSet, OracleResult, Planes, Program, RoundingLevel


class RiskConstrainedProgram:
    """Minimise cost @ x while the sum of another program's terms is at most zero.

    Its variables are that program's, and then an allowance for each term. Each term must stay within its
    allowance, and the allowances must sum to at most zero.
    """

    term_count = 1
    constrained = True

    def __init__(self, inner: Program, cost: Array) -> None:
        self.inner, self.shared_size, self.certified = inner, inner.shared_size, inner.certified
        self.has_rays = inner.has_rays
        self.domain = self._with_allowances(inner.domain)
        self.slope = np.pad(cost, (0, inner.shared_size - len(cost)))
        self.least_cost = box_minimum(self.slope, inner.domain.lower, inner.domain.upper)
        self.greatest_cost = -box_minimum(-self.slope, inner.domain.lower, inner.domain.upper)

    @cached_property
    def scaling(self) -> AffineScaling:
        inner, count = self.inner.scaling, self.inner.term_count
        basis = np.eye(self.domain.size) * inner.scale / count
        basis[: self.shared_size, : self.shared_size] = inner.basis
        return AffineScaling(
            np.pad(inner.start, (0, count)), basis, float(np.linalg.norm(self.slope @ inner.basis)) or 1.0
        )

    @cached_property
    def domain_is_empty(self) -> bool:
        return self.inner.domain_is_empty

    def separate(self, u: Array, accuracy: float) -> OracleResult:
        size, count, unit = (
            self.shared_size,
            self.inner.term_count,
            self.inner.scaling.scale / (100 * self.inner.term_count),
        )
        findings = self.inner.separate(u[:size], 0.1 * accuracy * self.inner.scaling.scale / self.scaling.scale)
        slopes = np.array([np.pad(self.slope, (0, count)), np.append(np.zeros(size), np.full(count, 1 / unit))])
        known = Planes(slopes, np.zeros(2), np.array([0, HARD]))

        def lifted(planes: Planes) -> Planes:
            slopes = np.hstack([planes.slopes, -np.eye(count)[planes.terms]])
            return Planes.concatenate([known, Planes(slopes / unit, planes.offsets / unit, np.full(len(planes), HARD))])

        def surface(at: Array) -> Planes:
            return lifted(findings.surface(at[:size]))

        # A chance constraint gets no tolerance: just above zero, it could fail with certainty.
        return OracleResult(
            surface, lifted(findings.planes), float(self.slope @ u[:size]), findings.cost / unit + FEASIBLE
        )

    def alternative_points(self, y: Array, nudge: float) -> list[Array]:
        return []

    def localisation_set(self, upper_bound: float) -> LocalisationSet:
        inner = self.inner.localisation_set(0.0)
        return replace(inner, domain=self._with_allowances(inner.domain))

    def gradient_magnitudes(self, y: Array) -> Array:
        return np.zeros(self.shared_size)

    def rounding_level(self, y: Array, cost: float) -> RoundingLevel:
        return RoundingLevel(
            4 * EPSILON * float(np.abs(self.slope) @ np.abs(y[: self.shared_size])), EPSILON * self.scaling.scale
        )

    def repair(self, y: Array) -> Array:
        return np.append(self.inner.repair(y[: self.shared_size]), y[self.shared_size :])

    def is_admissible(self, y: Array) -> bool:
        return self.inner.is_admissible(y[: self.shared_size])

    def decision(self, y: Array) -> Array:
        return self.inner.decision(y)

    def _with_allowances(self, domain: Polytope) -> Polytope:
        return domain.product_with_box(np.full(self.inner.term_count, -np.inf), np.full(self.inner.term_count, np.inf))
