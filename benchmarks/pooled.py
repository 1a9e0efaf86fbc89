"""The absolute or the hinge loss, solved from the pooled samples in the usual ways. As a script: the conic dual."""

import sys

import cvxpy as cp
import numpy as np
from big import LIMIT, RADIUS

from netdro.common.arrays import Array

_GAP = 1e-4


def conic_dual(samples: Array, hinge: bool = False) -> float:
    """Theorem 4.2 of Mohajerin Esfahani and Kuhn, with a multiplier for each sample, moving piece and wall."""
    count, width = samples.shape
    x, price, levels = cp.Variable(width, bounds=[-LIMIT, LIMIT]), cp.Variable(nonneg=True), cp.Variable(count)
    if hinge:
        points, direction, pieces = samples[:, :-1], -x[:-1], [samples[:, -1]]
    else:
        points, direction, pieces = samples, cp.hstack([-x[:-1], 1.0]), [np.ones(count), -np.ones(count)]
    rooms, constraints = (points.max(axis=0) - points, points - points.min(axis=0)), [levels >= 0] * hinge
    for signs in pieces:
        up, down = (cp.Variable(points.shape, nonneg=True) for _ in rooms)
        walls = cp.sum(cp.multiply(up, rooms[0]) + cp.multiply(down, rooms[1]), axis=1)
        values, pulls = cp.multiply(signs, points @ direction - x[-1]), signs[:, None] @ direction[None] - up + down
        constraints += [int(hinge) + values + walls <= levels, cp.norm(pulls, axis=1) <= price]
    problem = cp.Problem(cp.Minimize(RADIUS * price + cp.mean(levels)), constraints)
    return float(problem.solve("CLARABEL", tol_gap_rel=_GAP))


def closed_form(samples: Array) -> float:
    """With no support, the worst case is the sample mean plus a norm."""
    x = cp.Variable(samples.shape[1], bounds=[-LIMIT, LIMIT])
    direction = cp.hstack([-x[:-1], 1.0])
    cost = cp.mean(cp.abs(samples @ direction - x[-1])) + RADIUS * cp.norm(direction)
    return cp.Problem(cp.Minimize(cost)).solve("CLARABEL", tol_gap_rel=_GAP)


def with_rsome(samples: Array) -> float:
    import rsome
    from rsome import dro, eco_solver

    count, width = samples.shape
    model = dro.Model(count)
    point, distance, ball = model.rvar(width), model.rvar(), model.ambiguity()
    for index, sample in enumerate(samples):
        box = point >= samples.min(axis=0), point <= samples.max(axis=0)
        ball[index].suppset(*box, rsome.norm(point - sample) <= distance)
    ball.exptset(rsome.E(distance) <= RADIUS)
    ball.probset(model.p == 1 / count)
    x = model.dvar(width)
    residual = point[-1] - point[:-1] @ x[:-1] - x[-1]
    model.minsup(rsome.E(rsome.maxof(residual, -residual)), ball)
    model.st(x <= LIMIT, x >= -LIMIT)
    model.solve(eco_solver, display=False)  # ECOS prints its log regardless.
    return model.get()


if __name__ == "__main__":
    print(conic_dual(np.loadtxt(sys.argv[1], delimiter=",", skiprows=1)))
