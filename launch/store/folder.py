"""The run folder: locking and claiming it before a run, writing its files, and reading it back.

    result.json    the record of the run           traces/        each agent's rounds, as CSV
    config.yaml    every setting, as resolved      worst-case/    each agent's part of a worst-case distribution
    checkpoints/   see checkpoints.py              messages/      see message_log.py
    plots/         what `netdro plot` draws        coefficients.csv   with problem.intervals

A folder has one writer at a time. The lock is an flock on a file in the folder. The operating system releases it when
its process ends, however that happens, so a file that a killed run leaves behind locks nothing.
"""

import csv
import errno
import gzip
import io
import json
import os
import shutil
import sys
import zlib
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ...common.arrays import Array
from ...common.errors import InputError
from ...network.world import World
from ..config import yaml_text
from . import csv_text
from .record import HOW_TO_FINISH, RunRecord

if sys.platform != "win32":
    import fcntl

RESULT = "result.json"
CONFIG = "config.yaml"
TRACES = "traces"
WORST_CASE = "worst-case"
PLOTS = "plots"
CHECKPOINTS = "checkpoints"
MESSAGES = "messages"
COEFFICIENTS = "coefficients.csv"
_COEFFICIENT_COLUMNS = ("name", "robust", "plain", "standard_error", "lower", "upper")
LOCK_FILE = ".netdro.lock"

_lock_descriptors: set[int] = set()
"""Of the lock files that this process has open."""


# Taking a folder for a run


def default_path(name: str, latest: bool = False) -> Path:
    """Create the first of runs/NAME, runs/NAME-2, ... that is free. With `latest`, find the last that exists."""

    def numbered(number: int) -> Path:
        return Path("runs", name if number == 1 else f"{name}-{number}")

    number = 1
    if latest:
        while numbered(number + 1).exists():
            number += 1
        return numbered(number)
    while True:
        try:
            numbered(number).mkdir(parents=True)
        except FileExistsError:
            number += 1
        except OSError as error:
            raise InputError(f"runs: cannot hold the run: {error.strerror}. Choose a folder with --out.") from error
        else:
            return numbered(number)


def claim(out: Path, may_hold_run: bool = False, with_coefficients: bool = False) -> None:
    """Make sure, under the folder's lock and before solving, that a run will destroy nothing unasked."""
    taken = [entry for entry in (RESULT, CONFIG, TRACES, WORST_CASE, PLOTS, CHECKPOINTS) if (out / entry).exists()]
    holds_run = RESULT in taken or any(out.glob(f"{CHECKPOINTS}/agent-*"))
    if holds_run and not may_hold_run:
        raise InputError(f"{out} already holds a run. Choose another folder, or --resume or --overwrite it.")
    only_empty_checkpoints = (
        taken == [CHECKPOINTS] and (out / CHECKPOINTS).is_dir() and not any(out.glob(f"{CHECKPOINTS}/*"))
    )
    if taken and not holds_run and not only_empty_checkpoints:
        raise InputError(f"{out} is not a run folder, and a run would replace its {taken[0]}. Choose another --out.")
    if with_coefficients and (out / COEFFICIENTS).exists() and not (holds_run and _has_own_coefficients(out)):
        raise InputError(f"{out} has a {COEFFICIENTS} that this run would replace. Move it, or choose another --out.")


def _has_own_coefficients(folder: Path) -> bool:
    """A user may keep a file of that name beside a run that wrote none."""
    try:
        with (folder / COEFFICIENTS).open("rb") as file:
            return file.readline().rstrip() == ",".join(_COEFFICIENT_COLUMNS).encode()
    except OSError:
        return False


def clear(folder: Path, checkpoints: bool = True) -> None:
    """Remove the run that a folder holds, and nothing else. If its checkpoints stay, so does its result."""
    for stale in (TRACES, WORST_CASE, PLOTS):
        shutil.rmtree(folder / stale, ignore_errors=True)
    if (folder / RESULT).exists() and _has_own_coefficients(folder):
        (folder / COEFFICIENTS).unlink()
    if not checkpoints:
        return
    shutil.rmtree(folder / CHECKPOINTS, ignore_errors=True)
    if (folder / RESULT).exists():
        (folder / CHECKPOINTS / "agent-0").mkdir(parents=True)  # It marks the folder as a run's.
        (folder / RESULT).unlink()


@contextmanager
def locked(out: Path, world: World) -> Iterator[bool]:
    """Rank 0 locks the folder for the whole job. Yields False if its file system has no locks. Collective."""
    with ExitStack() as stack:
        yield world.on_root(lambda: stack.enter_context(_locked_by_this_process(out)))


@contextmanager
def _locked_by_this_process(out: Path) -> Iterator[bool]:
    """Creates the folder if it is missing, and then removes it again if it stays empty."""
    existed = os.path.lexists(out)
    path = out / LOCK_FILE
    try:
        descriptor, is_locked = _acquire(path)
    except BlockingIOError:
        raise InputError(f"{out} is in use by another run. Wait for it to end, or choose another --out.") from None
    except OSError as error:
        raise InputError(f"{out}: cannot hold the run: {error.strerror}. Choose another --out.") from error
    try:
        yield is_locked
    finally:
        with suppress(OSError):
            path.unlink()
        _close(descriptor)
        if not existed:
            with suppress(OSError):
                out.rmdir()


def _acquire(path: Path) -> tuple[int, bool]:
    """A holder deletes the file before it unlocks. So a lock counts only if its file is still the one at the path."""
    while True:
        path.parent.mkdir(parents=True, exist_ok=True)
        descriptor = os.open(path, os.O_RDWR | os.O_CREAT, 0o666)
        _lock_descriptors.add(descriptor)
        try:
            is_locked = _try_lock(descriptor)
            with suppress(FileNotFoundError):
                if not is_locked or os.path.samestat(os.fstat(descriptor), path.stat()):
                    return descriptor, is_locked
        except BaseException:
            _close(descriptor)
            raise
        _close(descriptor)


def _try_lock(descriptor: int) -> bool:
    """False where locks are not supported. Raises BlockingIOError if the lock is taken."""
    if sys.platform == "win32":
        return False
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        if error.errno in (errno.EAGAIN, errno.EACCES):
            raise BlockingIOError from error
        return False
    return True


def _close(descriptor: int) -> None:
    if descriptor in _lock_descriptors:
        _lock_descriptors.remove(descriptor)
        os.close(descriptor)


def _close_inherited() -> None:
    """A forked worker shares its parent's locks, and would keep them after the parent is killed."""
    for descriptor in list(_lock_descriptors):
        _close(descriptor)


if sys.platform != "win32":
    os.register_at_fork(after_in_child=_close_inherited)


# Writing


def write_final(folder: Path, result: RunRecord) -> None:
    """The tables, and then result.json."""
    write_tables(folder / TRACES, dict(enumerate(result.traces)))
    if result.coefficients:
        columns = {"name": result.names, "robust": result.x, **result.coefficients}
        write_table(folder / COEFFICIENTS, [(name, columns[name]) for name in _COEFFICIENT_COLUMNS])
    write_result(folder, result)


def write_result(folder: Path, result: RunRecord) -> None:
    write_text(folder / RESULT, result.to_json())


def write_tables(folder: Path, tables: Mapping[int, Mapping[str, Array]]) -> None:
    for agent, table in tables.items():
        write_table(folder / f"agent-{agent}.csv", table.items())


def write_table(path: Path, columns: Iterable[tuple[str, Any]], append: bool = False) -> None:
    if not append:
        _write_atomically(path, csv_text.chunks(columns))
        return
    with _writing(path), path.open("ab") as file:
        file.writelines(csv_text.chunks(columns, header=False))


def as_csv(columns: Iterable[tuple[str, Any]]) -> str:
    return b"".join(csv_text.chunks(columns)).decode()


def write_text(path: Path, text: str) -> None:
    _write_atomically(path, [text.encode()])


def write_compressed(path: Path, stored: Mapping[str, Any], durable: bool = False) -> None:
    """As gzipped JSON, so that damage shows in its checksum."""
    _write_atomically(path, [gzip.compress(json.dumps(stored).encode(), 1, mtime=0)], durable)


def append_line(path: Path, line: str) -> None:
    """If a killed run left the last line unfinished, that is ended first."""
    with _writing(path), path.open("ab+") as file:
        file.seek(max(file.tell() - 1, 0))
        is_unfinished = file.read(1) not in (b"", b"\n")
        file.write((f"\n{line}\n" if is_unfinished else f"{line}\n").encode())


def _write_atomically(path: Path, chunks: Iterable[bytes], durable: bool = False) -> None:
    """The file appears whole or not at all. A `durable` one is on the disk by then."""
    draft = path.with_name(f".{path.name}.{os.getpid()}.part")
    try:
        with _writing(path), draft.open("wb") as file:
            file.writelines(chunks)
            file.flush()
            if durable:
                os.fsync(file.fileno())
        draft.replace(path)
    except BaseException:
        draft.unlink(missing_ok=True)
        raise


@contextmanager
def _writing(path: Path) -> Iterator[None]:
    """Makes the file's folder, and names the file in any error, which that of a full disk does not."""
    try:
        if not path.parent.is_dir():
            path.parent.mkdir(parents=True, exist_ok=True)
        yield
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from error


# Reading


def read(folder: Path) -> RunRecord:
    """A run that was cut short may lack some agents' traces. Those come back empty."""
    if not (folder / RESULT).is_file():
        if (folder / LOCK_FILE).exists() or any(folder.glob(f"{CHECKPOINTS}/agent-*")):
            raise InputError(f"{folder}: the run has no result yet. {HOW_TO_FINISH}")
        raise InputError(f"{folder} is not a run folder: it has no {RESULT}.")
    try:
        result = read_result(folder)
        traces = _read_tables(folder / TRACES)
        return replace(
            result,
            traces=[traces.get(agent, {}) for agent in range(len(result.agents))],
            worst_case=_read_tables(folder / WORST_CASE),
            config=(folder / CONFIG).read_text("utf-8") if (folder / CONFIG).exists() else "",
        )
    except (OSError, ValueError, KeyError, TypeError, AttributeError) as error:
        raise InputError(f"{folder}: the run cannot be read: {error}") from error


def read_result(folder: Path) -> RunRecord:
    return RunRecord.from_json((folder / RESULT).read_text("utf-8"))


def method_in(folder: Path) -> str | None:
    """The algorithm of the run that the folder holds, if it holds one that can be read."""
    try:
        return read_result(folder).algorithm
    except (OSError, ValueError, KeyError, TypeError):
        return None


def stored_section(folder: Path, name: str) -> dict[str, Any]:
    """A section of the config of the run that the folder holds. It is empty if there is none."""
    try:
        return dict(yaml_text.parse((folder / CONFIG).read_text("utf-8"), CONFIG)[name])
    except (OSError, ValueError, KeyError, TypeError):
        return {}


def read_compressed(path: Path) -> dict[str, Any] | None:
    """None if the file is cut short or damaged."""
    try:
        return json.loads(gzip.decompress(path.read_bytes()))
    except (OSError, EOFError, ValueError, zlib.error):
        return None


def _read_tables(folder: Path) -> dict[int, dict[str, Array]]:
    """Each agent's columns by name. A last line that a killed run left unfinished is dropped."""
    tables = {}
    for path in folder.glob("agent-*.csv"):
        whole_lines = path.read_bytes().rpartition(b"\n")[0].decode()
        names, *rows = csv.reader(io.StringIO(whole_lines or '""'))
        columns = np.array(rows, dtype=float).reshape(len(rows), len(names)).T
        tables[int(path.stem.removeprefix("agent-"))] = dict(zip(names, columns, strict=True))
    return dict(sorted(tables.items()))
