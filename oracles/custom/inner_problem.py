"""The problem that the oracles for a custom function g solve, and the record of their progress.

For each centre c:   max over xi in the support of  g(u, xi) - price * cost(xi - c)

A ball without a budget has no price, and keeps xi within its radius of c.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np

from ...common.arrays import Array, Indices
from ...problems.ambiguity import Ball, truncate_steps
from ...problems.losses.expressions import CustomFunction
from ...problems.sets import Polytope

Target = Callable[[Array], Array]
"""A stopping rule: from the best value found for each centre, to the upper bound that would be low enough."""


@dataclass(frozen=True)
class InnerProblem:
    support: Polytope
    centres: Array
    ball: Ball
    units: Array
    price: float

    @classmethod
    def over(cls, box: Polytope) -> Self:
        """The plain maximum over a box."""
        return cls(box, (box.lower + box.upper)[None] / 2, Ball(1.0), np.ones(box.size), 0.0)

    def boxes(self) -> tuple[Array, Array]:
        """For each centre, the lower and upper ends of a box that holds every feasible point."""
        ball = self.ball
        reach = np.where(ball.movable, np.inf if ball.has_budget else ball.radius * self.units, 0.0)
        return self.support.clip(self.centres - reach), self.support.clip(self.centres + reach)

    def transport_term(self, steps: Array) -> Array:
        """price * cost(step); or without a budget, zero within the radius and infinite beyond."""
        if self.ball.has_budget:
            return self.price * self.ball.step_cost(steps / self.units)
        lengths = np.linalg.norm(steps / self.units, self.ball.norm, axis=1)
        return np.where(lengths <= self.ball.radius * (1 + 1e-12), 0.0, np.inf)

    def penalty(self, rows: Indices, points: Array) -> Array:
        """The transport term of moving centre rows[k] to points[k]. It is infinite outside the support."""
        centres = self.centres[rows]
        steps = points - centres
        in_box = (self.support.clip(points) == points).all(axis=1)
        meets_rows = self.support.max_step_fraction(centres, steps) > 1 - 1e-9
        return np.where(in_box & meets_rows, self.transport_term(steps), np.inf)

    def make_feasible(self, rows: Indices, points: Array) -> Array:
        """Clip each point to the box, and move it towards its centre until it is feasible."""
        support = self.support
        centres = self.centres[rows]
        steps = support.clip(points) - centres
        return support.clip(centres + truncate_steps(steps, centres, support, self.ball, self.units))


@dataclass(frozen=True)
class Incumbents:
    """For each centre, the best point so far, its value, and the largest bound of the regions searched so far."""

    points: Array
    values: Array
    upper_bounds: Array

    @classmethod
    def at_centres(cls, function: CustomFunction, u: Array, inner: InnerProblem) -> Self:
        values = function.values(u, inner.centres)
        return cls(inner.centres.copy(), values, values.copy())

    def update(self, rows: Indices, points: Array, values: Array) -> None:
        """Keep points[k] if it is the best yet for centre rows[k]."""
        np.maximum.at(self.values, rows, values)
        winners = values == self.values[rows]
        self.points[rows[winners]] = points[winners]
        self.include_bounds(rows, values)

    def include_bounds(self, rows: Indices, bounds: Array) -> None:
        """Account for regions that will be searched no further, and have these upper bounds."""
        np.maximum.at(self.upper_bounds, rows, bounds)
