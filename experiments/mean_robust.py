"""The experiments of Wang et al.: what clustering costs in value, and what it saves in time."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..common.arrays import Array
from ..common.errors import InputError, suggestion
from ..common.text import counted
from ..launch.config.data import DataSection
from ..launch.data import samples
from ..network.world import LocalWorld
from . import Request, mean_robust_figures
from .mean_robust_problems import CASES, Case, case_named, sparse_portfolio
from .mean_robust_solves import TREATMENTS, distortion, measure, treated
from .runs import run_all

_RUNS, _QUICK_LIMIT = 10, 8
_LONGEST_ELBOW = 15
_SAME_DATA = ["outlier", "seed", "radius"]


def reproduce(request: Request) -> None:
    if request.only and request.only not in CASES:
        raise InputError(f"--only: there is no experiment '{request.only}'. {suggestion(request.only, CASES)}")
    names = [request.only] if request.only else list(CASES)
    returns = _returns(request.data) if request.data and "sparse-portfolio" in names else None
    for name in names:
        _reproduce(name, returns if name == "sparse-portfolio" else None, request)


def _reproduce(name: str, returns: Array | None, request: Request) -> None:
    case, quick = case_named(name) if returns is None else sparse_portfolio(returns), request.quick
    first, outliers = case.draw(np.random.default_rng(0)), TREATMENTS if name == "newsvendor" else ["none"]
    repeats, limit = request.repeats or (1 if quick else _RUNS), _QUICK_LIMIT if quick else case.seconds
    sets = [(len(first), True), *[(len(first), False)] * bool(case.domain)]
    sets += [(count, True) for count in case.clusters if not quick or count in (1, case.chosen)]
    common = {"name": name, "returns": returns, "limit": limit}
    cases = [
        common | {"seed": seed, "radius": radius, "outlier": outlier, "clusters": count, "supported": supported}
        for seed in range(repeats)
        for radius in (case.radii[:3:2] if quick else case.radii)
        for outlier in outliers
        for count, supported in sets
    ]
    runs = with_effects(case, run_all(measure, cases, request.out, name))
    runs.to_csv(request.out / f"{name}.csv", index=False)
    elbow = pd.DataFrame(
        {"outlier": outlier, "clusters": count, "distortion": distortion(*treated(first, count, outlier))}
        for outlier in outliers[:2]
        for count in range(1, _LONGEST_ELBOW + 1)
    )
    elbow.to_csv(request.out / f"{name}-elbow.csv", index=False)
    mean_robust_figures.draw(name, case, runs, elbow, request.out)
    if len(outliers) > 1:
        mean_robust_figures.draw_outlier(case, runs, first, request.out)
    print(f"\n{name}: {counted(repeats, 'run')} at {runs['radius'].nunique()} radii, each solve limited to {limit:g} s")
    print(_summary(runs).to_string(float_format="{:.4g}".format, na_rep="-"), end="\n\n", flush=True)


def with_effects(case: Case, runs: Any) -> pd.DataFrame:
    """How far clustering moved each optimum, in the direction expected, beside the bound of Corollary 4.1.1 or 4.2.2.

    The effect is between the values found, and the solves' bounds give the least and the most that it can be.
    """
    runs = runs.reindex(columns=runs.columns.union(["in_sample", "out_of_sample", "disappointed"], sort=False))
    whole = runs["clusters"] == runs["clusters"].max()
    terms = ["in_sample", "lower_bound", "status", "curvature", "offset"]
    plain = runs[_SAME_DATA].merge(runs[whole & runs["supported"]], "left", _SAME_DATA).reindex(columns=terms)
    high, low = (runs, plain) if case.concave else (plain, runs)
    above = plain["curvature"] * runs["distortion"] + plain["offset"].clip(lower=0)
    effects = {
        "effect": high["in_sample"] - low["in_sample"],
        "least_effect": high["lower_bound"] - low["in_sample"],
        "most_effect": high["in_sample"] - low["lower_bound"],
        "settled": ((runs["status"] == "optimal") & (plain["status"] == "optimal")).astype(float),
        "bound": above if case.concave else runs.get("understatement"),
    }
    return runs.join(pd.DataFrame(effects)[~whole])


def _summary(runs: Any) -> Any:
    keys = ["outlier"] * (runs["outlier"].nunique() > 1) + ["clusters"] + ["supported"] * (not runs["supported"].all())
    ends = {"out_of_time": runs["status"] == "time_limit", "failed": ~runs["status"].isin(["optimal", "time_limit"])}
    means = dict.fromkeys(["in_sample", "out_of_sample", "disappointed", "effect", "bound"], "mean")
    return runs.assign(**ends).groupby(keys).agg(means | {"seconds": "median"} | dict.fromkeys(ends, "sum"))


def _returns(folder: Path) -> Array:
    if not (file := folder / "returns.csv").is_file():
        raise InputError(f"--data {folder}: there is no returns.csv, with one column of returns per asset.")
    return samples.load(DataSection(file=file), None, LocalWorld(), 1, 0).blocks[0].values
