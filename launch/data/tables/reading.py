"""What the reader is told about one table."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from ....common.text import folded
from ...config.advice import setting
from ...config.data import DataSection, ReadingSection


class Dialect(NamedTuple):
    """How a model's training files were written, as far as they agreed."""

    separator: str | None = None
    decimals: Mapping[str, str] = {}
    header_rows: int | None = None
    fills_short_rows: bool = False
    """Release 11b0a71 and those before it took a short record to lack its last cells."""


@dataclass(frozen=True)
class Reading:
    source: str
    """The table's name in messages."""
    options: ReadingSection
    """With this file's own values."""
    wanted: Sequence[str] = ()
    """Names that the header is expected to hold."""
    mentioned: Sequence[Any] = ()
    """Further columns that the settings refer to, and which the table may lack."""
    file: int = 0
    shared: DataSection | None = None
    """Its position, and the settings of all the files, if there are several."""
    trained: Dialect | None = None
    """For a table that a model is applied to. It settles what the table leaves in doubt."""
    remarks: list[str] = field(default_factory=list)
    """The reader adds what it has settled in that way."""

    def setting(self, key: str, value: Any) -> str:
        """The option that sets a key of the layout for this file alone."""
        if self.shared is None:
            return setting(f"data.{key}", value)
        given = getattr(self.shared, key)
        if given is None or isinstance(given, dict):
            return setting(f"data.{key}.{self.file}", value)
        return setting(f"data.{key}", dict.fromkeys(range(len(self.shared.per_agent)), given) | {self.file: value})

    def refers_to(self, name: str) -> bool:
        return folded(name) in map(folded, [*self.wanted, *self.mentioned])

    def keeps_missing_words(self, name: str) -> bool:
        """Whether NA and the like are labels in this column, as an empty list of its codes says."""
        codes = self.options.missing_values
        return isinstance(codes, dict) and any(folded(key) == folded(name) and not own for key, own in codes.items())
