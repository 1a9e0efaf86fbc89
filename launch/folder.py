"""The run folder: claiming it before a run, writing it after, and reading it back."""

import csv
import shutil
from collections.abc import Mapping
from dataclasses import replace
from itertools import count
from pathlib import Path

import numpy as np

from ..arrays import Array
from ..errors import InputError
from ..network.world import World
from .result import Result

RESULT, CONFIG, TRACES, WORST_CASE, PLOTS = "result.json", "config.yaml", "traces", "worst-case", "plots"
_OURS = (RESULT, CONFIG, TRACES, WORST_CASE, PLOTS)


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


def write(folder: Path, result: Result, config: str, world: World) -> None:
    """Replace whatever run the folder holds. result.json comes last, and appears whole or not at all."""

    def begin() -> None:
        for stale in (TRACES, WORST_CASE, PLOTS):
            shutil.rmtree(folder / stale, ignore_errors=True)
        (folder / CONFIG).write_text(config, "utf-8")
        _write_tables(folder / TRACES, dict(enumerate(result.traces)))

    def end() -> None:
        draft = folder / f"{RESULT}.part"
        draft.write_text(result.to_json(), "utf-8")
        draft.replace(folder / RESULT)

    world.once(begin)
    # These hold samples, so each is written by its own agent's rank and crosses no link.
    world.together(lambda: _write_tables(folder / WORST_CASE, result.worst_case))
    world.once(end)


def read(folder: Path) -> Result:
    if not (folder / RESULT).is_file():
        raise InputError(f"{folder} is not a run folder: it has no {RESULT}.")
    try:
        result = Result.from_json((folder / RESULT).read_text("utf-8"))
        traces = [_read_table(folder / TRACES / f"agent-{agent}.csv") for agent in range(len(result.agents))]
        moves = {
            int(path.stem.removeprefix("agent-")): _read_table(path)
            for path in folder.glob(f"{WORST_CASE}/agent-*.csv")
        }
        return replace(result, traces=traces, worst_case=dict(sorted(moves.items())))
    except (OSError, ValueError, KeyError, TypeError, AttributeError) as error:
        raise InputError(f"{folder}: the run cannot be read: {error}") from error


def _write_tables(folder: Path, tables: Mapping[int, Mapping[str, Array]]) -> None:
    for agent, table in tables.items():
        folder.mkdir(parents=True, exist_ok=True)
        with (folder / f"agent-{agent}.csv").open("w", encoding="utf-8", newline="") as file:
            csv.writer(file, lineterminator="\n").writerows(
                [table, *zip(*(column.tolist() for column in table.values()), strict=True)]
            )


def _read_table(path: Path) -> dict[str, Array]:
    with path.open(encoding="utf-8", newline="") as file:
        names, *rows = csv.reader(file)
    return dict(zip(names, np.array(rows, dtype=float).reshape(len(rows), len(names)).T, strict=True))
