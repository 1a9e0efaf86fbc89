"""The penalty matrix of ADMM, which starts from the data's scale and then follows the curvature."""

from typing import ClassVar

import numpy as np

from ..arrays import Array
from ..problems.form import AffineScaling

_MEMORY = 0.5
_LARGEST_FACTOR = 9.0
_REGULARISATION = 0.1
_MOST_SKEW = 1e6
_PATIENCE = 60
"""After about this many updates they fade, fast enough that their total stays finite."""


class Penalty:
    """The quadratic scale * |inverse(basis) @ y|^2. All agents feed it the same sums, so all hold the same."""

    kept: ClassVar = {"basis": "basis", "secants": "_secants", "updates": "_updates", "units": "_units"}

    def __init__(self, frame: AffineScaling, shared: int) -> None:
        self.basis, self.scale = frame.basis[:shared, :shared], frame.scale
        self._units = self.basis
        """The basis in which secants are measured. In the variables themselves, rounding could swamp their scatter."""
        self._secants = np.zeros((2, shared, shared))
        self._updates = 0

    def gradient(self, step: Array) -> Array:
        """Half the gradient of the quadratic at `step`."""
        return self.scale * np.linalg.solve(self.basis.T, np.linalg.solve(self.basis, step))

    def secants(self, moves: Array, turns: Array) -> Array:
        """The scatter of some changes in y, and of those in the slope at y."""
        changes = np.array([np.linalg.solve(self._units, moves.T).T, turns @ self._units])
        return changes.transpose(0, 2, 1) @ changes

    def adapt(self, secants: Array, agents: int) -> None:
        """Move towards the matrix M that balances primal and dual progress: M @ moves @ M = turns.

        For a quadratic cost this is its Hessian. Across a kink it is large, and along one it is small.
        """
        basis = np.linalg.solve(self._units, self.basis)
        inverse = np.linalg.inv(basis)
        if not (np.isfinite(secants).all() and (size := np.trace(inverse @ secants[0] @ inverse.T)) > 1e-30):
            return
        self._secants = _MEMORY * self._secants + secants / size
        moves = inverse @ self._secants[0] @ inverse.T
        turns = basis.T @ self._secants[1] @ basis * (agents / self.scale) ** 2
        # In directions that were not explored, this leaves the penalty as it is.
        prior = _REGULARISATION * np.trace(moves + turns) / (2 * len(moves)) * np.eye(len(moves))
        root, inverse_root = (_power(moves + prior, exponent) for exponent in (0.5, -0.5))
        balance = inverse_root @ _power(root @ (turns + prior) @ root, 0.5) @ inverse_root
        pace = 0.5 / (1 + self._updates / _PATIENCE) ** 2
        change = _power(balance, -pace / 2, _LARGEST_FACTOR)
        if np.isfinite(change).all() and np.linalg.cond(basis @ change) < max(_MOST_SKEW, np.linalg.cond(basis)):
            self.basis = self.basis @ change
        self._updates += 1


def _power(matrix: Array, exponent: float, limit: float = 1e150) -> Array:
    values, axes = np.linalg.eigh(matrix)
    return (axes * np.clip(values, 1 / limit, limit) ** exponent) @ axes.T
