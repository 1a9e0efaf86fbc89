"""How good a method's answer was along the way, against what it had spent by then."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..common.arrays import Array
from ..network.messages import payload_bytes
from ..network.privacy import Cleartext
from ..oracles.wasserstein import LocalDro
from ..solvers.outcome import Record
from .certify import worst_case_cost
from .instance import Instance
from .runner import Callback, Run, Snapshot
from .store.record import RunRecord

_MAX_POINTS = 60
_MAX_POINTS_CUSTOM_LOSS = 6
"""Each point takes a dozen separations or more, and those for a user's loss are slow."""
_FINEST = 1e-9


class Curve(NamedTuple):
    """One entry for each moment that was measured. The last is the result. What is not known is NaN."""

    rounds: Array
    bytes: Array
    simulated_seconds: Array
    objective: Array


class Charge(NamedTuple):
    """For the sums that a method was given before its first round."""

    rounds: int = 0
    bytes: int = 0
    seconds: float = 0.0


class _Moment(NamedTuple):
    """Some agents after one round: what they have spent, and the last record of each."""

    rounds: int
    bytes: int
    seconds: float
    latest: list[Record]


class CurveRecorder(Callback):
    """Notes the agents' estimates and traffic after each round, to be measured once the run is over."""

    def __init__(self) -> None:
        self._run: Run | None = None
        self._moments: list[_Moment] = []

    def begin(self, run: Run, snapshot: Snapshot) -> None:
        self._run = run

    def after_round(self) -> None:
        assert self._run
        sent = [self._run.traffic(agent) for agent in self._run.agents]
        moment = _Moment(
            rounds=max(traffic.rounds for traffic in sent),
            bytes=sum(traffic.bytes_to.total() for traffic in sent),
            seconds=max(np.nan if traffic.seconds is None else traffic.seconds for traffic in sent),
            latest=[agent.trace[-1] for agent in self._run.agents.values() if agent.trace],
        )
        self._moments.append(moment)

    @cached_property
    def charge(self) -> Charge:
        """One pass of the samples' statistics up the spanning tree and down again, on links that lose nothing."""
        run = self._run
        if not (run and run.agents and run.method.is_given_statistics(run.instance)):
            return Charge()
        topology = run.instance.topology
        rounds = 2 * topology.neighbourhoods[0].height
        size = payload_bytes(run.instance.statistics)
        clock = topology.conditions.clock
        seconds = clock.step + size / clock.bandwidth + clock.latency if clock else 0.0
        return Charge(rounds, 2 * (topology.size - 1) * size, rounds * seconds)

    def curve(self, result: RunRecord, optimum: float) -> Curve:
        """With the charge. Every rank must ask. The `optimum` only says how finely to measure."""
        run = self._run
        in_all = result.rounds, sum(agent.bytes_sent for agent in result.agents), result.simulated_seconds
        if not (run and run.agents):
            trace = result.traces[0]
            spent = [(round, 0, None) for round in trace["round"][:-1]]
            return _curve([*spent, in_all], [*trace["upper_bound"][:-1], result.objective])

        instance = run.instance
        has_cost = isinstance(instance.first, LocalDro) and not (instance.risk_constraint or instance.model)
        max_points = _MAX_POINTS_CUSTOM_LOSS if has_cost and not instance.problem.loss.piecewise else _MAX_POINTS
        moments = _selected(instance.allreduce.allgather_ranks(Cleartext.TRACES, self._moments), result, max_points)
        if has_cost and result.x is not None:
            estimates = [np.mean([record.x for record in moment.latest], axis=0) for moment in moments]
            values = _worst_case_costs(instance, [*estimates, result.x], optimum)
        elif run.method.splits_cost:
            values = [*(moment.latest[0].upper_bound for moment in moments), result.objective]
        else:
            values = [*(np.mean([record.cost for record in moment.latest]) for moment in moments), result.objective]
        spent = np.array([*(moment[:3] for moment in moments), in_all], dtype=float)
        return _curve(spent + self.charge, values)


def _curve(spent: Any, values: list[Any]) -> Curve:
    return Curve._make(np.column_stack([spent, values]).astype(float).T)


def _selected(by_rank: list[list[_Moment]], result: RunRecord, max_points: int) -> list[_Moment]:
    """Earlier moments at which all had an estimate and some a new one; ever further apart, if they are many."""
    selected: list[_Moment] = []
    for index in range(max(map(len, by_rank))):
        parts = [moments[min(index, len(moments) - 1)] for moments in by_rank]
        moment = _Moment(
            rounds=max(part.rounds for part in parts),
            bytes=sum(part.bytes for part in parts),
            seconds=max(part.seconds for part in parts),
            latest=[record for part in parts for record in part.latest],
        )
        is_stale = selected and _rounds(selected[-1]) == _rounds(moment)
        if len(moment.latest) == len(result.agents) and moment.rounds < result.rounds and not is_stale:
            selected.append(moment)
    if len(selected) <= max_points:
        return selected
    kept = np.unique(np.geomspace(1, len(selected), max_points).round().astype(int)) - 1
    return [selected[index] for index in kept]


def _rounds(moment: _Moment) -> list[int]:
    return [record.round for record in moment.latest]


def _worst_case_costs(instance: Instance[LocalDro], decisions: list[Array], optimum: float) -> list[float]:
    """They are found from the last back, each to a hundredth of the later one's distance from the optimum."""
    programs = [local.program(instance.statistics, 1) for local in instance.local_problems.values()]
    program = programs[0]
    scale = program.scaling.scale
    network_sum = instance.allreduce.network_sum("the cost of an estimate")
    y = program.scaling.start
    cost = optimum
    costs = []
    for x in reversed(decisions):
        accuracy = max((cost - optimum) / 100, _FINEST * (abs(optimum) or scale))
        y = np.append(program.coordinates.to_internal(x), y[len(x) :])
        y = instance.world.broadcast(program.repair(y))
        y, cost = worst_case_cost(programs, y, min(accuracy, scale / 1000), network_sum)
        costs.append(cost)
    return costs[::-1]
