"""Choosing the radius by cross-validation, and setting a model beside the plain fit and the constant one.

For each radius there is a fit for each fold, which leaves that fold out. Each sample then has one held-out loss:

    score(radius) = mean, or CVaR, over the samples i of  loss(x[radius, fold of i], sample i)

The last solve takes all the samples, at the radius with the lowest score. Under a constraint it is the least radius at
which that holds on the held-out samples. Only sums of the losses leave an agent.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..common import deadline
from ..common.arrays import Mask, finite_or_none
from ..oracles.wasserstein import LocalDro
from ..solvers.outcome import Status
from . import disclosure, held_out, pipeline, screening
from .config.ambiguity import AmbiguitySection
from .config.problem import ChanceSection, ConstrainedSection, DecisionSection, DroSection
from .config.schema import Config
from .data.dataset import Dataset
from .fold_fits import FoldFitter, HeldOut, Losses, Stage
from .instance import Inputs, Instance
from .one_vs_rest import one_vs_rest
from .runner import Callback
from .store import assembly
from .store.record import Phase, RunRecord, with_status

_GRID = (0.0, 0.003, 0.01, 0.03, 0.1, 0.3)
"""The radii tried, in units of the median standard deviation of the columns. While the last is best, more follow."""
_MAX_RADII = 10
_TIE = 1e-6
"""Scores within this share of each other are equal."""
_SEPARABLE = 1e-6
"""A log loss below this is that of linearly separable labels."""
_MATERIAL = 0.01
"""A difference between two models of less than this share of the loss counts as none."""
_SHARE_OF_TIME = 0.8
"""Of a time limit. The rest is left for the solve at the chosen radius."""
_ZERO_PASSED_OVER = (
    "A plane parts the labels of some folds, so the plain fit's weights grow without end. Radius 0 was passed over."
)
_LEAST_NORM = "With so few rows many plain fits are equally good. The table has the one of least norm."


def cross_validate(
    config: Config, inputs: Inputs[Dataset], example: Instance[LocalDro], callback: Callback
) -> RunRecord:
    """Score the radii on held-out samples, and solve at the best. A radius that is given is the only candidate.

    `example` is the instance at any radius.
    """
    callback.begin_stages(assembly.outline(config.method, example, Phase.CROSS_VALIDATION), example)
    findings = screening.screen(config, inputs, example)
    search = _RadiusSearch(config, inputs, example.unclustered, callback, findings.unscored)
    grid = search.first_grid()
    with deadline.limit(_SHARE_OF_TIME * deadline.seconds_left()):
        finished = search.score(grid) and search.score(search.finer_grid())
        best = search.best()
        radii = sorted(search.scores)
        closest = min(radii, key=search.scores.__getitem__, default=grid[len(grid) // 2])
        radius = closest if best is None else best
        comparison = search.compare_with_baselines(radius) if finished and config.fits_model else None

    # A resumed run may choose another radius, so a solve at a provisional one stores no progress.
    if config.has_auto_radius and not finished:
        callback = Callback()
    fits = search.by_radius[radius].fits if radius in search.by_radius else []
    inputs = replace(inputs, guess=np.mean(fits, axis=0) if fits else None)
    config_at_best = config.at_radius(radius)
    instance = pipeline.build(config_at_best, inputs)
    if instance.multiclass:
        record = one_vs_rest(config_at_best, inputs, instance, callback)
    else:
        record = pipeline.solve(config_at_best, instance, callback)

    record = findings.added_to(assembly.with_effort(record, search.fitter.records))
    warnings = disclosure.separability_notes(config, inputs.data, search.fitter.records)
    notes = [*record.notes, *(note for note in warnings if note not in record.notes)]
    if not finished:
        planned = max(len(grid), len(radii) + 1)
        notes.append(
            f"Cross-validation had scored {len(radii)} of {planned} radii when its time ran out. "
            "See algorithm.time_limit."
        )
        record = with_status(record, Status.TIME_LIMIT if record.status == Status.OPTIMAL else Status(record.status))
    elif best is None:
        notes.append("No radius passed the cross-validation, so this is the one that came closest.")
    scores = [finite_or_none(search.scores[each]) for each in radii]
    summary = {"radius": radius, "radii": radii, "scores": scores}
    if comparison:
        summary["held_out"] = comparison
    if comparison and findings.has_wild_target:
        notes.append("Until the target is mended, no radius gives a good model, and the scores mean little.")
    elif comparison:
        if search.excludes_zero:
            notes.append(_ZERO_PASSED_OVER)
        else:
            notes += [_LEAST_NORM] * search.has_least_norm_baseline
            notes += _against_plain(comparison, radius, was_chosen=len(radii) > 1)
        notes += _against_constant(comparison)
    return replace(record, notes=notes, cross_validation=summary)


class _RadiusSearch:
    """The radii that have been fitted and scored so far."""

    def __init__(
        self,
        config: Config,
        inputs: Inputs[Dataset],
        example: Instance[LocalDro],
        callback: Callback,
        unscored: Mapping[int, Mask],
    ) -> None:
        assert config.ambiguity
        self._config = config
        self._ambiguity = config.ambiguity
        self._dataset = inputs.data
        self._by_site = bool(inputs.folds and inputs.folds.by_site)
        self._example = example
        self._callback = callback
        radius = config.ambiguity.radius
        self._listed = config.ambiguity.radii if isinstance(radius, str) else [radius]
        self.fitter = FoldFitter(inputs, example, callback, unscored)
        self.has_least_norm_baseline = False
        self.by_radius: dict[float, HeldOut] = {}
        self.scores: dict[float, float] = {}

    def first_grid(self) -> list[float]:
        if self._listed:
            return sorted(self._listed)
        statistics, ball = self._example.statistics, self._example.problem.ball
        spreads = statistics.pooled.deviation / ball.units(statistics) * ball.movable
        if self._dataset.classes:
            spreads = spreads[:-1]
        scale = float(np.median(spreads[spreads > 0])) if spreads.any() else 1.0
        return [_two_digits(step * scale) for step in _GRID]

    def finer_grid(self) -> list[float]:
        """Halfway from the best radius to its neighbours, on a logarithmic scale."""
        best = self.best()
        if not (self._ambiguity.refine and best):
            return []
        radii = sorted(self.scores)
        position = radii.index(best)
        neighbours = [radius or best / 10 for radius in radii[max(position - 1, 0) : position + 2]]
        return sorted({_two_digits((best * radius) ** 0.5) for radius in neighbours if radius != best} - set(radii))

    def score(self, radii: list[float]) -> bool:
        """Score these, and append larger ones to the list while its largest is best. Says whether there was time."""
        for position, radius in enumerate(radii):
            found = self._held_out(radius, radii[position:])
            if found is None:
                return False
            self.scores[radius] = self._score(found.losses)
            if self._example.world.rank == 0:
                news = "was scored before resuming" if found.recalled else f"held-out score {self.scores[radius]:.6g}"
                self._callback.say(f"radius {radius:<9.3g} {news}")
            best = self.best()
            if best is not None and isinstance(self._config.problem, ConstrainedSection):
                break
            at_the_end = radius == max(*radii, *self.scores) and best in (None, radius)
            if at_the_end and not self._listed and len(self.scores) < _MAX_RADII:
                radii.append(_two_digits(3.2 * radius))
        return True

    def _held_out(self, radius: float, upcoming: Sequence[float] = ()) -> HeldOut | None:
        """None if time ran out. The `upcoming` radii may be fitted along with this one."""
        if radius not in self.by_radius:
            stages = [self._stage(each) for each in dict.fromkeys([radius, *upcoming]) if each not in self.by_radius]
            found = self.fitter.held_out(self._config, self._dataset, stages)
            if found is None:
                return None
            self.by_radius[radius] = found
        return self.by_radius[radius]

    def _stage(self, radius: float) -> Stage:
        """Each fold starts from its fit at the nearest positive radius."""
        fitted = [other for other, found in self.by_radius.items() if other and radius and found.fits]
        nearest = min(fitted, key=lambda other: abs(np.log(other / radius)), default=None)
        return Stage(f"radius-{radius}", radius, self.by_radius[nearest].fits if nearest else [])

    def _score(self, losses: Losses) -> float:
        """Over all held-out samples: the mean loss, its CVaR, or how often a chance constraint breaks."""
        model = self._example.model
        tail = model.terms.tails.item() if model else self._example.problem.tail
        if isinstance(self._config.problem, ChanceSection):
            losses = [np.where(np.isinf(local), local, local > 0) for local in losses]
            tail = None
        return held_out.risk_of(losses, self.fitter.weights, tail, self._example.allreduce.network_sum(held_out.ABOUT))

    @property
    def excludes_zero(self) -> bool:
        """With separable labels the plain logistic fit has no optimum, and is sure of itself everywhere."""
        if not (self._ambiguity.refine and self._example.problem.loss.gives_probabilities):
            return False
        separable = any(
            fit.objective is not None and fit.objective < _SEPARABLE and len(fit.names) > 1
            for fit in self.fitter.records
        )
        return separable and 0 in self.scores and len(self.scores) > 1

    def best(self) -> float | None:
        """The least radius with the lowest score, or at which a constraint holds on the held-out samples."""
        scores = {radius: score for radius, score in self.scores.items() if radius or not self.excludes_zero}
        section = self._config.problem
        if isinstance(section, ConstrainedSection):
            level = section.alpha if isinstance(section, ChanceSection) else 0.0
        else:
            level = min(scores.values(), default=np.inf)
            level += _TIE * abs(level)
        return min((radius for radius, score in scores.items() if score <= level < np.inf), default=None)

    def compare_with_baselines(self, radius: float) -> dict[str, Any] | None:
        """The held-out scores at this radius, at radius 0, and with no features. None if time ran out."""
        section = self._config.problem
        assert isinstance(section, DroSection)
        bare = self._config.changed(
            problem=section.changed(decision=DecisionSection()), ambiguity=AmbiguitySection(radius=0)
        )
        plain = self._held_out(0.0)
        constant = plain and self.fitter.held_out(bare, self._dataset.without_features(), [Stage("constant", 0.0, [])])
        if not (plain and constant):
            return None
        least_norm = self.fitter.least_norm_losses(plain.fits)
        self.has_least_norm_baseline = least_norm is not None
        robust = self.by_radius[radius].losses
        losses = {"robust": robust, "plain": least_norm or plain.losses, "constant": constant.losses}
        weights, allreduce = self.fitter.weights, self._example.allreduce
        scores = held_out.compare_models(losses, weights, section.tail, allreduce, self._dataset.sites)
        gives_probability = len(self._dataset.classes) == 2 and self._example.problem.loss.gives_probabilities
        if self._config.wants_intervals and gives_probability and scores["robust"] is not None:
            scores["calibration"], by_site = held_out.judge_classifier(
                robust,
                self.fitter.outcomes,
                weights,
                self.fitter.prior_shifts(),
                allreduce,
                self._example.first.min_rows,
            )
            for site, measures in zip(scores["sites"], by_site, strict=False):
                site |= measures
        loss = f"CVaR of the {section.loss.title}" if section.tail else section.loss.title
        return {"by": "sites" if self._by_site else "folds", "loss": loss, **scores}


def _two_digits(radius: float) -> float:
    return float(f"{radius:.2g}")


def _against_plain(scores: dict[str, Any], radius: float, was_chosen: bool) -> list[str]:
    """Whether the ball helped, in words. `was_chosen` says whether the radius was the best of several."""
    robust, plain = scores["robust"], scores["plain"]
    if robust is None:
        return []
    if not radius and was_chosen:
        verdict = "The plain fit is as good as any radius tried, so this is that fit."
    elif not radius:
        verdict = "This is the plain fit."
    elif plain is None:
        verdict = "The plain fit failed on the folds, so there is nothing to compare the robust model with."
    elif robust > (1 + _MATERIAL) * plain:
        verdict = "The plain fit does better on held-out rows. This radius pays only if the data shift."
    elif robust >= (1 - _MATERIAL) * plain:
        verdict = f"The plain fit is as good: on held-out rows their losses are within {_MATERIAL:.0%}."
    else:
        doubt = ", though that could be chance" if plain - robust < 2 * scores["standard_error"] else ""
        verdict = f"On held-out rows the robust model loses {1 - robust / plain:.1%} less than the plain fit{doubt}."
    return [verdict]


def _against_constant(scores: dict[str, Any]) -> list[str]:
    robust, constant = scores["robust"], scores["constant"]
    if robust is None or not constant or not robust >= (1 - _MATERIAL) * constant > 0:
        return []
    return [
        "Warning: on held-out rows the model does no better than a constant, so the features tell it next to nothing."
    ]
