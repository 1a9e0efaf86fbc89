"""The best proven bounds so far, and the rule for when they settle the problem."""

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
_VERY_FAR = 1e12
"""The same for a problem in which no ray can be checked."""
_PATIENCE, _PATIENCE_AT_ROUNDING = 150, 12


class Bounds:
    kept: ClassVar = {"best": "best", "upper": "upper", "everywhere": "lower", "history": "_history"}

    def __init__(self, program: Program, tolerance: float) -> None:
        self._program, self._tolerance = program, tolerance
        self.best: Array | None = None
        """A feasible point whose cost is at most `upper`."""
        self.upper = np.inf
        self.lower = np.inf if program.domain_is_empty else program.least_cost
        """It holds for every decision."""
        self._history: deque[tuple[float, float]] = deque(maxlen=_PATIENCE)
        self._gap: StoppingRule | None = None
        self._regions: dict[tuple[int, float], Region] = {}

    def offer(self, point: Array, cost: float) -> None:
        if -np.inf < cost < self.upper:
            self.best, self.upper = point, cost

    def offer_found(self, point: Array, cost: float, lower: float) -> None:
        """What a search has just found. A sampled one gives an estimate, which a proven lower bound overrules."""
        if not self._program.certified and cost < lower:
            # Under constraints the cost is exact, so the search has missed a violation.
            cost = np.inf if self._program.constrained else lower
        self.offer(point, cost)

    def review(self, lower: float) -> None:
        """Forget the best point if its cost was only estimated, and a proven lower bound shows that to be wrong."""
        if not self._program.certified and self.best is not None and self._rule.is_crossed(lower):
            self.best, self.upper = None, np.inf

    @property
    def distance(self) -> float:
        """How far the best point has gone, in natural units, where nothing encloses it."""
        return 0.0 if self.best is None else self.region(len(self.best)).distance(self.best)

    def raise_lower(self, bound: float) -> None:
        self.lower = float(np.fmax(self.lower, bound))

    def prove(self, planes: Planes, terms: int, vertex: LpSolution) -> None:
        """Raise the lower bound as far as the multipliers of a linear program over the planes allow."""
        region = self.region(len(vertex.u))
        self.raise_lower(region.lower_bound(planes, terms, vertex))
        claimed = float(planes.term_maxima(vertex.u, terms).sum())
        spare = max(self.allowed_gap, min(self.upper - claimed, abs(claimed))) / 100
        near = self.upper - claimed < 10 * self.allowed_gap
        if (near or not vertex.at_trust_boundary) and claimed - self.lower > 10 * spare:
            # Near an optimum a sum of gradients is far smaller than its terms, but has their rounding errors.
            sizes = np.zeros(len(vertex.u))
            if near and self.best is not None:
                sizes[: self._program.shared_size] = self._program.gradient_magnitudes(self.best) / terms
            self.raise_lower(region.corrected_lower_bound(planes, terms, vertex, spare, sizes))

    def rule_out(self, planes: Planes) -> bool:
        """Whether the hard planes are proven to leave no point, after a solver has claimed so."""
        frame, hard = self._program.scaling, planes[planes.terms == HARD]
        if not len(hard):
            return False
        region = self.region()
        lengths = np.linalg.norm(hard.slopes @ frame.basis, axis=1)
        lengths = np.where(lengths > 0, lengths, 1.0)
        depths = Planes(hard.slopes / lengths[:, None], (hard.offsets - FEASIBLE) / lengths, 0 * hard.terms)
        model = LinearModel(1, region.domain, replace(frame, scale=1.0))
        model.add(depths)
        try:
            vertex = model.minimise(region.domain, frame.start, ARTIFICIAL_BOUND)
        except SolverError:
            return False
        spare = abs(float(depths.at(vertex.u).max())) / 100
        if region.lower_bound(depths, 1, vertex) > 0 or region.corrected_lower_bound(depths, 1, vertex, spare) > 0:
            self.lower = np.inf
        return self.lower == np.inf

    def region(self, size: int | None = None) -> Region:
        """For so many leading variables, by default all."""
        program, key = self._program, (size or self._program.domain.size, self.upper)
        if key not in self._regions:
            frame = program.scaling.leading(key[0])
            self._regions = {key: Region(program.localisation_set(self.upper), frame)}
        return self._regions[key]

    def lens(self, size: int | None = None) -> AffineScaling:
        """The natural frame, closed in on the best point if the gap to meet is too small to be seen in it."""
        frame = self._program.scaling.leading(size or self._program.domain.size)
        if self.best is None or frame.scale < 1e7 * self.allowed_gap:
            return frame
        return replace(frame, start=self.best[: len(frame.start)]).rescaled(1e6 * self.allowed_gap)

    @property
    def _rule(self) -> StoppingRule:
        assert self.best is not None
        if not self._gap or self._gap.upper != self.upper:
            self._gap = StoppingRule(self.upper, self._tolerance, self._program.rounding_level(self.best, self.upper))
        return self._gap

    @property
    def allowed_gap(self) -> float:
        """About the gap at which the problem will count as solved. An early upper bound may be zero by chance."""
        scale = self._program.scaling.scale
        if self.best is None:
            return self._tolerance * scale
        return max(self._rule.allowed_gap, self._tolerance * min(self.gap, scale) / 100, 1e-30 * scale)

    @property
    def gap(self) -> float:
        return self.upper - self.lower

    def verdict(self, lower: float, stuck: bool = False) -> Status | None:
        """What the upper bound and the given lower bound show, if they settle the problem.

        That it is unbounded is only a suspicion, which the caller must check.
        """
        program = self._program
        if self.best is None:
            return Status.INFEASIBLE if lower == np.inf or lower > program.greatest_cost + self.allowed_gap else None
        if self._rule.is_crossed(lower):
            return Status.FAILED
        earlier = self._history[-_PATIENCE_AT_ROUNDING] if len(self._history) >= _PATIENCE_AT_ROUNDING else None
        if self._rule.is_met(
            lower, stuck or (earlier is not None and 2 * (self.upper - lower) >= earlier[0] - earlier[1])
        ):
            return Status.OPTIMAL
        if program.has_rays:
            runs_away = self._floorless and self.distance > ARTIFICIAL_BOUND / 2
        else:  # An optimum may be as far away, so the cost must have fallen far too.
            runs_away = self._floorless and self.distance > _VERY_FAR / 2 and self.upper < -program.scaling.scale
        return Status.UNBOUNDED if runs_away else None

    @property
    def _floorless(self) -> bool:
        program = self._program
        return program.least_cost == -np.inf and not program.domain.leading(self._decisions).has_finite_box

    @cached_property
    def _decisions(self) -> int:
        return len(self._program.decision(self._program.scaling.start))

    def stalled(self, lower: float) -> bool:
        """Note one more iteration's bounds, and say whether they have long stood still."""
        self._history.append((self.upper, lower))
        return self._still_for(_PATIENCE)

    def _still_for(self, iterations: int) -> bool:
        if len(self._history) < iterations:
            return False
        (old_upper, old_lower), (upper, lower), step = (
            self._history[-iterations],
            self._history[-1],
            self.allowed_gap / 100,
        )
        return upper >= old_upper - step and lower <= old_lower + step

    def outcome(self, status: Status) -> Outcome:
        program, best = self._program, self.best
        lower = -np.inf if status is Status.INFEASIBLE else self.lower
        outcome = Outcome(status, certified=program.certified, lower_bound=lower)
        return outcome if best is None else self._rule.finalise(replace(outcome, x=program.decision(best), u=best))
