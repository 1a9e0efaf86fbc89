"""Running the cutting-surface methods, distributed or central, on any problem in the semi-infinite form."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import reduce
from typing import Any

import numpy as np

from ..agents.admm import AdmmAgent
from ..agents.paper import PaperAgent
from ..arrays import Array
from ..errors import InputError
from ..network.places import Place, places
from ..network.rounds import Rounds, Traffic
from ..network.world import World
from ..problems.ambiguity import Aim
from ..problems.budget import Budgeted
from ..problems.form import Share
from ..solvers.central import MOST_TERMS, CentralCuttingSurface, Exchange
from ..solvers.outcome import Outcome, Status
from .audit import audit
from .config import Config
from .config.algorithm import AdmmSection, CuttingSection, DirectSection
from .identity import digest
from .jobs import Live, Monitor, assemble, collect, graph_of, run_agents
from .result import Result
from .summary import counted

_RHO, _EPSILON = 0.05, 0.01
_MOST_ALLOWANCES = 40
"""Each term of a constraint adds a variable to a central master problem."""


def central_method(algorithm: CuttingSection, share: Any, aim: Aim | None) -> Any:
    if isinstance(algorithm, DirectSection):
        from ..solvers.direct import CuttingPlane, Reformulation  # They load CVXPY, which takes a second.

        return (Reformulation if algorithm.name == "reformulation" else CuttingPlane)(share, aim, algorithm.limits)
    program = share.program(share.survey(), _MOST_ALLOWANCES if aim else MOST_TERMS)
    method = Exchange if algorithm.name == "exchange" else CentralCuttingSurface
    return method(Budgeted(program, aim.cost) if aim else program, algorithm.limits)


def undirected_places(config: Config, ranks: int) -> list[Place]:
    if not config.algorithm.distributed:
        return []
    graph = graph_of(config, ranks)
    if graph.is_directed() and any(not graph.has_edge(j, i) for i, j in graph.edges):
        raise InputError(
            "network: admm needs every link to carry messages both ways, because the two ends of an edge "
            "update one multiplier. Use an undirected graph."
        )
    for key in config.network.irregularities if config.network else []:
        raise InputError(
            f"network.{key}: admm converges only if both ends of every edge exchange estimates in every round, "
            "which keeps the multipliers summing to zero. Remove the key."
        )
    return places(graph.to_undirected())


@dataclass(frozen=True)
class CuttingJob:
    config: Config
    algorithm: CuttingSection
    world: World
    places: list[Place]
    """Empty for a central method, whose one share is on rank 0."""
    shares: Mapping[int, Share[Any]]
    counts: list[int]
    names: list[str]
    about: list[tuple[str, str]]
    notes: list[str]
    finish: Callable[[Result, list[Array | None]], Result]
    """Runs on every rank, and adds what only this kind of problem has, given each agent's best u."""
    aim: Aim | None = None
    facts: Callable[[int], dict[str, str]] = lambda agent: {}
    """What an agent read, as far as a resumed run must find it unchanged."""
    labels: Mapping[str, list[str]] = field(default_factory=dict)
    """The result's `columns` and `classes`."""

    def describe(self) -> list[tuple[str, str]]:
        algorithm = self.algorithm
        method = f"{algorithm.name}, to a gap of {algorithm.tolerance:g}"
        if not isinstance(algorithm, AdmmSection):
            return [*self.about, ("method", f"{method}; central, so one process reads all the data")]
        edges = sum(len(place.neighbours) for place in self.places) // 2
        network = f"{counted(len(self.places), 'agent')}, {counted(edges, 'edge')}, radius {self.places[0].height}"
        if algorithm.variant == "paper":
            method, crosses = (
                "admm as published",
                "each agent's estimate of the shared variables, and a stop signal",
            )
        else:
            crosses = "each agent's estimate of the shared variables, and sums and extremes for scaling and bounds"
        return [*self.about, ("network", network), ("method", method), ("on the links", crosses)]

    def run(self, monitor: Monitor) -> Result:
        algorithm, world = self.algorithm, self.world
        if not isinstance(algorithm, AdmmSection):
            method = central_method(algorithm, self.shares[0], self.aim)
            monitor.begin(live := self._live({0: method}))
            outcomes = {0: method.run(monitor.show)}
        else:
            agents = self._paper_agents(algorithm) if algorithm.variant == "paper" else self._agents()
            run_agents(live := self._live(agents), monitor, algorithm.limits.seconds)
            if algorithm.variant == "paper":
                outcomes = audit(world, agents, algorithm.tolerance, algorithm.epsilon or _EPSILON)
            else:
                outcomes = {index: agent.outcome() for index, agent in agents.items()}
        seconds = live.seconds
        ends = collect(world, {agent: (outcome, _traffic(live, agent)) for agent, outcome in outcomes.items()})
        return self.finish(*world.once(lambda: (self._result(ends, seconds), [end.u for end, _ in ends])))

    def _agents(self) -> dict[int, Any]:
        limits, objective = self.algorithm.limits, self.aim and self.aim.cost
        return {agent: AdmmAgent(self.places[agent], share, limits, objective) for agent, share in self.shares.items()}

    def _paper_agents(self, algorithm: AdmmSection) -> dict[int, Any]:
        # The paper's agents know the support from the start, so the surveys are merged during set-up.
        surveys = collect(self.world, {agent: share.survey() for agent, share in self.shares.items()})
        total = self.world.once(lambda: reduce(lambda left, right: left.merge(right), surveys))
        settings = (
            algorithm.rho or _RHO,
            algorithm.epsilon or _EPSILON,
            algorithm.tolerance,
            algorithm.max_rounds or 1000,
        )
        return {
            agent: PaperAgent(self.places[agent], share.program(total), *settings)
            for agent, share in self.shares.items()
        }

    def _live(self, workers: Mapping[int, Any]) -> Live:
        """The workers are this rank's agents, or a central method."""

        def snapshot(status: Status) -> Result:
            ends = [(Outcome(status), Traffic())] * len(self.counts)
            for agent, worker in workers.items():
                ends[agent] = replace(worker.outcome(status), trace=[]), _traffic(live, agent)
            result = self._result(ends, live.seconds)
            return result if len(workers) == len(ends) else replace(result, links=[])

        def facts() -> dict[int, dict[str, str]]:
            neighbours = {
                place.agent: {"the network": digest(place.neighbours, place.parent, place.agents)}
                for place in self.places
                if place.agent in workers
            }
            return {agent: self.facts(agent) | neighbours.get(agent, {}) for agent in workers}

        live = Live(
            self.world, len(self.names), {agent: worker.trace for agent, worker in workers.items()}, snapshot, facts
        )
        if self.places and self.config.network:
            links = [(place.agent, neighbour) for place in self.places for neighbour in place.neighbours]
            transport = self.world.transport(links, len(self.places), timeout=self.config.network.timeout)
            live.agents, live.rounds, live.diameter = workers, Rounds(workers, transport), 2 * self.places[0].height
        return live

    def _result(self, ends: list[tuple[Outcome, Traffic]], seconds: float) -> Result:
        lower = max(outcome.lower_bound for outcome, _ in ends)
        verdict = replace(ends[0][0], lower_bound=lower, certified=all(outcome.certified for outcome, _ in ends))
        agents = [(outcome, count, traffic) for (outcome, traffic), count in zip(ends, self.counts, strict=True)]
        notes = self.notes + _remarks(verdict, sum(outcome.retries for outcome, _ in ends))
        if isinstance(self.algorithm, AdmmSection) and self.algorithm.variant == "paper":
            notes.append("The published method aims only to be optimal and feasible to within algorithm.epsilon.")
        return replace(assemble(self.config, self.names, verdict, agents, seconds, notes), **self.labels)


def _traffic(live: Live, agent: int) -> Traffic:
    return live.rounds.traffic[agent] if live.rounds else Traffic(rounds=len(live.traces[agent]))


def _remarks(verdict: Outcome, retries: int) -> list[str]:
    remarks = []
    if verdict.status is Status.ROUND_LIMIT:
        remarks.append("The run ended before its bounds met. See algorithm.max_rounds and algorithm.tolerance.")
    if verdict.status is Status.TIME_LIMIT:
        remarks.append("The run ended before its bounds met. See algorithm.time_limit and algorithm.tolerance.")
    if verdict.status is Status.INFEASIBLE:
        remarks.append(f"No decision {'within bound_box ' * bool(verdict.bound_box)}meets the constraints.")
    if verdict.status is Status.UNBOUNDED:
        remarks.append(
            f"The cost keeps falling{', up to the edge of bound_box' * bool(verdict.bound_box)}. Bound the decision."
        )
    if verdict.status is Status.FAILED:
        remarks.append("The bounds stopped improving before they met. Try a looser algorithm.tolerance.")
    if not verdict.certified:
        remarks.append("The worst case was only sampled, so the objective is an estimate and not a bound.")
    if verdict.bound_box and np.isfinite(verdict.lower_bound):
        remarks.append("The lower bound holds within bound_box, a box a million times the problem's own scale.")
    if retries:
        remarks.append(f"{counted(retries, 'subproblem solve')} stalled and had to be retried. No bound rests on one.")
    return remarks
