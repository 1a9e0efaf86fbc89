"""What the searches for a user's function maximise, and the record of the best that they have found."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from ...common.arrays import Array, Indices
from ...problems.ambiguity import Ball, truncate_steps
from ...problems.losses.expressions import CustomFunction
from ...problems.sets import Polytope


@dataclass(frozen=True)
class InnerProblem:
    """For each centre, the maximum over the support of function(point) - price * cost(point - centre)."""

    support: Polytope
    centres: Array
    ball: Ball
    units: Array
    price: float

    @classmethod
    def over(cls, box: Polytope) -> Self:
        """The plain maximum over a box."""
        return cls(box, (box.lower + box.upper)[None] / 2, Ball(1.0), np.ones(box.size), 0.0)

    @property
    def confined(self) -> bool:
        """Whether each point must stay within the radius of its centre."""
        return not self.ball.has_budget

    def boxes(self) -> tuple[Array, Array]:
        """For each centre, a box that holds every point allowed."""
        reach = np.where(self.ball.movable, self.ball.radius * self.units if self.confined else np.inf, 0.0)
        return self.support.clip(self.centres - reach), self.support.clip(self.centres + reach)

    def penalty(self, rows: Indices, points: Array) -> Array:
        """Infinite where a point is not allowed."""
        steps = points - self.centres[rows]
        inside = (self.support.clip(points) == points).all(axis=1)
        return np.where(
            inside & (self.support.max_step_fraction(self.centres[rows], steps) > 1 - 1e-9), self.toll(steps), np.inf
        )

    def toll(self, steps: Array) -> Array:
        if not self.confined:
            return self.price * self.ball.step_cost(steps / self.units)
        lengths = np.linalg.norm(steps / self.units, self.ball.norm, axis=1)
        return np.where(lengths <= self.ball.radius * (1 + 1e-12), 0.0, np.inf)

    def pull_inside(self, rows: Indices, points: Array) -> Array:
        """Move each point towards its centre until it is allowed."""
        support, centres = self.support, self.centres[rows]
        steps = support.clip(points) - centres
        return support.clip(centres + truncate_steps(steps, centres, support, self.ball, self.units))


@dataclass(frozen=True)
class Incumbents:
    points: Array
    values: Array
    upper_bounds: Array

    @classmethod
    def at_centres(cls, function: CustomFunction, u: Array, goal: InnerProblem) -> Self:
        values = function.values(u, goal.centres)
        return cls(goal.centres.copy(), values, values.copy())

    def offer(self, rows: Indices, points: Array, values: Array) -> None:
        np.maximum.at(self.values, rows, values)
        winners = values == self.values[rows]
        self.points[rows[winners]] = points[winners]
        self.cover(rows, values)

    def cover(self, rows: Indices, bounds: Array) -> None:
        np.maximum.at(self.upper_bounds, rows, bounds)
