"""Which columns are combinations of others, as far as their moments can tell."""

import numpy as np

from .. import clock
from ..arrays import EPSILON
from .census import Moments

_RESOLUTION = 2e-14
"""The least share of a variance that survives the rounding in a scatter matrix."""


def dependence(moments: Moments, columns: int) -> dict[int, list[int]]:
    """From each of the leading columns that earlier ones and a constant add up to, to those earlier ones."""
    varying = np.flatnonzero(moments.deviation[:columns] > 0)
    deviation = moments.deviation[varying]
    correlation = moments.covariance[np.ix_(varying, varying)] / np.outer(deviation, deviation)
    noise = _RESOLUTION + (EPSILON * moments.magnitude[varying] / deviation) ** 2
    # Gram and Schmidt: each row combines the columns into one of unit variance, uncorrelated with the others.
    axes, rank, found = np.zeros_like(correlation), 0, {}
    for position, column in enumerate(varying.tolist()):
        clock.check()
        rest = 1.0 * (varying == column)
        for _ in range(2):
            rest -= (axes[:rank] @ (correlation @ rest)) @ axes[:rank]
        if (variance := rest @ correlation @ rest) > noise @ rest**2 and rank < moments.count - 1:
            axes[rank], rank = rest / np.sqrt(variance), rank + 1
        else:
            found[column] = varying[:position][np.abs(rest[:position]) > 1e-5].tolist()
    return found
