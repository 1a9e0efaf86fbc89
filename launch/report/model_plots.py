"""The figures of a linear model: its held-out loss, weights, coefficients, calibration and stress test."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter, StrMethodFormatter

from ..store.record import RunRecord
from .figures import BLUE, COLOURS, GREEN, GREY, ORANGE, legend, log_x_if_wide, new_figure
from .scores import Evaluation
from .summary import largest_weights

_MAX_BARS = 25
_MAX_SITES = 12
_MAX_LOGIT = 200


def radius_figure(result: RunRecord) -> Figure:
    """The held-out loss at each radius; and at the chosen one, each site's beside the plain fit's."""
    validation = result.cross_validation
    assert validation
    radii = np.array(validation["radii"], dtype=float)
    scores = np.array(validation["scores"], dtype=float)
    held_out = validation.get("held_out", {})
    has_sites = len(held_out.get("sites", ())) > 1
    figure, panels = new_figure(1, 2 if has_sites else 1)
    panel = panels[0]
    panel.plot(radii, scores, "o-", color=BLUE, label="robust")
    for name, colour in (("plain", GREEN), ("constant", GREY)):
        if held_out.get(name) is not None:
            panel.axhline(held_out[name], color=colour, linestyle="--", linewidth=1, label=name)
    constant = held_out.get("constant")
    if constant and np.nanmin([*scores, np.inf]) < 1.5 * constant < panel.get_ylim()[1]:
        panel.set_ylim(0, 1.5 * constant)  # A plain fit can be so bad that it would flatten the rest.
    panel.axvline(validation["radius"], color=ORANGE, linestyle=":", label="chosen")
    panel.set(title="Cross-validation", xlabel="radius", ylabel=f"held-out {held_out.get('loss', 'score')}")
    log_x_if_wide(panel, radii)
    panel.legend(fontsize="x-small")
    if has_sites:
        _draw_sites(panels[1], held_out["sites"][:_MAX_SITES], held_out["loss"])
    return figure


def _draw_sites(panel: Axes, sites: list[dict[str, Any]], loss: str) -> None:
    """In the colours of the panel beside it."""
    positions = -np.arange(len(sites))
    for shift, name, colour in ((0.27, "robust", BLUE), (0, "plain", GREEN), (-0.27, "constant", GREY)):
        panel.barh(positions + shift, np.array([site[name] for site in sites], dtype=float), 0.27, color=colour)
    panel.set_yticks(positions, [site["name"] for site in sites], parse_math=False, fontsize="small")
    panel.set(title="By site", xlabel=f"held-out {loss}")


def weights_figure(result: RunRecord) -> Figure:
    """Each weight times its column's standard deviation, the largest first. Each class's model has its own bars."""
    assert result.training and result.x is not None
    effects = result.x.reshape(-1, len(result.columns))[:, :-1] * result.training["deviation"][:-1]
    models, features = effects.shape
    order = np.argsort(-np.abs(effects).max(axis=0), kind="stable")[: max(_MAX_BARS // models, 10)]
    figure, (panel,) = new_figure(1, 1)
    figure.set_size_inches(6.5, 1.3 + min(0.22 * len(order) * models**0.6, 10))
    positions = -np.arange(len(order))
    height = 0.8 / models
    colours = colormaps["tab10" if models <= 10 else "tab20"]
    bars = [
        panel.barh(positions + 0.4 - (k + 0.5) * height, effects[k, order], height, color=colours(k % colours.N))
        for k in range(models)
    ]
    if models > 1:
        legend(panel, bars, result.classes)
    panel.axvline(0, color=GREY, linewidth=0.8)
    panel.set_yticks(positions, [result.columns[k] for k in order], parse_math=False)
    if result.classes:
        response = f"score of {result.classes[1] if models == 1 else 'each label'}"
    else:
        response = result.columns[-1]
    panel.set_xlabel(f"change in {response} per standard deviation", parse_math=False)
    panel.set_title("Weights" if len(order) == features else f"Weights: the largest {len(order)} of {features}")
    return figure


def coefficients_figure(result: RunRecord) -> Figure:
    """The robust weights beside the plain ones and their intervals. On the right, a classifier's as odds ratios."""
    assert result.coefficients and result.training and result.x is not None
    shown = np.array([k for k in largest_weights(result, _MAX_BARS) if (k + 1) % len(result.columns)], dtype=int)
    table = {name: np.array(column, dtype=float)[shown] for name, column in result.coefficients.items()}
    table["robust"] = result.x[shown]
    deviations = np.resize(result.training["deviation"], len(result.x))[shown]
    weights = len(result.x) - len(result.x) // len(result.columns)
    title = "Robust and plain weights" + f": the largest {len(shown)} of {weights}" * (len(shown) < weights)
    figure, panels = new_figure(1, 2 if result.classes else 1, title)
    figure.set_size_inches(4 + 3 * len(panels), 1.6 + 0.3 * len(shown))

    positions = -np.arange(len(shown))
    _draw_intervals(panels[0], positions, {name: column * deviations for name, column in table.items()}, 0.0)
    response = "log odds" if result.classes else result.columns[-1]
    panels[0].set_xlabel(f"change in {response} per standard deviation", parse_math=False)
    panels[0].set_yticks(positions, [result.names[k] for k in shown], parse_math=False)
    if result.classes:
        odds = {name: np.exp(np.clip(column, -_MAX_LOGIT, _MAX_LOGIT)) for name, column in table.items()}
        _draw_intervals(panels[1], positions, odds, 1.0)
        panels[1].set(xscale="log", xlabel="odds ratio per unit", yticks=positions, yticklabels=[])
        low, high = panels[1].get_xlim()
        if high / low < 300:
            panels[1].xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
            panels[1].xaxis.set(major_formatter=StrMethodFormatter("{x:g}"), minor_formatter=NullFormatter())
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=2, frameon=False)
    return figure


def _draw_intervals(panel: Axes, positions: np.ndarray, table: Mapping[str, np.ndarray], no_effect: float) -> None:
    panel.axvline(no_effect, color=GREY, linewidth=0.8)
    panel.plot(table["robust"], positions + 0.15, "o", color=BLUE, markersize=4, label="robust")
    if np.isfinite(table["plain"]).any():
        label = "plain, with its 95% interval" if np.isfinite(table["lower"]).any() else "plain"
        panel.plot(table["plain"], positions - 0.15, "s", color=GREEN, markersize=4, label=label)
        panel.hlines(positions - 0.15, table["lower"], table["upper"], color=GREEN, linewidth=1.2)


def calibration_figure(curves: Mapping[str, Mapping[str, Any]], title: str) -> Figure:
    """Each curve has the mean probability and the share observed in its groups.

    If the first also has their rows, it gets Wilson's intervals.
    """
    figure, (panel,) = new_figure(1, 1)
    figure.set_size_inches(5.2, 4.8)
    panel.plot([0, 1], [0, 1], color=GREY, linestyle="--", linewidth=1)
    lines, top = [], 0.0
    for k, (curve, colour) in enumerate(zip(curves.values(), COLOURS, strict=False)):
        predicted, observed = np.array(curve["predicted"]), np.array(curve["observed"])
        lines += panel.plot(
            predicted, observed, "o-", color=colour, markersize=3 if k else 5, linewidth=0.8 if k else 2
        )
        top = max(top, predicted.max(), observed.max())
        if not k and "rows" in curve:
            rows = np.array(curve["rows"])
            centre = (rows * observed + 2) / (rows + 4)
            half_width = 2 * np.sqrt(np.abs(rows * observed * (1 - observed)) + 1) / (rows + 4)
            panel.vlines(predicted, centre - half_width, centre + half_width, color=colour, linewidth=0.8)
    if len(lines) > 1:
        legend(panel, lines, list(curves)[: len(lines)])
    ends = np.array([-0.02, 1.02]) * min(1.5 * top or 1.0, 1.0)
    panel.set(xlabel="mean predicted probability", ylabel="share observed", xlim=ends, ylim=ends)
    panel.locator_params(nbins=6)
    panel.set_title(title, parse_math=False)
    return figure


def evaluation_figures(found: Evaluation, table: str) -> dict[str, Figure]:
    """By kind, those that the evaluation of this table has."""
    drawn = {}
    if found.calibration_curve:
        curves = {name: each.calibration_curve or {} for name, each in {"all": found, **found.groups}.items()}
        drawn["calibration"] = calibration_figure(curves, f"Calibration on {table}")
    if found.stress:
        drawn["stress"] = stress_figure(found.stress, table)
    return drawn


def held_out_calibration_figure(result: RunRecord) -> Figure:
    assert result.cross_validation
    held_out = result.cross_validation["held_out"]
    figure = calibration_figure({"all": held_out["calibration"]["curve"]}, "Calibration on held-out rows")
    sites = [site for site in held_out["sites"][:_MAX_SITES] if site["predicted"] is not None]
    if len(sites) > 1:
        (panel,) = figure.axes
        colours = colormaps["tab20"]
        marks = [
            panel.scatter(site["predicted"], site["observed"], marker="D", color=colours((2 + 2 * k) % 19), zorder=3)
            for k, site in enumerate(sites)
        ]
        if max(site["observed"] for site in sites) > panel.get_ylim()[1]:
            panel.set(xlim=(-0.02, 1.02), ylim=(-0.02, 1.02))
        legend(panel, marks, [f"mean at {site['name']}" for site in sites])
    return figure


def stress_figure(stress: Mapping[str, Any], rows: str) -> Figure:
    """The worst cases as the radius grows, and the worst shift at the last radius. `rows` says whose they are."""
    shift = stress["shift"]
    figure, panels = new_figure(1, 2 if shift else 1, f"Stress test on {rows}")
    figure.set_figheight(3.8)
    panel, radii = panels[0], stress["radii"]
    for name, colour in (("robust", BLUE), ("plain", GREEN)):
        if name in stress:
            panel.plot(radii, np.array(stress[name], dtype=float), color=colour, label=name)
    if (crossing := stress["crossing"]) is not None:
        panel.axvline(crossing, color=ORANGE, linestyle=":", label=f"robust is lower from {crossing:.2g} on")
    panel.set(xlabel="radius", ylabel="worst-case loss" if stress["proven"] else "worst-case loss, not proven")
    panel.locator_params(axis="x", nbins=5)
    panel.legend(fontsize="x-small")
    if shift:
        positions = -np.arange(len(shift))
        bars = panels[1].barh(positions, stress["distances"], color=BLUE)
        panels[1].bar_label(bars, [f"{move:+.3g}" for move in shift.values()], padding=2, fontsize="small")
        panels[1].set_yticks(positions, list(shift), parse_math=False, fontsize="small")
        panels[1].set_xlabel("mean distance; beside it, in the column's unit", fontsize="small")
        panels[1].set_title(f"The worst shift at radius {radii[-1]:.3g}", fontsize="medium")
        panels[1].locator_params(axis="x", nbins=4)
        panels[1].margins(x=0.25)
        figure.supxlabel(stress["directions"], fontsize="small", parse_math=False)
    return figure
