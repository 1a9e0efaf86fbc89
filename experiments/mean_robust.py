"""The experiments of Wang et al.: what clustering the samples costs in value, and what it saves in time.

One solve replaces the samples of a problem in mean_robust_problems.py by K centroids, decides, and tests the decision
on fresh data. The effect of clustering is the change in the optimum, against the solve with a cluster for each sample.
"""

import time
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..common import deadline
from ..common.arrays import Array
from ..common.errors import InputError, suggestion
from ..common.text import counted
from ..launch.config.data import DataSection
from ..launch.data.samples import load as load_samples
from ..launch.result import Result
from ..network.world import LocalWorld
from ..oracles.wasserstein import LocalDro
from ..problems import clusters
from ..problems.ambiguity import Ball, DroProblem
from ..problems.clusters import Atoms, Clusters
from ..problems.losses.max_affine import MaxAffine
from ..problems.sets import Polytope
from ..solvers.central import cluster_bounds
from ..solvers.central.direct_methods import ExchangeFallback
from ..solvers.outcome import Limits, Outcome, Status
from . import Request, mean_robust_figures
from .mean_robust_problems import CASES, TREATMENTS, Case, DirectProblem, ModelProblem, sized_case
from .runs import Row, run_all

_RUNS = 10
_LONGEST_ELBOW = 15
_TEST_SETS = 20
"""Fresh data sets for each decision. The paper has one, so its estimates of the same quantities are noisier."""
_RELIABILITY = 0.9
"""The trade-offs are compared where the promise holds on this share of the fresh data sets."""
_RING = {"topology": "ring", "agents": 5}
_SAME_DATA = ["outlier", "seed", "radius"]


def reproduce(request: Request) -> None:
    if request.only and request.only not in CASES:
        raise InputError(f"--only: there is no experiment '{request.only}'. {suggestion(request.only, CASES)}")
    names = [request.only] if request.only else list(CASES)
    returns = _returns(request.data) if request.data and "sparse-portfolio" in names else None
    for name in names:
        _reproduce(name, returns if name == "sparse-portfolio" else None, request)


def _reproduce(name: str, returns: Array | None, request: Request) -> None:
    quick = request.quick
    case = sized_case(name, returns, quick)
    repeats = request.repeats or (1 if quick else _RUNS)
    outliers = TREATMENTS if name == "newsvendor" else ["none"]
    example = case.draw(np.random.default_rng(0))
    # Each is a number of clusters, and whether the support is imposed.
    variants = [(len(example), True), (len(example), False), *((count, True) for count in case.clusters)]
    common = {"name": name, "returns": returns, "quick": quick}
    cases = [
        common | {"seed": seed, "radius": radius, "outlier": outlier, "clusters": count, "supported": supported}
        for seed in range(repeats)
        for radius in case.radii
        for outlier in outliers
        for count, supported in variants
        if supported or radius <= case.unsupported_up_to
    ]
    runs = _with_effects(case, run_all(measure, cases, request.out, name))
    runs.drop(columns="excess").to_csv(request.out / f"{name}.csv", index=False)
    elbow = pd.DataFrame(
        {"outlier": outlier, "clusters": count, "distortion": _distortion(*_clustered(example, count, outlier))}
        for outlier in outliers[:2]
        for count in range(1, _LONGEST_ELBOW + 1)
    )
    elbow.to_csv(request.out / f"{name}-elbow.csv", index=False)
    mean_robust_figures.draw(name, case, runs, elbow, request.out)
    if len(outliers) > 1:
        mean_robust_figures.draw_treatments(case, runs, request.out)
        mean_robust_figures.draw_outlier(case, runs, example, request.out)
    limited = "" if quick else f", each solve limited to {case.seconds:g} s"
    print(f"\n{name}: {counted(repeats, 'run')} at {len(case.radii)} radii{limited}")
    print(_summary(runs).to_string(float_format="{:.4g}".format, na_rep="-"), end="\n\n", flush=True)
    if name == "facility-location":
        middle = case.radii[len(case.radii) // 2]
        _compare_with_network(name, runs[(runs["clusters"] == len(example)) & (runs["radius"] == middle)], request)


def _compare_with_network(name: str, pooled: Any, request: Request) -> None:
    """These solves again, with the samples dealt out to the agents of a ring."""
    pooled = pooled[["seed", "radius", "in_sample"]]
    cases = [
        {"name": name, "quick": request.quick, "seed": seed, "radius": radius}
        for seed, radius, _ in pooled.itertuples(index=False)
    ]
    runs: Any = run_all(over_network, cases, request.out, f"{name}, over a network")
    runs = runs.merge(pooled, on=["seed", "radius"], suffixes=("", "_pooled"))
    runs.to_csv(request.out / f"{name}-network.csv", index=False)
    difference = (runs["in_sample"] / runs["in_sample_pooled"] - 1).abs().max()
    solved = runs["status"] == "optimal"
    print(
        f"Over a ring of {_RING['agents']} agents, benders solved {solved.sum()} of {len(runs)}, in a median of "
        f"{runs['rounds'].median():.0f} rounds and {runs['seconds'].median():.2g} s. "
        f"Its values are within {difference:.1e} of the pooled ones, relatively.\n"
    )


def _returns(folder: Path) -> Array:
    file = folder / "returns.csv"
    if not file.is_file():
        raise InputError(f"--data {folder}: there is no returns.csv, with one column of returns per asset.")
    return load_samples(DataSection(file=file), None, LocalWorld(), 1, 0).blocks[0].values


# One solve


def measure(
    name: str,
    returns: Array | None,
    quick: bool,
    seed: int,
    radius: float,
    clusters: int,
    outlier: str,
    supported: bool,
) -> list[Row]:
    """The value promised and the value on fresh data, with the terms of the bounds on the effect of clustering."""
    case = sized_case(name, returns, quick)
    random = np.random.default_rng(seed)
    train = case.draw(random)
    samples, grouped = _clustered(train, clusters, outlier)
    subject = case.subject
    if isinstance(subject, DirectProblem):
        problem = subject.at(radius, supported)
        started = time.process_time()
        outcome = _solve_directly(subject, LocalDro(problem, samples, grouped), case.seconds)
    else:
        model = subject(radius)
        started = time.process_time()
        outcome, problem = _solve_model(model, grouped.atoms, case.seconds)
    row: Row = {
        "status": str(outcome.status),
        "seconds": time.process_time() - started,
        "lower_bound": outcome.lower_bound,
        "distortion": _distortion(samples, grouped),
    }
    x = outcome.x
    if x is None:
        return [row]
    assert problem
    local = LocalDro(problem, samples, grouped)
    fresh_risks = np.array([problem.loss.values(x, case.draw(random)).mean() for _ in range(_TEST_SETS)])
    excess = fresh_risks - (0.0 if case.is_constraint else outcome.objective)
    row["in_sample"] = outcome.objective
    row["out_of_sample"] = fresh_risks.mean()
    row["disappointed"] = np.mean(excess > 0)
    row["excess"] = excess.tolist()
    if clusters < len(train):
        row["understatement"] = cluster_bounds.understatement(local, local.summary(), x, None) / len(samples)
    elif supported and isinstance(subject, DirectProblem):
        row["curvature"] = cluster_bounds.overstatement(problem, x, 1.0)
        row["offset"] = _without_support(subject, local, x) - outcome.objective if subject.domain else 0.0
    return [row]


def over_network(name: str, quick: bool, seed: int, radius: float) -> list[Row]:
    """Only summed cuts cross the links, and the root of the spanning tree chooses the integers."""
    case = sized_case(name, None, quick)
    assert not isinstance(case.subject, DirectProblem)
    problem, ambiguity = case.subject(radius)
    samples = case.draw(np.random.default_rng(seed))
    started = time.process_time()
    result = problem.solve(data=samples, ambiguity=ambiguity, network=_RING, algorithm=_within("benders", case.seconds))
    row = {"status": result.status, "in_sample": result.objective, "lower_bound": result.lower_bound}
    return [row | {"rounds": result.rounds, "seconds": time.process_time() - started}]


def cluster(samples: Array, count: int) -> Clusters:
    return clusters.k_means(Atoms.of(samples), count, np.ones(samples.shape[1]), [np.arange(len(samples))], 0)


def _clustered(samples: Array, count: int, outlier: str) -> tuple[Array, Clusters]:
    """The samples and their clusters. An outlier at the origin is added, unless there is none or it is removed."""
    if outlier in ("none", "removed"):
        return samples, cluster(samples, count)
    with_outlier = np.vstack([samples, np.zeros(samples.shape[1])])
    if outlier == "kept":
        return with_outlier, cluster(with_outlier, len(with_outlier) if count == len(samples) else count)
    return with_outlier, Clusters.of(Atoms.of(with_outlier), np.append(cluster(samples, count).members, -1))


def _distortion(samples: Array, grouped: Clusters) -> float:
    return clusters.distortion(grouped, Atoms.of(samples), np.ones(samples.shape[1]))


def _solve_directly(direct: DirectProblem, local: LocalDro, limit: float = np.inf) -> Outcome:
    limits = Limits(seconds=limit)
    with deadline.limit(limit):
        return ExchangeFallback(direct.method(local, None, limits), local, limits).run()


def _solve_model(model: ModelProblem, centroids: Atoms, limit: float) -> tuple[Outcome, DroProblem | None]:
    """The outcome; and the model's term at its decision, as a loss whose only x is the outcome's."""
    data = {"table": np.column_stack(centroids), "weight": -1}
    result: Result = model.problem.solve(
        data=data, ambiguity=model.ambiguity, algorithm=_within("reformulation", limit)
    )
    outcome = Outcome(Status(result.status), lower_bound=-np.inf if result.lower_bound is None else result.lower_bound)
    if not result.pieces or result.objective is None:
        return outcome, None
    slopes, offsets = result.pieces.forms[:, :-1], result.pieces.forms[:, -1]
    pieces, columns = slopes.shape
    loss = MaxAffine(np.zeros((pieces, 1, columns)), slopes, np.zeros((pieces, 1)), offsets)
    x = np.zeros(1)
    support = model.ambiguity["support"]
    ends = (-np.inf, np.inf) if support == "none" else support.values()
    box = Polytope.box(*(np.full(columns, float(end)) for end in ends))
    ball = Ball(model.ambiguity["radius"], np.inf, support=(box,), split=True)
    return replace(outcome, x=x, objective=result.objective), DroProblem(loss, Polytope.box(x, x), ball)


def _within(method: str, seconds: float) -> dict[str, Any]:
    return {"name": method, "time_limit": seconds if seconds < np.inf else None}


def _without_support(direct: DirectProblem, local: LocalDro, x: Array) -> float:
    """The worst case at x. The corollaries' Delta is the most that the support takes off it, at any x."""
    problem = replace(direct.at(local.problem.ball.radius, supported=False), decision=Polytope.box(x, x), integer=())
    return _solve_directly(direct, replace(local, problem=problem)).objective


# The table of runs


def _with_effects(case: Case, runs: Any) -> pd.DataFrame:
    """How far clustering moved each optimum, in the direction expected, beside the bound of Corollary 4.1.1 or 4.2.2.

    The effect is between the values found, and the solves' bounds give the least and the most that it can be.
    """
    runs = runs.reindex(
        columns=runs.columns.union(["in_sample", "out_of_sample", "disappointed", "excess"], sort=False)
    )
    is_unclustered = runs["clusters"] == runs["clusters"].max()
    # For each run, the unclustered one on the same data.
    plain = runs[_SAME_DATA].merge(runs[is_unclustered & runs["supported"]], "left", _SAME_DATA)
    plain = plain.reindex(columns=["in_sample", "lower_bound", "status", "curvature", "offset"])
    if case.concave:
        high, low = runs, plain
        bound = plain["curvature"] * runs["distortion"] + plain["offset"].clip(lower=0)
    else:
        high, low = plain, runs
        bound = runs.get("understatement")
    effects = {
        "effect": high["in_sample"] - low["in_sample"],
        "least_effect": high["lower_bound"] - low["in_sample"],
        "most_effect": high["in_sample"] - low["lower_bound"],
        "settled": ((runs["status"] == "optimal") & (plain["status"] == "optimal")).astype(float),
        "bound": bound,
    }
    return runs.join(pd.DataFrame(effects)[~is_unclustered])


def _summary(runs: Any) -> Any:
    keys = ["outlier", "clusters"] if runs["outlier"].nunique() > 1 else ["clusters"]
    if not runs["supported"].all():
        keys.append("supported")
    ends = {"out_of_time": runs["status"] == "time_limit", "failed": ~runs["status"].isin(["optimal", "time_limit"])}
    means = dict.fromkeys(["in_sample", "out_of_sample", "disappointed", "effect", "bound"], "mean")
    groups = runs.assign(**ends).groupby(keys)
    table = groups.agg(means | {"seconds": "median"} | dict.fromkeys(ends, "sum"))
    reliable = groups[["radius", "in_sample", "excess"]].apply(reliable_value)
    return table.assign(**{f"promised_at_{_RELIABILITY:.0%}": reliable})


def reliable_value(runs: Any) -> float:
    """The mean value promised at the least radius at which the promise holds on 90% of the fresh data sets.

    Between the radii tried, that quantile of the excess over the promise is taken as linear, and so is the value.
    If even the least radius is enough, it is the value there. If none is, it is NaN.
    """
    by_radius = runs.dropna(subset="in_sample").groupby("radius")
    values = by_radius["in_sample"].mean().to_numpy()
    excess = np.array([np.quantile(np.concatenate(list(each)), _RELIABILITY) for _, each in by_radius["excess"]])
    if not (excess <= 0).any():
        return np.nan
    first = int(np.argmax(excess <= 0))
    around = [first, max(first - 1, 0)]
    return float(np.interp(0.0, excess[around], values[around]))
