"""Clustering each agent's samples before a run, and saying afterwards what that can have changed."""

from dataclasses import replace
from typing import Any

import numpy as np

from ...common.arrays import Array, finite_or_none
from ...common.errors import InputError
from ...common.reduction import QuantisedMax
from ...oracles.choice import strata_of
from ...oracles.wasserstein import LocalDro
from ...problems import clusters
from ..config.ambiguity import AmbiguitySection
from ..instance import Instance

_NOTE = "The bounds are for the clustered problem, whose ball lies around the centroids and not around the samples."


def clustered(instance: Instance[LocalDro], ambiguity: AmbiguitySection) -> Instance[LocalDro]:
    wanted: Any = ambiguity.clusters
    problem = instance.problem
    units = problem.ball.units(instance.statistics)
    fewest, smallest = min((len(local.samples), agent) for agent, local in instance.local_problems.items())

    def cluster(local: LocalDro) -> LocalDro:
        if wanted != "auto" and wanted > fewest:
            holder = f"agent {smallest} has" if len(instance.sample_counts) > 1 else "there are"
            raise InputError(f"ambiguity.clusters is {wanted}, but {holder} only {fewest} samples. Use fewer.")
        if wanted == 1 and problem.loss.labels:
            raise InputError("ambiguity.clusters: a cluster cannot mix labels, so a classifier needs at least 2.")
        strata = strata_of(problem.loss, local.samples)
        if wanted == "auto":
            return replace(local, clusters=clusters.at_elbow(local.unclustered, units, strata, instance.seed))
        return replace(local, clusters=clusters.k_means(local.unclustered, wanted, units, strata, instance.seed))

    local_problems = instance.world.on_all_ranks(
        lambda: {agent: cluster(local) for agent, local in instance.local_problems.items()}
    )
    if ambiguity.inflate:
        distance = _distance_to_centroids(instance, list(local_problems.values()), units)
        problem = replace(problem, ball=replace(problem.ball, radius=problem.ball.radius + distance))
    found = replace(instance, local_problems=local_problems, notes=[*instance.notes, _NOTE], before_clustering=instance)
    return found.with_each(problem=problem)


def _distance_to_centroids(instance: Instance[LocalDro], clustered: list[LocalDro], units: Array) -> float:
    """(mean |sample - centroid|^p)^(1/p) for the ball's order p, which bounds their Wasserstein distance.

    This is Theorem 3.3 of Wang et al. At order infinity it is a maximum, which masks round up by 5% at most.
    """
    ball, moments = instance.problem.ball, instance.statistics.pooled
    about = "the samples' distances from their centroids"
    lengths = [
        np.linalg.norm(_offsets(local) / units, ball.norm, axis=1) * local.unclustered.weights ** (1 / ball.order)
        for local in clustered
    ]
    if ball.order < np.inf:
        total = instance.allreduce.sum(about, [np.sum(each**ball.order) for each in lengths])
        return float(total / moments.count) ** (1 / ball.order)
    grid = np.append(0.0, 2 * np.linalg.norm(moments.width / units, ball.norm) * 2 ** (np.arange(-800, 1) / 16))
    return float(instance.allreduce.max(about, [QuantisedMax(each.max(), grid) for each in lengths]))


def _offsets(local: LocalDro) -> Array:
    assert local.clusters
    return local.clusters.offsets(local.samples)


def report(instance: Instance[LocalDro], x: Array | None, transport_price: float | None) -> dict[str, Any]:
    """The `clustering` field of the result."""
    from ...solvers.central import cluster_bounds  # It loads CVXPY, which takes a second.

    local_problems = list(instance.local_problems.values())
    statistics, ball = instance.statistics, instance.problem.ball
    count = statistics.pooled.count
    network_sum = instance.allreduce.network_sum("what clustering has changed")
    mean_squares = (
        network_sum([local.unclustered.weights @ np.square(_offsets(local)) for local in local_problems]) / count
    )
    below = above = None
    if x is not None:
        parts = [cluster_bounds.understatement(local, statistics, x, transport_price) for local in local_problems]
        below = float(network_sum(parts)) / count
        above = cluster_bounds.overstatement(instance.problem, x, float(mean_squares.sum()))
    return {
        "clusters": int(network_sum([len(local.atoms.points) for local in local_problems])),
        "distortion": float(mean_squares @ ball.units(statistics) ** -2),
        "radius": ball.radius,
        "understatement": finite_or_none(below),
        "overstatement": above,
    }
