"""The `algorithm` section."""

from typing import ClassVar, Literal, Self

from pydantic import model_validator

from .fields import Count, Level, Positive, Section


class AlgorithmSection(Section):
    distributed: ClassVar[bool] = False
    kinds: ClassVar[tuple[str, ...]] = ("dro",)
    """The kinds of problem it solves."""

    name: str
    tolerance: Level = 1e-4
    max_rounds: Count | None = None


class AdmmSection(AlgorithmSection):
    distributed: ClassVar[bool] = True

    variant: Literal["default", "paper"] = "default"
    rho: Positive | None = None
    epsilon: Positive | None = None

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.variant != "paper" and (self.rho or self.epsilon):
            raise ValueError("'rho' and 'epsilon' need 'variant: paper'. The default method sets its own.")
        return self


ALGORITHMS: dict[str, type[AlgorithmSection]] = {"admm": AdmmSection, "exchange": AlgorithmSection}
