"""Centroids in place of samples: the mean robust optimisation of Wang et al."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..common.arrays import Array, Indices

_LONGEST_ELBOW, _AHEAD = 15, 3
_NOISE = 0.05
"""A fall in log D(K) that k-means finds even in data with no clusters."""


class Atoms(NamedTuple):
    """The points that a ball lies around, and how many samples each stands for."""

    points: Array
    weights: Array

    @classmethod
    def of(cls, points: Array, weights: Array | None = None) -> "Atoms":
        return cls(points, np.ones(len(points)) if weights is None else weights)


@dataclass(frozen=True)
class Clusters:
    atoms: Atoms
    members: Indices
    """The cluster of each sample."""

    @classmethod
    def of(cls, given: Atoms, members: Indices) -> "Clusters":
        samples, (_, firsts, members) = given.points, np.unique(members, return_index=True, return_inverse=True)
        weights, shifts = np.bincount(members, given.weights) * 1.0, np.zeros((len(firsts), samples.shape[1]))
        # Measured from one of its samples, a centroid keeps a constant column to the last bit.
        np.add.at(shifts, members, (samples - samples[firsts][members]) * given.weights[:, None])
        return cls(Atoms(samples[firsts] + shifts / weights[:, None], weights), members)

    def offsets(self, samples: Array) -> Array:
        """From each sample's centroid to the sample."""
        return samples - self.atoms.points[self.members]


def k_means(samples: Atoms, count: int, units: Array, strata: Sequence[Indices], seed: int) -> Clusters:
    """No cluster mixes strata, so each stratum gets at least one, and the rest in proportion to its size."""
    strata = [rows for rows in strata if len(rows)]
    sizes, shares = np.array([samples.weights[rows].sum() for rows in strata]), np.ones(len(strata), dtype=int)
    for _ in range(count - len(strata)):
        shares[np.argmax(sizes / shares)] += 1
    members = np.empty(len(samples.points), dtype=int)
    for stratum, (rows, share) in enumerate(zip(strata, shares, strict=True)):
        own = _members(samples.points[rows] / units, samples.weights[rows], int(share), seed)
        members[rows] = stratum * len(members) + own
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
    return float(np.average(np.square(clusters.offsets(samples.points) / units).sum(axis=1), weights=samples.weights))


def at_elbow(samples: Atoms, units: Array, strata: Sequence[Indices], seed: int) -> Clusters:
    """The K whose fall in log D(K) most exceeds the falls that follow it."""
    least = sum(len(rows) > 0 for rows in strata)
    counts = range(least, max(min(_LONGEST_ELBOW, len(samples.points) // 2), least) + 1)
    tried = [k_means(samples, count, units, strata, seed) for count in counts]
    curve = np.array([distortion(clusters, samples, units) for clusters in tried])
    falls = -np.diff(np.log(np.maximum(curve, 1e-12 * curve[0] + 1e-300)))
    bends = [falls[k] / (max(falls[k + 1 : k + 1 + _AHEAD].mean(), 0.0) + _NOISE) for k in range(len(falls) - _AHEAD)]
    return tried[1 + int(np.argmax(bends))] if bends and max(bends) > 0 else tried[-1 if curve[0] else 0]
