"""The figures of a run.

The figures of a fitted model: its weights, and its loss on held-out rows.
"""

from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ...common.errors import InputError
from ...common.text import counted
from .. import methods
from ..store.record import RunRecord
from . import network_plots
from .figures import (
    BLUE,
    GREEN,
    GREY,
    ORANGE,
    consensus_figure,
    decisions,
    distances_from_mean,
    draw_agents,
    draw_objective,
    legend,
    new_figure,
    rounds_of,
    spread_out,
    stacked,
)

_MOST_MOVES, _MOST_COLUMNS = 300, 12


def figures_of(result: RunRecord, optimum: float | None) -> dict[str, Figure]:
    """All that it has. `optimum` is a central solve's value, to draw beside the bounds."""
    return {
        kind: convergence(result, optimum) if kind == "convergence" else figure(result, kind)
        for kind in kinds_of(result)
    }


def figure(result: RunRecord, kind: str) -> Figure:
    if kind not in (kinds := kinds_of(result)):
        raise InputError(f"this result has no '{kind}' plot. It has: {', '.join(kinds) or 'none'}.")
    drawers = {"convergence": convergence, "network": network_plots.traffic, "worst-case": worst_case}
    return (drawers | {"radius": radius_figure, "weights": weights_figure})[kind](result)


def kinds_of(result: RunRecord) -> list[str]:
    available = {
        "convergence": any(len(trace.get("round", ())) for trace in result.traces),
        "network": result.links,
        "worst-case": any(len(table["mass"]) for table in result.worst_case.values()),
        "radius": result.cross_validation and result.cross_validation["radii"],
        "weights": has_weights(result),
    }
    return [kind for kind, has in available.items() if has]


def convergence(result: RunRecord, reference: float | None = None) -> Figure:
    if not methods.named(result.algorithm).splits_cost:
        return consensus_figure(result, f"{result.algorithm}: {result.status}")
    if len(rounds_of(result)) == 1 and result.objective is not None and result.lower_bound is not None:
        return _in_one_step(result, {"upper bound": result.objective, "lower bound": result.lower_bound}, reference)
    turns = ", one label after another" * (len(result.classes) > 2)
    title, rounds = f"{result.algorithm}: {result.status}{turns}", rounds_of(result)
    if np.isnan([stacked(result, "upper_bound"), stacked(result, "violation")]).all():  # It knows only its estimates.
        figure, (objective, agreement) = new_figure(1, 2, title)
        draw_objective(objective, result, reference)
        draw_agents(agreement, rounds, distances_from_mean(result), "Agreement", "distance of x from the mean")
        return figure
    figure, (objective, gap, agreement, cuts) = new_figure(2, 2, title)
    draw_objective(objective, result, reference)
    if np.isfinite(stacked(result, "upper_bound")).any():
        _draw_gap(gap, result)
    else:
        draw_agents(gap, rounds, stacked(result, "violation"), "Constraint violation", "largest violation")
    if (
        result.x is not None
        and (stacked(result, "disagreement") == 0).all()
        and np.isnan(stacked(result, "violation")).all()
    ):
        _draw_approach(agreement, result)  # The agents take the same steps, so they cannot disagree.
    elif len(result.agents) > 1:
        draw_agents(agreement, rounds, distances_from_mean(result), "Agreement", "distance of x from the agents' mean")
    else:
        draw_agents(agreement, rounds, stacked(result, "violation"), "Constraint violation", "largest violation")
    draw_agents(cuts, rounds, stacked(result, "cuts"), "Cuts", "cuts held", log=False)
    return figure


def _in_one_step(result: RunRecord, bounds: dict[str, float], reference: float | None) -> Figure:
    """There is no course to draw, only where it ended."""
    figure, (panel,) = new_figure(1, 1, f"{result.algorithm}: {result.status}, in one step")
    values = bounds | ({} if reference is None else {"central optimum": reference})
    bars = panel.barh(list(values), list(values.values()), color=[ORANGE, BLUE, GREY][: len(values)])
    panel.bar_label(bars, fmt="%.7g", label_type="center", color="white")
    panel.set(title="Objective", xlabel="cost")
    panel.invert_yaxis()
    return figure


def _draw_approach(panel: Axes, result: RunRecord) -> None:
    path = decisions(result)[0]
    distances = np.linalg.norm(path - np.asarray(result.x)[-path.shape[1] :], axis=1)  # Of several classes, the last
    apart = distances > 1e-12 * np.linalg.norm(path, axis=1)
    panel.semilogy(rounds_of(result)[apart], distances[apart], color=BLUE)
    panel.set(title="Decision", xlabel="round", ylabel="distance of x from the result")


def _draw_gap(panel: Axes, result: RunRecord) -> None:
    upper, lower = stacked(result, "upper_bound")[0], stacked(result, "lower_bound")[0]
    known = np.isfinite(upper) & np.isfinite(lower) & (upper != 0)
    upper, lower = upper[known], lower[known]
    panel.semilogy(rounds_of(result)[known], np.maximum((upper - lower) / np.abs(upper), 1e-12), color=BLUE)
    panel.set(title="Gap", xlabel="round", ylabel="(upper - lower) / |upper|")


def worst_case(result: RunRecord) -> Figure:
    """The moves in the two columns that take most of the transport, and each column's part of it."""
    tables = list(result.worst_case.values())
    names = [name.removeprefix("from ") for name in tables[0] if name.startswith("from ")]
    mass = np.concatenate([table["mass"] for table in tables])
    start, end = (
        np.array([np.concatenate([t[f"{side} {name}"] for t in tables]) for name in names]) for side in ("from", "to")
    )
    transport = np.abs(end - start) @ mass
    order, heaviest = np.argsort(-transport)[:_MOST_COLUMNS], np.argsort(-mass)[:_MOST_MOVES]
    shown = f"the heaviest {_MOST_MOVES} of " if len(mass) > _MOST_MOVES else ""
    figure, (moves, columns) = new_figure(
        1, 2, f"Worst case: {shown}{counted(len(mass), 'move')}, {mass.sum():.2%} of the mass"
    )

    if len(names) == 1:  # Spread the moves out by their number.
        start, end = (np.vstack([points, np.arange(len(mass))]) for points in (start, end))
    axes = [*order, 1][:2]
    start, end = start[axes][:, heaviest], end[axes][:, heaviest]
    moves.plot([start[0], end[0]], [start[1], end[1]], color=GREY, linewidth=0.5, alpha=0.5)
    moves.scatter(*start, s=10, color=BLUE, label="sample", zorder=3)
    moves.scatter(*end, s=6 + 50 * mass[heaviest] / mass.max(), color=ORANGE, label="moved to (area: mass)", zorder=3)
    moves.set_xlabel(names[axes[0]], parse_math=False)
    moves.set_ylabel([*names, "move"][axes[1]], parse_math=False)
    moves.legend(fontsize="x-small")
    columns.barh(-np.arange(len(order)), transport[order], color=BLUE)
    columns.set_yticks(-np.arange(len(order)), [names[index] for index in order], parse_math=False)
    columns.set_xlabel("mass times distance moved")
    return figure


_MOST_BARS, _MOST_SITES = 25, 12


def has_weights(result: RunRecord) -> bool:
    linear = len(result.columns) > 1 and result.names[-1].endswith("intercept")
    return bool(linear and result.training and result.x is not None)


def weights_figure(result: RunRecord) -> Figure:
    """Each weight times its column's standard deviation, the largest first."""
    assert result.training and result.x is not None
    effects = result.x.reshape(-1, len(result.columns))[:, :-1] * result.training["deviation"][:-1]
    order = np.argsort(-np.abs(effects).max(axis=0), kind="stable")[: max(_MOST_BARS // len(effects), 10)]
    figure, (panel,) = new_figure(1, 1)
    figure.set_size_inches(6.5, 1.3 + min(0.22 * len(order) * len(effects) ** 0.6, 10))
    places, height = -np.arange(len(order)), 0.8 / len(effects)
    colours = colormaps["tab10" if len(effects) <= 10 else "tab20"]
    bars = [
        panel.barh(places + 0.4 - (k + 0.5) * height, own[order], height, color=colours(k % colours.N))
        for k, own in enumerate(effects)
    ]
    if len(effects) > 1:
        legend(panel, bars, result.classes)
    panel.axvline(0, color=GREY, linewidth=0.8)
    panel.set_yticks(places, [result.columns[k] for k in order], parse_math=False)
    moved = (
        result.columns[-1]
        if not result.classes
        else f"score of {result.classes[1] if len(effects) == 1 else 'each label'}"
    )
    panel.set_xlabel(f"change in {moved} per standard deviation", parse_math=False)
    panel.set_title("Weights" + f": the largest {len(order)} of {effects.shape[1]}" * (len(order) < effects.shape[1]))
    return figure


def radius_figure(result: RunRecord) -> Figure:
    """The held-out loss at each radius; and at the chosen one, each site's beside the plain fit's."""
    chosen = result.cross_validation
    assert chosen
    radii, scores = (np.array(chosen[key], dtype=float) for key in ("radii", "scores"))
    held_out = chosen.get("held_out", {})
    figure, (panel, *others) = new_figure(1, 1 + (len(held_out.get("sites", ())) > 1))
    panel.plot(radii, scores, "o-", color=BLUE, label="robust")
    for name, colour in (("plain", GREEN), ("constant", GREY)):
        if held_out.get(name) is not None:
            panel.axhline(held_out[name], color=colour, linestyle="--", linewidth=1, label=name)
    if (constant := held_out.get("constant")) and panel.get_ylim()[1] > 1.5 * constant > np.nanmin([*scores, np.inf]):
        panel.set_ylim(0, 1.5 * constant)  # A plain fit can be so bad that it would flatten the rest.
    panel.axvline(chosen["radius"], color=ORANGE, linestyle=":", label="chosen")
    panel.set(title="Cross-validation", xlabel="radius", ylabel=f"held-out {held_out.get('loss', 'score')}")
    spread_out(panel, radii)
    panel.legend(fontsize="x-small")
    for other in others:
        _draw_sites(other, held_out["sites"][:_MOST_SITES], held_out["loss"])
    return figure


def _draw_sites(panel: Axes, sites: list[dict[str, Any]], loss: str) -> None:
    """In the colours of the panel beside it."""
    places = -np.arange(len(sites))
    for shift, name, colour in ((0.27, "robust", BLUE), (0, "plain", GREEN), (-0.27, "constant", GREY)):
        panel.barh(places + shift, np.array([site[name] for site in sites], dtype=float), 0.27, color=colour)
    panel.set_yticks(places, [site["name"] for site in sites], parse_math=False, fontsize="small")
    panel.set(title="By site", xlabel=f"held-out {loss}")
