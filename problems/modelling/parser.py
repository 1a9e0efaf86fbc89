"""The expressions inside the risk terms, as `Forms`.

Linear atoms and products act on the forms of their arguments. The entries of anything else become new symbols:

    the sample, and the variables
    a nonlinear function of the variables alone     an auxiliary variable, which bounds it in the program
    a maximum                                       with the forms of its options, for `pieces` to expand
    another function of the sample alone            a feature
    a recourse's variables                          for `lifting`
    a recourse                                      its cost, plus a symbol that is zero and holds its rows

The tree is read once, into steps. New values of the parameters repeat only the steps that depend on them.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import combinations
from typing import Any, NamedTuple, NoReturn

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.affine_atom import AffAtom
from cvxpy.atoms.affine.binary_operators import DivExpression
from cvxpy.atoms.pnorm import Pnorm
from scipy import sparse

from ...common.arrays import Indices, Mask
from ...common.errors import InputError
from ..model import MAX_PIECES
from . import operators
from .atoms import SecondStageVariable, Uncertain, is_second_stage, shortened, uncertains_in
from .features import as_quad_form, with_variable_sample
from .forms import Forms, monomial
from .recourse_atom import Recourse


@dataclass
class Block:
    """The symbols for the entries of one expression, row by row."""

    first: int
    expression: Any
    written: Any
    """What the user wrote, for messages."""
    variable: cp.Variable | None = None
    """The variable that stands for it in the program, if it does not depend on the sample."""
    options: Forms | None = None
    """For a maximum: those of its first entry, then as many for its second, and so on."""
    rows: Forms | None = None
    """For a recourse: its constraints, each at most zero unless it `is_equation`."""
    is_equation: Mask = field(default_factory=lambda: np.empty(0, dtype=bool))
    value: Forms | None = None
    """For a recourse: the form that stands for it."""

    @property
    def symbols(self) -> Indices:
        return self.first + np.arange(self.expression.size)


class _Step(NamedTuple):
    compute: Callable[..., Any]
    """From the values of some earlier steps to `Forms`, or for a constant to its value."""
    inputs: list[int]
    has_parameters: bool


class Parser:
    def __init__(self, uncertain: Uncertain, expressions: list[Any]) -> None:
        self.uncertain = uncertain
        self.blocks: list[Block] = []
        """The sample comes first, and a maximum after all that its options hold."""
        self.constraints: list[Any] = []
        """Those that tie the auxiliary variables to the functions that they stand for."""
        self._steps: list[_Step] = []
        self._values: dict[int, Any] = {}
        self._seen: dict[int, tuple[Any, int]] = {}  # It keeps each node alive, so that no other takes its id.
        self._visit(uncertain)
        self._roots = [self._visit(expression) for expression in expressions]

    @property
    def symbol_count(self) -> int:
        return self.blocks[-1].first + self.blocks[-1].expression.size if self.blocks else 1

    def block_of(self, symbol: int) -> Block:
        return next(block for block in reversed(self.blocks) if block.first <= symbol)

    def forms(self) -> Forms:
        """The entries of all the expressions, at the parameters' present values."""
        for index, step in enumerate(self._steps):
            if step.has_parameters or index not in self._values:
                self._values[index] = step.compute(*(self._values[each] for each in step.inputs))
        return _stacked(*(self._values[root] for root in self._roots))

    def _visit(self, node: Any, written: Any = None) -> int:
        """The number of the step that gives the node's value."""
        if id(node) not in self._seen:
            self._seen[id(node)] = node, self._read(node, node if written is None else written)
        return self._seen[id(node)][1]

    def _add_step(self, compute: Callable[..., Any], arguments: list[Any], written: Any = None) -> int:
        inputs = [self._visit(argument, written) for argument in arguments]
        self._steps.append(_Step(compute, inputs, any(self._steps[each].has_parameters for each in inputs)))
        return len(self._steps) - 1

    def _add_block(self, node: Any, written: Any, variable: cp.Variable | None = None) -> tuple[Block, Forms]:
        """A symbol that depends on both the sample and the decision is both factors of its monomial."""
        block = Block(self.symbol_count, node, written, variable)
        self.blocks.append(block)
        monomials = monomial(block.symbols * (variable is None), block.symbols * bool(node.variables()))
        return block, Forms.of_monomials(monomials)

    def _add_symbols(self, node: Any, written: Any, variable: cp.Variable | None = None) -> int:
        _, forms = self._add_block(node, written, variable)
        return self._add_step(lambda: forms, [])

    def _read(self, node: Any, written: Any) -> int:
        has_variables, has_sample = bool(node.variables()), bool(uncertains_in(node)) or is_second_stage(node)
        if node.is_complex():
            raise InputError(f"{shortened(node)} is complex. Write its real and imaginary parts separately.")
        if not node.size or not (has_variables or has_sample):
            self._steps.append(_Step(lambda: _constant(node), [], bool(node.parameters())))
            return len(self._steps) - 1
        if isinstance(node, SecondStageVariable | Uncertain):
            return self._add_symbols(node, node)
        if isinstance(node, cp.Variable):
            return self._add_symbols(node, node, node)
        if isinstance(node, Recourse):
            return self._read_recourse(node)

        is_linear = isinstance(node, AffAtom)
        if not has_sample and (not is_linear or (node.size == 1 and node.is_convex() != node.is_concave())):
            return self._read_auxiliary(node)
        if not has_variables and as_quad_form(node) is not None:
            return self._read_feature(node)
        if isinstance(node, operators.PRODUCTS):
            return self._read_product(node)
        if is_linear:
            operator = operators.linear_operator(node)
            source = None if written is node else written
            return self._add_step(lambda *values: _stacked(*values).mapped(operator), node.args, source)
        if isinstance(node, cp.maximum | cp.max):
            return self._read_maximum(node, written)
        if (rewritten := _as_maxima(node)) is not None:
            return self._visit(rewritten, written)
        if has_variables:
            _refuse_nonlinear(node)
        return self._read_feature(node)

    def _read_auxiliary(self, node: Any) -> int:
        if not node.is_dcp():
            raise InputError(
                f"{shortened(node)} is neither convex nor concave by CVXPY's rules. Use atoms that follow them."
            )
        variable = cp.Variable(node.shape)
        if node.is_affine():
            self.constraints.append(node == variable)
        else:
            self.constraints.append(node <= variable if node.is_convex() else node >= variable)
        return self._add_symbols(node, node, variable)

    def _read_feature(self, node: Any) -> int:
        if not with_variable_sample(node, cp.Variable(self.uncertain.size)).is_dcp():
            raise InputError(
                f"{shortened(node)} is not concave in the sample by CVXPY's rules. Write it with atoms that follow "
                "them, or compute it as a further column of the samples."
            )
        return self._add_symbols(node, node)

    def _read_maximum(self, node: Any, written: Any) -> int:
        for argument in node.args:
            self._visit(argument)
        block, forms = self._add_block(node, written)
        entries = operators.operands(node) if isinstance(node, cp.maximum) else operators.reduced(node)

        def set_options(*values: Any) -> Forms:
            block.options = _stacked(*values).take(entries.ravel())
            return forms

        return self._add_step(set_options, node.args)

    def _read_recourse(self, node: Recourse) -> int:
        arguments = [node.cost, *node.rows]
        for argument in [*node.copies, *arguments]:
            self._visit(argument)
        block, marker = self._add_block(node, node)
        block.is_equation = np.repeat(np.array(node.is_equation, dtype=bool), [row.size for row in node.rows])

        def set_rows(cost: Any, *rows: Any) -> Forms:
            block.rows = _stacked(np.empty(0), *rows)
            block.value = _stacked(cost, marker).mapped(sparse.csr_array(np.ones((1, 2))))
            return block.value

        return self._add_step(set_rows, arguments)

    def _read_product(self, node: Any) -> int:
        _check_product(node)
        is_fixed = [not (argument.variables() or uncertains_in(argument)) for argument in node.args]
        if any(is_fixed):
            fixed = is_fixed.index(True)
            if isinstance(node, DivExpression):
                return self._add_step(lambda left, right: _quotient(node, left, right), node.args)
            return self._add_step(
                lambda *values: _stacked(values[1 - fixed]).mapped(
                    operators.product_operator(node, fixed, values[fixed])
                ),
                node.args,
            )
        entries, lefts, rights = operators.product_pairs(node)
        total = sparse.csr_array((np.ones(len(entries)), (entries, np.arange(len(entries)))), (node.size, len(entries)))
        return self._add_step(lambda left, right: (left.take(lefts) * right.take(rights)).mapped(total), node.args)


def _constant(node: Any) -> Any:
    with np.errstate(all="ignore"):
        value = node.value if node.size else np.empty(node.shape)
    value: Any = value if sparse.issparse(value) else np.asarray(value, dtype=float)
    if not np.isfinite(value.tocoo().data if sparse.issparse(value) else value).all():
        raise InputError(f"{shortened(node)}, inside a mean or cvar, holds NaN or an infinity. Give finite numbers.")
    return value


def _stacked(*values: Any) -> Forms:
    return Forms.stack([each if isinstance(each, Forms) else Forms.of_numbers(operators.flat(each)) for each in values])


def _quotient(node: Any, numerator: Forms, denominator: Any) -> Forms:
    if not operators.flat(denominator).all():
        raise InputError(f"{shortened(node)} divides by zero.")
    return numerator.mapped(operators.product_operator(node, 1, denominator))


def _check_product(node: Any) -> None:
    left, right = node.args
    if isinstance(node, DivExpression) and (right.variables() or uncertains_in(right)):
        raise InputError(
            f"{shortened(node)} divides by a variable or by the sample. Multiply by cp.inv_pos of it, if that is "
            "positive; or for the sample, put its reciprocal in the table."
        )
    if (is_second_stage(left) and uncertains_in(right)) or (is_second_stage(right) and uncertains_in(left)):
        raise InputError(
            f"{shortened(node)} multiplies a second-stage variable by the sample. Uncertain costs and coefficients of "
            "a recourse are not supported: the sample may stand only in terms without its variables. Fix that factor "
            "at a number, such as its mean."
        )
    if left.variables() and right.variables():
        raise InputError(
            f"{shortened(node)} multiplies variables together, so it is not convex by CVXPY's rules. "
            "For a square of the variables write cp.square or cp.quad_form."
        )
    if uncertains_in(left) and uncertains_in(right):
        raise InputError(
            f"{shortened(node)} multiplies the sample by itself. Put the product in the table as a further column; or "
            "if it is concave, write it as -cp.square, -cp.sum_squares or -cp.quad_form."
        )


def _refuse_nonlinear(node: Any) -> NoReturn:
    if is_second_stage(node):
        raise InputError(
            f"{shortened(node)} is nonlinear in a second stage, which must be a linear program. Write a "
            "piecewise-linear function, as with cp.abs, cp.pos or cp.maximum."
        )
    raise InputError(
        f"{shortened(node)} is a nonlinear function of both the variables and the sample. Inside mean and cvar, they "
        "can meet only in sums, products and maxima. Write a piecewise-linear function, as with cp.abs, cp.pos, "
        "cp.maximum or cp.norm_inf. A linear model's squared, Huber or logistic loss is built in: see problem.loss."
    )


def _as_maxima(node: Any) -> Any:
    """A piecewise-linear atom in terms of `maximum` and `max`. None for any other."""
    argument = node.args[0]
    along = {"axis": getattr(node, "axis", None), "keepdims": getattr(node, "keepdims", False)}
    if isinstance(node, cp.abs):
        if argument.is_nonneg() or argument.is_nonpos():
            return argument if argument.is_nonneg() else -argument
        return cp.maximum(argument, -argument)
    if isinstance(node, cp.minimum):
        return -cp.maximum(*(-each for each in node.args))
    if isinstance(node, cp.min):
        return -cp.max(-argument, **along)
    if isinstance(node, cp.norm_inf):
        return cp.max(cp.abs(argument), **along)
    if isinstance(node, cp.norm1) or (isinstance(node, Pnorm) and node.p >= 1 and argument.size == node.size):
        return cp.sum(cp.abs(argument), **along)
    if isinstance(node, cp.cummax) and argument.ndim == 1:
        return cp.hstack([cp.max(argument[: end + 1], keepdims=True) for end in range(argument.size)])
    if isinstance(node, cp.sum_largest) and node.size == 1 and float(node.k).is_integer():
        count = min(int(node.k), argument.size)
        if math.comb(argument.size, count) <= MAX_PIECES:
            subsets = np.array(list(combinations(range(argument.size), count)))
            return cp.max(operators.summing(subsets, argument.size) @ cp.vec(argument, order="C"))
    return None
