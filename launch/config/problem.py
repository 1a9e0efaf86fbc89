"""The `problem` section."""

import math
from typing import Annotated, Any, Self

import numpy as np
from pydantic import Field, SerializeAsAny, ValidationInfo, field_validator, model_validator

from ...errors import InputError
from ...problems.sets import Polytope
from .fields import Count, Finite, Matrix, Numbers, Positive, PythonObject, Section, chosen, matrix, vector
from .losses import LOSSES, LossSection


class SetSection(Section):
    """Bounds, and rows A @ x <= b."""

    lower: Numbers = -math.inf
    upper: Numbers = math.inf
    A: Matrix | None = None
    b: list[Finite] | None = None

    @model_validator(mode="after")
    def _rows_are_whole(self) -> Self:
        if len(self.A or []) != len(self.b or []):
            raise ValueError(f"'A' has {len(self.A or [])} rows, but 'b' has {len(self.b or [])} numbers.")
        return self

    def build(self, names: list[str], key: str) -> Polytope:
        meaning = f"one each for {', '.join(names[:12])}{', ...' if len(names) > 12 else ''}"
        lower = vector(self.lower, len(names), f"{key}.lower", meaning)
        upper = vector(self.upper, len(names), f"{key}.upper", meaning)
        for index in np.flatnonzero((lower > upper) | (lower == np.inf) | (upper == -np.inf)):
            raise InputError(f"{key}: no '{names[index]}' lies between {lower[index]:g} and {upper[index]:g}.")
        rows = matrix(self.A or [], len(names), f"{key}.A", meaning)
        return Polytope.box(lower, upper).with_rows(rows, -np.inf, np.array(self.b or []))


class DecisionSection(SetSection):
    sum: Finite | None = None

    def build(self, names: list[str], key: str) -> Polytope:
        polytope = super().build(names, key)
        return polytope if self.sum is None else polytope.with_rows(np.ones((1, len(names))), self.sum, self.sum)


class ProblemSection(Section):
    kind: str

    @property
    def implied_agents(self) -> int | None:
        return None


class RiskSection(Section):
    cvar: Annotated[Positive, Field(le=1)]


class DroSection(ProblemSection):
    loss: SerializeAsAny[LossSection]
    decision: DecisionSection = Field(default_factory=dict)  # pyright: ignore[reportAssignmentType]
    risk: RiskSection | None = None

    @field_validator("loss", mode="wrap")
    @classmethod
    def _choose_loss(cls, given: Any, _: Any, info: ValidationInfo) -> Any:
        if isinstance(given, dict) and not {"name", "python"} & set(given):
            raise ValueError("give the loss's 'name', or 'python' for your own.")
        return chosen(given, "name", LOSSES, "python", info)

    @property
    def tail(self) -> float | None:
        return self.risk.cvar if self.risk and self.risk.cvar < 1 else None


class SipSection(ProblemSection):
    python: PythonObject
    size: Count
    decision: DecisionSection = Field(default_factory=dict)  # pyright: ignore[reportAssignmentType]
