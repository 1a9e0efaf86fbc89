"""Each sample's loss under a fit that did not see it. It stays with its agent, and only sums are shared."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import islice

import numpy as np

from ...common import deadline
from ...common.arrays import Array
from ...common.reduction import QuantisedMax
from ...problems.losses.linear_models import validation_losses
from ...problems.losses.loss import Loss
from ...solvers.outcome import Status
from ..config.schema import Config
from ..data.dataset import Dataset
from ..data.samples import row_counts
from ..store.live import Monitor
from ..store.record import RunRecord
from . import capacity
from .cutting import solve_side_by_side
from .dro import DroJob
from .models import parts_of
from .sampled import Holding

_ROUGH = 1e-3
_MOST_SIDE_BY_SIDE = 2e7
"""The numbers that the problems which run at once may hold."""

Losses = list[Array]
"""For each of this rank's agents, those of its samples that are ever held out. They are infinite if a fit failed."""


class Validation:
    def __init__(self, config: Config, holding: Holding) -> None:
        assert config.ambiguity and holding.folds
        self._holding, dataset, self.by_site = holding, holding.dataset, config.ambiguity.validation == "sites"
        self._count, self._folds = holding.folds.count, holding.folds.of
        self.weights = [dataset.blocks[agent].masses[own >= 0] for agent, own in self._folds.items()]
        self.trials: list[RunRecord] = []
        self.recalled: set[str] = set()
        """The stages that were solved before a resume."""
        self._most_at_once = capacity.of_samples(config, holding).side_by_side()

    def try_out(
        self, stage: str, monitor: Monitor, config: Config, dataset: Dataset, loss: Loss, guesses: Sequence[Array] = ()
    ) -> tuple[Losses, list[Array]] | None:
        """The losses, and each fold's fit if all have one. None if time ran out. The fits are stored as `stage`."""
        limits = config.algorithm.limits._replace(tolerance=_rough_tolerance(config))
        # A minimum deals other folds, to which the fits that an earlier release stored do not belong.
        name = f"{stage}-in-{self._count}-folds" if config.min_rows and not self.by_site else stage
        if records := monitor.recall(name, limits):
            self.trials += records
            self.recalled.add(stage)
        elif records := self._solve_folds(config, dataset, guesses):
            monitor.keep(name, limits, [replace(record, traces=()) for record in records])
        else:
            return None
        if any(_has_failed(record, config) for record in records):
            return [np.full(len(own), np.inf) for own in self.weights], []
        fits = list(np.array([record.x for record in records]).reshape(self._count, -1))
        losses = {agent: np.empty(len(own)) for agent, own in self._folds.items()}
        for agent, block in dataset.blocks.items():
            for fold in np.unique(own := self._folds[agent]).tolist():
                losses[agent][own == fold] = validation_losses(loss, fits[fold], block.values[own == fold])
        return [losses[agent][own >= 0] for agent, own in self._folds.items()], fits

    def _solve_folds(self, config: Config, dataset: Dataset, guesses: Sequence[Array]) -> list[RunRecord] | None:
        """It stops early if a fit fails. None if time ran out."""
        jobs, records = self._jobs(config, dataset, guesses), list[RunRecord]()
        at_once = _MOST_SIDE_BY_SIDE * config.method.shares_sums // (dataset.rows * len(dataset.columns))
        while group := list(islice(jobs, min(max(int(at_once), 1), self._most_at_once))):
            records += (found := solve_side_by_side(group))
            self.trials += [replace(record, traces=()) for record in found]
            if any(self._holding.world.allgather(deadline.has_passed())):
                return None
            if any(record.x is None for record in found):
                break
        return records

    def _jobs(self, config: Config, dataset: Dataset, guesses: Sequence[Array]) -> Iterator[DroJob]:
        for fold in range(self._count):
            kept = {agent: block[self._folds[agent] != fold] for agent, block in dataset.blocks.items()}
            rows, counts = row_counts(kept, self._holding.totals)
            training = replace(self._holding, dataset=replace(dataset, blocks=kept, rows=rows, counts=counts))
            yield from parts_of(_rough(config, training), training, guesses[fold] if guesses else None)


def _has_failed(record: RunRecord, config: Config) -> bool:
    """A fit that `data.min_rows` stopped has a decision, but the last fit at its radius would be stopped too."""
    return record.x is None or (config.min_rows > 0 and record.status == Status.FAILED)


def _rough_tolerance(config: Config) -> float:
    return max(config.algorithm.limits.tolerance, _ROUGH)


def _rough(config: Config, training: Holding) -> Config:
    """The settings for one fold. It only ranks the radii, and has fewer samples to cluster."""
    ambiguity, algorithm = config.ambiguity, config.algorithm
    assert ambiguity
    if isinstance(ambiguity.clusters, int):
        blocks, ladder = training.dataset.blocks.values(), -np.arange(ambiguity.clusters, 0, -1)
        own = [QuantisedMax(-min(len(block.lines), ambiguity.clusters), ladder) for block in blocks]
        most = -int(training.totals.max("the most clusters that all can make", own))
        most = most if config.method.distributed else min(training.dataset.rows, ambiguity.clusters)
        ambiguity = ambiguity.changed(clusters=most)
    return config.changed(ambiguity=ambiguity, algorithm=algorithm.changed(tolerance=_rough_tolerance(config)))
