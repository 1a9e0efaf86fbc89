"""The `data` section: where the samples are, what each column is for, and how the rows are dealt out to agents."""

from collections.abc import Mapping, Sequence
from typing import Annotated, Any, Literal, Self

from pydantic import Field, field_validator, model_validator

from .fields import IN_MEMORY_KEYS, Column, Columns, Count, File, Labels, Section, Whole

_SEPARATOR_NAMES = {"tab": "\t", "\\t": "\t", "space": " ", "spaces": " "}


class ReadingSection(Section):
    """How to read a file. What is not given is worked out from the file."""

    missing: Literal["error", "drop", "impute"] = "error"
    missing_values: Labels | None = None
    separator: Annotated[str, Field(min_length=1, max_length=1)] | None = None
    decimal: Literal[".", ","] | None = None
    header: bool | None = None
    skip_rows: Annotated[Whole, Field(ge=0, le=1_000_000)] | None = None
    skip_last: Annotated[Whole, Field(ge=0)] | None = None
    encoding: str | None = None
    sheet: Column | None = None

    @field_validator("separator", mode="before")
    @classmethod
    def _from_word(cls, given: Any) -> Any:
        return _SEPARATOR_NAMES.get(given, given) if isinstance(given, str) else given


class DataSection(ReadingSection):
    file: File | None = None
    files: Annotated[list[File], Field(min_length=1)] | None = None
    table: Any = Field(default=None, exclude=True, repr=False)
    tables: Any = Field(default=None, exclude=True, repr=False)
    target: Column | None = None
    features: list[Column] | None = None
    exclude: Columns | None = None
    categorical: Columns | None = None
    id: Column | None = None
    site: Column | None = None
    weight: Column | None = None
    positive: Annotated[Labels, Field(min_length=1)] | None = None
    min_rows: Count | None = None
    standardize: bool = False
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

    @property
    def per_agent(self) -> Mapping[int, Any]:
        """The files or tables of the agents that this process knows of. It is empty if there is one for all."""
        given = self.files or self.tables or []
        return given if isinstance(given, Mapping) else dict(enumerate(given))

    @property
    def agents(self) -> int | None:
        """How many files or tables are listed. A dict may hold just this rank's agents, so it does not tell."""
        given = self.files or self.tables
        return len(given) if isinstance(given, Sequence) else None

    @property
    def names(self) -> list[str]:
        """The columns that are asked for by name, and not by position."""
        columns = [self.target, self.site, self.weight, *(self.features or [])]
        return [column for column in columns if isinstance(column, str)]
