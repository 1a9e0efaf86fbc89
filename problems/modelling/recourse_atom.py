"""`recourse`: the least cost of a linear program that is solved once the sample is known."""

from collections.abc import Iterable
from typing import Any, NoReturn

import cvxpy as cp
from cvxpy.constraints.nonpos import Inequality, NonNeg, NonPos
from cvxpy.constraints.zero import Equality, Zero

from ...common.errors import InputError
from .atoms import ConvexPlaceholder, SecondStageVariable, is_second_stage, shortened, terms_in
from .checks import checked_types

_LINEAR_ATTRIBUTES = ("nonneg", "nonpos", "pos", "neg", "bounds")


def recourse(objective: Any, constraints: Iterable[Any] = (), variables: Iterable[Any] = ()) -> cp.Expression:
    """The optimum of a linear program over `variables`, which are chosen once the sample is known.

    Its right-hand sides may be affine in the other variables and in the sample, products of the two included.
    It goes inside `mean` or `cvar`. A maximum, such as a profit, is subtracted there.
    """
    parts = checked_types(objective, constraints, "recourse: ")
    _, *constraints = parts.values()
    if isinstance(objective, cp.Maximize):
        return -Recourse(-objective.expr, constraints, variables)
    return Recourse(objective.expr, constraints, variables)


class Recourse(ConvexPlaceholder):
    """It has copies of its variables, so that several recourses may be written with the same ones."""

    def __init__(self, cost: Any, constraints: list[Any], variables: Any) -> None:
        self.originals = _checked_variables(variables, [cost, *constraints])
        self.copies = list(map(_copy_of, self.originals))
        copy_by_id = dict(zip(map(id, self.originals), self.copies, strict=True))
        self.cost = cost.tree_copy(copy_by_id)
        constraints = [constraint.tree_copy(copy_by_id) for constraint in constraints]
        constraints += [bound for copy in self.copies for bound in copy.domain]
        self.rows = [_left_side(constraint) for constraint in constraints]
        """Each is at most zero, or if it `is_equation`, zero."""
        self.is_equation = [isinstance(constraint, Equality | Zero) for constraint in constraints]
        super().__init__(cp.Variable())

    def name(self) -> str:
        return f"recourse(over {', '.join(copy.name() for copy in self.copies)})"

    def variables(self) -> list[cp.Variable]:
        return list({each.id: each for part in [self.cost, *self.rows] for each in part.variables()}.values())

    def parameters(self) -> list[cp.Parameter]:
        return list({each.id: each for part in [self.cost, *self.rows] for each in part.parameters()}.values())


def _checked_variables(variables: Any, parts: list[Any]) -> list[cp.Variable]:
    variables = list(variables) if isinstance(variables, list | tuple | set) else [variables]
    if not variables or not all(isinstance(variable, cp.Variable) for variable in variables):
        raise InputError(
            "recourse: list the variables that are chosen once the sample is known, as in variables=[shipped, short]. "
            "Each must be a whole cp.Variable."
        )
    for part in parts:
        if next(terms_in(part), None) is not None or is_second_stage(part):
            raise InputError(
                f"recourse: {shortened(part)} has a mean, a cvar or another recourse in it. There are two stages, so "
                "write all that is decided after the sample as one linear program."
            )
    used = {variable.id for part in parts for variable in part.variables()}
    for variable in variables:
        if variable.id not in used:
            raise InputError(f"recourse: {variable.name()} is in neither its objective nor its constraints. Remove it.")
    return list({variable.id: variable for variable in variables}.values())


def _copy_of(variable: cp.Variable) -> SecondStageVariable:
    attributes = {key: value for key, value in variable.attributes.items() if value is not None and value is not False}
    if attributes.keys() & {"boolean", "integer"}:
        raise InputError(
            f"recourse: {variable.name()} is an integer, but a second stage must be a linear program. Let it take "
            "fractions, or decide it beforehand by leaving it out of variables=[...]."
        )
    for key in sorted(attributes.keys() - set(_LINEAR_ATTRIBUTES)):
        _refuse_nonlinear(f"{variable.name()} is declared {key}")
    return SecondStageVariable(variable.shape, variable.name(), **attributes)


def _left_side(constraint: Any) -> Any:
    if not isinstance(constraint, Inequality | Equality | NonPos | NonNeg | Zero):
        _refuse_nonlinear(f"{shortened(constraint)} is a conic constraint")
    return -constraint.expr if isinstance(constraint, NonNeg) else constraint.expr


def _refuse_nonlinear(finding: str) -> NoReturn:
    raise InputError(f"recourse: {finding}, but a second stage must be a linear program. Use only <=, >= and ==.")
