"""A few points in place of many samples, where only their mean and covariance count.

For the squared loss at order 2 with no support, a sample's level is  residual^2 * s / (s - slope^2)  at the price s.
That is quadratic in the sample, so any points with the same two moments give the same cost at every x and s.
"""

import numpy as np

from .ambiguity import Dro
from .census import Census
from .clusters import Atoms
from .losses.linear_models import Squared


def is_quadratic(problem: Dro, census: Census) -> bool:
    ball = problem.ball
    free = not len(ball.supports(census)[0].half_spaces()[1])
    return isinstance(problem.loss, Squared) and ball.priced and ball.order == 2 and free and not problem.tail


def condensed(atoms: Atoms) -> Atoms:
    """Two points for each column, unless that would save little."""
    (points, weights), total, columns = atoms, atoms.weights.sum(), atoms.points.shape[1]
    if len(points) <= 8 * columns:
        return atoms
    shares, heaviest = weights / total, points[weights.argmax()]
    mean = heaviest + shares @ (points - heaviest)
    # A factor of the covariance itself would lose half the digits of a small residual.
    steps = np.asarray(np.linalg.qr((points - mean) * np.sqrt(shares * columns)[:, None], mode="r"))
    # Only the last of these has a residual. A reflection shares it out, as an interior-point method likes none at zero.
    mirror = np.eye(columns)[-1] + columns**-0.5
    steps -= np.outer(mirror, 2 * mirror @ steps / (mirror @ mirror))
    return Atoms(mean + np.vstack([steps, -steps]), np.full(2 * columns, total / (2 * columns)))


def coarseness(census: Census) -> float:
    """By how many roundings the condensed points may be off. It grows as the error of a long sum does."""
    return 4 + min(census.pooled.count, 1e8) ** 0.5
