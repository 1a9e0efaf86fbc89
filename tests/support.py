"""What the tests share: the bank of cases, and ways to run the command line."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import yaml

from netdro.launch import api, ranks
from netdro.launch.config import load
from netdro.network.world import LocalWorld

ROOT = Path(__file__).parents[1]
CASES = ROOT / "tests" / "cases"
ANSWERS = yaml.safe_load((CASES / "answers.yml").read_text())
REGRESSION = np.loadtxt(CASES / "regression.csv", delimiter=",", skiprows=1)


def solve_case(name, *overrides):
    return api.run(load(CASES / f"{name}.yaml", overrides), LocalWorld())


def assert_solved(result, optimum, tolerance=1e-4, known_to=1e-7):
    """The result is optimal, and its bounds are close and enclose an optimum known to some relative error."""
    assert result.status == "optimal"
    assert result.lower_bound <= optimum + known_to * abs(optimum)
    assert result.objective >= optimum - known_to * abs(optimum)
    assert result.objective - result.lower_bound <= tolerance * abs(result.objective)


def write_table(path, values, names=None):
    values = np.atleast_2d(values)
    names = names or [*(f"u{k}" for k in range(1, values.shape[1])), "v"]
    np.savetxt(path, values, delimiter=",", header=",".join(names), comments="")
    return str(path)


def config_for(samples, loss="squared", agents=4, algorithm="admm", decision=None, risk=None, **ambiguity):
    """A config whose data is the given array, the target last."""
    has_target = (loss if isinstance(loss, str) else loss.get("name")) not in ("portfolio", "newsvendor", "max_affine")
    return {
        "problem": {"loss": loss, "decision": decision, "risk": risk},
        "ambiguity": ambiguity,
        "data": {"file": write_table("samples.csv", samples), "target": "v" if has_target else None},
        "network": {"topology": "ring", "agents": agents},
        "algorithm": algorithm,
    }


def mpirun(count, *arguments, timeout=180):
    """Run Python on real MPI ranks."""
    command = [*ranks.mpiexec(), "-n", str(count), sys.executable, *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, timeout=timeout, check=False)


def netdro(*arguments, ranks=None, **options):
    if ranks:
        return mpirun(ranks, "-m", "netdro", *arguments)
    command = [sys.executable, "-m", "netdro", *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, timeout=300, check=False, **options)


def stored(folder):
    return json.loads(Path(folder, "result.json").read_text())
