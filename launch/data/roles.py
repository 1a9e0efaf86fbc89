"""What each column of the tables is for. The first table settles it, and the others are matched by name."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Self

from ... import limits
from ...errors import InputError
from ..config.data import DataSection

if TYPE_CHECKING:
    from .tables import Table

_SINGLE = ("target", "site", "weight", "id")


@dataclass(frozen=True)
class ColumnRoles:
    names: list[str]
    """All of the first table's columns."""
    features: list[str]
    categorical: list[str]
    target: str | None
    site: str | None
    weight: str | None
    id: str | None

    @classmethod
    def of(cls, table: "Table", data: DataSection) -> Self:
        def found(key: str) -> list[int]:
            given = [] if (value := getattr(data, key)) is None else value if isinstance(value, list) else [value]
            return [table.find(column, f"data.{key}") for column in given]

        taken = {key: found(key) for key in (*_SINGLE, "exclude")}
        special = {column for own in taken.values() for column in own}
        features = (
            [k for k in range(len(table.names)) if k not in special] if data.features is None else found("features")
        )
        for column in (k for k in features if k in taken["exclude"]):
            raise InputError(
                f"data.exclude: the column '{table.names[column]}' is in data.features. Remove it from one."
            )
        for column in (k for k in taken["target"] if any(k in taken[key] for key in taken if key != "target")):
            other = next(key for key in taken if key != "target" and column in taken[key])
            raise InputError(f"data.{other}: the column '{table.names[column]}' is the target.")
        used = [table.names[column] for column in features + taken["target"]]
        _require_usable(table, used)
        single = (table.names[taken[key][0]] if taken[key] else None for key in _SINGLE)
        return cls(table.names, used[: len(features)], [table.names[k] for k in found("categorical")], *single)

    @property
    def essential(self) -> list[str]:
        """The columns without which a row is of no use."""
        return [name for name in (self.target, self.site, self.weight) if name is not None]

    def require_in(self, table: "Table", data: DataSection) -> None:
        """Another agent's table has these columns, and unless the features are listed, no others."""
        for name in self.features + self.essential:
            table.find(name, "data")
        known = {table.find(name, "data") for name in self.names if table.has(name) and self.names.count(name) == 1}
        if data.features is None and table.names != self.names:
            for extra in (name for position, name in enumerate(table.names) if position not in known):
                raise InputError(
                    f"{table.source}: the first file has no column '{extra}'. List data.features to leave it out."
                )


def _require_usable(table: "Table", names: list[str]) -> None:
    if not names:
        raise InputError("data.features: name at least one column.")
    if len(names) > limits.COLUMNS:
        raise InputError(
            f"{table.source}: {len(names):,} columns are more than the {limits.COLUMNS:,} that can be used."
        )
    for name in names:
        table.find(name, "data")
        if names.count(name) > 1:
            raise InputError(f"data.features: the column '{name}' is used twice, as a feature or as the target.")
