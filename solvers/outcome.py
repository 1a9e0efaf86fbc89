"""When a method stops, and what it reports: its status, its trace and its bounds."""

from dataclasses import dataclass, field, replace
from enum import StrEnum
from typing import NamedTuple

import numpy as np

from ..common.arrays import Array
from ..problems.sip import RoundingLevel

POLISHED_STEP, MAX_POLISHING_STEPS = 2e-7, 10
"""Beyond what the bounds need, a few more Newton steps polish the digits of x, until one is this short."""
MAX_POLISHED_TOLERANCE = 1e-4
"""A looser tolerance than this asks for speed, and gets no such steps."""


class Status(StrEnum):
    OPTIMAL = "optimal"
    STOPPED = "stopped"
    """A user's agents chose to stop, at a point that is not proven optimal."""
    ROUND_LIMIT = "round_limit"
    TIME_LIMIT = "time_limit"
    INFEASIBLE = "infeasible"
    UNBOUNDED = "unbounded"
    INTERRUPTED = "interrupted"
    FAILED = "failed"


class Limits(NamedTuple):
    tolerance: float = 1e-4
    rounds: int | None = None
    seconds: float = np.inf


class Record(NamedTuple):
    """One agent in one round. What a method does not know is NaN."""

    round: int
    x: Array
    cost: float
    """The agent's part of the objective, according to its cuts."""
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
    duals: Array | None = None
    """For a model, those of the rows of its conic program. Its `u` is that program's x, and then each term's price."""
    cause: str = ""
    """Why the problem is infeasible, as far as this agent knows."""


@dataclass(frozen=True)
class StoppingRule:
    """The test of a lower bound against one upper bound. A run is optimal once

        upper - lower <= tolerance * |upper|,

    or once the gap is within the rounding level at the upper bound's point. Nothing else makes it so.
    """

    upper: float
    tolerance: float
    rounding: RoundingLevel

    @property
    def allowed_gap(self) -> float:
        return max(self.tolerance * abs(self.upper), 8 * self.rounding.evaluation)

    @property
    def rounding_gap(self) -> float:
        """The gap that is accepted once it no longer shrinks, which `stuck` says."""
        return 64 * self.rounding.evaluation + self.rounding.resolution

    def is_met(self, lower: float, stuck: bool = False) -> bool:
        return self.upper - lower <= max(self.allowed_gap, self.rounding_gap * stuck)

    def is_crossed(self, lower: float) -> bool:
        """Whether the bounds contradict each other by more than rounding explains."""
        return lower - self.upper > self.rounding_gap + 1e-9 * abs(self.upper)

    def finalise(self, outcome: Outcome) -> Outcome:
        """The outcome with its objective, and with a status and notes that fit its gap."""
        upper, lower = self.upper, outcome.lower_bound
        if not outcome.certified and lower > upper:  # An estimate is no bound, so it contradicts nothing.
            return replace(outcome, objective=lower)
        if self.is_crossed(lower):
            note = f"The lower bound, {lower:.9g}, rose above the objective, so neither can be trusted."
            return replace(
                outcome, status=Status.FAILED, objective=upper, lower_bound=-np.inf, certified=False, notes=(note,)
            )
        if 0 < lower <= upper <= self.rounding_gap:  # A cost that is only rounding has no digits to bound.
            lower = 0.0
        if outcome.status is Status.OPTIMAL and not self.is_met(lower, stuck=True):
            outcome = replace(outcome, status=Status.FAILED)
        if outcome.status is Status.OPTIMAL and upper - lower > self.tolerance * abs(upper):
            note = (
                f"The bounds are {upper - lower:.2g} apart. That is the problem's rounding level, so the run ended "
                "there, and not at the relative tolerance."
            )
            outcome = replace(outcome, notes=(*outcome.notes, note))
        # Within rounding, the lower of the two is the safer lower bound.
        return replace(outcome, objective=upper, lower_bound=min(lower, upper))
