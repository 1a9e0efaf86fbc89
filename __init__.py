"""Robust optimisation over a network: agents keep their samples and agree on a certified answer."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from .common import moved
from .common.errors import InputError

if TYPE_CHECKING:
    from .agents.custom import Agent, View
    from .launch.api import hosted, solve, violation_probability
    from .launch.problem import Problem
    from .launch.python_fit import fit
    from .launch.result import Result
    from .problems.modelling import Uncertain, cvar, mean, recourse
    from .problems.sip import ForAll, SemiInfinite

__all__ = [
    "Agent",
    "ForAll",
    "InputError",
    "Problem",
    "Result",
    "SemiInfinite",
    "Uncertain",
    "View",
    "cvar",
    "fit",
    "hosted",
    "mean",
    "recourse",
    "solve",
    "violation_probability",
]

moved.install()

# Loaded on first use, so that importing the package stays quick.
_HOMES = {
    "Agent": ".agents.custom",
    "ForAll": ".problems.sip",
    "Problem": ".launch.problem",
    "Result": ".launch.result",
    "SemiInfinite": ".problems.sip",
    "Uncertain": ".problems.modelling",
    "View": ".agents.custom",
    "cvar": ".problems.modelling",
    "fit": ".launch.python_fit",
    "hosted": ".launch.api",
    "mean": ".problems.modelling",
    "recourse": ".problems.modelling",
    "solve": ".launch.api",
    "violation_probability": ".launch.api",
}


def __getattr__(name: str) -> Any:
    if name in ("estimators", "settings"):
        return import_module(f".{name}", __name__)
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(_HOMES[name], __name__), name)
