"""The proximal bundle method that every ADMM agent runs on the totals of the checks. It gives bounds, and restarts.

Each agent i reports planes below its cost. Their sums, plane_k = sum_i plane_ik, lie below the network's cost, wherever
each part touches. With the network's `Penalty` M and the best point so far as the centre:

    lower bound  = min_y  max_k plane_k(y)
    prediction   = argmin_y  max_k plane_k(y) + proximal_weight / 2 * |y - centre|_M^2,    with multipliers w_k
    multiplier_i = sum_k w_k (slope_k / agents - slope_ik),    which sum to zero over the agents

ADMM restarts from the prediction and these multipliers. The prediction is also the next candidate for the upper bound,
so a poor one corrects the planes that led to it.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple

import numpy as np

from ..common.arrays import Array
from ..common.errors import SolverError
from ..problems.risk_constraint import RiskConstrainedProgram
from ..problems.sip import HARD, AffineScaling, Planes, Program
from ..solvers.bounds import Bounds
from ..solvers.subproblems.linear import LinearModel, LpSolution
from ..solvers.subproblems.proximal import proximal_step
from .admm_local import Penalty, Precision

_PLANES_PER_VARIABLE = 10
_PROBE_PAIRS = 12
_PROBE_DISTANCE = 3.0
"""In units of the distance at which the penalty equals the allowed gap."""
_MAX_FEASIBLE_POINTS = 24
_SAFETY = 1e-7
"""How far short of the boundary a point between two others stays, as a fraction of the way. It covers rounding."""


@dataclass(frozen=True)
class Report:
    """One check's sums and extremes over a group of agents. No part grows with the samples or the agents."""

    estimates: Array
    """The sum of the agents' y."""
    minorants: Array
    """Rows of sums of planes below the agents' costs: the slope, the offset, and the hard multipliers' total."""
    costs: Array
    """For each candidate point, the sum of the agents' upper bounds."""
    lowest: Array
    highest: Array
    """The extremes of the agents' candidates. An upper bound counts only if all used the very same point."""
    secants: Array
    """Two scatter matrices, of recent changes in y and in the gradient there, from which the penalty adapts."""
    lower_bound: float
    """The highest that any agent has proven. It is infinite if an agent's local constraints cannot be met."""
    overdue: bool
    """Whether any agent has run out of time."""

    def merge(self, other: "Report") -> "Report":
        # Agents derive their points from the same sums, but different processors may round them differently.
        planes = min(len(self.minorants), len(other.minorants))
        points = min(len(self.costs), len(other.costs))
        return Report(
            self.estimates + other.estimates,
            self.minorants[:planes] + other.minorants[:planes],
            self.costs[:points] + other.costs[:points],
            np.minimum(self.lowest[:points], other.lowest[:points]),
            np.maximum(self.highest[:points], other.highest[:points]),
            self.secants + other.secants,
            max(self.lower_bound, other.lower_bound),
            self.overdue or other.overdue,
        )


class CheckPlan(NamedTuple):
    candidates: Sequence[Array] = ()
    """Points whose cost may lower the upper bound. There are none once the problem is settled."""
    probes: Sequence[Array] = ()
    """Points around the best, whose planes may raise the lower bound."""
    restart: tuple[Array, Array] | None = None
    """The predicted y, and this agent's multiplier there."""


class BundleModel:
    kept: ClassVar = {
        "bounds": "bounds",
        "precision": "precision",
        "retries": "retries",
        "planes": "_planes",
        "own": "_local_slopes",
        "pressure": "_hard_duals",
        "idle": "_idle",
        "caution": "_proximal_weight",
        "predicted_gain": "_predicted_gain",
        "rate": "_cost_multiplier",
    }
    _term = 0
    """Which term of the program the sums lie below."""

    def __init__(self, program: Program, agents: int, penalty: Penalty, tolerance: float) -> None:
        self._program = program
        self._agents = agents
        self._penalty = penalty
        self._size = program.shared_size
        self._domain = program.domain.leading(self._size)
        self.bounds = Bounds(program, tolerance)
        self.precision = Precision(penalty.scale / 10, 0.0)
        self.retries = 0

        self._planes = Planes.empty(self._size)
        self._local_slopes = np.empty((0, self._size))
        """This agent's part of each plane's slope."""
        self._hard_duals = np.empty(0)
        """How much each plane rises for a unit of margin on the agents' hard constraints."""
        self._idle = np.empty(0)
        """The checks since each plane was last active."""
        self._proximal_weight = 1.0
        self._predicted_gain = np.inf
        self._cost_multiplier = 1.0
        """What one unit of the agents' costs is worth in the objective."""

    def update_bounds(self, total: Report, points: Sequence[Array]) -> None:
        """From a check's total. `points` are its candidates, with this agent's private variables."""
        self.bounds.drop_refuted_best(total.lower_bound)
        old_upper = self.bounds.upper
        for cost, lowest, highest, u in zip(total.costs, total.lowest, total.highest, points, strict=False):
            if np.array_equal(lowest, highest) and self._program.is_admissible(lowest):
                self._offer(u, float(cost), total.lower_bound)
        self.bounds.raise_lower(total.lower_bound)
        if np.isfinite(old_upper) and 0 < self._predicted_gain < np.inf:
            self._update_proximal_weight((old_upper - self.bounds.upper) / self._predicted_gain)

    def _update_proximal_weight(self, achieved: float) -> None:
        """By the fraction of the predicted gain that came true, as for a trust region."""
        if achieved > 0.95:
            self._proximal_weight /= 4
        elif achieved > 0.6:
            self._proximal_weight /= 2
        elif achieved < 0.1 and self._predicted_gain > self.bounds.allowed_gap:
            self._proximal_weight *= 1.3
        self._proximal_weight = min(max(self._proximal_weight, 1e-9), 10.0)

    def plan(self, total: Report, local_minorants: Array) -> CheckPlan:
        """Add a check's planes, raise the lower bound, and choose the points of the next check."""
        bounds = self.bounds
        self._add_planes(total.minorants, local_minorants, self._term)
        mean = self._domain.clip(total.estimates / self._agents)
        centre = mean if bounds.best is None else bounds.best[: self._size]
        try:
            far_probes = self._raise_lower_bound(centre)
            if bounds.verdict(bounds.lower):
                return CheckPlan()
            prediction, multiplier = self._predict(centre)
        except (SolverError, np.linalg.LinAlgError):
            # Bounds and restarts can wait for the next check, and ADMM goes on meanwhile.
            self.retries += 1
            return CheckPlan([self._program.repair(mean)])
        finally:
            self._drop_idle_planes()

        candidates = [self._program.repair(y) for y in [mean, prediction, *self._alternatives(prediction)]]
        # If the agents rounded the last prediction or its first alternative differently, try the highest of their
        # versions, which all of them hold.
        disputed = (total.lowest != total.highest).any(axis=1)
        candidates += list(total.highest[1:3][disputed[1:3]])
        if bounds.best is None:
            return CheckPlan(candidates)
        near_optimum = self._predicted_gain < 3 * bounds.allowed_gap
        probes = [*self._probes(centre), *far_probes] if near_optimum else []
        return CheckPlan(candidates, probes, (prediction, multiplier))

    def _add_planes(self, minorants: Array, local_minorants: Array, term: int) -> None:
        size, count = self._size, len(minorants)
        planes = Planes(minorants[:, :size], minorants[:, size], np.full(count, term))
        self._planes = Planes.concatenate([self._planes, planes])
        self._local_slopes = np.vstack([self._local_slopes, local_minorants[:count, :size]])
        self._hard_duals = np.append(self._hard_duals, minorants[:, size + 1])
        self._idle = np.append(self._idle + 1, np.zeros(count))

    def _drop_idle_planes(self) -> None:
        idle = np.where(self._planes.terms == self._term, self._idle, -1)
        keep = np.sort(np.argsort(idle, kind="stable")[: _PLANES_PER_VARIABLE * (self._size + 5)])
        self._planes = self._planes[keep]
        self._local_slopes = self._local_slopes[keep]
        self._hard_duals = self._hard_duals[keep]
        self._idle = self._idle[keep]

    def _raise_lower_bound(self, centre: Array) -> list[Array]:
        """Returns the planes' lowest point if it is far away, down a slope too gentle for other points to follow."""
        bounds = self.bounds
        # The model is built afresh, so that a run resumed from a checkpoint takes the very same path.
        model = LinearModel(1, self._domain, bounds.lp_scaling(self._size))
        model.add(self._planes)

        def minimise(radius: float) -> LpSolution:
            solution = model.minimise(bounds.region(self._size).domain, centre, radius)
            bounds.raise_lower_from_lp(self._planes, 1, solution)
            return solution

        solution = minimise(1e3)
        value = self._planes.term_maxima(solution.u, 1)[0]
        gentle = solution.at_trust_boundary and value > bounds.upper - 1e3 * bounds.allowed_gap
        if gentle and value > bounds.upper - bounds.allowed_gap:
            solution = minimise(bounds.wide_radius)
        self._idle[solution.weights > 1e-12] = 0
        self.retries += model.retries
        return [solution.u] if gentle else []

    def _predict(self, centre: Array) -> tuple[Array, Array]:
        """The proximal step, and this agent's multiplier there. It also sets the precision until the next check."""
        bounds, penalty = self.bounds, self._penalty
        progress = self.precision.progress * self._cost_multiplier
        planes = replace(self._planes, offsets=self._planes.offsets + self.precision.margin * self._hard_duals)
        scaling = AffineScaling(centre, penalty.basis, penalty.scale * self._proximal_weight * self._cost_multiplier)
        scaling = scaling.rescaled(min(1e3 * progress, max(scaling.scale, progress)))
        domain = bounds.region(self._size).domain
        step = proximal_step(planes, 1, domain, scaling, np.zeros(self._size), np.ones(self._size))

        hard = planes.terms == HARD
        weights = step.weights / step.weights[~hard].sum()
        if hard.any():
            least = 1e-9 * bounds.allowed_gap / penalty.scale
            self._cost_multiplier = max(weights[hard].sum(), self._cost_multiplier / 3, least)
        self._idle[weights > 1e-6 * np.where(hard, self._cost_multiplier, 1.0)] = 0
        self._predicted_gain = bounds.upper - planes[~hard].at(step.u).max()

        progress = progress / 1.5 if bounds.best is None else min(self._predicted_gain, bounds.gap)
        progress = max(progress, bounds.allowed_gap)
        cost_of_margin = weights @ self._hard_duals
        margin = 0.3 * progress / cost_of_margin if cost_of_margin > 0 else 0.0
        self.precision = Precision(progress / self._cost_multiplier, margin)
        return step.u, weights @ (planes.slopes / self._agents - self._local_slopes) / self._cost_multiplier

    def _probes(self, centre: Array) -> list[Array]:
        """Pairs of points along the longest axes of the Dikin ellipsoid of {y : plane_k(y) <= upper bound}.

        Those are the directions in which the planes constrain the best point least.
        """
        bounds, planes = self.bounds, self._objective_minorants()
        scale = self._penalty.scale * self._cost_multiplier
        basis = self._penalty.basis * _PROBE_DISTANCE * np.sqrt(bounds.allowed_gap / scale)
        slacks = np.maximum(bounds.upper - planes.at(centre), 0.0) + bounds.allowed_gap
        rows = planes.slopes @ basis / slacks[:, None]
        curvatures, axes = np.linalg.eigh(rows.T @ rows / (9 * self._size) + np.eye(self._size))
        steps = (basis @ (axes / np.sqrt(np.maximum(curvatures, 1.0)))).T[:_PROBE_PAIRS]
        return [self._domain.clip(centre + sign * step) for step in steps for sign in (1, -1)]

    def _offer(self, u: Array, cost: float, lower: float) -> None:
        self.bounds.offer_from_oracle(u, cost, lower)

    def _alternatives(self, y: Array) -> list[Array]:
        return self._program.alternative_points(y, self.precision.progress)

    def _objective_minorants(self) -> Planes:
        return self._planes


class ConstrainedBundleModel(BundleModel):
    """For minimising objective @ y while the agents' costs sum to at most zero, as under a chance constraint.

    In phase one the agents minimise that sum, until it is below zero or proven to stay above. From then on the sums of
    their planes are constraints. The multiplier of those is the same for all, and each restart adds
    objective / (agents * multiplier) to each agent's cost. So the local steps and the messages are those of any other
    problem.
    """

    kept: ClassVar = {**BundleModel.kept, "first": "_phase_one", "anchors": "_feasible_points"}
    _term = HARD

    def __init__(self, program: RiskConstrainedProgram, agents: int, penalty: Penalty, tolerance: float) -> None:
        super().__init__(program, agents, penalty, tolerance)
        self._risk = program.inner
        self._objective = program.slope
        self._phase_one = BundleModel(self._risk, agents, penalty, tolerance)
        self._cost_multiplier = program.scaling.scale / penalty.scale
        self._feasible_points = np.empty((0, self._size + 1))
        """Each is followed by a bound on the sum of the costs there. The deepest comes first."""
        self._add_planes(np.append(self._objective, [0.0, 0.0])[None], np.zeros((1, self._size)), term=0)

    def update_bounds(self, total: Report, points: Sequence[Array]) -> None:
        if self.bounds.best is None:
            self._phase_one.update_bounds(replace(total, lower_bound=-np.inf), points)
        super().update_bounds(total, points)

    def plan(self, total: Report, local_minorants: Array) -> CheckPlan:
        if self.bounds.best is not None:
            return super().plan(total, local_minorants)
        self._add_planes(total.minorants, local_minorants, HARD)
        self._drop_idle_planes()
        plan = self._phase_one.plan(total, local_minorants)
        self.precision = self._phase_one.precision
        if self._phase_one.bounds.lower > 0:
            self.bounds.raise_lower(np.inf)
        return plan

    def _offer(self, u: Array, cost: float, lower: float) -> None:
        """Offer u if it is feasible, and otherwise the furthest points towards it that are.

        The sum is convex. So if it is c <= 0 at a and cost > 0 at u, it is at most zero at a + (u - a) c / (c - cost).
        """
        if cost <= 0:
            feasible = np.vstack([np.append(u, cost), self._feasible_points])
            newest = range(min(len(feasible), _MAX_FEASIBLE_POINTS))
            self._feasible_points = feasible[[np.argmin(feasible[:, -1]), *newest]]
            points = [u]
        else:
            starts, sums = self._feasible_points[:, :-1], self._feasible_points[:, -1:]
            fractions = (1 - _SAFETY) * sums / (sums - cost)
            points = self._domain.clip(starts + (u - starts) * fractions)
        for point in filter(self._risk.is_admissible, points):
            self.bounds.offer_from_oracle(point, sum((self._objective * point).tolist()), lower)

    def _alternatives(self, y: Array) -> list[Array]:
        return self._risk.alternative_points(y, self.precision.progress)

    def _objective_minorants(self) -> Planes:
        """The Lagrangian of each constraint plane."""
        sums = self._planes[self._planes.terms == HARD]
        multiplier = self._cost_multiplier
        return Planes(self._objective + multiplier * sums.slopes, multiplier * sums.offsets, sums.terms)
