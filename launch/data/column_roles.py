"""The role that the config gives to each column of the tables."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Self

import numpy as np

from ...common import limits
from ...common.errors import InputError
from ...common.text import quoted
from ..config.advice import advised, setting
from ..config.data import DataSection

if TYPE_CHECKING:
    from .tables import Cells, Table


@dataclass(frozen=True)
class ColumnRoles:
    """What each column is for. The first table settles it, and the others are matched by name."""

    names: list[str]
    """All of the first table's columns, but for an index."""
    features: list[str]
    categorical: list[str]
    target: str | None
    site: str | None
    weight: str | None
    id: str | None
    is_sparse: bool
    """Whether the table was given as a sparse matrix."""
    unused_index: list[str]
    """The named index of a Parquet file, where it is no feature."""
    transforms: dict[str, str]
    interactions: list[list[str]]

    @classmethod
    def of(cls, table: "Table", data: DataSection) -> Self:
        def positions(key: str) -> list[int]:
            given = getattr(data, key)
            if given is None:
                return []
            return [table.find(column, f"data.{key}") for column in (given if isinstance(given, list) else [given])]

        def every(column: str | int, key: str) -> list[int]:
            return table.matching(column) or [table.find(column, f"data.{key}")]

        def names_at(columns: list[int]) -> list[str]:
            return [table.names[column] for column in columns]

        reserved = {key: positions(key) for key in ("target", "site", "weight", "id")}
        reserved["exclude"] = [position for column in data.exclude or [] for position in every(column, "exclude")]
        for key in ("missing_values", "units"):
            for column in given if isinstance(given := getattr(data, key), dict) else ():
                every(column, key)
        if data.features is None:
            taken = {column for columns in reserved.values() for column in columns}
            index = [column for column in range(table.index_columns) if column not in taken]
            unused = [column for column in index if not _is_feature(table.column_at(column))]
            features = [column for column in range(len(table.names)) if column not in taken and column not in unused]
        else:
            features, unused = positions("features"), []
        _require_one_role(table, features, reserved)
        _require_usable(table, names_at(features + reserved["target"]), data)
        single = {key: next(iter(names_at(reserved[key])), None) for key in ("target", "site", "weight", "id")}
        return cls(
            table.names[table.index_columns :],
            names_at(features),
            names_at(positions("categorical")),
            **single,
            is_sparse=table.cells.is_sparse,
            unused_index=names_at(unused),
            transforms={
                table.names[table.find(column, "data.transform")]: function
                for column, function in (data.transform or {}).items()
            },
            interactions=_distinct_pairs(table, data),
        )

    @property
    def essential(self) -> list[str]:
        """The columns without which a row is of no use."""
        return [name for name in (self.target, self.site, self.weight) if name is not None]

    def require_in(self, table: "Table", data: DataSection) -> None:
        """Another agent's table has these columns, and unless the features are listed, no others."""
        if lacking := [name for name in self.features if not table.has(name)]:
            try:
                table.find(lacking[0], "data")
            except InputError as error:
                fix = data.leaving_out(lacking) if len(lacking) < len(self.features) else ""
                raise InputError(advised(str(error), {"To leave out what it lacks": fix})) from None
        table.find_all(self.features + self.essential)
        if table.names == self.names:
            return
        known = {position for name in self.names + self.features + self.essential for position in table.matching(name)}
        known |= set(range(table.index_columns))
        others = [name for position, name in enumerate(table.names) if position not in known]
        if others and data.features is None:
            complaint = f"{table.source}: the first file has no column {quoted(others, 3)}."
            raise InputError(advised(complaint, {"To use only its own": setting("data.features", self.features)}))


def _distinct_pairs(table: "Table", data: DataSection) -> list[list[str]]:
    pairs = {}
    for pair in data.interactions or []:
        names = [table.names[table.find(column, "data.interactions")] for column in pair]
        if names[0] == names[1]:
            raise InputError(
                f"data.interactions: '{names[0]}' is paired with itself. Remove that pair, and for a square use "
                "data.transform."
            )
        pairs.setdefault(frozenset(names), names)
    return list(pairs.values())


def _is_feature(index: "Cells") -> bool:
    """A named index is one unless it holds dates, words that never repeat, or whole numbers that count the rows."""
    rows = len(index.lines)
    is_unique = len(index.factorised[1]) == rows
    if index.is_word.any():
        return not (is_unique or index.count_dates())
    return not (is_unique and index.raw.dtype.kind in "iu" and np.ptp(index.values) < 1.5 * rows)


def _require_one_role(table: "Table", features: list[int], reserved: dict[str, list[int]]) -> None:
    for column in features:
        if column in reserved["exclude"]:
            raise InputError(
                f"data.exclude: the column '{table.names[column]}' is in data.features. Remove it from one."
            )
    for column in reserved["target"]:
        for key, columns in reserved.items():
            if key != "target" and column in columns:
                raise InputError(f"data.{key}: the column '{table.names[column]}' is the target.")


def _require_usable(table: "Table", names: list[str], data: DataSection) -> None:
    if not names:
        raise InputError("data.features: name at least one column.")
    if len(names) > limits.COLUMNS:
        raise InputError(
            f"{table.source}: {len(names):,} columns are more than the {limits.COLUMNS:,} that can be used."
        )
    if len(set(table.names)) == len(table.names) and len(set(names)) == len(names):
        return
    for name in names:
        if len(table.matching(name)) > 1:
            complaint = f"{table.source}: two columns are named '{name}'. Rename one."
            raise InputError(advised(complaint, {"To leave both out": data.leaving_out([name])}))
        if names.count(name) > 1:
            raise InputError(f"data.features: the column '{name}' is used twice, as a feature or as the target.")
