"""One agent's part in a run, as a sequence of tasks that each lead from one `BendersState` to the next. A task is

an all-reduce of the planes and the upper bounds at the present point,
another of the hard planes, if any agent has some,
and one in which the root alone contributes: its next point, and the bounds.
"""

from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import ClassVar, NamedTuple

import numpy as np

from ...common.arrays import EPSILON, Array
from ...common.errors import SolverError
from ...common.reduction import Reducing, Reduction
from ...oracles.recourse.oracle import Pools
from ...problems.sip import RoundingLevel
from ...problems.statistics import SampleStatistics
from ..outcome import Outcome, Record, Status, StoppingRule
from .attempts import Attempt, AttemptParts, LocalBenders
from .cuts import Infeasibility, LocalCuts, Query, Samples
from .layout import Candidate, Layout
from .search import Ending, SearchState, Totals

_MAX_STEPS = 3000
_LEAST_FALL = 1e-4
"""Of the cost along a ray, as a share of its natural size."""
_EXACT_BALLS = "The search is exact for ambiguity.norm 1 at order 1, and for norm inf at order inf, within a box."
_NO_DECISION = (
    "No decision was found that is proven to meet the constraints. This ball has no exact search for a second stage, "
    f"so the proof is over a larger one. {_EXACT_BALLS}"
)
_NO_CONSTANTS = (
    "The worst case of a second stage was not proven: it has too many corners to try, and its rows give no bound on "
    "its duals. Let each uncertain row be missed at a price, as unmet demand is."
)


@dataclass(frozen=True)
class BendersState:
    attempt: int = Attempt.MODEL.value
    slopes: dict[int, Array] = field(default_factory=dict)
    """As in `AttemptParts`."""
    query: Array | None = None
    asks_proof: bool = False
    best_estimate: Array | None = None
    """The point that has it."""
    cost: float = np.nan
    """The master's, at the query."""
    cuts: int = 0
    steps: int = 0

    best: Candidate | None = None
    lower: float = -np.inf
    duals: Array | None = None
    status: Status | None = None
    note: str = ""
    check_due: bool = False
    """Whether a limit has made the next task the last."""
    last_check: bool = False

    # These differ between the agents.
    pools: tuple[Pools, ...] = ()
    infeasibility: Infeasibility | None = None
    """The last that was the worst in the network."""
    search: SearchState | None = None
    """The root's."""

    bounds_met: ClassVar = False


class _Reply(NamedTuple):
    """The root's, as arrays that can be added. A point that it lacks is NaN."""

    figures: Array
    query: Array
    best_estimate: Array
    incumbent: Array
    duals: Array


class BendersSolver:
    kept: ClassVar = {}

    def __init__(
        self,
        local: LocalBenders,
        statistics: SampleStatistics,
        agent: int,
        agents: int,
        is_root: bool,
        tolerance: float,
        masked: bool,
    ) -> None:
        self._local = local
        self._samples = Samples(local.problem.atoms, local.problem.problem.ball, statistics, agent, masked)
        self._agents = agents
        self._is_root = is_root
        self._tolerance = tolerance
        self._parts: dict[int, AttemptParts] = {}
        self.entries = self._samples.atoms.points.size

    def _parts_for(self, state: BendersState) -> AttemptParts:
        if state.attempt not in self._parts:
            parts = AttemptParts(state.attempt, self._local, self._samples, state.slopes, self._tolerance)
            self._parts[state.attempt] = parts
        return self._parts[state.attempt]

    @property
    def _first_parts(self) -> AttemptParts:
        return self._parts_for(BendersState())

    def next_task(self, state: BendersState) -> Reducing[BendersState]:
        if state.last_check and state.best_estimate is not None:
            if not self._parts_for(state).is_provable:
                state = self._at_attempt(state, Attempt.OUTER)
            else:
                state = replace(state, query=state.best_estimate, asks_proof=True)
        parts, totals = self._parts_for(state), None
        if state.query is not None:
            state, totals = yield from self._evaluate(state, parts, state.query)
            if not totals:
                return replace(state, status=Status.TIME_LIMIT if state.last_check else Status.FAILED)

        if self._is_root:
            search = parts.search.after(state.search, state.query, state.asks_proof, totals, state.last_check)
            state = replace(state, search=search)
        total = yield Reduction(tuple(self._reply(parts, state.search)), about="the next point and the bounds")
        return self._after_reply(state, _Reply(*total.sums))

    # The agents' part

    def _evaluate(
        self, state: BendersState, parts: AttemptParts, u: Array
    ) -> Reducing[tuple[BendersState, Totals | None]]:
        """The totals are None if a solver broke down at any agent."""
        layout = parts.layout
        upper_bounds, prices = np.zeros(len(layout.prices)), u[layout.prices]
        query = Query(
            u[: layout.program.size],
            u[layout.thresholds],
            prices.copy(),
            self._accuracies(state, parts, u),
            state.asks_proof,
        )
        found: list[LocalCuts] = []
        with suppress(SolverError, np.linalg.LinAlgError):
            found = [each(query, state.pools[k] if state.pools else ()) for k, each in enumerate(parts.sources)]
        for source, cuts in zip(parts.sources, found, strict=False):
            upper_bounds[source.terms], prices[source.terms] = cuts.upper_bounds, cuts.prices
        blank = np.zeros((len(layout.floors), layout.program.size + 3))
        planes = np.vstack([cuts.planes for cuts in found]) if found else blank
        missing = np.concatenate([cuts.is_missing for cuts in found]) if found else blank[:, 0]
        worst = max(filter(None, (cuts.infeasibility for cuts in found)), key=lambda each: each.violation, default=None)

        has_failed = not (found and np.isfinite(planes).all())
        flags = np.array([has_failed, any(cuts.hard_planes.any() for cuts in found)], dtype=float)
        violation = worst.violation if worst and not self._samples.masked else 0.0
        sums = np.nan_to_num(planes), missing.astype(float), upper_bounds, flags
        total = yield Reduction(sums, (prices, violation), about="the groups' planes, and the risks at x")
        planes, missing, upper_bounds, (failures, have_hard_planes) = total.sums
        prices, most = total.maxima
        if failures:
            return state, None

        hard_planes = None
        if have_hard_planes:
            total = yield Reduction((np.vstack([cuts.hard_planes for cuts in found]),), about="planes that cut x off")
            (hard_planes,) = total.sums
        if missing.any() or most:
            is_named = violation == most > 0
            state = replace(state, infeasibility=worst if is_named else Infeasibility(0.0, None, np.empty(0)))
        state = replace(state, pools=tuple(cuts.pools for cuts in found))
        return state, Totals(planes, missing > 0, hard_planes, upper_bounds, prices)

    def _accuracies(self, state: BendersState, parts: AttemptParts, u: Array) -> Array:
        """For each term, in the searches that are not exact. A cost near zero needs more digits of each.

        A risk in a row needs them all in a proof, which is asked for when its estimate is at the limit.
        """
        layout = parts.layout
        sizes = layout.sizes[layout.model.terms.epigraphs]
        cost_share = abs(np.nan_to_num(state.cost, nan=np.inf, neginf=np.inf)) / (layout.cost_size(layout.sizes) or 1.0)
        shares = self._tolerance / 200 * np.clip(cost_share, 1e-4, 1.0)
        return sizes * np.where(layout.is_constrained & state.asks_proof, np.minimum(shares, 1e-15), shares)

    # The root's reply

    def _reply(self, parts: AttemptParts, search: SearchState | None) -> _Reply:
        size, rows = len(parts.layout.sizes), len(parts.layout.program.b)
        if not search:
            return _Reply(np.zeros(7), np.zeros(size), np.zeros(size), np.zeros(size), np.zeros(rows))
        incumbent = search.incumbent or Candidate(np.full(size, np.nan), np.inf, 0.0)
        figures = [search.ending, search.asks_proof, search.lower, incumbent.cost, incumbent.magnitude]
        figures += [search.predicted, len(search.cuts.groups)]
        query, best = (np.full(size, np.nan) if u is None else u for u in (search.query, search.best))
        duals = np.full(rows, np.nan) if search.duals is None else search.duals
        return _Reply(np.array(figures, dtype=float), query, best, incumbent.u, duals)

    def _after_reply(self, state: BendersState, reply: _Reply) -> BendersState:
        ending, asks_proof, lower, upper, magnitude, cost, cuts = reply.figures.tolist()
        query, best_estimate, point, duals = (None if np.isnan(each).any() else each for each in reply[1:])
        incumbent = None if point is None else Candidate(point, upper, magnitude)
        state = replace(state, query=query, asks_proof=bool(asks_proof), best_estimate=best_estimate)
        state = replace(state, cost=cost, cuts=int(cuts), steps=state.steps + 1)
        if state.attempt == Attempt.MODEL:
            state = replace(state, lower=lower, duals=duals)
        if state.attempt in (Attempt.MODEL, Attempt.OUTER) and incumbent:
            state = replace(state, best=min(filter(None, [incumbent, state.best]), key=lambda each: each.cost))

        if state.attempt == Attempt.FEASIBILITY and incumbent:
            return self._at_attempt(state, Attempt.RAY)
        layout = self._first_parts.layout
        if (
            state.attempt == Attempt.RAY
            and upper < -_LEAST_FALL * np.abs(layout.program.q) @ layout.sizes[: layout.program.size]
        ):
            return replace(state, status=Status.UNBOUNDED)
        if state.last_check:
            return replace(state, status=Status.OPTIMAL if self._bounds_meet(state) else None)
        if ending:
            return self._after_search(state, Ending(int(ending)))
        return replace(state, status=Status.ROUND_LIMIT) if state.steps >= _MAX_STEPS else state

    def _bounds_meet(self, state: BendersState) -> bool:
        rule = state.best and _stopping_rule(self._first_parts.layout, state.best, state.lower, self._tolerance)
        return bool(rule and rule.is_met(state.lower, stuck=True))

    def _after_search(self, state: BendersState, ending: Ending) -> BendersState:
        is_provable = self._first_parts.is_provable
        if self._bounds_meet(state):
            return replace(state, status=Status.OPTIMAL)
        if ending is Ending.OUT_OF_TIME:
            return replace(state, status=Status.TIME_LIMIT)
        has_own_ball = state.attempt == Attempt.MODEL or (state.attempt == Attempt.FEASIBILITY and is_provable)
        if ending is Ending.INFEASIBLE and has_own_ball:
            return replace(state, status=Status.INFEASIBLE)
        if state.attempt == Attempt.MODEL and ending is Ending.UNBOUNDED:
            if self._local.is_derived:  # The launcher looks for a loss's ray.
                return replace(state, status=Status.UNBOUNDED)
            return self._at_attempt(state, Attempt.RAY if state.best else Attempt.FEASIBILITY)
        if state.attempt == Attempt.MODEL and not is_provable and state.best_estimate is not None:
            return self._at_attempt(state, Attempt.OUTER)
        if state.attempt == Attempt.OUTER and state.best:
            return replace(state, status=Status.STOPPED, note=_how_far_apart(state.best.cost, state.lower))
        note = ""
        if state.attempt == Attempt.OUTER:
            note = _NO_DECISION
        elif has_own_ball and self._first_parts.stages and state.best_estimate is not None and not state.best:
            note = _NO_CONSTANTS
        return replace(state, status=Status.FAILED, note=note)

    def _at_attempt(self, state: BendersState, attempt: Attempt) -> BendersState:
        """Over an outer ball, the first point is the best so far, with prices at which no sample moves."""
        first, stages = self._first_parts, self._local.model.terms.stages
        layout, u = first.layout, state.best_estimate
        x = (layout.start if u is None else u)[: layout.program.size]
        slopes = {
            term: each.oracle.steepest_slopes(stages[term].at(x))
            for term, each in first.stages.items()
            if not each.is_provable
        }
        state = replace(
            state, attempt=attempt.value, slopes=slopes, query=None, best_estimate=None, pools=(), search=None
        )
        if attempt is not Attempt.OUTER or u is None:
            return state
        u, outer = u.copy(), self._parts_for(state)
        for term, of_term in slopes.items():
            rate = (of_term * outer.stages[term].oracle.units).max() * outer.stages[term].ball.has_budget
            u[layout.prices[term]] = rate * (1 + 1e-9) if np.isfinite(rate) else layout.sizes[layout.prices[term]]
        return replace(state, query=u, asks_proof=True)

    # What it reports

    def record(self, state: BendersState, round: int) -> Record | None:
        u = state.best_estimate if state.query is None else state.query
        if u is None or state.attempt not in (Attempt.MODEL, Attempt.OUTER):
            return None
        x, upper = u[self._local.model.decision], state.best.cost if state.best else np.inf
        return Record(round, x, state.cost / self._agents, state.cuts, np.nan, 0.0, upper, state.lower)

    def outcome(self, state: BendersState, status: Status) -> Outcome:
        parts, model = self._first_parts, self._local.model
        certified = all(source.certified for source in parts.sources)
        notes = (state.note,) if state.note else ()
        outcome = Outcome(status, certified=certified, cuts=state.cuts, notes=notes, explained=bool(notes))
        if status is Status.INFEASIBLE or (status is Status.UNBOUNDED and not self._local.is_derived):
            return outcome
        outcome = replace(outcome, lower_bound=state.lower)
        if not state.best:
            return outcome
        layout, u = parts.layout, state.best.u
        if self._local.is_derived:  # As the other methods give it
            has = [model.terms.tails[0] < 1, self._samples.ball.has_budget]
            point = np.append(u[model.decision], u[layout.program.size :][has])
        else:
            point = np.delete(u, layout.thresholds)
        duals = None if len(layout.integer) else state.duals
        outcome = replace(outcome, x=u[model.decision], u=point, duals=duals)
        return _stopping_rule(layout, state.best, state.lower, self._tolerance).finalise(outcome)


def _stopping_rule(layout: Layout, incumbent: Candidate, lower: float, tolerance: float) -> StoppingRule:
    """Only a cost that may be zero is excused from the relative tolerance, by a share of the sizes of its terms.

    For a second stage that share is smaller, as a high penalty makes those sizes far larger than the cost.
    """
    size = max(incumbent.magnitude, 1e-2 * layout.cost_size(layout.sizes)) * (lower <= 0 <= incumbent.cost)
    resolution = size * (1e-11 if layout.model.terms.stages else 1e-7)
    return StoppingRule(incumbent.cost, tolerance, RoundingLevel(64 * EPSILON * size, resolution))


def _how_far_apart(upper: float, lower: float) -> str:
    share = f", or {(upper - lower) / abs(upper):.2%} of the objective" if upper else ""
    return (
        f"Both bounds are proven, and they stay {upper - lower:.3g} apart{share}. This ball has no exact search for a "
        f"second stage, so the objective is the decision's cost over a larger one. {_EXACT_BALLS}"
    )
