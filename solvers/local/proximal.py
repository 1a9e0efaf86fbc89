"""The local subproblem of ADMM, straight on Clarabel: a quadratic program over planes, and cones for curves."""

from collections.abc import Sequence
from dataclasses import dataclass

import clarabel
import numpy as np
from scipy import sparse

from ... import work
from ...arrays import Array, Indices
from ...problems.form import HARD, AffineScaling, ConicCuts, Planes
from ...problems.sets import Polytope
from . import conic, epigraphs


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
        matrix, right, cones = epigraphs.attach(matrix, right, cones, curves, frame, sizes[count:])
    extra = np.zeros(epigraphs.VARIABLES * (len(planes) - count))
    linear = np.concatenate([tilt @ basis / frame.scale, np.ones(terms), extra])
    work.count_subproblem(matrix.nnz)
    solution = conic.solve(np.concatenate([curvature, np.zeros(terms), extra]), linear, matrix, right, cones)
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
