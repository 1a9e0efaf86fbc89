"""An agent's state as plain JSON values. Reading it back runs no code, and builds only the types listed here.

An object that lives through a run lists its changing attributes in `kept`, and is refilled in place. Those
names, and the fields of the types below, are part of the checkpoint format.
"""

import base64
from collections import deque
from dataclasses import fields, is_dataclass
from enum import Enum
from importlib import import_module
from typing import Any

import numpy as np

_TYPES = {
    "..agents.consensus": ("Update",),
    "..agents.local": ("Precision",),
    "..agents.messages": ("Message", "PaperMessage", "Report"),
    "..network.messages": ("Envelope",),
    "..oracles.semi_infinite": ("Sizes",),
    "..problems.census": ("Census", "Moments"),
    "..problems.form": ("Planes",),
    "..solvers.bases": ("Basis", "Rows"),
    "..solvers.outcome": ("Status",),
}
_HOMES = {name: module for module, names in _TYPES.items() for name in names}


def encode(value: Any) -> Any:
    if isinstance(value, Enum):
        return _typed(value, {"value": value.value})
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, np.ndarray):
        # The order in memory is kept too, since it decides the order in which sums are rounded.
        order = "F" if np.isfortran(value) else "C"
        data = base64.b64encode(value.tobytes(order)).decode()
        return {"array": data, "dtype": value.dtype.str, "shape": value.shape, "order": order}
    if isinstance(value, np.random.Generator):
        return encode(value.bit_generator.state)
    if hasattr(value, "kept"):
        return encode({name.lstrip("_"): getattr(value, name) for name in value.kept})
    if is_dataclass(value):
        return _typed(value, {field.name: getattr(value, field.name) for field in fields(value)})
    if hasattr(value, "_asdict"):
        return _typed(value, value._asdict())
    if isinstance(value, dict):
        return {"items": [[key, encode(inner)] for key, inner in value.items()]}
    if isinstance(value, tuple):
        return {"tuple": list(map(encode, value))}
    return list(map(encode, value))


def _typed(value: Any, members: dict[str, Any]) -> dict[str, Any]:
    if (name := type(value).__name__) not in _HOMES:
        raise TypeError(f"a checkpoint cannot hold a {name}")
    return {"type": name, "fields": {key: encode(inner) for key, inner in members.items()}}


def decode(stored: Any) -> Any:
    match stored:
        case {"array": data, "dtype": dtype, "shape": shape, "order": order}:
            return np.frombuffer(base64.b64decode(data), dtype).reshape(shape, order=order).copy(order)
        case {"type": name, "fields": members}:
            kind = getattr(import_module(_HOMES[name], __package__), name)
            return kind(**{key: decode(inner) for key, inner in members.items()})
        case {"items": items}:
            return {key: decode(inner) for key, inner in items}
        case {"tuple": items}:
            return tuple(map(decode, items))
        case list():
            return list(map(decode, stored))
    return stored


def restore(target: Any, decoded: dict[str, Any]) -> None:
    for name in target.kept:
        current, value = getattr(target, name), decoded[name.lstrip("_")]
        if hasattr(current, "kept"):
            restore(current, value)
        elif isinstance(current, np.random.Generator):
            current.bit_generator.state = value
        elif isinstance(current, deque):
            setattr(target, name, deque(value, current.maxlen))
        elif current is not None or value is not None:
            setattr(target, name, value)
