"""CVXPY's linear and bilinear atoms as sparse matrices, which act on arrays flattened row by row.

They are read from each atom's own `numeric`, so any such atom is served. Sums and matrix products, for which that
would be slow, are written out.
"""

from collections.abc import Callable
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.add_expr import AddExpression
from cvxpy.atoms.affine.binary_operators import DivExpression, MulExpression
from cvxpy.atoms.affine.sum import Sum
from cvxpy.atoms.affine.unary_operators import NegExpression
from scipy import sparse

from ...common.arrays import Array, Indices
from ..model import Sparse

PRODUCTS = (MulExpression, DivExpression, cp.kron, cp.conv, cp.convolve)
"""The atoms that are linear in each of two arguments while the other is fixed, and division."""


def flat(value: Any) -> Array:
    return np.asarray(value.toarray() if sparse.issparse(value) else value, dtype=float).ravel()


def positions(expression: Any) -> Indices:
    return np.arange(expression.size).reshape(expression.shape)


def broadcast(argument: Any, atom: Any) -> Indices:
    """For each entry of an elementwise atom, the entry of the argument that it reads."""
    if argument.size == 1:
        return np.zeros(atom.size, dtype=int)
    return np.broadcast_to(positions(argument), atom.shape).ravel()


def operands(atom: Any) -> Indices:
    """For each entry of an elementwise atom a row: the entries that it reads, of its arguments end to end."""
    starts = np.cumsum([0, *(argument.size for argument in atom.args)])
    return np.column_stack([broadcast(argument, atom) for argument in atom.args]) + starts[:-1]


def reduced(atom: Any) -> Indices:
    """For each entry of an atom that works along an axis a row: the entries of its first argument that it reads."""
    entries = positions(atom.args[0])
    axis = getattr(atom, "axis", None)
    if axis is not None and entries.ndim:
        axes = np.atleast_1d(axis).tolist()
        entries = np.moveaxis(entries, axes, range(-len(axes), 0))
    return entries.reshape(atom.size, -1)


def summing(entries: Indices, size: int, weight: float = 1.0) -> Sparse:
    """The matrix that adds up, for each row of `entries`, those entries of a vector of this size."""
    count, width = entries.shape
    starts = width * np.arange(count + 1)
    return sparse.csr_array((np.full(entries.size, weight), entries.ravel(), starts), (count, size))


def linear_operator(atom: Any) -> Sparse:
    """From the atom's arguments, end to end, to its value."""
    ends = np.cumsum([argument.size for argument in atom.args])
    size = int(ends[-1])
    if isinstance(atom, AddExpression | NegExpression):
        return summing(operands(atom), size, -1.0 if isinstance(atom, NegExpression) else 1.0)
    if isinstance(atom, Sum):
        return summing(reduced(atom), size)
    return _matrix_of(lambda vector: _value(atom, np.split(vector, ends[:-1])), size)


def product_operator(atom: Any, fixed: int, value: Any) -> Sparse:
    """From one argument of a product to its value, while argument number `fixed` has the value given."""
    free = atom.args[1 - fixed]
    if type(atom) is MulExpression and all(1 <= argument.ndim <= 2 for argument in atom.args):
        return _matmul_operator(atom, fixed, value)

    def product(constant: Array, vector: Array) -> Array:
        return _value(atom, [vector, constant] if fixed else [constant, vector])

    value = flat(value)
    if isinstance(atom, cp.multiply | DivExpression | cp.kron):  # Each entry is a single product.
        entries = product(np.ones(len(value)), np.arange(free.size, dtype=float)).astype(int)
        with np.errstate(all="ignore"):
            weights = product(value, np.ones(free.size))
        return sparse.csr_array((weights, entries, np.arange(atom.size + 1)), (atom.size, free.size))
    return _matrix_of(lambda vector: product(value, vector), free.size)


def product_pairs(atom: Any) -> tuple[Indices, Indices, Indices]:
    """The triples (k, i, j) for which entry k of a product is the sum of left[i] * right[j]."""
    left = atom.args[0]
    # Each entry of the right meets at most one of the left in an entry of the product, so the weight names it.
    operator = product_operator(atom, 0, positions(left) + 1.0).tocoo()
    meets = operator.data != 0
    return operator.row[meets], operator.data[meets].astype(int) - 1, operator.col[meets]


def _matmul_operator(atom: Any, fixed: int, value: Any) -> Sparse:
    """vec(L R) = kron(L, I) vec(R) = kron(I, R') vec(L)."""
    left, right = atom.args
    inner = left.shape[-1]
    shape = (inner, right.size // inner) if fixed else (left.size // inner, inner)
    matrix = sparse.csr_array(value.reshape(shape), dtype=float)
    copies = (left if fixed else right).size // inner
    if copies == 1:
        return matrix.T.tocsr() if fixed else matrix
    identity = sparse.eye_array(copies)
    return sparse.csr_array(sparse.kron(identity, matrix.T, "csr") if fixed else sparse.kron(matrix, identity, "csr"))


def _value(atom: Any, vectors: list[Array]) -> Array:
    return flat(atom.numeric([vector.reshape(each.shape) for vector, each in zip(vectors, atom.args, strict=True)]))


def _matrix_of(function: Callable[[Array], Array], size: int) -> Sparse:
    """Of a linear function. Two calls settle one that only rearranges entries. Others take a call for each column."""
    labels = function(np.arange(1.0, size + 1))
    if ((labels >= 0) & (labels <= size)).all():
        sources = labels.astype(int)
        trial = np.append(0.0, np.sqrt(np.arange(size) + np.pi))
        if np.array_equal(function(trial[1:]), trial[sources]):
            taken = sources > 0
            starts = np.append(0, np.cumsum(taken))
            return sparse.csr_array((np.ones(starts[-1]), sources[taken] - 1, starts), (len(labels), size))
    columns = [sparse.csr_array(function(np.eye(1, size, column)[0])[None]) for column in range(size)]
    return sparse.csr_array(sparse.vstack(columns).T)
