"""The separation oracle for a custom loss. What is known of the loss in the uncertainty decides the method.

concave                 `concave.maximise`              proven
a Lipschitz constant    `black_box.branch_and_bound`    proven
neither                 `black_box.multi_start`         not proven
"""

import numpy as np

from ...common.arrays import Array
from ...problems.ambiguity import Ball
from ...problems.losses.custom import constant_at
from ...problems.losses.loss import Loss
from ...problems.sets import Polytope
from ..oracle import MAX_ENTRIES, SeparationOracle, WorstCase
from . import black_box, concave
from .inner_problem import Incumbents, InnerProblem


class CustomOracle(SeparationOracle):
    def __init__(self, loss: Loss, ball: Ball, support: Polytope, units: Array, samples: Array) -> None:
        assert loss.function
        self._loss = loss
        self._function = loss.function
        self._ball = ball
        self._support = support
        self._units = units
        self._samples = samples
        self.certified = loss.concave or loss.lipschitz is not None

    def __call__(self, x: Array, price: float, accuracy: float) -> WorstCase:
        samples = self._samples
        batch_size = max(MAX_ENTRIES // (32 * samples.shape[1] ** 2 + 64), 1)
        firsts = range(0, len(samples), batch_size)
        batches = [self._maximise(x, price, accuracy, samples[first : first + batch_size]) for first in firsts]
        points = np.concatenate([batch.points for batch in batches])
        moved = np.flatnonzero((points != samples).any(axis=1))
        return WorstCase(moved, points[moved], np.concatenate([batch.upper_bounds for batch in batches]))

    def _maximise(self, x: Array, price: float, accuracy: float, samples: Array) -> Incumbents:
        loss = self._loss
        inner = InnerProblem(self._support, samples, self._ball, self._units, price)
        if loss.concave:
            return concave.maximise(self._function, x, inner, lambda best: best + accuracy)
        if loss.lipschitz is None:
            return black_box.multi_start(self._function, x, inner)
        lipschitz = constant_at(loss.lipschitz, x)
        return black_box.branch_and_bound(self._function, x, inner, lipschitz, lambda best: best + 4 * accuracy)
