"""The closed form for a loss of bounded slope at order 1, where the support leaves enough room.

No move gains more per unit of distance than the loss's Lipschitz constant L, so the worst mean is at most
the sample mean plus radius * L. If some samples can spend the network's whole budget at that rate, they
attain the bound, and nothing needs to be searched.
"""

import numpy as np

from ...common.arrays import Array
from ...problems.ambiguity import DroProblem
from ...problems.clusters import Atoms
from ...problems.losses.loss import PiecewiseLoss
from ...problems.statistics import SampleStatistics
from ..oracle import WorstCase

_FIRST_BATCH = 256


class Saturation:
    def __init__(self, problem: DroProblem, census: SampleStatistics, atoms: Atoms) -> None:
        self._problem, (self._samples, self._weights) = problem, atoms
        self._supports, self._units = problem.ball.supports(census), problem.ball.units(census) * problem.ball.movable
        self._budget = problem.ball.budget * census.pooled.count
        loss, ball = problem.loss, problem.ball
        self._applies = (
            isinstance(loss, PiecewiseLoss)
            and loss.max_slope < np.inf
            and ball.has_budget
            and ball.order == 1
            and not (problem.tail or ball.integer or loss.labels)
            and self._supports[0].has_finite_box
            and not len(self._supports[0].rows)
        )

    def __call__(self, x: Array, price: float) -> WorstCase | None:
        """The moves, if they spend the budget. Only the sum of their ceilings is a bound."""
        found = self.moves(x, self._budget, price)
        return found[0] if found and found[1] >= self._budget else None

    def rates(self, x: Array) -> Array:
        """The Lipschitz constant of each ridge."""
        assert isinstance(self._problem.loss, PiecewiseLoss)
        ridges = self._problem.loss.pieces(x, 0.0)
        slopes = np.array([ridge.scalar_loss.max_slope * ridge.direction for ridge in ridges])
        return np.linalg.norm(slopes * self._units, self._problem.ball.dual_norm, axis=1)

    def moves(self, x: Array, wanted: float, price: float = 0.0) -> tuple[WorstCase, float] | None:
        """Moves that gain at the rate L, and what they spend. They stop once that reaches `wanted`."""
        loss, ball, box, samples = self._problem.loss, self._problem.ball, self._supports[0], self._samples
        if not (self._applies and isinstance(loss, PiecewiseLoss)):
            return None
        ridges, rates = loss.pieces(x, 0.0), self.rates(x)
        if price >= (rate := rates.max()):
            return None
        values, spent, first = loss.values(x, samples), 0.0, 0
        rows, points = [np.empty(0, dtype=int)], [samples[:0]]
        while spent < wanted and first < len(samples):
            batch = np.arange(first, min(max(2 * first, _FIRST_BATCH, len(samples) // 8), len(samples)))
            first = batch[-1] + 1
            for index in np.flatnonzero(rates == rate):
                ridge, scores = ridges[index], loss.piece_scores(x, 0.0, samples[batch])[index]
                on_ridge = ridge.scalar_loss.value(scores) >= values[batch] - 1e-13 * np.abs(values[batch])
                on_ridge &= ridge.scalar_loss.slope(scores) == ridge.scalar_loss.max_slope
                own, batch = batch[on_ridge], batch[~on_ridge]
                step = ball.steepest_step(ridge.direction * self._units) * self._units
                moving, starts = step != 0, samples[own]
                room = (np.where(step > 0, box.upper, box.lower) - starts)[:, moving]
                lengths = (room / step[moving]).min(axis=1)
                values[own] += (rate - price) * lengths
                spent += float(lengths @ self._weights[own])
                rows.append(own)
                points.append(starts + lengths[:, None] * step)
        return WorstCase(np.concatenate(rows), box.clip(np.concatenate(points)), values), spent
