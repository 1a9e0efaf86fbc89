"""The best trade of score against transport, for some samples, one direction and one price.

The cheapest ways to raise a score direction @ xi within a box, for many samples at once.

For each gain in the score there is a cheapest move, and these moves form a path with one knot per
coordinate, where that coordinate reaches its bound. Along it the cost is convex in the gain, so the best
move for a score worth `slope` per unit has a closed form.
"""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from ...common.arrays import Array, Indices
from ...problems.ambiguity import Ball
from ...problems.sets import Polytope
from ..oracle import MAX_ENTRIES

_BATCH = 512


class Response(NamedTuple):
    gain: Array
    cost: Array
    ceiling: Array
    """A proven upper bound on slope * gain - price * cost over all moves."""


class Frontier(ABC):
    batch: int = 1
    """About this many responses take no longer than one."""
    capacity: int
    """The most that it should be asked for at once."""

    @abstractmethod
    def respond(self, rows: Indices, slopes: Array) -> Response:
        """For each row's sample, the move that maximises slope * gain - price * cost."""

    @abstractmethod
    def steps(self, rows: Indices, slopes: Array) -> Array:
        """The moves themselves."""


class CostlyFrontier(Frontier):
    """A frontier that must solve something for each response, and so remembers them."""

    def __init__(self, support: Polytope, ball: Ball, samples: Array, direction: Array, price: float) -> None:
        self.support, self.ball, self.samples, self.direction, self.price = support, ball, samples, direction, price
        self.capacity = max(4 * len(samples), 4096)
        self._known: dict[tuple[int, float], Array] = {}

    def respond(self, rows: Indices, slopes: Array) -> Response:
        answers = self._look_up(rows, slopes)
        return Response(answers[:, :-1] @ self.direction, self.ball.step_cost(answers[:, :-1]), answers[:, -1])

    def steps(self, rows: Indices, slopes: Array) -> Array:
        return self._look_up(rows, slopes)[:, :-1]

    def _look_up(self, rows: Indices, slopes: Array) -> Array:
        keys = list(zip(rows.tolist(), slopes.tolist(), strict=True))
        if new := [key for key in dict.fromkeys(keys) if key not in self._known]:
            new_rows, new_slopes = map(np.array, zip(*new, strict=True))
            batch = max(min(_BATCH, MAX_ENTRIES // len(self.direction) ** 2), 1)
            parts = [slice(first, first + batch) for first in range(0, len(new), batch)]
            answers = [np.column_stack(self.solve(self.samples[new_rows[part]], new_slopes[part])) for part in parts]
            self._known.update(zip(new, np.concatenate(answers), strict=True))
        return np.array([self._known[key] for key in keys]).reshape(len(keys), len(self.direction) + 1)

    @abstractmethod
    def solve(self, samples: Array, slopes: Array) -> tuple[Array, Array]:
        """A best step for each sample, and its ceiling."""


_FAR = 1e100
"""Stands for the room towards an infinite bound. Its square is still finite."""
_NEGLIGIBLE = 1e-50
"""A coordinate of the direction this far below the largest stays where it is, and the ceiling allows for its room."""


def room_in(box: Polytope, samples: Array, direction: Array) -> Array:
    """How far each sample can go, in each coordinate, the way that raises the score."""
    return np.minimum(np.where(direction > 0, box.upper - samples, samples - box.lower), _FAR)


def box_path(box: Polytope, ball: Ball, samples: Array, direction: Array, price: float) -> "Path":
    return path(ball, room_in(box, samples, direction), direction, price)


def path(ball: Ball, room: Array, direction: Array, price: float, least: Array | None = None) -> "Path":
    """The direction is common, or one per sample. Each coordinate may have to move at `least` some way."""
    return {1: _OneByOne, 2: _Proportional, np.inf: _Abreast}[ball.norm](ball, room, direction, price, least)


class Path(Frontier):
    """Segment k of a sample's path runs from knots[k] to knots[k + 1] in the path's parameter u.

    On it the gain is base[k] + rate[k] * u. A subclass says how far u takes each coordinate.
    """

    batch = 256
    knots: Array
    base: Array
    rate: Array

    def __init__(self, ball: Ball, room: Array, direction: Array, price: float, least: Array | None) -> None:
        self._ball, self._price, self.capacity = ball, price, MAX_ENTRIES // (room.shape[1] + 8)
        magnitude = np.atleast_2d(np.abs(direction))
        size = np.maximum(magnitude.max(axis=1, keepdims=True), 1 / _FAR)
        self._sign, self._size = np.broadcast_to(np.sign(direction), room.shape), size[:, 0] + np.zeros(len(room))
        self.weights = np.maximum(magnitude / size, _NEGLIGIBLE)
        self.room, self.least = room * (self.weights > _NEGLIGIBLE), least
        left_out = (self.weights == _NEGLIGIBLE) * magnitude
        self._forgone = (left_out * room * (room < _FAR)).sum(axis=1) if left_out.any() else None
        self._lay_out()
        self._thresholds = self._marginal_costs() * price if ball.has_budget else self.distances()

    def respond(self, rows: Indices, slopes: Array) -> Response:
        segment, u = self._locate(rows, slopes)
        gain = self._size[rows] * (self.base[rows, segment] + self.rate[rows, segment] * u)
        cost = self.distance(rows, segment, u) ** self._ball.order if self._ball.has_budget else np.zeros_like(u)
        most = gain if self._forgone is None else gain + self._forgone[rows]
        return Response(gain, cost, slopes * most - self._price * cost)

    def steps(self, rows: Indices, slopes: Array) -> Array:
        return self.travelled(rows, self._locate(rows, slopes)[1]) * self._sign[rows]

    def _locate(self, rows: Indices, slopes: Array) -> tuple[Indices, Array]:
        """The first segment whose end is not worth reaching, and the best u within it."""
        worth = slopes * self._size[rows] if self._ball.has_budget else np.full(len(rows), self._ball.radius)
        segment = (self._thresholds[rows, :-1] < worth[:, None]).sum(axis=1)
        if not self._ball.has_budget:
            u = self.at_distance(rows, segment, self._ball.radius)
        elif self._price > 0:
            u = self.stationary(rows, segment, worth / self._price)
        else:
            u = np.where(worth > 0, np.inf, 0.0)
        return segment, np.minimum(np.maximum(u, self.knots[rows, segment]), self.knots[rows, segment + 1])

    # With norms 1 and infinity, u is the distance. The 2-norm overrides what follows.

    def distance(self, rows: Indices, segment: Indices, u: Array) -> Array:
        return u

    def distances(self) -> Array:
        """The distance at the end of each segment."""
        return self.knots[:, 1:]

    def at_distance(self, rows: Indices, segment: Indices, distance: float) -> Array:
        return np.full(len(rows), distance)

    def _marginal_costs(self) -> Array:
        """The cost of one more unit of gain, at the end of each segment."""
        return (1 if self._ball.order == 1 else 2 * self.knots[:, 1:]) / self.rate

    def stationary(self, rows: Indices, segment: Indices, ratio: Array) -> Array:
        """The maximiser of ratio * gain - cost, were the segment endless."""
        pull = ratio * self.rate[rows, segment]
        return np.where(pull > 1, np.inf, 0.0) if self._ball.order == 1 else pull / 2

    @abstractmethod
    def _lay_out(self) -> None:
        """Set knots, base and rate."""

    @abstractmethod
    def travelled(self, rows: Indices, u: Array) -> Array: ...


class _OneByOne(Path):
    """Norm 1: coordinates go to their bounds one after another, the weightiest first."""

    def _lay_out(self) -> None:
        self._start = np.zeros_like(self.room) if self.least is None else self.least
        order = np.argsort(-self.weights, axis=1, kind="stable")
        self._rank = np.broadcast_to(np.argsort(order, axis=1), self.room.shape)
        room, weights = (
            np.take_along_axis(self.room - self._start, order, 1),
            np.take_along_axis(self.weights, order, 1),
        )
        self.knots = _running_sums(room) + self._start.sum(axis=1, keepdims=True)
        self.rate = np.broadcast_to(weights, room.shape)
        gains = _running_sums(room * weights) + (self._start * self.weights).sum(axis=1, keepdims=True)
        self.base = gains[:, :-1] - self.knots[:, :-1] * weights

    def travelled(self, rows: Indices, u: Array) -> Array:
        turns = np.take_along_axis(self.knots[rows], self._rank[rows], 1)
        return np.minimum(self._start[rows] + np.maximum(u[:, None] - turns, 0.0), self.room[rows])


class _Abreast(Path):
    """Norm infinity: all coordinates move at one speed, each until it meets its bound."""

    def speeds(self) -> Array:
        return np.ones_like(self.weights)

    def _lay_out(self) -> None:
        if self.least is None:
            self._lay_out_from_rest()
            return
        # Every coordinate goes at least as far as the furthest must, which costs nothing more.
        furthest = self.least.max(axis=1, keepdims=True)
        self.knots = np.sort(np.hstack([furthest, np.maximum(self.room, furthest)]), axis=1)
        free = self.room[:, None, :] >= self.knots[:, 1:, None]
        self.rate = np.maximum((free * self.weights[:, None, :]).sum(axis=2), 1 / _FAR)
        self.base = (~free * (self.room * self.weights)[:, None, :]).sum(axis=2)

    def _lay_out_from_rest(self) -> Array:
        """Gives the rooms in the order in which they run out."""
        speeds = self.speeds()
        order = np.argsort(self.room / speeds, axis=1)
        rows = np.arange(len(order))[:, None]
        room, weights, speeds = (values[rows % len(values), order] for values in (self.room, self.weights, speeds))
        self.knots = np.hstack([np.zeros((len(order), 1)), room / speeds])
        self.rate = np.cumsum((weights * speeds)[:, ::-1], axis=1)[:, ::-1]
        self.base = _running_sums(room * weights)[:, :-1]
        return room

    def travelled(self, rows: Indices, u: Array) -> Array:
        speeds = np.broadcast_to(self.speeds(), self.room.shape)[rows]
        return np.clip(u[:, None] * speeds, 0.0 if self.least is None else self.least[rows], self.room[rows])


class _Proportional(_Abreast):
    """Norm 2: each coordinate moves in proportion to its weight. The squared distance is spent + rate * u^2."""

    def speeds(self) -> Array:
        return self.weights

    def _lay_out(self) -> None:
        if self.least is None:
            self._spent = _running_sums(self._lay_out_from_rest() ** 2)[:, :-1]
            return
        # Each coordinate has two knots: where it leaves its least move, and where it runs out of room.
        self.knots = np.sort(np.hstack([self.least / self.weights, self.room / self.weights]), axis=1)
        weights, least, room = (values[:, None, :] for values in (self.weights, self.least, self.room))
        wanted = (self.knots[:, :-1, None] + self.knots[:, 1:, None]) / 2 * weights
        free = (least < wanted) & (wanted < room)
        held = np.where(free, 0.0, np.clip(wanted, least, room))
        self.rate = np.maximum((free * weights**2).sum(axis=2), 1 / _FAR)
        self.base, self._spent = (held * weights).sum(axis=2), (held**2).sum(axis=2)

    def distance(self, rows: Indices, segment: Indices, u: Array) -> Array:
        return np.sqrt(self._spent[rows, segment] + self.rate[rows, segment] * u**2)

    def distances(self) -> Array:
        return np.sqrt(self._spent + self.rate * self.knots[:, 1:] ** 2)

    def at_distance(self, rows: Indices, segment: Indices, distance: float) -> Array:
        return np.sqrt(np.maximum(distance**2 - self._spent[rows, segment], 0.0) / self.rate[rows, segment])

    def _marginal_costs(self) -> Array:
        ends = self.knots[:, 1:]
        return ends / np.maximum(self.distances(), 1 / _FAR) if self._ball.order == 1 else 2 * ends

    def stationary(self, rows: Indices, segment: Indices, ratio: Array) -> Array:
        if self._ball.order == 2:
            return ratio / 2
        slack = 1 - ratio**2 * self.rate[rows, segment]
        return np.where(slack > 0, ratio * np.sqrt(self._spent[rows, segment] / np.maximum(slack, 1e-30)), np.inf)


def _running_sums(values: Array) -> Array:
    """Each row's partial sums, from the empty one to the whole."""
    sums = np.zeros((len(values), values.shape[1] + 1))
    np.cumsum(values, axis=1, out=sums[:, 1:])
    return sums
