"""The run folder: claiming it before a run, writing it after, and reading it back."""

import shutil
from dataclasses import replace
from itertools import count
from pathlib import Path

import numpy as np

from ..errors import InputError
from .result import Result

RESULT, CONFIG, TRACES, PLOTS = "result.json", "config.yaml", "traces", "plots"
_OURS = (RESULT, CONFIG, TRACES, PLOTS)


def claim(out: Path | None, name: str, overwrite: bool = False) -> Path:
    """Make sure, before solving, that the result can be written and will destroy nothing unasked."""
    try:
        if out is None:
            return _fresh(Path("runs"), name)
        out.mkdir(parents=True, exist_ok=True)
        taken = [entry for entry in _OURS if (out / entry).exists()]
        if RESULT in taken and not overwrite:
            raise InputError(f"{out} already holds a run. Choose another --out, or pass --overwrite.")
        if taken and RESULT not in taken:
            raise InputError(
                f"{out} is not a run folder, and a run would replace its {taken[0]}. Choose another --out."
            )
        (out / ".writable").touch()
        (out / ".writable").unlink()
    except OSError as error:
        raise InputError(f"{out or 'runs'}: cannot hold the run: {error.strerror}. Choose another --out.") from error
    return out


def _fresh(parent: Path, name: str) -> Path:
    parent.mkdir(exist_ok=True)
    for number in count(1):
        folder = parent / (name if number == 1 else f"{name}-{number}")
        try:
            folder.mkdir()
        except FileExistsError:
            continue
        return folder
    raise AssertionError


def write(folder: Path, result: Result, config: str) -> None:
    """Replace whatever run the folder holds. result.json comes last, and appears whole or not at all."""
    for stale in (TRACES, PLOTS):
        shutil.rmtree(folder / stale, ignore_errors=True)
    (folder / CONFIG).write_text(config, "utf-8")
    (folder / TRACES).mkdir()
    for agent, trace in enumerate(result.traces):
        table = np.column_stack(list(trace.values()))
        np.savetxt(_trace_file(folder, agent), table, "%.17g", ",", header=",".join(trace), comments="")
    draft = folder / f"{RESULT}.part"
    draft.write_text(result.to_json(), "utf-8")
    draft.replace(folder / RESULT)


def read(folder: Path) -> Result:
    if not (folder / RESULT).is_file():
        raise InputError(f"{folder} is not a run folder: it has no {RESULT}.")
    try:
        result = Result.from_json((folder / RESULT).read_text("utf-8"))
        return replace(result, traces=[_read_trace(_trace_file(folder, agent)) for agent in range(len(result.agents))])
    except (OSError, ValueError, KeyError, TypeError, AttributeError) as error:
        raise InputError(f"{folder}: the run cannot be read: {error}") from error


def _trace_file(folder: Path, agent: int) -> Path:
    return folder / TRACES / f"agent-{agent}.csv"


def _read_trace(path: Path) -> dict[str, np.ndarray]:
    header, *lines = path.read_text("utf-8").splitlines()
    names = header.split(",")
    table = np.array([line.split(",") for line in lines], dtype=float).reshape(len(lines), len(names))
    return dict(zip(names, table.T, strict=True))
