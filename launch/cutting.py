"""Running the cutting-surface methods, distributed or central, on any problem in the semi-infinite form."""

import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import numpy as np

from ..agents.admm import AdmmAgent
from ..agents.paper import PaperAgent
from ..arrays import Array
from ..errors import InputError
from ..network.places import Place, places
from ..network.rounds import Traffic
from ..network.world import World
from ..problems.ambiguity import Aim
from ..problems.budget import Budgeted
from ..problems.form import Share
from ..solvers.central import MOST_TERMS, CentralCuttingSurface, Exchange
from ..solvers.outcome import Outcome, Status
from .audit import audit
from .config import Config
from .config.algorithm import AdmmSection, CuttingSection, DirectSection
from .jobs import Observer, assemble, collect, graph_of, run_agents
from .result import Result
from .summary import counted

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

    def run(self, observe: Observer) -> Result:
        started, algorithm = time.perf_counter(), self.algorithm
        if not isinstance(algorithm, AdmmSection):
            ends = self._run_central(observe)
        elif algorithm.variant == "paper":
            ends = self._run_paper(algorithm, observe)
        else:
            agents = {
                agent: AdmmAgent(self.places[agent], share, algorithm.limits, self.aim and self.aim.cost)
                for agent, share in self.shares.items()
            }
            traffic = self._run(agents, observe)
            ends = {index: (agent.outcome(), traffic[index]) for index, agent in agents.items()}
        seconds = time.perf_counter() - started
        collected = collect(self.world, ends)
        result, points = self.world.once(lambda: (self._result(collected, seconds), [end.u for end, _ in collected]))
        return self.finish(result, points)

    def _run(self, agents: Mapping[int, Any], observe: Observer) -> dict[int, Traffic]:
        links = [(place.agent, neighbour) for place in self.places for neighbour in place.neighbours]
        return run_agents(agents, self.world.transport(links, len(self.places)), observe)

    def _run_central(self, observe: Observer) -> dict[int, tuple[Outcome, Traffic]]:
        outcome = central_method(self.algorithm, self.shares[0], self.aim).run(observe)
        return {0: (outcome, Traffic(rounds=len(outcome.trace)))}

    def _run_paper(self, algorithm: AdmmSection, observe: Observer) -> dict[int, tuple[Outcome, Traffic]]:
        # The paper's agents know the support from the start, so the surveys are merged during set-up.
        surveys = collect(self.world, {agent: share.survey() for agent, share in self.shares.items()})
        total = self.world.once(lambda: reduce(lambda left, right: left.merge(right), surveys))
        rho, epsilon, rounds = algorithm.rho or 0.05, algorithm.epsilon or 0.01, algorithm.max_rounds or 1000
        agents = {
            agent: PaperAgent(self.places[agent], share.program(total), rho, epsilon, algorithm.tolerance, rounds)
            for agent, share in self.shares.items()
        }
        traffic = self._run(agents, observe)
        outcomes = audit(self.world, agents, algorithm.tolerance, epsilon)
        return {agent: (outcomes[agent], traffic[agent]) for agent in agents}

    def _result(self, ends: list[tuple[Outcome, Traffic]], seconds: float) -> Result:
        lower = max(outcome.lower_bound for outcome, _ in ends)
        verdict = replace(ends[0][0], lower_bound=lower, certified=all(outcome.certified for outcome, _ in ends))
        agents = [(outcome, count, traffic) for (outcome, traffic), count in zip(ends, self.counts, strict=True)]
        notes = self.notes + _remarks(verdict, sum(outcome.retries for outcome, _ in ends))
        if isinstance(self.algorithm, AdmmSection) and self.algorithm.variant == "paper":
            notes.append("The published method aims only to be optimal and feasible to within algorithm.epsilon.")
        return assemble(self.config, self.names, verdict, agents, seconds, notes)


def _remarks(verdict: Outcome, retries: int) -> list[str]:
    remarks = []
    if verdict.status is Status.ROUND_LIMIT:
        remarks.append("The run ended before its bounds met. See algorithm.max_rounds and algorithm.tolerance.")
    if verdict.status is Status.TIME_LIMIT:
        remarks.append("The run ended before its bounds met. See algorithm.time_limit and algorithm.tolerance.")
    if verdict.status is Status.INFEASIBLE:
        remarks.append("No decision meets the constraints.")
    if verdict.status is Status.UNBOUNDED:
        remarks.append("The cost keeps falling as the decision grows. Bound the decision.")
    if verdict.status is Status.FAILED:
        remarks.append("The bounds stopped improving before they met. Try a looser algorithm.tolerance.")
    if not verdict.certified:
        remarks.append("The worst case was only sampled, so the objective is an estimate and not a bound.")
    if verdict.bound_box and np.isfinite(verdict.lower_bound):
        remarks.append("The lower bound holds within bound_box, a box a million times the problem's own scale.")
    if retries:
        remarks.append(f"{counted(retries, 'subproblem solve')} stalled and had to be retried. No bound rests on one.")
    return remarks
