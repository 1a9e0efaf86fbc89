"""The samples that this rank's agents hold, and what all agents know about them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ...arrays import Array, Indices, Mask
from ...errors import InputError
from ..config.fields import positions
from .encoding import Encoding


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
