"""Table 1 and Figure 1 of Chamanbaz et al.: random uncertain programs on graphs of diameter 4."""

from itertools import count

import networkx as nx
import numpy as np
import pandas as pd

from ..launch.api import solve
from ..launch.report import figures
from ..launch.result import Result
from . import Request
from .parallel import run_all

_DIAMETER = 4
_PUBLISHED = pd.DataFrame(
    [
        (10, 3, 29.57, 31.69, 2.81e-4),
        (20, 4, 26.92, 29.02, 1.7e-4),
        (50, 6, 26.47, 28.51, 7e-5),
        (100, 7, 26.63, 28.68, 2.9e-5),
    ],
    columns=["agents", "neighbours", "transmissions", "k", "violation"],
)
_MEASURES = ["transmissions", "k", "violation"]


def reproduce(request: Request) -> None:
    out, repeats = request.out, request.repeats or (8 if request.quick else 100)
    sizes, seeds = _PUBLISHED[["agents", "neighbours"]].to_numpy().tolist(), range(repeats)
    runs = pd.DataFrame(run_all(_measure, [(*size, seed) for seed in seeds for size in sizes], "Table 1"))
    runs.sort_values(["agents", "seed"]).to_csv(out / "runs.csv", index=False)

    table, groups = _PUBLISHED[["agents", "neighbours"]].assign(runs=len(seeds)), runs.groupby("agents")
    for measure in _MEASURES:
        table[measure], table[f"{measure}_se"] = np.array(groups[measure].agg(["mean", "sem"])).T
        table[f"{measure}_paper"] = _PUBLISHED[measure]
    table.to_csv(out / "table-1.csv", index=False)
    print(f"\n{table.to_string(index=False, float_format='{:.3g}'.format)}\n")
    print("se is the standard error over the runs. These are synchronous; the paper's were asynchronous.")

    result = _run(*sizes[-1], seed=0)
    figures.save(
        figures.consensus_figure(result, f"Constraints consensus, {len(result.agents)} agents"), out / "figure-1"
    )
    traces = [pd.DataFrame({"agent": agent, **trace}).dropna(axis=1) for agent, trace in enumerate(result.traces)]
    pd.concat(traces).to_csv(out / "figure-1.csv", index=False)


def _run(agents: int, neighbours: int, seed: int) -> Result:
    draws = (nx.random_regular_graph(neighbours, agents, 1000 * seed + attempt) for attempt in count())
    graph = next(graph for graph in draws if nx.is_connected(graph) and nx.diameter(graph) == _DIAMETER)
    problem = {"kind": "robust_lp", "random": {"variables": 5, "rows": 100}, "uncertainty": {"interval": 0.2}}
    algorithm = {"epsilon": 0.1, "delta": 1e-8, "validation_samples": 10_000}
    return solve({"seed": seed, "problem": problem, "network": {"edges": list(graph.edges)}, "algorithm": algorithm})


def _measure(agents: int, neighbours: int, seed: int) -> dict[str, object]:
    result = _run(agents, neighbours, seed)
    return {
        "agents": agents,
        "seed": seed,
        "status": result.status,
        "rounds": result.rounds,
        "transmissions": np.mean([agent.transmissions or 0 for agent in result.agents]),
        # The paper's counter starts at one.
        "k": 1 + np.mean([agent.verifications or 0 for agent in result.agents]),
        "violation": result.violation["estimate"] if result.violation else np.nan,
    }
