"""The frontier within a box when some columns move in whole steps: branch and bound on the box path."""

import numpy as np

from ...common import deadline
from ...common.arrays import Array
from ...problems.ambiguity import Ball
from ...problems.sets import Polytope
from ..oracle import MAX_ENTRIES
from .frontier import CostlyFrontier, path, room_in

_MOST_NODES = 20_000
"""Past this many open nodes the search stops, and their bounds stand. They are valid, but may be loose."""
_WHOLE = 1e-9


class LatticeFrontier(CostlyFrontier):
    def __init__(
        self, support: Polytope, ball: Ball, samples: Array, direction: Array, price: float, units: Array
    ) -> None:
        super().__init__(support, ball, samples, direction, price)
        self._whole, self._units = np.isin(np.arange(len(units)), ball.integer), units

    def solve(self, samples: Array, slopes: Array) -> tuple[Array, Array]:
        """A node is a sample with a least and a greatest move in each column, counted in the user's units."""
        units, whole, ball = self._units, self._whole, self.ball
        most = room_in(self.support, samples, self.direction) * units
        most = np.where(whole, np.floor(most + _WHOLE), most)
        owner, least = np.arange(len(samples)), np.zeros_like(most)
        best, values, ceilings = np.zeros_like(most), np.zeros(len(samples)), np.zeros(len(samples))
        most_nodes = min(_MOST_NODES, MAX_ENTRIES // len(units) ** 2)
        while len(owner):
            relaxed, nodes = path(ball, most / units, self.direction, self.price, least / units), np.arange(len(owner))
            bounds, moves = (
                relaxed.respond(nodes, slopes[owner]).ceiling,
                np.abs(relaxed.steps(nodes, slopes[owner])) * units,
            )
            down = np.where(whole, np.floor(moves + _WHOLE), moves)
            for rounded in (down, np.where(whole, np.round(moves), moves)):
                worth = slopes[owner] * (rounded / units @ np.abs(self.direction)) - self.price * ball.step_cost(
                    rounded / units
                )
                worth[~self._reachable(rounded)] = -np.inf
                np.maximum.at(values, owner, worth)
                best[owner[worth == values[owner]]] = rounded[worth == values[owner]]

            fraction = np.minimum(moves - down, down + 1 - moves)
            split = (bounds > values[owner] * (1 + _WHOLE)) & (fraction.max(axis=1) > _WHOLE)
            split &= 2 * split.sum() <= most_nodes and not deadline.has_passed()
            np.maximum.at(ceilings, owner[~split], bounds[~split])
            column = np.arange(len(units)) == fraction[split].argmax(axis=1)[:, None]
            least = np.vstack([least[split], np.where(column, down[split] + 1, least[split])])
            most = np.vstack([np.where(column, down[split], most[split]), most[split]])
            possible = self._reachable(least)
            owner, least, most = np.tile(owner[split], 2)[possible], least[possible], most[possible]
        return best / units * np.sign(self.direction), np.maximum(ceilings, values)

    def _reachable(self, moves: Array) -> np.ndarray:
        limit = np.inf if self.ball.has_budget else self.ball.radius * (1 + 1e-12)
        return np.linalg.norm(moves / self._units, self.ball.norm, axis=1) <= limit
