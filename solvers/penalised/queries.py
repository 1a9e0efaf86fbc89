"""The models that are solved side by side, what the root asks about each, and what it tells the agents.

Each query is answered by one flat array, which the agents add up. A `point` is x followed by t, in the internal
coordinates. In `columns`, the last column of a linear model's samples stands for its intercept.
"""

from dataclasses import dataclass, field
from typing import ClassVar, NamedTuple

import numpy as np

from ...common.arrays import Array, Indices
from ...common.reduction import FRAMING
from ...problems.sip import RoundingLevel
from ..outcome import StoppingRule


class Model(NamedTuple):
    """One of several problems over the same rows."""

    radius: float
    label: int | None = None
    """Where the last column counts several labels, the one to fit against the rest."""
    fold: int | None = None
    """The fold that it leaves out."""
    guess: Array | None = None


class Evaluation(NamedTuple):
    """Asks for the `Sums` at a point, with the Hessian in some columns."""

    model: int
    point: Array
    columns: Indices | None
    mu: float = 0.0
    """For several pieces, the barrier parameter. For one, the weight of the secant's curvature."""
    step: Array | None = None
    """For several pieces, the whole Newton step on which the point lies. The multipliers take all of it."""
    is_retry: bool = False
    """Whether the last point was rejected, so that the step begins at the one before."""


class GrowthQuery(NamedTuple):
    """Asks how fast the loss grows in some columns. See `certificate.Enclosure`."""

    model: int
    columns: Indices


class RoomQuery(NamedTuple):
    """Asks how much transport the support has room for, in any direction within `slack` of this one."""

    model: int
    direction: Array
    slack: Array


class LeverageQuery(NamedTuple):
    """Asks for the number of agents whose sums at a point, or else whose growth, would rest on single rows."""

    model: int
    point: Array | None


Query = Evaluation | GrowthQuery | RoomQuery | LeverageQuery


class Sums(NamedTuple):
    """Means over the network's rows. The gradients are in (x, t), and nothing includes the penalty."""

    loss: float
    positive_share: float
    """Of the rows with the label +1."""
    score_size: float
    """The mean |score|. Like the last, it is summed only for a classifier."""
    plane: float
    """The value at the point of a plane below the mean loss."""
    level: float
    log_slacks: float
    """The barrier function is level - mu * log_slacks."""
    gradients: Array
    """Rows. The first is the plane's. For several pieces, the barrier's follows, and its limit as mu falls."""
    hessian: Array
    """Its lower triangle, or nothing."""

    def packed(self) -> Array:
        return np.concatenate([self[:-2], self.gradients.ravel(), self.hessian])

    @classmethod
    def unpacked(cls, packed: Array, gradients: int, size: int) -> "Sums":
        first = len(cls._fields) - 2
        last = first + gradients * size
        return cls._make([*packed[:first].tolist(), packed[first:last].reshape(gradients, size), packed[last:]])


class Progress(NamedTuple):
    """Where one model stands. `x` is in the user's coordinates."""

    model: int
    x: Array | None = None
    price: float = 0.0
    """Of transport."""
    upper: float = np.inf
    lower: float = -np.inf
    evaluation_error: float = 0.0
    resolution: float = 0.0
    """These two are the rounding level at x."""
    solved: bool = False
    refused: bool = False
    """Whether `data.min_rows` stopped it."""

    def rule(self, tolerance: float) -> StoppingRule:
        return StoppingRule(self.upper, tolerance, RoundingLevel(self.evaluation_error, self.resolution))


@dataclass(frozen=True)
class Request:
    """The root's answer to one all-reduce, which comes down the tree in place of the total."""

    about: ClassVar = "the next points, and the bounds so far"
    queries: tuple[Query, ...]
    """There are none once all models have ended."""
    progress: tuple[Progress, ...]
    overdue: bool = field(default=False, metadata=FRAMING)
