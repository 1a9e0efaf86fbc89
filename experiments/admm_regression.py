"""Figure 1 of Cherukuri et al.: robust regression on six agents, as published and by the default method."""

import numpy as np
import pandas as pd

from ..launch.api import solve
from ..launch.commands import solve_on_ranks
from ..launch.report import figures
from ..launch.result import Result
from ..launch.schema import load
from . import Request

_RHO, _EPSILON = 0.05, 0.01
_PAPER_X = [0.89, 1.84, 2.89, 0.83, 0.06]


def reproduce(request: Request) -> None:
    out, quick = request.out, request.quick
    problem = load("regression").model_dump(exclude={"algorithm"})
    published = {"variant": "paper", "rho": _RHO, "epsilon": _EPSILON, "max_rounds": 200 if quick else 1000}
    central = solve({**problem, "algorithm": {"name": "exchange", "tolerance": 1e-6}})
    runs = {
        "published": solve_on_ranks({**problem, "algorithm": published}),
        "default": solve_on_ranks({**problem, "algorithm": "admm"}),
    }

    figure, axes = figures.new_figure(2, 3)
    for (name, result), panels in zip(runs.items(), (axes[:3], axes[3:]), strict=True):
        rounds, samples = figures.rounds_of(result), sum(agent.samples or 0 for agent in result.agents)
        consensus, violation, objective = panels
        figures.draw_agents(consensus, rounds, figures.distances_from_mean(result), "", "distance of x from the mean")
        # The default method reports an agent's violation summed over its samples, as a share of the mean cost.
        violations = figures.stacked(result, "violation") * (samples if name == "default" else 1)
        label = "violation, summed over samples" if name == "default" else "largest violation"
        figures.draw_agents(violation, rounds, violations, "", label)
        violation.axhline(_EPSILON, color=figures.GREY, linestyle=":", label="epsilon")
        violation.legend(fontsize="x-small", ncols=2)
        figures.draw_objective(objective, result, central.objective)
        for panel, title in zip(panels, ("consensus", "constraint violation", "objective"), strict=True):
            panel.set_title(f"{name.capitalize()} method: {title}")
    figures.save(figure, out / "figure-1")
    pd.concat([_long(name, result) for name, result in runs.items()]).to_csv(out / "figure-1.csv", index=False)

    table = pd.DataFrame([_row(name, result) for name, result in {**runs, "central": central}.items()])
    table.to_csv(out / "summary.csv", index=False)
    print(table.to_string(index=False))
    violated = figures.rounds_of(runs["published"])[
        figures.stacked(runs["published"], "violation").max(axis=0) > _EPSILON
    ]
    print(f"\nThe published method last exceeds epsilon in round {violated.max():.0f}; in the paper, before round 100.")
    print(f"The paper's own draw of the data gives x = {_PAPER_X}.")


def _long(name: str, result: Result) -> pd.DataFrame:
    distances = figures.distances_from_mean(result)
    return pd.concat(
        pd.DataFrame({"method": name, "agent": agent, **trace, "distance_from_mean": distances[agent]})
        for agent, trace in enumerate(result.traces)
    )


def _row(name: str, result: Result) -> dict[str, object]:
    bounds = {"lower_bound": result.lower_bound, "objective": result.objective}
    return {
        "method": name,
        "status": result.status,
        "rounds": result.rounds,
        **bounds,
        "x": np.round(np.asarray(result.x), 3),
    }
