"""The best trade of score against transport, for some samples, one direction and one price."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from ...arrays import Array, Indices
from ...problems.ambiguity import Ball
from ...problems.sets import Polytope
from ..search import MAX_ENTRIES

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
