"""Several penalised models over the same rows, solved at once: the folds and radii of a cross-validation, the labels of
a classifier, or the radii of a sweep. They share each pass over the rows and each sum. Every rank must make each call.
"""

import time
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import reduce
from typing import TYPE_CHECKING

import numpy as np

from ..common.samples import last_column
from ..oracles.wasserstein import LocalDro
from ..problems.penalised import is_unconfined, penalised_form, with_radius
from ..problems.statistics import Moments, SampleStatistics
from ..solvers.outcome import Outcome, Record, Status
from ..solvers.penalised.queries import Model
from . import pipeline, runner
from .config.schema import Config
from .data.dataset import Dataset, Folds
from .instance import Inputs, Instance
from .methods.newton import Newton
from .runner import Callback, Run
from .store.record import RunRecord

if TYPE_CHECKING:
    from ..agents.penalised import PenalisedAgent

_MAX_FLOATS = 4e7
"""Of the Hessians, and again of the rows' terms, that the models of one run may hold. The others follow in turn."""
_MODELS_PER_INSTANCE = 4
"""At least so many models fit in the memory that one solve may take."""
_MAX_COLUMNS_WITH_PRODUCTS = 512
"""Beyond this, the folds' scatter matrices are not all held at once."""


def suits(config: Config, instance: Instance[LocalDro], radius: float) -> bool:
    """Whether at this radius the instance is a penalised problem, and the method one that solves it as such."""
    if not isinstance(config.method, Newton) or instance.first.clusters or instance.model:
        return False
    problem = with_radius(instance.problem, radius)
    return penalised_form(problem) is not None and is_unconfined(problem.ball)


def solve(config: Config, inputs: Inputs[Dataset], instance: Instance[LocalDro], models: Sequence[Model]) -> list[Run]:
    """A finished run for each model. Of those that shared their messages, only the first has the traffic."""
    return [
        replace(joint, agents=_parts(joint, k), **({"scheduler": None, "started": np.inf} if k else {}))
        for joint, count in _run_in_batches(config, inputs, instance, models)
        for k in range(count)
    ]


def fit_folds(
    config: Config,
    inputs: Inputs[Dataset],
    instance: Instance[LocalDro],
    models: Sequence[Model],
    moments: Sequence[Moments],
) -> list[RunRecord]:
    """A record for each model, with no bound: these fits only rank the radii. The effort is counted once.

    `moments` are the folds' `training_moments`.
    """
    records = []
    for joint, count in _run_in_batches(config, inputs, instance, models, moments):
        first, _ = pipeline.collect_bounds(joint)
        first = replace(first, traces=(), agents=[replace(agent, x=None) for agent in first.agents])
        idle_agents = [replace(agent, messages_sent=0, bytes_sent=0) for agent in first.agents]
        idle = replace(
            first, rounds=0, seconds=0.0, agents=idle_agents, links=[], simulated_seconds=None, roughness=None
        )
        agent, *_ = joint.agents.values()
        outcomes = instance.world.broadcast([agent.outcome_of(k) for k in range(count)], "the folds' fits")
        for k, outcome in enumerate(outcomes):
            objective = None if outcome.x is None else outcome.objective
            fit = {"status": str(outcome.status), "x": outcome.x, "objective": objective, "notes": list(outcome.notes)}
            records.append(replace(idle if k else first, **fit))
    return records


def training_moments(instance: Instance[LocalDro], folds: Folds) -> Sequence[Moments]:
    """For each fold, those of the rows outside it."""
    first = instance.first
    columns = first.samples.shape[1]
    floats = len(instance.sample_counts) * folds.count * columns**2
    with_products = first.with_products and columns <= _MAX_COLUMNS_WITH_PRODUCTS and floats <= _MAX_FLOATS
    no_rows = Moments.of(first.samples[:0], with_products=with_products)
    summaries = []
    for local, fold_of_row in zip(
        instance.local_problems.values(), _by_agent(instance, folds.of).values(), strict=True
    ):
        samples, weights = local.unclustered
        inside = {
            fold: Moments.of(samples[fold_of_row == fold], weights[fold_of_row == fold], with_products)
            for fold in np.unique(fold_of_row).tolist()
        }
        outside = (
            reduce(Moments.merge, (moments for other, moments in inside.items() if other != fold), no_rows)
            for fold in range(folds.count)
        )
        summaries.append(SampleStatistics(tuple(outside)))
    return instance.allreduce.reduce(summaries).strata


def _run_in_batches(
    config: Config,
    inputs: Inputs[Dataset],
    instance: Instance[LocalDro],
    models: Sequence[Model],
    fold_moments: Sequence[Moments] = (),
) -> list[tuple[Run, int]]:
    """Each joint run, and its number of models."""
    method, multiclass = config.method, instance.multiclass
    assert isinstance(method, Newton)
    folds = _by_agent(instance, inputs.folds.of) if fold_moments and inputs.folds else None
    labels = None
    if multiclass:
        labels = _by_agent(instance, {i: last_column(block.values) for i, block in multiclass.blocks.items()})
    size = batch_size(inputs, instance)
    runs = []
    for first in range(0, len(models), size):
        batch = models[first : first + size]
        joint = runner.with_scheduler(
            method, instance, method.penalised_agents(instance, batch, folds, fold_moments, labels)
        )
        runner.iterate(joint, Callback())
        runs.append((joint, len(batch)))
    return runs


def batch_size(inputs: Inputs[Dataset], instance: Instance[LocalDro]) -> int:
    """How many models one run may hold."""
    form = penalised_form(instance.problem)
    floats_per_row = 20 * len(form.pieces) if form and len(form.pieces) > 1 else 8
    in_rows = floats_per_row * inputs.data.rows
    in_hessians = max(len(instance.sample_counts), 4) * len(instance.names) ** 2
    fitting = int(_MAX_FLOATS // max(in_rows, in_hessians))
    return max(min(fitting, _MODELS_PER_INSTANCE * inputs.max_side_by_side), 1)


def _by_agent(instance: Instance[LocalDro], by_block: Mapping[int, np.ndarray]) -> Mapping[int, np.ndarray]:
    """Without a network, one agent holds all the blocks."""
    return by_block if instance.topology.size else {0: np.concatenate(list(by_block.values()))}


def _parts(joint: Run, model: int) -> dict[int, "_Part"]:
    return {index: _Part(agent, model) for index, agent in joint.agents.items()}


class _Part:
    """One model's part in an agent that has finished."""

    def __init__(self, agent: "PenalisedAgent", model: int) -> None:
        self._outcome = agent.outcome_of(model)
        self.trace: list[Record] = self._outcome.trace

    def outcome(self, cut_short: Status | None = None, /) -> Outcome:
        return self._outcome


class RadiusSweep:
    """The runs of a sweep over the radius. The first that suits reads the rows for all, and solves all."""

    def __init__(self, radii: Sequence[float]) -> None:
        """Radius 0 is left to itself, as the checks before a run treat it differently."""
        self._radii = list(dict.fromkeys(radius for radius in radii if radius))
        self._runs: dict[float, Run] = {}
        self._seconds_each = 0.0
        self._inputs: Inputs[Dataset] | None = None

    def inputs_for(self, config: Config) -> Inputs[Dataset] | None:
        """Those of an earlier run, if they will do."""
        assert config.ambiguity
        return self._inputs if config.ambiguity.radius in self._runs else None

    def finished_run(self, config: Config, inputs: Inputs[Dataset], instance: Instance[LocalDro]) -> Run | None:
        """None if the instance must be solved on its own. Each run has the traffic of all, and a share of the time.

        A run with a log is solved on its own, so that its log holds all that it sent.
        """
        radius = instance.problem.ball.radius
        if config.is_logged or radius not in self._radii or not suits(config, instance, radius):
            return None
        if not self._runs:
            started = time.perf_counter()
            batches = _run_in_batches(config, inputs, instance, list(map(Model, self._radii)))
            runs = [replace(joint, agents=_parts(joint, k)) for joint, count in batches for k in range(count)]
            self._runs = dict(zip(self._radii, runs, strict=True))
            self._seconds_each = (time.perf_counter() - started) / len(runs)
            self._inputs = inputs
        run = replace(self._runs[radius], instance=instance, started=time.perf_counter() - self._seconds_each)
        # A time limit may have cut the ranks off one sum apart.
        is_unsolved = any(outcome.status is not Status.OPTIMAL for outcome in run.outcomes().values())
        return None if instance.allreduce.any(is_unsolved) else run
