"""The summary of the samples that agents add up before solving, to fix the support and the scaling."""

from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Self

import numpy as np

from ..arrays import Array


@dataclass(frozen=True)
class Moments:
    """Count, mean, scatter matrix and extremes of a set of samples. Its size does not grow with them."""

    count: int
    mean: Array
    scatter: Array
    lower: Array
    upper: Array

    @classmethod
    def of(cls, samples: Array) -> Self:
        mean = samples.sum(axis=0) / max(len(samples), 1)
        centred = samples - mean
        lower, upper = samples.min(axis=0, initial=np.inf), samples.max(axis=0, initial=-np.inf)
        return cls(len(samples), mean, centred.T @ centred, lower, upper)

    def merge(self, other: "Moments") -> "Moments":
        # Centred sums keep their digits when a column's mean dwarfs its spread.
        count, shift = self.count + other.count, other.mean - self.mean
        fraction = other.count / max(count, 1)
        return Moments(
            count,
            self.mean + shift * fraction,
            self.scatter + other.scatter + np.outer(shift, shift) * (self.count * fraction),
            np.minimum(self.lower, other.lower),
            np.maximum(self.upper, other.upper),
        )

    @property
    def covariance(self) -> Array:
        varies = self.upper > self.lower
        return self.scatter * np.outer(varies, varies) / max(self.count, 1)

    @property
    def deviation(self) -> Array:
        return np.sqrt(self.covariance.diagonal())

    def stand_ins(self) -> Array:
        """A few made-up points within the extremes, with about this mean and covariance."""
        variances, axes = np.linalg.eigh(self.covariance)
        steps = (axes * np.sqrt(np.maximum(variances, 0.0) * len(variances))).T
        return np.clip(self.mean + np.vstack([steps, -steps]), self.lower, self.upper)


@dataclass(frozen=True)
class Census:
    """The moments of each stratum: one per label for a classifier, and a single one otherwise."""

    strata: tuple[Moments, ...]

    def merge(self, other: "Census") -> "Census":
        return Census(tuple(map(Moments.merge, self.strata, other.strata)))

    @cached_property
    def pooled(self) -> Moments:
        return reduce(Moments.merge, self.strata)
