"""Table 1 and Figure 1 of Chamanbaz et al.: random uncertain programs on graphs of diameter 4.

The paper's agents run at their own pace, and it gives no timings. Here they run on the default simulated clock, with
nothing fitted. An agent that is busy verifying skips the bases that pass it by, so the counts depend on how long a
draw takes beside a program. The runs are therefore repeated with other costs of a draw, and in synchronous rounds.
"""

from itertools import count
from pathlib import Path
from typing import Any

import networkx as nx
import numpy as np
import pandas as pd

from ..common.text import counted
from ..launch.api import solve
from ..launch.config.network import ClockSection
from ..launch.report import figures
from ..launch.result import Result
from . import Request
from .runs import Row, run_all

_DIAMETER, _EPSILON, _DELTA = 4, 0.1, 1e-8
_PUBLISHED: Any = pd.DataFrame(
    [
        (10, 3, 29.57, 31.69, 2.81e-4),
        (20, 4, 26.92, 29.02, 1.7e-4),
        (50, 6, 26.47, 28.51, 7e-5),
        (100, 7, 26.63, 28.68, 2.9e-5),
    ],
    columns=["agents", "neighbours", "transmissions", "k", "violation"],
)
_MEASURES = {
    "k": "verification counter k",
    "transmissions": "updates sent by an agent",
    "violation": "share of fresh draws violated",
}
_CLOCK = ClockSection.model_validate({})
_OTHER_DRAWS = (1e-5, 1e-7, 1e-8)
"""Seconds for a draw, beside the default."""
_OTHER_DRAWS_FRACTION = 0.3
"""They get this fraction of the runs."""
_RUNS, _QUICK_RUNS = 100, 4


def reproduce(request: Request) -> None:
    out = request.out
    repeats = request.repeats or (_QUICK_RUNS if request.quick else _RUNS)
    sizes = _PUBLISHED[["agents", "neighbours"]].to_dict("records")
    cases = []
    for seed in range(repeats):
        draws = [None, _CLOCK.draw]
        if seed < _OTHER_DRAWS_FRACTION * repeats:
            draws += _OTHER_DRAWS
        cases += [size | {"seed": seed, "draw": draw} for draw in draws for size in sizes]
    runs: Any = run_all(measure, cases, out, "Table 1")
    runs.to_csv(out / "runs.csv", index=False)
    clocks = _summarise(runs)
    clocks.to_csv(out / "clocks.csv", index=False)
    synchronous = clocks[clocks["clock"] == _clock_name(None)].drop(columns="clock")
    asynchronous = clocks[clocks["clock"] == _clock_name(_CLOCK.draw)].drop(columns="clock")
    table = synchronous.merge(_PUBLISHED, on="agents", suffixes=("", "_paper"))
    table = table.merge(asynchronous, on=["agents", "runs"], suffixes=("", "_asynchronous"))
    table.to_csv(out / "table-1.csv", index=False)
    _show(clocks, repeats, (runs["status"] != "optimal").sum())
    _draw_table_1(clocks, out)
    _draw_figure_1(_run(**sizes[-1], seed=0, draw=_CLOCK.draw), out)


def _clock_name(draw: float | None) -> str:
    return "synchronous" if draw is None else f"{_CLOCK.subproblem / draw:,.0f} draws per program"


def _run(agents: int, neighbours: int, seed: int, draw: float | None) -> Result:
    """`draw` is the simulated seconds that a draw takes, or None for synchronous rounds."""
    graphs = (nx.random_regular_graph(neighbours, agents, 1000 * seed + attempt) for attempt in count())
    graph = next(graph for graph in graphs if nx.is_connected(graph) and nx.diameter(graph) == _DIAMETER)
    network: dict[str, Any] = {"edges": list(graph.edges)}
    if draw is not None:
        network |= {"asynchronous": True, "clock": {"draw": draw}}
    problem = {"kind": "robust_lp", "random": {"variables": 5, "rows": 100}, "uncertainty": {"interval": 0.2}}
    levels = {"epsilon": [_EPSILON / agents] * agents, "delta": [_DELTA / agents] * agents}
    return solve({"seed": seed, "problem": problem, "network": network, "algorithm": levels})


def measure(agents: int, neighbours: int, seed: int, draw: float | None) -> list[Row]:
    result = _run(agents, neighbours, seed, draw)
    counts = {
        # The paper counts the updates of a basis, and so not the first one. Its counter k starts at one.
        "transmissions": np.mean([agent.transmissions or 0 for agent in result.agents]) - 1,
        "k": 1 + np.mean([agent.verifications or 0 for agent in result.agents]),
        "violation": result.violation["estimate"] if result.violation else np.nan,
    }
    return [{"clock": _clock_name(draw), "status": result.status, "rounds": result.rounds, **counts}]


def _summarise(runs: Any) -> Any:
    """Means and their standard errors, from the slowest draws to the fastest, and then for synchronous rounds."""
    groups = runs.sort_values(["draw", "agents"], ascending=[False, True]).groupby(["clock", "agents"], sort=False)
    means, errors = groups[list(_MEASURES)].mean(), groups[list(_MEASURES)].sem()
    return means.join(errors.add_suffix("_se")).assign(runs=groups.size()).reset_index()


def _show(clocks: Any, repeats: int, unsolved: int) -> None:
    every = pd.concat([clocks, _PUBLISHED.assign(clock="the paper")])
    for measure, title in _MEASURES.items():
        table = every.pivot_table(measure, "clock", "agents", sort=False)
        print(f"\n{title.capitalize()}\n{table.to_string(float_format='{:.3g}'.format, index_names=False)}")
    print(f"\nThe columns are the numbers of agents. The default clock has {_clock_name(_CLOCK.draw)}.")
    print(f"It and the synchronous rounds got {counted(repeats, 'run')} each. In all, {unsolved} ended unsolved.")


def _draw_table_1(clocks: Any, out: Path) -> None:
    figure, panels = figures.new_figure(1, len(_MEASURES))
    for panel, (measure, label) in zip(panels, _MEASURES.items(), strict=True):
        for (name, rows), colour in zip(clocks.groupby("clock", sort=False), figures.COLOURS, strict=False):
            style = {"color": colour, "linewidth": 1, "label": name}
            if name == _clock_name(_CLOCK.draw):
                style |= {"linewidth": 2.5, "label": f"{name} (default)"}
            panel.errorbar(rows["agents"], rows[measure], rows[f"{measure}_se"], fmt="o-", markersize=3, **style)
        panel.plot(_PUBLISHED["agents"], _PUBLISHED[measure], "x--", color="black", label="the paper")
        panel.set(xscale="log", xlabel="agents", ylabel=label, ylim=0)
        panel.set_xticks(_PUBLISHED["agents"], _PUBLISHED["agents"])
    panels[-1].ticklabel_format(axis="y", scilimits=(-2, 2))
    figures.shared_legend(figure, "How many draws take as long as one linear program. Bars are one standard error.")
    figures.save(figure, out / "table-1")


def _draw_figure_1(result: Result, out: Path) -> None:
    figure = figures.consensus_figure(result, f"Constraints consensus, {len(result.agents)} agents at their own pace")
    for panel in figure.axes:
        panel.set_xlabel("the agent's own steps")
    figures.save(figure, out / "figure-1")
    traces = [pd.DataFrame({"agent": agent, **trace}).dropna(axis=1) for agent, trace in enumerate(result.traces)]
    pd.concat(traces).to_csv(out / "figure-1.csv", index=False)
