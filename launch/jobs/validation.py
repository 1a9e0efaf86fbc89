"""Each sample's loss under a fit that did not see it. It stays with its agent, and only sums are shared."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import islice

import numpy as np

from ... import clock
from ...arrays import Array, Indices
from ...errors import SharedInputError
from ...problems.losses.classes import judged_losses
from ...problems.losses.loss import Loss
from ...tally import Hidden
from ..config.streams import Stream, stream
from ..data.dataset import Dataset
from ..data.samples import row_counts
from ..records.live import Monitor
from ..records.record import RunRecord
from ..schema import Config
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
        assert config.ambiguity
        self._holding, dataset, self.by_site = holding, holding.dataset, config.ambiguity.validation == "sites"
        _require_enough(holding, self.by_site)
        self._count = len(dataset.sites) if self.by_site else config.ambiguity.folds
        self._folds = self._dealt(config.seed)
        self.weights = [dataset.blocks[agent].masses[own >= 0] for agent, own in self._folds.items()]
        self.trials: list[RunRecord] = []
        self.recalled: set[str] = set()
        """The stages that were solved before a resume."""
        self._most_at_once = capacity.of_samples(config, holding).side_by_side()

    def _dealt(self, seed: int) -> dict[int, Indices]:
        """Each sample's fold. An agent goes on where the last left off, and its only sample is in none."""
        counts = {agent: len(own.lines) for agent, own in self._holding.dataset.blocks.items()}
        if self.by_site:
            return {agent: np.full(count, agent) for agent, count in counts.items()}
        odd = [count % self._count for count in counts.values()]
        firsts = np.cumsum([0, *self._holding.world.everyone(odd, "the number of rows, modulo that of the folds")])
        return {
            agent: (stream(seed, Stream.FOLDS, agent).permutation(count) + firsts[agent]) % self._count
            if count > 1
            else np.full(1, -1)
            for agent, count in counts.items()
        }

    def try_out(
        self, stage: str, monitor: Monitor, config: Config, dataset: Dataset, loss: Loss, guesses: Sequence[Array] = ()
    ) -> tuple[Losses, list[Array]] | None:
        """The losses, and each fold's fit if all have one. None if time ran out. The fits are stored as `stage`."""
        limits = config.algorithm.limits._replace(tolerance=_rough_tolerance(config))
        if records := monitor.recall(stage, limits):
            self.trials += records
            self.recalled.add(stage)
        elif records := self._solve_folds(config, dataset, guesses):
            monitor.keep(stage, limits, [replace(record, traces=()) for record in records])
        else:
            return None
        if any(record.x is None for record in records):
            return [np.full(len(own), np.inf) for own in self.weights], []
        fits = list(np.array([record.x for record in records]).reshape(self._count, -1))
        losses = {agent: np.empty(len(own)) for agent, own in self._folds.items()}
        for agent, block in dataset.blocks.items():
            for fold in np.unique(own := self._folds[agent]).tolist():
                losses[agent][own == fold] = judged_losses(loss, fits[fold], block.values[own == fold])
        return [losses[agent][own >= 0] for agent, own in self._folds.items()], fits

    def _solve_folds(self, config: Config, dataset: Dataset, guesses: Sequence[Array]) -> list[RunRecord] | None:
        """It stops early if a fit fails. None if time ran out."""
        jobs, records = self._jobs(config, dataset, guesses), list[RunRecord]()
        at_once = _MOST_SIDE_BY_SIDE * config.method.shares_sums // (dataset.rows * len(dataset.columns))
        while group := list(islice(jobs, min(max(int(at_once), 1), self._most_at_once))):
            records += (found := solve_side_by_side(group))
            self.trials += [replace(record, traces=()) for record in found]
            if any(self._holding.world.share(clock.is_up())):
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


def _require_enough(holding: Holding, by_site: bool) -> None:
    if by_site and len(holding.dataset.sites) < 2:
        raise SharedInputError(
            "ambiguity.validation: there is only one site to hold out. Use folds, or name a data.site."
        )
    if not by_site and holding.dataset.rows == len(holding.dataset.sites):
        raise SharedInputError("ambiguity: cross-validation holds samples out, so some agent must have two or more.")


def _rough_tolerance(config: Config) -> float:
    return max(config.algorithm.limits.tolerance, _ROUGH)


def _rough(config: Config, training: Holding) -> Config:
    """The settings for one fold. It only ranks the radii, and has fewer samples to cluster."""
    ambiguity, algorithm = config.ambiguity, config.algorithm
    assert ambiguity
    if isinstance(ambiguity.clusters, int):
        blocks, ladder = training.dataset.blocks.values(), -np.arange(ambiguity.clusters, 0, -1)
        own = [Hidden(-min(len(block.lines), ambiguity.clusters), ladder) for block in blocks]
        most = -int(training.totals.peak("the most clusters that all can make", own))
        most = most if config.method.distributed else min(training.dataset.rows, ambiguity.clusters)
        ambiguity = ambiguity.model_copy(update={"clusters": most})
    algorithm = algorithm.model_copy(update={"tolerance": _rough_tolerance(config)})
    return config.model_copy(update={"ambiguity": ambiguity, "algorithm": algorithm})
