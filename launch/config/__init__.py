"""Configs: from YAML or a dict to validated settings, and from those to the objects they describe."""

from .schema import Config, bundled_names, load

__all__ = ["Config", "bundled_names", "load"]
