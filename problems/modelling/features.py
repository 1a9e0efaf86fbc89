"""Concave and convex functions of the sample alone, applied to many points at once.

The user writes each for one sample. It is rebuilt for a matrix with a point in each row, by atoms that work on all the
rows together where there are such, and otherwise row by row.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce
from operator import add
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.affine_atom import AffAtom
from cvxpy.atoms.affine.binary_operators import MulExpression
from cvxpy.atoms.affine.transpose import transpose
from cvxpy.atoms.elementwise.elementwise import Elementwise
from cvxpy.atoms.pnorm import Pnorm
from cvxpy.atoms.quad_form import QuadForm

from ...common.arrays import Array, Indices
from ...common.errors import InputError
from ..losses.custom import CustomLoss
from ..losses.loss import Loss
from ..sets import Polytope
from . import operators
from .atoms import Uncertain, uncertains_in

RowFunction = Callable[[Any], Any]
"""From a CVXPY matrix with a point in each row, to one with the function's entries in each row."""


def as_quad_form(node: Any) -> tuple[Any, Any] | None:
    """The v and P of  v' P v.  CVXPY writes `quad_form` as such a product where v is a parameter."""
    if type(node) is not MulExpression or type(node.args[0]) is not MulExpression or node.size != 1:
        return None
    (row, matrix), vector = node.args[0].args, node.args[1]
    while row is not vector and isinstance(row, transpose | cp.conj):
        row = row.args[0]
    return (vector, matrix) if row is vector and not uncertains_in(matrix) else None


def with_variable_sample(node: Any, sample: cp.Variable) -> Any:
    """A function of the sample as one of this variable. Parameters that have values are replaced by them."""
    if isinstance(node, Uncertain):
        return sample
    if not uncertains_in(node):
        return node if node.value is None else cp.Constant(node.value)
    if (parts := as_quad_form(node)) is not None:
        vector, matrix = (with_variable_sample(part, sample) for part in parts)
        return cp.reshape(QuadForm(vector, _symmetric(matrix)), node.shape, order="C")
    return node.copy([with_variable_sample(argument, sample) for argument in node.args])


def _symmetric(matrix: Any) -> Any:
    if matrix.value is None:
        return (matrix + matrix.T) / 2
    values = operators.flat(matrix.value).reshape(matrix.shape)
    return cp.Constant((values + values.T) / 2)


@dataclass(frozen=True)
class Feature:
    function: Any
    """An expression in one variable, which stands for the sample."""
    entries: Indices
    """Those of its entries that the pieces use."""
    sign: int
    """That of its coefficients: 1 if it is concave, -1 if it is convex, and 0 if it is affine and any will do."""
    text: str


class ConcaveFeatures:
    """A model's `NonlinearFeatures`."""

    def __init__(self, features: list[Feature]) -> None:
        self._features = features
        self._functions = [_by_rows(feature.function) for feature in features]
        self._ends = np.cumsum([len(feature.entries) for feature in features])

    def __call__(self, points: Array) -> Array:
        if not len(points):
            return np.empty((0, self._ends[-1]))
        columns = []
        for feature, function in zip(self._features, self._functions, strict=True):
            with np.errstate(all="ignore"):
                values = np.reshape(function(cp.Constant(points)).value, (len(points), -1))[:, feature.entries]
            if not np.isfinite(values).all():
                raise InputError(
                    f"{feature.text} has no finite value at some samples. Shift its argument, or leave those rows out."
                )
            columns.append(values)
        return np.hstack(columns)

    def loss(self, forms: Array) -> Loss:
        columns = forms.shape[1] - self._ends[-1] - 1
        # Only rounding, or an x that is not feasible, gives a coefficient the wrong sign. It then counts as zero.
        blocks = np.split(forms[:, columns:-1], self._ends[:-1], axis=1)
        weights = [
            np.where(each.sign * block < 0, 0.0, block) for each, block in zip(self._features, blocks, strict=True)
        ]

        def pieces(_: Any, points: Any) -> list[Any]:
            points = points if isinstance(points, cp.Expression) else cp.Constant(points)
            totals = [points @ form[:columns] + form[-1] for form in forms]
            for feature, function, block in zip(self._features, self._functions, weights, strict=True):
                if not block.any():
                    continue
                values = function(points)
                for piece in np.flatnonzero(block.any(axis=1)):
                    used = np.flatnonzero(block[piece])
                    totals[piece] += _columns(values, feature.entries[used]) @ block[piece, used]
            return totals

        return CustomLoss(pieces, Polytope.box(np.zeros(1), np.zeros(1)), columns)


def _columns(matrix: Any, entries: Indices) -> Any:
    return matrix if np.array_equal(entries, np.arange(matrix.shape[1])) else matrix[:, entries]


def _by_rows(node: Any) -> RowFunction:
    if isinstance(node, cp.Variable):
        return lambda points: points
    if not node.variables():
        value = operators.flat(node.value)
        return lambda points: cp.Constant(np.tile(value, (points.shape[0], 1)))
    if isinstance(node, AffAtom):
        return _linear_by_rows(node)

    arguments = [_by_rows(argument) for argument in node.args]
    if isinstance(node, Elementwise):
        read = list(zip(arguments, [operators.broadcast(argument, node) for argument in node.args], strict=True))
        return lambda points: node.copy([_columns(argument(points), entries) for argument, entries in read])
    if (reduction := _row_reduction(node)) is not None:
        entries = operators.reduced(node)

        def reduced(points: Any) -> Any:
            count = points.shape[0]
            groups = _columns(arguments[0](points), entries.ravel())
            groups = cp.reshape(groups, (count * node.size, entries.shape[1]), order="C")
            return cp.reshape(reduction(groups), (count, node.size), order="C")

        return reduced

    def one_by_one(points: Any) -> Any:
        matrices = [argument(points) for argument in arguments]
        rows = []
        for row in range(points.shape[0]):
            values = [
                cp.reshape(matrix[row], each.shape, order="C") if each.variables() else each
                for matrix, each in zip(matrices, node.args, strict=True)
            ]
            rows.append(cp.reshape(node.copy(values), (1, node.size), order="C"))
        return cp.vstack(rows)

    return one_by_one


def _linear_by_rows(node: Any) -> RowFunction:
    """Each argument has a matrix of its own, so that CVXPY's rules still see its sign and its curvature."""
    if isinstance(node, operators.PRODUCTS):
        fixed = 1 if node.args[0].variables() else 0
        parts = [(node.args[1 - fixed], operators.product_operator(node, fixed, node.args[fixed].value))]
    else:
        operator = operators.linear_operator(node)
        ends = np.cumsum([argument.size for argument in node.args])
        parts = [(each, operator[:, end - each.size : end]) for each, end in zip(node.args, ends, strict=True)]
    maps = [(_by_rows(argument), cp.Constant(matrix.T.tocsc())) for argument, matrix in parts]
    return lambda points: reduce(add, (argument(points) @ matrix for argument, matrix in maps))


def _row_reduction(node: Any) -> RowFunction | None:
    """The atom as a function of each row of a matrix, if CVXPY can write that in one expression."""
    if isinstance(node, cp.max | cp.min | cp.log_sum_exp):
        return lambda rows: type(node)(rows, axis=1)
    if isinstance(node, cp.norm1):
        return lambda rows: cp.sum(cp.abs(rows), axis=1)
    if isinstance(node, cp.norm_inf):
        return lambda rows: cp.max(cp.abs(rows), axis=1)
    if isinstance(node, Pnorm) and node.p == 2:
        return lambda rows: cp.norm(rows, 2, axis=1)
    if isinstance(node, cp.quad_over_lin) and not node.args[1].variables():
        return lambda rows: cp.sum(cp.square(rows), axis=1) / operators.flat(node.args[1].value)[0]
    if isinstance(node, QuadForm):
        eigenvalues, axes = np.linalg.eigh(operators.flat(node.args[1].value).reshape(node.args[1].shape))
        weights = np.maximum(eigenvalues, 0.0) if node.is_atom_convex() else np.minimum(eigenvalues, 0.0)
        return lambda rows: cp.square(rows @ axes) @ weights
    return None
