"""Bounds for the published ADMM, which computes none. They are put together after the run."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial

import numpy as np

from ...agents.admm_paper import PaperAgent
from ...common import deadline
from ...common.arrays import Array
from ...common.errors import SolverError
from ...network.allreduce import AllReduce
from ...problems.sip import HARD, Planes
from ...solvers.bounds import ARTIFICIAL_BOUND, Bounds
from ...solvers.outcome import Outcome, Status
from ...solvers.subproblems.linear import LinearModel


@deadline.renewed_grace()
def audit(totals: AllReduce, agents: Mapping[int, PaperAgent], tolerance: float, epsilon: float) -> dict[int, Outcome]:
    """Bound the cost of the agents' mean y. It counts as optimal within the largest epsilon, the paper's promise."""
    own, world, add_up = list(agents.values()), totals.world, totals.network_sum("estimates, multipliers and bounds")
    count = add_up([1] * len(own))
    program = own[0].program
    bounds = Bounds(program, tolerance)
    mean = program.domain.leading(program.shared_size).clip(add_up([agent.estimate for agent in own]) / count)
    mean = world.broadcast(program.repair(mean))
    nudges = epsilon * np.geomspace(0.04, 400, 24)
    for y in [mean, *(other for nudge in nudges for other in program.alternative_points(mean, nudge))]:
        cost = float(
            add_up([deadline.attempt(partial(_cost, agent, y, bounds.allowed_gap / 20), np.inf) for agent in own])
        )
        bounds.offer(y, cost if program.is_admissible(y) else np.inf)

    # The multipliers sum to zero, so the agents' least tilted costs add up to a lower bound.
    drift = add_up([agent.multiplier for agent in own]) / count
    floors = (partial(_least, agent, agent.multiplier - drift, bounds) for agent in own)
    bounds.raise_lower(float(add_up([deadline.attempt(floor, -np.inf) for floor in floors])))
    causes = [
        cause
        for cause in world.allgather_by_agent([agent.stop_reason for agent in own], "why the agent stopped")
        if cause
    ]
    met = bounds.gap <= epsilon + bounds.allowed_gap
    outcome = bounds.outcome([*causes, Status.ROUND_LIMIT][0])
    if bounds.lower == np.inf or (met and outcome.lower_bound > -np.inf):
        outcome = replace(outcome, status=Status.INFEASIBLE if bounds.best is None else Status.OPTIMAL)
    return {
        index: replace(
            outcome,
            u=None if outcome.u is None else np.append(outcome.u, agent.u[program.shared_size :]),
            cuts=agent.cuts.count,
            retries=agent.cuts.retries,
            trace=agent.trace,
        )
        for index, agent in agents.items()
    }


def _cost(agent: PaperAgent, y: Array, accuracy: float) -> float:
    """An upper bound on the agent's cost at y, if its hard constraints hold there to within its epsilon."""
    program, u, epsilon = agent.program, np.append(y, agent.u[len(y) :]), agent.epsilons.last
    if program.constrained and program.deepest_cut(u, np.zeros(program.term_count), epsilon / 4).upper_bound > epsilon:
        return np.inf
    return program.separate(u, accuracy).cost


def _least(agent: PaperAgent, tilt: Array, bounds: Bounds) -> float:
    """A lower bound on the minimum of the agent's cost + tilt @ y."""
    program, region, cuts = agent.program, bounds.region(), agent.cuts.tangents(agent.u)
    model = LinearModel(program.term_count + 1, program.domain, program.scaling)
    # The cuts begin with a floor under each term, which is only a guess where the cost has no known least value.
    model.add(cuts[np.arange(program.term_count * (program.least_cost == -np.inf), len(cuts))])
    model.add(program.separate(agent.u, bounds.allowed_gap / 20).planes)
    model.add(Planes(np.pad(tilt, (0, len(agent.u) - len(tilt)))[None], np.zeros(1), np.array([program.term_count])))
    least = -np.inf
    for reach in np.geomspace(1e-2, ARTIFICIAL_BOUND, 9).repeat(5):
        try:
            vertex = model.minimise(region.domain, agent.u, reach)
            least = max(least, region.lower_bound(model.planes, program.term_count + 1, vertex))
            planes = program.separate(vertex.u, bounds.allowed_gap / 20).planes
        except SolverError:
            break
        excess = planes.at(vertex.u) - model.planes.term_maxima(vertex.u, program.term_count + 1)[planes.terms]
        close = excess[(planes.terms != HARD) | (excess > 0)].sum() < bounds.allowed_gap / 100
        if (close and not vertex.at_trust_boundary) or deadline.has_passed():
            return max(
                least,
                region.corrected_lower_bound(model.planes, program.term_count + 1, vertex, bounds.allowed_gap / 100),
            )
        model.add(planes)
    return least
