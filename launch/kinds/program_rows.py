"""What the rows of a model's conic program say of a solution: whether it meets them, and each risk term's limit."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from ...common.arrays import Array, Indices, Mask
from ...problems.model import ConicProgram, Model

if TYPE_CHECKING:
    from ...problems.modelling import CompiledProblem

_ROW_TOLERANCE = 1e-7
"""Relative to the sizes of a row's own terms."""
_ENTRY_TOLERANCE = 1e-9
"""For each entry of x, relative to the largest. An entry that should be zero has no size of its own."""
_MAX_DOUBLINGS = 60


def _row_of_entries(program: ConicProgram) -> Indices:
    """For each entry that A stores."""
    return np.repeat(np.arange(len(program.b)), np.diff(program.A.indptr))


def are_met(program: ConicProgram, x: Array, size: float) -> bool:
    """Whether  b - A x  is within the tolerances of a point in the cones. `size` is that of the risk terms."""
    A, cones = program.A, program.cones
    moves = _ROW_TOLERANCE * np.abs(x) + _ENTRY_TOLERANCE * np.abs(x).max(initial=size)
    margins = np.bincount(_row_of_entries(program), np.abs(A.data) * moves[A.indices], len(program.b))
    margins = margins + _ROW_TOLERANCE * np.abs(program.b)
    slacks = program.b - A @ x
    whole = x[list(program.integer)]
    linear = cones.zero + cones.nonnegative
    if not ((slacks >= -margins)[:linear].all() and (slacks <= margins)[: cones.zero].all()):
        return False
    triangles = [order * (order + 1) // 2 for order in cones.semidefinite]
    sizes = [*cones.second_order, *triangles, *[3] * (cones.exponential + len(cones.power))]
    tests = [_in_second_order] * len(cones.second_order) + [_in_semidefinite] * len(triangles)
    tests += [_in_exponential] * cones.exponential + [_in_power(exponent) for exponent in cones.power]
    ends = linear + np.cumsum([0, *sizes])
    in_cones = all(
        test(slacks[first:end], margins[first:end].sum())
        for test, first, end in zip(tests, ends, ends[1:], strict=False)
    )
    return in_cones and bool((np.abs(whole - whole.round()) <= 1e-6).all())


def costs_at_most(program: ConicProgram, x: Array, bound: float) -> bool:
    """To within a tolerance, relative to the sizes of the cost's own terms."""
    quadratic = x * (program.P @ x) / 2 if program.P.nnz else []
    summands = np.concatenate([quadratic, program.q * x, [program.offset]])
    return bool(summands.sum() <= bound + _ENTRY_TOLERANCE * np.abs(summands).sum())


def _in_second_order(slack: Array, margin: float) -> bool:
    return bool(np.linalg.norm(slack[1:]) <= slack[0] + margin)


def _in_semidefinite(slack: Array, margin: float) -> bool:
    """The slack is a triangle of the matrix, with the entries off the diagonal times sqrt(2)."""
    order = int((2 * len(slack)) ** 0.5)
    rows, columns = np.tril_indices(order)
    matrix = np.zeros((order, order))
    matrix[rows, columns] = np.where(rows == columns, slack, slack / 2**0.5)
    return bool(np.linalg.eigvalsh(matrix)[0] >= -margin)


def _in_exponential(slack: Array, margin: float) -> bool:
    """y * exp(x / y) <= z.  Over y, the left side is least at y = x."""
    x, y, z = slack + margin * np.array([-1, 0, 1])
    if y + margin <= 0 or z <= 0:
        return bool(y + margin >= 0 and z >= 0 and x <= 0)
    ys = np.clip([x, 0.0], max(y - margin, 1e-200), y + margin)
    return bool((x <= ys * np.log(z / ys)).any())


def _in_power(exponent: float) -> Callable[[Array, float], bool]:
    def test(slack: Array, margin: float) -> bool:
        x, y = slack[:2] + margin
        return bool(min(x, y) >= 0 and x**exponent * y ** (1 - exponent) >= abs(slack[2]) - margin)

    return test


def _term_of_entries(model: Model) -> Indices:
    """For each entry that A stores, the term whose epigraph variable it multiplies, or -1."""
    term_of_variable = np.full(model.program.size, -1)
    term_of_variable[model.terms.epigraphs] = np.arange(len(model.terms))
    return term_of_variable[model.program.A.indices]


def _is_indirect(model: Model) -> Mask:
    """For each entry that A stores, whether its row is in a cone, or has a variable that CVXPY added."""
    program = model.program
    is_added = np.ones(program.size, dtype=bool)
    is_added[model.decision] = is_added[model.terms.epigraphs] = False
    rows = _row_of_entries(program)
    has_added = np.bincount(rows, is_added[program.A.indices], len(program.b)) > 0
    return has_added[rows] | (rows < program.cones.zero) | (rows >= program.cones.zero + program.cones.nonnegative)


def is_only_in_cost(model: Model) -> Mask:
    """For each term, whether it stands in no row."""
    return np.bincount(_term_of_entries(model) + 1, minlength=len(model.terms) + 1)[1:] == 0


def has_cost_affine_in_terms(model: Model) -> bool:
    """Whether the objective is known to be a weighted sum of the terms, plus a function of the decision."""
    terms = _term_of_entries(model)
    if not (terms >= 0).any():
        return True
    indirect = set(terms[(terms >= 0) & _is_indirect(model)].tolist())
    return not any(model.term_names[term].startswith("objective") for term in indirect)


def limits(compiled: "CompiledProblem", model: Model, x: Array, sizes: Array) -> Array:
    """For each term, how high the constraints let it go if all else stays as in x. Infinite if it stands in none.

    A row  a * term + (the rest) <= b  gives  (b - the rest) / a.  A variable that CVXPY added to a row need not be
    tight, so the terms of such rows are raised in the user's own constraints.
    """
    program, epigraphs = model.program, model.terms.epigraphs
    found = np.full(len(epigraphs), np.inf)
    terms = _term_of_entries(model)
    if not (terms >= 0).any():
        return found
    rows, indirect = _row_of_entries(program), _is_indirect(model)
    products = program.A.data * x[program.A.indices]
    of_terms, of_others = (np.bincount(rows, products * kept, len(program.b)) for kept in (terms >= 0, terms < 0))
    rests = of_others[rows] + (of_terms[rows] - products)
    direct = (terms >= 0) & ~indirect & (program.A.data > 0)
    np.minimum.at(found, terms[direct], (program.b[rows] - rests)[direct] / program.A.data[direct])
    for term in np.unique(terms[(terms >= 0) & indirect]).tolist():
        found[term] = _limit_by_search(compiled, x, int(epigraphs[term]), float(sizes[term]) or 1.0)
    return found + 0.0


def _limit_by_search(compiled: "CompiledProblem", x: Array, epigraph: int, size: float) -> float:
    """A constraint with a term in it is  expression <= 0,  which is convex and rising in the term."""
    from scipy.optimize import brentq

    from ...problems.modelling.atoms import terms_in

    constraints = [constraint for constraint in compiled.constraints if next(terms_in(constraint), None) is not None]

    def excesses(rise: float) -> Array:
        raised = x.copy()
        raised[epigraph] += rise
        compiled.assign(raised, None)
        return np.concatenate([[], *(np.ravel(constraint.expr.value) for constraint in constraints)])

    allowed = np.maximum(excesses(0.0), 0.0) + 1e-13 * size
    for rise in size * 2.0 ** np.arange(0, _MAX_DOUBLINGS, 4):
        if (broken := excesses(rise) > allowed).any():
            root: Any = brentq(lambda at: (excesses(at) - allowed)[broken].max(), 0.0, rise, xtol=1e-13 * size)
            return x[epigraph] + root
    return np.inf
