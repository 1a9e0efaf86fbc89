"""Solving a Wasserstein problem at a given radius."""

from dataclasses import replace

import numpy as np

from ...arrays import Array
from ...errors import InputError
from ...network.rounds import Traffic
from ...network.world import LocalWorld, World
from ...oracles.probability import is_piecewise_affine, worst_probability
from ...oracles.programs.wasserstein import DroShare
from ...problems.ambiguity import Dro, Hull
from ...problems.dependence import dependence
from ...problems.losses.linear_models import LinearModel
from ...solvers.outcome import Outcome
from ...text import counted, listed
from ..config.problem import ChanceSection, SampledSection
from ..data.samples import Dataset
from ..methods.shares import Task
from ..records.identity import digest
from ..records.record import RunRecord
from ..schema import Config
from . import clustering, rays, sampled
from .cutting import CuttingJob, timeout_of
from .job import discredited
from .pool import Pool
from .worst_case import with_worst_case

_REVEALING = 2
"""The mean and extremes of this many samples give the samples away."""


class DroJob(CuttingJob):
    def __init__(self, config: Config, holding: sampled.Holding, guess: Array | None = None) -> None:
        section, ambiguity, world, dataset = config.problem, config.ambiguity, holding.world, holding.dataset
        assert isinstance(section, SampledSection) and ambiguity
        self._section, self._ambiguity, self._dataset = section, ambiguity, dataset
        problem, names = world.together(lambda: sampled.build(config, dataset))
        aim = world.together(lambda: section.aim(names))
        own, counts = {agent: block.values for agent, block in dataset.blocks.items()}, dataset.counts
        if not holding.places:
            own, counts = {0: np.concatenate(list(own.values()))}, [sum(counts)]
        self._plain = plain = Pool(world, {agent: DroShare(problem, values) for agent, values in own.items()})
        self.pool = clustering.clustered(plain, ambiguity, counts, config.seed) if ambiguity.clusters else plain
        """The shares that are solved for. Their ball lies around centroids, if there are clusters."""
        guess = guess if guess is not None and len(guess) == len(names) else None
        task = Task(world, holding.places, self.pool.shares, aim, timeout_of(config), guess)
        super().__init__(config, task, names, counts)
        self.notes = _notes(dataset, len(holding.places)) + [clustering.NOTE] * bool(ambiguity.clusters)
        world.together(self._require_suited)
        world.together(lambda: sampled.require_in_support(problem, dataset))

    def _require_suited(self) -> None:
        if reason := self.method.refusal(next(iter(self.pool.shares.values())), self.task.aim):
            raise InputError(reason)

    def about(self) -> list[tuple[str, str]]:
        return _about(self._section, self.pool.problem, self._dataset, self.names)

    def facts(self, agent: int) -> dict[str, str]:
        data = digest(self._plain.shares[agent].samples, self._dataset.columns, self._dataset.classes)
        return {
            f"the data of agent {agent}" if self.task.places else "the data": data,
            "ambiguity.radius": repr(self._plain.problem.ball.radius),
            **super().facts(agent),
        }

    def record(self, ends: list[tuple[Outcome, Traffic]], seconds: float) -> RunRecord:
        return replace(super().record(ends, seconds), columns=self._dataset.columns, classes=self._dataset.classes)

    def is_unbounded(self, feasible: bool) -> bool | None:
        known = self.pool.problem.loss.receding() is not None
        return rays.is_unbounded(self.method, self.task, self.pool, feasible) if known else None

    def finish(self, record: RunRecord, points: list[Array | None]) -> RunRecord:
        problem, aim, x, u, price = self._plain.problem, self.task.aim, record.x, points[0], None
        searchable = not problem.ball.split and (not aim or aim.form == "cvar")
        if x is not None and record.certified and not problem.decision.contains(x):
            record = discredited(record, "x breaks problem.decision")
        if x is not None and u is not None and searchable:
            guess, tolerance = float(u[min(len(x) + bool(problem.tail), len(u) - 1)]), self.method.settings.tolerance
            record, price = with_worst_case(record, self.pool, self._dataset, guess, tolerance, constrained=bool(aim))
        if x is not None and isinstance(self._section, ChanceSection) and is_piecewise_affine(problem.loss, x):
            record = replace(record, worst_case_probability=_probability(self._plain, x))
        if x is not None and isinstance(problem.loss, LinearModel) and not aim:
            record = replace(record, notes=record.notes + _column_notes(self._plain, x, self.names))
        if self._ambiguity.clusters:
            record = replace(record, clustering=clustering.report(self.pool, x, price))
        return record


def violation_probability(config: Config, world: World, x: Array) -> float:
    if world.size > 1 and not config.method.distributed:
        return world.once(lambda: violation_probability(config, LocalWorld(), x))
    dataset = sampled.load(config, world).dataset

    def checked() -> Dro:
        problem, names = sampled.build(config, dataset)
        sampled.require_in_support(problem, dataset)
        if x.shape != (len(names),) or not np.isfinite(x).all():
            raise InputError(f"x: expected {len(names)} finite numbers.")
        if not is_piecewise_affine(problem.loss, x):
            raise InputError("problem.constraint: the probability can be computed only if it is piecewise affine.")
        return problem

    problem = world.together(checked)
    return _probability(Pool(world, {i: DroShare(problem, own.values) for i, own in dataset.blocks.items()}), x)


def _probability(pool: Pool, x: Array) -> float:
    return worst_probability(pool.problem, pool.census, [own.samples for own in pool.shares.values()], x, pool.add_up)


def _about(section: SampledSection, problem: Dro, dataset: Dataset, names: list[str]) -> list[tuple[str, str]]:
    ball, counts, target = problem.ball, dataset.counts, section.function.target in ("number", "label")
    support = ball.support.value if isinstance(ball.support, Hull) else "as given"
    measure = f"CVaR at {problem.tail:g}" if problem.tail else "mean"
    subject = f"worst-case {measure} of the {section.function.name} {section.function_key}"
    if isinstance(section, ChanceSection):
        subject = f"{section.function.name} chance constraint at {section.alpha:g}, {section.approximation} form"
    held = f", {min(counts):,} to {max(counts):,} per agent" if len(counts) > 1 else ""
    return [
        ("problem", f"{subject}, {counted(len(names), 'variable')}"),
        ("ball", f"radius {ball.radius:g}, order {ball.order:g}, norm {ball.norm:g}, support {support}"),
        ("data", f"{counted(sum(counts), 'sample')}{held}"),
        *(("read", reading) for reading in dataset.readings),
        ("columns", ", ".join(dataset.columns[:-1] if target else dataset.columns)),
        *([("target", dataset.columns[-1])] if target else []),
    ]


def _notes(dataset: Dataset, agents: int) -> list[str]:
    notes = []
    if dataset.classes:
        notes.append(f"The label {dataset.classes[1]} counts as +1, and {dataset.classes[0]} as -1.")
    if dataset.dropped:
        notes.append(f"Dropped {counted(dataset.dropped, 'row')} with missing values.")
    if agents > 1 and (few := [agent for agent, count in enumerate(dataset.counts) if count <= _REVEALING]):
        notes.append(
            f"With {_REVEALING} samples or fewer, an agent's sums and extremes give its samples away to a "
            f"neighbour. That applies to {counted(len(few), 'agent')}, the first being agent {few[0]}."
        )
    return notes


def _column_notes(pool: Pool, x: Array, names: list[str]) -> list[str]:
    moments, notes = pool.census.pooled, []
    if constant := np.flatnonzero(~moments.varies[:-1]).tolist():
        weights = "" if x[constant].any() else " They get a weight of zero."
        notes.append(f"These columns are constant: {listed([names[k] for k in constant])}.{weights}")
    if found := dependence(moments, len(x) - 1):
        sums = [f"{names[own]} (on {listed([names[k] for k in others], 4)})" for own, others in found.items()]
        dropped = not pool.problem.ball.radius and not x[list(found)].any()
        weights = "They get a weight of zero." if dropped else "The samples alone do not tell their weights apart."
        notes.append(f"These columns are linearly dependent on others: {listed(sums)}. {weights}")
    return notes
