"""Robust optimisation over a network: agents keep their samples and agree on a certified answer."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from .errors import InputError

if TYPE_CHECKING:
    from .agents.own.surface import Agent, View
    from .launch.api import hosted, solve, violation_probability
    from .launch.result import Result
    from .problems.semi_infinite import ForAll, SemiInfinite

__all__ = [
    "Agent",
    "ForAll",
    "InputError",
    "Result",
    "SemiInfinite",
    "View",
    "hosted",
    "solve",
    "violation_probability",
]

# Loaded on first use, so that importing the package stays quick.
_HOMES = {
    "Agent": ".agents.own.surface",
    "ForAll": ".problems.semi_infinite",
    "Result": ".launch.result",
    "SemiInfinite": ".problems.semi_infinite",
    "View": ".agents.own.surface",
    "hosted": ".launch.api",
    "solve": ".launch.api",
    "violation_probability": ".launch.api",
}


def __getattr__(name: str) -> Any:
    if name in ("estimators", "settings"):
        return import_module(f".{name}", __name__)
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(_HOMES[name], __name__), name)
