"""Which separation oracle serves a problem, and why some problems have none.

The loss's declarations decide. A `piecewise` loss gets `PiecewiseOracle`, with the frontier that suits the support,
and a loss with a custom `function` gets `CustomOracle`. The classes here combine oracles for a classifier's labels.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from ..common.arrays import Array, Indices
from ..problems.ambiguity import Ball, DroProblem, Hull, flip_labels
from ..problems.losses.loss import Loss
from ..problems.sets import Polytope
from ..problems.statistics import SampleStatistics
from .builtin.frontier import LatticeFrontier, box_path
from .builtin.piecewise import FrontierMaker, PiecewiseOracle
from .builtin.polytope import PolytopeFrontier
from .oracle import MAX_ENTRIES, MinPrice, SeparationOracle, WorstCase

_FEW_COLUMNS = 4
"""With more, a loss that has a second stage has so many pieces that its columns are searched one by one."""

_OracleMaker = Callable[[Array], SeparationOracle]
"""From samples to their oracle."""


def oracle_for(problem: DroProblem, statistics: SampleStatistics, samples: Array) -> SeparationOracle:
    ball = problem.ball
    if ball.radius == 0:
        return _ZeroRadius(problem.loss, samples)

    units = ball.units(statistics)
    supports = ball.supports(statistics)
    loss = problem.loss.piecewise
    has_short_search = samples.shape[1] > _FEW_COLUMNS and ball.is_separable and supports[0].has_finite_box
    if (loss is None or has_short_search) and (stage := problem.loss.second_stage):
        from .recourse.oracle import StageLossOracle  # It loads HiGHS.

        return StageLossOracle(stage, ball, statistics, samples)
    if loss is None:
        from .custom.oracle import CustomOracle  # It loads CVXPY, which takes a second.

        return CustomOracle(problem.loss, ball, supports[0], units, samples)

    if loss.labels and samples.size > MAX_ENTRIES:
        return _InBatches(partial(oracle_for, problem, statistics), samples)
    if ball.flip_cost:
        without_flips = replace(problem, ball=replace(ball, label_cost=None))
        return _WithLabelFlips(partial(oracle_for, without_flips, statistics), samples, ball.flip_cost)

    def for_stratum(label: float, support: Polytope, points: Array) -> SeparationOracle:
        return PiecewiseOracle(loss, ball, support, units, label, points, frontier_for(ball, support, units))

    if not loss.labels:
        return for_stratum(0.0, supports[0], samples)
    strata = strata_of(loss, samples)
    by_label = zip(loss.labels, supports, strata, strict=True)
    return _ByLabel([for_stratum(label, support, samples[rows]) for label, support, rows in by_label], strata)


def frontier_for(ball: Ball, support: Polytope, units: Array) -> FrontierMaker:
    if ball.integer:
        return partial(LatticeFrontier, units=units)
    return PolytopeFrontier if len(support.rows) else box_path


def strata_of(loss: Loss, samples: Array) -> list[Indices]:
    """The row numbers of the samples with each label. Without labels, all are one stratum."""
    return [np.flatnonzero(samples[:, -1] == label) for label in loss.labels] or [np.arange(len(samples))]


def why_no_oracle(problem: DroProblem, columns: int, direct: bool = False) -> str | None:
    """Why the problem has no finite worst case, or no sound oracle.

    A `direct` method solves a convex reformulation, so it never asks at a price at which the worst case is infinite.
    """
    loss = problem.loss
    ball = problem.ball
    if ball.radius == 0:
        return None
    supports = () if isinstance(ball.support, Hull) else ball.support  # A hull is a finite box.
    unbounded = not all(support.has_finite_box for support in supports)
    has_rows = any(len(support.rows) for support in supports)
    has_bounds = any(np.isfinite([support.lower, support.upper]).any() for support in supports)

    if ball.integer and direct:
        return "ambiguity.integer: whole steps have no convex form."
    if ball.integer and (unbounded or has_rows or not (loss.piecewise or loss.second_stage)):
        return "ambiguity.integer: whole steps can be searched only for a built-in loss, within a finite box or hull."
    if unbounded and has_rows:
        return "ambiguity.support: the bound over a polytope needs it to be bounded. Add 'lower' and 'upper'."

    if loss.second_stage:
        return None
    if not loss.piecewise:
        from .custom.oracle import MAX_DIMENSIONS, TOO_MANY_DIMENSIONS

        if unbounded and ball.has_budget and not (direct and loss.concave):
            return (
                "ambiguity.support: how fast your loss grows far away is unknown. Use a bounded support, or order inf."
            )
        if not loss.concave and loss.lipschitz is not None and columns > MAX_DIMENSIONS:
            return f"problem.loss.lipschitz: {TOO_MANY_DIMENSIONS}"
    elif unbounded and loss.piecewise.max_slope == np.inf:
        if ball.order == 1:
            return (
                "ambiguity.support: the worst case is unbounded, because this loss grows faster than the cost of "
                "moving a sample at order 1. Use a bounded support such as hull, or order 2."
            )
        if ball.order == 2 and has_bounds:
            return "ambiguity.support: at order 2 this loss has a search for a finite box or for none, but not between."
    return None


class _ZeroRadius(SeparationOracle):
    """No sample moves."""

    def __init__(self, loss: Loss, samples: Array) -> None:
        self._loss = loss
        self._samples = samples

    def __call__(self, x: Array, price: float, accuracy: float) -> WorstCase:
        return WorstCase(np.empty(0, dtype=int), self._samples[:0], self._loss.values(x, self._samples))


class _ByLabel(SeparationOracle):
    """An oracle for each label's samples, presented as one."""

    def __init__(self, oracles: Sequence[SeparationOracle], strata: Sequence[Indices]) -> None:
        self._oracles = oracles
        self._strata = strata
        self._sample_order = np.argsort(np.concatenate(strata))

    def __call__(self, x: Array, price: float, accuracy: float) -> WorstCase:
        cases = [oracle(x, price, accuracy) for oracle in self._oracles]
        return WorstCase(
            np.concatenate([rows[case.moved] for rows, case in zip(self._strata, cases, strict=True)]),
            np.concatenate([case.points for case in cases]),
            np.concatenate([case.upper_bounds for case in cases])[self._sample_order],
        )

    def min_price(self, x: Array) -> MinPrice | None:
        minima = (oracle.min_price(x) for oracle in self._oracles)
        return max(filter(None, minima), key=lambda minimum: minimum.price, default=None)


class _WithLabelFlips(SeparationOracle):
    """v_i = max(v_i with the sample's label, v_i with the other label - price * label_cost)."""

    def __init__(self, make_oracle: _OracleMaker, samples: Array, label_cost: float) -> None:
        self._label_cost = label_cost
        self._flipped_samples = flip_labels(samples)
        self._kept_oracle = make_oracle(samples)
        self._flipped_oracle = make_oracle(self._flipped_samples)

    def __call__(self, x: Array, price: float, accuracy: float) -> WorstCase:
        kept = self._kept_oracle(x, price, accuracy)
        flipped = self._flipped_oracle(x, price, accuracy)
        flipped_bounds = flipped.upper_bounds - price * self._label_cost
        flips = flipped_bounds > kept.upper_bounds

        points = self._flipped_samples.copy()
        points[flipped.moved, :-1] = flipped.points[:, :-1]
        keeps_label = ~flips[kept.moved]
        points[kept.moved[keeps_label]] = kept.points[keeps_label]

        moved = flips.copy()
        moved[kept.moved] = True
        return WorstCase(np.flatnonzero(moved), points[moved], np.maximum(flipped_bounds, kept.upper_bounds))

    def min_price(self, x: Array) -> MinPrice | None:
        return self._kept_oracle.min_price(x)


class _InBatches(SeparationOracle):
    """An oracle by label holds a copy of its samples. For very many, one is made afresh for each batch of them."""

    def __init__(self, make_oracle: _OracleMaker, samples: Array) -> None:
        self._make_oracle = make_oracle
        self._samples = samples
        self._batch_size = max(MAX_ENTRIES // (4 * samples.shape[1]), 1)

    def __call__(self, x: Array, price: float, accuracy: float) -> WorstCase:
        firsts = range(0, len(self._samples), self._batch_size)
        batches = (self._samples[first : first + self._batch_size] for first in firsts)
        cases = [self._make_oracle(batch)(x, price, accuracy) for batch in batches]
        return WorstCase(
            np.concatenate([first + case.moved for first, case in zip(firsts, cases, strict=True)]),
            np.concatenate([case.points for case in cases]),
            np.concatenate([case.upper_bounds for case in cases]),
        )

    def min_price(self, x: Array) -> MinPrice | None:
        return self._make_oracle(self._samples[:1]).min_price(x)
