"""Beside other code: the caller's own messages, models and solvers, and launchers that say little."""

import os
import subprocess
import sys
from pathlib import Path

import pytest
from support import ANSWERS, CASES, mpiexec, mpirun, netdro, stored

from netdro.launch import ranks

START = """
import numpy as np
import netdro
def config(radius=0.0, agents=2):
    table = np.random.default_rng(0).normal(size=(12, 2))
    return {"problem": {"loss": "squared"}, "ambiguity": {"radius": radius}, "data": {"table": table, "target": -1},
            "network": {"topology": "path", "agents": agents}}
"""


def on_ranks(text, count=2):
    Path("script.py").write_text(START + text)
    return mpirun(count, "script.py", timeout=120)


@pytest.mark.slow
def test_the_callers_messages_are_left_alone_and_ranks_must_agree():
    done = on_ranks("""
from mpi4py import MPI
world = MPI.COMM_WORLD
other = 1 - world.rank
sent = [world.isend(f"mine {tag}", other, tag) for tag in (1, 2)]
assert netdro.solve(config()).status == "optimal"
assert [world.recv(source=other, tag=tag) for tag in (1, 2)] == ["mine 1", "mine 2"]
MPI.Request.waitall(sent)
world.barrier()

waiting = world.irecv(source=MPI.ANY_SOURCE, tag=MPI.ANY_TAG)
assert netdro.solve(config()).status == "optimal"
world.send("later", other, 7)
assert waiting.wait() == "later"

for arguments in ([config(0.1 * world.rank)], [config(), "run" if world.rank else None]):
    try:
        netdro.solve(*arguments)
    except netdro.InputError as error:
        print(error) if world.rank else None
""")
    assert done.returncode == 0, done.stderr
    assert "ambiguity.radius is 0.0 on rank 0, and 0.1 on rank 1" in done.stdout
    assert "out is False on rank 0, and True on rank 1" in done.stdout


@pytest.mark.slow
def test_each_rank_fits_its_own_estimator_and_so_do_its_workers():
    done = on_ranks("""
from joblib import Parallel, delayed
from sklearn.model_selection import GridSearchCV
from netdro.estimators import RobustRegressor
if __name__ == "__main__":
    (rank,), features = netdro.hosted(2), np.arange(12.0)[:, None]
    for agents in (1, 2):
        model = RobustRegressor(radius=0, agents=agents).fit(features, (1 + rank) * features[:, 0])
        assert np.allclose(model.coef_, 1 + rank)
    if rank:
        search = GridSearchCV(RobustRegressor(), {"radius": [3, 0]}, cv=2, n_jobs=2, error_score="raise")
        (solved,) = Parallel(2)([delayed(netdro.solve)(config())])
        print(search.fit(features, features[:, 0]).best_params_, solved.status)
""")
    assert (done.returncode, done.stdout) == (0, "{'radius': 0} optimal\n"), done.stderr


@pytest.mark.parametrize(
    ("rank", "ending"),
    [(1, "raise KeyError('no data')"), pytest.param(0, "raise SystemExit(0)", marks=pytest.mark.slow)],
)
def test_a_rank_that_ends_early_ends_the_job(rank, ending):
    done = on_ranks(f"if {rank} in netdro.hosted(2):\n    {ending}\nnetdro.solve(config())")
    assert (done.returncode, f"rank {rank} ended without taking its part" in done.stderr) == (1, True)


@pytest.mark.slow
def test_highs_may_already_be_running_with_other_threads():
    script = """
import highspy, netdro, yaml
highs = highspy.Highs()
highs.setOptionValue("output_flag", False), highs.setOptionValue("threads", 2), highs.addVar(0, 1), highs.run()
config = yaml.safe_load(open("absolute.yaml"))
print(*(netdro.solve({**config, "algorithm": name}).lower_bound for name in ("admm", "exchange")))
"""
    bounds = subprocess.check_output([sys.executable, "-c", script], cwd=CASES, text=True).split()
    assert list(map(float, bounds)) == pytest.approx([ANSWERS["absolute"]["optimum"]] * 2, rel=1e-4)


@pytest.mark.slow
def test_a_launcher_that_does_not_say_how_many_it_started():
    command = [
        *mpiexec(),
        "-pmi-port",
        "-n",
        "2",
        sys.executable,
        "-m",
        "netdro",
        "run",
        "regression",
        "--set=ambiguity.radius=0",
    ]
    done = subprocess.run(command, capture_output=True, text=True, timeout=120, check=False)
    assert (done.returncode, done.stdout.count("Saved in"), len(list(Path("runs").iterdir()))) == (0, 1, 1)


SHELL = {"SLURM_STEP_NUM_TASKS": "4", "SLURM_PROCID": "0", "SLURM_PTY_PORT": "1"}


def test_a_shell_that_srun_opened(monkeypatch):
    done = netdro("run", "regression", "--set=ambiguity.radius=0", "--transport=local", env=os.environ | SHELL)
    assert (done.returncode, stored("runs/regression")["status"]) == (0, "optimal")
    for name, value in SHELL.items():
        monkeypatch.setenv(name, value)
    for terminal in (True, False):
        monkeypatch.setattr(os, "isatty", lambda _, terminal=terminal: terminal)
        assert ranks.is_rank() is not terminal


def test_a_message_goes_in_pieces():
    done = on_ranks("""
from netdro.launch.ranks import current_world
from netdro.network import mpi_transport
world, mpi_transport._PIECE = current_world(), 64
assert all(world.allgather(bytes(size)) == [bytes(size)] * 2 for size in range(200))
""")
    assert done.returncode == 0, done.stderr


@pytest.mark.slow
def test_a_rank_that_falls_silent_during_set_up_is_named():
    for agent in (0, 1):
        Path(f"{agent}.csv").write_text("a,y\n1,2\n2,3\n4,4\n")
    os.mkfifo("2.csv")  # Nobody ever writes to it.
    Path("c.yaml").write_text(
        "{problem: {loss: squared}, ambiguity: {radius: 0}, data: {files: [0.csv, 1.csv, 2.csv], target: y},"
        " network: {topology: path, timeout: 1}}"
    )
    done = netdro("run", "c.yaml", ranks=3)
    assert done.returncode == 1
    assert done.stderr.count("rank 2 has been silent for 10 s") == done.stderr.count("has been silent") == 1
