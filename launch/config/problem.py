"""The `problem` and `ambiguity` sections of a Wasserstein problem."""

import math
from typing import Any, Self

import numpy as np
from pydantic import Field, SerializeAsAny, ValidationInfo, field_validator, model_validator

from ...errors import InputError, suggestion
from ...problems.ambiguity import Ball, Hull
from ...problems.sets import Polytope
from .fields import Finite, Matrix, NonNegative, Numbers, OneTwoInf, Section, chosen, matrix, vector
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


class DroSection(ProblemSection):
    loss: SerializeAsAny[LossSection]
    decision: DecisionSection = Field(default_factory=dict)  # pyright: ignore[reportAssignmentType]

    @field_validator("loss", mode="wrap")
    @classmethod
    def _choose_loss(cls, given: Any, _: Any, info: ValidationInfo) -> Any:
        return chosen(given, "name", LOSSES, "squared", info)


class AmbiguitySection(Section):
    radius: NonNegative
    order: OneTwoInf = 1
    norm: OneTwoInf = 2
    support: str | SetSection = "hull"

    @field_validator("support", mode="wrap")
    @classmethod
    def _choose_support(cls, given: Any, _: Any) -> Any:
        if not isinstance(given, str):
            return SetSection.model_validate(given)
        if given != "hull":
            raise ValueError(f"unknown support '{given}'. {suggestion(given, ['hull'])}")
        return given

    def build(self, columns: list[str], standardize: bool) -> Ball:
        support = Hull.ALL if isinstance(self.support, str) else (self.support.build(columns, "ambiguity.support"),)
        return Ball(self.radius, self.order, self.norm, support, standardize)
