"""The public surface as lines of text, found through public names alone. Run it to print those of a release."""

import inspect
from dataclasses import fields
from typing import get_args

import typer
from pydantic import BaseModel

import netdro
from netdro.__main__ import app


def surface():
    for module in (netdro, netdro.settings, netdro.estimators):
        for name in module.__all__:
            yield from described(f"{module.__name__}.{name}", getattr(module, name))
    for name, command in typer.main.get_command(app).commands.items():
        yield f"netdro {name}"
        arguments = [each for each in command.params if each.param_type_name == "argument"]
        for each in command.params:
            spellings = [f"argument {arguments.index(each)}"] if each in arguments else each.opts + each.secondary_opts
            yield from (f"netdro {name} {spelling}{' (required)' * each.required}" for spelling in spellings)


def described(name, value):
    yield name
    if not inspect.isclass(value):
        yield from parameters(name, value)
    elif issubclass(value, BaseModel):
        yield from keys(name, value)
    elif not issubclass(value, Exception):
        yield from parameters(name, value)
        yield from (f"{name}.{field.name}" for field in (fields(value) if hasattr(value, "__match_args__") else ()))
        own = [vars(base) for base in value.__mro__ if base.__module__.startswith("netdro")]
        for member in sorted({key for names in own for key in names if not key.startswith(("_", "set_"))}):
            yield f"{name}.{member}"
            if inspect.isroutine(inner := getattr(value, member)):
                yield from parameters(f"{name}.{member}", inner)


def parameters(name, function):
    for position, each in enumerate(inspect.signature(function).parameters.values()):
        place = "by name" if each.kind is each.KEYWORD_ONLY else position
        yield f"{name}({place}: {each.name}{' (required)' if each.default is each.empty else f'={each.default!r}'})"


def keys(name, section):
    for key, field in section.model_fields.items():
        default = " (required)" if field.is_required() else "" if field.default_factory else f"={field.default!r}"
        yield f"{name}({key}{default})"
        for inner in sections_in(field.annotation) if key not in ("problem", "algorithm") else ():
            yield from keys(f"{name}.{key}", inner) if inner.__name__ not in PUBLIC_SECTIONS else ()


def sections_in(annotation):
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        return [annotation]
    return [section for inner in get_args(annotation) for section in sections_in(inner)]


PUBLIC_SECTIONS = {getattr(netdro.settings, name).__name__ for name in netdro.settings.__all__}

if __name__ == "__main__":
    print(*dict.fromkeys(surface()), sep="\n")
