"""Independent runs on all cores. Each is saved as it ends, so a reproduction that was stopped carries on."""

import json
import time
from collections.abc import Callable, Mapping, Sequence
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

from ..common.text import counted
from ..launch.store.fingerprint import digest

Row = dict[str, Any]
JOURNAL = "journal.jsonl"
_PROGRESS_SECONDS = 10.0
"""The least time between two lines of progress."""
_PACKAGE = Path(__file__).parents[1]
_SOURCE = ("agents", "common", "experiments", "launch", "network", "oracles", "problems", "solvers")
_LIBRARIES = ("clarabel", "cvxpy", "highspy", "networkx", "numpy", "scikit-learn", "scipy")


def run_all(task: Callable[..., list[Row]], cases: Sequence[Mapping[str, Any]], out: Path, title: str) -> pd.DataFrame:
    """The rows of task(**case) for every case, each beside its case. A case must hold all that its rows depend on.

    The journal files the rows under the code's digest, the task's name and the case, and all three must match.
    """
    journal = out / JOURNAL
    keys = [_key(task, case) for case in cases]
    done = _read(journal)
    pending = {key: case for key, case in zip(keys, cases, strict=True) if key not in done}
    saved = len(cases) - len(pending)
    if stale := sum(not key.startswith(code_digest()) for key in done):
        print(f"{title}: leaving aside {counted(stale, 'run')} in {journal}, made by other code or libraries.")
    if saved:
        print(f"{title}: {saved:,} of {counted(len(cases), 'run')} found in {journal}. Delete it to start afresh.")
    finished: Any = Parallel(-1, return_as="generator_unordered", batch_size=1)(  # pyright: ignore[reportArgumentType]
        delayed(_run_with_key)(key, task, case) for key, case in pending.items()
    )
    started = last_shown = time.monotonic()
    with journal.open("a", encoding="utf-8") as file:
        for count, (key, rows) in enumerate(finished, start=1):
            line = json.dumps([key, rows], default=np.generic.item)
            file.write(f"\n{line}")  # It starts by ending the last line, which a kill may have cut short.
            file.flush()
            done[key] = json.loads(line)[1]  # As a later reading of the journal would give them.
            now = time.monotonic()
            if now >= last_shown + _PROGRESS_SECONDS and count < len(pending):
                last_shown = now
                remaining = _in_words((now - started) * (len(pending) / count - 1))
                print(f"{title}: {saved + count:,} of {len(cases):,} runs, about {remaining} left", flush=True)
    return pd.DataFrame([_scalars(case) | row for key, case in zip(keys, cases, strict=True) for row in done[key]])


@cache
def code_digest() -> str:
    """Of netdro's source, which holds each experiment's fixed settings, and of the numerical libraries' versions."""
    files = sorted(file for folder in _SOURCE for file in (_PACKAGE / folder).rglob("*.py"))
    return digest(*(file.read_bytes() for file in files), *map(version, _LIBRARIES))


def _run_with_key(key: str, task: Callable[..., list[Row]], case: Mapping[str, Any]) -> tuple[str, list[Row]]:
    return key, task(**case)


def _key(task: Callable[..., list[Row]], case: Mapping[str, Any]) -> str:
    arrays = {name: digest(value.shape, value) for name, value in case.items() if isinstance(value, np.ndarray)}
    settings = (f"{name}={value}" for name, value in sorted({**case, **arrays}.items()))
    return " ".join([code_digest(), task.__name__, *settings])


def _scalars(case: Mapping[str, Any]) -> Row:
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
