"""Whatever ends a run, it ends promptly, says why, and leaves a true result and no process."""

import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest
from support import ANSWERS, CASES, Background, netdro, netdro_here, solve_case, stored

from netdro import Result
from netdro.launch import commands

CONFIG, OPTIMUM = CASES / "regression.yaml", ANSWERS["regression"]["optimum"]


def under_way(job):
    job.wait_until(Path("run/checkpoints/agent-0/round-20.json.gz").exists)


@pytest.mark.slow
@pytest.mark.parametrize("ranks", [None, pytest.param(3, marks=pytest.mark.slow)])
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_leaves_the_best_result_so_far(number, ranks):
    with Background("run", CONFIG, "--out", "run", ranks=ranks, pace=0.05) as job:
        under_way(job)
        mapped = Path(f"/proc/{job.workers()[0]}/maps").read_text().splitlines()
        assert all(line.endswith("(deleted)") for line in mapped if "/dev/shm/" in line)
        job.process.send_signal(number)
        done = job.finish()
    assert (done.returncode, done.stderr.count("netdro: interrupted"), "Traceback" in done.stderr) == (130, 1, False)
    result = Result.load("run")
    assert (result.status, len(result.x)) == ("interrupted", 5)
    assert result.lower_bound <= OPTIMUM <= result.objective
    Path("run/traces/agent-3.csv").unlink()
    with Path("run/traces/agent-1.csv").open("a") as trace:
        trace.write("99,0.3")
    assert commands.plot_folder(Path("run"), False)


@pytest.mark.parametrize(
    ("name", "algorithm"),
    [
        ("regression", "name: admm"),
        ("regression", "variant: paper"),
        ("regression", "name: exchange"),
        ("absolute", "name: cutting_plane"),
        ("robust-lp", "name: constraints_consensus"),
    ],
)
def test_a_time_limit(name, algorithm):
    result = solve_case(name, f"algorithm={{{algorithm}, time_limit: 1e-9}}")
    assert {result.status, *(agent.status for agent in result.agents)} == {"time_limit"}
    if name != "robust-lp" and result.objective:
        assert (result.lower_bound or 0) <= ANSWERS[name]["optimum"] <= result.objective


@pytest.mark.slow
def test_ranks_stop_together_at_a_time_limit():
    done = netdro("run", CONFIG, "--out", "run", "--set", "algorithm.time_limit=1e-3", ranks=3)
    assert (done.returncode, stored("run")["status"]) == (3, "time_limit")
    assert stored("run")["objective"] >= OPTIMUM


@pytest.mark.parametrize(
    "arguments",
    [
        [CONFIG, "--set=network={topology: ring, agents: 4}"],
        [CASES / "robust-lp.yaml", "--set=network.asynchronous=true"],
    ],
)
@pytest.mark.slow
def test_a_silent_neighbour_is_named(arguments):
    with Background("run", *arguments, "--out", "run", "--set", "network.timeout=3", ranks=4, pace=0.1) as job:
        job.wait_until(Path("run/traces/agent-0.csv").exists)
        os.kill(job.workers()[2], signal.SIGSTOP)
        done = job.finish()
    assert (done.returncode, stored("run")["status"]) == (1, "failed")
    assert done.stderr.count("on rank 2, has been silent for 3 s") == done.stderr.count("has been silent") > 0


FRAGILE = """
import os
import cvxpy as cp

def loss(x, samples):
    if os.environ["PMI_RANK"] == "1" and os.path.exists("run/checkpoints/agent-1/round-4.json.gz"):
        raise KeyError("no such tariff")
    return cp.sum_squares(x) / 2 - cp.square(samples) @ x
"""


@pytest.mark.slow
def test_an_exception_in_a_users_loss():
    Path("fragile.py").write_text(FRAGILE)
    settings = [
        f"problem.loss.python={Path('fragile.py').resolve()}:loss",
        "algorithm.checkpoint_every=4",
        "network.agents=2",
    ]
    with Background("run", "own-loss", "--out", "run", *(f"--set={each}" for each in settings), ranks=2) as job:
        job.wait_until(Path("run/result.json").exists)
        done = job.finish()
    assert (done.returncode, stored("run")["status"]) == (1, "failed")
    assert all(part in done.stderr for part in ("agent 1 failed: KeyError: 'no such tariff'", "fragile.py"))
    assert "no such tariff" in stored("run")["notes"][-1]


@pytest.mark.slow
def test_a_full_disk():
    Path("disk").mkdir()
    if subprocess.run("unshare -m mount -t tmpfs none disk", shell=True, capture_output=True, check=False).returncode:
        pytest.skip("a small disk cannot be mounted here")
    solve = f"{sys.executable} -m netdro run {CONFIG} --ranks 3 --out disk/run"
    script = f"mount -t tmpfs -o size=260k none disk; {solve}; code=$?; cp -r disk/run run; exit $code"
    done = subprocess.run(
        ["unshare", "-m", "sh", "-c", script], capture_output=True, text=True, timeout=120, check=False
    )
    assert (done.returncode, "No space left on device: 'disk/run/" in done.stderr, "Traceback" in done.stderr) == (
        1,
        True,
        False,
    )
    assert Result.load("run").status in ("failed", "interrupted")
    assert netdro_here("run", CONFIG, "--out", "run", "--resume", "--transport", "local").returncode == 0
    assert stored("run")["x"] == solve_case("regression").x.tolist()
