"""The figure of a model's risk terms: each term's values at the samples, against its limit."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

from ...common.arrays import Array
from ..store.record import RunRecord
from .figures import BLUE, GREY, ORANGE, new_figure, shared_legend
from .summary import by_tightness

_MAX_PANELS = 6
_MAX_ROWS = 30
_VIEW = (-8.0, 2.0)
"""In standard deviations from the limit."""
_LIMIT: dict[str, Any] = {"color": GREY, "linewidth": 1.5, "label": "limit"}
_WORST_CASE = "worst-case mean or CVaR"


def terms_figure(result: RunRecord) -> Figure:
    """A histogram for each of a few terms. Of many, a strip for each of those with the least room."""
    assert result.terms
    count = len(result.terms)
    if count > _MAX_PANELS:
        figure, (panel,) = new_figure(1, 1)
        figure.set_size_inches(8.4, 1.7 + 0.2 * min(count, _MAX_ROWS))
        _draw_strips(panel, result, by_tightness(result)[:_MAX_ROWS])
    else:
        columns = 2 if count == 4 else min(count, 3)
        figure, panels = new_figure(-(-count // columns), columns)
        figure.set_figwidth(max(figure.get_figwidth(), 6))
        for index, panel in enumerate(panels):
            if index < count:
                _draw_histogram(panel, result.terms[index], *_histogram(result, index))
            else:
                panel.remove()
    shared_legend(figure)
    return figure


def _histogram(result: RunRecord, term: int) -> tuple[Array, Array]:
    """The shares of the samples, and the edges of their bins."""
    histograms = result.histograms
    assert histograms
    shares = np.array(histograms["shares"][term])
    return shares, np.linspace(histograms["lower"][term], histograms["upper"][term], len(shares) + 1)


def _draw_histogram(panel: Axes, term: dict[str, Any], shares: Array, edges: Array) -> None:
    panel.stairs(shares, edges, fill=True, facecolor=(BLUE, 0.6), edgecolor=BLUE, linewidth=0.8, label="samples")
    if term["limit"] is not None:
        panel.axvline(term["limit"], **_LIMIT)
    if term["value"] is not None:
        panel.axvline(term["value"], color=ORANGE, linestyle="--", linewidth=1.5, label=_WORST_CASE)
    chance = "" if term["probability"] is None else f"\nover its limit with probability ≤ {term['probability']:.3g}"
    panel.set_title(term["name"] + chance, fontsize="medium", parse_math=False)
    panel.set(xlabel="value", ylabel="share of the samples")
    panel.locator_params(axis="x", nbins=6)


def _draw_strips(panel: Axes, result: RunRecord, shown: list[int]) -> None:
    """The terms may be in different units, so each is measured from its limit in its own standard deviations."""
    assert result.terms and result.histograms
    terms = [result.terms[index] for index in shown]
    shading = {"cmap": "Blues", "norm": LogNorm(1e-3, 0.3, clip=True)}
    values = []
    for row, (index, term) in enumerate(zip(shown, terms, strict=True)):
        shares, edges = _histogram(result, index)
        value = np.nan if term["value"] is None else term["value"]
        origin = np.nan_to_num(value) if term["limit"] is None else term["limit"]
        unit = result.histograms["deviation"][index] or 1.0
        shares = np.ma.masked_equal(shares, 0)[None]
        panel.pcolormesh((edges - origin) / unit, [-row - 0.4, -row + 0.4], shares, **shading)
        values.append((value - origin) / unit)
    rows = -np.arange(len(terms))
    panel.fill([], [], color=BLUE, alpha=0.6, label="samples (darker: more)")
    panel.axvline(0, **_LIMIT)
    in_view = np.array(values) >= _VIEW[0]
    panel.plot(np.array(values)[in_view], rows[in_view], "D", color=ORANGE, markersize=4, label=_WORST_CASE)
    panel.plot(np.full((~in_view).sum(), _VIEW[0]), rows[~in_view], "<", color=ORANGE, markersize=5, clip_on=False)
    panel.set(xlim=_VIEW, ylim=(rows[-1] - 0.7, 0.7), xlabel="standard deviations from the limit")
    if any(term["limit"] is None for term in terms):
        panel.set_xlabel("standard deviations from the limit, or without one from the worst case")
    panel.set_yticks(rows, [term["name"] for term in terms], parse_math=False, fontsize="small")
    panel.grid(False, axis="y")
    chances = panel.secondary_yaxis("right")
    chances.set_yticks(rows, ["" if term["probability"] is None else f"{term['probability']:.2g}" for term in terms])
    chances.tick_params(labelsize="small", length=0)
    chances.set_ylabel("P(over the limit) ≤")
    count = len(result.terms)
    panel.set_title("Risk terms" if count == len(shown) else f"The {len(shown)} of {count:,} terms with the least room")
