"""The names that a model adds to CVXPY: the uncertain sample, and the worst-case mean and CVaR."""

import re
from collections.abc import Iterator
from numbers import Integral
from typing import Any, NoReturn

import cvxpy as cp
import numpy as np
from cvxpy.atoms.atom import Atom

from ...common.arrays import Array
from ...common.errors import InputError

_MOST_CHARACTERS = 120


class Uncertain(cp.Parameter):
    """One sample: a row of the table, with `size` columns. It goes inside `mean` or `cvar`, and needs no value."""

    def __init__(self, size: int, name: str = "sample") -> None:
        length: Any = size[0] if isinstance(size, tuple) and len(size) == 1 else size
        if isinstance(length, bool) or not isinstance(length, Integral) or int(length) < 1:
            raise InputError(
                f"Uncertain takes the number of columns of the samples, such as Uncertain(3), but got {size!r}. "
                "For a matrix, reshape it: cp.reshape(Uncertain(6), (2, 3), order='C')."
            )
        super().__init__(int(length), name=name)


class SecondStageVariable(cp.Variable):
    """One that a `recourse` chooses once the sample is known."""


def mean(expression: Any) -> cp.Expression:
    """The highest mean of the expression over the ball, entry by entry. It is convex in the variables."""
    return WorstCase(expression, None)


def cvar(expression: Any, alpha: Any) -> cp.Expression:
    """The highest mean of the expression's worst share `alpha` of outcomes, over the ball, entry by entry.

    `cvar(g, alpha) <= 0` is the safe form of the chance constraint that g <= 0 with probability 1 - alpha.
    `alpha` lies in (0, 1]. It is one number, one for each entry, or a parameter.
    """
    return WorstCase(expression, _as_expression(alpha, "cvar's alpha must be a number in (0, 1]"))


class ConvexPlaceholder(Atom):
    """To CVXPY it is a convex function of one variable, which stands for its value."""

    def copy(self, args: Any = None, id_objects: Any = None) -> Any:
        return (id_objects or {}).get(id(self), self)

    def canonicalize(self) -> NoReturn:
        raise InputError(f"cvxpy.Problem cannot solve {shortened(self)}. Write netdro.Problem in its place.")

    def _supports_diffengine(self) -> bool:
        """That backend of CVXPY would fail without calling `canonicalize`."""
        return False

    def shape_from_args(self) -> tuple[int, ...]:
        return self.args[0].shape

    def sign_from_args(self) -> tuple[bool, bool]:
        return False, False

    def is_atom_convex(self) -> bool:
        return True

    def is_atom_concave(self) -> bool:
        return False

    def is_incr(self, idx: int) -> bool:
        return True

    def is_decr(self, idx: int) -> bool:
        return False

    def numeric(self, values: list[Array]) -> Array:
        return values[0]

    def _grad(self, values: list[Array]) -> list[None]:
        return [None]


class WorstCase(ConvexPlaceholder):
    """A mean or a CVaR. Its one argument is its epigraph variable."""

    def __init__(self, expression: Any, alpha: Any) -> None:
        self.kind = "mean" if alpha is None else "cvar"
        self.inner = _as_expression(expression, f"{self.kind} takes a CVXPY expression")
        self.alpha = cp.Constant(1.0) if alpha is None else alpha
        super().__init__(cp.Variable(self.inner.shape))
        self._check()

    def _check(self) -> None:
        if next(terms_in(self.inner), None) is not None:
            raise InputError(
                f"{shortened(self)} has a mean or cvar inside another. Each takes its own worst case, so write them "
                "side by side, as in mean(a) + cvar(b, alpha)."
            )
        if not self.size:
            raise InputError(f"{shortened(self)} has no entries. Leave it out.")
        if self.alpha.variables() or uncertains_in(self.alpha) or self.alpha.is_complex():
            raise InputError(
                f"cvar's alpha must be a number in (0, 1], or a cp.Parameter, not {shortened(self.alpha)}."
            )
        try:
            np.broadcast_to(np.empty(self.alpha.shape), self.shape or self.alpha.ndim * (1,))
        except ValueError:
            raise InputError(
                f"{shortened(self)} has shape {self.shape}, but its alpha has shape {self.alpha.shape}. "
                "Give one number, or one for each entry."
            ) from None
        if not self.alpha.parameters():
            self.tails()

    @property
    def epigraph(self) -> Any:
        return self.args[0]

    def tails(self) -> Array:
        """The present alpha of each entry, row by row."""
        tails = (np.asarray(self.alpha.value, dtype=float) + np.zeros(self.shape)).ravel()
        outside = ~((tails > 0) & (tails <= 1))
        if outside.any():
            raise InputError(
                f"{shortened(self)}: alpha must lie in (0, 1], but is {tails[outside][0]:g}. "
                "It is the share of the outcomes that are averaged: 0.05 for the worst 5%."
            )
        return tails

    def name(self) -> str:
        return f"mean({self.inner})" if self.kind == "mean" else f"cvar({self.inner}, {self.alpha})"

    def variables(self) -> list[cp.Variable]:
        return [variable for variable in self.inner.variables() if not isinstance(variable, SecondStageVariable)]

    def parameters(self) -> list[cp.Parameter]:
        """Without the sample, since CVXPY gives no value to an expression with a parameter that has none."""
        parameters = [*self.inner.parameters(), *self.alpha.parameters()]
        return [parameter for parameter in parameters if not isinstance(parameter, Uncertain)]


def _as_expression(value: Any, rule: str) -> Any:
    if isinstance(value, cp.Expression):
        return value
    if isinstance(value, cp.Constraint):
        raise InputError(f"{rule}, not the constraint {shortened(value)}. For a <= b write cvar(a - b, alpha) <= 0.")
    if isinstance(value, list | tuple) and any(isinstance(entry, cp.Expression) for entry in value):
        raise InputError(f"{rule}, not a list of expressions. Join them with cp.hstack.")
    numbers = (
        np.asarray(value) if isinstance(value, list | tuple) or not hasattr(value, "to_numpy") else value.to_numpy()
    )
    if numbers.dtype.kind not in "iuf":
        raise InputError(f"{rule}, not {shortened(repr(value))}.")
    return cp.Constant(numbers.astype(float))


def terms_in(node: Any) -> Iterator[WorstCase]:
    """The means and CVaRs in an expression, an objective or a constraint, from left to right."""
    if isinstance(node, WorstCase):
        yield node
        return
    for argument in node if isinstance(node, list) else getattr(node, "args", ()):
        yield from terms_in(argument)


def uncertains_in(node: Any) -> list[Uncertain]:
    """Those that are not within a mean or a CVaR."""
    return [parameter for parameter in node.parameters() if isinstance(parameter, Uncertain)]


def is_second_stage(node: Any) -> bool:
    """Whether it has a recourse, or a variable of one, that is not within a mean or a CVaR."""
    return any(isinstance(variable, SecondStageVariable) for variable in node.variables())


def shortened(expression: Any) -> str:
    """An expression as a message quotes it: on one line, and without long arrays."""
    text = " ".join(str(expression).split())
    text = re.sub(r"\[[-+\d.e\s\[\]]{24,}\]", "[...]", text)
    text = re.sub(r"Promote\(([^(),]*), \([\d, ]*\)\)", r"\1", text)
    text = re.sub(r"(, None)?, False\)", ")", text).replace("Approx(", "(")
    half = _MOST_CHARACTERS // 2
    return text if len(text) <= _MOST_CHARACTERS else f"{text[:half]} ... {text[-half:]}"
