"""The experiments of Wang et al.: what clustering the samples costs in value, and what it saves in time.

One solve replaces the samples of a problem in mean_robust_problems.py by K centroids, decides, and tests the decision
on fresh data. The effect of clustering is the change in the optimum, against the solve with a cluster for each sample.
"""

import time
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import LogLocator

from ..common import deadline
from ..common.arrays import Array
from ..common.errors import InputError, suggestion
from ..common.text import counted
from ..launch.config.data import DataSection
from ..launch.data.samples import load as load_samples
from ..launch.report import figures
from ..network.world import LocalWorld
from ..oracles.wasserstein import LocalDro
from ..problems import clusters
from ..problems.ambiguity import DroProblem
from ..problems.clusters import Atoms, Clusters
from ..problems.sets import Polytope
from ..solvers.central import cluster_bounds
from ..solvers.central.direct_methods import ExchangeFallback
from ..solvers.outcome import Limits, Outcome
from . import Request
from .mean_robust_problems import CASES, Case, case_named, sparse_portfolio
from .runs import Row, run_all

_RUNS, _QUICK_LIMIT = 10, 8
_LONGEST_ELBOW = 15
_TEST_SETS = 20
"""Fresh data sets for each decision. The paper has one, so its estimates of the same quantities are noisier."""
_TREATMENTS = ("kept", "removed", "own cluster")
"""What the newsvendor does with its outlier: the paper's MRO, ROB-MRO and AUG-MRO."""
_SAME_DATA = ["outlier", "seed", "radius"]
_LEGEND_TITLE = "Means over the runs, with bars of one standard error"
_DISAPPOINTMENT = "share of fresh data sets worse than promised"


def reproduce(request: Request) -> None:
    if request.only and request.only not in CASES:
        raise InputError(f"--only: there is no experiment '{request.only}'. {suggestion(request.only, CASES)}")
    names = [request.only] if request.only else list(CASES)
    returns = _returns(request.data) if request.data and "sparse-portfolio" in names else None
    for name in names:
        _reproduce(name, returns if name == "sparse-portfolio" else None, request)


def _reproduce(name: str, returns: Array | None, request: Request) -> None:
    case = _case(name, returns)
    quick = request.quick
    repeats = request.repeats or (1 if quick else _RUNS)
    limit = _QUICK_LIMIT if quick else case.seconds
    outliers = _TREATMENTS if name == "newsvendor" else ["none"]
    example = case.draw(np.random.default_rng(0))
    # Each is a number of clusters, and whether the support is imposed.
    variants = [(len(example), True)]
    if case.domain:
        variants.append((len(example), False))
    variants += [(count, True) for count in case.clusters if not quick or count in (1, case.elbow)]
    common = {"name": name, "returns": returns, "limit": limit}
    cases = [
        common | {"seed": seed, "radius": radius, "outlier": outlier, "clusters": count, "supported": supported}
        for seed in range(repeats)
        for radius in (case.radii[:3:2] if quick else case.radii)
        for outlier in outliers
        for count, supported in variants
    ]
    runs = _with_effects(case, run_all(measure, cases, request.out, name))
    runs.to_csv(request.out / f"{name}.csv", index=False)
    elbow = pd.DataFrame(
        {"outlier": outlier, "clusters": count, "distortion": _distortion(*_clustered(example, count, outlier))}
        for outlier in outliers[:2]
        for count in range(1, _LONGEST_ELBOW + 1)
    )
    elbow.to_csv(request.out / f"{name}-elbow.csv", index=False)
    _draw(name, case, runs, elbow, request.out)
    if len(outliers) > 1:
        _draw_treatments(case, runs, request.out)
        _draw_outlier(case, runs, example, request.out)
    print(f"\n{name}: {counted(repeats, 'run')} at {runs['radius'].nunique()} radii, each solve limited to {limit:g} s")
    print(_summary(runs).to_string(float_format="{:.4g}".format, na_rep="-"), end="\n\n", flush=True)


def _case(name: str, returns: Array | None) -> Case:
    return case_named(name) if returns is None else sparse_portfolio(returns)


def _returns(folder: Path) -> Array:
    file = folder / "returns.csv"
    if not file.is_file():
        raise InputError(f"--data {folder}: there is no returns.csv, with one column of returns per asset.")
    return load_samples(DataSection(file=file), None, LocalWorld(), 1, 0).blocks[0].values


# One solve


def measure(
    name: str,
    returns: Array | None,
    seed: int,
    radius: float,
    clusters: int,
    outlier: str,
    supported: bool,
    limit: float,
) -> list[Row]:
    """The value promised and the value on fresh data, with the terms of the bounds on the effect of clustering."""
    case = _case(name, returns)
    random = np.random.default_rng(seed)
    train = case.draw(random)
    samples, grouped = _clustered(train, clusters, outlier)
    local = LocalDro(case.at(radius, supported), samples, grouped)
    started = time.process_time()
    outcome = _solve(case, local, limit)
    row: Row = {
        "status": str(outcome.status),
        "seconds": time.process_time() - started,
        "lower_bound": outcome.lower_bound,
        "distortion": _distortion(samples, grouped),
    }
    x = outcome.x
    if x is None:
        return [row]
    fresh_risks = np.array([_risk(case.problem, x, case.draw(random)) for _ in range(_TEST_SETS)])
    promised = 0.0 if case.risk_constraint else outcome.objective
    row["in_sample"] = outcome.objective
    row["out_of_sample"] = fresh_risks.mean()
    row["disappointed"] = np.mean(fresh_risks > promised)
    if clusters < len(train):
        row["understatement"] = cluster_bounds.understatement(local, local.summary(), x, None) / len(samples)
    elif supported:
        row["curvature"] = cluster_bounds.overstatement(local.problem, x, 1.0)
        row["offset"] = _without_support(case, local, x) - outcome.objective if case.domain else 0.0
    return [row]


def cluster(samples: Array, count: int) -> Clusters:
    return clusters.k_means(Atoms.of(samples), count, np.ones(samples.shape[1]), [np.arange(len(samples))], 0)


def _clustered(samples: Array, count: int, outlier: str) -> tuple[Array, Clusters]:
    """The samples and their clusters. An outlier at the origin is added, unless there is none or it is removed."""
    if outlier in ("none", "removed"):
        return samples, cluster(samples, count)
    with_outlier = np.vstack([samples, np.zeros(samples.shape[1])])
    if outlier == "kept":
        return with_outlier, cluster(with_outlier, len(with_outlier) if count == len(samples) else count)
    return with_outlier, Clusters.of(Atoms.of(with_outlier), np.append(cluster(samples, count).members, -1))


def _distortion(samples: Array, grouped: Clusters) -> float:
    return clusters.distortion(grouped, Atoms.of(samples), np.ones(samples.shape[1]))


def _solve(case: Case, local: LocalDro, limit: float = np.inf) -> Outcome:
    limits = Limits(seconds=limit)
    with deadline.limit(limit):
        return ExchangeFallback(case.method(local, case.risk_constraint, limits), local, limits).run()


def _risk(problem: DroProblem, x: Array, samples: Array) -> float:
    """The mean loss, or that of its upper tail, which is a whole number of samples here."""
    values = np.sort(problem.loss.values(x, samples))
    return float(values[-round(len(values) * (problem.tail or 1.0)) :].mean())


def _without_support(case: Case, local: LocalDro, x: Array) -> float:
    """The worst case at x. The corollaries' Delta is the most that the support takes off it, at any x."""
    problem = replace(case.at(local.problem.ball.radius, supported=False), decision=Polytope.box(x, x), integer=())
    return _solve(case, replace(local, problem=problem)).objective


# The table of runs


def _with_effects(case: Case, runs: Any) -> pd.DataFrame:
    """How far clustering moved each optimum, in the direction expected, beside the bound of Corollary 4.1.1 or 4.2.2.

    The effect is between the values found, and the solves' bounds give the least and the most that it can be.
    """
    runs = runs.reindex(columns=runs.columns.union(["in_sample", "out_of_sample", "disappointed"], sort=False))
    is_unclustered = runs["clusters"] == runs["clusters"].max()
    # For each run, the unclustered one on the same data.
    plain = runs[_SAME_DATA].merge(runs[is_unclustered & runs["supported"]], "left", _SAME_DATA)
    plain = plain.reindex(columns=["in_sample", "lower_bound", "status", "curvature", "offset"])
    if case.concave:
        high, low = runs, plain
        bound = plain["curvature"] * runs["distortion"] + plain["offset"].clip(lower=0)
    else:
        high, low = plain, runs
        bound = runs.get("understatement")
    effects = {
        "effect": high["in_sample"] - low["in_sample"],
        "least_effect": high["lower_bound"] - low["in_sample"],
        "most_effect": high["in_sample"] - low["lower_bound"],
        "settled": ((runs["status"] == "optimal") & (plain["status"] == "optimal")).astype(float),
        "bound": bound,
    }
    return runs.join(pd.DataFrame(effects)[~is_unclustered])


def _summary(runs: Any) -> Any:
    keys = ["outlier", "clusters"] if runs["outlier"].nunique() > 1 else ["clusters"]
    if not runs["supported"].all():
        keys.append("supported")
    ends = {"out_of_time": runs["status"] == "time_limit", "failed": ~runs["status"].isin(["optimal", "time_limit"])}
    means = dict.fromkeys(["in_sample", "out_of_sample", "disappointed", "effect", "bound"], "mean")
    return runs.assign(**ends).groupby(keys).agg(means | {"seconds": "median"} | dict.fromkeys(ends, "sum"))


# The figures. A colour stands for a number of clusters, and a grey marker for a radius.


def _draw(name: str, case: Case, runs: Any, elbow: Any, out: Path) -> None:
    """Six panels, which hold the paper's three figures."""
    runs = runs[runs["outlier"] == runs["outlier"].iloc[0]]
    figure, (distortion, values, trade, effect, seconds, risk) = figures.new_figure(2, 3, name.replace("-", " "))
    _draw_elbow(distortion, elbow, case.elbow)
    for style, rows in _by_clusters(runs):
        _draw_values(values, trade, rows, style, case)
        figures.draw_means(risk, rows, "radius", "disappointed", **style)
    ylabel = _DISAPPOINTMENT.replace(" worse", "\nworse")
    risk.set(title="Broken promises", xscale="log", xlabel="radius", ylabel=ylabel)
    _draw_against_clusters(effect, seconds, runs, case)
    of_elbow, of_values, of_effect = case.figures
    distortion.set_title(f"Distortion (Figure {of_elbow})")
    values.set_title(f"Value (Figure {of_values})")
    trade.set_title(f"Trade-off (Figure {of_values})")
    effect.set_title(f"Effect of clustering (Figure {of_effect})")
    seconds.set_title(f"Time (Figure {of_effect})")
    figures.shared_legend(figure, _LEGEND_TITLE)
    figures.save(figure, out / name)


def _draw_against_clusters(effect: Axes, seconds: Axes, runs: Any, case: Case) -> None:
    """At the least, the middle and the greatest radius."""
    radii = np.unique(runs["radius"])
    radii = radii[np.unique(np.linspace(0, len(radii) - 1, 3).round().astype(int))]
    for radius, marker, shade in zip(radii, "osD", np.linspace(0.65, 0, len(radii)), strict=False):
        rows = runs[runs["supported"] & (runs["radius"] == radius)]
        style = {"color": str(shade), "marker": marker}
        _draw_effect(effect, rows.dropna(subset="effect"), style)
        _draw_seconds(seconds, rows, style | {"label": f"radius {radius:g}"})
    means = runs.groupby("clusters")[["effect", "bound"]].mean()
    if means["bound"].max() > 20 * means["effect"].min():  # Logarithmic, down to the solves' tolerance.
        resolution = 10 ** np.floor(np.log10(1e-4 * runs["in_sample"].abs().max()))
        effect.set_yscale("symlog", linthresh=resolution, linscale=0.5)
        effect.set_ylim(bottom=max(effect.get_ylim()[0], min(2 * runs["least_effect"].min(), -resolution / 2)))
    effect.set_ylabel("rise in the value" if case.concave else "fall in the value")
    seconds.set_ylim(top=max(seconds.get_ylim()[1], 12 * seconds.get_ylim()[0]))
    for panel in (effect, seconds):
        counts = [count for count in np.unique(runs["clusters"]) if panel is seconds or count in case.clusters]
        panel.set(xscale="log", xlabel="clusters K")
        panel.set_xticks(counts, counts)
        panel.minorticks_off()


def _draw_treatments(case: Case, runs: Any, out: Path) -> None:
    """The newsvendor's values, with a column of panels for each way to treat the outlier."""
    figure, panels = figures.new_figure(2, 3, "Newsvendor with an outlier (Figure 21)")
    for outlier, values, trade in zip(_TREATMENTS, panels[:3], panels[3:], strict=True):
        for style, rows in _by_clusters(runs[runs["outlier"] == outlier]):
            _draw_values(values, trade, rows, style, case)
        values.set_title(f"Outlier: {outlier}")
    figures.shared_legend(figure, _LEGEND_TITLE)
    figures.save(figure, out / "newsvendor-treatments")


def _draw_outlier(case: Case, runs: Any, samples: Array, out: Path) -> None:
    """The newsvendor's samples, and the three treatments together, with about ten clusters and with the most."""
    figure, (data, *upper, spare, left, right) = figures.new_figure(2, 3, "Newsvendor with an outlier")
    data.plot(*samples.T, ".", color=figures.GREY, label="sample")
    data.plot(0, 0, "*", color="black", markersize=10, label="outlier")
    data.set(title="One draw (Figure 19)", xlabel="demand for item 1", ylabel="demand for item 2")
    spare.remove()
    counts = np.unique(runs["clusters"])
    few = counts[np.abs(counts - 10).argmin()]
    for count, number, values, trade in ((few, 22, *upper), (counts[-1], 23, left, right)):
        for outlier, colour, marker in zip(_TREATMENTS, figures.COLOURS, "sox", strict=False):
            rows = runs[runs["supported"] & (runs["clusters"] == count) & (runs["outlier"] == outlier)]
            style = {"color": colour, "marker": marker, "label": f"outlier: {outlier}"}
            _draw_values(values, trade, rows, style, case)
        for panel in (values, trade):
            panel.set_title(f"K = {count} (Figure {number})")
    figures.shared_legend(figure, _LEGEND_TITLE)
    figures.save(figure, out / "newsvendor-outlier")


def _by_clusters(runs: Any) -> Iterator[tuple[dict[str, Any], Any]]:
    """A style and the runs, for each number of clusters.

    Curves often coincide. So each has smaller dots than the one beneath, and that without support has crosses.
    """
    groups = list(runs[runs["supported"]].groupby("clusters"))
    for (count, rows), colour, size in zip(groups, figures.COLOURS, np.linspace(9, 2.5, len(groups)), strict=False):
        yield {"color": colour, "ms": size, "label": f"K = {count}"}, rows
    crosses = {"color": "black", "marker": "x", "ms": 7, "mew": 0.7, "linestyle": "none"}
    for count, rows in runs[~runs["supported"]].groupby("clusters"):
        yield crosses | {"label": f"K = {count}, without support"}, rows


def _draw_elbow(panel: Axes, elbow: Any, chosen: int) -> None:
    for (outlier, rows), fill in zip(elbow.groupby("outlier"), ("black", "white"), strict=False):
        label = None if outlier == "none" else f"D(K), outlier {outlier}"
        panel.plot(rows["clusters"], rows["distortion"], "o-", c="black", lw=1, ms=4, mfc=fill, label=label)
    panel.axvline(chosen, color=figures.GREY, linestyle="-.", linewidth=1, label="the paper's elbow")
    panel.set(xlabel="clusters K", ylabel="D(K), mean squared\ndistance to a centroid")
    panel.set_ylim(0, 1.08 * elbow["distortion"].max())
    panel.locator_params("x", integer=True)


def _draw_values(values: Axes, trade: Axes, rows: Any, style: dict[str, Any], case: Case) -> None:
    figures.draw_means(values, rows, "radius", "in_sample", **style)
    means = rows.groupby("radius")[["lower_bound", "in_sample", "out_of_sample", "disappointed"]].mean()
    if not case.risk_constraint:  # Otherwise the value is a cost that no sample affects.
        values.plot(means["out_of_sample"], "--", color=style["color"], linewidth=1)
        values.plot([], "--", color="black", linewidth=1, label="value on fresh data")
    unsolved = means.loc[rows[rows["status"] != "optimal"]["radius"].unique()]
    _draw_proven_range(values, unsolved.index, unsolved["lower_bound"], unsolved["in_sample"], style["color"])
    figures.draw_means(trade, rows, "disappointed", "in_sample", by="radius", **style)
    values.set(xscale="log", xlabel="radius", ylabel="value promised")
    trade.set(xlabel=_DISAPPOINTMENT, ylabel="value promised")


def _draw_effect(panel: Axes, rows: Any, style: dict[str, Any]) -> None:
    figures.draw_means(panel, rows, "clusters", "effect", **style)
    means = rows.groupby("clusters")[["bound", "least_effect", "most_effect", "settled"]].mean()
    panel.plot(means["bound"], ":", markersize=4, markerfacecolor="white", **style)
    panel.plot([], ":", color="black", label="the corollary's bound")
    unsolved = means[means["settled"] < 1]
    _draw_proven_range(panel, unsolved.index, unsolved["least_effect"], unsolved["most_effect"], style["color"])


def _draw_proven_range(panel: Axes, positions: Any, lows: Any, highs: Any, colour: str) -> None:
    if len(positions):
        panel.vlines(positions, lows, highs, colour, linewidth=7, alpha=0.25)
        panel.plot([], color="black", linewidth=7, alpha=0.25, label="range proven when time ran out")


def _draw_seconds(panel: Axes, rows: Any, style: dict[str, Any]) -> None:
    figures.draw_means(panel, rows, "clusters", "seconds", **style)
    if (rows["status"] == "time_limit").any():
        panel.axhline(rows["limit"].max(), color="black", linewidth=0.8, linestyle=(0, (8, 4)), label="time limit")
    panel.set(yscale="log", ylabel="seconds of one core")
    panel.yaxis.set_major_locator(LogLocator(subs=(1, 3)))
    panel.yaxis.set_major_formatter("{x:g}")
