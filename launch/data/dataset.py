"""The samples that this rank's agents hold, and the encoding that made them from the tables' columns."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import product
from typing import TYPE_CHECKING

import numpy as np

from ...common.arrays import Array, Indices, Mask
from ...common.errors import InputError, refuse_columns
from ...common.samples import Samples, compressed, dense, last_column, stacked, with_last_column
from ...common.text import listed
from ...problems.losses.linear_models import against_the_rest
from ..config.fields import positions

if TYPE_CHECKING:
    from .tables import Cells, Table

ABSENT = "(missing)"
"""The level that a category's gaps get."""
_MIN_SPARSE_COLUMNS = 64
_MIN_SPARSE_ENTRIES = 2_000_000
_MAX_SPARSE_DENSITY = 1 / 8


@dataclass(frozen=True)
class Encoding:
    """The run's schema: how a table's columns become numbers. The agents agree on it before solving.

    A result stores these fields by their names, to encode new tables in the same way.
    """

    features: list[str]
    target: str | None = None
    categories: dict[str, list[str]] = field(default_factory=dict)
    """Each category's levels. The first is the baseline, and each of the others has an indicator column."""
    positive: list[str] = field(default_factory=list)
    """If given, these labels count as the second class, and all others as the first."""
    id: str | None = None
    weight: str | None = None
    impute: bool = False
    missing_values: list[str] | dict[str, list[str]] = field(default_factory=list)
    units: dict[str, str] | None = None
    """Of the columns of numbers that have one. It is None in the results of release 11b0a71 and before, which knew
    neither units nor codes, and are applied without them."""
    bare_units: dict[str, str] = field(default_factory=dict)
    """As `data.units` gave them."""
    decimals: dict[str, str] = field(default_factory=dict)
    separator: str | None = None
    header_rows: int | None = None
    """These three are given where all the files agree."""
    transforms: dict[str, str] = field(default_factory=dict)
    interactions: list[list[str]] = field(default_factory=list)
    """See derived.py."""

    def positions_of(self, cells: "Cells", levels: list[str]) -> Indices:
        """For each row, the position of its level or label, or -1."""
        return cells.positions_in(levels, rounded=self.units is None)

    @property
    def table_columns(self) -> list[str]:
        """Those that a sample is made from."""
        return self.features + ([] if self.target is None else [self.target])

    @cached_property
    def products(self) -> dict[str, tuple[str, str]]:
        """From the name of each square and interaction to the two columns of the table that it multiplies."""
        squares = {f"{name}^2": (name, name) for name, function in self.transforms.items() if function == "square"}
        return squares | {f"{left}*{right}": (left, right) for left, right in self.interactions}

    def names_of(self, name: str) -> list[str]:
        """Of the entries of a sample that a column of the table gives, or a product."""
        if name in self.categories:
            return [f"{name}={level}" for level in self.categories[name][1:]]
        if name in self.products and name not in self.features:
            left, right = self.products[name]
            pairs = product(self.names_of(left), self.names_of(right))
            return [name] if left == right else list(map("*".join, pairs))
        function = self.transforms.get(name, "square")
        return [name if function == "square" else f"{function}({name})"]

    def factors_of(self, name: str) -> list[tuple[int, int]]:
        """For each entry of a product, the positions of the two entries that it multiplies."""
        left, right = self.products[name]
        return list(product(self.spans[left], self.spans[right]))

    @cached_property
    def spans(self) -> dict[str, list[int]]:
        """From each feature, each product and last the target, to its positions in a sample."""
        spans = {}
        start = 0
        for name in [*self.features, *self.products, *self.table_columns[len(self.features) :]]:
            width = len(self.names_of(name))
            spans[name] = list(range(start, start + width))
            start += width
        return spans

    @cached_property
    def columns(self) -> list[str]:
        """The names of a sample's entries."""
        return [entry for name in self.spans for entry in self.names_of(name)]

    def find(self, name: str | int) -> list[int] | None:
        """The positions in a sample of a feature, a product or a single entry with exactly this name."""
        if name in self.spans:
            return self.spans[str(name)]
        return [self.columns.index(str(name))] if name in self.columns else None

    def columns_of_numbers(self, classes: list[str]) -> list[str]:
        """The table's columns that hold neither levels nor a classifier's labels."""
        names = self.features if classes else self.table_columns
        return [name for name in names if name not in self.categories]

    def pays_to_be_sparse(self, rows: int, given_sparse: bool) -> bool:
        """Whether the samples are large and mostly zeros, as a sparse table is taken to be."""
        columns = len(self.columns)
        is_large = columns >= _MIN_SPARSE_COLUMNS and rows * columns >= _MIN_SPARSE_ENTRIES
        return is_large and (given_sparse or len(self.spans) <= _MAX_SPARSE_DENSITY * columns)

    def parts(self, table: "Table", classes: list[str], sparse: bool, with_target: bool = True) -> list[Samples]:
        """The table as numbers, in matrices to be set side by side. Where it can, it shares the table's memory.

        NaN stands for what is missing, and for a level that is not known. The products are left at zero.
        """
        names = self.table_columns if with_target else self.features
        positions = table.find_all(names, "the model")
        special = {*table.not_plain(names), *self.categories, *([self.target] if classes else [])}
        encoded, complaints = {}, []
        for index in [index for index, name in enumerate(names) if name in special]:
            cells = table.column(names[index])
            try:
                part = self._encode(cells, names[index], classes, sparse)
            except InputError as error:
                complaints.append(str(error))
                continue
            is_plain_target = names[index] == self.target and table.cells.is_plain[positions[index]]
            if not (is_plain_target and part.tobytes() == cells.values.tobytes()):
                encoded[index] = part
        refuse_columns(complaints)

        parts = []
        start = 0
        for index, part in encoded.items():
            parts += [*table.cells.runs(positions[start:index]), part]
            start = index + 1
        parts += table.cells.runs(positions[start:])
        if len(names) < len(self.table_columns):
            parts.append(np.zeros((len(table.lines), 1)))
        if width := sum(len(self.spans[name]) for name in self.products):
            zeros = np.zeros((1, width))
            zeros = (compressed(zeros) if sparse else zeros != 0)[np.zeros(len(table.lines), dtype=int)]
            last = parts.pop()
            parts += [last[:, :-1], zeros, last[:, -1:]]
        return parts

    def _encode(self, cells: "Cells", name: str, classes: list[str], sparse: bool) -> Samples:
        if name == self.target and classes:
            return np.where(cells.present, self._class_numbers(cells, classes), np.nan)[:, None]
        if name not in self.categories:
            return cells.numbers()[:, None]
        levels = self.categories[name]
        for_gaps = levels.index(ABSENT) if ABSENT in levels else -1
        level = np.where(cells.present, self.positions_of(cells, levels), for_gaps)
        indicators = np.eye(len(levels), len(levels) - 1, -1, dtype=bool)  # A row for each level.
        if (level < 0).any():
            indicators = np.vstack([indicators, np.full(len(levels) - 1, np.nan)])
        return (compressed(indicators) if sparse else indicators)[level]

    def _class_numbers(self, cells: "Cells", classes: list[str]) -> np.ndarray:
        """Two classes are -1 and +1, and more count from 0."""
        if self.positive:
            is_positive = (self.positions_of(cells, self.positive) >= 0) | (self.positions_of(cells, classes[1:]) >= 0)
            return np.where(is_positive, 1, -1)
        numbers = self.positions_of(cells, classes)
        unknown = (numbers < 0) & cells.present
        if unknown.any():
            row = int(unknown.argmax())
            labels, codes = cells.labels
            known = f"neither {classes[0]} nor {classes[1]}" if len(classes) == 2 else f"none of {listed(classes)}"
            raise InputError(f"{cells.location(row)}: the label '{labels[codes[row]]}' is {known}.")
        return 2 * numbers - 1 if len(classes) == 2 else numbers


def class_indices(samples: Samples) -> Indices:
    """The position of each sample's label among the classes. It undoes the -1 and +1 of two classes."""
    return np.maximum(last_column(samples), 0).astype(int)


@dataclass(frozen=True)
class SampleBlock:
    """Samples from one table, with the line in its file of each."""

    source: str
    lines: Indices
    values: Samples
    weights: Array | None = None
    """They are scaled so that the lightest in the network lies between one and two."""

    def __getitem__(self, rows: Indices | Mask | slice) -> "SampleBlock":
        weights = None if self.weights is None else self.weights[rows]
        return SampleBlock(self.source, self.lines[rows], self.values[rows], weights)

    @property
    def masses(self) -> Array:
        """The weights, or ones if there are none."""
        return np.ones(len(self.lines)) if self.weights is None else self.weights

    @staticmethod
    def join(blocks: Sequence["SampleBlock"]) -> "SampleBlock":
        lines = np.concatenate([block.lines for block in blocks])
        values = stacked([block.values for block in blocks])
        weights = None if blocks[0].weights is None else np.concatenate([block.masses for block in blocks])
        return SampleBlock(blocks[0].source, lines, values, weights)


@dataclass(frozen=True)
class Dataset:
    """The samples of this rank's agents, and what all agents know about the data."""

    encoding: Encoding
    classes: list[str]
    """A classifier's labels. In the samples two are -1 and +1, and more count from 0."""
    blocks: dict[int, SampleBlock]
    """By agent, for those of this rank."""
    rows: int
    """The number of samples in the whole network."""
    counts: list[int]
    """The number of samples of each agent. Under masks the list is empty."""
    sites: list[str]
    """The name of every agent."""
    names: list[str]
    """The names of all the table's columns, used or not."""
    readings: list[str]
    """How each of this rank's tables was read."""
    notes: list[str]
    flag_spans: Array | None = None
    """For `ambiguity.flag_scale`: see flags.py."""

    @property
    def columns(self) -> list[str]:
        return self.encoding.columns

    def find(self, column: str | int, key: str) -> list[int]:
        """The positions in a sample of one of the table's columns, of a product, or of one level of a category."""
        if (found := self.encoding.find(column)) is not None:
            return found
        name = self.names[positions([column], self.names, key, "there is no column '{}'")[0]]
        if name not in self.encoding.spans:
            raise InputError(f"{key}: the column '{name}' is not used. Remove it from that key.")
        return self.encoding.spans[name]

    def one_vs_rest(self, label: int) -> "Dataset":
        """The same samples with two classes: +1 for this label, and -1 for the rest."""
        name = self.classes[label]
        blocks = {}
        for agent, block in self.blocks.items():
            signs = against_the_rest(last_column(block.values), label)
            blocks[agent] = replace(block, values=with_last_column(block.values, signs))
        encoding = replace(self.encoding, positive=[name])
        return replace(self, encoding=encoding, blocks=blocks, classes=[f"not {name}", name])

    def without_features(self) -> "Dataset":
        blocks = {agent: replace(block, values=dense(block.values[:, -1:])) for agent, block in self.blocks.items()}
        encoding = replace(self.encoding, features=[], transforms={}, interactions=[])
        return replace(self, encoding=encoding, blocks=blocks, flag_spans=None)


@dataclass(frozen=True)
class Folds:
    """Of a cross-validation."""

    count: int
    of: dict[int, Indices]
    """For each of this rank's agents, each row's fold, or -1 for none."""
    notes: tuple[str, ...] = ()
    by_site: bool = False
    """Whether each site is one fold."""
