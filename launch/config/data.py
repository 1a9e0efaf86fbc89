"""The `data` section."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from .fields import Column, File, Section


class DataSection(Section):
    file: File | None = None
    files: Annotated[list[File], Field(min_length=1)] | None = None
    target: Column | None = None
    features: list[Column] | None = None
    missing: Literal["error", "drop"] = "error"
    standardize: bool = False
    split: Literal["blocks", "interleaved", "shuffled", "sorted"] = "blocks"

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        self.exactly_one("file", "files")
        if self.files and self.split != "blocks":
            raise ValueError("'split' deals out one file, and 'files' already gives each agent its own.")
        return self
