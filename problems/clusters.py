"""Centroids in place of samples: the mean robust optimisation of Wang et al.

The ball then lies around K centroids, each weighted by its cluster's size. The distortion D(K), the mean squared
distance of the samples from their centroids, bounds what that costs.
"""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..common.arrays import Array, Indices

_MOST_ELBOW_CLUSTERS = 15
_LOOKAHEAD = 3
"""So many later falls in log D(K) are compared with each one."""
_NOISE = 0.05
"""A fall in log D(K) that k-means finds even in data with no clusters."""


class Atoms(NamedTuple):
    """The atoms of the discrete distribution at the centre of a ball, and how many samples each stands for."""

    points: Array
    weights: Array

    @classmethod
    def of(cls, points: Array, weights: Array | None = None) -> "Atoms":
        return cls(points, np.ones(points.shape[0]) if weights is None else weights)


@dataclass(frozen=True)
class Clusters:
    atoms: Atoms
    members: Indices
    """The cluster of each sample."""

    @classmethod
    def of(cls, samples: Atoms, members: Indices) -> "Clusters":
        """`members` may number the clusters in any way."""
        _, firsts, members = np.unique(members, return_index=True, return_inverse=True)
        weights = np.bincount(members, samples.weights) * 1.0
        # Measured from one of its samples, a centroid keeps a constant column to the last bit.
        origins = samples.points[firsts]
        shifts = np.zeros(origins.shape)
        np.add.at(shifts, members, (samples.points - origins[members]) * samples.weights[:, None])
        return cls(Atoms(origins + shifts / weights[:, None], weights), members)

    def offsets(self, samples: Array) -> Array:
        """From each sample's centroid to the sample."""
        return samples - self.atoms.points[self.members]


def k_means(samples: Atoms, count: int, units: Array, strata: Sequence[Indices], seed: int) -> Clusters:
    """No cluster mixes strata, so each stratum gets at least one, and the rest in proportion to its size."""
    strata = [rows for rows in strata if len(rows)]
    sizes = np.array([samples.weights[rows].sum() for rows in strata])
    counts = np.ones(len(strata), dtype=int)
    for _ in range(count - len(strata)):
        counts[np.argmax(sizes / counts)] += 1
    members = np.empty(len(samples.points), dtype=int)
    for stratum, rows in enumerate(strata):
        within = _members(samples.points[rows] / units, samples.weights[rows], int(counts[stratum]), seed)
        members[rows] = stratum * len(members) + within
    return Clusters.of(samples, members)


def _members(points: Array, weights: Array, count: int, seed: int) -> Indices:
    if count == 1 or count >= len(points):
        return np.arange(len(points)) % count
    from sklearn.cluster import KMeans  # It takes a second to load.

    with warnings.catch_warnings(action="ignore"):  # Repeated rows may leave fewer clusters than asked for.
        method = KMeans(count, n_init=4, random_state=seed % 2**32)  # pyright: ignore[reportArgumentType]
        return method.fit_predict(points, sample_weight=weights)


def distortion(clusters: Clusters, samples: Atoms, units: Array) -> float:
    """D(K): the mean squared distance of the samples from their centroids."""
    squares = np.square(clusters.offsets(samples.points) / units).sum(axis=1)
    return float(np.average(squares, weights=samples.weights))


def at_elbow(samples: Atoms, units: Array, strata: Sequence[Indices], seed: int) -> Clusters:
    """The clusters for the K whose fall in log D(K) most exceeds the falls that follow it."""
    fewest = sum(len(rows) > 0 for rows in strata)
    most = max(min(_MOST_ELBOW_CLUSTERS, len(samples.points) // 2), fewest)
    tried = [k_means(samples, count, units, strata, seed) for count in range(fewest, most + 1)]
    distortions = np.array([distortion(clusters, samples, units) for clusters in tried])
    falls = -np.diff(np.log(np.maximum(distortions, 1e-12 * distortions[0] + 1e-300)))
    ratios = []
    for k in range(len(falls) - _LOOKAHEAD):
        later = max(falls[k + 1 : k + 1 + _LOOKAHEAD].mean(), 0.0)
        ratios.append(falls[k] / (later + _NOISE))
    if ratios and max(ratios) > 0:
        return tried[1 + int(np.argmax(ratios))]
    return tried[-1] if distortions[0] else tried[0]
