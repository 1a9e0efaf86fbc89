"""Messages in transit, and their size."""

from dataclasses import fields, is_dataclass
from typing import Any, NamedTuple

import numpy as np


class Envelope(NamedTuple):
    """A message on one edge. Messages are immutable: frozen dataclasses of numbers and arrays."""

    sender: int
    receiver: int
    message: Any


def payload_bytes(message: Any) -> int:
    """The bytes of the numbers in a message. Framing is left out, so every transport counts the same."""
    if message is None:
        return 0
    if isinstance(message, np.ndarray):
        return message.nbytes
    if isinstance(message, bool | int | float | np.generic):
        return 8
    if isinstance(message, str):
        return len(message.encode())
    if isinstance(message, tuple):
        return sum(map(payload_bytes, message))
    if is_dataclass(message):
        return sum(payload_bytes(getattr(message, field.name)) for field in fields(message))
    raise TypeError(f"a message cannot hold a {type(message).__name__}")
