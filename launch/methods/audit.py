"""Bounds for the published ADMM, which computes none. They are put together after the run."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from ...agents.paper import PaperAgent
from ...arrays import Array
from ...network.world import World
from ...problems.form import HARD, Planes
from ...solvers.bounds import HORIZON, Bounds, bounded_region
from ...solvers.local.linear import LinearModel
from ...solvers.outcome import Outcome, Status


def audit(world: World, agents: Mapping[int, PaperAgent], tolerance: float, epsilon: float) -> dict[int, Outcome]:
    """Bound the cost of the agents' mean y. It counts as optimal within epsilon, the paper's promise."""

    def everyone(values: list) -> Array:
        return np.array(world.everyone(values))

    own = list(agents.values())
    program = own[0].program
    bounds = Bounds(program, tolerance)
    mean = program.domain.leading(program.shared).clip(everyone([agent.estimate for agent in own]).mean(axis=0))
    mean = world.broadcast(mean)
    nudges = epsilon * np.geomspace(0.04, 400, 24)
    for y in [mean, *(other for nudge in nudges for other in program.alternatives(mean, nudge))]:
        bounds.offer(y, float(everyone([_cost(agent, y, epsilon, bounds.allowance / 20) for agent in own]).sum()))

    # The multipliers sum to zero, so the agents' least tilted costs add up to a lower bound.
    drift = everyone([agent.multiplier for agent in own]).mean(axis=0)
    bounds.raise_lower(float(everyone([_least(agent, agent.multiplier - drift, bounds) for agent in own]).sum()))
    limit = Status.TIME_LIMIT if everyone([agent.overdue for agent in own]).any() else Status.ROUND_LIMIT
    outcome = bounds.outcome(Status.OPTIMAL if bounds.gap <= epsilon + bounds.allowance else limit)
    return {
        index: replace(
            outcome,
            u=None if outcome.u is None else np.append(outcome.u, agent.u[program.shared :]),
            cuts=agent.cuts.count,
            retries=agent.cuts.retries,
            trace=agent.trace,
        )
        for index, agent in agents.items()
    }


def _cost(agent: PaperAgent, y: Array, epsilon: float, accuracy: float) -> float:
    """An upper bound on the agent's cost at y, if its hard constraints hold there to within epsilon."""
    program, u = agent.program, np.append(y, agent.u[len(y) :])
    if program.constrained and program.deepest(u, np.zeros(program.terms), epsilon / 4).ceiling > epsilon:
        return np.inf
    return program.examine(u, accuracy).cost


def _least(agent: PaperAgent, tilt: Array, bounds: Bounds) -> float:
    """A lower bound on the minimum of the agent's cost + tilt @ y."""
    program, region = agent.program, bounded_region(agent.program, bounds.upper)
    model = LinearModel(program.terms + 1, program.domain, program.frame)
    model.add(agent.cuts.tangents(agent.u))
    model.add(Planes(np.append(tilt, np.zeros(region.size - len(tilt)))[None], np.zeros(1), np.array([program.terms])))
    least = -np.inf
    for reach in np.geomspace(1e-2, HORIZON, 9).repeat(5):
        vertex = model.lowest(region, agent.u, reach)
        least = max(least, vertex.bound)
        planes = program.examine(vertex.u, bounds.allowance / 20).planes
        excess = planes.at(vertex.u) - model.planes.levels(vertex.u, program.terms + 1)[planes.terms]
        if not vertex.confined and excess[(planes.terms != HARD) | (excess > 0)].sum() < bounds.allowance / 100:
            break
        model.add(planes)
    return least
