"""The search for a user's loss: a convex solve if it is concave, else a proof by Lipschitz, else sampling."""

import numpy as np

from ...common.arrays import Array
from ...problems.ambiguity import Ball
from ...problems.losses.custom import CustomLoss, constant_at
from ...problems.sets import Polytope
from ..oracle import MAX_ENTRIES, WorstCase
from . import black_box, concave
from .inner_problem import Incumbents, InnerProblem


class CustomOracle:
    def __init__(self, loss: CustomLoss, ball: Ball, support: Polytope, units: Array, samples: Array) -> None:
        self._loss, self._ball, self._support, self._units, self._samples = loss, ball, support, units, samples
        self.certified = loss.concave or loss.lipschitz is not None

    def __call__(self, x: Array, price: float, accuracy: float) -> WorstCase:
        batch = max(MAX_ENTRIES // (32 * self._samples.shape[1] ** 2 + 64), 1)
        parts = [
            self._peaks(x, price, accuracy, self._samples[k : k + batch]) for k in range(0, len(self._samples), batch)
        ]
        points = np.concatenate([own.points for own in parts])
        moved = np.flatnonzero((points != self._samples).any(axis=1))
        return WorstCase(moved, points[moved], np.concatenate([own.upper_bounds for own in parts]))

    def _peaks(self, x: Array, price: float, accuracy: float, samples: Array) -> Incumbents:
        loss, goal = self._loss, InnerProblem(self._support, samples, self._ball, self._units, price)
        if loss.concave:
            return concave.maximise(loss.function, x, goal, lambda best: best + accuracy)
        if loss.lipschitz is None:
            return black_box.multi_start(loss.function, x, goal)
        constant = constant_at(loss.lipschitz, x)
        return black_box.branch_and_bound(loss.function, x, goal, constant, lambda best: best + 4 * accuracy)

    def min_price(self, x: Array) -> None:
        return None
