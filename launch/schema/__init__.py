"""From YAML or a dict to one checked config, with the method that will solve it."""

from .config import Config
from .loading import bundled_names, load

__all__ = ["Config", "bundled_names", "load"]
