"""The plot of a sweep: the objective, the decision and the rounds, against the values of one key."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from . import figures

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
