"""Each sample's loss under a fit that did not see it. It stays with its agent, and only sums are shared."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import islice

import numpy as np

from ... import clock
from ...arrays import Array, Indices
from ...errors import InputError
from ...problems.losses.classes import judged_losses
from ...problems.losses.loss import Loss
from ..config.streams import Stream, stream
from ..data.dataset import Dataset
from ..records.record import RunRecord
from ..schema import Config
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
        holding.world.together(lambda: _require_enough(dataset, self.by_site))
        self._count = len(dataset.counts) if self.by_site else config.ambiguity.folds
        self._folds = {agent: self._folds_of(agent, config.seed) for agent in dataset.blocks}
        self.weights = [dataset.blocks[agent].masses[own >= 0] for agent, own in self._folds.items()]
        self.trials: list[RunRecord] = []

    def _folds_of(self, agent: int, seed: int) -> Indices:
        """Each sample's fold. An agent's only sample is in none, unless whole sites are held out."""
        counts = self._holding.dataset.counts
        if self.by_site or counts[agent] == 1:
            return np.full(counts[agent], agent if self.by_site else -1)
        return (stream(seed, Stream.FOLDS, agent).permutation(counts[agent]) + sum(counts[:agent])) % self._count

    def try_out(
        self, config: Config, dataset: Dataset, loss: Loss, guesses: Sequence[Array] = ()
    ) -> tuple[Losses, list[Array]] | None:
        """The losses, and each fold's fit if all have one. None if time ran out."""
        jobs, records = self._jobs(config, dataset, guesses), list[RunRecord]()
        at_once = _MOST_SIDE_BY_SIDE * config.method.shares_sums // (sum(dataset.counts) * len(dataset.columns))
        while group := list(islice(jobs, max(int(at_once), 1))):
            records += (found := solve_side_by_side(group))
            self.trials += [replace(record, traces=()) for record in found]
            if any(self._holding.world.share(clock.is_up())):
                return None
            if any(record.x is None for record in found):
                return [np.full(len(own), np.inf) for own in self.weights], []
        fits = list(np.array([record.x for record in records]).reshape(self._count, -1))
        losses = {agent: np.empty(len(own)) for agent, own in self._folds.items()}
        for agent, block in dataset.blocks.items():
            for fold in np.unique(own := self._folds[agent]).tolist():
                losses[agent][own == fold] = judged_losses(loss, fits[fold], block.values[own == fold])
        return [losses[agent][own >= 0] for agent, own in self._folds.items()], fits

    def _jobs(self, config: Config, dataset: Dataset, guesses: Sequence[Array]) -> Iterator[DroJob]:
        for fold in range(self._count):
            kept = {agent: block[self._folds[agent] != fold] for agent, block in dataset.blocks.items()}
            training = replace(
                dataset, blocks=kept, counts=self._holding.world.everyone([len(b.lines) for b in kept.values()])
            )
            yield from parts_of(
                _rough(config, training), replace(self._holding, dataset=training), guesses[fold] if guesses else None
            )


def _require_enough(dataset: Dataset, by_site: bool) -> None:
    if by_site and len(dataset.counts) < 2:
        raise InputError("ambiguity.validation: there is only one site to hold out. Use folds, or name a data.site.")
    if not by_site and max(dataset.counts) < 2:
        raise InputError("ambiguity: cross-validation holds samples out, so some agent must have two or more.")


def _rough(config: Config, training: Dataset) -> Config:
    """The settings for one fold. It only ranks the radii, and has fewer samples to cluster."""
    ambiguity, algorithm = config.ambiguity, config.algorithm
    assert ambiguity
    if isinstance(ambiguity.clusters, int):
        most = min(training.counts) if config.method.distributed else sum(training.counts)
        ambiguity = ambiguity.model_copy(update={"clusters": min(ambiguity.clusters, most)})
    algorithm = algorithm.model_copy(update={"tolerance": max(algorithm.limits.tolerance, _ROUGH)})
    return config.model_copy(update={"ambiguity": ambiguity, "algorithm": algorithm})
