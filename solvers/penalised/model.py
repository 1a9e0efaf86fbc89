"""One model as the root sees it: its problem in standardised variables, and what it knows at a point."""

from collections.abc import Generator
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

import numpy as np

from ...common.arrays import Array, Indices
from .family import Family
from .queries import Query, Sums
from .standardised import Standardised
from .subproblem import Hessian, Penalty

T = TypeVar("T")
Asking = Generator[Query, Array, T]
"""A computation that yields queries, is sent the network's answers, and returns a T."""

_ROOT_FLOOR = 0.01
"""Near an exact fit, this fraction of the allowed gap stands in for the root mean square, which smooths its kink."""


@dataclass(frozen=True)
class Iterate:
    y: Array
    """In standardised variables. Its last entry is t."""
    x: Array
    sums: Sums
    """With the gradients in y."""
    mu: float
    hessian: Hessian | None
    entries: Indices
    """Those of y that the Hessian is for, and so that the next step may change."""
    moved: float = 0.0
    """How far y is from where the Hessian was summed, in typical scores."""
    is_allowed: bool = True
    """Whether x meets the decision's constraints, as nearly as a step does. The first point may not."""
    multipliers: Array | None = None
    """Of those constraints, in the step that led here."""


class Step(NamedTuple):
    target: Array
    mu: float
    decrease: float
    """Of the cost, as its slope predicts it."""
    size: float
    """The largest change in an entry of y, in typical scores."""
    multipliers: Array | None = None


class StandardisedModel:
    """Minimise over y:  mean loss + penalty * t,  with t >= norm(y)."""

    def __init__(self, family: Family, index: int, variables: Standardised) -> None:
        radius = family.models[index].radius
        self.family = family
        self.index = index
        self.variables = variables
        self.form = family.forms[index]
        self.coordinates = family.coordinates(radius)
        self.problem = self.coordinates.problem
        self.loss = self.problem.loss
        self.penalty = self.form.penalty * variables.t_unit
        self.norm = variables.penalty if radius else Penalty(2, np.zeros(variables.size + 1), 0.0)
        self.has_barrier = len(self.form.pieces) > 1
        self.is_guarded = family.guarded and not self.loss.is_square
        """Whether agents may object to a sum. Those of the squared loss hold no more than the statistics do."""
        self.tolerance = np.nan
        """It is set before each step, as a resumed run may change it."""

    def cost(self, at: Iterate, mu: float = 0.0) -> float:
        """At the iterate, or with `mu` its barrier function. Of the squared loss at order 2, it is the root."""
        sums = at.sums
        loss = sums.level - mu * sums.log_slacks if mu and self.has_barrier else sums.loss
        return (loss**0.5 if self.form.under_root else loss) + self.penalty * float(at.y[-1])

    def root(self, at: Iterate, change: float = 0.0) -> float:
        """The root of the mean squared residual, once that has changed by so much."""
        floor = _ROOT_FLOOR * self.tolerance * self.cost(at)
        return max(at.sums.loss + change, floor * floor, 1e-300) ** 0.5

    def typical_score(self, at: Iterate) -> float:
        if model := self.loss.linear_model:
            return model.max_rms_residual(max(at.sums.loss, 0.0), 1.0) or 1.0
        return float(np.abs(at.y[:-1]).max()) or 1.0
