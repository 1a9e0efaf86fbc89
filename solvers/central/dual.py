"""Each piece of a loss as the least of some functions that are affine in the sample, written in CVXPY.

For a built-in loss there is just one. A user's concave piece is the value of a conic program, and each
solution of its dual gives one.

The worst case over a ball as a finite convex program: (19) of Wang et al., and Proposition V.1 of Hota et al.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from ...common.arrays import Array, Indices
from ...common.errors import InputError
from ...oracles.choice import strata_of
from ...oracles.custom import convex
from ...problems.ambiguity import DroProblem, flip_labels
from ...problems.clusters import Atoms
from ...problems.losses.custom import CustomLoss
from ...problems.losses.expressions import CustomFunction, trial_points
from ...problems.losses.loss import Loss, PiecewiseLoss
from ...problems.losses.scalar import Linear, OneSidedHuber, ScalarLoss, Softplus, SquaredHinge
from ...problems.sets import Polytope, limit_to_widths
from ...problems.statistics import SampleStatistics

_NOT_LINEAR = "algorithm.name: reformulation needs x to multiply the sample's terms linearly."


class Tangent(NamedTuple):
    """At each of some points: the function's value, and its slope in the sample. One row may serve them all."""

    values: Any
    slopes: Any
    constraints: list[Any]


def ridges(loss: PiecewiseLoss, x: Any, label: float) -> list[tuple[ScalarLoss, Any, Any]]:
    """Each ridge's link, direction and offset, as expressions in x."""
    forms = [(link, x @ matrix[:-1] + matrix[-1]) for link, matrix in loss.bilinear_forms(x.size, label)]
    return [(link, form[:-1], form[-1]) for link, form in forms]


def pieces(loss: Loss, x: Any, points: Array, scales: Array) -> list[Any]:
    """The loss at points of one stratum, times their scales, is the largest of these vectors, each convex in x."""
    if isinstance(loss, CustomLoss):
        return [cp.multiply(scales, cp.vec(piece, order="C")) for piece in loss.function.pieces(x, points)]
    assert isinstance(loss, PiecewiseLoss)
    loss, points = loss.in_features(points)
    return [
        _linked(link, points @ direction + offset, scales) for link, direction, offset in ridges(loss, x, points[0, -1])
    ]


def _linked(link: ScalarLoss, score: Any, scales: Array) -> Any:
    match link:
        case Linear():
            return cp.multiply(link.max_slope * scales, score)
        case SquaredHinge():  # Scaled within the cone, which then holds numbers near one.
            return cp.square(cp.pos(cp.multiply(np.sqrt(scales), score)))
        case OneSidedHuber():
            return cp.multiply(link.max_slope**2 / 2 * scales, cp.huber(cp.pos(score) / link.max_slope))
        case Softplus():
            return cp.multiply(scales, cp.logistic(score))
    raise TypeError(f"{type(link).__name__} has no form in CVXPY")


def tangents(loss: Loss, domain: Polytope, x: Any, points: Array) -> list[Tangent]:
    """One for each piece, at points of one stratum."""
    if isinstance(loss, PiecewiseLoss):
        if not all(isinstance(link, Linear) for link, _, _ in ridges(loss, x, 1.0)):
            raise InputError("algorithm.name: reformulation needs a loss of affine or concave pieces.")
        values = pieces(loss, x, points, np.ones(len(points)))
        slopes = [link.max_slope * direction[None] for link, direction, _ in ridges(loss, x, points[0, -1])]
        return [Tangent(value, slope, []) for value, slope in zip(values, slopes, strict=True)]
    assert isinstance(loss, CustomLoss)
    if not loss.concave:
        raise InputError("algorithm.name: reformulation needs a loss that is concave in the sample.")
    centre, function = points.mean(axis=0)[None], loss.function
    if not _is_bilinear(function, domain, centre):
        raise InputError(_NOT_LINEAR)
    return [
        _dual(lambda u, at, k=k: function.pieces(cp.Constant(u), at)[k], domain, x, points, centre, at_centre[0])
        for k, at_centre in enumerate(pieces(loss, x, centre, np.ones(1)))
    ]


def require_dual(loss: Loss, domain: Polytope, points: Array) -> None:
    tangents(loss, domain, cp.Variable(domain.size, nonneg=bool((domain.lower >= 0).all())), points)


def _is_bilinear(function: CustomFunction, domain: Polytope, centre: Array) -> bool:
    """Whether x meets the sample only in sums, and in products where x's factor is affine."""
    x, point = cp.Variable(domain.size), cp.Variable(centre.shape)

    def holds(node: Any, variable: Any) -> bool:
        return any(each is variable for each in node.variables())

    def separable(node: Any) -> bool:
        if not (holds(node, x) and holds(node, point)):
            return True
        if isinstance(node, cp.MulExpression | cp.multiply) and all(factor.variables() for factor in node.args):
            on_x, on_point = sorted(node.args, key=lambda factor: holds(factor, point))
            return on_x.is_affine() and not holds(on_x, point) and not holds(on_point, x)
        return node.is_atom_affine() and all(map(separable, node.args))

    try:
        return all(map(separable, function.pieces(x, point)))
    except Exception:  # It needs one of the two to be numbers.
        return False


def _dual(piece: Callable[..., Any], domain: Polytope, x: Any, points: Array, centre: Array, at_centre: Any) -> Tangent:
    """piece(u, point) - piece(u, centre) = max {-c(u) @ v + d(u) : A @ v + cone = b(point)}, c and d affine.

    CVXPY gives the conic data for numbers only, so c, d and b are read off at a few of them.
    """

    def conic(u: Array, point: Array) -> tuple[Any, Array]:
        at = cp.Variable(centre.shape)
        problem = cp.Problem(cp.Maximize(cp.sum(piece(u, at))), [at == point])
        data, _, inverse = convex.conic_form(problem)
        return data, np.append(data["c"], -inverse[-1]["offset"] - np.sum(piece(u, centre).value))

    first, *_, last = trial_points(domain)
    steps = (last - first) / 2
    base, costs = conic(first, centre)
    probes = [conic(u, centre) for u in [*(first + np.diag(steps)), last]]
    refusal = InputError(_NOT_LINEAR)
    if base["dims"].psd or not all(_alike(data, base) for data, _ in probes):
        raise refusal
    rates = np.array([(own - costs) / (step or 1.0) for (_, own), step in zip(probes, steps, strict=False)])
    if not np.allclose(costs + (last - first) @ rates, probes[-1][1], 1e-8, 1e-8 * np.abs(costs).max()):
        raise refusal
    on_point = np.array([conic(first, centre + step)[0]["b"] - base["b"] for step in np.eye(centre.size)]).T

    costs, duals = costs + (x - first) @ rates, cp.Variable((len(points), len(base["b"])))
    values = cp.sum(cp.multiply(duals, base["b"] + (points - centre) @ on_point.T), axis=1) + costs[-1] + at_centre
    balance = duals @ base["A"] + np.ones((len(points), 1)) @ costs[:-1][None] == 0
    return Tangent(values, duals @ on_point, [balance, *_in_dual_cones(duals, base["dims"])])


def _alike(data: Any, base: Any) -> bool:
    same_shape = data["A"].shape == base["A"].shape
    return same_shape and not (data["A"] != base["A"]).nnz and np.array_equal(data["b"], base["b"])


def _in_dual_cones(duals: Any, cones: Any) -> list[Any]:
    first = cones.zero + cones.nonneg
    constraints = [duals[:, cones.zero : first] >= 0] if cones.nonneg else []
    for size in cones.soc:
        constraints.append(cp.SOC(duals[:, first], duals[:, first + 1 : first + size], axis=1))
        first += size
    if cones.exp:
        u, v, w = (duals[:, first + k : first + 3 * cones.exp : 3] for k in range(3))
        constraints.append(cp.ExpCone(-v, -u, np.e * w))
        first += 3 * cones.exp
    for power in cones.p3d:
        u, v, w = (duals[:, first + k] for k in range(3))
        constraints.append(cp.PowCone3D(u / power, v / (1 - power), w, power))
        first += 3
    if first != duals.shape[1]:
        raise InputError("algorithm.name: reformulation knows no dual for a cone that the loss needs.")
    return constraints


class Model(NamedTuple):
    risk: Any
    """Its least value under the constraints is the quantity modelled."""
    constraints: list[Any]
    whole: tuple[Any, ...] = ()
    """Its integer variables."""


def mean_of(levels: Any, masses: Array, tail: float | None, scales: Array | float = 1.0) -> Any:
    """The mean, or that of the upper tail once its threshold is minimised over. The levels may come scaled.

    They must be of about size one before that. A solver overlooks a variable whose size should be huge.
    """
    masses = masses / scales
    if not tail:
        return masses @ levels
    threshold = cp.Variable()
    return threshold + masses @ cp.pos(levels - threshold * scales) / tail


def typical_sizes(problem: DroProblem, census: SampleStatistics, points: Array) -> tuple[Array, Array, float]:
    """A first guess, steps from it, and the loss's size there. Solvers' tolerances are partly absolute."""
    loss, domain = problem.loss, problem.decision
    x, basis = loss.initial_guess(census.pooled, problem.ball.displacement(census), domain)
    step = limit_to_widths(domain, basis).sum(axis=1) / (2 * domain.size)
    size = max(np.abs(loss.values(at, points)).mean() for at in (x, domain.clip(x + step), domain.clip(x - step)))
    return x, basis, float(size) or 1.0


def values_at(problem: DroProblem, x: Any, points: Array, scales: Array | float = 1.0) -> Any:
    """The loss at each point, times its scale, as a convex expression in x."""
    scales = np.broadcast_to(scales, len(points))
    strata = [rows for rows in strata_of(problem.loss, points) if len(rows)]
    parts = [pieces(problem.loss, x, points[rows], scales[rows]) for rows in strata]
    highest = cp.hstack([cp.maximum(*pieces) if len(pieces) > 1 else pieces[0] for pieces in parts])
    return highest[np.argsort(np.concatenate(strata))]


class Dual:
    """Each sample's level lies above each piece, plus what moving gains once the support's walls are priced."""

    def __init__(self, problem: DroProblem, census: SampleStatistics, atoms: Atoms, x: Any) -> None:
        ball, count = problem.ball, len(atoms.points)
        self._problem, self._census, self._points = problem, census, atoms.points
        self._masses, self.levels = atoms.weights / census.pooled.count, cp.Variable(count)
        self._unit = typical_sizes(problem, census, atoms.points)[2]
        self._rent = cp.Variable(count if ball.split else (), nonneg=True)
        """The price of transport times the budget, which keeps its size however small the radius is."""
        self.slopes: list[tuple[Indices, Any]] = []
        """For each piece and some samples, how their levels rise with the samples themselves."""
        if ball.radius == 0:
            levels = values_at(problem, x, atoms.points, 1 / self._unit)
            self.model = Model(self._unit * mean_of(levels, self._masses, problem.tail), [])
            return
        rent = self._masses @ self._rent if ball.split else self._rent
        risk = rent / (problem.tail or 1.0) + mean_of(self.levels, self._masses, problem.tail)
        self.model = Model(self._unit * risk, list(self._constraints(x)))

    @property
    def price(self) -> float:
        ball = self._problem.ball
        return max(float(np.asarray(self._rent.value)), 0.0) * self._unit / ball.budget if ball.has_budget else 0.0

    def at_price(self, price: float) -> Any:
        """The constraint that fixes it."""
        return self._rent == price * self._problem.ball.budget / self._unit

    def _constraints(self, x: Any) -> Iterator[Any]:
        ball = self._problem.ball
        yield from self._moving_from(self._points, 0.0, x)
        if ball.flip_cost:
            yield from self._moving_from(flip_labels(self._points), ball.flip_cost / ball.budget * self._rent, x)

    def _moving_from(self, starts: Array, fee: Any, x: Any) -> Iterator[Any]:
        """`fee` is what each sample pays to start there."""
        loss, ball, census = self._problem.loss, self._problem.ball, self._census
        for support, rows in zip(ball.supports(census), strata_of(loss, starts), strict=True):
            if not len(rows):
                continue
            points, spread = starts[rows], census.pooled.deviation + ball.displacement(census)
            free = (support.lower < support.upper) & (spread > 0) & ball.movable
            walls, bounds = support.half_spaces()
            walls, bounds = (part[walls[:, free].any(axis=1)] for part in (walls, bounds))
            rooms = np.maximum(bounds - points @ walls.T, 0.0)
            widths = np.abs(walls) @ spread
            for values, slopes, constraints in tangents(loss, self._problem.decision, x, points):
                yield from constraints
                values, slopes = values / self._unit - fee, slopes / self._unit
                if len(walls):
                    tolls = cp.Variable((len(rows), len(walls)), nonneg=True)
                    values = values + cp.sum(cp.multiply(tolls, rooms / widths), axis=1)
                    slopes = cp.broadcast_to(slopes, points.shape) - tolls @ (walls / widths[:, None])
                self.slopes.append((rows, self._unit * slopes))
                gains = convex.row_norms(slopes @ np.diag(ball.radius * ball.units(census) * free), ball.dual_norm)
                yield from self._above(rows, values, gains)

    def _above(self, rows: Indices, values: Any, gains: Any) -> list[Any]:
        """`gains` is what each sample gains by moving one radius."""
        ball, levels = self._problem.ball, self.levels[rows]
        if ball.order == 1 or ball.split:
            return [values <= levels, gains <= (self._rent[rows] if ball.split else self._rent)]
        if ball.order == np.inf:
            return [values + gains <= levels]
        steep, extra = cp.Variable(gains.shape), cp.Variable(gains.shape)  # extra >= steep^2 / (4 rent)
        cone = cp.SOC(extra + self._rent, cp.vstack([steep, extra - self._rent]), axis=0)
        return [gains <= steep, cone, values + extra <= levels]
