"""Messages between agents: their size, and the log of all that this process's agents send.

The log is lines of JSON, which docs/reference/formats.md describes.
"""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import fields, is_dataclass
from datetime import UTC, datetime
from enum import Enum
from functools import cache
from operator import attrgetter
from types import NoneType
from typing import Any, NamedTuple

import numpy as np

from ..common.reduction import FRAMING
from .secure_sum import Masked

Sink = Callable[[dict[str, Any]], None]
"""It appends a line to the log of the agent that the line is `from`."""
HEX_FIELDS = ("digits", "marks")
"""The fields of a masked message that are logged in hexadecimal."""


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
    return _measure_for(type(message))(message)


@cache
def _measure_for(kind: type) -> Callable[[Any], int]:
    """`payload_bytes` for the values of one type."""
    if kind is NoneType:
        return lambda _: 0
    if issubclass(kind, np.ndarray):
        return attrgetter("nbytes")
    if issubclass(kind, bool | int | float | np.generic):
        return lambda _: 8
    if issubclass(kind, str):
        return lambda text: len(text.encode())
    if issubclass(kind, tuple | list):
        return _total_bytes
    if issubclass(kind, dict):  # Its keys are framing.
        return lambda mapping: _total_bytes(mapping.values())
    if is_dataclass(kind):
        payload = [field.name for field in fields(kind) if field.metadata != FRAMING]
        return lambda message: _total_bytes([getattr(message, name) for name in payload])
    raise TypeError(f"a message cannot hold a {kind.__name__}")


def _total_bytes(values: Iterable[Any]) -> int:
    total = 0
    for value in values:
        total += _measure_for(type(value))(value)
    return total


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


class MessageLog:
    """It is off, holding lines back, or writing them to a sink.

    Lines are held because the first messages are sent before it is known whether a log is wanted, or where.
    """

    def __init__(self) -> None:
        self._held: list[dict[str, Any]] | None = None
        self._sink: Sink | None = None
        self.stage = "set-up"
        self.first_agent: int | None = None
        """This process's first agent, once that is known. What the process sends as a whole is logged under it."""

    @property
    def is_on(self) -> bool:
        return self._held is not None or self._sink is not None

    def drop(self) -> None:
        """Turn it off, and forget what was held."""
        self._held = None
        self._sink = None
        self.stage = "set-up"
        self.first_agent = None

    def hold(self, afresh: bool = False) -> None:
        """Start holding lines. Any that are already held stay, unless `afresh`."""
        if afresh or self._held is None:
            self.drop()
            self._held = []

    def write_to(self, sink: Sink, rank: int) -> None:
        """Write what was held, and from here on each message before it leaves."""
        held = self._held or []
        self._held = None
        self._sink = sink
        if self.first_agent is None:
            self.first_agent = rank
        for line in held:
            self._write(line)

    def between_agents(self, envelopes: Iterable[Envelope], round: int | None = None, counted: bool = True) -> None:
        """Log messages on the graph's links: in a round of a run, or outside one. `counted` ones are traffic."""
        if not self.is_on:
            return
        for sender, receiver, message in envelopes:
            heading = {"from": sender, "to": receiver, "about": _about(message)}
            if round is not None:
                heading |= {"stage": "solving", "round": round, "bytes": payload_bytes(message) if counted else 0}
            self._add(heading, message)

    def between_ranks(self, receiver: str, about: str, message: Any, index: int = 0) -> None:
        """Log a message to or from rank 0, whatever the graph. Its sender is this process's agent with this index."""
        if not self.is_on:
            return
        values = message if type(message) is list else [message]
        if all(value is None or (type(value) is str and not value) for value in values):
            about = "ready, with nothing to say"
        self._add({"index": index, "to": receiver, "about": about}, message)

    def _add(self, heading: dict[str, Any], message: Any) -> None:
        line = {"time": datetime.now(UTC).isoformat(timespec="milliseconds"), "stage": self.stage, "from": None}
        is_masked = any(isinstance(part, Masked) for part in parts_of(message))
        line |= heading | {"masked": is_masked, "message": _as_json(message)}
        if self._held is None:
            self._write(line)
        else:
            self._held.append(line)

    def _write(self, line: dict[str, Any]) -> None:
        assert self._sink and self.first_agent is not None
        if "index" in line:
            line["from"] = self.first_agent + line.pop("index")
        self._sink(line)


def _about(message: Any) -> str:
    return "; ".join(dict.fromkeys(getattr(part, "about", type(part).__name__) for part in parts_of(message)))


def _as_json(value: Any) -> Any:
    """All that a value holds, in JSON's terms. Numbers keep every digit, and masked ones are shown in hexadecimal."""
    if isinstance(value, Enum):
        return _as_json(value.value)
    if isinstance(value, np.ndarray | np.generic):
        is_plain = value.dtype.kind in "biu" or (value.dtype.kind == "f" and np.isfinite(value).all())
        return value.tolist() if is_plain else _as_json(value.tolist())
    if isinstance(value, float):
        return value if math.isfinite(value) else str(value)
    if value is None or isinstance(value, int | str):
        return value
    if isinstance(value, bytes):
        return value.hex()
    if isinstance(value, Mapping):
        return {str(key): _as_json(inner) for key, inner in value.items()}
    if hasattr(value, "_asdict"):
        return {stored_name(value, name): _as_json(inner) for name, inner in value._asdict().items()}
    if isinstance(value, list | tuple | set | frozenset):
        return list(map(_as_json, sorted(value) if isinstance(value, set | frozenset) else value))
    if callable(value) or not hasattr(value, "__dict__"):
        return str(value)
    in_hex = HEX_FIELDS if isinstance(value, Masked) else ()
    return {
        stored_name(value, name): _as_json(inner.tobytes() if name in in_hex else inner)
        for name, inner in vars(value).items()
    }
