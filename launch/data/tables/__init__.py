"""Tables as people save them, through one reader."""

from .reader import read
from .table import Table

__all__ = ["Table", "read"]
