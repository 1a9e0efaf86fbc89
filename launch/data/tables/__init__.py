"""One reader for tables in the many forms in which people save them."""

from .reader import NamedMatrix, read
from .table import Cells, Table

__all__ = ["Cells", "NamedMatrix", "Table", "read"]
