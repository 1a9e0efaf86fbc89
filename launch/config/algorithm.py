"""The `algorithm` section."""

import math
from typing import ClassVar, Literal, Self

from pydantic import model_validator

from ...solvers.outcome import Limits
from .fields import Count, Level, Positive, Section


class AlgorithmSection(Section):
    distributed: ClassVar[bool] = False
    kinds: ClassVar[tuple[str, ...]] = ()
    """The kinds of problem it solves."""

    name: str
    max_rounds: Count | None = None
    time_limit: Positive | None = None

    @property
    def limits(self) -> Limits:
        return Limits(getattr(self, "tolerance", 0.0), self.max_rounds, self.time_limit or math.inf)


class CuttingSection(AlgorithmSection):
    kinds: ClassVar[tuple[str, ...]] = ("dro", "chance", "expectation", "sip")

    tolerance: Level = 1e-4


class DirectSection(CuttingSection):
    kinds: ClassVar[tuple[str, ...]] = ("dro", "chance", "expectation")


class AdmmSection(CuttingSection):
    distributed: ClassVar[bool] = True

    name: str = "admm"
    checkpoint_every: Count | None = None
    variant: Literal["default", "paper"] = "default"
    rho: Positive | None = None
    epsilon: Positive | None = None

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.variant != "paper" and (self.rho or self.epsilon):
            raise ValueError("'rho' and 'epsilon' need 'variant: paper'. The default method sets its own.")
        return self


class ConsensusSection(AlgorithmSection):
    distributed: ClassVar[bool] = True
    kinds: ClassVar[tuple[str, ...]] = ("robust_lp",)

    name: str = "constraints_consensus"
    epsilon: Level = 0.1
    delta: Level = 1e-8
    validation_samples: Count = 10_000
    checkpoint_every: Count | None = None


ALGORITHMS: dict[str, type[AlgorithmSection]] = {
    "admm": AdmmSection,
    "constraints_consensus": ConsensusSection,
    "exchange": CuttingSection,
    "central_cutting_surface": CuttingSection,
    "reformulation": DirectSection,
    "cutting_plane": DirectSection,
}
