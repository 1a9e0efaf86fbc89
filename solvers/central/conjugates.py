"""Each piece of a loss as the least of some functions that are affine in the sample, written in CVXPY.

For a built-in loss there is just one. A user's concave piece is the value of a conic program, and each
solution of its dual gives one.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from ...arrays import Array
from ...errors import InputError
from ...oracles.own import convex
from ...problems.losses.custom import CustomLoss
from ...problems.losses.expressions import CustomFunction, trial_points
from ...problems.losses.links import Linear, OneSidedHuber, ScalarLoss, Softplus, SquaredHinge
from ...problems.losses.loss import Loss, PiecewiseLoss
from ...problems.sets import Polytope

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
