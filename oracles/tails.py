"""The upper tail of values that lie with several agents: where it begins, and its mean, which is the CVaR.

An array may have a column for each of several terms, which then share each sum over the network.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..common.arrays import Array, Indices

NetworkSum = Callable[[Sequence[Any]], Array]
"""From one array for each agent in this process, to their sum over the whole network."""

_BINS, _HISTOGRAMS = 64, 8


def sum_of_one(parts: Sequence[Any]) -> Array:
    """The `NetworkSum` of an agent that holds all the samples. Given this, a search may sort them."""
    (part,) = parts
    return np.asarray(part, dtype=float)


def risks_of(distributions: Sequence[tuple[Array, Array]], tails: Array, network_sum: NetworkSum) -> Array:
    """Each term's mean or CVaR, from each agent's values and their masses."""
    values, masses = zip(*distributions, strict=True)
    in_tail, _ = tail_masses(values, masses, tails, network_sum)
    return network_sum([np.einsum("it,it->t", *pair) for pair in zip(values, in_tail, strict=True)]) / tails


def tail_masses(
    levels: Sequence[Array], masses: Sequence[Array], tails: Array, network_sum: NetworkSum
) -> tuple[list[Array], Array]:
    """Each agent's masses in each term's tail, and the level at which that begins. For a mean, all of them and zero."""
    in_tail = [_by_term(mass, level).copy() for mass, level in zip(masses, levels, strict=True)]
    thresholds = np.zeros(len(tails))
    cvars = np.flatnonzero(tails < 1)
    if len(cvars):
        levels = [level[:, cvars] for level in levels]
        threshold = tail_threshold(levels, [mass[:, cvars] for mass in in_tail], tails[cvars], network_sum)
        thresholds[cvars] = threshold.high
        for mass, level in zip(in_tail, levels, strict=True):
            mass[:, cvars] *= threshold.shares(level)
    return in_tail, thresholds


def _by_term(weights: Array, levels: Array) -> Array:
    """In the shape of the levels. A sample's weight may be common to all terms."""
    return np.broadcast_to(weights.T, levels.T.shape).T


class Threshold(NamedTuple):
    """A tiny interval (low, high] in which a tail begins, and the fraction of the weight there that is in the tail."""

    low: Array
    high: Array
    fraction: Array

    def shares(self, levels: Array) -> Array:
        """How much of each level's weight is in the tail."""
        return (levels > self.high) + ((levels > self.low) & (levels <= self.high)) * self.fraction


def upper_tail_weights(
    levels: Sequence[Array], weights: Sequence[Array], size: float, network_sum: NetworkSum
) -> list[Array]:
    """The part of each sample's weight that lies among the highest levels, whose weights add up to `size`."""
    threshold = tail_threshold(levels, weights, size, network_sum)
    return [weight * threshold.shares(level) for level, weight in zip(levels, weights, strict=True)]


def tail_threshold(
    levels: Sequence[Array], weights: Sequence[Array], size: float | Array, network_sum: NetworkSum
) -> Threshold:
    """Where that tail begins. If the levels have a column for each term, there is an entry for each."""
    shape = levels[0].shape[1:]
    columns = [level if shape else level[:, None] for level in levels]
    parts = [(level, _by_term(weight, level)) for level, weight in zip(columns, weights, strict=True)]
    if network_sum is sum_of_one:
        low, high, above, within = _by_sorting(*parts[0], size)
    else:
        low, high, above, within = _by_histograms(parts, size, network_sum)
    fraction = np.clip((size - above) / np.where(within > 0, within, 1.0), 0, 1)
    return Threshold(low.reshape(shape), high.reshape(shape), fraction.reshape(shape))


def _by_sorting(levels: Array, weights: Array, size: float | Array) -> tuple[Array, Array, Array, Array]:
    """The ends of the interval, the weight above it, and the weight within it."""
    terms = np.arange(levels.shape[1])
    order = np.argsort(-levels, axis=0)
    totals = np.cumsum(weights[order, terms], axis=0)
    last = (totals < np.minimum(size, totals[-1])).sum(axis=0)
    high = levels[order[last, terms], terms]
    above, within = ((weights * marked).sum(axis=0) for marked in (levels > high, levels == high))
    return np.nextafter(high, -np.inf), high, above, within


def _by_histograms(
    parts: Sequence[tuple[Array, Array]], size: float | Array, network_sum: NetworkSum
) -> tuple[Array, Array, Array, Array]:
    """The same by nested histograms, so that the levels are not pooled.

    Their counts cross the network, and before them the sum of each agent's largest |level|, which sets the first range.
    """
    high = 1.001 * network_sum([np.abs(levels).max(axis=0, initial=0.0) for levels, _ in parts]) + 1e-300
    low = -high
    above = within = np.zeros(len(high))
    terms = np.arange(len(high))
    # The levels that are still in the range: each with its weight and its term
    entries: list[Any] = [(levels.ravel(), weights.ravel(), np.tile(terms, len(levels))) for levels, weights in parts]
    for _ in range(_HISTOGRAMS):
        edges = np.linspace(low, high, _BINS + 1)
        bins = [_bins_of(levels, term, edges) for levels, _, term in entries]
        histogram = network_sum(
            [
                np.bincount(each * len(terms) + term, weights, _BINS * len(terms)).reshape(_BINS, -1)
                for each, (_, weights, term) in zip(bins, entries, strict=True)
            ]
        )
        from_edge = above + np.cumsum(np.vstack([np.zeros(len(terms)), histogram[::-1]]), axis=0)[::-1]
        last = (from_edge[1:-1] >= np.minimum(size, from_edge[0])).sum(axis=0)
        low, high = edges[last, terms], edges[last + 1, terms]
        above, within = from_edge[last + 1, terms], histogram[last, terms]
        in_range = [each == last[term] for each, (_, _, term) in zip(bins, entries, strict=True)]
        entries = [tuple(column[kept] for column in entry) for entry, kept in zip(entries, in_range, strict=True)]
    return low, high, above, within


def _bins_of(levels: Array, terms: Indices, edges: Array) -> Indices:
    """For each level the k with  edges[k] < level <= edges[k + 1],  in its term's column of edges."""
    bins = np.zeros(len(levels), dtype=int)
    for step in _BINS >> np.arange(1, _BINS.bit_length()):
        bins += step * (levels > edges[bins + step, terms])
    return bins
