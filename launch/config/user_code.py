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
        frames = [frame for frame in traceback.extract_tb(error.__traceback__) if _is_users(frame.filename)]
        places = [f"{frame.filename}, line {frame.lineno}: " for frame in frames]
        reason = " ".join(str(error).split())
        raise InputError(f"{key}: {''.join(places[-1:])}{type(error).__name__}: {reason}") from error


def _is_users(file: str) -> bool:
    package = Path(__file__).parents[2]
    homes = [package / "launch", package / "oracles", package / "problems", sysconfig.get_path("stdlib")]
    return not (
        file.startswith("<") or "site-packages" in file or any(Path(file).is_relative_to(home) for home in homes)
    )
