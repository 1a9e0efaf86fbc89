"""One reader for tables in the many forms in which people save them."""

from .reader import read
from .table import Cells, Table

__all__ = ["Cells", "Table", "read"]
