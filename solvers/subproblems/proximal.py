"""The proximal step over a set of cuts, as one conic program for Clarabel. With u = start + basis @ d:

    minimise    sum_j level_j + linear @ u + scale / 2 * sum(curvature * d^2)
    subject to  plane(u) <= level_j                                     for each plane of the cost term j
                plane(u) + weight * scalar_loss(score(u)) <= level_j    for each of its conic cuts
                u in the domain

The level of the hard constraints is zero. The solver works in d, with costs in units of the scale and each level
measured from its value at the start.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from ...common import work
from ...common.arrays import Array, Indices
from ...problems.sets import Polytope
from ...problems.sip import HARD, AffineScaling, ConicCuts, Planes
from .. import backends

_EPIGRAPH_VARIABLES = 3
"""Each conic cut adds its height and the two auxiliary variables of its `Epigraph`."""


@dataclass(frozen=True)
class ProximalStep:
    u: Array
    weights: Array
    """The multiplier of each plane."""
    retries: int


def proximal_step(
    planes: Planes,
    terms: int,
    domain: Polytope,
    scaling: AffineScaling,
    linear: Array,
    curvature: Array,
    conic_cuts: Sequence[ConicCuts] = (),
) -> ProximalStep:
    start, basis = scaling.start, scaling.basis
    plane_count = len(planes)
    start_levels = planes.term_maxima(start, terms)
    if conic_cuts:
        planes = Planes.concatenate([planes, *(group.planes for group in conic_cuts)])
    hard = planes.terms == HARD
    slopes = planes.slopes @ basis / scaling.scale
    slacks = (start_levels[planes.terms] - planes.at(start)) / scaling.scale
    norms = np.linalg.norm(slopes, axis=1)
    row_scales = np.where(hard, np.where(norms > 0, norms, 1.0), np.maximum(np.maximum(norms * terms, slacks), 1.0))

    equalities, equality_rhs, inequalities, inequality_rhs = _domain_rows(domain, start, basis)
    first_plane = len(equalities) + len(inequalities)
    dense = np.vstack([equalities, inequalities, slopes / row_scales[:, None]])
    cost_rows = first_plane + np.flatnonzero(~hard)
    matrix = _with_level_columns(dense, cost_rows, planes.terms[~hard], -1 / row_scales[~hard], terms)
    rhs = np.concatenate([equality_rhs, inequality_rhs, slacks / row_scales])
    cones = [backends.CONES["zero"](len(equalities)), backends.CONES["nonnegative"](len(rhs) - len(equalities))]
    if conic_cuts:
        matrix, rhs, cones = _with_epigraphs(matrix, rhs, cones, conic_cuts, scaling, row_scales[plane_count:])

    on_epigraphs = np.zeros(_EPIGRAPH_VARIABLES * (len(planes) - plane_count))
    costs = np.concatenate([linear @ basis / scaling.scale, np.ones(terms), on_epigraphs])
    curvatures = np.concatenate([curvature, np.zeros(terms), on_epigraphs])
    work.count_subproblem(matrix.nnz)
    solution = backends.solve_conic(curvatures, costs, matrix, rhs, cones)
    u = domain.clip(start + basis @ solution.primal[: domain.size])
    weights = solution.dual[first_plane : first_plane + plane_count] / row_scales[:plane_count]
    return ProximalStep(u, weights, solution.retries)


def _domain_rows(domain: Polytope, start: Array, basis: Array) -> tuple[Array, Array, Array, Array]:
    """The domain as E @ d = e and G @ d <= g, with entries of modest size. Returns E, e, G and g."""
    matrix, lower, upper = domain.as_rows()
    rows = matrix @ basis
    at_start = matrix @ start
    norms = np.maximum(np.linalg.norm(rows, axis=1), 1e-300)
    equal = lower == upper
    equalities = rows[equal] / norms[equal, None]
    equality_rhs = (upper - at_start)[equal] / norms[equal]

    has_upper = np.isfinite(upper) & ~equal
    has_lower = np.isfinite(lower) & ~equal
    slacks = np.concatenate([(upper - at_start)[has_upper], (at_start - lower)[has_lower]])
    scales = np.maximum(np.concatenate([norms[has_upper], norms[has_lower]]), slacks)
    inequalities = np.vstack([rows[has_upper], -rows[has_lower]]) / scales[:, None]
    return equalities, equality_rhs, inequalities, slacks / scales


def _with_level_columns(dense: Array, rows: Indices, terms: Indices, entries: Array, count: int) -> sparse.csc_matrix:
    """[dense, L], where L has `count` columns and L[rows[k], terms[k]] = entries[k]."""
    height, width = dense.shape
    order = np.argsort(terms, kind="stable")
    data = np.append(dense.ravel(order="F"), entries[order])
    indices = np.append(np.tile(np.arange(height), width), rows[order]).astype(np.int32)
    level_ends = dense.size + np.cumsum(np.bincount(terms, minlength=count))
    starts = np.append(np.arange(width + 1) * height, level_ends).astype(np.int32)
    return sparse.csc_matrix((data, indices, starts), shape=(height, width + count))


def _with_epigraphs(
    matrix: sparse.csc_matrix,
    rhs: Array,
    cones: list[Any],
    conic_cuts: Sequence[ConicCuts],
    scaling: AffineScaling,
    row_scales: Array,
) -> tuple[sparse.csc_matrix, Array, list[Any]]:
    """Add the cuts' heights to a program whose last rows are the cuts' planes, divided by `row_scales`."""
    scores = Planes.concatenate([group.scores for group in conic_cuts])
    start_scores = scores.at(scaling.start)
    losses = [group.scalar_loss for group in conic_cuts for _ in range(len(group.planes))]
    epigraphs = [loss.epigraph(score) for loss, score in zip(losses, start_scores, strict=True)]
    rows = np.array([row for epigraph in epigraphs for row in epigraph.rows], dtype=float)
    cuts = np.arange(len(epigraphs))
    cut_of_row = np.repeat(cuts, [len(epigraph.rows) for epigraph in epigraphs])

    dense = matrix.toarray()
    old_rows, old_columns = dense.shape
    extended = np.zeros((old_rows + len(rows), old_columns + _EPIGRAPH_VARIABLES * len(cuts)))
    extended[:old_rows, :old_columns] = dense
    height_columns = old_columns + _EPIGRAPH_VARIABLES * cuts

    # Each cut's plane is raised by weight * height, and the variable is height / unit.
    weights = np.concatenate([group.weights for group in conic_cuts])
    coefficients = weights * [epigraph.unit for epigraph in epigraphs] / scaling.scale
    extended[old_rows - len(cuts) + cuts, height_columns] = coefficients / row_scales

    # The cones' rows, in which the score is affine in d.
    extended[old_rows:, : len(scaling.start)] = -rows[:, 1:2] * (scores.slopes @ scaling.basis)[cut_of_row]
    new_columns = height_columns[cut_of_row, None] + np.arange(_EPIGRAPH_VARIABLES)
    np.put_along_axis(extended[old_rows:], new_columns, -rows[:, 2:], axis=1)
    rhs = np.append(rhs, rows[:, 0] + rows[:, 1] * start_scores[cut_of_row])
    new_cones = [backends.CONES[kind](size) for epigraph in epigraphs for kind, size in epigraph.cones]
    return sparse.csc_matrix(extended), rhs, cones + new_cones
