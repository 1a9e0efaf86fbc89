"""Figure 1 of Cherukuri et al.: robust regression on six agents, as published and by netdro's ADMM."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..agents.admm_paper import PaperAgent
from ..launch.api import run, solve
from ..launch.config.loading import load
from ..launch.report import figures
from ..launch.runner import Callback, Run, Snapshot
from ..network.world import LocalWorld
from . import Request
from .runs import Row, run_all

_EPSILON = 0.01
_ROUNDS, _QUICK_ROUNDS = 5000, 1000
_PAPER = {"variant": "paper", "rho": 0.05, "epsilon": _EPSILON}
_METHODS = {
    "published": ("published method", _PAPER),
    "default": ("netdro's ADMM", {"name": "admm"}),
    "shrinking": (
        "published, with shrinking tolerances",
        _PAPER | {"first_epsilon": [10, 5, 2] * 2, "epsilon": [_EPSILON] * 3 + [_EPSILON / 10] * 3},
    ),
}
"""Each method's label, and its `algorithm` section."""
_TRACED = ["distance_from_mean", "violation", "summed_violation", "cost"]
_FLOOR = 1e-5
"""Where smaller violations are drawn."""
_PAPER_X = [0.89, 1.84, 2.89, 0.83, 0.06]


def reproduce(request: Request) -> None:
    out = request.out
    rounds = _QUICK_ROUNDS if request.quick else _ROUNDS
    optimum = solve(_config({"name": "exchange", "tolerance": 1e-6})).objective
    assert optimum
    rows: Any = run_all(trace, [{"method": name, "max_rounds": rounds} for name in _METHODS], out, "Figure 1")
    traces = rows[rows["agent"].notna()].dropna(axis=1, how="all")
    ends = rows[rows["agent"].isna()].dropna(axis=1, how="all")
    traces.to_csv(out / "figure-1.csv", index=False)
    ends.to_csv(out / "summary.csv", index=False)
    _draw(traces, ends, ["published", "default"], optimum, out / "figure-1")
    _draw(traces, ends, ["published", "shrinking"], optimum, out / "shrinking")
    print(ends.drop(columns="max_rounds").to_string(index=False, float_format="{:.5g}".format))
    print(f"\nThe optimum is {optimum:.5g}. The paper's own draw of the data gives x = {_PAPER_X}.")
    print("last_violated is the last round in which a violation exceeds 0.01. In the paper that is before round 100.")


def _config(algorithm: dict[str, Any]) -> dict[str, Any]:
    return {**load("regression").model_dump(exclude={"algorithm"}), "algorithm": algorithm}


class _SummedViolations(Callback):
    """The published method traces its largest violation. This adds their sum, which netdro's ADMM traces."""

    def begin(self, run: Run, snapshot: Snapshot) -> None:
        self._agents = run.agents
        self.sums: dict[tuple[int, int], float] = {}

    def after_round(self) -> None:
        for index, agent in self._agents.items():
            if isinstance(agent, PaperAgent) and agent.trace:
                last = agent.trace[-1]
                self.sums[index, last.round] = agent.program.separate(agent.u, 1e-7).cost - last.cost


def trace(method: str, max_rounds: int) -> list[Row]:
    """A row for each agent and round, and one for the result. Costs are means, and violations the paper's."""
    _, algorithm = _METHODS[method]
    callback = _SummedViolations()
    published = "variant" in algorithm
    result = run(load(_config(algorithm | {"max_rounds": max_rounds})), LocalWorld(), callback)
    rounds = figures.rounds_of(result).astype(int)
    agents = np.arange(len(result.agents))
    samples = sum(agent.samples or 0 for agent in result.agents)
    traced = figures.stacked(result, "violation")
    summed = np.array([[callback.sums[int(i), k] for k in rounds] for i in agents]) if published else traced
    columns = {
        "agent": agents[:, None],
        "round": rounds,
        "distance_from_mean": figures.distances_from_mean(result),
        "violation": traced if published else np.nan,
        "summed_violation": samples * summed,
        "samples": samples,
        **{name: figures.stacked(result, name) for name in ("cost", "cuts")},
    }
    table = pd.DataFrame({name: np.broadcast_to(values, traced.shape).ravel() for name, values in columns.items()})
    violations = traced if published else samples * summed
    end = {
        "status": result.status,
        "rounds": result.rounds,
        "lower_bound": result.lower_bound,
        "objective": result.objective,
        "last_violated": rounds[violations.max(axis=0) > _EPSILON].max(),
        "last_cuts": table["cuts"][table["round"] == rounds[-1]].sum(),
        "x": str(np.round(np.asarray(result.x), 3)),
    }
    return [*table.to_dict("records"), end]


def _draw(traces: Any, ends: Any, methods: list[str], optimum: float, stem: Path) -> None:
    """The paper's three panels, in its units: the objective is the cost times the number of samples."""
    figure, (consensus, violation, objective) = figures.new_figure(1, 3)
    samples = traces["samples"].max()
    colours = dict(zip(_METHODS, figures.COLOURS, strict=False))
    for method in methods:
        by_round = traces[traces["method"] == method].pivot_table(index="round", columns="agent", values=_TRACED)
        costs = samples * by_round["cost"].sum(axis=1)
        style = {"color": colours[method], "linewidth": 0.8}
        consensus.plot(by_round["distance_from_mean"].replace(0.0, np.nan), alpha=0.6, **style)
        violation.plot(by_round["summed_violation"].max(axis=1).clip(lower=_FLOOR), **style)
        objective.plot(costs, color=colours[method], label=_METHODS[method][0])
        if method == "published":
            largest = by_round["violation"].max(axis=1)
            label = "published, at the worst sample alone, as in the paper"
            violation.plot(largest.clip(lower=_FLOOR), color="black", linewidth=0.4, label=label)
        if (ends["status"][ends["method"] == method] != "optimal").any():
            objective.plot(costs[-1:], "k>", clip_on=False, label="cut short while still rising to the optimum")
    violation.axhline(_EPSILON, color=figures.GREY, linestyle=":", label=f"epsilon = {_EPSILON}")
    objective.axhline(samples * optimum, color=figures.GREY, linestyle="--", linewidth=1, label="optimum")
    consensus.set(title="(a) Consensus", ylabel="each agent's distance\nfrom the mean x", yscale="log")
    violation.set(title="(b) Constraint violation", ylabel="worst agent's sum\nover its samples", yscale="log")
    objective.set(title="(c) Objective", ylabel="sum over the agents", ylim=samples * optimum * np.array([0.85, 1.15]))
    for panel in figure.axes:
        panel.set(xscale="log", xlabel="round", xlim=(1, traces["round"].max()))
    figure.set_figheight(3.8)
    figures.shared_legend(figure)
    figures.save(figure, stem)
