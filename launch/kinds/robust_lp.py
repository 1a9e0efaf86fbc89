"""An uncertain linear program: minimise cost @ x, where each agent's rows hold with a given probability."""

from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...common import deadline
from ...common.arrays import Array, Indices
from ...common.streams import Stream, stream
from ...common.text import counted
from ...network.allreduce import AllReduce
from ...network.scheduler import Traffic
from ...network.world import World
from ...oracles.verification import make_verifier
from ...problems.robust_lp import (
    GaussianNoise,
    IntervalNoise,
    Noise,
    UncertainRows,
    equilibration_equations,
    equilibration_units,
)
from ...problems.sets import Polytope
from ...solvers.bounds import ARTIFICIAL_BOUND
from ...solvers.outcome import Outcome, Status
from ...solvers.subproblems.bases import NamedRows
from ..config import user_code
from ..config.losses import numbered
from ..config.problem import RobustLpSection, UncertaintySection
from ..config.schema import Config
from ..data import lp_rows
from ..instance import Inputs, Instance, LocalLp
from ..runner import Run
from ..store import assembly
from ..store.record import RunRecord
from .graph import agent_count, topology_of

_COMMON = -2
"""The owner of the rows that all agents share."""
_CONFIDENCE = 0.95
_FAR_ROW = 100.0
"""A row further away than this, such as a bound of 1e20, does not make the others' bounds negligible."""
_LIMITS = (Status.ROUND_LIMIT, Status.TIME_LIMIT)
_NO_AGREEMENT = "The agents had not agreed yet, so no guarantee holds, and x may break constraints."
_NO_ESTIMATE = (
    "There was no time left to estimate the chance of a violation. "
    "Raise algorithm.time_limit, or lower algorithm.validation_samples."
)


LpData = tuple[Array, dict[int, lp_rows.LocalRows]]
"""The cost, and the nominal rows of this rank's agents."""


def load(config: Config, world: World) -> Inputs[LpData]:
    assert isinstance(config.problem, RobustLpSection)
    agents = agent_count(config, world)
    world.log.first_agent = world.local_agents(agents)[0]
    data = lp_rows.load(config.problem, world, agents, config.seed)
    topology = topology_of(config, world, spanning_tree=False)
    return Inputs(AllReduce(world, topology), topology, data)


def build(config: Config, inputs: Inputs[LpData]) -> Instance[LocalLp]:
    section, allreduce = config.problem, inputs.allreduce
    assert isinstance(section, RobustLpSection)
    cost, _ = inputs.data
    decision, constraints = allreduce.world.on_all_ranks(lambda: _constraints(section, inputs.data))
    common = NamedRows.named(*decision.half_spaces(), _COMMON, 0)

    equations = [equilibration_equations(local.rows) for local in constraints.values()]
    total = allreduce.sum("the logarithms of the coefficients", equations)
    units = equilibration_units(total + equilibration_equations(np.vstack([decision.rows, cost])))

    # The problem's scale is the distance from the origin to the farthest nominal row.
    nominal = NamedRows.join(
        [common, *(NamedRows.named(local.rows, local.bounds, 0, 0) for local in constraints.values())]
    )
    _, distances = nominal.in_units(units)
    farthest = float(np.abs(distances).max(initial=0))
    scale = max(allreduce.allgather_ranks("the size of the rows", farthest)) or 1.0
    sizes = scale * (np.ones(len(cost)) if units is None else units)

    box = np.full(len(cost), section.box) if section.box else ARTIFICIAL_BOUND * sizes
    ordinary_sizes = sizes * min(_FAR_ROW / scale, 1)
    local_problems = {
        agent: LocalLp(cost, box, units, common, local.without_tiny_bounds(ordinary_sizes))
        for agent, local in constraints.items()
    }
    sample_counts = [0] * inputs.topology.size
    return Instance(allreduce, inputs.topology, local_problems, numbered(len(cost)), sample_counts, config.seed)


def _constraints(section: RobustLpSection, data: LpData) -> tuple[Polytope, dict[int, UncertainRows]]:
    """Those that all agents share, and each one's own."""
    cost, parts = data
    noise = _noise(section.uncertainty)
    constraints = {agent: UncertainRows(part.rows, part.bounds, noise) for agent, part in parts.items()}
    for local in constraints.values():  # A trial draw shows up a sampler of the wrong shape.
        with user_code.as_input_error("problem.uncertainty"):
            make_verifier(local, np.random.default_rng(0)).violations(np.zeros(len(cost)), 2)
    return section.decision.build(numbered(len(cost)), "problem.decision"), constraints


def _noise(section: UncertaintySection | None) -> Noise:
    if section is None:
        return None
    if section.python:
        return user_code.load_function(section.python, "problem.uncertainty.python")
    widths = section.interval or section.gaussian
    assert widths
    if not (widths.A or widths.b):
        return None
    return IntervalNoise(widths.A, widths.b) if section.interval else GaussianNoise(widths.A, widths.b)


def describe(config: Config, inputs: Inputs[LpData], instance: Instance[LocalLp]) -> list[tuple[str, str]]:
    rows = sum(len(local.constraints.bounds) for local in instance.local_problems.values())
    problem = f"linear program, {counted(len(instance.names), 'variable')}, {counted(rows, 'row')}"
    return [("problem", problem), *config.method.describe(instance)]


def snapshot(run: Run, status: Status) -> RunRecord:
    reports = assembly.reports_so_far(run, status)
    verdict = _verdict([reports[index][0] for index in run.agents])
    draws = [run.agents[index].draws if index in run.agents else 0 for index in range(len(reports))]
    instance = replace(run.instance, sample_counts=draws)
    record = assembly.record_of(run.method, instance, verdict, reports, run.seconds, [_NO_AGREEMENT])
    return assembly.without_partial_links(record, run)


class _Effort(NamedTuple):
    """What one agent did, and the fresh draws in which the answer broke its rows."""

    traffic: Traffic
    draws: int
    transmissions: int
    verifications: int
    failures: Indices | None
    """None if time ran out before all were drawn."""


def certify(run: Run) -> RunRecord:
    """Take the point that the agents agreed on, and estimate on fresh draws how often it breaks a row."""
    allreduce, world = run.instance.allreduce, run.instance.world
    seconds = run.seconds
    outcomes = allreduce.gather("the agent's outcome and trace", list(run.outcomes().values()))
    verdict = world.on_root(lambda: _verdict(outcomes))
    failures = {} if verdict.x is None else _failures(run, verdict.x)
    local_efforts = [
        _Effort(run.traffic(index), agent.draws, agent.transmissions, agent.verifications, failures.get(index))
        for index, agent in run.agents.items()
    ]
    efforts = allreduce.gather("the agent's traffic, draws and violations", local_efforts)
    return world.on_root(lambda: _record(run, verdict, outcomes, efforts, seconds), "the result")


def _failures(run: Run, x: Array) -> dict[int, Indices]:
    """For each of this rank's agents that there is time for, the fresh draws in which x breaks its rows."""
    failures: dict[int, Indices] = {}
    with suppress(deadline.Cutoff), deadline.renewed_grace(), deadline.interruptible():
        for agent, local in run.instance.local_problems.items():
            verifier = make_verifier(local.constraints, stream(run.instance.seed, Stream.VALIDATION, agent))
            failures[agent] = verifier.violations(x, run.method.settings.validation_samples)
    return failures


def _record(run: Run, verdict: Outcome, outcomes: list[Outcome], efforts: list[_Effort], seconds: float) -> RunRecord:
    program, settings = run.instance.first, run.method.settings
    solved = verdict.status is Status.OPTIMAL
    if solved and not program.is_uncertain:
        verdict = replace(verdict, lower_bound=verdict.objective)
    reports = [(outcome, effort.traffic) for outcome, effort in zip(outcomes, efforts, strict=True)]
    instance = replace(run.instance, sample_counts=[effort.draws for effort in efforts])
    record = assembly.record_of(run.method, instance, verdict, reports, seconds, _remarks(verdict, program.box))
    agents = [
        replace(agent, transmissions=effort.transmissions, verifications=effort.verifications)
        for agent, effort in zip(record.agents, efforts, strict=True)
    ]
    record = replace(record, agents=agents)
    if not program.is_uncertain or verdict.x is None:
        return record
    record = replace(record, guarantee=settings.guarantee if solved else None)
    failures = [effort.failures for effort in efforts if effort.failures is not None]
    if len(failures) < len(efforts):
        return replace(record, notes=[*record.notes, _NO_ESTIMATE])
    failed_draws = len(np.unique(np.concatenate(failures)))
    return replace(record, violation=_estimate(failed_draws, settings.validation_samples))


def _verdict(outcomes: list[Outcome]) -> Outcome:
    """All agree, unless a limit cut them short. Then the costliest candidate has met the most rows."""
    furthest = max(outcomes, key=lambda outcome: (outcome.status not in _LIMITS, outcome.objective))
    return replace(furthest, trace=[])


def _estimate(failures: int, samples: int) -> dict[str, float]:
    """The share of failures, with its Clopper-Pearson interval."""
    from scipy.special import betaincinv

    tail = (1 - _CONFIDENCE) / 2
    lower = float(betaincinv(failures, samples - failures + 1, tail)) if failures else 0.0
    upper = float(betaincinv(failures + 1, samples - failures, 1 - tail)) if failures < samples else 1.0
    return {
        "estimate": failures / samples,
        "lower": lower,
        "upper": upper,
        "confidence": _CONFIDENCE,
        "samples": samples,
    }


def _remarks(verdict: Outcome, box: Array) -> list[str]:
    if verdict.status is Status.INFEASIBLE:
        return ["No point meets the rows that were drawn."]
    if verdict.status is Status.UNBOUNDED:
        return ["The cost falls without end, along a direction that no row blocks. Add rows, or bound it."]
    if verdict.status is Status.FAILED:
        return ["The simplex method broke down: some rows, or a row and the cost, are parallel to twelve digits."]
    if verdict.status in _LIMITS:
        return [_NO_AGREEMENT]
    if verdict.x is not None and (np.abs(verdict.x) > box / 2).any():
        return ["This point is far out. If the optimal points extend without end, problem.box limits the one chosen."]
    return []
