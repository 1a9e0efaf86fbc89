"""The commands, and the run folder."""

import os
from pathlib import Path

import numpy as np
import pytest
from support import ANSWERS, netdro, netdro_here, stored

from netdro import InputError, solve
from netdro.launch import commands, ranks
from netdro.launch.config.loading import bundled_names
from netdro.launch.store import folder

QUICK = ["--transport", "local", "--set", "ambiguity.radius=0"]


def contents(path):
    return {file: file.read_bytes() for file in Path(path).rglob("*") if file.is_file()}


@pytest.mark.parametrize(
    ("support", "said"), [("hull", "hull"), ("none", "none"), ("{lower: -1000, upper: 1000}", "as given")]
)
def test_check_names_the_support(support, said):
    done = netdro_here("check", "regression", f"--set=ambiguity.support={support}", "--set=ambiguity.order=2")
    assert f"support {said}\n" in done.stdout, done.stderr


@pytest.mark.slow
def test_init_check_run_and_plot():
    assert netdro_here("init", "regression", "mine").returncode == 0
    assert "6 agents, 7 edges" in netdro_here("check", "mine/regression.yaml").stdout
    done = netdro("run", "mine/regression.yaml")
    assert done.returncode == 0
    assert all(word in done.stdout for word in ("gap", "disagreement", "optimal", "u3", "intercept"))

    result = stored("runs/regression")
    assert (result["format"], result["status"], result["certified"]) == (1, "optimal", True)
    assert result["lower_bound"] <= ANSWERS["regression"]["optimum"] <= result["objective"]
    assert all({"x", "samples", "cuts", "messages_sent", "bytes_sent"} <= set(agent) for agent in result["agents"])

    again, kept = solve("runs/regression/config.yaml"), folder.read(Path("runs/regression"))
    assert np.array_equal(again.x, kept.x)
    np.testing.assert_equal(again.traces, kept.traces)

    Path("mine/regression.csv").unlink()
    assert netdro_here("plot", "runs/regression").returncode == 0
    assert Path("runs/regression/plots/convergence.png").read_bytes().startswith(b"\x89PNG")
    assert netdro_here("plot", "runs/regression", "--reference").returncode == 2


def test_a_run_is_replaced_only_on_request_and_only_by_one_with_good_input():
    assert netdro_here("run", "regression", "--out", "run", *QUICK).returncode == 0
    Path("run/notes.txt").write_text("mine")
    before = contents("run")
    refused = netdro_here("run", "regression", "--out", "run", *QUICK)
    assert (refused.returncode, "--overwrite" in refused.stderr) == (2, True)
    assert (
        netdro_here("run", "regression", "--out", "run", "--overwrite", *QUICK, "--set", "data.target=w").returncode
        == 2
    )
    assert contents("run") == before

    limited = ["--set", "algorithm.max_rounds=1"]
    assert netdro_here("run", "regression", "--out", "run", "--overwrite", *QUICK, *limited).returncode == 3
    assert (stored("run")["status"], Path("run/notes.txt").read_text()) == ("round_limit", "mine")


def test_a_folder_with_the_users_own_config_is_not_taken_for_a_run():
    Path("config.yaml").write_text("mine")
    with pytest.raises(InputError, match="not a run folder"):
        folder.claim(Path(), may_hold_run=True)


def test_default_folders_are_always_new():
    assert [folder.default_path("job").name for _ in range(3)] == ["job", "job-2", "job-3"]
    assert folder.default_path("job", latest=True).name == "job-3"


@pytest.mark.parametrize("name", bundled_names())
def test_init_copies_all_that_a_config_needs_and_overwrites_nothing(name):
    config, *_ = commands.init(name, Path("copy"))
    assert "ready to run" in commands.check(str(config), [])
    with pytest.raises(InputError, match="already exists"):
        commands.init(name, Path("copy"))


def test_without_an_mpi_library_it_runs_in_one_process_and_says_so():
    environment = {**os.environ, "MPI4PY_LIBMPI": "/nowhere/libmpi.so"}
    done = netdro("run", "regression", "--set", "ambiguity.radius=0", env=environment)
    assert (done.returncode, "No MPI was found" in done.stdout) == (0, True)
    assert netdro("run", "regression", "--transport", "mpi", env=environment).returncode == 2


def test_a_large_network_shares_ranks():
    assert ranks.choose_ranks(6, None) == 6
    assert ranks.choose_ranks(100_000, None) < 100_000
