"""The figure that compares algorithms: the distance from the optimum, against three kinds of cost.

The plot of a sweep: the objective, the decision and the rounds, against the values of one key.
"""

from collections.abc import Mapping, Sequence
from itertools import cycle
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from ...common.arrays import Array
from . import figures
from .figures import BLUE, GREEN, GREY, ORANGE, new_figure

_COLOURS = (BLUE, ORANGE, GREEN, "#CC79A7", "#E69F00", "#56B4E9", "#000000")
_LINES: tuple[Any, ...] = ("-", "--", "-.", ":", (0, (5, 1, 1, 1, 1, 1)))
_MARKERS = "osD^vP"
_COSTS = ("rounds", "bytes sent in all", "simulated time (s)")
_LEAST = 1e-12


def comparison_figure(curves: Mapping[str, Sequence[Array]], resolution: float | None) -> Figure:
    """For each algorithm and seed, rows of the three costs and the distance. `resolution` is the optimum's own gap."""
    figure, panels = new_figure(1, 3)
    figure.set_size_inches(11, 3.9)
    lines = []
    curves = {name: runs for name, runs in curves.items() if runs}
    for runs, colour, dashes, marker in zip(curves.values(), cycle(_COLOURS), cycle(_LINES), cycle(_MARKERS)):
        lines.append(line := Line2D([], [], color=colour, linestyle=dashes, marker=marker, markersize=5))
        for index, panel in enumerate(panels):
            _draw(panel, [run[[index, -1]] for run in runs], line)
    for panel, label in zip(panels, _COSTS, strict=True):
        if panel is not panels[0]:
            panel.sharey(panels[0])
            panel.tick_params(labelleft=False)
        if not panel.lines:
            panel.text(0.5, 0.5, "not measured", ha="center", color=GREY, transform=panel.transAxes)
        panel.set(xscale="log", yscale="log", xlabel=label)
    panels[0].set_ylabel("(objective \N{MINUS SIGN} optimum) / |optimum|")
    names = list(curves)
    if resolution and resolution > panels[0].get_ylim()[0] / 3:
        bottom = min(panels[0].get_ylim()[0], resolution / 3)
        bands = [panel.axhspan(bottom, resolution, color=GREY, alpha=0.15, linewidth=0) for panel in panels]
        lines.append(bands[0])
        names.append("too close to tell")
        panels[0].set_ylim(bottom=bottom)
    seeds = max(map(len, curves.values()), default=0)
    title = f"median and range of {seeds} seeds" if seeds > 1 else None
    columns = max(min(len(names), 130 // (max(map(len, names), default=0) + 4) + 1), 1)
    key = figure.legend(
        lines, ["-"] * len(lines), loc="outside lower center", ncols=columns, frameon=False, title=title
    )
    for text, name in zip(key.get_texts(), names, strict=True):
        text.set(text=name, parse_math=False)
    return figure


def _draw(panel: Axes, runs: list[Array], style: Line2D) -> None:
    """The median, marked where half the runs have ended. A run that has ended keeps its last distance."""
    known = (run[:, np.isfinite(run).all(axis=0) & (run[0] > 0)] for run in runs)
    if not (logs := [np.log(np.maximum(run, _LEAST)) for run in known if run.size]):
        return
    end = np.median([run[0, -1] for run in logs])
    grid = np.unique(np.concatenate([[end], *(run[0] for run in logs)]))
    grid = grid[grid >= min(max(run[0, 0] for run in logs), end)]
    heights = np.exp([np.interp(grid, *run) for run in logs])
    places, middle, colour = np.exp(grid[grid <= end]), np.median(heights, axis=0)[grid <= end], style.get_color()
    panel.fill_between(np.exp(grid), heights.min(axis=0), heights.max(axis=0), color=colour, alpha=0.18, linewidth=0)
    (line,) = panel.plot(places, middle)
    line.update_from(style)
    line.set(transform=panel.transData, markevery=[-1], clip_box=panel.bbox)


Series = Mapping[str, Sequence[float | None]]
_MOST_LINES = 10
_LEAST_SPAN = 0.02
"""An axis covers this share of its values' size, so that differences within the tolerance look as small as they are."""


def sweep_figure(key: str, values: Sequence[str], labels: Sequence[str], ends: Series, entries: Series) -> Figure:
    """Intercepts get a panel of their own, since they are often far larger than any weight. Its scale is no finer."""
    ranked = sorted(entries, key=lambda name: -np.nanmax(np.abs(np.array(entries[name], dtype=float))))
    intercepts = [name for name in ranked if name.endswith("intercept")]
    others = [name for name in ranked if name not in intercepts]
    groups = {"weight" if intercepts else "entry of x": others, "intercept": intercepts}
    groups = {label: names[:_MOST_LINES] for label, names in groups.items() if names}
    figure, (objective, *decisions, rounds) = figures.new_figure(1, 2 + len(groups))
    try:
        places = np.array(values, dtype=float)
    except ValueError:
        places = np.array([np.nan])
    if named := not np.isfinite(places).all():
        places = np.arange(len(values), dtype=float)
    order, joined = np.argsort(places), "" if named else "-"

    def line(panel: Axes, heights: Sequence[float | None], style: str = "o") -> object:
        return panel.plot(places[order], np.array(heights, dtype=float)[order], style + joined, markersize=4)[0]

    bounds = [line(objective, ends["objective"], "ko"), line(objective, ends["lower_bound"], "kx")]
    figures.legend(objective, bounds, ["objective", "lower bound"], above=True)
    for panel, names in zip(decisions, groups.values(), strict=True):
        if names == ["intercept"]:
            line(panel, entries["intercept"], "ko")
        else:
            figures.legend(panel, [line(panel, entries[name]) for name in names], names, above=True)
        _widen(panel, float(np.ptp(decisions[0].get_ylim())))
    line(rounds, ends["rounds"], "ko")
    _widen(objective)
    rounds.set_ylim(0, 1.05 * rounds.get_ylim()[1])
    for panel, label in zip(figure.axes, ["objective", *groups, "rounds"], strict=True):
        panel.set_xlabel(key, parse_math=False)
        panel.set_ylabel(label)
        if named:
            panel.set_xticks(places, labels, parse_math=False, rotation=20)
        else:
            figures.spread_out(panel, places)
    return figure


def _widen(panel: Axes, span: float = 0.0) -> None:
    low, high = panel.get_ylim()
    missing = max(_LEAST_SPAN * max(abs(low), abs(high)), span, high - low) - (high - low)
    panel.set_ylim(low - missing / 2, high + missing / 2)
    panel.ticklabel_format(axis="y", useOffset=False)
