"""The experiments of Wang et al.: what clustering costs in value, and what it saves in time."""

import time
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from ..arrays import Array
from ..errors import InputError, suggestion
from ..launch.report import figures
from ..oracles.programs.wasserstein import DroShare
from ..problems import clusters
from ..problems.clusters import Clusters
from ..solvers.outcome import Limits, Outcome
from . import Request
from .mean_robust_problems import CASES, Case, case_named
from .parallel import run_all

_SECONDS = 30
_TREATMENTS = ("kept", "removed", "own cluster")
"""What the newsvendor does with its outlier: the paper's MRO, ROB-MRO and AUG-MRO."""


def reproduce(request: Request) -> None:
    if request.only and request.only not in CASES:
        raise InputError(f"--only: there is no experiment '{request.only}'. {suggestion(request.only, CASES)}")
    repeats = request.repeats or (1 if request.quick else 10)
    cases = {name: case_named(name, request.data) for name in ([request.only] if request.only else CASES)}
    for name, case in cases.items():
        radii = case.radii[::4] if request.quick else case.radii
        tasks = [(name, request.data, seed, radius) for seed in range(repeats) for radius in radii]
        runs = pd.DataFrame([row for rows in run_all(_run, tasks, name, quiet=True) for row in rows])
        runs.to_csv(request.out / f"{name}.csv", index=False)
        elbow = _elbow(case)
        elbow.to_csv(request.out / f"{name}-elbow.csv", index=False)
        _draw(name, runs, elbow, request.out)
        table = runs.groupby(["outlier", "clusters"] if name == "newsvendor" else "clusters").agg(
            in_sample=("in_sample", "mean"),
            out_of_sample=("out_of_sample", "mean"),
            disappointed=("disappointed", "mean"),
            seconds=("seconds", "median"),
            unsolved=("status", lambda statuses: (statuses != "optimal").sum()),
        )
        print(f"\n{name} ({case.size}), over {len(radii)} radii and {repeats} runs, each limited to {_SECONDS} s")
        print(table.to_string(float_format="{:.5g}".format), flush=True)


def cluster(samples: Array, count: int) -> Clusters:
    return clusters.k_means(clusters.Atoms.of(samples), count, np.ones(samples.shape[1]), [np.arange(len(samples))], 0)


def solve(case: Case, radius: float, samples: Array, grouped: Clusters) -> Outcome:
    return case.method(DroShare(case.at(radius), samples, grouped), case.aim, Limits(seconds=_SECONDS)).run()


def _treated(samples: Array, count: int, outlier: str) -> tuple[Array, Clusters]:
    if outlier in ("none", "removed"):
        return samples, cluster(samples, count)
    whole = np.vstack([samples, np.zeros(samples.shape[1])])
    if outlier == "kept":
        return whole, cluster(whole, count + (count == len(samples)))
    return whole, Clusters.of(clusters.Atoms.of(whole), np.append(cluster(samples, count).members, -1))


def _run(name: str, data: Path | None, seed: int, radius: float) -> list[dict[str, Any]]:
    case, random, rows = case_named(name, data), np.random.default_rng(seed), []
    train, test = case.draw(random), case.draw(random)
    fresh = DroShare(case.at(0.0), test)
    for outlier in _TREATMENTS if name == "newsvendor" else ["none"]:
        for count in (*case.clusters, len(train)):
            treated, started = _treated(train, count, outlier), time.perf_counter()
            outcome = solve(case, radius, *treated)
            seconds = time.perf_counter() - started
            value = np.nan if outcome.x is None else outcome.objective
            seen = np.nan if outcome.x is None else fresh.program(fresh.survey()).bound_at(outcome.x, 0.0, 0.0)
            rows.append(
                {
                    **{"outlier": outlier, "clusters": count, "radius": radius, "seed": seed},
                    **{"status": str(outcome.status), "seconds": seconds, "in_sample": value, "out_of_sample": seen},
                    "disappointed": np.nan if outcome.x is None else float(seen > (0.0 if case.aim else value)),
                }
            )
    return rows


def _elbow(case: Case) -> pd.DataFrame:
    samples = case.draw(np.random.default_rng(0))
    units, counts = np.ones(samples.shape[1]), range(1, 16)
    chosen = len(clusters.at_elbow(clusters.Atoms.of(samples), units, [np.arange(len(samples))], 0).atoms.points)
    values = [clusters.distortion(cluster(samples, count), clusters.Atoms.of(samples), units) for count in counts]
    return pd.DataFrame({"clusters": counts, "distortion": values, "elbow": np.equal(counts, chosen)})


def _draw(name: str, runs: pd.DataFrame, elbow: pd.DataFrame, out: Path) -> None:
    treated, constrained = name == "newsvendor", name == "facility-location"
    figure, (curve, value, trade, seconds, *more) = figures.new_figure(3 if treated else 2, 2, name)
    curve.semilogy(elbow["clusters"], elbow["distortion"], "o-", color=figures.BLUE)
    curve.axvline(elbow["clusters"][elbow["elbow"]].item(), color=figures.ORANGE, linestyle=":", label="elbow")
    curve.set(title="Clustering", xlabel="clusters K", ylabel="D(K)")
    main = runs[runs["outlier"] == runs["outlier"].iloc[0]]
    _compare(value, trade, {f"K = {count}": group for count, group in main.groupby("clusters")}, constrained)
    for count, group in main.groupby("clusters"):
        seconds.loglog(group.groupby("radius")["seconds"].median(), "o-", label=f"K = {count}")
    seconds.set(title="Solve time", xlabel="radius", ylabel="median seconds")
    if treated:
        groups = runs[runs["clusters"] == 10].groupby("outlier")
        _compare(more[0], more[1], {f"K = 10, outlier {outlier}": group for outlier, group in groups}, constrained)
    for panel in figure.axes:
        panel.legend(fontsize="x-small")
    figures.save(figure, out / name)


def _compare(value: Axes, trade: Axes, groups: dict[str, Any], constrained: bool) -> None:
    for label, group in groups.items():
        means = group.groupby("radius")[["in_sample", "out_of_sample", "disappointed"]].mean()
        (line,) = value.semilogx(means["in_sample"], "o-", markersize=3, label=label)
        if not constrained:
            value.semilogx(means["out_of_sample"], ":", color=line.get_color())
        trade.plot(means["disappointed"], means["in_sample"], "o-", markersize=3, label=label)
    title = "Value" if constrained else "Value (dotted: out of sample)"
    value.set(title=title, xlabel="radius", ylabel="objective")
    trade.set(title="Trade-off", xlabel="share of runs disappointed out of sample", ylabel="objective")
