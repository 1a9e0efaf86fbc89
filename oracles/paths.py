"""The cheapest ways to raise a score direction @ xi within a box, for many samples at once.

For each gain in the score there is a cheapest move, and these moves form a path with one knot per
coordinate, where that coordinate reaches its bound. Along it the cost is convex in the gain, so the best
move for a score worth `slope` per unit has a closed form.
"""

from abc import ABC, abstractmethod
from typing import NamedTuple, Protocol

import numpy as np

from ..arrays import Array, Indices
from ..problems.ambiguity import Ball
from ..problems.sets import Polytope

_FAR = 1e100
"""Stands for the room towards an infinite bound. Its square is still finite."""
_NEGLIGIBLE = 1e-25
"""A coordinate of the direction this far below the largest changes the score by less than rounding."""


class Response(NamedTuple):
    gain: Array
    cost: Array
    ceiling: Array
    """A proven upper bound on slope * gain - price * cost over all moves."""


class Frontier(Protocol):
    """The best trade of score against transport, for some samples, one direction and one price."""

    def respond(self, rows: Indices, slopes: Array) -> Response:
        """For each row's sample, the move that maximises slope * gain - price * cost."""
        ...

    def steps(self, rows: Indices, slopes: Array) -> Array:
        """The moves themselves."""
        ...


def box_path(box: Polytope, ball: Ball, samples: Array, direction: Array, price: float) -> "Path":
    room = np.where(direction > 0, box.upper - samples, samples - box.lower)
    kind = {1: _OneByOne, 2: _Proportional, np.inf: _Abreast}[ball.norm]
    return kind(ball, np.minimum(room, _FAR), direction, price)


class Path(ABC):
    """Segment k of a sample's path runs from knots[k] to knots[k + 1] in the path's parameter u.

    On it the gain is base[k] + rate[k] * u. A subclass says how far u takes each coordinate.
    """

    knots: Array
    base: Array
    rate: Array

    def __init__(self, ball: Ball, room: Array, direction: Array, price: float) -> None:
        self._ball, self._price, self._sign = ball, price, np.sign(direction)
        self._size = np.abs(direction).max()
        self._live = np.flatnonzero(np.abs(direction) > _NEGLIGIBLE * self._size)
        self.weights = np.abs(direction[self._live]) / self._size
        self.room = room[:, self._live]
        self._lay_out()
        self._thresholds = self._marginal_costs() * price if ball.priced else self.distances()

    def respond(self, rows: Indices, slopes: Array) -> Response:
        segment, u = self._locate(rows, slopes)
        gain = self._size * (self.base[rows, segment] + self.rate[rows, segment] * u)
        cost = self.distance(rows, segment, u) ** self._ball.order if self._ball.priced else np.zeros_like(u)
        return Response(gain, cost, slopes * gain - self._price * cost)

    def steps(self, rows: Indices, slopes: Array) -> Array:
        steps = np.zeros((len(rows), len(self._sign)))
        steps[:, self._live] = self.travelled(rows, self._locate(rows, slopes)[1])
        return steps * self._sign

    def _locate(self, rows: Indices, slopes: Array) -> tuple[Indices, Array]:
        """The first segment whose end is not worth reaching, and the best u within it."""
        worth = slopes * self._size if self._ball.priced else np.full(len(rows), self._ball.radius)
        segment = (self._thresholds[rows, :-1] < worth[:, None]).sum(axis=1)
        if not self._ball.priced:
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
        self._order = np.argsort(-self.weights, kind="stable")
        room, weights = self.room[:, self._order], self.weights[self._order]
        self.knots = _running_sums(room)
        self.rate = np.broadcast_to(weights, room.shape)
        self.base = _running_sums(room * weights)[:, :-1] - self.knots[:, :-1] * weights

    def travelled(self, rows: Indices, u: Array) -> Array:
        starts = self.knots[rows, :-1][:, np.argsort(self._order)]
        return np.clip(u[:, None] - starts, 0.0, self.room[rows])


class _Abreast(Path):
    """Norm infinity: all coordinates move at one speed, each until it meets its bound."""

    def speeds(self) -> Array:
        return np.ones_like(self.weights)

    def _lay_out(self) -> None:
        speeds = self.speeds()
        order = np.argsort(self.room / speeds, axis=1)
        self.sorted_room, weights, speeds = (
            np.take_along_axis(self.room, order, 1),
            self.weights[order],
            speeds[order],
        )
        self.knots = np.hstack([np.zeros((len(order), 1)), self.sorted_room / speeds])
        self.rate = np.cumsum((weights * speeds)[:, ::-1], axis=1)[:, ::-1]
        self.base = _running_sums(self.sorted_room * weights)[:, :-1]

    def travelled(self, rows: Indices, u: Array) -> Array:
        return np.minimum(u[:, None] * self.speeds(), self.room[rows])


class _Proportional(_Abreast):
    """Norm 2: each coordinate moves in proportion to its weight. The squared distance is spent + rate * u^2."""

    def speeds(self) -> Array:
        return self.weights

    def _lay_out(self) -> None:
        super()._lay_out()
        self._spent = _running_sums(self.sorted_room**2)[:, :-1]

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
