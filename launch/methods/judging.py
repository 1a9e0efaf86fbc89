"""Bounds for the point that a user's agents end on. They rest on nothing that those agents did.

The upper bound is a worst-case search at the mean of their estimates. The lower bound is that of one of our own
methods, run afterwards on perfect links. Its messages and its work are not counted.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import cast

import numpy as np

from ...agents.custom.host import Host
from ...common.text import listed
from ...network.layout import Topology
from ...network.scheduler import Conditions
from ...network.world import World
from ...oracles.pricing import priced
from ...oracles.wasserstein import DroProgram, LocalDro
from ...solvers.outcome import Outcome, Status, StoppingRule
from .admm import Admm, AdmmSection
from .crews import Watcher
from .newton import Newton, NewtonSection, is_quick
from .shares import Task

_ENDINGS = (Status.FAILED, Status.TIME_LIMIT, Status.ROUND_LIMIT, Status.STOPPED)
"""The first that any agent had is the run's."""


def judge(task: Task, hosts: Mapping[int, Host], tolerance: float) -> dict[int, Outcome]:
    world, cost = task.world, next(iter(hosts.values())).cost
    programs = [cast(DroProgram, host.cost.program) for host in hosts.values()]
    add_up, (status, notes) = task.totals.network_sum("estimates and their worst-case cost"), _ending(world, hosts)
    mean = add_up([host.point for host in hosts.values()]) / len(task.places)
    proof, program = _solved(task, tolerance / 10), programs[0]
    notes += ["The searches for this loss prove nothing, so no point is called optimal."] * (not program.certified)
    outcome = Outcome(status, None, np.inf, proof.lower_bound, proof.certified, notes=tuple(notes), explained=True)
    if proof.status is Status.INFEASIBLE:
        outcome = replace(outcome, status=proof.status)
    elif program.is_admissible(y := world.broadcast(program.repair(cost.nearest_allowed(mean)))):
        size = min(abs(proof.objective), program.scaling.scale) or program.scaling.scale
        y, upper = priced(programs, y, tolerance * size / 100, add_up)
        gap = StoppingRule(upper, tolerance, program.rounding_level(y, upper))
        proven = proof.certified and status is not Status.FAILED and gap.is_met(proof.lower_bound)
        outcome = replace(outcome, status=Status.OPTIMAL if proven else status, x=program.decision(y), u=y)
        outcome = gap.finalise(outcome) if np.isfinite(upper) else replace(outcome, status=status)
    return {agent: replace(outcome, trace=host.trace) for agent, host in hosts.items()}


def _ending(world: World, hosts: Mapping[int, Host]) -> tuple[Status, list[str]]:
    ends = world.allgather_by_agent(
        [(host.status, host.stopped, host.failure, host.unsaved_attributes) for host in hosts.values()],
        "how the agent ended",
    )
    statuses, stopped, troubles, forgotten = zip(*ends, strict=True)
    status, notes = min(statuses, key=_ENDINGS.index), [trouble for trouble in troubles if trouble][:1]
    if status is Status.ROUND_LIMIT:
        running = [str(agent) for agent, own in enumerate(stopped) if not own]
        notes.append(f"At algorithm.max_rounds, agent{'s' * (len(running) > 1)} {listed(running)} had not stopped.")
    if names := sorted(set().union(*forgotten)):
        notes.append(f"The agent changed {listed(names)}, which a resume would lose. Add to its state what matters.")
    return status, notes


def _solved(task: Task, tolerance: float) -> Outcome:
    problem = cast(LocalDro, next(iter(task.shares.values()))).problem
    method = Newton(NewtonSection(tolerance=tolerance)) if is_quick(problem) else Admm(AdmmSection(tolerance=tolerance))
    perfect = Topology(task.places, conditions=Conditions(timeout=task.layout.conditions.timeout))
    crew = method.crew(replace(task, layout=perfect))
    crew.work(Watcher())
    outcomes = task.world.allgather_by_agent(
        [replace(outcome, trace=[]) for outcome in crew.outcomes().values()], "the agent's outcome"
    )
    best = max(outcomes, key=lambda outcome: outcome.lower_bound)
    return replace(best, certified=all(outcome.certified for outcome in outcomes))
