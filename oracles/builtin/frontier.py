"""The inner problem for a linear function: the efficient frontier of a step's gain against its transport cost.

A step d from a sample raises the score by gain = direction @ d. For a slope m >= 0, the best response solves

    h(m) = max over steps d that stay in the support of  m * gain(d) - price * cost(d)

with norm(d) <= radius in place of the cost at order infinity. As a maximum of linear functions, h is convex in m.
All lengths here are in the ball's units of distance.

Within a box the answer is exact. The cheapest steps for each gain form a piecewise linear path, with a knot wherever
a coordinate reaches its bound. Along it the cost is convex in the gain, so the best response lies in the first
segment whose marginal cost at its end exceeds m, and has a closed form there. That path is also the relaxation
for whole steps (`LatticeFrontier`) and for a support with rows (polytope.py).
"""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from ...common import deadline
from ...common.arrays import Array, Indices, Mask
from ...problems.ambiguity import Ball
from ...problems.sets import Polytope
from ..oracle import MAX_ENTRIES

_SOLVE_BATCH = 512
_FAR = 1e100
"""Stands for the room towards an infinite bound. Its square is still finite."""
_NEGLIGIBLE = 1e-50
"""A coordinate of the direction this far below the largest stays where it is. The upper bound allows for its room."""
_MAX_NODES = 20_000
"""Past this many open nodes the search stops, and their bounds stand. They are valid, but may be loose."""
_TOLERANCE = 1e-9
"""For integrality, and for the relative gap."""


class Response(NamedTuple):
    """The gain and the cost of the best step found, and a proven upper bound on h(slope)."""

    gain: Array
    cost: Array
    upper_bound: Array


class Frontier(ABC):
    """The best responses of some samples, for one direction and one price."""

    batch: int = 1
    """About this many responses take no longer than one."""
    capacity: int
    """The most responses that it should be asked for at once."""

    @abstractmethod
    def respond(self, rows: Indices, slopes: Array) -> Response:
        """The best response of sample rows[k] to slopes[k]."""

    @abstractmethod
    def steps(self, rows: Indices, slopes: Array) -> Array:
        """The steps of those responses."""


def box_path(box: Polytope, ball: Ball, samples: Array, direction: Array, price: float) -> "BoxPath":
    """The frontier within a box. The direction is common to the samples, or has a row for each."""
    return _path_within(ball, _room_in(box, samples, direction), direction, price)


def _room_in(box: Polytope, samples: Array, direction: Array) -> Array:
    """How far each sample can go, in each coordinate, the way that raises the score."""
    return np.minimum(np.where(direction > 0, box.upper - samples, samples - box.lower), _FAR)


def _path_within(ball: Ball, room: Array, direction: Array, price: float, least: Array | None = None) -> "BoxPath":
    """The frontier of the steps with least <= |d| <= room, coordinate by coordinate."""
    path = {1: _Norm1Path, 2: _Norm2Path, np.inf: _NormInfPath}[ball.norm]
    return path(ball, room, direction, price, least)


class BoxPath(Frontier):
    """Each sample's path of cheapest steps, as a function of a parameter u.

    Segment k runs over knots[k] <= u <= knots[k + 1], and on it gain = size * (base[k] + rate[k] * u), where
    |direction| = size * weights and the largest weight is one. Unless a subclass says otherwise, u is the distance.
    """

    batch = 256
    knots: Array
    base: Array
    rate: Array

    def __init__(self, ball: Ball, room: Array, direction: Array, price: float, least: Array | None) -> None:
        self._ball = ball
        self._price = price
        self.capacity = MAX_ENTRIES // (room.shape[1] + 8)

        magnitude = np.atleast_2d(np.abs(direction))
        size = np.maximum(magnitude.max(axis=1, keepdims=True), 1 / _FAR)
        self._sign = np.broadcast_to(np.sign(direction), room.shape)
        self._size = size[:, 0] + np.zeros(len(room))
        self.weights = np.maximum(magnitude / size, _NEGLIGIBLE)
        self.room = room * (self.weights > _NEGLIGIBLE)
        self.least = least
        neglected = (self.weights == _NEGLIGIBLE) * magnitude
        self._neglected_gain = (neglected * room * (room < _FAR)).sum(axis=1) if neglected.any() else None

        self._build_segments()
        self._thresholds = self._marginal_costs() * price if ball.has_budget else self._end_distances()

    @abstractmethod
    def _build_segments(self) -> None:
        """Set knots, base and rate."""

    @abstractmethod
    def _displacements(self, rows: Indices, u: Array) -> Array:
        """|d| at u."""

    def respond(self, rows: Indices, slopes: Array) -> Response:
        segment, u = self._locate(rows, slopes)
        gain = self._size[rows] * (self.base[rows, segment] + self.rate[rows, segment] * u)
        cost = self._distance(rows, segment, u) ** self._ball.order if self._ball.has_budget else np.zeros_like(u)
        max_gain = gain if self._neglected_gain is None else gain + self._neglected_gain[rows]
        return Response(gain, cost, slopes * max_gain - self._price * cost)

    def steps(self, rows: Indices, slopes: Array) -> Array:
        _, u = self._locate(rows, slopes)
        return self._displacements(rows, u) * self._sign[rows]

    def _locate(self, rows: Indices, slopes: Array) -> tuple[Indices, Array]:
        """The first segment whose end costs more than it gains, or lies beyond the radius; and the best u within it."""
        ball = self._ball
        limit = slopes * self._size[rows] if ball.has_budget else np.full(len(rows), ball.radius)
        segment = (self._thresholds[rows, :-1] < limit[:, None]).sum(axis=1)
        if not ball.has_budget:
            u = self._at_distance(rows, segment, ball.radius)
        elif self._price > 0:
            u = self._stationary_point(rows, segment, limit / self._price)
        else:
            u = np.where(limit > 0, np.inf, 0.0)
        return segment, np.minimum(np.maximum(u, self.knots[rows, segment]), self.knots[rows, segment + 1])

    def _distance(self, rows: Indices, segment: Indices, u: Array) -> Array:
        return u

    def _end_distances(self) -> Array:
        """The distance at the end of each segment."""
        return self.knots[:, 1:]

    def _at_distance(self, rows: Indices, segment: Indices, distance: float) -> Array:
        """The inverse of `_distance`."""
        return np.full(len(rows), distance)

    def _marginal_costs(self) -> Array:
        """The derivative of the cost in gain / size, at the end of each segment."""
        return (1 if self._ball.order == 1 else 2 * self.knots[:, 1:]) / self.rate

    def _stationary_point(self, rows: Indices, segment: Indices, ratio: Array) -> Array:
        """The u that maximises ratio * gain / size - cost, were the segment unbounded."""
        marginal_gain = ratio * self.rate[rows, segment]
        if self._ball.order == 1:
            return np.where(marginal_gain > 1, np.inf, 0.0)
        return marginal_gain / 2


class _Norm1Path(BoxPath):
    """Coordinates go to their bounds one after another, by falling weight, as in a continuous knapsack."""

    def _build_segments(self) -> None:
        self._start = np.zeros_like(self.room) if self.least is None else self.least
        order = np.argsort(-self.weights, axis=1, kind="stable")
        self._rank = np.broadcast_to(np.argsort(order, axis=1), self.room.shape)
        room = np.take_along_axis(self.room - self._start, order, 1)
        weights = np.take_along_axis(self.weights, order, 1)
        self.knots = _running_sums(room) + self._start.sum(axis=1, keepdims=True)
        self.rate = np.broadcast_to(weights, room.shape)
        gains = _running_sums(room * weights) + (self._start * self.weights).sum(axis=1, keepdims=True)
        self.base = gains[:, :-1] - self.knots[:, :-1] * weights

    def _displacements(self, rows: Indices, u: Array) -> Array:
        departures = np.take_along_axis(self.knots[rows], self._rank[rows], 1)
        return np.minimum(self._start[rows] + np.maximum(u[:, None] - departures, 0.0), self.room[rows])


class _NormInfPath(BoxPath):
    """All coordinates move at once: |d| = clip(u * speeds, least, room), with every speed one."""

    def _speeds(self) -> Array:
        return np.ones_like(self.weights)

    def _build_segments(self) -> None:
        if self.least is None:
            self._build_from_origin()
            return
        # Every coordinate goes at least as far as the furthest must, which costs nothing more.
        furthest = self.least.max(axis=1, keepdims=True)
        self.knots = np.sort(np.hstack([furthest, np.maximum(self.room, furthest)]), axis=1)
        free = self.room[:, None, :] >= self.knots[:, 1:, None]
        self.rate = np.maximum((free * self.weights[:, None, :]).sum(axis=2), 1 / _FAR)
        self.base = (~free * (self.room * self.weights)[:, None, :]).sum(axis=2)

    def _build_from_origin(self) -> Array:
        """Set the segments of a path that starts at d = 0. Returns the rooms in the order in which they run out."""
        speeds = self._speeds()
        order = np.argsort(self.room / speeds, axis=1)
        rows = np.arange(len(order))[:, None]
        # The weights and speeds may have one row for all samples.
        room, weights, speeds = (values[rows % len(values), order] for values in (self.room, self.weights, speeds))
        self.knots = np.hstack([np.zeros((len(order), 1)), room / speeds])
        self.rate = np.cumsum((weights * speeds)[:, ::-1], axis=1)[:, ::-1]
        self.base = _running_sums(room * weights)[:, :-1]
        return room

    def _displacements(self, rows: Indices, u: Array) -> Array:
        speeds = np.broadcast_to(self._speeds(), self.room.shape)[rows]
        return np.clip(u[:, None] * speeds, 0.0 if self.least is None else self.least[rows], self.room[rows])


class _Norm2Path(_NormInfPath):
    """The speeds are the weights. On segment k, distance^2 = fixed[k] + rate[k] * u^2.

    `fixed` is the sum of squares of the coordinates that sit at a bound.
    """

    def _speeds(self) -> Array:
        return self.weights

    def _build_segments(self) -> None:
        if self.least is None:
            room = self._build_from_origin()
            self._fixed = _running_sums(room**2)[:, :-1]
            return
        # Each coordinate has two knots: where it leaves its least step, and where it runs out of room.
        self.knots = np.sort(np.hstack([self.least / self.weights, self.room / self.weights]), axis=1)
        weights, least, room = (values[:, None, :] for values in (self.weights, self.least, self.room))
        unclipped = (self.knots[:, :-1, None] + self.knots[:, 1:, None]) / 2 * weights
        free = (least < unclipped) & (unclipped < room)
        at_bound = np.where(free, 0.0, np.clip(unclipped, least, room))
        self.rate = np.maximum((free * weights**2).sum(axis=2), 1 / _FAR)
        self.base = (at_bound * weights).sum(axis=2)
        self._fixed = (at_bound**2).sum(axis=2)

    def _distance(self, rows: Indices, segment: Indices, u: Array) -> Array:
        return np.sqrt(self._fixed[rows, segment] + self.rate[rows, segment] * u**2)

    def _end_distances(self) -> Array:
        return np.sqrt(self._fixed + self.rate * self.knots[:, 1:] ** 2)

    def _at_distance(self, rows: Indices, segment: Indices, distance: float) -> Array:
        return np.sqrt(np.maximum(distance**2 - self._fixed[rows, segment], 0.0) / self.rate[rows, segment])

    def _marginal_costs(self) -> Array:
        ends = self.knots[:, 1:]
        if self._ball.order == 1:
            return ends / np.maximum(self._end_distances(), 1 / _FAR)
        return 2 * ends

    def _stationary_point(self, rows: Indices, segment: Indices, ratio: Array) -> Array:
        if self._ball.order == 2:
            return ratio / 2
        # Solve u = ratio * distance(u).
        slack = 1 - ratio**2 * self.rate[rows, segment]
        return np.where(slack > 0, ratio * np.sqrt(self._fixed[rows, segment] / np.maximum(slack, 1e-30)), np.inf)


def _running_sums(values: Array) -> Array:
    """Each row's partial sums, from the empty one to the whole."""
    sums = np.zeros((len(values), values.shape[1] + 1))
    np.cumsum(values, axis=1, out=sums[:, 1:])
    return sums


class CachedFrontier(Frontier):
    """A frontier that solves an optimisation problem for each response, and so remembers them."""

    def __init__(self, support: Polytope, ball: Ball, samples: Array, direction: Array, price: float) -> None:
        self.support = support
        self.ball = ball
        self.samples = samples
        self.direction = direction
        self.price = price
        self.capacity = max(4 * len(samples), 4096)
        self._cache: dict[tuple[int, float], Array] = {}

    @abstractmethod
    def solve(self, samples: Array, slopes: Array) -> tuple[Array, Array]:
        """A best step for each sample, and an upper bound on h(slope)."""

    def respond(self, rows: Indices, slopes: Array) -> Response:
        steps, upper_bounds = self._look_up(rows, slopes)
        return Response(steps @ self.direction, self.ball.step_cost(steps), upper_bounds)

    def steps(self, rows: Indices, slopes: Array) -> Array:
        return self._look_up(rows, slopes)[0]

    def _look_up(self, rows: Indices, slopes: Array) -> tuple[Array, Array]:
        size = len(self.direction)
        keys = list(zip(rows.tolist(), slopes.tolist(), strict=True))
        missing = [key for key in dict.fromkeys(keys) if key not in self._cache]
        batch_size = max(min(_SOLVE_BATCH, MAX_ENTRIES // size**2), 1)
        for first in range(0, len(missing), batch_size):
            batch = missing[first : first + batch_size]
            batch_rows, batch_slopes = map(np.array, zip(*batch, strict=True))
            solutions = np.column_stack(self.solve(self.samples[batch_rows], batch_slopes))
            self._cache.update(zip(batch, solutions, strict=True))
        solutions = np.array([self._cache[key] for key in keys]).reshape(len(keys), size + 1)
        return solutions[:, :-1], solutions[:, -1]


class LatticeFrontier(CachedFrontier):
    """Within a box, when some columns move in whole steps: branch and bound.

    A node is a sample with bounds least <= |d| <= most on its step, in the user's units. The box path solves the node's
    continuous relaxation exactly, and rounding that solution gives feasible steps. The leaves cover every whole step,
    so the largest of their relaxed values is an upper bound on h(slope), wherever the search stops.
    """

    def __init__(
        self, support: Polytope, ball: Ball, samples: Array, direction: Array, price: float, units: Array
    ) -> None:
        super().__init__(support, ball, samples, direction, price)
        self._units = units
        self._is_integer = np.isin(np.arange(len(units)), ball.integer)

    def solve(self, samples: Array, slopes: Array) -> tuple[Array, Array]:
        units = self._units
        max_nodes = min(_MAX_NODES, MAX_ENTRIES // len(units) ** 2)

        # The open nodes, starting with one root for each sample
        owner = np.arange(len(samples))
        most = self._round_down(_room_in(self.support, samples, self.direction) * units)
        least = np.zeros_like(most)

        best_steps = np.zeros_like(most)
        best_values = np.zeros(len(samples))
        upper_bounds = np.zeros(len(samples))
        while len(owner):
            # Bound
            nodes = np.arange(len(owner))
            relaxation = _path_within(self.ball, most / units, self.direction, self.price, least / units)
            bounds = relaxation.respond(nodes, slopes[owner]).upper_bound
            steps = np.abs(relaxation.steps(nodes, slopes[owner])) * units

            # Round, for incumbents
            down = self._round_down(steps)
            for rounded in (down, np.where(self._is_integer, np.round(steps), steps)):
                values = self._values(rounded, slopes[owner])
                np.maximum.at(best_values, owner, values)
                winners = values == best_values[owner]
                best_steps[owner[winners]] = rounded[winners]

            # Prune
            fraction = np.minimum(steps - down, down + 1 - steps)
            split = (bounds > best_values[owner] * (1 + _TOLERANCE)) & (fraction.max(axis=1) > _TOLERANCE)
            split &= 2 * split.sum() <= max_nodes and not deadline.has_passed()
            np.maximum.at(upper_bounds, owner[~split], bounds[~split])

            # Branch on the most fractional column
            column = np.arange(len(units)) == fraction[split].argmax(axis=1)[:, None]
            least = np.vstack([least[split], np.where(column, down[split] + 1, least[split])])
            most = np.vstack([np.where(column, down[split], most[split]), most[split]])
            owner = np.tile(owner[split], 2)
            feasible = self._within_radius(least)
            owner, least, most = owner[feasible], least[feasible], most[feasible]
        return best_steps / units * np.sign(self.direction), np.maximum(upper_bounds, best_values)

    def _round_down(self, steps: Array) -> Array:
        return np.where(self._is_integer, np.floor(steps + _TOLERANCE), steps)

    def _values(self, steps: Array, slopes: Array) -> Array:
        """slope * gain - price * cost, or minus infinity for a step that is too long."""
        scaled = steps / self._units
        values = slopes * (scaled @ np.abs(self.direction)) - self.price * self.ball.step_cost(scaled)
        values[~self._within_radius(steps)] = -np.inf
        return values

    def _within_radius(self, steps: Array) -> Mask:
        limit = np.inf if self.ball.has_budget else self.ball.radius * (1 + 1e-12)
        return np.linalg.norm(steps / self._units, self.ball.norm, axis=1) <= limit
