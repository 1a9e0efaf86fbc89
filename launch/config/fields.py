"""The pieces that config sections are made of, and the wording of their errors."""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    PlainSerializer,
    PlainValidator,
    ValidationError,
    ValidationInfo,
    WrapValidator,
    model_validator,
)

from ...arrays import Array
from ...errors import InputError, suggestion


class Section(BaseModel):
    model_config = ConfigDict(frozen=True, validate_default=True, defer_build=True)

    @model_validator(mode="before")
    @classmethod
    def _refuse_unknown_keys(cls, given: Any) -> Any:
        if not isinstance(given, Mapping):
            raise ValueError(f"expected keys such as '{next(iter(cls.model_fields))}', but got {_shown(given)}.")
        for key in given:
            if key not in cls.model_fields:
                raise ValueError(f"unknown key '{key}'. {suggestion(str(key), cls.model_fields)}")
        return given

    def exactly_one(self, *keys: str) -> None:
        if sum(getattr(self, key) is not None for key in keys) != 1:
            raise ValueError(f"give exactly one of: {', '.join(keys)}.")


def chosen(given: Any, key: str, sections: Mapping[str, type[Section]], default: str, info: ValidationInfo) -> Any:
    """Validate a section whose other keys depend on one of them. A bare name stands for {key: name}."""
    given = {key: given} if isinstance(given, str) else given
    name = given.get(key, default) if isinstance(given, Mapping) else default
    if not isinstance(name, str) or name not in sections:
        raise ValueError(f"unknown {key} {_shown(name)}. {suggestion(str(name), sections)}")
    return sections[name].model_validate(
        {**given, key: name} if isinstance(given, Mapping) else given, context=info.context
    )


def _number(given: Any) -> float:
    try:
        if not isinstance(given, bool) and not math.isnan(value := float(given)):
            return value
    except (TypeError, ValueError, OverflowError):
        pass
    raise ValueError(f"expected a number, but got {_shown(given)}.")


def _whole(given: Any) -> int:
    if not (value := _number(given)).is_integer():
        raise ValueError(f"expected a whole number, but got {_shown(given)}.")
    return given if isinstance(given, int) else int(value)


def _numbers(given: Any) -> float | list[float]:
    return [_number(item) for item in given] if isinstance(given, list) else _number(given)


def _one_two_inf(given: Any) -> float:
    if (value := _number(given)) not in (1, 2, math.inf):
        raise ValueError(f"expected 1, 2 or inf, but got {_shown(given)}.")
    return value if value == math.inf else int(value)


def or_word(word: str, kind: Any) -> Any:
    """The type of a key that takes either a value of one kind, or one word."""
    return Annotated[
        kind,
        WrapValidator(lambda given, check: given if given == word else check(given)),
        PlainSerializer(lambda value: value),
    ]


def _column(given: Any) -> str | int:
    if isinstance(given, list | dict):
        raise ValueError(f"expected a column's name or position, but got {_shown(given)}.")
    return given if type(given) is int else str(given)


def located(path: Path, info: ValidationInfo) -> Path:
    """Paths are relative to the config."""
    return ((info.context or {}).get("folder", Path()) / path.expanduser()).resolve()


def _reference(given: Any, info: ValidationInfo) -> Any:
    if callable(given):
        return given
    file, colon, name = str(given).rpartition(":")
    if not (colon and name.isidentifier()):
        raise ValueError(f"expected FILE.py:NAME, but got {_shown(given)}.")
    return f"{located(Path(file), info)}:{name}"


Finite = Annotated[float, BeforeValidator(_number), Field(allow_inf_nan=False)]
Positive = Annotated[Finite, Field(gt=0)]
NonNegative = Annotated[Finite, Field(ge=0)]
Level = Annotated[Finite, Field(gt=0, lt=1)]
Whole = Annotated[int, BeforeValidator(_whole)]
Count = Annotated[Whole, Field(ge=1)]
Numbers = Annotated[Any, PlainValidator(_numbers)]
"""One number for every entry, or a list. Infinities are allowed."""
Matrix = list[list[Finite]]
OneTwoInf = Annotated[Any, PlainValidator(_one_two_inf)]
Column = Annotated[Any, PlainValidator(_column)]
File = Annotated[Path, AfterValidator(located), PlainSerializer(str)]
PythonObject = Annotated[Any, AfterValidator(_reference)]
"""FILE.py:NAME, or in a dict the function itself."""


def vector(given: float | list[float], size: int, key: str, meaning: str) -> Array:
    if isinstance(given, list) and len(given) != size:
        raise InputError(f"{key}: expected {size} numbers ({meaning}), but got {len(given)}.")
    return np.broadcast_to(np.asarray(given, dtype=float), size).copy()


def matrix(given: list[list[float]], width: int, key: str, meaning: str) -> Array:
    rows = [vector(row, width, f"{key}[{index}]", meaning) for index, row in enumerate(given)]
    return np.array(rows).reshape(len(given), width)


def positions(given: list[str | int], names: list[str], key: str, complaint: str) -> tuple[int, ...]:
    """From names or positions, to positions."""
    for entry in given:
        if str(entry) not in names and entry not in range(-len(names), len(names)):
            raise InputError(f"{key}: {complaint.format(entry)}. {suggestion(str(entry), names)}")
    return tuple(names.index(str(entry)) if str(entry) in names else int(entry) % len(names) for entry in given)


def explain(error: ValidationError) -> str:
    """One complaint, in the config's own keys."""
    first = error.errors()[0]
    key = "".join(f"[{part}]" if isinstance(part, int) else f".{part}" for part in first["loc"]).lstrip(".")
    match first["type"]:
        case "value_error":
            text = first["msg"].removeprefix("Value error, ")
        case "missing":
            text = "this key is required."
        case "path_type":
            text = f"expected a file name, but got {_shown(first['input'])}."
        case _:
            text = f"{first['msg'].replace('Input should be', 'expected')}, but got {_shown(first['input'])}."
    return f"{key}: {text}" if key else text


def _shown(value: Any) -> str:
    text = "nothing" if value is None else repr(value)
    return text if len(text) <= 60 else f"{text[:57]}..."
