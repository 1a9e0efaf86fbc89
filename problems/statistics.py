"""A coarse grid for each column, to which masks round its extremes, since an extreme is an entry of some sample.

The summary of the samples that agents add up before solving, to fix the support and the scaling.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property, reduce
from typing import ClassVar, Self

import numpy as np

from ..common import deadline
from ..common.arrays import EPSILON, Array, Mask
from ..common.reduction import FRAMING, QuantisedMax, Reducing, Reduction, run_batched

_UNDERFLOW = 1e-150
"""A scatter matrix cannot show a spread below this."""


def ladder(mean: Array, scatter: Array, count: float) -> Array:
    """Rising values for each column, from about its mean to beyond any sample that has a weight of one or more.

    They are multiples of the power of two that lies between half the deviation and the whole. So whole numbers that
    differ little, such as labels, lie on it. After 32 steps it grows coarser, by eight rungs for each doubling.
    """
    step = np.ldexp(1.0 * (scatter > 0), np.frexp(np.sqrt(scatter / count))[1] - 1)
    step = np.maximum(step, np.spacing(np.abs(mean)))
    doublings = np.arange(2, max(np.log2(count) / 2, 2))
    steps = np.append(np.arange(32), np.outer(2**doublings, np.arange(8, 16)))
    rungs = (np.round(mean / step)[:, None] + steps) * step[:, None]
    return np.column_stack([rungs, rungs[:, -1] + 2 * np.sqrt(scatter) + _UNDERFLOW])


_REAL_DIFFERENCE = 1e-3
"""However large two entries are, a difference above this is not taken for rounding."""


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

    def as_reductions(self) -> Reducing["Moments"]:
        """Sums about the float nearest the mean, which keeps their digits as `merge` does. Extremes round outward."""
        count, first = (
            yield Reduction((self.count, self.count * self.mean), about="the count and the columns' sums")
        ).sums
        if not count:
            return self
        centre, about = first / count, "the columns' sums, measured from their means"
        centre += (yield Reduction((self.count * self.shifted(centre).mean,), about=about)).sums[0] / count

        shift, half = self.shifted(centre).mean, np.tri(len(centre), dtype=bool)
        second = (self.scatter + self.count * np.outer(shift, shift))[half]
        first, second = (yield Reduction((self.count * shift, second), about="the columns' sums of products")).sums
        offset, scatter = first / count, np.zeros(half.shape)
        scatter[half] = scatter.T[half] = second
        scatter = _less(scatter, count * np.outer(offset, offset))

        ladders = np.vstack([ladder(side * centre, scatter.diagonal(), count) for side in (-1, 1)])
        ends = QuantisedMax(np.append(-self.lower, self.upper), ladders)
        lower, upper = np.split(
            (yield Reduction(maxima=(ends,), about="the columns' extremes, on a coarse grid")).maxima[0], 2
        )
        return Moments(float(count), centre, scatter, 0.0 - lower, upper, offset)

    def shifted(self, origin: Array) -> "Moments":
        mean = self.mean - origin + self.residue
        return Moments(self.count, mean, self.scatter, self.lower - origin, self.upper - origin)

    def with_label(self, label: float) -> "Moments":
        """About those of the samples whose last column is this one of -1 and +1, if both have the same covariance."""
        share, across = (1 + label * self.mean[-1]) / 2, self.scatter[-1]
        slope = across / (across[-1] or 1.0)
        mean, lower, upper = (
            np.append(own[:-1], label) for own in (self.mean + slope * (label - self.mean[-1]), self.lower, self.upper)
        )
        return Moments(
            self.count * max(share, 0.0), mean, share * _less(self.scatter, np.outer(slope, across)), lower, upper
        )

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
        return self.width > np.minimum(4 * EPSILON * self.magnitude, _REAL_DIFFERENCE)

    @property
    def covariance(self) -> Array:
        return self.scatter * np.outer(self.varies, self.varies) / max(self.count, 1)

    @property
    def deviation(self) -> Array:
        return np.sqrt(self.covariance.diagonal())

    def sigma_points(self, blur: Array | float = 0.0) -> Array:
        """A few made-up points with this mean and covariance, and further noise of size `blur` in each column."""
        deadline.check()
        covariance = self.covariance + np.eye(len(self.mean)) * blur**2
        deviation = np.sqrt(covariance.diagonal())
        units = np.where(deviation > 0, deviation, 1.0)
        variances, axes = np.linalg.eigh(covariance / np.outer(units, units))
        variances = np.where(variances > 1e-14, variances, 0.0)  # The root of rounding would pass for a real spread.
        steps = (axes * np.sqrt(variances * len(variances))).T * deviation
        return self.mean + np.vstack([steps, -steps])


def _less(scatter: Array, part: Array) -> Array:
    """Rounding may not leave a variance below zero."""
    rest = scatter - part
    np.fill_diagonal(rest, np.maximum(rest.diagonal(), 0.0))
    return rest


@dataclass(frozen=True)
class SampleStatistics:
    """The moments of all the samples; or where each label has a hull of its own, those of each label."""

    about: ClassVar = "the count, mean, scatter matrix and extremes of the samples"
    strata: tuple[Moments, ...]
    mixed: bool = field(default=False, metadata=FRAMING)
    """Whether its one stratum holds both of a classifier's labels."""

    def merge(self, other: "SampleStatistics") -> "SampleStatistics":
        return replace(self, strata=tuple(map(Moments.merge, self.strata, other.strata)))

    def as_reductions(self) -> Reducing["SampleStatistics"]:
        return replace(self, strata=tuple((yield from run_batched([own.as_reductions() for own in self.strata]))))

    def shifted(self, origin: Array) -> "SampleStatistics":
        """The census of the samples - origin. What counted as constant still does."""
        constant = ~self.pooled.varies & (origin != 0)
        strata = (own.shifted(origin).without(constant) if own.count else own for own in self.strata)
        return replace(self, strata=tuple(strata))

    def with_typical_sizes(self, sizes: Array) -> "SampleStatistics":
        """As if each column that has a size were noise of that size around zero. The extremes stay."""
        kept, noise = np.isnan(sizes), np.diag(np.nan_to_num(sizes) ** 2)
        strata = (
            replace(own, mean=own.mean * kept, scatter=own.scatter * np.outer(kept, kept) + own.count * noise)
            for own in self.strata
        )
        return replace(self, strata=tuple(strata))

    @cached_property
    def pooled(self) -> Moments:
        return reduce(Moments.merge, self.strata)

    @cached_property
    def by_label(self) -> tuple[Moments, ...]:
        """For a classifier those of each label, which may be only estimates. Otherwise just the one."""
        return (self.pooled.with_label(-1.0), self.pooled.with_label(1.0)) if self.mixed else self.strata
