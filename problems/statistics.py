"""The statistics of the samples that the agents add up before solving. They fix the support and the scaling.

With weights w_i:  count = sum w_i,  mean = sum w_i xi_i / count,  scatter = sum w_i (xi_i - mean)(xi_i - mean)'.
In the clear, two agents' statistics are merged directly. A secure sum carries only sums and quantised maxima, and so
takes four reductions.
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
            samples = samples[weights > 0]
            weights = weights[weights > 0]
        count = len(samples) if weights is None else float(weights.sum())
        row_weights = 1.0 if weights is None else weights[:, None]
        # Measured from the heaviest sample, a mean keeps the digits that a large offset would take.
        heaviest = 0 if weights is None or not count else weights.argmax()
        origin = samples[heaviest : heaviest + 1].sum(axis=0)  # Zero if there are no samples.
        offset = (row_weights * (samples - origin)).sum(axis=0) / (count or 1)
        mean = origin + offset
        centred = (samples - origin - offset) * np.sqrt(row_weights)
        lower = samples.min(axis=0, initial=np.inf)
        upper = samples.max(axis=0, initial=-np.inf)
        return cls(count, mean, centred.T @ centred, lower, upper, residue=offset - (mean - origin))

    def merge(self, other: "Moments") -> "Moments":
        """The pairwise update of Chan et al. Centred sums keep their digits when a mean dwarfs the spread."""
        if other.count > self.count:
            return other.merge(self)
        if not other.count:
            return self
        count = self.count + other.count
        fraction = other.count / count
        shift = other.mean - self.mean + (other.residue - self.residue)
        offset = self.residue + shift * fraction
        mean = self.mean + offset
        scatter = self.scatter + other.scatter + np.outer(shift, shift) * (self.count * fraction)
        lower = np.minimum(self.lower, other.lower)
        upper = np.maximum(self.upper, other.upper)
        return Moments(count, mean, scatter, lower, upper, residue=offset - (mean - self.mean))

    def as_reductions(self) -> Reducing["Moments"]:
        """Sums about the float nearest the mean, which keeps their digits as `merge` does. Extremes round outward."""
        total = yield Reduction((self.count, self.count * self.mean), about="the count and the columns' sums")
        count, sums = total.sums
        if not count:
            return self
        centre = sums / count
        remainder = self.count * self.shifted(centre).mean
        total = yield Reduction((remainder,), about="the columns' sums, measured from their means")
        centre += total.sums[0] / count

        shift = self.shifted(centre).mean
        triangle = np.tri(len(centre), dtype=bool)
        products = (self.scatter + self.count * np.outer(shift, shift))[triangle]
        total = yield Reduction((self.count * shift, products), about="the columns' sums of products")
        sums, products = total.sums
        residue = sums / count
        scatter = np.zeros(triangle.shape)
        scatter[triangle] = scatter.T[triangle] = products
        scatter = _scatter_minus(scatter, count * np.outer(residue, residue))

        # An extreme is an entry of some sample, so it is only revealed to the next value of a coarse grid.
        grids = np.vstack([_outward_grid(side * centre, scatter.diagonal(), count) for side in (-1, 1)])
        extremes = QuantisedMax(np.append(-self.lower, self.upper), grids)
        total = yield Reduction(maxima=(extremes,), about="the columns' extremes, on a coarse grid")
        minus_lower, upper = np.split(total.maxima[0], 2)
        return Moments(float(count), centre, scatter, 0.0 - minus_lower, upper, residue)

    def shifted(self, origin: Array) -> "Moments":
        mean = self.mean - origin + self.residue
        return Moments(self.count, mean, self.scatter, self.lower - origin, self.upper - origin)

    def with_label(self, label: float) -> "Moments":
        """An estimate for the samples with this label, -1 or +1. It takes both labels to have the same covariance."""
        fraction = (1 + label * self.mean[-1]) / 2
        with_labels = self.scatter[-1]
        slope = with_labels / (with_labels[-1] or 1.0)  # Of each column's regression on the label.
        mean = self.mean + slope * (label - self.mean[-1])
        mean, lower, upper = (np.append(vector[:-1], label) for vector in (mean, self.lower, self.upper))
        scatter = fraction * _scatter_minus(self.scatter, np.outer(slope, with_labels))
        return Moments(self.count * max(fraction, 0.0), mean, scatter, lower, upper)

    def without(self, columns: Mask) -> "Moments":
        """As if those columns were all zero."""
        kept = ~columns
        scatter = self.scatter * np.outer(kept, kept)
        return Moments(self.count, self.mean * kept, scatter, self.lower * kept, self.upper * kept)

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

    @property
    def typical_magnitude(self) -> Array:
        return np.abs(self.mean) + self.deviation

    def sigma_points(self, noise: Array | float = 0.0) -> Array:
        """2 n points in n columns, with this mean and the covariance + diag(noise^2). They stand in for the samples."""
        deadline.check()
        covariance = self.covariance + np.eye(len(self.mean)) * noise**2
        deviation = np.sqrt(covariance.diagonal())
        units = np.where(deviation > 0, deviation, 1.0)
        variances, axes = np.linalg.eigh(covariance / np.outer(units, units))
        variances = np.where(variances > 1e-14, variances, 0.0)  # The root of rounding would pass for a real spread.
        steps = (axes * np.sqrt(variances * len(variances))).T * deviation
        return self.mean + np.vstack([steps, -steps])


def _scatter_minus(scatter: Array, part: Array) -> Array:
    """Rounding may not leave a variance below zero."""
    rest = scatter - part
    np.fill_diagonal(rest, np.maximum(rest.diagonal(), 0.0))
    return rest


def _outward_grid(mean: Array, scatter: Array, count: float) -> Array:
    """Rising values for each column, from about its mean to beyond any sample that has a weight of one or more.

    They are multiples of the power of two that lies between half the deviation and the whole. So whole numbers that
    differ little, such as labels, lie on the grid. After 32 steps it grows coarser, with eight values to a doubling.
    """
    step = np.ldexp(1.0 * (scatter > 0), np.frexp(np.sqrt(scatter / count))[1] - 1)
    step = np.maximum(step, np.spacing(np.abs(mean)))
    doublings = np.arange(2, max(np.log2(count) / 2, 2))
    multiples = np.append(np.arange(32), np.outer(2**doublings, np.arange(8, 16)))
    grid = (np.round(mean / step)[:, None] + multiples) * step[:, None]
    return np.column_stack([grid, grid[:, -1] + 2 * np.sqrt(scatter) + _UNDERFLOW])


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
        strata = yield from run_batched([stratum.as_reductions() for stratum in self.strata])
        return replace(self, strata=tuple(strata))

    def shifted(self, origin: Array) -> "SampleStatistics":
        """Those of the samples - origin. What counted as constant still does."""
        constant = ~self.pooled.varies & (origin != 0)
        strata = (stratum.shifted(origin).without(constant) if stratum.count else stratum for stratum in self.strata)
        return replace(self, strata=tuple(strata))

    def with_typical_sizes(self, sizes: Array) -> "SampleStatistics":
        """As if each column whose size is not NaN were noise of that size around zero. The extremes stay."""
        kept = np.isnan(sizes)
        noise = np.diag(np.nan_to_num(sizes) ** 2)
        strata = []
        for stratum in self.strata:
            scatter = stratum.scatter * np.outer(kept, kept) + stratum.count * noise
            strata.append(replace(stratum, mean=stratum.mean * kept, scatter=scatter))
        return replace(self, strata=tuple(strata))

    @cached_property
    def pooled(self) -> Moments:
        return reduce(Moments.merge, self.strata)

    @cached_property
    def by_label(self) -> tuple[Moments, ...]:
        """For a classifier those of each label, which may be only estimates. Otherwise just the one."""
        return (self.pooled.with_label(-1.0), self.pooled.with_label(1.0)) if self.mixed else self.strata
