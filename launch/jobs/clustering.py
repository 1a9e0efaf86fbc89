"""Clustering each agent's samples before a run, and saying afterwards what that can have changed."""

from dataclasses import replace
from typing import Any

import numpy as np

from ...common.arrays import Array
from ...common.errors import InputError
from ...common.reduction import QuantisedMax
from ...oracles.choice import strata_of
from ...oracles.wasserstein import LocalDro
from ...problems import clusters
from ..config.ambiguity import AmbiguitySection
from .pool import Pool

NOTE = "The bounds are for the clustered problem, whose ball lies around the centroids and not around the samples."


def clustered(pool: Pool, ambiguity: AmbiguitySection, agents: int, seed: int) -> Pool:
    wanted: Any = ambiguity.clusters
    problem, units = pool.problem, pool.problem.ball.units(pool.census)
    fewest, smallest = min((len(share.samples), agent) for agent, share in pool.shares.items())

    def cluster(share: LocalDro) -> LocalDro:
        if wanted != "auto" and wanted > fewest:
            holder = f"agent {smallest} has" if agents > 1 else "there are"
            raise InputError(f"ambiguity.clusters is {wanted}, but {holder} only {fewest} samples. Use fewer.")
        if wanted == 1 and problem.loss.labels:
            raise InputError("ambiguity.clusters: a cluster cannot mix labels, so a classifier needs at least 2.")
        strata = strata_of(problem.loss, share.samples)
        if wanted == "auto":
            return replace(share, clusters=clusters.at_elbow(share.unclustered, units, strata, seed))
        return replace(share, clusters=clusters.k_means(share.unclustered, wanted, units, strata, seed))

    shares = pool.totals.world.on_all_ranks(lambda: {agent: cluster(share) for agent, share in pool.shares.items()})
    if ambiguity.inflate:
        # Theorem 3.3: the samples lie within this Wasserstein distance of their centroids.
        ball = problem.ball
        lengths = [
            np.linalg.norm(_offsets(share) / units, ball.norm, axis=1) * share.unclustered.weights ** (1 / ball.order)
            for share in shares.values()
        ]
        extra = _mean_length(pool, lengths, units)
        problem = replace(problem, ball=replace(ball, radius=ball.radius + extra))
    return Pool(pool.totals, {agent: replace(share, problem=problem) for agent, share in shares.items()})


def _mean_length(pool: Pool, lengths: list[Array], units: Array) -> float:
    """In the ball's order. At order infinity that is the greatest, which masks round up by 5% at most."""
    ball, moments, about = pool.problem.ball, pool.census.pooled, "the samples' distances from their centroids"
    if ball.order < np.inf:
        return float(pool.totals.sum(about, [np.sum(own**ball.order) for own in lengths]) / moments.count) ** (
            1 / ball.order
        )
    ladder = np.append(0.0, 2 * np.linalg.norm(moments.width / units, ball.norm) * 2 ** (np.arange(-800, 1) / 16))
    return float(pool.totals.max(about, [QuantisedMax(own.max(), ladder) for own in lengths]))


def _offsets(share: LocalDro) -> Array:
    assert share.clusters
    return share.clusters.offsets(share.samples)


def report(pool: Pool, x: Array | None, price: float | None) -> dict[str, Any]:
    from ...solvers.central import cluster_bounds  # It loads CVXPY, which takes a second.

    shares, census, count = list(pool.shares.values()), pool.census, pool.census.pooled.count
    add_up = pool.totals.network_sum("what clustering has changed")
    squares = add_up([share.unclustered.weights @ np.square(_offsets(share)) for share in shares]) / count
    below = above = None
    if x is not None:
        sums = add_up([np.array(cluster_bounds.understatement(share, census, x, price)) for share in shares])
        below, above = float(sums) / count, cluster_bounds.overstatement(pool.problem, x, float(squares.sum()))
    return {
        "clusters": int(add_up([np.array(len(share.atoms.points)) for share in shares])),
        "distortion": float(squares @ pool.problem.ball.units(census) ** -2),
        "radius": pool.problem.ball.radius,
        "understatement": below if below is not None and np.isfinite(below) else None,
        "overstatement": above,
    }
