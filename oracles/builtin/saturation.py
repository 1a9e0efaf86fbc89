"""The closed form for a loss of bounded slope at order 1, where the support leaves enough room.

No move gains more per unit of distance than the loss's Lipschitz constant L, so

    worst-case mean  <=  sample mean + radius * L

If some samples can spend the whole network's budget while gaining at the rate L, they attain this bound, and nothing
needs to be searched. At a price s < L those moves add at least (L - s) * radius to the mean of the levels, so the dual
cost s * radius + mean(levels) is at least the bound above, even though a single level may be below its maximum.
"""

from typing import NamedTuple

import numpy as np

from ...common.arrays import Array
from ...problems.ambiguity import DroProblem
from ...problems.clusters import Atoms
from ...problems.statistics import SampleStatistics
from ..oracle import WorstCase

_FIRST_BATCH = 256


class SteepestMoves(NamedTuple):
    worst: WorstCase
    """Its `upper_bounds` are the levels that the moves attain. Only the network's sum of them is a bound."""
    spent: float
    """The sum of weight * distance."""


class Saturation:
    def __init__(self, problem: DroProblem, statistics: SampleStatistics, atoms: Atoms) -> None:
        ball = problem.ball
        loss = problem.loss.piecewise
        self._ball = ball
        self._samples, self._weights = atoms
        self._box = ball.supports(statistics)[0]
        self._units = ball.units(statistics) * ball.movable
        self._network_budget = ball.budget * statistics.pooled.count
        applies = (
            loss is not None
            and loss.max_slope < np.inf
            and ball.has_budget
            and ball.order == 1
            and not (problem.tail or ball.integer or loss.labels)
            and self._box.has_finite_box
            and not len(self._box.rows)
        )
        self._loss = loss if applies else None

    def __call__(self, x: Array, price: float) -> WorstCase | None:
        """The moves, if the closed form applies and these samples alone can spend the network's budget."""
        moves = self.moves(x, self._network_budget, price)
        return moves.worst if moves and moves.spent >= self._network_budget else None

    def lipschitz_constants(self, x: Array) -> Array:
        """That of each piece. L is the largest."""
        assert self._loss
        gradients = np.array([piece.scalar_loss.max_slope * piece.direction for piece in self._loss.pieces(x, 0.0)])
        return np.linalg.norm(gradients * self._units, self._ball.dual_norm, axis=1)

    def moves(self, x: Array, to_spend: float, price: float = 0.0) -> SteepestMoves | None:
        """Move batches of samples as far as they gain at the rate L, until they have spent `to_spend`."""
        loss = self._loss
        if loss is None:
            return None
        constants = self.lipschitz_constants(x)
        lipschitz = constants.max()
        if price >= lipschitz:
            return None

        samples = self._samples
        box = self._box
        pieces = loss.pieces(x, 0.0)
        levels = loss.values(x, samples)
        moved = [np.empty(0, dtype=int)]
        points = [samples[:0]]
        spent = 0.0
        first = 0
        while spent < to_spend and first < len(samples):
            batch = np.arange(first, min(max(2 * first, _FIRST_BATCH, len(samples) // 8), len(samples)))
            first = batch[-1] + 1
            all_scores = loss.piece_scores(x, 0.0, samples[batch])
            start = batch[0]
            for index in np.flatnonzero(constants == lipschitz):
                # A sample gains at the rate L if this piece is the active one there, and is at its largest slope.
                phi = pieces[index].scalar_loss
                scores = all_scores[index][batch - start]
                steepest = phi.value(scores) >= levels[batch] - 1e-13 * np.abs(levels[batch])
                steepest &= phi.slope(scores) == phi.max_slope
                rows = batch[steepest]
                batch = batch[~steepest]

                # It keeps that rate along the steepest step, until it meets the box.
                step = self._ball.steepest_step(pieces[index].direction * self._units) * self._units
                moving = step != 0
                starts = samples[rows]
                room = (np.where(step > 0, box.upper, box.lower) - starts)[:, moving]
                lengths = (room / step[moving]).min(axis=1)
                levels[rows] += (lipschitz - price) * lengths
                spent += float(lengths @ self._weights[rows])
                moved.append(rows)
                points.append(starts + lengths[:, None] * step)
        return SteepestMoves(WorstCase(np.concatenate(moved), box.clip(np.concatenate(points)), levels), spent)
