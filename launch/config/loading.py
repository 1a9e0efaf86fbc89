"""Finding a config, overriding its keys, and validating it."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, TypeVar

from pydantic import ValidationError

from ...common import limits
from ...common.errors import InputError, UnsuitedError, suggestion
from . import yaml_text
from .fields import Section, explain, to_plain
from .problem import ProblemSection
from .schema import PROBLEMS, Config, UnsupportedError

S = TypeVar("S", bound=Section)
Source = str | os.PathLike[str] | Mapping[str, Any] | Config

BUNDLED = Path(__file__).parents[2] / "configs"


def bundled_names() -> list[str]:
    return sorted(path.stem for path in BUNDLED.glob("*.yaml"))


def find(source: str | os.PathLike[str]) -> Path:
    """The file of that name, or else the bundled config."""
    if Path(source).is_file():
        return Path(source)
    if source in bundled_names():
        return BUNDLED / f"{source}.yaml"
    raise InputError(f"{source}: no such file, and no such bundled config. {suggestion(str(source), bundled_names())}")


def load(source: Source, overrides: Sequence[str] = ()) -> Config:
    """A config from a file, a bundled name or objects, with overrides of the form KEY=VALUE."""
    if isinstance(source, Config) and source.algorithm.by_default:  # The choice of the method stays open.
        source = dict(source) | {"algorithm": source.algorithm.model_dump(exclude_unset=True, exclude={"name"})}
    if isinstance(source, Mapping | Config):
        return validated(Config, source, overrides, "config")
    path = find(source)
    return validated(Config, yaml_text.read(path, str(source)), overrides, str(source), path.parent)


def validated(section: type[S], values: Any, overrides: Sequence[str], label: str, folder: Path = Path()) -> S:
    """`label` begins any error, and file names are relative to `folder`."""
    try:
        return section.model_validate(with_overrides(values, overrides), context={"folder": folder})
    except ValidationError as error:
        cause = error.errors()[0].get("ctx", {}).get("error")
        if isinstance(cause, UnsupportedError):
            raise UnsupportedError(f"{label}: {cause.reason}", cause.config) from None
        kind = UnsuitedError if isinstance(cause, UnsuitedError) else InputError
        raise kind(f"{label}: {explain(error)}") from None


def with_overrides(values: Any, overrides: Sequence[str]) -> Any:
    """Plain values, in which each KEY=VALUE has set a dotted key to a value in YAML."""
    values = to_plain(values)
    for override in overrides:
        key, equals, text = override.partition("=")
        if not equals or not key.strip():
            raise InputError(f"--set {override}: expected KEY=VALUE, such as ambiguity.radius=0.1.")
        if key.count(".") > limits.CONFIG_DEPTH:
            raise InputError(f"--set: the key is nested more than {limits.CONFIG_DEPTH} deep.")
        value = text if text in (",", "|", "%") else yaml_text.parse(text, f"--set {key}")  # YAML would want quotes.
        values = _with_key(values, key.strip().split("."), value)
    return values


def _with_key(values: Any, path: list[str], value: Any) -> Any:
    """A copy of nested mappings, with the value at the end of the path."""
    if not path:
        return value
    if not isinstance(values, Mapping):
        values = {}
    key, *rest = path
    inner = values.get(key)
    if key in ("loss", "constraint", "algorithm") and isinstance(inner, str):  # A bare name stands for a section.
        inner = {"python" if ":" in inner else "name": inner}
    return {**values, key: _with_key(inner, rest, value)}


def sections_in(stored: str) -> dict[str, Any]:
    """The plain values in the text of a run's config, whose data need no longer exist."""
    values = yaml_text.parse(stored, "config.yaml")
    if not isinstance(values, dict) or values.get("problem", {}).get("kind") not in PROBLEMS:
        raise InputError("the run's config.yaml is missing, or has no problem.")
    return values


def problem_from(values: Mapping[str, Any], label: str) -> ProblemSection:
    """From a stored section, which names its kind."""
    return validated(PROBLEMS[values["kind"]], values, (), label)
