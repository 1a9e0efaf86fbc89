"""Setting up an uncertain linear program from its config, and judging the point that the agents agree on."""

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
from ...network.topology import directed_neighbourhoods_of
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
from ...solvers.subproblems import bases
from ..config import user_code
from ..config.losses import numbered
from ..config.problem import RobustLpSection, UncertaintySection
from ..config.schema import Config
from ..data import lp_rows
from ..methods.consensus import ConstraintsConsensus, DirectedLayout, LinearProgram
from ..store.fingerprint import digest
from ..store.live import Live, Monitor
from ..store.record import RunRecord
from .job import assemble, suited_graph
from .sampled import agent_count

_COMMON = -2
"""The owner of the rows that all agents share."""
_CONFIDENCE = 0.95
_ORDINARY = 100.0
"""A row further away than this, such as a bound of 1e20, does not make the others' bounds dust."""
_LIMITS = (Status.ROUND_LIMIT, Status.TIME_LIMIT)
_NO_AGREEMENT = "The agents had not agreed yet, so no guarantee holds, and x may break constraints."
_NO_ESTIMATE = (
    "There was no time left to estimate the chance of a violation. "
    "Raise algorithm.time_limit, or lower algorithm.validation_samples."
)


class _Tally(NamedTuple):
    """One agent's effort, and the fresh draws in which the answer broke its rows."""

    traffic: Traffic
    draws: int
    transmissions: int
    verifications: int
    failures: Indices | None
    """None if time ran out before all were drawn."""


class RobustLpJob:
    coordinates = ""

    def __init__(self, config: Config, world: World) -> None:
        section, method = config.problem, config.method
        assert isinstance(section, RobustLpSection) and isinstance(method, ConstraintsConsensus)
        self.config, self.method, self.world = config, method, world
        self.program = _program(section, world, agent_count(config, world), config.seed)
        self.layout = world.on_root(lambda: _layout(config, world.size), "the graph")
        self.names, self.notes = numbered(len(self.program.cost)), list[str]()

    def describe(self) -> list[tuple[str, str]]:
        rows = sum(len(own.bounds) for own in self.program.constraints.values())
        problem = f"linear program, {counted(len(self.names), 'variable')}, {counted(rows, 'row')}"
        return [("problem", problem), *self.method.describe(self.layout, self.program)]

    def run(self, monitor: Monitor) -> RunRecord:
        world, team = self.world, self.method.crew(self.world, self.layout, self.program, self.config.seed)
        monitor.begin(live := Live(world, team, self))
        team.work(monitor)
        seconds, outcomes = (
            live.seconds,
            world.gather_by_agent(list(team.outcomes().values()), "the agent's outcome and trace"),
        )
        verdict = world.on_root(lambda: _verdict(outcomes))
        failures = self._failures(verdict.x)
        own = [
            _Tally(team.traffic(i), agent.draws, agent.transmissions, agent.verifications, failures.get(i))
            for i, agent in team.agents.items()
        ]
        tallies = world.gather_by_agent(own, "the agent's traffic, draws and violations")
        return world.on_root(lambda: self._record(verdict, outcomes, tallies, seconds), "the result")

    def snapshot(self, live: Live, status: Status) -> RunRecord:
        team = live.team
        assert team
        ends = [(Outcome(status), 0, Traffic())] * len(self.layout.places)
        for index, agent in team.agents.items():
            ends[index] = replace(agent.outcome(status), trace=[]), agent.draws, team.traffic(index)
        verdict = _verdict([ends[index][0] for index in team.agents])
        record = assemble(self.config, self.names, verdict, ends, live.seconds, [_NO_AGREEMENT])
        return record if len(team.agents) == len(ends) else replace(record, links=[])

    def facts(self, agent: int) -> dict[str, str]:
        own, places = self.program.constraints[agent], self.layout.places
        return {
            f"the data of agent {agent}": digest(own.rows, own.bounds, self.program.cost),
            "the network": digest(places[agent].in_neighbours, places[agent].out_neighbours, len(places)),
        }

    def _failures(self, x: Array | None) -> dict[int, Indices]:
        """For each of this rank's agents that there is time for, the fresh draws in which x breaks its rows."""
        failures: dict[int, Indices] = {}
        with suppress(deadline.Cutoff), deadline.renewed_grace(), deadline.interruptible():
            for agent, rows in self.program.constraints.items() if x is not None else ():
                fresh = make_verifier(rows, stream(self.config.seed, Stream.VALIDATION, agent))
                failures[agent] = fresh.violations(np.asarray(x), self.method.settings.validation_samples)
        return failures

    def _record(self, verdict: Outcome, outcomes: list[Outcome], tallies: list[_Tally], seconds: float) -> RunRecord:
        solved, settings = verdict.status is Status.OPTIMAL, self.method.settings
        if solved and not self.program.uncertain:
            verdict = replace(verdict, lower_bound=verdict.objective)
        ends = [(outcome, tally.draws, tally.traffic) for outcome, tally in zip(outcomes, tallies, strict=True)]
        record = assemble(self.config, self.names, verdict, ends, seconds, _remarks(verdict, self.program.box))
        agents = [
            replace(agent, transmissions=tally.transmissions, verifications=tally.verifications)
            for agent, tally in zip(record.agents, tallies, strict=True)
        ]
        if not self.program.uncertain or verdict.x is None:
            return replace(record, agents=agents)
        record = replace(record, agents=agents, guarantee=self.method.guarantee if solved else None)
        failures = [tally.failures for tally in tallies if tally.failures is not None]
        if len(failures) < len(tallies):
            return replace(record, notes=[*record.notes, _NO_ESTIMATE])
        count = len(np.unique(np.concatenate(failures)))
        return replace(record, violation=_estimate(count, settings.validation_samples))


def _layout(config: Config, ranks: int) -> DirectedLayout:
    assert config.network
    graph = suited_graph(config, ranks)
    return DirectedLayout(directed_neighbourhoods_of(graph), config.network.conditions(graph, config.seed))


def _program(section: RobustLpSection, world: World, agents: int, seed: int) -> LinearProgram:
    world.log.first_agent = world.local_agents(agents)[0]
    cost, parts = lp_rows.load(section, world, agents, seed)

    def build() -> tuple[Polytope, dict[int, UncertainRows]]:
        noise = _noise(section.uncertainty)
        constraints = {agent: UncertainRows(part.rows, part.bounds, noise) for agent, part in parts.items()}
        for own in constraints.values():  # A trial draw shows up a sampler of the wrong shape.
            with user_code.as_input_error("problem.uncertainty"):
                make_verifier(own, np.random.default_rng(0)).violations(np.zeros(len(cost)), 2)
        return section.decision.build(numbered(len(cost)), "problem.decision"), constraints

    decision, constraints = world.on_all_ranks(build)
    common = bases.NamedRows.named(*decision.half_spaces(), _COMMON, 0)
    nominal = bases.NamedRows.join(
        [common, *(bases.NamedRows.named(own.rows, own.bounds, 0, 0) for own in constraints.values())]
    )
    sums = AllReduce(world).sum(
        "the logarithms of the coefficients", [equilibration_equations(own.rows) for own in constraints.values()]
    )
    units = equilibration_units(sums + equilibration_equations(np.vstack([decision.rows, cost])))
    # The problem's scale is the distance from the origin to the farthest nominal row.
    scale = (
        max(world.allgather(float(np.abs(nominal.in_units(units)[1]).max(initial=0)), "the size of the rows")) or 1.0
    )
    sizes = scale * (np.ones(len(cost)) if units is None else units)
    constraints = {
        agent: own.without_tiny_bounds(sizes * min(_ORDINARY / scale, 1)) for agent, own in constraints.items()
    }
    box = np.full(len(cost), section.box) if section.box else ARTIFICIAL_BOUND * sizes
    return LinearProgram(cost, box, units, common, constraints)


def _noise(section: UncertaintySection | None) -> Noise:
    if section is None:
        return None
    if section.python:
        return user_code.load_function(section.python, "problem.uncertainty.python")
    widths = section.interval or section.gaussian
    assert widths
    return (IntervalNoise if section.interval else GaussianNoise)(widths.A, widths.b) if widths.A or widths.b else None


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
