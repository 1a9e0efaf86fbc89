"""The Wasserstein ball around the samples, and the distributionally robust problem over it:

    minimise over x    sup over Q in the ball   E_Q[f(x, xi)],   or the CVaR of f(x, xi) under Q.

For a ball of finite order p around samples xi_i, the supremum of the mean equals its dual,

    min over s >= 0    s * radius^p + mean_i  sup over xi in the support  f(x, xi) - s * |xi - xi_i|^p.

Here radius^p is the transport budget, |xi - xi_i|^p the transport cost of a move, and s the transport price.
"""

from dataclasses import dataclass
from enum import Enum

import numpy as np

from ..common.arrays import Array, Mask
from .losses.loss import Loss
from .sets import Polytope
from .statistics import SampleStatistics


class Hull(Enum):
    """A support that is the smallest box around all the samples, or around those of each label."""

    ALL = "hull"
    PER_LABEL = "label_hull"


@dataclass(frozen=True)
class Ball:
    """The distributions on the support within `radius` of the samples, in the Wasserstein distance.

    Moving a unit of mass by d costs norm(d)^order. At order infinity every sample moves up to `radius`.
    """

    radius: float
    order: float = 1
    norm: float = 2
    support: Hull | tuple[Polytope, ...] = Hull.ALL
    """A hull, or one set for each stratum. A classifier's strata are its labels; other samples form one stratum."""
    standardize: bool = False
    """Whether distance is measured in standard deviations of each column."""
    integer: tuple[int, ...] = ()
    """The columns that move in whole steps."""
    split: bool = False
    """At order infinity, the larger set of Wang et al.: a sample's mass may split, moving `radius` on average."""
    scales: Array | None = None
    """For each column, the move that counts as distance one. Zero holds a column still, and NaN sets no scale."""
    label_cost: float | None = None
    """What flipping a classifier's label adds to the cost of a move. Without it labels stay."""

    @property
    def movable(self) -> Mask | bool:
        """Marks the columns that may move. Separation ignores the slope in all others."""
        return True if self.scales is None else self.scales != 0

    @property
    def depends_on_samples(self) -> bool:
        """Whether its support or its units come from the pooled statistics."""
        return self.radius > 0 and (isinstance(self.support, Hull) or self.standardize)

    @property
    def flip_cost(self) -> float | None:
        """The label's cost, if there is a budget to pay it from."""
        return self.label_cost if self.has_budget else None

    @property
    def has_budget(self) -> bool:
        """Whether the samples share a transport budget, whose price is then a variable."""
        return self.radius > 0 and self.order < np.inf

    @property
    def splits_mass(self) -> bool:
        return self.split and self.radius > 0

    @property
    def budget(self) -> float:
        return self.radius**self.order if self.has_budget else 0.0

    @property
    def is_separable(self) -> bool:
        """Whether each column's move can be chosen on its own, given the price."""
        has_rows = isinstance(self.support, tuple) and any(len(support.rows) for support in self.support)
        return not self.radius or (self.norm == self.order and not (has_rows or self.integer or self.split))

    @property
    def dual_norm(self) -> float:
        return {1: np.inf, 2: 2, np.inf: 1}[self.norm]

    def step_cost(self, steps: Array) -> Array:
        """norm(step)^order for each row, in units of distance. Zero if there is no budget."""
        if not self.has_budget:
            return np.zeros(len(steps))
        return np.linalg.norm(steps, self.norm, axis=1) ** self.order

    def transport_cost(self, starts: Array, ends: Array, units: Array) -> Array:
        """The same for moves between points, whose labels may differ."""
        steps = (ends - starts) / units
        if not self.flip_cost:
            return self.step_cost(steps)
        return self.step_cost(steps[:, :-1]) + self.flip_cost * (steps[:, -1] != 0)

    def steepest_step(self, direction: Array) -> Array:
        """The maximiser of direction @ step over norm(step) <= 1. It attains the dual norm."""
        if self.norm == 2:
            return direction / (np.linalg.norm(direction) or 1.0)
        is_largest = np.arange(len(direction)) == np.argmax(np.abs(direction))
        return np.sign(direction) * (is_largest if self.norm == 1 else 1)

    def max_euclidean_length(self, units: Array) -> float:
        """The greatest length in the 2-norm of a step of distance one."""
        return float(np.linalg.norm(units * self.movable, 2 if self.norm == np.inf else np.inf))

    def units(self, statistics: SampleStatistics) -> Array:
        """The length that counts as distance one, in each column. It is positive even for one that cannot move."""
        deviation = statistics.pooled.deviation
        units = np.where(self.standardize & (deviation > 0), deviation, 1.0)
        return units if self.scales is None else np.where(self.scales > 0, self.scales, units)

    def displacement(self, statistics: SampleStatistics) -> Array:
        """About how far the samples can move in each column, on average."""
        widths = np.max([support.upper - support.lower for support in self.supports(statistics)], axis=0)
        # A width that is only the rounding noise of a constant column leaves no room to move.
        widths = widths * (statistics.pooled.varies | (widths > statistics.pooled.width))
        return np.minimum(self.radius * self.units(statistics) * self.movable, widths)

    def supports(self, statistics: SampleStatistics) -> tuple[Polytope, ...]:
        """One for each stratum."""
        if isinstance(self.support, tuple):
            return self.support
        count = 2 if statistics.mixed else len(statistics.strata)
        boxes = statistics.strata if self.support is Hull.PER_LABEL else [statistics.pooled] * count
        return tuple(Polytope.box(box.lower, box.upper) for box in boxes)


def flip_labels(points: Array) -> Array:
    return np.column_stack([points[:, :-1], -points[:, -1]])


def truncate_steps(steps: Array, samples: Array, support: Polytope, ball: Ball, units: Array | float) -> Array:
    """Steps within the support's box, cut short where they cross its rows or, at order infinity, the radius."""
    steps = steps * ball.movable
    fractions = support.max_step_fraction(samples, steps)
    if not ball.has_budget:
        lengths = np.linalg.norm(steps / units, ball.norm, axis=1)
        fractions = np.minimum(fractions, ball.radius / np.maximum(lengths, ball.radius))
    return steps * fractions[:, None]


@dataclass(frozen=True)
class DroProblem:
    """Minimise over x the worst mean of the loss over the ball, or the worst mean of its upper tail."""

    loss: Loss
    decision: Polytope
    ball: Ball
    tail: float | None = None
    """For CVaR, the fraction of the outcomes that is averaged (beta in Cherukuri et al.)."""
    integer: tuple[int, ...] = ()
    """The entries of the decision that must be whole."""
