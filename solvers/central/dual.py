"""The worst case over a Wasserstein ball as a finite convex program in CVXPY: (19) of Wang et al., and Proposition V.1
of Hota et al.

Each piece of the loss is the least of some functions that are affine in the sample, value + slope @ (xi - sample).
A built-in piece is such a function itself. A custom concave piece is the value of a conic program, and each solution of
its dual gives one. With the support G @ xi <= g, its multipliers gamma >= 0, and for each sample and piece

    base = value + gamma @ (g - G @ sample),        gain = radius * dual norm of (slope - gamma @ G),

the worst case is the least  transport_cost / tail + (mean or CVaR of the levels)  subject to

    order 1:         base <= level,  gain <= transport_cost
    order 2:         base + gain^2 / (4 * transport_cost) <= level
    order infinity:  base + gain <= level

where transport_cost is the price of transport times the ball's budget. A split ball has the constraints of order 1,
with a transport_cost for each sample and their mean in the objective. A label cost repeats the constraints at the
flipped samples, with  price * label cost  taken off the base.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from ...common.arrays import Array, Indices
from ...common.errors import InputError
from ...oracles.choice import strata_of
from ...oracles.custom import convex
from ...problems.ambiguity import Ball, DroProblem, flip_labels
from ...problems.clusters import Atoms
from ...problems.losses.expressions import CustomFunction, trial_points
from ...problems.losses.loss import Loss, PiecewiseLoss
from ...problems.losses.scalar import ScalarLoss
from ...problems.sets import Polytope, limit_to_widths
from ...problems.statistics import SampleStatistics

_NOT_LINEAR = "algorithm.name: reformulation needs x to multiply the sample's terms linearly."


class RiskModel(NamedTuple):
    """The risk that it models is the least value of `risk` under the constraints."""

    risk: Any
    constraints: list[Any]
    integers: tuple[Any, ...] = ()
    """Those of its variables that must be whole."""


class WassersteinDual:
    """The program above, for an x that may be a constant or an expression. Its variables are in units of the loss."""

    def __init__(self, problem: DroProblem, statistics: SampleStatistics, atoms: Atoms, x: Any) -> None:
        self._problem = problem
        self._statistics = statistics
        self._unit = typical_sizes(problem, statistics, atoms.points).loss
        ball, count = problem.ball, len(atoms.points)
        masses = atoms.weights / statistics.pooled.count
        self.levels = cp.Variable(count)
        self._transport_cost = cp.Variable(count if ball.split else (), nonneg=True)
        """Unlike the price, it keeps its size however small the radius is."""
        self.slopes: list[tuple[Indices, Any]] = []
        """For each piece and some samples, the gradient of their levels in the samples themselves."""
        if ball.radius == 0:
            losses = loss_expression(problem, x, atoms.points, 1 / self._unit)
            self.model = RiskModel(self._unit * risk_expression(losses, masses, problem.tail), [])
            return

        transport_cost = masses @ self._transport_cost if ball.split else self._transport_cost
        risk = transport_cost / (problem.tail or 1.0) + risk_expression(self.levels, masses, problem.tail)
        constraints = list(self._constraints(x, atoms.points, 0.0))
        if ball.flip_cost:
            label_cost = ball.flip_cost / ball.budget * self._transport_cost
            constraints += self._constraints(x, flip_labels(atoms.points), label_cost)
        self.model = RiskModel(self._unit * risk, constraints)

    @property
    def transport_price(self) -> float:
        """At the last solution."""
        ball = self._problem.ball
        if not ball.has_budget:
            return 0.0
        return max(float(np.asarray(self._transport_cost.value)), 0.0) * self._unit / ball.budget

    def price_constraint(self, transport_price: float) -> Any:
        """The constraint that fixes the price."""
        return self._transport_cost == transport_price * self._problem.ball.budget / self._unit

    def _constraints(self, x: Any, samples: Array, label_cost: Any) -> Iterator[Any]:
        """For moves from these samples. `label_cost` is what each has paid for its label."""
        problem, statistics = self._problem, self._statistics
        ball = problem.ball
        for support, rows in zip(ball.supports(statistics), strata_of(problem.loss, samples), strict=True):
            if not len(rows):
                continue
            points = samples[rows]
            spread = statistics.pooled.deviation + ball.displacement(statistics)
            free = (support.lower < support.upper) & (spread > 0) & ball.movable
            normals, bounds = support.half_spaces()
            reachable = normals[:, free].any(axis=1)
            normals, bounds = normals[reachable], bounds[reachable]
            slacks = np.maximum(bounds - points @ normals.T, 0.0)
            widths = np.abs(normals) @ spread
            for majorant in _affine_majorants(problem.loss, problem.decision, x, points):
                yield from majorant.constraints
                base = majorant.values / self._unit - label_cost
                slopes = majorant.slopes / self._unit
                if len(normals):
                    gamma = cp.Variable((len(rows), len(normals)), nonneg=True)
                    base = base + cp.sum(cp.multiply(gamma, slacks / widths), axis=1)
                    slopes = cp.broadcast_to(slopes, points.shape) - gamma @ (normals / widths[:, None])
                self.slopes.append((rows, self._unit * slopes))
                gain = convex.row_norms(slopes @ np.diag(ball.radius * ball.units(statistics) * free), ball.dual_norm)
                transport_cost = self._transport_cost[rows] if ball.split else self._transport_cost
                yield from level_constraints(ball, base, gain, self.levels[rows], transport_cost)


def level_constraints(ball: Ball, base: Any, gain: Any, levels: Any, transport_cost: Any) -> list[Any]:
    """Those at the head of this module."""
    if ball.split or ball.order == 1:
        return [base <= levels, gain <= transport_cost]
    if ball.order == np.inf:
        return [base + gain <= levels]
    gain_bound = cp.Variable(gain.shape)
    extra = cp.Variable(gain.shape)  # extra >= gain_bound^2 / (4 * transport_cost)
    cone = cp.SOC(extra + transport_cost, cp.vstack([gain_bound, extra - transport_cost]), axis=0)
    return [gain <= gain_bound, cone, base + extra <= levels]


def require_dual(loss: Loss, domain: Polytope, points: Array) -> None:
    """Raise InputError if the loss has no such program."""
    x = cp.Variable(domain.size, nonneg=bool((domain.lower >= 0).all()))
    _affine_majorants(loss, domain, x, points)


class TypicalSizes(NamedTuple):
    """Solvers' tolerances are partly absolute, so a model is written in these units."""

    start: Array
    """A first guess of x."""
    basis: Array
    """Natural steps from it."""
    loss: float
    """The size of the loss there."""


def typical_sizes(problem: DroProblem, statistics: SampleStatistics, points: Array) -> TypicalSizes:
    loss, domain = problem.loss, problem.decision
    start, basis = loss.initial_guess(statistics.pooled, problem.ball.displacement(statistics), domain)
    step = limit_to_widths(domain, basis).sum(axis=1) / (2 * domain.size)
    trials = (start, domain.clip(start + step), domain.clip(start - step))
    size = max(np.abs(loss.values(x, points)).mean() for x in trials)
    return TypicalSizes(start, basis, float(size) or 1.0)


def risk_expression(losses: Any, masses: Array, tail: float | None, scales: Array | float = 1.0) -> Any:
    """The mean of losses / scales, or with a tail their CVaR: t + mean(max(losses / scales - t, 0)) / tail, t free.

    losses / scales must be of about size one. A solver overlooks a variable whose size should be huge.
    """
    masses = masses / scales
    if not tail:
        return masses @ losses
    threshold = cp.Variable()
    return threshold + masses @ cp.pos(losses - threshold * scales) / tail


def loss_expression(problem: DroProblem, x: Any, points: Array, scales: Array | float) -> Any:
    """The loss at each point, times its scale, as a convex expression in x."""
    scales = np.broadcast_to(scales, len(points))
    strata = [rows for rows in strata_of(problem.loss, points) if len(rows)]
    by_stratum = [_piece_values(problem.loss, x, points[rows], scales[rows]) for rows in strata]
    highest = cp.hstack([cp.maximum(*pieces) if len(pieces) > 1 else pieces[0] for pieces in by_stratum])
    return highest[np.argsort(np.concatenate(strata))]


def piece_expressions(loss: PiecewiseLoss, x: Any, label: float) -> list[tuple[ScalarLoss, Any, Any]]:
    """Each piece's scalar loss, with its direction and its offset as expressions in x."""
    pieces = []
    for scalar_loss, matrix in loss.bilinear_forms(x.size, label):
        form = x @ matrix[:-1] + matrix[-1]
        pieces.append((scalar_loss, form[:-1], form[-1]))
    return pieces


def _piece_values(loss: Loss, x: Any, points: Array, scales: Array) -> list[Any]:
    """The loss at points of one stratum, times their scales, is the largest of these vectors, each convex in x."""
    if loss.function is not None:
        return [cp.multiply(scales, cp.vec(piece, order="C")) for piece in loss.function.pieces(x, points)]
    assert loss.piecewise
    loss, features = loss.piecewise.in_features(points)
    return [
        scalar_loss.expression(features @ direction + offset, scales)
        for scalar_loss, direction, offset in piece_expressions(loss, x, features[0, -1])
    ]


class _AffineMajorant(NamedTuple):
    """For each point, an affine function of the sample that lies above a piece wherever the constraints hold."""

    values: Any
    slopes: Any
    """One row may serve all the points."""
    constraints: list[Any]


def _affine_majorants(loss: Loss, domain: Polytope, x: Any, points: Array) -> list[_AffineMajorant]:
    """One for each piece, at points of one stratum."""
    if loss.piecewise:
        if not loss.piecewise.is_piecewise_affine(x.size):
            raise InputError("algorithm.name: reformulation needs a loss of affine or concave pieces.")
        values = _piece_values(loss, x, points, np.ones(len(points)))
        pieces = piece_expressions(loss.piecewise, x, points[0, -1])
        return [
            _AffineMajorant(value, scalar_loss.max_slope * direction[None], [])
            for value, (scalar_loss, direction, _) in zip(values, pieces, strict=True)
        ]

    function = loss.function
    assert function is not None
    if not loss.concave:
        raise InputError("algorithm.name: reformulation needs a loss that is concave in the sample.")
    centre = points.mean(axis=0)[None]
    if not _is_bilinear(function, domain, centre):
        raise InputError(_NOT_LINEAR)

    def piece(k: int) -> Callable[[Array, Any], Any]:
        return lambda decision, point: function.pieces(cp.Constant(decision), point)[k]

    return [
        _conic_majorant(piece(k), domain, x, points, centre, at_centre[0])
        for k, at_centre in enumerate(_piece_values(loss, x, centre, np.ones(1)))
    ]


def _is_bilinear(function: CustomFunction, domain: Polytope, centre: Array) -> bool:
    """Whether x meets the sample only in sums, and in products where x's factor is affine."""
    x = cp.Variable(domain.size)
    point = cp.Variable(centre.shape)

    def depends_on(node: Any, variable: Any) -> bool:
        return any(each is variable for each in node.variables())

    def is_separable(node: Any) -> bool:
        if not (depends_on(node, x) and depends_on(node, point)):
            return True
        if isinstance(node, cp.MulExpression | cp.multiply) and all(factor.variables() for factor in node.args):
            in_x, in_point = sorted(node.args, key=lambda factor: depends_on(factor, point))
            return in_x.is_affine() and not depends_on(in_x, point) and not depends_on(in_point, x)
        return node.is_atom_affine() and all(map(is_separable, node.args))

    try:
        return all(map(is_separable, function.pieces(x, point)))
    except Exception:  # The function needs one of the two to be numbers.
        return False


def _conic_majorant(
    piece: Callable[[Array, Any], Any], domain: Polytope, x: Any, points: Array, centre: Array, at_centre: Any
) -> _AffineMajorant:
    """A concave piece is a conic program, with c, d and b affine. So for any z in the dual cone with A' z + c(x) = 0,

        piece(x, xi) - piece(x, centre) = max {-c(x) @ v + d(x) : b(xi) - A @ v in the cone} <= b(xi) @ z + d(x).

    CVXPY gives the conic data for numbers only, so c, d and b are read off at a few of them.
    """

    def conic_data(decision: Array, point: Array) -> tuple[Any, Array]:
        """CVXPY's data, and c followed by d."""
        xi = cp.Variable(centre.shape)
        problem = cp.Problem(cp.Maximize(cp.sum(piece(decision, xi))), [xi == point])
        data, _, inverse = convex.conic_form(problem)
        return data, np.append(data["c"], -inverse[-1]["offset"] - np.sum(piece(decision, centre).value))

    # One probe along each entry of x gives the Jacobian of (c, d). The last one checks that they are affine.
    first, *_, last = trial_points(domain)
    steps = (last - first) / 2
    data, costs = conic_data(first, centre)
    probe_data, probe_costs = zip(*(conic_data(at, centre) for at in [*(first + np.diag(steps)), last]), strict=True)
    if data["dims"].psd or not all(_same_constraints(probe, data) for probe in probe_data):
        raise InputError(_NOT_LINEAR)
    cost_jacobian = np.array([(probe_costs[k] - costs) / (step or 1.0) for k, step in enumerate(steps)])
    if not np.allclose(costs + (last - first) @ cost_jacobian, probe_costs[-1], 1e-8, 1e-8 * np.abs(costs).max()):
        raise InputError(_NOT_LINEAR)
    b_jacobian = np.array([conic_data(first, centre + step)[0]["b"] - data["b"] for step in np.eye(centre.size)]).T

    costs_at_x = costs + (x - first) @ cost_jacobian
    c, d = costs_at_x[:-1], costs_at_x[-1]
    b = data["b"] + (points - centre) @ b_jacobian.T
    z = cp.Variable((len(points), len(data["b"])))
    values = cp.sum(cp.multiply(z, b), axis=1) + d + at_centre
    dual_feasible = z @ data["A"] + np.ones((len(points), 1)) @ c[None] == 0
    return _AffineMajorant(values, z @ b_jacobian, [dual_feasible, *_in_dual_cones(z, data["dims"])])


def _same_constraints(data: Any, other: Any) -> bool:
    same_shape = data["A"].shape == other["A"].shape
    return same_shape and not (data["A"] != other["A"]).nnz and np.array_equal(data["b"], other["b"])


def _in_dual_cones(z: Any, cones: Any) -> list[Any]:
    """Constraints that put each row of z in the dual of the product of CVXPY's cones."""
    first = cones.zero + cones.nonneg
    constraints = [z[:, cones.zero : first] >= 0] if cones.nonneg else []
    for size in cones.soc:
        constraints.append(cp.SOC(z[:, first], z[:, first + 1 : first + size], axis=1))
        first += size
    if cones.exp:
        u, v, w = (z[:, first + k : first + 3 * cones.exp : 3] for k in range(3))
        constraints.append(cp.ExpCone(-v, -u, np.e * w))
        first += 3 * cones.exp
    for power in cones.p3d:
        u, v, w = (z[:, first + k] for k in range(3))
        constraints.append(cp.PowCone3D(u / power, v / (1 - power), w, power))
        first += 3
    if first != z.shape[1]:
        raise InputError("algorithm.name: reformulation knows no dual for a cone that the loss needs.")
    return constraints
