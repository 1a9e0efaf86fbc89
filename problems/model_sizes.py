"""How large the entries of a model's x can be, and how large they are likely to be."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from ..common.arrays import Array, Indices, Mask
from ..common.matrices import Entries, Segments
from .ambiguity import Ball
from .model import ConicProgram, Model, Sparse
from .statistics import SampleStatistics

_PROPAGATION_PASSES = 4
_OUTWARD = 1e-12
"""As a share of a row's terms. It covers the rounding of their sum."""
_MAX_BALANCING_PASSES = 200
_BALANCED = 1.1
"""The sizes are good enough once a pass changes none by this factor."""


def implied_bounds(program: ConicProgram, outward: float = _OUTWARD) -> tuple[Array, Array]:
    """By bound propagation: in a row  a'x <= b,  a_k x_k is at most b less the least that the other terms can be."""
    A, cones, height = Entries.of(program.A), program.cones, len(program.b)
    linear = A.where((A.rows < cones.zero + cones.nonnegative) & (A.values != 0))
    equations = linear.where(linear.rows < cones.zero)
    mirrored = Entries(equations.rows + height, equations.columns, -equations.values)
    rows, columns, values = Entries.joined(linear, mirrored)
    b, is_rising = np.append(program.b, -program.b), values > 0
    lower, upper = map(np.copy, program.bounds)
    for _ in range(_PROPAGATION_PASSES):
        least = values * np.where(is_rising, lower[columns], upper[columns])
        is_open = np.isinf(least)
        least[is_open] = 0.0
        room = b - np.bincount(rows, least, len(b))
        room += outward * (np.abs(b) + np.bincount(rows, np.abs(least), len(b)))
        others_are_bounded = np.bincount(rows, is_open, len(b))[rows] == is_open
        ends = np.where(others_are_bounded, room[rows] + least, np.inf) / values
        np.minimum.at(upper, columns[is_rising], ends[is_rising])
        np.maximum.at(lower, columns[~is_rising], ends[~is_rising])
    return lower, upper


def natural_sizes(model: Model, ball: Ball, statistics: SampleStatistics, box: tuple[Array, Array]) -> Array:
    """For each entry of x, a size at which it counts about as much as the others in its rows. It lies in the box,
    unless that is only rounding."""
    entries = _magnitudes(model, ball, statistics, np.empty(0, dtype=int))
    return _balanced_columns(entries, _limits(model, box))[: model.program.size]


def _limits(model: Model, box: tuple[Array, Array]) -> Array:
    """For x, and then for the second stages' variables.

    An entry that the rows fix at zero has none. Its box is only the margin for rounding, and grows with it.
    """
    program, stages = model.program, [stage.program for stage in model.terms.stages.values()]
    of_stages = [np.maximum(np.abs(stage.lower), np.abs(stage.upper)) for stage in stages]
    reach = np.abs(box).max(axis=0)
    is_zero = np.abs(implied_bounds(program, 1e3 * _OUTWARD)).max(axis=0) >= 100 * reach
    return np.concatenate([np.where(is_zero, np.inf, reach), *(np.where(each > 0, each, np.inf) for each in of_stages)])


def _magnitudes(model: Model, ball: Ball, statistics: SampleStatistics, ignored_rows: Indices) -> Entries:
    """A matrix whose rows' terms should be of like size. Its columns are those of `_limits`, and the constants."""
    program, terms, pooled = model.program, model.terms, statistics.pooled
    size, cones = program.size, program.cones

    # A row for each linear constraint, and one for each second-order cone.
    linear, A = cones.zero + cones.nonnegative, Entries.of(program.A)
    row_of = np.arange(len(program.b))
    row_of[linear:][: sum(cones.second_order)] = np.repeat(cones.heads, cones.second_order)
    counts = np.ones(len(row_of))
    counts[ignored_rows] = 0.0
    of_rows = Entries(row_of[A.rows], A.columns, A.values * counts[A.rows])
    of_constants = Entries(row_of, np.full(len(row_of), size), program.b * counts)

    # A row for each piece less its epigraph variable.
    spread = pooled.deviation + ball.displacement(statistics)
    low, high = terms.features(np.clip([pooled.mean - spread, pooled.mean + spread], pooled.lower, pooled.upper))
    centres, spreads = (high + low) / 2, np.abs(high - low) / 2
    centres[: len(spread)], spreads[: len(spread)] = pooled.mean, spread
    first, count = len(row_of), len(terms.term_of)
    of_pieces = _of_forms(terms.coefficients, centres, spreads, first)
    of_epigraphs = Entries(first + np.arange(count), terms.epigraphs[terms.term_of], np.ones(count))

    # Where a quadratic cost alone limits a variable, it is about as large as its linear part.
    curved = np.flatnonzero(program.curvatures * program.q)
    rows = np.tile(first + count + np.arange(len(curved)), 2)
    columns = np.append(curved, np.full(len(curved), size))
    of_cost = Entries(rows, columns, np.append(program.curvatures[curved], program.q[curved]))

    # A second stage has its rows, and one for its cost less its epigraph variable. Its variables follow x.
    parts = [of_rows, of_constants, of_pieces, of_epigraphs, of_cost]
    first, width = first + count + len(curved), size + 1
    for term, stage in terms.stages.items():
        W, c = Entries.of(stage.program.W), stage.program.c
        parts.append(_of_forms(stage.coefficients, np.append(pooled.mean, 1.0), np.append(spread, 0.0), first + 1))
        parts.append(Entries(first + 1 + W.rows, width + W.columns, W.values))
        columns = np.append(width + np.arange(len(c)), terms.epigraphs[term])
        parts.append(Entries(np.full(len(columns), first), columns, np.append(c, 1.0)))
        first, width = first + 1 + stage.program.W.shape[0], width + len(c)

    entries = Entries.joined(*parts)
    places = np.concatenate([np.arange(size), [width - 1], np.arange(size, width - 1)])
    entries = entries._replace(columns=places[entries.columns])
    entries = entries.where(entries.values != 0)
    return entries.where(np.bincount(entries.rows)[entries.rows] > 1)  # A lone entry says nothing.


def _of_forms(coefficients: Sparse, centres: Array, spreads: Array, first_row: int) -> Entries:
    """A row for each M_k. An entry is its value at the features' centres, plus how far it varies."""
    M, width = Entries.of(coefficients), coefficients.shape[1]
    forms, of_features = np.divmod(M.rows, len(centres))
    cells, cell_of = np.unique(forms * width + M.columns, return_inverse=True)
    in_cell = Segments(cell_of, len(cells))
    magnitudes = np.abs(in_cell.sum(M.values * centres[of_features]))
    magnitudes += in_cell.sum(np.abs(M.values) * spreads[of_features])
    return Entries(first_row + cells // width, cells % width, magnitudes)


def _has_scale(entries: Entries, limits: Array) -> Mask:
    """Marks the columns that some chain of rows ties to a constant or a limit. Any size would suit the others."""
    has_scale = np.append(limits < np.inf, True)
    while True:
        reached = entries.columns[np.bincount(entries.rows, has_scale[entries.columns])[entries.rows] > 0]
        if has_scale[reached].all():
            return has_scale[:-1]
        has_scale[reached] = True


def _balanced_columns(entries: Entries, limits: Array) -> Array:
    """Sizes for the first columns, within their limits, by Sinkhorn's method. The last column has the size one.

    Scaled by them, and each row by a factor of its own, the entries of each row and column have a mean size of one.
    """
    rows, columns, values = entries
    values, size = np.abs(values), len(limits)
    row_counts, column_counts = np.bincount(rows)[rows], np.bincount(columns, minlength=size + 1)
    caps = np.append(limits, 1.0)
    sizes = np.where(caps < np.inf, caps, 1.0)
    for _ in range(_MAX_BALANCING_PASSES):
        scaled = values * sizes[columns]
        totals = np.bincount(columns, scaled * row_counts / np.bincount(rows, scaled)[rows], size + 1)
        factors = np.divide(column_counts, totals, out=np.ones(size + 1), where=totals > 0)
        # The columns that cannot grow count as one, and the others move against them.
        is_held = np.append((sizes >= caps)[:-1] & (factors[:-1] >= 1), True)
        common = column_counts[is_held].sum() / totals[is_held].sum() if totals[is_held].any() else 1.0
        last, sizes = sizes, np.where(is_held, sizes, np.minimum(sizes * factors / common, caps))
        if np.maximum(sizes / last, last / sizes)[column_counts > 0].max(initial=1.0) < _BALANCED:
            break
    return np.where(column_counts[:-1] > 0, sizes[:-1], np.where(limits < np.inf, limits, 1.0))


def square_cones(model: Model) -> Indices:
    """The first rows of the cones  |w|^2 <= 4 c U(x),  with a constant c > 0, by which CVXPY states squares and roots.

    Their rows are (U + c, +-(U - c), w). They have a variable that CVXPY added, as no cone of the user's has.
    """
    program = model.program
    heads, ends = program.cones.heads, program.cones.heads + np.array(program.cones.second_order, dtype=int)
    heads, ends = heads[ends - heads > 2], ends[ends - heads > 2]
    if not len(heads):
        return heads
    is_added = np.ones(program.size)
    is_added[model.decision] = is_added[model.terms.epigraphs] = 0.0
    added_before = np.append(0.0, np.cumsum(abs(program.A) @ is_added > 0))
    signs = _second_row_signs(program, heads)
    constants = program.b[heads] - signs * program.b[heads + 1]
    return heads[(added_before[ends] > added_before[heads]) & (signs != 0) & (constants > 0)]


def _second_row_signs(program: ConicProgram, heads: Indices) -> Array:
    """1 or -1 where the second row of A is that multiple of the first, and otherwise zero."""
    first, second = program.A[heads], program.A[heads + 1]
    return 1.0 * (abs(first - second).sum(axis=1) == 0) - (abs(first + second).sum(axis=1) == 0)


def with_balanced_cones(model: Model, heads: Indices, ball: Ball, statistics: SampleStatistics) -> Model:
    """The same model, with  U / k  and  k c  of one size in each of its `square_cones`. Each k is a power of two.

    In the sum  U + c  the smaller would lose its digits, and a tolerance on that sum would let U be far off.
    """
    program, b = model.program, model.program.b.copy()
    entries, limits = (
        _magnitudes(model, ball, statistics, np.append(heads, heads + 1)),
        _limits(model, implied_bounds(program)),
    )
    sizes = np.where(_has_scale(entries, limits), _balanced_columns(entries, limits), np.nan)[: program.size]
    signs = _second_row_signs(program, heads)
    c, U_constants = (b[heads] - signs * b[heads + 1]) / 2, (b[heads] + signs * b[heads + 1]) / 2

    row_sizes = abs(program.A) @ sizes + np.abs(b)
    U_sizes = abs(program.A[heads]) @ sizes + np.abs(U_constants)
    row_sizes[heads] = row_sizes[heads + 1] = 0.0
    w_squares = np.add.reduceat(row_sizes[: program.cones.second_order_end] ** 2, program.cones.heads)
    U_sizes = np.fmin(U_sizes, w_squares[np.searchsorted(program.cones.heads, heads)] / (4 * c))
    k = 2.0 ** np.round(np.log2(np.where(U_sizes > 0, U_sizes / c, 1.0)) / 2)

    factors = np.ones(len(b))
    factors[heads] = factors[heads + 1] = 1 / k
    b[heads], b[heads + 1] = U_constants / k + k * c, signs * (U_constants / k - k * c)
    A = sparse.csr_array(sparse.diags_array(factors) @ program.A)
    return replace(model, program=replace(program, A=A, b=b))
