"""One solve of Wang et al.: cluster the samples, decide, test on fresh data, and bound what clustering changed."""

import time
from dataclasses import replace

import numpy as np

from ..common import deadline
from ..common.arrays import Array
from ..oracles.wasserstein import LocalDro
from ..problems import clusters
from ..problems.ambiguity import DroProblem
from ..problems.clusters import Atoms, Clusters
from ..problems.sets import Polytope
from ..solvers.central import cluster_bounds
from ..solvers.central.fallback import ExchangeFallback
from ..solvers.outcome import Limits, Outcome
from .mean_robust_problems import Case, case_named, sparse_portfolio
from .runs import Row

TREATMENTS = ("kept", "removed", "own cluster")
"""What the newsvendor does with its outlier: the paper's MRO, ROB-MRO and AUG-MRO."""
_TESTS = 20
"""Fresh data sets for each decision. The paper has one, so its estimates of the same quantities are noisier."""


def cluster(samples: Array, count: int) -> Clusters:
    return clusters.k_means(Atoms.of(samples), count, np.ones(samples.shape[1]), [np.arange(len(samples))], 0)


def treated(samples: Array, count: int, outlier: str) -> tuple[Array, Clusters]:
    """With an outlier at the origin, unless there is none or it is removed."""
    if outlier in ("none", "removed"):
        return samples, cluster(samples, count)
    whole = np.vstack([samples, np.zeros(samples.shape[1])])
    if outlier == "kept":
        return whole, cluster(whole, count + (count == len(samples)))
    return whole, Clusters.of(Atoms.of(whole), np.append(cluster(samples, count).members, -1))


def distortion(samples: Array, grouped: Clusters) -> float:
    return clusters.distortion(grouped, Atoms.of(samples), np.ones(samples.shape[1]))


def solve(case: Case, share: LocalDro, limit: float = np.inf) -> Outcome:
    limits = Limits(seconds=limit)
    with deadline.limit(limit):
        return ExchangeFallback(case.method(share, case.aim, limits), share, limits).run(lambda record: None)


def measure(
    name: str,
    returns: Array | None,
    seed: int,
    radius: float,
    clusters: int,
    outlier: str,
    supported: bool,
    limit: float,
) -> list[Row]:
    case, random = case_named(name) if returns is None else sparse_portfolio(returns), np.random.default_rng(seed)
    samples, grouped = treated(train := case.draw(random), clusters, outlier)
    share, started = LocalDro(case.at(radius, supported), samples, grouped), time.process_time()
    outcome = solve(case, share, limit)
    row: Row = {"status": str(outcome.status), "seconds": time.process_time() - started}
    row |= {"lower_bound": outcome.lower_bound, "distortion": distortion(samples, grouped)}
    if (x := outcome.x) is None:
        return [row]
    seen = np.array([_risk(case.problem, x, case.draw(random)) for _ in range(_TESTS)])
    row |= {"in_sample": outcome.objective, "out_of_sample": seen.mean()}
    row["disappointed"] = np.mean(seen > (0.0 if case.aim else outcome.objective))
    if clusters < len(train):
        row["understatement"] = cluster_bounds.understatement(share, share.summary(), x, None) / len(samples)
    elif supported:
        row["curvature"] = cluster_bounds.overstatement(share.problem, x, 1.0)
        row["offset"] = _without_support(case, share, x) - outcome.objective if case.domain else 0.0
    return [row]


def _risk(problem: DroProblem, x: Array, samples: Array) -> float:
    """The mean loss, or that of its upper tail, which is a whole number of samples here."""
    values = np.sort(problem.loss.values(x, samples))
    return float(values[-round(len(values) * (problem.tail or 1.0)) :].mean())


def _without_support(case: Case, share: LocalDro, x: Array) -> float:
    """The worst case at x. The corollaries' Delta is the most that the support takes off it, at any x."""
    problem = replace(case.at(share.problem.ball.radius, supported=False), decision=Polytope.box(x, x), integer=())
    return solve(case, replace(share, problem=problem)).objective
