"""How large the entries of x can be, and how large they are likely to be, by the rows of a conic program."""

import numpy as np

from ....common.arrays import Array
from ....problems.model import ConicProgram
from .matrices import Entries

_PROPAGATION_PASSES = 4
_OUTWARD = 1e-12
"""As a share of a row's terms. It covers the rounding of their sum."""
_MAX_BALANCING_PASSES = 200
_BALANCED = 1.1
"""The sizes are good enough once a pass changes none by this factor."""


def simple_bounds(program: ConicProgram, A: Entries) -> tuple[Array, Array]:
    """Those that the linear rows with a single entry set."""
    cones = program.cones
    A = A.where(A.values != 0)
    is_single = np.bincount(A.rows)[A.rows] == 1
    rows, columns, values = A.where(is_single & (A.rows < cones.zero + cones.nonnegative))
    ends, is_equation = program.b[rows] / values + 0.0, rows < cones.zero
    lower, upper = np.full(program.size, -np.inf), np.full(program.size, np.inf)
    np.maximum.at(lower, columns, np.where(is_equation | (values < 0), ends, -np.inf))
    np.minimum.at(upper, columns, np.where(is_equation | (values > 0), ends, np.inf))
    return lower, upper


def implied_bounds(program: ConicProgram, A: Entries, lower: Array, upper: Array) -> tuple[Array, Array]:
    """By bound propagation: in a row  a'x <= b,  a_k x_k is at most b less the least that the other terms can be."""
    cones, height = program.cones, len(program.b)
    linear = A.where((A.rows < cones.zero + cones.nonnegative) & (A.values != 0))
    equations = linear.where(linear.rows < cones.zero)
    mirrored = Entries(equations.rows + height, equations.columns, -equations.values)
    rows, columns, values = Entries.joined(linear, mirrored)
    b = np.append(program.b, -program.b)
    lower, upper, is_rising = lower.copy(), upper.copy(), values > 0
    for _ in range(_PROPAGATION_PASSES):
        least = values * np.where(is_rising, lower[columns], upper[columns])
        is_open = np.isinf(least)
        least[is_open] = 0.0
        room = b - np.bincount(rows, least, len(b))
        room += _OUTWARD * (np.abs(b) + np.bincount(rows, np.abs(least), len(b)))
        others_are_bounded = np.bincount(rows, is_open, len(b))[rows] == is_open
        ends = np.where(others_are_bounded, room[rows] + least, np.inf) / values
        np.minimum.at(upper, columns[is_rising], ends[is_rising])
        np.maximum.at(lower, columns[~is_rising], ends[~is_rising])
    return lower, upper


def balanced_sizes(entries: Entries, limits: Array) -> Array:
    """Sizes for the first columns, within their limits, by Sinkhorn's method. The last column has the size one.

    Scaled by them, and each row by a factor of its own, the entries of each row and column have a mean size of one.
    """
    rows, columns, values = entries.where(np.bincount(entries.rows)[entries.rows] > 1)  # A lone entry says nothing.
    values, size = np.abs(values), len(limits)
    row_counts, column_counts = np.bincount(rows)[rows], np.bincount(columns, minlength=size + 1)
    sizes = np.ones(size + 1)
    for _ in range(_MAX_BALANCING_PASSES):
        scaled = values * sizes[columns]
        totals = np.bincount(columns, scaled * row_counts / np.bincount(rows, scaled)[rows], size + 1)
        factors = np.divide(column_counts, totals, out=np.ones(size + 1), where=totals > 0)
        last, sizes = sizes, np.minimum(sizes * factors / factors[-1], np.append(limits, 1.0))
        if np.maximum(sizes / last, last / sizes)[column_counts > 0].max(initial=1.0) < _BALANCED:
            break
    return np.where(column_counts[:-1] > 0, sizes[:-1], np.where(limits < np.inf, limits, 1.0))
