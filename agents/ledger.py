"""What each agent concludes, on its own, from the network-wide sums: bounds, and where to look next.

A sum of one plane per agent lies below the network's cost, wherever each plane touches. The lowest point
of those sums is a lower bound. A cautious step down them predicts the optimum and its multipliers, and
ADMM restarts from that prediction. The prediction is also the next candidate for the upper bound, so a
poor one corrects the sums that led to it.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..arrays import Array
from ..errors import SolverError
from ..problems.form import Frame, Planes, Program
from ..solvers.bounds import Bounds
from ..solvers.linear import LinearModel
from ..solvers.proximal import proximal_step
from .local import Precision
from .messages import Report
from .penalty import Penalty

_PLANES_PER_VARIABLE = 10
_PROBE_PAIRS = 12
_PROBE_DISTANCE = 3.0
"""In units of the distance at which the penalty equals the allowed gap."""


class Plan(NamedTuple):
    candidates: list[Array]
    """Points whose cost may lower the upper bound."""
    probes: list[Array]
    """Points around the best, whose planes may close in the lower bound."""
    restart: tuple[Array, Array] | None
    """The predicted y, and this agent's multiplier there."""


class Ledger:
    def __init__(self, program: Program, agents: int, penalty: Penalty, tolerance: float) -> None:
        self._program, self._agents, self._penalty = program, agents, penalty
        self._size = size = program.shared
        self._domain = program.domain.leading(size)
        self.bounds = Bounds(program, tolerance)
        self.precision = Precision(program.frame.scale / 10, 0.0)
        self._model = LinearModel(1, self._domain, Frame(program.frame.start[:size], penalty.basis, penalty.scale))
        # For each plane of the model: this agent's part of its slope, its hard multipliers, and its idleness.
        self._own, self._pressure, self._idle = np.empty((0, size)), np.empty(0), np.empty(0)
        self._caution, self._predicted_gain, self._failures = 1.0, np.inf, 0

    @property
    def retries(self) -> int:
        return self._model.retries + self._failures

    def record_bounds(self, total: Report, own_points: Sequence[Array]) -> None:
        before = self.bounds.upper
        for cost, lowest, highest, u in zip(total.costs, total.lowest, total.highest, own_points, strict=False):
            if np.array_equal(lowest, highest) and self._domain.contains(lowest):
                self.bounds.offer(u, float(cost))
        self.bounds.raise_lower(total.lower_bound)
        if np.isfinite(before) and 0 < self._predicted_gain < np.inf:
            achieved = (before - self.bounds.upper) / self._predicted_gain
            if achieved > 0.6:
                self._caution /= 4 if achieved > 0.95 else 2
            elif achieved < 0.1 and self._predicted_gain > self.bounds.allowance:
                self._caution *= 1.3
            self._caution = min(max(self._caution, 1e-9), 10.0)

    def plan(self, total: Report, own_minorants: Array) -> Plan:
        """Enter a check's sums, raise the lower bound, and choose the points of the next check."""
        size, bounds, count = self._size, self.bounds, len(total.minorants)
        self._model.add(Planes(total.minorants[:, :size], total.minorants[:, size], np.zeros(count, dtype=int)))
        self._own = np.vstack([self._own, own_minorants[:count, :size]])
        self._pressure = np.append(self._pressure, total.minorants[:, size + 1])
        self._idle = np.append(self._idle + 1, np.zeros(count))
        mean = self._domain.clip(total.estimates / self._agents)
        centre = mean if bounds.best is None else bounds.best[:size]
        try:
            self._bound_from_below(centre)
            if bounds.verdict(bounds.lower):
                return Plan([], [], None)
            prediction, multiplier = self._predict(centre)
        except SolverError:  # Bounds and restarts can wait for the next check, and ADMM goes on meanwhile.
            self._failures += 1
            return Plan([mean], [], None)
        finally:
            self._forget_idle_planes()
        nearly_there = bounds.best is not None and self._predicted_gain < 3 * bounds.allowance
        # Where the agents rounded a candidate differently, the highest of their versions is one they share.
        shared = total.highest[1:3][(total.lowest != total.highest).any(axis=1)[1:3]]
        return Plan(
            [mean, prediction, *self._program.alternatives(prediction, self.precision.progress), *shared],
            self._probes(centre) if nearly_there else [],
            None if bounds.best is None else (prediction, multiplier),
        )

    def _bound_from_below(self, centre: Array) -> None:
        vertex = self._model.lowest(self.bounds.region().leading(self._size), centre, reach=1e3)
        self.bounds.raise_lower(vertex.bound)
        self._idle[vertex.weights > 1e-12] = 0

    def _predict(self, centre: Array) -> tuple[Array, Array]:
        bounds, planes = self.bounds, self._model.planes
        planes = Planes(planes.slopes, planes.offsets + self.precision.margin * self._pressure, planes.terms)
        frame = Frame(centre, self._penalty.basis, self._penalty.scale * self._caution)
        frame = frame.zoomed(min(1e3 * self.precision.progress, max(frame.scale, self.precision.progress)))
        region = bounds.region().leading(self._size)
        step = proximal_step(planes, 1, region, frame, np.zeros(self._size), np.ones(self._size))
        weights = step.weights / step.weights.sum()
        self._idle[weights > 1e-6] = 0

        self._predicted_gain = bounds.upper - planes.at(step.u).max()
        hope = self.precision.progress / 1.5 if bounds.best is None else min(self._predicted_gain, bounds.gap)
        progress, pressure = max(hope, bounds.allowance), weights @ self._pressure
        self.precision = Precision(progress, 0.3 * progress / pressure if pressure > 0 else 0.0)
        return step.u, weights @ (planes.slopes / self._agents - self._own)

    def _probes(self, centre: Array) -> list[Array]:
        """Pairs of points along the directions in which the planes constrain the best point least."""
        bounds, planes = self.bounds, self._model.planes
        basis = self._penalty.basis * _PROBE_DISTANCE * np.sqrt(bounds.allowance / self._penalty.scale)
        slack = np.maximum(bounds.upper - planes.at(centre), 0.0) + bounds.allowance
        walls = planes.slopes @ basis / slack[:, None]
        tightness, axes = np.linalg.eigh(walls.T @ walls / (9 * self._size) + np.eye(self._size))
        steps = (basis @ (axes / np.sqrt(np.maximum(tightness, 1.0)))).T[:_PROBE_PAIRS]
        return [self._domain.clip(centre + sign * step) for step in steps for sign in (1, -1)]

    def _forget_idle_planes(self) -> None:
        unwanted = np.zeros(len(self._idle), dtype=bool)
        unwanted[np.argsort(self._idle, kind="stable")[_PLANES_PER_VARIABLE * (self._size + 5) :]] = True
        self._model.drop(unwanted)
        self._own, self._pressure, self._idle = (
            self._own[~unwanted],
            self._pressure[~unwanted],
            self._idle[~unwanted],
        )
