"""Table 2 of Luo and Mehrotra: robust against plain logistic regression."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats
from sklearn.datasets import load_breast_cancer

from ..arrays import Array
from ..errors import InputError
from ..launch.config.data import DataSection
from ..launch.data import samples
from ..launch.report import figures
from ..network.world import LocalWorld
from ..text import counted
from . import Request
from .robust_logistic_fits import effort, prediction
from .runs import Row, run_all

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
