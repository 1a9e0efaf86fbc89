"""How a table's columns become numbers. The agents agree on it before solving, and a result keeps it for new tables.

The samples that this rank's agents hold, and what all agents know about them.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from ...common.arrays import Array, Indices, Mask
from ...common.errors import InputError, refuse_columns
from ...common.text import listed
from ..config.fields import positions

if TYPE_CHECKING:
    from .tables import Cells, Table

ABSENT = "(missing)"
"""The level of the cells that have none."""


@dataclass(frozen=True)
class Encoding:
    """A result stores these fields by their names."""

    features: list[str]
    target: str | None = None
    categories: dict[str, list[str]] = field(default_factory=dict)
    """Each one's levels. The first is the baseline, and each of the others has a column of zeros and ones."""
    positive: list[str] = field(default_factory=list)
    """If given, these labels count as the second class, and all others as the first."""
    id: str | None = None
    weight: str | None = None
    impute: bool = False
    missing_values: list[str] = field(default_factory=list)

    @cached_property
    def spans(self) -> dict[str, list[int]]:
        """From each of the table's columns to its positions in a sample."""
        names = self.features + ([] if self.target is None else [self.target])
        widths = [len(self.categories[name]) - 1 if name in self.categories else 1 for name in names]
        ends = np.cumsum(widths, dtype=int).tolist()
        return {name: list(range(end - width, end)) for name, width, end in zip(names, widths, ends, strict=True)}

    @property
    def columns(self) -> list[str]:
        """Of a sample: the features, and then the target if there is one."""
        return [
            column
            for name in self.spans
            for column in (
                [f"{name}={level}" for level in self.categories[name][1:]] if name in self.categories else [name]
            )
        ]

    def samples(self, table: "Table", classes: list[str], with_target: bool = True) -> Array:
        """NaN stands for what is missing, and for a level that is not known."""
        values, complaints = np.zeros((len(table.lines), len(self.columns))), list[str]()
        for name, span in self.spans.items():
            if name == self.target and not with_target:
                continue
            try:
                values[:, span] = self._encoded(table.column(name, "the model"), name, classes)
            except InputError as error:
                complaints.append(str(error))
        refuse_columns(complaints)
        return values

    def _encoded(self, cells: "Cells", name: str, classes: list[str]) -> Array:
        if name == self.target and classes:
            return np.where(cells.present, self._classes(cells, classes), np.nan)[:, None]
        if (levels := self.categories.get(name)) is None:
            return cells.numbers()[:, None]
        places = np.where(cells.present, cells.positions_in(levels), levels.index(ABSENT) if ABSENT in levels else -1)
        return np.where(places[:, None] < 0, np.nan, places[:, None] == np.arange(1, len(levels)))

    def _classes(self, cells: "Cells", classes: list[str]) -> np.ndarray:
        """Two classes are -1 and +1, and more count from 0."""
        if self.positive:
            return np.where(cells.positions_in([*self.positive, classes[1]]) < 0, -1, 1)
        places = cells.positions_in(classes)
        for row in np.flatnonzero((places < 0) & cells.present)[:1].tolist():
            known = f"neither {classes[0]} nor {classes[1]}" if len(classes) == 2 else f"none of {listed(classes)}"
            raise InputError(f"{cells.place(row)}: the label '{cells.labels[0][cells.labels[1][row]]}' is {known}.")
        return 2 * places - 1 if len(classes) == 2 else places


@dataclass(frozen=True)
class SampleBlock:
    """Samples from one table, with the line of each."""

    source: str
    lines: Indices
    values: Array
    weights: Array | None = None
    """They are scaled so that the lightest in the network lies between one and two."""

    def __getitem__(self, rows: Indices | Mask | slice) -> "SampleBlock":
        weights = None if self.weights is None else self.weights[rows]
        return SampleBlock(self.source, self.lines[rows], self.values[rows], weights)

    @property
    def masses(self) -> Array:
        return np.ones(len(self.lines)) if self.weights is None else self.weights

    @staticmethod
    def join(blocks: Sequence["SampleBlock"]) -> "SampleBlock":
        lines, values = np.concatenate([own.lines for own in blocks]), np.concatenate([own.values for own in blocks])
        weights = None if blocks[0].weights is None else np.concatenate([own.masses for own in blocks])
        return SampleBlock(blocks[0].source, lines, values, weights)


@dataclass(frozen=True)
class Dataset:
    encoding: Encoding
    classes: list[str]
    """A classifier's labels. In the samples two are -1 and +1, and more count from 0."""
    blocks: dict[int, SampleBlock]
    """The samples of this rank's agents."""
    rows: int
    counts: list[int]
    """The number of samples in all, and of each agent. Under masks the list is empty."""
    sites: list[str]
    """The name of every agent."""
    names: list[str]
    """Of all the table's columns."""
    readings: list[str]
    """How each of this rank's tables was read."""
    notes: list[str]

    @property
    def columns(self) -> list[str]:
        return self.encoding.columns

    def find(self, column: str | int, key: str) -> list[int]:
        """The positions in a sample of one of the table's columns, or of one level of a category."""
        if column in self.columns:
            return [self.columns.index(str(column))]
        name = self.names[positions([column], self.names, key, "there is no column '{}'")[0]]
        if name not in self.encoding.spans:
            raise InputError(f"{key}: the column '{name}' is not used. Remove it from that key.")
        return self.encoding.spans[name]

    def one_vs_rest(self, label: int) -> "Dataset":
        """With two classes, of which this one is the second."""
        name, blocks = self.classes[label], {}
        for agent, own in self.blocks.items():
            sides = np.where(own.values[:, -1] == label, 1.0, -1.0)
            blocks[agent] = replace(own, values=np.column_stack([own.values[:, :-1], sides]))
        encoding = replace(self.encoding, positive=[name])
        return replace(self, encoding=encoding, blocks=blocks, classes=[f"not {name}", name])

    def without_features(self) -> "Dataset":
        blocks = {agent: replace(own, values=own.values[:, -1:]) for agent, own in self.blocks.items()}
        return replace(self, encoding=replace(self.encoding, features=[]), blocks=blocks)
