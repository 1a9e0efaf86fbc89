"""Which search serves which loss, ball and support."""

import numpy as np

from ..arrays import Array
from ..problems.ambiguity import Dro
from ..problems.census import Census
from ..problems.loss import Loss, RidgeLoss
from .paths import box_path
from .ridges import RidgeSearch
from .search import Search, WorstCase


def strata_of(loss: Loss, samples: Array) -> list[np.ndarray]:
    """The row numbers of each stratum's samples."""
    return [np.flatnonzero(samples[:, -1] == label) for label in loss.labels] or [np.arange(len(samples))]


def search_for(problem: Dro, census: Census, samples: Array) -> Search:
    loss, ball = problem.loss, problem.ball
    if ball.radius == 0:
        return _StayPut(loss, samples)
    assert isinstance(loss, RidgeLoss)
    strata, units = strata_of(loss, samples), ball.units(census)
    searches: list[Search] = [
        RidgeSearch(loss, ball, support, units, label, samples[rows] if loss.labels else samples, box_path)
        for label, support, rows in zip(loss.labels or [0.0], ball.supports(census), strata, strict=True)
    ]
    return _ByLabel(searches, strata) if loss.labels else searches[0]


class _StayPut:
    """At radius zero nothing moves."""

    certified = True

    def __init__(self, loss: Loss, samples: Array) -> None:
        self._loss, self._samples = loss, samples

    def __call__(self, x: Array, price: float, accuracy: float) -> WorstCase:
        return WorstCase(np.empty(0, dtype=int), self._samples[:0], self._loss.values(x, self._samples))

    def least_price(self, x: Array) -> None:
        return None


class _ByLabel:
    """One search per label, presented as one."""

    def __init__(self, searches: list[Search], strata: list[np.ndarray]) -> None:
        self._searches, self._strata = searches, strata
        self._order = np.argsort(np.concatenate(strata))
        self.certified = all(search.certified for search in searches)

    def __call__(self, x: Array, price: float, accuracy: float) -> WorstCase:
        cases = [search(x, price, accuracy) for search in self._searches]
        return WorstCase(
            np.concatenate([rows[case.moved] for rows, case in zip(self._strata, cases, strict=True)]),
            np.concatenate([case.points for case in cases]),
            np.concatenate([case.ceilings for case in cases])[self._order],
        )

    def least_price(self, x: Array) -> tuple[float, Array] | None:
        prices = [price for search in self._searches if (price := search.least_price(x))]
        return max(prices, key=lambda price: price[0], default=None)
