"""The keys that the `algorithm` sections of several methods share. A method's own are in its file."""

import math
from typing import TYPE_CHECKING, Any, Self

from ...solvers.outcome import Limits
from .fields import Count, Level, Positive, Section, per_agent, vector

if TYPE_CHECKING:
    Levels = Tolerances = Any
else:
    Levels, Tolerances = per_agent(Level), per_agent(Positive)


class AlgorithmSection(Section):
    name: str
    max_rounds: Count | None = None
    time_limit: Positive | None = None
    _by_default: bool = False

    @property
    def by_default(self) -> bool:
        """Whether the config left the choice of the method open."""
        return self._by_default

    def as_default(self) -> Self:
        self._by_default = True
        return self

    def changed(self, **keys: Any) -> Self:
        other = super().changed(**keys)
        return other.as_default() if self.by_default else other

    def require_agents(self, count: int) -> None:
        """Any list among the keys has one entry for each agent."""
        for key, value in self:
            if isinstance(value, list):
                vector(value, count, f"algorithm.{key}", "one for each agent")

    @property
    def limits(self) -> Limits:
        return Limits(0.0, self.max_rounds, self.time_limit or math.inf)


class CuttingSection(AlgorithmSection):
    """For a method that stops when its bounds meet."""

    tolerance: Level = 1e-4

    @property
    def limits(self) -> Limits:
        return super().limits._replace(tolerance=self.tolerance)
