"""From the form of a term to its second stage, without writing out any sum of maxima.

Each maximum in the term becomes a variable that is at least each of its options. That is exact wherever a positive
number multiplies it. The variables and the rows of each `recourse` join those. What is left of the term is affine in
the sample. It becomes a maximum of one option for each column, so that columns which nothing else couples stay apart.
"""

from typing import NamedTuple, NoReturn

import numpy as np
from scipy import sparse

from ...common.arrays import Array, Indices, Mask
from ...common.errors import InputError
from ..model import Sparse
from ..second_stage import SecondStage, StageProgram
from .atoms import SecondStageVariable, shortened
from .forms import Forms, monomial
from .parser import Block, Parser


class NotLinearError(InputError):
    """The term is no linear program. Without a `recourse` in it, it may still be a largest of pieces."""


class Rows(NamedTuple):
    """Each form is at most the maximum that has the symbol given. For symbol 0 it is at most zero, or equal to zero."""

    forms: Forms
    is_equation: Mask
    maxima: Indices


class Lifting:
    def __init__(self, parser: Parser, places: Indices, size: int) -> None:
        """`places` has for each symbol of the decision its entry of (x, 1), or -1 for a zero. `size` is that of x."""
        self._parser = parser
        self._places = places
        self._size = size
        self._columns = parser.uncertain.size
        blocks = parser.blocks
        self._block_of = np.repeat(np.arange(len(blocks)), [block.expression.size for block in blocks])
        """For each symbol but 0."""

    def rows_of(self, term: Forms) -> Rows:
        """All that the term's maxima and recourses require."""
        rows, is_equation, maxima = [Forms.of_numbers(np.empty(0))], [np.empty(0, dtype=bool)], [np.empty(0, dtype=int)]
        latest, seen = term, np.empty(0, dtype=int)
        while len(symbols := np.setdiff1d(self._nonlinear_symbols(latest), seen)):
            seen, count = np.append(seen, symbols), len(rows)
            owners = self._block_of[symbols - 1]
            for owner in np.unique(owners):
                block = self._parser.blocks[owner]
                if block.rows is not None:
                    rows.append(block.rows)
                    is_equation.append(block.is_equation)
                    maxima.append(np.zeros(len(block.rows), dtype=int))
                elif block.options is not None:
                    own, options = symbols[owners == owner], len(block.options) // block.expression.size
                    rows.append(
                        block.options.take(((own - block.first)[:, None] * options + np.arange(options)).ravel())
                    )
                    maxima.append(np.repeat(own, options))
                    is_equation.append(np.zeros(len(rows[-1]), dtype=bool))
            latest = Forms.stack([rows[0], *rows[count:]])
        return Rows(Forms.stack(rows), np.concatenate(is_equation), np.concatenate(maxima))

    def has_recourse(self, term: Forms) -> bool:
        symbols = self._nonlinear_symbols(Forms.stack([term, self.rows_of(term).forms]))
        return any(self._parser.blocks[owner].rows is not None for owner in np.unique(self._block_of[symbols - 1]))

    def stage(self, term: Forms, leading: Indices | None = None) -> SecondStage:
        """`term` has one entry. The symbols `leading` become the first variables."""
        rows, is_equation, maxima = self.rows_of(term)
        self._check(Forms.stack([term, rows]), np.append(False, is_equation))
        symbols = self._nonlinear_symbols(Forms.stack([term, rows]))
        symbols = symbols[[self._parser.blocks[owner].rows is None for owner in self._block_of[symbols - 1]]]
        if leading is not None:
            symbols = np.append(leading, np.setdiff1d(symbols, leading))

        cost, rest = self._split(term, symbols)
        on_y, coefficients = self._split(rows, symbols)
        options = np.flatnonzero(maxima)
        on_y -= self._split(
            Forms.of_nonzeros(len(rows), options, monomial(maxima[options], 0), np.ones(len(options))), symbols
        )[0]
        width = self._columns + 1
        features = np.flatnonzero(np.diff(rest.indptr))
        places = np.arange(len(features)) * width + features
        by_column = sparse.csr_array((np.ones(len(features)), (places, features)), (len(features) * width, width))

        W = sparse.block_diag([-on_y, sparse.eye_array(len(features))], format="csr")
        c = np.append(cost.toarray()[0], np.ones(len(features)))
        is_equation = np.append(is_equation, np.zeros(len(features), dtype=bool))
        coefficients = sparse.vstack([coefficients, by_column @ rest], format="csr")
        return _with_bounds(c, sparse.csr_array(W), is_equation, coefficients, self._columns)

    def _nonlinear_symbols(self, forms: Forms) -> Indices:
        of_sample = forms.nonzeros()[1]
        return np.unique(of_sample[of_sample > self._columns])

    def _check(self, forms: Forms, is_equation: Mask) -> None:
        require_finite(forms)
        entries, of_sample, of_decision, values = forms.nonzeros()
        is_nonlinear = of_sample > self._columns
        for symbol in of_sample[is_nonlinear & (of_decision != 0) & (of_decision != of_sample)][:1]:
            _refuse(self._parser.block_of(symbol), "is multiplied by a variable")
        falls = (values < 0) | is_equation[entries]
        owners = self._block_of[of_sample[is_nonlinear] - 1]
        for owner in np.unique(owners):
            block = self._parser.blocks[owner]
            if isinstance(block.expression, SecondStageVariable):
                continue
            if block.options is None and block.rows is None:
                _refuse(block, "is not piecewise linear")
            if falls[is_nonlinear][owners == owner].any():
                _refuse_concave(block)

    def _split(self, forms: Forms, symbols: Indices) -> tuple[Sparse, Sparse]:
        """The forms' coefficients of these symbols; and of the sample and the decision, as matrices M_k."""
        entries, of_sample, of_decision, values = forms.nonzeros()
        variable_of = np.full(self._parser.symbol_count, -1)
        variable_of[symbols] = np.arange(len(symbols))
        on_y = variable_of[of_sample] >= 0
        matrix = sparse.csr_array(
            (values[on_y], (entries[on_y], variable_of[of_sample[on_y]])), (len(forms), len(symbols))
        )
        width = self._columns + 1
        affine = (of_sample < width) & (self._places[of_decision] >= 0)
        rows = entries * width + (of_sample - 1) % width
        places = rows[affine], self._places[of_decision[affine]]
        return matrix, sparse.csr_array((values[affine], places), (len(forms) * width, self._size + 1))


def _with_bounds(c: Array, W: Sparse, is_equation: Mask, coefficients: Sparse, columns: int) -> SecondStage:
    """The stage in which a row that compares one variable with a number is a bound, unless such rows conflict."""
    width = columns + 1
    is_constant = np.zeros(coefficients.shape[1])
    is_constant[-1] = 1.0
    constants = (coefficients @ is_constant)[columns::width]
    counts = np.diff(coefficients.indptr).reshape(-1, width).sum(axis=1)
    rows = np.flatnonzero((np.diff(W.indptr) == 1) & (counts == (constants != 0)))
    variables, weights = W.indices[W.indptr[rows]], W.data[W.indptr[rows]]
    limits = constants[rows] / weights + 0.0

    lower, upper = np.full(len(c), -np.inf), np.full(len(c), np.inf)
    from_below, from_above = (weights > 0) | is_equation[rows], (weights < 0) | is_equation[rows]
    np.maximum.at(lower, variables[from_below], limits[from_below])
    np.minimum.at(upper, variables[from_above], limits[from_above])
    conflicts = lower > upper
    lower[conflicts], upper[conflicts] = -np.inf, np.inf

    kept = np.setdiff1d(np.arange(W.shape[0]), rows[~conflicts[variables]])
    coefficients = coefficients[(kept[:, None] * width + np.arange(width)).ravel()]
    return SecondStage(StageProgram(c, W[kept], is_equation[kept], lower, upper), coefficients, columns)


def require_finite(forms: Forms) -> None:
    if not np.isfinite(forms.matrix.data).all():
        raise InputError("A coefficient inside a mean or cvar overflows. Rescale the model's data.")


def require_bounded(block: Block, program: StageProgram) -> None:
    """A direction in which the cost falls without end is the same for every decision and sample."""
    from scipy.optimize import linprog

    cone, W = program.recession(), program.W
    if program.is_sum_of_maxima or not (np.isinf(np.where(cone.c > 0, cone.lower, cone.upper)) & (cone.c != 0)).any():
        return
    equations, others = W[program.is_equation], W[~program.is_equation]
    c = cone.c / np.abs(cone.c[cone.c != 0]).min()
    A, b = sparse.vstack([-others, -sparse.csr_array(c[None])]), np.append(np.zeros(others.shape[0]), 1.0)
    found = linprog(c, A, b, equations, np.zeros(equations.shape[0]), np.column_stack([cone.lower, cone.upper]))
    if found.status == 0 and found.fun < -0.5:
        copies = block.expression.copies
        names = np.repeat([copy.name() for copy in copies], [copy.size for copy in copies])
        falling = names[np.argmin((c * found.x)[: len(names)])]
        raise InputError(
            f"{shortened(block.written)} is unbounded: wherever it is feasible, its objective improves without end as "
            f"{falling} changes. Add the constraint or the nonneg=True that is missing."
        )


def _refuse(block: Block, finding: str) -> NoReturn:
    raise NotLinearError(
        f"{shortened(block.written)} {finding}, but a term with a recourse in it must be a linear program. "
        "Give that part a mean or cvar of its own, or compute it as a further column of the samples."
    )


def _refuse_concave(block: Block) -> NoReturn:
    if block.rows is not None:
        raise NotLinearError(
            f"{shortened(block.written)} makes a mean or cvar concave. A recourse with cp.Minimize can only be added, "
            "and one with cp.Maximize subtracted. For the lowest mean of a profit, write -mean(-profit)."
        )
    raise NotLinearError(
        f"{shortened(block.written)} is not convex where it stands, so its term is no linear program. A maximum, abs "
        "or pos can only be added to a cost or bounded from above, and a minimum the other way round."
    )
