"""Setting up an uncertain linear program from its config, and running constraints consensus on it."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..agents.consensus import ConsensusAgent, Rules
from ..arrays import Array, Indices
from ..network.links import FaultyTransport, LinkModel
from ..network.places import DirectedPlace, directed_places
from ..network.rounds import Rounds, Traffic
from ..network.world import World
from ..oracles.verification import sample_count, verifier
from ..problems.robust_lp import GaussianNoise, IntervalNoise, Noise, UncertainRows
from ..problems.sets import Polytope
from ..solvers import bases
from ..solvers.bounds import HORIZON
from ..solvers.outcome import Outcome, Status
from . import linear_data, user_code
from .config import Config
from .config.algorithm import ConsensusSection
from .config.losses import numbered
from .config.network import NetworkSection
from .config.robust_lp import RobustLpSection, UncertaintySection
from .identity import digest
from .jobs import Live, Monitor, assemble, collect, graph_of, run_agents
from .result import Result
from .streams import Stream, stream
from .summary import counted

_COMMON = -2
"""The owner of the rows that all agents share."""
_CONFIDENCE = 0.95
_LIMITS = (Status.ROUND_LIMIT, Status.TIME_LIMIT)
_NO_AGREEMENT = "The agents had not agreed yet, so no guarantee holds, and x may break constraints."


def prepare(config: Config, world: World) -> "ConsensusJob":
    section, network, algorithm = config.problem, config.network, config.algorithm
    assert isinstance(section, RobustLpSection) and isinstance(algorithm, ConsensusSection) and network

    def lay_out() -> tuple[list[DirectedPlace], list[LinkModel]]:
        graph = graph_of(config, world.size)
        return directed_places(graph), network.link_models(graph)

    places, models = world.once(lay_out)
    cost, parts = linear_data.load(section, world, len(places), config.seed)
    names = numbered(len(cost))

    def build() -> tuple[Polytope, dict[int, UncertainRows]]:
        noise = _noise(section.uncertainty)
        constraints = {agent: UncertainRows(part.rows, part.bounds, noise) for agent, part in parts.items()}
        for own in constraints.values():  # A trial draw shows up a sampler of the wrong shape.
            with user_code.blamed_on("problem.uncertainty"):
                verifier(own, np.random.default_rng(0)).violations(np.zeros(len(cost)), 2)
        return section.decision.build(names, "problem.decision"), constraints

    decision, constraints = world.together(build)
    limit = {"max_changes" if network.asynchronous else "max_rounds": algorithm.max_rounds or np.inf}
    levels = algorithm.epsilon / len(places), algorithm.delta / len(places)
    common = bases.Rows.named(*decision.half_spaces(), _COMMON, 0)
    scale = _farthest(world, common, constraints)
    constraints = {agent: own.without_dust(scale) for agent, own in constraints.items()}
    box = section.box or HORIZON * scale
    rules = Rules(cost, bases.box(len(cost), box), common, *levels, network.loss > 0, **limit)
    return ConsensusJob(config, network, algorithm, world, places, models, rules, constraints, names)


def _noise(section: UncertaintySection | None) -> Noise:
    if section is None:
        return None
    if section.python:
        return user_code.function(section.python, "problem.uncertainty.python")
    widths = section.interval or section.gaussian
    assert widths
    return (IntervalNoise if section.interval else GaussianNoise)(widths.A, widths.b) if widths.A or widths.b else None


def _farthest(world: World, common: bases.Rows, constraints: Mapping[int, UncertainRows]) -> float:
    """The problem's scale: the distance from the origin to the farthest nominal row."""
    rows = bases.Rows.join([common, *(bases.Rows.named(own.rows, own.bounds, 0, 0) for own in constraints.values())])
    return max(world.share(float(np.abs(rows.bounds).max(initial=0)))) or 1.0


@dataclass(frozen=True)
class ConsensusJob:
    config: Config
    network: NetworkSection
    algorithm: ConsensusSection
    world: World
    places: list[DirectedPlace]
    models: list[LinkModel]
    rules: Rules
    constraints: Mapping[int, UncertainRows]
    names: list[str]

    @property
    def notes(self) -> list[str]:
        return []

    @property
    def _uncertain(self) -> bool:
        return next(iter(self.constraints.values())).noise is not None

    def describe(self) -> list[tuple[str, str]]:
        rules, rows = self.rules, sum(len(own.bounds) for own in self.constraints.values())
        links = sum(len(place.listeners) for place in self.places)
        shape = [
            counted(len(self.places), "agent"),
            counted(links, "one-way link"),
            f"diameter {self.places[0].diameter}",
        ]
        draws = f"{sample_count(1, rules.epsilon, rules.delta):,} draws or more per verification"
        return [
            ("problem", f"linear program, {counted(len(self.names), 'variable')}, {counted(rows, 'row')}"),
            ("network", ", ".join(shape + self.network.irregularities)),
            ("method", f"constraints_consensus, {draws if self._uncertain else 'with no uncertainty'}"),
            ("on the links", f"bases of {counted(len(self.names), 'row')}, which may be an agent's own, and counters"),
        ]

    def run(self, monitor: Monitor) -> Result:
        seed, network = self.config.seed, self.network
        agents = {
            agent: ConsensusAgent(self.places[agent], self.rules, own, stream(seed, Stream.VERIFICATION, agent))
            for agent, own in self.constraints.items()
        }
        links = [(place.agent, listener) for place in self.places for listener in place.listeners]
        transport = self.world.transport(links, len(self.places), network.asynchronous, network.timeout)
        if self.models:
            transport = FaultyTransport(transport, self.models, [seed, Stream.LINKS])
        rounds = Rounds(agents, transport, network.slowdown)

        def snapshot(status: Status) -> Result:
            own = {index: replace(agent.outcome(status), trace=[]) for index, agent in agents.items()}
            ends = [
                (own[i], agents[i].draws, rounds.traffic[i]) if i in own else (Outcome(status), 0, Traffic())
                for i in range(len(self.places))
            ]
            result = assemble(
                self.config, self.names, _verdict(list(own.values())), ends, live.seconds, [_NO_AGREEMENT]
            )
            return result if len(own) == len(ends) else replace(result, links=[])

        traces = {index: agent.trace for index, agent in agents.items()}
        live = Live(self.world, len(self.names), traces, snapshot, self._facts, agents, rounds, self.places[0].diameter)
        run_agents(live, monitor, self.algorithm.limits.seconds)
        seconds, traffic = live.seconds, rounds.traffic

        outcomes = collect(self.world, {index: agent.outcome() for index, agent in agents.items()})
        verdict = self.world.once(lambda: _verdict(outcomes))
        ends = collect(
            self.world,
            {
                i: (traffic[i], agent.draws, agent.transmissions, agent.verifications, self._failures(i, verdict.x))
                for i, agent in agents.items()
            },
        )
        return self.world.once(lambda: self._result(verdict, outcomes, ends, seconds))

    def _facts(self) -> dict[int, dict[str, str]]:
        return {
            agent: {
                f"the data of agent {agent}": digest(own.rows, own.bounds, self.rules.cost),
                "the network": digest(self.places[agent].speakers, self.places[agent].listeners, len(self.places)),
            }
            for agent, own in self.constraints.items()
        }

    def _failures(self, agent: int, x: Array | None) -> Indices:
        """Which of the fresh draws violate this agent's rows."""
        fresh = verifier(self.constraints[agent], stream(self.config.seed, Stream.VALIDATION, agent))
        return np.empty(0, dtype=int) if x is None else fresh.violations(x, self.algorithm.validation_samples)

    def _result(self, verdict: Outcome, outcomes: list[Outcome], ends: list[Any], seconds: float) -> Result:
        traffic, draws, transmissions, verifications, failures = zip(*ends, strict=True)
        solved = verdict.status is Status.OPTIMAL
        if solved and not self._uncertain:
            verdict = replace(verdict, lower_bound=verdict.objective)
        agents = list(zip(outcomes, draws, traffic, strict=True))
        result = assemble(
            self.config, self.names, verdict, agents, seconds, _remarks(verdict, self.rules.box.bounds[0])
        )
        counts = zip(result.agents, transmissions, verifications, strict=True)
        result = replace(result, agents=[replace(agent, transmissions=t, verifications=v) for agent, t, v in counts])
        if not self._uncertain or verdict.x is None:
            return result
        return replace(
            result,
            guarantee={"epsilon": self.algorithm.epsilon, "delta": self.algorithm.delta} if solved else None,
            violation=_estimate(len(np.unique(np.concatenate(failures))), self.algorithm.validation_samples),
        )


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


def _remarks(verdict: Outcome, box: float) -> list[str]:
    within = f"within {box:g} of the origin (problem.box)"
    if verdict.status is Status.INFEASIBLE:
        return [f"No point {within} meets the rows that were drawn."]
    if verdict.status is Status.UNBOUNDED:
        return [f"The cost falls as far as it can {within}. Add rows, or bound problem.decision."]
    if verdict.status in _LIMITS:
        return [_NO_AGREEMENT]
    if verdict.x is not None and np.abs(verdict.x).max() > box / 2:
        return [f"The optimal points extend without end, and this is the least of them {within}."]
    return []
