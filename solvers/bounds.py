"""The best proven bounds so far, and the rule for when they settle the problem."""

from collections import deque
from dataclasses import replace
from functools import cached_property
from typing import ClassVar

import numpy as np

from ..arrays import Array
from ..errors import SolverError
from ..problems.form import FEASIBLE, HARD, Frame, Planes, Program
from .local.linear import LinearModel, Vertex
from .outcome import Outcome, Status
from .region import Region, Walls
from .stopping import Gap

HORIZON = 1e6
"""Where nothing encloses the optimum, lower bounds hold within this many natural units, or more or fewer at need."""
_WIDENING, _NEAREST, _FURTHEST = 1e3, 1e4, 1e12
_PATIENCE, _PATIENCE_AT_ROUNDING = 150, 12


class Bounds:
    kept: ClassVar = {
        "best": "best",
        "upper": "upper",
        "lower": "lower",
        "history": "_history",
        "everywhere": "everywhere",
        "horizon": "horizon",
    }

    def __init__(self, program: Program, tolerance: float) -> None:
        self._program, self._tolerance = program, tolerance
        self.best: Array | None = None
        """A feasible point whose cost is at most `upper`."""
        self.upper = np.inf
        self.lower = self.everywhere = np.inf if program.empty else program.least_cost
        """The first may hold only within the horizon."""
        self.horizon = HORIZON
        self._history: deque[tuple[float, float]] = deque(maxlen=_PATIENCE)
        self._gap: Gap | None = None
        self._regions: dict[tuple[int, float, float], Region] = {}

    def offer(self, point: Array, cost: float) -> None:
        if not -np.inf < cost < self.upper:
            return
        self.best, self.upper = point, cost
        while self._distance(point) > self.horizon / 2 and self.region(len(point)).leans_on_horizon(point):
            self.horizon, self.lower = self.horizon * _WIDENING, self.everywhere

    def _distance(self, point: Array) -> float:
        frame = self._program.frame.leading(len(point))
        return float(np.abs(frame.inverse @ (point - frame.start)).max())

    def raise_lower(self, bound: float) -> None:
        """By a bound that holds within the present horizon."""
        self.lower = float(np.fmax(self.lower, bound))

    def prove(self, planes: Planes, terms: int, vertex: Vertex, walls: Walls | None = None) -> None:
        """Raise the lower bound as far as some multipliers allow."""
        self.accept(*self.region(len(vertex.u)).floors(planes, terms, vertex, walls))

    def accept(self, within_horizon: float, everywhere: float) -> None:
        self.raise_lower(within_horizon)
        self.everywhere = float(np.fmax(self.everywhere, everywhere))

    def rule_out(self, planes: Planes) -> bool:
        """Whether the hard planes are proven to leave no point, after a solver has claimed so."""
        frame, hard = self._program.frame, planes[planes.terms == HARD]
        if not len(hard):
            return False
        region = Region(self._program.enclosure(self.upper), frame, self._decisions, max(_FURTHEST, self.horizon))
        lengths = np.linalg.norm(hard.slopes @ frame.basis, axis=1)
        lengths = np.where(lengths > 0, lengths, 1.0)
        depths = Planes(hard.slopes / lengths[:, None], (hard.offsets - FEASIBLE) / lengths, 0 * hard.terms)
        model = LinearModel(1, region.domain, replace(frame, scale=1.0))
        model.add(depths)
        try:
            floors = region.floors(depths, 1, model.lowest(region.domain, frame.start, HORIZON))
        except SolverError:
            return False
        self.accept(*(np.inf if floor > 0 else -np.inf for floor in floors))
        return self.lower == np.inf

    def region(self, size: int | None = None) -> Region:
        """For so many leading variables, by default all."""
        program, key = self._program, (size or self._program.domain.size, self.upper, self.horizon)
        if key not in self._regions:
            frame = program.frame.leading(key[0])
            self._regions = {key: Region(program.enclosure(self.upper), frame, self._decisions, self.horizon)}
        return self._regions[key]

    def lens(self, size: int | None = None) -> Frame:
        """The natural frame, closed in on the best point if the gap to meet is too small to be seen in it."""
        frame = self._program.frame.leading(size or self._program.domain.size)
        if self.best is None or frame.scale < 1e7 * self.allowance:
            return frame
        return replace(frame, start=self.best[: len(frame.start)]).zoomed(1e6 * self.allowance)

    @property
    def _rule(self) -> Gap:
        assert self.best is not None
        if not self._gap or self._gap.upper != self.upper:
            self._gap = Gap(self.upper, self._tolerance, self._program.rounding(self.best, self.upper))
        return self._gap

    @property
    def allowance(self) -> float:
        """About the gap at which the problem will count as solved. An early upper bound may be zero by chance."""
        scale = self._program.frame.scale
        if self.best is None:
            return self._tolerance * scale
        return max(self._rule.allowance, self._tolerance * min(self.gap, scale) / 100, 1e-30 * scale)

    @property
    def gap(self) -> float:
        return self.upper - self.lower

    def verdict(self, lower: float, stuck: bool = False) -> Status | None:
        """What the upper bound and the given lower bound show, if they settle the problem.

        That it is unbounded is only a suspicion, which the caller must check.
        """
        program = self._program
        if self.best is None:
            return Status.INFEASIBLE if lower == np.inf or lower > program.greatest_cost + self.allowance else None
        if self._rule.crossed(lower):
            return Status.FAILED
        earlier = self._history[-_PATIENCE_AT_ROUNDING] if len(self._history) >= _PATIENCE_AT_ROUNDING else None
        if self._rule.met(
            lower, stuck or (earlier is not None and 2 * (self.upper - lower) >= earlier[0] - earlier[1])
        ):
            return Status.OPTIMAL
        runs_away = self.horizon > (HORIZON if program.has_rays else _FURTHEST)
        return Status.UNBOUNDED if runs_away and self._floorless else None

    @property
    def _floorless(self) -> bool:
        program = self._program
        return program.least_cost == -np.inf and not program.domain.leading(self._decisions).has_finite_box

    @cached_property
    def _decisions(self) -> int:
        return len(self._program.decision(self._program.frame.start))

    def stalled(self, lower: float) -> bool:
        """Note one more iteration's bounds, and say whether they have long stood still."""
        self._history.append((self.upper, lower))
        if self._still_for(_PATIENCE // 5):
            self.narrow()
        return self._still_for(_PATIENCE)

    def narrow(self) -> None:
        """Along a flat direction, a solver's tolerance times the horizon can be what keeps the gap open."""
        if self.best is not None and self.horizon == HORIZON:
            self.horizon = min(HORIZON, max(_NEAREST, 10 * self._distance(self.best)))

    def _still_for(self, iterations: int) -> bool:
        if len(self._history) < iterations:
            return False
        (old_upper, old_lower), (upper, lower), step = (
            self._history[-iterations],
            self._history[-1],
            self.allowance / 100,
        )
        return upper >= old_upper - step and lower <= old_lower + step

    def outcome(self, status: Status) -> Outcome:
        program, best = self._program, self.best
        # A bound that holds everywhere is preferred to a higher one that does not, if it is enough.
        enough = best is not None and status is Status.OPTIMAL and self._rule.met(self.everywhere)
        # It is also the only one worth stating when a run ends early, and the cost may still fall beyond the horizon.
        early = status not in (Status.OPTIMAL, Status.INFEASIBLE) and self.lower < self.upper
        doubtful = early and (program.has_rays or program.least_cost == -np.inf)
        lower = self.everywhere if enough or doubtful or self.everywhere > program.greatest_cost else self.lower
        outcome = Outcome(
            status, certified=program.certified, lower_bound=-np.inf if status is Status.INFEASIBLE else lower
        )
        if lower > self.everywhere or (lower > program.least_cost and program.enclosure(np.inf).restricted):
            centre = program.frame.start if best is None else best
            outcome = replace(outcome, bound_box=program.decisions(centre, self.region().half_widths))
        return outcome if best is None else self._rule.stated(replace(outcome, x=program.decision(best), u=best))
