"""One run of Luo and Mehrotra's experiment: draw the training rows, choose the radius, fit, and test.

Table 2 of Luo and Mehrotra: robust against plain logistic regression.
"""

import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats
from sklearn.datasets import load_breast_cancer
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import roc_auc_score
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

RADII, FOLDS = (0.0, 0.01, 0.05, 0.1, 0.5, 1.0), 4
_LARGEST_WEIGHT = 100.0
_FULL, _ROUGH = Limits(1e-4), Limits(1e-2, 600)
"""Cross-validation only ranks the radii. Where the labels' boxes can be told apart, the loss falls for ever."""


def share_of(train: Array, radius: float) -> LocalDro:
    """The paper's model: norm 1, and for each label the box of its mean plus or minus one deviation, here widened."""
    labels = [Moments.of(train[train[:, -1] == label]) for label in Logistic.labels]
    boxes = tuple(
        Polytope.box(np.minimum(own.mean - own.deviation, own.lower), np.maximum(own.mean + own.deviation, own.upper))
        for own in labels
    )
    limit = np.full(train.shape[1], _LARGEST_WEIGHT)
    return LocalDro(DroProblem(Logistic(), Polytope.box(-limit, limit), Ball(radius, norm=1, support=boxes)), train)


def by_newton(train: Array, radius: float, limits: Limits = _FULL) -> Outcome:
    agent = NewtonAgent(SINGLE_AGENT, share_of(train, radius), limits)
    while not agent.done:
        agent.step({})
    return agent.outcome()


def by_cutting_surfaces(train: Array, radius: float) -> tuple[Outcome, float]:
    """The paper's Algorithm 2, and the share of its time that went on master problems."""
    share = share_of(train, radius)
    method = CentralCuttingSurface(share.program(share.summary()), _FULL)
    return method.run(), method.master_seconds / (method.master_seconds + method.oracle_seconds)


def prediction(data: str, table: Array, samples: int, seed: int) -> list[Row]:
    train, test = _split(table, samples, seed)
    radius, row = best_radius(train), dict[str, float]()
    for name, own in (("plain", 0.0), ("robust", radius)):
        started, outcome = time.process_time(), by_newton(train, own)
        row[f"{name}_newton_seconds"] = time.process_time() - started
        row[f"{name}_auc"], row[f"{name}_objective"] = _auc(outcome, test), outcome.objective
        row["unsolved"] = max(row.get("unsolved", 0), int(outcome.status is not Status.OPTIMAL))
    return [{"radius": radius, **row, "lbfgs_auc": _by_lbfgs(train, test)}]


def _by_lbfgs(train: Array, test: Array) -> float:
    """A second plain fit. Where the training rows can be separated, its AUC depends on where the solver stops."""
    with warnings.catch_warnings(action="ignore"):
        model = LogisticRegression(C=np.inf, max_iter=10_000).fit(train[:, :-1], train[:, -1])
    return float(roc_auc_score(test[:, -1], model.decision_function(test[:, :-1])))


def effort(data: str, table: Array, samples: int, seed: int, radius: float) -> list[Row]:
    train, started = _split(table, samples, seed)[0], time.process_time()
    outcome, master = by_cutting_surfaces(train, radius)
    counts = {"iterations": len(outcome.trace), "cuts": outcome.cuts, "seconds": time.process_time() - started}
    bounds = {"status": str(outcome.status), "lower_bound": outcome.lower_bound, "objective": outcome.objective}
    return [{**counts, "master_percent": 100 * master, "search_percent": 100 * (1 - master), **bounds}]


def best_radius(train: Array) -> float:
    """The least radius with the best mean AUC. One is dropped as soon as its folds so far have lost too much."""
    folds, chosen, least = list(StratifiedKFold(FOLDS).split(train, train[:, -1])), 0.0, np.inf
    for radius in RADII:
        lost = 1e-12  # So that rounding breaks no tie.
        for kept, held in folds:
            if lost < least:
                lost += 1 - _auc(by_newton(train[kept], radius, _ROUGH), train[held])
        if lost < least:
            chosen, least = radius, lost - 1e-12
    return chosen


def _split(table: Array, size: int, seed: int) -> list[Array]:
    random = np.random.default_rng([seed, size])
    while True:  # Every fold needs both labels, and so does the test set.
        parts = np.split(random.permutation(table), [size])
        if all((part[:, -1] == label).sum() >= FOLDS for part in parts for label in Logistic.labels):
            return parts


def _auc(outcome: Outcome, test: Array) -> float:
    """With no model, it is that of guessing."""
    return 0.5 if outcome.x is None else float(roc_auc_score(test[:, -1], test[:, :-1] @ outcome.x[:-1]))


_SIZES, _RUNS, _EFFORT_RUNS, _QUICK_RUNS = (50, 75, 100, 150), 30, 5, 10
_CELL, _LEVEL = ["data", "samples"], 0.05
_EFFORT = ["iterations", "cuts", "seconds", "master_percent", "search_percent"]
_PREDICTION = ["plain_auc", "plain_se", "robust_auc", "robust_se", "difference", "relative_difference", "p_value"]
_MODELS = {"plain": "plain", "robust": "robust", "lbfgs": "plain, by scikit-learn's L-BFGS"}
_WHERE = """Using scikit-learn's diagnostic breast cancer data, which is not one of the paper's sets.
Ten of those are in the UCI Machine Learning Repository, with ids 267, 212, 15, 145, 264, 95, 52, 96, 94 and 151.
UCI no longer distributes the eleventh, Pima. Save them in a folder as CSV files with the label last,
and pass --data DIR. To see the paper's figures beside yours, name the files:"""


def reproduce(request: Request) -> None:
    published = pd.read_csv(Path(__file__).with_name("robust_logistic_published.csv"), comment="#")
    tables, out = data_sets(request.data), request.out
    if not request.data:
        print(_WHERE, ", ".join(published["data"].unique()))
    repeats = request.repeats or (max(_QUICK_RUNS // len(tables), 2) if request.quick else _RUNS)
    sizes, timed = (_SIZES[:1], 1) if request.quick else (_SIZES, min(repeats, _EFFORT_RUNS))
    cases = [
        {"data": name, "table": table, "samples": size, "seed": seed}
        for seed in range(repeats)
        for name, table in tables.items()
        for size in sizes
    ]
    runs = run_all(prediction, cases, out, "Prediction")
    runs.to_csv(out / "runs.csv", index=False)
    again = [case | {"radius": radius} for case, radius in zip(cases, runs["radius"], strict=True)]
    efforts = run_all(effort, [case for case in again if case["seed"] < timed], out, "The paper's method")
    efforts.to_csv(out / "efforts.csv", index=False)

    table = summarise(runs, efforts).merge(published, "left", _CELL, suffixes=("", "_paper")).dropna(axis=1, how="all")
    table.to_csv(out / "table-2.csv", index=False)
    _show(table, f"Effort of the paper's method, means of {counted(timed, 'run')}", _EFFORT)
    _show(table, f"Prediction, means of {counted(repeats, 'run')}", _PREDICTION)
    wins, losses = (table["p_value"] < _LEVEL).sum(), (table["p_value"] > 1 - _LEVEL).sum()
    print(f"\nAt the 5% level, robustness wins {wins} of {len(table)} cases and loses {losses}.")
    print("Each label's box is widened to hold its samples, unlike the paper's, so the AUCs differ.")
    unsolved = runs["unsolved"].sum(), (efforts["status"] != "optimal").sum()
    print(f"The bounds did not meet in {unsolved[0]} of newton's runs, and {unsolved[1]} of the paper's method's.")
    _draw(table, out)


def data_sets(folder: Path | None) -> dict[str, Array]:
    if folder is None:
        features, labels = load_breast_cancer(return_X_y=True)
        return {"wdbc": np.column_stack([features, 2 * np.asarray(labels) - 1])}
    tables = {}
    for path in sorted(folder.glob("*.csv")):
        section = DataSection.model_validate({"file": path, "target": -1, "missing": "drop"})
        tables[path.stem] = table = samples.load(section, "label", LocalWorld(), 1, 0).blocks[0].values
        if len(table) < _SIZES[-1] + 20 or min((table[:, -1] > 0).mean(), (table[:, -1] < 0).mean()) < 0.05:
            raise InputError(f"{path}: the experiment needs {_SIZES[-1] + 20} rows, and 5% of them with each label.")
    if not tables:
        raise InputError(f"--data {folder}: there are no .csv files there.")
    return tables


def summarise(runs: Any, efforts: Any) -> pd.DataFrame:
    """The paper's columns, for each set and size."""
    predictions = pd.DataFrame([_row(group) for _, group in runs.groupby(_CELL)])
    return predictions.merge(efforts.groupby(_CELL, as_index=False)[_EFFORT].mean(), on=_CELL)


def _row(runs: Any) -> Row:
    """The p-values are against the hypothesis that robustness is no better. The paper's test is the unpaired one."""
    plain, robust, lbfgs = runs["plain_auc"], runs["robust_auc"], runs["lbfgs_auc"]
    difference, errors = robust.mean() - plain.mean(), (plain.sem(), robust.sem())

    def p_value(rival: Any, error: float) -> float:
        return float(stats.t.sf((robust - rival).mean() / error, len(runs) - 1)) if error > 0 else np.nan

    return {
        **runs[_CELL].iloc[0],
        "runs": len(runs),
        **runs[["radius", "unsolved", "plain_auc", "robust_auc"]].mean(),
        "plain_se": errors[0],
        "robust_se": errors[1],
        "difference": difference,
        "relative_difference": difference / ((1 - plain.mean()) or np.nan),
        "p_value": p_value(plain, np.hypot(*errors)),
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
    for column in (column for column in columns if column in table):
        form = "{:.4f}" if column in _PREDICTION else "{:.2f}" if column == "seconds" else "{:.1f}"
        ours, theirs = table[column], table.get(f"{column}_paper", pd.Series(np.nan, table.index))
        shown[column] = ours.map(form.format) + theirs.map(f" ({form})".format, "ignore").fillna("").astype(str)
    print(f"\n{title}\n{shown.to_string(index=False)}")


def _draw(table: pd.DataFrame, out: Path) -> None:
    groups = list(table.groupby("data"))
    columns = min(len(groups), 4)
    figure, panels = figures.new_figure(-(-len(groups) // columns), columns)
    for (name, rows), panel in zip(groups, panels, strict=False):
        for (model, title), colour in zip(_MODELS.items(), figures.COLOURS, strict=False):
            for source, style in (("", "o-"), ("_paper", "x:")):
                if (column := f"{model}_auc{source}") in rows:
                    errors, label = rows.get(f"{model}_se{source}"), title + ", in the paper" * bool(source)
                    panel.errorbar(rows["samples"], rows[column], errors, fmt=style, color=colour, label=label)
        panel.set_title(str(name), parse_math=False)
        panel.set(xlabel="training rows", ylabel="test AUC", xticks=rows["samples"])
    for spare in panels[len(groups) :]:
        spare.remove()
    figures.shared_legend(figure, "Bars are one standard error")
    figures.save(figure, out / "table-2")
