"""The figures of Wang et al. A colour stands for a number of clusters, and a grey marker for a radius."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import LogLocator

from ..common.arrays import Array
from ..launch.report import figures
from .mean_robust_problems import Case
from .mean_robust_solves import TREATMENTS

_BARS = "Means over the runs, with bars of one standard error"
_RISK = "share of fresh data sets worse than promised"


def draw(name: str, case: Case, runs: Any, elbow: Any, out: Path) -> None:
    """Six panels, which hold the paper's three figures."""
    runs, (first, second, third) = runs[runs["outlier"] == runs["outlier"].iloc[0]], case.figures
    figure, (distortion, values, trade, effect, seconds, risk) = figures.new_figure(2, 3, name.replace("-", " "))
    _elbow(distortion, elbow, case.chosen)
    for style, rows in _by_clusters(runs):
        _values(values, trade, rows, style, case)
        figures.draw_means(risk, rows, "radius", "disappointed", **style)
    radii = np.unique(runs["radius"])
    radii = radii[np.unique(np.linspace(0, len(radii) - 1, 3).round().astype(int))]
    for radius, marker, shade in zip(radii, "osD", np.linspace(0.65, 0, len(radii)), strict=False):
        rows, style = runs[runs["supported"] & (runs["radius"] == radius)], {"color": str(shade), "marker": marker}
        _effect(effect, rows.dropna(subset="effect"), style)
        _seconds(seconds, rows, style | {"label": f"radius {radius:g}"})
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
    risk.set(title="Broken promises", xscale="log", xlabel="radius", ylabel=_RISK.replace(" worse", "\nworse"))
    titles = "Distortion", "Value", "Trade-off", "Effect of clustering", "Time"
    for panel, title, number in zip(figure.axes, titles, (first, second, second, third, third), strict=False):
        panel.set_title(f"{title} (Figure {number})")
    figures.shared_legend(figure, _BARS)
    figures.save(figure, out / name)


def draw_outlier(case: Case, runs: Any, samples: Array, out: Path) -> None:
    """The newsvendor's other figures, which compare three ways to treat an outlier."""
    figure, panels = figures.new_figure(2, 3, "Newsvendor with an outlier (Figure 21)")
    for outlier, values, trade in zip(TREATMENTS, panels, panels[3:], strict=False):
        for style, rows in _by_clusters(runs[runs["outlier"] == outlier]):
            _values(values, trade, rows, style, case)
        values.set_title(f"Outlier: {outlier}")
    figures.shared_legend(figure, _BARS)
    figures.save(figure, out / "newsvendor-treatments")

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
            _values(values, trade, rows, {"color": colour, "marker": marker, "label": f"outlier: {outlier}"}, case)
        for panel in (values, trade):
            panel.set_title(f"K = {count} (Figure {number})")
    figures.shared_legend(figure, _BARS)
    figures.save(figure, out / "newsvendor-outlier")


def _by_clusters(runs: Any) -> list[tuple[dict[str, Any], Any]]:
    """Curves often coincide. So each has smaller dots than the one beneath, and that without support is crosses."""
    groups, bare = (list(runs[own].groupby("clusters")) for own in (runs["supported"], ~runs["supported"]))
    looks = zip(groups, figures.COLOURS, np.linspace(9, 2.5, len(groups)), strict=False)
    dots = [({"color": colour, "ms": size, "label": f"K = {count}"}, rows) for (count, rows), colour, size in looks]
    cross = {"color": "black", "marker": "x", "ms": 7, "mew": 0.7, "linestyle": "none"}
    return dots + [(cross | {"label": f"K = {count}, without support"}, rows) for count, rows in bare]


def _elbow(panel: Axes, elbow: Any, chosen: int) -> None:
    for (outlier, rows), fill in zip(elbow.groupby("outlier"), ("black", "white"), strict=False):
        label = None if outlier == "none" else f"D(K), outlier {outlier}"
        panel.plot(rows["clusters"], rows["distortion"], "o-", c="black", lw=1, ms=4, mfc=fill, label=label)
    panel.axvline(chosen, color=figures.GREY, linestyle="-.", linewidth=1, label="the paper's elbow")
    panel.set(xlabel="clusters K", ylabel="D(K), mean squared\ndistance to a centroid")
    panel.set_ylim(0, 1.08 * elbow["distortion"].max())
    panel.locator_params("x", integer=True)


def _values(values: Axes, trade: Axes, rows: Any, style: dict[str, Any], case: Case) -> None:
    figures.draw_means(values, rows, "radius", "in_sample", **style)
    means = rows.groupby("radius")[["lower_bound", "in_sample", "out_of_sample", "disappointed"]].mean()
    if not case.aim:  # Otherwise the value is a cost that no sample affects.
        values.plot(means["out_of_sample"], "--", color=style["color"], linewidth=1)
        values.plot([], "--", color="black", linewidth=1, label="value on fresh data")
    late = rows[rows["status"] != "optimal"]["radius"].unique()
    _unsolved(values, late, means.loc[late, "lower_bound"], means.loc[late, "in_sample"], style["color"])
    figures.draw_means(trade, rows, "disappointed", "in_sample", by="radius", **style)
    values.set(xscale="log", xlabel="radius", ylabel="value promised")
    trade.set(xlabel=_RISK, ylabel="value promised")


def _effect(panel: Axes, rows: Any, style: dict[str, Any]) -> None:
    figures.draw_means(panel, rows, "clusters", "effect", **style)
    means = rows.groupby("clusters")[["bound", "least_effect", "most_effect", "settled"]].mean()
    panel.plot(means["bound"], ":", markersize=4, markerfacecolor="white", **style)
    panel.plot([], ":", color="black", label="the corollary's bound")
    late = means[means["settled"] < 1]
    _unsolved(panel, late.index, late["least_effect"], late["most_effect"], style["color"])


def _unsolved(panel: Axes, places: Any, lows: Any, highs: Any, colour: str) -> None:
    if len(places):
        panel.vlines(places, lows, highs, colour, linewidth=7, alpha=0.25)
        panel.plot([], color="black", linewidth=7, alpha=0.25, label="range proven when time ran out")


def _seconds(panel: Axes, rows: Any, style: dict[str, Any]) -> None:
    figures.draw_means(panel, rows, "clusters", "seconds", **style)
    if (rows["status"] == "time_limit").any():
        panel.axhline(rows["limit"].max(), color="black", linewidth=0.8, linestyle=(0, (8, 4)), label="time limit")
    panel.set(yscale="log", ylabel="seconds of one core")
    panel.yaxis.set_major_locator(LogLocator(subs=(1, 3)))
    panel.yaxis.set_major_formatter("{x:g}")
