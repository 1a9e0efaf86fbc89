"""Linear programs whose rows are uncertain: problem (1) of Chamanbaz et al.

minimise  c @ x   subject to   A_i(q) @ x <= b_i(q)   for every agent i and every value q of the noise.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..common.arrays import EPSILON, Array

TOLERANCE = 1e-13
"""A row is violated when it is exceeded by this much, relative to the size of its terms."""


@dataclass(frozen=True)
class IntervalNoise:
    """Each entry of A and b moves independently and uniformly, by up to these amounts."""

    on_rows: float = 0.0
    on_bounds: float = 0.0


@dataclass(frozen=True)
class GaussianNoise:
    """Each entry of A and b moves independently and normally, with these standard deviations."""

    on_rows: float = 0.0
    on_bounds: float = 0.0


Sampler = Callable[[np.random.Generator, int, Array, Array], tuple[Array, Array]]
"""From a random stream, a count, and the nominal A and b, to that many draws of A and of b."""

Noise = IntervalNoise | GaussianNoise | Sampler | None


@dataclass(frozen=True)
class UncertainRows:
    """One agent's constraints A(q) @ x <= b(q), given by their nominal values and the noise on them."""

    rows: Array
    bounds: Array
    noise: Noise = None

    def without_tiny_bounds(self, sizes: Array) -> "UncertainRows":
        """With zero for bounds such as 0.1 + 0.2 - 0.3, which could make rows through the origin conflict."""
        tiny = np.abs(self.bounds) < 1e-15 * np.linalg.norm(self.rows * sizes, axis=1)
        return UncertainRows(self.rows, np.where(tiny, 0.0, self.bounds), self.noise)


def row_violations(rows: Array, bounds: Array, x: Array, tolerance: float = TOLERANCE) -> Array:
    """Positive where x violates a row by more than rounding."""
    return rows @ x - bounds - tolerance * (np.abs(rows) @ np.abs(x) + np.abs(bounds))


def equilibration_equations(rows: Array) -> Array:
    """The normal equations [M | r] for the column scaling of Curtis and Reid. Those of several agents add up.

    M l = r  minimises the sum over the nonzero entries of (log2 |a_ij| + l_j - the mean of that in row i)^2.
    """
    sizes = np.abs(rows)
    nonzero = sizes > EPSILON * sizes.max(axis=1, keepdims=True, initial=0)
    logs = np.log2(np.where(nonzero, sizes, 1.0))
    averaging = nonzero / np.maximum(nonzero.sum(axis=1, keepdims=True), 1)
    matrix = np.diag(nonzero.sum(axis=0)) - nonzero.T @ averaging
    return np.column_stack([matrix, logs.sum(axis=1) @ averaging - logs.sum(axis=0)])


def equilibration_units(equations: Array) -> Array | None:
    """The variables' units 2^l, as whole powers of two. None if the variables are alike enough as they are."""
    logs = np.round(np.linalg.lstsq(equations[:, :-1], equations[:, -1], rcond=1e-10)[0])
    return 2.0**logs if np.ptp(logs) > 6 else None


def random_rows(random: np.random.Generator, count: int, variables: int) -> tuple[Array, Array]:
    """The paper's generator: normal rows that all touch the unit ball, so that the origin is feasible."""
    rows = random.standard_normal((count, variables))
    return rows, np.linalg.norm(rows, axis=1)
