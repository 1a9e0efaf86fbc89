"""TEMP: forwards the messages of ADMM."""

from .admm import Message
from .admm_bundle import Report
from .admm_paper import PaperMessage

__all__ = ["Message", "PaperMessage", "Report"]
