"""The separation oracle for a custom function g. What is known of g in the uncertainty decides the method:

    concave                 `concave.maximise`    proven
    a Lipschitz constant    `branch_and_bound`    proven
    neither                 `multi_start`         not proven: a random search for good points

The last two only evaluate g. With a Lipschitz constant L in the 2-norm, on a cell with middle m and half-widths h,

    g(xi) - price * cost(xi - c)  <=  g(m) + L * norm(h) - price * cost(the cell's nearest point to c - c)

and the closed cells cover the feasible set.
"""

from itertools import product

import numpy as np

from ...common import deadline
from ...common.arrays import Array, Indices
from ...common.errors import InputError
from ...problems.ambiguity import Ball
from ...problems.losses.custom import constant_at
from ...problems.losses.expressions import CustomFunction
from ...problems.losses.loss import Loss
from ...problems.sets import Polytope
from ..oracle import MAX_ENTRIES, SeparationOracle, WorstCase
from . import concave
from .inner_problem import Incumbents, InnerProblem, Target

MAX_DIMENSIONS = 3
TOO_MANY_DIMENSIONS = (
    f"a Lipschitz constant proves a bound in at most {MAX_DIMENSIONS} dimensions, because the work grows "
    "exponentially with them. Leave it out for a sampled search, which is not certified."
)
_MAX_CELLS = 400_000
"""Past this many open cells the search stops, and their bounds stand. They are valid, but may be loose."""

_RANDOM_POINTS = 1024
_STARTS = 3
_TRIALS_PER_DIMENSION = 8
_LOCAL_ITERATIONS = 24


class CustomOracle(SeparationOracle):
    def __init__(self, loss: Loss, ball: Ball, support: Polytope, units: Array, samples: Array) -> None:
        assert loss.function
        self._loss = loss
        self._function = loss.function
        self._ball = ball
        self._support = support
        self._units = units
        self._samples = samples
        self.certified = loss.concave or loss.lipschitz is not None

    def __call__(self, x: Array, price: float, accuracy: float) -> WorstCase:
        samples = self._samples
        batch_size = max(MAX_ENTRIES // (32 * samples.shape[1] ** 2 + 64), 1)
        firsts = range(0, len(samples), batch_size)
        batches = [self._maximise(x, price, accuracy, samples[first : first + batch_size]) for first in firsts]
        points = np.concatenate([batch.points for batch in batches])
        moved = np.flatnonzero((points != samples).any(axis=1))
        return WorstCase(moved, points[moved], np.concatenate([batch.upper_bounds for batch in batches]))

    def _maximise(self, x: Array, price: float, accuracy: float, samples: Array) -> Incumbents:
        loss = self._loss
        inner = InnerProblem(self._support, samples, self._ball, self._units, price)
        if loss.concave:
            return concave.maximise(self._function, x, inner, lambda best: best + accuracy)
        if loss.lipschitz is None:
            return multi_start(self._function, x, inner)
        lipschitz = constant_at(loss.lipschitz, x)
        return branch_and_bound(self._function, x, inner, lipschitz, lambda best: best + 4 * accuracy)


def branch_and_bound(
    function: CustomFunction, u: Array, inner: InnerProblem, lipschitz: float, target: Target
) -> Incumbents:
    """Split cells until each one's bound meets the target."""
    ball = inner.ball
    support = inner.support
    best = Incumbents.at_centres(function, u, inner)
    lower, upper = inner.boxes()
    _check_lipschitz(function, u, lipschitz, lower.min(axis=0), upper.max(axis=0))
    if ball.order == 1 and inner.price >= lipschitz * ball.max_euclidean_length(inner.units):
        return best  # No move gains as much as it costs.

    # The open cells: their centres' row numbers, their middles and their half-widths
    rows = np.arange(len(lower))
    middle = (lower + upper) / 2
    half = (upper - lower) / 2
    divisions, offsets = _subdivision(half)

    # Maxima are often at corners, which no cell's middle ever is.
    signs = np.unique(np.sign(offsets), axis=0)
    owners = np.repeat(rows, len(signs))
    corners = inner.make_feasible(owners, (middle[:, None] + half[:, None] * signs).reshape(-1, support.size))
    best.update(owners, corners, function.values(u, corners) - inner.penalty(owners, corners))

    values = function.values(u, middle)
    while len(rows):
        best.update(rows, middle, values - inner.penalty(rows, middle))

        shortest_steps = np.maximum(np.abs(middle - inner.centres[rows]) - half, 0.0)
        bounds = values + lipschitz * np.linalg.norm(half, axis=1) - inner.transport_term(shortest_steps)
        outside = (middle @ support.rows.T - half @ np.abs(support.rows.T) > support.row_upper).any(axis=1)
        bounds[outside] = -np.inf

        divisible = (half > 1e-13 * (upper - lower)[rows]).any(axis=1)
        split = (bounds > target(best.values)[rows]) & divisible
        split &= split.sum() * len(offsets) <= _MAX_CELLS and not deadline.has_passed()
        best.include_bounds(rows[~split], bounds[~split])

        parents = np.repeat(np.flatnonzero(split), len(offsets))
        rows = rows[parents]
        middle = middle[parents] + (half[split, None] * offsets).reshape(-1, support.size)
        half = half[parents] / divisions
        values = function.values(u, middle)
    return best


def _subdivision(half: Array) -> tuple[int, Array]:
    """Into how many parts each side of a cell is divided, and the middles of the children of the cell [-1, 1]^n."""
    has_width = half.max(axis=0) > 0
    divisions = 2
    if has_width.sum() == 1:
        divisions = 6 if len(half) > 1 else 16
    middles = (np.arange(divisions) * 2 + 1) / divisions - 1
    return divisions, np.array(list(product(*(middles if wide else [0.0] for wide in has_width))))


def _check_lipschitz(function: CustomFunction, u: Array, lipschitz: float, lower: Array, upper: Array) -> None:
    """The proof rests on the user's constant. Random pairs cannot confirm it, but catch most that are wrong."""
    random = np.random.default_rng(0)
    points, others = random.uniform(lower, upper, (2, 256, len(lower)))
    others = points + (others - points) / 50
    first, second = function.values(u, np.vstack([points, others])).reshape(2, -1)
    allowed = lipschitz * np.linalg.norm(others - points, axis=1) * (1 + 1e-6) + 1e-12 * (1 + np.abs(first))
    if not (np.abs(first - second) <= allowed).all():
        raise InputError(f"{function.name} changes faster than its Lipschitz constant {lipschitz:g} allows, at {u}.")


def multi_start(function: CustomFunction, u: Array, inner: InnerProblem) -> Incumbents:
    """Sample the box, then improve the best few points and the centre by ever smaller random steps.

    The upper bounds that it returns are only the best values found.
    """
    best = Incumbents.at_centres(function, u, inner)
    lower, upper = inner.boxes()
    count, size = lower.shape
    random = np.random.default_rng(0)

    def best_of(rows: Indices, trials: Array, keep: int) -> Array:
        """The best few of the points trials[k], for centre rows[k]."""
        owners = np.repeat(rows, trials.shape[1])
        points = inner.make_feasible(owners, trials.reshape(-1, size))
        values = function.values(u, points) - inner.penalty(owners, points)
        best.update(owners, points, values)
        order = np.argsort(-values.reshape(len(rows), -1), axis=1)[:, :keep, None]
        return np.take_along_axis(points.reshape(trials.shape), order, 1)

    # Clipping puts some of the points on the box's faces.
    fractions = np.clip(random.uniform(-0.1, 1.1, (max(_RANDOM_POINTS // count, 64), size)), 0, 1)
    starts = best_of(np.arange(count), lower[:, None] + (upper - lower)[:, None] * fractions, _STARTS)

    iterates = np.hstack([starts, inner.centres[:, None]]).reshape(-1, 1, size)
    rows = np.repeat(np.arange(count), _STARTS + 1)
    for iteration in range(_LOCAL_ITERATIONS):
        if deadline.has_passed():
            break
        directions = np.vstack([np.zeros(size), random.standard_normal((_TRIALS_PER_DIMENSION * size, size))])
        steps = directions * 0.15 * 0.65**iteration
        iterates = best_of(rows, iterates + (upper - lower)[rows, None] * steps, 1)
    return best
