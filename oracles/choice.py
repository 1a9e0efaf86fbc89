"""Which search serves which loss, ball and support, and which combinations have none."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..common.arrays import Array, Indices
from ..problems.ambiguity import Ball, DroProblem, Hull, flip_labels
from ..problems.losses.loss import Loss, PiecewiseLoss
from ..problems.sets import Polytope
from ..problems.statistics import SampleStatistics
from .builtin.frontier import box_path
from .builtin.lattice import LatticeFrontier
from .builtin.piecewise import FrontierMaker, PiecewiseOracle
from .builtin.polytope import PolytopeFrontier
from .oracle import MAX_ENTRIES, SeparationOracle, WorstCase


def why_no_oracle(problem: DroProblem, columns: int, direct: bool = False) -> str | None:
    """Why the problem has no finite worst case, or no sound search. A direct method never tries too low a price."""
    loss: Any = problem.loss
    ball, supports = problem.ball, () if isinstance(problem.ball.support, Hull) else problem.ball.support
    endless = not all(support.has_finite_box for support in supports)
    has_rows, built_in = any(len(support.rows) for support in supports), isinstance(loss, PiecewiseLoss)
    has_bounds = any(np.isfinite([support.lower, support.upper]).any() for support in supports)
    if ball.radius == 0:
        return None
    if ball.integer and direct:
        return "ambiguity.integer: whole steps have no convex form."
    if ball.integer and (endless or has_rows or not built_in):
        return "ambiguity.integer: whole steps can be searched only for a built-in loss, within a finite box or hull."
    if endless and has_rows:
        return "ambiguity.support: the bound over a polytope needs it to be bounded. Add 'lower' and 'upper'."
    if not built_in:
        from .custom.black_box import MOST_DIMENSIONS, TOO_MANY_DIMENSIONS

        if endless and ball.has_budget and not (direct and loss.concave):
            return (
                "ambiguity.support: how fast your loss grows far away is unknown. Use a bounded support, or order inf."
            )
        if not loss.concave and loss.lipschitz is not None and columns > MOST_DIMENSIONS:
            return f"problem.loss.lipschitz: {TOO_MANY_DIMENSIONS}"
    elif endless and loss.max_slope == np.inf and ball.order == 1:
        return (
            "ambiguity.support: the worst case is unbounded, because this loss grows faster than the cost of "
            "moving a sample at order 1. Use a bounded support such as hull, or order 2."
        )
    elif endless and loss.max_slope == np.inf and ball.order == 2 and has_bounds:
        return "ambiguity.support: at order 2 this loss has a search for a finite box or for none, but not between."
    return None


def strata_of(loss: Loss, samples: Array) -> list[Indices]:
    """The row numbers of each stratum's samples."""
    return [np.flatnonzero(samples[:, -1] == label) for label in loss.labels] or [np.arange(len(samples))]


def oracle_for(problem: DroProblem, census: SampleStatistics, samples: Array) -> SeparationOracle:
    loss: Any = problem.loss
    ball, units, supports = problem.ball, problem.ball.units(census), problem.ball.supports(census)
    if ball.radius == 0:
        return _StayPut(loss, samples)
    if not isinstance(loss, PiecewiseLoss):
        from .custom.oracle import CustomOracle  # It loads CVXPY, which takes a second.

        return CustomOracle(loss, ball, supports[0], units, samples)

    if loss.labels and samples.size > MAX_ENTRIES:
        return _InParts(partial(oracle_for, problem, census), samples)
    if ball.flip_cost:
        keeping = partial(oracle_for, replace(problem, ball=replace(ball, label_cost=None)), census)
        return _OrFlipped(keeping, samples, ball.flip_cost)

    strata = strata_of(loss, samples)
    searches: list[SeparationOracle] = [
        PiecewiseOracle(
            loss,
            ball,
            support,
            units,
            label,
            samples[rows] if loss.labels else samples,
            frontier_for(ball, support, units),
        )
        for label, support, rows in zip(loss.labels or [0.0], supports, strata, strict=True)
    ]
    return _ByLabel(searches, strata) if loss.labels else searches[0]


def frontier_for(ball: Ball, support: Polytope, units: Array) -> FrontierMaker:
    if ball.integer:
        return partial(LatticeFrontier, units=units)
    return PolytopeFrontier if len(support.rows) else box_path


class _StayPut:
    """At radius zero nothing moves."""

    certified = True

    def __init__(self, loss: Loss, samples: Array) -> None:
        self._loss, self._samples = loss, samples

    def __call__(self, x: Array, price: float, accuracy: float) -> WorstCase:
        return WorstCase(np.empty(0, dtype=int), self._samples[:0], self._loss.values(x, self._samples))

    def min_price(self, x: Array) -> None:
        return None


class _ByLabel:
    """One search per label, presented as one."""

    def __init__(self, searches: list[SeparationOracle], strata: list[Indices]) -> None:
        self._searches, self._strata = searches, strata
        self._order = np.argsort(np.concatenate(strata))
        self.certified = all(search.certified for search in searches)

    def __call__(self, x: Array, price: float, accuracy: float) -> WorstCase:
        cases = [search(x, price, accuracy) for search in self._searches]
        return WorstCase(
            np.concatenate([rows[case.moved] for rows, case in zip(self._strata, cases, strict=True)]),
            np.concatenate([case.points for case in cases]),
            np.concatenate([case.upper_bounds for case in cases])[self._order],
        )

    def min_price(self, x: Array) -> tuple[float, Array] | None:
        prices = [price for search in self._searches if (price := search.min_price(x))]
        return max(prices, key=lambda price: price[0], default=None)


class _OrFlipped:
    """Each sample moves as it is, or pays for the other label and moves with that."""

    certified = True

    def __init__(self, make: Callable[[Array], SeparationOracle], samples: Array, cost: float) -> None:
        self._others, self._cost = flip_labels(samples), cost
        self._searches = make(samples), make(self._others)

    def __call__(self, x: Array, price: float, accuracy: float) -> WorstCase:
        kept, other = (search(x, price, accuracy) for search in self._searches)
        ceilings, points = other.upper_bounds - price * self._cost, self._others.copy()
        points[other.moved, :-1] = other.points[:, :-1]
        moved = ceilings > kept.upper_bounds
        unflipped = ~moved[kept.moved]
        points[kept.moved[unflipped]], moved[kept.moved] = kept.points[unflipped], True
        return WorstCase(np.flatnonzero(moved), points[moved], np.maximum(ceilings, kept.upper_bounds))

    def min_price(self, x: Array) -> tuple[float, Array] | None:
        return self._searches[0].min_price(x)


class _InParts:
    """A search by label holds a copy of its samples. For very many, it is made afresh for each part of them."""

    certified = True

    def __init__(self, make: Callable[[Array], SeparationOracle], samples: Array) -> None:
        self._make, self._samples, self._size = make, samples, max(MAX_ENTRIES // (4 * samples.shape[1]), 1)

    def __call__(self, x: Array, price: float, accuracy: float) -> WorstCase:
        firsts = range(0, len(self._samples), self._size)
        cases = [self._make(self._samples[first : first + self._size])(x, price, accuracy) for first in firsts]
        return WorstCase(
            np.concatenate([first + case.moved for first, case in zip(firsts, cases, strict=True)]),
            np.concatenate([case.points for case in cases]),
            np.concatenate([case.upper_bounds for case in cases]),
        )

    def min_price(self, x: Array) -> tuple[float, Array] | None:
        return self._make(self._samples[:1]).min_price(x)
