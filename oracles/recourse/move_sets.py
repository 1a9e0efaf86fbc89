"""The steps d that a ball allows each sample, and for a slope a the maximiser of  a @ d - price * cost(d).

With norm 1 at order 1, or norm inf at order inf, each column stays or goes as far as it can, whatever the others do.
So a convex function is highest at one of those corners. Any other ball lies within one of that kind, as `outer` says.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from ...common.arrays import Array, Indices, Mask
from ...problems.ambiguity import Ball
from ...problems.sets import Polytope
from ...problems.statistics import SampleStatistics
from ..builtin.frontier import BoxPath, box_path
from ..oracle import MAX_ENTRIES

FAR = 1e3
"""In radii. A search that proves nothing goes no further where the support has no end."""


@dataclass(frozen=True)
class MoveSet:
    ball: Ball
    """Only its radius, order and norm count."""
    units: Array
    up: Array
    down: Array
    """For each sample and column, how far it may rise and fall."""
    rows: Array
    slack: Array
    """The support's rows:  rows @ d <= slack[sample]."""
    is_whole: Mask
    """Marks the columns that move in whole steps."""

    @classmethod
    def of(cls, ball: Ball, statistics: SampleStatistics, samples: Array) -> Self:
        support, units = ball.supports(statistics)[0], ball.units(statistics)
        reach = np.where(np.logical_and(ball.movable, ball.radius > 0), np.inf if ball.has_budget else ball.radius, 0.0)
        up, down = (np.clip(room, 0.0, reach * units) for room in (support.upper - samples, samples - support.lower))
        is_whole = np.isin(np.arange(len(units)), ball.integer) & (reach > 0)
        norm = ball.norm if np.count_nonzero(reach * np.ones(len(units))) > 1 else ball.order
        plain = Ball(ball.radius, ball.order, norm) if ball.radius else Ball(0.0, np.inf, np.inf)
        rows = support.rows[: len(support.rows) * bool(ball.radius)]
        return cls(plain, units, up, down, rows, support.slack(samples)[:, : len(rows)], is_whole)

    @property
    def is_box(self) -> bool:
        """If not, the steps found are allowed but may not be the best."""
        return not (len(self.rows) or self.is_whole.any())

    @property
    def is_separable(self) -> bool:
        """Whether each column's step can be chosen on its own."""
        return self.ball.norm == self.ball.order and not len(self.rows)

    @cached_property
    def has_corners(self) -> bool:
        return self.is_separable and self.is_box and self.ball.order != 2

    def only(self, columns: Indices) -> "MoveSet":
        up, down, rows = self.up[:, columns], self.down[:, columns], self.rows[:, columns]
        return MoveSet(self.ball, self.units[columns], up, down, rows, self.slack, self.is_whole[columns])

    def bounded(self) -> "MoveSet":
        """Where there are corners, a price that keeps the worst case finite keeps every sample from an open side."""
        reach = 0.0 if self.has_corners else FAR * self.ball.radius * self.units
        return replace(
            self, up=np.where(np.isinf(self.up), reach, self.up), down=np.where(np.isinf(self.down), reach, self.down)
        )

    def outer(self, slopes: Array) -> "MoveSet":
        """One with corners, whose ball holds every distribution of this one. It is tight for moves with these slopes.

        For weights w >= 0 of dual norm one,  w @ |d| <= norm(d).  And at any order, the mean of norm(d) is at most
        the radius. So the mean of  w @ |d|  is too, which is a ball of order 1 and norm 1 in other units.
        """
        ball = self.ball
        relaxed = replace(self, rows=self.rows[:0], slack=self.slack[:, :0], is_whole=np.zeros_like(self.is_whole))
        if relaxed.has_corners:
            return relaxed
        weights = np.ones(len(slopes))
        if ball.norm != 1 and np.isfinite(slopes).all() and slopes.any():
            weights = slopes * self.units
            weights = np.maximum(weights / weights.max(), 1e-4)
        weights /= np.linalg.norm(weights, ball.dual_norm) * (1 + 1e-12)
        return replace(relaxed, ball=Ball(ball.radius, 1, 1), units=self.units / weights)

    def costs(self, steps: Array) -> Array:
        return self.ball.step_cost(steps / self.units) if steps.shape[1] else np.zeros(len(steps))

    def column_prices(self, price: float) -> Array:
        """Of a step of one in each column, where there are corners."""
        return price * self.ball.has_budget / self.units

    def best_steps(self, samples: Indices, slopes: Array, price: float) -> Array:
        """`slopes` has a row for each of these samples."""
        if self.has_corners or not slopes.shape[1]:
            prices = self.column_prices(price)
            return np.where(slopes > prices, self.up[samples], np.where(slopes < -prices, -self.down[samples], 0.0))
        steps = self._path(samples, slopes, price).steps(np.arange(len(samples)), np.ones(len(samples))) * self.units
        if self.is_box:
            return steps
        if self.is_whole.any():
            steps = np.where(self.is_whole, np.trunc(steps * (1 + 1e-12)), steps)
        slack = self.slack[samples] + 1e-300
        return steps * (slack / np.maximum(steps @ self.rows.T, slack)).min(axis=1, initial=1.0)[:, None]

    def gains(self, slopes: Array, price: float, samples: Indices) -> Array:
        """For each of the samples and each row of `slopes`, an upper bound on the maximum. In a box it is exact."""
        if self.has_corners or not slopes.shape[1]:
            prices = self.column_prices(price)
            rising, falling = np.maximum(slopes - prices, 0.0), np.maximum(-slopes - prices, 0.0)
            return self.up[samples] @ rising.T + self.down[samples] @ falling.T
        pairs = len(samples) * len(slopes)
        path = self._path(np.repeat(samples, len(slopes)), np.tile(slopes, (len(samples), 1)), price)
        response = path.respond(np.arange(pairs), np.ones(pairs))
        return (response.upper_bound + 1e-14 * response.gain).reshape(len(samples), len(slopes))

    def batches(self, slope_count: int) -> list[Indices]:
        """Of the samples, for `gains`."""
        entries = len(self.up) * slope_count * (1 if self.has_corners else 8 * len(self.units))
        return np.array_split(np.arange(len(self.up)), min(entries // MAX_ENTRIES + 1, len(self.up)))

    def _path(self, samples: Indices, slopes: Array, price: float) -> BoxPath:
        box = Polytope.box(-self.down[samples] / self.units, self.up[samples] / self.units)
        return box_path(box, self.ball, np.zeros(slopes.shape), slopes * self.units, price)
