"""The `ambiguity` section."""

from typing import TYPE_CHECKING, Annotated, Any, Self

import numpy as np
from pydantic import Field, field_validator, model_validator

from ...errors import InputError, suggestion
from ...oracles.built_in.polytope import boxed
from ...problems.ambiguity import Ball, Hull
from ...problems.sets import Polytope
from ...text import tidy
from .fields import Column, Count, NonNegative, OneTwoInf, Section, or_word, positions
from .problem import Feature, SetSection

_NAMED = ("hull", "label_hull", "none")
SPLIT = "inf_split"

if TYPE_CHECKING:
    Radius = Order = ClusterCount = Any
else:
    Radius, Order, ClusterCount = or_word("auto", NonNegative), or_word(SPLIT, OneTwoInf), or_word("auto", Count)


class ByLabelSection(Section):
    by_label: dict[Column, SetSection]


class AmbiguitySection(Section):
    radius: Radius
    radii: Annotated[list[NonNegative], Field(min_length=1)] | None = None
    folds: Annotated[Count, Field(ge=2, le=100)] = 5
    order: Order = 1
    norm: OneTwoInf = 2
    support: str | SetSection | ByLabelSection = "hull"
    integer: list[Column] = Field(default_factory=list)
    clusters: ClusterCount | None = None
    inflate: bool = False

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.radii and self.radius != "auto":
            raise ValueError("'radii' are the candidates for 'radius: auto'.")
        if self.inflate and not self.clusters:
            raise ValueError("'inflate' makes up for clustering, so it needs 'clusters'.")
        if self.integer and self.clusters:
            raise ValueError("centroids are not whole numbers, so 'clusters' and 'integer' exclude each other.")
        return self

    @field_validator("support", mode="wrap")
    @classmethod
    def _choose_support(cls, given: Any, _: Any) -> Any:
        if not isinstance(given, str):
            return (ByLabelSection if isinstance(given, dict) and "by_label" in given else SetSection).model_validate(
                given
            )
        if given not in _NAMED:
            raise ValueError(f"unknown support '{given}'. {suggestion(given, _NAMED)}")
        return given

    @property
    def needs(self) -> dict[Feature, str]:
        return {Feature.SPLIT_MASS: f"'order: {SPLIT}'"} if self.order == SPLIT else {}

    @property
    def has_rows(self) -> bool:
        sets = self.support.by_label.values() if isinstance(self.support, ByLabelSection) else [self.support]
        return any(isinstance(each, SetSection) and each.A for each in sets)

    def build(self, columns: list[str], classes: list[str], standardize: bool) -> Ball:
        """`classes` are the two values of a classifier's last column, which does not move."""
        moving = columns[:-1] if classes else columns
        integer = positions(self.integer, moving, "ambiguity.integer", "no column '{}' moves")
        order, split = (np.inf, True) if self.order == SPLIT else (self.order, False)
        return Ball(self.radius, order, self.norm, self._support(moving, classes), standardize, integer, split)

    def _support(self, moving: list[str], classes: list[str]) -> Hull | tuple[Polytope, ...]:
        given = SetSection.model_validate({}) if self.support == "none" else self.support
        if not classes and (given == "label_hull" or isinstance(given, ByLabelSection)):
            raise InputError("ambiguity.support: only the losses logistic and hinge have labels. Use hull, or one box.")
        if isinstance(given, str):
            return Hull(given)
        if isinstance(given, SetSection):
            sets = [given.build(moving, "ambiguity.support")] * max(len(classes), 1)
        else:
            named = {label_text(label): section for label, section in given.by_label.items()}
            if set(named) != set(classes):
                raise InputError(f"ambiguity.support.by_label: expected the labels {classes[0]} and {classes[1]}.")
            sets = [named[label].build(moving, f"ambiguity.support.by_label.{label}") for label in classes]
        sets = [boxed(each) if len(each.rows) else each for each in sets]
        if not classes:
            return tuple(sets)
        return tuple(
            each.times(np.array([sign]), np.array([sign])) for each, sign in zip(sets, (-1.0, 1.0), strict=True)
        )


def label_text(label: object) -> str:
    """One spelling for each label, so that 1, 1.0 and ' 1' are the same."""
    text = tidy(label)
    try:
        return f"{float(text):.15g}"
    except ValueError:
        return text.capitalize() if text.lower() in ("true", "false") else text
