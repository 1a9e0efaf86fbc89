"""The table of methods. Each imports its agents or its solver only when it runs, as those load HiGHS and Clarabel."""

from collections.abc import Collection, Mapping
from typing import Any

from ..config.algorithm import AlgorithmSection
from . import admm, benders, central, consensus, custom, newton
from .method import Case, Method

METHODS: list[type[Method[Any]]] = [
    newton.Newton,
    benders.Benders,
    admm.Admm,
    admm.PublishedAdmm,
    consensus.ConstraintsConsensus,
    central.Exchange,
    central.CentralCuttingSurface,
    central.Reformulation,
    central.CuttingPlane,
    custom.CustomMethod,
]
"""In the order in which a config that names none tries them."""
POOLED = central.Exchange
"""The central method that stands in for a distributed one."""


def sections() -> dict[str, type[AlgorithmSection]]:
    return {method.name: method.section for method in METHODS}


def ranked(case: Case, keys: Collection[str]) -> list[str]:
    """The methods that can be a default or be advised, the best first. `keys` are those set in `algorithm`."""

    def is_preferred(method: type[Method[Any]]) -> bool:
        if case.network and case.network.masked:
            return method.maskable
        return method.is_preferred(case, keys)

    offered = [method for method in METHODS if method.offered and method.variant == Method.variant]
    return [method.name for method in sorted(offered, key=is_preferred, reverse=True)]


def spelt_out(given: Any) -> Any:
    """FILE.py:NAME or a class stands for a user's own agent, as does a section with `python` and no name."""
    if isinstance(given, type) or (isinstance(given, str) and ":" in given):
        given = {"python": given}
    if not (isinstance(given, Mapping) and "python" in given):
        return given
    name = custom.CustomMethod.name
    if given.get("name", name) != name:
        raise ValueError(
            f"'python' cannot go with the name {given['name']}. Remove that, or set algorithm=FILE.py:NAME."
        )
    return {**given, "name": name}


def method_for(settings: AlgorithmSection) -> Method[Any]:
    variant = getattr(settings, "variant", Method.variant)
    entry = next(method for method in METHODS if method.name == settings.name and method.variant == variant)
    return entry(settings)


def named(name: str) -> type[Method[Any]]:
    """The entry of a stored run. One that is no longer known is taken for a plain method."""
    return next((method for method in METHODS if method.name == name), Method)
