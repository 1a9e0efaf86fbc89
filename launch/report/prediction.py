"""A fitted model applied to a new table: `predict` and `evaluate`.

Both encode the table as the training data was, and return remarks on whatever may make the answer less reliable.
`evaluate` scores the model beside a baseline, the constant model that knows only the training targets.
"""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from ...common.arrays import Array
from ...common.errors import InputError
from ...common.labels import are_codes, is_code
from ...common.samples import (
    Samples,
    dense,
    dense_batches,
    is_sparse,
    last_column,
)
from ...common.text import aligned, counted, listed, tabulated
from ...oracles.tails import risks_of, sum_of_one, upper_tail_weights
from ...problems.losses.linear_models import class_scores, log_probabilities, predicted_classes, sample_losses
from ...problems.losses.loss import predictions
from ..config.data import ReadingSection
from ..config.problem import ChanceSection
from ..data.dataset import class_indices
from ..store.model import FittedModel
from .new_table import EncodedTable


class Predictions(NamedTuple):
    predicted: np.ndarray
    """A row that lacks a value gets NaN, or None for a label."""
    columns: list[tuple[str, Any]]
    """The output table, as pairs of a name and a column."""
    remarks: list[str]


def predict(model: FittedModel, source: Any, options: ReadingSection) -> Predictions:
    """A linear model's prediction, or the second-stage decisions, for every row of the table, complete or not."""
    encoded = EncodedTable(model, source, options, with_target=False)
    encoded.remark_on_incomplete_rows("which got no prediction")
    table = encoded.table
    lines = np.union1d(table.lines, np.array(table.empty_rows, dtype=int))
    is_complete = np.isin(lines, table.lines[encoded.complete])

    def on_every_line(values: np.ndarray) -> np.ndarray:
        if is_complete.all():
            return values
        padded = np.full(len(lines), None)
        padded[is_complete] = values.tolist()
        return padded

    if model.pieces:
        decisions = np.full((len(lines), len(model.pieces.second_stage_names)), np.nan)
        decisions[is_complete] = model.pieces.second_stage_decisions(dense(encoded.samples[encoded.complete]))
        encoded.remarks += _about_infeasible(lines[is_complete & np.isnan(decisions).any(axis=1)], "got no decision")
        cells = np.where(np.isnan(decisions), None, decisions).T  # pyright: ignore
        columns = [*_key_columns(encoded, lines), *zip(model.pieces.second_stage_names, cells, strict=True)]
        return Predictions(decisions, columns, encoded.remarks)

    scores = class_scores(model.x, encoded.samples[encoded.complete])
    if model.classes:
        predicted = on_every_line(_typed_labels(model.classes)[predicted_classes(scores)])
        details = [(name, on_every_line(values)) for name, values in _classifier_columns(model, scores)]
    else:
        predicted = on_every_line(scores[:, 0])
        details = []
    columns = [*_key_columns(encoded, lines), (model.columns[-1], predicted), *details]
    return Predictions(predicted if model.classes else predicted.astype(float), columns, encoded.remarks)


def _about_infeasible(lines: np.ndarray, consequence: str) -> list[str]:
    rows = f"{counted(len(lines), 'row')}, which {consequence}: row {listed(list(map(str, lines)))}"
    return [f"The second stage is infeasible in {rows}."] if len(lines) else []


def _classifier_columns(model: FittedModel, scores: Array) -> Iterator[tuple[str, Array]]:
    """With two classes, the score and probability are the second class's. With more, the predicted class's."""
    yield "score", scores.max(axis=1)
    if not model.section.function.declared.gives_probabilities:
        return
    probabilities = np.exp(log_probabilities(scores))
    if len(model.classes) == 2:
        yield "probability", probabilities[:, 1]
        return
    yield "probability", probabilities.max(axis=1)
    for label, column in zip(model.classes, probabilities.T, strict=True):
        yield f"probability of {label}", column


def _key_columns(encoded: EncodedTable, lines: np.ndarray) -> list[tuple[str, Any]]:
    """Each row's line, and its id if the model has one."""
    name = encoded.encoding.id
    if name is None or not encoded.table.has(name):
        return [("row", lines)]
    cells = encoded.table.column(name)
    codes, typed = cells.typed
    ids = {line: typed[code] for line, code in zip(cells.lines.tolist(), codes.tolist(), strict=True) if code >= 0}
    return [("row", lines), (name, [ids.get(line) for line in lines.tolist()])]


def _typed_labels(classes: list[str]) -> np.ndarray:
    """As numbers, if that is what they were. Codes such as 042 stay words."""
    for kind in () if any(map(is_code, classes)) or are_codes(classes) else (int, float):
        with suppress(ValueError):
            return np.array(list(map(kind, classes)))
    return np.array(classes)


class TermScore(NamedTuple):
    """One of a model's risk terms on new samples."""

    name: str
    risk: float
    worst_case: float | None
    limit: float | None
    share: float | None
    """Of the samples, that over the limit."""


class Evaluation(NamedTuple):
    scores: dict[str, float]
    confusion: dict[str, dict[str, float]]
    """From each true label to the rows that got each prediction."""
    remarks: list[str]
    terms: Sequence[TermScore] = ()

    def as_numbers(self) -> dict[str, float]:
        cells = {f"{true} predicted as {label}": n for true, row in self.confusion.items() for label, n in row.items()}
        for term in self.terms:
            cells[term.name] = term.risk
            if term.share is not None:
                cells[f"{term.name}, share over its limit"] = term.share
        return self.scores | cells

    def as_text(self) -> str:
        text = aligned((name, f"{score:.7g}") for name, score in self.scores.items())
        if self.terms:
            heading = ["term", "on these samples", "worst case", "limit", "share over it"]
            rows = [[name, *("-" if each is None else f"{each:.6g}" for each in rest)] for name, *rest in self.terms]
            return f"{text}\n\n{tabulated([heading, *rows])}"
        if not self.confusion:
            return text
        heading = ["confusion", *(f"predicted {label}" for label in self.confusion)]
        rows = [[f"true {true}", *(f"{count:.7g}" for count in row.values())] for true, row in self.confusion.items()]
        return f"{text}\n\n{tabulated([heading, *rows])}"


def evaluate(model: FittedModel, source: Any, options: ReadingSection) -> Evaluation:
    """Scores on the complete rows. Each is a mean under `masses`, the rows' weights scaled to add up to one."""
    encoded = EncodedTable(model, source, options, with_target=True)
    weights = _row_weights(encoded)
    encoded.complete &= ~np.isnan(weights)
    encoded.remark_on_incomplete_rows("which the scores leave out")
    samples = encoded.samples[encoded.complete]
    weights = weights[encoded.complete]
    if not weights.any():
        reason = " ".join(encoded.remarks[-1:])
        raise InputError(f"{encoded.table.source}: there are no complete rows to score. {reason}")
    masses = weights / weights.sum()

    if model.pieces:
        return _evaluate_terms(model, samples, masses, encoded.table.lines[encoded.complete], encoded.remarks)
    scores = {"samples": len(masses)} | _risk_scores(model, samples, masses)
    confusion = {}
    if model.section.function.target == "number":
        scores |= _regression_scores(model, samples, masses)
    elif model.section.function.target == "label":
        truth = class_indices(samples)
        linear_scores = class_scores(model.x, samples)
        counts = np.zeros((len(model.classes), len(model.classes)))
        np.add.at(counts, (truth, predicted_classes(linear_scores)), weights)
        priors = np.array(model.training.get("shares", counts.sum(axis=1) / counts.sum()))
        scores |= _classification_scores(model, linear_scores, truth, masses, priors)
        for label, row in zip(model.classes, counts.tolist(), strict=True):
            confusion[label] = dict(zip(model.classes, row, strict=True))
    return Evaluation({name: float(score) for name, score in scores.items()}, confusion, encoded.remarks)


def _row_weights(encoded: EncodedTable) -> Array:
    """From the column that weighted the training rows, if the table has it."""
    name = encoded.encoding.weight
    if name is None or not encoded.table.has(name):
        return np.ones(len(encoded.table.lines))
    return encoded.table.column(name).weights()


def _evaluate_terms(
    model: FittedModel, samples: Samples, masses: Array, lines: np.ndarray, remarks: list[str]
) -> Evaluation:
    """A model's terms under the distribution of the samples, and its objective with those in place of worst cases."""
    pieces = model.usable_pieces()
    values = pieces.values(dense(samples))
    is_infeasible = np.isinf(values) & (masses > 0)[:, None]
    tails = np.array([term["alpha"] for term in model.terms])
    risks = risks_of([(np.nan_to_num(values, posinf=0.0), masses)], tails, sum_of_one)
    risks[is_infeasible.any(axis=0)] = np.inf
    scores = {"samples": float(len(masses))}
    if is_infeasible.any():
        scores["share infeasible"] = float(masses @ is_infeasible.any(axis=1))
        remarks = [*remarks, *_about_infeasible(lines[is_infeasible.any(axis=1)], "count as an infinite cost")]
    if pieces.weights is None:
        remarks = [*remarks, "The objective is not a weighted sum of its terms, so it is left out."]
    else:
        cost = float(pieces.fixed_cost + pieces.weights @ np.where(pieces.weights != 0, risks, 0.0))
        scores["objective"] = -cost if pieces.maximises else cost
    terms = []
    for term, risk, of_term in zip(model.terms, risks.tolist(), values.T, strict=True):
        share = None if term["limit"] is None else float(masses @ (of_term > term["limit"]))
        terms.append(TermScore(term["name"], risk, term["value"], term["limit"], share))
    return Evaluation(scores, {}, remarks, terms)


def _risk_scores(model: FittedModel, samples: Samples, masses: Array) -> dict[str, Any]:
    """Of the problem's loss or constraint: its mean, its CVaR, and how often it is violated."""
    section = model.section
    decision = section.decision.build(section.function.decision_names(model.columns), "problem.decision")
    loss = section.function.build(model.columns, decision)
    batches = dense_batches(samples) if is_sparse(samples) else [samples]
    losses = np.concatenate([sample_losses(loss, model.x, batch) for batch in batches])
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
    }
    if np.ptp(truth[masses > 0]):
        scores["R^2"] = 1 - masses @ errors**2 / (masses @ (truth - test_mean) ** 2)
    baseline = model.training["mean"][-1] if "mean" in model.training else test_mean
    baseline_errors = truth - baseline
    scores["baseline root mean squared error"] = np.sqrt(masses @ baseline_errors**2)
    scores["baseline mean absolute error"] = masses @ np.abs(baseline_errors)
    return scores


def _classification_scores(
    model: FittedModel, linear_scores: Array, truth: np.ndarray, masses: Array, priors: Array
) -> dict[str, Any]:
    """`priors` are the classes' frequencies in training. The AUC is the mean of each class's against the rest."""
    from sklearn.metrics import roc_auc_score  # It takes a second to load.

    gives_probabilities = model.section.function.declared.gives_probabilities
    logarithms = log_probabilities(linear_scores)
    scores: dict[str, Any] = {"accuracy": masses @ (predicted_classes(linear_scores) == truth)}
    present = np.unique(truth[masses > 0]).tolist()
    if len(present) > 1:
        if len(priors) == 2:
            ranking = np.hstack([-linear_scores, linear_scores])
        else:
            ranking = logarithms if gives_probabilities else linear_scores
        scores["AUC"] = np.mean([roc_auc_score(truth == k, ranking[:, k], sample_weight=masses) for k in present])
    if gives_probabilities:
        scores["log loss"] = -masses @ logarithms[np.arange(len(truth)), truth]
    scores["baseline accuracy"] = masses @ (truth == priors.argmax())
    if gives_probabilities:
        scores["baseline log loss"] = -masses @ np.log(np.maximum(priors[truth], 1e-300))
    return scores
