"""Values and subgradients of a user's function, written with CVXPY for many points at once.

Lower bounds rest on the function being convex and on its subgradients being right. CVXPY's rules and gradients can
be wrong about both, so each is checked against values: f(v) >= f(u) + g @ (v - u) at some trial points v.

Some atoms mean one thing as numbers and another in a gradient or in a solve. A power, for one, has a value at a
negative argument that a solve would forbid. Such atoms are rewritten where possible, and otherwise detected.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import chain, product
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.binary_operators import DivExpression
from cvxpy.atoms.elementwise.elementwise import Elementwise

from ...common import deadline
from ...common.arrays import EPSILON, Array, Mask
from ...common.errors import InputError
from ..sets import Polytope, project

_CHUNK = 512
_TRIALS = 6
_MOST_CORNERS = 64
_PROBE = 16 * EPSILON
"""The relative change in an atom's arguments from which its sensitivity to rounding is measured."""
_FORMULA = (
    "It must be a formula in its arguments alone. Write an inner minimum with atoms: the least t with t >= a and "
    "t >= b is cp.maximum(a, b). If one value of the variable serves all samples, make it a further entry of the "
    "decision, and raise problem.loss.size, or for a semi-infinite program problem.size."
)


@dataclass(frozen=True)
class CustomFunction:
    """function(u, points) gives one value per row of points, or a list of such pieces, whose largest counts."""

    function: Callable[[Any, Any], Any]
    name: str
    domain: Polytope
    """Of u."""

    def pieces(self, u: Any, points: Any) -> list[Any]:
        """Call the function, and check what it returns."""
        deadline.check()
        arguments = [argument for argument in (u, points) if isinstance(argument, cp.Expression)]
        variables = [variable for argument in arguments for variable in argument.variables()]
        before = [variable.value for variable in variables]
        returned = self.function(u, points)
        if any(variable.value is not value for variable, value in zip(variables, before, strict=True)):
            raise InputError(f"{self.name} solves a problem of its own, or sets the value of an argument. {_FORMULA}")
        allowed = {variable.id for variable in variables}
        returned = returned if isinstance(returned, list | tuple) else [returned]
        pieces = [_mended(self._as_expression(piece, allowed)) for piece in returned]
        if not pieces:
            raise InputError(f"{self.name} gave an empty list. Return a CVXPY expression, or a list of one or more.")
        for piece in pieces:
            if piece.shape != (points.shape[0],) and not (piece.size == 1 == points.shape[0]):
                raise InputError(
                    f"{self.name} must give one value for each row of its points, shape ({points.shape[0]},), "
                    f"but gave shape {piece.shape}."
                )
        return pieces

    def _as_expression(self, piece: Any, allowed: set[int]) -> Any:
        """Its value must follow from the function's arguments, whose variables have the `allowed` ids."""
        if piece is None or isinstance(piece, cp.Constraint | cp.Problem | cp.Minimize | cp.Maximize | str | dict):
            found = "None" if piece is None else f"a value of type {type(piece).__name__}"
            raise InputError(
                f"{self.name} gave {found}. Return a CVXPY expression, such as cp.abs(samples @ x), or a list of them."
            )
        expression = cp.Constant(0.0) + piece
        if any(variable.id not in allowed for variable in expression.variables()):
            raise InputError(f"{self.name} has a variable of its own, from cp.Variable or partial_optimize. {_FORMULA}")
        if _has_constraint(expression):
            raise InputError(f"{self.name} has a constraint in it. Remove that, and state it in problem.decision.")
        if any(parameter.value is None for parameter in expression.parameters()):
            raise InputError(f"{self.name} has a cp.Parameter without a value. Write a number or a NumPy array there.")
        return expression

    def values(self, u: Array, points: Array) -> Array:
        if not len(points):
            return np.empty(0)
        values = [np.ravel(piece.value) for piece in self.pieces(cp.Constant(u), points)]
        return self._finite(np.max(values, axis=0), u)

    def term_size(self, u: Array, points: Array) -> float:
        """The mean size of the terms in it. A value far below that has lost digits."""
        with np.errstate(all="ignore"):
            sizes = [np.ravel(_size_of_terms(piece)) for piece in self.pieces(cp.Constant(u), points)]
        return float(np.nan_to_num(np.max(sizes, axis=0), posinf=0.0).mean())

    def is_nonnegative(self, columns: int) -> bool:
        """Whether CVXPY's rules show that, for every u and every point."""
        try:
            pieces = self.pieces(cp.Variable(self.domain.size), cp.Variable((3, columns)))
            return any(piece.is_nonneg() for piece in pieces)
        except Exception:  # It does something to the points that CVXPY cannot follow.
            return False

    def tangents(self, u: Array, points: Array) -> tuple[Array, Array]:
        """The value and a subgradient at each point. Each is checked against the values on both sides of u."""
        variable = self._variable(u)
        direction = np.random.default_rng(0).uniform(-1, 1, len(u))
        step = 1e-4 * direction * (np.abs(u) + 1e-2 * interior_start(self.domain)[1])
        neighbours = self.domain.clip(np.array([u + step, u - step]))
        values = np.full(len(points), -np.inf)
        gradients = np.zeros((len(points), len(u)))
        for first in range(0, len(points), _CHUNK):
            rows = np.arange(first, min(first + _CHUNK, len(points)))
            for piece in self.pieces(variable, points[rows]):
                piece_values = self._finite(np.ravel(piece.value), u)
                jacobian = self._checked_jacobian(piece, variable, neighbours, u)
                higher = piece_values > values[rows]
                values[rows[higher]] = piece_values[higher]
                gradients[rows[higher]] = jacobian[higher]
                # At some points a factor may change its sign. Rounding can do that too, so values decide.
                if piece.is_convex():
                    continue
                if not _is_subgradient(piece, variable, jacobian, _extreme_points(self.domain, 1e6)):
                    raise InputError(f"{self.name} is not convex in the decision at some samples, or points near them.")
        return values, gradients

    def concave_pieces(self, u: Array, points: cp.Expression) -> list[Any]:
        pieces = self.pieces(cp.Constant(u), points)
        if not all(piece.is_concave() for piece in pieces):
            raise InputError(f"{self.name} is concave in the uncertainty at some decisions, but not at {u}.")
        return pieces

    def point_tangents(self, u: Array, piece: int, points: Array, lower: Array, upper: Array) -> tuple[Array, Array]:
        """A concave piece's values and slopes in the points, checked nearby within a box for each."""
        variable = cp.Variable(points.size, value=points.ravel())
        expression = self.concave_pieces(u, cp.reshape(variable, points.shape, order="C"))[piece]
        values = self._finite(np.ravel(expression.value), u)
        step = 1e-4 * np.random.default_rng(0).uniform(-1, 1, points.shape) * (upper - lower)
        others = np.clip([points + step, points - step], lower, upper).reshape(2, -1)
        slopes = -self._checked_jacobian(-cp.sum(expression), variable, others, "some points of the support")
        return values, slopes.reshape(points.shape)

    def _variable(self, u: Array) -> cp.Variable:
        """CVXPY's rules need to know its sign."""
        nonnegative = bool((self.domain.lower >= 0).all() and (u >= 0).all())
        return cp.Variable(len(u), nonneg=nonnegative, value=u)

    def _checked_jacobian(self, piece: Any, variable: cp.Variable, others: Array, place: object) -> Array:
        """If it fails the check at the points `others`, the error names the first atom that is at fault."""
        jacobian = _jacobian(piece, variable)
        if np.isfinite(jacobian).all() and _is_subgradient(piece, variable, jacobian, others):
            return jacobian
        for atom in _nodes(piece):
            subject = f"{self.name}: at {place}, CVXPY's atom {_name_of(atom)}"
            jacobian = _jacobian(atom, variable)
            if not np.isfinite(jacobian).all():
                fix = "Keep its argument well inside its domain" if atom.domain else "Write it with other atoms"
                raise InputError(f"{subject} has no gradient. {fix}.")
            sign = -1 if atom.is_concave() and not atom.is_convex() else 1
            if not _is_subgradient(atom, variable, jacobian, others, sign):
                raise InputError(f"{subject} has a gradient that does not fit its values. Write it with other atoms.")
        raise InputError(f"{self.name}: at {place}, its gradient does not fit its values.")

    def _finite(self, values: Array, u: Array) -> Array:
        if not np.isfinite(values).all():
            raise InputError(f"{self.name} is not finite at {u}. Bound the variables away from there.")
        return values

    def require_convex(self, points: Array) -> None:
        """CVXPY's rules must say so, its domains must hold the decisions, and some trial tangents must agree."""
        trials = trial_points(self.domain)
        few = np.resize(points, (7, points.shape[1])) if points.size else points
        variable = self._variable(trials[0])
        if not all(piece.is_convex() for piece in self.pieces(variable, few)):
            raise InputError(f"{self.name} is not convex in the decision by CVXPY's rules.")
        if any(piece.domain for piece in self.pieces(variable, few)):
            corners = _extreme_points(self.domain, 1e9)
            self._require_domain(self.pieces(variable, points), variable, lambda _: corners, "problem.decision")
        for u in trials:
            variable.value = u
            for piece in self.pieces(variable, few):
                self._finite(np.ravel(piece.value), u)
                self._checked_jacobian(piece, variable, trials, u)

    def _require_domain(
        self, pieces: list[Any], variable: cp.Variable, trial_values: Callable[[Any], Any], key: str
    ) -> None:
        """A solve keeps each atom within its domain, so none may have values beyond that.

        Domains are convex, so only extreme points are tried. `trial_values` gives them, for each condition.
        """
        for atom, condition in chain.from_iterable(map(_with_domains, pieces)):
            for value in trial_values(condition):
                variable.value = value
                if _has_value_outside(atom, condition):
                    raise InputError(
                        f"{self.name}: CVXPY defines its atom {_name_of(atom)} only for a positive argument, "
                        f"but {key} allows others. Narrow that, or write the argument with pos or abs."
                    )

    def require_support(self, u: Array, lower: Array, upper: Array) -> None:
        """Check the atoms' domains in the points, for a box in each row of `lower` and `upper`."""
        points = cp.Variable(lower.shape)
        lower, upper = (np.where(np.isinf(end), 1e9 * np.sign(end), end) for end in (lower, upper))

        def corners(condition: Any) -> list[Array]:
            points.value = (lower + upper) / 2
            rising = _jacobian(cp.sum(condition.expr), points).reshape(points.shape, order="F") > 0
            return [np.where(corner, upper, lower) for corner in [rising, *_corners(lower.shape[1])]]

        self._require_domain(self.pieces(cp.Constant(u), points), points, corners, "the support")

    def is_concave_in_points(self, columns: int) -> bool:
        """Whether CVXPY's rules show that for every piece, at some trial decisions."""
        trials = trial_points(self.domain)
        try:
            return all(
                piece.is_concave() for u in trials for piece in self.pieces(cp.Constant(u), cp.Variable((3, columns)))
            )
        except Exception:  # It does something to the points that CVXPY cannot follow, such as np.sin.
            return False


def _jacobian(expression: Any, variable: cp.Variable) -> Array:
    """One row for each entry. It is NaN where CVXPY has none."""
    shape = (variable.size, expression.size)
    try:
        with np.errstate(all="ignore"):
            gradient = _differentiable(expression).grad.get(variable, np.zeros(shape))
    except (NotImplementedError, TypeError, ValueError, IndexError):
        gradient = None
    return np.full(shape[::-1], np.nan) if gradient is None else np.reshape(_dense(gradient), shape).T


def _is_subgradient(expression: Any, variable: cp.Variable, jacobian: Array, others: Array, sign: int = 1) -> bool:
    """Whether the tangents lie below the values at other points, or with a sign of -1, above them."""
    u = np.array(variable.value)
    values = np.ravel(expression.value, "F")
    excess = 0.0
    for other in others:
        variable.value = other
        with np.errstate(all="ignore"):
            reached = np.ravel(expression.value, "F")
            tolerance = np.abs(jacobian) @ (1e-6 * np.abs(other - u) + 1e-12 * np.abs(u)) + 1e-12 * np.abs(values)
            excess = np.fmax.reduce(sign * (values + jacobian @ (other - u) - reached) - tolerance, initial=excess)
    variable.value = u
    if not excess:
        return True
    # A value can be the small difference of large terms, and carry their rounding.
    largest_term = max(np.abs(argument.value).max() for atom in _nodes(expression) for argument in atom.args)
    return excess <= 1e-11 * largest_term


def _corners(size: int) -> Mask:
    """Each row marks the upper bounds at one corner of a box. If there are too many, they are a random selection."""
    if 2**size <= _MOST_CORNERS:
        return np.array(list(product([False, True], repeat=size)))
    return np.random.default_rng(0).random((_MOST_CORNERS, size)) < np.linspace(0, 1, _MOST_CORNERS)[:, None]


def _extreme_points(domain: Polytope, far: float) -> Array:
    """Corners of the box, or with rows the points nearest to them. `far` stands in for an infinite bound."""
    origin = domain.clip(np.zeros(domain.size))
    lower, upper = (np.where(np.isinf(end), origin + far * np.sign(end), end) for end in (domain.lower, domain.upper))
    corners = np.where(_corners(domain.size), upper, lower)
    return np.array([project(domain, corner, np.eye(domain.size)) for corner in corners])


def interior_start(domain: Polytope) -> tuple[Array, Array]:
    """A start well inside the bounds, and a step in each variable, for a function that may grow very fast."""
    origin = domain.clip(np.zeros(domain.size))
    steps = np.minimum((domain.upper - domain.lower) / 4, np.maximum(np.abs(origin), 1.0))
    return np.clip(origin, domain.lower + steps, domain.upper - steps), np.where(steps > 0, steps, 1.0)


def trial_points(domain: Polytope) -> Array:
    """A few points around the interior start, the same at each call."""
    start, steps = interior_start(domain)
    return domain.clip(start + steps * np.random.default_rng(0).uniform(-0.9, 0.9, (_TRIALS, domain.size)))


# Rewriting and inspecting atoms


def _family(atom: Any) -> type:
    """The base class of an atom's exact and approximate variants, whose name depends on the version of CVXPY."""
    return [kind for kind in type(atom).__mro__ if kind.__module__ == type(atom).__module__][-1]


_POWER = _family(cp.power(cp.Variable(), 3))
_SUM_SQUARES = _family(cp.sum_squares(cp.Variable(2)))
_NORM_INF = _family(cp.norm(cp.Variable(2), "inf"))
_DEFAULT_POWER = type(cp.power(cp.Variable(), 3))


def _mended(expression: Any) -> Any:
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


def _differentiable(expression: Any) -> Any:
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


def _has_constraint(expression: Any) -> bool:
    """Whether some atom has a constraint for an argument, as CVXPY's `indicator` does."""
    return any(isinstance(argument, cp.Constraint) or _has_constraint(argument) for argument in expression.args)


def _nodes(expression: Any) -> Iterator[Any]:
    """The atoms that depend on a variable, each after those that it is made of."""
    if expression.args and expression.variables():
        for argument in expression.args:
            yield from _nodes(argument)
        yield expression


def _name_of(atom: Any) -> str:
    return f"power (of {_exponent(atom):g})" if isinstance(atom, _POWER) else type(atom).__name__


def _with_domains(expression: Any) -> list[tuple[Any, Any]]:
    """Each condition that a solve would impose unasked, with the atom that needs it."""
    if not expression.domain:
        return []
    conditions = []
    for atom in _nodes(expression):
        # An atom's domain lists the conditions of the atom itself first, and then those of its arguments.
        count = len(atom.domain) - sum(len(argument.domain) for argument in atom.args)
        conditions += [(atom, condition) for condition in atom.domain[:count]]
    return conditions


def _has_value_outside(atom: Any, condition: Any) -> bool:
    """Whether, at the variables' values, the atom gives a number although its condition is broken."""
    with np.errstate(all="ignore"):
        broken = np.asarray(condition.violation()) > 0
        finite = np.isfinite(atom.value)
    return bool((broken & finite).any() if broken.shape == finite.shape else broken.any() and finite.all())


def _size_of_terms(expression: Any) -> Array:
    """For each entry, a size such that rounding may have moved its value by about EPSILON times that.

    Through a linear atom the sizes add up. Through any other, it is the effect of moving the arguments that far.
    """
    value = np.abs(np.asarray(_dense(expression.value), dtype=float))
    if not expression.args:
        return value
    sizes = [_size_of_terms(argument) for argument in expression.args]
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
