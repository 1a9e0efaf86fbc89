"""The keys that the `algorithm` sections of several methods share. A method's own are in its file."""

import math

from ...solvers.outcome import Limits
from .fields import Count, Level, Positive, Section


class AlgorithmSection(Section):
    name: str
    max_rounds: Count | None = None
    time_limit: Positive | None = None

    @property
    def limits(self) -> Limits:
        return Limits(0.0, self.max_rounds, self.time_limit or math.inf)


class CuttingSection(AlgorithmSection):
    """For a method that stops when its bounds meet."""

    tolerance: Level = 1e-4

    @property
    def limits(self) -> Limits:
        return super().limits._replace(tolerance=self.tolerance)
