"""Tables as people save them, through one reader."""

from .cells import Cells
from .reader import read
from .table import Table

__all__ = ["Cells", "Table", "read"]
