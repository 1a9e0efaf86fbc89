"""Where CVXPY's atoms mean one thing as numbers, and another in a gradient or in a solve."""

from collections.abc import Callable, Iterator
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.binary_operators import DivExpression
from cvxpy.atoms.elementwise.elementwise import Elementwise

from ...common.arrays import EPSILON, Array

_PROBE = 16 * EPSILON


def _family(atom: Any) -> type:
    """The base class of an atom's exact and approximate variants, whose name depends on the version of CVXPY."""
    return [kind for kind in type(atom).__mro__ if kind.__module__ == type(atom).__module__][-1]


_POWER, _SQUARES = _family(cp.power(cp.Variable(), 3)), _family(cp.sum_squares(cp.Variable(2)))
_LARGEST = _family(cp.norm(cp.Variable(2), "inf"))
_DEFAULT_POWER = type(cp.power(cp.Variable(), 3))


def mended(expression: Any) -> Any:
    """The same values, from atoms whose gradients and domains agree with them."""
    return _rewritten(expression, _mend)


def _mend(atom: Any) -> Any:
    if isinstance(atom, _POWER):
        return _mend_power(atom)
    if isinstance(atom, _SQUARES) and getattr(atom, "axis", None) is not None and atom.args[1].is_constant():
        return cp.sum(cp.square(atom.args[0]), axis=atom.axis, keepdims=atom.keepdims) / atom.args[1]
    if isinstance(atom, _LARGEST):
        return cp.max(cp.abs(atom.args[0]), axis=atom.axis, keepdims=atom.keepdims)
    if isinstance(atom, Elementwise) and any(_is_broadcast(inner, atom.shape) for inner in atom.args):
        return atom.copy(
            [_spread(inner, atom.shape) if _is_broadcast(inner, atom.shape) else inner for inner in atom.args]
        )
    return atom


def _mend_power(atom: Any) -> Any:
    """CVXPY takes a negative argument only in its default variant, with an int exponent that is a power of two."""
    power, (inner,), (as_given, *_) = _exponent(atom), atom.args, atom.get_data()
    if power >= 1 and np.log2(power).is_integer():
        is_default = type(atom) is _DEFAULT_POWER and type(as_given) is int
        return atom if is_default else cp.power(inner, int(power))
    is_even = power > 0 and power % 2 == 0
    return atom.copy([cp.abs(inner)]) if is_even and not inner.is_nonneg() else atom


def _is_broadcast(inner: Any, shape: tuple[int, ...]) -> bool:
    return inner.shape != shape and not inner.is_constant()


def _spread(inner: Any, shape: tuple[int, ...]) -> Any:
    """The broadcast written out, for the gradient of an elementwise atom takes it to be in another order."""
    entries = np.broadcast_to(np.arange(inner.size).reshape(inner.shape, order="F"), shape).ravel(order="F")
    return cp.reshape(cp.vec(inner, order="F")[entries], shape, order="F")


def differentiable(expression: Any) -> Any:
    """With the same gradient at the variables' values. CVXPY has none for a cube at zero, so that is made linear."""

    def linear(atom: Any) -> Any:
        if not (isinstance(atom, _POWER) and (power := _exponent(atom)) > 1):
            return atom
        if (at := np.asarray(atom.args[0].value)).min() != 0:
            return atom
        return atom.value + cp.multiply(power * at ** (power - 1), atom.args[0] - at)

    return _rewritten(expression, linear)


def _exponent(atom: Any) -> float:
    return float(getattr(atom.p, "value", atom.p))


def _rewritten(node: Any, rule: Callable[[Any], Any]) -> Any:
    if not node.args or node.is_constant():
        return node
    inner = [_rewritten(each, rule) for each in node.args]
    return rule(node if all(new is old for new, old in zip(inner, node.args, strict=True)) else node.copy(inner))


def has_constraint(expression: Any) -> bool:
    """As CVXPY's `indicator` has among its arguments."""
    return any(isinstance(inner, cp.Constraint) or has_constraint(inner) for inner in expression.args)


def nodes(expression: Any) -> Iterator[Any]:
    """The atoms that depend on a variable, each after those that it is made of."""
    if expression.args and expression.variables():
        for inner in expression.args:
            yield from nodes(inner)
        yield expression


def name_of(atom: Any) -> str:
    return f"power (of {_exponent(atom):g})" if isinstance(atom, _POWER) else type(atom).__name__


def with_domains(expression: Any) -> list[tuple[Any, Any]]:
    """Each condition that a solve would impose unasked, with the atom that needs it."""
    if not expression.domain:
        return []
    own = ((atom, len(atom.domain) - sum(len(inner.domain) for inner in atom.args)) for atom in nodes(expression))
    return [(atom, condition) for atom, count in own for condition in atom.domain[:count]]


def has_value_outside(atom: Any, condition: Any) -> bool:
    """Whether, at the variables' values, the atom gives a number although its condition is broken."""
    with np.errstate(all="ignore"):
        broken, finite = np.asarray(condition.violation()) > 0, np.isfinite(atom.value)
    return bool((broken & finite).any() if broken.shape == finite.shape else broken.any() and finite.all())


def size_of_terms(expression: Any) -> Array:
    """For each entry, a size such that rounding may have moved its value by about EPSILON times that.

    Through a linear atom the sizes add up. Through any other, it is the effect of moving the arguments that far.
    """
    value = np.abs(np.asarray(_dense(expression.value), dtype=float))
    if not expression.args:
        return value
    sizes = [size_of_terms(inner) for inner in expression.args]
    if expression.is_atom_affine() and not isinstance(expression, DivExpression):
        return np.abs(np.asarray(_dense(expression.numeric(sizes)), dtype=float)).reshape(value.shape)
    arguments, effect = [_dense(inner.value) for inner in expression.args], np.zeros_like(value)
    for sign in (1, -1):
        moved = [own + sign * _PROBE * size for own, size in zip(arguments, sizes, strict=True)]
        moved[1:] = arguments[1:] if isinstance(expression, DivExpression) else moved[1:]
        change = np.reshape(expression.numeric(moved), value.shape) - _dense(expression.value)
        effect = np.fmax(effect, np.abs(change) / _PROBE)
    return value + np.nan_to_num(effect, posinf=0.0)


def _dense(value: Any) -> Any:
    return value.toarray() if hasattr(value, "toarray") else value
