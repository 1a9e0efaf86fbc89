"""Figures that compare several runs: the algorithms of `netdro compare`, and the values of `netdro sweep`."""

from collections.abc import Mapping, Sequence
from itertools import cycle
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from ...common.arrays import Array
from .figures import COLOURS, GREY, legend, log_x_if_wide, new_figure, set_names

Columns = Mapping[str, Sequence[float | None]]
"""Named lists, each with one entry for each value of a sweep."""

_COLOURS = (*COLOURS[:-1], "#000000")
_LINES: tuple[Any, ...] = ("-", "--", "-.", ":", (0, (5, 1, 1, 1, 1, 1)))
_MARKERS = "osD^vP"
_COSTS = ("rounds", "bytes sent in all", "simulated time (s)")
_LOG_FLOOR = 1e-12
_MAX_LINES = 10
_MIN_SPAN = 0.02
"""An axis covers this fraction of its values' size, so that differences within the tolerance look small."""


def comparison_figure(
    curves: Mapping[str, Sequence[Array]], resolution: float | None, notes: Sequence[str] = ()
) -> Figure:
    """The relative distance from the optimum, against three kinds of cost.

    `curves` has an array for each algorithm and seed, whose rows are the three costs and the distance. `resolution` is
    the gap of the solve that found the optimum. The `notes` head the legend.
    """
    figure, panels = new_figure(1, 3)
    figure.set_size_inches(11, 3.9)
    curves = {name: runs for name, runs in curves.items() if runs}
    names = list(curves)
    handles = []
    for runs, colour, dashes, marker in zip(curves.values(), cycle(_COLOURS), cycle(_LINES), cycle(_MARKERS)):
        style = Line2D([], [], color=colour, linestyle=dashes, marker=marker, markersize=5)
        handles.append(style)
        for cost, panel in enumerate(panels):
            _draw_median(panel, [run[[cost, -1]] for run in runs], style)

    first = panels[0]
    for panel, label in zip(panels, _COSTS, strict=True):
        if panel is not first:
            panel.sharey(first)
            panel.tick_params(labelleft=False)
        if not panel.lines:
            panel.text(0.5, 0.5, "not measured", ha="center", color=GREY, transform=panel.transAxes)
        panel.set(xscale="log", yscale="log", xlabel=label)
    first.set_ylabel("(objective \N{MINUS SIGN} optimum) / |optimum|")
    if resolution and resolution > first.get_ylim()[0] / 3:
        bottom = min(first.get_ylim()[0], resolution / 3)
        bands = [panel.axhspan(bottom, resolution, color=GREY, alpha=0.15, linewidth=0) for panel in panels]
        handles.append(bands[0])
        names.append("too close to tell")
        first.set_ylim(bottom=bottom)

    seeds = max(map(len, curves.values()), default=0)
    title = "; ".join([f"median and range of {seeds} seeds"] * (seeds > 1) + list(notes)) or None
    longest_name = max(map(len, names), default=0)
    columns = max(min(len(names), 130 // (longest_name + 4) + 1), 1)
    blanks = ["-"] * len(handles)
    box = figure.legend(handles, blanks, loc="outside lower center", ncols=columns, frameon=False, title=title)
    set_names(box, names)
    return figure


def _draw_median(panel: Axes, runs: list[Array], style: Line2D) -> None:
    """The median and the range of runs, each of which is a row of costs and a row of distances.

    They are interpolated in logarithms, and a run that has ended keeps its last distance. The line ends in a marker
    where half the runs have ended.
    """
    measured = (run[:, np.isfinite(run).all(axis=0) & (run[0] > 0)] for run in runs)
    logs = [np.log(np.maximum(run, _LOG_FLOOR)) for run in measured if run.size]
    if not logs:
        return
    end = np.median([run[0, -1] for run in logs])
    start = min(max(run[0, 0] for run in logs), end)
    grid = np.unique(np.concatenate([[end], *(run[0] for run in logs)]))
    grid = grid[grid >= start]
    distances = np.exp([np.interp(grid, *run) for run in logs])
    lowest, highest = distances.min(axis=0), distances.max(axis=0)
    panel.fill_between(np.exp(grid), lowest, highest, color=style.get_color(), alpha=0.18, linewidth=0)
    (line,) = panel.plot(np.exp(grid[grid <= end]), np.median(distances, axis=0)[grid <= end])
    line.update_from(style)
    line.set(transform=panel.transData, markevery=[-1], clip_box=panel.bbox)


def sweep_figure(key: str, values: Sequence[str], labels: Sequence[str], results: Columns, entries: Columns) -> Figure:
    """The objective, the decision and the rounds, against the values of one key.

    `results` has the runs' objective, lower_bound and rounds, and `entries` each entry of x.
    """
    groups = _entries_by_panel(entries)
    figure, (objective, *decisions, rounds) = new_figure(1, 2 + len(groups))
    numbers = _as_finite_numbers(values)
    positions = np.arange(len(values), dtype=float) if numbers is None else numbers
    order = np.argsort(positions)
    linestyle = "" if numbers is None else "-"

    def line(panel: Axes, heights: Sequence[float | None], marker: str = "o") -> Line2D:
        return panel.plot(positions[order], np.array(heights, dtype=float)[order], marker + linestyle, markersize=4)[0]

    bounds = [line(objective, results["objective"], "ko"), line(objective, results["lower_bound"], "kx")]
    legend(objective, bounds, ["objective", "lower bound"], above=True)
    _widen(objective)
    for panel, names in zip(decisions, groups.values(), strict=True):
        if names == ["intercept"]:
            line(panel, entries["intercept"], "ko")
        else:
            legend(panel, [line(panel, entries[name]) for name in names], names, above=True)
        _widen(panel, float(np.ptp(decisions[0].get_ylim())))  # The intercepts' scale is no finer than the weights'.
    line(rounds, results["rounds"], "ko")
    rounds.set_ylim(0, 1.05 * rounds.get_ylim()[1])
    for panel, label in zip(figure.axes, ["objective", *groups, "rounds"], strict=True):
        panel.set_xlabel(key, parse_math=False)
        panel.set_ylabel(label)
        if numbers is None:
            panel.set_xticks(positions, labels, parse_math=False, rotation=20)
        else:
            log_x_if_wide(panel, positions)
    return figure


def _entries_by_panel(entries: Columns) -> dict[str, list[str]]:
    """The largest entries of x. Intercepts get a panel of their own, as they are often far larger than any weight."""
    ranked = sorted(entries, key=lambda name: -np.nanmax(np.abs(np.array(entries[name], dtype=float))))
    intercepts = [name for name in ranked if name.endswith("intercept")]
    others = [name for name in ranked if name not in intercepts]
    groups = {"weight" if intercepts else "entry of x": others, "intercept": intercepts}
    return {label: names[:_MAX_LINES] for label, names in groups.items() if names}


def _as_finite_numbers(values: Sequence[str]) -> Array | None:
    try:
        numbers = np.array(values, dtype=float)
    except ValueError:
        return None
    return numbers if np.isfinite(numbers).all() else None


def _widen(panel: Axes, min_span: float = 0.0) -> None:
    """Stretch the y axis about its middle, if it spans too little."""
    low, high = panel.get_ylim()
    extra = max(_MIN_SPAN * max(abs(low), abs(high)), min_span, high - low) - (high - low)
    panel.set_ylim(low - extra / 2, high + extra / 2)
    panel.ticklabel_format(axis="y", useOffset=False)
