"""Branch and bound for the maximum of link(score + gain) - price * cost along a frontier.

The link is the upper envelope of its tangents, so the maximum is the largest, over the tangent's point z,
of tangent_z(score) + profit(slope at z), where profit(slope) = max(slope * gain - price * cost) comes from
the frontier. The profit is convex in the slope, so between two points z it lies below its chord. That
gives a bound on each interval of z whose error shrinks with the square of its length.
"""

from typing import NamedTuple

import numpy as np

from ... import clock
from ...arrays import EPSILON, Array
from ...problems.losses.links import ScalarLoss
from .frontier import Frontier

_MOST_LEVELS = 60
_PER_SAMPLE, _IN_ANY_CASE = 2000, 300_000
"""The points that one search may try. Past that only the loosest intervals are split, and the others' bounds stand."""


class SlopeIncumbents(NamedTuple):
    values: Array
    """The best value found for each sample, or the value to beat if none was better."""
    slopes: Array
    """The slope whose response attains it."""
    upper_bounds: Array


def branch_and_bound(
    link: ScalarLoss,
    frontier: Frontier,
    scores: Array,
    tops: Array,
    price: float,
    first: SlopeIncumbents,
    accuracy: float,
) -> SlopeIncumbents:
    """Search each sample's final score between `scores` and `tops`, unless a first answer is close enough."""
    rows = np.flatnonzero(~(first.upper_bounds <= first.values + accuracy))
    best, low, high = SlopeIncumbents(*(part.copy() for part in first)), scores[rows], tops[rows]
    best.upper_bounds[rows], allowed = -np.inf, max(_PER_SAMPLE * len(rows), _IN_ANY_CASE)
    for level in range(_MOST_LEVELS if len(rows) else 0):
        ways = min(max(frontier.batch // len(rows), 2), 24)
        z = low[:, None] + (high - low)[:, None] * (np.arange(ways + 1) / ways)
        slopes, every_row, start = link.slope(z), np.repeat(rows, ways + 1), scores[rows, None]
        gain, cost, profit = (part.reshape(z.shape) for part in frontier.respond(every_row, slopes.ravel()))

        values = (link.value(start + gain) - price * cost).ravel()
        np.maximum.at(best.values, every_row, values)
        winners = values == best.values[every_row]
        best.slopes[every_row[winners]] = slopes.ravel()[winners]

        bounds = _chord_bounds(link, start, z, slopes, gain, profit)
        # An inexact frontier leaves a gap at the points themselves, which no splitting can close.
        unclosable = (profit - slopes * gain + price * cost).max(axis=1, keepdims=True)
        target = best.values[rows, None] + accuracy + 2 * unclosable + 1e-14 * np.abs(bounds)
        # Rounding in the scores does the same, and splitting further would only multiply the intervals.
        target = target + 8 * EPSILON * slopes[:, 1:] * (np.abs(start) + np.abs(z[:, 1:]))
        split = (bounds > target) & (level < _MOST_LEVELS - 1) & (not clock.has_passed())
        allowed = max(allowed - z.size, 0)
        if 3 * split.sum() > (most := min(frontier.capacity, allowed // 3)):
            split &= bounds - target > np.sort((bounds - target)[split])[-1 - most // 3]
        np.maximum.at(best.upper_bounds, rows, np.where(split, -np.inf, bounds).max(axis=1))
        parent, part = np.nonzero(split)
        if not len(parent):
            break
        rows, low, high = rows[parent], z[parent, part], z[parent, part + 1]
    return best._replace(upper_bounds=np.maximum(best.upper_bounds, best.values))


def _chord_bounds(link: ScalarLoss, scores: Array, z: Array, slopes: Array, gain: Array, profit: Array) -> Array:
    """An upper bound on each interval between neighbouring columns of z."""
    left, right = np.s_[:, :-1], np.s_[:, 1:]
    chord = (profit[right] - profit[left]) / np.maximum(slopes[right] - slopes[left], 1e-200)
    # Any line above both ends is valid, so the chord may be tamed where the slopes nearly coincide.
    chord = np.minimum(np.maximum(chord, gain[left]), gain[right])
    intercept = np.maximum(profit[left] - chord * slopes[left], profit[right] - chord * slopes[right])
    peak = np.minimum(np.maximum(scores + chord, z[left]), z[right])
    return intercept + link.value(peak) + link.slope(peak) * (scores + chord - peak)
