"""Draws ball.png: the worst case of one small regression in six balls."""

from pathlib import Path
from typing import Any

import numpy as np

import netdro
from netdro.launch.report import figures

RADIUS, BOX = 0.3, {"lower": [-3, -3], "upper": [3, 3]}
BALLS: dict[str, dict[str, Any]] = {
    "Order 1: a few move far": {"order": 1},
    "Order 2: the worst fitted move most": {"order": 2},
    "Order inf: all move alike": {"order": "inf"},
    "Order inf, norm 1: along one column": {"order": "inf", "norm": 1},
    "Order inf, norm inf: along every column": {"order": "inf", "norm": "inf"},
    "Order 1, within the hull": {"order": 1, "support": "hull"},
}

feature = np.linspace(-2, 2, 12)
samples = np.column_stack([feature, 0.5 * feature + np.random.default_rng(3).normal(0, 0.6, 12)])
figure, panels = figures.new_figure(2, 3)
for panel, (title, ball) in zip(panels, BALLS.items(), strict=True):
    ambiguity = {"radius": RADIUS, "support": BOX} | ball
    data = {"table": samples, "target": -1}
    result = netdro.solve({"problem": {"loss": "squared"}, "ambiguity": ambiguity, "data": data})
    assert result.x is not None
    moves = result.worst_case[0]
    starts, ends = (np.array([moves[f"{end} {name}"] for name in result.columns]) for end in ("from", "to"))
    low, high = (samples.min(axis=0), samples.max(axis=0)) if "support" in ball else BOX.values()
    panel.fill_between([low[0], high[0]], low[1], high[1], color="0.93", label="support")
    panel.plot([-3, 3], np.polyval(result.x, [-3, 3]), color=figures.GREY, linewidth=1, label="robust fit")
    panel.plot([starts[0], ends[0]], [starts[1], ends[1]], color=figures.ORANGE, linewidth=1)
    panel.scatter(*samples.T, 25, figures.BLUE, label="sample", zorder=3)
    panel.scatter(*ends, 16, figures.ORANGE, label="where the worst case moves it", zorder=3)
    panel.set(title=title, xlabel="feature", ylabel="target", xlim=(-3.2, 3.2), ylim=(-3.2, 3.2), aspect="equal")
    panel.grid(False)
figure.set_size_inches(11, 7.4)
figures.shared_legend(figure, f"The radius is {RADIUS}, and the norm 2 unless a title says otherwise")
figures.save(figure, Path(__file__).with_name("ball"), ["png"])
