"""Where the classes that released pickles name have moved to.

A pickle finds a class by importing its module and looking its name up there. So a module that is gone can still be
imported, as an empty one that looks its attributes up in the new home. A module that has lost a class does the same
for that name.
"""

import sys
from importlib import import_module
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from types import ModuleType
from typing import Any

_MOVED_MODULES: dict[str, str | None] = {
    "netdro.agents.own": None,
    "netdro.agents.own.surface": "netdro.agents.custom.interface",
    "netdro.errors": "netdro.common.errors",
    "netdro.launch.config.robust_lp": "netdro.launch.config.problem",
    "netdro.launch.methods.own": "netdro.launch.config.algorithm",
    "netdro.launch.records": None,
    "netdro.launch.records.record": "netdro.launch.store.record",
    "netdro.launch.schema": None,
    "netdro.launch.schema.config": "netdro.launch.config.schema",
    "netdro.problems.semi_infinite": "netdro.problems.sip",
}
"""None marks a package, which is listed only so that the modules within it can be imported."""

_MOVED_CLASSES: dict[str, dict[str, str]] = {
    "netdro.launch.config.algorithm": {
        "DirectSection": "netdro.launch.config.algorithm.CuttingSection",
    },
}
"""By old module and old name. The module may still exist, or be listed above."""


def install() -> None:
    sys.meta_path.insert(0, _Finder())


class _Finder:
    """Takes over the import of the modules above, and of no other."""

    def find_spec(self, fullname: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        if fullname in _MOVED_MODULES:
            loader: Any = _EmptyModuleLoader()
            return ModuleSpec(fullname, loader, is_package=_MOVED_MODULES[fullname] is None)
        if fullname in _MOVED_CLASSES:
            spec = PathFinder.find_spec(fullname, path)
            if spec and isinstance(spec.loader, SourceFileLoader):
                spec.loader = _SourceModuleLoader(fullname, spec.loader.path)
                return spec
        return None


class _EmptyModuleLoader:
    def create_module(self, spec: ModuleSpec) -> None:
        """The default module will do."""

    def exec_module(self, module: ModuleType) -> None:
        _forward_old_names(module)


class _SourceModuleLoader(SourceFileLoader):
    def exec_module(self, module: ModuleType) -> None:
        super().exec_module(module)
        _forward_old_names(module)


def _forward_old_names(module: ModuleType) -> None:
    moved_classes = _MOVED_CLASSES.get(module.__name__, {})
    new_module = _MOVED_MODULES.get(module.__name__)

    def find(name: str) -> Any:
        if name in moved_classes:
            home, _, new_name = moved_classes[name].rpartition(".")
            return getattr(import_module(home), new_name)
        if new_module and not name.startswith("__"):
            return getattr(import_module(new_module), name)
        raise AttributeError(f"module {module.__name__!r} has no attribute {name!r}")

    vars(module)["__getattr__"] = find
