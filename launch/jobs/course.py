"""How good a method's answer was along the way, against what it had spent by then."""

from typing import Any, NamedTuple

import numpy as np

from ...common.arrays import Array
from ...network.privacy import Cleartext
from ...oracles.pricing import priced
from ...problems.losses.loss import PiecewiseLoss
from ...solvers.outcome import Record
from ..store.live import Live, Monitor
from ..store.record import RunRecord
from .dro import DroJob

_MOST_POINTS, _FEW_POINTS = 60, 6
"""Each takes a dozen searches or more, and those for a user's loss are slow."""
_FINEST = 1e-9


class Curve(NamedTuple):
    """One entry for each moment that was measured. The last is the result. What is not known is NaN."""

    rounds: Array
    bytes: Array
    simulated_seconds: Array
    objective: Array


class _Moment(NamedTuple):
    """Of one rank's agents, after one round."""

    rounds: int
    bytes: int
    seconds: float
    latest: list[Record]


class Course(Monitor):
    """Notes the agents' estimates and traffic after each round, to be measured once the run is over."""

    def __init__(self) -> None:
        self._live: Live | None = None
        self._moments: list[_Moment] = []

    def begin(self, live: Live) -> None:
        self._live = live

    def after_round(self) -> None:
        assert self._live and self._live.team
        sent, agents = self._live.team.rounds.traffic.values(), self._live.team.agents.values()
        spent = max(own.rounds for own in sent), sum(own.bytes_to.total() for own in sent)
        seconds = max(np.nan if own.seconds is None else own.seconds for own in sent)
        self._moments.append(_Moment(*spent, seconds, [agent.trace[-1] for agent in agents if agent.trace]))

    def curve(self, result: RunRecord, optimum: float, splits_cost: bool) -> Curve:
        """Every rank must ask. The `optimum` only says how finely to measure."""
        live, sent = self._live, sum(own.bytes_sent for own in result.agents)
        last = result.rounds, sent, result.simulated_seconds
        if not (live and live.team):
            trace = result.traces[0]
            spent, values = [(round, 0, None) for round in trace["round"][:-1]], trace["upper_bound"][:-1]
            return _curve([*spent, last], [*values, result.objective])
        job = live.job if isinstance(live.job, DroJob) and not live.job.task.aim else None
        most = _FEW_POINTS if job and not isinstance(job.pool.problem.loss, PiecewiseLoss) else _MOST_POINTS
        spent, records = _chosen(live.world.allgather(self._moments, Cleartext.TRACES), result, most)
        if job and result.x is not None:
            values = _costs(job, [*(np.mean([own.x for own in each], axis=0) for each in records), result.x], optimum)
        else:
            values = [each[0].upper_bound if splits_cost else np.mean([own.cost for own in each]) for each in records]
            values = [*values, result.objective]
        return _curve([*spent, last], values)


def _curve(spent: list[Any], values: list[Any]) -> Curve:
    return Curve._make(np.column_stack([spent, values]).astype(float).T)


def _chosen(
    ranks: list[list[_Moment]], result: RunRecord, most: int
) -> tuple[list[tuple[float, ...]], list[list[Record]]]:
    """Earlier moments at which all had an estimate and some a new one; ever further apart, if they are many."""
    spent, records = [], list[list[Record]]()
    for index in range(max(map(len, ranks))):
        rounds, sizes, seconds, latest = zip(*(own[min(index, len(own) - 1)] for own in ranks), strict=True)
        latest = [record for own in latest for record in own]
        stale = records and [own.round for own in records[-1]] == [own.round for own in latest]
        if len(latest) == len(result.agents) and max(rounds) < result.rounds and not stale:
            spent.append((max(rounds), sum(sizes), max(seconds)))
            records.append(latest)
    kept = range(len(spent))
    if len(spent) > most:
        kept = np.unique(np.geomspace(1, len(spent), most).round().astype(int)) - 1
    return [spent[index] for index in kept], [records[index] for index in kept]


def _costs(job: DroJob, decisions: list[Array], optimum: float) -> list[float]:
    """Their worst-case costs, from the last back, each to a small share of the later one's distance."""
    programs = [share.program(job.pool.census, 1) for share in job.pool.shares.values()]
    program, y, costs = programs[0], programs[0].scaling.start, [optimum]
    for x in reversed(decisions):
        accuracy = max((costs[-1] - optimum) / 100, _FINEST * (abs(optimum) or program.scaling.scale))
        start = job.task.world.broadcast(program.repair(np.append(program.coordinates.to_internal(x), y[len(x) :])))
        y, cost = priced(
            programs,
            start,
            min(accuracy, program.scaling.scale / 1000),
            job.pool.totals.network_sum("the cost of an estimate"),
        )
        costs.append(cost)
    return costs[:0:-1]
