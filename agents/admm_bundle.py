"""What each agent concludes, on its own, from the network-wide sums: bounds, and where to look next.

A sum of one plane per agent lies below the network's cost, wherever each plane touches. The lowest point
of those sums is a lower bound. A cautious step down them predicts the optimum and its multipliers, and
ADMM restarts from that prediction. The prediction is also the next candidate for the upper bound, so a
poor one corrects the sums that led to it.

The ledger for a problem in which the agents' costs must sum to at most zero, as in a chance constraint.

At first the agents minimise that sum, until it is below zero or proven to stay above. From then on the
sums of their planes are constraints on the objective. The multiplier of those constraints is a rate of
exchange, the same for all, and each restart tilts the agents' costs by the objective at that rate. So the
local steps and the messages are those of any other problem.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import ClassVar, NamedTuple

import numpy as np

from ..common.arrays import Array
from ..common.errors import SolverError
from ..problems.risk_constraint import RiskConstrainedProgram
from ..problems.sip import HARD, AffineScaling, Planes, Program
from ..solvers.bounds import ARTIFICIAL_BOUND, Bounds
from ..solvers.subproblems.linear import LinearModel
from ..solvers.subproblems.proximal import proximal_step
from .admm_local import Penalty, Precision
from .admm_messages import Report

_PLANES_PER_VARIABLE = 10
_PROBE_PAIRS = 12
_PROBE_DISTANCE = 3.0
"""In units of the distance at which the penalty equals the allowed gap."""


class Plan(NamedTuple):
    candidates: list[Array]
    """Points whose cost may lower the upper bound. There are none once the problem is settled."""
    probes: list[Array]
    """Points around the best, whose planes may close in the lower bound."""
    restart: tuple[Array, Array] | None
    """The predicted y, and this agent's multiplier there."""


class BundleModel:
    kept: ClassVar = {
        "bounds": "bounds",
        "precision": "precision",
        "retries": "retries",
        "planes": "_planes",
        "own": "_own",
        "pressure": "_pressure",
        "idle": "_idle",
        "caution": "_caution",
        "predicted_gain": "_predicted_gain",
        "rate": "_rate",
    }
    _term = 0
    """What the sums lie below."""

    def __init__(self, program: Program, agents: int, penalty: Penalty, tolerance: float) -> None:
        self._program, self._agents, self._penalty = program, agents, penalty
        self._size = size = program.shared_size
        self._domain = program.domain.leading(size)
        self.bounds = Bounds(program, tolerance)
        self.precision = Precision(penalty.scale / 10, 0.0)
        self.retries = 0
        self._planes = Planes.empty(size)
        # For each plane: this agent's part of its slope, its hard multipliers, and its idleness.
        self._own, self._pressure, self._idle = np.empty((0, size)), np.empty(0), np.empty(0)
        self._caution, self._predicted_gain = 1.0, np.inf
        self._rate = 1.0
        """What one unit of the agents' costs is worth in the objective."""

    def record_bounds(self, total: Report, own_points: Sequence[Array]) -> float:
        """Gives the lower bound that all agents know."""
        self.bounds.review(total.lower_bound)
        before = self.bounds.upper
        for cost, lowest, highest, u in zip(total.costs, total.lowest, total.highest, own_points, strict=False):
            if np.array_equal(lowest, highest) and self._program.is_admissible(lowest):
                self._offer(u, float(cost), total.lower_bound)
        self.bounds.raise_lower(total.lower_bound)
        if np.isfinite(before) and 0 < self._predicted_gain < np.inf:
            achieved = (before - self.bounds.upper) / self._predicted_gain
            if achieved > 0.6:
                self._caution /= 4 if achieved > 0.95 else 2
            elif achieved < 0.1 and self._predicted_gain > self.bounds.allowed_gap:
                self._caution *= 1.3
            self._caution = min(max(self._caution, 1e-9), 10.0)
        return total.lower_bound

    def plan(self, total: Report, own_minorants: Array) -> Plan:
        """Enter a check's sums, raise the lower bound, and choose the points of the next check."""
        size, bounds = self._size, self.bounds
        self._enter(total.minorants, own_minorants, self._term)
        mean = self._domain.clip(total.estimates / self._agents)
        centre = mean if bounds.best is None else bounds.best[:size]
        try:
            lowest = self._bound_from_below(centre)
            if bounds.verdict(bounds.lower):
                return Plan([], [], None)
            prediction, multiplier = self._predict(centre)
        except (
            SolverError,
            np.linalg.LinAlgError,
        ):  # Bounds and restarts can wait for the next check, and ADMM goes on meanwhile.
            self.retries += 1
            return Plan([self._program.repair(mean)], [], None)
        finally:
            self._forget_idle_planes()
        nearly_there = bounds.best is not None and self._predicted_gain < 3 * bounds.allowed_gap
        # Where the agents rounded a candidate differently, the highest of their versions is one they share.
        shared = total.highest[1:3][(total.lowest != total.highest).any(axis=1)[1:3]]
        return Plan(
            [*map(self._program.repair, [mean, prediction, *self._alternatives(prediction)]), *shared],
            [*self._probes(centre), *lowest] if nearly_there else [],
            None if bounds.best is None else (prediction, multiplier),
        )

    def _offer(self, u: Array, cost: float, lower: float) -> None:
        self.bounds.offer_found(u, cost, lower)

    def _alternatives(self, y: Array) -> list[Array]:
        return self._program.alternative_points(y, self.precision.progress)

    def _below_objective(self) -> Planes:
        return self._planes

    def _enter(self, sums: Array, own: Array, term: int) -> None:
        size, count = self._size, len(sums)
        self._planes = Planes.concatenate([self._planes, Planes(sums[:, :size], sums[:, size], np.full(count, term))])
        self._own = np.vstack([self._own, own[:count, :size]])
        self._pressure = np.append(self._pressure, sums[:, size + 1])
        self._idle = np.append(self._idle + 1, np.zeros(count))

    def _bound_from_below(self, centre: Array) -> list[Array]:
        """Gives the planes' lowest point if it is far away: down a slope too gentle for other points to follow."""
        # The model is built afresh, so that a run resumed from a checkpoint takes the very same path.
        model = LinearModel(1, self._domain, self.bounds.lens(self._size))
        model.add(self._planes)
        vertex = model.minimise(self.bounds.region(self._size).domain, centre, reach=1e3)
        self.bounds.prove(self._planes, 1, vertex)
        gentle = (
            vertex.at_trust_boundary
            and self._planes.term_maxima(vertex.u, 1)[0] > self.bounds.upper - 1e3 * self.bounds.allowed_gap
        )
        if gentle and self._planes.term_maxima(vertex.u, 1)[0] > self.bounds.upper - self.bounds.allowed_gap:
            vertex = model.minimise(
                self.bounds.region(self._size).domain, centre, ARTIFICIAL_BOUND + 10 * self.bounds.distance
            )
            self.bounds.prove(self._planes, 1, vertex)
        self._idle[vertex.weights > 1e-12] = 0
        self.retries += model.retries
        return [vertex.u] if gentle else []

    def _predict(self, centre: Array) -> tuple[Array, Array]:
        bounds, planes, progress = self.bounds, self._planes, self.precision.progress * self._rate
        planes = Planes(planes.slopes, planes.offsets + self.precision.margin * self._pressure, planes.terms)
        frame = AffineScaling(centre, self._penalty.basis, self._penalty.scale * self._caution * self._rate)
        frame = frame.rescaled(min(1e3 * progress, max(frame.scale, progress)))
        region, hard = bounds.region(self._size).domain, planes.terms == HARD
        step = proximal_step(planes, 1, region, frame, np.zeros(self._size), np.ones(self._size))
        weights = step.weights / step.weights[~hard].sum()
        if hard.any():
            self._rate = max(weights[hard].sum(), self._rate / 3, 1e-9 * bounds.allowed_gap / self._penalty.scale)
        self._idle[weights > 1e-6 * np.where(hard, self._rate, 1.0)] = 0

        self._predicted_gain = bounds.upper - planes[~hard].at(step.u).max()
        hope = progress / 1.5 if bounds.best is None else min(self._predicted_gain, bounds.gap)
        progress, pressure = max(hope, bounds.allowed_gap), weights @ self._pressure
        self.precision = Precision(progress / self._rate, 0.3 * progress / pressure if pressure > 0 else 0.0)
        return step.u, weights @ (planes.slopes / self._agents - self._own) / self._rate

    def _probes(self, centre: Array) -> list[Array]:
        """Pairs of points along the directions in which the planes constrain the best point least."""
        bounds, planes = self.bounds, self._below_objective()
        basis = self._penalty.basis * _PROBE_DISTANCE * np.sqrt(bounds.allowed_gap / (self._penalty.scale * self._rate))
        slack = np.maximum(bounds.upper - planes.at(centre), 0.0) + bounds.allowed_gap
        walls = planes.slopes @ basis / slack[:, None]
        tightness, axes = np.linalg.eigh(walls.T @ walls / (9 * self._size) + np.eye(self._size))
        steps = (basis @ (axes / np.sqrt(np.maximum(tightness, 1.0)))).T[:_PROBE_PAIRS]
        return [self._domain.clip(centre + sign * step) for step in steps for sign in (1, -1)]

    def _forget_idle_planes(self) -> None:
        idle = np.where(self._planes.terms == self._term, self._idle, -1)
        kept = np.sort(np.argsort(idle, kind="stable")[: _PLANES_PER_VARIABLE * (self._size + 5)])
        self._planes, self._own = self._planes[kept], self._own[kept]
        self._pressure, self._idle = self._pressure[kept], self._idle[kept]


_MOST_ANCHORS = 24
_SAFETY = 1e-7
"""How far short of the boundary a point between two others stays, as a share of the way. It covers rounding."""


class ConstrainedBundleModel(BundleModel):
    kept: ClassVar = {**BundleModel.kept, "first": "_first", "anchors": "_anchors"}
    _term = HARD

    def __init__(self, program: RiskConstrainedProgram, agents: int, penalty: Penalty, tolerance: float) -> None:
        super().__init__(program, agents, penalty, tolerance)
        self._inner, self._slope = program.inner, program.slope
        self._first = BundleModel(program.inner, agents, penalty, tolerance)
        self._rate = program.scaling.scale / penalty.scale
        self._anchors = np.empty((0, self._size + 1))
        """Points known to be feasible, each followed by a bound on its sum. The deepest comes first."""
        self._enter(np.append(program.slope, [0.0, 0.0])[None], np.zeros((1, self._size)), 0)

    def record_bounds(self, total: Report, own_points: Sequence[Array]) -> float:
        if self.bounds.best is None:
            self._first.record_bounds(replace(total, lower_bound=-np.inf), own_points)
        return super().record_bounds(total, own_points)

    def plan(self, total: Report, own_minorants: Array) -> Plan:
        if self.bounds.best is not None:
            return super().plan(total, own_minorants)
        self._enter(total.minorants, own_minorants, HARD)
        self._forget_idle_planes()
        plan, self.precision = self._first.plan(total, own_minorants), self._first.precision
        if self._first.bounds.lower > 0:
            self.bounds.raise_lower(np.inf)
        return plan

    def _offer(self, u: Array, cost: float, lower: float) -> None:
        """The sum is convex, so it is at most zero for a known part of the way from an anchor to any point."""
        if cost <= 0:
            anchors = np.vstack([np.append(u, cost), self._anchors])
            self._anchors = anchors[[np.argmin(anchors[:, -1]), *range(min(len(anchors), _MOST_ANCHORS))]]
            points = [u]
        else:
            starts, sums = self._anchors[:, :-1], self._anchors[:, -1:]
            points = self._domain.clip(starts + (u - starts) * ((1 - _SAFETY) * sums / (sums - cost)))
        for point in filter(self._inner.is_admissible, points):
            self.bounds.offer_found(point, sum((self._slope * point).tolist()), lower)

    def _alternatives(self, y: Array) -> list[Array]:
        return self._inner.alternative_points(y, self.precision.progress)

    def _below_objective(self) -> Planes:
        sums = self._planes[self._planes.terms == HARD]
        return Planes(self._slope + self._rate * sums.slopes, self._rate * sums.offsets, sums.terms)
