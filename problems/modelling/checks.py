"""What a model must be outside its risk terms. Each refusal names the place and says what to write."""

from collections.abc import Iterable
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.constraints.zero import Equality, Zero
from scipy import sparse

from ...common.errors import InputError
from .atoms import Uncertain, WorstCase, is_second_stage, shortened, terms_in, uncertains_in


def checked_parts(objective: Any, constraints: Any) -> dict[str, Any]:
    """The objective and the constraints, by the names of their places."""
    parts = checked_types(objective, constraints)
    for place, part in parts.items():
        _check_leaves(place, part)
        _check_curvature(place, part)
    return parts


def checked_types(objective: Any, constraints: Any, prefix: str = "") -> dict[str, Any]:
    if not isinstance(objective, cp.Minimize | cp.Maximize):
        raise InputError(
            f"{prefix}The objective must be cp.Minimize(...) or cp.Maximize(...), not {shortened(objective)}."
        )
    if isinstance(constraints, cp.Constraint | cp.Expression | str) or not isinstance(constraints, Iterable):
        raise InputError(f"{prefix}The constraints must be a list, as in [x >= 0], not {shortened(constraints)}.")
    parts = {"objective": objective}
    for index, constraint in enumerate(constraints):
        _check_type(f"{prefix}constraint {index}", constraint)
        parts[f"constraint {index}"] = constraint
    return parts


def _check_type(place: str, constraint: Any) -> None:
    if isinstance(constraint, cp.Constraint):
        return
    if isinstance(constraint, bool | np.bool_) or getattr(constraint, "dtype", None) == np.bool_:
        advice = "It compares numbers, and no CVXPY expression. Leave it out, or write the variable and not its .value."
    elif isinstance(constraint, list | tuple):
        advice = "Add a list to the others with +, or unpack it with *."
    else:
        advice = "Compare an expression by <=, >= or ==."
    raise InputError(f"{place} is {shortened(constraint)}, which is not a CVXPY constraint. {advice}")


def _check_leaves(place: str, part: Any) -> None:
    if is_second_stage(part):
        raise InputError(
            f"{place}, {shortened(part)}, has a recourse outside mean and cvar. Its value depends on the sample, so "
            "say how it counts, as in netdro.mean(recourse(...))."
        )
    if uncertains_in(part):
        raise InputError(
            f"{place}, {shortened(part)}, has the Uncertain outside mean and cvar. Say how it counts: "
            "netdro.mean(cost) for a cost, or netdro.cvar(a - b, alpha) <= 0 for a <= b with probability 1 - alpha."
        )
    constants = part.constants()
    for leaf in [*part.variables(), *part.parameters(), *constants]:
        if leaf.is_complex():
            raise InputError(f"{place}: {shortened(leaf)} is complex. Write its real and imaginary parts separately.")
    if any(np.isnan(stored_numbers(constant.value)).any() for constant in constants):
        raise InputError(f"{place}, {shortened(part)}, holds NaN. Give finite numbers.")


def _check_curvature(place: str, part: Any) -> None:
    if part.is_dcp():
        return
    terms = list(terms_in(part))
    if not terms or not part.tree_copy({id(term): term.epigraph for term in terms}).is_dcp():
        raise InputError(
            f"{place}, {shortened(part)}, is not convex by CVXPY's rules (DCP). Write it with atoms that follow them."
        )
    if isinstance(part, cp.Maximize):
        advice = "To maximise the lowest mean of a profit, write cp.Maximize(-mean(-profit)), and likewise for cvar."
    elif isinstance(part, Equality | Zero):
        advice = "Write <= in place of ==."
    else:
        advice = (
            "To keep a profit above c, write -mean(-profit) >= c or -cvar(-profit, alpha) >= c. A parameter that "
            "multiplies a term needs nonneg=True, and a weight such as 1 - p, or a term that is squared, needs cp.pos."
        )
    raise InputError(
        f"{place}, {shortened(part)}, is not convex: mean and cvar are highest values over the ball, so they can only "
        f"be minimised or bounded from above. {advice}"
    )


def the_uncertain(terms: list[WorstCase]) -> Uncertain:
    found = {each.id: each for term in terms for each in uncertains_in(term.inner)}
    if not found:
        raise InputError(
            "The model has no mean or cvar of an Uncertain, so nothing in it is uncertain. Solve it with cvxpy.Problem."
        )
    if len(found) > 1:
        sizes = [each.size for each in found.values()]
        raise InputError(
            f"The model has {len(found)} Uncertains, but a sample is one row of one table. "
            f"Write u = Uncertain({sum(sizes)}), and take its parts, such as u[:{sizes[0]}] and u[{sizes[0]}:]."
        )
    return next(iter(found.values()))


def parameter_value(parameter: cp.Parameter) -> Any:
    """A copy, as a dense array."""
    value: Any = parameter.value_sparse if parameter.attributes["sparsity"] else parameter.value
    if value is None:
        raise InputError(f"The parameter {parameter.name()} has no value. Set its .value before solving.")
    value = np.array(value.toarray() if sparse.issparse(value) else value, dtype=float)
    if np.isnan(value).any():
        raise InputError(f"The parameter {parameter.name()} holds NaN. Give finite numbers.")
    return value


def stored_numbers(value: Any) -> Any:
    return value.tocoo().data if sparse.issparse(value) else value
