"""What must be the same for a run to be resumed."""

import hashlib
import json
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ..config.data import ReadingSection
from ..schema import Config

_FREE = {
    *(
        f"algorithm.{key}"
        for key in ("tolerance", "max_rounds", "time_limit", "checkpoint_every", "validation_samples")
    ),
    *(f"data.{key}" for key in ("file", "files", *ReadingSection.model_fields)),
    *("network.timeout", "network.file", "problem.file", "problem.files"),
}
"""Limits may change, and files may move: what was read from them is compared instead."""
_CODE = ("python", "lipschitz", "smoothness")


def digest(*parts: Any) -> str:
    total = hashlib.sha256()
    for part in parts:
        total.update(np.ascontiguousarray(part).ravel().data if isinstance(part, np.ndarray) else repr(part).encode())
    return f"sha256:{total.hexdigest()[:24]}"


def of_config(config: Config) -> dict[str, str]:
    return dict(_flat("", config.model_dump(exclude_none=True)))


def _flat(key: str, value: Any) -> Iterator[tuple[str, str]]:
    if key in _FREE:
        return
    if isinstance(value, Mapping):
        for name, inner in value.items():
            yield from _flat(f"{key}.{name}".lstrip("."), inner)
    elif callable(value):
        yield key, getattr(value, "__qualname__", type(value).__name__)
    elif key.endswith(_CODE) and isinstance(value, str):
        file, _, name = value.rpartition(":")
        yield f"the code of {key}", digest(Path(file).read_text("utf-8", "replace").splitlines(), name)
    else:
        yield key, text if len(text := json.dumps(value)) <= 60 else digest(text)


def changes(before: Mapping[str, str], now: Mapping[str, str]) -> str:
    """In words. A setting that the earlier run did not know of counts only if it is not empty."""
    sentences = []
    for key in {**before, **now}:
        old, new = before.get(key), now.get(key)
        if old != new and not (old is None and new in ("false", "0", "[]")):
            hidden = "sha256:" in f"{old}{new}"
            sentences.append(
                f"{key} changed" if hidden else f"{key} changed from {old or 'nothing'} to {new or 'nothing'}"
            )
    return ", and ".join(sentences[:5])
