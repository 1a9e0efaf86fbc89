"""An agent's state as plain JSON values. Decoding runs no code, and builds only the types that the codec was given.

Two kinds of object can be stored:

- A value, such as a message, is a dataclass, named tuple or enum, and is built anew. It is stored under the name that
  the method gives its type. If its fields have other names than in the files, its class maps them in `stored_as`.
- An object that lives through a run is refilled in place. Its `kept` maps each stored name to an attribute.

So classes and attributes can be renamed freely, but the stored names cannot.
"""

import base64
from collections import deque
from collections.abc import Mapping
from dataclasses import fields, is_dataclass
from enum import Enum
from typing import Any

import numpy as np

from ...network.messages import Envelope, stored_name
from ...solvers.outcome import Status

_SCALARS = frozenset([type(None), bool, int, float, str])


class Codec:
    def __init__(self, types: Mapping[str, type]) -> None:
        """`types` are the method's messages and other values, by their stored names."""
        self._types = {"Envelope": Envelope, "Status": Status, **types}
        self._names = {kind: name for name, kind in self._types.items()}

    def encode(self, value: Any) -> Any:
        if type(value) in _SCALARS:  # Most values are, so this comes first.
            return value
        if isinstance(value, Enum):
            return self._encode_typed(value, {"value": value.value})
        if isinstance(value, np.generic):
            return value.item()
        if isinstance(value, int | float | str):
            return value
        if isinstance(value, np.ndarray):
            # The order in memory is kept too, since it decides the order in which sums are rounded.
            order = "F" if np.isfortran(value) else "C"
            data = base64.b64encode(value.tobytes(order)).decode()
            return {"array": data, "dtype": value.dtype.str, "shape": value.shape, "order": order}
        if isinstance(value, np.random.Generator):
            return self.encode(value.bit_generator.state)
        if hasattr(value, "kept"):
            return self.encode({name: getattr(value, attribute) for name, attribute in value.kept.items()})
        if is_dataclass(value):
            return self._encode_typed(value, {field.name: getattr(value, field.name) for field in fields(value)})
        if hasattr(value, "_asdict"):
            return self._encode_typed(value, value._asdict())
        if isinstance(value, dict):
            return {"items": [[key, self.encode(inner)] for key, inner in value.items()]}
        if isinstance(value, tuple):
            return {"tuple": list(map(self.encode, value))}
        return list(map(self.encode, value))

    def _encode_typed(self, value: Any, members: dict[str, Any]) -> dict[str, Any]:
        name = self._names.get(type(value))
        if name is None:
            raise TypeError(f"a checkpoint cannot hold a {type(value).__name__}: add it to the method's `stored`")
        return {"type": name, "fields": {stored_name(value, key): self.encode(inner) for key, inner in members.items()}}

    def decode(self, stored: Any) -> Any:
        match stored:
            case {"array": data, "dtype": dtype, "shape": shape, "order": order}:
                return np.frombuffer(base64.b64decode(data), dtype).reshape(shape, order=order).copy(order)
            case {"type": name, "fields": members}:
                kind = self._types[name]
                field_names = {in_file: field for field, in_file in getattr(kind, "stored_as", {}).items()}
                return kind(**{field_names.get(key, key): self.decode(inner) for key, inner in members.items()})
            case {"items": items}:
                return {key: self.decode(inner) for key, inner in items}
            case {"tuple": items}:
                return tuple(map(self.decode, items))
            case list():
                return list(map(self.decode, stored))
        return stored


def restore(target: Any, decoded: dict[str, Any]) -> None:
    """Refill an object that has `kept`, in place. An earlier release's checkpoint lacks the names in `kept_later`."""
    for name, attribute in target.kept.items():
        if name not in decoded and name in getattr(target, "kept_later", ()):
            continue
        current = getattr(target, attribute)
        value = decoded[name]
        if hasattr(current, "kept"):
            restore(current, value)
        elif isinstance(current, np.random.Generator):
            current.bit_generator.state = value
        elif isinstance(current, deque):
            setattr(target, attribute, deque(value, current.maxlen))
        elif current is not None or value is not None:
            setattr(target, attribute, value)
