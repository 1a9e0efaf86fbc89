"""The shared variables u = (x, thresholds, prices), the groups, and the cuts that the master has of them."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from scipy import sparse

from ...common.arrays import Array, Indices, Mask
from ...common.matrices import Entries, Segments
from ...problems.model import Model, Sparse
from ...problems.sets import Polytope, repair_point
from .cuts import CutSource

HARD = -1
"""In place of a group, for a cut that is at most zero."""
_RISK_TOLERANCE = 1e-11
"""How far a row with a risk in it may be missed, as a share of the sizes of its terms."""
_LEAST_RISK = 1e-2
"""Where the cuts give a risk no terms, as at a closed site, they count as this share of its natural size."""
_ROUNDING = 1e-11
"""Of a bound, as a share of it."""
_ZERO = 1e-13
"""An entry of x below this share of its size is only a solver's rounding."""


class Cuts(NamedTuple):
    """Cut k is  slopes[k] @ u + constants[k],  and lies below the sum of its group."""

    slopes: Entries
    constants: Array
    groups: Indices

    @classmethod
    def of(cls, slopes: Sparse, constants: Array, groups: Indices) -> Self:
        return cls(Entries.of(sparse.csr_array(slopes)), constants, groups)

    @classmethod
    def empty(cls) -> Self:
        return cls.of(sparse.csr_array((0, 1)), np.empty(0), np.empty(0, dtype=int))

    def joined(self, other: "Cuts") -> "Cuts":
        slopes = Entries.joined(self.slopes, other.slopes._replace(rows=other.slopes.rows + len(self.groups)))
        return Cuts(slopes, np.append(self.constants, other.constants), np.append(self.groups, other.groups))

    def only(self, kept: Mask) -> "Cuts":
        slopes = self.slopes.where(kept[self.slopes.rows])
        slopes = slopes._replace(rows=(np.cumsum(kept) - 1)[slopes.rows])
        return Cuts(slopes, self.constants[kept], self.groups[kept])

    def at(self, u: Array) -> tuple[Array, Array]:
        """Each cut's value, and the sum of the sizes of its terms."""
        rows, columns, slopes = self.slopes
        terms, of_cut = slopes * u[columns], Segments(rows, len(self.groups))
        return of_cut.sum(terms) + self.constants, of_cut.sum(abs(terms)) + abs(self.constants)


class Candidate(NamedTuple):
    """A feasible point, whose epigraph variables are at least the risks given."""

    u: Array
    cost: float
    magnitude: float
    """The sum of the sizes of the cost's terms."""


class Layout:
    """risks = linear @ u + the sums of each term's groups."""

    def __init__(self, model: Model, sources: Sequence[CutSource], sizes: Array, start: Array) -> None:
        """`sizes` and `start` are of u."""
        self.model = model
        self.program = program = model.program
        self.sizes = sizes
        self.start = start
        terms, size, count = model.terms, program.size, len(model.terms)
        self.thresholds, self.prices = size + np.arange(count), size + count + np.arange(count)
        self.integer = np.array(program.integer, dtype=int)

        self.term_of_group = np.concatenate([np.repeat(each.term_of_part, each.groups) for each in sources])
        self.term_of_hard_plane = np.concatenate(
            [np.append(np.repeat(each.term_of_part, each.groups), each.term_of_part) for each in sources]
        )
        budgets, is_apart = np.zeros(count), np.zeros(count, dtype=bool)
        for source in sources:
            budgets[source.terms], is_apart[source.terms] = source.ball.budget, not source.is_whole
        has_tail = terms.tails < 1
        self.floors = np.where(has_tail & is_apart, 0.0, -np.inf)[self.term_of_group]
        """Of the groups' sums."""
        on_own = [sparse.diags_array(is_apart * each) for each in (1.0 * has_tail, budgets / terms.tails)]
        self.linear: Sparse = sparse.hstack([sparse.csr_array((count, size)), *on_own], format="csr")

        self.lower = np.concatenate([program.bounds[0], np.where(has_tail, -np.inf, 0.0), np.zeros(count)])
        self.upper = np.append(program.bounds[1], np.where(np.append(has_tail, budgets > 0), np.inf, 0.0))
        for bounds, sign in ((self.lower, -1), (self.upper, 1)):  # 0.1 n <= 0.3 allows 3, though 0.3 / 0.1 < 3.
            outward = sign * bounds[self.integer]
            bounds[self.integer] = sign * np.floor(outward * (1 + _ROUNDING * np.sign(outward))) + 0.0
        self._magnitudes = abs(program.A)
        is_epigraph = np.isin(np.arange(size), terms.epigraphs)
        self._has_risk: Mask = self._magnitudes @ is_epigraph > 0
        self.is_constrained: Mask = (self._magnitudes.sum(axis=0) > 0)[terms.epigraphs]
        """Marks the terms that stand in a row."""

    def cuts_of(self, planes: Array, terms: Indices, groups: Indices) -> Cuts:
        """From planes over (x, the term's own threshold, its own price, 1)."""
        slopes, size = Entries.of(sparse.csr_array(planes[:, :-1])), self.program.size
        is_own = slopes.columns >= size
        shifts = terms[slopes.rows] + (slopes.columns - size) * (len(self.thresholds) - 1)
        return Cuts(slopes._replace(columns=slopes.columns + is_own * shifts), planes[:, -1], groups)

    def group_sums(self, cuts: Cuts, u: Array) -> tuple[Array, Array, bool]:
        """The highest cut of each group, the size of that cut's terms, and whether u meets the hard cuts."""
        values, sizes = cuts.at(u)
        count = len(self.floors)
        own = np.flatnonzero((cuts.groups >= 0) & (cuts.groups < count))
        sums, sum_sizes = self.floors.copy(), np.zeros(count)
        np.maximum.at(sums, cuts.groups[own], values[own])
        highest = own[values[own] == sums[cuts.groups[own]]]
        sum_sizes[cuts.groups[highest]] = sizes[highest]
        is_missed = (cuts.groups == HARD) & (values > 1e-10 * sizes + 1e-12)
        return sums, sum_sizes, not is_missed.any()

    def by_term(self, of_groups: Array) -> Array:
        return Segments(self.term_of_group, len(self.thresholds)).sum(of_groups)

    def risk_sizes(self, cuts: Cuts, u: Array) -> Array:
        """For each term, the sum of the sizes of what the cuts add up to its risk."""
        return self.linear @ np.abs(u) + self.by_term(self.group_sums(cuts, u)[1])

    def estimate(self, cuts: Cuts, u: Array | None) -> float:
        """The cost of u if its risks are what the cuts say. It is infinite if u is then infeasible."""
        if u is None:
            return np.inf
        sums, sizes, meets_hard_cuts = self.group_sums(cuts, u)
        risk_sizes = self.linear @ np.abs(u) + self.by_term(sizes)
        found = meets_hard_cuts and self.candidate(u, self.linear @ u + self.by_term(sums), risk_sizes)
        return found.cost if found else np.inf

    def candidate(self, u: Array, risks: Array, risk_sizes: Array) -> Candidate | None:
        """An epigraph variable falls to its risk, unless an equation ties it to another variable."""
        if not np.isfinite(risks).all():
            return None
        program, epigraphs = self.program, self.model.terms.epigraphs
        for values in (risks, np.maximum(risks, u[epigraphs])):
            point = u.copy()
            point[epigraphs] = values
            x = point[: program.size]
            sizes = np.abs(x)
            sizes[epigraphs] = np.max([sizes[epigraphs], risk_sizes, _LEAST_RISK * self.sizes[epigraphs]], axis=0)
            if self._is_feasible(x, sizes):
                return Candidate(point, program.cost(x), self.cost_size(sizes))
        return None

    def cost_size(self, sizes: Array) -> float:
        program, sizes = self.program, sizes[: self.program.size]
        quadratic = sizes @ (abs(program.P) @ sizes) / 2 if program.P.nnz else 0.0
        return float(quadratic + np.abs(program.q) @ sizes + abs(program.offset))

    def _is_feasible(self, x: Array, sizes: Array) -> bool:
        program, cones = self.program, self.program.cones
        tolerances = np.where(self._has_risk, _RISK_TOLERANCE, self.model.row_tolerance)
        margins = tolerances * (self._magnitudes @ sizes + np.abs(program.b))
        slacks, linear = program.b - program.A @ x, cones.zero + cones.nonnegative
        in_cones = (
            np.linalg.norm(slacks[head + 1 : head + size]) <= slacks[head] + margins[head : head + size].sum()
            for head, size in zip(cones.heads, cones.second_order, strict=True)
        )
        return bool((slacks >= -margins)[:linear].all() and (slacks <= margins)[: cones.zero].all() and all(in_cones))

    def is_whole(self, u: Array) -> bool:
        return bool((u[self.integer] % 1 == 0).all())

    def repaired(self, u: Array) -> Array:
        """A solver's point, moved onto the integers that it nearly has, and into the rows that it nearly meets."""
        zeros = np.where(np.arange(len(u)) < self.program.size, _ZERO, 100 * _ZERO) * self.sizes
        u = np.clip(np.where(np.abs(u) < zeros, 0.0, u), self.lower, self.upper)
        whole = self.integer[np.abs(u[self.integer] - u[self.integer].round()) < 1e-9]
        u[whole] = u[whole].round()
        size = self.program.size
        if not self._polytope.contains(u[:size], self.model.row_tolerance):
            steps = self.sizes[:size].copy()
            steps[whole] = 0.0
            u[:size] = repair_point(self._polytope, u[:size], np.diag(steps))
        return u + 0.0

    @cached_property
    def _polytope(self) -> Polytope:
        """Of the linear rows that have no risk in them."""
        program, cones = self.program, self.program.cones
        is_plain = ~self._has_risk & (np.diff(program.A.indptr) > 1)
        rows = np.flatnonzero(is_plain[: cones.zero + cones.nonnegative])
        lower = np.where(rows < cones.zero, program.b[rows], -np.inf)
        box = Polytope.box(self.lower[: program.size], self.upper[: program.size])
        return box.with_rows(program.A[rows].toarray(), lower, program.b[rows])
