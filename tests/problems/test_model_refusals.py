"""What a model cannot be. Each refusal comes before any solve, names the expression, and has advice that compiles."""

import re
from types import SimpleNamespace

import cvxpy as cp
import numpy as np
import pytest

import netdro
from netdro import InputError, cvar, mean


@pytest.fixture
def v():
    u, x, w = netdro.Uncertain(3, name="u"), cp.Variable(3, name="x"), cp.Variable(3, nonneg=True, name="w")
    return SimpleNamespace(u=u, x=x, w=w, y=cp.Variable(name="y"), g=u @ x, p=cp.Parameter(name="p", value=1.0))


def least(cost, *constraints):
    return netdro.Problem(cp.Minimize(cost), constraints)


def later(variable, cost, *constraints):
    return netdro.recourse(cp.Minimize(cost), constraints, variables=[variable])


REFUSALS = {
    # Name: the mistake, parts of its message in order, and the model that follows the advice
    "sample in a constraint": (
        lambda v: least(0, v.g <= 1),
        ["constraint 0, u @ x <= 1", "cvar(a - b, alpha) <= 0"],
        lambda v: least(0, cvar(v.g - 1, 0.1) <= 0),
    ),
    "sample in the objective": (lambda v: least(v.g), ["objective", "u @ x", "mean(cost)"], lambda v: least(mean(v.g))),
    "highest profit": (
        lambda v: netdro.Problem(cp.Maximize(mean(v.g))),
        ["mean(u @ x)", "cp.Maximize(-mean(-profit))"],
        lambda v: netdro.Problem(cp.Maximize(-mean(-v.g))),
    ),
    "term bounded below": (
        lambda v: least(0, v.x >= 0, mean(v.g) >= 1),
        ["constraint 1", "-mean(-profit) >= c"],
        lambda v: least(0, -mean(-v.g) >= 1),
    ),
    "term in an equation": (
        lambda v: least(0, mean(v.g) == 1),
        ["mean(u @ x) == 1", "<= in place of =="],
        lambda v: least(0, mean(v.g) <= 1),
    ),
    "weight of any sign": (
        lambda v: least(v.p * mean(v.g)),
        ["p", "nonneg=True"],
        lambda v: least(cp.Parameter(nonneg=True, value=1.0) * mean(v.g)),
    ),
    "one less a weight": (
        lambda v: least((1 - v.p) * mean(v.g)),
        ["1 - p", "cp.pos"],
        lambda v: least(cp.pos(1 - v.p) * mean(v.g)),
    ),
    "squared term": (
        lambda v: least(cp.square(mean(v.g))),
        ["mean(u @ x)", "cp.pos"],
        lambda v: least(cp.square(cp.pos(mean(v.g)))),
    ),
    "term in a term": (
        lambda v: cvar(v.g + mean(v.g), 0.1),
        ["cvar(u @ x + mean(u @ x), 0.1)", "side by side"],
        lambda v: least(mean(v.g) + cvar(v.g, 0.1)),
    ),
    "constraint in a term": (
        lambda v: cvar(v.g <= 1, 0.1),
        ["u @ x <= 1", "cvar(a - b, alpha) <= 0"],
        lambda v: least(0, cvar(v.g - 1, 0.1) <= 0),
    ),
    "list in a term": (
        lambda v: mean([v.g, -v.g]),
        ["cp.hstack"],
        lambda v: least(0, mean(cp.hstack([v.g, -v.g])) <= 1),
    ),
    "level in percent": (lambda v: cvar(v.g, 95), ["cvar(u @ x, 95", "0.05"], lambda v: least(cvar(v.g, 0.05))),
    "level of zero": (lambda v: cvar(v.g, 0), ["(0, 1]"], lambda v: least(cvar(v.g, 1))),
    "variable level": (lambda v: cvar(v.g, v.w[0]), ["cp.Parameter", "w[0]"], lambda v: least(cvar(v.g, v.p / 2))),
    "too few levels": (
        lambda v: cvar(v.u - v.x, [0.1, 0.2]),
        ["(3,)", "(2,)", "one for each entry"],
        lambda v: least(0, cvar(v.u - v.x, [0.1, 0.2, 0.3]) <= 0),
    ),
    "square of both": (
        lambda v: least(mean(cp.square(v.g))),
        ["u @ x", "cp.abs", "problem.loss"],
        lambda v: least(mean(cp.abs(v.g))),
    ),
    "norm of both": (
        lambda v: least(mean(cp.norm(v.u - v.x))),
        ["u + -x", "cp.norm_inf"],
        lambda v: least(mean(cp.norm_inf(v.u - v.x))),
    ),
    "minimum": (
        lambda v: least(mean(cp.sum(cp.minimum(v.x, v.u)))),
        ["minimum(x, u)", "-mean(-profit)"],
        lambda v: netdro.Problem(cp.Maximize(-mean(-cp.sum(cp.minimum(v.x, v.u))))),
    ),
    "subtracted abs": (
        lambda v: least(mean(-cp.abs(v.g))),
        ["abs(u @ x)", "can only be added"],
        lambda v: least(mean(cp.abs(v.g))),
    ),
    "convex in the sample": (
        lambda v: least(mean(cp.exp(v.u) @ v.w)),
        ["exp(u)", "not concave", "further column"],
        lambda v: least(mean(netdro.Uncertain(6)[3:] @ v.w)),
    ),
    "multiplier of any sign": (
        lambda v: least(mean(cp.sqrt(v.u) @ v.x)),
        ["either sign", "nonneg=True", "constraints"],
        lambda v: least(mean(cp.sqrt(v.u) @ v.x), v.x >= 0),
    ),
    "sample times itself": (
        lambda v: least(mean(v.g - v.u @ v.u)),
        ["u @ u", "-cp.sum_squares"],
        lambda v: least(mean(v.g - cp.sum_squares(v.u))),
    ),
    "variables times variables": (
        lambda v: least(mean(v.g + v.x @ v.x)),
        ["x @ x", "cp.square"],
        lambda v: least(mean(v.g + cp.sum(cp.square(v.x)))),
    ),
    "division by the sample": (
        lambda v: least(mean(v.g - v.w[0] / v.u[0])),
        ["w[0] / u[0]", "cp.inv_pos"],
        lambda v: least(mean(v.g - v.w[0] * cp.inv_pos(v.u[0]))),
    ),
    "sample times a convex function": (
        lambda v: least(mean(v.u @ cp.abs(v.x))),
        ["abs(x)", "variable"],
        lambda v: least(mean(v.u @ v.w), cp.abs(v.x) <= v.w),
    ),
    "concave in the variables": (
        lambda v: least(mean(v.g - cp.norm(v.x))),
        ["(x, 2)", "can only be added"],
        lambda v: least(mean(v.g + cp.norm(v.x))),
    ),
    "long sum of maxima times a variable": (
        lambda v: least(mean(v.w[0] * cp.sum(cp.pos(v.u[0] - np.arange(11))))),
        ["maximum(u[0]", "1,024", "cp.sum(mean(cp.pos(g)))"],
        lambda v: least(cp.sum(mean(v.w[0] * cp.pos(v.u[0] - np.arange(11))))),
    ),
    "integers in a recourse": (
        lambda v: least(mean(later(y := cp.Variable(name="trucks", integer=True), y, y >= v.g))),
        ["trucks is an integer", "take fractions"],
        lambda v: least(mean(later(y := cp.Variable(), y, y >= v.g))),
    ),
    "unbounded recourse": (
        lambda v: least(mean(later(v.y, v.y, v.y <= v.g))),
        ["recourse(over y) is unbounded", "y changes", "nonneg=True"],
        lambda v: least(mean(later(y := cp.Variable(nonneg=True), y, y <= v.g))),
    ),
    "quadratic recourse": (
        lambda v: least(mean(later(v.y, cp.square(v.y), v.y >= v.g))),
        ["(y, 2", "nonlinear in a second stage", "cp.abs"],
        lambda v: least(mean(later(v.y, cp.abs(v.y), v.y >= v.g))),
    ),
    "cone in a recourse": (
        lambda v: least(mean(later(v.y, v.y, cp.SOC(v.y, v.u)))),
        ["conic constraint", "<=, >= and =="],
        lambda v: least(mean(later(v.y, v.y, cp.norm1(v.u - v.x) <= v.y))),
    ),
    "uncertain cost in a recourse": (
        lambda v: least(mean(later(v.y, v.u[0] * v.y, v.y >= v.x[0], v.y >= 0))),
        ["u[0] * y", "Uncertain costs", "Fix that factor at a number"],
        lambda v: least(mean(later(v.y, 2 * v.y, v.y >= v.x[0], v.y >= 0) + v.u[0])),
    ),
    "recourse outside a term": (
        lambda v: least(later(v.y, v.y, v.y >= v.g)),
        ["recourse", "mean"],
        lambda v: least(mean(later(v.y, v.y, v.y >= v.g))),
    ),
    "recourse subtracted": (
        lambda v: least(mean(-later(v.y, v.y, v.y >= v.g))),
        ["recourse(over y)", "concave", "cp.Maximize"],
        lambda v: least(mean(-netdro.recourse(cp.Maximize(v.y), [v.y <= v.g], [v.y]))),
    ),
    "recourse without its variables": (
        lambda v: least(mean(netdro.recourse(cp.Minimize(v.y), [v.y >= v.g]))),
        ["variables=[shipped, short]"],
        lambda v: least(mean(netdro.recourse(cp.Minimize(v.y), [v.y >= v.g], variables=[v.y]))),
    ),
    "second-stage variable outside": (
        lambda v: least(mean(later(v.y, v.y, v.y >= v.g)), v.y <= 3),
        ["y is a variable of a recourse", "into the recourse"],
        lambda v: least(mean(later(v.y, v.y, v.y >= v.g, v.y <= 3))),
    ),
    "three stages": (
        lambda v: least(mean(later(z := cp.Variable(), z, z >= later(v.y, v.y, v.y >= v.g)))),
        ["another recourse", "one linear program"],
        lambda v: least(mean(netdro.recourse(cp.Minimize(z := cp.Variable()), [z >= v.y, v.y >= v.g], [z, v.y]))),
    ),
    "two samples": (
        lambda v: least(mean(v.g + netdro.Uncertain(2)[0])),
        ["2 Uncertains", "Uncertain(5)", "u[:3]"],
        lambda v: (lambda u: least(mean(u[:3] @ v.x + u[3:][0])))(netdro.Uncertain(5)),
    ),
    "matrix of samples": (
        lambda v: netdro.Uncertain((2, 3)),
        ["cp.reshape(Uncertain(6), (2, 3), order='C')"],
        lambda v: least(0, mean(cp.reshape(netdro.Uncertain(6), (2, 3), order="C") @ v.x) <= 0),
    ),
    "no term": (
        lambda v: least(cp.sum(v.w)),
        ["nothing in it is uncertain", "cvxpy.Problem"],
        lambda v: cp.Problem(cp.Minimize(cp.sum(v.w))),
    ),
    "CVXPY's mean": (lambda v: least(cp.mean(v.g)), ["netdro.mean"], lambda v: least(mean(v.g))),
    "CVXPY's problem": (
        lambda v: cp.Problem(cp.Minimize(mean(v.g))).solve(),
        ["mean(u @ x)", "netdro.Problem"],
        lambda v: least(mean(v.g)),
    ),
    "not convex outside": (
        lambda v: least(mean(v.g), cp.norm(v.x) >= 1),
        ["constraint 0", "DCP"],
        lambda v: least(mean(v.g), cp.norm(v.x) <= 1),
    ),
    "bare objective": (lambda v: netdro.Problem(mean(v.g)), ["cp.Minimize"], lambda v: least(mean(v.g))),
    "bare constraint": (
        lambda v: netdro.Problem(cp.Minimize(mean(v.g)), v.x >= 0),
        ["must be a list"],
        lambda v: least(mean(v.g), v.x >= 0),
    ),
    "list in the list": (
        lambda v: least(mean(v.g), [v.x >= 0]),
        ["constraint 0", "unpack"],
        lambda v: least(mean(v.g), *[v.x >= 0]),
    ),
    "NaN": (lambda v: least(mean(v.g + np.nan)), ["NaN"], lambda v: least(mean(v.g + 1))),
    "complex": (lambda v: least(mean(1j * v.g)), ["complex"], lambda v: least(mean(v.g))),
    "parameter without a value": (
        lambda v: least(mean(v.g) + cp.Parameter(name="fee")).solve(data=np.eye(3), ambiguity=0.1),
        ["fee", ".value"],
        lambda v: least(mean(v.g) + cp.Parameter(name="fee", value=1.0)),
    ),
}


@pytest.mark.parametrize("name", REFUSALS)
def test_refusal(name, v):
    mistake, parts, advised = REFUSALS[name]
    with pytest.raises(InputError, match=".*".join(map(re.escape, parts))) as refusal:
        mistake(v)
    assert len(str(refusal.value)) < 500
    assert advised(v).variables()


def test_a_long_expression_is_quoted_without_its_numbers(v):
    with pytest.raises(InputError, match=re.escape("[...] @ u")) as refusal:
        least(mean(cp.sum_squares(np.random.default_rng(0).random((50, 3)) @ v.u - v.x[0])))
    assert "\n" not in str(refusal.value)
