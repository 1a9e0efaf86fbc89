"""How a table's columns become numbers. The agents agree on it before solving, and a result keeps it for new tables."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from ...arrays import Array
from ...errors import InputError, refuse_columns
from ...text import listed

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
