"""Solving a Wasserstein problem at a given radius."""

from dataclasses import asdict, replace
from functools import partial
from typing import Any

import numpy as np

from ...common import deadline
from ...common.arrays import Array
from ...common.errors import InputError
from ...common.text import counted
from ...network.allreduce import AllReduce
from ...network.scheduler import Traffic
from ...network.world import World
from ...oracles.distribution import is_piecewise_affine, worst_probability
from ...oracles.wasserstein import LocalDro
from ...problems.ambiguity import DroProblem, Hull
from ...solvers.outcome import Outcome
from ..config.problem import ChanceSection, SampledSection
from ..config.schema import Config
from ..data.dataset import SampleBlock
from ..methods.method import MethodRefusal
from ..methods.shares import Task
from ..store.fingerprint import RADIUS, digest
from ..store.record import RunRecord
from . import cautions, clustering, rays, sampled
from .cutting import CuttingJob
from .job import discredited
from .pool import Pool
from .worst_case import with_worst_case

_UNCHECKED = "There was no time left to check for constant and linearly dependent columns."


class DroJob(CuttingJob):
    def __init__(self, config: Config, holding: sampled.Holding, guess: Array | None = None) -> None:
        section, ambiguity, world, dataset = config.problem, config.ambiguity, holding.world, holding.dataset
        assert isinstance(section, SampledSection) and ambiguity
        self._section, self._ambiguity, self._dataset = section, ambiguity, dataset
        problem, names = world.on_all_ranks(lambda: sampled.build(config, dataset), quotes_data=False)
        world.on_all_ranks(lambda: sampled.try_out(problem, section, dataset))
        aim = world.on_all_ranks(lambda: section.risk_constraint(names), quotes_data=False)
        blocks, counts, self._seen = dataset.blocks, dataset.counts or [None] * len(dataset.sites), holding.seen
        if not holding.layout.neighbourhoods:
            blocks, counts = {0: SampleBlock.join(list(blocks.values()))}, [dataset.rows]
        plain = _pool(holding.totals, problem, blocks, config.min_rows * (len(holding.layout.neighbourhoods) > 1))
        plain = plain.with_stand_ins() if 0 in counts else plain
        plain = plain if aim else plain.conditioned(discreet=config.is_discreet)
        self.plain = plain
        self.pool = clustering.clustered(plain, ambiguity, len(counts), config.seed) if ambiguity.clusters else plain
        """The shares that are solved for. Their ball lies around centroids, if there are clusters."""
        guess = guess if guess is not None and len(guess) == len(names) else None
        task = Task(holding.totals, holding.layout, self.pool.shares, aim, guess, config.seed)
        super().__init__(config, task, names, counts)
        self.coordinates = "" if aim else plain.coordinates
        self.notes = dataset.notes + [clustering.NOTE] * bool(ambiguity.clusters)
        if reason := world.on_root(lambda: self.method.refusal(next(iter(self.pool.shares.values())), aim)):
            raise MethodRefusal(reason)
        world.on_all_ranks(lambda: sampled.require_in_support(problem, dataset))

    def about(self) -> list[tuple[str, str]]:
        section, problem, dataset = self._section, self.pool.problem, self._dataset
        ball, counts, target = problem.ball, dataset.counts, section.function.target in ("number", "label")
        support = self._ambiguity.support if isinstance(self._ambiguity.support, str) else "as given"
        measure = f"CVaR at {problem.tail:g}" if problem.tail else "mean"
        subject = f"worst-case {measure} of the {section.function.name} {section.function_key}"
        if isinstance(section, ChanceSection):
            subject = f"{section.function.name} chance constraint at {section.alpha:g}, {section.approximation} form"
        support += ", with its own scales" * (ball.scales is not None)
        support += f", label cost {ball.label_cost:g}" if ball.label_cost else ""
        held = f", {min(counts):,} to {max(counts):,} per agent" if len(counts) > 1 else ""
        return [
            ("problem", f"{subject}, {counted(len(self.names), 'variable')}"),
            ("ball", f"radius {ball.radius:g}, order {ball.order:g}, norm {ball.norm:g}, support {support}"),
            ("data", f"{counted(dataset.rows, 'sample')}{held}"),
            *(("read", reading) for reading in dataset.readings),
            ("columns", ", ".join(dataset.columns[:-1] if target else dataset.columns)),
            *([("target", dataset.columns[-1])] if target else []),
        ]

    def describe(self) -> list[tuple[str, str]]:
        return [*super().describe(), *self._seen]

    def facts(self, agent: int) -> dict[str, str]:
        share, dataset = self.plain.shares[agent], self._dataset
        data = digest(
            share.samples, dataset.columns, dataset.classes, *([] if share.weights is None else [share.weights])
        )
        return {
            f"the data of agent {agent}" if self.task.places else "the data": data,
            RADIUS: repr(self.plain.problem.ball.radius),
            **super().facts(agent),
        }

    def record(self, ends: list[tuple[Outcome, Traffic]], seconds: float) -> RunRecord:
        record, dataset = super().record(ends, seconds), self._dataset
        return replace(record, columns=dataset.columns, classes=dataset.classes, encoding=asdict(dataset.encoding))

    def is_unbounded(self, feasible: bool) -> bool | None:
        known = self.pool.problem.loss.recession() is not None
        return rays.is_unbounded(self.method, self.task, self.pool, feasible) if known else None

    def finish(self, record: RunRecord, points: list[Array | None]) -> RunRecord:
        problem, aim, x, u, price = self.plain.problem, self.task.aim, record.x, points[0], None
        searchable = not problem.ball.split and (not aim or aim.form == "cvar")
        if x is not None and record.certified and not problem.decision.contains(x):
            record = discredited(record, "x breaks problem.decision")
        if x is not None and u is not None and searchable:
            guess, tolerance = float(u[min(len(x) + bool(problem.tail), len(u) - 1)]), self.method.settings.tolerance
            record, price = with_worst_case(record, self.pool, self._dataset, guess, tolerance, constrained=bool(aim))
        if x is not None and isinstance(self._section, ChanceSection) and is_piecewise_affine(problem.loss, x):
            record = replace(record, worst_case_probability=_probability(self.plain, x))
        if x is not None and not aim:
            notes = self._about_columns(x) + cautions.about_radius(self.pool, record)
            record = replace(record, notes=record.notes + notes)
        if self._ambiguity.clusters:
            record = replace(record, clustering=clustering.report(self.pool, x, price))
        return replace(record, training=_training(self.plain))

    def _about_columns(self, x: Array) -> list[str]:
        """The check takes time cubic in the columns, so rank 0 makes it, and only as far as the time limit allows."""
        _ = self.plain.census  # Every rank takes part in its sum.
        check = partial(cautions.about_columns, self.plain, x, self.names)
        with deadline.renewed_grace():
            return self.task.world.on_root(lambda: deadline.attempt(check, [_UNCHECKED]))


def _pool(totals: AllReduce, problem: DroProblem, blocks: dict[int, SampleBlock], min_rows: int = 0) -> Pool:
    shares = {
        agent: LocalDro(problem, own.values, weights=own.weights, min_rows=min_rows) for agent, own in blocks.items()
    }
    return Pool(totals, shares)


def _training(pool: Pool) -> dict[str, Any]:
    moments, ball = pool.census.pooled, pool.problem.ball
    figures = {name: getattr(moments, name).tolist() for name in ("mean", "deviation", "lower", "upper")}
    return figures | {"boxed": isinstance(ball.support, Hull) and ball.radius > 0}


def violation_probability(config: Config, world: World, x: Array) -> float:
    dataset = (holding := sampled.load(config, world)).dataset

    def checked() -> DroProblem:
        problem, names = sampled.build(config, dataset)
        assert isinstance(config.problem, SampledSection)
        sampled.try_out(problem, config.problem, dataset)
        sampled.require_in_support(problem, dataset)
        if x.shape != (len(names),) or not np.isfinite(x).all():
            raise InputError(f"x: expected {len(names)} finite numbers.")
        if not is_piecewise_affine(problem.loss, x):
            raise InputError("problem.constraint: the probability can be computed only if it is piecewise affine.")
        return problem

    problem = world.on_all_ranks(checked)
    return _probability(_pool(holding.totals, problem, dataset.blocks), x)


def _probability(pool: Pool, x: Array) -> float:
    return worst_probability(
        pool.problem,
        pool.census,
        [own.unclustered for own in pool.shares.values()],
        x,
        pool.totals.network_sum("the worst-case probability"),
    )
