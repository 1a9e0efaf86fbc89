"""A CVXPY objective and constraints, with means and CVaRs in them, as a `Model`."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy import settings

from ...common.arrays import Array
from ...common.errors import InputError
from ..model import MAX_PIECES, ConicProgram, Model, RiskTerms
from .atoms import WorstCase, terms_in
from .checks import checked_parts, parameter_value, the_uncertain
from .operators import flat
from .parser import Parser
from .pieces import Expansion
from .program import ProgramCompiler
from .recourse_atom import Recourse

FEW_PIECES = 64
"""Beyond so many, a sum of maxima is searched sooner than it is written out."""


class CompiledProblem:
    """It compiles at once, or if some parameter has no value yet, at the first call of `model`."""

    def __init__(self, objective: Any, constraints: Iterable[Any] | None = ()) -> None:
        parts = checked_parts(objective, () if constraints is None else constraints)
        self.maximises = isinstance(objective, cp.Maximize)
        self.constraints: list[Any] = list(parts.values())[1:]
        self.variables: list[cp.Variable] = _in_order(each for part in parts.values() for each in part.variables())
        """The user's, in the order of their creation. Those inside terms are among them."""
        self.parameters: list[cp.Parameter] = _in_order(each for part in parts.values() for each in part.parameters())
        """Likewise, without the Uncertain."""

        places: dict[int, tuple[str, WorstCase]] = {}
        for place, part in parts.items():
            for term in terms_in(part):
                places.setdefault(id(term), (place, term))
        self._terms = [term for _, term in places.values()]
        self._term_names = _term_names(list(places.values()))
        uncertain = the_uncertain(self._terms)
        self.columns: int = uncertain.size
        self._parser = Parser(uncertain, [term.inner for term in self._terms])
        self.recourses = [each for block in self._parser.blocks if isinstance(each := block.expression, Recourse)]
        _require_separate_stages(self.variables, self.recourses)

        epigraphs = {id(term): term.epigraph for term in self._terms}
        cost, *self._copies = (_substituted(part, epigraphs) for part in parts.values())
        auxiliaries = [block.variable for block in self._parser.blocks if block.variable is not None]
        variables = _in_order([*self.variables, *epigraphs.values(), *auxiliaries])
        self._compiler = ProgramCompiler(cost, [*self._copies, *self._parser.constraints], variables)

        self._outer_parameters = _Watched(self._compiler.parameters())
        self._inner_parameters = _Watched(_in_order(each for term in self._terms for each in term.parameters()))
        self._has_features = any(not block.expression.variables() for block in self._parser.blocks[1:])
        self._model: Model | None = None
        self._max_pieces = FEW_PIECES
        if all(_has_value(parameter) for parameter in self.parameters):
            self.model(few_pieces=True)

    def model(self, few_pieces: bool = False) -> Model:
        """At the parameters' present values. Parts whose parameters are unchanged are the same objects as before.

        A sum of maxima is written out as pieces, or becomes a second stage: beyond `FEW_PIECES`, or else `MAX_PIECES`.
        """
        outer_changed, inner_changed = self._outer_parameters.changed(), self._inner_parameters.changed()
        last, self._model = self._model, None  # After an error, nothing is reused.
        columns = self._compiler.columns
        program = self._compiler.program() if last is None or outer_changed else last.program

        last_limit, self._max_pieces = self._max_pieces, FEW_PIECES if few_pieces else MAX_PIECES
        if last is None or self._compiler.columns is not columns or inner_changed:
            self._model = self._built(program)
            return self._model
        is_short = max(np.bincount(last.terms.term_of)) <= FEW_PIECES and not last.terms.stages
        limit_changed = self._max_pieces != last_limit and not is_short
        # The signs that make a piece concave in the sample follow from the bounds on x.
        signs_changed = self._has_features and not np.array_equal(program.bounds, last.program.bounds)
        self._model = self._built(program) if limit_changed or signs_changed else replace(last, program=program)
        return self._model

    def assign(self, x: Array | None, duals: Array | None) -> None:
        """Give the variables and the constraints their values, from the whole x and the duals of the rows of A.

        The value of a mean or a CVaR becomes that of its epigraph variable in this x.
        """
        for variable in [*self.variables, *(term.epigraph for term in self._terms)]:
            variable.save_value(None if x is None else self._compiler.value(variable, x))
        self.assign_second_stage(None)
        values = {} if duals is None else self._compiler.dual_values(duals)
        for constraint, copy in zip(self.constraints, self._copies, strict=True):
            if copy.id in values:
                constraint.save_dual_value(values[copy.id])
            else:
                for dual in constraint.dual_variables:
                    dual.save_value(None)

    def assign_second_stage(self, entries: Array | None) -> None:
        """Give the recourses' variables their values, from the entries that `recourse_names` names."""
        variables = [variable for each in self.recourses for variable in each.originals]
        if entries is not None and len(_in_order(variables)) < len(variables):
            raise InputError(
                "solve_recourse: two recourses share a variable, which can hold only one value. Use result.predict."
            )
        ends = np.cumsum([variable.size for variable in variables], dtype=int)
        for variable, end in zip(variables, ends, strict=True):
            variable.save_value(None if entries is None else entries[end - variable.size : end].reshape(variable.shape))

    def with_tight_auxiliaries(self, x: Array) -> Array:
        """The x at which the pieces have the values that the user wrote. It gives the variables their values.

        An auxiliary variable only bounds its function, so where its term is slack it overstates the pieces.
        """
        tight = x.copy()
        self.assign(x, None)
        for block in self._parser.blocks:
            if block.variable is not None and block.variable is not block.expression:
                columns = self._compiler.columns[block.variable.id]
                with np.errstate(all="ignore"):
                    values = flat(block.expression.value)
                tight[columns] = np.where(np.isfinite(values), values, x[columns])
        return tight

    def recourse_names(self) -> list[list[str]]:
        """For each recourse, those of its variables' entries."""
        variables = [each.originals for each in self.recourses]
        names = iter(_variable_names([variable for own in variables for variable in own], "y"))
        return [
            [name + index for each, name in zip(own, names, strict=False) for index in _indices(each)]
            for own in variables
        ]

    def _built(self, program: ConicProgram) -> Model:
        columns = self._compiler.columns
        expansion = Expansion(self._parser, columns, *program.bounds)
        pieces = expansion.pieces(self._max_pieces)
        tails = np.concatenate([term.tails() for term in self._terms])
        epigraphs = np.concatenate([columns[term.epigraph.id] for term in self._terms])
        terms = RiskTerms(pieces.coefficients, pieces.term_of, tails, epigraphs, pieces.nonlinear, pieces.stages)
        return Model(program, terms, *self._decision(), self._term_names, recourses=expansion.recourses())

    def _decision(self) -> tuple[Any, list[str]]:
        """The places in x of the variables' entries, row by row, and their names. Constant zeros have neither."""
        places, names = [], []
        for variable, name in zip(self.variables, _variable_names(self.variables), strict=True):
            for place, index in zip(self._compiler.columns[variable.id].tolist(), _indices(variable), strict=True):
                if place >= 0:
                    places.append(place)
                    names.append(name + index)
        return np.array(places, dtype=int), names


class _Watched:
    """Some parameters, and the values that they last had."""

    def __init__(self, parameters: list[cp.Parameter]) -> None:
        self._parameters = parameters
        self._values: list[bytes] = []

    def changed(self) -> bool:
        before, self._values = self._values, [parameter_value(parameter).tobytes() for parameter in self._parameters]
        return self._values != before


def _require_separate_stages(variables: list[cp.Variable], recourses: list[Recourse]) -> None:
    late = {variable.id for each in recourses for variable in each.originals}
    for variable in variables:
        if variable.id in late:
            raise InputError(
                f"{variable.name()} is a variable of a recourse, so it has a value for each sample, but it is also "
                "used outside that recourse. Move those costs and constraints into the recourse."
            )


def _has_value(parameter: cp.Parameter) -> bool:
    return (parameter.value_sparse if parameter.attributes["sparsity"] else parameter.value) is not None


def _in_order(leaves: Iterable[Any]) -> list[Any]:
    """Each once, in the order of their creation."""
    return [leaf for _, leaf in sorted({leaf.id: leaf for leaf in leaves}.items())]


def _substituted(part: Any, epigraphs: dict[int, cp.Variable]) -> Any:
    return part if next(terms_in(part), None) is None else part.tree_copy(epigraphs)


def _indices(expression: Any) -> list[str]:
    return [f"[{','.join(map(str, index))}]" if index else "" for index in np.ndindex(expression.shape)]


def _distinct(names: list[str]) -> list[str]:
    """The second use of a name becomes 'name#2', and so on."""
    uses: Counter[str] = Counter()
    distinct = []
    for name in names:
        uses[name] += 1
        distinct.append(name if uses[name] == 1 else f"{name}#{uses[name]}")
    return distinct


def _variable_names(variables: list[cp.Variable], letter: str = "x") -> list[str]:
    """CVXPY's default names differ from one process to the next, so they give way to x1, x2 and so on."""
    given = [
        None if variable.name() == f"{settings.VAR_PREFIX}{variable.id}" else variable.name() for variable in variables
    ]
    taken = set(given)
    spare = (name for number in range(1, len(variables) + 1) if (name := f"{letter}{number}") not in taken)
    return _distinct([name or next(spare) for name in given])


def _term_names(places: list[tuple[str, WorstCase]]) -> list[str]:
    names = []
    for place, term in places:
        has_level = term.kind == "cvar" and not term.alpha.parameters()
        levels = [f"({tail:g})" for tail in term.tails()] if has_level else [""] * term.size
        names += [f"{place}: {term.kind}{level}{index}" for level, index in zip(levels, _indices(term), strict=True)]
    return _distinct(names)
