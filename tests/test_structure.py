"""The layers, and what is shipped."""

import ast
import re
import subprocess
import sys
import tomllib
from typing import NamedTuple

import networkx as nx
import pytest
from support import ROOT

from netdro.launch.methods import METHODS

FRONTS = ["__main__", "estimators", "settings", "experiments"]
LAYERS = [*FRONTS, "launch", "agents", "network", "solvers", "oracles", "problems"]
LAUNCH = [
    {"commands", "doctor"},
    {"curves", "fit", "problem", "python_fit", "series"},
    {"api"},
    {"coefficients", "method_choice", "model_selection", "result"},
    {"held_out", "screening"},
    {"fold_fits", "one_vs_rest"},
    {"side_by_side"},
    {"pipeline"},
    {"kinds"},
    {"capacity", "certify", "diagnostics", "plain_fit", "ranks", "report", "stress"},
    {"disclosure", "site_settings"},
    {"runner", "store"},
    {"config", "data", "instance", "methods"},
]
"""From the top down. The sections of a config lie below the methods, and the whole config above them."""
SLOW_TO_LOAD = {
    "babel",
    "clarabel",
    "cryptography",
    "cvxpy",
    "highspy",
    "matplotlib",
    "mpi4py",
    "networkx",
    "pandas",
    "sklearn",
}
BOTTOM = {"common"}
PACKAGES = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]["packages"]


class Import(NamedTuple):
    name: str
    """A module, or for one of another package perhaps a name in it."""
    deferred: bool
    only_for_types: bool


def import_graph(root):
    """From each module to all that it imports, anywhere in its file. Names start from the package's root."""
    paths = [
        path for layer in [*LAYERS, *BOTTOM] for path in [*root.glob(f"{layer}/**/*.py"), *root.glob(f"{layer}.py")]
    ]
    parts = {path: ["netdro", *path.relative_to(root).with_suffix("").parts] for path in paths}
    names = {path: ".".join(own).removesuffix(".__init__") for path, own in parts.items()}

    def within(node, package, deferred=False, only_for_types=False):
        if isinstance(node, ast.Import):
            yield from (Import(alias.name, deferred, only_for_types) for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            base = ".".join([*package[: -node.level] * bool(node.level), *filter(None, [node.module])])
            for name in (f"{base}.{alias.name}" for alias in node.names):
                yield Import(name if name in names.values() or not node.level else base, deferred, only_for_types)
        only_for_types |= isinstance(node, ast.If) and ast.unparse(node.test) == "TYPE_CHECKING"
        for child in ast.iter_child_nodes(node):
            yield from within(child, package, deferred or isinstance(node, ast.FunctionDef), only_for_types)

    return {names[path]: list(within(ast.parse(path.read_text()), parts[path])) for path in paths}


def cycles(graph):
    links = nx.DiGraph((module, each.name) for module, own in graph.items() for each in own if each.name in graph)
    return [sorted(knot) for knot in nx.strongly_connected_components(links) if len(knot) > 1]


GRAPH = import_graph(ROOT)


def imports(layer):
    return {each.name for module, own in GRAPH.items() if f"{module}.".startswith(f"netdro.{layer}.") for each in own}


def own_imports(layer, under="netdro."):
    return {name.removeprefix(under).split(".")[0] for name in imports(layer) if name.startswith(under)}


def test_no_modules_import_one_another_in_a_circle():
    assert cycles(GRAPH) == []


def test_a_circle_is_found_even_through_an_import_inside_a_function(tmp_path):
    (tmp_path / "launch" / "inner").mkdir(parents=True)
    (tmp_path / "launch" / "a.py").write_text("from .inner import b")
    (tmp_path / "launch" / "inner" / "b.py").write_text("def late():\n    from ..a import anything")
    assert cycles(import_graph(tmp_path)) == [["netdro.launch.a", "netdro.launch.inner.b"]]


def test_an_import_inside_a_function_puts_off_a_slow_library():
    def is_slow(name):
        if name not in GRAPH:
            return name.split(".")[0] in SLOW_TO_LOAD or name.startswith("scipy.")
        return any(is_slow(each.name) for each in GRAPH[name] if not (each.deferred or each.only_for_types))

    late = {(module, each.name) for module, own in GRAPH.items() for each in own if each.deferred}
    # The command line must set the number of threads before NumPy loads.
    assert [pair for pair in late if pair[0] != "netdro.__main__" and not is_slow(pair[1])] == []


def test_the_parts_of_the_launcher_import_one_way():
    assert set().union(*LAUNCH) == {name.split(".")[2] for name in GRAPH if name.startswith("netdro.launch.")}
    for level, parts in enumerate(LAUNCH):
        for part in parts:
            assert own_imports(f"launch.{part}", "netdro.launch.") <= set().union(*LAUNCH[level:]), part


def sources():
    paths = [path for layer in LAYERS for path in [*ROOT.glob(f"{layer}/**/*.py"), *ROOT.glob(f"{layer}.py")]]
    return {path.relative_to(ROOT).as_posix(): path.read_text() for path in paths}


def test_only_the_table_and_the_config_know_the_methods_by_name():
    names = {method.name for method in METHODS} | {"paper"}
    for path, text in sources().items():
        if path.startswith("launch/") and not path.startswith(("launch/methods/", "launch/config/algorithm.py")):
            words = {node.value for node in ast.walk(ast.parse(text)) if isinstance(node, ast.Constant)}
            assert not words & names, path


def test_nothing_tests_the_class_of_a_loss():
    trees = {path: ast.parse(text) for path, text in sources().items()}
    of_losses = (node for path, tree in trees.items() if path.startswith("problems/losses/") for node in tree.body)
    classes = {node.name for node in of_losses if isinstance(node, ast.ClassDef)}
    assert {"Logistic", "PiecewiseLoss", "Softplus"} <= classes
    for path, tree in trees.items():
        for node in ast.walk(tree):
            if isinstance(node, ast.Call) and ast.unparse(node.func) == "isinstance":
                assert not set(re.findall(r"\w+", ast.unparse(node.args[1]))) & classes, path


def test_what_depends_on_the_data_leaves_a_site_only_through_the_allreduce():
    def callers_of(*methods):
        return {path for path, text in sources().items() if re.search(rf"world\.({'|'.join(methods)})\(", text)}

    allreduce = "network/allreduce.py"
    assert callers_of("gather_by_agent", "scatter") == {allreduce}
    assert callers_of("allgather") <= {
        allreduce,
        "launch/commands.py",
        "launch/site_settings.py",
    }  # Exit codes, settings
    assert callers_of("transport") <= {allreduce, "launch/doctor.py"}  # Its self-test


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_point_down(layer):
    assert own_imports(layer) <= BOTTOM | set(LAYERS[LAYERS.index(layer) :])


def test_the_network_knows_no_optimisation():
    assert own_imports("network") <= BOTTOM | {"network"}


def test_agents_cannot_reach_mpi_files_or_particular_problems():
    forbidden = ("mpi4py", "pathlib", "os", "pandas", "netdro.network.mpi", "netdro.network.world")
    forbidden += ("netdro.problems.losses", "netdro.problems.ambiguity", "netdro.oracles.wasserstein")
    assert not [name for name in imports("agents") for banned in forbidden if f"{name}.".startswith(f"{banned}.")]


def test_every_package_is_shipped():
    found = [path.parent.relative_to(ROOT).parts for path in ROOT.glob("[!.]*/**/__init__.py")]
    assert sorted(PACKAGES) == sorted(
        ["netdro", *(".".join(["netdro", *p]) for p in found if p[0] not in ("build", "tests"))]
    )


def test_importing_the_package_loads_nothing_heavy():
    code = "import netdro, sys; print(sorted({'numpy', 'mpi4py', 'cvxpy', 'pandas'} & set(sys.modules)))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"


@pytest.mark.parametrize(
    "fit",
    [
        "netdro.solve({'problem': {'loss': 'logistic'}, 'ambiguity': {'radius': 0.01, 'support': 'none'},"
        "'data': {'table': table, 'target': -1}, 'network': {'topology': 'ring', 'agents': 4}, 'algorithm': 'newton'})",
        "np.savetxt('t.csv', table, delimiter=',', header='a,b,c,y', comments='');"
        "app(['fit', 't.csv', '--target=y', '--set=ambiguity.radius=0.01'], standalone_mode=False)",
    ],
    ids=["solve", "fit"],
)
def test_a_plain_fit_loads_only_what_it_uses(fit, tmp_path):
    code = (
        "import netdro, sys, numpy as np; from netdro.__main__ import app;"
        "table = np.random.default_rng(0).normal(size=(200, 4)); table[:, -1] = table[:, -1] > table[:, 0];"
        f"{fit}; print(*sys.modules)"
    )
    loaded = set(subprocess.check_output([sys.executable, "-c", code], text=True, cwd=tmp_path).split())
    unused = {*SLOW_TO_LOAD - {"pandas"}, "scipy.optimize", "scipy.stats"}
    unused |= {f"netdro.agents.{name}" for name in ("admm", "admm_paper", "consensus", "host")}
    assert "netdro.launch.api" in loaded
    assert not loaded & unused
