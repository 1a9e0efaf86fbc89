"""A program whose cost has become a constraint, such as the CVaR form of a chance constraint."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from ..arrays import EPSILON, Array
from .form import FEASIBLE, HARD, Enclosure, Findings, Frame, Planes, Program, Rounding
from .sets import Polytope, lowest


class Budgeted:
    """Minimise cost @ x while the sum of another program's terms is at most zero.

    Its variables are that program's, and then an allowance for each term. Each term must stay within its
    allowance, and the allowances must sum to at most zero.
    """

    terms = 1
    constrained = True

    def __init__(self, inner: Program, cost: Array) -> None:
        self.inner, self.shared, self.certified = inner, inner.shared, inner.certified
        self.has_rays = inner.has_rays
        self.domain = self._with_allowances(inner.domain)
        self.slope = np.pad(cost, (0, inner.shared - len(cost)))
        self.least_cost = lowest(self.slope, inner.domain.lower, inner.domain.upper)
        self.greatest_cost = -lowest(-self.slope, inner.domain.lower, inner.domain.upper)

    @cached_property
    def frame(self) -> Frame:
        inner, count = self.inner.frame, self.inner.terms
        basis = np.eye(self.domain.size) * inner.scale / count
        basis[: self.shared, : self.shared] = inner.basis
        return Frame(np.pad(inner.start, (0, count)), basis, float(np.linalg.norm(self.slope @ inner.basis)) or 1.0)

    @cached_property
    def empty(self) -> bool:
        return self.inner.empty

    def examine(self, u: Array, accuracy: float) -> Findings:
        size, count, unit = self.shared, self.inner.terms, self.inner.frame.scale / (100 * self.inner.terms)
        findings = self.inner.examine(u[:size], 0.1 * accuracy * self.inner.frame.scale / self.frame.scale)
        slopes = np.array([np.pad(self.slope, (0, count)), np.append(np.zeros(size), np.full(count, 1 / unit))])
        known = Planes(slopes, np.zeros(2), np.array([0, HARD]))

        def lifted(planes: Planes) -> Planes:
            slopes = np.hstack([planes.slopes, -np.eye(count)[planes.terms]])
            return Planes.join([known, Planes(slopes / unit, planes.offsets / unit, np.full(len(planes), HARD))])

        def surface(at: Array) -> Planes:
            return lifted(findings.surface(at[:size]))

        # A chance constraint gets no tolerance: just above zero, it could fail with certainty.
        return Findings(surface, lifted(findings.planes), float(self.slope @ u[:size]), findings.cost / unit + FEASIBLE)

    def alternatives(self, y: Array, nudge: float) -> list[Array]:
        return []

    def enclosure(self, upper_bound: float) -> Enclosure:
        inner = self.inner.enclosure(0.0)
        return replace(inner, domain=self._with_allowances(inner.domain))

    def slope_sizes(self, y: Array) -> Array:
        return np.zeros(self.shared)

    def rounding(self, y: Array, cost: float) -> Rounding:
        return Rounding(4 * EPSILON * float(np.abs(self.slope) @ np.abs(y[: self.shared])), EPSILON * self.frame.scale)

    def snap(self, y: Array) -> Array:
        return np.append(self.inner.snap(y[: self.shared]), y[self.shared :])

    def allows(self, y: Array) -> bool:
        return self.inner.allows(y[: self.shared])

    def decision(self, y: Array) -> Array:
        return self.inner.decision(y)

    def _with_allowances(self, domain: Polytope) -> Polytope:
        return domain.times(np.full(self.inner.terms, -np.inf), np.full(self.inner.terms, np.inf))
