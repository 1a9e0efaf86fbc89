"""The master problem of a central method: a convex program over a finite set of curved cuts.

The central methods of Luo and Mehrotra, which hold all the data in one program.
"""

import time
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from ...common import deadline
from ...common.arrays import Array, Mask
from ...common.errors import InfeasibleError, SolverError
from ...problems.ambiguity import RiskConstraint
from ...problems.risk_constraint import RiskConstrainedProgram
from ...problems.sip import FEASIBLE, HARD, AffineScaling, CuttingSurface, LocalProblem, OracleResult, Planes, Program
from ..bounds import ARTIFICIAL_BOUND, Bounds
from ..outcome import Limits, Outcome, Record, Status
from ..subproblems.linear import LinearModel, LpSolution

_MOST_REFINEMENTS = 3


class Master:
    """A cut is one term, or one hard constraint, at one point xi. The linear model holds its tangent planes.

    Tangents are added where a solution violates a cut, so the curvature costs no further searches.
    """

    def __init__(self, program: Program) -> None:
        self._terms, self._domain, self._retries = program.term_count, program.domain, 0
        self.model = LinearModel(program.term_count, program.domain, program.scaling)
        self._surfaces: list[CuttingSurface] = []
        self._owners = np.empty((0, 2), dtype=int)
        """For each plane: which surface it is a tangent of, and its position among that surface's planes."""

    def refocus(self, frame: AffineScaling) -> float:
        """Take up a frame of a very different scale. Gives the factor by which that changes lengths."""
        old = self.model
        if 1e-2 < (ratio := old.frame.scale / frame.scale) < 1e2:
            return 1.0
        self.model, self._retries = LinearModel(self._terms, self._domain, frame), self.retries
        self.model.add(old.planes)
        return ratio**0.5

    @property
    def retries(self) -> int:
        return self._retries + self.model.retries

    @property
    def cuts(self) -> int:
        return len(np.unique(self._owners, axis=0))

    @property
    def searches(self) -> int:
        return len(self._surfaces)

    @property
    def births(self) -> np.ndarray:
        """For each plane, the number of the search that found its cut."""
        return self._owners[:, 0]

    def cost(self, u: Array) -> float:
        return float(self.model.planes.term_maxima(u, self._terms).sum())

    def excess(self, planes: Planes, u: Array) -> Array:
        """How far each plane lies above its term's level at u, or for a hard plane above zero."""
        return planes.at(u) - self.model.planes.term_maxima(u, self._terms)[planes.terms]

    def add(self, findings: OracleResult, u: Array, slack: float) -> None:
        """Add the cuts that u violates: the hard ones at all, the others by more than their share of `slack`."""
        positions = np.flatnonzero(self._violated(findings.planes, u, slack))
        self._enter(
            findings.planes[positions],
            np.column_stack([np.full_like(positions, len(self._surfaces)), positions]),
        )
        self._surfaces.append(findings.surface)

    def is_cut_off(self, findings: OracleResult, u: Array) -> bool:
        """Whether u breaks one of the hard cuts found."""
        return bool(self._violated(findings.planes[findings.planes.terms == HARD], u, 0.0).any())

    def drop(self, unwanted: Mask) -> None:
        self.model.drop(unwanted)
        self._owners = self._owners[~unwanted]

    def solve(self, linear: Callable[[], LpSolution], slack: float) -> LpSolution:
        """Repeat a linear solve, with more tangents each time, until its point about meets the curved cuts."""
        vertex = linear()
        for _ in range(_MOST_REFINEMENTS):
            owners = np.unique(self._owners, axis=0)
            groups = [(birth, owners[owners[:, 0] == birth, 1]) for birth in np.unique(owners[:, 0])]
            tangents = Planes.concatenate([self._surfaces[birth](vertex.u)[positions] for birth, positions in groups])
            excess = np.where(self._violated(tangents, vertex.u, slack), self.excess(tangents, vertex.u), 0.0)
            chosen = tangents.highest(vertex.u) & (excess > 0)
            if excess[chosen].sum() <= slack and not chosen[tangents.terms == HARD].any():
                break
            self._enter(tangents[chosen], owners[chosen])
            vertex = linear()
        return vertex

    def _violated(self, planes: Planes, u: Array, slack: float) -> Mask:
        return self.excess(planes, u) > np.where(planes.terms == HARD, FEASIBLE / 2, slack / self._terms)

    def _enter(self, planes: Planes, owners: np.ndarray) -> None:
        self.model.add(planes)
        self._owners = np.vstack([self._owners, owners])


_MOST_TERMS = 400
"""Beyond this many samples, groups of them share a cut."""
_MOST_ALLOWANCES = 40
"""Each term of a constraint adds a variable to the master problem."""
_MOST_ROUNDS, _SHORT_RUN = 2000, 20
_SHARES = (0.5, 0.9, 0.1, 0.999)


def central_program(share: LocalProblem[Any], aim: RiskConstraint | None) -> Program:
    if aim:
        return RiskConstrainedProgram(share.program(share.summary(), _MOST_ALLOWANCES, as_given=True), aim.cost)
    return share.program(share.summary(), _MOST_TERMS)


class CuttingMethod(ABC):
    """Solve a master problem over the cuts so far, search for the worst case at its solution, and repeat.

    The master is kept within reach of the best point, because with few cuts its solution can be absurdly
    far away. The reach grows whenever it is what holds the method back.
    """

    def __init__(self, program: Program, limits: Limits) -> None:
        self._program, self._limits = program, limits
        self._master, self._bounds = Master(program), Bounds(program, limits.tolerance)
        self.trace: list[Record] = []
        self._near, self._reach = program.domain.clip(program.scaling.start), 1.0
        self._hope = program.scaling.scale
        """How far the master's last point lay below the upper bound."""
        self.oracle_seconds = self.master_seconds = 0.0

    def start_from(self, u: Array, cost: float) -> None:
        """A point that another method found, and a proven bound on its decision's cost."""
        self._bounds.offer(u, cost)

    def run(self, observe: Callable[[Record], None] = lambda record: None) -> Outcome:
        with deadline.limit(self._limits.seconds):
            try:
                return self.outcome(self._iterate(observe))
            except InfeasibleError:
                return self.outcome(
                    Status.INFEASIBLE if self._bounds.rule_out(self._master.model.planes) else Status.FAILED
                )
            except (SolverError, np.linalg.LinAlgError):
                return self.outcome(Status.TIME_LIMIT if deadline.has_passed() else Status.FAILED)

    def _iterate(self, observe: Callable[[Record], None]) -> Status:
        program, master, bounds, trace = self._program, self._master, self._bounds, self.trace
        given, last = bounds.best, self._near
        self._search(last)
        if given is not None:
            self._search(last := given)
        while not (status := bounds.verdict(bounds.lower)) and len(trace) < (self._limits.rounds or _MOST_ROUNDS):
            if bounds.stalled(bounds.lower):
                return Status.FAILED
            if deadline.has_passed():
                return Status.TIME_LIMIT
            vertex = self._solve_master()
            before, cost = bounds.upper, master.cost(vertex.u)
            self._hope = before - cost if bounds.best is not None else self._hope / 2
            violation = self._search(vertex.u)
            if bounds.best is not None and bounds.upper == before and np.allclose(vertex.u, last, 1e-7, 0):
                # Its cut is too steep or too shallow for the solver to heed. One from further in may not be.
                share = _SHARES[len(trace) % len(_SHARES)]
                self._search(bounds.best + share * (vertex.u - bounds.best))
            last = vertex.u
            self._adjust_reach(vertex, before - bounds.upper)
            x = program.decision(vertex.u)
            trace.append(Record(len(trace) + 1, x, cost, master.cuts, violation, np.nan, bounds.upper, bounds.lower))
            observe(trace[-1])
        return status or Status.ROUND_LIMIT

    def outcome(self, status: Status) -> Outcome:
        master = self._master
        return replace(self._bounds.outcome(status), cuts=master.cuts, retries=master.retries, trace=self.trace)

    @property
    def _slack(self) -> float:
        return max(min(self._hope, self._bounds.gap), self._bounds.allowed_gap) / 4

    def _search(self, u: Array) -> float:
        """Offer u as a solution, add the cuts that it violates, and return a bound on its violation."""
        started, u = time.perf_counter(), self._program.repair(u)
        findings = self._program.separate(u, self._slack / 5)
        if findings.upper_bound == np.inf and not self._master.is_cut_off(findings, u):
            findings = self._program.separate(u, self._bounds.allowed_gap / 100)  # Only the search was too rough.
        violation, cost = max(findings.cost - self._master.cost(u), findings.violation), findings.upper_bound
        if not self._program.certified:  # Earlier cuts may know of worse points than this search has found.
            cost = max(cost, self._master.cost(u))
            if (best := self._bounds.best) is not None:
                self._bounds.upper = max(self._bounds.upper, self._master.cost(best))
        self._bounds.review(self._bounds.lower)
        if self._program.is_admissible(u):
            self._bounds.offer_found(u, cost, self._bounds.lower)
        self._near = u if self._bounds.best is None else self._bounds.best
        self._master.add(findings, u, self._slack / 5)
        self.oracle_seconds += time.perf_counter() - started
        return violation

    def _solve_master(self) -> LpSolution:
        started = time.perf_counter()
        self._reach *= self._master.refocus(self._bounds.lens())
        while True:
            try:
                vertex = self._master.solve(self._linear_solve, self._slack)
                break
            except InfeasibleError:
                if self._reach > 1e4 * ARTIFICIAL_BOUND:
                    raise
                self._reach *= 16
        self._bounds.prove(self._master.model.planes, self._program.term_count, vertex)
        self._after(vertex)
        self.master_seconds += time.perf_counter() - started
        return vertex

    def _adjust_reach(self, vertex: LpSolution, gain: float) -> None:
        # In a long run, the optimum lies along a narrow valley. It takes many cuts to find the way, and a wide reach.
        valley = len(self.trace) > _SHORT_RUN
        if vertex.at_trust_boundary and (gain > self._hope * (not valley) / 2 or self._hope < self._bounds.allowed_gap):
            self._reach = min(3 * self._reach, 100 * (ARTIFICIAL_BOUND + 10 * self._bounds.distance))
        elif gain <= 0 and self._hope > 10 * self._bounds.allowed_gap and not self._program.constrained:
            self._reach /= 1.5 ** (min(3 / self._program.shared_size, 1) if valley else 1)

    @abstractmethod
    def _linear_solve(self) -> LpSolution: ...

    @abstractmethod
    def _after(self, vertex: LpSolution) -> None:
        """Learn from the master's solution."""


class Exchange(CuttingMethod):
    """Algorithm 1: minimise the cost over the cuts, and keep them all.

    Its points approach hard constraints from outside, so the master stays a little way inside its cuts.
    That costs a fraction of the tolerance, and lets the method end on a feasible point.
    """

    _depth = 0.0

    def _linear_solve(self) -> LpSolution:
        model, region = self._master.model, self._bounds.region().domain
        try:
            return model.minimise(region, self._near, self._reach, self._depth)
        except InfeasibleError:
            if not self._depth:
                raise
            return model.minimise(region, self._near, self._reach)

    def _after(self, vertex: LpSolution) -> None:
        self._depth = 0.3 * self._bounds.allowed_gap / max(vertex.depth_dual, 300 * self._bounds.allowed_gap)


class CentralCuttingSurface(CuttingMethod):
    """Algorithm 2: take the point deepest inside the cuts and below the best cost, and drop stale cuts.

    A cut is stale once it is slack and the depth has shrunk by a fixed factor (alpha) since it was found.
    """

    _SHRINKAGE = 8.0

    def __init__(self, program: Program, limits: Limits) -> None:
        super().__init__(program, limits)
        self._depths = [0.0]

    def _linear_solve(self) -> LpSolution:
        program, bounds = self._program, self._bounds
        strictly_above = min(program.greatest_cost, ARTIFICIAL_BOUND * program.scaling.scale) + program.scaling.scale
        ceiling = strictly_above if bounds.best is None else bounds.upper
        return self._master.model.maximise_depth(bounds.region().domain, self._near, self._reach, ceiling)

    def _after(self, vertex: LpSolution) -> None:
        self._depths += [self._depths[-1]] * (self._master.searches - len(self._depths)) + [vertex.depth]
        if vertex.depth > 0:
            planes, scale = self._master.model.planes, self._master.model.frame.scale
            slack = self._master.excess(planes, vertex.u) < -vertex.depth * scale / self._program.term_count
            stale = np.array(self._depths)[self._master.births] >= self._SHRINKAGE * vertex.depth
            self._master.drop(stale & (vertex.weights <= 0) & (slack | (planes.terms == HARD)))
