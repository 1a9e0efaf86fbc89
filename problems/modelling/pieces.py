"""From the forms of the terms' entries to their pieces.

Where c >= 0 at every feasible x,

    rest + c * max_j option_j  =  max_j (rest + c * option_j).

That is applied to the outermost maximum of every piece until none is left. Maxima whose two options differ by the same
form, such as pos(g) and neg(g), choose together. Each piece must then be concave in the sample, and must not fall as an
auxiliary variable moves away from the function that it bounds.

A term with a recourse, or with a sum of maxima that has too many pieces, goes to `lifting` and gets a second stage.
"""

from typing import NamedTuple, NoReturn

import cvxpy as cp
import numpy as np
from scipy import sparse

from ...common.arrays import Array, Indices
from ...common.errors import InputError
from ...common.matrices import eye
from ..model import MAX_PIECES, Sparse
from ..second_stage import SecondStage
from .atoms import shortened
from .features import ConcaveFeatures, Feature, with_variable_sample
from .forms import Forms, ranges
from .lifting import Lifting, NotLinearError, require_bounded, require_finite
from .parser import Block, Parser


class Pieces(NamedTuple):
    """As in `RiskTerms`."""

    coefficients: Sparse
    term_of: Indices
    nonlinear: ConcaveFeatures | None
    stages: dict[int, SecondStage]


class _Multipliers(NamedTuple):
    """The pairs of a piece and a nonlinear symbol of the sample in it, and the range of what multiplies the symbol."""

    pieces: Indices
    symbols: Indices
    lower: Array
    upper: Array


class _Maxima:
    """The options of all the maxima, by symbol. Symbol 0 has one, and serves the pieces that are complete."""

    def __init__(self, parser: Parser) -> None:
        self.counts = np.zeros(parser.symbol_count, dtype=int)
        self.counts[0] = 1
        parts = [Forms.of_numbers(np.zeros(1))]
        for block in parser.blocks:
            if block.options is not None:
                self.counts[block.symbols] = len(block.options) // block.expression.size
                parts.append(block.options)
        self.firsts = np.cumsum(self.counts) - self.counts
        self.options = Forms.stack(parts)
        self.groups = np.arange(parser.symbol_count)
        """The maxima of a group are all attained by their first options, or all by their second."""
        if len(pairs := np.flatnonzero(self.counts == 2)) > 1:
            self._group_by_difference(pairs)

    def _group_by_difference(self, symbols: Indices) -> None:
        """Each has two options. They are swapped if need be, so that their difference begins with a plus sign."""
        firsts = self.firsts[symbols]
        matrix = self.options.matrix
        differences = (matrix[firsts] - matrix[firsts + 1]).sorted_indices()
        signs = np.sign(np.append(differences.data, 1.0)[differences.indptr[:-1]])
        differences.data *= np.repeat(signs, np.diff(differences.indptr))
        self.groups[symbols] = symbols[Forms(differences, self.options.monomials).first_equals(np.zeros_like(symbols))]
        order = np.arange(len(self.options))
        order[firsts] += signs < 0
        order[firsts + 1] -= signs < 0
        self.options = self.options.take(order)


class Expansion:
    def __init__(self, parser: Parser, columns: dict[int, Indices], lower: Array, upper: Array) -> None:
        """`columns` has each variable's entries of x by its id, and -1 for a zero. The bounds are those of x."""
        self._parser = parser
        self._size = len(lower)
        self._first_nonlinear = 1 + parser.uncertain.size

        # A factor of the decision that is no variable counts as the last entry of (x, 1).
        self._columns = np.full(parser.symbol_count, self._size)
        for block in parser.blocks:
            if block.variable is not None:
                self._columns[block.symbols] = columns[block.variable.id]
        self._lower = np.append(lower, [1.0, 0.0])[self._columns]
        self._upper = np.append(upper, [1.0, 0.0])[self._columns]
        self._terms = parser.forms()
        self._lifting = Lifting(parser, self._columns, self._size)

    def recourses(self) -> list[SecondStage]:
        """Each on its own. Its first variables are the entries of the user's."""
        symbols = {id(block.expression): block.symbols for block in self._parser.blocks}
        stages = []
        for block in self._parser.blocks:
            if block.value is not None:
                leading = np.concatenate([symbols[id(copy)] for copy in block.expression.copies])
                stages.append(self._lifting.stage(block.value, leading))
                require_bounded(block, stages[-1].program)
        return stages

    def pieces(self, max_pieces: int) -> Pieces:
        """A sum of maxima is written out if that gives at most `max_pieces`, or if it is no linear program."""
        stages = {}
        if any(block.rows is not None for block in self._parser.blocks):
            terms = [term for term in range(len(self._terms)) if self._lifting.has_recourse(self._term(term))]
            stages = {term: self._stage(term) for term in terms}
        forms, term_of = self._expanded(stages, max_pieces)
        require_finite(forms)
        distinct = np.flatnonzero(forms.first_equals(term_of) == np.arange(len(forms)))
        forms, term_of = forms.take(distinct), term_of[distinct]
        self._check_auxiliaries(forms)
        return Pieces(*self._assembled(forms, term_of, self._features(forms)), dict(sorted(stages.items())))

    def _term(self, term: int) -> Forms:
        return self._terms.take(np.array([term]))

    def _stage(self, term: int) -> SecondStage:
        form = self._term(term)
        stage = self._lifting.stage(form)
        rows, is_equation, _ = self._lifting.rows_of(form)
        mirrored = rows.mapped(-eye(len(rows))[is_equation])
        self._check_auxiliaries(Forms.stack([form, rows, mirrored]))
        return stage

    def _multipliers(self, forms: Forms) -> _Multipliers:
        """Sorted by piece, and then by symbol."""
        nonlinear = np.flatnonzero(forms.factors()[0] >= self._first_nonlinear)
        part = Forms(forms.matrix[:, nonlinear], forms.monomials[nonlinear])
        pieces, symbols, factors, values = part.nonzeros()
        pairs, pair_of = np.unique(pieces * self._parser.symbol_count + symbols, return_inverse=True)
        ends = values * self._lower[factors], values * self._upper[factors]
        lower = np.bincount(pair_of, np.minimum(*ends), len(pairs)).astype(float)
        upper = np.bincount(pair_of, np.maximum(*ends), len(pairs)).astype(float)
        return _Multipliers(*np.divmod(pairs, self._parser.symbol_count), lower, upper)

    def _expanded(self, stages: dict[int, SecondStage], max_pieces: int) -> tuple[Forms, Indices]:
        """The pieces, and the term of each. It adds to the `stages`, and their terms have the one piece zero."""
        term_count, symbol_count = len(self._terms), self._parser.symbol_count
        forms, term_of = _without(stages, self._terms, np.arange(term_count))
        if all(block.options is None for block in self._parser.blocks):
            return forms, term_of
        maxima = _Maxima(self._parser)
        written = np.zeros(term_count)  # How many options each term has as the user wrote it
        limits = np.full(term_count, max_pieces)
        while True:
            found = self._multipliers(forms)
            ready = (maxima.counts[found.symbols] > 0) & (found.lower >= 0)
            if not ready.any():
                return forms, term_of
            pieces, symbols = found.pieces[ready], found.symbols[ready]
            outermost = np.zeros(len(forms), dtype=int)
            np.maximum.at(outermost, pieces, symbols)

            in_terms, expanded = np.divmod(np.unique(term_of * symbol_count + outermost), symbol_count)
            options = written + np.bincount(in_terms, maxima.counts[expanded], term_count)
            too_many = np.bincount(term_of, maxima.counts[outermost]) > np.maximum(limits, 2 * options)
            for term in np.flatnonzero(too_many).tolist():
                try:
                    stages[term] = self._stage(term)
                except NotLinearError:
                    if limits[term] == MAX_PIECES:
                        _refuse_sum(self._parser.block_of(outermost[term_of == term].max()))
                    limits[term] = MAX_PIECES
            if too_many.any():
                forms, term_of = _without(stages, forms, term_of)
                continue
            written = options

            together = maxima.groups[symbols] == maxima.groups[outermost[pieces]]
            parents, choices = ranges(np.zeros(len(forms), dtype=int), maxima.counts[outermost])
            forms, term_of = forms.take(parents), term_of[parents]
            children, of_sample, _, _ = forms.nonzeros()
            replaced = np.isin(
                parents[children] * symbol_count + of_sample, (pieces * symbol_count + symbols)[together]
            )
            chosen = maxima.firsts[of_sample[replaced]] + choices[children[replaced]]
            forms = forms.substituted(replaced, maxima.options.take(chosen))

    def _check_auxiliaries(self, forms: Forms) -> None:
        curvatures = np.zeros(self._parser.symbol_count, dtype=int)
        for block in self._parser.blocks:
            if block.variable is not None:
                curvatures[block.symbols] = int(block.expression.is_convex()) - int(block.expression.is_concave())
        if not curvatures.any():
            return
        _, of_sample, of_decision, values = forms.nonzeros()
        signs = curvatures[of_decision]
        for symbol in of_decision[(signs != 0) & (of_sample != 0)][:1]:
            raise InputError(
                f"{shortened(self._parser.block_of(symbol).written)} is multiplied by the sample, which may have "
                "either sign, so the product is not convex. If that factor is never negative on the support, bound the "
                "function by a new variable in the constraints, and multiply the sample by that."
            )
        for symbol in of_decision[signs * values < 0][:1]:
            raise InputError(
                f"{shortened(self._parser.block_of(symbol).written)} makes a mean or cvar concave in the variables. "
                "Inside them, a convex function can only be added, and a concave one subtracted."
            )

    def _features(self, forms: Forms) -> list[tuple[Indices, Feature]]:
        """The nonlinear symbols that are left, in blocks, each with the sign that makes it concave."""
        found = self._multipliers(forms)
        features = []
        for block in self._parser.blocks:
            own = (found.symbols >= block.first) & (found.symbols < block.first + block.expression.size)
            if not own.any():
                continue
            if block.expression.variables():
                _refuse_minimum(block)
            function = with_variable_sample(block.expression, cp.Variable(self._parser.uncertain.size))
            if function.is_concave() and (function.is_convex() or (found.lower[own] >= 0).all()):
                sign = 0 if function.is_convex() else 1
            elif function.is_convex() and (found.upper[own] <= 0).all():
                sign = -1
            else:
                _refuse_convex(block, sign_is_known=bool(((found.lower >= 0) | (found.upper <= 0))[own].all()))
            symbols = np.unique(found.symbols[own])
            features.append((symbols, Feature(function, symbols - block.first, sign, shortened(block.written))))
        return features

    def _assembled(
        self, forms: Forms, term_of: Indices, features: list[tuple[Indices, Feature]]
    ) -> tuple[Sparse, Indices, ConcaveFeatures | None]:
        order = np.concatenate([np.arange(1, self._first_nonlinear), *(symbols for symbols, _ in features), [0]])
        places = np.zeros(self._parser.symbol_count, dtype=int)
        places[order] = np.arange(len(order))

        pieces, of_sample, of_decision, values = forms.nonzeros()
        columns = self._columns[of_decision]
        kept = columns >= 0
        rows = pieces * len(order) + places[of_sample]
        shape = (len(forms) * len(order), self._size + 1)
        coefficients = sparse.csr_array((values[kept], (rows[kept], columns[kept])), shape)
        return coefficients, term_of, ConcaveFeatures([each for _, each in features]) if features else None


def _without(stages: dict[int, SecondStage], forms: Forms, term_of: Indices) -> tuple[Forms, Indices]:
    """With one piece, which is zero, for each term that has a second stage."""
    if not stages:
        return forms, term_of
    is_lifted = np.isin(term_of, list(stages))
    kept = np.flatnonzero(~is_lifted | (np.diff(term_of, prepend=-1) > 0))
    pieces = np.where(is_lifted[kept], len(forms), kept)
    return Forms.stack([forms, Forms.of_numbers(np.zeros(1))]).take(pieces), term_of[kept]


def _refuse_sum(block: Block) -> NoReturn:
    raise InputError(
        f"{shortened(block.written)} is in a sum of maxima, which written out has more than {MAX_PIECES:,} pieces. "
        "That is a limit only if a variable multiplies a maximum, or a part is concave in the sample. "
        "Give each maximum a term of its own, as in cp.sum(mean(cp.pos(g))). Each then takes its own worst case, "
        "which is safe but more cautious."
    )


def _refuse_minimum(block: Block) -> NoReturn:
    raise InputError(
        f"{shortened(block.written)} makes a mean or cvar a minimum of pieces, which is not convex in the variables. "
        "Inside them, a maximum, abs or pos can only be added, and a minimum subtracted. "
        "For a profit such as cp.minimum(x, demand), write -mean(-profit)."
    )


def _refuse_convex(block: Block, sign_is_known: bool) -> NoReturn:
    if sign_is_known:
        raise InputError(
            f"{shortened(block.written)} makes a mean or cvar nonlinear and not concave in the sample, so its "
            "worst case cannot be found. Write it with cp.abs, cp.pos or cp.maximum, or compute it as a further column "
            "of the samples."
        )
    raise InputError(
        f"{shortened(block.written)} is multiplied by variables that may have either sign, so the product may not be "
        "concave in the sample. Declare them with nonneg=True, or bound them in the constraints."
    )
