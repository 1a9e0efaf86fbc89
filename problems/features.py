"""The columns that a linear model is solved in, where some of the user's nearly cancel.

An end time is its start time and a little more. Weights on both would be large and opposite, and each prediction would
lose most of its digits. So the end time is replaced by its remainder after a regression on the columns before it.
With v = (point, 1) and theta = (weights, the target's coefficient, intercept), a score is

    theta @ v = internal_theta @ (T v),      theta = T' internal_theta,

where T is the identity but for the rows of the replaced columns. Any such T gives the same problem, so nothing rests on
how well the regressions were solved. It is applied in twice the working precision, and so loses nothing itself.
"""

from dataclasses import dataclass, replace
from math import fsum
from typing import ClassVar

import numpy as np

from ..common.arrays import Array, Indices, Mask
from .statistics import Moments, SampleStatistics


@dataclass(frozen=True)
class FeatureMap:
    """The map T."""

    replaced: Indices
    """The columns that are replaced by their remainders, in rising order."""
    regressions: Array
    """For each, its coefficients on (point, 1). They are zero for the column itself and for later ones."""
    noise: Array
    """For each column whose remainder is only rounding, and is taken as zero, the size of that. Otherwise zero."""
    redundant: Mask
    """The columns that the others add up to in every row, so that a weight of zero loses nothing."""
    statistics: SampleStatistics
    """Of the samples' features."""
    exact_fit: bool = False
    """Whether the target is such a sum too."""
    target_rounding: float = 0.0
    """If the target is replaced, how far rounding may have moved a typical row's residual."""

    stored_as: ClassVar = {"statistics": "census", "redundant": "held", "target_rounding": "last_bits"}

    def __call__(self, points: Array) -> Array:
        """T v for each point, without the 1."""
        high = points[:, self.replaced]
        low = np.zeros_like(high)
        for column in np.flatnonzero(self.regressions.any(axis=0)):
            entries = points[:, column, None] if column < points.shape[1] else np.ones((len(points), 1))
            high, low = _add_product(high, low, -entries, self.regressions[:, column])
        features = points.copy()
        features[:, self.replaced] = (high + low) * (self.noise[self.replaced] == 0)
        return features

    def map_steps(self, steps: Array) -> Array:
        """The change in the features when points move by these steps, which lie along the last axis."""
        changes = steps.copy()
        changes[..., self.replaced] -= steps @ self.regressions[:, :-1].T
        return changes

    def unmap_steps(self, changes: Array) -> Array:
        """The inverse of `map_steps`."""
        steps = changes.copy()
        for column, regression in zip(self.replaced, self.regressions, strict=True):
            steps[..., column] += steps @ regression[:-1]
        return steps

    def pull_back(self, slopes: Array) -> Array:
        """From slopes in (features, 1), along the last axis, to slopes in (point, 1): T' slopes."""
        return slopes - slopes[..., self.replaced] @ self.regressions

    def to_original(self, theta: Array) -> tuple[Array, Array]:
        """T' theta, as the nearest floats and what they leave. Earlier entries offset a replaced one's rounding."""
        high, low = theta.copy(), np.zeros_like(theta)
        for column, regression in zip(self.replaced[::-1], self.regressions[::-1], strict=True):
            high, low = _two_sum(high, low)
            lost = low[column]
            low[column] = 0.0
            high, low = _add_product(high, low + lost * regression, -theta[column], regression)
        return _two_sum(high, low)

    def to_internal(self, high: Array, low: Array) -> Array:
        """The inverse of `to_original`, by back substitution."""
        for column, regression in zip(self.replaced[::-1], self.regressions[::-1], strict=True):
            high, low = _add_product(high, low + low[column] * regression, high[column], regression)
        return high + low

    def with_noise(self, moments: Moments, sizes: Array) -> Moments:
        """Moments of the features, after independent noise of these sizes is added to the user's columns."""
        if len(self.replaced):
            noise = self.map_steps(np.diag(sizes)) * (self.noise == 0)
            scatter = moments.scatter + moments.count * noise.T @ noise
            spread = np.linalg.norm(noise, axis=0)
        else:
            scatter = moments.scatter + np.diag(moments.count * sizes * sizes)
            spread = sizes
        return replace(moments, scatter=scatter, lower=moments.lower - spread, upper=moments.upper + spread)


def exact_dot(one: Array, other: Array, *more: float) -> tuple[float, float]:
    """one @ other + sum(more), as the nearest float and what it leaves."""
    products = np.array(_split(one))[:, None] * np.array(_split(other))
    terms = [*products.ravel().tolist(), *more]
    high = fsum(terms)
    return high, fsum([*terms, -high])


def _split(values: Array) -> tuple[Array, Array]:
    """Two parts that add up to the values, with so few digits that their products are exact: Veltkamp's split."""
    scaled = values * (2.0**27 + 1)
    high = scaled - (scaled - values)
    return high, values - high


def _two_sum(one: Array, other: Array) -> tuple[Array, Array]:
    """The rounded sum, and its exact error: Knuth's two-sum."""
    total = one + other
    part = total - one
    return total, (one - (total - part)) + (other - part)


def _add_product(high: Array, low: Array, one: Array, other: Array) -> tuple[Array, Array]:
    """high + low + one * other, again in two parts. The product's exact error is Dekker's."""
    one_high, one_low = _split(one)
    other_high, other_low = _split(other)
    product = one * other
    error = one_high * other_high - product + one_high * other_low + one_low * other_high + one_low * other_low
    high, sum_error = _two_sum(high, product)
    return high, low + (sum_error + error)
