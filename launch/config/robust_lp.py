"""The `problem` section of an uncertain linear program."""

from typing import Annotated, Any, Self

from pydantic import Field, field_validator, model_validator

from .fields import Count, File, Finite, Matrix, NonNegative, Positive, PythonObject, Section, Size
from .problem import ProblemSection


class WidthsSection(Section):
    A: NonNegative = 0
    b: NonNegative = 0


class UncertaintySection(Section):
    interval: WidthsSection | None = None
    gaussian: WidthsSection | None = None
    python: PythonObject | None = None

    @field_validator("interval", "gaussian", mode="before")
    @classmethod
    def _a_number_is_for_the_matrix(cls, given: Any) -> Any:
        return given if given is None or isinstance(given, dict) else {"A": given}

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        self.exactly_one("interval", "gaussian", "python")
        return self


class RowsSection(Section):
    A: Matrix
    b: list[Finite]


class GeneratorSection(Section):
    variables: Size = 5
    rows: Annotated[Count, Field(le=1_000_000)] = 100


class RobustLpSection(ProblemSection):
    kind: str = "robust_lp"
    file: File | None = None
    files: Annotated[list[File], Field(min_length=1)] | None = None
    constraints: Annotated[list[RowsSection], Field(min_length=1)] | None = None
    random: GeneratorSection | None = None
    cost: Annotated[list[Finite], Field(min_length=1)] | None = None
    uncertainty: UncertaintySection | None = None
    box: Positive | None = None

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        self.exactly_one("file", "files", "constraints", "random")
        if self.constraints and not self.cost:
            raise ValueError("inline 'constraints' need a 'cost'.")
        return self

    @property
    def implied_agents(self) -> int | None:
        return len(self.files or self.constraints or []) or None
