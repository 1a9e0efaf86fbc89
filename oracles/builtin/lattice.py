"""The frontier within a box when some columns move in whole steps, by branch and bound.

A node is a sample with bounds least <= |d| <= most on its step, in the user's units. The box path solves the node's
continuous relaxation exactly, and rounding that solution gives feasible steps. The leaves cover every whole step, so
the largest of their relaxed values is an upper bound on h(slope), wherever the search stops.
"""

import numpy as np

from ...common import deadline
from ...common.arrays import Array, Mask
from ...problems.ambiguity import Ball
from ...problems.sets import Polytope
from ..oracle import MAX_ENTRIES
from .frontier import CachedFrontier, path_within, room_in

_MAX_NODES = 20_000
"""Past this many open nodes the search stops, and their bounds stand. They are valid, but may be loose."""
_TOLERANCE = 1e-9
"""For integrality, and for the relative gap."""


class LatticeFrontier(CachedFrontier):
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
        most = self._round_down(room_in(self.support, samples, self.direction) * units)
        least = np.zeros_like(most)

        best_steps = np.zeros_like(most)
        best_values = np.zeros(len(samples))
        upper_bounds = np.zeros(len(samples))
        while len(owner):
            # Bound
            nodes = np.arange(len(owner))
            relaxation = path_within(self.ball, most / units, self.direction, self.price, least / units)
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
