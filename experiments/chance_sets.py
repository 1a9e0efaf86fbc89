"""The feasible sets that Hota et al. compare, for the chance constraint P(sample @ x > 1) <= alpha in two variables.

Each set is {x : risk(x) <= 0}, for one form of the constraint, and is traced by bisection along rays from the origin.
Then cost @ x is minimised over some of the sets, and the decisions are tested on fresh samples.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from ..common.arrays import Array
from ..common.text import counted
from ..launch.report import figures
from ..oracles.wasserstein import LocalDro
from ..problems.ambiguity import Ball, DroProblem
from ..problems.losses.max_affine import MaxAffine
from ..problems.risk_constraint import RiskConstraint
from ..problems.sets import Polytope
from ..solvers.central.chance_forms import FORMS
from ..solvers.central.direct_methods import Reformulation
from ..solvers.outcome import Limits
from . import Request
from .runs import Row, run_all

ALPHA = 0.2
RADIUS = 0.01
UPPER_BOUND = 1.0
"""On each entry of x."""
LIPSCHITZ = UPPER_BOUND * np.sqrt(2)
"""The paper's L_F: the constraint's largest slope in the sample, over all decisions."""
_LARGEST_SLACK = 1.0
"""The paper's t*."""
_SAMPLES, _FRESH_SAMPLES = 30, 20_000
_COST = np.array([-1.0, -1.0])
_SUPPORT = Polytope.box(np.zeros(2), np.full(2, 2.0))
_RADII = np.geomspace(1e-3, 0.1, 7)
_RUNS, _QUICK_RUNS = 50, 15
_STYLES = {
    "scenario with margin": (figures.GREEN, ":", "scenario, with the margin δ₂"),
    "scenario": (figures.GREEN, "-", "scenario: no sample violates"),
    "constant lipschitz": (figures.COLOURS[4], ":", "Lipschitz, with one constant for all x"),
    "lipschitz": (figures.COLOURS[4], "-", "Lipschitz, with the constant at x"),
    "cvar": (figures.BLUE, "--", "CVaR"),
    "exact": (figures.ORANGE, "-", "exact chance constraint"),
    "sample with margin": (figures.COLOURS[3], ":", "sample: at most δ₁ of them violate"),
    "sample": (figures.COLOURS[3], "-", "sample: at most alpha of them violate"),
}

Risk = Callable[[Array], float]


def draw_samples(random: np.random.Generator, count: int) -> Array:
    return 2 * random.beta([4, 2], [4, 2], (count, 2))


def _local_problem(samples: Array, radius: float, support: Polytope | None = None, alpha: float = ALPHA) -> LocalDro:
    loss = MaxAffine(np.eye(2)[None], np.zeros((1, 2)), np.zeros((1, 2)), -np.ones(1))
    ball = Ball(radius, support=(support or Polytope.space(2),))
    decision = Polytope.box(np.zeros(2), np.full(2, UPPER_BOUND))
    return LocalDro(DroProblem(loss, decision, ball, alpha), samples)


def risks(samples: Array, radius: float) -> dict[str, Risk]:
    """Each set holds the x whose risk is at most zero. The margins are those of Proposition V.9."""
    shift = radius * LIPSCHITZ
    bounded = _local_problem(samples, radius, _SUPPORT)
    program = bounded.program(bounded.summary())

    def form(name: str, radius: float = radius, margin: float = 0.0, alpha: float = ALPHA) -> Risk:
        local = _local_problem(samples, radius, None, alpha)
        return FORMS[name](local.problem, local.summary(), local.atoms, margin).risk

    def cvar(x: Array) -> float:
        transport_prices = np.linspace(0, np.linalg.norm(x), 12)
        return min(program.decision_upper_bound(x, price, 1e-9) for price in transport_prices)

    empirical = form("lipschitz", radius=0.0)
    return {
        "scenario with margin": form("scenario", margin=shift / ALPHA),
        "scenario": form("scenario"),
        "constant lipschitz": lambda x: empirical(x) + shift / ALPHA,
        "lipschitz": form("lipschitz"),
        "cvar": cvar,
        "exact": form("exact"),
        "sample with margin": form("sample", alpha=ALPHA - shift / _LARGEST_SLACK),
        "sample": form("sample"),
    }


def covered_radius(samples: Array, x: Array) -> float:
    """Proposition V.10: an x that no sample violates is in the Lipschitz set of every radius up to this."""
    slacks = 1 - samples @ x
    active = slacks <= 1e-9
    return float(slacks[~active].min() * (ALPHA - active.mean()) / LIPSCHITZ)


def extent_along(risk: Risk, ray: Array) -> float:
    """How far a set extends from the origin, by bisection. Each risk changes its sign once along a ray."""
    low, high = 0.0, UPPER_BOUND / ray.max()
    for _ in range(14):
        middle = (low + high) / 2
        if risk(middle * ray) <= 0:
            low = middle
        else:
            high = middle
    return low


def reproduce(request: Request) -> None:
    out = request.out
    repeats = request.repeats or (_QUICK_RUNS if request.quick else _RUNS)
    angles = np.linspace(0, 90, 46 if request.quick else 181)
    edges = run_all(edge, [{"degrees": float(angle)} for angle in angles], out, "Sets")
    edges.to_csv(out / "sets.csv", index=False)
    runs: Any = run_all(decide, [{"seed": seed} for seed in range(repeats)], out, "Decisions")
    runs.to_csv(out / "runs.csv", index=False)

    figure, (nested, others, ex_post, violation, trade, excess) = figures.new_figure(2, 3)
    _draw_sets(nested, edges, ["scenario with margin", "constant lipschitz", "sample with margin"])
    _draw_sets(others, edges, ["scenario", "lipschitz", "cvar", "exact", "sample"])
    nested.set_title("Nested sets (Proposition V.9)")
    others.set_title("The sets that a config can ask for")
    _draw_ex_post(ex_post, edges)
    _draw_runs(violation, trade, excess, runs)
    figures.shared_legend(figure, f"Above, one draw at radius {RADIUS}. Below, means with bars of one standard error.")
    figures.save(figure, out / "chance-sets")

    table = runs.groupby(["form", "radius"])[["cost", "violation", "exceeds_alpha"]].agg(["mean", "sem"])
    sizes = f"{_SAMPLES} samples, each judged on {_FRESH_SAMPLES:,} fresh ones"
    print(f"\n{counted(repeats, 'run')} of {sizes}, at alpha {ALPHA}")
    print(table.rename(index="{:.2g}".format, level="radius").to_string(float_format="{:.3f}".format))


def edge(degrees: float) -> list[Row]:
    """Each set's extent in one direction. For the scenario set's last point, also the radii that it withstands."""
    samples = draw_samples(np.random.default_rng(0), _SAMPLES)
    sets = risks(samples, RADIUS)
    angle = np.radians(degrees)
    ray = np.array([np.cos(angle), np.sin(angle)])
    x = ray / (samples @ ray).max()
    largest = RADIUS - sets["constant lipschitz"](x) * ALPHA / LIPSCHITZ
    radii = {"covered_radius": covered_radius(samples, x), "largest_radius": largest}
    return [{name: extent_along(risk, ray) for name, risk in sets.items()} | radii]


def decide(seed: int) -> list[Row]:
    """For one draw of the samples, the cost and the out-of-sample violation of each form's decision."""
    random = np.random.default_rng(seed)
    train = draw_samples(random, _SAMPLES)
    test = draw_samples(random, _FRESH_SAMPLES)
    rows = []
    for form, radii in {"cvar": _RADII, "exact": _RADII, "scenario": [0.0], "sample": [0.0]}.items():
        for radius in radii:
            local = _local_problem(train, radius, _SUPPORT if form == "cvar" else None)
            outcome = Reformulation(local, RiskConstraint(_COST, form), Limits()).run()
            violation = np.nan if outcome.x is None else float(np.mean(test @ outcome.x > 1))
            measures = {"cost": outcome.objective, "violation": violation, "exceeds_alpha": float(violation > ALPHA)}
            rows.append({"form": form, "radius": radius, "status": str(outcome.status), **measures})
    return rows


def _style(name: str) -> dict[str, Any]:
    return dict(zip(("color", "linestyle", "label"), _STYLES[name], strict=True))


def _draw_sets(panel: Axes, edges: pd.DataFrame, names: list[str]) -> None:
    """Each set lies between its curve and the origin."""
    angles = np.radians(edges["degrees"])
    for name in names:
        panel.plot(edges[name] * np.cos(angles), edges[name] * np.sin(angles), **_style(name))
    panel.text(0.05, 0.05, "feasible", color=figures.GREY)
    limits = (0, 1.05 * edges["sample"].max())
    panel.set(xlabel="x₁", ylabel="x₂", xlim=limits, ylim=limits)


def _draw_ex_post(panel: Axes, edges: pd.DataFrame) -> None:
    panel.plot(edges["degrees"], edges["largest_radius"], color="black", label="largest radius that x withstands")
    panel.fill_between(edges["degrees"], edges["covered_radius"], color="0.75", label="radii proven for x")
    panel.set(title="Scenario solutions (Proposition V.10)", xlabel="direction of x, in degrees", ylabel="radius")
    panel.set(xlim=(0, 90), ylim=0)


def _draw_runs(violation: Axes, trade: Axes, excess: Axes, runs: Any) -> None:
    for form, rows in runs.groupby("form"):
        figures.draw_means(trade, rows, "violation", "cost", by="radius", **_style(form))
        # A form that takes no radius is drawn level.
        spread = rows if rows["radius"].any() else pd.concat([rows.assign(radius=end) for end in _RADII[[0, -1]]])
        figures.draw_means(violation, spread, "radius", "violation", **_style(form))
        figures.draw_means(excess, spread, "radius", "exceeds_alpha", **_style(form))
    alpha = {"color": figures.GREY, "linestyle": "-.", "linewidth": 1, "label": f"alpha = {ALPHA}"}
    violation.axhline(ALPHA, **alpha)
    trade.axvline(ALPHA, **alpha)
    violation.set(title="Violation on fresh samples", xscale="log", xlabel="radius", ylabel="probability of violation")
    trade.set(title="Cost against violation", xlabel="probability of violation", ylabel="cost")
    excess.set(title="Broken promises", xscale="log", xlabel="radius", ylabel="share of runs above alpha")
