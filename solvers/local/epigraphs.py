"""The conic form of height >= link(score), for each link."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import clarabel
import numpy as np
from scipy import sparse

from ...arrays import Array
from ...problems.form import AffineScaling, ConicCuts, Planes
from ...problems.losses.links import Linear, OneSidedHuber, ScalarLoss, Softplus, SquaredHinge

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
