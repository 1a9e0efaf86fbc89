"""Bounds on the duals p of a second stage that hold at every basis, and so at some optimum of every feasible h.

The set of all feasible duals is often unbounded, as when a sale is limited by a demand that may be zero. Three rules
bound its vertices all the same. For an entry W_kj let

    r_kj = (c_j - the sum over the other rows l of W_lj p_l) / W_kj.

1. If y_j can grow without end, then  W_j'p <= c_j,  so r_kj bounds p_k on one side. Likewise if it can fall so.
2. At a basis, p_k is zero or equals the r_kj of a basic variable j.
3. In a network each variable is in at most two rows, with entries of one size. A basis then links each row, by a path
   that repeats no row, to a dual that is known or to a cycle that fixes it. So |p_k| is at most the sum over the rows
   of their largest |c_j / W_kj|.
"""

import numpy as np

from ...common.arrays import Array
from ...common.matrices import Entries
from ...problems.second_stage import StageProgram

_MAX_PASSES = 100
_OUTWARD = 1e-10
"""As a share of the terms of an r_kj. It covers the rounding of their sum."""


def vertex_bounds(program: StageProgram) -> tuple[Array, Array]:
    """They are infinite where no rule gives one."""
    entries = Entries.of(program.W)
    rows, columns, values = entries
    upper = _network_bounds(program, entries)
    lower = np.where(program.is_equation, -upper, 0.0)
    may_rise, may_fall = np.isinf(program.upper)[columns], np.isinf(program.lower)[columns]
    from_above, from_below = np.where(values > 0, may_rise, may_fall), np.where(values > 0, may_fall, may_rise)
    for _ in range(_MAX_PASSES):
        least = -_others(entries, -values, lower, upper, -program.c)
        greatest = _others(entries, values, lower, upper, program.c)
        low, high = np.sort([least / values, greatest / values], axis=0)

        new_lower, new_upper = np.zeros(len(lower)), np.zeros(len(upper))
        np.minimum.at(new_lower, rows, low)
        np.maximum.at(new_upper, rows, high)
        np.maximum.at(new_lower, rows[from_below], low[from_below])
        np.minimum.at(new_upper, rows[from_above], high[from_above])
        new_lower, new_upper = np.maximum(lower, new_lower), np.minimum(upper, new_upper)
        if np.allclose([new_lower, new_upper], [lower, upper], rtol=1e-3, atol=0):
            break
        lower, upper = new_lower, new_upper
    return lower, upper


def _others(entries: Entries, values: Array, lower: Array, upper: Array, c: Array) -> Array:
    """For each entry, the most that  c_j - sum over the other rows l of values_lj * p_l  can be."""
    rows, columns, _ = entries
    terms = -values * np.where(values > 0, lower[rows], upper[rows])
    is_open = np.isinf(terms)
    terms[is_open] = 0.0
    sizes = np.abs(c) + np.bincount(columns, np.abs(terms), len(c))
    totals = c + np.bincount(columns, terms, len(c)) + _OUTWARD * sizes
    return np.where(np.bincount(columns, is_open, len(c))[columns] > is_open, np.inf, totals[columns] - terms)


def _network_bounds(program: StageProgram, entries: Entries) -> Array:
    """By rule 3, for each independent program that is a network."""
    rows, columns, values = entries
    labels, _ = program.components()
    counts = np.bincount(columns, minlength=len(program.c))
    largest = np.zeros(len(program.c))
    np.maximum.at(largest, columns, np.abs(values))
    breaks_rule = (counts[columns] > 2) | (np.abs(values) != largest[columns])
    steps = np.zeros(len(labels))
    np.maximum.at(steps, rows, np.where(breaks_rule, np.inf, np.abs(program.c[columns] / values)))
    return np.bincount(labels, steps)[labels] * (1 + _OUTWARD)


def slope_ranges(H: Array, bounds: tuple[Array, Array]) -> tuple[Array, Array]:
    """Of  p @ H,  for p within the bounds."""
    with np.errstate(invalid="ignore"):
        ends = np.sort([np.where(H != 0, H * bound[:, None], 0.0) for bound in bounds], axis=0)
    return ends[0].sum(axis=0), ends[1].sum(axis=0)
