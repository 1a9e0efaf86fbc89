"""The feasible sets that Hota et al. compare, for the constraint sample @ x <= 1 in two variables."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from ..arrays import Array
from ..launch.report import figures
from ..oracles.programs.wasserstein import DroShare
from ..problems.ambiguity import Aim, Ball, Dro
from ..problems.losses.max_affine import MaxAffine
from ..problems.sets import Polytope
from ..solvers.central.chance_forms import FORMS
from ..solvers.central.reformulation import Reformulation
from ..solvers.outcome import Limits
from . import Request
from .parallel import run_all

ALPHA, RADIUS, LARGEST = 0.2, 0.02, 1.5
_SAMPLES, _COST = 30, np.array([-1.0, -1.0])
_SUPPORT = Polytope.box(np.zeros(2), np.full(2, 2.0))
_RADII = np.geomspace(1e-3, 0.1, 7)


def draw(random: np.random.Generator, count: int) -> Array:
    return 2 * random.beta([4, 2], [4, 2], (count, 2))


def share_of(samples: Array, radius: float, support: Polytope | None = None) -> DroShare:
    loss = MaxAffine(np.eye(2)[None], np.zeros((1, 2)), np.zeros((1, 2)), -np.ones(1))
    ball = Ball(radius, support=(support or Polytope.space(2),))
    return DroShare(Dro(loss, Polytope.box(np.zeros(2), np.full(2, LARGEST)), ball, ALPHA), samples)


def boundaries(samples: Array, angles: Array) -> dict[str, Array]:
    """How far each set reaches from the origin in each direction. Each risk is affine or concave along a ray."""
    share, bounded = share_of(samples, RADIUS), share_of(samples, RADIUS, _SUPPORT)
    program, steepest = bounded.program(bounded.survey()), LARGEST * np.sqrt(2)

    def form(name: str, margin: float = 0.0) -> Any:
        return FORMS[name](share.problem, share.survey(), share.atoms, margin).risk

    def cvar(x: Array) -> float:
        return min(program.bound_at(x, price, 1e-9) for price in np.linspace(0, np.linalg.norm(x), 12))

    risks = {
        "scenario, with the margin of V.9": form("scenario", RADIUS * steepest / ALPHA),
        "scenario": form("scenario"),
        "Lipschitz": form("lipschitz"),
        "CVaR, within the support": cvar,
        "exact": form("exact"),
        "sample": form("sample"),
    }
    rays = np.column_stack([np.cos(angles), np.sin(angles)])
    return {name: np.array([_reach(risk, ray) for ray in rays]) for name, risk in risks.items()}


def _reach(risk: Any, ray: Array) -> float:
    low, high = 0.0, LARGEST / ray.max()
    for _ in range(14):
        middle = (low + high) / 2
        low, high = (middle, high) if risk(middle * ray) <= 0 else (low, middle)
    return low


def reproduce(request: Request) -> None:
    repeats, angles = (
        request.repeats or (4 if request.quick else 30),
        np.linspace(0, np.pi / 2, 31 if request.quick else 91),
    )
    figure, (sets, violation, trade) = figures.new_figure(1, 3)
    reaches = boundaries(draw(np.random.default_rng(0), _SAMPLES), angles)
    pd.DataFrame({"angle": angles, **reaches}).to_csv(request.out / "sets.csv", index=False)
    for name, reach in reaches.items():
        sets.plot(reach * np.cos(angles), reach * np.sin(angles), "--" if "CVaR" in name else "-", label=name)
    sets.set(title=f"Feasible sets: alpha {ALPHA}, radius {RADIUS}", xlabel="x0", ylabel="x1", xlim=0, ylim=0)

    runs = pd.DataFrame([row for rows in run_all(_run, [(seed,) for seed in range(repeats)], "Radii") for row in rows])
    runs.to_csv(request.out / "runs.csv", index=False)
    table: Any = runs.groupby(["form", "radius"], as_index=False)[["cost", "violation", "exceeds_alpha"]].mean()
    _draw_trade(violation, trade, table)
    for panel in figure.axes:
        panel.legend(fontsize="x-small")
    figures.save(figure, request.out / "chance-sets")
    print(f"\nMeans of {repeats} runs of {_SAMPLES} samples, each judged on 20,000 fresh ones")
    print(table.to_string(index=False, float_format="{:.3g}".format))


def _run(seed: int) -> list[dict[str, Any]]:
    random, rows = np.random.default_rng(seed), []
    train, test = draw(random, _SAMPLES), draw(random, 20_000)
    for form, radii in {"cvar": _RADII, "exact": _RADII, "scenario": [0.0], "sample": [0.0]}.items():
        for radius in radii:
            share = share_of(train, radius, _SUPPORT if form == "cvar" else None)
            outcome = Reformulation(share, Aim(_COST, form), Limits()).run()
            broken = np.nan if outcome.x is None else float(np.mean(test @ outcome.x > 1))
            measures = {"cost": outcome.objective, "violation": broken, "exceeds_alpha": broken > ALPHA}
            rows.append({"form": form, "radius": radius, "seed": seed, "status": str(outcome.status), **measures})
    return rows


def _draw_trade(violation: Axes, trade: Axes, table: Any) -> None:
    for form, rows in table.groupby("form"):
        (line,) = trade.plot(rows["violation"], rows["cost"], "o-", label=form)
        if len(rows) > 1:
            violation.semilogx(rows["radius"], rows["violation"], "o-", color=line.get_color(), label=form)
    violation.axhline(ALPHA, color=figures.GREY, linestyle=":", label="alpha")
    violation.set(title="Out of sample", xlabel="radius", ylabel="probability of violation")
    trade.set(title="Cost against violation", xlabel="out-of-sample probability of violation", ylabel="cost")
