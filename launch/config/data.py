"""The `data` section: where the samples are, what each column is for, and how the rows are dealt out to agents."""

from collections.abc import Mapping, Sequence
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from ...common import limits
from ...common.text import folded
from .advice import setting
from .fields import IN_MEMORY_KEYS, Column, Columns, Count, File, Labels, PerColumn, PerFile, Section, Whole

MARK_NAMES = {".": "point", ",": "comma"}


def _or_named(names: Mapping[str, str]) -> BeforeValidator:
    return BeforeValidator(lambda given: names.get(given, given) if isinstance(given, str) else given)


def _two_columns(given: Any) -> Any:
    if not (isinstance(given, list | tuple) and len(given) == 2):
        raise ValueError("expected a list of pairs of columns, such as [[smoker, bmi]].")
    return given


_Character = Annotated[str, Field(min_length=1, max_length=1)]
_Separator = Annotated[_Character, _or_named({"tab": "\t", "\\t": "\t", "space": " ", "spaces": " "})]
_Decimal = Annotated[Literal[".", ","], _or_named({name: mark for mark, name in MARK_NAMES.items()})]
_Pair = Annotated[list[Column], BeforeValidator(_two_columns)]
_LAYOUT_KEYS = ("separator", "decimal", "header", "header_rows", "skip_rows", "skip_last", "encoding", "sheet")


class ReadingSection(Section):
    """How to read a file. What is not given is worked out from the file."""

    missing: Literal["error", "drop", "impute"] = "error"
    missing_values: PerColumn[Labels] | None = None
    units: dict[Column, Annotated[str, Field(min_length=1)]] | None = None
    separator: PerFile[_Separator] | None = None
    decimal: PerFile[_Decimal] | None = None
    header: PerFile[bool] | None = None
    header_rows: PerFile[Annotated[Count, Field(le=limits.HEADER_ROWS)]] | None = None
    skip_rows: PerFile[Annotated[Whole, Field(ge=0, le=1_000_000)]] | None = None
    skip_last: PerFile[Annotated[Whole, Field(ge=0)]] | None = None
    encoding: PerFile[str] | None = None
    sheet: PerFile[Column] | None = None

    def for_file(self, position: int) -> Self:
        """With that file's own value of each key that gives one to each file."""
        own = {key: given.get(position) for key in _LAYOUT_KEYS if isinstance(given := getattr(self, key), dict)}
        return self.changed(**own) if own else self

    def counting_as_missing(self, column: str, cells: list[str]) -> str:
        """The options that make gaps of these cells, and allow gaps."""
        given: Any = self.missing_values
        if given and isinstance(given, list):
            codes = [*given, *cells]
        else:
            codes = {**(given or {}), column: [*(given or {}).get(column, []), *cells]}
        allowing = f" {setting('data.missing', 'impute')}" if self.missing == "error" else ""
        return setting("data.missing_values", codes) + allowing

    def keeping_words(self, column: str) -> str:
        """The option that makes labels of NA and the like in this column, unless all columns share a list."""
        given: Any = self.missing_values or {}
        return setting("data.missing_values", {**given, column: []}) if isinstance(given, dict) else ""

    def with_unit(self, column: str, unit: str) -> str:
        """The option that says which unit a column's bare numbers are in."""
        return setting("data.units", {**(self.units or {}), column: unit})

    def unit_fixes(self, column: str, units: set[str]) -> dict[str, str]:
        """For bare numbers, whose unit is "", beside one unit."""
        if "" not in units or len(units) != 2:
            return {}
        if "%" in units:
            return {"If 48 means 48%": self.with_unit(column, "%"), "If 0.48 does": self.with_unit(column, "fraction")}
        return {f"If the bare numbers are in {max(units)}": self.with_unit(column, max(units))}


class DataSection(ReadingSection):
    file: File | None = None
    files: Annotated[list[File], Field(min_length=1)] | None = None
    table: Any = Field(default=None, exclude=True, repr=False)
    tables: Any = Field(default=None, exclude=True, repr=False)
    target: Column | None = None
    features: list[Column] | None = None
    exclude: Columns | None = None
    categorical: Columns | None = None
    transform: dict[Column, Literal["log", "sqrt", "square"]] | None = None
    interactions: list[_Pair] | None = None
    id: Column | None = None
    site: Column | None = None
    weight: Column | None = None
    positive: Annotated[Labels, Field(min_length=1)] | None = None
    min_rows: Count | None = None
    standardize: bool = False
    screen: bool = False
    split: Literal["blocks", "interleaved", "shuffled", "sorted"] = "blocks"

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        self.exactly_one("file", "files", *IN_MEMORY_KEYS)
        if self.tables is not None and not (isinstance(self.tables, Mapping | list | tuple) and self.tables):
            raise ValueError("'tables' is a list with a table for each agent, or a dict from agent to table.")
        if self.per_agent and self.split != "blocks":
            raise ValueError("'split' deals out one table, but each agent already has its own.")
        if self.site is not None and self.per_agent:
            raise ValueError("'site' deals out one table, but each agent already has its own. Remove it.")
        if self.site is not None and self.split != "blocks":
            raise ValueError("'site' says which agent holds each row. Remove 'split'.")
        return self

    @model_validator(mode="after")
    def _has_those_files(self) -> Self:
        for key in _LAYOUT_KEYS:
            given = getattr(self, key)
            if isinstance(given, dict) and self.tables is None and not set(given) <= set(range(self.agents or 1)):
                raise ValueError(f"'{key}' names a file by its position, from 0 to {(self.agents or 1) - 1}.")
        return self

    @property
    def per_agent(self) -> Mapping[int, Any]:
        """The files or tables of the agents that this process knows of. It is empty if there is one for all."""
        given = self.files or self.tables or []
        if self.table_names:
            return dict(enumerate(self.tables.values()))
        return given if isinstance(given, Mapping) else dict(enumerate(given))

    @property
    def table_names(self) -> list[str]:
        """The sites' names, if `tables` is a dict from those."""
        is_named = isinstance(self.tables, Mapping) and all(isinstance(key, str) for key in self.tables)
        return list(self.tables) if is_named else []

    @property
    def agents(self) -> int | None:
        """How many files or tables are listed. A dict may hold just this rank's agents, so it does not tell."""
        given = self.files or self.table_names or self.tables
        return len(given) if isinstance(given, Sequence) else None

    @property
    def names(self) -> list[str]:
        """The columns that are asked for by name, and not by position."""
        columns = [self.target, self.site, self.weight, *(self.features or [])]
        return [column for column in columns if isinstance(column, str)]

    def leaving_out(self, columns: Sequence[str]) -> str:
        """The option that leaves these features out."""
        if self.features is None:
            return setting("data.exclude", list(dict.fromkeys([*(self.exclude or []), *columns])))
        names = set(map(folded, columns))
        others = [feature for feature in self.features if folded(feature) not in names]
        return setting("data.features", others) if 0 < len(others) < len(self.features) else ""

    def as_categories(self, columns: Sequence[str]) -> str:
        """The option that makes categories of these columns."""
        return setting("data.categorical", [*(self.categorical or []), *columns])
