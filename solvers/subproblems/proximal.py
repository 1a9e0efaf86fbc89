"""The conic form of height >= link(score), for each link.

The local subproblem of ADMM, straight on Clarabel: a quadratic program over planes, and cones for curves.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import clarabel
import numpy as np
from scipy import sparse

from ...common import work
from ...common.arrays import Array, Indices
from ...problems.losses.scalar import Linear, OneSidedHuber, ScalarLoss, Softplus, SquaredHinge
from ...problems.sets import Polytope
from ...problems.sip import HARD, AffineScaling, ConicCuts, Planes
from .. import backends

VARIABLES = 3
"""Each curve adds its height and two spare variables."""


class Epigraph(NamedTuple):
    """The rows @ (1, score, height / unit, two spare variables) lie in the cones."""

    rows: Sequence[Sequence[float]]
    cones: list[Any]
    unit: float


def epigraph(link: ScalarLoss, score: float) -> Epigraph:
    """A cone is scaled by its own size near `score`, since large cones beside small ones cost accuracy."""
    size, nonnegative = max(abs(score), 1.0), clarabel.NonnegativeConeT
    match link:
        case Linear():
            return Epigraph([[0, -link.max_slope / size, 1, 0, 0]], [nonnegative(1)], size)
        case SquaredHinge():  # size * a >= score, and height >= a^2
            rows = [[0, -1 / size, 0, 1, 0], [1, 0, 1, 0, 0], [-1, 0, 1, 0, 0], [0, 0, 0, 2, 0]]
            return Epigraph(rows, [nonnegative(1), clarabel.SecondOrderConeT(3)], size**2)
        case OneSidedHuber(max_slope=slope):  # slope * (a + b) >= score, b >= 0, and height >= a^2 / 2 + b
            rows = [
                [0, -1 / slope, 0, 1, 1],
                [0, 0, 0, 0, 1],
                [1, 0, 2, 0, -2],
                [-1, 0, 2, 0, -2],
                [0, 0, 0, 2, 0],
            ]
            return Epigraph(rows, [nonnegative(2), clarabel.SecondOrderConeT(3)], slope**2)
        case Softplus():  # a + b <= 1, a >= exp(-height), and b >= exp(score - height)
            first = [[0, 0, -1, 0, 0], [1, 0, 0, 0, 0], [0, 0, 0, 1, 0]]
            second = [[0, 1, -1, 0, 0], [1, 0, 0, 0, 0], [0, 0, 0, 0, 1]]
            exponential = clarabel.ExponentialConeT
            return Epigraph([[1, 0, 0, -1, -1], *first, *second], [nonnegative(1), exponential(), exponential()], 1.0)
    raise TypeError(f"{type(link).__name__} has no conic form")


def attach(
    matrix: sparse.csc_matrix,
    right: Array,
    cones: list[Any],
    curves: Sequence[ConicCuts],
    frame: AffineScaling,
    sizes: Array,
) -> tuple[sparse.csc_matrix, Array, list[Any]]:
    """Extend a program whose last rows are the curves' planes, divided by `sizes`, with the curves' heights."""
    scores = Planes.concatenate([group.scores for group in curves])
    groups, at_start = [group for group in curves for _ in range(len(group.planes))], scores.at(frame.start)
    forms = [epigraph(group.scalar_loss, score) for group, score in zip(groups, at_start, strict=True)]
    rows = np.array([row for form in forms for row in form.rows], dtype=float)
    dense, each = matrix.toarray(), np.arange(len(forms))
    height, width = dense.shape
    owner = np.repeat(each, [len(form.rows) for form in forms])

    block = np.zeros((height + len(rows), width + VARIABLES * len(forms)))
    block[:height, :width] = dense
    lifts = np.concatenate([group.weights for group in curves]) * [form.unit for form in forms] / frame.scale
    block[height - len(forms) + each, width + VARIABLES * each] = lifts / sizes
    block[height:, : len(frame.start)] = -rows[:, 1:2] * (scores.slopes @ frame.basis)[owner]
    np.put_along_axis(block[height:], width + VARIABLES * owner[:, None] + np.arange(VARIABLES), -rows[:, 2:], axis=1)
    right = np.append(right, rows[:, 0] + rows[:, 1] * at_start[owner])
    return sparse.csc_matrix(block), right, cones + [cone for form in forms for cone in form.cones]


@dataclass(frozen=True)
class Step:
    u: Array
    weights: Array
    """The multiplier of each plane."""
    retries: int


def proximal_step(
    planes: Planes,
    terms: int,
    domain: Polytope,
    frame: AffineScaling,
    tilt: Array,
    curvature: Array,
    curves: Sequence[ConicCuts] = (),
) -> Step:
    """Minimise the sum of the terms' highest planes and curves + tilt @ u + scale/2 * sum(curvature * d^2).

    Here u = start + basis @ d. The solver works in d, with costs in units of the frame's scale and each
    level measured from its value at the start.
    """
    centre, basis, size, count = frame.start, frame.basis, domain.size, len(planes)
    base = planes.term_maxima(centre, terms)
    planes = Planes.concatenate([planes, *(curve.planes for curve in curves)]) if curves else planes
    hard = planes.terms == HARD
    slopes, room = planes.slopes @ basis / frame.scale, (base[planes.terms] - planes.at(centre)) / frame.scale
    norms = np.linalg.norm(slopes, axis=1)
    sizes = np.where(hard, np.where(norms > 0, norms, 1.0), np.maximum(np.maximum(norms * terms, room), 1.0))
    equal, equal_room, walls, wall_room = _domain_rows(domain, centre, basis)

    first = len(equal) + len(walls)
    dense = np.vstack([equal, walls, slopes / sizes[:, None]])
    matrix = _with_levels(dense, first + np.flatnonzero(~hard), planes.terms[~hard], -1 / sizes[~hard], terms)
    right = np.concatenate([equal_room, wall_room, room / sizes])
    cones = [clarabel.ZeroConeT(len(equal)), clarabel.NonnegativeConeT(len(right) - len(equal))]
    if curves:
        matrix, right, cones = attach(matrix, right, cones, curves, frame, sizes[count:])
    extra = np.zeros(VARIABLES * (len(planes) - count))
    linear = np.concatenate([tilt @ basis / frame.scale, np.ones(terms), extra])
    work.count_subproblem(matrix.nnz)
    solution = backends.solve(np.concatenate([curvature, np.zeros(terms), extra]), linear, matrix, right, cones)
    weights = solution.dual[first : first + count] / sizes[:count]
    return Step(domain.clip(centre + basis @ solution.primal[:size]), weights, solution.retries)


def _domain_rows(domain: Polytope, centre: Array, basis: Array) -> tuple[Array, Array, Array, Array]:
    """The domain in d: equalities and their right sides, then inequalities and theirs, all of modest size."""
    matrix, lower, upper = domain.as_rows()
    rows, values = matrix @ basis, matrix @ centre
    norms = np.maximum(np.linalg.norm(rows, axis=1), 1e-300)
    equal = lower == upper
    above, below = np.isfinite(upper) & ~equal, np.isfinite(lower) & ~equal
    room = np.concatenate([(upper - values)[above], (values - lower)[below]])
    sizes = np.maximum(np.concatenate([norms[above], norms[below]]), room)
    walls = np.vstack([rows[above], -rows[below]]) / sizes[:, None]
    return rows[equal] / norms[equal, None], (upper - values)[equal] / norms[equal], walls, room / sizes


def _with_levels(dense: Array, rows: Indices, terms: Indices, entries: Array, count: int) -> sparse.csc_matrix:
    """A dense block, and beside it one column per term with the given entries."""
    height, width = dense.shape
    order = np.argsort(terms, kind="stable")
    ends = dense.size + np.cumsum(np.bincount(terms, minlength=count))
    return sparse.csc_matrix(
        (
            np.append(dense.ravel(order="F"), entries[order]),
            np.append(np.tile(np.arange(height), width), rows[order]).astype(np.int32),
            np.append(np.arange(width + 1) * height, ends).astype(np.int32),
        ),
        shape=(height, width + count),
    )
