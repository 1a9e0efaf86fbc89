"""Advice in an error or a warning, as options that can be pasted into a shell."""

import shlex
from collections.abc import Mapping
from typing import Any

from . import yaml_text


def setting(key: str, value: Any) -> str:
    """The option that gives a dotted key this value."""
    return f"--set {shlex.quote(f'{key}={yaml_text.inline(value)}')}"


def advised(complaint: str, fixes: Mapping[str, str]) -> str:
    """A complaint, and then a line for each fix: when it applies, and its options, which nothing follows."""
    return "\n  ".join([complaint, *(f"{case}: {options}" for case, options in fixes.items() if options)])
