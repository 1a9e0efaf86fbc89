"""The stress test: the proven worst-case loss of a fixed decision, as the ball around some rows grows.

Where robustness is a penalty (see problems/penalised.py), it follows from the mean loss and from t, the dual norm of
the weights times their columns' scales:

    worst case  =  mean loss + radius L t,      or for the squared loss at order 2      (root of mean loss + radius t)^2

So one sum gives the whole curve. Any other ball takes a search for each radius, whose dual gives the upper bound.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any, Protocol, Self

import numpy as np

from ..common import limits
from ..common.arrays import Array, Indices, finite_or_none
from ..common.errors import InputError
from ..common.samples import Samples, dense, with_last_column
from ..common.text import listed
from ..oracles.choice import strata_of, why_no_oracle
from ..oracles.distribution import worst_distribution
from ..oracles.tails import sum_of_one
from ..oracles.wasserstein import DroProgram, LocalDro
from ..problems.ambiguity import DroProblem, Hull
from ..problems.losses.linear_models import against_the_rest, sample_losses
from ..problems.penalised import has_limits, penalised_form, score_coefficients, with_radius
from .certify import worst_case_cost
from .config import user_code
from .data.dataset import Dataset
from .instance import Instance
from .store.model import FittedModel

_CLOSED_FORM_POINTS, _SEARCHED_POINTS = 41, 7
_ACCURACY = 1e-6
"""Of a search, as a fraction of the mean size of the losses."""
_ROUNDING = 1e-12
"""The relative margin for the error in adding up the losses."""
_MAX_MOVES = 12


class _Curve(Protocol):
    is_proven: bool

    def worst_case(self, radius: float) -> float: ...

    def moves(self, radius: float) -> Array:
        """How far the worst shift moves a row in each column: on average, or at order 2 in root mean square.

        For a label it is the share of the rows in which that flips.
        """
        ...


@dataclass
class _ClosedForm:
    problem: DroProblem
    """Its ball has a scale for each column."""
    models: Array
    """A row for each label that is fitted against the rest, or just one."""
    mean_loss: float
    is_proven: bool = True

    @classmethod
    def of(cls, problem: DroProblem, x: Array, mean_loss: float, magnitudes: Array) -> Self:
        """The loss gets a margin for its rounding at rows of these sizes."""
        models = x.reshape(-1, problem.decision.size)
        margin = max(problem.loss.rounding_error(model, magnitudes, mean_loss) for model in models)
        return cls(problem, models, mean_loss + margin)

    @property
    def _slopes(self) -> Array:
        """Of each model's score, for a move of one scale in each column."""
        assert self.problem.ball.scales is not None
        return score_coefficients(self.problem.loss, self.models) * self.problem.ball.scales

    def worst_case(self, radius: float) -> float:
        form = penalised_form(with_radius(self.problem, radius or 1.0))
        assert form
        t = np.linalg.norm(self._slopes, self.problem.ball.dual_norm, axis=1).mean()
        penalty = form.penalty * t * bool(radius)
        value = (self.mean_loss**0.5 + penalty) ** 2 if form.under_root else self.mean_loss + penalty
        return float(value + _ROUNDING * (abs(self.mean_loss) + abs(value)))

    def moves(self, radius: float) -> Array:
        ball = self.problem.ball
        assert ball.scales is not None
        steps = np.mean([np.abs(ball.steepest_step(slopes)) for slopes in self._slopes], axis=0)
        signs = 1.0 if self.problem.loss.predicts else np.sign(self._slopes[0])
        return radius * signs * steps * ball.scales


def _has_closed_form(problem: DroProblem) -> bool:
    form = penalised_form(with_radius(problem, 1.0))
    return bool(form and not form.has_free_norm and not has_limits(problem.ball))


def _table_for_each_label(samples: Array, labels: int) -> list[Array]:
    return [with_last_column(samples, against_the_rest(samples[:, -1], label)) for label in range(labels)]


class _Searched:
    def __init__(self, problem: DroProblem, x: Array, samples: Array, weights: Array, scale: float) -> None:
        """No weight is below one."""
        self._problem = problem
        self._models = x.reshape(-1, problem.decision.size)
        self._tables = _table_for_each_label(samples, len(self._models)) if len(self._models) > 1 else [samples]
        self._weights = weights
        self._accuracy = _ACCURACY * (scale or 1.0)
        self.is_proven = True
        self._searches = lru_cache(maxsize=len(self._models))(self._search)
        """The moves are asked for at the last radius, whose searches are kept."""

    def _search(self, radius: float, model: int) -> tuple[DroProgram, Array, float]:
        problem, table = with_radius(self._problem, radius), self._tables[model]
        if problem.ball.support is Hull.PER_LABEL and not np.ptp(table[:, -1]):  # A label without rows has no hull.
            problem = replace(problem, ball=replace(problem.ball, support=Hull.ALL))
        local = LocalDro(problem, table, weights=self._weights)
        program = local.program(local.summary(), as_given=True)
        self.is_proven &= program.certified
        y = program.scaling.start.copy()
        y[: self._models.shape[1]] = self._models[model]
        return program, *worst_case_cost([program], y, self._accuracy, sum_of_one)

    def worst_case(self, radius: float) -> float:
        return float(np.mean([self._searches(radius, model)[2] for model in range(len(self._models))]))

    def moves(self, radius: float) -> Array:
        ball = self._problem.ball
        power = 2 if ball.order == 2 else 1
        sizes, means = [], []
        for model, x in enumerate(self._models):
            program, y, _ = self._searches(radius, model)
            problem, statistics, atoms = program.coordinates.problem, program.coordinates.statistics, program.atoms
            price = float(y[-1]) if problem.ball.has_budget else 0.0
            (plan,), _ = worst_distribution(problem, statistics, [atoms], x, price, self._accuracy, sum_of_one)
            steps = plan.points - atoms.points[plan.sources]
            sizes.append((plan.masses @ np.abs(steps) ** power) ** (1 / power))
            if problem.loss.labels:
                sizes[-1][-1] = plan.masses @ (steps[:, -1] != 0)
            means.append(plan.masses @ steps)
        return np.mean(sizes, axis=0) * (1.0 if self._problem.loss.predicts else np.sign(means[0]))


def on_table(
    model: FittedModel, samples: Samples, weights: Array, lines: Indices, radii: Sequence[float], in_detail: bool
) -> dict[str, Any]:
    """As `stress` in result.json, with these radii among its own. `in_detail` adds enough others for a plot."""
    is_used = weights > 0
    if weights.max() > limits.WEIGHT_RATIO * weights[is_used].min():
        raise InputError(f"--radius: set to zero the weights that are {limits.WEIGHT_RATIO:g} times below the largest.")
    samples, lines, weights = samples[is_used], lines[is_used], weights[is_used] / weights[is_used].min()
    problem = _problem_of(model)
    _require_in_ball(problem, samples, lines, len(model.classes) > 2)
    if model.section.is_custom:
        with user_code.as_input_error(f"problem.{model.section.function_key}"):
            problem.loss.validate(problem.decision, samples)
    magnitudes = dense(abs(samples).max(axis=0)).ravel()
    curves: dict[str, _Curve] = {}
    for name, x in {"robust": model.x, "plain": model.plain}.items():
        if x is None:
            continue
        losses = sample_losses(problem.loss, x, samples)
        if _has_closed_form(problem):
            curves[name] = _ClosedForm.of(problem, x, float(np.average(losses, weights=weights)), magnitudes)
        else:
            curves[name] = _Searched(problem, x, dense(samples), weights, float(np.abs(losses).mean()))
    points = _CLOSED_FORM_POINTS if _has_closed_form(problem) else _SEARCHED_POINTS if in_detail else 1
    all_radii = np.union1d(radii, np.linspace(0, max(radii), points))
    return _report(problem, curves, model.x, model.columns, model.classes, all_radii)


def _problem_of(model: FittedModel) -> DroProblem:
    if model.ambiguity is None or model.scales is None:
        raise InputError(
            "--radius: this model was stored without its ball. Export it again from its run folder, or run that "
            "folder's config.yaml again."
        )
    section, columns = model.section, model.columns
    ball = model.ambiguity.build(columns, model.classes[:2], False, lambda *_: [])
    decision = section.decision.build(section.function.decision_names(columns), "problem.decision")
    loss = section.function.build(columns, decision)
    if ball.split:  # That set lies within the ball of order 1.
        ball = replace(ball, order=1, split=False)
    problem = DroProblem(loss, decision, replace(ball, scales=model.scales, radius=1.0), section.tail)
    if reason := why_no_oracle(problem, len(columns)):
        raise InputError(f"--radius needs a run with another ball. {reason}")
    return problem


def _require_in_ball(problem: DroProblem, samples: Samples, lines: Indices, is_multiclass: bool) -> None:
    ball = problem.ball
    is_outside = (dense(samples[:, list(ball.integer)]) % 1 != 0).any(axis=1)
    if not isinstance(ball.support, Hull) and has_limits(ball):
        points = dense(samples)
        for table in _table_for_each_label(points, int(points[:, -1].max()) + 2) if is_multiclass else [points]:
            for support, rows in zip(ball.support, strata_of(problem.loss, table), strict=True):
                is_outside[rows] |= ~support.contains(table[rows], 1e-9)
    if is_outside.any():
        rows = listed(list(map(str, lines[is_outside])))
        raise InputError(f"--radius: the run's support does not hold row {rows}. Leave those out, or widen it.")


def on_training_rows(
    instance: Instance[LocalDro], dataset: Dataset, models: Mapping[str, Array], radius: float
) -> dict[str, Any] | None:
    """Up to twice the radius of the fit. None unless there is a closed form. Every rank must ask."""
    statistics, ball = instance.statistics, instance.problem.ball
    moments, units = statistics.pooled, ball.units(statistics)
    problem = replace(instance.problem, ball=replace(ball, scales=units * ball.movable))
    if not _has_closed_form(problem):
        return None
    blocks = dataset.blocks.values()
    local = [[block.masses @ sample_losses(problem.loss, x, block.values) for x in models.values()] for block in blocks]
    means = instance.allreduce.sum("the losses of the robust and the plain model", local) / moments.count
    curves: dict[str, _Curve] = {
        name: _ClosedForm.of(problem, x, mean, moments.magnitude)
        for (name, x), mean in zip(models.items(), means.tolist(), strict=True)
    }
    largest = 2 * radius or float((moments.deviation / units)[:-1].max(initial=0.0)) / 10 or 1.0
    radii = np.linspace(0, largest, _CLOSED_FORM_POINTS)
    return _report(problem, curves, models["robust"], dataset.columns, dataset.classes, radii)


def _report(
    problem: DroProblem, curves: Mapping[str, _Curve], x: Array, names: list[str], classes: list[str], radii: Array
) -> dict[str, Any]:
    ball, loss = problem.ball, problem.loss
    assert ball.scales is not None
    values = {name: np.array([curve.worst_case(radius) for radius in radii.tolist()]) for name, curve in curves.items()}
    moves = np.zeros(len(names))
    if radii[-1] and np.isfinite(values["robust"][-1]):
        moves = curves["robust"].moves(float(radii[-1]))
    flipped = 0.0
    if loss.labels:
        flipped, moves[-1] = float(moves[-1]), 0.0
    if loss.predicts and len(classes) <= 2:
        moves *= np.append(np.sign(x[:-1]), -1.0)
    distances = np.divide(np.abs(moves), ball.scales, np.zeros(len(moves)), where=ball.scales > 0)
    largest = [k for k in np.argsort(-distances, kind="stable")[:_MAX_MOVES] if distances[k] > 1e-6 * distances.max()]
    return {
        "ball": _describe(problem, classes),
        "radii": radii.tolist(),
        **{name: list(map(finite_or_none, worst.tolist())) for name, worst in values.items()},
        "proven": all(curve.is_proven for curve in curves.values()),
        "crossing": _crossing(radii, values, loss.is_square) if "plain" in values else None,
        "shift": {names[k]: float(moves[k]) for k in largest},
        "distances": distances[largest].tolist(),
        "flipped": flipped,
        "directions": _directions(problem, classes),
    }


def _describe(problem: DroProblem, classes: list[str]) -> str:
    ball = problem.ball
    support = "the hull of these rows" if isinstance(ball.support, Hull) else "as set" if has_limits(ball) else "none"
    measure = f", for the CVaR at {problem.tail:g}" if problem.tail else ""
    measure += ", for the mean loss of each label against the rest" * (len(classes) > 2)
    return f"order {ball.order:g}, norm {ball.norm:g}, support {support}, in the run's scales{measure}"


def _directions(problem: DroProblem, classes: list[str]) -> str:
    if len(classes) > 2:
        return "These are sizes: each label's model has a worst shift of its own."
    if classes:
        return f"That is for the label {classes[0]}. Rows of {classes[1]} move the other way."
    return "That is for rows predicted too high. The others move the other way." if problem.loss.predicts else ""


def _crossing(radii: Array, values: Mapping[str, Array], by_roots: bool) -> float | None:
    """The radius from which the robust model's worst case stays below the plain fit's, if it ends up there.

    Between two radii it is interpolated, which for a closed form is exact.
    """
    robust, plain = (np.sqrt(values[name]) if by_roots else values[name] for name in ("robust", "plain"))
    if not np.isfinite([robust, plain]).all():
        return None
    gains = plain - robust
    if not gains[-1] > 10 * _ACCURACY * abs(plain[-1]):
        return None
    if (gains >= 0).all():
        return 0.0
    last = np.flatnonzero(gains < 0)[-1]
    return float(np.interp(0.0, gains[last : last + 2], radii[last : last + 2]))
