"""Table 2 of Luo and Mehrotra: robust against plain logistic regression.

One run draws the training rows, chooses the radius by cross-validation, fits, and measures the AUC on the other rows.
These fits use Newton's method. A few are repeated with the paper's own, to count its iterations and cuts.

The paper does not give its limit on the weights. Where a plane separates the training rows, that limit alone decides
the plain fit, so the table is made for a loose limit and for a tight one.
"""

import math
import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats
from sklearn.datasets import load_breast_cancer
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import StratifiedKFold

from ..agents.newton import NewtonAgent
from ..common.arrays import Array
from ..common.errors import InputError
from ..common.text import counted
from ..launch.config.data import DataSection
from ..launch.data import samples
from ..launch.report import figures
from ..network.topology import SINGLE_AGENT
from ..network.world import LocalWorld
from ..oracles.wasserstein import LocalDro
from ..problems.ambiguity import Ball, DroProblem
from ..problems.losses.linear_models import Logistic
from ..problems.sets import Polytope
from ..problems.statistics import Moments
from ..solvers.central.cutting import CentralCuttingSurface
from ..solvers.outcome import Limits, Outcome, Status
from . import Request
from .runs import Row, run_all

_SIZES = (50, 75, 100, 150)
_RADII = (0.0, 0.01, 0.05, 0.1, 0.5, 1.0)
_FOLDS = 4
_TABLES = {100.0: "table-2", 1.0: "table-2-limit-1"}
"""For each limit on the weights and the intercept, the name of its table and figure."""
_RUNS, _EFFORT_RUNS, _QUICK_RUNS = 100, 5, 10
_SIGNIFICANCE = 0.05
_FINAL_LIMITS = Limits(1e-4)
_FOLD_LIMITS = Limits(1e-2, 600)
"""Cross-validation only ranks the radii. Where the labels' boxes can be separated, the loss has no minimum."""

_CELL = ["data", "samples"]
"""What a row of the table is for."""
_EFFORT = ["iterations", "cuts", "seconds", "master_percent", "search_percent"]
_PREDICTION = ["plain_auc", "plain_se", "robust_auc", "robust_se", "difference", "relative_difference", "p_value"]
_MODELS = {"plain": "plain", "robust": "robust", "lbfgs": "plain, by scikit-learn's L-BFGS"}
_WHERE_TO_FIND_DATA = """Using scikit-learn's diagnostic breast cancer data, which is not one of the paper's sets.
Ten of those are in the UCI Machine Learning Repository, with ids 267, 212, 15, 145, 264, 95, 52, 96, 94 and 151.
UCI no longer distributes the eleventh, Pima. Save them in a folder as CSV files with the label last,
and pass --data DIR. To see the paper's figures beside yours, name the files:"""


def reproduce(request: Request) -> None:
    published = pd.read_csv(Path(__file__).with_name("robust_logistic_published.csv"), comment="#")
    tables = data_sets(request.data)
    out = request.out
    if not request.data:
        print(_WHERE_TO_FIND_DATA, ", ".join(published["data"].unique()))
    repeats = request.repeats or (max(_QUICK_RUNS // len(tables), 2) if request.quick else _RUNS)
    sizes = _SIZES[:1] if request.quick else _SIZES
    timed = 1 if request.quick else min(repeats, _EFFORT_RUNS)
    splits = [
        {"data": name, "table": table, "samples": size, "seed": seed}
        for seed in range(repeats)
        for name, table in tables.items()
        for size in sizes
    ]
    cases = [split | {"limit": limit} for split in splits for limit in _TABLES]
    runs: Any = run_all(prediction, cases, out, "Prediction")
    runs = runs.merge(run_all(baseline, splits, out, "L-BFGS"), "left", [*_CELL, "seed"])
    runs.to_csv(out / "runs.csv", index=False)
    with_radii = [case | {"radius": radius} for case, radius in zip(cases, runs["radius"], strict=True)]
    efforts: Any = run_all(effort, [case for case in with_radii if case["seed"] < timed], out, "The paper's method")
    efforts.to_csv(out / "efforts.csv", index=False)

    verdicts = []
    for limit, name in _TABLES.items():
        table = _summarise(runs[runs["limit"] == limit], efforts[efforts["limit"] == limit])
        if set(published["data"]) & set(tables):
            table = table.merge(published, "left", _CELL, suffixes=("", "_paper"))
        table.to_csv(out / f"{name}.csv", index=False)
        limited = f"Weights limited to {limit:g}"
        _show(table, f"{limited}: effort of the paper's method, means of {counted(timed, 'run')}", _EFFORT)
        _show(table, f"{limited}: prediction, means of {counted(repeats, 'run')}", _PREDICTION)
        _draw(table, limited, out / name)
        wins = (table["p_value"] < _SIGNIFICANCE).sum()
        losses = (table["p_value"] > 1 - _SIGNIFICANCE).sum()
        verdicts.append(f"{limited}: at the 5% level, robustness wins {wins} of {len(table)} cases and loses {losses}.")
    print("", *verdicts, sep="\n")
    empty = (runs["distance_to_boxes"] > _RADII[-1]).mean()
    print(f"With the paper's boxes, the ball would be empty at all its radii in {empty:.0%} of the runs.")
    print("So each label's box is widened to hold its rows, and the AUCs differ.")
    unsolved_runs = runs["unsolved"].sum()
    unsolved_efforts = (efforts["status"] != "optimal").sum()
    print(
        f"The bounds did not meet in {unsolved_runs} of newton's runs, and {unsolved_efforts} of the paper's method's."
    )


def data_sets(folder: Path | None) -> dict[str, Array]:
    """Each table by name, with the label last, as -1 or 1."""
    if folder is None:
        features, labels = load_breast_cancer(return_X_y=True)
        return {"wdbc": np.column_stack([features, 2 * np.asarray(labels) - 1])}
    tables = {}
    for path in sorted(folder.glob("*.csv")):
        section = DataSection.model_validate({"file": path, "target": -1, "missing": "drop"})
        table = samples.load(section, "label", LocalWorld(), 1, 0).blocks[0].values
        rarer_label = min((table[:, -1] > 0).mean(), (table[:, -1] < 0).mean())
        if len(table) < _SIZES[-1] + 20 or rarer_label < 0.05:
            raise InputError(f"{path}: the experiment needs {_SIZES[-1] + 20} rows, and 5% of them with each label.")
        tables[path.stem] = table
    if not tables:
        raise InputError(f"--data {folder}: there are no .csv files there.")
    return tables


# One run


def prediction(data: str, table: Array, samples: int, seed: int, limit: float) -> list[Row]:
    """The test AUC of the plain fit and of the robust one."""
    train, test = _split(table, samples, seed)
    chosen = _best_radius(train, limit)
    row: Row = {"radius": chosen}
    for name, radius in (("plain", 0.0), ("robust", chosen)):
        started = time.process_time()
        outcome = _by_newton(_local_problem(train, radius, limit), _FINAL_LIMITS)
        row[f"{name}_newton_seconds"] = time.process_time() - started
        row[f"{name}_auc"] = _auc(outcome, test)
        row[f"{name}_objective"] = outcome.objective
        row["unsolved"] = max(row.get("unsolved", 0), int(outcome.status is not Status.OPTIMAL))
    return [row]


def baseline(data: str, table: Array, samples: int, seed: int) -> list[Row]:
    """A plain fit with no limit. Where the training rows can be separated, its AUC depends on where L-BFGS stops."""
    train, test = _split(table, samples, seed)
    with warnings.catch_warnings(action="ignore"):
        model = LogisticRegression(C=np.inf, max_iter=10_000).fit(train[:, :-1], train[:, -1])
    scores = model.decision_function(test[:, :-1])
    return [{"lbfgs_auc": auc(scores, test[:, -1]), "distance_to_boxes": distance_to_boxes(train)}]


def effort(data: str, table: Array, samples: int, seed: int, limit: float, radius: float) -> list[Row]:
    """What the robust fit costs by the paper's method."""
    train, _ = _split(table, samples, seed)
    started = time.process_time()
    outcome, master_fraction = by_cutting_surfaces(train, radius, limit)
    row = {
        "iterations": len(outcome.trace),
        "cuts": outcome.cuts,
        "seconds": time.process_time() - started,
        "master_percent": 100 * master_fraction,
        "search_percent": 100 * (1 - master_fraction),
        "status": str(outcome.status),
        "lower_bound": outcome.lower_bound,
        "objective": outcome.objective,
    }
    return [row]


def _split(table: Array, size: int, seed: int) -> list[Array]:
    random = np.random.default_rng([seed, size])
    while True:  # Every fold needs both labels, and so does the test set.
        parts = np.split(random.permutation(table), [size])
        if all((part[:, -1] == label).sum() >= _FOLDS for part in parts for label in Logistic.labels):
            return parts


def _best_radius(train: Array, limit: float) -> float:
    """The least radius with the least sum of 1 - AUC over the folds. One is dropped as soon as its sum is too large."""
    folds = list(StratifiedKFold(_FOLDS).split(train, train[:, -1]))
    margin = 1e-12  # So that rounding breaks no tie.
    best_radius = 0.0
    best_error = np.inf
    for radius in _RADII:
        error = margin
        for kept, held_out in folds:
            if error < best_error:
                outcome = _by_newton(_local_problem(train[kept], radius, limit), _FOLD_LIMITS)
                error += 1 - _auc(outcome, train[held_out])
        if error < best_error:
            best_radius = radius
            best_error = error - margin
    return best_radius


def distance_to_boxes(train: Array) -> float:
    """The least radius at which the paper's ball holds a distribution: mean_i |(|row_i - mean| - deviation)_+|_1.

    The mean and the deviation are those of the row's label.
    """
    total = 0.0
    for label in Logistic.labels:
        rows = train[train[:, -1] == label]
        moments = Moments.of(rows)
        total += np.maximum(np.abs(rows - moments.mean) - moments.deviation, 0).sum()
    return float(total / len(train))


def _local_problem(train: Array, radius: float, limit: float) -> LocalDro:
    """The paper's model: norm 1, and for each label the box of its mean plus or minus one deviation, here widened."""
    boxes = []
    for label in Logistic.labels:
        moments = Moments.of(train[train[:, -1] == label])
        lower = np.minimum(moments.mean - moments.deviation, moments.lower)
        upper = np.maximum(moments.mean + moments.deviation, moments.upper)
        boxes.append(Polytope.box(lower, upper))
    largest = np.full(train.shape[1], limit)
    ball = Ball(radius, norm=1, support=tuple(boxes))
    return LocalDro(DroProblem(Logistic(), Polytope.box(-largest, largest), ball), train)


def _by_newton(local: LocalDro, limits: Limits) -> Outcome:
    agent = NewtonAgent(SINGLE_AGENT, local, limits)
    while not agent.done:
        agent.step({})
    return agent.outcome()


def by_cutting_surfaces(train: Array, radius: float, limit: float = 100.0) -> tuple[Outcome, float]:
    """The paper's Algorithm 2, and the fraction of its time that went on master problems."""
    local = _local_problem(train, radius, limit)
    method = CentralCuttingSurface(local.program(local.summary()), _FINAL_LIMITS)
    return method.run(), method.master_seconds / (method.master_seconds + method.oracle_seconds)


def auc(scores: Array, labels: Array) -> float:
    """The share of pairs in which the positive row scores higher, with ties as half."""
    negatives, positives = np.sort(scores[labels < 0]), scores[labels > 0]
    below = np.searchsorted(negatives, positives, "left") + np.searchsorted(negatives, positives, "right")
    return float(below.mean() / (2 * len(negatives)))


def _auc(outcome: Outcome, test: Array) -> float:
    """With no model, it is that of guessing."""
    return 0.5 if outcome.x is None else auc(test[:, :-1] @ outcome.x[:-1], test[:, -1])


# The table and its figure


def _summarise(runs: Any, efforts: Any) -> pd.DataFrame:
    """The paper's columns, for each set and size."""
    predictions = pd.DataFrame([_table_row(group) for _, group in runs.groupby(_CELL)])
    return predictions.merge(efforts.groupby(_CELL, as_index=False)[_EFFORT].mean(), on=_CELL)


def _table_row(runs: Any) -> Row:
    """The p-values are against the hypothesis that robustness is no better. The paper's test is the unpaired one."""
    plain, robust, lbfgs = runs["plain_auc"], runs["robust_auc"], runs["lbfgs_auc"]
    difference = robust.mean() - plain.mean()

    def p_value(rival: Any, error: float) -> float:
        return float(stats.t.sf((robust - rival).mean() / error, len(runs) - 1)) if error > 0 else np.nan

    return {
        **runs[_CELL].iloc[0],
        "runs": len(runs),
        **runs[["radius", "distance_to_boxes", "unsolved", "plain_auc", "robust_auc"]].mean(),
        "plain_se": plain.sem(),
        "robust_se": robust.sem(),
        "difference": difference,
        "relative_difference": difference / ((1 - plain.mean()) or np.nan),
        "p_value": p_value(plain, np.hypot(plain.sem(), robust.sem())),
        "p_paired": p_value(plain, (robust - plain).sem()),
        "lbfgs_auc": lbfgs.mean(),
        "lbfgs_se": lbfgs.sem(),
        "p_lbfgs": p_value(lbfgs, np.hypot(lbfgs.sem(), robust.sem())),
        "seconds_plain": runs["plain_newton_seconds"].mean(),
        "seconds_newton": runs["robust_newton_seconds"].mean(),
    }


def _show(table: Any, title: str, columns: list[str]) -> None:
    """With the paper's value in brackets."""
    shown: Any = table[_CELL].copy()
    for column in columns:
        if column not in table:
            continue
        form = "{:.2f}" if column == "seconds" else "{:.1f}"
        if column in _PREDICTION:
            form = "{:.4f}"
        published = table.get(f"{column}_paper", pd.Series(np.nan, table.index))
        in_brackets = published.map(f" ({form})".format).where(published.notna(), "")
        shown[column] = table[column].map(form.format) + in_brackets
    print(f"\n{title}\n{shown.to_string(index=False)}")


def _draw(table: pd.DataFrame, heading: str, path: Path) -> None:
    groups = list(table.groupby("data"))
    columns = min(len(groups), 4)
    figure, panels = figures.new_figure(math.ceil(len(groups) / columns), columns, heading)
    for (name, rows), panel in zip(groups, panels, strict=False):
        for (model, title), colour in zip(_MODELS.items(), figures.COLOURS, strict=False):
            for suffix, style, label in (("", "o-", title), ("_paper", "x:", f"{title}, in the paper")):
                column = f"{model}_auc{suffix}"
                if column in rows:
                    errors = rows.get(f"{model}_se{suffix}")
                    panel.errorbar(rows["samples"], rows[column], errors, fmt=style, color=colour, label=label)
        panel.set_title(str(name), parse_math=False)
        panel.set(xlabel="training rows", ylabel="test AUC", xticks=rows["samples"])
    for spare in panels[len(groups) :]:
        spare.remove()
    figures.shared_legend(figure, "Bars are one standard error")
    figures.save(figure, path)
