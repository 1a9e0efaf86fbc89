"""The figures of a fitted model: its weights, and its loss on held-out rows."""

from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..records.record import RunRecord
from .figures import BLUE, GREEN, GREY, ORANGE, legend, new_figure, spread_out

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
