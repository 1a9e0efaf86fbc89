"""A coarse grid for each column, to which masks round its extremes, since an extreme is an entry of some sample."""

import numpy as np

from ..arrays import Array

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
