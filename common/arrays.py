"""The NumPy array types used throughout, the precision of their numbers, and symmetric matrices."""

import math
from functools import lru_cache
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


def pack(symmetric: Array) -> Array:
    """The lower triangle, row by row. That is how a symmetric matrix is sent."""
    return symmetric[_lower_triangle(len(symmetric))]


def unpack(triangle: Array) -> Array:
    size = math.isqrt(2 * len(triangle))
    lower = _lower_triangle(size)
    symmetric = np.zeros((size, size))
    symmetric[lower] = symmetric.T[lower] = triangle
    return symmetric


@lru_cache(maxsize=4)
def _lower_triangle(size: int) -> Mask:
    return np.tri(size, dtype=bool)
