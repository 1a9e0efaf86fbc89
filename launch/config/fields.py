"""What config sections are made of: their base class, the types of their keys, and the wording of their errors.

A section is a frozen pydantic model with one field for each key. Its checks need no data. What does, such as the
length of a vector or the name of a column, is checked when the section builds its object.
"""

import math
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Annotated, Any, Self, TypeVar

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

from ...common import limits
from ...common.arrays import Array
from ...common.errors import InputError, suggestion
from ...common.labels import label_text
from ...common.text import folded
from ...network.graphs import numbered_edges
from .user_code import UNSAVED

_T = TypeVar("_T")

IN_MEMORY_KEYS = ("table", "tables")
"""The keys that hold samples, which are neither converted nor stored."""


class _RaisesInputError(type(BaseModel)):
    def __call__(cls, *arguments: Any, **keys: Any) -> Any:
        """A section made in Python reports an error as one read from a config does."""
        try:
            return super().__call__(*arguments, **keys)
        except ValidationError as error:
            raise InputError(explain(error)) from None


class Section(BaseModel, metaclass=_RaisesInputError):
    model_config = ConfigDict(frozen=True, validate_default=True, defer_build=True)

    @model_validator(mode="before")
    @classmethod
    def _refuse_unknown_keys(cls, given: Any) -> Any:
        given = to_plain(given)
        if not isinstance(given, Mapping):
            raise ValueError(f"expected keys such as '{next(iter(cls.model_fields))}', but got {_shown(given)}.")
        for key in given:
            if key not in cls.model_fields:
                raise ValueError(f"unknown key '{key}'. {suggestion(str(key), cls.model_fields)}")
        return given

    def __setstate__(self, state: dict[Any, Any]) -> None:
        """Unpickling does not validate. The section may come from another rank, or from an earlier release."""
        section = type(self)
        section.model_rebuild()  # The class is built only when it is first needed.
        stored = state["__dict__"]
        # A key or a private attribute that the earlier release did not have gets its default.
        values = {
            key: stored[key] if key in stored else field.get_default(call_default_factory=True)
            for key, field in section.model_fields.items()
        }
        private = {name: attribute.get_default() for name, attribute in section.__private_attributes__.items()}
        private |= state.get("__pydantic_private__") or {}
        super().__setstate__(state | {"__dict__": values, "__pydantic_private__": private or None})

    def changed(self, **keys: Any) -> Self:
        """A copy with other values. Unlike `model_copy`, it is validated."""
        return type(self)(**{key: getattr(self, key) for key in self.model_fields_set} | keys)

    def exactly_one(self, *keys: str) -> None:
        if sum(getattr(self, key) is not None for key in keys) != 1:
            raise ValueError(f"give exactly one of: {', '.join(keys)}.")


def to_plain(values: Any, depth: int = 0) -> Any:
    """Dicts, lists and scalars, in place of sections, arrays and graphs. A key set to null counts as absent."""
    if depth > limits.CONFIG_DEPTH:
        raise InputError(f"the config is nested more than {limits.CONFIG_DEPTH} deep.")
    if isinstance(values, str | int | float):
        return values.item() if isinstance(values, np.generic) else values
    if isinstance(values, Section | Mapping):
        items = ((key, value) for key, value in dict(values).items() if value is not None)
        return {key: value if key in IN_MEMORY_KEYS else to_plain(value, depth + 1) for key, value in items}
    if hasattr(values, "is_directed"):  # A networkx graph, told without importing networkx.
        return {"edges": to_plain(numbered_edges(values)), "agents": len(values), "directed": values.is_directed()}
    if hasattr(values, "__array__"):
        return np.asarray(values).tolist()
    if isinstance(values, list | tuple | range):
        return [to_plain(value, depth + 1) for value in values]
    return values


def validate_variant(
    given: Any, key: str, sections: Mapping[str, type[Section]], default: str, info: ValidationInfo
) -> Any:
    """Validate as that one of `sections` which the value of `key` names. A bare name stands for {key: name}."""
    if isinstance(given, str):
        given = {key: given}
    name = default
    if isinstance(given, Mapping):
        name = given.get(key, default)
        given = {**given, key: name}
    if not isinstance(name, str) or name not in sections:
        raise ValueError(f"unknown {key} {_shown(name)}. {suggestion(str(name), sections)}")
    return sections[name].model_validate(given, context=info.context)


def explain(error: ValidationError) -> str:
    """The first of pydantic's errors, in terms of the config's keys."""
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


# The types of keys


def _number(given: Any) -> float:
    try:
        value = float(given)
    except (TypeError, ValueError, OverflowError):
        value = math.nan
    if isinstance(given, bool) or math.isnan(value):
        raise ValueError(f"expected a number, but got {_shown(given)}.")
    return value


def _whole(given: Any) -> int:
    value = _number(given)
    if not value.is_integer():
        raise ValueError(f"expected a whole number, but got {_shown(given)}.")
    return given if isinstance(given, int) else int(value)


def _numbers(given: Any) -> float | list[float]:
    return [_number(item) for item in given] if isinstance(given, list) else _number(given)


def _one_two_inf(given: Any) -> float:
    value = _number(given)
    if value not in (1, 2, math.inf):
        raise ValueError(f"expected 1, 2 or inf, but got {_shown(given)}.")
    return value if value == math.inf else int(value)


def or_word(word: str, kind: Any) -> Any:
    """The type of a key that takes either a value of one kind, or one word."""
    return Annotated[
        kind,
        WrapValidator(lambda given, check: given if given == word else check(given)),
        PlainSerializer(lambda value: value),
    ]


def per_agent(kind: Any) -> Any:
    """The type of a key that takes one value, or a list with one for each agent."""
    return Annotated[
        kind,
        WrapValidator(lambda given, check: list(map(check, given)) if isinstance(given, list) else check(given)),
        PlainSerializer(lambda value: value),
    ]


def _or_mapping(key: Callable[[Any], Any]) -> WrapValidator:
    """A value, or a mapping to such values. `key` checks the mapping's keys."""

    def validate(given: Any, check: Any) -> Any:
        if isinstance(given, dict):
            return {key(name): check(value) for name, value in given.items()}
        return check(given)

    return WrapValidator(validate)


def _column(given: Any) -> str | int:
    if isinstance(given, list | dict):
        raise ValueError(f"expected a column's name or position, but got {_shown(given)}.")
    return given if type(given) is int else str(given)


def _label(given: Any) -> str:
    if isinstance(given, list | dict) or given is None:
        raise ValueError(f"expected a word or a number, but got {_shown(given)}.")
    return label_text(given)


def _as_list(given: Any) -> Any:
    return given if isinstance(given, list) else [given]


def _located(path: Path, info: ValidationInfo) -> Path:
    """Paths are relative to the config's folder."""
    folder = (info.context or {}).get("folder", Path())
    return (folder / path.expanduser()).resolve()


def _python_reference(given: Any, info: ValidationInfo) -> Any:
    if callable(given) or str(given).startswith(UNSAVED):
        return given
    file, colon, name = str(given).rpartition(":")
    if not (colon and name.isidentifier()):
        raise ValueError(f"expected FILE.py:NAME, but got {_shown(given)}.")
    return f"{_located(Path(file), info)}:{name}"


Finite = Annotated[float, BeforeValidator(_number), Field(allow_inf_nan=False)]
Positive = Annotated[Finite, Field(gt=0)]
NonNegative = Annotated[Finite, Field(ge=0)]
Level = Annotated[Finite, Field(gt=0, lt=1)]
Whole = Annotated[int, BeforeValidator(_whole)]
Count = Annotated[Whole, Field(ge=1)]
Size = Annotated[Count, Field(le=limits.COLUMNS)]
Numbers = Annotated[Any, PlainValidator(_numbers)]
"""One number for every entry, or a list. Infinities are allowed."""
Matrix = list[list[Finite]]
OneTwoInf = Annotated[Any, PlainValidator(_one_two_inf)]
Column = Annotated[Any, PlainValidator(_column)]
Columns = Annotated[list[Column], BeforeValidator(_as_list)]
Labels = Annotated[list[Annotated[Any, PlainValidator(_label)]], BeforeValidator(_as_list)]
"""Columns and Labels also take one entry in place of a list."""
PerFile = Annotated[_T, _or_mapping(_whole), PlainSerializer(lambda value: value)]
"""One value for all files, or a mapping from their positions to their own."""
PerColumn = Annotated[_T, _or_mapping(_column), PlainSerializer(lambda value: value)]
"""One value for all columns, or a mapping from columns to their own."""
File = Annotated[Path, AfterValidator(_located), PlainSerializer(lambda path: str(path))]
PythonObject = Annotated[Any, AfterValidator(_python_reference)]
"""FILE.py:NAME, or in a dict the function itself."""


# From the values of keys to arrays, once their sizes are known


def vector(given: float | list[float], size: int, key: str, meaning: str) -> Array:
    """One number stands for every entry. `meaning` tells in an error what the entries are for."""
    if isinstance(given, list) and len(given) != size:
        raise InputError(f"{key}: expected {size} numbers ({meaning}), but got {len(given)}.")
    return np.broadcast_to(np.asarray(given, dtype=float), size).copy()


def matrix(given: list[list[float]], width: int, key: str, meaning: str) -> Array:
    rows = [vector(row, width, f"{key}[{index}]", meaning) for index, row in enumerate(given)]
    return np.array(rows).reshape(len(given), width)


def positions(given: list[str | int], names: list[str], key: str, complaint: str) -> tuple[int, ...]:
    """From names or positions, to positions. An exact name comes before one that differs in case or spacing."""
    known = {folded(name): index for index, name in enumerate(names)}
    known |= {str(name): index for index, name in enumerate(names)}
    found = []
    for entry in given:
        position = known.get(str(entry), known.get(folded(entry), entry))
        if position not in range(-len(names), len(names)):
            raise InputError(f"{key}: {complaint.format(entry)}. {suggestion(str(entry), names)}")
        found.append(int(position) % len(names))
    return tuple(found)
