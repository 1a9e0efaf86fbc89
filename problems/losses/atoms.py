"""Inspection and repair of CVXPY expressions.

Some atoms mean one thing as numbers and another in a gradient or in a solve. A power, for one, has a value at a
negative argument that a solve would forbid. Such atoms are rewritten where possible, and otherwise detected.
"""

from collections.abc import Callable, Iterator
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.binary_operators import DivExpression
from cvxpy.atoms.elementwise.elementwise import Elementwise

from ...common.arrays import EPSILON, Array

_PROBE = 16 * EPSILON
"""The relative change in an atom's arguments from which its sensitivity to rounding is measured."""


def _family(atom: Any) -> type:
    """The base class of an atom's exact and approximate variants, whose name depends on the version of CVXPY."""
    return [kind for kind in type(atom).__mro__ if kind.__module__ == type(atom).__module__][-1]


_POWER = _family(cp.power(cp.Variable(), 3))
_SUM_SQUARES = _family(cp.sum_squares(cp.Variable(2)))
_NORM_INF = _family(cp.norm(cp.Variable(2), "inf"))
_DEFAULT_POWER = type(cp.power(cp.Variable(), 3))


def mended(expression: Any) -> Any:
    """The same values, from atoms whose gradients and domains agree with them."""
    return _rewritten(expression, _mend)


def _mend(atom: Any) -> Any:
    if isinstance(atom, _POWER):
        return _mend_power(atom)
    if isinstance(atom, _SUM_SQUARES) and getattr(atom, "axis", None) is not None and atom.args[1].is_constant():
        return cp.sum(cp.square(atom.args[0]), axis=atom.axis, keepdims=atom.keepdims) / atom.args[1]
    if isinstance(atom, _NORM_INF):
        return cp.max(cp.abs(atom.args[0]), axis=atom.axis, keepdims=atom.keepdims)
    if isinstance(atom, Elementwise) and any(_is_broadcast(argument, atom.shape) for argument in atom.args):
        return atom.copy([_broadcast(argument, atom.shape) for argument in atom.args])
    return atom


def _mend_power(atom: Any) -> Any:
    """CVXPY takes a negative argument only in its default variant, with an int exponent that is a power of two."""
    power = _exponent(atom)
    (argument,) = atom.args
    as_given = atom.get_data()[0]
    if power >= 1 and np.log2(power).is_integer():
        is_default = type(atom) is _DEFAULT_POWER and type(as_given) is int
        return atom if is_default else cp.power(argument, int(power))
    is_even = power > 0 and power % 2 == 0
    return atom.copy([cp.abs(argument)]) if is_even and not argument.is_nonneg() else atom


def _is_broadcast(argument: Any, shape: tuple[int, ...]) -> bool:
    return argument.shape != shape and not argument.is_constant()


def _broadcast(argument: Any, shape: tuple[int, ...]) -> Any:
    """The broadcast written out, for the gradient of an elementwise atom takes it to be in another order."""
    if not _is_broadcast(argument, shape):
        return argument
    entries = np.broadcast_to(np.arange(argument.size).reshape(argument.shape, order="F"), shape).ravel(order="F")
    return cp.reshape(cp.vec(argument, order="F")[entries], shape, order="F")


def differentiable(expression: Any) -> Any:
    """With the same gradient at the variables' values. CVXPY has none for a cube at zero, so that is made linear."""

    def linear(atom: Any) -> Any:
        if not (isinstance(atom, _POWER) and _exponent(atom) > 1):
            return atom
        power = _exponent(atom)
        at = np.asarray(atom.args[0].value)
        if at.min() != 0:
            return atom
        return atom.value + cp.multiply(power * at ** (power - 1), atom.args[0] - at)

    return _rewritten(expression, linear)


def _exponent(atom: Any) -> float:
    return float(getattr(atom.p, "value", atom.p))


def _rewritten(node: Any, rule: Callable[[Any], Any]) -> Any:
    """Apply the rule to each atom that is not constant, from the leaves up."""
    if not node.args or node.is_constant():
        return node
    arguments = [_rewritten(argument, rule) for argument in node.args]
    unchanged = all(new is old for new, old in zip(arguments, node.args, strict=True))
    return rule(node if unchanged else node.copy(arguments))


def has_constraint(expression: Any) -> bool:
    """Whether some atom has a constraint for an argument, as CVXPY's `indicator` does."""
    return any(isinstance(argument, cp.Constraint) or has_constraint(argument) for argument in expression.args)


def nodes(expression: Any) -> Iterator[Any]:
    """The atoms that depend on a variable, each after those that it is made of."""
    if expression.args and expression.variables():
        for argument in expression.args:
            yield from nodes(argument)
        yield expression


def name_of(atom: Any) -> str:
    return f"power (of {_exponent(atom):g})" if isinstance(atom, _POWER) else type(atom).__name__


def with_domains(expression: Any) -> list[tuple[Any, Any]]:
    """Each condition that a solve would impose unasked, with the atom that needs it."""
    if not expression.domain:
        return []
    conditions = []
    for atom in nodes(expression):
        # An atom's domain lists the conditions of the atom itself first, and then those of its arguments.
        count = len(atom.domain) - sum(len(argument.domain) for argument in atom.args)
        conditions += [(atom, condition) for condition in atom.domain[:count]]
    return conditions


def has_value_outside(atom: Any, condition: Any) -> bool:
    """Whether, at the variables' values, the atom gives a number although its condition is broken."""
    with np.errstate(all="ignore"):
        broken = np.asarray(condition.violation()) > 0
        finite = np.isfinite(atom.value)
    return bool((broken & finite).any() if broken.shape == finite.shape else broken.any() and finite.all())


def size_of_terms(expression: Any) -> Array:
    """For each entry, a size such that rounding may have moved its value by about EPSILON times that.

    Through a linear atom the sizes add up. Through any other, it is the effect of moving the arguments that far.
    """
    value = np.abs(np.asarray(_dense(expression.value), dtype=float))
    if not expression.args:
        return value
    sizes = [size_of_terms(argument) for argument in expression.args]
    if expression.is_atom_affine() and not isinstance(expression, DivExpression):
        return np.abs(np.asarray(_dense(expression.numeric(sizes)), dtype=float)).reshape(value.shape)
    arguments = [_dense(argument.value) for argument in expression.args]
    effect = np.zeros_like(value)
    for sign in (1, -1):
        moved = [argument + sign * _PROBE * size for argument, size in zip(arguments, sizes, strict=True)]
        if isinstance(expression, DivExpression):
            moved[1:] = arguments[1:]
        change = np.reshape(expression.numeric(moved), value.shape) - _dense(expression.value)
        effect = np.fmax(effect, np.abs(change) / _PROBE)
    return value + np.nan_to_num(effect, posinf=0.0)


def _dense(value: Any) -> Any:
    return value.toarray() if hasattr(value, "toarray") else value
