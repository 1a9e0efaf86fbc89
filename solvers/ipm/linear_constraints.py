"""The bounds and rows on y, and their part in Newton's equations. Every agent holds an equal share of them."""

from typing import NamedTuple

import numpy as np

from ...common.arrays import Array
from ...problems.sets import Polytope
from ...problems.sip import AffineScaling
from .cones import Orthant
from .moves import gram


class SlackDual(NamedTuple):
    slacks: Array
    prices: Array


class Fence:
    """In natural coordinates: walls @ d <= ends, and d within the span of `free`, which keeps the equations."""

    def __init__(self, domain: Polytope, frame: AffineScaling, samples: float, agents: int) -> None:
        matrix, lower, upper = domain.as_rows()
        rows, values = matrix @ frame.basis, matrix @ frame.start
        self._lengths = lengths = np.where(rows.any(axis=1), np.linalg.norm(rows, axis=1), 1.0)
        self._rows, self._equal = rows / lengths[:, None], lower == upper
        self.free = _null_space(self._rows[self._equal]) if self._equal.any() else None
        ends = np.append(upper - values, values - lower) / np.tile(lengths, 2)
        self._sides = np.flatnonzero(np.isfinite(ends) & ~np.tile(self._equal, 2))
        self.walls, self.ends = np.vstack([self._rows, -self._rows])[self._sides], ends[self._sides]
        self.mass = max(1 / samples, 0.1 / max(len(self.ends), 10)) / agents

    def start(self, d: Array, target: float) -> SlackDual:
        slacks = self.ends - self.walls @ d
        slacks = np.where(slacks > 0.02, slacks, 0.5)
        return SlackDual(slacks, target / slacks)

    def multipliers(self, prices: Array, gradient: Array) -> Array:
        """For the domain's rows and bounds, positive at a lower end. The equations' cancel what the walls leave."""
        both = np.zeros(2 * len(self._rows))
        both[self._sides] = prices
        found = both[len(self._rows) :] - both[: len(self._rows)]
        if self._equal.any():
            found[self._equal] = np.linalg.lstsq(self._rows[self._equal].T, gradient - found @ self._rows)[0]
        return found / self._lengths


class FenceSystem:
    """It has the methods of a block's system."""

    cost, overreach = 0.0, 1.0

    def __init__(self, fence: Fence, pairs: SlackDual, d: Array) -> None:
        self._fence, self._pairs, self._cone = fence, pairs, Orthant(pairs.slacks[:, None], pairs.prices[:, None])
        self._misses = fence.ends - fence.walls @ d - pairs.slacks
        self._stiffness = pairs.prices / pairs.slacks
        self.gap, self.degree = fence.mass * float(pairs.slacks @ pairs.prices), fence.mass * len(fence.ends)

    def hessian(self) -> Array:
        return gram(self._fence.walls, self._fence.mass * self._stiffness)

    def aim(self, target: float = 0.0, trial: SlackDual | None = None) -> Array:
        return (target - (trial.slacks * trial.prices if trial else 0.0)) / self._pairs.slacks

    def rest(self) -> Array:
        return self._pairs.prices + self._stiffness * self._misses

    def force(self, aim: Array) -> Array:
        return self._fence.mass * (aim - self._stiffness * self._misses) @ self._fence.walls

    def step(self, aim: Array, d: Array) -> SlackDual:
        slacks = self._misses - self._fence.walls @ d
        return SlackDual(slacks, aim - self._pairs.prices - self._stiffness * slacks)

    def strain(self, step: SlackDual) -> float:
        return float(self._cone.strain(step.slacks[:, None], step.prices[:, None])[0])

    def product(self, step: SlackDual) -> float:
        return self._fence.mass * float(step.slacks @ step.prices)

    def surprise(self, step: SlackDual, share: float) -> float:
        return 0.0

    def after(self, step: SlackDual, share: float) -> SlackDual:
        return SlackDual(self._pairs.slacks + share * step.slacks, self._pairs.prices + share * step.prices)


def _null_space(rows: Array) -> Array:
    _, sizes, axes = np.linalg.svd(rows)
    return axes[np.count_nonzero(sizes > 1e-13) :].T
