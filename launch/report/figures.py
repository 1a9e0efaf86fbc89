"""The look that all figures share, a run's traces as arrays, and the panels that several figures draw from them."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.legend import Legend

from ...common.arrays import Array
from ..store.record import RunRecord

BLUE, ORANGE, GREEN, GREY = "#0072B2", "#D55E00", "#009E73", "#444444"
COLOURS = (BLUE, ORANGE, GREEN, "#CC79A7", "#E69F00", "#56B4E9", "#999933")
_MAX_IN_LEGEND = 8


def new_figure(rows: int, columns: int, title: str = "") -> tuple[Figure, list[Axes]]:
    figure = Figure(figsize=(4.2 * columns, 3.2 * rows), layout="constrained")
    axes = list(figure.subplots(rows, columns, squeeze=False).flat)
    for panel in axes:
        panel.grid(alpha=0.25)
        panel.spines[["top", "right"]].set_visible(False)
    if title:
        figure.suptitle(title, parse_math=False)
    return figure, axes


def save(figure: Figure, stem: Path, formats: Sequence[str] = ("png", "pdf")) -> list[Path]:
    stem.parent.mkdir(parents=True, exist_ok=True)
    paths = [stem.with_name(f"{stem.name}.{suffix}") for suffix in formats]
    for panel in figure.axes:  # On a short logarithmic axis they would overlap.
        panel.tick_params(axis="x", which="minor", labelbottom=False)
    for path in paths:
        figure.savefig(path, dpi=130)
    return paths


def legend(panel: Axes, lines: Sequence[Any], names: Sequence[str], above: bool = False) -> None:
    """For names that come from the user."""
    columns = max(45 // (6 + max(map(len, names), default=0)), 1)
    place = {"loc": "lower center", "bbox_to_anchor": (0.5, 1), "ncols": columns, "frameon": False} if above else {}
    set_names(panel.legend(lines, ["-"] * len(lines), fontsize="x-small", **place), names)


def set_names(legend: Legend, names: Sequence[str]) -> None:
    """Names are set afterwards, since matplotlib would hide one that starts with _ and typeset one with $."""
    for text, name in zip(legend.get_texts(), names, strict=True):
        text.set(text=name, parse_math=False)


def shared_legend(figure: Figure, title: str | None = None) -> None:
    """One legend below all the panels, where it covers nothing. A label must mean the same in each."""
    entries = {}
    for panel in figure.axes:
        lines, labels = panel.get_legend_handles_labels()
        entries.update(zip(labels, lines, strict=True))
    columns = max(int(figure.get_figwidth() * 13 / (8 + max(map(len, entries)))), 1)
    style = {"fontsize": "small", "title_fontsize": "small", "frameon": False}
    figure.legend(entries.values(), entries, loc="outside lower center", ncols=columns, title=title, **style)


def draw_means(panel: Axes, runs: Any, x: str, y: str, by: str | None = None, **style: Any) -> None:
    """A line through the means of a table's runs, with bars of one standard error. They are grouped by x, or `by`."""
    groups = runs.groupby(by or x)
    x_errors = groups[x].sem() if by else None
    style = {"marker": "o", "ms": 3.5, "elinewidth": 0.7} | style
    panel.errorbar(groups[x].mean(), groups[y].mean(), groups[y].sem(), x_errors, **style)


def log_x_if_wide(panel: Axes, values: Array) -> None:
    """A logarithmic x axis, if the values span orders of magnitude. It may start at zero."""
    positive = values[values > 0]
    if len(positive) < 2 or not (values.min() >= 0 and positive.max() >= 30 * positive.min()):
        return
    if values.min():
        panel.set_xscale("log")
    else:
        panel.set_xscale("symlog", linthresh=10 ** np.floor(np.log10(positive.min())), linscale=0.6)
        panel.set_xlim(-positive.min() / 20, 1.4 * positive.max())


def recorded_traces(result: RunRecord) -> list[Mapping[str, Array]]:
    """A run that was cut short may have no records of some agents."""
    return [trace for trace in result.traces if len(trace.get("round", ()))]


def rounds_of(result: RunRecord) -> Array:
    return np.unique(np.concatenate([trace["round"] for trace in recorded_traces(result)]))


def stacked(result: RunRecord, column: str) -> Array:
    """One row per agent and one column per round. Between its records, an agent keeps its last value."""
    rounds = rounds_of(result)
    rows = []
    for trace in recorded_traces(result):
        latest_records = np.maximum(np.searchsorted(trace["round"], rounds, "right") - 1, 0)
        rows.append(trace[column][latest_records])
    return np.array(rows)


def decisions(result: RunRecord) -> Array:
    """Agents by rounds by entries of x."""
    columns = [column for column in recorded_traces(result)[0] if column.startswith("x")]
    return np.stack([stacked(result, column) for column in columns], axis=-1)


def distances_from_mean(result: RunRecord) -> Array:
    x = decisions(result)
    return np.linalg.norm(x - x.mean(axis=0), axis=-1)


def draw_agents(panel: Axes, rounds: Array, values: Array, title: str, label: str, log: bool = True) -> None:
    """One line per agent. A few get colours and a legend; many share a colour, under their median."""
    if log and (values[np.isfinite(values)] > 0).any():
        panel.set_yscale("log")
        values = np.where(np.isfinite(values), values, np.nan)
        floor = max(values[values > 0].min(), 1e-10 * values[np.isfinite(values)].max(initial=0))
        values = np.maximum(values, floor)
    if len(values) <= _MAX_IN_LEGEND:
        for agent, line in enumerate(values):
            panel.plot(rounds, line, linewidth=1, color=colormaps["tab10"](agent), label=f"agent {agent}")
    else:
        panel.plot(rounds, values.T, linewidth=0.6, color=BLUE, alpha=max(0.12, 3 / len(values)))
        panel.plot([], [], color=BLUE, label=f"each of {len(values)} agents")
        panel.plot(rounds, np.median(values, axis=0), color=ORANGE, label="median")
    panel.set(title=title, xlabel="round", ylabel=label)
    if len(values) > 1:
        panel.legend(fontsize="x-small", ncols=2)


def consensus_figure(result: RunRecord, title: str) -> Figure:
    """Each agent's cost, and its distance from the point that all end on."""
    figure, (cost_panel, distance_panel) = new_figure(1, 2, title)
    rounds = rounds_of(result)

    costs = stacked(result, "cost")
    draw_agents(cost_panel, rounds, costs, "Objective", "cost of the agent's candidate", log=False)
    final_cost = costs[:, -1].max()
    cost_scale = abs(final_cost) or 1.0
    if costs.min() < final_cost - 1e3 * cost_scale:  # The first candidates lie on the artificial bounds.
        cost_panel.set_yscale("symlog", linthresh=cost_scale)

    x = decisions(result)
    final_x = x[0, -1]
    distances = np.linalg.norm(x - final_x, axis=-1)
    draw_agents(distance_panel, rounds, distances, "Agreement", "distance from the final point", log=False)
    distance_panel.set_yscale("symlog", linthresh=10 ** np.floor(np.log10(np.linalg.norm(final_x) or 1.0) - 3))
    distance_panel.set_ylim(bottom=0)
    return figure
