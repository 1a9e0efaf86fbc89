"""Running a method, distributed or central, on any problem in the semi-infinite form."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import replace

from ...common import deadline
from ...common.arrays import Array
from ...common.text import counted
from ...network.layout import Topology
from ...network.privacy import Cleartext
from ...network.scheduler import Traffic
from ...network.world import World
from ...solvers.outcome import Outcome, Status
from ..config.schema import Config
from ..methods.crews import Bundle
from ..methods.method import MethodRefusal
from ..methods.shares import NetworkMethod, ShareMethod, Task
from ..store.fingerprint import digest
from ..store.live import Live, Monitor
from ..store.record import RunRecord
from .job import assemble, suited_graph


def layout_for(config: Config, world: World, sites: int | None = None) -> Topology:
    def made() -> Topology:
        if not (config.method.distributed and config.network):
            return Topology()
        graph = suited_graph(config, world.size, sites)
        return Topology.of(graph, config.network.conditions(graph, config.seed))

    layout = world.on_root(made, "the graph", quotes_data=False)
    if layout.directed and (objection := config.method.one_way_objection()):
        raise MethodRefusal(objection)
    return layout


class CuttingJob(ABC):
    """A subclass says what its kind of problem adds to the description and to the record."""

    coordinates = ""

    def __init__(self, config: Config, task: Task, names: list[str], counts: Sequence[int | None]) -> None:
        """`counts` are each agent's samples, where they may be known."""
        method = config.method
        assert isinstance(method, ShareMethod)
        self.config, self.method, self.task, self.names, self.counts = config, method, task, names, counts
        self.notes: list[str] = []

    @abstractmethod
    def about(self) -> list[tuple[str, str]]: ...

    @abstractmethod
    def finish(self, record: RunRecord, points: list[Array | None]) -> RunRecord:
        """Runs on every rank, given each agent's best u."""

    def describe(self) -> list[tuple[str, str]]:
        return [*self.about(), *self.method.describe(self.task)]

    def run(self, monitor: Monitor) -> RunRecord:
        return self.finish(*self.solve(monitor))

    def solve(self, monitor: Monitor) -> tuple[RunRecord, list[Array | None]]:
        world, crew = self.task.world, self.method.crew(self.task)
        monitor.begin(live := Live(world, crew, self))
        crew.work(monitor)
        return self.conclude([(outcome, crew.traffic(agent)) for agent, outcome in crew.outcomes().items()], live)

    def conclude(self, own: list[tuple[Outcome, Traffic]], live: Live) -> tuple[RunRecord, list[Array | None]]:
        """From the ends of this rank's agents."""
        world, ends = live.world, live.world.gather_by_agent(own, Cleartext.OUTCOME)
        suspect, feasible = world.on_root(lambda: (ends[0][0].status is Status.UNBOUNDED, ends[0][0].x is not None))
        if suspect:
            proven = self.is_unbounded(feasible)
            ends = [(_judged(outcome, proven), traffic) for outcome, traffic in ends]
        seconds = live.seconds
        return world.on_root(lambda: (self.record(ends, seconds), [end.u for end, _ in ends]), "the result")

    def is_unbounded(self, feasible: bool) -> bool | None:
        """Check a method's suspicion. None if there is no way to. Every rank must ask."""
        return None

    def snapshot(self, live: Live, status: Status) -> RunRecord:
        ends, crew = [(Outcome(status), Traffic())] * len(self.counts), live.crew
        for agent, worker in crew.workers.items():
            ends[agent] = replace(worker.outcome(status), trace=[]), crew.traffic(agent)
        record = self.record(ends, live.seconds)
        return record if len(crew.workers) == len(ends) else replace(record, links=[])

    def facts(self, agent: int) -> dict[str, str]:
        if not self.task.places:
            return {}
        place = self.task.places[agent]
        return {"the network": digest(self.task.layout.out_neighbours(agent), place.parent, place.agents)}

    def record(self, ends: list[tuple[Outcome, Traffic]], seconds: float) -> RunRecord:
        best = max((outcome for outcome, _ in ends), key=lambda outcome: outcome.lower_bound)
        certified = all(outcome.certified for outcome, _ in ends)
        verdict = replace(ends[0][0], lower_bound=best.lower_bound, certified=certified)
        if (
            verdict.status is Status.OPTIMAL and not certified and deadline.has_passed()
        ):  # The last search was cut short.
            verdict = replace(verdict, status=Status.TIME_LIMIT)
        agents = [(outcome, count, traffic) for (outcome, traffic), count in zip(ends, self.counts, strict=True)]
        notes = [*self.notes, *_remarks(verdict, sum(outcome.retries for outcome, _ in ends)), *self.method.notes]
        return assemble(self.config, self.names, verdict, agents, seconds, notes)


def solve_side_by_side(jobs: Sequence[CuttingJob]) -> list[RunRecord]:
    """Problems on one network, in the same messages. The first record has all their traffic and their time."""
    method, task = jobs[0].method, jobs[0].task
    if len(jobs) == 1 or not isinstance(method, NetworkMethod):
        return [job.solve(Monitor())[0] for job in jobs]
    parts = [method.agents(job.task) for job in jobs]
    team = method.team(task, {i: Bundle([own[i] for own in parts]) for i in task.shares})
    live = Live(task.world, team, jobs[0])
    team.work(Monitor())
    first, *others = (
        job.conclude([(own[i].outcome(), Traffic() if k else team.traffic(i)) for i in own], live)[0]
        for k, (job, own) in enumerate(zip(jobs, parts, strict=True))
    )
    return [first, *(replace(record, seconds=0.0) for record in others)]


def _judged(outcome: Outcome, unbounded: bool | None) -> Outcome:
    """An outcome that suspects the problem to be unbounded, once that has been checked."""
    if unbounded is False:
        note = "The decision grew very large, but no direction was found in which the cost falls without end."
        return replace(outcome, status=Status.FAILED, notes=(f"{note} Bound the decision.",))
    note = "The cost falls without end along a direction that was checked."
    if not unbounded:
        note = "The cost kept falling as far as it was followed. For your own function that is not a proof."
    left = {"cuts": outcome.cuts, "retries": outcome.retries, "trace": outcome.trace, "fallback": outcome.fallback}
    return Outcome(Status.UNBOUNDED, certified=bool(unbounded), notes=(f"{note} Bound the decision.",), **left)


def _unproven(verdict: Outcome) -> str:
    if verdict.x is None:
        return "The bounds stopped improving before any decision was found to meet the constraints."
    gap, text = verdict.objective - verdict.lower_bound, "x is the best decision found, but it is not proven optimal"
    if gap < abs(verdict.objective) / 4:
        return f"The bounds stopped improving before they met, so {text}. Try a looser algorithm.tolerance."
    return (
        f"The bounds stopped improving far apart, so {text}. Look for rows with entries far beyond the others, such "
        "as a code for a missing value (data.missing_values), or give problem.decision bounds of the size that "
        "you expect."
    )


def _remarks(verdict: Outcome, retries: int) -> list[str]:
    remarks = list(verdict.notes)
    if verdict.status is Status.ROUND_LIMIT:
        remarks.append("The run ended before its bounds met. See algorithm.max_rounds and algorithm.tolerance.")
    if verdict.status is Status.STOPPED:
        remarks.append("The agents stopped at a point that is not proven to be within algorithm.tolerance.")
    if verdict.status is Status.TIME_LIMIT:
        remarks.append("The run ended before its bounds met. See algorithm.time_limit and algorithm.tolerance.")
    if verdict.status is Status.INFEASIBLE:
        remarks.append("No decision meets the constraints.")
    if verdict.status is Status.FAILED and verdict.certified and not verdict.explained:
        remarks.append(_unproven(verdict))
    if not verdict.certified and verdict.x is not None and verdict.status is not Status.FAILED:
        remarks.append("The worst case was only sampled, so the objective is an estimate and not a bound.")
    if retries:
        remarks.append(f"{counted(retries, 'subproblem solve')} stalled and had to be retried. No bound rests on one.")
    return remarks
