"""The constraints on a move, for each norm: it stays within its sample's room, and is no longer than its length.

A move is a column: its length, and then its coordinates. The slacks are  bounds - usage(move),  with the limit
on the length first, then the room above and the room below, and then the norm's own.
"""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from ...common.arrays import Array
from .cones import Both, Cone, Orthant, dot

_WHOLE_MOVE, _ALL_COORDINATES, _ONE_COORDINATE = 1.5, 2.0, 0.3
"""Targets, as shares of a branch's. With a full share each, the coordinates' constraints would crowd out all others."""


class Compliance(NamedTuple):
    """How far a move gives way to a pull: the inverse of its Newton matrix.

    That is  diagonal - sag * axis axis' + lengthwise * ray ray',  where the ray is (1, lean * axis). The last term can
    be huge, and in this form its rounding errors stay on the ray, where they do no harm.
    """

    diagonal: Array
    axis: Array
    sag: Array | float
    lean: Array | float
    lengthwise: Array
    play: Array | None = None
    """If given, the diagonal can be huge too, and the coordinates add up to the length but for this give."""

    def __call__(self, pull: Array) -> Array:
        share, step = dot(self.axis, pull[1:]), np.empty_like(pull)
        step[0] = self.lengthwise * (pull[0] + self.lean * share)
        along = self.lean * step[0] - self.sag * share
        step[1:] = self.diagonal * pull[1:] + along * self.axis
        if self.play is not None:
            step[1:] -= (step[1:].sum(axis=0) - step[0] + along * self.play) * self.sag * self.axis
        return step


class Norm(ABC):
    def __init__(self, columns: int) -> None:
        self.size = columns
        """The number of coordinates."""
        self._each = min(_ONE_COORDINATE, _ALL_COORDINATES / max(self.size, 1))
        own, degree = self._own_shares()
        self.shares = np.append(np.full(2 * self.size + 1, self._each), own)[:, None]
        self.degree = (2 * self.size + 1) * self._each + degree
        """Each row's share of the target, and the gap of a move whose target is one."""

    def spread(self, directions: Array) -> Array:
        """From a score's slope in each column to its slope in each coordinate."""
        return directions

    def gathered(self, coordinates: Array) -> Array:
        """From the coordinates to the step in each column."""
        return coordinates

    def room(self, above: Array, below: Array) -> tuple[Array, Array]:
        return above, below

    def start(self, above: Array, below: Array, length: Array) -> Array:
        """Coordinates that are well inside the room, and well within the length."""
        most = length / (2 * self._stretch())
        return (np.minimum(above, 2 * most) - np.minimum(below, 2 * most)) / 2

    def usage(self, moves: Array) -> Array:
        return np.concatenate([moves, -moves[1:], *self._own_usage(moves)])

    def resistance(self, prices: Array) -> Array:
        """The transpose of `usage`."""
        size = self.size
        resistance = prices[: size + 1].copy()
        resistance[1:] -= prices[size + 1 : 2 * size + 1]
        self._resist(prices[2 * size + 1 :], resistance)
        return resistance

    @abstractmethod
    def cone(self, slacks: Array, prices: Array, curvature: Array | float) -> tuple[Cone, Compliance]:
        """`curvature` is that of the toll, in the length."""

    def _stiffness(self, cone: Orthant, curvature: Array | float) -> tuple[Array, Array, Array]:
        """That of the room, of the length, and of any further rows."""
        size, stiffness = self.size, cone.stiffness
        walls = stiffness[1 : size + 1] + stiffness[size + 1 : 2 * size + 1]
        return walls, stiffness[0] + curvature, stiffness[2 * size + 1 :]

    @abstractmethod
    def _own_shares(self) -> tuple[Array, float]: ...

    @abstractmethod
    def _stretch(self) -> float:
        """The norm of a move whose coordinates are all one."""

    @abstractmethod
    def _own_usage(self, moves: Array) -> list[Array]: ...

    @abstractmethod
    def _resist(self, prices: Array, resistance: Array) -> None: ...


class Sum(Norm):
    """Norm 1. Each column has two coordinates, for moving up and for moving down, and the length bounds their sum."""

    def __init__(self, columns: int) -> None:
        super().__init__(2 * columns)

    def spread(self, directions: Array) -> Array:
        return np.concatenate([directions, -directions])

    def gathered(self, coordinates: Array) -> Array:
        return coordinates[: self.size // 2] - coordinates[self.size // 2 :]

    def room(self, above: Array, below: Array) -> tuple[Array, Array]:
        return np.concatenate([above, below]), np.zeros((self.size, above.shape[1]))

    def _own_shares(self) -> tuple[Array, float]:
        return np.full(1, _WHOLE_MOVE), _WHOLE_MOVE

    def _stretch(self) -> float:
        return self.size

    def _own_usage(self, moves: Array) -> list[Array]:
        return [moves[1:].sum(axis=0, keepdims=True) - moves[0]]

    def _resist(self, prices: Array, resistance: Array) -> None:
        resistance[0] -= prices[0]
        resistance[1:] += prices[0]

    def cone(self, slacks: Array, prices: Array, curvature: Array | float) -> tuple[Cone, Compliance]:
        walls, lengthwise, own = self._stiffness(cone := Orthant(slacks, prices), curvature)
        diagonal = 1 / walls
        total = diagonal.sum(axis=0) + 1 / own[0]
        return cone, Compliance(diagonal, diagonal, 1 / total, 1 / total, total / (1 + lengthwise * total), 1 / own[0])


class Largest(Norm):
    """Norm infinity."""

    def _own_shares(self) -> tuple[Array, float]:
        return np.full(2 * self.size, self._each), 2 * self.size * self._each

    def _stretch(self) -> float:
        return 1.0

    def _own_usage(self, moves: Array) -> list[Array]:
        return [moves[1:] - moves[0], -moves[1:] - moves[0]]

    def _resist(self, prices: Array, resistance: Array) -> None:
        resistance[0] -= prices.sum(axis=0)
        resistance[1:] += prices[: self.size] - prices[self.size :]

    def cone(self, slacks: Array, prices: Array, curvature: Array | float) -> tuple[Cone, Compliance]:
        walls, lengthwise, own = self._stiffness(cone := Orthant(slacks, prices), curvature)
        up, down = own[: self.size], own[self.size :]
        diagonal = 1 / (walls + up + down)
        stiffness = lengthwise + dot(diagonal, walls * (up + down) + 4 * up * down)
        return cone, Compliance(diagonal, (up - down) * diagonal, 0.0, 1.0, 1 / stiffness)


class Euclidean(Norm):
    def _own_shares(self) -> tuple[Array, float]:
        return np.full(self.size + 1, _WHOLE_MOVE), _WHOLE_MOVE

    def _stretch(self) -> float:
        return self.size**0.5

    def _own_usage(self, moves: Array) -> list[Array]:
        return [-moves]

    def _resist(self, prices: Array, resistance: Array) -> None:
        resistance -= prices

    def cone(self, slacks: Array, prices: Array, curvature: Array | float) -> tuple[Cone, Compliance]:
        cone = Both(slacks, prices, 2 * self.size + 1)
        walls, lengthwise, _ = self._stiffness(cone.flat, curvature)
        round, axis = cone.round.stiffness, cone.round.axis
        diagonal = 1 / (walls + round)
        squares = 2 * round * axis[1:] ** 2 * diagonal
        # Written as a sum of positive terms, for near the cone's boundary the plain determinant cancels.
        determinant, total = round + lengthwise + dot(squares, walls + lengthwise), 1 + squares.sum(axis=0)
        sag = 2 * round / total
        return cone, Compliance(diagonal, axis[1:] * diagonal, sag, -sag * axis[0], total / determinant)


NORMS: dict[float, type[Norm]] = {1: Sum, 2: Euclidean, np.inf: Largest}
