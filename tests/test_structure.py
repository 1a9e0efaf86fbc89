"""The layers, and what is shipped."""

import ast
import subprocess
import sys
import tomllib

import pytest
from support import ROOT

LAYERS = [
    "__main__",
    "estimators",
    "settings",
    "experiments",
    "launch",
    "agents",
    "network",
    "solvers",
    "oracles",
    "problems",
]
BOTTOM = {"errors", "arrays", "limits", "text"}
PACKAGES = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]["packages"]


def imports(layer):
    """Every module that a layer imports, its own named from the package's root."""
    for path in [*ROOT.glob(f"{layer}/**/*.py"), *ROOT.glob(f"{layer}.py")]:
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import):
                yield from (alias.name for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                base = ["netdro", *path.relative_to(ROOT).parts[: -node.level]] if node.level else []
                yield from (".".join(filter(None, [*base, node.module, alias.name])) for alias in node.names)


def own_imports(layer):
    return {name.split(".")[1] for name in imports(layer) if name.startswith("netdro.")}


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_point_down(layer):
    assert own_imports(layer) <= BOTTOM | set(LAYERS[LAYERS.index(layer) :])


def test_the_network_knows_no_optimisation():
    assert own_imports("network") <= BOTTOM | {"network"}


def test_agents_cannot_reach_mpi_files_or_particular_problems():
    forbidden = ("mpi4py", "pathlib", "os", "pandas", "netdro.network.mpi", "netdro.network.world")
    forbidden += ("netdro.problems.loss", "netdro.problems.ambiguity", "netdro.oracles.wasserstein")
    assert not [name for name in imports("agents") for banned in forbidden if f"{name}.".startswith(f"{banned}.")]


def test_every_package_is_shipped():
    found = [path.parent.relative_to(ROOT).parts for path in ROOT.glob("[!.]*/**/__init__.py")]
    assert sorted(PACKAGES) == sorted(["netdro", *(".".join(["netdro", *p]) for p in found if p[0] != "build")])


def test_importing_the_package_loads_nothing_heavy():
    code = "import netdro, sys; print(sorted({'numpy', 'mpi4py', 'cvxpy', 'pandas'} & set(sys.modules)))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"
