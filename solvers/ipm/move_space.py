"""Where the samples can move: the columns, their units, and the box. It follows from the pooled statistics."""

import numpy as np

from ...common.arrays import Array, Indices
from ...problems.ambiguity import Ball
from ...problems.statistics import SampleStatistics
from .cones import NORMS

_FAR_RADII, _FAR_DEVIATIONS = 1e9, 1e6
"""An unbounded support is cut off at the larger of these distances. Any moves within it give a valid lower bound."""
_MIN_ROOM = 1e-13
"""As a share of the radius or the support's width. It gives an interior to the move of a sample on the boundary."""


class MoveSpace:
    """A stratum is the samples of one label, or all of them if there are no labels."""

    def __init__(self, ball: Ball, statistics: SampleStatistics, has_labels: bool = False) -> None:
        self.ball = ball
        pooled, units = statistics.pooled, ball.units(statistics)
        if ball.has_budget:
            far = np.maximum(_FAR_RADII * ball.radius * units, _FAR_DEVIATIONS * pooled.deviation)
        else:
            far = 2 * ball.radius * units
        supports = ball.supports(statistics)
        self._lower = np.array([np.maximum(support.lower, pooled.lower - far) for support in supports])
        self._upper = np.array([np.minimum(support.upper, pooled.upper + far) for support in supports])
        self._has_labels = has_labels
        self.unbounded_support = not all(support.has_finite_box for support in supports)

        self.columns = np.flatnonzero((self._lower < self._upper).any(axis=0) & (ball.radius > 0) & ball.movable)
        """Those of a sample that can move."""
        if has_labels:
            self.columns = self.columns[self.columns < len(units) - 1]
        self.units = units[self.columns]
        self.norm = NORMS[ball.norm](len(self.columns))
        self._widths = (self._upper - self._lower)[:, self.columns].max(axis=0) / self.units
        diameter = float(np.linalg.norm(np.append(self._widths, 0), ball.norm))
        self.max_length = 2 * diameter if ball.has_budget else ball.radius

    def stratum_of(self, samples: Array) -> Indices:
        return (samples[:, -1] > 0) * int(self._has_labels)

    def transport_costs(self, lengths: Array) -> Array:
        """What moves take from the budget, if there is one."""
        return lengths**2 if self.ball.order == 2 else lengths

    def room(self, samples: Array) -> tuple[Array, Array]:
        """How far each coordinate of each sample's move can rise, and how far it can fall."""
        strata = self.stratum_of(samples)
        least = _MIN_ROOM * np.minimum(self._widths, self.ball.radius)
        above = np.maximum((self._upper[strata] - samples)[:, self.columns] / self.units, least)
        below = np.maximum((samples - self._lower[strata])[:, self.columns] / self.units, least)
        return self.norm.room_in_coordinates(above.T, below.T)

    def feasible_steps(self, samples: Array, coordinates: Array) -> Array:
        """The moves in distance units, cut short where they leave the support, or at order infinity the radius."""
        strata = self.stratum_of(samples)
        lowest = (self._lower[strata][:, self.columns] - samples[:, self.columns]) / self.units
        highest = (self._upper[strata][:, self.columns] - samples[:, self.columns]) / self.units
        steps = np.clip(self.norm.steps_in_columns(coordinates).T, lowest, highest)
        if self.ball.has_budget or not len(steps):
            return steps
        lengths = np.linalg.norm(steps, self.ball.norm, axis=1, keepdims=True)
        return steps / np.maximum(lengths / self.ball.radius, 1.0)
