"""Independent runs on all cores. Each is saved as it ends, so a reproduction that was stopped carries on."""

import json
import time
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

from ..common.text import counted
from ..launch.store.fingerprint import digest

Row = dict[str, Any]
JOURNAL = "journal.jsonl"
_PAUSE = 10.0
"""The least time between two lines of progress."""


def run_all(task: Callable[..., list[Row]], cases: Sequence[Mapping[str, Any]], out: Path, title: str) -> pd.DataFrame:
    """The rows of task(**case) for every case, each beside its case. A case must hold all that its rows depend on."""
    journal, keys = out / JOURNAL, [_key(task, case) for case in cases]
    done = _read(journal)
    left = {key: case for key, case in zip(keys, cases, strict=True) if key not in done}
    if saved := len(cases) - len(left):
        print(f"{title}: {saved:,} of {counted(len(cases), 'run')} found in {journal}. Delete it to start afresh.")
    ends: Any = Parallel(-1, return_as="generator_unordered", batch_size=1)(  # pyright: ignore[reportArgumentType]
        delayed(_keyed)(key, task, case) for key, case in left.items()
    )
    started = shown = time.monotonic()
    with journal.open("a", encoding="utf-8") as file:
        for count, (key, rows) in enumerate(ends, start=1):
            # Each line starts by ending the last, which a kill may have torn.
            print("\n", line := json.dumps([key, rows], default=np.generic.item), sep="", end="", file=file, flush=True)
            done[key] = json.loads(line)[1]
            if (now := time.monotonic()) >= shown + _PAUSE and count < len(left):
                shown, rest = now, _in_words((now - started) * (len(left) / count - 1))
                print(f"{title}: {saved + count:,} of {len(cases):,} runs, about {rest} left", flush=True)
    return pd.DataFrame([_plain(case) | row for key, case in zip(keys, cases, strict=True) for row in done[key]])


def _keyed(key: str, task: Callable[..., list[Row]], case: Mapping[str, Any]) -> tuple[str, list[Row]]:
    return key, task(**case)


def _key(task: Callable[..., list[Row]], case: Mapping[str, Any]) -> str:
    named = {name: digest(value) if isinstance(value, np.ndarray) else value for name, value in sorted(case.items())}
    return " ".join([task.__name__, *(f"{name}={value}" for name, value in named.items())])


def _plain(case: Mapping[str, Any]) -> Row:
    return {name: value for name, value in case.items() if not (value is None or isinstance(value, np.ndarray))}


def _read(journal: Path) -> dict[str, list[Row]]:
    done = {}
    for line in journal.read_bytes().splitlines() if journal.exists() else []:
        try:
            key, rows = json.loads(line)
        except ValueError:
            continue
        done[key] = rows
    return done


def _in_words(seconds: float) -> str:
    if seconds < 100:
        return f"{seconds:.0f} seconds"
    return f"{seconds / 60:.0f} minutes" if seconds < 6000 else f"{seconds / 3600:.1f} hours"
