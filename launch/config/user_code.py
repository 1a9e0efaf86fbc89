"""Loading the object that a `python:` key names. This is the only way in which a config runs code."""

import runpy
import sysconfig
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from ...common.errors import InputError, suggestion

UNSAVED = "given in Python: "
"""Stands in a stored config where the original held a function."""


def load_function(reference: str | Callable[..., Any], key: str) -> Callable[..., Any]:
    """The function or class that FILE.py:NAME refers to. `key` is the config key, for errors."""
    if callable(reference):
        return reference
    if reference.startswith(UNSAVED):
        raise InputError(f"{key}: the function was given in Python, so the run did not keep it. Use FILE.py:NAME.")
    file, _, name = reference.rpartition(":")
    if not Path(file).is_file():
        raise InputError(f"{key}: there is no file {file}.")
    with as_input_error(key):
        names = runpy.run_path(file, run_name="netdro_user_code")
    if not callable(names.get(name)):
        functions = [known for known, value in names.items() if callable(value)]
        raise InputError(f"{key}: {file} defines no function or class '{name}'. {suggestion(name, functions)}")
    return names[name]


@contextmanager
def as_input_error(key: str) -> Iterator[None]:
    """While the user's code is being tried out, its exceptions are bad input, told in one line."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        frames = [frame for frame in traceback.extract_tb(error.__traceback__) if _is_user_file(frame.filename)]
        place = f"{frames[-1].filename}, line {frames[-1].lineno}: " if frames else ""
        reason = " ".join(str(error).split())
        raise InputError(f"{key}: {place}{type(error).__name__}: {reason}") from error


def _is_user_file(file: str) -> bool:
    if file.startswith("<") or "site-packages" in file:
        return False
    package = Path(__file__).parents[2]
    libraries = [package / "launch", package / "oracles", package / "problems", sysconfig.get_path("stdlib")]
    return not any(Path(file).is_relative_to(library) for library in libraries)
