"""The NumPy array types used throughout, the precision of their numbers, and a test of definiteness."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[np.floating[Any]]
Indices: TypeAlias = NDArray[np.integer[Any]]
Mask: TypeAlias = NDArray[np.bool_]

EPSILON = float(np.finfo(float).eps)


def is_positive_definite(matrix: Array) -> bool:
    try:
        return bool(np.isfinite(np.linalg.cholesky(matrix)).all())
    except np.linalg.LinAlgError:
        return False


def finite_or_none(value: float | None) -> float | None:
    """For a result's fields, as JSON has no infinity."""
    return float(value) if value is not None and np.isfinite(value) else None
