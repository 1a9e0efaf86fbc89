"""The table of methods. Nothing outside this folder asks which method it has."""

from typing import Any

from ..config.algorithm import AlgorithmSection
from . import admm, consensus, cutting, direct, newton, published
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
]
"""A config that names none gets the first that suits and volunteers."""
POOLED = cutting.Exchange
"""The central method that stands in for a distributed one."""


def sections() -> dict[str, type[AlgorithmSection]]:
    return {method.name: method.section for method in METHODS}


def method_for(settings: AlgorithmSection) -> Method[Any]:
    wanted = settings.name, getattr(settings, "variant", Method.variant)
    return next(method for method in METHODS if (method.name, method.variant) == wanted)(settings)


def named(name: str) -> type[Method[Any]]:
    """The entry of a stored run. One that is no longer known is taken for a plain method."""
    return next((method for method in METHODS if method.name == name), Method)
