"""The fits of a cross-validation, each of which leaves one fold out, and their losses on the rows that they left out.

Penalised models are fitted side by side, for all folds and several radii at once. Any other problem is built afresh for
each fold. The fits at one radius are a stage, which is stored once it is finished. Every rank must make each call.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from itertools import islice, product
from typing import NamedTuple

import numpy as np

from ..common import deadline
from ..common.arrays import Array, Indices, Mask
from ..common.reduction import QuantisedMax
from ..common.samples import dense, last_column
from ..network.allreduce import AllReduce
from ..oracles.wasserstein import LocalDro
from ..problems.column_space import ColumnSpace
from ..problems.losses.linear_models import held_out_losses
from ..problems.model import NonlinearFeatures
from ..problems.statistics import Moments, SampleStatistics
from ..solvers.outcome import Status
from ..solvers.penalised.queries import Model
from . import pipeline, side_by_side
from .config.schema import Config
from .data.dataset import Dataset, class_indices
from .data.samples import row_counts
from .instance import Inputs, Instance
from .kinds.models import with_pieces_only
from .methods.newton import Newton
from .runner import Callback, run_side_by_side
from .store.record import RunRecord

_FOLD_TOLERANCE = 1e-3
"""The finest tolerance for a fold's fit, which only ranks the radii."""
_MAX_ENTRIES_SIDE_BY_SIDE = 2e7
_WIDE = 3
"""With fewer rows for each column, a fold may have too few to determine the plain fit."""

Losses = list[Array]
"""For each of this rank's agents, those of its samples that are scored. They are infinite if a fit failed."""


class Stage(NamedTuple):
    name: str
    radius: float
    guesses: Sequence[Array]
    """One for each fold, or none."""


class HeldOut(NamedTuple):
    losses: Losses
    fits: list[Array]
    """One for each fold. It is empty if any failed."""
    recalled: bool
    """Whether the fits were made before a resume."""


class FoldFitter:
    def __init__(
        self, inputs: Inputs[Dataset], example: Instance[LocalDro], callback: Callback, unscored: Mapping[int, Mask]
    ) -> None:
        """`example` is the instance of all the rows, at any radius."""
        assert inputs.folds
        self._inputs = inputs
        self._folds = inputs.folds
        self._example = example
        self._callback = callback
        self._labels = [None] if inputs.label is None else range(len(inputs.data.classes))
        self._groups: dict[str, list[RunRecord] | None] = {}
        """The stages of the groups so far. None stands for one that is stored, or must be fitted one by one."""
        self._scored = {
            agent: (folds >= 0) & ~unscored.get(agent, np.False_) for agent, folds in inputs.folds.of.items()
        }
        self.weights = [inputs.data.blocks[agent].masses[rows] for agent, rows in self._scored.items()]
        """Of the samples that have held-out losses."""
        self.records: list[RunRecord] = []
        """Of all fits so far."""

    def held_out(self, config: Config, dataset: Dataset, stages: Sequence[Stage]) -> HeldOut | None:
        """For the first stage. The others may be fitted along with it. None if time ran out."""
        tolerance = max(config.method.tolerance, _FOLD_TOLERANCE)
        config = config.changed(algorithm=config.algorithm.changed(tolerance=tolerance))
        stage = stages[0]
        if stage.name not in self._groups:
            self._groups |= self._fit_side_by_side(config, dataset, stages)
        records = self._groups.get(stage.name)
        stored = None if records else self._recall(config, stage)
        self.records += stored or []
        records = records or stored or self._fit_one_by_one(config, dataset, stage)
        if not records:
            return None
        if any(_has_failed(record, config) for record in records):
            return HeldOut([np.full(len(weights), np.inf) for weights in self.weights], [], bool(stored))

        fits = np.array([record.x for record in records]).reshape(self._folds.count, -1)
        if model := self._example.model:
            losses_of = partial(_held_out_costs, records, model.terms.nonlinear)
        else:
            losses_of = partial(held_out_losses, self._example.problem.loss, fits)
        return HeldOut(self._losses(losses_of, dataset), list(fits), bool(stored))

    def _losses(self, losses_of: Callable[[Indices, Array], Array], dataset: Dataset) -> Losses:
        return [
            losses_of(self._folds.of[agent], dataset.blocks[agent].values)[rows] for agent, rows in self._scored.items()
        ]

    @property
    def outcomes(self) -> list[Mask]:
        """Whether each sample that has a held-out loss has the label +1."""
        return [last_column(self._inputs.data.blocks[agent].values)[rows] > 0 for agent, rows in self._scored.items()]

    def prior_shifts(self) -> list[Array]:
        """For each such sample:  logit(the share of +1 in all rows) - logit(that in the rows that its fit has seen).

        A fold with many positives was predicted from rows with few, which would count against the model's ranking.
        A site that is held out should show just that, and gets no shift.
        """
        folds, blocks = self._folds, self._inputs.data.blocks
        if folds.by_site:
            return [np.zeros(len(weights)) for weights in self.weights]
        cells = {agent: 2 * (own + 1) + class_indices(blocks[agent].values) for agent, own in folds.of.items()}
        local = [np.bincount(own, blocks[agent].masses, 2 * folds.count + 2) for agent, own in cells.items()]
        inside = self._inputs.allreduce.sum("the rows of each label in each fold", local).reshape(-1, 2)
        total = inside.sum(axis=0)
        outside = np.maximum(total - inside[1:], 1 / 2)
        shifts = np.log(total[1] / total[0]) - np.log(outside[:, 1] / outside[:, 0])
        return [shifts[folds.of[agent][rows]] for agent, rows in self._scored.items()]

    def least_norm_losses(self, fits: Sequence[Array]) -> Losses | None:
        """Of the least-norm models that predict as the folds' fits do on their own rows. None if they are the same."""
        dataset, problem, allreduce = self._inputs.data, self._example.problem, self._inputs.allreduce
        is_free = problem.decision.free.all() and not problem.integer
        if not (fits and is_free and dataset.rows < _WIDE * len(dataset.columns)):
            return None

        def least_norm(moments: Moments, fit: Array) -> Array | None:
            space = ColumnSpace(moments.covariance[:-1, :-1], problem.ball.units(SampleStatistics((moments,)))[:-1])
            by_label = fit.reshape(len(self._labels), -1)
            return space.least_norm(by_label, moments.mean[:-1]).ravel() if space.is_deficient else None

        found = []
        for fold, fit in enumerate(fits):
            blocks = [dataset.blocks[agent][folds != fold] for agent, folds in self._folds.of.items()]
            local = [SampleStatistics((Moments.of(dense(block.values), block.weights),)) for block in blocks]
            found.append(allreduce.on_root(partial(least_norm, allreduce.reduce(local).pooled, fit), "a fold's fit"))
        if all(fit is None for fit in found):
            return None
        models = np.array([fit if other is None else other for fit, other in zip(fits, found, strict=True)])
        return self._losses(partial(held_out_losses, problem.loss, models), dataset)

    def _stored_name(self, config: Config, stage: Stage) -> str:
        """Under a minimum of rows, the fits that an earlier release stored are for other folds."""
        has_other_folds = config.min_rows and not self._folds.by_site
        return f"{stage.name}-in-{self._folds.count}-folds" if has_other_folds else stage.name

    def _recall(self, config: Config, stage: Stage) -> list[RunRecord] | None:
        return self._callback.recall(self._stored_name(config, stage), config.algorithm.limits)

    def _keep(self, config: Config, stage: Stage, records: list[RunRecord]) -> None:
        self._callback.keep(self._stored_name(config, stage), config.algorithm.limits, records)

    def _is_out_of_time(self) -> bool:
        return self._inputs.allreduce.any(deadline.has_passed())

    def _fit_side_by_side(
        self, config: Config, dataset: Dataset, stages: Sequence[Stage]
    ) -> dict[str, list[RunRecord] | None]:
        """A group of stages that begins with the first. Unless all are stored, all are fitted, as they first were."""
        instance = self._instance_for(config, dataset)
        if not (instance and side_by_side.suits(config, instance, stages[0].radius)):
            return {}
        fitting = side_by_side.batch_size(self._inputs, instance) // (self._folds.count * len(self._labels))
        stages = [stage for stage in stages if side_by_side.suits(config, instance, stage.radius)][: max(fitting, 1)]
        group: dict[str, list[RunRecord] | None] = {stage.name: None for stage in stages}
        if all(self._recall(config, stage) for stage in stages) or self._is_out_of_time():
            return group

        is_example = instance is self._example
        moments = self._training_moments if is_example else side_by_side.training_moments(instance, self._folds)
        cases = list(product(stages, range(self._folds.count), self._labels))
        models = [Model(stage.radius, label, fold, self._guess(stage, fold, label)) for stage, fold, label in cases]
        records = side_by_side.fit_folds(config, self._inputs, instance, models, moments)
        self.records += records
        for stage in stages:
            found = [record for record, (other, _, _) in zip(records, cases, strict=True) if other is stage]
            # A fit that `data.min_rows` stopped has a note, and no other method would get further.
            if all(record.x is not None or record.notes for record in found):
                group[stage.name] = found
                self._keep(config, stage, found)
        return group

    def _instance_for(self, config: Config, dataset: Dataset) -> Instance[LocalDro] | None:
        """That of all the rows. None if it will not serve every fold: awkward columns need a search of each."""
        if not isinstance(config.method, Newton) or (config.ambiguity and config.ambiguity.clusters):
            return None
        is_whole = dataset is self._inputs.data
        instance = self._example if is_whole else pipeline.build(config, replace(self._inputs, data=dataset))
        conditioning = instance.first.conditioning
        return None if conditioning.features or conditioning.typical_sizes is not None else instance

    @cached_property
    def _training_moments(self) -> Sequence[Moments]:
        return side_by_side.training_moments(self._example, self._folds)

    def _guess(self, stage: Stage, fold: int, label: int | None) -> Array | None:
        return stage.guesses[fold].reshape(len(self._labels), -1)[label or 0] if stage.guesses else None

    def _fit_one_by_one(self, config: Config, dataset: Dataset, stage: Stage) -> list[RunRecord] | None:
        """An instance for each fold. It stops early if a fit fails. None if time ran out."""
        if self._is_out_of_time():
            return None
        config = config.at_radius(stage.radius)
        batch_size = 1
        if config.method.side_by_side:
            fitting = int(_MAX_ENTRIES_SIDE_BY_SIDE // (dataset.rows * len(dataset.columns)))
            batch_size = min(max(fitting, 1), self._inputs.max_side_by_side)
        instances = self._instances(config, dataset, stage.guesses)
        records: list[RunRecord] = []
        while batch := list(islice(instances, batch_size)):
            found = _solve_in_same_messages(config, batch)
            records += found
            self.records += found
            if self._is_out_of_time():
                return None
            if any(record.x is None for record in found):
                break
        self._keep(config, stage, records)
        return records

    def _instances(self, config: Config, dataset: Dataset, guesses: Sequence[Array]) -> Iterator[Instance[LocalDro]]:
        """For each fold and each label. Each is built only when it is wanted, as it holds a copy of the samples."""
        for fold in range(self._folds.count):
            blocks = {agent: block[self._folds.of[agent] != fold] for agent, block in dataset.blocks.items()}
            rows, counts = row_counts(blocks, self._inputs.allreduce)
            training = replace(dataset, blocks=blocks, rows=rows, counts=counts)
            fold_config = _with_possible_clusters(config, training, self._inputs.allreduce)
            guess = guesses[fold] if guesses else None
            for label in self._labels:
                yield pipeline.build(fold_config, replace(self._inputs, data=training, guess=guess, label=label))


def _solve_in_same_messages(config: Config, instances: list[Instance[LocalDro]]) -> list[RunRecord]:
    """The first record has the time of all. None has traces, a second check or a worst-case distribution."""
    runs = run_side_by_side(config.method, instances)
    first, *others = (with_pieces_only(run.instance, pipeline.collect_bounds(run)[0]) for run in runs)
    return [replace(first, traces=()), *(replace(other, traces=(), seconds=0.0) for other in others)]


def _held_out_costs(
    fits: Sequence[RunRecord], nonlinear: NonlinearFeatures | None, folds: Indices, samples: Array
) -> Array:
    """For a model with one term: its objective at each sample, for the fit that left the sample's fold out."""
    costs = np.zeros(len(folds))
    for fold, fit in enumerate(fits):
        assert fit.pieces and fit.pieces.weights is not None
        values = replace(fit.pieces, nonlinear=nonlinear).values(samples[folds == fold])
        costs[folds == fold] = fit.pieces.fixed_cost + values @ fit.pieces.weights
    return costs


def _has_failed(record: RunRecord, config: Config) -> bool:
    """A fit that `data.min_rows` stopped has a decision, but the last fit at its radius would be stopped too."""
    return record.x is None or (config.min_rows > 0 and record.status == Status.FAILED)


def _with_possible_clusters(config: Config, training: Dataset, allreduce: AllReduce) -> Config:
    """With a fold left out, there may be fewer samples than the clusters that were asked for."""
    assert config.ambiguity
    wanted = config.ambiguity.clusters
    if not isinstance(wanted, int):
        return config
    grid = -np.arange(wanted, 0, -1)
    negated = [QuantisedMax(-min(len(block.lines), wanted), grid) for block in training.blocks.values()]
    possible = -int(allreduce.max("the most clusters that all can make", negated))
    if not config.method.distributed:
        possible = min(training.rows, wanted)
    return config.changed(ambiguity=config.ambiguity.changed(clusters=possible))
