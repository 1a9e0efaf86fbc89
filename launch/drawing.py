"""TEMP."""

from .commands import plot_folder  # noqa: F401  # TEMP
