"""The figures of a run."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ...errors import InputError
from ...text import counted
from .. import methods
from ..records.record import RunRecord
from . import model_plots, network_plots
from .figures import (
    BLUE,
    GREY,
    ORANGE,
    consensus_figure,
    decisions,
    distances_from_mean,
    draw_agents,
    draw_objective,
    new_figure,
    rounds_of,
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
    return (drawers | {"radius": model_plots.radius_figure, "weights": model_plots.weights_figure})[kind](result)


def kinds_of(result: RunRecord) -> list[str]:
    available = {
        "convergence": any(len(trace.get("round", ())) for trace in result.traces),
        "network": result.links,
        "worst-case": any(len(table["mass"]) for table in result.worst_case.values()),
        "radius": result.cross_validation and result.cross_validation["radii"],
        "weights": model_plots.has_weights(result),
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
