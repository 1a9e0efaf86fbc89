"""The natural units of a Wasserstein problem, from the census alone, so that all agents find the same."""

import numpy as np

from ...arrays import Array
from ...problems.ambiguity import Dro
from ...problems.census import Census
from ...problems.form import Frame
from ..choice import search_for

_MOST_STEPS, _BISECTIONS = 12, 4


def natural_frame(problem: Dro, census: Census) -> Frame:
    """Solve roughly for the auxiliary variables at the loss's first guess, on stand-ins for the samples."""
    loss, ball = problem.loss, problem.ball
    fixed = np.all([support.lower == support.upper for support in ball.supports(census)], axis=0)
    x, basis = loss.guess(census.pooled, ball.radius * ball.units(census) * ~fixed, problem.decision)
    points = _stand_ins(problem, census)
    values = loss.values(x, points)
    stepped = [loss.values(problem.decision.clip(x + sign * step), points) for step in basis.T for sign in (1, -1)]
    scale = float(np.mean(np.abs(np.array(stepped) - values))) or 1.0
    start, steps = list(x), []
    if problem.tail:
        start.append(float(np.quantile(values, 1 - problem.tail)))
        steps.append(scale)
    if ball.priced:
        price = _balancing_price(problem, census, points, x, scale)
        start.append(price)
        steps.append(price)
        scale = max(scale, ball.budget * price)
    full = np.diag(np.append(np.ones(len(x)), steps))
    full[: len(x), : len(x)] = basis
    return Frame(np.array(start), full, scale / (problem.tail or 1.0) ** 0.5)


def _stand_ins(problem: Dro, census: Census) -> Array:
    parts = []
    for moments, support in zip(census.strata, problem.ball.supports(census), strict=True):
        if moments.count:
            points, whole = moments.stand_ins(), list(problem.ball.integer)
            points[~support.contains(points)] = support.clip(moments.mean)
            points[:, whole] = np.round(points[:, whole])
            parts.append(points)
    return np.concatenate(parts)


def _balancing_price(problem: Dro, census: Census, points: Array, x: Array, scale: float) -> float:
    """About the price at which the points use up the transport budget."""
    ball, units = problem.ball, problem.ball.units(census)
    search = search_for(problem, census, points)
    floor = 1.001 * (search.least_price(x) or (0.0, x))[0]

    def too_cheap(price: float) -> bool:
        if price <= floor:
            return True
        worst = search(x, price, 1e-2 * scale)
        return ball.cost((worst.points - points[worst.moved]) / units).sum() > ball.budget * len(points)

    # The transport term of the cost is budget * price, and it seldom exceeds the scale by much.
    high = max(scale / ball.budget, floor)
    for _ in range(_MOST_STEPS):
        if not too_cheap(high):
            break
        high *= 8
    low = high / 8
    for _ in range(_MOST_STEPS):
        if too_cheap(low):
            break
        low, high = low / 8, low
    else:
        return scale / ball.budget  # The budget covers any move, so the price is zero and has no size.
    for _ in range(_BISECTIONS):
        middle = float(np.sqrt(low * high))
        low, high = (middle, high) if too_cheap(middle) else (low, middle)
    return high
