"""The best bounds so far, lower <= optimum <= upper, and the verdict that they support.

The upper bound is the cost of a feasible point, as the separation oracle bounds it. The lower bound comes from
multipliers, by weak duality (see dual_bound.py). Distances are in the natural units of the program's scaling.
"""

from collections import deque
from dataclasses import replace
from functools import cached_property
from typing import ClassVar

import numpy as np

from ..common.arrays import Array
from ..common.errors import SolverError
from ..problems.sip import FEASIBLE, HARD, AffineScaling, Planes, Program
from .dual_bound import Region
from .outcome import Outcome, Status, StoppingRule
from .subproblems.linear import LinearModel, LpSolution

ARTIFICIAL_BOUND = 1e6
"""In natural units. A best point half as far away suggests that the problem is unbounded."""
_ARTIFICIAL_BOUND_WITHOUT_RAYS = 1e12
"""The same for a problem in which no ray can be checked."""
_PATIENCE = 150
"""A method has stalled if neither bound has moved in this many iterations."""
_PATIENCE_AT_ROUNDING = 12
"""A gap at the rounding level is accepted if it has not halved in this many."""


class Bounds:
    kept: ClassVar = {"best": "best", "upper": "upper", "everywhere": "lower", "history": "_history"}

    def __init__(self, program: Program, tolerance: float) -> None:
        self._program = program
        self._tolerance = tolerance
        self.best: Array | None = None
        """The incumbent: a feasible point whose cost is at most `upper`."""
        self.upper = np.inf
        self.lower = np.inf if program.domain_is_empty else program.least_cost
        """It holds for every decision, and not only within some box."""
        self._history: deque[tuple[float, float]] = deque(maxlen=_PATIENCE)
        self._cached_rule: StoppingRule | None = None
        self._cached_region: dict[tuple[int, float], Region] = {}

    @property
    def gap(self) -> float:
        return self.upper - self.lower

    @property
    def allowed_gap(self) -> float:
        """About the gap at which the problem will count as solved. An early upper bound may be zero by chance."""
        scale = self._program.scaling.scale
        if self.best is None:
            return self._tolerance * scale
        return max(self._rule.allowed_gap, self._tolerance * min(self.gap, scale) / 100, 1e-30 * scale)

    @property
    def _rule(self) -> StoppingRule:
        assert self.best is not None
        if not self._cached_rule or self._cached_rule.upper != self.upper:
            rounding = self._program.rounding_level(self.best, self.upper)
            self._cached_rule = StoppingRule(self.upper, self._tolerance, rounding)
        return self._cached_rule

    def offer(self, point: Array, cost: float) -> None:
        """Make a feasible point the incumbent, if it is better."""
        if -np.inf < cost < self.upper:
            self.best, self.upper = point, cost

    def offer_from_oracle(self, point: Array, cost: float, lower: float) -> None:
        """The same for an oracle's cost. A sampling oracle only estimates it, so a proven lower bound overrules it."""
        if not self._program.certified and cost < lower:
            # Under constraints the cost is exact, so the oracle has missed a violation.
            cost = np.inf if self._program.constrained else lower
        self.offer(point, cost)

    def drop_refuted_best(self, lower: float) -> None:
        """Forget the incumbent if its cost was only estimated, and a proven lower bound shows that to be wrong."""
        if not self._program.certified and self.best is not None and self._rule.is_crossed(lower):
            self.best, self.upper = None, np.inf

    def raise_lower(self, bound: float) -> None:
        self.lower = float(np.fmax(self.lower, bound))

    def raise_lower_from_lp(self, planes: Planes, terms: int, solution: LpSolution) -> None:
        """As far as the multipliers of a linear program over the planes allow. They are corrected if that may pay."""
        region = self.region(len(solution.u))
        self.raise_lower(region.lower_bound(planes, terms, solution))
        lp_value = float(planes.term_maxima(solution.u, terms).sum())
        max_loss = max(self.allowed_gap, min(self.upper - lp_value, abs(lp_value))) / 100
        near_optimum = self.upper - lp_value < 10 * self.allowed_gap
        if (near_optimum or not solution.at_trust_boundary) and lp_value - self.lower > 10 * max_loss:
            # Near an optimum a sum of gradients is far smaller than its terms, but has their rounding errors.
            sizes = np.zeros(len(solution.u))
            if near_optimum and self.best is not None:
                sizes[: self._program.shared_size] = self._program.gradient_magnitudes(self.best) / terms
            self.raise_lower(region.corrected_lower_bound(planes, terms, solution, max_loss, sizes))

    def prove_infeasible(self, planes: Planes) -> bool:
        """Check a solver's claim that the hard planes g_k leave no point, by min_u max_k (g_k(u) - FEASIBLE) > 0."""
        scaling = self._program.scaling
        hard = planes[planes.terms == HARD]
        if not len(hard):
            return False
        region = self.region()
        lengths = np.linalg.norm(hard.slopes @ scaling.basis, axis=1)
        lengths = np.where(lengths > 0, lengths, 1.0)
        violations = Planes(hard.slopes / lengths[:, None], (hard.offsets - FEASIBLE) / lengths, 0 * hard.terms)
        model = LinearModel(1, region.domain, replace(scaling, scale=1.0))
        model.add(violations)
        try:
            solution = model.minimise(region.domain, scaling.start, ARTIFICIAL_BOUND)
        except SolverError:
            return False
        max_loss = abs(float(violations.at(solution.u).max())) / 100
        if (
            region.lower_bound(violations, 1, solution) > 0
            or region.corrected_lower_bound(violations, 1, solution, max_loss) > 0
        ):
            self.lower = np.inf
        return self.lower == np.inf

    def region(self, size: int | None = None) -> Region:
        """Where an optimum must lie, given the upper bound. It is for so many leading variables, by default all."""
        program = self._program
        size = size or program.domain.size
        key = (size, self.upper)
        if key not in self._cached_region:
            self._cached_region = {key: Region(program.localisation_set(self.upper), program.scaling.leading(size))}
        return self._cached_region[key]

    def lp_scaling(self, size: int | None = None) -> AffineScaling:
        """The program's scaling, or a finer one around the incumbent if the allowed gap is too small to show in it."""
        scaling = self._program.scaling.leading(size or self._program.domain.size)
        if self.best is None or scaling.scale < 1e7 * self.allowed_gap:
            return scaling
        return replace(scaling, start=self.best[: len(scaling.start)]).rescaled(1e6 * self.allowed_gap)

    @property
    def wide_radius(self) -> float:
        """Of a trust region that reaches well beyond both the artificial bound and the incumbent."""
        return ARTIFICIAL_BOUND + 10 * self._distance

    @property
    def _distance(self) -> float:
        """How far the incumbent has gone in the directions in which nothing encloses it."""
        return 0.0 if self.best is None else self.region(len(self.best)).distance(self.best)

    def verdict(self, lower: float, stuck: bool = False) -> Status | None:
        """What the upper bound and the given lower bound show, if they settle the problem.

        That it is unbounded is only a suspicion, which the caller must check.
        """
        if self.best is None:
            infeasible = lower == np.inf or lower > self._program.greatest_cost + self.allowed_gap
            return Status.INFEASIBLE if infeasible else None
        if self._rule.is_crossed(lower):
            return Status.FAILED
        if self._rule.is_met(lower, stuck or self._gap_has_not_halved(lower)):
            return Status.OPTIMAL
        return Status.UNBOUNDED if self._is_diverging() else None

    def _gap_has_not_halved(self, lower: float) -> bool:
        if len(self._history) < _PATIENCE_AT_ROUNDING:
            return False
        old_upper, old_lower = self._history[-_PATIENCE_AT_ROUNDING]
        return 2 * (self.upper - lower) >= old_upper - old_lower

    def _is_diverging(self) -> bool:
        program = self._program
        if program.least_cost != -np.inf or program.domain.leading(self._decision_size).has_finite_box:
            return False
        if program.has_rays:
            return self._distance > ARTIFICIAL_BOUND / 2
        # An optimum may be as far away, so the cost must have fallen far too.
        return self._distance > _ARTIFICIAL_BOUND_WITHOUT_RAYS / 2 and self.upper < -program.scaling.scale

    @cached_property
    def _decision_size(self) -> int:
        return len(self._program.decision(self._program.scaling.start))

    def stalled(self, lower: float) -> bool:
        """Record one more iteration's bounds, and say whether they have long stood still."""
        self._history.append((self.upper, lower))
        if len(self._history) < _PATIENCE:
            return False
        old_upper, old_lower = self._history[-_PATIENCE]
        least_progress = self.allowed_gap / 100
        return self.upper >= old_upper - least_progress and lower <= old_lower + least_progress

    def outcome(self, status: Status) -> Outcome:
        lower = -np.inf if status is Status.INFEASIBLE else self.lower
        outcome = Outcome(status, certified=self._program.certified, lower_bound=lower)
        if self.best is None:
            return outcome
        return self._rule.finalise(replace(outcome, x=self._program.decision(self.best), u=self.best))
