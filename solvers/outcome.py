"""How a method ended, and the record of its way there."""

from dataclasses import dataclass, field
from enum import StrEnum
from typing import NamedTuple

import numpy as np

from ..arrays import Array


class Status(StrEnum):
    OPTIMAL = "optimal"
    STOPPED = "stopped"
    """A user's agents chose to, at a point that is not proven optimal."""
    ROUND_LIMIT = "round_limit"
    TIME_LIMIT = "time_limit"
    INFEASIBLE = "infeasible"
    UNBOUNDED = "unbounded"
    INTERRUPTED = "interrupted"
    FAILED = "failed"


class Limits(NamedTuple):
    """When to stop."""

    tolerance: float = 1e-4
    rounds: int | None = None
    seconds: float = np.inf


class Record(NamedTuple):
    """One agent in one round. What a method does not know is NaN."""

    round: int
    x: Array
    cost: float
    """The agent's own part of the objective, as its cuts have it."""
    cuts: int
    violation: float = np.nan
    disagreement: float = np.nan
    """The largest difference between an entry of x and a neighbour's."""
    upper_bound: float = np.nan
    lower_bound: float = np.nan


@dataclass(frozen=True)
class Outcome:
    """What one agent, or a central method, holds at the end."""

    status: Status
    x: Array | None = None
    objective: float = np.inf
    lower_bound: float = -np.inf
    certified: bool = True
    u: Array | None = None
    """x with its auxiliary and private variables."""
    cuts: int = 0
    retries: int = 0
    """Subproblems that stalled and were solved another way."""
    trace: list[Record] = field(default_factory=list)
    notes: tuple[str, ...] = ()
    explained: bool = False
    """Whether the notes say what failed."""
    fallback: str | None = None
    """The name of the method that took over, if one did."""
