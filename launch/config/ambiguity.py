"""The `ambiguity` section: the Wasserstein ball around the samples, and how its radius is chosen."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Annotated, Any, Literal, Self

import numpy as np
from pydantic import AfterValidator, Field, field_validator, model_validator

from ...common import limits
from ...common.arrays import Array
from ...common.errors import InputError, suggestion
from ...common.labels import label_text, positions_among
from ...oracles.builtin.polytope import with_bounding_box
from ...problems.ambiguity import Ball, Hull
from ...problems.sets import Polytope
from .fields import Column, Count, NonNegative, OneTwoInf, Positive, Section, or_word, positions
from .problem import Feature, SetSection

_NAMED_SUPPORTS = ("hull", "label_hull", "none")
_INF_SPLIT = "inf_split"

ColumnFinder = Callable[[str | int, str], list[int]]
"""From a column as the user names it, and the key that does so, to its positions in a sample."""

if TYPE_CHECKING:
    Radius = Any
    Order = Any
    ClusterCount = Any
else:
    Radius = or_word("auto", NonNegative)
    Order = or_word(_INF_SPLIT, OneTwoInf)
    ClusterCount = or_word("auto", Count)


def _within_range(scale: float) -> float:
    if scale and not 1 / limits.MAGNITUDE <= scale <= limits.MAGNITUDE:
        raise ValueError(f"expected 0, or a scale from {1 / limits.MAGNITUDE:g} to {limits.MAGNITUDE:g}.")
    return scale


Scale = Annotated[NonNegative, AfterValidator(_within_range)]


class ByLabelSection(Section):
    by_label: dict[Column, SetSection]

    def build(self, columns: list[str], classes: list[str]) -> list[Polytope]:
        positions = positions_among(list(map(label_text, self.by_label)), classes)
        if sorted(positions) != list(range(len(classes))):
            raise InputError(f"ambiguity.support.by_label: expected the labels {classes[0]} and {classes[1]}.")
        sections = dict(zip(positions, self.by_label.values(), strict=True))
        return [sections[k].build(columns, f"ambiguity.support.by_label.{label}") for k, label in enumerate(classes)]


class AmbiguitySection(Section):
    radius: Radius
    radii: Annotated[list[NonNegative], Field(min_length=1)] | None = None
    folds: Annotated[Count, Field(ge=2, le=100)] = 5
    refine: bool = False
    validation: Literal["folds", "sites"] | None = None
    order: Order = 1
    norm: OneTwoInf = 2
    support: str | SetSection | ByLabelSection = "hull"
    scales: dict[Column, Scale] | None = None
    flag_scale: Annotated[Positive, AfterValidator(_within_range)] | None = None
    label_cost: Positive | None = None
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
        if self.clusters and self.validation == "sites":
            raise ValueError("a site that is held out has nothing to cluster. Use 'validation: folds' with 'clusters'.")
        if self.inflate and 0 in (self.scales or {}).values():
            raise ValueError("no radius takes a centroid to its samples if a column cannot move. Remove 'inflate'.")
        if self.label_cost and self.order not in (1, 2):
            raise ValueError("'label_cost' is paid from the transport budget, so it needs order 1 or 2.")
        if self.label_cost and (self.support == "label_hull" or isinstance(self.support, ByLabelSection)):
            raise ValueError(
                "with 'label_cost' a sample may take either label, so use one support for both: hull or none."
            )
        return self

    @field_validator("support", mode="wrap")
    @classmethod
    def _choose_support(cls, given: Any, _: Any) -> Any:
        if not isinstance(given, str):
            section = ByLabelSection if isinstance(given, dict) and "by_label" in given else SetSection
            return section.model_validate(given)
        if given not in _NAMED_SUPPORTS:
            raise ValueError(f"unknown support '{given}'. {suggestion(given, _NAMED_SUPPORTS)}")
        return given

    @property
    def needs(self) -> dict[Feature, str]:
        return {Feature.SPLIT_MASS: f"'order: {_INF_SPLIT}'"} if self.order == _INF_SPLIT else {}

    @property
    def has_corners(self) -> bool:
        """Whether each column of a sample stays or moves as far as it can. Then a second stage has an exact search."""
        return self.radius == 0 or (self.norm == self.order != 2 and not (self.has_rows or self.integer))

    @property
    def has_rows(self) -> bool:
        """Whether the support has rows A @ u <= b, and so is more than a box."""
        sets = self.support.by_label.values() if isinstance(self.support, ByLabelSection) else [self.support]
        return any(isinstance(each, SetSection) and each.A for each in sets)

    def build(
        self, columns: list[str], classes: list[str], standardize: bool, find: ColumnFinder, spans: Array | None = None
    ) -> Ball:
        """`classes` are the two values of a classifier's last column, which has no scale and no support.

        `spans` has the difference between each flag's two values, and NaN for the other columns.
        """
        movable = columns[:-1] if classes else columns
        integer = positions(self.integer, movable, "ambiguity.integer", "no column '{}' moves")
        if self.label_cost and not classes:
            raise InputError("ambiguity.label_cost: only the losses logistic and hinge have labels. Remove the key.")
        support = self._support(movable, classes)
        scales = self._scales(len(columns), bool(classes), find)
        if self.flag_scale and spans is not None and np.isfinite(spans).any():
            of_flags = self.flag_scale * spans
            scales = of_flags if scales is None else np.where(np.isnan(scales), of_flags, scales)
        split = self.order == _INF_SPLIT
        order = np.inf if split else self.order
        return Ball(self.radius, order, self.norm, support, standardize, integer, split, scales, self.label_cost)

    def _scales(self, size: int, labelled: bool, find: ColumnFinder) -> Array | None:
        """One for each column. NaN stands for one that the user did not give."""
        if not self.scales:
            return None
        scales = np.full(size, np.nan)
        for column, scale in self.scales.items():
            scales[find(column, "ambiguity.scales")] = scale
        if labelled and scales[-1] > 0:
            raise InputError("ambiguity.scales: a label has no scale. To let it change, use ambiguity.label_cost.")
        if labelled and scales[-1] == 0 and self.label_cost:
            raise InputError(
                "ambiguity.scales holds the label still, and label_cost lets it change. Remove one of them."
            )
        return np.append(scales[:-1], np.nan) if labelled else scales

    def _support(self, movable: list[str], classes: list[str]) -> Hull | tuple[Polytope, ...]:
        """One polytope; or for a classifier one for each label, in which the last column is fixed at -1 or 1."""
        given = SetSection.model_validate({}) if self.support == "none" else self.support
        if not classes and (given == "label_hull" or isinstance(given, ByLabelSection)):
            raise InputError("ambiguity.support: only the losses logistic and hinge have labels. Use hull, or one box.")
        if isinstance(given, str):
            return Hull(given)
        if isinstance(given, SetSection):
            polytopes = [given.build(movable, "ambiguity.support")] * max(len(classes), 1)
        else:
            polytopes = given.build(movable, classes)
        polytopes = [with_bounding_box(polytope) if len(polytope.rows) else polytope for polytope in polytopes]
        if not classes:
            return tuple(polytopes)
        return tuple(
            polytope.product_with_box(np.array([label]), np.array([label]))
            for polytope, label in zip(polytopes, (-1.0, 1.0), strict=True)
        )
