"""The worst case of a function that can only be evaluated: with a Lipschitz constant, and without."""

from collections.abc import Callable
from itertools import product, takewhile

import numpy as np

from ...common import deadline
from ...common.arrays import Array
from ...common.errors import InputError
from ...problems.losses.expressions import CustomFunction
from .inner_problem import Incumbents, InnerProblem

MOST_DIMENSIONS = 3
TOO_MANY_DIMENSIONS = (
    f"a Lipschitz constant proves a bound in at most {MOST_DIMENSIONS} dimensions, because the work grows "
    "exponentially with them. Leave it out for a sampled search, which is not certified."
)
_MOST_CELLS = 400_000
"""Past this many open cells the search stops, and their bounds stand. They are valid, but may be loose."""
_SCATTER, _STARTS, _MOVES, _CLIMBS = 1024, 3, 8, 24


def branch_and_bound(
    function: CustomFunction, u: Array, goal: InnerProblem, lipschitz: float, enough: Callable[[Array], Array]
) -> Incumbents:
    """Split cells until each one's bound is at most enough(the best value found)."""
    peaks, (lower, upper) = Incumbents.at_centres(function, u, goal), goal.boxes()
    ball, support = goal.ball, goal.support
    _spot_check(function, u, lipschitz, lower.min(axis=0), upper.max(axis=0))
    if ball.order == 1 and goal.price >= lipschitz * ball.max_euclidean_length(goal.units):
        return peaks  # No move gains as much as it costs.

    rows, middle, half = np.arange(len(lower)), (lower + upper) / 2, (upper - lower) / 2
    wide = half.max(axis=0) > 0
    ways = (6 if len(rows) > 1 else 16) if wide.sum() == 1 else 2
    offsets = np.array(list(product(*((np.arange(ways) * 2 + 1) / ways - 1 if each else [0.0] for each in wide))))
    # Maxima are often at corners, which no cell's middle ever is.
    corners = np.unique(np.sign(offsets), axis=0)
    every = np.repeat(rows, len(corners))
    points = goal.pull_inside(every, (middle[:, None] + half[:, None] * corners).reshape(-1, len(wide)))
    peaks.offer(every, points, function.values(u, points) - goal.penalty(every, points))
    values = function.values(u, middle)
    while len(rows):
        peaks.offer(rows, middle, values - goal.penalty(rows, middle))
        nearest = np.maximum(np.abs(middle - goal.centres[rows]) - half, 0.0)
        bounds = values + lipschitz * np.linalg.norm(half, axis=1) - goal.toll(nearest)
        bounds[(middle @ support.rows.T - half @ np.abs(support.rows.T) > support.row_upper).any(axis=1)] = -np.inf
        split = (bounds > enough(peaks.values)[rows]) & (half > 1e-13 * (upper - lower)[rows]).any(axis=1)
        split &= split.sum() * len(offsets) <= _MOST_CELLS and not deadline.has_passed()
        peaks.cover(rows[~split], bounds[~split])

        steps = (half[split, None] * offsets).reshape(-1, len(wide))
        parents = np.repeat(np.flatnonzero(split), len(offsets))
        rows, middle, half = rows[parents], middle[parents] + steps, half[parents] / ways
        values = function.values(u, middle)
    return peaks


def _spot_check(function: CustomFunction, u: Array, lipschitz: float, lower: Array, upper: Array) -> None:
    """The proof rests on the user's constant. This cannot confirm it, but catches most that are wrong."""
    random = np.random.default_rng(0)
    points, others = random.uniform(lower, upper, (2, 256, len(lower)))
    others = points + (others - points) / 50
    first, second = function.values(u, np.vstack([points, others])).reshape(2, -1)
    allowed = lipschitz * np.linalg.norm(others - points, axis=1) * (1 + 1e-6) + 1e-12 * (1 + np.abs(first))
    if not (np.abs(first - second) <= allowed).all():
        raise InputError(f"{function.name} changes faster than its Lipschitz constant {lipschitz:g} allows, at {u}.")


def multi_start(function: CustomFunction, u: Array, goal: InnerProblem) -> Incumbents:
    """Scatter points, then climb from the best few by ever smaller random moves. It proves nothing."""
    peaks, (lower, upper) = Incumbents.at_centres(function, u, goal), goal.boxes()
    random, (count, size) = np.random.default_rng(0), lower.shape
    scatter = np.clip(random.uniform(-0.1, 1.1, (max(_SCATTER // count, 64), size)), 0, 1)

    def best_of(rows: np.ndarray, points: Array, keep: int) -> Array:
        """From several points for each row, the best few."""
        every = np.repeat(rows, points.shape[1])
        flat = goal.pull_inside(every, points.reshape(-1, size))
        values = function.values(u, flat) - goal.penalty(every, flat)
        peaks.offer(every, flat, values)
        order = np.argsort(-values.reshape(len(rows), -1), axis=1)[:, :keep, None]
        return np.take_along_axis(flat.reshape(points.shape), order, 1)

    starts = best_of(np.arange(count), lower[:, None] + (upper - lower)[:, None] * scatter, _STARTS)
    climbers = np.hstack([starts, goal.centres[:, None]]).reshape(-1, 1, size)
    rows = np.repeat(np.arange(count), _STARTS + 1)
    for climb in takewhile(lambda _: not deadline.has_passed(), range(_CLIMBS)):
        moves = np.vstack([np.zeros(size), random.standard_normal((_MOVES * size, size))]) * 0.15 * 0.65**climb
        climbers = best_of(rows, climbers + (upper - lower)[rows, None] * moves, 1)
    return peaks
