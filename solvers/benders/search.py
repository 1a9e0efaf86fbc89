"""What the root of the spanning tree does with a round's sums: it adds their cuts, and chooses the next point.

1. With the integers relaxed, it takes the master's minimiser within a trust region, until the gap is small.
2. With integers, the mixed-integer master gives the lower bound and their values. It holds those, and goes on as in 1.
3. Meanwhile a point's cost is an estimate, from the cuts. Once the best estimate meets the lower bound, the agents are
   asked to prove it. A proof that finds a worse case gives new cuts, and the search goes on.

The master's points approach a risk constraint from outside. So they stay a margin inside its cuts, which costs a
fraction of the gap, and lets the search end on a feasible point. The bounds come from the master without margins.
"""

from contextlib import suppress
from dataclasses import dataclass, field, replace
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from ...common import deadline
from ...common.arrays import EPSILON, Array, Mask
from ...common.errors import InfeasibleError, SolverError, UnboundedError
from ..bounds import ARTIFICIAL_BOUND
from .conic import Curvature
from .layout import HARD, Candidate, Cuts, Layout
from .master import Box, Master, Relaxation, Solution
from .tree import MAX_LEAVES, Tree, next_integers

_AIM = 0.1
"""The share of the tolerance that the estimates aim for. The last digits of a piecewise-linear cost come cheaply."""
_RELAXED_GAP = 1e-3
_MARGIN_SHARES = 1.0, 1e-2, 1e-4
_MAX_KELLEY_STEPS = 60
"""Of those that only add cuts of cones and squares, and so need no round."""


class Ending(IntEnum):
    NONE = 0
    CONVERGED = 1
    """The estimates have met the bound, or cannot get closer."""
    INFEASIBLE = 2
    UNBOUNDED = 3
    """Only a suspicion."""
    OUT_OF_TIME = 4


class Totals(NamedTuple):
    """The network's answer to a point."""

    planes: Array
    is_missing: Mask
    hard_planes: Array | None
    upper_bounds: Array
    prices: Array


@dataclass
class SearchState:
    """Its fields are replaced, and never changed in place."""

    centre: Array
    cuts: Cuts = field(default_factory=Cuts.empty)
    has_centre_cuts: bool = False
    """Whether the agents have answered at the centre. If not, the cuts say nothing of its cost."""
    radius: float = 1.0
    """Of the trust region, in the sizes of the variables."""
    query: Array | None = None
    asks_proof: bool = False
    predicted: float = -np.inf
    """The master's value at the query."""
    was_held_back: bool = False
    """Whether the trust region kept the query from a lower value."""
    is_relaxed: bool = True
    """If not, the integers are held at the centre's."""
    has_interior: bool = True
    """False once the integers that are held leave no room for margins, as when a closed site's load must be zero."""
    tree: Tree | None = None
    idle_steps: int = 0
    """How many times the integers have been chosen since the last new cut or better estimate."""
    best: Array | None = None
    """The point with whole integers that has the least estimate."""
    best_was_tried: bool = False
    """Whether its proof has been asked for."""
    incumbent: Candidate | None = None
    """The point with the least proven cost."""
    lower: float = -np.inf
    duals: Array | None = None
    ending: int = Ending.NONE.value


class Search:
    def __init__(self, layout: Layout, is_in_terms: Mask, tolerance: float) -> None:
        """The trust region limits the entries of u that are marked."""
        self._layout = layout
        program = layout.program
        self._curvature = Curvature(layout) if program.P.nnz or program.cones.second_order else None
        self._master = self._curvature.master if self._curvature else Master(layout)
        self._is_in_terms = is_in_terms
        self._tolerance = tolerance
        self._state = SearchState(layout.start)

    def after(
        self, state: SearchState | None, query: Array | None, was_proof: bool, totals: Totals | None, is_last: bool
    ) -> SearchState:
        """The next state, from the totals at the query. The first search has no state, and may have no query."""
        layout = self._layout
        centre = np.clip(layout.start, layout.lower, layout.upper) if query is None else query
        first_cuts = Cuts.empty() if state or not self._curvature else self._curvature.first_cuts()
        self._state = state = replace(state or SearchState(centre, first_cuts), query=query, asks_proof=was_proof)
        has_new_cuts = True
        if totals and query is not None:
            u = query.copy()
            u[layout.prices] = totals.prices
            has_new_cuts = self._add_cuts(totals, query, u)
            self._offer(u, totals)
        if not is_last:
            self._choose_next(has_new_cuts)
        if query is None and state.query is not None:  # Without cuts, the master would take the lowest prices.
            state.query = np.append(state.query[: layout.program.size], centre[layout.program.size :])
        return state

    # The answer

    def _add_cuts(self, totals: Totals, *points: Array) -> bool:
        """Those that are higher than the others at any of the points."""
        layout, state = self._layout, self._state
        new = layout.cuts_of(totals.planes, layout.term_of_group, np.arange(len(totals.planes)))
        is_higher = np.zeros(len(totals.planes), dtype=bool)
        for u in points:
            values, sizes = new.at(u)
            is_higher |= values > layout.group_sums(state.cuts, u)[0] + 1e-12 * sizes
        new = new.only(is_higher & ~totals.is_missing)
        if totals.hard_planes is not None:
            hard = layout.cuts_of(totals.hard_planes, layout.term_of_hard_plane, np.full(len(totals.hard_planes), HARD))
            new = new.joined(hard.only(np.abs(totals.hard_planes).sum(axis=1) > 0))
        state.cuts = state.cuts.joined(new)
        if len(new.groups):
            state.idle_steps = 0
        return bool(len(new.groups))

    def _offer(self, u: Array, totals: Totals) -> None:
        """As the incumbent, as the best estimate, and as the centre of the trust region."""
        layout, state = self._layout, self._state
        estimate = np.inf if totals.is_missing.any() else layout.estimate(state.cuts, u)
        if layout.is_whole(u):
            risk_sizes = layout.risk_sizes(state.cuts, u)
            risks = layout.linear @ u + totals.upper_bounds + 16 * EPSILON * risk_sizes
            found = layout.candidate(u, risks, risk_sizes)
            if found and not (state.incumbent and state.incumbent.cost <= found.cost):
                state.incumbent = found
            if estimate < layout.estimate(state.cuts, state.best):
                state.best, state.best_was_tried, state.idle_steps = u, state.asks_proof, 0
        if state.asks_proof:
            return

        before = self._centre_cost()
        gain, promised = before - estimate, before - state.predicted
        if gain > 0 or before == np.inf:
            state.centre, state.has_centre_cuts = u, True
        if state.was_held_back and (estimate == np.inf or not gain < promised / 3):
            state.radius *= 2
        elif -np.inf < gain < 0:
            state.radius /= 1.2

    def _centre_cost(self) -> float:
        state = self._state
        return self._layout.estimate(state.cuts, state.centre) if state.has_centre_cuts else np.inf

    # The next point

    def _choose_next(self, has_new_cuts: bool) -> None:
        state = self._state
        last, state.query, state.asks_proof = None if has_new_cuts else state.query, None, False
        try:
            state.query = self._continuous_step(last)
            while state.query is None and self._choose_integers():
                state.query = self._continuous_step(last=None)
        except InfeasibleError:
            state.ending = (Ending.CONVERGED if state.incumbent else Ending.INFEASIBLE).value
        except UnboundedError:
            state.ending = Ending.UNBOUNDED.value
        except (SolverError, np.linalg.LinAlgError):
            pass  # The bounds so far stand, and the best point may yet be proven.
        if state.query is not None or state.ending:
            return
        upper = state.incumbent.cost if state.incumbent else np.inf
        estimate = self._layout.estimate(state.cuts, state.best)
        if state.best_was_tried or not upper - estimate > self._aim(estimate):
            state.ending = (Ending.OUT_OF_TIME if deadline.has_passed() else Ending.CONVERGED).value
        else:
            state.query, state.asks_proof, state.best_was_tried = state.best, True, True

    def _aim(self, cost: float, share: float = 0.0) -> float:
        """The gap that is good enough at this cost."""
        floor = 1e-12 * self._layout.cost_size(np.abs(self._state.centre))
        return max(_AIM * self._tolerance, share) * abs(cost) + floor if np.isfinite(cost) else 0.0

    def _continuous_step(self, last: Array | None) -> Array | None:
        """The next point, or None if there is nothing to gain before the integers change. `last` gave no new cut."""
        layout, state = self._layout, self._state
        best = layout.estimate(state.cuts, state.best)
        target = min(self._centre_cost(), best)
        enough = self._aim(target, _RELAXED_GAP * (state.is_relaxed and len(layout.integer) > 0))
        if not state.is_relaxed and best < np.inf and state.has_centre_cuts:
            enough = max(enough, min(best - state.lower, abs(best)) / 10)

        relaxation = Relaxation(self._master, state.cuts, state.centre)
        for _ in range(_MAX_KELLEY_STEPS):
            try:
                found, relaxation = self._minimise(relaxation)
            except InfeasibleError:
                if (u := self._widen_to_feasible()) is None:
                    return None
                if not relaxation.is_complete:
                    return layout.repaired(u)
                continue
            if state.is_relaxed and found.bound > state.lower:
                state.lower = found.bound
            if state.is_relaxed and (found.bound == state.lower or state.duals is None):
                state.duals = found.duals
            if target - found.bound <= enough:
                return None
            state.was_held_back = found.value - found.bound > max(enough, self._aim(found.value)) / 2
            if not (state.was_held_back and target - found.value <= enough):
                u = layout.repaired(self._with_margins(relaxation, found, max(enough, (target - found.value) / 10)))
                if last is None or (np.abs(u - last) > 1e-12 * layout.sizes)[self._is_in_terms].any():
                    state.predicted = found.value
                    self._require_near(u)
                    return u
                if not state.was_held_back:
                    return None
            state.radius *= 4
            if state.radius > 1e3 * ARTIFICIAL_BOUND:
                break
        return None

    def _require_near(self, u: Array) -> None:
        """With a feasible centre so far away, the cost is suspected to fall without end."""
        layout, state = self._layout, self._state
        distance = (np.abs(u - layout.start) / layout.sizes * self._is_in_terms)[: layout.program.size].max()
        if distance > ARTIFICIAL_BOUND and state.lower == -np.inf and state.is_relaxed:
            raise UnboundedError

    def _boxes(self) -> tuple[Box, Box]:
        """The trust region, and the box over which a bound must hold."""
        layout, state = self._layout, self._state
        reach = np.where(self._is_in_terms, state.radius * layout.sizes, np.inf)
        return self._held((state.centre - reach, state.centre + reach)), self._held(self._master.implied)

    def _held(self, box: Box) -> Box:
        """With the integers at the centre's, unless they are relaxed."""
        state, integer = self._state, self._layout.integer
        lower, upper = box[0].copy(), box[1].copy()
        if not state.is_relaxed:
            lower[integer] = upper[integer] = state.centre[integer]
        return lower, upper

    def _minimise(self, relaxation: Relaxation) -> tuple[Solution, Relaxation]:
        """Within the trust region. With curvature it adds cuts, and so gives another relaxation."""
        state, curvature, (region, valid) = self._state, self._curvature, self._boxes()
        if not curvature:
            return relaxation.minimise(region, valid), relaxation
        try:
            found, tangents = curvature.minimise(state.cuts, state.centre, region)
        except InfeasibleError:
            raise
        except SolverError:  # It may be unbounded, which the linear program can tell.
            relaxation.minimise(region, valid)
            raise
        state.cuts = state.cuts.joined(tangents)
        relaxation = Relaxation(self._master, state.cuts, state.centre)
        reach = np.maximum(self._layout.sizes, np.abs(found.u)) * max(state.radius, 1.0)
        near = tuple(np.where(np.isinf(end), found.u + np.sign(end) * reach, end) for end in region)
        with suppress(InfeasibleError):
            linear = relaxation.minimise((near[0], near[1]), valid)
            found = found._replace(bound=linear.bound)
            if found.value - linear.bound > self._aim(found.value) / 4:
                state.cuts = state.cuts.joined(curvature.cuts_at(linear.u))
        return found, relaxation

    def _widen_to_feasible(self) -> Array | None:
        """After the trust region held no point: towards the one that misses the rows least, which is returned.

        It is None if the integers that are held allow no point.
        """
        layout, state = self._layout, self._state
        relaxation = Relaxation(self._master, state.cuts, state.centre)
        u, is_infeasible = relaxation.least_violation(self._held(self._master.everywhere))
        if is_infeasible and state.is_relaxed:
            raise InfeasibleError
        if is_infeasible or (state.radius > ARTIFICIAL_BOUND and not state.is_relaxed):
            state.radius = 1.0
            return None
        if self._curvature:
            state.cuts = state.cuts.joined(self._curvature.cuts_at(u))
        distance = (np.abs(u - state.centre) / layout.sizes)[self._is_in_terms].max(initial=0.0)
        state.radius = min(4 * state.radius, max(2 * distance, 2 * state.radius))
        return u

    def _with_margins(self, relaxation: Relaxation, found: Solution, gap: float) -> Array:
        """The minimiser with each risk in a row a little below its limit, at a cost of about a third of the gap."""
        layout, state, boxes = self._layout, self._state, self._boxes()
        if not (state.has_interior and (layout.is_constrained.any() or self._curvature)):
            return found.u
        budget = min(gap, 1e-2 * abs(found.value)) + 1e-10 * relaxation.cost_unit
        weights = found.risk_duals * layout.is_constrained
        limits = np.maximum(3 * np.count_nonzero(weights > 0) * weights, 100 * budget / relaxation.risk_sizes)
        failures = 0
        for share in _MARGIN_SHARES:
            margins = share * layout.is_constrained * budget / limits
            try:
                if self._curvature:
                    tightened, _ = self._curvature.minimise(state.cuts, state.centre, boxes[0], margins)
                else:
                    tightened = relaxation.minimise(*boxes, margins)
            except SolverError:
                failures += 1
                continue
            if tightened.value - found.value <= budget * 0.7 + 1e-7 * relaxation.cost_unit * bool(self._curvature):
                return tightened.u
        state.has_interior = state.is_relaxed or failures < len(_MARGIN_SHARES)
        return found.u

    def _choose_integers(self) -> bool:
        """False if there are none, or if the gap has closed or can close no further."""
        layout, state = self._layout, self._state
        best = layout.estimate(state.cuts, state.best)
        max_idle = _MAX_KELLEY_STEPS if self._curvature else 1
        if not len(layout.integer) or state.idle_steps >= max_idle or deadline.has_passed():
            return False
        if best - state.lower <= self._aim(best):
            return False
        state.idle_steps += 1
        relaxation, u, bound = Relaxation(self._master, state.cuts, state.centre), None, -np.inf
        if not relaxation.is_complete:
            return False
        state.tree = state.tree or Tree.root(layout.lower[layout.integer], layout.upper[layout.integer], state.lower)
        if len(state.tree.bounds) < MAX_LEAVES:
            state.tree, u = next_integers(state.tree, relaxation, best - self._aim(best))
            bound = state.tree.bounds.min()
        if bound == np.inf:
            raise InfeasibleError
        if len(state.tree.bounds) == MAX_LEAVES:
            u, of_highs = relaxation.minimise_integers(self._aim(best if best < np.inf else state.lower) / 2)
            bound = max(bound, of_highs)
        state.lower, state.duals = max(state.lower, bound), None
        if u is None or best - state.lower <= self._aim(best):
            return False
        if self._curvature:
            state.cuts = state.cuts.joined(self._curvature.cuts_at(u))
        state.centre, state.has_centre_cuts = layout.repaired(u), False
        state.is_relaxed, state.has_interior = False, True
        return True
