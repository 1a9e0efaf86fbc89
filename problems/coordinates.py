"""The coordinates in which a Wasserstein problem is solved, from the census alone, so that all agents share them.

A linear model's columns are measured from a point within their range, if their offset dwarfs their spread.
The subtraction is exact, and only the intercept changes its meaning. Columns that add nothing get no weight.
Scales and correlations are left to the program's frame.
"""

from dataclasses import replace
from math import fsum

import numpy as np

from ..arrays import Array, Mask
from .ambiguity import Dro, Hull
from .census import Census
from .dependence import dependence
from .losses.linear_models import LinearModel
from .projection import repaired
from .sets import Polytope


class Coordinates:
    """`problem` and `census` are the inner ones. With `as_given` they are the user's."""

    def __init__(self, given: Dro, census: Census, as_given: bool = False) -> None:
        self.given, self.problem, self.census = given, given, census
        self.origin, self._varies = np.zeros(len(census.pooled.mean)), census.pooled.varies
        self.idle = self.redundant = np.zeros(given.decision.size, dtype=bool)
        """The weights of constant columns; and of dependent ones, which are held at zero."""
        if isinstance(given.loss, LinearModel) and not as_given:
            self._adapt(given, census)
        self._shifted, self._origin_halves = bool(self.origin.any()), _halves(self.origin)

    def _adapt(self, given: Dro, census: Census) -> None:
        pooled, decision, supports = census.pooled, given.decision, given.ball.supports(census)
        unwalled = ~np.any([support.rows.any(axis=0) for support in supports], axis=0)
        unlinked = ~decision.rows.any(axis=0)
        free = np.isinf(decision.lower) & np.isinf(decision.upper) & unlinked & ~_marks(decision.size, given.integer)
        constant = ~pooled.varies & unwalled & (np.arange(decision.size) < decision.size - 1)
        self.idle = constant & unlinked & (decision.lower <= 0) & (decision.upper >= 0)
        # A column that can move does so on its own, whatever it depends on in the samples.
        still = free & np.logical_not(given.ball.moving & (given.ball.radius > 0))
        if still[:-1].any() and free[-1]:
            found = dependence(pooled.without(~still & (given.ball.radius > 0)), decision.size - 1)
            self.redundant = _marks(decision.size, [own for own, others in found.items() if free[[own, *others]].all()])
        if decision.size - 1 not in given.integer:
            # Two numbers within a factor of two of each other have an exact difference.
            self.origin = np.where(pooled.width < pooled.magnitude / 2, pooled.lower, 0.0)
            if given.loss.labels:  # They keep their values even where all are the same, as in a small fold.
                self.origin[-1], self._varies = 0.0, np.append(self._varies[:-1], True)
        held = self.idle & free[-1] | self.redundant
        decision = decision.with_box(np.where(held, 0.0, decision.lower), np.where(held, 0.0, decision.upper))
        ball = given.ball
        if not isinstance(ball.support, Hull):
            ball = replace(ball, support=tuple(support.shifted(self.origin) for support in ball.support))
        self.problem = replace(given, decision=self._inner_set(decision), ball=ball)
        self.census = census.shifted(self.origin)

    def _inner_set(self, decision: Polytope) -> Polytope:
        """The user's intercept is the inner one + the target's origin - weights @ the features' origin."""
        if not self.origin.any():
            return decision
        last = _marks(decision.size, [-1])
        if np.isfinite([decision.lower[-1], decision.upper[-1]]).any():
            decision = decision.with_rows(1.0 * last[None], decision.lower[-1], decision.upper[-1])
        on_intercept = decision.rows[:, -1]
        return Polytope(
            np.where(last, -np.inf, decision.lower),
            np.where(last, np.inf, decision.upper),
            decision.rows - np.outer(on_intercept, self.origin * ~last),
            decision.row_lower - on_intercept * self.origin[-1],
            decision.row_upper - on_intercept * self.origin[-1],
        )

    def points(self, samples: Array) -> Array:
        return (samples - self.origin) * self._varies if self._shifted else samples

    def inner(self, x: Array) -> Array:
        return self._moved(x, 1)

    def outer(self, x: Array) -> Array:
        return self.given.decision.clip(self._moved(x, -1)) + 0.0

    def _moved(self, x: Array, sign: int) -> Array:
        """The intercept is rounded just once, however much its terms cancel."""
        if not (self._shifted and np.abs(x).max() < 1e200):
            return x
        moved = x.copy()
        moved[-1] = -1.0
        products = _halves(moved)[:, None] * self._origin_halves
        moved[-1] = fsum([x[-1], *(sign * products).ravel().tolist()])
        return moved

    def snap(self, x: Array, basis: Array) -> Array:
        """A decision nearby that meets the rows, and that can be handed to the user without further rounding."""
        x = repaired(self.problem.decision, x, basis)
        if x[self.idle].any() and self.problem.decision.contains(plain := np.where(self.idle, 0.0, x)):
            x = plain
        return self.inner(self.outer(x)) if self._shifted else x

    def allows(self, x: Array) -> bool:
        """Whether x stands for a decision that meets the user's constraints."""
        if not self._shifted:
            return bool(self.given.decision.contains(x))
        outer = self.outer(x)
        return bool(self.given.decision.contains(outer)) and np.allclose(self.inner(outer), x, rtol=1e-15, atol=0)

    def box(self, x: Array, half: Array) -> tuple[Array, Array]:
        """A box of the user's decisions, whose inner ones are all within `half` of x."""
        if self.origin[:-1].any():
            weights = half[-1] / (2 * len(x) * np.maximum(np.abs(self.origin[:-1]), 1e-100))
            half = np.minimum(half, np.append(weights, half[-1] / 2))
        centre, half, given = self.outer(x), half * ~self.redundant, self.given.decision
        return given.clip(centre - half), given.clip(centre + half)


def _halves(values: Array) -> Array:
    """Two rows that add up to the values, with so few digits that their products are exact: Veltkamp's split."""
    scaled = values * (2.0**27 + 1)
    high = scaled - (scaled - values)
    return np.array([high, values - high])


def _marks(size: int, positions: list[int] | tuple[int, ...]) -> Mask:
    return np.isin(np.arange(size), np.array(positions, dtype=int) % size)
