"""The figures of one run, by kind. Those of its convergence and its worst case are drawn here."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ...common.arrays import Mask
from ...common.errors import InputError
from ...common.text import counted
from .. import methods
from ..store.record import RunRecord
from . import model_plots, network_plots, term_plots
from .figures import (
    BLUE,
    GREY,
    ORANGE,
    consensus_figure,
    decisions,
    distances_from_mean,
    draw_agents,
    new_figure,
    recorded_traces,
    rounds_of,
    stacked,
)
from .summary import by_tightness

_MAX_MOVES = 300
_MAX_COLUMNS = 12


def kinds_of(result: RunRecord) -> list[str]:
    """The kinds of figure that this result has."""
    is_linear_model = len(result.columns) > 1 and not result.terms and result.names[-1].endswith("intercept")
    available = {
        "convergence": recorded_traces(result),
        "network": result.links,
        "worst-case": any(len(table["mass"]) for table in result.worst_case.values()),
        "terms": result.terms,
        "radius": result.cross_validation and result.cross_validation["radii"],
        "weights": is_linear_model and result.training and result.x is not None,
        "coefficients": is_linear_model and result.training and result.coefficients,
        "calibration": (result.cross_validation or {}).get("held_out", {}).get("calibration", {}).get("curve"),
        "stress": result.stress,
    }
    return [kind for kind, is_available in available.items() if is_available]


def figure_of(result: RunRecord, kind: str, optimum: float | None = None) -> Figure:
    """`optimum` is a central solve's value, to draw beside the bounds."""
    kinds = kinds_of(result)
    if kind not in kinds:
        raise InputError(f"this result has no '{kind}' plot. It has: {', '.join(kinds) or 'none'}.")
    if kind == "convergence":
        return _convergence_figure(result, optimum)
    others = {
        "network": network_plots.traffic_figure,
        "worst-case": _worst_case_figure,
        "terms": term_plots.terms_figure,
        "radius": model_plots.radius_figure,
        "weights": model_plots.weights_figure,
        "coefficients": model_plots.coefficients_figure,
        "calibration": model_plots.held_out_calibration_figure,
        "stress": lambda result: model_plots.stress_figure(result.stress, "the training rows"),
    }
    return others[kind](result)


def _convergence_figure(result: RunRecord, optimum: float | None) -> Figure:
    """Its panels depend on what the method traces. A value that a method does not know is NaN."""
    title = f"{result.algorithm}: {result.status}"
    if not methods.named(result.algorithm).splits_cost:
        return consensus_figure(result, title)
    rounds = rounds_of(result)
    if len(rounds) == 1 and result.objective is not None and result.lower_bound is not None:
        bounds = {"upper bound": result.objective, "lower bound": result.lower_bound}
        return _final_bounds_figure(f"{title}, in one step", bounds, optimum)
    if len(result.classes) > 2:
        title += ", one label after another"

    upper_bounds = stacked(result, "upper_bound")
    violations = stacked(result, "violation")
    if np.isnan(upper_bounds).all() and np.isnan(violations).all():  # The agents know only their estimates.
        figure, (objective, agreement) = new_figure(1, 2, title)
        _draw_objective(objective, result, optimum)
        draw_agents(agreement, rounds, distances_from_mean(result), "Agreement", "distance of x from the mean")
        return figure

    figure, (objective, gap, agreement, cuts) = new_figure(2, 2, title)
    _draw_objective(objective, result, optimum)
    if np.isfinite(upper_bounds).any():
        _draw_gap(gap, result)
    else:
        draw_agents(gap, rounds, violations, "Constraint violation", "largest violation")
    share_one_iterate = (stacked(result, "disagreement") == 0).all() and np.isnan(violations).all()
    if share_one_iterate and result.x is not None:
        _draw_distance_from_result(agreement, result)
    elif len(result.agents) > 1:
        draw_agents(agreement, rounds, distances_from_mean(result), "Agreement", "distance of x from the agents' mean")
    else:
        draw_agents(agreement, rounds, violations, "Constraint violation", "largest violation")
    draw_agents(cuts, rounds, stacked(result, "cuts"), "Cuts", "cuts held", log=False)
    return figure


def _final_bounds_figure(title: str, bounds: dict[str, float], optimum: float | None) -> Figure:
    """For a method that takes one step, and so has no curve to draw."""
    figure, (panel,) = new_figure(1, 1, title)
    values = bounds if optimum is None else bounds | {"central optimum": optimum}
    bars = panel.barh(list(values), list(values.values()), color=[ORANGE, BLUE, GREY][: len(values)])
    panel.bar_label(bars, fmt="%.7g", label_type="center", color="white")
    panel.set(title="Objective", xlabel="cost")
    panel.invert_yaxis()
    return figure


def _draw_objective(panel: Axes, result: RunRecord, optimum: float | None) -> None:
    """The bounds closing, or where a method has none, the sum of the agents' costs."""
    upper = stacked(result, "upper_bound")[0]
    if np.isfinite(upper).any():
        curves = [(upper, "upper bound", ORANGE), (stacked(result, "lower_bound")[0], "lower bound", BLUE)]
    else:
        curves = [(stacked(result, "cost").sum(axis=0), "sum of the agents' costs", BLUE)]
    for values, label, colour in curves:
        known = np.isfinite(values)
        panel.plot(rounds_of(result)[known], values[known], color=colour, label=label, marker=_marker(known))
    if optimum is not None:
        panel.axhline(optimum, color=GREY, linestyle="--", linewidth=1, label="central optimum")
    if result.objective and len(result.classes) <= 2:  # Early values can be so large that they would flatten the rest.
        low, high = panel.get_ylim()
        span = 1.1 * abs(result.objective)
        panel.set_ylim(max(low, result.objective - span), min(high, result.objective + span))
    panel.set(title="Objective", xlabel="round", ylabel="cost")
    panel.legend(fontsize="x-small")


def _draw_gap(panel: Axes, result: RunRecord) -> None:
    upper = stacked(result, "upper_bound")[0]
    lower = stacked(result, "lower_bound")[0]
    known = np.isfinite(upper) & np.isfinite(lower) & (upper != 0)
    gaps = (upper[known] - lower[known]) / np.abs(upper[known])
    panel.semilogy(rounds_of(result)[known], np.maximum(gaps, 1e-12), color=BLUE, marker=_marker(known))
    panel.set(title="Gap", xlabel="round", ylabel="(upper - lower) / |upper|")


def _marker(known: Mask) -> str:
    """A line through one point would not show."""
    return "o" if known.sum() == 1 else ""


def _draw_distance_from_result(panel: Axes, result: RunRecord) -> None:
    iterates = decisions(result)[0]
    final = np.asarray(result.x)[-iterates.shape[1] :]  # Of several classes, the last one's model.
    distances = np.linalg.norm(iterates - final, axis=1)
    visible = distances > 1e-12 * np.linalg.norm(iterates, axis=1)
    panel.semilogy(rounds_of(result)[visible], distances[visible], color=BLUE)
    panel.set(title="Decision", xlabel="round", ylabel="distance of x from the result")


def _worst_case_figure(result: RunRecord) -> Figure:
    """The moves in the two columns that take most of the transport, and each column's part of it.

    Each term of a model has a worst case of its own. That of the one with the least room is drawn.
    """
    tables = list(result.worst_case.values())
    subject = ""
    if result.terms:
        moving = np.concatenate([table["term"] for table in tables])
        term = next(term for term in by_tightness(result) if term in moving)
        tables = [{name: column[table["term"] == term] for name, column in table.items()} for table in tables]
        subject = f" of {result.terms[term]['name']}"

    def of_all_agents(column: str) -> np.ndarray:
        return np.concatenate([table[column] for table in tables])

    names = [name.removeprefix("from ") for name in tables[0] if name.startswith("from ")]
    mass = of_all_agents("mass")
    start = np.array([of_all_agents(f"from {name}") for name in names])
    end = np.array([of_all_agents(f"to {name}") for name in names])
    transport = np.abs(end - start) @ mass
    order = np.argsort(-transport)[:_MAX_COLUMNS]
    shown = f"the heaviest {_MAX_MOVES} of " if len(mass) > _MAX_MOVES else ""
    title = f"Worst case{subject}: {shown}{counted(len(mass), 'move')}, {100 * mass.sum():.3g}% of the mass"
    figure, (moves, columns) = new_figure(1, 2, title)

    if len(names) == 1:  # Spread the moves out by their number.
        start = np.vstack([start, np.arange(len(mass))])
        end = np.vstack([end, np.arange(len(mass))])
        plane, axis_names = [0, 1], [names[0], "move"]
    else:
        plane, axis_names = order[:2], [names[index] for index in order[:2]]
    heaviest = np.argsort(-mass)[:_MAX_MOVES]
    start = start[plane][:, heaviest]
    end = end[plane][:, heaviest]
    moves.plot([start[0], end[0]], [start[1], end[1]], color=GREY, linewidth=0.5, alpha=0.5)
    moves.scatter(*start, s=10, color=BLUE, label="sample", zorder=3)
    moves.scatter(*end, s=6 + 50 * mass[heaviest] / mass.max(), color=ORANGE, label="moved to (area: mass)", zorder=3)
    moves.set_xlabel(axis_names[0], parse_math=False)
    moves.set_ylabel(axis_names[1], parse_math=False)
    moves.legend(fontsize="x-small")

    positions = -np.arange(len(order))
    columns.barh(positions, transport[order], color=BLUE)
    columns.set_yticks(positions, [names[index] for index in order], parse_math=False)
    columns.set_xlabel("mass times distance moved")
    return figure
