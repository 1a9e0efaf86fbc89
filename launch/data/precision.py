"""The precision of a column's cells, as a step such as 0.1 or 5.

If all of a column's cells but one lie on such a grid, the last digits of its sum of products with another column are
that cell's times the other's. So a cell with far more digits than its column, such as a mean, gives its row away.
"""

import numpy as np

from ...arrays import EPSILON, Array, Mask

_STEPS = np.outer(10.0 ** np.arange(8, -9, -1), [1, 0.5]).ravel()
"""Each is a multiple of the next."""
_SAMPLED = 64
_USUAL = 3 / 4
_FAR_FINER = 1e-4


def grid_counts(column: Array) -> Array:
    """Of its first cells that are neither zero nor missing: how many lie on each grid, and last how many there are."""
    cells = column[np.flatnonzero(np.abs(column) > 0)[:_SAMPLED]]
    return np.append(_on_grid(cells, _STEPS[:, None]).sum(axis=1), len(cells))


def usual_step(counts: Array) -> float | None:
    """From a census, or a sum of them: the coarsest grid that holds most cells."""
    holding = _STEPS[counts[:-1] > _USUAL * counts[-1]]
    return float(holding[0]) if len(holding) else None


def round_to_step(value: float, step: float | None) -> float:
    return value if step is None else round(round(value / step) * step, 9)


def with_extra_digits(column: Array) -> Mask:
    """The cells that have over four more decimal places than is usual in the column."""
    step = usual_step(grid_counts(column))
    return np.zeros(len(column), dtype=bool) if step is None else ~_on_grid(column, _FAR_FINER * step)


def _on_grid(cells: Array, step: Array | float) -> Mask:
    multiples = cells / step
    return np.abs(multiples - np.round(multiples)) <= 64 * EPSILON * np.abs(multiples)
