"""The figure that compares algorithms: the distance from the optimum, against three kinds of cost."""

from collections.abc import Mapping, Sequence
from itertools import cycle
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from ...arrays import Array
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
