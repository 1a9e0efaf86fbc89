"""`evaluate`: a fitted model's scores on a new table, in all and by group, and its stress test there.

It scores the model beside a baseline, the constant model that knows only the training targets.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...common import limits
from ...common.arrays import Array, Indices
from ...common.errors import InputError
from ...common.labels import merged_labels
from ...common.samples import Samples, dense, last_column
from ...oracles.tails import risks_of, sum_of_one, upper_tail_weights
from ...problems.losses.linear_models import class_scores, log_probabilities, predicted_classes, sample_losses
from ...problems.losses.loss import predictions
from .. import stress
from ..config.data import ReadingSection
from ..config.problem import ChanceSection
from ..data.dataset import ABSENT, class_indices
from ..data.tables import Cells
from ..store.model import FittedModel
from .calibration import Cases, auc, calibration_curve, calibration_in_the_large, calibration_line
from .new_table import EncodedTable
from .prediction import about_infeasible
from .scores import Evaluation, TermScore

_MAX_NUMBERED_GROUPS = 20
"""A column with more different numbers is cut at its quartiles."""


@dataclass(frozen=True)
class Questions:
    """What is asked beyond the usual scores."""

    by: str | int | None = None
    threshold: float | None = None
    radii: Sequence[float] = ()
    for_plots: bool = False


def evaluate(model: FittedModel, source: Any, options: ReadingSection, asked: Questions) -> Evaluation:
    """Scores on the complete rows. Each is a mean under the rows' weights."""
    _require_answerable(model, asked)
    encoded = EncodedTable(model, source, options, with_target=True, also=asked.by)
    weights = _row_weights(encoded)
    encoded.complete &= ~np.isnan(weights)
    encoded.remark_on_incomplete_rows("which the scores leave out")
    samples = encoded.samples[encoded.complete]
    weights, lines = weights[encoded.complete], encoded.table.lines[encoded.complete]
    if not weights.any():
        reason = " ".join(encoded.remarks[-1:])
        raise InputError(f"{encoded.table.source}: there are no complete rows to score. {reason}")

    found = _evaluate_rows(model, samples, weights, lines, asked.threshold)
    found = replace(found, remarks=encoded.remarks + found.remarks)
    if asked.by is not None:
        names, group_of_row = _groups(encoded.table.column_at(encoded.table.find(asked.by, "--by")))
        groups = {}
        for group, name in enumerate(names):
            rows = np.flatnonzero(group_of_row[encoded.complete] == group)
            if weights[rows].any():
                groups[name] = _evaluate_rows(model, samples[rows], weights[rows], lines[rows], asked.threshold)
        found = replace(found, groups=groups)
    if asked.radii:
        radii = sorted(set(map(float, asked.radii)))
        found = replace(
            found, stress=stress.on_table(model, samples, weights, lines, radii, asked.for_plots), radii=radii
        )
    return found


def _require_answerable(model: FittedModel, asked: Questions) -> None:
    for radius in asked.radii:
        if not 0 <= radius <= limits.MAGNITUDE:
            raise InputError(f"--radius: expected a number from 0 to {limits.MAGNITUDE:g}, but got {radius:g}.")
    if asked.radii and model.pieces:
        raise InputError(
            "--radius is not for a problem of kind model. Fix its variables by constraints, and sweep ambiguity.radius."
        )
    if asked.threshold is None:
        return
    if not (len(model.classes) == 2 and model.section.function.declared.gives_probabilities):
        raise InputError("--threshold is a probability, so it needs the logistic loss and two labels. Remove it.")
    if not 0 < asked.threshold < 1:
        raise InputError(f"--threshold: expected a probability between 0 and 1, but got {asked.threshold:g}.")


def _groups(cells: Cells) -> tuple[list[str], Indices]:
    """The groups' names, and the position of each row's. The last is for gaps."""
    if not cells.is_word.any() and len(np.unique(cells.values[cells.present])) > _MAX_NUMBERED_GROUPS:
        values = cells.values[cells.present]
        edges = np.unique(np.quantile(values, [0.25, 0.5, 0.75], method="lower"))
        positions = np.searchsorted(edges, cells.values)
        groups = (values[positions[cells.present] == group] for group in range(len(edges) + 1))
        levels = [f"{group.min():g} to {group.max():g}" if len(group) else "" for group in groups]
    else:
        levels = merged_labels(cells.labels[0], cells.has_codes)
        positions = cells.positions_in(levels)
    return [f"{cells.name}={level}" for level in [*levels, ABSENT]], np.where(cells.present, positions, len(levels))


def _evaluate_rows(
    model: FittedModel, samples: Samples, weights: Array, lines: Indices, threshold: float | None
) -> Evaluation:
    masses = weights / weights.sum()
    if model.pieces:
        return _evaluate_terms(model, samples, masses, lines)
    scores = {"samples": len(masses)} | _risk_scores(model, samples, masses)
    found = Evaluation({})
    if model.section.function.target == "number":
        found = Evaluation(_regression_scores(model, samples, masses))
    elif model.section.function.target == "label":
        found = _evaluate_classifier(model, samples[weights > 0], weights[weights > 0], threshold)
    return replace(found, scores={name: float(score) for name, score in (scores | found.scores).items()})


def _row_weights(encoded: EncodedTable) -> Array:
    """From the column that weighted the training rows, if the table has it."""
    name = encoded.encoding.weight
    if name is None or not encoded.table.has(name):
        return np.ones(len(encoded.table.lines))
    return encoded.table.column(name).weights()


def _evaluate_terms(model: FittedModel, samples: Samples, masses: Array, lines: Indices) -> Evaluation:
    """A model's terms under the distribution of the samples, and its objective with those in place of worst cases."""
    pieces = model.usable_pieces()
    values = pieces.values(dense(samples))
    is_infeasible = np.isinf(values) & (masses > 0)[:, None]
    tails = np.array([term["alpha"] for term in model.terms])
    risks = risks_of([(np.nan_to_num(values, posinf=0.0), masses)], tails, sum_of_one)
    risks[is_infeasible.any(axis=0)] = np.inf
    scores = {"samples": float(len(masses))}
    remarks = []
    if is_infeasible.any():
        scores["share infeasible"] = float(masses @ is_infeasible.any(axis=1))
        remarks += about_infeasible(lines[is_infeasible.any(axis=1)], "count as an infinite cost")
    if pieces.weights is None:
        remarks.append("The objective is not a weighted sum of its terms, so it is left out.")
    else:
        cost = float(pieces.fixed_cost + pieces.weights @ np.where(pieces.weights != 0, risks, 0.0))
        scores["objective"] = -cost if pieces.maximises else cost
    terms = []
    for term, risk, of_term in zip(model.terms, risks.tolist(), values.T, strict=True):
        share = None if term["limit"] is None else float(masses @ (of_term > term["limit"]))
        terms.append(TermScore(term["name"], risk, term["value"], term["limit"], share))
    return Evaluation(scores, remarks, terms=terms)


def _risk_scores(model: FittedModel, samples: Samples, masses: Array) -> dict[str, Any]:
    """Of the problem's loss or constraint: its mean, its CVaR, and how often it is violated."""
    section = model.section
    decision = section.decision.build(section.function.decision_names(model.columns), "problem.decision")
    loss = section.function.build(model.columns, decision)
    losses = sample_losses(loss, model.x, samples)
    scores: dict[str, Any] = {f"mean {section.function_key}": masses @ losses}
    if section.tail:
        (tail_masses,) = upper_tail_weights([losses], [masses], section.tail, sum_of_one)
        scores[f"CVaR at {section.tail:g}"] = tail_masses @ losses / tail_masses.sum()
    if isinstance(section, ChanceSection):
        scores["share violated"] = masses @ (losses > 0)
    return scores


def _regression_scores(model: FittedModel, samples: Samples, masses: Array) -> dict[str, Any]:
    truth = last_column(samples)
    test_mean = masses @ truth
    errors = truth - predictions(model.x, samples)
    scores: dict[str, Any] = {
        "root mean squared error": np.sqrt(masses @ errors**2),
        "mean absolute error": masses @ np.abs(errors),
        "mean error": masses @ errors,
    }
    if np.ptp(truth[masses > 0]):
        scores["R^2"] = 1 - masses @ errors**2 / (masses @ (truth - test_mean) ** 2)
    baseline = model.training["mean"][-1] if "mean" in model.training else test_mean
    baseline_errors = truth - baseline
    scores["baseline root mean squared error"] = np.sqrt(masses @ baseline_errors**2)
    scores["baseline mean absolute error"] = masses @ np.abs(baseline_errors)
    return scores


def _evaluate_classifier(model: FittedModel, samples: Samples, weights: Array, threshold: float | None) -> Evaluation:
    """The AUC is the mean of each label's against the rest. The calibration takes all those probabilities together."""
    masses, truth, count = weights / weights.sum(), class_indices(samples), len(model.classes)
    gives_probabilities = model.section.function.declared.gives_probabilities
    linear_scores = class_scores(model.x, samples)
    least_logit = 0.0 if threshold is None else np.log(threshold / (1 - threshold))
    predicted = predicted_classes(linear_scores - least_logit)
    counts = np.zeros((count, count))
    np.add.at(counts, (truth, predicted), weights)
    priors = np.array(model.training.get("shares", counts.sum(axis=1) / counts.sum()))

    scores: dict[str, Any] = {} if threshold is None else {"threshold": threshold}
    scores["accuracy"] = masses @ (predicted == truth)
    if count == 2:
        scores |= _rates(counts)
    logits = _logits(linear_scores) if gives_probabilities and count > 2 else linear_scores
    outcomes = truth[:, None] == (np.arange(count) if count > 2 else [1])
    by_label = [Cases(*columns, masses) for columns in zip(logits.T, outcomes.T, strict=True)]
    if areas := [auc(cases) for cases in by_label if cases.has_both_outcomes]:
        scores["AUC"] = np.mean(areas)
    curve = None
    if gives_probabilities:
        cases = Cases(logits.ravel(), outcomes.ravel(), np.repeat(masses, len(by_label)))
        scores["log loss"] = -masses @ log_probabilities(linear_scores)[np.arange(len(truth)), truth]
        scores["Brier score"] = cases.masses @ (cases.probabilities - cases.outcomes) ** 2
        scores |= _calibration_scores(cases, count)
        curve = calibration_curve(cases)
    scores["baseline accuracy"] = masses @ (truth == (priors.argmax() if threshold is None else priors[1] > threshold))
    if gives_probabilities:
        scores["baseline log loss"] = -masses @ np.log(np.maximum(priors[truth], 1e-300))
        scores["baseline Brier score"] = masses @ np.square(priors[-len(by_label) :] - outcomes).sum(axis=1)
    rows = (dict(zip(model.classes, row, strict=True)) for row in counts.tolist())
    return Evaluation(scores, confusion=dict(zip(model.classes, rows, strict=True)), calibration_curve=curve)


def _logits(linear_scores: Array) -> Array:
    """Of each of several labels: log p - log(the sum of the others' p)."""
    logarithms = log_probabilities(linear_scores)
    others = [np.logaddexp.reduce(np.delete(logarithms, k, axis=1), axis=1) for k in range(logarithms.shape[1])]
    return logarithms - np.transpose(others)


def _rates(counts: Array) -> dict[str, float]:
    """From the confusion table of two labels. A rate among no rows is left out."""
    (true_negative, false_positive), (false_negative, true_positive) = counts.tolist()
    right_and_wrong = {
        "sensitivity": (true_positive, false_negative),
        "specificity": (true_negative, false_positive),
        "positive predictive value": (true_positive, false_positive),
        "negative predictive value": (true_negative, false_negative),
    }
    return {name: right / (right + wrong) for name, (right, wrong) in right_and_wrong.items() if right + wrong}


def _calibration_scores(cases: Cases, labels: int) -> dict[str, float]:
    """Over more than two labels the probabilities add up to one, so their mean tells nothing."""
    scores = {}
    if labels == 2:
        scores = {"mean predicted": cases.mean(cases.probabilities), "share observed": cases.mean(cases.outcomes)}
    if line := calibration_line([cases]):
        scores["calibration slope"], scores["calibration intercept"] = line
    if labels == 2 and (shift := calibration_in_the_large(cases)) is not None:
        scores["calibration in the large"] = shift
    return scores
