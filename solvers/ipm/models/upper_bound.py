"""An upper bound: the cost of an x that is shown to be feasible, whatever the working set has left out.

The separation oracle bounds each term's risk at x, and that bound takes the place of the term's epigraph variable.
Every inequality that has a risk must then hold exactly, and every cone to within rounding. The other rows may leave no
interior, as an equation does, so they have a tolerance.

That is relative to a row's terms, so it would grow without end as x runs off along a ray, and hide that the rows
contradict each other. So would rounding. Both are therefore limited, in natural units.
"""

from typing import NamedTuple

import numpy as np

from ....common.arrays import EPSILON, Array
from ....common.reduction import Reducing, Reduction
from ....problems.model import ROW_TOLERANCE
from ..shared import Memo
from .conic import ConeLayout
from .reduced import onto_equations
from .step import ModelIterate
from .working_set import WorkingSet

_MAX_ZERO = 1e-6
_MAX_TOLERATED, _MAX_ENTRY = 1e4, 1e9
"""In natural units: how large an entry of x may count in a tolerance, and how large it may be."""


class UpperBound(NamedTuple):
    value: float
    point: Array
    """x, and then the transport prices that prove its risks."""
    magnitude: float
    """The sum of the sizes of the cost's terms."""


class UpperBounds:
    def __init__(self, layout: ConeLayout, working_set: WorkingSet, memo: Memo, is_ray: bool) -> None:
        """Along a ray a term may stay exactly constant, as an equation does. So its risk gets the same tolerance."""
        self._risk_tolerances = is_ray * ROW_TOLERANCE * layout.shared.term_sizes
        self._layout = layout
        self._memo = memo
        self._shared = shared = layout.shared
        self._working_set = working_set
        self._G_sizes = abs(shared.G)
        is_epigraph = np.zeros(shared.size)
        is_epigraph[shared.model.terms.epigraphs] = 1.0
        self._tolerances = np.where(self._G_sizes @ is_epigraph > 0, 0.0, shared.model.row_tolerance)
        self._tolerances[shared.orthant_size :] = 4 * EPSILON
        self._is_own = np.zeros(len(shared.e) + len(shared.h), dtype=bool)
        self._is_own[shared.model_rows] = True
        """Whether each row is the model's, and not a limit on a price."""

    def at(self, iterate: ModelIterate, y: Array) -> Reducing[UpperBound | None]:
        """At y or near it. The iterate says how accurately to search."""
        shared = self._shared
        accuracies = np.minimum(iterate.mu / iterate.eta / 10, 1e-6 * shared.term_sizes)
        y = np.clip(y, shared.lower, shared.upper)
        if bound := (yield from self._try(y, accuracies)):
            return bound
        # An interior point never reaches zero. Entries that tend to it fall like the gap, and the others do not.
        zero = min(np.sqrt(iterate.gap / shared.cost_size), _MAX_ZERO)
        is_small = (np.abs(y) < zero * shared.sizes) & (shared.lower <= 0) & (shared.upper >= 0)
        total = yield Reduction(maxima=(is_small & (y != 0),), about="the entries that may be zero")
        if not total.maxima[0].any():
            return None
        return (yield from self._try(np.where(total.maxima[0], 0.0, y), accuracies))

    def _try(self, y: Array, accuracies: Array) -> Reducing[UpperBound | None]:
        """risk <= t + (budget * price + mean(max(level - t, 0))) / tail,  as in oracles/terms.py."""
        shared, oracle, masses = self._shared, self._working_set.oracle, self._working_set.masses
        terms = shared.model.terms
        # The steps meet the equations only as well as their ill-conditioned systems are solved.
        room = np.minimum(shared.sizes, np.minimum(y - shared.lower, shared.upper - y))
        y = self._memo(onto_equations, shared, y, room * (y != 0)).copy()
        fixed = terms.at(shared.decision(y))
        y[shared.prices] = np.maximum(y[shared.prices], oracle.min_prices(fixed))
        total = yield Reduction(maxima=(y,), about="the decision and the transport prices")
        y, x = total.maxima[0], shared.decision(y)
        if not np.array_equal(shared.decision(y), x):
            fixed = terms.at(shared.decision(y))

        thresholds, prices = y[shared.thresholds], y[shared.prices]
        floors = np.where(shared.has_tail, thresholds, -np.inf)
        levels = fixed.largest(oracle(fixed, prices, accuracies, floors).upper_bounds)
        excess = (np.maximum(levels, floors) - thresholds)[masses > 0]
        total = yield Reduction((masses[masses > 0] @ np.array([excess, np.abs(excess)]),), about="the risks at x")
        mean_excess, size = total.sums[0]
        transport = shared.ball.budget * prices
        risks = thresholds + (transport + mean_excess) / terms.tails
        risks += 16 * EPSILON * (np.abs(thresholds) + (transport + size) / terms.tails) - self._risk_tolerances

        candidates = np.array([y, y])
        candidates[:, terms.epigraphs] = risks, np.maximum(risks, y[terms.epigraphs])
        figures = [[not self._is_feasible(each), shared.cost(each), shared.cost_magnitude(each)] for each in candidates]
        total = yield Reduction(maxima=(np.array(figures, dtype=float),), about="whether x is feasible, and its cost")
        for candidate, (is_infeasible, cost, magnitude) in zip(candidates, total.maxima[0].tolist(), strict=True):
            if not is_infeasible and np.isfinite(cost):
                return UpperBound(cost, np.append(shared.decision(candidate), prices), magnitude)
        return None

    def _is_feasible(self, y: Array) -> bool:
        shared = self._shared
        if shared.decision(np.abs(y) / shared.sizes).max() > _MAX_ENTRY:
            return False
        sizes = np.minimum(np.abs(y), _MAX_TOLERATED * shared.sizes)
        meets_equations = np.abs(shared.E @ y - shared.e) <= shared.model.row_tolerance * (
            abs(shared.E) @ sizes + np.abs(shared.e)
        )
        margins = self._tolerances * (self._G_sizes @ sizes + np.abs(shared.h))
        in_cones = self._layout.depths(shared.h - shared.G @ y + margins * self._layout.identity) >= 0
        return bool(np.isfinite(y).all() and np.append(meets_equations, in_cones)[self._is_own].all())
