"""The summary of the samples that agents add up before solving, to fix the support and the scaling."""

from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Self

import numpy as np

from ..arrays import EPSILON, Array, Mask


@dataclass(frozen=True)
class Moments:
    """Count, mean, scatter matrix and extremes of a set of samples. Its size does not grow with them."""

    count: float
    """The sum of the weights, none of which lies between zero and one."""
    mean: Array
    scatter: Array
    lower: Array
    upper: Array
    residue: Array | float = 0.0
    """What rounding took from the mean. Without it, a large offset would make the scatter depend on who holds what."""

    @classmethod
    def of(cls, samples: Array, weights: Array | None = None) -> Self:
        if weights is not None and not weights.all():
            samples, weights = samples[weights > 0], weights[weights > 0]
        count, each = (len(samples), 1.0) if weights is None else (float(weights.sum()), weights[:, None])
        # Measured from the heaviest sample, a mean keeps the digits that a large offset would take.
        first = samples[0 if weights is None or not count else weights.argmax() :][:1].sum(axis=0)
        offset = (each * (samples - first)).sum(axis=0) / (count or 1)
        centred, mean = (samples - first - offset) * np.sqrt(each), first + offset
        lower, upper = samples.min(axis=0, initial=np.inf), samples.max(axis=0, initial=-np.inf)
        return cls(count, mean, centred.T @ centred, lower, upper, offset - (mean - first))

    def merge(self, other: "Moments") -> "Moments":
        if other.count > self.count:
            return other.merge(self)
        if not other.count:
            return self
        # Centred sums keep their digits when a column's mean dwarfs its spread.
        count, shift = self.count + other.count, other.mean - self.mean + (other.residue - self.residue)
        fraction = other.count / count
        mean = self.mean + (offset := self.residue + shift * fraction)
        return Moments(
            count,
            mean,
            self.scatter + other.scatter + np.outer(shift, shift) * (self.count * fraction),
            np.minimum(self.lower, other.lower),
            np.maximum(self.upper, other.upper),
            offset - (mean - self.mean),
        )

    def shifted(self, origin: Array) -> "Moments":
        mean = self.mean - origin + self.residue
        return Moments(self.count, mean, self.scatter, self.lower - origin, self.upper - origin)

    def without(self, columns: Mask) -> "Moments":
        """As if those columns were all zero."""
        kept = ~columns
        return Moments(
            self.count, self.mean * kept, self.scatter * np.outer(kept, kept), self.lower * kept, self.upper * kept
        )

    @property
    def width(self) -> Array:
        return self.upper - self.lower

    @property
    def magnitude(self) -> Array:
        return np.maximum(np.abs(self.lower), np.abs(self.upper))

    @property
    def varies(self) -> Mask:
        """A column whose entries differ only in their last bits, as 0.3 and 0.1 + 0.2 do, counts as constant."""
        return self.width > 4 * EPSILON * self.magnitude

    @property
    def covariance(self) -> Array:
        return self.scatter * np.outer(self.varies, self.varies) / max(self.count, 1)

    @property
    def deviation(self) -> Array:
        return np.sqrt(self.covariance.diagonal())

    def stand_ins(self, blur: Array | float = 0.0) -> Array:
        """A few made-up points with this mean and covariance, and further noise of size `blur` in each column."""
        covariance = self.covariance + np.eye(len(self.mean)) * blur**2
        deviation = np.sqrt(covariance.diagonal())
        units = np.where(deviation > 0, deviation, 1.0)
        variances, axes = np.linalg.eigh(covariance / np.outer(units, units))
        steps = (axes * np.sqrt(np.maximum(variances, 0.0) * len(variances))).T * deviation
        return self.mean + np.vstack([steps, -steps])


@dataclass(frozen=True)
class Census:
    """The moments of each stratum: one per label for a classifier, and a single one otherwise."""

    strata: tuple[Moments, ...]

    def merge(self, other: "Census") -> "Census":
        return Census(tuple(map(Moments.merge, self.strata, other.strata)))

    def shifted(self, origin: Array) -> "Census":
        """The census of the samples - origin. What counted as constant still does."""
        constant = ~self.pooled.varies & (origin != 0)
        return Census(tuple(own.shifted(origin).without(constant) if own.count else own for own in self.strata))

    @cached_property
    def pooled(self) -> Moments:
        return reduce(Moments.merge, self.strata)
