"""Loading the object that a `python:` key names. This is the only way in which a config runs code."""

import runpy
import traceback
from pathlib import Path
from typing import Any

from ..errors import InputError, suggestion


def load(reference: str, key: str) -> Any:
    file, _, name = reference.rpartition(":")
    if not Path(file).is_file():
        raise InputError(f"{key}: there is no file {file}.")
    try:
        names = runpy.run_path(file, run_name="netdro_user_code")
    except Exception as error:
        raise InputError(f"{key}: {failure(error, file)}") from error
    if name not in names:
        public = [known for known in names if not known.startswith("_")]
        raise InputError(f"{key}: {file} does not define '{name}'. {suggestion(name, public)}")
    return names[name]


def failure(error: Exception, file: str) -> str:
    """An exception in one line, placed in the user's file."""
    lines = [frame.lineno for frame in traceback.extract_tb(error.__traceback__) if frame.filename == file]
    return f"{file}{f', line {lines[-1]}' if lines else ''}: {type(error).__name__}: {error}"
