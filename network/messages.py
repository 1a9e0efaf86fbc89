"""Messages in transit, and their size."""

from dataclasses import fields, is_dataclass
from typing import Any, NamedTuple

import numpy as np

from ..common.reduction import FRAMING


class Envelope(NamedTuple):
    """A message on one edge. Messages are immutable: frozen dataclasses of numbers and arrays."""

    sender: int
    receiver: int
    message: Any


class Pulse(NamedTuple):
    """The simulated time and round at which a neighbour has all of the sender's messages of one step.

    It belongs to the simulation: no agent sees it, and it is not counted as traffic.
    """

    seconds: float
    round: int = 0
    acknowledgements: int = 0

    @property
    def about(self) -> str:
        return "the simulated time and round"


def parts_of(message: Any) -> list[Any]:
    """Several problems may share a message, as a tuple with None for those that have nothing to say."""
    return [part for part in message if part is not None] if type(message) is tuple else [message]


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
    if isinstance(message, tuple | list):
        return sum(map(payload_bytes, message))
    if isinstance(message, dict):  # Its keys are framing.
        return sum(map(payload_bytes, message.values()))
    if is_dataclass(message):
        payload = (field.name for field in fields(message) if field.metadata != FRAMING)
        return sum(payload_bytes(getattr(message, name)) for name in payload)
    raise TypeError(f"a message cannot hold a {type(message).__name__}")


def plain_copy(value: Any) -> Any:
    """A user's value as it would come out of any transport or checkpoint. TypeError names a part that would not."""
    if isinstance(value, np.generic):
        value = value.item()
    if value is None or type(value) in (bool, int, float, str):
        return value
    if type(value) is np.ndarray:
        if value.dtype.kind not in "biuf":
            raise TypeError(f"an array of dtype {value.dtype}")
        return value.copy("K")
    if type(value) in (tuple, list):
        return type(value)(map(plain_copy, value))
    if type(value) is dict:
        for key in value:
            if not isinstance(key, int | np.integer | str):
                raise TypeError(f"a dict with a {type(key).__name__} for a key")
        return {plain_copy(key): plain_copy(inner) for key, inner in value.items()}
    raise TypeError(f"a value of type {type(value).__name__}")


def stored_name(value: Any, field_name: str) -> str:
    """The name of a field in checkpoints and logs. A class lists those that differ in `stored_as`."""
    return getattr(value, "stored_as", {}).get(field_name, field_name)
