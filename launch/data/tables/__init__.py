"""Tables as people save them, through one reader."""

from .reader import read
from .table import Cells, Table

__all__ = ["Cells", "Table", "read"]
