"""What the tests share: the bank of cases, and ways to run the command line."""

import io
import json
import os
import signal
import subprocess
import sys
import time
from contextlib import redirect_stderr, redirect_stdout
from functools import cache
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pytest
import yaml

from netdro.__main__ import main
from netdro.launch import api, ranks
from netdro.launch.config.loading import load
from netdro.network.world import LocalWorld

ROOT = Path(__file__).parents[1]
CASES = ROOT / "tests" / "data" / "cases"
ANSWERS = yaml.safe_load((CASES / "answers.yml").read_text())
REGRESSION = np.loadtxt(CASES / "regression.csv", delimiter=",", skiprows=1)


mpiexec = cache(ranks.mpiexec)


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
    command = [*mpiexec(), "-n", str(count), sys.executable, *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, timeout=timeout, check=False)


def netdro(*arguments, ranks=None, **options):
    if ranks:
        return mpirun(ranks, "-m", "netdro", *arguments)
    command = [sys.executable, "-m", "netdro", *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, timeout=300, check=False, **options)


def netdro_here(*arguments):
    """The command line in this process, which saves starting Python. It must not be asked to start ranks."""
    output, errors, argv = io.StringIO(), io.StringIO(), ["netdro", *map(str, arguments)]
    with (
        patch.object(sys, "argv", argv),
        patch.object(os, "execv", side_effect=AssertionError),
        patch.dict(os.environ),
        redirect_stdout(output),
        redirect_stderr(errors),
        pytest.raises(SystemExit) as ending,
    ):
        main()
    return subprocess.CompletedProcess(argv, ending.value.code, output.getvalue(), errors.getvalue())


def stored(folder):
    return json.loads(Path(folder, "result.json").read_text())


# The command line, with each process's id noted and its rounds slowed down, so that a test can step in.
PACED = """
import os, sys, time
from netdro.__main__ import main
from netdro.launch.store.recorder import Recorder
open(f"pid-{os.environ.get('PMI_RANK', 0)}", "w").write(str(os.getpid()))
pace, after_round = float(sys.argv.pop(1)), Recorder.after_round
Recorder.after_round = lambda self: after_round(self) or time.sleep(pace)
main()
"""


class Background:
    """A run to interfere with. Leaving the block checks that none of its processes is left."""

    def __init__(self, *arguments, ranks=None, pace=0.0):
        launcher, local = ([*mpiexec(), "-n", str(ranks)], []) if ranks else ([], ["--transport=local"])
        command = [*launcher, sys.executable, "-c", PACED, str(pace), *map(str, arguments), *local]
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "stdin": subprocess.DEVNULL}
        self._count = ranks or 1
        self.process = subprocess.Popen(
            command, text=True, preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL), **pipes
        )

    def workers(self):
        return [int(Path(f"pid-{rank}").read_text()) for rank in range(self._count)]

    def wait_until(self, condition, then=0.0):
        deadline = time.monotonic() + 120
        while not condition():
            assert self.process.poll() is None, self.process.communicate()
            assert time.monotonic() < deadline
            time.sleep(0.003)
        time.sleep(then)

    def finish(self):
        output, errors = self.process.communicate(timeout=60)
        return subprocess.CompletedProcess([], self.process.returncode, output, errors)

    def __enter__(self):
        return self

    def __exit__(self, failure, *_):
        self.process.terminate()
        deadline = time.monotonic() + 10
        while (left := list(filter(is_running, self.workers()))) and time.monotonic() < deadline:
            time.sleep(0.05)
        for worker in left:
            os.kill(worker, signal.SIGKILL)
        assert failure or not left


def is_running(pid):
    try:
        return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[0] != "Z"
    except OSError:
        return False


def calls(monkeypatch, owner, name, stop_at=None, error=KeyboardInterrupt):
    """The arguments of each call. Call number `stop_at`, counted from 1, raises the error."""
    seen, original = [], getattr(owner, name)

    def counted(*arguments):
        seen.append(arguments)
        if len(seen) == stop_at:
            raise error
        return original(*arguments)

    monkeypatch.setattr(owner, name, counted)
    return seen
