"""A record of all that this process's agents send, as lines of JSON. docs/formats.md describes them."""

import math
from collections.abc import Callable, Iterable, Mapping
from datetime import UTC, datetime
from enum import Enum
from typing import Any

import numpy as np

from .messages import Envelope, parts_of, payload_bytes, stored_name
from .secure_sum import Masked

Sink = Callable[[dict[str, Any]], None]
"""It appends a line to the log of the agent that the line is `from`."""
HEX_FIELDS = ("digits", "marks")
"""The fields of a masked message that are logged in hexadecimal."""


class MessageLog:
    """The first messages are sent before it is known whether a log is wanted, or where. So lines can be held back."""

    def __init__(self) -> None:
        self._held: list[dict[str, Any]] | None = None
        self._sink: Sink | None = None
        self.stage = "set-up"
        self.first_agent: int | None = None
        """The first agent in this process, once that is known. It answers for what the process sends as a whole."""

    @property
    def is_on(self) -> bool:
        return self._held is not None or self._sink is not None

    def drop(self) -> None:
        self._held, self._sink, self.stage, self.first_agent = None, None, "set-up", None

    def hold(self, afresh: bool = False) -> None:
        if afresh or self._held is None:
            self.drop()
            self._held = []

    def write_to(self, sink: Sink, rank: int) -> None:
        """What was held, and from now on each message before it leaves."""
        held, self._held, self._sink = self._held or [], None, sink
        self.first_agent = rank if self.first_agent is None else self.first_agent
        for line in held:
            self._write(line)

    def links(self, envelopes: Iterable[Envelope], round: int | None = None, counted: bool = True) -> None:
        """Messages between neighbours: in a round of a run, or outside one."""
        for sender, receiver, message in envelopes if self.is_on else ():
            when = (
                {} if round is None else {"stage": "solving", "round": round, "bytes": counted * payload_bytes(message)}
            )
            self._add({"from": sender, "to": receiver, "about": _about(message), **when}, message)

    def meeting(self, receiver: str, about: str, message: Any, index: int = 0) -> None:
        """A message between ranks, whatever the graph. It is that of this process's agent with this index."""
        if self.is_on:
            values = message if type(message) is list else [message]
            if all(own is None or (type(own) is str and not own) for own in values):
                about = "ready, with nothing to say"
            self._add({"index": index, "to": receiver, "about": about}, message)

    def _add(self, heading: dict[str, Any], message: Any) -> None:
        line = {"time": datetime.now(UTC).isoformat(timespec="milliseconds"), "stage": self.stage, "from": None}
        line |= heading | {"masked": _is_masked(message), "message": readable(message)}
        self._write(line) if self._held is None else self._held.append(line)

    def _write(self, line: dict[str, Any]) -> None:
        assert self._sink and self.first_agent is not None
        if "index" in line:
            line["from"] = self.first_agent + line.pop("index")
        self._sink(line)


def _about(message: Any) -> str:
    return "; ".join(dict.fromkeys(getattr(own, "about", type(own).__name__) for own in parts_of(message)))


def _is_masked(message: Any) -> bool:
    return any(isinstance(own, Masked) for own in parts_of(message))


def readable(value: Any) -> Any:
    """All that a value holds, in JSON's terms. Numbers keep every digit, and noise is shown in hexadecimal."""
    if isinstance(value, Enum):
        return readable(value.value)
    if isinstance(value, np.ndarray | np.generic):
        whole = value.dtype.kind in "biu" or (value.dtype.kind == "f" and np.isfinite(value).all())
        return value.tolist() if whole else readable(value.tolist())
    if isinstance(value, float):
        return value if math.isfinite(value) else str(value)
    if value is None or isinstance(value, int | str):
        return value
    if isinstance(value, bytes):
        return value.hex()
    if isinstance(value, Mapping):
        return {str(key): readable(inner) for key, inner in value.items()}
    if hasattr(value, "_asdict"):
        return {stored_name(value, name): readable(inner) for name, inner in value._asdict().items()}
    if isinstance(value, list | tuple | set | frozenset):
        return list(map(readable, sorted(value) if isinstance(value, set | frozenset) else value))
    if callable(value) or not hasattr(value, "__dict__"):
        return str(value)
    noise = HEX_FIELDS if isinstance(value, Masked) else ()
    return readable(
        {stored_name(value, name): own.tobytes() if name in noise else own for name, own in vars(value).items()}
    )
