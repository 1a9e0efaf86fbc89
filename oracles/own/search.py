"""The search for a user's loss: a convex solve if it is concave, else a proof by Lipschitz, else sampling."""

import numpy as np

from ...arrays import Array
from ...problems.ambiguity import Ball
from ...problems.custom import CustomLoss, constant_at
from ...problems.sets import Polytope
from ..search import WorstCase
from . import black_box, concave
from .goal import Goal


class CustomSearch:
    def __init__(self, loss: CustomLoss, ball: Ball, support: Polytope, units: Array, samples: Array) -> None:
        self._loss, self._ball, self._support, self._units, self._samples = loss, ball, support, units, samples
        self.certified = loss.concave or loss.lipschitz is not None

    def __call__(self, x: Array, price: float, accuracy: float) -> WorstCase:
        loss, goal = self._loss, Goal(self._support, self._samples, self._ball, self._units, price)
        if loss.concave:
            peaks = concave.maximise(loss.function, x, goal)
        elif loss.lipschitz is not None:
            constant = constant_at(loss.lipschitz, x)
            peaks = black_box.branch_and_bound(loss.function, x, goal, constant, lambda best: best + 4 * accuracy)
        else:
            peaks = black_box.multi_start(loss.function, x, goal)
        moved = np.flatnonzero((peaks.points != self._samples).any(axis=1))
        return WorstCase(moved, peaks.points[moved], peaks.ceilings)

    def least_price(self, x: Array) -> None:
        return None
