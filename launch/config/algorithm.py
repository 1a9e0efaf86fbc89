"""The `algorithm` section."""

from typing import ClassVar, Literal, Self

from pydantic import model_validator

from .fields import Count, Level, Positive, Section


class AlgorithmSection(Section):
    distributed: ClassVar[bool] = False
    kinds: ClassVar[tuple[str, ...]] = ()
    """The kinds of problem it solves."""

    name: str
    max_rounds: Count | None = None


class CuttingSection(AlgorithmSection):
    kinds: ClassVar[tuple[str, ...]] = ("dro", "sip")

    tolerance: Level = 1e-4


class AdmmSection(CuttingSection):
    distributed: ClassVar[bool] = True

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

    epsilon: Level = 0.1
    delta: Level = 1e-8
    validation_samples: Count = 10_000


ALGORITHMS: dict[str, type[AlgorithmSection]] = {
    "admm": AdmmSection,
    "constraints_consensus": ConsensusSection,
    "exchange": CuttingSection,
    "central_cutting_surface": CuttingSection,
}
