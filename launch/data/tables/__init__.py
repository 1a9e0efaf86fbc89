"""One reader for tables in the many forms in which people save them. `reader.read` is the entry point."""

from .cells import Cells
from .reader import NamedMatrix, read
from .reading import Dialect, Reading
from .table import Table

__all__ = ["Cells", "Dialect", "NamedMatrix", "Reading", "Table", "read"]
