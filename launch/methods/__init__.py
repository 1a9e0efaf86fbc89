"""The table of methods. Nothing outside this folder asks which method it has."""

from collections.abc import Collection, Mapping
from typing import Any

from ..config.algorithm import AlgorithmSection
from ..config.network import NetworkSection
from ..config.problem import ProblemSection
from . import admm, consensus, cutting, direct, newton, own, published
from .method import Method

METHODS: list[type[Method[Any]]] = [
    newton.Newton,
    admm.Admm,
    published.PublishedAdmm,
    consensus.ConstraintsConsensus,
    cutting.Exchange,
    cutting.CentralCuttingSurface,
    direct.Reformulation,
    direct.CuttingPlane,
    own.Own,
]
"""In the order in which a config that names none tries them."""
POOLED = cutting.Exchange
"""The central method that stands in for a distributed one."""


def sections() -> dict[str, type[AlgorithmSection]]:
    return {method.name: method.section for method in METHODS}


def ranked(problem: ProblemSection, network: NetworkSection | None, keys: Collection[str]) -> list[str]:
    """The methods that can be a default or be advised, the best first. `keys` are those set in `algorithm`."""

    def is_preferred(method: type[Method[Any]]) -> bool:
        return method.maskable if network and network.masked else method.is_preferred(problem, network, keys)

    offered = [method for method in METHODS if method.offered and method.variant == Method.variant]
    return [method.name for method in sorted(offered, key=is_preferred, reverse=True)]


def spelt_out(given: Any) -> Any:
    """FILE.py:NAME or a class stands for a user's own agent, as does a section with `python` and no name."""
    if isinstance(given, type) or (isinstance(given, str) and ":" in given):
        given = {"python": given}
    if not (isinstance(given, Mapping) and "python" in given):
        return given
    if given.get("name", own.Own.name) != own.Own.name:
        raise ValueError(
            f"'python' cannot go with the name {given['name']}. Remove that, or set algorithm=FILE.py:NAME."
        )
    return {**given, "name": own.Own.name}


def method_for(settings: AlgorithmSection) -> Method[Any]:
    wanted = settings.name, getattr(settings, "variant", Method.variant)
    return next(method for method in METHODS if (method.name, method.variant) == wanted)(settings)


def named(name: str) -> type[Method[Any]]:
    """The entry of a stored run. One that is no longer known is taken for a plain method."""
    return next((method for method in METHODS if method.name == name), Method)
