"""The cutting-surface methods of Luo and Mehrotra, for a semi-infinite program that holds all the data. Each round:

    u      = the solution of the master problem, which has a finite set of cuts g(., xi)
    lower  = the bound that the master's multipliers prove
    xi     = the worst case at u, from the separation oracle. It gives the next cuts.
    upper  = the oracle's bound on the cost of u, if u is feasible and that is lower

`Exchange` and `CentralCuttingSurface` differ only in the master's objective and in which cuts they keep.
"""

import time
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from ...common import deadline
from ...common.arrays import Array, Indices, Mask
from ...common.errors import InfeasibleError, SolverError
from ...problems.risk_constraint import RiskConstrainedProgram, RiskConstraint
from ...problems.sip import FEASIBLE, HARD, AffineScaling, CuttingSurface, LocalProblem, OracleResult, Planes, Program
from ..bounds import ARTIFICIAL_BOUND, Bounds
from ..outcome import Limits, Outcome, Record, Status
from ..subproblems.linear import LinearModel, LpSolution

_MAX_TERMS = 400
"""Beyond this many samples, groups of them share a cut."""
_MAX_CONSTRAINT_TERMS = 40
"""The same for a risk constraint, each term of which adds a variable to the master problem."""
_MAX_REFINEMENTS = 3
_MAX_ROUNDS = 2000
_SHORT_RUN = 20
_IN_OUT_FRACTIONS = (0.5, 0.9, 0.1, 0.999)
"""Of the way from the incumbent to the master's point, for a second separation. They are used in turn."""


def central_program(local_problem: LocalProblem[Any], risk_constraint: RiskConstraint | None) -> Program:
    summary = local_problem.summary()
    if not risk_constraint:
        return local_problem.program(summary, _MAX_TERMS)
    risk = local_problem.program(summary, _MAX_CONSTRAINT_TERMS, as_given=True)
    return RiskConstrainedProgram(risk, risk_constraint.cost)


class Master:
    """The master problem. A cut is one term, or one hard constraint, at one point xi, and is convex in u.

    The linear model holds tangent planes of the cuts. More are added where a solution violates a cut, so the
    curvature costs no further calls of the oracle.
    """

    def __init__(self, program: Program) -> None:
        self._terms = program.term_count
        self._domain = program.domain
        self.model = LinearModel(program.term_count, program.domain, program.scaling)
        self.surfaces: list[CuttingSurface] = []
        """One from each call of the oracle."""
        self._cut_ids = np.empty((0, 2), dtype=int)
        """For each plane: which surface it is a tangent of, and its position among that surface's planes."""

    @property
    def cuts(self) -> int:
        return len(np.unique(self._cut_ids, axis=0))

    @property
    def surface_of_plane(self) -> Indices:
        return self._cut_ids[:, 0]

    def cost(self, u: Array) -> float:
        return float(self.model.planes.term_maxima(u, self._terms).sum())

    def excess(self, planes: Planes, u: Array) -> Array:
        """How far each plane lies above its term's level at u, or for a hard plane above zero."""
        return planes.at(u) - self.model.planes.term_maxima(u, self._terms)[planes.terms]

    def is_cut_off(self, found: OracleResult, u: Array) -> bool:
        """Whether u breaks one of the hard cuts found."""
        return bool(self._violated(found.planes[found.planes.terms == HARD], u, 0.0).any())

    def add(self, found: OracleResult, u: Array, accuracy: float) -> None:
        """Add the cuts that u violates: the hard ones at all, the others by more than their part of `accuracy`."""
        positions = np.flatnonzero(self._violated(found.planes, u, accuracy))
        cut_ids = np.column_stack([np.full_like(positions, len(self.surfaces)), positions])
        self._add_planes(found.planes[positions], cut_ids)
        self.surfaces.append(found.surface)

    def drop(self, unwanted: Mask) -> None:
        self.model.drop(unwanted)
        self._cut_ids = self._cut_ids[~unwanted]

    def rescale(self, scaling: AffineScaling) -> float:
        """Change to this scaling if its scale is very different. Returns the factor by which lengths change."""
        old = self.model
        ratio = old.scaling.scale / scaling.scale
        if 1e-2 < ratio < 1e2:
            return 1.0
        self.model = LinearModel(self._terms, self._domain, scaling)
        self.model.retries = old.retries
        self.model.add(old.planes)
        return ratio**0.5

    def solve(self, solve_lp: Callable[[], LpSolution], accuracy: float) -> LpSolution:
        """Repeat a linear solve, with more tangents each time, until its point about meets the curved cuts."""
        solution = solve_lp()
        for _ in range(_MAX_REFINEMENTS):
            u = solution.u
            cut_ids = np.unique(self._cut_ids, axis=0)
            surfaces, positions = cut_ids.T
            tangents = Planes.concatenate([self.surfaces[k](u)[positions[surfaces == k]] for k in np.unique(surfaces)])
            excess = np.where(self._violated(tangents, u, accuracy), self.excess(tangents, u), 0.0)
            chosen = tangents.highest(u) & (excess > 0)
            if excess[chosen].sum() <= accuracy and not chosen[tangents.terms == HARD].any():
                break
            self._add_planes(tangents[chosen], cut_ids[chosen])
            solution = solve_lp()
        return solution

    def _violated(self, planes: Planes, u: Array, accuracy: float) -> Mask:
        return self.excess(planes, u) > np.where(planes.terms == HARD, FEASIBLE / 2, accuracy / self._terms)

    def _add_planes(self, planes: Planes, cut_ids: Indices) -> None:
        self.model.add(planes)
        self._cut_ids = np.vstack([self._cut_ids, cut_ids])


class CuttingMethod(ABC):
    """The loop at the head of this module.

    The master is kept in a trust region around the incumbent, because with few cuts its solution can be absurdly
    far away. The radius grows whenever it is what holds the method back.
    """

    def __init__(self, program: Program, limits: Limits) -> None:
        self._program = program
        self._limits = limits
        self._master = Master(program)
        self._bounds = Bounds(program, limits.tolerance)
        self._centre = program.domain.clip(program.scaling.start)
        self._radius = 1.0
        self._predicted_gain = program.scaling.scale
        """How far the master's last point lay below the upper bound."""
        self.trace: list[Record] = []
        self.oracle_seconds = self.master_seconds = 0.0

    def warm_start(self, u: Array, cost: float) -> None:
        """From a point that another method found, with a proven bound on its decision's cost."""
        self._bounds.offer(u, cost)

    def run(self, observe: Callable[[Record], None] = lambda record: None) -> Outcome:
        with deadline.limit(self._limits.seconds):
            try:
                return self.outcome(self._iterate(observe))
            except InfeasibleError:
                proven = self._bounds.prove_infeasible(self._master.model.planes)
                return self.outcome(Status.INFEASIBLE if proven else Status.FAILED)
            except (SolverError, np.linalg.LinAlgError):
                return self.outcome(Status.TIME_LIMIT if deadline.has_passed() else Status.FAILED)

    def outcome(self, status: Status) -> Outcome:
        outcome = self._bounds.outcome(status)
        return replace(outcome, cuts=self._master.cuts, retries=self._master.model.retries, trace=self.trace)

    def _iterate(self, observe: Callable[[Record], None]) -> Status:
        master, bounds, trace = self._master, self._bounds, self.trace
        starts = [self._centre] if bounds.best is None else [self._centre, bounds.best]
        for start in starts:
            self._separate(start)
        previous = starts[-1]

        while not (verdict := bounds.verdict(bounds.lower)):
            if len(trace) >= (self._limits.rounds or _MAX_ROUNDS):
                return Status.ROUND_LIMIT
            if bounds.stalled(bounds.lower):
                return Status.FAILED
            if deadline.has_passed():
                return Status.TIME_LIMIT

            solution = self._solve_master()
            u = solution.u
            old_upper = bounds.upper
            cost = master.cost(u)
            self._predicted_gain = old_upper - cost if bounds.best is not None else self._predicted_gain / 2
            violation = self._separate(u)
            if bounds.best is not None and bounds.upper == old_upper and np.allclose(u, previous, rtol=1e-7, atol=0):
                # Its cut is too steep or too shallow for the solver to heed. One from further in may not be.
                fraction = _IN_OUT_FRACTIONS[len(trace) % len(_IN_OUT_FRACTIONS)]
                self._separate(bounds.best + fraction * (u - bounds.best))
            previous = u
            self._update_radius(solution, old_upper - bounds.upper)

            x = self._program.decision(u)
            trace.append(Record(len(trace) + 1, x, cost, master.cuts, violation, np.nan, bounds.upper, bounds.lower))
            observe(trace[-1])
        return verdict

    @property
    def _accuracy(self) -> float:
        """Of the master problem: a quarter of what is left to gain. The oracle is five times as accurate."""
        return max(min(self._predicted_gain, self._bounds.gap), self._bounds.allowed_gap) / 4

    def _solve_master(self) -> LpSolution:
        started = time.perf_counter()
        self._radius *= self._master.rescale(self._bounds.lp_scaling())
        while True:
            try:
                solution = self._master.solve(self._solve_lp, self._accuracy)
                break
            except InfeasibleError:
                if self._radius > 1e4 * ARTIFICIAL_BOUND:
                    raise
                self._radius *= 16
        self._bounds.raise_lower_from_lp(self._master.model.planes, self._program.term_count, solution)
        self._after_master(solution)
        self.master_seconds += time.perf_counter() - started
        return solution

    def _separate(self, u: Array) -> float:
        """Offer u as a solution, add the cuts that it violates, and return a bound on its violation."""
        started = time.perf_counter()
        program, master, bounds = self._program, self._master, self._bounds
        u = program.repair(u)
        found = program.separate(u, self._accuracy / 5)
        if found.upper_bound == np.inf and not master.is_cut_off(found, u):
            # No cut is broken, so the oracle was only too inaccurate to prove u feasible.
            found = program.separate(u, bounds.allowed_gap / 100)
        violation = max(found.cost - master.cost(u), found.violation)

        cost = found.upper_bound
        if not program.certified:  # Earlier cuts may know of worse points than this call has found.
            cost = max(cost, master.cost(u))
            if bounds.best is not None:
                bounds.upper = max(bounds.upper, master.cost(bounds.best))
        bounds.drop_refuted_best(bounds.lower)
        if program.is_admissible(u):
            bounds.offer_from_oracle(u, cost, bounds.lower)

        self._centre = u if bounds.best is None else bounds.best
        master.add(found, u, self._accuracy / 5)
        self.oracle_seconds += time.perf_counter() - started
        return violation

    def _update_radius(self, solution: LpSolution, gain: float) -> None:
        predicted, allowed_gap = self._predicted_gain, self._bounds.allowed_gap
        # In a long run, the optimum lies along a narrow valley. It takes many cuts to find the way, and a wide radius.
        long_run = len(self.trace) > _SHORT_RUN
        enough = 0.0 if long_run else predicted / 2
        if solution.at_trust_boundary and (gain > enough or predicted < allowed_gap):
            self._radius = min(3 * self._radius, 100 * self._bounds.wide_radius)
        elif gain <= 0 and predicted > 10 * allowed_gap and not self._program.constrained:
            exponent = min(3 / self._program.shared_size, 1) if long_run else 1
            self._radius /= 1.5**exponent

    @abstractmethod
    def _solve_lp(self) -> LpSolution: ...

    @abstractmethod
    def _after_master(self, solution: LpSolution) -> None: ...


class Exchange(CuttingMethod):
    """Algorithm 1: minimise the cost over the cuts, and keep them all.

    Its points approach hard constraints from outside, so the master stays a little way inside its cuts.
    That costs a fraction of the tolerance, and lets the method end on a feasible point.
    """

    _depth = 0.0

    def _solve_lp(self) -> LpSolution:
        model = self._master.model
        domain = self._bounds.region().domain
        try:
            return model.minimise(domain, self._centre, self._radius, self._depth)
        except InfeasibleError:
            if not self._depth:
                raise
            return model.minimise(domain, self._centre, self._radius)

    def _after_master(self, solution: LpSolution) -> None:
        allowed_gap = self._bounds.allowed_gap
        self._depth = 0.3 * allowed_gap / max(solution.depth_dual, 300 * allowed_gap)


class CentralCuttingSurface(CuttingMethod):
    """Algorithm 2: take the point deepest inside the cuts and below the upper bound, and drop stale cuts.

    A cut is stale once it is slack and the depth has shrunk by a fixed factor (alpha) since it was found.
    """

    _SHRINKAGE = 8.0

    def __init__(self, program: Program, limits: Limits) -> None:
        super().__init__(program, limits)
        self._depths = [0.0]
        """For each surface, the master's depth when it was found."""

    def _solve_lp(self) -> LpSolution:
        bounds = self._bounds
        scale = self._program.scaling.scale
        above_any_cost = min(self._program.greatest_cost, ARTIFICIAL_BOUND * scale) + scale
        max_cost = above_any_cost if bounds.best is None else bounds.upper
        return self._master.model.maximise_depth(bounds.region().domain, self._centre, self._radius, max_cost)

    def _after_master(self, solution: LpSolution) -> None:
        master, depth = self._master, solution.depth
        self._depths += [self._depths[-1]] * (len(master.surfaces) - len(self._depths))
        self._depths.append(depth)
        if depth > 0:
            planes = master.model.planes
            slack = master.excess(planes, solution.u) < -depth * master.model.scaling.scale / self._program.term_count
            inactive = (solution.weights <= 0) & (slack | (planes.terms == HARD))
            old = np.array(self._depths)[master.surface_of_plane] >= self._SHRINKAGE * depth
            master.drop(old & inactive)
