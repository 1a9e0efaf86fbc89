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
from ..common.arrays import EPSILON, Array, Mask, pack, unpack
from ..common.reduction import FRAMING, QuantisedMax, Reducing, Reduction, run_batched
from ..common.samples import Samples, is_sparse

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
    """A matrix; or only its diagonal, for a method that needs no more."""
    lower: Array
    upper: Array
    residue: Array | float = 0.0
    """What rounding took from the mean. Without it, a large offset would make the scatter depend on who holds what."""

    @classmethod
    def of(cls, samples: Samples, weights: Array | None = None, with_products: bool = True) -> Self:
        """Sparse samples get no products."""
        if weights is not None and not weights.all():
            samples = samples[weights > 0]
            weights = weights[weights > 0]
        if is_sparse(samples):
            return cls._of_sparse(samples, np.ones(samples.shape[0]) if weights is None else weights)
        count = len(samples) if weights is None else float(weights.sum())
        row_weights = None if weights is None or (weights == 1).all() else weights[:, None]
        # Measured from the heaviest sample, a mean keeps the digits that a large offset would take.
        heaviest = 0 if weights is None or not count else weights.argmax()
        origin = samples[heaviest : heaviest + 1].sum(axis=0)  # Zero if there are no samples.
        centred = samples - origin
        offset = (centred if row_weights is None else row_weights * centred).sum(axis=0) / (count or 1)
        mean = origin + offset
        centred -= offset
        if row_weights is not None:
            centred *= np.sqrt(row_weights)
        scatter = centred.T @ centred if with_products else np.einsum("ij,ij->j", centred, centred)
        lower = samples.min(axis=0, initial=np.inf)
        upper = samples.max(axis=0, initial=-np.inf)
        return cls(count, mean, scatter, lower, upper, residue=offset - (mean - origin))

    @classmethod
    def _of_sparse(cls, samples: Samples, weights: Array) -> Self:
        """Each sum is that of the stored entries, plus that of the zeros."""
        rows, size = samples.shape
        if not rows:
            return cls.of(np.empty((0, size)), with_products=False)
        count = float(weights.sum())
        entry_weights = np.repeat(weights, np.diff(samples.indptr))

        def by_column(terms: Array) -> np.ndarray:
            return np.bincount(samples.indices, terms, size)

        has_zeros = np.bincount(samples.indices, minlength=size) < rows
        zero_weights = has_zeros * np.maximum(count - by_column(entry_weights), 0.0)
        mean = weights @ samples / count
        deviations = samples.data - mean[samples.indices]
        residue = (by_column(entry_weights * deviations) - zero_weights * mean) / count
        squares = by_column(entry_weights * deviations**2) + zero_weights * mean**2
        lower, upper = np.where(has_zeros, 0.0, [[np.inf], [-np.inf]])
        np.minimum.at(lower, samples.indices, samples.data)
        np.maximum.at(upper, samples.indices, samples.data)
        return cls(count, mean, _scatter_minus(squares, count * residue**2), lower, upper, residue)

    @property
    def has_products(self) -> bool:
        return self.scatter.ndim == 2

    def _products(self, vector: np.ndarray) -> np.ndarray:
        """vector vector', in the shape of the scatter."""
        return np.outer(vector, vector) if self.has_products else vector * vector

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
        scatter = self.scatter + other.scatter + self._products(shift) * (self.count * fraction)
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
        products = self.scatter + self.count * self._products(shift)
        products = pack(products) if self.has_products else products
        total = yield Reduction((self.count * shift, products), about="the columns' sums of products")
        sums, products = total.sums
        residue = sums / count
        scatter = _scatter_minus(unpack(products) if self.has_products else products, count * self._products(residue))

        # An extreme is an entry of some sample, so it is only revealed to the next value of a coarse grid.
        grids = np.vstack([_outward_grid(side * centre, _diagonal(scatter), count) for side in (-1, 1)])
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
        with_labels = self.scatter[-1] if self.has_products else np.append(0 * self.scatter[:-1], self.scatter[-1])
        slope = with_labels / (with_labels[-1] or 1.0)  # Of each column's regression on the label.
        mean = self.mean + slope * (label - self.mean[-1])
        mean, lower, upper = (np.append(vector[:-1], label) for vector in (mean, self.lower, self.upper))
        explained = np.outer(slope, with_labels) if self.has_products else slope * with_labels
        scatter = fraction * _scatter_minus(self.scatter, explained)
        return Moments(self.count * max(fraction, 0.0), mean, scatter, lower, upper)

    def without(self, columns: Mask) -> "Moments":
        """As if those columns were all zero."""
        kept = ~columns
        scatter = self.scatter * self._products(kept) if columns.any() else self.scatter
        return Moments(self.count, self.mean * kept, scatter, self.lower * kept, self.upper * kept)

    @property
    def width(self) -> Array:
        return self.upper - self.lower

    @property
    def magnitude(self) -> Array:
        return np.maximum(np.abs(self.lower), np.abs(self.upper))

    @cached_property
    def varies(self) -> Mask:
        """A column whose entries differ only in their last bits, as 0.3 and 0.1 + 0.2 do, counts as constant."""
        return self.width > np.minimum(4 * EPSILON * self.magnitude, _REAL_DIFFERENCE)

    @property
    def covariance(self) -> Array:
        assert self.has_products
        scatter = self.scatter if self.varies.all() else self.scatter * self._products(self.varies)
        return scatter / max(self.count, 1)

    @property
    def variance(self) -> Array:
        return _diagonal(self.scatter) * self.varies / max(self.count, 1)

    @cached_property
    def deviation(self) -> Array:
        return np.sqrt(self.variance)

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
    diagonal = _diagonal(rest)
    np.maximum(diagonal, 0.0, out=diagonal)
    return rest


def _diagonal(scatter: Array) -> Array:
    """A view that can be written to."""
    return scatter if scatter.ndim == 1 else np.einsum("ii->i", scatter)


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
