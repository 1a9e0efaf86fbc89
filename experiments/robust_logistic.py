"""Table 2 of Luo and Mehrotra: robust against plain logistic regression."""

import time
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import stats
from sklearn.datasets import load_breast_cancer
from sklearn.metrics import roc_auc_score
from sklearn.model_selection import StratifiedKFold

from ..arrays import Array
from ..errors import InputError
from ..launch.config.data import DataSection
from ..launch.data import samples
from ..launch.report import figures
from ..network.world import LocalWorld
from ..oracles.programs.wasserstein import DroShare
from ..problems.ambiguity import Ball, Dro
from ..problems.census import Moments
from ..problems.losses.linear_models import Logistic
from ..problems.sets import Polytope
from ..solvers.central.cutting import CentralCuttingSurface
from ..solvers.outcome import Limits, Status
from . import Request
from .parallel import run_all

_RADII, _SIZES, _FOLDS = (0, 0.01, 0.05, 0.1, 0.5, 1), (50, 75, 100, 150), 4
_LARGEST_WEIGHT = 100.0
_ROUGH = 1e-2
"""The gap to which cross-validation solves. It only ranks the radii."""
_WHERE = """Using scikit-learn's diagnostic breast cancer data, which is not one of the paper's sets.
Those are in the UCI Machine Learning Repository, with ids 267, 212, 15, 145, 264, 95, 52, 96, 94 and 151.
Save them in a folder as CSV files with the label last, and pass --data DIR.
To see the paper's figures beside yours, name the files:"""


class Fit(NamedTuple):
    x: Array
    solved: bool
    iterations: int
    cuts: int
    seconds: float
    master_percent: float


def reproduce(request: Request) -> None:
    published = pd.read_csv(Path(__file__).with_name("robust_logistic_published.csv"), comment="#")
    tables = data_sets(request.data)
    if not request.data:
        print(_WHERE, ", ".join(published["data"].unique()))
    sizes, repeats = _SIZES[:1] if request.quick else _SIZES, request.repeats or (2 if request.quick else 10)
    tasks = [(name, table, size, seed) for seed in range(repeats) for name, table in tables.items() for size in sizes]
    runs = pd.DataFrame(run_all(_experiment, tasks, "Table 2"))
    runs.to_csv(request.out / "runs.csv", index=False)

    table = pd.DataFrame([_row(group) for _, group in runs.groupby(["data", "samples"])])
    table = table.merge(published, "left", ["data", "samples"], suffixes=("", "_paper")).dropna(axis=1, how="all")
    table.to_csv(request.out / "table-2.csv", index=False)
    for title, starts in (
        ("Effort", ("iter", "cuts", "sec", "master", "unsolved")),
        ("Prediction", ("plain_", "robust_", "p_")),
    ):
        shown: Any = table[["data", "samples", *(column for column in table if str(column).startswith(starts))]]
        print(f"\n{title}, means of {repeats} runs")
        print(shown.to_string(index=False, float_format="{:.4g}".format))
    wins, losses = (table["p_value"] < 0.05).sum(), (table["p_value"] > 0.95).sum()
    print(f"\nAt the 5% level, robustness wins {wins} of {len(table)} cases and loses {losses}.")
    print("Each label's box is widened to hold its samples, unlike the paper's, so the AUCs differ.")
    _draw(table, request.out)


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


def fit(train: Array, radius: float, tolerance: float = 1e-4) -> Fit:
    """The paper's model: norm 1, and for each label the box of its mean plus or minus one deviation."""
    started, boxes = time.perf_counter(), []
    for label in Logistic.labels:
        own = Moments.of(train[train[:, -1] == label])
        boxes.append(
            Polytope.box(
                np.minimum(own.mean - own.deviation, own.lower), np.maximum(own.mean + own.deviation, own.upper)
            )
        )
    limit = np.full(train.shape[1], _LARGEST_WEIGHT)
    share = DroShare(Dro(Logistic(), Polytope.box(-limit, limit), Ball(radius, norm=1, support=tuple(boxes))), train)
    method = CentralCuttingSurface(share.program(share.survey()), Limits(tolerance))
    outcome = method.run()
    assert outcome.x is not None
    master = 100 * method.master_seconds / (method.master_seconds + method.search_seconds)
    return Fit(
        outcome.x,
        outcome.status is Status.OPTIMAL,
        len(outcome.trace),
        outcome.cuts,
        time.perf_counter() - started,
        master,
    )


def _auc(x: Array, test: Array) -> float:
    return float(roc_auc_score(test[:, -1], test[:, :-1] @ x[:-1]))


def _experiment(name: str, table: Array, size: int, seed: int) -> dict[str, object]:
    random = np.random.default_rng([seed, size])
    while True:  # Every fold needs both labels, and so does the test set.
        train, test = np.split(random.permutation(table), [size])
        if all((part[:, -1] == label).sum() >= _FOLDS for part in (train, test) for label in Logistic.labels):
            break
    folds = list(StratifiedKFold(_FOLDS).split(train, train[:, -1]))
    scores = [
        np.mean([_auc(fit(train[kept], radius, _ROUGH).x, train[held]) for kept, held in folds]) for radius in _RADII
    ]
    radius, plain = _RADII[int(np.argmax(scores))], fit(train, 0)
    robust = fit(train, radius) if radius else plain
    effort = {field: getattr(robust, field) for field in ("iterations", "cuts", "seconds", "master_percent")}
    aucs = {"plain_auc": _auc(plain.x, test), "robust_auc": _auc(robust.x, test)}
    unsolved = not (plain.solved and robust.solved)
    return {
        "data": name,
        "samples": size,
        "radius": radius,
        **effort,
        "seconds_plain": plain.seconds,
        "unsolved": unsolved,
        **aucs,
    }


def _row(runs: pd.DataFrame) -> dict[str, Any]:
    """The p-value is that of the paper's test: unpaired, against the hypothesis that robustness is no better."""
    plain, robust = np.asarray(runs["plain_auc"]), np.asarray(runs["robust_auc"])
    row = {
        "data": runs["data"].iloc[0],
        **runs.drop(columns="data").mean().to_dict(),
        "samples": runs["samples"].iloc[0],
    }
    if len(runs) < 2:
        return row | {"plain_se": 0.0, "robust_se": 0.0, "p_value": 0.5}
    errors = float(stats.sem(plain)), float(stats.sem(robust))
    statistic = (robust.mean() - plain.mean()) / (np.hypot(*errors) or np.inf)
    return row | {"plain_se": errors[0], "robust_se": errors[1], "p_value": float(stats.t.sf(statistic, len(runs) - 1))}


def _draw(table: pd.DataFrame, out: Path) -> None:
    groups = list(table.groupby("data"))
    columns = min(len(groups), 4)
    figure, panels = figures.new_figure(-(-len(groups) // columns), columns)
    for (name, rows), panel in zip(groups, panels, strict=False):
        for model, colour in (("plain", figures.BLUE), ("robust", figures.ORANGE)):
            panel.errorbar(
                rows["samples"], rows[f"{model}_auc"], rows[f"{model}_se"], color=colour, marker="o", label=model
            )
            if f"{model}_auc_paper" in rows:
                panel.plot(rows["samples"], rows[f"{model}_auc_paper"], "x:", color=colour, label=f"{model}, paper")
        panel.set_title(str(name), parse_math=False)
        panel.set(xlabel="training samples", ylabel="test AUC, with standard error")
    panels[0].legend(fontsize="x-small")
    for spare in panels[len(groups) :]:
        spare.remove()
    figures.save(figure, out / "table-2")
