"""Where the modules that released pickles name have moved to.

A pickle finds a class by importing its module and looking its name up there. So a module that is gone can still be
imported, as an empty one that looks its attributes up in the new home. A renamed class keeps an alias in its module.
"""

import sys
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

_MOVED_MODULES: dict[str, str | None] = {
    "netdro.agents.own": None,
    "netdro.agents.own.surface": "netdro.agents.custom",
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


def install() -> None:
    sys.meta_path.insert(0, _Importer())


class _Importer:
    """Finds and loads the modules above, and no other."""

    def find_spec(self, fullname: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        if fullname not in _MOVED_MODULES:
            return None
        loader: Any = self
        return ModuleSpec(fullname, loader, is_package=_MOVED_MODULES[fullname] is None)

    def create_module(self, spec: ModuleSpec) -> None:
        """The default module will do."""

    def exec_module(self, module: ModuleType) -> None:
        new_module = _MOVED_MODULES[module.__name__]

        def find(name: str) -> Any:
            if new_module and not name.startswith("__"):
                return getattr(import_module(new_module), name)
            raise AttributeError(f"module {module.__name__!r} has no attribute {name!r}")

        vars(module)["__getattr__"] = find
