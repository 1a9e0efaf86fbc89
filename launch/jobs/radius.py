"""Choosing the radius by cross-validation. Each agent holds out its own samples, and only sums of scores are shared."""

from dataclasses import replace

import numpy as np

from ... import clock
from ...arrays import Array, Indices
from ...errors import InputError
from ...oracles.distribution import upper_tail
from ...oracles.programs.wasserstein import DroShare
from ...solvers.outcome import Status
from ..config.problem import ChanceSection, ConstrainedSection
from ..config.streams import Stream, stream
from ..data.samples import Dataset
from ..records.live import Monitor
from ..records.record import RunRecord, marked
from ..schema import Config
from .cutting import solve_side_by_side
from .dro import DroJob
from .pool import Pool
from .sampled import Holding

_STEPS = (0.0, 0.003, 0.01, 0.03, 0.1, 0.3)
"""The radii tried, in units of the median standard deviation of the columns. While the last is best, more follow."""
_MOST_RADII, _ROUGH = 10, 1e-3
_MOST_SIDE_BY_SIDE = 2e7
"""The numbers that all folds may hold at once. With more they take turns."""
_SHARE_OF_TIME = 0.8
"""Of a time limit. The rest is left for the solve at the chosen radius."""


def at_radius(config: Config, radius: float) -> Config:
    assert config.ambiguity
    return config.model_copy(update={"ambiguity": config.ambiguity.model_copy(update={"radius": radius})})


class RadiusJob:
    def __init__(self, config: Config, holding: Holding) -> None:
        self.config, self.holding, self.world, self.dataset = config, holding, holding.world, holding.dataset
        self.world.together(lambda: _require_enough(self.dataset))
        self.example = DroJob(at_radius(config, 1.0), holding)
        """The job at some radius, which shows that the input is good."""
        self.problem, self.notes = self.example.pool.problem, self.example.notes
        self._fits: dict[tuple[float, int], Array] = {}
        """By radius and fold."""

    def describe(self) -> list[tuple[str, str]]:
        lines = self.example.describe()
        return [
            (label, f"radius by cross-validation,{text.partition(',')[2]}" if label == "ball" else text)
            for label, text in lines
        ]

    def run(self, monitor: Monitor) -> RunRecord:
        assert self.config.ambiguity
        radii, trials = sorted(self.config.ambiguity.radii or self._candidates()), list[RunRecord]()
        with clock.limit(_SHARE_OF_TIME * clock.left()):
            scores, finished = self._scores(radii, trials, monitor)
        best = self._best(scores)
        radius = radii[best if best is not None else int(np.argmin(scores)) if scores else len(radii) // 2]
        result = _with_effort(
            DroJob(at_radius(self.config, radius), self.holding, self._fits.get((radius, 0))).run(monitor), trials
        )
        if not finished:
            note = f"Cross-validation had scored {len(scores)} of {len(radii)} radii when its time ran out."
            status = Status.TIME_LIMIT if result.status == Status.OPTIMAL else Status(result.status)
            result = marked(result, status, f"{note} See algorithm.time_limit.")
        elif best is None:
            note = "No radius passed the cross-validation, so this is the one that came closest."
            result = replace(result, notes=[*result.notes, note])
        shown = [score if np.isfinite(score) else None for score in scores]
        return replace(result, cross_validation={"radius": radius, "radii": radii[: len(scores)], "scores": shown})

    def _scores(self, radii: list[float], trials: list[RunRecord], monitor: Monitor) -> tuple[list[float], bool]:
        """Those of the radii tried, to which it may add; and whether there was time for all that it wanted."""
        assert self.config.ambiguity
        folds, scores = self._folds(), []
        for radius in radii:
            if (score := self._score(radius, folds, trials)) is None:
                return scores, False
            scores.append(score)
            if self.world.rank == 0:
                monitor.say(f"radius {radius:<9.3g} held-out score {score:.6g}")
            best = self._best(scores)
            if best is not None and isinstance(self.config.problem, ConstrainedSection):
                break
            at_the_end = radius == radii[-1] and best in (None, len(radii) - 1)
            if at_the_end and not self.config.ambiguity.radii and len(radii) < _MOST_RADII:
                radii.append(float(f"{3.2 * radius:.2g}"))
        return scores, True

    def _candidates(self) -> list[float]:
        shares = {agent: DroShare(self.problem, block.values) for agent, block in self.dataset.blocks.items()}
        census = Pool(self.world, shares).census
        spreads = (census.pooled.deviation / self.problem.ball.units(census))[: -1 if self.dataset.classes else None]
        scale = float(np.median(spreads[spreads > 0])) if spreads.any() else 1.0
        return [float(f"{step * scale:.2g}") for step in _STEPS]

    def _folds(self) -> dict[int, Indices]:
        """Each sample's fold. An agent's only sample is in none, because every agent must keep one."""
        assert self.config.ambiguity
        count, firsts, folds = self.config.ambiguity.folds, np.cumsum([0, *self.dataset.counts]), {}
        for agent, block in self.dataset.blocks.items():
            order = stream(self.config.seed, Stream.FOLDS, agent).permutation(len(block.lines))
            folds[agent] = (order + firsts[agent]) % count if len(order) > 1 else np.array([-1])
        return folds

    def _score(self, radius: float, folds: dict[int, Indices], trials: list[RunRecord]) -> float | None:
        """Over all held-out samples: the mean loss, that of its tail, or how often a chance constraint breaks.

        None if time ran out.
        """
        config, world, blocks = at_radius(self.config, radius), self.world, self.dataset.blocks
        assert config.ambiguity
        losses = {agent: np.empty(len(own)) for agent, own in folds.items()}
        small = sum(self.dataset.counts) * len(self.dataset.columns) * config.ambiguity.folds <= _MOST_SIDE_BY_SIDE
        every = range(config.ambiguity.folds)
        for group in [every] if small and config.method.shares_sums else [[fold] for fold in every]:
            trials += (results := solve_side_by_side([self._job(config, folds, fold) for fold in group]))
            if any(world.share(clock.is_up())):
                return None
            for fold, result in zip(group, results, strict=True):
                if result.x is None:
                    return np.inf
                self._fits[radius, fold] = result.x
                for agent, block in blocks.items():
                    held_out = folds[agent] == fold
                    losses[agent][held_out] = self.problem.loss.values(result.x, block.values[held_out])
        held, add_up = [losses[agent][own >= 0] for agent, own in folds.items()], Pool(world, {}).add_up
        count, tail = float(add_up([np.array(len(own)) for own in held])), self.problem.tail
        if isinstance(config.problem, ChanceSection):
            return float(add_up([np.array(np.sum(own > 0)) for own in held])) / count
        weights: list[Array] = [np.ones(len(own)) for own in held]
        weights = upper_tail(held, weights, tail * count, add_up) if tail else weights
        return float(add_up([own @ weight for own, weight in zip(held, weights, strict=True)])) / (
            count * (tail or 1.0)
        )

    def _job(self, config: Config, folds: dict[int, Indices], fold: int) -> DroJob:
        """It starts from the fold's fit at the radius before."""
        kept = {agent: block[folds[agent] != fold] for agent, block in self.dataset.blocks.items()}
        training = replace(self.dataset, blocks=kept, counts=self.world.everyone([len(b.lines) for b in kept.values()]))
        guess = next((x for (radius, own), x in reversed(self._fits.items()) if own == fold and radius), None)
        return DroJob(_rough(config, training), replace(self.holding, dataset=training), guess)

    def _best(self, scores: list[float]) -> int | None:
        """The lowest score, or for a constraint the least radius at which it holds on the held-out samples."""
        if not isinstance(section := self.config.problem, ConstrainedSection):
            return int(np.argmin(scores)) if np.isfinite(scores).any() else None
        level = section.alpha if isinstance(section, ChanceSection) else 0.0
        return next((index for index, score in enumerate(scores) if score <= level), None)


def _require_enough(dataset: Dataset) -> None:
    if max(dataset.counts) < 2:
        raise InputError("ambiguity.radius: auto holds samples out, so some agent must have two or more.")


def _rough(config: Config, training: Dataset) -> Config:
    """The settings for one fold. It only ranks the radii, and has fewer samples to cluster."""
    ambiguity, algorithm = config.ambiguity, config.algorithm
    assert ambiguity
    if isinstance(ambiguity.clusters, int):
        most = min(training.counts) if config.method.distributed else sum(training.counts)
        ambiguity = ambiguity.model_copy(update={"clusters": min(ambiguity.clusters, most)})
    algorithm = algorithm.model_copy(update={"tolerance": max(algorithm.limits.tolerance, _ROUGH)})
    return config.model_copy(update={"ambiguity": ambiguity, "algorithm": algorithm})


def _with_effort(result: RunRecord, trials: list[RunRecord]) -> RunRecord:
    """The trials' rounds and messages crossed the same links, so they count."""
    runs, sent = [result, *trials], dict[tuple[int, int], int]()
    for sender, receiver, size in (link for run in runs for link in run.links):
        sent[sender, receiver] = sent.get((sender, receiver), 0) + size
    agents = [
        replace(own[0], messages_sent=sum(a.messages_sent for a in own), bytes_sent=sum(a.bytes_sent for a in own))
        for own in zip(*(run.agents for run in runs), strict=True)
    ]
    rounds, seconds = sum(run.rounds for run in runs), sum(run.seconds for run in runs)
    return replace(
        result, rounds=rounds, seconds=seconds, agents=agents, links=[(*link, size) for link, size in sent.items()]
    )
