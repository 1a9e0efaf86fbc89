"""Everything that cutting-surface ADMM sends. docs/messages.md says what each part reveals."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from ..common.arrays import Array


@dataclass(frozen=True)
class Report:
    """One check's sums and extremes over a group of agents. No part grows with the samples or the agents."""

    estimates: Array
    """The sum of the agents' y."""
    minorants: Array
    """Rows of sums of planes below the agents' costs: the slope, the offset, and the hard multipliers' total."""
    costs: Array
    """For each candidate point, the sum of the agents' upper bounds."""
    lowest: Array
    highest: Array
    """The extremes of the agents' candidates. An upper bound counts only if all used the very same point."""
    secants: Array
    """Two scatter matrices, of recent changes in y and in the gradient there, from which the penalty adapts."""
    lower_bound: float
    """The highest that any agent has proven. It is infinite if an agent's local constraints cannot be met."""
    overdue: bool
    """Whether any agent has run out of time."""

    def merge(self, other: "Report") -> "Report":
        # Agents derive their points from the same sums, but different processors may round them differently.
        planes = min(len(self.minorants), len(other.minorants))
        points = min(len(self.costs), len(other.costs))
        return Report(
            self.estimates + other.estimates,
            self.minorants[:planes] + other.minorants[:planes],
            self.costs[:points] + other.costs[:points],
            np.minimum(self.lowest[:points], other.lowest[:points]),
            np.maximum(self.highest[:points], other.highest[:points]),
            self.secants + other.secants,
            max(self.lower_bound, other.lower_bound),
            self.overdue or other.overdue,
        )


@dataclass(frozen=True)
class Message:
    """The default method's message to one neighbour."""

    about: ClassVar = "the sender's estimate, and any part of a sum"
    estimate: Array | None
    """The sender's y, once the agents have merged the summaries of their data."""
    sums: Any
    """On an edge of the spanning tree, now and then: a merged summary at first, and reports after that."""


@dataclass(frozen=True)
class PaperMessage:
    """The published method's message: y, and a stop signal made of two counters."""

    about: ClassVar = "the sender's estimate, and a stop signal"
    stored_as: ClassVar = {"rest_hops": "calm"}
    estimate: Array
    rest_hops: int
    """Every agent fewer than this many edges away has recently been at rest."""
    last_round: float
    """The earliest round that any agent has named for stopping."""
