"""Each sample's loss under a fit that did not see it, and the scores made from those. Only sums leave an agent."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from ..common import deadline
from ..common.arrays import Array
from ..common.reduction import QuantisedMax
from ..network.allreduce import AllReduce
from ..oracles.distribution import NetworkSum, upper_tail_weights
from ..oracles.wasserstein import LocalDro
from ..problems.losses.linear_models import validation_losses
from ..problems.losses.loss import Loss
from ..solvers.outcome import Status
from . import pipeline
from .config.schema import Config
from .data.dataset import Dataset
from .data.samples import row_counts
from .instance import Inputs, Instance
from .runner import Callback, run_side_by_side
from .store.record import RunRecord

ABOUT = "the losses of held-out rows"
_FOLD_TOLERANCE = 1e-3
"""The finest tolerance for a fold's fit, which only ranks the radii."""
_MAX_ENTRIES_SIDE_BY_SIDE = 2e7

Losses = list[Array]
"""For each of this rank's agents, those of its samples that are ever held out. They are infinite if a fit failed."""


class HeldOut(NamedTuple):
    losses: Losses
    fits: list[Array]
    """One for each fold. It is empty if any failed."""
    recalled: bool
    """Whether the fits were made before a resume."""


class FoldFitter:
    """Fits a config once for each fold, with that fold left out."""

    def __init__(self, inputs: Inputs[Dataset], loss: Loss, callback: Callback) -> None:
        assert inputs.folds
        self._inputs = inputs
        self._folds = inputs.folds
        self._loss = loss
        self._callback = callback
        self.weights = [inputs.data.blocks[agent].masses[folds >= 0] for agent, folds in inputs.folds.of.items()]
        """Of the samples that have held-out losses."""
        self.records: list[RunRecord] = []
        """Of all fits so far."""

    def held_out(self, stage: str, config: Config, dataset: Dataset, guesses: Sequence[Array] = ()) -> HeldOut | None:
        """The fits are stored as `stage`. None if time ran out."""
        config = config.changed(
            algorithm=config.algorithm.changed(tolerance=max(config.method.tolerance, _FOLD_TOLERANCE))
        )
        limits = config.algorithm.limits
        if config.min_rows and not self._folds.by_site:
            stage += f"-in-{self._folds.count}-folds"  # The fits that an earlier release stored are for other folds.
        if stored := self._callback.recall(stage, limits):
            records = stored
            self.records += stored
        elif records := self._fit(config, dataset, guesses):
            self._callback.keep(stage, limits, records)
        else:
            return None
        if any(_has_failed(record, config) for record in records):
            return HeldOut([np.full(len(weights), np.inf) for weights in self.weights], [], bool(stored))
        fits = list(np.array([record.x for record in records]).reshape(self._folds.count, -1))
        return HeldOut([self._losses(agent, dataset, fits) for agent in self._folds.of], fits, bool(stored))

    def _losses(self, agent: int, dataset: Dataset, fits: list[Array]) -> Array:
        folds, samples = self._folds.of[agent], dataset.blocks[agent].values
        losses = np.empty(len(folds))
        for fold in np.unique(folds).tolist():
            losses[folds == fold] = validation_losses(self._loss, fits[fold], samples[folds == fold])
        return losses[folds >= 0]

    def _fit(self, config: Config, dataset: Dataset, guesses: Sequence[Array]) -> list[RunRecord] | None:
        """It stops early if a fit fails. None if time ran out."""
        batch_size = 1
        if config.method.side_by_side:
            fitting = int(_MAX_ENTRIES_SIDE_BY_SIDE // (dataset.rows * len(dataset.columns)))
            batch_size = min(max(fitting, 1), self._inputs.max_side_by_side)
        instances = self._instances(config, dataset, guesses)
        records: list[RunRecord] = []
        while batch := list(islice(instances, batch_size)):
            found = _solve_side_by_side(config, batch)
            records += found
            self.records += found
            if self._inputs.allreduce.any(deadline.has_passed()):
                return None
            if any(record.x is None for record in found):
                break
        return records

    def _instances(self, config: Config, dataset: Dataset, guesses: Sequence[Array]) -> Iterator[Instance[LocalDro]]:
        """For each fold and each label. Each is built only when it is wanted, as it holds a copy of the samples."""
        labels = [None] if self._inputs.label is None else range(len(dataset.classes))
        for fold in range(self._folds.count):
            blocks = {agent: block[self._folds.of[agent] != fold] for agent, block in dataset.blocks.items()}
            rows, counts = row_counts(blocks, self._inputs.allreduce)
            training = replace(dataset, blocks=blocks, rows=rows, counts=counts)
            fold_config = _with_possible_clusters(config, training, self._inputs.allreduce)
            guess = guesses[fold] if guesses else None
            for label in labels:
                yield pipeline.build(fold_config, replace(self._inputs, data=training, guess=guess, label=label))


def _solve_side_by_side(config: Config, instances: list[Instance[LocalDro]]) -> list[RunRecord]:
    """The first record has the time of all. None has traces, a second check or a worst-case distribution."""
    first, *others = (pipeline.collect_bounds(run)[0] for run in run_side_by_side(config.method, instances))
    return [replace(first, traces=()), *(replace(other, traces=(), seconds=0.0) for other in others)]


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


def risk_of(losses: Losses, weights: Sequence[Array], tail: float | None, network_sum: NetworkSum) -> float:
    """The mean, or with a `tail` the CVaR."""
    return float(network_sum([terms.sum() for terms in _risk_terms(losses, weights, tail, network_sum)]))


def _risk_terms(losses: Losses, weights: Sequence[Array], tail: float | None, network_sum: NetworkSum) -> list[Array]:
    """Each sample's part of the risk."""
    if network_sum([np.sum(~np.isfinite(local)) for local in losses]):
        return [np.full(len(local), np.inf) for local in losses]
    mass = float(network_sum([local.sum() for local in weights])) * (tail or 1.0)
    if tail:
        weights = upper_tail_weights(losses, weights, mass, network_sum)
    return [local * weight / mass for local, weight in zip(losses, weights, strict=True)]


def compare_models(
    models: dict[str, Losses], weights: list[Array], tail: float | None, allreduce: AllReduce, sites: list[str]
) -> dict[str, Any]:
    """The `robust`, `plain` and `constant` models' scores, in all and, unless masks hide them, at each site.

    The standard error is that of gain = plain - robust, as a sum of independent terms:

        sqrt(sum_i (plain_i - robust_i - gain * weight_i / mass)^2)
    """
    network_sum = allreduce.network_sum(ABOUT)

    def at_site(k: int) -> dict[str, Any]:
        scores: dict[str, Any] = {"rows": len(weights[k])}
        for name, losses in models.items():
            risk = risk_of([losses[k]], [weights[k]], tail, lambda parts: parts[0]) if len(losses[k]) else np.inf
            scores[name] = finite_or_none(risk)
        return scores

    scores = {name: risk_of(losses, weights, tail, network_sum) for name, losses in models.items()}
    by_site = [] if allreduce.masked else allreduce.allgather(ABOUT, [at_site(k) for k in range(len(weights))])
    gain = scores["plain"] - scores["robust"]
    standard_error = np.inf
    if np.isfinite(gain):
        plain = _risk_terms(models["plain"], weights, tail, network_sum)
        robust = _risk_terms(models["robust"], weights, tail, network_sum)
        mass = float(network_sum([local.sum() for local in weights]))
        squares = [np.square(p - r - gain * w / mass).sum() for p, r, w in zip(plain, robust, weights, strict=True)]
        standard_error = float(network_sum(squares)) ** 0.5
    return {
        "rows": int(network_sum([len(local) for local in weights])),
        **{name: finite_or_none(score) for name, score in scores.items()},
        "standard_error": finite_or_none(standard_error),
        "sites": [{"name": name, **site} for name, site in zip(sites, by_site, strict=False)],
    }


def finite_or_none(score: float) -> float | None:
    return score if np.isfinite(score) else None
