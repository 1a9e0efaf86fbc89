"""Choosing the radius by cross-validation, and setting a model beside the plain fit and the constant one."""

from dataclasses import replace
from typing import Any

import numpy as np

from ...common import deadline
from ...common.arrays import Array
from ...problems.losses.linear_models import Logistic
from ...solvers.outcome import Status
from ..config.ambiguity import AmbiguitySection
from ..config.problem import ChanceSection, ConstrainedSection, DecisionSection, DroSection
from ..config.schema import Config
from ..store.live import Monitor
from ..store.record import Phase, RunRecord, with_status
from . import comparison, disclosure, models
from .job import with_effort
from .sampled import Holding
from .validation import Losses, Validation

_STEPS = (0.0, 0.003, 0.01, 0.03, 0.1, 0.3)
"""The radii tried, in units of the median standard deviation of the columns. While the last is best, more follow."""
_MOST_RADII = 10
_TIE, _PARTED = 1e-6, 1e-6
"""Scores within this share of each other are equal; and a log loss below this is that of labels which a plane parts."""
_SHARE_OF_TIME = 0.8
"""Of a time limit. The rest is left for the solve at the chosen radius."""
_NOT_ZERO = (
    "A plane parts the labels of some folds, so the plain fit's weights grow without end. Radius 0 was passed over."
)


def at_radius(config: Config, radius: float) -> Config:
    assert config.ambiguity
    return config.changed(ambiguity=config.ambiguity.changed(radius=radius, radii=None))


class RadiusJob:
    """A radius that is given is the only candidate."""

    def __init__(self, config: Config, holding: Holding) -> None:
        assert config.ambiguity
        self.config, self.holding, self._validation = config, holding, Validation(config, holding)
        given = None if config.ambiguity.radius == "auto" else config.ambiguity.radius
        self._example = models.last_part(at_radius(config, 1.0 if given is None else given), holding)
        """The job at some radius, which shows that the input is good."""
        self._listed = config.ambiguity.radii if given is None else [given]
        self._given, self._pool, self.notes = given is not None, self._example.plain, self._example.notes
        self._scores: dict[float, float] = {}
        self._losses: dict[float, Losses] = {}
        self._fits: dict[float, list[Array]] = {}
        """By radius, for each fold."""

    def describe(self) -> list[tuple[str, str]]:
        def chosen(ball: str) -> str:
            return ball if self._given else f"radius by cross-validation,{ball.partition(',')[2]}"

        return [(label, chosen(text) if label == "ball" else text) for label, text in self._example.describe()]

    def run(self, monitor: Monitor) -> RunRecord:
        models.begin_stages(monitor, self._example, self.holding.dataset, Phase.CROSS_VALIDATION)
        wanted = sorted(self._listed or self._candidates())
        with deadline.limit(_SHARE_OF_TIME * deadline.seconds_left()):
            finished = self._try(wanted, monitor) and self._try(self._finer(), monitor)
            radii, best = sorted(self._scores), self._best()
            closest = min(radii, key=self._scores.__getitem__, default=wanted[len(wanted) // 2])
            radius, scores = closest if best is None else best, [self._scores[own] for own in radii]
            held_out = self._compared(radius, monitor) if finished and models.is_model(self.config) else None
        job = models.job_for(at_radius(self.config, radius), self.holding, next(iter(self._fits.get(radius, [])), None))
        # A resumed run may choose another radius, so a solve at a provisional one stores no progress.
        result = with_effort(job.run(monitor if finished or self._given else Monitor()), self._validation.trials)
        separated = disclosure.separation(self.config, self.holding.dataset, self._validation.trials)
        result = replace(result, notes=[*result.notes, *(note for note in separated if note not in result.notes)])
        if not finished:
            planned = max(len(wanted), len(scores) + 1)
            note = f"Cross-validation had scored {len(scores)} of {planned} radii when its time ran out."
            status = Status.TIME_LIMIT if result.status == Status.OPTIMAL else Status(result.status)
            result = with_status(result, status, f"{note} See algorithm.time_limit.")
        elif best is None:
            note = "No radius passed the cross-validation, so this is the one that came closest."
            result = replace(result, notes=[*result.notes, note])
        chosen = {
            "radius": radius,
            "radii": radii,
            "scores": [s if np.isfinite(s) else None for s in scores],
        }
        if not held_out:
            return replace(result, cross_validation=chosen)
        notes = [
            *result.notes,
            *[_NOT_ZERO] * self._shuns_zero,
            *comparison.verdicts(held_out, radius, tried=len(scores) > 1),
        ]
        return replace(result, notes=notes, cross_validation=chosen | {"held_out": held_out})

    def _try(self, radii: list[float], monitor: Monitor) -> bool:
        """Score these, and larger ones while the largest is best. Says whether there was time."""
        for radius in radii:
            if (losses := self._held_out(radius, monitor)) is None:
                return False
            self._scores[radius] = self._score(losses)
            if self.holding.world.rank == 0:
                recalled = _stage(radius) in self._validation.recalled
                news = "was scored before resuming" if recalled else f"held-out score {self._scores[radius]:.6g}"
                monitor.say(f"radius {radius:<9.3g} {news}")
            if (best := self._best()) is not None and isinstance(self.config.problem, ConstrainedSection):
                break
            at_the_end = radius == max(*radii, *self._scores) and best in (None, radius)
            if at_the_end and not self._listed and len(self._scores) < _MOST_RADII:
                radii.append(float(f"{3.2 * radius:.2g}"))
        return True

    def _finer(self) -> list[float]:
        """Halfway from the best radius to its neighbours, on a logarithmic scale."""
        if not (self.config.ambiguity and self.config.ambiguity.refine and (best := self._best())):
            return []
        radii = sorted(self._scores)
        neighbours = (own or best / 10 for own in radii[max(radii.index(best) - 1, 0) : radii.index(best) + 2])
        return sorted({float(f"{(best * own) ** 0.5:.2g}") for own in neighbours if own != best} - set(radii))

    def _candidates(self) -> list[float]:
        census, ball = self._pool.census, self._pool.problem.ball
        spreads = census.pooled.deviation / ball.units(census) * ball.movable
        spreads = spreads[:-1] if self.holding.dataset.classes else spreads
        scale = float(np.median(spreads[spreads > 0])) if spreads.any() else 1.0
        return [float(f"{step * scale:.2g}") for step in _STEPS]

    def _held_out(self, radius: float, monitor: Monitor) -> Losses | None:
        """Each fold starts from its fit at the radius before. None if time ran out."""
        if radius not in self._losses:
            guesses = next((fits for own, fits in reversed(self._fits.items()) if own and radius), [])
            config, loss = at_radius(self.config, radius), self._pool.problem.loss
            found = self._validation.try_out(_stage(radius), monitor, config, self.holding.dataset, loss, guesses)
            if not found:
                return None
            self._losses[radius], self._fits[radius] = found
        return self._losses[radius]

    def _score(self, losses: Losses) -> float:
        """Over all held-out samples: the mean loss, that of its tail, or how often a chance constraint breaks."""
        tail = self._pool.problem.tail
        if isinstance(self.config.problem, ChanceSection):
            losses, tail = [np.where(np.isinf(own), own, own > 0) for own in losses], None
        return comparison.risk_of(
            losses, self._validation.weights, tail, self.holding.totals.network_sum(comparison.ABOUT)
        )

    @property
    def _shuns_zero(self) -> bool:
        """Where a plane parts the labels, the plain logistic fit has no optimum, and is sure of itself everywhere."""
        ambiguity, logistic = self.config.ambiguity, isinstance(self._pool.problem.loss, Logistic)
        parted = any(
            trial.objective is not None and trial.objective < _PARTED and len(trial.names) > 1
            for trial in self._validation.trials
        )
        return bool(
            ambiguity and ambiguity.refine and logistic and parted and 0 in self._scores and len(self._scores) > 1
        )

    def _best(self) -> float | None:
        """The least radius with the lowest score, or at which a constraint holds on the held-out samples."""
        scores = {radius: score for radius, score in self._scores.items() if radius or not self._shuns_zero}
        if isinstance(section := self.config.problem, ConstrainedSection):
            level = section.alpha if isinstance(section, ChanceSection) else 0.0
        else:
            level = min(scores.values(), default=np.inf)
            level += _TIE * abs(level)
        return min((radius for radius, score in scores.items() if score <= level < np.inf), default=None)

    def _compared(self, radius: float, monitor: Monitor) -> dict[str, Any] | None:
        problem, dataset, validation = self._pool.problem, self.holding.dataset, self._validation
        unconstrained = self.config.problem.changed(decision=DecisionSection())
        bare = self.config.changed(problem=unconstrained, ambiguity=AmbiguitySection(radius=0))
        if not (plain := self._held_out(0.0, monitor)):
            return None
        if not (constant := validation.try_out("constant", monitor, bare, dataset.without_features(), problem.loss)):
            return None
        losses = {"robust": self._losses[radius], "plain": plain, "constant": constant[0]}
        scores = comparison.compare(losses, validation.weights, problem.tail, self.holding.totals, dataset.sites)
        return {"by": "sites" if validation.by_site else "folds", "loss": _name_of(self.config), **scores}


def _stage(radius: float) -> str:
    return f"radius-{radius}"


def _name_of(config: Config) -> str:
    section = config.problem
    assert isinstance(section, DroSection)
    name = "log loss" if section.loss.name == "logistic" else f"{section.loss.name} loss"
    return f"CVaR of the {name}" if section.tail else name
