"""What must be the same for a run to be resumed, and on all the ranks of one run."""

import hashlib
import json
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ...common.errors import InputError
from ..config.data import DataSection, ReadingSection
from ..config.schema import Config

_FILES = {
    *(f"data.{key}" for key in ("file", "files", *ReadingSection.model_fields)),
    *("network.file", "problem.file", "problem.files"),
}
"""Files may move, and differ from host to host. To resume, what was read from them is compared instead."""
_LIMITS = {
    *(
        f"algorithm.{key}"
        for key in ("tolerance", "max_rounds", "time_limit", "checkpoint_every", "validation_samples")
    ),
    "network.timeout",
    "network.log",
}
RADIUS, LABELS = "ambiguity.radius", "the labels"
"""Facts that need care: a run may choose its own radius, and earlier releases did not store the labels."""
_TABLE = "the table of agent"
_CODE = ("python", "lipschitz", "smoothness")


def digest(*parts: Any) -> str:
    total = hashlib.sha256()
    for part in parts:
        total.update(np.ascontiguousarray(part).ravel().data if isinstance(part, np.ndarray) else repr(part).encode())
    return f"sha256:{total.hexdigest()[:24]}"


def of_config(config: Config) -> dict[str, str]:
    """For resuming, when the limits may change."""
    return of_sections(config.model_dump(exclude_none=True))


def of_sections(sections: Mapping[str, Any]) -> dict[str, str]:
    """The same for some of a config's sections, as plain values."""
    facts = {}
    for key, value in _settings("", sections):
        if _names_code(key, value):
            file, _, name = value.rpartition(":")
            facts[f"the code of {key}"] = digest(Path(file).read_text("utf-8", "replace").splitlines(), name)
        elif key not in _LIMITS | _FILES:
            facts[key] = _short(value)
    return facts


def of_table(data: DataSection, agent: int) -> dict[str, str]:
    """An agent's own table as it was given, which is known before anything is sent. Empty if it cannot be read."""
    source = data.per_agent.get(agent)
    try:
        if data.files:
            return {f"{_TABLE} {agent}": digest(hashlib.sha256(data.files[agent].read_bytes()).digest())}
        from ..data import tables  # pandas is slow to import.

        return {f"{_TABLE} {agent}": digest(tables.read(source, data, data.names, "data.tables").hashes())}
    except (OSError, InputError):  # Loading the data reports it.
        return {}


def of_call(config: Config) -> dict[str, str]:
    """For comparing ranks. Functions are compared by name, and a time limit is each rank's own."""
    return {
        key: _short(value.rpartition(":")[2] if _names_code(key, value) else value)
        for key, value in _settings("", config.model_dump(exclude_none=True))
        if key not in {"algorithm.time_limit", *_FILES}
    }


def of_values(values: Any) -> dict[str, str]:
    """For comparing what ranks read from their config files and command lines, of which only rank 0's is used."""
    return {key: _short(value) for key, value in _settings("", values) if value is not None}


def _names_code(key: str, value: Any) -> bool:
    return key.endswith(_CODE) and isinstance(value, str) and not key.startswith("algorithm.options.")


def _settings(key: str, value: Any) -> Iterator[tuple[str, Any]]:
    if isinstance(value, Mapping):
        for name, inner in value.items():
            yield from _settings(f"{key}.{name}".lstrip("."), inner)
    else:
        yield key, value


def _short(value: Any) -> str:
    if callable(value):
        return getattr(value, "__qualname__", type(value).__name__)
    return text if len(text := json.dumps(value, default=lambda own: type(own).__name__)) <= 60 else digest(text)


def changes(before: Mapping[str, str], now: Mapping[str, str]) -> str:
    """In words. A setting that the earlier run did not know of counts only if it is not empty."""
    sentences = []
    for key in {**before, **now}:
        old, new = before.get(key), now.get(key)
        if key in _LIMITS or (key.startswith((LABELS, _TABLE)) and None in (old, new)):
            continue
        if old != new and not (old is None and new in ("false", "0", "[]")):
            hidden = "sha256:" in f"{old}{new}"
            sentences.append(
                f"{key} changed" if hidden else f"{key} changed from {old or 'nothing'} to {new or 'nothing'}"
            )
    return ", and ".join(sentences[:5])
