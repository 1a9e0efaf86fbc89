"""The figures of Wang et al. A colour stands for a number of clusters, and a grey marker for a radius."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import LogLocator

from ..common.arrays import Array
from ..launch.report import figures
from .mean_robust_problems import TREATMENTS, Case

_LEGEND_TITLE = "Means over the runs, with bars of one standard error"
_DISAPPOINTMENT = "share of fresh data sets worse than promised"


def draw(name: str, case: Case, runs: Any, elbow: Any, out: Path) -> None:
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
        _draw_seconds(seconds, rows, style | {"label": f"radius {radius:g}"}, case.seconds)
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


def draw_treatments(case: Case, runs: Any, out: Path) -> None:
    """The newsvendor's values, with a column of panels for each way to treat the outlier."""
    figure, panels = figures.new_figure(2, 3, "Newsvendor with an outlier (Figure 21)")
    for outlier, values, trade in zip(TREATMENTS, panels[:3], panels[3:], strict=True):
        for style, rows in _by_clusters(runs[runs["outlier"] == outlier]):
            _draw_values(values, trade, rows, style, case)
        values.set_title(f"Outlier: {outlier}")
    figures.shared_legend(figure, _LEGEND_TITLE)
    figures.save(figure, out / "newsvendor-treatments")


def draw_outlier(case: Case, runs: Any, samples: Array, out: Path) -> None:
    """The newsvendor's samples, and the three treatments together, with about ten clusters and with the most."""
    figure, (data, *upper, spare, left, right) = figures.new_figure(2, 3, "Newsvendor with an outlier")
    data.plot(*samples.T, ".", color=figures.GREY, label="sample")
    data.plot(0, 0, "*", color="black", markersize=10, label="outlier")
    data.set(title="One draw (Figure 19)", xlabel="demand for item 1", ylabel="demand for item 2")
    spare.remove()
    counts = np.unique(runs["clusters"])
    few = counts[np.abs(counts - 10).argmin()]
    for count, number, values, trade in ((few, 22, *upper), (counts[-1], 23, left, right)):
        for outlier, colour, marker in zip(TREATMENTS, figures.COLOURS, "sox", strict=False):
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
    if not case.is_constraint:  # Otherwise the value is a cost that no sample affects.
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


def _draw_seconds(panel: Axes, rows: Any, style: dict[str, Any], limit: float) -> None:
    figures.draw_means(panel, rows, "clusters", "seconds", **style)
    if (rows["status"] == "time_limit").any():
        panel.axhline(limit, color="black", linewidth=0.8, linestyle=(0, (8, 4)), label="time limit")
    panel.set(yscale="log", ylabel="seconds of one core")
    panel.yaxis.set_major_locator(LogLocator(subs=(1, 3)))
    panel.yaxis.set_major_formatter("{x:g}")
