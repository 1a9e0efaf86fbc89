"""The lower bound. It holds for every decision, and rests only on a plane below the mean loss f:

    f(y) >= value + slopes @ (y - centre)      for every y that meets the decision's constraints.

The cost is F = f + penalty * t, with t >= |v(y)|. (For the squared loss at order 2, f and F are the roots.) Split y
into the weights w that are penalised, and the rest u, of which the intercept is one. At the optimum the penalty just
outweighs the slopes in w, and those in u are zero. Near it, two steps make up for what is left.

1. The loss grows with |score|, so F limits how far u can be from the centre: see `Enclosure`. That gives

       |slopes_u @ (u - centre_u)| <= k (F + reach + spread * t).

2. No loss is below zero, so f >= theta * plane for any theta in [0, 1]. By Hoelder's inequality, for any e_0,

       slopes_w @ w >= e_0 * constant - N t,      N = the dual norm of (slopes_w / factors, e_0).

Take the largest theta with  theta * (N + k * spread - slopes_t) <= penalty.  Then t drops out, and

    F >= theta * (value - slopes_w @ centre_w - slopes_t * centre_t + e_0 * constant - k * reach) / (1 + theta * k).

With a support, the worst case is at least the mean loss under any distribution in the ball. Step 2 used the penalty
only as  penalty * e @ v,  for directions e within a small slack of  theta * (-slopes_w / factors, e_0) / penalty.
Mass that lies on a piece of slope L gains just that if it moves along e, by the radius on average. The plane speaks
for only the share theta of each row's mass. So the bound also holds with the support if

    theta * (the mean distance that such mass can move, in the worst of those directions) >= radius.

rows.py sums that mean, which is called the room.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dpotrf, dtrtri  # pyright: ignore[reportAttributeAccessIssue]

from ...common.arrays import EPSILON, Array, Indices, Mask, unpack
from ...problems.penalised import LinearGrowth
from .standardised import SUM_ERROR, Standardised
from .subproblem import Penalty


class Plane(NamedTuple):
    centre: Array
    value: float
    """It has been lowered by its rounding error."""
    slopes: Array
    errors: Array
    """How far rounding may have moved each slope."""


class Enclosure(NamedTuple):
    """If a change d in some entries of y changes the scores by q,  mean max(rising q, -falling q) >= |d|_M.

    For the intercept alone, that mean is known. Otherwise the agents give each row a slope e and a margin m with
    max(q, 0) >= e q + m |q|. If the loss grows on both sides, e = 0 and m = 1. As no row's mass is below 1 / count,

        mean(e q + m |q|) >= g @ d + |d|_M,      g = the gradient of mean(e s),      M = mean(m^2 z z') / count,

    where z holds a row's columns. If |g| < 1 in the norm of M's inverse, g takes only that fraction of |d|_M.
    """

    entries: Indices
    whitening: Array
    """W with W M W' = I, for a loss whose `rising` and `falling` are one."""

    @classmethod
    def of_intercept(cls, entries: Indices, least_share: float) -> "Enclosure":
        """`least_share` is that of the rarer label, or one if the loss grows on both sides. There may be no entry."""
        return cls(entries, np.eye(len(entries)) / max(least_share - SUM_ERROR, 0.0))

    @classmethod
    def of_sums(cls, entries: Indices, sums: Array, variables: Standardised) -> "Enclosure | None":
        """From the answer to a `GrowthQuery`. None if it encloses nothing, as when a plane parts the labels."""
        gradient = np.zeros(variables.size + 1)
        gradient[entries] = sums[: len(entries)]
        gram, sizes = variables.gram(unpack(sums[len(entries) :]), entries)
        gram -= np.diag(SUM_ERROR * variables.error_growth * len(entries) * sizes + 1e-200)
        factor, failed = dpotrf(gram, lower=True, clean=True)
        if failed or not np.isfinite(factor).all():
            return None
        # The factor of two more than covers the rounding of the inverse.
        whitening = 2 * variables.moments.count**0.5 * dtrtri(factor, lower=True)[0]
        taken = cls(entries, whitening).dual_norm(variables.gradient(gradient), SUM_ERROR * variables.sizes)
        return cls(entries, whitening / (1 - taken)) if taken < 0.9 else None

    def dual_norm(self, slopes: Array, errors: Array) -> float:
        """The most that |slopes @ d| / |d|_M can be, for any slopes within the errors."""
        exact = self.whitening @ slopes[self.entries]
        return float(np.linalg.norm(np.abs(exact) + np.abs(self.whitening) @ errors[self.entries]))


class Certificate(NamedTuple):
    lower_bound: float
    theta: float
    direction: Array
    """The e above, in the entries of y, with e_0 last."""
    slack: Array
    """How far from each entry of it the directions lie that the bound needs."""


def certify(
    plane: Plane,
    norm: Penalty,
    penalty: float,
    penalised: Mask,
    enclosure: Enclosure,
    growth: LinearGrowth,
    mean_score: float,
) -> Certificate | None:
    """For a linear model. `penalised` marks w. `mean_score` is at least the mean |score| at the centre."""
    centre, _, slopes, errors = plane
    norm = norm._replace(factors=norm.factors * penalised)

    # Step 1. Each column has a root mean square of at most one, so  mean |columns @ w| <= sum |w| <= per_t * t.
    per_t = norm.dual(np.ones(len(centre)))
    steepest = max(growth.rising, growth.falling)
    flattest = min(growth.rising, growth.falling or np.inf)
    k = enclosure.dual_norm(slopes, errors) / flattest
    spread = steepest * per_t + growth.discount
    reach = growth.offset + steepest * (mean_score + float(np.abs(centre[penalised]).sum()))
    if not np.isfinite([k, reach]).all():
        return None

    # Step 2.
    t_slope = slopes[-1] - errors[-1]
    of_weights = norm.dual(np.abs(slopes) + errors)
    e_0, dual_norm = _slope_of_constant(norm, of_weights, penalty + t_slope - k * spread, centre)
    needed = (dual_norm + k * spread) * (1 + SUM_ERROR) - t_slope
    theta = min(penalty / needed, 1.0) if needed > 0 else 1.0

    value = _value_at_zero(plane, penalised, e_0 * norm.constant, -k * reach)
    lower_bound = theta * value / (1 + theta * k)
    return Certificate(lower_bound, theta, *_directions(plane, norm, theta / (penalty or np.inf), e_0, k * spread))


def certify_linear(plane: Plane, norm: Penalty, penalty: float, penalised: Mask, widths: Array) -> Certificate:
    """For a portfolio, whose loss can be negative. Its limits keep each entry within some width of the centre.

    That bounds the effect of the slopes in u, and t bounds that of any excess of N over the penalty.
    """
    centre, _, slopes, errors = plane
    norm = norm._replace(factors=norm.factors * penalised)
    sizes = np.abs(slopes) + errors
    dual_norm = norm.dual(sizes) * (1 + SUM_ERROR)
    of_others = float(sizes[~penalised] @ widths[~penalised])
    of_excess = 0.0
    if dual_norm > penalty:
        of_excess = (dual_norm - penalty) * norm((np.abs(centre) + widths) * penalised)
    lower_bound = _value_at_zero(plane, penalised, -of_others, -of_excess)
    return Certificate(lower_bound, 1.0, *_directions(plane, norm, 1 / max(dual_norm, penalty), 0.0, 0.0))


def _value_at_zero(plane: Plane, penalised: Mask, *more: float) -> float:
    """The plane where w and t are zero, plus more terms, less the rounding error."""
    centre, value, slopes, errors = plane
    moved = np.append(penalised[:-1], True)
    terms = np.append(-(slopes * centre)[moved], [value, *more])
    return float(terms.sum() - errors[moved] @ np.abs(centre[moved]) - SUM_ERROR * np.abs(terms).sum())


def _directions(plane: Plane, norm: Penalty, scale: float, e_0: float, leeway: float) -> tuple[Array, Array]:
    """scale * (-slopes_w / factors, e_0); and the slack: for its errors, and for the `leeway` that step 1 takes."""
    per_factor = np.divide(1.0, norm.factors, np.zeros(len(norm.factors)), where=norm.factors > 0)[:-1]
    direction = scale * np.append(-plane.slopes[:-1] * per_factor, e_0)
    moves = np.append(per_factor > 0, norm.constant > 0)
    slack = scale * (np.append(plane.errors[:-1] * per_factor, 0.0) + leeway * moves)
    return direction, slack + 4 * EPSILON * np.abs(direction)


def _slope_of_constant(norm: Penalty, of_weights: float, allowed: float, centre: Array) -> tuple[float, float]:
    """A good e_0, and N with it. N is `of_weights` at e_0 = 0, and costs nothing up to `allowed`."""
    if not (norm.constant and allowed > 0):
        return 0.0, of_weights
    allowed *= 1 - 4 * SUM_ERROR
    if norm.norm == 1:
        return max(allowed, of_weights), max(allowed, of_weights)
    if norm.norm == np.inf:
        return max(allowed - of_weights, 0.0), max(allowed, of_weights)
    e_0 = max((allowed - of_weights) * (allowed + of_weights), 0.0) ** 0.5
    at_optimum = allowed * norm.constant / norm(centre)
    if e_0 < 0.999 * at_optimum:  # Where the weights dwarf the constant, a smaller theta loses less.
        e_0 = at_optimum
    return e_0, float(np.hypot(of_weights, e_0))
