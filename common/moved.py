"""Modules that released pickles name, and that have moved since.

A pickle finds a class by importing its module. So each old name can still be imported, as an empty module that
looks its attributes up in the new ones.
"""

import sys
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

_NEW_HOMES: dict[str, tuple[str, ...]] = {
    "netdro.agents.own": (),
    "netdro.agents.own.surface": ("netdro.agents.custom.interface",),
    "netdro.errors": ("netdro.common.errors",),
    "netdro.launch.config.robust_lp": ("netdro.launch.config.problem",),
    "netdro.launch.records": (),
    "netdro.launch.records.record": ("netdro.launch.store.record",),
    "netdro.launch.schema": (),
    "netdro.launch.schema.config": ("netdro.launch.config.schema",),
    "netdro.problems.semi_infinite": ("netdro.problems.sip",),
}
"""A package is listed only so that the modules within it can be imported."""


class _MovedModules:
    """A finder and loader for the import system, which asks it last."""

    def find_spec(self, fullname: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        if fullname not in _NEW_HOMES:
            return None
        return ModuleSpec(fullname, self, is_package=not _NEW_HOMES[fullname])  # pyright: ignore[reportArgumentType]

    def create_module(self, spec: ModuleSpec) -> None:
        """The default module will do."""

    def exec_module(self, module: ModuleType) -> None:
        def find(name: str) -> Any:
            for home in map(import_module, _NEW_HOMES[module.__name__]):
                if hasattr(home, name):
                    return getattr(home, name)
            raise AttributeError(f"module {module.__name__!r} has no attribute {name!r}")

        vars(module)["__getattr__"] = find


def install() -> None:
    sys.meta_path.append(_MovedModules())
